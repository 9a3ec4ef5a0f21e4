"""The part of a species' equation that is local to a volume: storage, reactions, drift and μ."""

from abc import abstractmethod
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..errors import SolverError
from ..parallel import global_sum, total
from ..pointwise.kernel import Kernel
from ..pointwise.program import evaluate, tabulate
from ..pointwise.slot import Slot
from ..pointwise.symbols import Expr, derivative, slope
from . import slots
from .balance import Balance, Stage
from .boundary import FixedValues
from .graph import Graph
from .lagged_reactions import bound_preserving
from .state import Inputs, State
from .transport import Transport

_GAIN = Slot.array("gain")
_LOSS = Slot.array("loss")
_STEP = Slot.array("step")
_LIMITED = Slot.array("limited")
_MOST = Slot.number("most")
_U, _START, _VOLUME, _DRIFT = slots.U.here, slots.START.here, slots.VOLUME.here, slots.DRIFT.here
#: The share of its gap to a singularity that one Newton step may close.
MOST_OF_THE_GAP = 0.99
# A residual below this share of the upper bound is too small to call its volume stuck.
_NEGLIGIBLE = 1e-12


class SpeciesBalance(Balance):
    """A subclass adds the transport. Linearised, the growth is gain − loss·u, from the known fields."""

    #: Whether the storage term is volume·(u − start); if not, the subclass adds its own.
    lumped = True
    #: Whether the transport goes through μ, and so has its singularities.
    uses_mu = True

    def __init__(self, transport: Transport, graph: Graph) -> None:
        species = transport.species
        fixed = FixedValues(
            species.boundary, graph, f"species.{species.name}.boundary", (0, species.upper_bound)
        )
        super().__init__(species.name, graph, fixed)
        self.transport, self.upper_bound = transport, species.upper_bound
        self.mu, self.drift, self.mu_slope = np.zeros((3, graph.with_ghosts_size))
        self.data: dict[str, Any] = {
            slots.U: self.values,
            slots.RESIDUAL: self.residual,
            slots.VOLUME: graph.volumes,
            slots.WEIGHT: self.weight,
            slots.MU: self.mu,
            slots.DRIFT: self.drift,
            slots.SLOPE: self.mu_slope,
        }
        self._source = 0
        if species.grows:
            self.data[_GAIN], self.data[_LOSS] = np.zeros((2, graph.owned))
            self._source = _VOLUME * (_GAIN.here - _LOSS.here * _U)
        self._stored = _VOLUME * (_U - _START)
        self._drift_slopes: dict[str, tuple[Kernel, np.ndarray]] = {}
        self._local_residual, self._local_jacobian = self._compile_residual(), self._compile_jacobian()
        self._step_limit = self._compile_step_limit()

    def prepare(self, stage: Stage, linearised: bool) -> None:
        self.stage, self._state, self.pace = stage, stage.known, 1 / stage.dt
        self.move_to(stage.known, stage.t)
        self.data |= {slots.START: stage.start[self.name].values, slots.DT: stage.dt, "t": stage.t}
        grows = self.transport.species.grows
        if grows and not linearised:
            self.data[_GAIN][:] = self.data[_LOSS][:] = 0
        kernel = self._drift_and_growth if grows and linearised else self._drift_alone
        sums = total(self.graph.comm, kernel(self.graph.owned, Inputs(self.graph, stage.known, self.data)))
        for value, term in zip(sums, ("growth", "sensitivity or external potential")):
            if not np.isfinite(value):
                raise SolverError(f"the {term} of {self.name} is not finite for the present fields")
        self.amount = float(sums[0])
        if self.transport.species.boundary.values:
            self.amount += global_sum(
                self.graph.comm, self.graph.volumes[self.fixed_nodes] * self.boundary_values
            )
        self.graph.update_ghosts(self.drift)

    def follow(self, state: State) -> None:
        self._state = state
        self._drift_alone(self.graph.owned, Inputs(self.graph, state, self.data))
        self.graph.update_ghosts(self.drift)

    def assemble_local_residual(self) -> None:
        """Overwrite the residual with the local terms, and bring μ up to date."""
        self.defect = self._local_residual(self.graph.owned, self.data)[0]
        self.graph.update_ghosts(self.values)
        self.graph.update_ghosts(self.mu)

    def assemble_local_jacobian(self, entries: np.ndarray, diagonal: np.ndarray) -> None:
        """Overwrite the `diagonal` places of `entries`, and bring the slope of μ up to date."""
        self._local_jacobian(self.graph.owned, self.data | {slots.ENTRIES: entries, slots.DIAGONAL: diagonal})
        self.graph.update_ghosts(self.mu_slope)

    def steering(self, unknowns: Collection[str]) -> list[str]:
        """Those of `unknowns` that the drift depends on."""
        return [name for name in self.transport.species.sensitivity if name in unknowns]

    def drift_slope(self, signal: str) -> np.ndarray:
        """The derivative of the drift by a signal, with ghosts."""
        if signal not in self._drift_slopes:
            store = ("pull[i] = {}", derivative(self.transport.species.drift, signal))
            kernel = Kernel(self.graph.comm, [store], targets=[slots.PULL])
            self._drift_slopes[signal] = kernel, np.zeros(self.graph.with_ghosts_size)
        kernel, slopes = self._drift_slopes[signal]
        kernel(self.graph.owned, Inputs(self.graph, self._state, self.data | {slots.PULL: slopes}))
        self.graph.update_ghosts(slopes)
        return slopes

    def limit_step(self, step: np.ndarray, most: float) -> int:
        arrays = self.data | {_MOST: most, _STEP: step.copy(), _LIMITED: step}
        return int(self._step_limit(self.graph.owned, arrays)[0])

    def conserve(self, step: np.ndarray) -> None:
        """Add to a Newton step, which is subtracted, what a loose linear solve has left out of the mass.

        That is known beforehand if any growth is linearised, as the balance is then linear in the values.
        """
        graph, new = self.graph, self.values[: self.graph.owned] - step
        volumes = graph.volumes
        if self.transport.species.grows:
            volumes = volumes * (1 + self.stage.dt * self.data[_LOSS])
        shape = np.maximum(new * (1 - new / self.upper_bound), 0)
        excess, capacity = total(graph.comm, np.array([self.defect - volumes @ step, volumes @ shape]))
        if abs(excess) < capacity:
            step += excess / capacity * shape

    def linearised_source(self) -> float:
        """The rate at which gain and loss add mass, at the last residual."""
        if not self.transport.species.grows:
            return 0.0
        return float(total(self.graph.comm, self._source_sum(self.graph.owned, self.data))[0])

    def diffusion_number(self) -> float:
        """dt·diffusion/h² at the mean density: how hard the stage is for a local preconditioner."""
        return self.stage.dt * self._diffusion_rate

    def energy(self, state: State) -> np.ndarray:
        """This rank's share of ∫F(u) + u·drift, and of the size that sets its round-off."""
        self.values[: self.graph.owned] = state[self.name].values
        return self._energy(self.graph.owned, Inputs(self.graph, state, self.data))

    @abstractmethod
    def dissipation(self) -> float:
        """This rank's share of the rate at which transport lowers the energy that was last computed."""

    @cached_property
    def _diffusion_rate(self) -> float:
        graph, species = self.graph, self.transport.species
        density = min(self.amount / graph.total_volume, species.upper_bound / 2)
        conductance = 2 * global_sum(graph.comm, graph.transmissibility[: graph.owned_links])
        inputs = Inputs(graph, self.stage.known, {"t": self.stage.t, self.name: density})
        diffusion = evaluate(species.terms["diffusion"], inputs, graph.owned)
        return global_sum(graph.comm, diffusion) / graph.size * conductance / graph.total_volume

    @cached_property
    def _drift_alone(self) -> Kernel:
        drift = self.transport.species.drift
        return Kernel(
            self.graph.comm, [("drift[i] = {}", drift)], [_VOLUME * _START, abs(drift)], [slots.DRIFT]
        )

    @cached_property
    def _drift_and_growth(self) -> Kernel:
        transport, species = self.transport, self.transport.species
        bound = transport.bound if transport.bounded else None
        gain, loss = bound_preserving(species.growth, self.name, bound)
        stores = [("drift[i] = {}", species.drift), ("gain[i] = {}", gain), ("loss[i] = {}", loss)]
        sums = [_VOLUME * (_START + slots.DT.here * gain), abs(species.drift)]
        return Kernel(self.graph.comm, stores, sums, [slots.DRIFT, _GAIN, _LOSS])

    @property
    def _local_terms(self) -> Expr:
        return (self._stored if self.lumped else 0) - slots.DT.here * self._source

    def _compile_residual(self) -> Kernel:
        mu = self.transport.potential(_U) + _DRIFT
        stores = [("residual[i] = {}", slots.WEIGHT.here * self._local_terms), ("mu[i] = {}", mu)]
        return Kernel(
            self.graph.comm, stores, [self._stored - slots.DT.here * self._source], [slots.RESIDUAL, slots.MU]
        )

    def _compile_jacobian(self) -> Kernel:
        stores = [
            ("entries[diagonal[i]] = {}", slots.WEIGHT.here * derivative(self._local_terms, slots.U)),
            ("slope[i] = {}", derivative(self.transport.potential(_U), slots.U)),
        ]
        return Kernel(self.graph.comm, stores, targets=[slots.ENTRIES, slots.SLOPE], indices=[slots.DIAGONAL])

    @cached_property
    def _source_sum(self) -> Kernel:
        return Kernel(self.graph.comm, sums=[self._source])

    @cached_property
    def _energy(self) -> Kernel:
        transport, drift = self.transport, self.transport.species.drift
        internal, potential = transport.energy(_U), transport.potential(_U)
        # The last term stands for the round-off in μ, which is there even where μ is 0.
        size = abs(internal) + _U * (abs(drift) + abs(potential - transport.potential(_U / 2)))
        stores = [("drift[i] = {}", drift), ("mu[i] = {}", potential + drift)]
        sums = [_VOLUME * (internal + _U * drift), _VOLUME * size]
        return Kernel(self.graph.comm, stores, sums, [slots.DRIFT, slots.MU])

    def _compile_step_limit(self) -> Kernel:
        """A step may close most of the gap to a singularity: μ's, ε beyond a bound, or that of M = √u."""
        transport, step = self.transport, _STEP.here

        def limit(gap: Expr, bound: float, margin: Expr) -> Expr:
            if not np.isfinite(tabulate(lambda u: slope(transport.species.mobility, u), bound)):
                return MOST_OF_THE_GAP * gap
            return ufl.min_value(MOST_OF_THE_GAP * (gap + margin), gap) if self.uses_mu else gap

        step = ufl.min_value(step, limit(_U, 0.0, transport.epsilon))
        # Degenerate diffusion would overshoot all the mass that there is by far.
        step = ufl.max_value(step, _U - 2 * _MOST.here / _VOLUME)
        creeping = 0
        if transport.bounded:
            room = transport.bound - _U
            step = ufl.max_value(step, -limit(room, float(transport.bound), transport.margin))
            # Next to a singularity Newton's steps are tiny too, but they multiply the gap. Full
            # volumes then make the system look so stiff that any residual could be round-off.
            multiplies = ufl.Or(step > room + transport.margin, -step > _U + transport.epsilon)
            matters = abs(slots.RESIDUAL.here) > _NEGLIGIBLE * transport.bound
            creeping = ufl.conditional(ufl.And(multiplies, matters), 1, 0)
        return Kernel(self.graph.comm, [("limited[i] = {}", step)], [creeping], [_LIMITED])
