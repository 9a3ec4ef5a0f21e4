"""Replaces a formula's removable singularities in space, such as sin(x)/x at x = 0, by their limits.

The method needs no length scale. Round-off is measured by repeating the evaluation with randomly perturbed
operations. The limit is extrapolated from the nearest points at which round-off is still harmless.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..tolerances import ROUND_OFF, SAME
from .nodes import Node, values_of
from .symbols import COORDINATES

# A point is approached along these directions and their opposites. None is parallel to a mesh's lines.
_DIRECTIONS = np.array([[1, 0.618, 0.382], [0.414, -1, 0.732]])
_DISTANCES = 3.0 ** np.arange(-64, 16)
# A value is accurate if round-off changes it by less than this fraction.
_ACCURATE = 1e-7
# Two extrapolations must agree to this fraction of the values that they come from.
_SETTLED = 1e-3
# The limit is 0 if its extrapolation is below this fraction of the nearest value.
_VANISHING = 0.05
# The differences between successive distances must shrink by this factor. A logarithm's stay constant.
_CONTRACTION = 1.1
# A denominator is 0 up to round-off if it grows this many times when the point moves by a little round-off.
_GROWTH = 10
# A denominator that is still 0 at this fraction of the coordinates away is 0 in a whole region.
_ISOLATED = 1e-4
_PERTURBED_RUNS, _POINTS_AT_ONCE = 3, 200


class Singularities:
    """The operations of a program that may be singular at some point in space."""

    def __init__(self, nodes: list[Node], results: list[Node]) -> None:
        self._nodes, self._results = nodes, results
        self._inputs = [node.value for node in nodes if node.kind == "input"]
        self._axes = [axis for axis in COORDINATES if axis in self._inputs]
        names: dict[Node, set[str]] = {}
        for node in nodes:
            own = {node.value} if node.kind == "input" else set()
            names[node] = own.union(*(names[operand] for operand in node.operands))
        #: The factors that depend on the place and on no field, and whose zeros make an operation singular.
        self._critical: list[Node] = []
        pending = [operand for node in nodes if (operand := _critical_operand(node))]
        while pending:
            node = pending.pop()
            if node.kind == "Product":
                pending += node.operands
            elif set() < names[node] - {"t"} <= set(COORDINATES):
                self._critical.append(node)
        needed = set(self._critical)
        for node in reversed(nodes):
            if node in needed:
                needed.update(node.operands)
        self._behind_critical = [node for node in nodes if node in needed]

    def __bool__(self) -> bool:
        return bool(self._critical)

    @np.errstate(all="ignore")
    def removed(self, values: Mapping[Node, Any], inputs: Mapping[str, Any]) -> list[np.ndarray]:
        """Return the program's results, with the limit wherever one exists and round-off spoils the value.

        :param values: the value of each of the program's nodes for these `inputs`.
        """
        given = {name: np.asarray(inputs[name], dtype=float) for name in self._inputs}
        results = [values[result] for result in self._results]
        is_singular = self._is_singular(values, given)
        if not is_singular.any():
            return results
        shape = is_singular.shape
        repaired = np.array([np.broadcast_to(result, shape) for result in results], dtype=float)
        flat, indices = repaired.reshape(len(results), -1), np.flatnonzero(is_singular)
        for some in np.array_split(indices, 1 + len(indices) // _POINTS_AT_ONCE):
            points = {name: np.broadcast_to(array, shape).flat[some] for name, array in given.items()}
            plain, round_off = self._with_round_off(points)
            is_spoilt = ~_is_accurate(plain, round_off)
            if is_spoilt.any():
                limits = self._limits(points)
                flat[:, some] = np.where(is_spoilt & np.isfinite(limits), limits, plain)
        return list(repaired)

    def _is_singular(self, values: Mapping[Node, Any], inputs: dict[str, np.ndarray]) -> np.ndarray:
        """Find the points that lie at an isolated zero of a critical factor, up to round-off."""
        size = max(np.abs(inputs[axis]).max(initial=0) for axis in self._axes) or 1.0

        def moved(fraction: float) -> Mapping[Node, Any]:
            displaced = self._displaced(inputs, fraction * size * _DIRECTIONS[0])
            return values_of(self._behind_critical, displaced)

        found = np.zeros(np.broadcast_shapes(*(array.shape for array in inputs.values())), dtype=bool)
        near = moved(SAME)
        far = moved(_ISOLATED) if any(np.any(values[node] == 0) for node in self._critical) else near
        for node in self._critical:
            found |= _GROWTH * np.abs(values[node]) < np.abs(near[node])
            found |= (values[node] == 0) & (far[node] != 0)
        return found

    def _displaced(self, inputs: dict[str, np.ndarray], offsets: np.ndarray) -> dict[str, np.ndarray]:
        return inputs | {axis: inputs[axis] + offset for axis, offset in zip(self._axes, offsets)}

    def _with_round_off(self, inputs: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the results, and an estimate of each one's round-off error."""
        shape = np.broadcast_shapes(*(array.shape for array in inputs.values()))
        generator, runs = np.random.default_rng(0), []
        for size in [0.0] + [2 * ROUND_OFF] * _PERTURBED_RUNS:
            found: dict[Node, Any] = {}
            for node in self._nodes:
                value = node.evaluate([found[operand] for operand in node.operands], inputs)
                is_exact = node.kind in ("integer", "parameter") or value.dtype == bool
                found[node] = value if is_exact else value * (1 + size * generator.uniform(-1, 1))
            runs.append([np.broadcast_to(found[result], shape) for result in self._results])
        plain, *perturbed = np.array(runs, dtype=float)
        return plain, np.abs(perturbed - plain).max(axis=0)

    def _limits(self, points: dict[str, np.ndarray]) -> np.ndarray:
        """Return the limit of each result at each point; NaN where the directions find none, or disagree."""
        directions = np.concatenate([_DIRECTIONS, -_DIRECTIONS]).T
        offsets = directions[:, None, :, None] * _DISTANCES[:, None, None]
        # Both arrays are indexed by distance, direction, result and point.
        values, round_off = (
            np.moveaxis(part, 0, 2) for part in self._with_round_off(self._displaced(points, offsets))
        )
        is_accurate = _is_accurate(values, round_off)
        is_usable = is_accurate[:-3] & is_accurate[1:-2] & is_accurate[2:-1] & is_accurate[3:]
        nearest = np.add.outer(np.arange(4), is_usable.argmax(axis=0))
        limits, errors = _extrapolated(
            np.take_along_axis(values, nearest, 0), np.take_along_axis(round_off, nearest, 0)[0]
        )
        # A formula such as x*log(x) is defined on one side only.
        is_defined = is_usable.any(axis=0)
        limits, errors = np.where(is_defined, limits, 0), np.where(is_defined, errors, 0)
        limit, error = limits.sum(axis=0) / is_defined.sum(axis=0), errors.max(axis=0)
        agree = np.all(~is_defined | (np.abs(limits - limit) <= 2 * error), axis=0)
        # A limit of 0 or 1 must be exact, or it would lie beyond a density's bounds.
        rounded = np.where(np.abs(limit) <= error, 0.0, np.char.mod("%.3g", limit).astype(float))
        return np.where(agree, np.where(np.abs(rounded - limit) <= error, rounded, limit), np.nan)


