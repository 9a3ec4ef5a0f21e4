"""What the notes on a state examine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import anywhere, first_place
from .state import State
from .system import System


@dataclass(frozen=True)
class Subject:
    """A state that is examined, and its circumstances. The defaults are those of a steady state."""

    system: System
    state: State
    t: float
    #: Each field's size: in a run, its largest so far.
    sizes: Mapping[str, float]
    #: The step that led here, and for how long the equations have acted.
    dt: float = 0.0
    age: float = math.inf
    #: Whether the state lies on a branch, which passes through thresholds that any mesh shifts a little.
    is_on_branch: bool = False
    #: Whether a run goes on from it, and will be examined again.
    goes_on: bool = False

    def place(self, positions: np.ndarray, chosen: np.ndarray) -> str | None:
        """The first of the chosen places, with the time in a run; None if no rank has chosen one."""
        if not anywhere(self.system.comm, chosen):
            return None
        place = first_place(self.system.comm, positions, chosen)
        time = f"t = {self.t:.6g}" if self.age < math.inf else ""
        return ", ".join(filter(None, [place, time])) or "rest"  # a compartment has no place
