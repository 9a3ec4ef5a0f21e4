"""Refuses what a scheme cannot serve, with the reason, and tests a flux for what the guarantees rest on."""

import copy

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..expressions import (
    AT_FIRST,
    AT_SECOND,
    Expr,
    Program,
    as_constant,
    constant_value,
    evaluate,
    names_in,
    slope,
    tabulate,
)
from ..meshes import radial
from ..meshes.boundary import areas, check_markers
from ..meshes.geometry import is_extruded_or_curved
from ..meshes.graph import Graph
from ..model.derived import FluidVelocity, Gradient, Laplacian
from ..model.equations import Model
from ..model.potential import Entropy, PorousMedium
from ..model.species import SpeciesEquation
from ..model.terms import called
from ..runtime.parallel import anywhere
from ..tolerances import ROUND_OFF, SAME
from . import slots
from .fluxes import Centred, Flux, Side
from .transport import FIRST, SECOND, Regularisation, with_diffusion

# In more dimensions, the nodes near the centre weigh too little for their values to be right.
_MOST_RADIAL = 3
_PAIRS = 400
# The decades around their typical sizes that are tried: of a density, of the odds that a bounded volume is
# empty, and of a drift.
_DENSITIES, _ODDS, _DRIFTS = (-4, 2.5), (-3, 4), (-2, 2)
# Where μ is this many times its typical change, a flux may overflow through no fault of its own.
_OVERFLOWING = 1e100
# States are close if they differ by the first fraction. Then a consistent flux is right to the second.
_CLOSE, _CONSISTENT = 1e-6, 1e-3
# Of a flux, and of μ.
_FLUX_ROUND_OFF, _MU_ROUND_OFF = 1e-9, 1e-13


class NeedsVertices(InputError):
    """Something that densities which are constant on each cell cannot do."""

    def __init__(self, what: str) -> None:
        self.what = what
        super().__init__(
            f"densities on cells, as in the dg scheme, cannot serve {what}. Use the vertex scheme."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.what,)


def check_terms(model: Model, species_graph: Graph, signal_graph: Graph, has_flux: bool) -> None:
    """Raises InputError for a term that does not fit the mesh, or that these graphs cannot serve."""
    dimension = species_graph.positions.shape[1]
    vectors = {model.key(name, "velocity"): equation.velocity for name, equation in model.equations.items()}
    if model.fluid:
        _check_for_fluid(signal_graph)
        check_markers(signal_graph, [*model.fluid.kinds, *model.fluid.velocities], "fluid.boundary")
        vectors |= {f"fluid.{key}": vector for key, vector in model.fluid.vectors().items()}
    for name, equation in model.equations.items():
        markers = [*equation.boundary.values, *equation.boundary.fluxes, *equation.boundary.walls]
        check_markers(signal_graph, markers, model.key(name, "boundary"))
    for key, vector in vectors.items():
        if vector and (len(vector) < dimension or not _vanishes(model, vector[dimension:], dimension)):
            raise InputError(f"{key}: has {len(vector)} component(s), on a {dimension}D mesh.")
    for name, equation in model.equations.items():
        for key, tensor in equation.tensors.items():
            if len(tensor) != dimension:
                raise InputError(f"{model.key(name, key)}: has {len(tensor)} rows, on a {dimension}D mesh.")
            is_of_species = (key.partition(".")[2] or name) in model.species
            if is_of_species and species_graph.space.finat_element.is_dg():
                raise NeedsVertices("a matrix that acts on the gradient of a species")
    if species_graph.degree > 1:
        _check_for_high_degree(model, species_graph)
    if not has_flux:
        _check_for_weak_form(model)
    for name, species in model.species.items():
        if species.boundary and species_graph is not signal_graph:
            raise NeedsVertices(f"the boundary conditions of {name}")
    for quantity in model.derived.values():
        is_of_species = isinstance(quantity, Gradient) and quantity.field in model.species
        if is_of_species and species_graph.space.finat_element.is_dg():
            raise NeedsVertices("a term that holds the gradient of a species")


def _vanishes(model: Model, components: list[Expr], dimension: int) -> bool:
    """As those of a gradient do, in the directions that the mesh does not have."""
    absent = [
        name
        for name, each in model.derived.items()
        if isinstance(each, Gradient | FluidVelocity) and each.axis >= dimension
    ]
    for part in components:
        inputs = {name: 0.0 if name in absent else 0.7 for name in names_in(part)}
        if names_in(part).isdisjoint(absent) or evaluate(part, inputs) != 0:
            return False
    return True


def _check_for_fluid(graph: Graph) -> None:
    mesh = graph.space.mesh()
    if radial.radial_dimensions(mesh):
        raise InputError("fluid: flow with radial symmetry is not supported. Use a 3D mesh.")
    if not 2 <= mesh.topological_dimension == mesh.geometric_dimension:
        raise InputError("fluid: needs a flat 2D mesh or a 3D one. On a line or a surface, give a velocity.")
    if is_extruded_or_curved(mesh):
        raise InputError("fluid: needs a mesh that is neither extruded nor curved.")
    if graph.degree == 1 and graph.space != fd.FunctionSpace(mesh, "CG", 1):
        raise InputError("fluid: needs a scheme whose signals lie at the vertices, where its pressure does.")


