"""Linear stability of a model's constant steady state."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from ..errors import InputError
from ..pointwise.program import Program
from ..pointwise.symbols import Expr, derivative, symbol
from .equations import PLACE_AND_TIME, Model


@dataclass(frozen=True)
class Instability:
    """The wavenumbers that grow, and the fastest of them. A band may end at infinity."""

    bands: list[tuple[float, float]]
    fastest_wavenumber: float
    fastest_rate: float


class LinearStability:
    """The model linearised about the constant steady state nearest to the mean values `near`.

    Species without growth keep their value. Raises InputError if there is no such state.
    """

    def __init__(self, model: Model, near: Mapping[str, float]) -> None:
        if model.arguments.intersection(PLACE_AND_TIME):
            raise InputError("the model depends on place or time")
        if any(signal.boundary for signal in model.signals.values()):
            raise InputError("a signal has fixed boundary values")
        names = model.field_names
        reactions = {name: equation.reaction for name, equation in model.equations.items()}
        #: The steady value of each field.
        self.state = _steady_state(model, reactions, near)

        def matrix(entries: list[Expr]) -> np.ndarray:
            return np.array(Program(entries).run(self.state), dtype=float).reshape(-1, len(names))

        self._reaction = matrix([derivative(reactions[row], column) for row in names for column in names])
        self._transport = matrix([_transport(model, row, column) for row in names for column in names])
        self._inertia = matrix([model.signals[name].tau if name in model.signals else 1 for name in names])[0]
        if not np.isfinite([self._reaction, self._transport]).all():
            raise InputError("the model is singular at its constant state")

    def growth_rate(self, wavenumber: float) -> float:
        """The largest real part among the rates of a small mode cos(wavenumber · x)."""
        system = self._reaction - wavenumber**2 * self._transport
        slow, fast = self._inertia > 0, self._inertia == 0
        slaved = np.linalg.solve(system[fast][:, fast], system[fast][:, slow])
        reduced = system[slow][:, slow] - system[slow][:, fast] @ slaved
        return float(np.linalg.eigvals(reduced / self._inertia[slow, None]).real.max())

    def instability(self) -> Instability | None:
        """None if no wavenumber between 1e-4 and 1e6 grows."""
        wavenumbers = np.logspace(-4, 6, 1001)
        rates = np.array([self.growth_rate(k) for k in wavenumbers])
        # Just above a threshold, the band can lie between two samples.
        for top in 1 + np.flatnonzero(np.diff(np.sign(np.diff(rates))) < 0)[:20]:
            around = (wavenumbers[top - 1], wavenumbers[top + 1])
            best = scipy.optimize.minimize_scalar(
                lambda k: -self.growth_rate(k), bounds=around, options={"xatol": 1e-12}
            )
            wavenumbers[top], rates[top] = best.x, -best.fun

        def excess(k: float) -> float:
            size = np.abs(self._reaction).max() + k**2 * np.abs(self._transport).max()
            return self.growth_rate(k) - 1e-14 * size / self._inertia[self._inertia > 0].min()

        grows = np.array([excess(k) > 0 for k in wavenumbers])
        if not grows.any():
            return None
        edges = [
            scipy.optimize.brentq(excess, *wavenumbers[i : i + 2]) for i in np.flatnonzero(np.diff(grows))
        ]
        edges = [0.0] * int(grows[0]) + edges + [np.inf] * int(grows[-1])
        top = np.argmax(np.where(grows, rates, -np.inf))
        return Instability(list(zip(edges[::2], edges[1::2])), float(wavenumbers[top]), float(rates[top]))


def _transport(model: Model, row: str, column: str) -> Expr:
    """The coefficient of Δ(column) in the equation of `row`."""
    if row in model.signals:
        return model.signals[row].diffusion if row == column else 0
    species = model.species[row]
    if row == column:
        return species.diffusion(symbol(row))
    return species.mobility(symbol(row)) * derivative(species.drift, column)


@np.errstate(all="ignore")  # a model without a steady state leads the search through 0/0
def _steady_state(model: Model, reactions: dict[str, Expr], near: Mapping[str, float]) -> dict[str, float]:
    state = {name: float(near.get(name, 1.0)) for name in model.field_names}
    free = [name for name, species in model.species.items() if species.grows]
    free += [name for name, signal in model.signals.items() if not signal.mean_zero]
    state |= {name: 0.0 for name, signal in model.signals.items() if signal.mean_zero}
    if not free:
        return state
    lowest = [0.0 if name in model.species else -np.inf for name in free]
    # Growth per head first, as its roots leave out extinction.
    per_head = [reactions[name] / (symbol(name) if name in model.species else 1) for name in free]
    for equations in (per_head, [reactions[name] for name in free]):
        program = Program(equations)

        def residual(values: np.ndarray, program: Program = program) -> np.ndarray:
            return np.array(program.run(state | dict(zip(free, values))), dtype=float)

        start = np.array([state[name] or 1e-3 for name in free])
        if not np.isfinite(residual(start)).all():
            continue
        fit = scipy.optimize.least_squares(
            residual, start, bounds=(lowest, np.inf), xtol=1e-15, ftol=1e-15, gtol=None
        )
        size = np.abs(fit.jac) @ np.maximum(np.abs(fit.x), np.abs(start))
        if np.all(np.abs(fit.fun) <= 1e-9 * size):
            return state | dict(zip(free, fit.x.tolist()))
    raise InputError("the reactions have no constant steady state near the initial data")
