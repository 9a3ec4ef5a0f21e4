"""The package's own stages and events in PETSc's `-log_view`."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from petsc4py import PETSc

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Use them in a `with`. `-log_view` gives each a table of its own.
SET_UP, STEPS, OUTPUT = (PETSc.Log.Stage(f"KS {name}") for name in ("set-up", "steps", "output"))


def event(name: str) -> Callable[[_Function], _Function]:
    """Decorates a function, whose calls then get a row in those tables."""
    logged = PETSc.Log.Event(name)

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def timed(*arguments: Any, **named: Any) -> Any:
            if not PETSc.Log.isActive():
                return function(*arguments, **named)
            with logged:
                return function(*arguments, **named)

        return cast(_Function, timed)

    return decorate
