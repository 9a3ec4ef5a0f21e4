"""PETSc options for one solver: the command line beats the caller's, which beat the defaults."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

from petsc4py import PETSc

from ..errors import InputError, OptionsError

OptionValue: TypeAlias = str | int | float | bool | None
Options: TypeAlias = Mapping[str, OptionValue]
# PETSc's error codes for unknown types, unsupported requests and bad arguments; and for a lack of memory.
_REFUSALS, _NO_MEMORY = (56, 62, 63, 73, 75, 86, 92), 55
#: How the options of solvers begin.
OF_A_SOLVER = "(snes|ksp|pc|sub|mg|mat|fieldsplit)_"
# A solve that fails is retried in other ways, and only the last failure is an error, with these or without.
_FAILURE_OPTIONS = ("snes_error_if_not_converged", "ksp_error_if_not_converged")


class SolverOptions:
    """PETSc has one global table. Ours are in it only while our solver runs, so solvers share none."""

    def __init__(self, prefix: str, given: Options | None) -> None:
        self.prefix = prefix
        self.given = {
            name.lstrip("-").lower().replace("-", "_"): _plain(value) for name, value in (given or {}).items()
        }
        for name, value in self.given.items():
            if not re.fullmatch(r"[a-z]\w{0,200}", name, re.ASCII) or not isinstance(value, OptionValue):
                raise InputError(f"{name!r} = {value!r} is not a PETSc option with a single value.")
        # A monitor or a view takes a viewer, not a truth value.
        for name, value in list(self.given.items()):
            if re.search("(monitor|view|reason)(_|$)", name) and str(value).lower() in ("true", "false"):
                del self.given[name]
                self.given |= {name: ""} if str(value).lower() == "true" else {}
        self.unused = set(self.given)
        #: What the user should know about these options' effects, by subject.
        self.notes: dict[str, str] = {}
        self._table = PETSc.Options()

    def is_set(self, name: str) -> bool:
        """Whether the user has chosen this option."""
        return name in self.given or self._table.hasName(self.prefix + name)

    def value(self, name: str) -> str | None:
        """The user's choice for an option, as text."""
        if self._table.hasName(self.prefix + name):
            return self._table.getString(self.prefix + name)
        return str(self.given[name]) if name in self.given else None

    def is_on(self, name: str) -> bool:
        """Whether a switch is given, and not as false."""
        return self.is_set(name) and str(self.value(name)).lower() not in ("false", "0", "no", "off")

    def names(self) -> list[str]:
        """All the options with this prefix that the user has chosen."""
        typed = [name for name in self._table.getAll() if name.startswith(self.prefix)]
        return [*self.given, *(name.removeprefix(self.prefix) for name in typed)]

    @contextmanager
    def inserted(self, defaults: Options, hidden: Collection[str] = ()) -> Iterator[None]:
        """:param hidden: options that PETSc must not see, since the caller acts on them itself."""
        hidden = (*hidden, *_FAILURE_OPTIONS)
        # Not by hasName, which would count a misspelt option as used if this call is inside another.
        present = {name.lower() for name in self._table.getAll()}
        typed = present.intersection(self.prefix + name for name in hidden)
        put_aside = {name: self._table.getString(name) for name in typed}
        for name in put_aside:
            self._table.delValue(name)
        shown = {name: value for name, value in self.given.items() if name not in hidden}
        self.unused -= set(hidden)
        options = {self.prefix + name: value for name, value in {**defaults, **shown}.items()}
        ours = [name for name in options if name.lower() not in present or name in typed]
        for name in ours:
            self._table.setValue(name, options[name])
        try:
            yield
        except PETSc.Error as error:
            if error.__cause__:  # one of our own callbacks has raised that, as on Ctrl-C
                raise error.__cause__ from None
            if error.ierr == _NO_MEMORY:
                raise MemoryError(_cause(error)) from None
            chosen = [name for name in self.names() if re.match(OF_A_SOLVER, name)]
            chosen = [name for name in chosen if name in self.given or self.prefix + name not in ours]
            if error.ierr not in _REFUSALS and not chosen:
                raise
            raise OptionsError(f"PETSc refuses the solver options: {_cause(error)}") from None
        finally:
            self.unused = {name for name in self.unused if not self._table.used(self.prefix + name)}
            for name in ours:
                self._table.delValue(name)
            for name, value in put_aside.items():
                self._table.setValue(name, value or None)
                self._table.hasName(name)  # marks it as used


def _plain(value: OptionValue) -> OptionValue:
    """PETSc reads no count from 30.0, and no type from GMRES."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**31:
        return int(value)
    return value.lower() if isinstance(value, str) and value.isalpha() else value


def _cause(error: PETSc.Error) -> str:
    lines = [re.sub(r"^\[\d+\]\s*", "", line) for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line) or str(error)


def reason_name(reasons: type, reason: int) -> str:
    """What PETSc calls a reason for the end of a solve."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
