"""What a search for an accuracy keeps of each run, and how two such runs differ."""

import math
from dataclasses import dataclass

import numpy as np

from ..model.fluid import VELOCITY
from ..output.frames import present_frame
from ..runtime.parallel import global_max
from ..simulation.diagnostics import Row
from ..simulation.simulation import Simulation
from ..storage.series import Frame
from ..system.state import Field

# A fluid that is no faster than this multiple of its round-off is at rest.
_FLUID_NOISE = 1e3
#: A field that has fallen below this fraction of its largest size counts as 0. The rest may be round-off.
VANISHED = 1e-12
# A step is clearly shorter than another below this fraction of its length.
_SHORTER = 0.9
# Two runs may have equally long steps for at most this fraction of the time.
_MOST_ALIKE = 0.25
# Halving the cells doubles the nodes or more. A mesh is clearly finer than another above this factor.
_FINER = 1.3
# A finer mesh flattens a field clearly more slowly below this fraction of the coarser one's rate.
_CLEARLY_SLOWER = 0.75
# Two halvings of the cells leave a quarter of a smooth rise between neighbours, and half or more of a jump.
_STAYS = 0.45


@dataclass
class ComparedRun:
    """The last state and the steps of a run. The simulation itself would hold far more memory."""

    frame: Frame
    #: By field, and for a fluid's velocity: the nodes' positions, volumes and values.
    nodes: dict[str, tuple[np.ndarray, ...]]
    #: For each of those, the size below which it is round-off.
    noise: dict[str, float]
    #: The start, and the end of each step.
    times: np.ndarray
    unknowns: int
    #: By field, at those times: the range of its values, as a fraction of its last size.
    ranges: dict[str, np.ndarray]
    #: By field, the largest difference between two linked nodes.
    largest_rises: dict[str, float]

    @classmethod
    def of(cls, simulation: Simulation, rows: list[Row]) -> "ComparedRun":
        state, fluid, comm = simulation.past.state, simulation.system.fluid, simulation.scheme.comm
        found = {
            name: (state[name].graph, state[name].values) for name in simulation.scheme.model.typed_names
        }
        graph = simulation.scheme.signal_graph
        found |= {name: (graph, state[name].on(graph)) for name in simulation.compartments}
        noise = {name: VANISHED * simulation.memory.scales[name] for name in found}
        if fluid and state.fluid is not None:
            found[VELOCITY] = fluid.elements.graph, fluid.elements.at_vertices(state.fluid)
            noise[VELOCITY] = _FLUID_NOISE * fluid.noise
        nodes = {
            name: tuple(
                np.concatenate(comm.allgather(part)) for part in (graph.positions, graph.volumes, values)
            )
            for name, (graph, values) in found.items()
        }
        unknowns = simulation.scheme.density_graph.size
        ranges = {
            name: np.array([row[f"{name}_max"] - row[f"{name}_min"] for row in rows])
            / (max(state[name].magnitude, noise[name]) or 1.0)
            for name in simulation.scheme.model.typed_names
        }
        times = np.array([row["t"] for row in rows])
        rises = {name: _largest_rise(state[name]) for name in simulation.scheme.model.typed_names}
        return cls(present_frame(simulation), nodes, noise, times, unknowns, ranges, rises)

    def has_a_jump(self, name: str, coarser: "ComparedRun") -> bool:
        """Whether a field is discontinuous, to judge by a run whose cells are four times as wide."""
        return self.largest_rises.get(name, 0.0) > max(
            _STAYS * coarser.largest_rises.get(name, 0.0), self.noise[name]
        )

    def distances_from(self, other: "ComparedRun") -> dict[str, float]:
        """The relative L² distance of each field, measured on this run's nodes."""
        distances = {}
        for name, (positions, volumes, values) in self.nodes.items():
            others = other.frame.sample(name, positions[:, : other.frame.dimension])[0]
            unit = max(np.abs(values).max(), np.abs(others).max())
            if unit <= max(self.noise[name], other.noise[name]):
                distances[name] = 0.0
                continue
            error, size = (np.sum(volumes @ (part / unit) ** 2) for part in (values - others, values))
            distances[name] = math.sqrt(error / size) if size else 1.0
        return distances

    def flattened_by_the_mesh(self, coarser: "ComparedRun", accuracy: float) -> str | None:
        """A field that ends flat in both runs, but whose variation may last to the end on a fine mesh.

        Numerical diffusion flattens a field at a rate that falls at least in proportion to the cells' size.
        """
        for name in self.ranges:
            own, other = (run._flattening_rate(name, accuracy) for run in (self, coarser))
            if 0 < own < _CLEARLY_SLOWER * other and (2 * own - other) * np.ptp(self.times) < 1:
                return name
        return None

    def _flattening_rate(self, name: str, accuracy: float) -> float:
        """One over the time that a field's range takes from its peak to below the accuracy, or else 0."""
        ranges = self.ranges[name]
        above = np.flatnonzero(ranges > accuracy)
        if not len(above) or above[-1] + 1 == len(ranges):
            return 0.0
        around = [above[-1] + 1, above[-1]]
        return float(
            1 / (np.interp(accuracy, ranges[around], self.times[around]) - self.times[ranges.argmax()])
        )

    def is_finer_than(self, other: "ComparedRun") -> bool:
        return self.unknowns > _FINER * other.unknowns

    def step_shared_with(self, looser: "ComparedRun") -> float | None:
        """The typical step at times when this run's steps are not clearly shorter than those of `looser`.

        None if such times are rare. Otherwise something other than the tolerance has limited the steps, and
        the two runs can agree whatever their error.
        """
        edges = np.union1d(self.times, looser.times)
        own, others = (
            np.diff(run.times)[np.searchsorted(run.times, edges[:-1], side="right") - 1]
            for run in (self, looser)
        )
        durations = np.diff(edges) * (own > _SHORTER * others)
        if durations.sum() <= _MOST_ALIKE * np.ptp(edges):
            return None
        return float(np.average(own, weights=durations))


def _largest_rise(field: Field) -> float:
    graph, values = field.graph, field.graph.with_ghosts(field.values)
    return global_max(graph.comm, np.abs(values[graph.second] - values[graph.first]))
