"""Tells a collapse from a bounded peak, and says where and when it happens."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..meshes.geometry import is_periodic
from ..model.equations import PLACE_AND_TIME
from ..model.gradient_flow import NoEnergyLaw, gradient_flow
from ..model.terms import constant_value
from ..parallel import global_max, global_min, global_sum
from ..pointwise.program import evaluate, tabulate
from ..pointwise.symbols import Expr, slope, symbol
from ..schemes.fluxes import ScharfetterGummel
from ..schemes.scheme import Scheme
from .simulation import Simulation

# The classical profile falls to a quarter at its width, and holds 99% of its mass within ten widths.
_CORE_WIDTHS = 10
_CELLS_PER_WIDTH = 2.5
_LEAST_GROWTH = 5


@dataclass(frozen=True)
class CollapseReport:
    """The highest peak of a species. `str()` gives it in words."""

    species: str
    collapses: bool
    resolved: bool
    #: Whether the peak has at least doubled over the second half of the run.
    growing: bool
    peak: float
    place: list[float]
    #: The distance at which the density has fallen to a quarter; None if it never does.
    width: float | None
    #: The mass within ten widths.
    core_mass: float
    #: 8π in the model's units, for classical Keller–Segel in 2D; otherwise None.
    critical_mass: float | None
    #: None without a collapse.
    blow_up_time: float | None
    #: From now to the blow-up. It stays exact when `blow_up_time` has become equal to t.
    time_left: float | None

    def __str__(self) -> str:
        place = f"({', '.join(f'{coordinate:.6g}' for coordinate in self.place)})"
        if self.collapses:
            text = (
                f"collapse of {self.species} at {place}: peak {self.peak:.3g}, estimated blow-up time "
                f"{self.blow_up_time:.6g}, mass in the core {self.core_mass:.4g}"
            )
            if self.critical_mass:
                scaled = "" if math.isclose(self.critical_mass, 8 * math.pi) else " in the model's units"
                text += f" (8π{scaled} is {self.critical_mass:.4g})"
        else:
            text = f"no collapse of {self.species}: peak {self.peak:.3g} at {place}"
            text += ", still growing, but not yet like a blow-up" * (self.growing and self.resolved)
        if not self.resolved:
            text += ". The mesh no longer resolves the peak, so its height and timing depend on the mesh"
        return text + "."


def collapse_report(simulation: Simulation, species: str | None = None) -> CollapseReport:
    """Judge the present state and its history; by default for the species with the highest peak."""
    scheme = simulation.scheme
    name = species or max(scheme.model.species, key=lambda name: simulation.diagnostics[f"{name}_max"])
    graph, comm, values = scheme.density_graph, scheme.comm, simulation.fields[name].dat.data_ro
    dimension = scheme.mesh.topological_dimension
    peak = global_max(comm, values)
    # Symmetric data have equal peaks up to round-off; take the same one on any number of ranks.
    highest = np.flatnonzero(values >= peak * (1 - 1e-9))
    candidates = zip(graph.positions[highest].round(14).tolist(), graph.volumes[highest])
    place, volume = max(filter(None, comm.allgather(max(candidates, default=None))))

    distance = _distances(scheme, np.array(place))
    width = global_min(comm, distance[values < peak / 4])
    resolved = bool(width >= _CELLS_PER_WIDTH * volume ** (1 / dimension))
    core_mass = global_sum(comm, (values * graph.volumes)[distance <= _CORE_WIDTHS * width])
    critical = _critical_mass(scheme, name)

    # Times count from now, since near a blow-up they are all the same to round-off.
    history = [
        [float(Fraction(t) + Fraction(rest) - simulation.clock), height]
        for t, height, rest in simulation.memory.peaks[name]
    ]
    times, peaks = _rise(history, peak)
    collapses, left = False, None
    if (
        peak > 0
        and peak >= _LEAST_GROWTH * peaks[0] > 0
        and math.isfinite(width)
        and _can_blow_up(scheme, name)
    ):
        levels = peak / 2.0 ** np.arange(int(math.log2(peak / peaks[0])) + 1)
        doubling_times = -np.diff(np.interp(-1 / levels, -1 / peaks, times))  # the latest first
        faster = doubling_times[:-1] < 0.8 * doubling_times[1:]
        accelerating = faster[:-1] & faster[1:]
        if resolved:
            # Far into a collapse one doubling may be noisy, so also compare three with the three before.
            sustained = (
                len(doubling_times) >= 6 and doubling_times[:3].sum() < 0.4 * doubling_times[3:6].sum()
            )
            collapses = bool(accelerating[:1].any() or sustained)
        elif critical:  # a right-angled corner needs only a quarter
            collapses = core_mass > critical / (4 if accelerating.any() else 1)
        else:
            collapses = bool(accelerating.any())
        if collapses:
            left = _blow_up_time(times, peaks, bool(accelerating.any()))
    growing = bool(peak > 2 * np.interp((simulation.memory.start - simulation.t) / 2, times, peaks))
    finite_width = width if math.isfinite(width) else None
    when = None if left is None else simulation.t + left
    return CollapseReport(
        name, collapses, resolved, growing, peak, place, finite_width, core_mass, critical, when, left
    )


def _distances(scheme: Scheme, place: np.ndarray) -> np.ndarray:
    offsets = np.abs(scheme.density_graph.positions - place)
    if is_periodic(scheme.mesh):
        for axis, (lower, upper) in enumerate(zip(*scheme.signal_graph.bounding_box)):
            if global_max(scheme.comm, scheme.signal_graph.positions[:, axis]) < upper - 1e-9 * (
                upper - lower
            ):
                offsets[:, axis] = np.minimum(offsets[:, axis], upper - lower - offsets[:, axis])
    return np.linalg.norm(offsets, axis=1)


def _rise(history: list[list[float]], peak: float) -> tuple[np.ndarray, np.ndarray]:
    """The records that the peak set on its climb from its lowest to its present height.

    Only records count, since a peak that hops from cell to cell goes up and down.
    """
    lowest = min(range(len(history)), key=lambda index: history[index][1])
    records = [history[lowest]]
    for time, height in history[lowest:]:
        if 1.05 * records[-1][1] < height < peak / 1.05 and time < 0:
            records.append([time, height])
        elif height >= peak / 1.05 and len(records) > 1:
            break
    has_faded = peak < 0.2 * max(height for _, height in history[lowest:])
    times, peaks = np.array([*([] if has_faded else records), [0.0, peak]]).T
    return times, peaks


def _blow_up_time(times: np.ndarray, peaks: np.ndarray, accelerated: bool) -> float:
    """Follow 1/peak to 0 from where the peak grew fastest, which is before the mesh slowed it.

    If the mesh slowed it from the start, the steepest rise is all there is to go by.
    """
    if not accelerated:
        return float(times[1 + np.argmax(np.diff(peaks) / np.diff(times))])
    rates = np.diff(np.log(peaks)) / np.diff(times)
    # What follows the first arrest, such as a jump into a corner, is the mesh's doing.
    arrested = (rates < np.maximum.accumulate(rates) / 8) & (peaks[1:] > _LEAST_GROWTH * peaks[0])
    step = int(np.argmax(rates[: 1 + np.argmax(arrested)] if arrested.any() else rates))
    return float(times[step + 1] + (times[step + 1] - times[step]) / (peaks[step + 1] / peaks[step] - 1))


def _can_blow_up(scheme: Scheme, name: str) -> bool:
    """False for the models that are known to stay bounded, judged by their terms at large values.

    The onset of a pattern accelerates too, so the history alone could mistake it for a collapse.
    """
    model, dimension = scheme.model, scheme.mesh.topological_dimension
    species, large = model.species[name], np.array([1e6, 1e9])
    if math.isfinite(species.upper_bound):
        return False

    def keeps_up(expr: Expr, power: float) -> bool:
        """Whether `expr` is positive and grows at least like that power of the fields."""
        inputs = dict.fromkeys(PLACE_AND_TIME, 0.0) | dict.fromkeys(model.field_names, large)
        low, high = evaluate(expr, inputs, 2) / large**power
        return bool(high >= 0.99 * low > 0)

    diffusion_wins = keeps_up(slope(species.potential.derivative, symbol(name)), 0.01 - 2 / dimension)
    death_wins = dimension <= 2 and keeps_up(-species.growth, 2)
    feeds_back = any(
        keeps_up(sensitivity(symbol(signal)), -1) and keeps_up(model.signals[signal].production, 0.5)
        for signal, sensitivity in species.sensitivity.items()
    )
    return feeds_back and not (diffusion_wins or death_wins)


def _critical_mass(scheme: Scheme, name: str) -> float | None:
    model = scheme.model
    species = model.species[name]
    if (
        scheme.mesh.topological_dimension != 2
        or len(model.field_names) != 2
        or ScharfetterGummel().objection(species)
    ):
        return None
    try:
        weights = gradient_flow(model).weights
    except NoEnergyLaw:
        return None
    if len(weights) != 2:
        return None
    ((signal, sensitivity),) = species.sensitivity.items()
    pull, diffusion, mobility = (
        float(tabulate(f, 1.0)) for f in (sensitivity, species.diffusion, species.mobility)
    )
    spread = constant_value(model.signals[signal].diffusion)
    # The weight is sensitivity/production.
    return 8 * math.pi * diffusion * spread * weights[signal] / (mobility * pull**2) if spread else None
