"""The errors that the package raises on purpose. Each is raised on all ranks alike."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.util import find_spec


class InputError(ValueError):
    """A ValueError: a model, mesh, option or file that cannot be used. The message names the cause."""


class OptionsError(InputError):
    """PETSc refuses the user's options, and so would at any other guess too."""


class SolverError(RuntimeError):
    """A step could not be solved. The simulation still holds its last good state."""

    #: What to do about it. It follows the cause in the message.
    advice = ""

    def __str__(self) -> str:
        return ". ".join(filter(None, [super().__str__(), self.advice]))


class TermError(InputError, SolverError):
    """A term has become negative or undefined during a run. The message gives its key, place and time."""


class OutputError(RuntimeError):
    """A file could not be written. Files written before are intact."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or another signal has stopped the work."""

    def __init__(self, number: int) -> None:
        #: As a shell reports a signal.
        self.status = 128 + number


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that isn't among `known`, with the nearest one that is."""
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = ", ".join(by_lower_case.values()) or "none"
    return InputError(f"unknown {kind} {name!r}.{hint} Known here: {choices}.")


@contextmanager
def about(subject: str, separator: str = ": ") -> Iterator[None]:
    """Put `subject`, such as a file or a key, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}{separator}{error}") from None


def require_firedrake() -> None:
    if find_spec("firedrake") is None:
        raise ModuleNotFoundError(
            "ks_firedrake needs Firedrake, which this Python does not have. Install it by "
            "https://www.firedrakeproject.org/install.html and activate its environment. Or let "
            "`scripts/env COMMAND` in a clone of ks_firedrake build it for you.",
            name="firedrake",
        )