def _critical_operand(node: Node) -> Node | None:
    if node.kind == "Division":
        return node.operands[1]
    if node.kind == "Power":
        base, exponent = node.operands
        return None if exponent.kind == "integer" and exponent.value >= 0 else base
    return node.operands[0] if node.kind == "Ln" else None


def _is_accurate(values: np.ndarray, round_off: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (round_off <= _ACCURATE * np.abs(values))


def _extrapolated(values: np.ndarray, round_off: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply Aitken's Δ² method to values at four growing distances.

    Return the limits, which are NaN where the values diverge, and their errors.
    """
    steps = np.diff(values, axis=0)
    noise = 10 * np.maximum(round_off, ROUND_OFF * np.abs(values[0]))
    near, far = values[:2] - steps[:2] ** 2 / np.diff(steps, axis=0)
    converges = np.all(np.abs(steps[1:]) > _CONTRACTION * np.abs(steps[:2]), axis=0)
    is_settled = converges & (np.abs(near - far) <= _SETTLED * np.abs(values).max(axis=0))
    vanishes = converges & (np.abs(near) <= _VANISHING * np.abs(values[0]))
    is_constant = np.abs(steps[0]) <= noise
    limits = np.select([is_constant, vanishes, is_settled], [values[0], 0.0, near], np.nan)
    return limits, noise + np.where(is_constant | vanishes, 0, np.abs(near - far))
