"""The constant steady state that a model's reactions lead to."""

import warnings
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import scipy

from ..errors import InputError
from ..expressions import Program, derivative
from ..tolerances import ROUND_OFF
from .equations import Model
from .network import Network

# The reactions are followed over spans that grow tenfold, from the time of the fastest.
_SPANS, _STEPS_PER_SPAN = 24, 600
# An elliptic signal relaxes this much faster than anything else, which spares a solver for constraints.
_FAST = 1e-6
# The reactions are going to a steady state that is this close, relative to each field's value there. A field
# that dies out is measured against its largest size instead.
_NEAR = 1e-3
# LSODA starts with explicit steps, and fails on a span of more than so many of the fastest reaction's times.
_STIFF = 1e7
_NEWTON_STEPS, _CONVERGED = 200, 1e-13
# Rates below this fraction of the fastest count as 0.
_NEUTRAL = 1e-11
# Below this fraction of its scale, a field is extinct and a reaction is at rest.
_VANISHED = 1e3 * _CONVERGED
# The path only has to lead near the right state, but must not lose a trace that grows back.
_PATH_TOLERANCES = {"rtol": 1e-6, "atol": 1e-14}


def slaved(system: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The matrices of dy/dt for tau·dy/dt = system·y, without the fields whose tau is 0."""
    slow, fast = np.flatnonzero(tau), np.flatnonzero(tau == 0)

    def block(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return system[..., rows[:, None], columns]

    following = np.linalg.solve(block(fast, fast), block(fast, slow))
    return (block(slow, slow) - block(slow, fast) @ following) / tau[slow, None]


@np.errstate(all="ignore")  # a model without a steady state leads the search through overflow
def steady_state(model: Model, start: Mapping[str, float]) -> tuple[dict[str, float], bool]:
    """Follow the reactions from `start`, which keeps their totals.

    :returns: the state, and whether the reactions reach it. If they do not, they circle it.
    """
    fixed = {name: 0.0 for name, signal in model.signals.items() if signal.mean_zero}
    fixed |= dict.fromkeys(model.auxiliaries, 0.0)
    names = [name for name in model.field_names if name not in fixed]
    kinetics = _Kinetics(model, names, fixed)
    values = kinetics.follow(np.array([start[name] for name in names]))
    if values is None or any(
        value < model.species[name].bounds[0] for name, value in zip(names, values) if name in model.species
    ):
        raise InputError(
            "no constant steady state was found by following the reactions from the initial data"
        )
    for name, value in zip(names, values):
        if (
            name in model.species
            and model.species[name].has_given_bounds
            and value > model.species[name].bounds[1]
        ):
            raise InputError(f"the reactions lead to {name} = {value:.6g}, beyond its bounds")
    found = fixed | dict(zip(names, values.tolist()))
    return {
        name: found[name] for name in model.field_names if name not in model.auxiliaries
    }, not kinetics.has_circled


class _Kinetics:
    """tau·dy/dt = R(y), for the fields of a well-stirred model."""

    def __init__(self, model: Model, names: list[str], others: dict[str, float]) -> None:
        self._names, self._others, self.has_circled = names, others, False
        reactions = [model.derived.without_laplacians(model.equations[name].reaction) for name in names]
        self._reactions = Program(reactions)
        self._slopes = Program([derivative(reaction, name) for reaction in reactions for name in names])
        self._tau = np.array([model.tau(name) for name in names])
        self._is_elliptic = self._tau == 0
        totals = [[total.get(name, 0.0) for name in names] for total in Network(model).totals]
        self._totals = np.reshape(totals, (-1, len(names)))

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

    def follow(self, start: np.ndarray) -> np.ndarray | None:
        sizes = np.abs(start)
        values = self._root(start, sizes, moving=self._is_elliptic)
        if values is None:
            return None
        span, everything = 1 / self._pace(values), np.ones(len(values), dtype=bool)
        for _ in range(_SPANS):
            if not self.reactions(values)[~self._is_elliptic].any():
                return values
            path, is_complete = self._path(values, sizes, span)
            if not np.isfinite(path).all():
                return None
            values, sizes = path[-1], np.maximum(sizes, np.abs(path).max(axis=0))
            if not is_complete:
                self.has_circled = True
                return self._inside_cycle(path[len(path) // 2 :], sizes)
            root = self._root(values, sizes, everything)
            if root is not None and np.all(
                np.abs(root - values) <= _NEAR * np.where(root, np.abs(root), sizes)
            ):
                rates = self.rates(root)
                is_there = np.all(np.abs(root - values) <= 10 * _CONVERGED * np.abs(root))
                if is_there or rates.real.max() <= _NEUTRAL * np.abs(rates).max():
                    return root
            span *= 10
        return None

    def _inside_cycle(self, path: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        """None if the path runs away instead."""
        centre = path.mean(axis=0)
        root = self._root(centre, sizes, np.ones(len(centre), dtype=bool))
        if root is None or _is_monotone(path):
            return None
        return root if np.all(np.abs(root - centre) <= np.ptp(path, axis=0) + _NEAR * sizes) else None

    def _pace(self, values: np.ndarray) -> float:
        """The rate of the fastest reaction."""
        relative = np.abs(self.reactions(values) / (self._tau * values))
        return np.abs(self.rates(values)).max() or relative[np.isfinite(relative)].max(initial=0) or 1.0

    def _path(self, values: np.ndarray, sizes: np.ndarray, span: float) -> tuple[np.ndarray, bool]:
        """The states on the way through a span of time, and whether they reach its end."""
        damping = np.abs(np.diag(self.jacobian(values))) / self._pace(values)
        tau = np.where(self._is_elliptic, _FAST * np.where(damping > 0, damping, 1), self._tau)
        reach = np.where(self._is_elliptic, _FAST * span, span)
        for _ in values:  # a field that starts from 0 takes its size from its supply, perhaps along a chain
            sizes = np.where(sizes > 0, sizes, reach * np.abs(self.reactions(sizes) / tau))
        units = np.where(sizes > 0, sizes, 1.0)
        magnitudes = np.abs(self.jacobian(values))

        def rates(_: float, y: np.ndarray) -> np.ndarray:
            """A fast reaction at rest gives exactly 0, since its round-off would stall the solver."""
            reactions = self.reactions(y * units)
            reactions[np.abs(reactions) < 4 * ROUND_OFF * magnitudes @ np.abs(y * units)] = 0
            return span * reactions / (tau * units)

        is_stiff = span * self._pace(values) > _STIFF
        solver = (scipy.integrate.BDF if is_stiff else scipy.integrate.LSODA)(
            rates,
            t0=0.0,
            y0=values / units,
            t_bound=1.0,
            jac=lambda _, y: span * self.jacobian(y * units) * units / (tau * units)[:, None],
            **_PATH_TOLERANCES,
        )
        path = [values]
        # A path that runs away ends in a failure, or in a matrix that is not finite.
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            while solver.status == "running" and len(path) <= _STEPS_PER_SPAN * len(values):
                solver.step()
                path.append(solver.y * units)
        return np.array(path), solver.status == "finished"

    def _root(self, values: np.ndarray, sizes: np.ndarray, moving: np.ndarray) -> np.ndarray | None:
        """Newton's method for the `moving` fields."""
        values, inertia = values.copy(), self._inertia(values, sizes)
        for _ in range(_NEWTON_STEPS):
            reactions = self.reactions(values)[moving]
            if not reactions.any():
                return values
            try:
                change = np.linalg.solve((inertia - self.jacobian(values))[np.ix_(moving, moving)], reactions)
            except np.linalg.LinAlgError:
                return None
            values[moving] += change
            # An elliptic signal's start is no scale: it may be a mere guess.
            scales = np.maximum(np.abs(values), sizes * ~self._is_elliptic)
            if np.all(np.abs(change) <= _CONVERGED * scales[moving]):
                # Newton's method never quite reaches an extinction.
                extinct = np.where(np.abs(values) < _VANISHED * sizes, 0.0, values)
                values = np.where(self.reactions(extinct) == 0, extinct, values)
                return values if self._is_balanced(values, scales)[moving].all() else None
        return None

    def _is_balanced(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """A field that rises for ever changes little against its own size too, but nothing holds it."""
        return np.abs(self.reactions(values)) <= _VANISHED * (np.abs(self.jacobian(values)) @ scales)

    def _inertia(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Where steady states form a family, the Jacobian is singular. This holds Newton to the totals.

        Each field's part goes with its own rate, so that a fast reaction does not freeze a slow one.
        """
        pace, rates = self._pace(values), np.abs(self.jacobian(values)) @ sizes / (self._tau * sizes)
        rates = np.where(np.isfinite(rates) & (rates > 0), np.minimum(rates, pace), pace)
        inertia = _NEUTRAL * np.diag(rates * self._tau)
        for total in self._totals:
            amounts = np.sign(total) * self._tau * sizes
            if total @ amounts:
                inertia += rates[total != 0].max() * np.outer(amounts, total * self._tau) / (total @ amounts)
        return inertia


def _is_monotone(path: np.ndarray) -> bool:
    steps = np.diff(path, axis=0)
    return bool(np.all((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)))
