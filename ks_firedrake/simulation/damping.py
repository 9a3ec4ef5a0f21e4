"""Notices fixed steps that damp an oscillation, or amplify it, about as fast as the model itself does."""

import math
from collections import deque
from dataclasses import dataclass, field

# A rate of decay is misjudged if the steps may cause this fraction of it, and so many e-folds in all.
_WRONG_RATE, _WRONG_E_FOLDS = 1 / 3, 0.25
# A swing below this fraction of the amount may be the solvers' noise.
_VISIBLE = 1e-6
# A swing takes at least so many steps, and lasts as long as the one a cycle before to within this factor.
_LEAST_STEPS, _REGULAR = 3, 1.5


@dataclass
class Damping:
    """Follows the turning points of one number, such as a field's amount."""

    #: The last turning points: the step's number, and the value.
    _turns: deque[tuple[int, float]] = field(default_factory=lambda: deque(maxlen=4))
    _last: float | None = None
    _direction: float = 0.0
    #: The e-folds of decay that the steps may have caused.
    _e_folds: float = 0.0

    def misjudged_period(self, step: int, value: float, size: float, order: int) -> int | None:
        """Take note of a step. Returns the period in steps, once they may have changed the swing much.

        :param size: that of the terms whose sum is the value, which may cancel.
        """
        last, self._last = self._last, value
        if last is None or value == last:
            return None
        direction, self._direction = self._direction, math.copysign(1, value - last)
        if direction != -self._direction:
            return None
        self._turns.append((step, last))
        if len(self._turns) < 4:
            return None
        (first, a), (second, b), (third, c), (fourth, d) = self._turns
        earlier, later = second - first, fourth - third
        is_regular = min(earlier, later) >= _LEAST_STEPS and max(earlier, later) < _REGULAR * min(
            earlier, later
        )
        if not (is_regular and min(abs(b - a), abs(d - c)) > _VISIBLE * max(abs(d), size)):
            self._e_folds = 0.0
            return None
        # BDF damps the frequency ω by about (ω·dt)^power/power in a step. Both rates are for half a period.
        period, power = fourth - second, order + 2 - order % 2
        by_steps = period / 2 * (2 * math.pi / period) ** power / power
        seen = math.log(abs((b - a) / (d - c))) / 2
        if by_steps > _WRONG_RATE * abs(seen):
            self._e_folds += math.copysign(min(abs(seen), by_steps), seen)
        return period if abs(self._e_folds) > _WRONG_E_FOLDS else None
