"""Linear stability in words: of the model, on this domain, and as this scheme would show it."""

import math

import numpy as np

from ..errors import InputError
from ..meshes.geometry import cell_corners
from ..meshes.radial import radial_dimensions
from ..model.stability import Instability, LinearStability
from ..parallel import global_max
from ..schemes.scheme import Scheme
from ..simulation.simulation import Simulation
from .modes import Mode, as_seen, domain_modes

_CELLS_PER_WAVE = 10
# The scheme's growth rate is good within this share of the true one.
_GOOD = 0.2
_MODES_COMPARED = 12
_WOULD_MISS = "the scheme would miss"


def misses_an_instability(simulation: Simulation) -> bool:
    """Whether a pattern should grow from the constant steady state, and on this mesh would hardly."""
    return any(_WOULD_MISS in line for line in stability_report(simulation))


def stability_report(simulation: Simulation) -> list[str]:
    scheme = simulation.scheme
    volume = scheme.density_graph.total_volume
    means = {name: simulation.diagnostics[f"{name}_mass"] / volume for name in simulation.fields}
    try:
        theory = LinearStability(scheme.model, means)
    except InputError as reason:
        return [f"not analysed: {reason}"]
    state = ", ".join(f"{name} = {value:.6g}" for name, value in theory.state.items())
    lines = [f"constant steady state: {state}"]
    instability = theory.instability()
    if instability is None:
        return [*lines, "stable: no wavenumber grows"]
    bands = " and ".join(f"{low:.5g} < k < {high:.5g}" for low, high in instability.bands)
    if instability.fastest_wavenumber == 0:
        return [
            *lines,
            f"unstable wavenumbers: k = 0 and {bands}",
            f"fastest: k = 0, growth rate {instability.fastest_rate:.5g}. "
            "This uniform mode grows on any domain and any mesh",
        ]
    if math.isinf(instability.fastest_wavenumber):
        lines.append(f"unstable wavenumbers: {bands}")
        return [*lines, "the shorter a wave, the faster it grows: no mesh resolves the fastest"]
    return lines + _on_the_domain(scheme, theory, instability, bands)


def _on_the_domain(
    scheme: Scheme, theory: LinearStability, instability: Instability, bands: str
) -> list[str]:
    fastest = instability.fastest_wavenumber
    in_theory = [
        f"unstable wavenumbers: {bands}",
        f"fastest: k = {fastest:.5g}, wavelength {2 * math.pi / fastest:.4g}, "
        f"growth rate {instability.fastest_rate:.5g}",
    ]
    others = [(low + high) / 2 for low, high in instability.bands if not low < fastest < high < math.inf]
    if radial_dimensions(scheme.mesh):
        in_theory.append("with radial, only the modes that have this symmetry count below")
    modes = domain_modes(scheme, [fastest, *filter(math.isfinite, others)])
    if modes is None:
        return [*in_theory, "this domain's own modes are not computed on so large a mesh: try a coarser one"]
    wavenumbers = np.array([mode.wavenumber for mode in modes])
    near = np.flatnonzero([any(low < k < high for low, high in instability.bands) for k in wavenumbers])
    rates = theory.growth_rate(wavenumbers[near])
    best = [modes[index] for index in near[np.argsort(-rates, kind="stable")][:_MODES_COMPARED]]
    uniform_rate = theory.growth_rate(0.0) if theory.grows(np.zeros(1))[0] else 0.0
    if uniform_rate > rates.max(initial=0):
        return [
            *in_theory,
            f"on this domain the uniform mode k = 0 is the fastest, at the rate {uniform_rate:.5g}",
        ]
    if not best:
        nearest = wavenumbers[np.argmin(np.abs(np.log(wavenumbers / fastest)))]
        return [f"stable on this domain: no mode grows. Its nearest has k = {nearest:.5g}, outside {bands}"]
    return in_theory + _on_the_mesh(scheme, theory, best)


def _on_the_mesh(scheme: Scheme, theory: LinearStability, best: list[Mode]) -> list[str]:
    k, rate = best[0].wavenumber, theory.growth_rate(best[0].wavenumber)
    corners = cell_corners(scheme.mesh)
    spacing = global_max(scheme.comm, corners.max(axis=1) - corners.min(axis=1))
    cells = 2 * math.pi / k / spacing
    lines = [f"this domain's fastest mode: k = {k:.5g}, growth rate {rate:.5g}"]
    resolution = f"{cells:.3g} cells per wavelength ({_CELLS_PER_WAVE} or more are needed)"
    if not scheme.flux:
        enough = "has" if cells >= _CELLS_PER_WAVE else "does not resolve it:"
        return [*lines, f"the mesh {enough} {resolution}. A weak form's own growth rate is not computed"]
    # A wave shorter than two cells would pass for a longer one.
    visible = [mode for mode in best if mode.wavenumber * spacing < math.pi]
    if not visible:
        return [*lines, f"the mesh does not resolve it: {resolution}", f"{_WOULD_MISS} this mode"]
    found = max(theory.discrete_growth_rate(*as_seen(scheme, mode)) for mode in visible)
    if cells < _CELLS_PER_WAVE:
        lines.append(f"the mesh does not resolve it: {resolution}")
    elif abs(found / rate - 1) <= _GOOD:
        lines.append(f"the mesh resolves it: {resolution}")
    lines.append(
        f"the scheme's own growth rate on this mesh: {found:.5g}, or {found / rate:.0%} of the true one"
    )
    has_two_graphs = scheme.density_graph is not scheme.signal_graph
    remedy = "Use a finer mesh" + ', or scheme.name = "vertex"' * has_two_graphs
    if found < rate / 2:
        lines.append(f"{_WOULD_MISS} the instability{', or show it far too late' * (found > 0)}. {remedy}")
    elif abs(found / rate - 1) > _GOOD:
        lines.append(f"the pattern would grow at the wrong pace. {remedy}")
    return lines
