"""A check for a mobility, potential, flux, scheme or integrator of one's own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from firedrake.mesh import MeshGeometry

from ..errors import SolverError
from ..expressions import Expr, slope, tabulate
from ..integrators.integrator import Integrator
from ..integrators.split_step import SplitStep
from ..meshes.structured import box_mesh
from ..model.equations import Model
from ..model.mobility import LinearMobility, Mobility, sample_densities
from ..model.potential import Entropy, Potential
from ..model.signal import Signal
from ..model.species import Species, SpeciesEquation
from ..runtime.parallel import global_sum
from ..schemes.dg import DGScheme
from ..schemes.fluxes import FluxChoice, as_flux
from ..schemes.scheme import DEFAULT_EPSILON, Scheme, typical_density
from ..schemes.suitability import flux_faults
from ..schemes.transport import Regularisation
from ..simulation.simulation import Simulation
from ..system.energy import DISSIPATION_TERMS
from ..verdicts import Report, verdict

# Relative errors that round-off and the solver's tolerance explain.
_MASS_NOISE, _ENERGY_NOISE, _SOLVER_NOISE = 1e-12, 1e-10, 1e-9
# Trial steps, as fractions of the time that diffusion takes to cross the domain.
_TRIAL_STEPS = (1e-5, 1e-2, 1)
# On a mesh four times finer, first order would gain a factor of 4.
_LEAST_GAIN = 2.5
# A potential's derivative is tried between these multiples of the typical density, and must agree to this.
_FEW, _MANY, _AGREEMENT = 1e-6, 1e3, 1e-6


def verify(
    *,
    mobility: Mobility | Callable[[Expr], Expr] | None = None,
    potential: Potential | Callable[[Expr], Expr] | None = None,
    flux: FluxChoice | None = None,
    scheme: type[Scheme] = DGScheme,
    integrator: Integrator | None = None,
    unit_mesh: Callable[[int], MeshGeometry] = lambda cells: box_mesh((0, 0), (1, 1), cells),
) -> Report:
    """Test pieces for antisymmetry, consistency, positivity, mass and energy.

    The flux is tried on many pairs of states. Then the pieces solve a chemotaxis problem from data that touch
    the bounds, with small and large steps, and the scheme solves the heat equation on two meshes.

    >>> ks.verify(mobility=lambda u: u * (2 - u), flux="centred").failures
    []

    :param mobility: by default u.
    :param potential: by default that of linear diffusion.
    :param flux: by default the scheme's.
    :param scheme: a subclass of :class:`Scheme`.
    :param integrator: it makes the trial runs, and its order is measured too.
    :param unit_mesh: makes a mesh of the unit interval, square or cube with so many cells along a side.
    :returns: a report. It maps each property to a verdict with `holds` and `reason`, lists the `failures`,
        and prints as a table.
    :raises InputError: if a piece cannot be used at all.
    """
    species = Species(mobility=mobility or LinearMobility(), potential=potential)
    equation = Model({"u": species}).species["u"]
    density = typical_density(equation)
    # The trial problem is posed in the pieces' own units, by their diffusion and mobility at that density.
    middle = min(density, equation.upper_bound) / 2
    diffusion, speed = (
        float(tabulate(f, middle)) for f in (equation.diffusion, lambda u: equation.mobility(u) / u)
    )
    diffusion = diffusion if density != 1 and diffusion > 0 else 1.0
    species = replace(species, sensitivity={"v": 5 * diffusion / (speed if density != 1 else 1)})
    signal = Signal(diffusion=diffusion, decay=diffusion, production=lambda u: diffusion / density * u)
    model = Model({"u": species}, {"v": signal})
    report, faults = Report(), dict[str, str]()
    if scheme.default_flux:
        flux = as_flux(flux or scheme.default_flux)
        epsilon = DEFAULT_EPSILON * min(1, density) * flux.regularised
        faults = flux_faults(flux, Regularisation(equation, epsilon), density)
        report["antisymmetry"] = verdict([faults.get("antisymmetry")], "swapping K and L negates the flux")
        if not report["antisymmetry"]:
            return report

    found = _trial_runs(
        scheme(model, unit_mesh(8), flux=flux),
        integrator,
        min(2 * density, equation.upper_bound),
        1 / diffusion,
    )
    objections = [faults.get("consistency"), _potential_fault(equation), _heat_fault(scheme, unit_mesh)]
    passed = "the flux tends to −M ∇μ, and " * bool(flux) + "the heat equation converges"
    report["consistency"] = verdict(objections, passed)
    passed = "the flux respects the bounds" if flux else "SNES kept the bounds in the trial runs"
    report["positivity"] = verdict([faults.get("positivity"), found.get("solve")], passed)
    report["mass"] = verdict([found.get("mass"), found.get("solve")], "conserved to 1e-12 in the trial runs")
    objections = [faults.get("dissipation"), found.get("energy"), found.get("solve")]
    passed = "the flux dissipates, and " * bool(flux) + "the energy law held in the trial runs"
    report["energy"] = verdict(objections, passed)
    if integrator:
        report["order"] = verdict([_order_fault(integrator)], f"the error falls as dt^{integrator.order}")
    return report


def _trial_runs(scheme: Scheme, integrator: Integrator | None, height: float, time: float) -> dict[str, str]:
    faults: dict[str, str] = {}
    initial = {"u": lambda x, *_: height * (x < 0.4), "v": lambda x, *_: x**2}
    has_papers_law = integrator is None or type(integrator).step is SplitStep.step
    for dt in (share * time for share in _TRIAL_STEPS):
        try:
            rows = Simulation(scheme, initial, dt, integrator=integrator).run(4 * dt)
        except SolverError as error:
            return faults | {"solve": _failed_run(error)}
        for row in rows[1:]:
            drift = abs(row["u_mass"] / rows[0]["u_mass"] - 1)
            if drift > _MASS_NOISE:
                faults["mass"] = f"it drifted by {drift:.1e} with dt = {dt:g}"
            dissipated = sum(row[name] for name in DISSIPATION_TERMS) if has_papers_law else 0.0
            size = max(abs(each["energy"]) for each in rows)
            if dt * (row["energy_rate"] + max(dissipated, 0)) > _ENERGY_NOISE * size:
                faults["energy"] = f"the energy law failed at step {row['step']} with dt = {dt:g}"
    return faults


def _failed_run(error: SolverError) -> str:
    return f"a trial run failed at {error.args[0]}"


def _potential_fault(species: SpeciesEquation) -> str | None:
    potential = species.potential
    u = sample_densities(species.upper_bound)
    u = u[(u > _FEW * typical_density(species)) & (u < _MANY * typical_density(species))]
    given, derived = tabulate(potential.derivative, u), tabulate(lambda u: slope(potential, u), u)
    offset = np.median(derived - given)
    agree = np.isclose(
        given + offset,
        derived,
        rtol=_AGREEMENT,
        atol=_AGREEMENT * (np.ptp(np.percentile(given, [25, 75])) + abs(offset)),
        equal_nan=True,
    )
    return None if agree.all() else "the potential's derivative() is not the derivative of the potential"


def _order_fault(integrator: Integrator) -> str | None:
    """Against u = 1/(1 + sin t), which solves a nonlinear equation that depends on time."""
    model = Model({"u": Species(growth=lambda u, t: -ufl.cos(t) * u**2)})
    scheme, errors = DGScheme(model, box_mesh([0], [1], 8)), []
    for steps in (32, 64):
        try:
            last = Simulation(scheme, {"u": 1}, 1 / steps, integrator=integrator).run(1)[-1]
        except SolverError as error:
            return _failed_run(error)
        errors.append(abs(last["u_max"] - 1 / (1 + np.sin(1))))
    if errors[1] <= max(errors[0] / 2 ** (integrator.order - 0.5), _SOLVER_NOISE):
        return None
    return f"the error falls as dt^{np.log2(errors[0] / errors[1]):.2g}, not as dt^{integrator.order}"


def _heat_fault(scheme: type[Scheme], unit_mesh: Callable[[int], MeshGeometry]) -> str | None:
    errors = []
    for cells in (8, 32):
        flux = "scharfetter-gummel" if scheme.default_flux else None
        heat = scheme(Model({"u": Species(potential=Entropy())}), unit_mesh(cells), flux=flux)
        graph, dt = heat.density_graph, 0.02
        simulation = Simulation(heat, {"u": lambda *x: 2 + np.prod(np.cos(np.pi * np.array(x)), axis=0)}, dt)
        simulation.step()
        damping = 1 + dt * np.pi**2 * graph.positions.shape[1]
        exact = 2 + np.prod(np.cos(np.pi * graph.positions), axis=1) / damping
        difference = simulation.fields["u"].dat.data_ro - exact
        errors.append(np.sqrt(global_sum(graph.comm, graph.volumes * difference**2)))
    if errors[1] < errors[0] / _LEAST_GAIN:
        return None
    return (
        f"the heat equation's error goes from {errors[0]:.2g} to {errors[1]:.2g} on a mesh four times finer"
    )
