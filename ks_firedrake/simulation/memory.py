"""What a run remembers besides its fields, such as its peaks. All of it goes into a checkpoint."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from ..integrators.stepper import Plan
from ..runtime.parallel import global_max, global_min
from ..schemes.scheme import Scheme
from ..system.state import State
from ..system.system import System
from .diagnostics import Row
from .watch import Watch

# A peak is recorded whenever it has changed by this factor.
_PEAK_STEP = 1.1
# A peak is resolved if its width spans so many cells.
_CELLS_PER_WIDTH = 2.5
# Symmetric data have peaks that are equal to this fraction. The same one is taken on any number of ranks.
_EQUAL = 1e-9
# See `has_broken_up`: a factor on the first height, a fraction of the top, and a fraction of the time so far.
_BLOWN_UP, _FALLEN, _AT_ONCE = 1e10, 0.6, 1e-12


@dataclass(frozen=True)
class Peak:
    """The highest one of a species, now."""

    height: float
    place: list[float]
    #: The distance at which the density has fallen to a quarter; infinite if it never does.
    width: float
    #: The distance between the nodes there.
    spacing: float
    #: From the peak to each of this rank's volumes.
    distances: np.ndarray


@dataclass(frozen=True)
class PeakRecord:
    """A peak in the past. Its time is t + `rest`, since near a blow-up t alone stands still."""

    t: float
    rest: float
    height: float
    width: float
    spacing: float
    #: The step that led there, and its order.
    dt: float
    order: int

    @property
    def clock(self) -> Fraction:
        return Fraction(self.t) + Fraction(self.rest)

    @property
    def resolved(self) -> bool:
        return self.width >= _CELLS_PER_WIDTH * self.spacing

    @classmethod
    def of(cls, peak: Peak, clock: Fraction, dt: float, order: int | None) -> "PeakRecord":
        t = float(clock)
        return cls(t, float(clock - Fraction(t)), peak.height, peak.width, peak.spacing, dt, order or 1)


def has_broken_up(records: list[PeakRecord]) -> bool:
    """Whether a peak has blown up, and then fallen back, in less time than t can show.

    A core that is just above its critical mass ends so, once the mesh's error outweighs that excess.
    """
    top, now = max(records, key=lambda record: record.height), records[-1]
    has_blown_up = top.height > _BLOWN_UP * records[0].height > 0
    is_at_once = now.clock - top.clock < _AT_ONCE * (now.clock - records[0].clock)
    return has_blown_up and is_at_once and now.height < _FALLEN * top.height


def highest_peak(scheme: Scheme, values: np.ndarray) -> Peak:
    graph, comm = scheme.density_graph, scheme.comm
    lower, upper = scheme.signal_graph.bounding_box
    height = global_max(comm, values)
    highest = np.flatnonzero(values >= height * (1 - _EQUAL))
    digits = 14 - math.floor(math.log10(np.abs([lower, upper]).max()) + 0.5)
    places = graph.positions[highest].round(digits) + 0.0
    last = np.lexsort(places.T[::-1])[-1:]
    ours = list(zip(places[last].tolist(), graph.resolutions[highest[last]].tolist()))
    place, spacing = max(candidate for part in comm.allgather(ours) for candidate in part)

    offsets = np.abs(graph.positions - place)
    for axis in np.flatnonzero(scheme.signal_graph.periodic_axes):
        offsets[:, axis] = np.minimum(offsets[:, axis], upper[axis] - lower[axis] - offsets[:, axis])
    distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    width = global_min(comm, distances[values < height / 4])
    return Peak(height, place, width, spacing, distances)


@dataclass
class Memory:
    """The plan of the steps, and the records that verdicts are made from."""

    plan: Plan
    #: The time at which the run began.
    start: float
    #: Each block's largest size so far, by its `size_name`.
    scales: dict[str, float] = field(default_factory=dict)
    peaks: dict[str, list[PeakRecord]] = field(default_factory=dict)
    watch: Watch = field(default_factory=Watch)
    refined: bool = False
    #: The cap on unknowns that ended refinement, or 0.
    capped_at: int = 0
    #: Each field's largest amount so far.
    amounts: dict[str, float] = field(default_factory=dict)

    def sizes(self, state: State) -> dict[str, float]:
        """What a block must be small against to count as gone: its largest size, and its largest amount.

        A cloud that has spread out has a low peak, but is all still there.
        """
        sizes = dict(self.scales)
        for name, field_ in state.items():
            if field_.span[0] >= 0 < field_.mass:
                largest = max(self.amounts.get(name, 0.0), field_.mass)
                sizes[name] = min(sizes[name], field_.magnitude * (largest / field_.mass))
        return sizes

    def record(self, system: System, state: State, row: Row, clock: Fraction) -> None:
        """Take note of a step's state and row."""
        for block in system.blocks.values():
            self.scales[block.size_name] = max(self.scales.get(block.size_name, 0), block.size(state))
        for name, field_ in state.items():
            self.amounts[name] = max(self.amounts.get(name, 0.0), field_.mass)
        for name in system.densities:
            height, records = row[f"{name}_max"], self.peaks.setdefault(name, [])
            last = records[-1].height if records else None
            if last is None or not last / _PEAK_STEP <= height <= _PEAK_STEP * last:
                peak = highest_peak(system.scheme, state[name].values)
                records.append(PeakRecord.of(peak, clock, row["dt"], row["order"]))
