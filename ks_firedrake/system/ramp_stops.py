"""Stops a Newton step on the ramp of a switch such as (mean(c) < 1), which it would otherwise jump over."""

from collections.abc import Callable

import numpy as np
import scipy

from ..expressions import Program, names_in
from ..model.switches import integral_comparisons, position_on_ramp
from ..runtime.parallel import global_maxima
from ..tolerances import SAME
from .quantities import Quantities
from .state import State


class RampStops:
    """Such a switch reads all nodes, so the whole step is shortened. `ramps.py` does so by node."""

    def __init__(self, quantities: Quantities) -> None:
        self._quantities, model = quantities, quantities.scheme.model
        comparisons = [
            each
            for each in integral_comparisons(model.expressions, model.derived)
            if model.uniform_names.issuperset(names_in(each))
        ]
        self._positions = Program(list(map(position_on_ramp, comparisons)))
        self.begin(0.0)

    def __bool__(self) -> bool:
        return bool(self._positions.results)

    def begin(self, t: float) -> None:
        """Start a solve."""
        self._t = t
        # The side of each ramp from which a step was last stopped on it, as a sign.
        self._stopped_from = np.zeros(len(self._positions.results))

    def fraction(self, state_after: Callable[[float], State]) -> float:
        """How much of a step may be taken.

        :param state_after: gives the state after a fraction of the step.
        """
        fraction, before = 1.0, self._at(state_after(0.0))
        for index, start in enumerate(before):
            # A ramp that has sent Newton's method back holds no solution, and is passed the next time.
            is_due = abs(start) >= 1 and np.sign(start) != self._stopped_from[index]
            if is_due and np.sign(start) * self._at(state_after(fraction))[index] <= -1:
                fraction = scipy.optimize.brentq(
                    lambda part, index: self._at(state_after(part))[index],
                    0,
                    fraction,
                    (index,),
                    SAME,
                    disp=False,
                )
                stopped = index
        if fraction < 1:
            self._stopped_from[stopped] = np.sign(before[stopped])
        return fraction

    def _at(self, state: State) -> np.ndarray:
        graph = self._quantities.scheme.signal_graph
        return global_maxima(graph.comm, self._positions.run(self._quantities.inputs(graph, state, self._t)))
