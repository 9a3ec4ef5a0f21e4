"""Linear stability of a model's constant steady state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..errors import InputError, about, unknown
from ..expressions import Expr, Program, derivative, substitute, symbol
from ..tolerances import ALMOST_ZERO
from .derived import Coefficient, Convolution, DomainIntegral, Gradient
from .equations import Model
from .steady_state import slaved, steady_state
from .terms import PLACE_AND_TIME

# For lengths in any unit. Far from the model's own, rates vanish in their round-off or level off.
_WAVENUMBERS = np.logspace(-40, 40, 8001)
# Of a growth rate, relative to the fastest rate at its wavenumber.
_RATE_NOISE = 2e-14
_FAINT_SLOPES = (1e-100, -1e-90)
# The highest local maxima of the growth rate that are refined; and rates that agree to this share are equal.
_MOST_TOPS, _SAME = 20, 1e-7
# Two faint slopes give the same coefficient if they agree to this share, or both are next to nothing.
_HAS_LIMIT = {"rtol": 1e-9, "atol": 1e-50}
# Wavenumbers are found to this share.
_PRECISION = 1e-12


@dataclass(frozen=True)
class Instability:
    """The wavenumbers that grow, and the fastest of them. Either may be 0 or infinite."""

    #: The lowest and the highest wavenumber of each range that grows.
    bands: list[tuple[float, float]]
    #: The one that grows fastest.
    fastest_wavenumber: float
    #: Its rate of growth.
    fastest_rate: float


class LinearStability:
    """The model linearised about the constant steady state that its reactions reach.

    >>> theory = ks.LinearStability(ks.models.keller_segel(tau=0), near={"u": 4})
    >>> round(theory.instability().fastest_wavenumber, 4)
    1.0

    :param model: one that depends on neither place nor time.
    :param near: the fields' mean values; 1 for one that is left out. Conserved totals keep their values.
    :raises InputError: if there is no such state, or the model has a term that is not covered.
    """

    def __init__(self, model: Model, near: Mapping[str, float]) -> None:
        names = model.field_names
        for name in set(near).difference(names):
            with about("near"):
                raise unknown("field", name, names)
        if model.arguments.intersection(PLACE_AND_TIME):
            raise InputError("the model depends on place or time")
        _check_is_covered(model)
        #: The steady value of each field.
        self.state = steady_state(model, {name: float(near.get(name, 1.0)) for name in names})

        def matrix(entries: list[Expr], slope: float = 0.0) -> np.ndarray:
            inputs = self.state | dict.fromkeys(model.derived, slope)
            return np.array(Program(entries).run(inputs), dtype=float).reshape(-1, len(names))

        reactions = [equation.reaction for equation in model.equations.values()]
        self._reaction = matrix([derivative(reaction, column) for reaction in reactions for column in names])
        transport = [_transport(model, row, column) for row in names for column in names]
        # A term such as tanh(|∇v|)/|∇v| has only a limit where v is flat.
        self._transport, steeper = (matrix(transport, slope) for slope in _FAINT_SLOPES)
        if not np.allclose(self._transport, steeper, equal_nan=True, **_HAS_LIMIT):
            raise InputError("a term has no limit where the fields are flat")
        self._tau = np.array([model.tau(name) for name in names])
        self._is_species = np.array([name in model.species for name in names])
        self._has_mean = np.array(
            [name in model.species or not model.signals[name].mean_zero for name in names]
        )
        if not np.isfinite([self._reaction, self._transport]).all():
            raise InputError("the model is singular at its constant state")

    def __repr__(self) -> str:
        return (
            f"<LinearStability at {', '.join(f'{name} = {value:.6g}' for name, value in self.state.items())}>"
        )

    def growth_rate(self, wavenumber: float | np.ndarray) -> Any:
        """The largest real part among the rates of a small mode cos(wavenumber·x).

        :param wavenumber: a number or an array.
        :returns: a rate for each.
        """
        rates = self._rates(np.asarray(wavenumber, dtype=float))[0]
        return rates if rates.ndim else float(rates)

    def grows(self, wavenumbers: np.ndarray) -> np.ndarray:
        """Whether each mode's rate is above its round-off."""
        rates, noise = self._rates(wavenumbers)
        return rates > noise

    def largest_rate(self, wavenumbers: np.ndarray) -> float:
        """Of these modes and the uniform one. A rate of 0, as of a conserved total, is left out."""
        rates, noise = self._rates(np.append(0.0, wavenumbers))
        return float(rates[np.abs(rates) > noise].max())

    def discrete_growth_rate(self, for_species: float, for_signals: float, overlap: float) -> float:
        """The rate that a scheme gives a mode.

        :param for_species: k², as the species' graph sees the mode; `for_signals` likewise.
        :param overlap: the share of the mode that survives a move from one graph to the other.
        """
        squares = np.where(self._is_species, for_species, for_signals)
        shares = np.where(self._is_species[:, None] == self._is_species, 1.0, overlap)
        system = shares * (self._reaction - squares[:, None] * self._transport)
        return float(np.linalg.eigvals(slaved(system, self._tau)).real.max())

    def _rates(self, wavenumbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        systems = self._reaction - wavenumbers[..., None, None] ** 2 * self._transport
        # A signal of mean 0 has no uniform mode, so that mode is tied to nothing.
        for index in np.flatnonzero(~self._has_mean):
            systems[wavenumbers == 0, index] = np.eye(len(self._tau))[index]
        reduced = slaved(systems, self._tau)
        sizes = np.abs(np.linalg.eigvals(np.abs(reduced))).max(axis=-1)
        is_slow = self._tau > 0
        own_rates = np.diagonal(systems, axis1=-2, axis2=-1)[..., is_slow] / self._tau[is_slow]
        noise = _RATE_NOISE * np.maximum(sizes, np.abs(own_rates).max(axis=-1))
        return np.linalg.eigvals(reduced).real.max(axis=-1), noise

    def instability(self) -> Instability | None:
        """Which modes grow, on an infinite domain.

        :returns: None if none does; otherwise an :class:`Instability`.
        """
        wavenumbers = _WAVENUMBERS.copy()
        rates = self.growth_rate(wavenumbers)
        # Just above a threshold, the band can lie between two samples.
        tops = 1 + np.flatnonzero(np.diff(np.sign(np.diff(rates))) < 0)
        for top in tops[np.argsort(-rates[tops])][:_MOST_TOPS]:
            centre = wavenumbers[top]
            best = scipy.optimize.minimize_scalar(
                lambda ratio, centre=centre: -self.growth_rate(ratio * centre),
                bounds=wavenumbers[[top - 1, top + 1]] / centre,
                options={"xatol": _PRECISION},
            )
            wavenumbers[top] = best.x * centre
        wavenumbers.sort()
        rates, noise = self._rates(wavenumbers)
        # A rate within its round-off says nothing, and follows its neighbours.
        is_clear = np.abs(rates) > noise
        wavenumbers, rates = wavenumbers[is_clear], rates[is_clear]
        if not np.any(rates > 0):
            return None
        edges = [
            scipy.optimize.brentq(self.growth_rate, *wavenumbers[i : i + 2], xtol=_PRECISION * wavenumbers[i])
            for i in np.flatnonzero(np.diff(rates > 0))
        ]
        edges = [0.0] * int(rates[0] > 0) + edges + [np.inf] * int(rates[-1] > 0)
        top = int(np.argmax(rates))
        fastest = float(wavenumbers[top])
        for end, limit in ((-1, np.inf), (0, 0.0)):
            fastest = limit if rates[end] >= (1 - _SAME) * rates[top] else fastest
        return Instability(list(zip(edges[::2], edges[1::2])), fastest, float(rates[top]))


def _check_is_covered(model: Model) -> None:
    for name, equation in model.equations.items():
        kind = "a signal" if name in model.signals else "a species"
        if equation.boundary:
            raise InputError(
                f"{kind} has {'fixed boundary values' if equation.boundary.values else 'a boundary flux'}"
            )
        if equation.velocity:
            raise InputError(f"{name} is carried by a velocity")
        if model.derived.holds(equation.reaction, Gradient):
            raise InputError(f"the reaction of {name} holds a gradient")
    kinds = {
        Coefficient: "depends on place",
        DomainIntegral: "holds an integral",
        Convolution: "has a kernel",
    }
    for quantity in model.derived.values():
        if type(quantity) in kinds:
            raise InputError(f"the model {kinds[type(quantity)]}")


def _transport(model: Model, row: str, column: str) -> Expr:
    """The coefficient of Δ(column) in the equation of `row`."""
    if row in model.signals:
        return model.signals[row].diffusion if row == column else 0
    species = model.species[row]
    if row == column:
        # A diffusion M·F'' that follows from a potential is 0·∞ where the species has died out.
        return substitute(species.terms["diffusion"], {row: symbol(row) + ALMOST_ZERO})
    return -species.terms["mobility"] * species.terms.get(f"sensitivity.{column}", 0)
