"""ks-firedrake converge"""

import math
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

from ..cases.build import load_case
from ..errors import InputError, Interrupted
from ..figures.convergence import plot_convergence
from ..runtime.parallel import on_root
from ..runtime.workers import helpers
from ..storage import files
from ..storage.table import write_table
from ..studies.convergence import Level, convergence_levels, uses_exact
from .console import claim_folder, say, warn

_HEADINGS = ("unknowns", "h", "dt", "field", "nodal error", "order", "L² error", "order")


def main(arguments: Namespace) -> int:
    case, in_time = load_case(arguments.case, arguments.set), arguments.variable == "time"
    exact = uses_exact(case, in_time)
    least = 3 - exact
    if not least <= arguments.levels <= 20:
        raise InputError(f"--levels: an order takes from {least} to 20 runs here, not {arguments.levels}.")
    size, against = "dt" if in_time else "h", "the exact solution" if exact else "the next finer run"
    title = f"Errors at t = {case.end:g}, against {against}"
    with claim_folder(case, arguments, f"{case.path.stem}-in-{arguments.variable}") as claim, claim.signals:
        if case.time.tolerance or case.refinement or case.stop_at_density or case.stop_when_steady:
            say("note: a study runs to time.end with fixed steps, and without local refinement.")
        say(title)
        say(
            "The nodal error is a discrete L² norm at the nodes. The L² error is the integral over the cells."
        )
        notes: list[str] = []
        rows: list[dict[str, float]] = []
        with helpers(arguments.workers, case.comm, claim.signals.pending) as workers, suppress(Interrupted):
            for level in convergence_levels(case, arguments.levels, in_time, claim.signals, workers):
                rows.append(_row(level, rows[-1] if rows else None, size))
                names, heading = list(level.nodal_errors), f"{case.name}: {title}"
                on_root(case.comm, partial(_write, claim.draft(), rows, names, size, heading))
                claim.publish()
                if len(rows) == 1:
                    warn(level.warnings)
                    say("".join(f"{heading:>13}" for heading in _HEADINGS))
                for name in level.nodal_errors:
                    say(_line(rows[-1], name))
                notes = level.notes
    for note in notes:  # the coarse runs are meant to be under-resolved
        say(f"note: on the finest level, {note}")
    if rows:
        say(f"{'interrupted: ' * bool(claim.signals.received)}table and plot in {claim.path}")
    return claim.signals.status if claim.signals.received else 0


def _line(row: dict[str, float], name: str) -> str:
    sizes = "".join(_cell(row[column]) for column in ("unknowns", "h", "dt"))
    errors = "".join(_cell(row[f"{name}_{column}"]) for column in ("error", "order", "l2_error", "l2_order"))
    return f"{sizes}{name:>13}{errors}"


def _cell(value: float) -> str:
    return " " * 13 if math.isnan(value) else f"{value:13d}" if isinstance(value, int) else f"{value:13.4g}"


def _row(level: Level, before: dict[str, float] | None, size: str) -> dict[str, float]:
    row = {"unknowns": level.scheme.density_graph.size, "h": level.h, "dt": level.dt}
    l2_errors = {f"{name}_l2": error for name, error in level.l2_errors.items()}
    for name, error in (level.nodal_errors | l2_errors).items():
        row[f"{name}_error"], row[f"{name}_order"] = error, math.nan
        if before and error > 0 and before[f"{name}_error"] > 0:
            row[f"{name}_order"] = math.log(before[f"{name}_error"] / error) / math.log(
                before[size] / row[size]
            )
    return row


def _write(folder: Path, rows: list[dict[str, float]], names: list[str], size: str, title: str) -> None:
    filled = [{name: None if math.isnan(value) else value for name, value in row.items()} for row in rows]
    write_table(folder / files.CONVERGENCE, filled)
    plot_convergence(folder / files.CONVERGENCE_FIGURE, rows, names, size, title)
