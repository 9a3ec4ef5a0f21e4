"""Tells a collapse from a bounded peak, or says that this mesh cannot."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..expressions import evaluate
from ..meshes.radial import body_dimension
from ..runtime.parallel import global_max, global_min, global_sum
from ..simulation.memory import Peak, PeakRecord, highest_peak
from ..simulation.simulation import Simulation
from .blow_up_theory import can_blow_up, critical_mass
from .rise import Rise

COLLAPSE, BOUNDED, CANNOT_TELL = "collapse", "bounded so far", "cannot tell on this mesh"
# The classical profile falls to a quarter at its width. It holds 90% of its mass within three widths, and
# 99% within ten.
_INNER_WIDTHS, _CORE_WIDTHS = 3, 10
_LEAST_GROWTH = 5
# The onset of a pattern does not accelerate over so large a factor.
_RUNAWAY = 1e3
# A peak is a point for the theory if it is this narrow against the domain and the signal's range.
_NARROW = 0.15
# An unresolved core must exceed its critical mass by this factor.
_CLEARLY = 1.25
# A time is given only if its error is below this fraction of the time to the blow-up.
_USEFUL = 0.5
# Early in a collapse, the true remainder is up to three times the extrapolated one.
_REMAINDER_ERROR = 2
# A peak in a corner has a quarter of its disk inside the domain.
_CORNER = 0.25


@dataclass(frozen=True)
class CollapseReport:
    """What :func:`collapse_report` returns, on the highest peak of a species. `str()` gives it in words."""

    #: Its name.
    species: str
    #: "collapse", "bounded so far" or "cannot tell on this mesh".
    verdict: str
    #: Whether the verdict is "collapse".
    collapses: bool
    #: Whether the peak is at least 2.5 cells wide.
    resolved: bool
    #: Whether the peak has at least doubled over the second half of the run, and has not stalled since.
    growing: bool
    #: Its height.
    peak: float
    #: Its coordinates.
    place: list[float]
    #: The distance at which the density has fallen to a quarter; None if it never does.
    width: float | None
    #: The mass within ten widths.
    core_mass: float
    #: 8π in the model's units, for classical Keller–Segel in 2D; otherwise None.
    critical_mass: float | None
    #: None without a collapse, or if the mesh did not resolve the peak all the way.
    blow_up_time: float | None
    #: A rough estimate of that time's error, from the peak's resolution and the steps. It is not a bound.
    blow_up_error: float | None
    #: From now to this run's blow-up. It stays exact when `blow_up_time` has become equal to t.
    time_left: float | None

    def __str__(self) -> str:
        peak = f"peak {self.peak:.3g} at ({', '.join(f'{coordinate:.6g}' for coordinate in self.place)})"
        if self.verdict == BOUNDED:
            text = f"no collapse of {self.species}: {BOUNDED}, {peak}" + ", still growing" * self.growing
        elif self.verdict == CANNOT_TELL:
            text = f"{CANNOT_TELL} whether {self.species} stays bounded: {peak}"
        else:
            text = f"collapse of {self.species}: {peak}, mass in the core {self.core_mass:.4g}"
            if self.critical_mass:
                scaled = "" if math.isclose(self.critical_mass, 8 * math.pi) else " in the model's units"
                text += f" (8π{scaled} is {self.critical_mass:.4g})"
            if self.blow_up_time is not None:
                text += f", blow-up time {self.blow_up_time:.6g} ± {self.blow_up_error:.2g}"
                text += " (a rough estimate of the error, not a bound)"
            elif self.resolved:
                text += ". The mesh or the steps were too coarse to tell when"
        if not self.resolved:
            text += ". The mesh no longer resolves the peak, so its height and timing depend on the mesh"
        return text + "."


def collapse_report(simulation: Simulation, species: str | None = None) -> CollapseReport:
    """Judge whether a peak collapses, from the present state and its history.

    :param simulation: at any step.
    :param species: by default the one whose peak stands highest above its mean.
    :returns: a :class:`CollapseReport`.
    :raises InputError: for a model without a species that is never negative.
    """
    scheme, row, memory = simulation.scheme, simulation.diagnostics, simulation.memory
    model = scheme.model
    densities = simulation.system.densities
    if not model.species:
        raise InputError("only a species can collapse, and this model has none.")
    if not densities or (species in model.species and species not in densities):
        raise InputError("only a species that cannot be negative has a peak that can collapse.")
    name = species or max(densities, key=lambda name: _prominence(simulation, name))
    peak = highest_peak(scheme, simulation.fields[name].dat.data_ro)
    now = PeakRecord.of(peak, simulation.clock, row["dt"], row["order"])
    rise = Rise([*(record for record in memory.peaks[name] if record.clock < now.clock), now])
    # Off the axis of a radial mesh, a peak is a ring or a shell, and collapses as in fewer dimensions.
    is_on_axis = peak.place[0] <= peak.width
    dimension = body_dimension(scheme.mesh) if is_on_axis else scheme.mesh.topological_dimension
    critical = critical_mass(model, name, dimension) if dimension == body_dimension(scheme.mesh) else None
    present = dict.fromkeys("xyz", 0.0) | memory.scales | dict(zip("xyz", peak.place)) | {"t": simulation.t}

    verdict, left, error = BOUNDED, None, None
    if can_blow_up(model, name, dimension, present):
        excess = _share_of_critical(simulation, name, peak, critical) if critical else 0.0
        if now.resolved:
            is_supercritical = excess > 1 and rise.growth >= _LEAST_GROWTH and rise.accelerates()
            verdict = COLLAPSE if is_supercritical or rise.keeps_accelerating() else BOUNDED
        elif excess > _CLEARLY and model.elliptic and rise.growth >= 2:
            verdict = COLLAPSE  # by the theory of the second moment, which needs no history
        elif rise.growth >= 2 or excess > 1 / _CLEARLY:
            verdict = CANNOT_TELL
    elif rise.growth >= _RUNAWAY and rise.keeps_accelerating() and math.isinf(model.species[name].bounds[1]):
        verdict = CANNOT_TELL  # the terms say one thing, and the solution another
    if verdict == COLLAPSE and rise.was_resolved:
        left = rise.time_left()
        diffusion, at_peak = model.species[name].terms["diffusion"], _inputs_at(simulation, peak)
        error = rise.timing_error(
            lambda u: float(evaluate(diffusion, at_peak | {name: u})), simulation.tolerance
        )
        error += _REMAINDER_ERROR * left
        if not error < _USEFUL * (simulation.t - memory.start + left):
            left = error = None

    halfway = np.interp((memory.start - simulation.t) / 2, rise.times, rise.heights)
    return CollapseReport(
        species=name,
        verdict=verdict,
        collapses=verdict == COLLAPSE,
        resolved=now.resolved,
        growing=bool(peak.height > 2 * halfway and not rise.has_stalled()),
        peak=peak.height,
        place=peak.place,
        width=peak.width if math.isfinite(peak.width) else None,
        core_mass=_mass_within(simulation, name, peak, _CORE_WIDTHS),
        critical_mass=critical,
        blow_up_time=None if left is None else simulation.t + left,
        blow_up_error=error,
        time_left=left,
    )


def _prominence(simulation: Simulation, name: str) -> tuple[float, float]:
    """Species may differ in their units, so a peak counts against its own mean. Its height settles a tie."""
    row = simulation.diagnostics
    mean = row[f"{name}_mass"] / simulation.scheme.density_graph.total_volume
    return round(math.log10(row[f"{name}_max"] / mean)) if mean else 0, row[f"{name}_max"]


def _inputs_at(simulation: Simulation, peak: Peak) -> dict[str, float]:
    """All that a term may ask for, at the peak's own volume."""
    scheme = simulation.scheme
    graph, is_peak = scheme.density_graph, peak.distances == global_min(scheme.comm, peak.distances)
    inputs = simulation.system.quantities.inputs(graph, simulation.past.state, simulation.t)
    names = [*scheme.model.field_names, *scheme.model.derived, *graph.coordinates]
    return {name: global_max(scheme.comm, inputs[name][is_peak]) for name in names} | {"t": simulation.t}


def _mass_within(simulation: Simulation, name: str, peak: Peak, widths: float) -> float:
    masses = simulation.fields[name].dat.data_ro * simulation.scheme.density_graph.volumes
    return global_sum(simulation.scheme.comm, masses[peak.distances <= widths * peak.width])


def _share_of_critical(simulation: Simulation, name: str, peak: Peak, critical: float) -> float:
    """A narrow core's mass over what it needs: 8π inside, half at a wall, and a quarter in a corner."""
    scheme, graph = simulation.scheme, simulation.scheme.density_graph
    (signal,) = scheme.model.signals.values()
    place = _inputs_at(simulation, peak)
    spread, decay = (float(evaluate(term, place)) for term in (signal.diffusion, signal.decay))
    reach = min(math.sqrt(graph.total_volume), math.sqrt(spread / decay) if decay > 0 else math.inf)
    if peak.width > _NARROW * reach:
        return 0.0
    radius = _INNER_WIDTHS * peak.width
    inside = global_sum(scheme.comm, graph.volumes[peak.distances <= radius]) / (math.pi * radius**2)
    return _mass_within(simulation, name, peak, _INNER_WIDTHS) / (critical * min(max(inside, _CORNER), 1))
