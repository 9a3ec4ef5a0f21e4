"""What a run remembers besides its fields. All of it goes into a checkpoint."""

from dataclasses import dataclass, field
from fractions import Fraction

from ..integrators.stepping import Plan
from ..model.equations import Model
from .diagnostics import Row
from .watch import Watch

# A peak is recorded whenever it has changed by this factor.
_PEAK_STEP = 1.1


@dataclass
class Memory:
    plan: Plan
    #: The time at which the run began.
    start: float
    #: Each field's largest magnitude so far.
    scales: dict[str, float] = field(default_factory=dict)
    #: For each species, records of [t, peak, what t rounds off].
    peaks: dict[str, list[list[float]]] = field(default_factory=dict)
    watch: Watch = field(default_factory=Watch)
    refined: bool = False
    #: The cap on unknowns that ended refinement, or 0.
    capped_at: int = 0

    def record(self, model: Model, row: Row, clock: Fraction) -> None:
        for name in model.field_names:
            self.scales[name] = max(self.scales.get(name, 0), row[f"{name}_max"], -row[f"{name}_min"])
        for name in model.species:
            peak, records = row[f"{name}_max"], self.peaks.setdefault(name, [])
            if not records or not records[-1][1] / _PEAK_STEP <= peak <= _PEAK_STEP * records[-1][1]:
                records.append([row["t"], peak, float(clock - Fraction(row["t"]))])
