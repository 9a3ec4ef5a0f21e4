"""Checks the input of a sweep before any run is made."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..cases.build import Case, without_empty_tables
from ..cases.input_files import checksums, input_files
from ..cases.sweep_section import swept_values
from ..cases.table import Table, as_number
from ..errors import InputError, SolverError, about
from ..runtime.parallel import on_root
from ..simulation.simulation import Simulation
from .members import CaseFamily, Family, FunctionFamily

# If this many runs all fail at once, the mistake is not in their values.
_TRIED_FIRST = 30


@dataclass(frozen=True)
class Plan:
    """A sweep whose input has been checked."""

    family: Family
    keys: dict[str, list[Any]]
    #: What the runs have in common, by table. A resumed sweep must have the same.
    identity: dict[str, Any]
    #: The case, including its `[sweep]`; None for a function.
    case: Case | None = None
    #: The files that the runs read, and their checksums, by key.
    inputs: dict[str, Path] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        source: Case | Callable[..., Simulation],
        values: dict[str, Any] | None = None,
        end: float | None = None,
        stop_when_steady: bool = False,
    ) -> "Plan":
        if not isinstance(source, Case):
            if not callable(source) or values is None or end is None:
                raise InputError("sweep: needs a case; or a function, its values and the end of the runs.")
            keys = swept_values(Table(values, "sweep", Path(), []))
            identity = {"time": [float(end), stop_when_steady]}
            return cls(FunctionFamily(source, float(end), stop_when_steady), keys, identity)
        changes = {"sweep": values, "time.end": end, "time.stop_when_steady": stop_when_steady or None}
        # Frames would take most of a small run's time, and most of a large one's disk.
        changes["output.frames"] = None if source.output.has_own_frames else 1
        recipe = source.recipe().changed({key: each for key, each in changes.items() if each is not None})
        case = recipe.case(comm=source.comm)
        if not case.sweep:
            raise InputError(
                f"{recipe.label}: sweep: is missing. Give it a key and values, as in chi = [1, 2]."
            )
        dotted = {key: case.key_of(key) if key in case.parameters else key for key in case.sweep}
        if len(set(dotted.values())) < len(dotted):
            raise InputError(f"{recipe.label}: sweep: has a parameter twice, by its name and by its key.")
        inputs = input_files(case)
        sums = on_root(case.comm, lambda: checksums(inputs))
        family = CaseFamily(
            recipe.changed({"sweep": None, "scheme.name": case.resolved["scheme"]["name"]}),
            dotted,
            {path: sums[key] for key, path in inputs.items()},
        )
        # Parameters are known to exist, and a user's function might crash on one of their values.
        parameters = [key for key in dotted if dotted[key] in map(case.key_of, case.parameters)]
        for key in parameters:
            with about(f"{recipe.label}: sweep.{key}"):
                require_one_success(as_number, case.sweep[key])
        other_keys = {key: case.sweep[key] for key in dotted if key not in parameters}
        require_one_success(lambda values: family.case(values).end, sample_of(other_keys))
        tables = without_empty_tables(case.resolved)
        identity = {name: table for name, table in tables.items() if name not in ("sweep", "solver")}
        return cls(family, case.sweep, identity, case, inputs, sums)


def sample_of(keys: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    """Some combinations of the values, spread over all of them."""
    shape = [len(values) for values in keys.values()]
    for index in np.random.default_rng(0).permutation(math.prod(shape))[:_TRIED_FIRST]:
        yield {key: keys[key][k] for key, k in zip(keys, np.unravel_index(index, shape))}


def require_one_success(attempt: Callable[[Any], object], candidates: Iterable[Any]) -> None:
    """Raise the first error if the attempt fails for every candidate, as it does with a misspelt key."""
    errors = []
    for candidate in candidates:
        try:
            attempt(candidate)
            return
        except (InputError, SolverError) as error:
            errors.append(error)
    raise errors[0]
