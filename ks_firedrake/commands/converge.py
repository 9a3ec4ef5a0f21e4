"""ks-firedrake converge"""

import math
from argparse import Namespace
from pathlib import Path

from ..cases.build import load_case
from ..errors import InputError
from ..output.figures.convergence import plot_convergence
from ..output.files import replacing
from ..output.folder import OutputFolder
from ..parallel import on_root
from ..studies.convergence import Level, convergence_levels, uses_exact
from .console import say, warn_of_unused_options


def main(arguments: Namespace) -> int:
    case, in_time = load_case(arguments.case, arguments.set), arguments.variable == "time"
    exact = uses_exact(case, in_time)
    least = 3 - exact
    if not least <= arguments.levels <= 20:
        raise InputError(f"--levels: an order takes from {least} to 20 runs here, not {arguments.levels}.")
    folder = arguments.output or Path("output", f"{case.path.stem}-in-{arguments.variable}")
    OutputFolder(folder, overwrite=arguments.overwrite).check_is_free(case.comm, "Use --overwrite")
    if case.time.tolerance or case.refinement or case.stop_at_density:
        say("note: a study runs to time.end with fixed steps, and without local refinement.")

    title = f"L² error at t = {case.end:g}, against {'the exact solution' if exact else 'the next finer run'}"
    say(title)
    rows: list[dict[str, float]] = []
    for level in convergence_levels(case, arguments.levels, in_time):
        rows.append(_row(level, rows[-1] if rows else None, "dt" if in_time else "h"))
        if len(rows) == 1:
            warn_of_unused_options(level.scheme)
            say("".join(f"{name:>13}" for name in rows[0]))
        say(
            "".join(
                " " * 13 if math.isnan(v) else f"{v:13d}" if isinstance(v, int) else f"{v:13.4g}"
                for v in rows[-1].values()
            )
        )
    on_root(case.comm, lambda: _write(folder, rows, "dt" if in_time else "h", f"{case.path.stem}: {title}"))
    say(f"table and plot in {folder}")
    return 0


def _row(level: Level, before: dict[str, float] | None, size: str) -> dict[str, float]:
    row = {"unknowns": level.scheme.density_graph.size, "h": level.h, "dt": level.dt}
    for name, error in level.errors.items():
        row[f"{name}_error"], row[f"{name}_order"] = error, math.nan
        if before and error > 0 and before[f"{name}_error"] > 0:
            row[f"{name}_order"] = math.log(before[f"{name}_error"] / error) / math.log(
                before[size] / row[size]
            )
    return row


def _write(folder: Path, rows: list[dict[str, float]], size: str, title: str) -> None:
    lines = [
        ",".join(rows[0]),
        *(",".join("" if math.isnan(v) else repr(v) for v in row.values()) for row in rows),
    ]
    with replacing(folder / "convergence.csv") as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="utf-8")
    plot_convergence(folder / "convergence.png", rows, size, title)
