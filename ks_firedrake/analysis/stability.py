"""A verdict on linear stability: of the model, on this domain, and as this scheme would show it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..meshes.geometry import cell_corners
from ..meshes.radial import radial_dimensions
from ..model.stability import Instability, LinearStability
from ..parallel import global_max
from ..schemes.plane_waves import as_seen
from ..schemes.scheme import Scheme
from ..simulation.simulation import Simulation
from .modes import domain_modes

_CELLS_PER_WAVE = 10
# The scheme's growth rate is good within this share of the true one.
_GOOD = 0.2
_MODES_COMPARED = 12


@dataclass
class StabilityVerdict:
    """Each entry is filled in only if those above it leave the question open."""

    #: Why the model was not analysed.
    obstacle: str | None = None
    state: dict[str, float] = field(default_factory=dict)
    instability: Instability | None = None
    is_radial: bool = False
    #: Of the domain's wavenumbers: the nearest to the fastest; and the fastest that grows, with its rate.
    nearest: float | None = None
    mode: tuple[float, float] | None = None
    #: How many cells that mode's wavelength spans. One of a high degree counts as so many.
    cells: float | None = None
    has_flux: bool = True
    has_two_graphs: bool = False
    #: The largest rate that the scheme gives those of the fastest modes that its mesh can hold.
    scheme_rate: float | None = None

    @property
    def is_missed(self) -> bool:
        """Whether a pattern should grow from the constant steady state, and on this mesh would hardly."""
        return bool(self.mode and self.cells and self.has_flux and (self.scheme_rate or 0) < self.mode[1] / 2)

    def lines(self) -> list[str]:
        """In words."""
        if self.obstacle:
            return [f"not analysed: {self.obstacle}"]
        state = ", ".join(f"{name} = {value:.6g}" for name, value in self.state.items())
        rest = self._of_instability(self.instability) if self.instability else ["stable: no wavenumber grows"]
        return [f"constant steady state: {state}", *rest]

    def _of_instability(self, instability: Instability) -> list[str]:
        bands = " and ".join(f"{low:.5g} < k < {high:.5g}" for low, high in instability.bands)
        fastest, rate = instability.fastest_wavenumber, instability.fastest_rate
        if fastest == 0:
            uniform = "This uniform mode grows on any domain and any mesh"
            return [
                f"unstable wavenumbers: k = 0 and {bands}",
                f"fastest: k = 0, growth rate {rate:.5g}. {uniform}",
            ]
        lines = [f"unstable wavenumbers: {bands}"]
        if math.isinf(fastest):
            return [*lines, "the shorter a wave, the faster it grows: no mesh resolves the fastest"]
        lines.append(
            f"fastest: k = {fastest:.5g}, wavelength {2 * math.pi / fastest:.4g}, growth rate {rate:.5g}"
        )
        lines += ["with radial, only the modes that have this symmetry count below"] * self.is_radial
        if self.nearest is None:
            return [*lines, "this domain's own modes are not computed on so large a mesh: try a coarser one"]
        if self.mode is None:
            return [
                "stable on this domain: no mode grows. "
                f"Its nearest has k = {self.nearest:.5g}, outside {bands}"
            ]
        k, rate = self.mode
        if self.cells is None:
            return [*lines, f"on this domain the uniform mode k = 0 is the fastest, at the rate {rate:.5g}"]
        return [
            *lines,
            f"this domain's fastest mode: k = {k:.5g}, growth rate {rate:.5g}",
            *self._of_mesh(self.cells, rate),
        ]

    def _of_mesh(self, cells: float, rate: float) -> list[str]:
        found = self.scheme_rate
        resolution = f"{cells:.3g} cells per wavelength ({_CELLS_PER_WAVE} or more are needed)"
        lines = [f"the mesh does not resolve it: {resolution}"] * (cells < _CELLS_PER_WAVE)
        if not self.has_flux:
            (line,) = lines or [f"the mesh has {resolution}"]
            return [f"{line}. A weak form's own growth rate is not computed"]
        if found is None:
            return [*lines, "the scheme would miss this mode"]
        is_good = abs(found / rate - 1) <= _GOOD
        lines = lines or [f"the mesh resolves it: {resolution}"] * is_good
        lines.append(
            f"the scheme's own growth rate on this mesh: {found:.5g}, or {found / rate:.0%} of the true one"
        )
        remedy = "Use a finer mesh" + ', or scheme.name = "vertex"' * self.has_two_graphs
        if self.is_missed:
            return [
                *lines,
                f"the scheme would miss the instability{', or show it far too late' * (found > 0)}. {remedy}",
            ]
        return lines if is_good else [*lines, f"the pattern would grow at the wrong pace. {remedy}"]


def field_means(simulation: Simulation) -> dict[str, float]:
    volume = simulation.scheme.density_graph.total_volume
    return {name: simulation.diagnostics[f"{name}_mass"] / volume for name in simulation.fields}


def stability_verdict(simulation: Simulation) -> StabilityVerdict:
    """For the constant steady state that the means of the present fields lead to."""
    scheme = simulation.scheme
    try:
        theory = LinearStability(scheme.model, field_means(simulation))
    except InputError as reason:
        return StabilityVerdict(obstacle=str(reason))
    found = StabilityVerdict(state=theory.state, instability=theory.instability())
    found.is_radial, found.has_flux = bool(radial_dimensions(scheme.mesh)), bool(scheme.flux)
    found.has_two_graphs = scheme.density_graph is not scheme.signal_graph
    if found.instability and 0 < found.instability.fastest_wavenumber < math.inf:
        _add_the_domain(found, scheme, theory, found.instability)
    return found


def _add_the_domain(
    found: StabilityVerdict, scheme: Scheme, theory: LinearStability, instability: Instability
) -> None:
    fastest = instability.fastest_wavenumber
    others = [(low + high) / 2 for low, high in instability.bands if not low < fastest < high < math.inf]
    modes = domain_modes(scheme, [fastest, *filter(math.isfinite, others)])
    if modes is None:
        return
    wavenumbers = np.array([mode.wavenumber for mode in modes])
    found.nearest = wavenumbers[np.argmin(np.abs(np.log(wavenumbers / fastest)))]
    growing = np.flatnonzero([any(low < k < high for low, high in instability.bands) for k in wavenumbers])
    rates = theory.growth_rate(wavenumbers[growing])
    best = [modes[index] for index in growing[np.argsort(-rates, kind="stable")][:_MODES_COMPARED]]
    uniform_rate = float(theory.leading(np.array(0.0)).real)
    if uniform_rate > rates.max(initial=0):
        found.mode = 0.0, uniform_rate
    elif best:
        corners = cell_corners(scheme.mesh)
        spacing = global_max(scheme.comm, np.ptp(corners, axis=1)) / scheme.signal_graph.degree
        found.mode = float(best[0].wavenumber), float(rates.max())
        found.cells = 2 * math.pi / found.mode[0] / spacing
        # A wave shorter than two cells would pass for a longer one.
        visible = [mode for mode in best if scheme.flux and mode.wavenumber * spacing < math.pi]
        seen = [as_seen(scheme.sampling, mode.shape) for mode in visible]
        found.scheme_rate = max(
            (float(theory.discrete_growth_rate(*parts)) for parts in seen if np.isfinite(parts).all()),
            default=None,
        )