def _check_for_high_degree(model: Model, graph: Graph) -> None:
    dimensions = radial.radial_dimensions(graph.space.mesh()) or 1
    if dimensions > _MOST_RADIAL:
        raise InputError(f"degree: above 1, it would be far off at the centre with radial > {_MOST_RADIAL}.")
    for name, equation in model.equations.items():
        is_smoothed = (
            constant_value(equation.terms.get("diffusion", 0)) != 0 or "gradient_energy" in equation.terms
        )
        if dimensions > 1 and model.moves(name) and not is_smoothed:
            raise InputError(
                f"degree: above 1 on a radial mesh, {name} needs a diffusion to hold it on the axis."
            )
        for marker in equation.boundary.fluxes:
            if anywhere(graph.comm, areas(graph, marker) < 0):
                raise InputError(
                    f"degree: {graph.degree} gives some nodes of this mesh a negative share of the boundary, "
                    f"and so cannot serve the boundary flux of {name}. Use a lower one."
                )


def _check_for_weak_form(model: Model) -> None:
    for name, species in model.species.items():
        in_terms = model.derived.laplacians_in(*model.expressions).values()
        if (
            species.multiplier
            or model.derived.holds(species.external, Laplacian)
            or any(each.field == name for each in in_terms)
        ):
            raise InputError(
                f"a weak form cannot serve the obstacle or the Laplacians of {name}. Use the vertex scheme"
                + (", or set bounds = [-inf, inf]." if species.multiplier else ".")
            )
        if species.has_link_terms:
            raise InputError(
                f"a weak form gets {name} as ∇·(M({name}) ∇μ), and its terms do not fit that: they depend on "
                "other fields or the place, or it has a matrix, a velocity or a boundary condition. "
                "Use the vertex scheme."
            )


def check_compression(species: SpeciesEquation, is_solenoidal: bool) -> None:
    """Refuse a velocity that could push a species through a given bound at which its mobility vanishes."""
    if species.has_given_bounds and species.velocity and not is_solenoidal:
        for bound in filter(lambda end: 0 < abs(end) < np.inf, (species.lower_bound, species.upper_bound)):
            raise InputError(
                f"species.{species.name}.velocity: may compress {species.name} beyond its bound {bound:g}, "
                "where the mobility vanishes and cannot push back. Use a velocity that is the fluid's, or is "
                "steady, free of divergence and parallel to the walls; or a mobility that is positive there."
            )


def check_symmetry(*graphs: Graph) -> None:
    """A user's graphs may ignore that x is a radius."""
    mesh = graphs[0].space.mesh()
    if not radial.radial_dimensions(mesh):
        return
    if graphs[0].periodic_axes[0]:
        raise InputError("with radial, x is a radius, and cannot be periodic.")
    plain, whole = (fd.assemble(weight * fd.dx(domain=mesh)) for weight in (1, radial.weight(mesh)))
    for graph in graphs:
        is_plain = np.isclose(graph.total_volume, plain, rtol=SAME, atol=0)
        if is_plain and not np.isclose(plain, whole, rtol=SAME, atol=0):
            raise InputError("this scheme's volumes ignore that x is a radius. Use the vertex scheme or dg.")


def check_flux(flux: Flux, regularised: Regularisation, density: float, graph: Graph) -> dict[str, str]:
    """Refuse a flux that cannot serve a species. Returns its other faults, as `flux_faults` does."""
    species = regularised.species
    if graph.degree > 1 and type(flux) is not Centred:
        raise InputError(f"the flux {flux} cannot serve a degree above 1, which needs the centred one.")
    objection = flux.objection(species)
    if objection:
        raise InputError(f"the flux {flux} cannot serve {species.name}: {objection}. Use upwind or centred.")
    on_trial = copy.copy(regularised)
    if not (species.in_gradient_form or species.is_phase_field):  # it is tried on a species with its mobility
        potential = Entropy() if species.lower_bound == 0 else PorousMedium(2)
        on_trial.species = with_diffusion(
            species, lambda u: species.mobility(u) * slope(potential.derivative, u)
        )
        on_trial.species.potential = potential
    faults = flux_faults(flux, on_trial, density)
    if "antisymmetry" in faults:
        raise InputError(f"the flux {flux} would depend on the mesh's numbering: {faults['antisymmetry']}.")
    if not species.in_gradient_form and flux.regularised and _diffuses_without_mu(flux, species, density):
        raise InputError(
            f"the flux {flux} cannot serve {species.name}, which has no potential: it must vanish "
            "between equal μ. If it diffuses by species.diffusion instead, set `regularised = False`."
        )
    moved = flux(FIRST, SECOND, on_trial.species) + flux.carried(FIRST, SECOND, on_trial.species)
    if graph.space.finat_element.is_dg() and slots.FACE + AT_FIRST in names_in(moved):
        raise NeedsVertices(f"the flux {flux}")
    return faults


