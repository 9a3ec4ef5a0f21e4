"""One local search of a fit, with SciPy's `least_squares`."""

from collections.abc import Mapping

import numpy as np
import scipy

from ..results.fit import NO_EFFECT
from ..tolerances import SAME
from .misfit import Misfit
from .variables import Variable

# A search ends when a step changes the variables by less.
_SMALL_STEP = 1e-4
_MOST_TRIALS_PER_PARAMETER = 50


def search(misfit: Misfit, variables: Mapping[str, Variable], small_gain: float) -> bool:
    """Improve the misfit's best values in these variables. Return whether the search has converged.

    :param small_gain: the search ends when a step lowers the sum of squares by less than this fraction.
    """
    start = misfit.best.values

    def values(point: np.ndarray) -> dict[str, float]:
        return start | {name: variable.value(x) for (name, variable), x in zip(variables.items(), point)}

    def jacobian(point: np.ndarray) -> np.ndarray:
        trial, rates = misfit.trial(values(point)), list(map(Variable.rate, variables.values(), point))
        return misfit.slopes(trial, variables, dict(zip(variables, rates))).T * rates

    if not variables:
        return True
    # Unlike the default method, this one takes no scale from the bounds, and may start on one.
    found = scipy.optimize.least_squares(
        lambda point: misfit.residuals(values(point)),
        np.zeros(len(variables)),
        jacobian,
        bounds=np.transpose([variable.limits for variable in variables.values()]),
        method="dogbox",
        xtol=_SMALL_STEP,
        ftol=small_gain,
        gtol=SAME,
        max_nfev=_MOST_TRIALS_PER_PARAMETER * len(variables),
    )
    return found.status != 0


def independent(slopes: Mapping[str, np.ndarray]) -> list[str]:
    """Return the parameters whose effect those before them cannot imitate.

    The others must be held during a search. It would otherwise follow the derivatives' error along a
    direction in which the misfit is flat, and run off to absurd values.
    """
    kept: dict[str, np.ndarray] = {}
    for name, slope in slopes.items():
        direction = slope / np.linalg.norm(slope)
        if np.linalg.matrix_rank([*kept.values(), direction], NO_EFFECT) > len(kept):
            kept[name] = direction
    return list(kept)
