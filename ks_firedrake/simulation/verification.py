"""A check for a mobility, potential, flux or scheme of one's own."""

from collections.abc import Callable

import numpy as np
from firedrake.mesh import MeshGeometry

from ..errors import SolverError
from ..meshes.structured import box_mesh
from ..model.equations import Model, Signal, Species
from ..model.mobility import LinearMobility, Mobility, sample_densities
from ..model.potential import Entropy, Potential
from ..parallel import global_sum
from ..pointwise.program import tabulate
from ..pointwise.symbols import Expr, slope
from ..schemes.dg import DGScheme
from ..schemes.flux_properties import flux_faults
from ..schemes.guarantees import Report, verdict
from ..schemes.scheme import FluxChoice, Scheme, as_flux
from ..schemes.transport import Transport
from .simulation import Simulation


def verify(
    *,
    mobility: Mobility | Callable[[Expr], Expr] | None = None,
    potential: Potential | Callable[[Expr], Expr] | None = None,
    flux: FluxChoice | None = None,
    scheme: type[Scheme] = DGScheme,
    unit_mesh: Callable[[int], MeshGeometry] = lambda cells: box_mesh((0, 0), (1, 1), cells),
) -> Report:
    """Test pieces for antisymmetry, consistency, positivity, mass and energy.

    The flux is tried on many pairs of states. Then the pieces solve a chemotaxis problem from data
    that touch the bounds, with small and large steps, and the scheme solves the heat equation on
    `unit_mesh(8)` and `unit_mesh(32)`, which are meshes of the unit interval, square or cube.
    """
    species = Species(mobility=mobility or LinearMobility(), potential=potential, sensitivity={"v": 5})
    model = Model({"u": species}, {"v": Signal(decay=1, production=lambda u: u)})
    flux = as_flux(flux or scheme.default_flux)
    transport = Transport(model.species["u"], flux, 1e-10)
    faults = flux_faults(transport)
    report = Report(antisymmetry=verdict([faults.get("antisymmetry")], "swapping K and L negates the flux"))
    if not report["antisymmetry"]:
        return report

    found = _trial_runs(scheme(model, unit_mesh(8), flux=flux), min(2.0, transport.species.upper_bound))
    objections = [faults.get("consistency"), _potential_fault(transport), _heat_fault(scheme, unit_mesh)]
    report["consistency"] = verdict(objections, "the flux tends to −M ∇μ, and the heat equation converges")
    report["positivity"] = verdict(
        [faults.get("positivity"), found.get("solve")], "the flux respects the bounds"
    )
    report["mass"] = verdict([found.get("mass"), found.get("solve")], "conserved to 1e-12 in the trial runs")
    objections = [faults.get("dissipation"), found.get("energy"), found.get("solve")]
    report["energy"] = verdict(objections, "the flux dissipates, and the energy law held in the trial runs")
    return report


def _trial_runs(scheme: Scheme, height: float) -> dict[str, str]:
    faults: dict[str, str] = {}
    initial = {"u": lambda x, *_: height * (x < 0.4), "v": lambda x, *_: x**2}
    for dt in (1e-5, 1e-2, 1.0):
        try:
            rows = Simulation(scheme, initial, dt).run(4 * dt)
        except SolverError as error:
            return faults | {"solve": f"a trial run failed at {str(error).partition('. The fields')[0]}"}
        for row in rows[1:]:
            if (drift := abs(row["u_mass"] / rows[0]["u_mass"] - 1)) > 1e-12:
                faults["mass"] = f"it drifted by {drift:.1e} with dt = {dt:g}"
            dissipated = sum(value for name, value in row.items() if name.startswith("dissipation"))
            if dt * (row["energy_rate"] + max(dissipated, 0)) > 1e-10 * (1 + abs(row["energy"])):
                faults["energy"] = f"the energy law failed at step {row['step']} with dt = {dt:g}"
    return faults


def _potential_fault(transport: Transport) -> str | None:
    potential = transport.species.potential
    u = sample_densities(transport.species.upper_bound)
    u = u[(u > 1e-6) & (u < 1e3)]
    given, derived = tabulate(potential.derivative, u), tabulate(lambda u: slope(potential, u), u)
    offset = np.median(derived - given)
    agree = np.isclose(given + offset, derived, rtol=1e-6, atol=1e-6 * (1 + abs(offset)), equal_nan=True)
    return None if agree.all() else "the potential's derivative() is not the derivative of the potential"


def _heat_fault(scheme: type[Scheme], unit_mesh: Callable[[int], MeshGeometry]) -> str | None:
    errors = []
    for cells in (8, 32):
        heat = scheme(Model({"u": Species(potential=Entropy())}), unit_mesh(cells), flux="scharfetter-gummel")
        graph, dt = heat.density_graph, 0.02
        simulation = Simulation(heat, {"u": lambda *x: 2 + np.prod(np.cos(np.pi * np.array(x)), axis=0)}, dt)
        simulation.step()
        exact = 2 + np.prod(np.cos(np.pi * graph.positions), axis=1) / (
            1 + dt * np.pi**2 * graph.positions.shape[1]
        )
        errors.append(
            np.sqrt(global_sum(graph.comm, graph.volumes * (simulation.fields["u"].dat.data_ro - exact) ** 2))
        )
    if errors[1] < errors[0] / 2.5:
        return None
    return (
        f"the heat equation's error goes from {errors[0]:.2g} to {errors[1]:.2g} on a mesh four times finer"
    )
