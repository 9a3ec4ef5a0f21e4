"""A model: species that move and react, and the signals that steer them."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import numpy as np
import ufl
from firedrake import Constant

from ..errors import InputError, about, unknown
from ..pointwise.program import tabulate
from ..pointwise.symbols import COORDINATES, Expr, Scalar, constants_in, names_in, slope, symbol
from .integral_check import Integral
from .integrals import antiderivative
from .mobility import (
    MAGNITUDES,
    FunctionMobility,
    LinearMobility,
    Mobility,
    check_mobility,
    with_a_gentle_end,
)
from .potential import FunctionPotential, IntegratedPotential, Potential
from .quadrature import Table
from .sign_check import check_sign
from .terms import Term, as_expression, as_function, called, check_arguments, constant_value

PLACE_AND_TIME = (*COORDINATES, "t")


@dataclass(frozen=True)
class Species:
    """∂t u = ∇·(diffusion ∇u − mobility (Σ sensitivity ∇v − ∇external)) + growth.

    Each term is a number, a Constant or a function that returns UFL.

    :param diffusion: a function of the density; 1 if neither it nor `potential` is given.
    :param mobility: a :class:`Mobility`, or a function of the density.
    :param potential: instead of `diffusion`: a :class:`Potential`, or the function F.
    :param sensitivity: for each signal's name, a function of that signal. Negative repels.
    :param external: the potential W, a function of any of `x, y, z, t`.
    :param growth: a function of any fields and `x, y, z, t`, matched by argument name.
    """

    _: KW_ONLY
    diffusion: Term | None = None
    mobility: Mobility | Term = field(default_factory=LinearMobility)
    potential: Potential | Callable[[Expr], Expr] | None = None
    sensitivity: Mapping[str, Term] = field(default_factory=dict)
    external: Term = 0
    growth: Term = 0


@dataclass(frozen=True)
class Signal:
    """tau ∂t v = ∇·(diffusion ∇v) − decay·v + production.

    :param tau: a constant; 0 makes the signal elliptic.
    :param diffusion: a function of any of `x, y, z, t`; 0 for a signal that stays in place.
    :param production: a function of any fields and `x, y, z, t`, matched by argument name.
    :param decay: the rate that multiplies v, a function like `production`.
    :param boundary: fixed values by boundary id, functions of `x, y, z, t`. No flux elsewhere.
    :param signed: let a negative production drive v below 0, instead of stopping there.
    """

    _: KW_ONLY
    tau: Scalar = 1
    diffusion: Term = 1
    production: Term = 0
    decay: Term = 0
    boundary: Mapping[int, Term] = field(default_factory=dict)
    signed: bool = False


class SpeciesEquation:
    """A species in gradient form: ∂t u = ∇·(M(u) ∇(F'(u) + drift)) + growth. Fluxes receive one."""

    def __init__(
        self, name: str, given: Species, fields: list[str], signals: list[str], tables: Mapping[str, Table]
    ) -> None:
        known = [*fields, *PLACE_AND_TIME]
        self.name = name
        with about("mobility"):
            if isinstance(given.mobility, Mobility):
                self.given_mobility = given.mobility
                check_arguments(called(self.given_mobility, symbol(name)), [name])
            else:
                self.given_mobility = FunctionMobility(as_function(given.mobility, name, known))
            check_mobility(self.given_mobility)
        self.upper_bound = self.given_mobility.upper_bound
        #: What fluxes use.
        self.mobility = with_a_gentle_end(self.given_mobility)
        self._given_diffusion: Callable[[Expr], Expr] | None = None
        #: Those that were derived from a term, by its key.
        self.integrals: dict[str, Integral] = {}
        self.potential = self._potential(given, known, tables.get(f"{name}.diffusion"))
        if isinstance(self.potential, IntegratedPotential):
            derived = Integral(name, self.potential.curvature, self.potential.derivative, self.mobility)
            self.integrals[f"{name}.diffusion"] = derived

        self.sensitivity: dict[str, Callable[[Expr], Expr]] = {}
        with about("external"):
            self.external = as_expression(given.external, PLACE_AND_TIME, known)
        self.drift = self.external
        if not isinstance(given.sensitivity, Mapping):
            raise InputError('sensitivity: expected one for each signal by name, as in {"v": 5}.')
        for signal, term in given.sensitivity.items():
            with about(f"sensitivity.{signal}"):
                if signal not in signals:
                    raise unknown("signal", signal, signals)
                self.sensitivity[signal] = function = as_function(term, signal, known)
                key = f"{name}.sensitivity.{signal}"
                attraction = _attraction(function, symbol(signal), tables.get(key))
                self.drift = self.drift - attraction(symbol(signal))
                if names_in(function(symbol(signal))):
                    self.integrals[key] = Integral(signal, function, attraction, lambda v: 1)
        with about("growth"):
            self.growth = as_expression(given.growth, known, known)
        self.grows = constant_value(self.growth) != 0
        #: All terms without a derivative.
        self.reaction = self.growth

    def diffusion(self, u: Expr) -> Expr:
        """The diffusion coefficient M(u) F''(u)."""
        if self._given_diffusion:
            return self._given_diffusion(u)
        return self.given_mobility(u) * slope(self.potential.derivative, u)

    def expressions(self) -> list[Expr]:
        u = symbol(self.name)
        sensitivities = [function(symbol(signal)) for signal, function in self.sensitivity.items()]
        return [self.given_mobility(u), self.diffusion(u), self.external, self.growth, *sensitivities]

    def _potential(self, given: Species, known: list[str], table: Table | None) -> Potential:
        if given.potential is None:
            with about("diffusion"):
                diffusion = as_function(1 if given.diffusion is None else given.diffusion, self.name, known)
                check_sign(diffusion, self.name, self.upper_bound, "is negative")
            self._given_diffusion = diffusion
            return IntegratedPotential(
                lambda u: diffusion(u) / self.given_mobility(u), self.upper_bound, table
            )
        with about("potential"):
            if given.diffusion is not None:
                raise InputError("give a potential or a diffusion, not both: each determines the other.")
            potential = given.potential
            if not isinstance(potential, Potential):
                potential = FunctionPotential(as_function(potential, self.name, known))
            check_arguments(called(potential, symbol(self.name)), [self.name])
            curvature = partial(slope, potential.derivative)
            check_sign(curvature, self.name, self.upper_bound, "gives a negative diffusion")
            return potential


def _attraction(sensitivity: Callable[[Expr], Expr], v: Expr, table: Table | None) -> Callable[[Expr], Expr]:
    """Φ, with Φ' = sensitivity."""
    if not names_in(sensitivity(v)):
        return lambda v: sensitivity(v) * v
    if np.isnan(tabulate(sensitivity, MAGNITUDES[::10])).all():
        raise InputError("is not defined for positive values of the signal.")
    if np.isfinite(tabulate(sensitivity, 0.0)):
        return antiderivative(sensitivity, -np.inf, np.inf, table)
    # A consumed signal can underflow to 0, where this Φ is infinite.
    integral = antiderivative(sensitivity, 0.0, np.inf, table)
    return lambda v: integral(ufl.conditional(v < 0, np.nan, v + 1e-100))


class SignalEquation:
    """A signal with every term in UFL."""

    def __init__(self, name: str, given: Signal, fields: list[str]) -> None:
        known = [*fields, *PLACE_AND_TIME]

        def term(key: str, value: Term, allowed: list[str] | tuple[str, ...]) -> Expr:
            with about(key):
                return as_expression(value, allowed, known)

        self.name = name
        self.tau = term("tau", given.tau, ())
        self.diffusion = term("diffusion", given.diffusion, PLACE_AND_TIME)
        self.production = term("production", given.production, known)
        self.decay = term("decay", given.decay, known)
        self.boundary = {
            marker: term(f"boundary.{marker}", value, PLACE_AND_TIME)
            for marker, value in given.boundary.items()
        }
        #: All terms without a derivative.
        self.reaction = self.production
        if constant_value(self.decay) != 0:
            self.reaction = self.production - self.decay * symbol(name)
        self.signed = given.signed
        for key, expr in (("tau", self.tau), ("diffusion", self.diffusion)):
            if (value := constant_value(expr) or 0) < 0:
                raise InputError(f"{key}: is negative ({value:g}).")

        self.elliptic = constant_value(self.tau) == 0
        self.diffuses = constant_value(self.diffusion) != 0
        if self.elliptic and (rate := constant_value(self.decay) or 0) < 0:
            raise InputError(f"decay: must not be negative when tau = 0; it is {rate:g}.")
        undamped = self.elliptic and constant_value(self.decay) == 0 and name not in names_in(self.production)
        if undamped and not self.diffuses:
            raise InputError("tau: with tau, diffusion and decay all 0, nothing determines the signal.")
        self.mean_zero = undamped and not self.boundary

    def expressions(self) -> list[Expr]:
        return [self.tau, self.diffusion, self.production, self.decay, *self.boundary.values()]


class Model:
    """Any number of named :class:`Species` and :class:`Signal`. It is checked when it is made.

    A simulation sets `tables`, where the first try at an integral does not suit its values.
    """

    def __init__(
        self,
        species: Mapping[str, Species],
        signals: Mapping[str, Signal] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        self._tables = dict(tables or {})
        self._given = (dict(species), dict(signals or {}))
        self.field_names = [*species, *(signals or {})]
        if not species:
            raise InputError("species: a model needs at least one.")
        for name in self.field_names:
            check_name(name)
            if self.field_names.count(name) > 1:
                raise InputError(f"signals.{name}: a species has this name too.")

        self.species: dict[str, SpeciesEquation] = {}
        self.signals: dict[str, SignalEquation] = {}
        for name, signal in self._given[1].items():
            with about(f"signals.{name}", "."):
                self.signals[name] = SignalEquation(name, signal, self.field_names)
        for name, given in species.items():
            with about(f"species.{name}", "."):
                self.species[name] = SpeciesEquation(
                    name, given, self.field_names, list(self.signals), self._tables
                )

        self.integrals = {key: each for eq in self.species.values() for key, each in eq.integrals.items()}
        #: The signals with tau = 0.
        self.elliptic = [name for name, signal in self.signals.items() if signal.elliptic]
        self.equations: dict[str, SpeciesEquation | SignalEquation] = {**self.species, **self.signals}
        self.expressions = [
            ufl.as_ufl(expr) for equation in self.equations.values() for expr in equation.expressions()
        ]
        self.arguments: set[str] = set().union(*map(names_in, self.expressions))
        self._parameters: dict[Constant, float] = {
            constant: float(constant) for expr in self.expressions for constant in constants_in(expr)
        }

    def tau(self, name: str) -> float:
        """The factor of a field's time derivative, which is 1 for a species."""
        return constant_value(self.signals[name].tau) or 0.0 if name in self.signals else 1.0

    def moves(self, name: str) -> bool:
        """Whether anything of a field passes from one place to another."""
        if name in self.signals:
            return self.signals[name].diffuses
        species = self.species[name]
        return bool(names_in(species.drift)) or constant_value(species.diffusion(symbol(name))) != 0

    def refreshed(self, tables: Mapping[str, Table] | None = None) -> "Model":
        """This model, or a new one if any of its Constants has another value now, or for other tables."""
        tables = self._tables if tables is None else tables
        changed = any(constant.values()[0] != value for constant, value in self._parameters.items())
        return Model(*self._given, tables) if changed or tables != self._tables else self


def check_name(name: str) -> None:
    """Names become CSV columns and XML attributes, so they are plain identifiers."""
    if not (isinstance(name, str) and name.isidentifier() and len(name) <= 64):
        raise InputError(f"{name!r} is no valid name: use up to 64 letters, digits and _, no digit first.")
    if name in PLACE_AND_TIME:
        raise InputError(f"the name {name!r} is taken: x, y, z and t are the coordinates and the time.")
