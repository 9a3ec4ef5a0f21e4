"""What a diagram says of its branches and points."""

from collections.abc import Iterable
from dataclasses import dataclass

FOLD, BRANCH, HOPF = "fold", "branch", "hopf"
#: Each kind of point, in words.
WORDS = {FOLD: "fold", BRANCH: "branch point", HOPF: "Hopf point"}


@dataclass
class Branch:
    """One curve of a diagram."""

    #: As in the column `branch`.
    number: int
    #: The branch that it leaves. Branch 0 leaves none.
    parent: int | None
    #: The parameter's value where it begins.
    start: float
    #: How many switches lead to it from branch 0.
    depth: int
    #: Why it goes no further; None while it is being followed.
    ending: str | None = None

    def lines(self, parameter: str, points: Iterable["Point"]) -> list[str]:
        """A description of the branch, and of the points that lie on it."""
        origin = "starts" if self.parent is None else f"leaves branch {self.parent}"
        lines = [f"branch {self.number} {origin} at {parameter} = {self.start:.7g}"]
        for point in points:
            if point.branch == self.number:
                details = f", multiplicity {point.multiplicity}" * (point.multiplicity > 1)
                details += f", frequency {point.frequency:.6g}" if point.frequency else ""
                lines.append(f"  {WORDS[point.kind]} at {parameter} = {point.value:.7g}{details}")
        return lines + [f"  {self.ending}"] * bool(self.ending)


@dataclass
class Point:
    """A fold, a branch point or a Hopf point."""

    #: "fold", "branch" or "hopf".
    kind: str
    #: The number of the first branch that passes it.
    branch: int
    #: The parameter's.
    value: float
    #: How many eigenvalues cross there. A complex pair counts once.
    multiplicity: int
    #: Of a Hopf point, in radians per unit of time.
    frequency: float | None
    #: Its row in the table.
    row: int
