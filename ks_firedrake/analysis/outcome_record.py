"""The record of how a run has ended. Reading one needs no Firedrake."""

from dataclasses import dataclass

EXTINCT, UNIFORM, STEADY, OSCILLATING = "extinct", "uniform", "steady", "oscillating"
TRAVELLING, COLLAPSE, UNSETTLED = "travelling", "collapse", "unsettled"
OUTCOMES = (EXTINCT, UNIFORM, STEADY, OSCILLATING, TRAVELLING, COLLAPSE, UNSETTLED)
MEASURES = ("peaks", "wavelength", "period", "speed")


@dataclass(frozen=True)
class Outcome:
    """How a run has ended, as in outcome.json. What does not apply is None. `str()` gives it in words."""

    #: "extinct", "uniform", "steady", "oscillating", "travelling", "collapse" or "unsettled".
    outcome: str
    #: The number of peaks of the first species that does not die out, including any at a wall.
    peaks: int | None = None
    #: On a line, the mean distance between the peaks; otherwise 2π/k for the strongest waves.
    wavelength: float | None = None
    #: The time after which all fields repeat themselves.
    period: float | None = None
    #: The speed of a front or a band. It is never negative.
    speed: float | None = None
    #: Why the run is unsettled, or what casts doubt on another outcome.
    remark: str | None = None

    def __str__(self) -> str:
        words = [self.outcome]
        if self.peaks:
            words.append("1 peak" if self.peaks == 1 else f"{self.peaks} peaks")
        words += [f"{name} {value:.4g}" for name in MEASURES[1:] if (value := getattr(self, name))]
        text = ", ".join(words)
        return f"{text}: {self.remark}" if self.remark else text
