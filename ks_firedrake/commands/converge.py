"""ks-firedrake converge"""

import math
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

from ..cases.build import load_case
from ..errors import InputError, Interrupted
from ..figures.convergence import NORMS, column, plot_convergence
from ..runtime.parallel import on_root
from ..runtime.workers import helpers
from ..storage import files
from ..storage.table import write_table
from ..studies.convergence import Level, convergence_levels, uses_exact
from ..studies.manufactured import Manufactured
from .console import claim_folder, say, warn


def main(arguments: Namespace) -> int:
    case, in_time = load_case(arguments.case, arguments.set), arguments.variable == "time"
    exact = uses_exact(case, in_time)
    least = 3 - exact
    if not least <= arguments.levels <= 20:
        raise InputError(f"--levels: an order takes from {least} to 20 runs here, not {arguments.levels}.")
    size, against = "dt" if in_time else "h", "the exact solution" if exact else "the next finer run"
    title, norms = f"Errors at t = {case.end:g}, against {against}", list(NORMS)[: 4 if exact else 2]
    with claim_folder(case, arguments, f"{case.path.stem}-in-{arguments.variable}") as claim, claim.signals:
        if case.time.tolerance or case.refinement or case.stop_at_density or case.stop_when_steady:
            say("note: a study runs to time.end with fixed steps, and without local refinement.")
        for note in case.notes:
            say(f"note: {note}")
        say(title)
        say(
            "The nodal error is a discrete L² norm at the nodes. The L² error is the integral over the cells."
        )
        if exact:
            say("L∞ is sampled in each cell. H¹ is the seminorm: the broken one, for a discontinuous space.")
        notes: list[str] = []
        rows: list[dict[str, float]] = []
        changed: set[str] = set()
        announce = partial(_announce, changed, set())
        with helpers(arguments.workers, case.comm, claim.signals.pending) as workers, suppress(Interrupted):
            for level in convergence_levels(
                case, arguments.levels, in_time, claim.signals, workers, arguments.manufacture, announce
            ):
                rows.append(_row(level, rows[-1] if rows else None, size, norms))
                heading = f"{case.name}: {title}" + ",\nwith manufactured data" * bool(changed)
                on_root(case.comm, partial(_write, claim.draft(), rows, list(level.errors), size, heading))
                claim.publish()
                if len(rows) == 1:
                    warn(level.warnings)
                    sizes = "".join(f"{heading:>11}" for heading in ("unknowns", "h", "dt", "field"))
                    say(sizes + "".join(f"{NORMS[norm] + ' error':>13}{'order':>7}" for norm in norms))
                for name in level.errors:
                    say(_line(rows[-1], name, norms))
                notes = level.notes
    for note in notes:  # the coarse runs are meant to be under-resolved
        say(f"note: on the finest level, {note}")
    if rows:
        say(f"{'interrupted: ' * bool(claim.signals.received)}table and plot in {claim.path}")
    return claim.signals.status if claim.signals.received else 0


def _announce(changed: set[str], warned: set[str], problem: Manufactured) -> None:
    """Say how the problem differs from the typed one. The two sets collect the keys that have been named."""
    if added := [f"  {key}: {change}" for key, change in problem.added.items() if key not in changed]:
        say("MANUFACTURED SOLUTION: [exact] does not solve the case as typed, so the study changes these:")
        say("\n".join(added))
        say("If it should solve the typed case, look for a mistake. --no-manufacture changes nothing.")
    warn(fault for key, fault in problem.remaining.items() if key not in warned)
    changed.update(problem.added)
    warned.update(problem.remaining)


def _line(row: dict[str, float], name: str, norms: list[str]) -> str:
    line = f"{row['unknowns']:11d}{row['h']:11.4g}{row['dt']:11.4g}{' ' + name:>11}"
    for norm in norms:
        error, order = (row[column(name, norm, what)] for what in ("error", "order"))
        line += (" " * 13 if math.isnan(error) else f"{error:13.4g}") + (
            " " * 7 if math.isnan(order) else f"{order:7.2f}"
        )
    return line.rstrip()


def _row(level: Level, before: dict[str, float] | None, size: str, norms: list[str]) -> dict[str, float]:
    row = {"unknowns": level.scheme.density_graph.size, "h": level.h, "dt": level.dt}
    for norm in norms:
        for name, errors in level.errors.items():
            error, order = column(name, norm, "error"), column(name, norm, "order")
            row[error], row[order] = errors[norm], math.nan
            if before and row[error] > 0 and before[error] > 0:
                row[order] = math.log(before[error] / row[error]) / math.log(before[size] / row[size])
    return row


def _write(folder: Path, rows: list[dict[str, float]], names: list[str], size: str, title: str) -> None:
    filled = [{name: None if math.isnan(value) else value for name, value in row.items()} for row in rows]
    write_table(folder / files.CONVERGENCE, filled)
    plot_convergence(folder / files.CONVERGENCE_FIGURE, rows, names, size, title)
