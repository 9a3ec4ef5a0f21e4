"""ks-firedrake check"""

import math
from argparse import Namespace

from ..cases.build import load_case
from ..errors import InputError
from ..meshes.geometry import cell_corners, is_straight_simplex_mesh, largest_angle, orthogonality_defect
from ..model.stability import LinearStability
from ..parallel import global_max
from ..schemes.dg import LARGEST_DEFECT
from ..schemes.scheme import Scheme
from ..simulation.guarantees import Report, Verdict
from ..simulation.simulation import Simulation
from .console import introduce, say

_CELLS_PER_WAVE = 10


def main(arguments: Namespace) -> int:
    case = load_case(arguments.case, arguments.set)
    simulation = case.simulation()
    introduce(case, simulation.scheme)
    for note in simulation.notes:
        say(f"note: {note}")
    say(f"\nMesh\n{_mesh_report(simulation.scheme)}")
    say(f"\nGuarantees\n{simulation.guarantees()}")
    if case.refinement:
        say("  Refinement keeps bounds and mass. Its change of the energy is the column transfer_energy.")
    say("\nLinear stability")
    for line in _stability(simulation):
        say(f"  {line}")
    return 0


def _mesh_report(scheme: Scheme) -> Report:
    mesh, report = scheme.mesh, Report()
    defect = orthogonality_defect(mesh)
    if defect <= LARGEST_DEFECT:
        report["orthogonal"] = Verdict(True, "barycentres face each other across each facet, as dg needs")
    else:
        report["orthogonal"] = Verdict(False, f"off by {math.degrees(defect):.2g}°, which only dg would mind")
    if is_straight_simplex_mesh(mesh) and mesh.topological_dimension > 1:
        angle = largest_angle(mesh)
        report["no obtuse angle"] = Verdict(angle <= 90 + 1e-6, f"the largest is {angle:.4g}°")
    negative = scheme.signal_graph.negative_links
    report["no negative link"] = Verdict(not negative, f"{negative} transmissibilities are negative")
    return report


def _stability(simulation: Simulation) -> list[str]:
    scheme = simulation.scheme
    means = {
        name: simulation.diagnostics[f"{name}_mass"] / scheme.density_graph.total_volume
        for name in simulation.fields
    }
    try:
        theory = LinearStability(scheme.model, means)
    except InputError as reason:
        return [f"not analysed: {reason}"]
    lines = [
        "constant steady state: " + ", ".join(f"{name} = {value:.6g}" for name, value in theory.state.items())
    ]
    if (instability := theory.instability()) is None:
        return [*lines, "stable: no wavenumber grows"]

    fastest, highest = instability.fastest_wavenumber, instability.bands[-1][1]
    lines.append(
        "unstable wavenumbers: "
        + " and ".join(f"{low:.5g} < k < {high:.5g}" for low, high in instability.bands)
    )
    if fastest > 0.99e6 and math.isinf(highest):
        return [*lines, "the shorter a wave, the faster it grows: no mesh resolves the fastest"]
    wavelength = 2 * math.pi / fastest
    lines.append(
        f"fastest: k = {fastest:.5g}, wavelength {wavelength:.4g}, growth rate {instability.fastest_rate:.5g}"
    )
    corners = cell_corners(scheme.mesh)
    cells = wavelength / global_max(scheme.comm, corners.max(axis=1) - corners.min(axis=1))
    judgement = "resolves" if cells >= _CELLS_PER_WAVE else "does not resolve"
    lines.append(
        f"the mesh {judgement} it: {cells:.3g} cells per wavelength ({_CELLS_PER_WAVE} or more are needed)"
    )
    lower, upper = scheme.signal_graph.bounding_box
    if (longest := math.pi / (upper - lower).max()) > highest:
        lines.append(
            f"but the domain is too small for any of them: its longest wave has k of about {longest:.4g}"
        )
    return lines
