"""Notices fixed steps that are unstable, as they swing to and fro where a solution would go on or settle."""

from collections.abc import Collection

import numpy as np

from ..integrators.history import History
from ..runtime.parallel import total

# A step turns if its direction differs from the last one's by 60° or more. A solution that the steps
# follow turns by little, or else only once, where it goes back.
_TURN = 0.5
# So many of the last steps must have turned, and the swing must have kept this fraction of its size.
_LOOKED_AT, _TURNS, _KEPT = 6, 4, 0.5
# A swing below this fraction of the field is no harm, and may be the solvers' noise.
_VISIBLE = 1e-6
# A large field is judged by about so many of its values.
_PROBES = 500


class Swings:
    """Looks at each step for a field that keeps reversing its direction."""

    def __init__(self) -> None:
        #: For each field and each of its last steps: the square of its size, and whether it turned.
        self._steps: dict[str, list[tuple[float, bool]]] = {}
        self._changes: dict[str, np.ndarray] = {}

    def unstable_field(self, past: History, ignored: Collection[str]) -> str | None:
        if len(past.states) < 2:
            return None
        for name, field in past.state.items():
            if name in ignored:
                continue
            stride = 1 + field.graph.size // _PROBES
            values = field.values[::stride]
            change = values - past.states[1][name].values[::stride]
            before, self._changes[name] = self._changes.get(name, change), change
            before = before if before.shape == change.shape else change
            products = np.array([change @ change, change @ before, values @ values])
            square, product, size = total(field.graph.comm, products).tolist()
            steps = self._steps.setdefault(name, [])
            turns = (
                bool(steps)
                and square > _VISIBLE**2 * size
                and product < _TURN * (square * steps[-1][0]) ** 0.5
            )
            steps[:] = [*steps[1 - _LOOKED_AT :], (square, turns)]
            if turns and sum(turned for _, turned in steps) >= _TURNS and _lasts([each for each, _ in steps]):
                return name
        return None


def _lasts(squares: list[float]) -> bool:
    half = len(squares) // 2
    return max(squares[half:]) > _KEPT**2 * max(squares[:half])
