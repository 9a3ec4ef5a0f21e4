"""Tells the user how a diagram is going."""

import time
from collections.abc import Callable

from ..continuation.explorer import Explorer

_SECONDS_BETWEEN_LINES = 10


class DiagramProgress:
    """Says each branch, point and note once, and now and then where the work is."""

    def __init__(self, explorer: Explorer, say: Callable[[str], None]) -> None:
        self._explorer, self._say, self._last_line = explorer, say, time.monotonic()
        self._told = set(self._lines()) if explorer.rows else set()
        if explorer.rows:
            say(f"resuming after {explorer.rows} rows, on branch {explorer.branches[-1].number}")

    def _lines(self) -> list[tuple[int, int, str]]:
        """Numbered, since two may read alike."""
        explorer, name = self._explorer, self._explorer.parameter.name
        lines = [
            (branch.number, place, line)
            for branch in explorer.branches[-2:]
            for place, line in enumerate(branch.lines(name, explorer.points))
        ]
        notes = [(-1, 0, f"note: {note}") for note in explorer.notes.values()]
        return lines + notes if explorer.rows > 1 else notes + lines

    def after_step(self) -> None:
        explorer, lines = self._explorer, self._lines()
        new = [line[2] for line in lines if line not in self._told]
        self._told.update(lines)
        if not new and explorer.trail and time.monotonic() > self._last_line + _SECONDS_BETWEEN_LINES:
            last = explorer.trail.samples[-1]
            new = [f"  now at {explorer.where(last.value)}, with {explorer.rows} rows in all"]
        for line in new:
            self._say(line)
            self._last_line = time.monotonic()
