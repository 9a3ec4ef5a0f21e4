"""Finds the mesh, the degree and the tolerance with which a case reaches an accuracy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..analysis.collapse import collapse_report
from ..analysis.stability import stability_verdict
from ..cases.build import Case
from ..errors import InputError
from ..meshes.memory import NotEnoughMemory, check_memory
from ..runtime.parallel import anywhere
from ..schemes.fluxes import Upwind
from ..simulation.advice import halvings_for_kernels
from ..simulation.diagnostics import Row
from ..simulation.observer import INTERRUPTED
from ..simulation.simulation import Simulation
from ..system.missed_instability import missed_instability
from ..system.notes import FRONT, INTERFACE, LAYER, OVERSHOOT, WASHOUT
from .compared_run import ComparedRun
from .degree_choice import COST_OF_A_NODE, at_high_degree, halvings_needed

# The range of the time tolerances that are tried. The best accuracy leaves a decade to check it against.
_LOOSEST, _TIGHTEST, _BEST_ACCURACY = 1e-2, 1e-9, 1e-8
# Ten times less tolerance gives at least this many times less error, even where errors happen to cancel.
_GAIN_PER_DECADE = 3
# Differences that fall more slowly are no sign of convergence, unless they are this far below the target.
_LOWEST_ORDER, _NEGLIGIBLE = 0.5, 1e-2
# Refining in space, or in time, is given up after it has done no good so many times in a row.
_PATIENCE = 3
# Together they must divide the error by these factors. A front that the mesh smears gains only 2.8.
_LEAST_GAIN_IN_SPACE, _LEAST_GAIN_IN_TIME = 2, 5
# Errors need not fall before the mesh resolves the fields, so it gets this many more refinements until then.
_EXTRA_PATIENCE = 3
# With an error in time of so many times the target, the one in space is not worth its runs yet.
_HOPELESS = 2
# Runs on different meshes take different steps, and may differ by this multiple of the error in time.
_MASKING = 4
# The finest mesh has so many halvings, and the coarsest of degree 1 so many cells along each side.
_MOST_HALVINGS, _FEWEST_CELLS = 14, 8
# A higher order is seen on coarse meshes, but not relied on: a weak singularity may lie beneath it.
_MOST_TRUSTED_ORDER = 3
# A formula that jumps is taken as its mean over each volume, which has this order at any degree. A field
# that jumps itself has the lowest order.
_ORDER_WITH_JUMPS = 2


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
        settings = f"mesh.cells = {self.cells}, " if self.cells else ""
        if self.degree > 1:
            settings += f"scheme.degree = {self.degree}, "
        settings += f"time.tolerance = {self.tolerance:g}"
        space, time = (
            "unknown" if e is None else f"{e:.2g}" for e in (self.error_in_space, self.error_in_time)
        )
        order = f" at order {self.observed_order:.2g}" if (self.observed_order or 0) > 0 else ""
        whole = "unknown" if self.error is None else f"{self.error:.2g}"
        return f"{settings}: estimated error {whole} (in space {space}{order}, in time {time})"


class GaveUp(Exception):
    """The message says why."""


class _Stopped(GaveUp):
    """A signal has interrupted a run."""


class _Blindness(NamedTuple):
    """Why a mesh and the coarser ones may agree, and all be wrong."""

    cause: str
    #: The halvings of the cells that should end it; None if no mesh will.
    halvings: int | None = 1


@dataclass
class _Round:
    """What the comparisons of one judged run have shown, besides its `Estimate`."""

    #: The field with the largest error in time, and the one with the largest error in space.
    worst_in_time: str
    worst_in_space: str = ""
    #: The largest distance to the run on the next coarser mesh.
    difference: float = math.inf
    #: Whether the differences between meshes fall as they should, so that the estimate can be trusted.
    is_credible: bool = False
    #: Whether they fail to fall only where the error in time could explain them.
    is_masked: bool = False


class AccuracySearch:
    """Each round judges one run, by two on coarser meshes and one with a looser tolerance.

    :param run: makes a simulation run to its end, and returns its diagnostics. Its last argument says whether
        that run is the one being judged, and so should be stored.
    """

    def __init__(
        self, case: Case, accuracy: float, run: Callable[[Case, Simulation, bool], list[Row]]
    ) -> None:
        if not _BEST_ACCURACY <= accuracy < 1:
            raise InputError(f"--accuracy: must lie between 1e-8 and 1; it is {accuracy:g}.")
        self._case, self._run = case, run
        self.estimate = Estimate(accuracy)
        self._runs: dict[tuple[int, float, float | None], ComparedRun] = {}
        self._cells = case.resolved["mesh"].get("cells")
        if case.resolved["mesh"].get("shape") in ("ball", "sphere"):
            self._cells = 2 ** (self._cells - 1).bit_length()
        self._blindness: _Blindness | None = None
        #: A field that the last judged run's mesh did not resolve, at the start or at the end.
        self._steep_field: str | None = None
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
            self.estimate.reason += f". Also, {self._blindness.cause}" if self._blindness else ""
        return self.estimate

    def _search(
        self, report: Callable[[Estimate], None], tolerance: float, most_nodes: float = math.inf
    ) -> None:
        accuracy, case, halvings = self.estimate.accuracy, self._case, self._first_level()
        in_space: list[float] = []
        in_time: list[float] = []
        while True:
            found, estimate = self._judge(halvings, tolerance), self.estimate
            space, time = estimate.error_in_space, estimate.error_in_time
            assert time is not None
            is_fixed = self._cells is None or case.initial.is_noisy
            allowed_in_time = accuracy / 2 if is_fixed else max(space or 0, accuracy / 2)
            estimate.reached = (
                found.is_credible and time <= allowed_in_time and (space or 0) + time <= accuracy
            )
            report(estimate)
            if estimate.reached:
                return
            can_tighten = tolerance / 10 >= _TIGHTEST
            if time > allowed_in_time:
                in_time.append(time)
                self._check_progress_in_time(in_time, found.worst_in_time, can_tighten)
            if time > allowed_in_time or (found.is_masked and can_tighten):
                tolerance = float(f"{tolerance / 10:.3g}")
                continue
            self._check_mesh_can_be_refined(halvings)
            assert space is not None
            # Meshes that miss the same thing agree, and must not set the standard for those that see it.
            in_time, in_space = [], [] if self._blindness else [*in_space, found.difference]
            self._check_progress_in_space(in_space, found.worst_in_space)
            needed = halvings_needed(space / accuracy if found.is_credible else 1, self._highest_order)
            jump = (self._blindness and self._blindness.halvings) or 1
            needed = max(needed, jump)
            if self._nodes_after(needed) > most_nodes:
                raise GaveUp("degree 1 is cheaper")
            if found.is_credible and self._is_reached_at_high_degree(report, tolerance, needed):
                return
            self._check_memory_for(needed)
            halvings += jump

    def _check_progress_in_time(self, errors: list[float], name: str, can_tighten: bool) -> None:
        if _has_stalled(errors, _PATIENCE, _LEAST_GAIN_IN_TIME):
            raise GaveUp(
                f"after {_PATIENCE} tighter tolerances, the error in time of {name} is still "
                f"{errors[-1]:.2g}. {self._likely_cause(name)}"
            )
        if not can_tighten:
            raise GaveUp(f"the tightest tolerance leaves an error in time of {errors[-1]:.2g} in {name}")

    def _likely_cause(self, name: str) -> str:
        field, largest = self.simulation.past.state.get(name), self.simulation.memory.scales.get(name, 0.0)
        if field and field.magnitude < self.estimate.accuracy * largest:
            return f"The error is relative, and {name} ends near 0. Choose another time.end"
        return "The solution may amplify small errors, as chaos does"

    def _check_progress_in_space(self, differences: list[float], name: str) -> None:
        patience = _PATIENCE + _EXTRA_PATIENCE if self._steep_field else _PATIENCE
        if not _has_stalled(differences, patience, _LEAST_GAIN_IN_SPACE):
            return
        cause = self._likely_cause(name)
        if self._steep_field:
            cause = f"The mesh still does not resolve {self._steep_field}, which may be singular"
        raise GaveUp(
            f"after {patience} more halvings of the cells, meshes still differ by {differences[-1]:.2g} "
            f"in {name}. {cause}"
        )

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

    def _check_mesh_can_be_refined(self, halvings: int) -> None:
        if self._case.initial.is_noisy:
            raise GaveUp("random() gives other initial data on each mesh, so meshes cannot be compared")
        if self._cells is None:
            raise GaveUp("a mesh from a file cannot be refined along its true boundary. Mesh it more finely")
        if self.simulation.memory.capped_at:
            raise GaveUp("the mesh has reached refine.max_unknowns, so it cannot be made finer. Raise that")
        if halvings >= _MOST_HALVINGS:
            also = f", and {self._blindness.cause}" if self._blindness else ""
            raise GaveUp(f"the cells have been halved {halvings} times, which is the limit{also}")
        if self._blindness and self._blindness.halvings is None:
            raise GaveUp(self._blindness.cause)

    def _first_level(self) -> int:
        """The case's own mesh, if it resolves the kernels and can be coarsened twice."""
        if self._cells is None or self._case.initial.is_noisy:
            return 0
        # A kernel that falls between the nodes has the wrong weight, which can make a run overflow.
        has_kernel = any(signal.kernel for signal in self._case.model.signals.values())
        least = min(halvings_for_kernels(self._case.build_scheme()), _MOST_HALVINGS) if has_kernel else 0
        counts, is_round = np.ravel(self._cells), self._case.resolved["mesh"]["shape"] != "box"
        needs_even = is_round or self._case.resolved["mesh"].get("periodic")
        fewest = max(_FEWEST_CELLS if self._degree == 1 else 2, 4 if needs_even else 2)
        for coarsenings in (2, 1):
            divides = not (counts % (2**coarsenings * (2 if needs_even else 1))).any()
            if divides and counts.min() >> coarsenings >= fewest:
                return max(2 - coarsenings, least)
        return max(2, least)

    def _judge(self, halvings: int, tolerance: float) -> _Round:
        """Make one run and those that it is compared with, and fill in a new `estimate`."""
        self.estimate = estimate = Estimate(
            self.estimate.accuracy, cells=self._cells_at(halvings), tolerance=tolerance, degree=self._degree
        )
        fine = self._result(halvings, tolerance, is_judged=True)
        in_time = self._errors_in_time(fine, halvings, tolerance)
        found = _Round(worst_in_time=max(in_time, key=lambda name: in_time[name]))
        estimate.error_in_time = time = in_time[found.worst_in_time]
        if self._case.initial.is_noisy or time > _HOPELESS * estimate.accuracy:
            return found
        if self._cells is None:  # one halving of its cells gives an idea
            estimate.error_in_space = 2 * max(self._result(1, tolerance).distances_from(fine).values())
            estimate.error = estimate.error_in_space + time
            return found

        coarse, coarser = (self._result(halvings - k, tolerance) for k in (1, 2))
        last, before = fine.distances_from(coarse), coarse.distances_from(coarser)
        errors, not_falling = [], {}
        for name, difference in last.items():
            best_order: float = self._highest_order + 1
            if self.simulation.has_jumps:  # the error depends on where in its cell a jump happens to lie
                is_discontinuous = fine.has_a_jump(name, coarser)
                self._may_raise_degree &= not is_discontinuous
                best_order = (
                    _LOWEST_ORDER if is_discontinuous else min(self._highest_order, _ORDER_WITH_JUMPS)
                )
            order = math.log2(before[name] / difference) if before[name] and difference else 0.0
            larger = max(difference, before[name])
            if order < _LOWEST_ORDER and larger >= _NEGLIGIBLE * estimate.accuracy:
                not_falling[name] = larger
            # A difference that falls faster than the scheme can converge may be a coincidence.
            difference = max(difference, before[name] / 2**best_order)
            trusted = np.clip(order, _LOWEST_ORDER, min(self._highest_order, _MOST_TRUSTED_ORDER, best_order))
            errors.append((float(difference / (2**trusted - 1)), order, name))
        estimate.error_in_space, estimate.observed_order, found.worst_in_space = max(errors)
        found.difference = max(last.values())
        if self._blindness is None and (flat := fine.flattened_by_the_mesh(coarse, estimate.accuracy)):
            self._blindness = _Blindness(f"numerical diffusion flattens {flat}")
        # Local refinement can bring different meshes to the same one.
        meshes_differ = fine.is_finer_than(coarse) and coarse.is_finer_than(coarser)
        if self._blindness is None and meshes_differ and not self.simulation.memory.capped_at:
            found.is_credible = not not_falling
            found.is_masked = bool(not_falling) and max(not_falling.values()) < _MASKING * time
        estimate.error = estimate.error_in_space + time if found.is_credible else None
        return found

    def _errors_in_time(self, fine: ComparedRun, halvings: int, tolerance: float) -> dict[str, float]:
        """Each field's error, by a looser tolerance; and by shorter steps, if that does not change them."""
        looser = self._result(halvings, float(f"{10 * tolerance:.3g}"))
        errors = {name: gap / (_GAIN_PER_DECADE - 1) for name, gap in fine.distances_from(looser).items()}
        if step := fine.step_shared_with(looser):
            # At first order, halving the steps removes half of the error.
            gaps = fine.distances_from(self._result(halvings, tolerance, max_dt=step / 2))
            errors = {name: max(error, 2 * gaps[name]) for name, error in errors.items()}
        return errors

    def _cells_at(self, halvings: int) -> int | list[int] | None:
        return self._cells and (np.array(self._cells) * 2.0**halvings).astype(int).tolist()

    def _result(
        self, halvings: int, tolerance: float, max_dt: float | None = None, is_judged: bool = False
    ) -> ComparedRun:
        key = halvings, tolerance, max_dt
        if key in self._runs and not is_judged:
            return self._runs[key]
        case = self._variant(halvings, tolerance, max_dt)
        simulation = case.simulation(case.build_scheme(0 if self._cells else halvings))
        if is_judged:
            self.simulation, self._blindness = simulation, _blindness_at_start(simulation)
            self._steep_field, scheme = _steep_field(simulation), simulation.scheme
            is_at_vertices = scheme.density_graph is scheme.signal_graph
            self._highest_order = (
                self._degree + 1 if is_at_vertices and not isinstance(scheme.flux, Upwind) else 1
            )
        rows = self._run(case, simulation, is_judged)
        if is_judged and simulation.stop_reason not in (None, INTERRUPTED) and simulation.system.densities:
            self.has_collapsed = collapse_report(simulation).collapses
        if self.has_collapsed:
            raise GaveUp("the density collapses before time.end, and a singularity has no L² error")
        if simulation.stop_reason:
            kind = _Stopped if simulation.stop_reason == INTERRUPTED else GaveUp
            raise kind(f"a run stopped at t = {simulation.t:.6g}, as {simulation.stop_reason}")
        if is_judged:
            # A run may come near an unstable uniform state only late.
            self._blindness = (
                _missed_instability(simulation) or _noted_blindness(simulation) or self._blindness
            )
            self._steep_field = self._steep_field or _steep_field(simulation)
        self._runs[key] = ComparedRun.of(simulation, rows)
        return self._runs[key]

    def _variant(self, halvings: int, tolerance: float, max_dt: float | None) -> Case:
        case, settings = self._case, [f"time.tolerance={tolerance}"]
        if max_dt:
            settings.append(f"time.max_dt={max_dt}")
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


