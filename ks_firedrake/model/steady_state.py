"""The constant steady state that a model's reactions lead to."""

from collections.abc import Mapping

import numpy as np
import scipy

from ..errors import InputError
from ..pointwise.program import Program
from ..pointwise.symbols import derivative
from .equations import Model

# The reactions are followed over spans that grow tenfold, from the time of the fastest.
_SPANS, _STEPS_PER_SPAN = 24, 600
# An elliptic signal relaxes this much faster than anything else, which spares a solver for constraints.
_FAST = 1e-6
# A steady state this close, as a share of each field's largest size, is where the reactions are going.
_NEAR = 1e-3
_NEWTON_STEPS, _CONVERGED = 200, 1e-13
# Rates below this share of the fastest are those of conserved totals.
_NEUTRAL = 1e-11


def slaved(system: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The matrices of dy/dt for tau·dy/dt = system·y, without the fields whose tau is 0."""
    slow, fast = np.flatnonzero(tau), np.flatnonzero(tau == 0)

    def block(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return system[..., rows[:, None], columns]

    following = np.linalg.solve(block(fast, fast), block(fast, slow))
    return (block(slow, slow) - block(slow, fast) @ following) / tau[slow, None]


@np.errstate(all="ignore")  # a model without a steady state leads the search through overflow
def steady_state(model: Model, start: Mapping[str, float]) -> dict[str, float]:
    """Follow the reactions from `start`, which keeps their totals. For a cycle, the state inside it."""
    fixed = {name: 0.0 for name, signal in model.signals.items() if signal.mean_zero}
    names = [name for name in model.field_names if name not in fixed]
    values = _Kinetics(model, names, fixed).follow(np.array([start[name] for name in names]))
    if values is None or any(value < 0 for name, value in zip(names, values) if name in model.species):
        raise InputError("the reactions lead from the initial data to no constant steady state")
    found = fixed | dict(zip(names, values.tolist()))
    return {name: found[name] for name in model.field_names}


class _Kinetics:
    """tau·dy/dt = R(y), for the fields of a well-stirred model."""

    def __init__(self, model: Model, names: list[str], others: dict[str, float]) -> None:
        self._names, self._others = names, others
        reactions = [model.equations[name].reaction for name in names]
        self._reactions = Program(reactions)
        self._slopes = Program([derivative(reaction, name) for reaction in reactions for name in names])
        self._tau = np.array([model.tau(name) for name in names])

    def reactions(self, values: np.ndarray) -> np.ndarray:
        return np.array(self._reactions.run(self._others | dict(zip(self._names, values))), dtype=float)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        slopes = np.array(self._slopes.run(self._others | dict(zip(self._names, values))), dtype=float)
        return np.nan_to_num(slopes, posinf=0, neginf=0).reshape(len(values), -1)

    def rates(self, values: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.eigvals(slaved(self.jacobian(values), self._tau))
        except np.linalg.LinAlgError:
            return np.zeros(1)

    def follow(self, values: np.ndarray) -> np.ndarray | None:
        sizes = np.abs(values)
        if (settled := self._root(values, sizes, np.inf)) is None:  # this moves the elliptic signals alone
            return None
        values, span = settled, 1 / self._pace(settled)
        for _ in range(_SPANS):
            if not self.reactions(values)[self._tau > 0].any():
                return values
            path, is_complete = self._path(values, sizes, span)
            if not np.isfinite(path).all():
                return None
            values, sizes = path[-1], np.maximum(sizes, np.abs(path).max(axis=0))
            if not is_complete:  # it goes round and round, or runs away
                late = path[len(path) // 2 :]
                root = self._root(late.mean(axis=0), sizes, _NEUTRAL * self._pace(values))
                is_inside = root is not None and np.all(
                    np.abs(root - late.mean(axis=0)) <= np.ptp(late, axis=0) + _NEAR * sizes
                )
                return root if is_inside and not _is_monotone(late) else None
            root = self._root(values, sizes, _NEUTRAL * self._pace(values))
            if root is not None and np.all(np.abs(root - values) <= _NEAR * sizes):
                rates = self.rates(root)
                is_there = np.all(np.abs(root - values) <= 10 * _CONVERGED * np.abs(root))
                if is_there or rates.real.max() <= _NEUTRAL * np.abs(rates).max():
                    return root
            span *= 10
        return None

    def _pace(self, values: np.ndarray) -> float:
        """The rate of the fastest reaction."""
        relative = np.abs(self.reactions(values) / (self._tau * values))
        return np.abs(self.rates(values)).max() or relative[np.isfinite(relative)].max(initial=0) or 1.0

    def _path(self, values: np.ndarray, sizes: np.ndarray, span: float) -> tuple[np.ndarray, bool]:
        """The states on the way through a span of time, and whether they reach its end."""
        tau = np.where(
            self._tau > 0, self._tau, _FAST * np.abs(np.diag(self.jacobian(values))) / self._pace(values)
        )
        tau[tau == 0] = _FAST
        for _ in values:  # a field that starts from 0 takes its size from its supply, perhaps along a chain
            sizes = np.where(
                sizes > 0,
                sizes,
                np.abs(self.reactions(sizes) / tau) * np.where(self._tau > 0, span, _FAST * span),
            )
        units = np.where(sizes > 0, sizes, 1.0)
        solver = scipy.integrate.LSODA(
            lambda _, y: span * self.reactions(y * units) / (tau * units),
            t0=0.0,
            y0=values / units,
            t_bound=1.0,
            rtol=1e-6,
            atol=1e-14,
        )
        path = [values]
        while solver.status == "running" and len(path) <= _STEPS_PER_SPAN * len(values):
            solver.step()
            path.append(solver.y * units)
        return np.array(path), solver.status == "finished"

    def _root(self, values: np.ndarray, sizes: np.ndarray, inertia: float) -> np.ndarray | None:
        """Newton's method. Its trace of inertia, a rate, keeps the totals where the Jacobian is singular."""
        moving = np.flatnonzero(self._tau == 0 if np.isinf(inertia) else self._tau >= 0)
        values, damping = values.copy(), np.where(self._tau > 0, inertia * self._tau, 0)[moving]
        for _ in range(_NEWTON_STEPS):
            reactions = self.reactions(values)[moving]
            if not reactions.any():
                return values
            matrix = np.diag(damping) - self.jacobian(values)[np.ix_(moving, moving)]
            try:
                change = np.linalg.solve(matrix, reactions)
            except np.linalg.LinAlgError:
                return None
            values[moving] += change
            if np.all(
                np.abs(change)
                <= _CONVERGED
                * np.where(self._tau > 0, np.maximum(sizes, np.abs(values)), np.abs(values))[moving]
            ):
                # Newton's method never quite reaches an extinction.
                extinct = np.where(np.abs(values) < 1e3 * _CONVERGED * sizes, 0.0, values)
                return np.where(self.reactions(extinct) == 0, extinct, values)
        return None


def _is_monotone(path: np.ndarray) -> bool:
    steps = np.diff(path, axis=0)
    return bool(np.all((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)))
