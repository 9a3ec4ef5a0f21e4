"""Whether properties hold, as data. Their prose is made from that."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Objection:
    """Why a property cannot be promised."""

    cause: str
    #: Whether it may well hold all the same, so that a run watches it.
    is_monitored: bool = False
    #: Whether the user has asked for the property not to hold, so that it needs no note.
    is_intended: bool = False

    def __str__(self) -> str:
        return "only monitored: " * self.is_monitored + self.cause


def monitored(cause: str) -> Objection:
    """An objection to a promise, and not to the property itself."""
    return Objection(cause, is_monitored=True)


@dataclass(frozen=True)
class Verdict:
    """Whether a property holds: it does if there are no `objections`, and then `ground` says why."""

    #: Each has its `cause`, and `is_monitored` if the property may well hold all the same.
    objections: tuple[Objection, ...]
    #: Why it holds, if it does.
    ground: str = ""

    @property
    def holds(self) -> bool:
        """The verdict's own truth value is the same."""
        return not self.objections

    @property
    def reason(self) -> str:
        """The objections or the ground, in words."""
        return "; ".join(map(str, self.objections)) or self.ground

    def __bool__(self) -> bool:
        return self.holds


def verdict(objections: Iterable[Objection | str | None], ground: str = "") -> Verdict:
    """From those of the objections that there are. A text is the cause of one."""
    found = (Objection(each) if isinstance(each, str) else each for each in objections if each)
    return Verdict(tuple(dict.fromkeys(found)), ground)


class Report(dict[str, Verdict]):
    """A dictionary with a :class:`Verdict` for each property's name. `str()` gives a table."""

    @property
    def failures(self) -> list[str]:
        """The names of those that do not hold."""
        return [name for name, verdict in self.items() if not verdict]

    @property
    def notes(self) -> list[str]:
        """A sentence on each property that does not hold, unless the user has asked for that."""
        return [
            f"{name} is not guaranteed: {self[name].reason}."
            for name in self.failures
            if not any(objection.is_intended for objection in self[name].objections)
        ]

    def __str__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"  {name:{width}}  {'yes' if v else 'NO '}  {v.reason}" for name, v in self.items())
