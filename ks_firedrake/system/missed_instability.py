"""Compares a nearly uniform state with the dispersion relation, for an instability that the mesh hides."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..expressions import names_in
from ..meshes.radial import body_dimension
from ..model.derived import Coefficient, Convolution, DomainIntegral
from ..model.dispersion import Dispersion
from ..model.linear_terms import LinearTerms, direction_in
from ..model.tensors import principal_axes
from ..runtime.parallel import global_sum
from ..schemes.fluxes import Upwind
from ..schemes.plane_waves import PlaneWaves
from ..schemes.scheme import Scheme
from .state import State
from .system import System

#: A mesh resolves a mode if it has this many cells per wavelength, and the scheme's rate is right to this.
CELLS_PER_WAVE, GOOD_RATE = 10, 0.2
#: Below this fraction of the true rate, the scheme misses an instability.
MISSED = 0.5
# The state is sampled at these fractions of the volume. Multiples of the golden ratio alias with no pattern.
_SAMPLED_AT = np.arange(1, 34) * (math.sqrt(5) - 1) / 2 % 1
# The wavenumbers that are searched, as multiples of the domain's lowest, and the precision of the top rate.
_SEARCHED, _PRECISION = np.logspace(0, 9, 73), 0.02
# Before a scheme is said to miss a mode, this many of the mesh's wavenumbers are tried in its place.
_TRIED = 24
# An error of the rate that is below this fraction of its change over an octave only shifts a threshold.
_MARGINAL = 0.05
_MOST_HALVINGS = 40
# The derived quantities that have a value in the interior. The others belong to the boundary.
_INTERIOR = Coefficient | Convolution | DomainIntegral


@dataclass(frozen=True)
class MissedInstability:
    """A mode that grows on a uniform state of the model, but hardly or not at all on this mesh."""

    #: The uniform state.
    state: dict[str, float]
    #: The fastest mode's wavenumber and true growth rate. Both are infinite for an ill-posed model.
    wavenumber: float
    rate: float
    #: The power of 2 by which the cells along each side must be multiplied; None if no mesh will do.
    refinement: int | None
    #: Whether the mesh resolves the mode, and the state only lies between the true threshold and the mesh's.
    is_marginal: bool = False
    #: Whether species and signals live on different graphs, as in the scheme `dg`.
    has_two_graphs: bool = False

    def __str__(self) -> str:
        state = ", ".join(f"{name} = {value:.3g}" for name, value in self.state.items())
        if self.refinement is None:
            return (
                f"no mesh can show the instability of the uniform state {state}: the shorter a wave, the "
                "faster it grows. Add a term that damps short waves, such as a diffusion."
            )
        other = ' With scheme.name = "vertex", fewer may do.' if self.has_two_graphs else ""
        return (
            f"this mesh misses an instability of the uniform state {state}: a wave of length "
            f"{2 * math.pi / self.wavenumber:.3g} should grow at the rate {self.rate:.3g}. "
            f"Use {self.refinement} times as many cells along each side.{other}"
        )


def missed_instability(system: System, state: State, t: float) -> MissedInstability | None:
    """The instability that the scheme misses, if the state is nearly uniform over most of the domain.

    The state need not be steady, but must last while the mode grows. Call this on all ranks. A model with a
    fluid is not compared, and gives None.
    """
    scheme, model = system.scheme, system.scheme.model
    if len(model.elliptic) == len(model.spatial_names):
        return None
    # Under a flow or a tensor, the waves along each axis have a dispersion relation of their own.
    is_directed = direction_in(model) or model.tensors
    for axis in range(scheme.signal_graph.dimension) if is_directed else [None]:
        try:
            terms = _kept(model, LinearTerms, (0,) * (axis or 0) + (1,), body_dimension(scheme.mesh))
            with np.errstate(all="ignore"):
                missed = _Comparison(scheme, terms, _samples(system, terms.inputs, state, t), axis).missed()
        except (InputError, np.linalg.LinAlgError):  # the model has no linearisation at this state
            return None
        if missed:
            return missed
    return (
        _missed_along_principal_axes(system, state, t) if model.tensors and not direction_in(model) else None
    )


def _missed_along_principal_axes(system: System, state: State, t: float) -> MissedInstability | None:
    """A narrow cone of growing waves lies along a matrix's axis, where the mesh's error is largest too."""
    scheme, model = system.scheme, system.scheme.model
    tensors = model.tensors
    entries = [entry for tensor in tensors for row in tensor for entry in row]
    samples = _samples(system, sorted(set().union(*map(names_in, entries))), state, t)
    typical = {name: float(np.median(values)) for name, values in samples.items()}

    def along(direction: np.ndarray) -> _Comparison:
        terms = LinearTerms(model, tuple(direction), body_dimension(scheme.mesh))
        return _Comparison(scheme, terms, _samples(system, terms.inputs, state, t), None)

    periods = scheme.signal_graph.periods
    with np.errstate(all="ignore"):
        for direction in principal_axes(tensors, typical):
            comparison = along(direction)
            wavenumbers = comparison.growing_along(direction)
            if not len(wavenumbers):
                continue
            if periods.any():  # only whole waves fit into a period
                vector, longest = wavenumbers[0] * direction, 2 * np.pi / periods
                vector = np.where(periods > 0, np.round(vector / longest) * longest, vector)
                if not vector.any():
                    continue
                wavenumbers = np.linalg.norm([vector], axis=1)
                comparison = along(direction := vector / wavenumbers)
            if missed := comparison.missed_along(direction, wavenumbers, system, state, t):
                return missed
    return None


def _kept(owner: Any, make: Callable[..., Any], *arguments: Hashable) -> Any:
    """`make(owner, *arguments)`, which the owner keeps for later states and for a sweep's other runs."""
    kept = vars(owner).setdefault("_for_dispersion", {})
    if arguments not in kept:
        kept[arguments] = make(owner, *arguments)
    return kept[arguments]


