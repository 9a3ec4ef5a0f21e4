"""Tells the user how a run is going: a bar on a terminal, plain lines in a log."""

import sys
import time
from typing import TextIO

from tqdm import tqdm

from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from ..tolerances import NEARLY_SAME

_SECONDS_BETWEEN_LINES = 30
# A line is also due after each tenth of the run, which round-off must not put off by a step.
_PARTS = 10


class Progress(Observer):
    """Prints progress and the simulation's notes from rank 0: a bar on a terminal, plain lines in a log.

    :param stream: by default standard output.
    """

    def __init__(self, stream: TextIO | None = None) -> None:
        self._stream = stream or sys.stdout
        self._bar: tqdm | None = None
        self._notes_shown = 0

    def start(self, simulation: Simulation, end: float) -> None:
        self._silent, self._end = simulation.scheme.comm.rank != 0, end
        self._last_line = (-1, 0.0)
        if not self._silent and self._stream.isatty():
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"
            self._bar = tqdm(total=1.0, initial=self._done(simulation), file=self._stream, bar_format=layout)
        self.handle(simulation)

    def handle(self, simulation: Simulation) -> None:
        if self._silent:
            return
        for note in simulation.notes[self._notes_shown :]:
            tqdm.write(f"note: {note}", file=self._stream)
        self._notes_shown = len(simulation.notes)
        done, now = self._done(simulation), time.monotonic()
        part = int(_PARTS * done + NEARLY_SAME)
        if self._bar:
            self._bar.set_description_str(_status(simulation), refresh=False)
            self._bar.update(done - self._bar.n)
        elif part > self._last_line[0] or now > self._last_line[1] + _SECONDS_BETWEEN_LINES:
            self._last_line = (part, now)
            print(f"{done:4.0%}  {_status(simulation)}", file=self._stream)
        self._stream.flush()

    def finish(self, simulation: Simulation) -> None:
        self.handle(simulation)
        if self._bar:
            self._bar.close()
            self._bar = None

    def _done(self, simulation: Simulation) -> float:
        start = simulation.memory.start
        return (simulation.t - start) / (self._end - start) if self._end > start else 1.0


def _status(simulation: Simulation) -> str:
    row = simulation.diagnostics
    shown = simulation.system.species or simulation.fields
    peaks = "  ".join(f"max {name} {row[f'{name}_max']:.4g}" for name in shown)
    return f"step {row['step']}  t {row['t']:.6g}  {peaks}"
