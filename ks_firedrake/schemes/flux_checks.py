"""Tests a flux on many pairs of states for the properties that the guarantees rest on."""

import copy

import numpy as np

from ..errors import InputError
from ..expressions import AT_FIRST, AT_SECOND, Program, as_constant, evaluate, names_in, tabulate
from ..meshes.graph import Graph
from ..model.potential import Entropy
from ..model.species import SpeciesEquation
from ..model.terms import called
from . import slots
from .fluxes import Flux, Side
from .suitability import NeedsVertices
from .transport import FIRST, SECOND, Regularisation, with_diffusion

_PAIRS = 400
# The decades around their typical sizes that are tried: of a density, of the odds that a bounded volume is
# empty, and of a drift.
_DENSITIES, _ODDS, _DRIFTS = (-4, 2.5), (-3, 4), (-2, 2)
# Where μ is this many times its typical change, a flux may overflow through no fault of its own.
_OVERFLOWING = 1e100
# States are close if they differ by the first share. Then a consistent flux is right to the second.
_CLOSE, _CONSISTENT = 1e-6, 1e-3
# Of a flux, and of μ.
_FLUX_ROUND_OFF, _MU_ROUND_OFF = 1e-9, 1e-13


def check_flux(flux: Flux, regularised: Regularisation, density: float, graph: Graph) -> dict[str, str]:
    """Refuse a flux that cannot serve a species. Returns its other faults, as `flux_faults` does."""
    species = regularised.species
    objection = flux.objection(species)
    if objection:
        raise InputError(f"the flux {flux} cannot serve {species.name}: {objection}. Use upwind or centred.")
    on_trial = copy.copy(regularised)
    if not species.in_gradient_form:  # so it is tried on a species that has its mobility
        on_trial.species = with_diffusion(species, lambda u: species.mobility(u) / u)
        on_trial.species.potential = Entropy()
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
    zero, u = as_constant(0.0), min(density, species.upper_bound) / 2
    K, L = (Side(as_constant(value), zero, zero, as_constant(value)) for value in (u, 1.01 * u))
    return bool(evaluate(called(flux, K, L, with_diffusion(species, lambda u: zero))) != 0)


def flux_faults(given: Flux, regularised: Regularisation, density: float) -> dict[str, str]:
    """A counterexample for each of antisymmetry, consistency, positivity and dissipation that fails.

    The states lie around a typical `density`, and the drifts around its change of μ by diffusion.
    """
    species, bound = regularised.species, regularised.species.upper_bound
    program = Program([called(given, FIRST, SECOND, species)])
    generator = np.random.default_rng(0)
    if regularised.is_bounded:
        u, other = bound / (1 + 10 ** generator.uniform(*_ODDS, (2, _PAIRS)))
    else:
        u, other = density * 10 ** generator.uniform(*_DENSITIES, (2, _PAIRS))
    middle = np.array([0.25, 0.5]) * min(density, bound)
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

    stays = flux(zero, u, drop, zero) <= 0
    if regularised.is_bounded:
        stays &= flux(u, zero + bound, drop, zero) <= 0
    require("positivity", stays, "it can leave an empty volume or enter a full one")

    # Between close states it must approach M Δμ. Diffusion and drift are tried apart, so none hides.
    nearby = u - _CLOSE * np.minimum(u, bound - u)
    mobility, change = tabulate(species.mobility, u), potential - tabulate(regularised.potential, nearby)
    small_drop = np.sign(drop) * np.where(change > 0, change, _CLOSE * thermal)
    noise = _MU_ROUND_OFF * mobility * np.abs(potential)
    close = np.isclose(flux(u, nearby, zero, zero), mobility * change, rtol=_CONSISTENT, atol=noise)
    close &= np.isclose(flux(u, u, small_drop, zero), mobility * small_drop, rtol=_CONSISTENT, atol=noise)
    require("consistency", close, "it does not approach M(u)·(μ_K − μ_L) for close states")
    return faults
