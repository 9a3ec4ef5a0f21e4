"""What the subcommands share: their folder, and what they print from rank 0."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from ..analysis.collapse import collapse_report
from ..cases.build import Case
from ..linear.unused import unused_option_notes
from ..output.claim import Claim
from ..results.run import read_outcome
from ..runtime.parallel import on_root
from ..schemes.scheme import Scheme
from ..simulation.simulation import Simulation
from ..verdicts import Report


def say(text: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def claim_folder(case: Case, arguments: Namespace, name: str, ways_out: str = "Use --overwrite") -> Claim:
    """The one after -o, or else output/`name`."""
    may_hold_files = arguments.overwrite or getattr(arguments, "resume", False)
    return Claim(
        arguments.output or Path("output", name), case.comm, None if may_hold_files else ways_out, case.path
    )


def introduce(case: Case, scheme: Scheme, fast_path: str | None = None) -> None:
    """A run's first lines."""
    chosen, ranks = case.resolved["scheme"], scheme.comm.size
    flux = f"flux {chosen['flux']}" if "flux" in chosen else "a weak form"
    flux += f", degree {scheme.density_graph.degree}" * (scheme.density_graph.degree > 1)
    kind, graph = (
        ("species", scheme.density_graph) if scheme.model.species else ("signal", scheme.signal_graph)
    )
    say(
        f"{case.name}: scheme {chosen['name']}, {flux}, "
        f"{graph.size} unknowns per {kind}, {scheme.mesh.ufl_cell().cellname} cells, "
        f"{ranks} rank{'s' * (ranks > 1)}{f', {fast_path}' if fast_path else ''}"
    )
    if case.scheme.defaults_to_first_order:
        say(
            "note: the default scheme dg is of first order in space. "
            'scheme.name = "vertex" is of second order, and usually far more accurate.'
        )
    for note in case.notes:
        say(f"note: {note}")


def note_failures(guarantees: Report) -> None:
    for note in guarantees.notes:
        say(f"note: {note}")


def conclude(simulation: Simulation, folder: Path, plots: bool) -> None:
    """A run's last lines, and its figure."""
    row = simulation.diagnostics
    ending = f"stopped, as {simulation.stop_reason}," if simulation.stop_reason else "done"
    say(f"{ending} at t = {simulation.t:.9g} after {row['step']} steps and {row['wall_time']:.1f} s")
    for name in simulation.fields:
        lowest, highest, mass = (row[f"{name}_{what}"] for what in ("min", "max", "mass"))
        say(f"  {name}: min {lowest:.6g}, max {highest:.6g}, mass {mass:.12g}")
    for name in simulation.compartments:
        say(f"  {name}: {row[name]:.9g}")
    if simulation.system.fluid:
        say(f"  fluid speed: max {row['fluid_speed_max']:.6g}, rms {row['fluid_speed_rms']:.6g}")
    if simulation.system.densities:
        say(collapse_report(simulation))
    say(f"outcome: {on_root(simulation.scheme.comm, lambda: read_outcome(folder))}")
    for message in simulation.broken.values():
        say(f"warning: {message}")
    if plots:
        from ..results.plotting import plot

        on_root(simulation.scheme.comm, lambda: plot(folder))
    say(f"output in {folder}")


def warn_of_unused_options(scheme: Scheme) -> None:
    warn(unused_option_notes(scheme.unused_options()))


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        if MPI.COMM_WORLD.rank == 0:
            print(f"warning: {note}", file=sys.stderr, flush=True)
