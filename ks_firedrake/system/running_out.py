"""Places the ramps of `model/switches.py` for a stage, just above the trace that a sink leaves."""

from collections.abc import Collection, Mapping

import numpy as np

from ..runtime.parallel import global_maxima, global_sum
from ..tolerances import ALMOST_ZERO, NO_SINK
from .balance import Balance
from .guards import largest_loss
from .terms import Stage

# A ramp is at least so many times as wide as that trace, so that it acts before the cap on a loss does.
_TRACES = 16
# A ramp is made wider by this factor, and is kept while the factor stays between 1 and its square. One that
# moved with every dt would disturb the fields that read it.
_RESERVE = 8


def ramps_above_zero(
    stage: Stage, bounded: Collection[str], balances: Mapping[str, Balance]
) -> dict[str, tuple[float, float]]:
    """The ends of a ramp for each of the `bounded` fields that a term compares, and that a sink can empty."""
    ramps = {}
    for name, balance in balances.items():
        if name in bounded and name in balance.quantities.compared:
            least, last = _least_ramp(balance, stage), stage.known.ramps.get(name, (0.0, 0.0))
            serves = all(needed <= end <= _RESERVE**2 * needed for needed, end in zip(least, last))
            ramps[name] = last if serves else (_RESERVE * least[0], _RESERVE * least[1])
    return {name: ends for name, ends in ramps.items() if ends[1]}


@np.errstate(all="ignore")
def _least_ramp(balance: Balance, stage: Stage) -> tuple[float, float]:
    """The ramp's two ends. It begins at 0 if all sinks switch off there, and else above the trace."""
    graph, state = balance.graph, stage.known.with_ramps({})
    empty, trace = (balance.sources_at(value, state, stage.t) for value in (0.0, ALMOST_ZERO))
    going_on, switched = (
        sink if NO_SINK < sink < np.inf else 0.0
        for sink in global_maxima(graph.comm, [-empty, empty - trace])
    )
    pace = balance.tau / stage.dt
    if not pace and balance.moves:
        spread = graph.sum_over_links(balance.conductances(state, stage.t))
        pace = global_sum(graph.comm, spread) / graph.total_volume
    unit = _TRACES / (largest_loss(graph) * pace) if pace > 0 else 0.0
    lower, upper = unit * going_on, unit * (2 * going_on + switched)
    # A sink such as −1/a is huge at the trace alone, and would ask for a ramp over all of the field's values.
    weakening = (
        global_maxima(graph.comm, [balance.sources_at(upper, state, stage.t) - trace])[0] if upper else 0
    )
    return (0.0, 0.0) if weakening > (going_on + switched) / 2 else (lower, upper)