def _diffuses_without_mu(flux: Flux, species: SpeciesEquation, density: float) -> bool:
    zero, u = as_constant(0.0), _inside(species, density, np.array(0.5))
    K, L = (Side(as_constant(value), zero, zero, as_constant(value)) for value in (u, 1.01 * u))
    return bool(evaluate(called(flux, K, L, with_diffusion(species, lambda u: zero))) != 0)


def _inside(species: SpeciesEquation, density: float, fractions: np.ndarray) -> np.ndarray:
    """Values at these fractions of the typical density from a bound, or of a shorter way to the other one."""
    lower, upper = species.bounds
    distances = fractions * min(density, upper - lower)
    return (
        upper - distances
        if np.isinf(lower) and np.isfinite(upper)
        else np.nan_to_num(lower, neginf=0) + distances
    )


def flux_faults(given: Flux, regularised: Regularisation, density: float) -> dict[str, str]:
    """A counterexample for each of antisymmetry, consistency, positivity and dissipation that fails.

    The states lie around a typical `density`, and the drifts around its change of μ by diffusion.
    """
    species, (lower, upper) = regularised.species, regularised.species.bounds
    program = Program([called(given, FIRST, SECOND, species)])
    generator = np.random.default_rng(0)
    if np.isfinite(upper - lower):
        u, other = lower + (upper - lower) / (1 + 10 ** generator.uniform(*_ODDS, (2, _PAIRS)))
    else:
        u, other = _inside(species, density, 10 ** generator.uniform(*_DENSITIES, (2, _PAIRS)))
    middle = _inside(species, density, np.array([0.25, 0.5]))
    thermal = float(np.diff(tabulate(regularised.potential, middle))[0])
    thermal = thermal if 0 < thermal < np.inf else 1.0
    drop = thermal * generator.choice([-1, 1], _PAIRS) * 10 ** generator.uniform(*_DRIFTS, _PAIRS)

    def flux(u_K: np.ndarray, u_L: np.ndarray, drift_K: np.ndarray, drift_L: np.ndarray) -> np.ndarray:
        inputs: dict[str, np.ndarray] = {}
        for end, density, drift in ((AT_FIRST, u_K, drift_K), (AT_SECOND, u_L, drift_L)):
            mu = tabulate(regularised.potential, density) + drift
            inputs |= {
                slots.U + end: density,
                slots.MU + end: mu,
                slots.DRIFT + end: drift,
                slots.FACE + end: density,
            }
        return program.run(inputs)[0] + np.zeros(_PAIRS)

    faults = {}
    sizes = np.abs([tabulate(regularised.potential, each) for each in (u, other)])
    overflows = ~(sizes < _OVERFLOWING * thermal).all(axis=0)

    def require(name: str, holds: np.ndarray, cause: str) -> None:
        holds = holds | overflows
        if not holds.all():
            faults[name] = f"{cause}, for instance near {species.name} = {u[~holds][0]:.3g}"

    zero = np.zeros(_PAIRS)
    forwards, backwards = flux(u, other, drop, zero), flux(other, u, zero, drop)
    if np.isfinite(forwards).any():  # a run stops where a flux is not defined
        overflows |= np.isnan(forwards) & np.isnan(backwards)
    require(
        "antisymmetry",
        np.isclose(forwards, -backwards, rtol=_FLUX_ROUND_OFF, atol=0),
        "swapping K and L does not negate it",
    )

    potential = tabulate(regularised.potential, u)
    mu_drop = potential + drop - tabulate(regularised.potential, other)
    require("dissipation", forwards * np.sign(mu_drop) >= 0, "it can run up the gradient of μ")

    stays, allowed = np.ones(_PAIRS, dtype=bool), ROUND_OFF * np.abs(forwards) * species.has_given_bounds
    if species.floor is not None:
        stays &= flux(zero + lower, u, drop, zero) <= allowed
    if species.ceiling is not None:
        stays &= flux(u, zero + upper, drop, zero) <= allowed
    require("positivity", stays, "it can leave an empty volume or enter a full one")

    # Between close states it must approach M Δμ. Diffusion and drift are tried apart, so none hides.
    gaps = np.minimum(u - lower, upper - u)
    nearby = u - _CLOSE * np.where(np.isfinite(gaps), gaps, np.abs(u))
    mobility, change = tabulate(species.mobility, u), potential - tabulate(regularised.potential, nearby)
    small_drop = np.sign(drop) * np.where(change > 0, change, _CLOSE * thermal)
    noise = _MU_ROUND_OFF * mobility * np.abs(potential)
    close = np.isclose(flux(u, nearby, zero, zero), mobility * change, rtol=_CONSISTENT, atol=noise)
    close &= np.isclose(flux(u, u, small_drop, zero), mobility * small_drop, rtol=_CONSISTENT, atol=noise)
    require("consistency", close, "it does not approach M(u)·(μ_K − μ_L) for close states")
    return faults
