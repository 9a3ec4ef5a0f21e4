"""A bifurcation diagram of a case, or of a scheme and its data."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from ..cases.build import Case
from ..cases.input_files import check_inputs_unchanged
from ..cases.record import protect_users_case_file, write_case
from ..continuation.explorer import Explorer
from ..errors import InputError
from ..output.claim import Claim, folder_or_temporary
from ..output.diagram_folder import DiagramFolder
from ..output.diagram_progress import DiagramProgress
from ..results.diagram import INCOMPLETE, Diagram
from ..results.plotting import plot
from ..runtime.parallel import on_root
from ..schemes.scheme import Scheme
from ..simulation.garbage import free_dropped
from ..simulation.initial import InitialData
from ..simulation.simulation import Simulation
from .parameter_range import ParameterRange
from .steady import Source, as_source


def branches(
    case: Source,
    initial: Mapping[str, InitialData] | None = None,
    *,
    parameter: str | fd.Constant | None = None,
    range: Sequence[float] | None = None,
    depth: int | None = None,
    folder: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Diagram:
    """Follow the steady states along a parameter, with their stability, and locate the bifurcations.

    Ctrl-C ends the work, and returns the diagram so far. The parameter gets its old value back.

    >>> scheme = ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 3.14159, 30), degree=2)
    >>> diagram = ks.branches(scheme, {"u": 1, "v": 1}, parameter="k1", range=(1, 3), depth=0, progress=False)
    >>> [(point.kind, round(point.value, 4)) for point in diagram.points]
    [('branch', 2.0)]

    :param case: a case or its file, whose `[branches]` supplies the arguments that are left out; a scheme;
        or a simulation, whose present fields are the initial data.
    :param initial: for a scheme, what a :class:`Simulation` takes.
    :param parameter: a name, or a Constant of the model or of the initial data.
    :param range: its first and its last value. Branch 0 starts at the first, near the initial data.
    :param depth: 0 follows branch 0 alone; 1, the default, also what leaves it; 2 what leaves those.
    :param folder: where to store the diagram. By default it is a temporary one, which goes with the result.
    :param resume: go on with the diagram in that folder.
    :param overwrite: replace what it holds.
    :param progress: whether to print each branch and point as it is found.
    :raises InputError: if the parameter is unknown or changes nothing, or the folder is not empty.
    :raises SolverError: if there is no steady state at the first value.
    """
    source = as_source(case)
    comm = source.scheme.comm if isinstance(source, Simulation) else source.comm
    given = {"parameter": parameter, "range": range, "depth": depth}
    options = getattr(source, "branches", {}) | {key: each for key, each in given.items() if each is not None}
    path, keeper = folder_or_temporary(folder, comm)
    ways_out = None if resume or overwrite else "Pass resume=True or overwrite=True"
    say = partial(print, flush=True) if progress and comm.rank == 0 else lambda _: None
    with Claim(path, comm, ways_out, getattr(source, "path", path)) as claim:
        follow_branches(source, initial, options, claim, resume, say)
    if folder is not None:
        on_root(comm, lambda: plot(path))
    diagram = Diagram(path, comm, keeper)
    comm.barrier()  # rank 0 deletes a temporary folder as soon as it drops the diagram
    return diagram


def follow_branches(
    source: Case | Scheme | Simulation,
    initial: Mapping[str, InitialData] | None,
    options: Mapping[str, Any],
    claim: Claim,
    resume: bool,
    say: Callable[[str], None],
    introduce: Callable[[Scheme], None] = lambda _: None,
) -> Scheme:
    """Write a diagram into the claim's folder, until all is followed or a signal comes.

    :param options: `parameter`, `range` and `depth`.
    :param introduce: is called before anything is said.
    """
    if "parameter" not in options or "range" not in options:
        raise InputError("branches: needs a parameter and its range: in a case file, under [branches].")
    depth, case = options.get("depth", 1), source if isinstance(source, Case) else None
    if not (isinstance(depth, int | np.integer) and depth >= 0):
        raise InputError(f"branches.depth: must be a whole number from 0 up; it is {depth!r}.")
    varied = ParameterRange(source, initial, options["parameter"], options["range"])
    if case:
        protect_users_case_file(case, claim.path)
        if resume:
            check_inputs_unchanged(case, claim.path)
        case.resolved["branches"] = {"parameter": varied.name, "range": varied.ends, "depth": int(depth)}
    with varied.at_first_value() as (simulation, equations):
        explorer = Explorer(equations, int(depth), notes={note: note for note in simulation.notes})
        folder = DiagramFolder(claim, simulation, equations, explorer)
        if resume:
            folder.resume()
        introduce(simulation.scheme)
        progress = DiagramProgress(explorer, say)
        with claim.signals:
            for count, visits in enumerate(explorer.steps()):
                folder.add(visits)
                if case and count == 0:
                    on_root(case.comm, partial(write_case, case, claim.path))
                progress.after_step()
                free_dropped(equations.comm)
                if claim.signals.has_come(equations.comm):
                    break
            progress.after_step()
            folder.save(is_complete=not (claim.signals.received or explorer.has_gaps))
        if explorer.has_gaps and not claim.signals.received:
            say(INCOMPLETE)
    return simulation.scheme