def _samples(system: System, names: list[str], state: State, t: float) -> dict[str, np.ndarray]:
    """Some inputs at nodes that stand for equal volumes. All ranks get all of them."""
    graph, derived = system.scheme.signal_graph, system.scheme.derived
    ends = np.cumsum(graph.comm.allgather(graph.volumes.sum()))
    targets = _SAMPLED_AT * ends[-1]
    ours = targets[np.searchsorted(ends, targets) == graph.comm.rank]
    nodes = np.searchsorted(ends[graph.comm.rank] - graph.volumes.sum() + np.cumsum(graph.volumes), ours)
    inputs, columns = system.quantities.inputs(graph, state, t), []
    for name in names:
        is_interior = name not in derived or isinstance(derived[name], _INTERIOR)
        values = np.broadcast_to(inputs[name] if is_interior else 0.0, graph.owned)
        columns.append(values[nodes.clip(max=graph.owned - 1)])
    return dict(zip(names, np.hstack(graph.comm.allgather(np.reshape(columns, (len(names), len(nodes)))))))


class _Comparison:
    """The true and the discrete dispersion relation, at the most typical of some local states."""

    def __init__(
        self, scheme: Scheme, terms: LinearTerms, samples: dict[str, np.ndarray], axis: int | None
    ) -> None:
        self._scheme, self._terms, self._samples = scheme, terms, samples
        model, table = scheme.model, np.array(list(samples.values()))
        offsets = np.abs(table - np.median(table, axis=1, keepdims=True))
        typical = np.nan_to_num(offsets / offsets.mean(axis=1, keepdims=True)).sum(axis=0).argmin()
        self._inputs = {name: float(values[typical]) for name, values in samples.items()}
        self._theory = Dispersion(model, terms, self._inputs)
        self._waves: PlaneWaves = _kept(scheme.sampling, PlaneWaves, axis)
        graph = scheme.signal_graph
        #: Whether a flow carries the waves out of the domain.
        self._is_open = axis is not None and bool(direction_in(model)) and not graph.periodic_axes[axis]
        # Only a closed box has known modes. Any other domain is taken to hold all waves that fit into it.
        has_conditions = any(equation.boundary for equation in model.equations.values())
        self._is_closed_box = graph.fills_its_box and not (has_conditions or self._is_open)
        self._modes_near = self._waves.near if self._is_closed_box else self._waves.along_axes

    def missed(self) -> MissedInstability | None:
        theory = self._theory
        searched, rates = theory.scan(self._waves.longest.min() * _SEARCHED, _PRECISION)
        if not rates.max() > 0:
            return None
        is_ill_posed = rates[-1] * MISSED > theory.growth_rate(searched[-1] / 10) > 0
        is_fast = rates >= (1 - GOOD_RATE / 2) * rates.max()
        if is_fast[-1]:  # the rate levels off for short waves, so the longest of the fast ones will do
            searched, rates = searched[: is_fast.argmax() + 1], rates[: is_fast.argmax() + 1]
        # The domain's fastest mode lies beside one of the maxima.
        is_top = np.diff(np.sign(np.diff(rates, prepend=-math.inf, append=-math.inf))) < 0
        targets = searched[is_top & (rates > 0)]
        targets = targets[np.argsort(-rates[is_top & (rates > 0)])[:_TRIED]]
        vectors = self._modes_near(targets)
        wavenumbers = np.linalg.norm(vectors, axis=1)
        true_rates = theory.leading(wavenumbers).real
        wavenumber, rate = float(wavenumbers[true_rates.argmax()]), float(true_rates.max())
        if not rate > 0 or self._scheme_rate(vectors[[true_rates.argmax()]]) >= MISSED * rate:
            return None
        if not self._is_typical(wavenumber, rate) or self._is_washed_out(wavenumber, rate):
            return None
        # A slower instability of longer waves does not stand in for this one.
        lowest = searched[(searched < wavenumber) & (rates <= 0)].max(initial=searched[0])
        tried = np.geomspace(lowest, max(lowest, np.linalg.norm(np.pi / self._waves.spacings)), _TRIED)
        scheme_rate = self._scheme_rate(np.vstack([vectors[wavenumbers >= lowest], self._modes_near(tried)]))
        if scheme_rate >= MISSED * rate:
            return None
        state = {name: self._inputs[name] for name in self._terms.names}
        if is_ill_posed:
            return MissedInstability(state, math.inf, math.inf, None)
        variation = np.abs(theory.growth_rate(wavenumber * np.array([0.5, 2])) - rate).max()
        return MissedInstability(
            state,
            wavenumber,
            rate,
            self._refinement(wavenumber, rate),
            is_marginal=bool(rate - scheme_rate < _MARGINAL * variation),
            has_two_graphs=self._scheme.density_graph is not self._scheme.signal_graph,
        )

    def growing_along(self, direction: np.ndarray) -> np.ndarray:
        """Wavenumbers that grow in a direction. The first is that of the longest of the fast waves."""
        lower, upper = self._scheme.signal_graph.bounding_box
        longest = 2 * np.pi / (np.abs(direction) @ (upper - lower))
        searched, rates = self._theory.scan(longest * _SEARCHED, _PRECISION)
        index = int(np.argmax(rates >= (1 - GOOD_RATE / 2) * rates.max()))
        if not (rates[index] > 0 and index):
            return np.empty(0)
        return np.append(searched[index], searched[rates > 0][:_TRIED])

    def missed_along(
        self, direction: np.ndarray, wavenumbers: np.ndarray, system: System, state: State, t: float
    ) -> MissedInstability | None:
        """The first of some plane waves, if the scheme lets none of them grow nearly as fast as it should.

        The scheme's rates are projections of the Jacobian.
        """
        lower, wavenumber = self._scheme.signal_graph.bounding_box[0], float(wavenumbers[0])
        rate = float(self._theory.growth_rate(wavenumber))
        if not (rate > 0 and self._is_typical(wavenumber, rate)):
            return None
        uniform = {name: self._inputs[name] for name in self._terms.names}
        if MISSED * self._theory.growth_rate(10 * wavenumber) > rate and not self._waves.are_held(
            wavenumber * np.abs(direction)[None]
        ):
            return MissedInstability(uniform, math.inf, math.inf, None)
        names, y = self._terms.names, np.concatenate(list(state.blocks.values()))
        jacobian, found = system.jacobian(t, y), -math.inf
        change, product = jacobian.createVecs()

        def applied(name: str, wave: np.ndarray) -> dict[str, np.ndarray]:
            blocks = [wave if key == name else 0 * part for key, part in state.blocks.items()]
            change.array[:] = np.concatenate(blocks)
            jacobian.mult(change, product)
            return {key: part.copy() for key, part in system.split(product).items()}

        def on_mesh(name: str, k: float) -> np.ndarray:
            """A cosine, with the ripple that it takes on where the nodes have unlike neighbourhoods."""
            graph = state[name].graph
            wave = np.cos(k * (graph.positions - lower) @ direction)
            image = applied(name, wave)[name]
            own = global_sum(graph.comm, wave * image) / global_sum(graph.comm, wave**2 * graph.volumes)
            ripple = image / graph.volumes - own * wave
            size = global_sum(graph.comm, ripple**2 * graph.volumes)
            damping = own * size - global_sum(graph.comm, ripple * applied(name, ripple)[name])
            return wave + size / damping * ripple if damping > abs(own) * size else wave

        for k in wavenumbers[self._waves.are_held(wavenumbers[:, None] * np.abs(direction))]:
            waves = {name: on_mesh(name, k) for name in names}
            matrix = np.empty((len(names),) * 2)
            for column, name in enumerate(names):
                parts = applied(name, waves[name])
                matrix[:, column] = [
                    global_sum(system.comm, wave * parts[key])
                    / global_sum(system.comm, wave**2 * state[key].graph.volumes)
                    for key, wave in waves.items()
                ]
            found = max(found, float(self._theory.rates_of(matrix)))
        if found >= MISSED * rate:
            return None
        # The rate's error falls as h².
        cells = CELLS_PER_WAVE * wavenumber * self._waves.spacings.max() / (2 * np.pi)
        factor = max(2, cells, math.sqrt((1 - found / rate) / GOOD_RATE) if math.isfinite(found) else 0)
        return MissedInstability(uniform, wavenumber, rate, 2 ** math.ceil(math.log2(factor)))

    def _scheme_rate(self, vectors: np.ndarray) -> float:
        """The largest rate that the scheme gives those of the waves that the mesh holds."""
        vectors = vectors[self._waves.are_held(vectors)]
        if not self._scheme.flux:  # a weak form's own rate is not known
            return float(self._theory.growth_rate(np.linalg.norm(vectors, axis=1)).max(initial=-math.inf))
        seen = np.reshape([self._waves.as_seen(vector, self._is_closed_box) for vector in vectors], (-1, 3))
        is_seen = np.isfinite(seen).all(axis=1)
        wavenumbers = np.linalg.norm(vectors[is_seen], axis=1)
        rates = self._discrete_rates(wavenumbers, seen[is_seen].T, self._waves.spacings.max())
        return float(rates.max(initial=-math.inf))

    def _discrete_rates(self, wavenumbers: Any, seen: Any, spacing: Any) -> np.ndarray:
        """:param seen: k² as the species and as the signals see it, and the overlap of their graphs."""
        for_species, for_signals, overlaps = seen
        if self._scheme.signal_graph.degree > 1:  # its first derivatives are far better than differences
            spacing = 0.0
        is_upwind = isinstance(self._scheme.flux, Upwind)
        return self._theory.discrete_growth_rate(
            for_species, for_signals, overlaps, spacing, is_upwind, wavenumbers
        )

    def _is_washed_out(self, wavenumber: float, rate: float) -> bool:
        """Whether the mode crosses the domain at its group velocity before it has grown by the factor e."""
        if not self._is_open:
            return False
        nearby = wavenumber * np.array([0.99, 1.01])
        speed = np.ptp(self._theory.leading(nearby).imag) / np.ptp(nearby)
        return bool(speed > rate * np.pi / self._waves.longest[0])

    def _is_typical(self, wavenumber: float, rate: float) -> bool:
        """Whether the mode grows about as fast in most of the domain, and still does after one e-folding."""
        later = dict(self._inputs)
        for name, change in zip(self._terms.names, self._theory.drift(1 / rate)):
            later[name] += change
        if "t" in later:
            later["t"] += 1 / rate
        inputs = {name: np.append(values, later[name]) for name, values in self._samples.items()}
        k = np.array(wavenumber)
        systems = self._terms.at(inputs).system(k, self._terms.transforms(k))
        is_finite, ratios = np.isfinite(systems).all(axis=(1, 2)), np.zeros(len(systems))
        ratios[is_finite] = self._theory.rates_of(systems[is_finite]) / rate
        agrees = (ratios > MISSED) & (ratios < 1 / MISSED)
        return bool(agrees[-1] and agrees[:-1].mean() > 1 / 2)

    def _refinement(self, wavenumber: float, rate: float) -> int:
        """The factor on the cells that resolves the mode, by the symbols of the scheme on a uniform line."""
        scheme, factors = self._scheme, 2.0 ** np.arange(1, _MOST_HALVINGS + 1)
        phases = wavenumber * self._waves.spacings.max() / factors
        squares = wavenumber**2 * (1 - (1 - np.sinc(phases / (2 * np.pi)) ** 2) ** scheme.signal_graph.degree)
        overlaps = np.ones(len(phases)) if scheme.density_graph is scheme.signal_graph else np.cos(phases / 2)
        rates = self._discrete_rates(wavenumber, (squares, squares, overlaps), phases / wavenumber)
        is_resolved = (phases <= 2 * np.pi / CELLS_PER_WAVE) & (rates >= (1 - GOOD_RATE) * rate)
        return int(factors[is_resolved].min(initial=factors[-1]))
