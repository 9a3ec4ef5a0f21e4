"""A verdict on linear stability: of the model, on this domain, and as this scheme would show it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..meshes.geometry import cell_corners
from ..meshes.radial import radial_dimensions
from ..model.dispersion import HOPF, STATIONARY, UNIFORM, WAVE, Instability, kind_of
from ..model.stability import DIRECTIONS, LinearStability
from ..runtime.parallel import global_max
from ..schemes.plane_waves import as_seen
from ..schemes.scheme import Scheme
from ..simulation.simulation import Simulation
from ..system.missed_instability import CELLS_PER_WAVE, GOOD_RATE, MISSED
from ..tolerances import NEARLY_SAME
from .modes import domain_modes, domain_wavenumbers

_MODES_COMPARED = 12
_KINDS = {
    STATIONARY: "a stationary instability, as Turing's",
    WAVE: "a wave instability",
    UNIFORM: "a uniform instability",
    HOPF: "a Hopf instability",
}


@dataclass
class StabilityVerdict:
    """Each entry is filled in only if those above it leave the question open."""

    #: Why the model was not analysed.
    obstacle: str | None = None
    state: dict[str, float] = field(default_factory=dict)
    #: Whether the reactions reach that state, or only circle it.
    is_reached: bool = True
    #: The signals that are negative there, although a run holds them at 0.
    held: list[str] = field(default_factory=list)
    instability: Instability | None = None
    #: If a term is a matrix: the direction of the fastest waves.
    direction: tuple[float, ...] | None = None
    is_radial: bool = False
    #: Of the domain's wavenumbers: the nearest to the fastest; and the fastest that grows, with its rate.
    nearest: float | None = None
    mode: tuple[float, float] | None = None
    #: That mode's angular frequency.
    frequency: float = 0.0
    #: How many cells that mode's wavelength spans. A cell counts as often as its degree.
    cells: float | None = None
    has_flux: bool = True
    has_two_graphs: bool = False
    #: The largest rate that the scheme gives those of the fastest modes that its mesh can hold.
    scheme_rate: float | None = None

    @property
    def is_missed(self) -> bool:
        """Whether a pattern should grow from the constant steady state, and on this mesh would hardly."""
        return bool(
            self.mode and self.cells and self.has_flux and (self.scheme_rate or 0) < MISSED * self.mode[1]
        )

    def lines(self) -> list[str]:
        """The verdict in words."""
        if self.obstacle:
            return [f"not analysed: {self.obstacle}"]
        state = ", ".join(f"{name} = {value:.6g}" for name, value in self.state.items())
        lines = [f"constant steady state: {state}"]
        stable = "stable: no wavenumber grows"
        if self.direction and self.instability:
            along = ", ".join(f"{round(part, 3) + 0:g}" for part in self.direction)
            lines.append(f"the rates depend on the direction. Waves grow fastest along ({along}), and there:")
        elif self.direction:
            stable += f", along a principal axis or in {DIRECTIONS[len(self.direction)]} other directions"
        lines += self._of_instability(self.instability) if self.instability else [stable]
        if self.direction and not self.instability:
            lines.append("with a matrix, a mode may still grow along a wall: `ks-firedrake steady` can tell")
        if not (self.is_reached or self.instability):
            lines.append("but the reactions keep circling this state: it may lie inside a stable cycle")
        for name in self.held:
            lines.append(
                f"but a run does not reach this state, since {name} stops at 0. "
                f"To let {name} turn negative, set signed = true"
            )
        return lines

    def _of_instability(self, instability: Instability) -> list[str]:
        bands = " and ".join(f"{low:.5g} < k < {high:.5g}" for low, high in instability.bands)
        fastest = instability.fastest_wavenumber
        growth = _growth(fastest, instability.fastest_rate, instability.fastest_frequency)
        if fastest == 0:
            return [
                f"unstable wavenumbers: k = 0 and {bands}",
                f"fastest: k = 0, {growth}. This uniform mode grows on any domain and any mesh",
            ]
        lines = [f"unstable wavenumbers: {bands}"]
        if math.isinf(fastest):
            return [*lines, "the shorter a wave, the faster it grows: no mesh resolves the fastest"]
        lines.append(f"fastest: k = {fastest:.5g}, wavelength {2 * math.pi / fastest:.4g}, {growth}")
        if self.direction:
            return [*lines, "whether this domain has a mode that grows, `ks-firedrake steady` can tell"]
        if self.is_radial:
            lines.append("with radial, only the modes that have this symmetry count below")
        if self.nearest is None:
            return [*lines, "this domain's own modes are not computed on so large a mesh: try a coarser one"]
        if self.mode is None:
            return [
                "stable on this domain: no mode grows. "
                f"Its nearest has k = {self.nearest:.5g}, outside {bands}"
            ]
        k, rate = self.mode
        growth = _growth(k, rate, self.frequency)
        if self.cells is None:
            return [*lines, f"on this domain the uniform mode k = 0 is the fastest, with {growth}"]
        return [
            *lines,
            f"this domain's fastest mode: k = {k:.5g}, {growth}",
            *self._of_mesh(self.cells, rate),
        ]

    def _of_mesh(self, cells: float, rate: float) -> list[str]:
        found = self.scheme_rate
        resolution = f"{cells:.3g} cells per wavelength ({CELLS_PER_WAVE} or more are needed)"
        is_coarse = cells < CELLS_PER_WAVE
        lines = [f"the mesh does not resolve it: {resolution}"] if is_coarse else []
        if not self.has_flux:
            (line,) = lines or [f"the mesh has {resolution}"]
            return [f"{line}. A weak form's own growth rate is not computed"]
        if found is None:
            return [*lines, "the scheme would miss this mode"]
        is_good = abs(found / rate - 1) <= GOOD_RATE
        if is_good and not is_coarse:
            lines.append(f"the mesh resolves it: {resolution}")
        lines.append(
            f"the scheme's own growth rate on this mesh: {found:.5g}, or {found / rate:.0%} of the true one"
        )
        remedy = 'Use a finer mesh, or scheme.name = "vertex"' if self.has_two_graphs else "Use a finer mesh"
        if self.is_missed:
            late = ", or show it far too late" if found > 0 else ""
            return [*lines, f"the scheme would miss the instability{late}. {remedy}"]
        return lines if is_good else [*lines, f"the pattern would grow at the wrong pace. {remedy}"]


def _growth(wavenumber: float, rate: float, frequency: float) -> str:
    """A growing mode's rate, frequency and kind, in words."""
    oscillation = f", frequency {frequency:.5g} (period {2 * math.pi / frequency:.4g})" if frequency else ""
    return f"growth rate {rate:.5g}{oscillation}: {_KINDS[kind_of(wavenumber, frequency)]}"


