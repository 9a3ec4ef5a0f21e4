"""A species, as a user gives it and as an equation."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import numpy as np
import ufl
from ufl.exprequals import expr_equals

from ..errors import InputError, about, unknown
from ..expressions import (
    Expr,
    Interval,
    as_constant,
    constant_value,
    evaluate,
    function_of,
    linear_relations,
    names_in,
    probes,
    slope,
    split_product,
    substitute,
    symbol,
    tabulate,
    value_range,
)
from ..tolerances import ALMOST_ZERO
from .integrals import Antiderivative
from .mobility import (
    MAGNITUDES,
    FunctionMobility,
    LinearMobility,
    Mobility,
    check_mobility,
    check_sign,
    landmark,
    sample_densities,
    with_a_gentle_end,
)
from .potential import FunctionPotential, IntegratedPotential, Potential
from .quadrature import Integral, Table
from .terms import PLACE_AND_TIME, Boundary, Equation, Term, TermReader, Vector, called, is_typed_zero


@dataclass(frozen=True)
class Species:
    """∂t u + ∇·(velocity u) = ∇·(diffusion ∇u − mobility (Σ sensitivity ∇w − ∇external)) + growth.

    Each term is a number, a Constant, a Function, or a function that returns UFL. A function's arguments
    are matched by name with the fields and `x, y, z, t`. But the lone argument of a diffusion, mobility or
    potential is the density, and that of a sensitivity is its field, whatever their names.

    :param diffusion: 1 if neither it nor `potential` is given.
    :param mobility: a :class:`Mobility`, or a term that is 0 where the density is.
    :param potential: instead of `diffusion`: a :class:`Potential`, or the function F of the density.
    :param sensitivity: a term for each other field that steers it, by name. Negative repels.
    :param external: the potential W, a function of any of `x, y, z, t` and the compartments.
    :param growth: what is added, per volume and time.
    :param velocity: a term for each direction, one that is a vector, or "fluid".
    :param boundary: by boundary id, a term for a fixed value; `{"flux": term}` for all that flows in per
        area; or "outflow", where the velocity carries it out. Elsewhere nothing crosses.
    """

    _: KW_ONLY
    diffusion: Term | None = None
    mobility: Mobility | Term = field(default_factory=LinearMobility)
    potential: Potential | Callable[[Expr], Expr] | None = None
    sensitivity: Mapping[str, Term] = field(default_factory=dict)
    external: Term = 0
    growth: Term = 0
    velocity: Vector | str | None = None
    boundary: Boundary = field(default_factory=dict)


class SpeciesEquation(Equation):
    """A species with every term in UFL. Fluxes receive one.

    The mobility is `mobility(u)` times a `mobility_factor`. In gradient form, the species obeys
    ∂t u = ∇·(mobility_factor·mobility(u) ∇(F'(u) + drift)) + growth. If not, it has no potential, and
    its diffusion, its `link_sensitivity` and its velocity are terms of their own.

    :param is_solenoidal: whether the velocity is known to compress nothing, and so respects an upper bound.
    """

    def __init__(
        self, name: str, given: Species, reader: TermReader, tables: Mapping[str, Table], is_solenoidal: bool
    ) -> None:
        super().__init__(name)
        #: Those that were derived from a term, by its key.
        self.integrals: dict[str, Integral] = {}
        self.upper_bound: float
        #: The expressions from whose values a bound, an integral or the form of the equation follows.
        self.shaping: list[Expr] = []
        self._antiderivatives: list[Antiderivative] = []
        # Of the factors of the diffusion and the mobility, if those are proportional.
        self._ratio: Expr | None = None
        with about("mobility"):
            self._read_mobility(given.mobility, reader)
        self._read_diffusion(given, reader)
        self._check_diffusion()
        with about("external"):
            self.external = self.terms["external"] = reader.number(
                given.external, [*PLACE_AND_TIME, *reader.compartments]
            )
        self.drift = self.external
        with about("growth"):
            self.growth = self.terms["growth"] = reader.number(given.growth)
        self.grows = constant_value(self.growth) != 0
        #: All terms without a derivative.
        self.reaction = self.interior_reaction = self.growth
        self._read_sensitivities(given.sensitivity, reader, tables)
        self.read_surroundings(given.velocity, given.boundary, reader)

        #: The zero of the mobility, even if a velocity may carry the density beyond it.
        self.packing: float = self.upper_bound
        if self.velocity and np.isfinite(self.packing) and not is_solenoidal:
            self._factor_out_the_density()
        #: What fluxes use.
        self.mobility = with_a_gentle_end(self.given_mobility)
        #: The upper bound as a Constant.
        self.bound = landmark(self.mobility, "upper_bound")
        #: Whether the mobility turns negative where there are too many cells, with no bound to prevent it.
        self.can_overfill = _can_turn_negative(self.mobility_factor, reader)
        self._choose_form(tables.get(f"{name}.diffusion"))
        self._kind = self._present_kind()

    def update(self) -> bool:
        """Derive again what comes from `shaping`. Returns False if the equation changes its form."""
        with about("mobility"):
            check_mobility(self._own_mobility)
        if self._present_kind() != self._kind:
            return False
        self.packing, self.upper_bound = self._own_mobility.upper_bound, self.mobility.upper_bound
        for mobility, name in itertools.product([self._own_mobility, self.mobility], ["upper_bound", "peak"]):
            landmark(mobility, name)
        self._check_diffusion()
        if self._ratio is not None and not float(self._ratio.assign(self._ratio_of_factors())):
            return False
        return all(each.update() for each in self._antiderivatives)

    def _present_kind(self) -> list[object]:
        own, regular = self._own_mobility, [np.isfinite(tabulate(f, 0.0)) for f in self.sensitivity.values()]
        return [np.isinf(own.upper_bound), own.peak is None, type(with_a_gentle_end(own)), regular]

    @property
    def has_link_terms(self) -> bool:
        """Whether its movement is more than a function of u and μ at the two ends of a link."""
        return not self.in_gradient_form or bool(names_in(self.mobility_factor))

    def diffusion(self, u: Expr) -> Expr:
        """The diffusion coefficient. In gradient form it is M(u) F''(u), without the mobility's factor."""
        return substitute(self._diffusion, {self.name: u})

    def antiderivative(self, term: Expr, table: Table | None) -> Antiderivative:
        """That of a function of the density. It keeps up with the Constants that the species' own follow."""
        self._antiderivatives.append(Antiderivative(function_of(term, self.name), 0.0, self.bound, table))
        return self._antiderivatives[-1]

    def switches(self) -> list[Expr]:
        """The constants whose signs decide what kind of equation this is, or whether it is sound."""
        unit = landmark(self._own_mobility, "upper_bound") if np.isfinite(self.packing) else 1.0
        shares = sample_densities(1.0 if np.isfinite(self.packing) else np.inf)
        own = function_of(split_product(self.terms["diffusion"], [self.name])[0], self.name)
        diffusions = [own(as_constant(share) * unit) for share in shares[:: len(shares) // 4][1:4]]
        scale = split_product(self.terms["mobility"], [])[0]
        return [*diffusions, scale, *[self.growth] * (not names_in(self.growth))]

    def _read_mobility(self, given: Mobility | Term, reader: TermReader) -> None:
        name = self.name
        term = called(given, symbol(name)) if isinstance(given, Mobility) else given
        whole = self.terms["mobility"] = reader.number_of(name, term)
        own, self.mobility_factor = split_product(whole, [name])
        self.given_mobility: Mobility = FunctionMobility(function_of(own, name))
        if not names_in(self.mobility_factor):
            self.given_mobility = given if isinstance(given, Mobility) else self.given_mobility
        elif tabulate(self.given_mobility, 0.0) != 0:
            _check_vanishes(whole, name)
            self._factor_out_the_density()
        check_mobility(self.given_mobility)
        self._own_mobility: Mobility = self.given_mobility
        self.upper_bound = self.given_mobility.upper_bound
        self.shaping.append(split_product(own, [])[1])

    def _factor_out_the_density(self) -> None:
        u = symbol(self.name)
        nudged = ufl.conditional(u > ALMOST_ZERO, u, ALMOST_ZERO)
        self.mobility_factor = substitute(self.terms["mobility"] / u, {self.name: nudged})
        self.given_mobility, self.upper_bound = LinearMobility(), np.inf

    def _read_diffusion(self, given: Species, reader: TermReader) -> None:
        name, u = self.name, symbol(self.name)
        self._given_potential: Potential | None = None
        self.has_given_potential = given.potential is not None
        if given.potential is None:
            with about("diffusion"):
                diffusion = reader.number_of(name, 1 if given.diffusion is None else given.diffusion)
            self.terms["diffusion"] = diffusion
            return
        with about("potential"):
            if given.diffusion is not None:
                raise InputError("give a potential or a diffusion, not both: each determines the other.")
            potential = given.potential
            if not isinstance(potential, Potential):
                potential = FunctionPotential(function_of(reader.number_of(name, potential, [name]), name))
            reader.number(called(potential, u), [name])
        self._given_potential = potential
        self.terms["diffusion"] = self.terms["mobility"] * slope(potential.derivative, u)

    def _check_diffusion(self) -> None:
        name, bound = self.name, self._own_mobility.upper_bound
        if self._given_potential:
            with about("potential"):
                curvature = partial(slope, self._given_potential.derivative)
                check_sign(curvature, name, bound, "gives a negative diffusion")
            return
        own, factor = split_product(self.terms["diffusion"], [name])
        if not names_in(factor) or self._ratio is not None:
            with about("diffusion"):
                check_sign(function_of(own, name), name, bound, "is negative")

    def _read_sensitivities(
        self, given: Mapping[str, Term], reader: TermReader, tables: Mapping[str, Table]
    ) -> None:
        if not isinstance(given, Mapping):
            raise InputError('sensitivity: expected one for each field by name, as in {"v": 5}.')
        #: Those that depend on their signal alone. Their integrals, the attractions, are a part of the drift.
        self.sensitivity: dict[str, Callable[[Expr], Expr]] = {}
        self.attractions: dict[str, Expr] = {}
        #: The others.
        self.link_sensitivity: dict[str, Expr] = {}
        for other, term in given.items():
            with about(f"sensitivity.{other}"):
                if other == self.name:
                    raise InputError("movement along the species' own gradient is a part of its diffusion.")
                if other in reader.compartments:
                    raise InputError("a compartment is the same everywhere, and has no gradient to follow.")
                if other not in (*reader.signals, *reader.species):
                    raise unknown("field", other, {*reader.signals, *reader.species} - {self.name})
                expr = self.terms[f"sensitivity.{other}"] = reader.number_of(other, term)
                if other in reader.signals and names_in(expr) <= {other}:
                    self._integrate_sensitivity(other, expr, tables)
                    self.drift = self.drift - self.attractions[other]
                elif not is_typed_zero(expr):
                    self.link_sensitivity[other] = expr

    def _integrate_sensitivity(self, signal: str, sensitivity: Expr, tables: Mapping[str, Table]) -> None:
        key, v = f"{self.name}.sensitivity.{signal}", symbol(signal)
        self.sensitivity[signal] = function_of(sensitivity, signal)
        if not names_in(sensitivity):
            self.attractions[signal] = sensitivity * v
            return
        scale, shape = split_product(sensitivity, [])
        integrand = function_of(shape, signal)
        if np.isnan(tabulate(integrand, MAGNITUDES[::10])).all():
            raise InputError("is not defined for positive values of the signal.")
        is_regular = bool(np.isfinite(tabulate(integrand, 0.0)))
        integral = Antiderivative(integrand, -np.inf if is_regular else 0.0, np.inf, tables.get(key))
        self._antiderivatives.append(integral)

        def attraction(v: Expr) -> Expr:
            """A consumed signal can underflow to 0, where an integral such as log v is infinite."""
            return scale * integral(v if is_regular else ufl.conditional(v < 0, np.nan, v + ALMOST_ZERO))

        self.attractions[signal] = attraction(v)
        self.shaping.append(shape)
        self.integrals[key] = Integral(signal, self.sensitivity[signal], attraction, lambda v: 1)

    def _choose_form(self, table: Table | None) -> None:
        name, self._diffusion = self.name, self.terms["diffusion"]
        is_alone = not (self.link_sensitivity or self.velocity or self.boundary)
        own = self._diffusion_without_factor() if is_alone else None
        self.in_gradient_form = own is not None
        self.potential: Potential = FunctionPotential(lambda u: 0 * u)
        if own is None:
            return
        self._diffusion = own
        if self._given_potential:
            self.potential = self._given_potential
            return
        scale, shape = split_product(own / self.given_mobility(symbol(name)), [])
        self.shaping.append(shape)
        self.potential = IntegratedPotential(scale, function_of(shape, name), self.bound, table)
        self._antiderivatives += self.potential.antiderivatives
        self.integrals[f"{name}.diffusion"] = Integral(
            name, self.potential.curvature, self.potential.derivative, self.mobility
        )

    def _diffusion_without_factor(self) -> Expr | None:
        """None unless the diffusion has the same factor as the mobility."""
        own, factor = split_product(self._diffusion, [self.name])
        if not (names_in(factor) or names_in(self.mobility_factor)) or constant_value(self._diffusion) == 0:
            return self._diffusion
        if self._given_potential:
            u = symbol(self.name)
            return self.given_mobility(u) * slope(self._given_potential.derivative, u)
        ratio = self._ratio_of_factors()
        if not ratio:
            return None
        if not expr_equals(factor, self.mobility_factor):
            self.shaping += [factor, self.mobility_factor]
        self._ratio = as_constant(ratio)
        self._check_diffusion()
        return self._ratio * own

    def _ratio_of_factors(self) -> float:
        """0 unless the diffusion's is a positive multiple of the mobility's."""
        factor = split_product(self.terms["diffusion"], [self.name])[1]
        independent, ratios = linear_relations([self.mobility_factor, factor])
        return max(ratios[0, 1], 0.0) if independent == [0] and names_in(self.mobility_factor) else 0.0


def _check_vanishes(mobility: Expr, name: str) -> None:
    if np.any(np.abs(evaluate(mobility, probes(names_in(mobility)) | {name: 0.0})) > 0):
        raise InputError("must be 0 where the density is 0, or that turns negative.")


def _can_turn_negative(factor: Expr, reader: TermReader) -> bool:
    positive = dict.fromkeys(names_in(factor), Interval(ALMOST_ZERO, np.inf))
    return not (positive.keys().isdisjoint(reader.species) or value_range(factor, positive).lower >= 0)
