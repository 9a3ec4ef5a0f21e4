"""Finds the mesh, the degree and the tolerance with which a case reaches an accuracy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..analysis.collapse import collapse_report
from ..analysis.stability import stability_verdict
from ..cases.build import Case
from ..errors import InputError
from ..meshes.memory import NotEnoughMemory, check_memory
from ..model.fluid import VELOCITY
from ..output.frames import present_frame
from ..output.series import Frame
from ..schemes.fluxes import Upwind
from ..simulation.observer import INTERRUPTED
from ..simulation.simulation import Simulation
from .degree_choice import COST_OF_A_NODE, at_high_degree, halvings_needed

# The range of the time tolerances that are tried. The best accuracy leaves a decade to check it against.
_LOOSEST, _TIGHTEST, _BEST_ACCURACY = 1e-2, 1e-9, 1e-8
# Ten times less tolerance gives at least this many times less error, even where errors happen to cancel.
_GAIN_PER_DECADE = 3
# Differences that fall more slowly are no sign of convergence, unless they are this far below the target.
_LOWEST_ORDER, _NEGLIGIBLE = 0.5, 1e-2
# Refining in space, or in time, is given up after it has done no good so many times in a row.
_PATIENCE = 3
# With an error in time of so many times the target, the one in space is not worth its runs yet.
_HOPELESS = 2
# A fluid that is no faster than so many times its round-off is at rest.
_FLUID_NOISE = 1e3
# The finest mesh has so many halvings, and the coarsest of degree 1 so many cells along each side.
_MOST_HALVINGS, _FEWEST_CELLS = 14, 8
# A higher order is seen on coarse meshes, but not relied on: a weak singularity may lie beneath it.
_MOST_TRUSTED_ORDER = 3


@dataclass
class Estimate:
    """The content of accuracy.json. Errors are relative, in L², at the end, of the worst field or fluid."""

    accuracy: float
    reached: bool = False
    #: The sum of the two below; None if either is unknown.
    error: float | None = None
    error_in_space: float | None = None
    error_in_time: float | None = None
    observed_order: float | None = None
    cells: int | list[int] | None = None
    tolerance: float | None = None
    #: Why the search stopped short.
    reason: str | None = None
    degree: int = 1

    def __str__(self) -> str:
        settings = f"mesh.cells = {self.cells}, " * bool(self.cells)
        settings += (
            f"scheme.degree = {self.degree}, " * (self.degree > 1) + f"time.tolerance = {self.tolerance:g}"
        )
        space, time = (
            "unknown" if e is None else f"{e:.2g}" for e in (self.error_in_space, self.error_in_time)
        )
        order = "" if self.observed_order is None else f" at order {self.observed_order:.2g}"
        whole = "unknown" if self.error is None else f"{self.error:.2g}"
        return f"{settings}: estimated error {whole} (in space {space}{order}, in time {time})"


class GaveUp(Exception):
    """The message says why."""


class _Stopped(GaveUp):
    """By a signal."""


@dataclass
class _Outcome:
    """What comparisons need of a run. The run itself would keep its memory."""

    frame: Frame
    #: By field, and for a fluid's velocity: the nodes' positions, volumes and values.
    nodes: dict[str, tuple[np.ndarray, ...]]
    #: For each of those, the size below which it is round-off.
    noise: dict[str, float]

    @classmethod
    def of(cls, simulation: Simulation) -> "_Outcome":
        state, fluid, comm = simulation.past.state, simulation.system.fluid, simulation.scheme.comm
        found, noise = {name: (field.graph, field.values) for name, field in state.items()}, {}
        if fluid and state.fluid is not None:
            found[VELOCITY], noise[VELOCITY] = (
                (fluid.graph, fluid.at_vertices(state.fluid)),
                _FLUID_NOISE * fluid.noise,
            )
        nodes = {
            name: tuple(
                np.concatenate(comm.allgather(part)) for part in (graph.positions, graph.volumes, values)
            )
            for name, (graph, values) in found.items()
        }
        return cls(present_frame(simulation), nodes, noise)

    def distance_from(self, coarser: "_Outcome") -> dict[str, float]:
        distances = {}
        for name, (positions, volumes, values) in self.nodes.items():
            others = coarser.frame.sample(name, positions[:, : coarser.frame.dimension])[0]
            unit = max(np.abs(values).max(), np.abs(others).max())
            if unit <= max(self.noise.get(name, 0.0), coarser.noise.get(name, 0.0)):
                distances[name] = 0.0
                continue
            error, size = (np.sum(volumes @ (part / unit) ** 2) for part in (values - others, values))
            distances[name] = math.sqrt(error / size) if size else 1.0
        return distances


class AccuracySearch:
    """Each round judges one run, by two on coarser meshes and one with a looser tolerance.

    :param run: makes a simulation run to its end. Its last argument says whether that run is the one
        being judged, and so should be stored.
    """

    def __init__(self, case: Case, accuracy: float, run: Callable[[Case, Simulation, bool], None]) -> None:
        if not _BEST_ACCURACY <= accuracy < 1:
            raise InputError(f"--accuracy: must lie between 1e-8 and 1; it is {accuracy:g}.")
        self._case, self._run = case, run
        self.estimate = Estimate(accuracy)
        self._outcomes: dict[tuple[int, float], _Outcome] = {}
        self._cells = case.resolved["mesh"].get("cells")
        if case.resolved["mesh"].get("shape") in ("ball", "sphere"):
            self._cells = 2 ** (self._cells - 1).bit_length()
        self._blindness: str | None = None
        self._degree, self._may_raise_degree = case.scheme.degree or 1, True
        self.has_collapsed = False
        #: The last run that was judged.
        self.simulation: Simulation

    def search(self, report: Callable[[Estimate], None]) -> Estimate:
        """:param report: is called after each round."""
        try:
            self._search(report, float(f"{min(self.estimate.accuracy, _LOOSEST):.3g}"))
        except GaveUp as reason:
            self.estimate.reason = str(reason)
        except NotEnoughMemory as error:
            self.estimate.reason = f"memory is too short: {error}".rstrip(".")
            self.estimate.reason += f". Also, {self._blindness}" if self._blindness else ""
        return self.estimate

    def _search(
        self, report: Callable[[Estimate], None], tolerance: float, most_nodes: float = math.inf
    ) -> None:
        accuracy, case, halvings = self.estimate.accuracy, self._case, self._first_level()
        in_space: list[float] = []
        in_time: list[float] = []
        while True:
            estimate, is_credible = self._judge(halvings, tolerance)
            space, time = estimate.error_in_space, estimate.error_in_time
            assert time is not None
            is_fixed = self._cells is None or case.initial.is_noisy
            allowed_in_time = accuracy / 2 if is_fixed else max(space or 0, accuracy / 2)
            estimate.reached = is_credible and time <= allowed_in_time and (space or 0) + time <= accuracy
            report(estimate)
            if estimate.reached:
                return
            if time > allowed_in_time:
                in_time.append(time)
                if _has_stalled(in_time) or tolerance / 10 < _TIGHTEST:
                    raise GaveUp("tighter tolerances do not agree any better, as with chaos")
                tolerance = float(f"{tolerance / 10:.3g}")
                continue
            self._check_mesh_can_be_refined()
            assert space is not None
            in_space.append(space if is_credible else self._differences(halvings, tolerance))
            if halvings == _MOST_HALVINGS or (_has_stalled(in_space) and not self._blindness):
                raise GaveUp(
                    self._blindness or "finer meshes do not agree any better, as with chaos or a singularity"
                )
            needed = halvings_needed(space / accuracy if is_credible else 1, self._highest_order)
            if self._nodes_after(needed) > most_nodes:
                raise GaveUp("degree 1 is cheaper")
            if is_credible and self._is_reached_at_high_degree(report, tolerance, needed):
                return
            self._check_memory_for(needed)
            halvings += 1

    def _is_reached_at_high_degree(
        self, report: Callable[[Estimate], None], tolerance: float, needed: int
    ) -> bool:
        """It is tried once, for as long as it costs less than degree 1 would in the `needed` halvings."""
        cells, order = self.estimate.cells, self.estimate.observed_order
        assert cells and order is not None
        case = (
            at_high_degree(self._case, self.simulation, cells, order, needed)
            if self._may_raise_degree
            else None
        )
        if case is None:
            return False
        self._may_raise_degree, other = False, AccuracySearch(case, self.estimate.accuracy, self._run)
        try:
            other._search(report, tolerance, self._nodes_after(needed) / COST_OF_A_NODE)
        except _Stopped:
            raise
        except (GaveUp, InputError):  # what a high degree cannot do, degree 1 may
            return False
        self.estimate, self.simulation = other.estimate, other.simulation
        return True

    def _nodes_after(self, halvings: int) -> float:
        graph = self.simulation.scheme.density_graph
        return graph.size * 2.0 ** (halvings * graph.dimension)

    def _check_mesh_can_be_refined(self) -> None:
        if self._case.initial.is_noisy:
            raise GaveUp("random() gives other initial data on each mesh, so meshes cannot be compared")
        if self._cells is None:
            raise GaveUp("a mesh from a file cannot be refined along its true boundary. Mesh it more finely")

    def _first_level(self) -> int:
        """The case's own mesh, if it can be coarsened twice."""
        if self._cells is None or self._case.initial.is_noisy:
            return 0
        counts, is_round = np.ravel(self._cells), self._case.resolved["mesh"]["shape"] != "box"
        needs_even = is_round or self._case.resolved["mesh"].get("periodic")
        fewest = max(_FEWEST_CELLS if self._degree == 1 else 2, 4 if needs_even else 2)
        for coarsenings in (2, 1):
            divides = not (counts % (2**coarsenings * (2 if needs_even else 1))).any()
            if divides and counts.min() >> coarsenings >= fewest:
                return 2 - coarsenings
        return 2

    def _judge(self, halvings: int, tolerance: float) -> tuple[Estimate, bool]:
        """The estimate, and whether the meshes' differences fall as they should."""
        self.estimate = estimate = Estimate(
            self.estimate.accuracy, cells=self._cells_at(halvings), tolerance=tolerance, degree=self._degree
        )
        fine = self._outcome(halvings, tolerance, is_judged=True)
        looser = self._outcome(halvings, float(f"{10 * tolerance:.3g}"))
        estimate.error_in_time = time = max(fine.distance_from(looser).values()) / (_GAIN_PER_DECADE - 1)
        if self._case.initial.is_noisy or time > _HOPELESS * estimate.accuracy:
            return estimate, False
        if self._cells is None:  # one halving of its cells gives an idea
            estimate.error_in_space = 2 * max(self._outcome(1, tolerance).distance_from(fine).values())
            estimate.error = estimate.error_in_space + time
            return estimate, False
        coarse, coarser = (self._outcome(halvings - k, tolerance) for k in (1, 2))
        last, before = fine.distance_from(coarse), coarse.distance_from(coarser)
        errors, is_credible = [], self._blindness is None
        for name, difference in last.items():
            order = math.log2(before[name] / difference) if before[name] and difference else 0.0
            is_credible &= (
                order >= _LOWEST_ORDER or max(difference, before[name]) < _NEGLIGIBLE * estimate.accuracy
            )
            # A difference that falls faster than the scheme can converge may be a coincidence.
            difference = max(difference, before[name] / 2 ** (self._highest_order + 1))
            trusted = np.clip(order, _LOWEST_ORDER, min(self._highest_order, _MOST_TRUSTED_ORDER))
            errors.append((difference / (2**trusted - 1), order))
        estimate.error_in_space, estimate.observed_order = map(float, max(errors))
        estimate.error = estimate.error_in_space + time if is_credible else None
        return estimate, is_credible

    def _differences(self, halvings: int, tolerance: float) -> float:
        fine, coarse = (self._outcome(halvings - k, tolerance) for k in (0, 1))
        return max(fine.distance_from(coarse).values())

    def _cells_at(self, halvings: int) -> int | list[int] | None:
        return self._cells and (np.array(self._cells) * 2.0**halvings).astype(int).tolist()

    def _outcome(self, halvings: int, tolerance: float, is_judged: bool = False) -> _Outcome:
        if (halvings, tolerance) in self._outcomes and not is_judged:
            return self._outcomes[halvings, tolerance]
        case = self._variant(halvings, tolerance)
        simulation = case.simulation(case.build_scheme(0 if self._cells else halvings))
        if is_judged:
            self.simulation, self._blindness = simulation, _blindness(simulation)
            scheme = simulation.scheme
            is_at_vertices = scheme.density_graph is scheme.signal_graph
            self._highest_order = (
                self._degree + 1 if is_at_vertices and not isinstance(scheme.flux, Upwind) else 1
            )
        self._run(case, simulation, is_judged)
        if is_judged and simulation.stop_reason not in (None, INTERRUPTED) and simulation.system.species:
            self.has_collapsed = collapse_report(simulation).collapses
        if self.has_collapsed:
            raise GaveUp("the density collapses before time.end, and a singularity has no L² error")
        if simulation.stop_reason:
            kind = _Stopped if simulation.stop_reason == INTERRUPTED else GaveUp
            raise kind(f"a run stopped at t = {simulation.t:.6g}, as {simulation.stop_reason}")
        self._outcomes[halvings, tolerance] = _Outcome.of(simulation)
        return self._outcomes[halvings, tolerance]

    def _variant(self, halvings: int, tolerance: float) -> Case:
        case, settings = self._case, [f"time.tolerance={tolerance}"]
        if self._cells:
            settings.append(f"mesh.cells={self._cells_at(halvings)}")
        if not case.scheme.is_chosen:
            settings.append("scheme.name=vertex")
        if case.refinement:
            settings.append(f"refine.threshold={min(case.refinement.threshold / 2**halvings, 0.99)}")
        return case.changed(settings)

    def _check_memory_for(self, halvings: int) -> None:
        """Give up now, if even at the scheme's best order the last mesh would not fit."""
        mesh = self.simulation.scheme.mesh
        cells = mesh.comm.allreduce(mesh.cell_set.size)
        check_memory(cells * (self._degree * 2.0**halvings) ** mesh.topological_dimension, mesh.comm)


def _blindness(simulation: Simulation) -> str | None:
    """Why this mesh and the coarser ones may agree, and all be wrong."""
    for key in simulation.unresolved:
        return f"the mesh does not resolve {key}"
    return "the scheme would miss an instability" if stability_verdict(simulation).is_missed else None


def _has_stalled(errors: list[float]) -> bool:
    return len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > errors[-_PATIENCE - 1] / 2