@dataclass(frozen=True)
class Start:
    """What linear theory needs of a run besides its model."""

    #: The domain's wavenumbers, from 0 up.
    wavenumbers: np.ndarray
    #: The fields' means.
    means: dict[str, float]

    @classmethod
    def of(cls, simulation: Simulation) -> "Start":
        return cls(np.append(0.0, domain_wavenumbers(simulation.scheme)), field_means(simulation))


def field_means(simulation: Simulation) -> dict[str, float]:
    volume = simulation.scheme.density_graph.total_volume
    return {name: simulation.diagnostics[f"{name}_mass"] / volume for name in simulation.fields}


def stability_verdict(simulation: Simulation) -> StabilityVerdict:
    """The verdict on the constant steady state that the means of the present fields lead to."""
    scheme = simulation.scheme
    try:
        theory = LinearStability(scheme.model, field_means(simulation))
    except InputError as reason:
        return StabilityVerdict(obstacle=str(reason))
    for name in scheme.model.multipliers:
        value, margin = theory.state[name], NEARLY_SAME * scheme.calibration.densities[name]
        if scheme.model.species[name].obstacle_near(value, value, margin) is not None:
            return StabilityVerdict(obstacle=f"{name} lies on a bound, which every wave would cross")
    found = StabilityVerdict(
        state=theory.state,
        is_reached=theory.is_reached,
        instability=theory.instability(),
        direction=theory.direction,
    )
    found.held = [
        name for name in simulation.system.limits.kept_from(simulation.past.state) if theory.state[name] < 0
    ]
    found.is_radial, found.has_flux = bool(radial_dimensions(scheme.mesh)), bool(scheme.flux)
    found.has_two_graphs = scheme.density_graph is not scheme.signal_graph
    if found.instability and not found.direction and 0 < found.instability.fastest_wavenumber < math.inf:
        _add_the_domain(found, scheme, theory, found.instability)
    return found


def _add_the_domain(
    found: StabilityVerdict, scheme: Scheme, theory: LinearStability, instability: Instability
) -> None:
    fastest = instability.fastest_wavenumber
    # Each band is searched, since the domain may have no mode in the fastest one.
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
        found.mode, found.frequency = (0.0, uniform_rate), theory.frequency(0.0)
    elif best:
        corners = cell_corners(scheme.mesh)
        spacing = global_max(scheme.comm, np.ptp(corners, axis=1)) / scheme.signal_graph.degree
        found.mode = float(best[0].wavenumber), float(rates.max())
        found.frequency = theory.frequency(found.mode[0])
        found.cells = 2 * math.pi / found.mode[0] / spacing
        # A wave shorter than two cells would pass for a longer one.
        visible = [mode for mode in best if scheme.flux and mode.wavenumber * spacing < math.pi]
        seen = [as_seen(scheme.sampling, mode.shape) for mode in visible]
        found.scheme_rate = max(
            (float(theory.discrete_growth_rate(*parts)) for parts in seen if np.isfinite(parts).all()),
            default=None,
        )
