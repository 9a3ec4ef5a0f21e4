"""A species, as a user gives it and as an equation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import numpy as np
import ufl
from ufl.exprequals import expr_equals

from ..errors import InputError, about, unknown
from ..expressions import (
    Expr,
    Scalar,
    as_constant,
    constant_value,
    derivative,
    evaluate,
    function_of,
    linear_relations,
    names_in,
    slope,
    split_product,
    substitute,
    symbol,
    tabulate,
)
from ..tolerances import ALMOST_ZERO
from .bounded import BoundedEquation
from .derived import Laplacian
from .integrals import Antiderivative
from .mobility import (
    MAGNITUDES,
    LinearMobility,
    Mobility,
    check_sign,
    landmark,
    sample_densities,
)
from .phase_field import ConcavePart, check_between, check_no_concave_kink
from .potential import FunctionPotential, IntegratedPotential, Potential
from .quadrature import Integral, Table
from .terms import PLACE_AND_TIME, Boundary, Matrix, Term, TermReader, Vector, called, is_typed_zero


@dataclass(frozen=True)
class Species:
    """∂t u + ∇·(velocity u) = ∇·(diffusion ∇u − mobility (Σ sensitivity ∇w − ∇external)) + growth.

    Each term is a number, a Constant, a Function, or a function that returns UFL. A function's arguments
    are matched by name with the fields and `x, y, z, t`. But the lone argument of a diffusion, mobility or
    potential is the density, and that of a sensitivity is its field, whatever their names.

    :param diffusion: 1 if neither it nor `potential` is given. It may be a symmetric matrix, as rows.
    :param mobility: a :class:`Mobility` or a term. Without `bounds`, it must be 0 where the density is.
    :param potential: instead of `diffusion`: a :class:`Potential`, or the function F of the density. With a
        gradient energy it need not be convex.
    :param gradient_energy: a constant κ. The energy gains κ/2 ∫|∇u|², and μ = F′(u) − κ Δu + drift.
    :param bounds: the lower and the upper one, which may be infinite. By default they are 0 and the
        mobility's next zero. Where the mobility does not vanish at a bound, that is an obstacle.
    :param concave_part: the part of `potential` that a first-order step takes from the old density. By
        default a suitable one is found.
    :param sensitivity: a term or a matrix for each other field that steers it, by name. Negative repels.
    :param external: the potential W, a function of any of `x, y, z, t`, compartments and Laplacians.
    :param growth: what is added, per volume and time.
    :param velocity: a term for each direction, one that is a vector, or "fluid".
    :param boundary: by boundary id, a term for a fixed value; `{"flux": term}` for all that flows in per
        area; or "outflow", where the velocity carries it out. Elsewhere nothing crosses.
    """

    _: KW_ONLY
    diffusion: Term | Matrix | None = None
    mobility: Mobility | Term = field(default_factory=LinearMobility)
    potential: Potential | Term | None = None
    gradient_energy: Scalar = 0
    bounds: Sequence[Scalar] | None = None
    concave_part: Term | None = None
    sensitivity: Mapping[str, Term | Matrix] = field(default_factory=dict)
    external: Term = 0
    growth: Term = 0
    velocity: Vector | str | None = None
    boundary: Boundary = field(default_factory=dict)


class SpeciesEquation(BoundedEquation):
    """A species with every term in UFL. Fluxes receive one.

    The mobility is `mobility(u)` times a `mobility_factor`. In gradient form, the species obeys
    ∂t u = ∇·(mobility_factor·mobility(u) ∇(F'(u) + drift)) + growth. If not, it has no potential, and
    its diffusion, its `link_sensitivity` and its velocity are terms of their own. A phase field always
    moves down the gradient of its whole μ, which also holds its `own_drift`.

    :param is_solenoidal: whether the velocity is known to compress nothing, and so respects an upper bound.
    """

    def __init__(
        self, name: str, given: Species, reader: TermReader, tables: Mapping[str, Table], is_solenoidal: bool
    ) -> None:
        super().__init__(name, given.mobility, given.bounds, reader)
        #: Those that were derived from a term, by its key.
        self.integrals: dict[str, Integral] = {}
        self._antiderivatives: list[Antiderivative] = []
        # Of the factors of the diffusion and the mobility, if those are proportional.
        self._ratio: Expr | None = None
        with about("external"):
            self.external = self.terms["external"] = reader.number(
                given.external, [*PLACE_AND_TIME, *reader.compartments], with_laplacians=True
            )
        self._read_own_drift(given.gradient_energy, reader)
        self._read_diffusion(given, reader)
        self._check_diffusion()
        self._split_potential(given.concave_part, reader)
        self.drift = self.external
        with about("growth"):
            self.growth = self.terms["growth"] = reader.number(given.growth)
        self.grows = constant_value(self.growth) != 0
        #: All terms without a derivative.
        self.reaction = self.interior_reaction = self.growth
        self._read_sensitivities(given.sensitivity, reader, tables)
        self.read_surroundings(given.velocity, given.boundary, reader)

        self._finish_mobility(reader, is_compressed=bool(self.velocity) and not is_solenoidal)
        self._choose_form(tables.get(f"{name}.diffusion"))
        self._were_regular = self._regular_sensitivities()

    def update(self) -> bool:
        """Derive again what comes from `shaping`. Returns False if the equation changes its form."""
        if not self._update_bounds() or self._regular_sensitivities() != self._were_regular:
            return False
        self._check_diffusion()
        if self._ratio is not None and not float(self._ratio.assign(self._ratio_of_factors())):
            return False
        if self.concave_part and not self.concave_part.update(self.bounds):
            return False
        return all(each.update() for each in self._antiderivatives)

    def _regular_sensitivities(self) -> list[bool]:
        return [np.isfinite(tabulate(sensitivity, 0.0)) for sensitivity in self.sensitivity.values()]

    @property
    def is_classical(self) -> bool:
        """Whether it is a density above 0 with an equation of second order."""
        return not (self.has_given_bounds or self.is_of_fourth_order)

    @property
    def has_link_terms(self) -> bool:
        """Whether its movement is more than a function of u and μ at the two ends of a link."""
        return not self.in_gradient_form or bool(names_in(self.mobility_factor))

    @property
    def is_linear_in_mu(self) -> bool:
        """Whether it is a phase field with a constant mobility, whose flux is M T (μ_K − μ_L) on any mesh."""
        return self.is_phase_field and not names_in(self.terms["mobility"])

    def diffusion(self, u: Expr) -> Expr:
        """The diffusion coefficient. In gradient form it is M(u) F''(u), without the mobility's factor."""
        return substitute(self._diffusion, {self.name: u})

    def antiderivative(self, term: Expr, table: Table | None) -> Antiderivative:
        """That of a function of the density. It keeps up with the Constants that the species' own follow."""
        self._antiderivatives.append(Antiderivative(function_of(term, self.name), 0.0, self.bound, table))
        return self._antiderivatives[-1]

    def switches(self) -> list[Expr]:
        """The constants whose signs decide what kind of equation this is, or whether it is sound."""
        scale, kappa = split_product(self.terms["mobility"], [])[0], self.gradient_energy
        signs = [scale, kappa, *[self.growth] * (not names_in(self.growth))]
        if self.is_phase_field or self.has_given_bounds:
            return signs
        unit = landmark(self._own_mobility, "upper_bound") if np.isfinite(self.packing) else 1.0
        shares = sample_densities(1.0 if np.isfinite(self.packing) else np.inf)
        own = function_of(split_product(self.terms["diffusion"], [self.name])[0], self.name)
        diffusions = [own(as_constant(share) * unit) for share in shares[:: len(shares) // 4][1:4]]
        return [*diffusions, *signs]

    def _read_own_drift(self, gradient_energy: Scalar, reader: TermReader) -> None:
        #: The part of μ that is neither F′(u) nor the drift: −κ Δu, and the multiplier of any obstacle.
        self.own_drift = ufl.zero()
        with about("gradient_energy"):
            self.gradient_energy = reader.number(gradient_energy, ())
            if (value := evaluate(self.gradient_energy)) < 0:
                raise InputError(f"is negative ({value:g}), which makes the model ill-posed.")
        if not is_typed_zero(self.gradient_energy):
            self.terms["gradient_energy"] = self.gradient_energy
        if value:
            self.own_drift -= self.gradient_energy * reader.derived.symbol(Laplacian(self.name))
        in_mu = reader.derived.laplacians_in(self.own_drift, self.external).values()
        #: Whether its μ holds a Laplacian of the species itself.
        self.is_of_fourth_order = any(laplacian.field == self.name for laplacian in in_mu)
        #: The name of the field that holds the Lagrange multiplier, if there is an obstacle.
        self.multiplier = f"{self.name}_multiplier" if np.isfinite(self.obstacles).any() else None
        if self.multiplier:
            self.own_drift += symbol(self.multiplier)

    def _read_diffusion(self, given: Species, reader: TermReader) -> None:
        name, u, potential = self.name, symbol(self.name), given.potential
        self._given_potential: Potential | None = None
        if potential is None:
            with about("diffusion"):
                if given.diffusion is None and "gradient_energy" in self.terms:
                    raise InputError("beside a gradient_energy, give it or a potential. Either may be 0.")
                diffusion = 1 if given.diffusion is None else reader.of_field(name, given.diffusion)
                diffusion = self.read_coefficient("diffusion", diffusion, reader)
            potential = 0 if is_typed_zero(diffusion) and not self.is_classical else None
        elif given.diffusion is not None:
            raise InputError(
                "potential: give a potential or a diffusion, not both: each determines the other."
            )
        self.has_given_potential = potential is not None
        self.is_phase_field = self.has_given_potential and not self.is_classical
        if potential is None:
            return
        with about("potential"):
            if not isinstance(potential, Potential):
                formula = reader.number(reader.of_field(name, potential), [name])
                potential = FunctionPotential(function_of(formula, name))
            formula = reader.number(called(potential, u), [name])
        self._given_potential = potential
        self.terms["diffusion"] = self.terms["mobility"] * slope(potential.derivative, u)
        if self.is_phase_field:
            self.terms["potential"] = formula
        self.shaping.append(formula)

    def _split_potential(self, given: Term | None, reader: TermReader) -> None:
        #: None unless the potential may be concave in places.
        self.concave_part: ConcavePart | None = None
        with about("concave_part"):
            if given is not None and not self.has_given_potential:
                raise InputError("is a part of a potential, and this species has none.")
            given = None if given is None else reader.number(reader.of_field(self.name, given), [self.name])
        if given is not None:
            self.terms["concave_part"] = given
            self.shaping.append(given)
        if self.is_phase_field and self.is_of_fourth_order:
            self.concave_part = ConcavePart(self.terms["potential"], self.name, self.bounds, given)

    def _check_diffusion(self) -> None:
        name, bound = self.name, self._own_mobility.upper_bound
        if self._given_potential:
            return self._check_potential(self._given_potential)
        if "diffusion" in self.tensors:  # it is checked on the mesh
            return
        own, factor = split_product(self.terms["diffusion"], [name])
        if not names_in(factor) or self._ratio is not None:
            with about("diffusion"), _explaining_backward_diffusion():
                if self.has_given_bounds:
                    return check_between(own, name, self.bounds, "is negative")
                check_sign(function_of(own, name), name, bound, "is negative")

    def _check_potential(self, potential: Potential) -> None:
        name, fault = self.name, "gives a negative diffusion"
        with about("potential"), _explaining_backward_diffusion():
            # A velocity may have lifted the upper bound, but not the range in which the potential is meant.
            bounds = self.bounds if self.has_given_bounds else (0.0, self._own_mobility.upper_bound)
            check_no_concave_kink(ufl.as_ufl(potential(symbol(name))), name, bounds)
            if not self.is_phase_field:
                return check_sign(
                    partial(slope, potential.derivative), name, self._own_mobility.upper_bound, fault
                )
            first = potential.derivative(symbol(name))
            check_between(first, name, bounds)
            if not self.is_of_fourth_order:
                check_between(derivative(first, name), name, bounds, fault)

    def _read_sensitivities(
        self, given: Mapping[str, Term | Matrix], reader: TermReader, tables: Mapping[str, Table]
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
                key = f"sensitivity.{other}"
                expr = self.read_coefficient(key, reader.of_field(other, term), reader)
                if key in self.tensors:
                    self.link_sensitivity[other] = expr
                elif other in reader.signals and names_in(expr) <= {other}:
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
        is_alone = not (self.link_sensitivity or self.velocity or self.boundary or self.tensors)
        # A potential is derived from a diffusion only for a density whose mobility vanishes at 0.
        has_potential = self.has_given_potential or self.lower_bound == 0
        own = self._diffusion_without_factor() if is_alone and has_potential else None
        self.in_gradient_form = own is not None
        self.potential: Potential = FunctionPotential(lambda u: 0 * u)
        if self.is_phase_field and self._given_potential:
            self.potential = self._given_potential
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


@contextmanager
def _explaining_backward_diffusion() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if "negative" not in str(error):
            raise
        raise InputError(
            f"{error} Backward diffusion is ill-posed, unless it comes from a potential with a "
            "gradient_energy."
        ) from None