def _blindness_at_start(simulation: Simulation) -> _Blindness | None:
    if missed := _missed_instability(simulation):
        return missed
    for key in simulation.unresolved:
        return _Blindness(f"the mesh does not resolve {key}")
    # The uniform state that the means lead to may be far from the initial data.
    return _Blindness("the mesh misses an instability") if stability_verdict(simulation).is_missed else None


def _missed_instability(simulation: Simulation) -> _Blindness | None:
    missed = missed_instability(simulation.system, simulation.past.state, simulation.t)
    if missed is None:
        return None
    if missed.refinement is None:
        return _Blindness("the shorter a wave, the faster it grows, so no mesh resolves the solution", None)
    return _Blindness("the mesh misses an instability", max(round(math.log2(missed.refinement)), 1))


def _noted_blindness(simulation: Simulation) -> _Blindness | None:
    """Meshes that all pin a front, or all lose it or a population, agree with each other."""
    for name in simulation.fields:
        if simulation.note_on(FRONT, name) or simulation.note_on(INTERFACE, name):
            return _Blindness(f"a front of {name} is thinner than a cell")
        if simulation.note_on(LAYER, name):
            return _Blindness(f"a boundary layer of {name} is thinner than a cell")
        if simulation.note_on(WASHOUT, name):
            return _Blindness(f"the mesh decides whether the flow washes {name} out")
    return None


def _steep_field(simulation: Simulation) -> str | None:
    """The name of a field with detail that its mesh cannot follow: now, or while a drift carried it."""
    for name, field in simulation.past.state.items():
        if name in simulation.scheme.model.auxiliaries:
            continue
        size = max(map(abs, field.span))
        is_steep = anywhere(field.graph.comm, field.graph.unresolved(field.values, size)[1])
        if is_steep or simulation.note_on(OVERSHOOT, name):
            return name
    return None


def _has_stalled(errors: list[float], patience: int, gain: float) -> bool:
    """Whether that many refinements have failed to gain this factor. One error may be small by chance."""
    return len(errors) > patience and errors[-1] > max(errors[-patience - 1 : -1]) / gain
