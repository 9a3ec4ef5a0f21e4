"""ks-firedrake check"""

from argparse import Namespace
from pathlib import Path
from textwrap import indent

from ..analysis.stability import stability_verdict
from ..cases.build import Case, load_case
from ..cases.input_files import input_files
from ..errors import OutputError
from ..meshes.geometry import is_straight_simplex_mesh, largest_angle
from ..output.frames import present_frame
from ..runtime.parallel import on_root
from ..schemes.dg import DGScheme
from ..schemes.scheme import Scheme
from ..simulation.simulation import Simulation
from ..storage import files
from ..studies.fitting import Fitting
from ..studies.parameter_range import ParameterRange
from ..studies.steady import of_second_order
from ..studies.sweep import check_sweep
from ..system.missed_instability import missed_instability
from ..verdicts import Report, Verdict, verdict
from .console import introduce, say

# Degrees, with room for the round-off in a mesh file.
_RIGHT_ANGLE = 90 + 1e-6


def main(arguments: Namespace) -> int:
    case = load_case(arguments.case, arguments.set)
    simulation = case.simulation(dt=case.dt or 1)
    _check_studies(case)
    introduce(case, simulation.scheme)
    missed = missed_instability(simulation.system, simulation.past.state, simulation.t)
    for note in filter(None, [*simulation.notes, missed]):
        say(f"note: {note}")
    say(f"\nEquations\n{indent(str(case.model), '  ')}")
    say(f"\nMesh\n{_mesh_report(simulation.scheme)}")
    say(f"\nGuarantees\n{simulation.guarantees()}")
    if case.refinement:
        say("  Refinement keeps bounds and mass. Its change of the energy is the column transfer_energy.")
    say("\nLinear stability")
    stability = stability_verdict(simulation)
    for line in stability.lines():
        say(f"  {line}")
    if stability.obstacle and "t" not in case.model.arguments:
        say("  `ks-firedrake steady` looks for a steady state on this mesh, and gives its stability.")
    if not arguments.no_plots:
        _draw(case, simulation, arguments.output or Path("output", f"{case.name}-check"))
    return 0


def _check_studies(case: Case) -> None:
    """Raise InputError for a [sweep], [branches] or [fit] that its own command would refuse."""
    check_sweep(case)
    # The other two assign to the parameters, so each gets a copy of the case.
    if case.branches:
        varied = ParameterRange(
            of_second_order(case.changed([])), None, case.branches["parameter"], case.branches["range"]
        )
        with varied.at_first_value():
            pass
    if case.fit:
        copy = case.changed([])
        Fitting(copy, copy.fit)


def _draw(case: Case, simulation: Simulation, folder: Path) -> None:
    """A check holds even where its picture cannot be made."""
    from ..figures.initial import plot_initial

    path, frame = folder / files.INITIAL_FIGURE, present_frame(simulation)
    if path.resolve() in [file.resolve() for file in input_files(case).values()]:
        say(
            f"\nnote: the initial state is not drawn, since {path} is an input. Give another folder after -o."
        )
        return
    try:
        on_root(case.comm, lambda: plot_initial(path, frame, list(simulation.fields), case.initial.points))
        say(f"\nThe initial state is drawn in {path}")
    except OutputError as error:
        say(f"\nnote: {error}")


def _mesh_report(scheme: Scheme) -> Report:
    mesh, report = scheme.mesh, Report()
    if isinstance(scheme, DGScheme):  # it has refused any other mesh
        report["orthogonal"] = verdict([], "barycentres face each other across each facet, as dg needs")
    if scheme.signal_graph.degree > 1:
        report["no negative link"] = _measured(False, "a degree above 1 has some on any mesh")
        return report
    if is_straight_simplex_mesh(mesh) and mesh.topological_dimension > 1:
        angle = largest_angle(mesh)
        report["no obtuse angle"] = _measured(angle <= _RIGHT_ANGLE, f"the largest is {angle:.4g}°")
    negative = scheme.signal_graph.negative_links
    report["no negative link"] = _measured(not negative, f"{negative} transmissibilities are negative")
    return report


def _measured(holds: bool, measure: str) -> Verdict:
    return verdict([None if holds else measure], measure)
