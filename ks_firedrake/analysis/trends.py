"""Tells a quantity that levels off from one that keeps drifting, however slowly."""

import numpy as np

#: Outcomes are judged by this last share of a run.
LAST_PART = 1 / 3
# As fractions of the quantity: what may be left of its change, and how much it may scatter.
_LEFT, _SCATTER = 0.03, 0.05
# From the first half of the samples to the second, its change must shrink by this factor.
_SHRINKS = 0.8


def levels_off(
    times: np.ndarray, values: np.ndarray, unnoticed: float, if_noisy: float = 0.0, error: float = 0.0
) -> bool:
    """Whether three or more positive values tend to a limit near the last.

    :param unnoticed: a relative change that counts as none.
    :param if_noisy: a larger one that does so too, unless it stands far out of the scatter.
    :param error: how far each relative change may be off. A steady drift could seem to slow down by that.
    """
    places, logarithms = np.interp(times, times[[0, -1]], [-1, 1]), np.log(values)
    bend, slope, _ = parabola = np.polyfit(places, logarithms, 2)
    scatter = np.linalg.norm(np.polyval(parabola, places) - logarithms) / max(len(values) - 3, 1) ** 0.5
    earlier, later = abs(slope - bend), abs(slope + bend)
    if scatter > _SCATTER:
        return False
    if earlier + later <= max(unnoticed, 2 * scatter, min(if_noisy, 10 * scatter)):
        return True
    # The sum of a geometric series, from the later change on.
    earlier, later = earlier - error, later + error
    return bool(later < _SHRINKS * earlier and later / (1 - later / earlier) <= _LEFT)
