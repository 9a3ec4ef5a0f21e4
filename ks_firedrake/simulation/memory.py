"""What a run remembers besides its fields. All of it goes into a checkpoint."""

from dataclasses import dataclass, field
from fractions import Fraction

from ..integrators.stepper import Plan
from ..model.fluid import SPEED
from ..schemes.scheme import Scheme
from ..system.state import State
from .diagnostics import Row, magnitude
from .peaks import PeakRecord, highest_peak
from .watch import Watch

# A peak is recorded whenever it has changed by this factor.
_PEAK_STEP = 1.1


@dataclass
class Memory:
    """The plan of the steps, and the records that verdicts are made from."""

    plan: Plan
    #: The time at which the run began.
    start: float
    #: Each field's largest magnitude so far.
    scales: dict[str, float] = field(default_factory=dict)
    peaks: dict[str, list[PeakRecord]] = field(default_factory=dict)
    watch: Watch = field(default_factory=Watch)
    refined: bool = False
    #: The cap on unknowns that ended refinement, or 0.
    capped_at: int = 0

    def record(self, scheme: Scheme, state: State, row: Row, clock: Fraction) -> None:
        """Take note of a step's row."""
        for name in state:
            self.scales[name] = max(self.scales.get(name, 0), magnitude(row, name))
        if scheme.model.fluid:
            self.scales[SPEED] = max(self.scales.get(SPEED, 0), row[f"{SPEED}_max"])
        for name in scheme.model.species:
            height, records = row[f"{name}_max"], self.peaks.setdefault(name, [])
            last = records[-1].height if records else None
            if last is None or not last / _PEAK_STEP <= height <= _PEAK_STEP * last:
                peak = highest_peak(scheme, state[name].values)
                records.append(PeakRecord.of(peak, clock, row["dt"], row["order"]))
