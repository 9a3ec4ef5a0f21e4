"""What an integrator may ask of a system: implicit stages, solved under the bounds."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..linear.presets import LinearMethod, is_cheap_to_factorise
from ..system.coupling import Group
from ..system.state import State
from ..system.system import System
from ..system.terms import Label, Stage
from ..tolerances import ALMOST_ZERO
from .bounded_snes import bounded_snes
from .fast_paths import FastPath, choose_fast_path, is_large
from .fluid_stage import CONVERGED, STABLE, FluidStage
from .linear_stage import LinearStage
from .newton import Iterations, NewtonSolver
from .plain_newton import PlainNewton
from .stage import StageEquations

# A predictor is about as wrong as the tolerance allows. What a solve leaves of that is amplified up to 64
# times by the next predictors, and must still fade.
_SLACK = 2e-3
# Extrapolation amplifies what a solve leaves by about this factor.
_AMPLIFIED = 100
# Up to this gain of an error through the signals, a split stage is about as accurate as a coupled one.
_MOST_GAIN = 0.5
# Below these shares of its largest size, a field has died out: one that cannot grow back, and one that can.
_DIED_OUT, _DIED_OUT_FOR_GOOD = 1e-15, ALMOST_ZERO
# The search for elliptic signals changes its relaxation by this factor, and at most this often.
_RELAXATION_FACTOR, _MOST_RELAXATIONS = 8, 100


class Problem:
    """What an :class:`Integrator` gets. It chooses which fields share a solver, and makes each on demand.

    Both solves return the :class:`State` y with M (y − start) = dt·F(t, y), or raise SolverError.
    """

    def __init__(self, system: System, largest: dict[str, float], adaptive: bool) -> None:
        #: The :class:`System` whose stages it solves.
        self.system = system
        #: Each field's largest magnitude so far, which the simulation keeps up to date.
        self.largest = largest
        #: Whether the steps' errors are controlled.
        self.adaptive = adaptive
        #: Whether a predicted stage may be solved only as far as the tolerance needs.
        self.allows_slack = False
        #: For the error control: each field's last estimate of its sources' round-off, and its age in steps.
        self.inherited_noise: dict[str, tuple[float, int]] = {}
        #: Of the solves that involve a species.
        self.iterations = Iterations()
        self.newton_solvers: dict[tuple[Group, bool], NewtonSolver] = {}
        self._last: NewtonSolver | None = None
        self._linear_stages: dict[str, LinearStage] = {}
        self.fluid = FluidStage(system.fluid, system.fluid_options) if system.fluid else None
        self._graph = next(iter(system.balances.values())).graph
        #: Of the fields in space.
        self.degree = self._graph.degree
        # This refuses bad options before the run.
        bounded_snes(system.comm, system.density_options, LinearMethod({})).destroy()

    @cached_property
    def fast_path(self) -> FastPath | None:
        """A fixed dt has none: it keeps its numbers, and may be far too long for a fast path."""
        return choose_fast_path(self.system) if self.adaptive else None

    @cached_property
    def loosest_solve(self) -> float:
        """About the relative error that the user's tolerances let a solve leave in a field; 0 without any."""
        loosest = 0.0
        for name in ("ksp_rtol", "snes_rtol"):
            with suppress(ValueError):  # PETSc takes words such as "default" too
                loosest = max(loosest, float(self.system.signal_options.value(name) or 0))
        return _AMPLIFIED * loosest

    @property
    def snes(self) -> PETSc.SNES | None:
        """The SNES of the last solve that has used one."""
        return self._last.snes if self._last else None

    @cached_property
    def _plain_newton(self) -> PlainNewton:
        return PlainNewton(self.system)

    def solve(
        self, start: State, t: float, dt: float, guess: State | None = None, is_predicted: bool = False
    ) -> State:
        """Solve for all fields in one Newton iteration.

        :param start: a state within the bounds; see `limited`.
        :param t: the time at the stage's end.
        :param dt: its length.
        :param guess: where Newton begins, by default at `start`.
        :param is_predicted: whether the guess is as accurate as the step, so that its fluid may carry.
        """
        guess = guess or start
        stage = self._stage(start, t, dt, guess, is_predicted)
        if self.fluid:
            return self.fluid.solve(self._together, stage, guess, STABLE if is_predicted else CONVERGED)
        return self._together(stage, guess)

    def solve_split(
        self,
        start: State,
        t: float,
        dt: float,
        guess: State | None = None,
        lagged: State | None = None,
        is_predicted: bool = False,
    ) -> State:
        """Solve for each signal, and then for each species with the new signals.

        Fields that turn into each other are solved together, as are nonlinear elliptic signals. Unless
        the guess is predicted, the concave part of a potential is taken from `start`.

        :param start: as for `solve`.
        :param t: likewise.
        :param dt: likewise.
        :param guess: likewise.
        :param lagged: gives each field the others, and the place at which its reaction is linearised.
            By default it is `start`.
        :param is_predicted: as for `solve`.
        """
        stage, guess = self._stage(start, t, dt, lagged or start, is_predicted), guess or start
        stage = stage._replace(splits_potentials=not is_predicted)
        return (
            self.fluid.solve(self._in_turn, stage, guess, STABLE)
            if self.fluid
            else self._in_turn(stage, guess)
        )

    def limited(self, history: State, anchor: State) -> State:
        """A state within the bounds that has each field's mass, if a field can have that mass.

        :param history: a combination of states, such as 2·b − a. It needs this before it can start a stage.
        :param anchor: a true state nearby. What is cut off at a bound is made up for where the two differ.
        """
        return self.system.limits.limited(history, anchor)

    def should_couple(self, state: State, t: float, dt: float) -> bool:
        """A split stage costs about half as much, but takes its signals from extrapolated densities."""
        coupling = self.system.coupling
        # Without error control, nothing would notice a splitting that has become unstable.
        if is_cheap_to_factorise(self._graph) or not (self.adaptive and coupling.has_known_feedback):
            return True
        return (
            self.system.density_options.value("pc_type") == "fieldsplit"
            or dt * coupling.feedback(state, t) > _MOST_GAIN
        )

    def negligible(self, name: str) -> float:
        """The size below which a field no longer matters."""
        fraction = _DIED_OUT_FOR_GOOD if name in self.system.traces.regrowing else _DIED_OUT
        return fraction * self.largest.get(name, 0.0)

    def settled(self, state: State, t: float) -> State:
        """`state` with the boundary values set, and the elliptic signals and Stokes flow solved for."""
        if not (self.fluid and self.fluid.is_steady):
            return self._settled_fields(state, t)
        stage = self.system.limits.stage(state, t, 1.0, state)
        return self.fluid.solve(lambda each, _: self._settled_fields(each.known, t), stage, state, CONVERGED)

    def _stage(self, start: State, t: float, dt: float, known: State, is_predicted: bool) -> Stage:
        self.system.limits.check(
            start,
            "a stage starts with {} beyond its bounds, and needs problem.limited()",
            with_obstacles=False,
        )
        has_slack = is_predicted and self.allows_slack and is_large(self._graph)
        has_slack = has_slack and not _moves_as_a_whole(start, known)
        return self.system.limits.stage(start, t, dt, known, _SLACK * has_slack)

    def _together(self, stage: Stage, guess: State) -> State:
        group = tuple(self.system.balances)
        if self.fast_path is FastPath.PLAIN_NEWTON:
            found = self._plain_newton.solve(
                self.system.limits.with_elliptic(stage, group), guess, self.iterations
            )
            if found:
                return found
        # With nothing to lag, the simpler stage is the same one.
        is_plain = len(group) == 1 and not self.system.balances[group[0]].labelled(Label.MAY_LAG)
        with self._blaming_a_term(stage):
            return self._by_newton(group, stage, guess, lagged=is_plain)

    def _in_turn(self, stage: Stage, guess: State) -> State:
        """The groups without a species, and then the others with those new signals."""
        for has_species in (False, True):
            known = stage.known
            for group in self.system.coupling.groups:
                if (group[0] in self.system.species) == has_species:
                    with self._blaming_a_term(stage):
                        known = known.updated(self._solve_group(group, stage, guess), group)
            stage = stage._replace(known=known)
        return stage.known

    def _solve_group(self, group: Group, stage: Stage, guess: State) -> State:
        system, name = self.system, group[0]
        if len(group) == 1 and name in system.species:
            return self._by_newton(group, stage, guess, lagged=name not in system.coupling.implicit)
        if len(group) == 1 and system.coupling.is_linear(name, stage):
            if name not in self._linear_stages:
                self._linear_stages[name] = LinearStage(system, name)
            return stage.known.replaced({name: self._linear_stages[name].solve(stage, guess[name].values)})
        try:
            return self._by_newton(group, stage, guess)
        except SolverError:
            if not all(system.balances[each].is_elliptic for each in group):
                raise
            return self._by_relaxation(group, stage)

    def _by_newton(self, group: Group, stage: Stage, guess: State, lagged: bool = False) -> State:
        system, has_species = self.system, group[0] in self.system.species
        if (group, lagged) not in self.newton_solvers:
            options = system.density_options if has_species else system.signal_options
            self.newton_solvers[group, lagged] = NewtonSolver(
                StageEquations(system, group, lagged, self.adaptive), options, system.signal_options
            )
        self._last = self.newton_solvers[group, lagged]
        return self._last.solve(
            system.limits.with_elliptic(stage, group), guess, self.iterations if has_species else Iterations()
        )

    def _by_relaxation(self, group: Group, stage: Stage) -> State:
        """Find elliptic signals from afar: let them relax as if they had a tau, which then goes to 0."""
        state, rows = stage.known, self.newton_solvers[group, False].equations.subsystem.rows.values()
        # At first, diffusion crosses the domain in about one stage.
        tau = stage.dt * (
            max(each.pace / each.graph.size ** (2 / each.graph.dimension) for each in rows) or 1.0
        )
        for _ in range(_MOST_RELAXATIONS):
            try:
                state = self._by_newton(group, stage._replace(start=state, relaxation=tau), state)
            except SolverError as error:
                tau, failure = tau * _RELAXATION_FACTOR, error
                continue
            try:
                return self._by_newton(group, stage, state)
            except SolverError as error:
                tau, failure = tau / _RELAXATION_FACTOR, error
        raise failure

    def _settled_fields(self, state: State, t: float) -> State:
        system, nonlinear = self.system, self.system.coupling.nonlinear_elliptic
        state = system.constrained(state, t)
        system.checks.diffusions(state, t)
        lone = [
            (name,)
            for name, each in system.balances.items()
            if each.is_elliptic and not (each.is_multiplier or name in nonlinear)
        ]
        for group in filter(None, [*lone, nonlinear]):
            try:
                state = self._solve_group(group, system.limits.stage(state, t, 1.0, state), state)
            except SolverError as error:
                if group in lone:
                    system.checks.everywhere(state, t)
                    raise
                raise InputError(
                    f"found no solution for {', '.join(group)} with tau = 0: {error}. "
                    "Try a small positive tau."
                ) from None
        return system.constrained(state, t).replaced({}, dict.fromkeys(state.gained, 0.0))

    @contextmanager
    def _blaming_a_term(self, stage: Stage) -> Iterator[None]:
        """If a solve fails at values for which a term is negative or undefined, say so instead."""
        earlier, self._last = self._last, None
        try:
            yield
            self._last = self._last or earlier
        except SolverError:
            for state in filter(None, [stage.known, self._last.equations.latest if self._last else None]):
                self.system.checks.everywhere(state, stage.t)
            raise


def _moves_as_a_whole(start: State, guess: State) -> bool:
    """Whether a field changes by more in a stage than it varies in space.

    What a loose solve leaves of that change would be a larger ripple than the field's own, and the error
    control would follow it.
    """
    spans = [(start[name].span, field.span) for name, field in guess.items()]
    return any(low > old_high or high < old_low for (old_low, old_high), (low, high) in spans)


def check_fieldsplit(system: System, splits: bool) -> None:
    """:param splits: whether the steps solve for each field alone where they can."""
    is_coupled = system.coupling.ties_a_species or (len(system.balances) > 1 and not splits)
    if system.density_options.value("pc_type") == "fieldsplit" and not is_coupled:
        raise InputError(
            "-pc_type fieldsplit needs a solve for several fields, and here each is solved alone. "
            "With several fields, set time.order = 2 or a time.tolerance."
        )
