"""What an integrator may ask of a scheme: implicit stages, solved under the bounds."""

from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import InputError, SolverError
from ..model.equations import PLACE_AND_TIME
from ..parallel import anywhere, global_maxima, global_min, total
from ..pointwise.identities import is_affine
from ..pointwise.intervals import Interval, enclose
from ..pointwise.program import Program
from ..pointwise.symbols import derivative, names_in, substitute
from ..schemes.balance import ROUND_OFF, Stage
from ..schemes.energy import Budget
from ..schemes.flux_balance import FluxBalance
from ..schemes.scheme import Scheme
from ..schemes.state import Field, Inputs, State
from ..solvers.coupled_system import CoupledSystem
from ..solvers.lone_species import LoneSpecies
from ..solvers.newton import Iterations, NewtonSolver
from ..solvers.signal_solver import SignalSolver
from .limiting import limited
from .predictor import off_the_bounds

Group = tuple[str, ...]

# The search for elliptic signals changes its relaxation by this factor, and at most this often.
_RELAXATION_FACTOR = 8
_MOST_RELAXATIONS = 100


class Problem:
    """A scheme's equations, dy/dt = f(t, y), where y is a state.

    Both solves return the y with y = start + dt·f(t, y). They raise SolverError if they fail.
    """

    def __init__(self, scheme: Scheme, scales: dict[str, float]) -> None:
        self.scheme = scheme
        #: Each field's largest magnitude so far, which the simulation keeps up to date.
        self.scales = scales
        self._budgets: deque[tuple[list[Field], list[Field], float, Budget]] = deque(maxlen=3)
        #: Of the solves that involve a species.
        self.iterations = Iterations()
        self.solvers: dict[Group, NewtonSolver] = {}
        self.signal_solvers: dict[str, SignalSolver] = {}

    def solve(self, start: State, t: float, dt: float, guess: State | None = None) -> State:
        """Solve for all fields in one Newton iteration.

        :param start: a state within the bounds; see `limited`.
        :param guess: where Newton begins, by default at `start`.
        """
        guess = guess or start
        return self._solve_together(tuple(start), self._stage(start, t, dt, guess), guess)

    def solve_split(
        self, start: State, t: float, dt: float, guess: State | None = None, lagged: State | None = None
    ) -> State:
        """Solve for each signal, and then for each species with the new signals.

        Each takes the other fields from `lagged`, by default `start`, and linearises its reaction there.
        Fields that turn into each other are solved together, as are nonlinear elliptic signals.
        """
        guess, model = guess or start, self.scheme.model
        stage = self._stage(start, t, dt, lagged or start)
        for fields in (model.signals, model.species):
            groups = [group for group in self._groups if group[0] in fields]
            solved = {group: self._solve_group(group, stage, guess) for group in groups}
            known = stage.known
            for group, state in solved.items():
                known = known.updated(state, group)
            stage = replace(stage, known=known)
        return stage.known

    def limited(self, history: State, anchor: State) -> State:
        """`history`, brought within the bounds without changing any field's mass.

        A combination of states, such as 2·b − a, needs this before it can start a stage. `anchor` is a
        true state nearby; what is cut off at a bound is made up for where the two differ most.
        """
        signs = self._non_negative_in_time(anchor)
        values = {
            name: limited(history[name].values, anchor[name].values, self.scheme.balances[name])
            for name in signs
        }
        return history.replaced(values)

    def limiting(self, history: State, start: State) -> State | None:
        """How `limited` has changed a history into a start; None if it has not."""
        changed = any(start[name].values is not history[name].values for name in start)
        return start - history if changed else None

    def may_limit(self, limiting: State, anchor: State, share: float) -> bool:
        """Whether that change keeps each field's mass, and is below `share` of the field."""
        scheme = self.scheme
        for name, change in limiting.items():
            graph, values = change.graph, np.delete(change.values, scheme.balances[name].fixed_nodes)
            largest, size = global_maxima(scheme.comm, [np.abs(values), np.abs(anchor[name].values)])
            if largest <= self.negligible(name):
                continue
            # Where an exchanging field stays in place, its total holds in each volume.
            in_place = name in scheme.network.exchanging and not scheme.model.moves(name)
            if largest > (ROUND_OFF if in_place else share) * size:
                return False
            volumes = np.delete(graph.volumes, scheme.balances[name].fixed_nodes)
            added, held = total(
                scheme.comm, np.array([volumes @ values, graph.volumes @ anchor[name].values])
            )
            if abs(added) > 2 * ROUND_OFF * held:
                return False
        return True

    def near_the_bounds(self, guess: State, newest: State) -> State:
        """An extrapolated state, of which the signals too stay off their bounds."""
        guess = off_the_bounds(self.scheme.model, guess, newest)
        signals = [
            name for name in self.scheme.signals if global_min(self.scheme.comm, newest[name].values) >= 0
        ]
        return guess.replaced(
            {
                name: np.maximum(guess[name].values, 0.25 * newest[name].values)
                for name in signals
                if not self.scheme.model.signals[name].signed
            }
        )

    def check_bounds(self, state: State, old: State) -> None:
        for name in self.scheme.species:
            values, bound = state[name].values, self.scheme.balances[name].upper_bound
            if anywhere(self.scheme.comm, ~((values >= 0) & (values <= bound))):
                raise SolverError(f"the integrator takes {name} beyond its bounds")

    def negligible(self, name: str) -> float:
        """The size below which a field has died out. One that can grow back never has."""
        return (1e-100 if name in self._regrowing else 1e-15) * self.scales.get(name, 0.0)

    @cached_property
    def _regrowing(self) -> list[str]:
        model, found = self.scheme.model, []
        ranges = dict.fromkeys(PLACE_AND_TIME, Interval(-np.inf, np.inf))
        ranges |= dict.fromkeys(model.field_names, Interval(0.0, np.inf))
        for name, equation in model.equations.items():
            program = Program([substitute(derivative(equation.reaction, name), {name: 0.0})])
            if not enclose(program, {}, ranges)[program.results[0]].upper <= 0:
                found.append(name)
        return found

    def energy(self, state: State) -> float | None:
        """None for a model without an energy law."""
        if self.scheme.energy is None:
            return None
        for fields, _, _, budget in self._budgets:
            if fields == list(state.values()):
                return budget.energy
        return self.budget(state, state, 1.0).energy

    def budget(self, state: State, old: State, dt: float) -> Budget:
        key = (list(state.values()), list(old.values()), dt)
        for *known, budget in self._budgets:
            if tuple(known) == key:
                return budget
        budget = self.scheme.energy.budget(state, old, dt)
        self._budgets.appendleft((*key, budget))
        return budget

    def energy_rises(self, old: State, new: State, dt: float) -> bool:
        """By more than its round-off, in a scheme that should lower it."""
        before = self.energy(old)
        if before is None or any("energy" in self.scheme.faults(name) for name in self.scheme.species):
            return False
        budget = self.budget(new, old, dt)
        return budget.energy > before + budget.round_off

    def settle(self, state: State, t: float) -> State:
        """`state` with the signals' boundary values set, and the elliptic signals solved for."""
        for name, balance in self.scheme.signals.items():
            balance.move_to(t)
            values = state[name].values.copy()
            values[balance.fixed_nodes] = balance.boundary_values
            state = state.replaced({name: values})
        together = tuple(self._entangled)
        try:
            for name in self.scheme.model.elliptic:
                if name not in together:
                    state = self._solve_group((name,), self._stage(state, t, 1.0, state), state)
            if together:
                state = self._solve_group(together, self._stage(state, t, 1.0, state), state)
        except SolverError as error:
            if together:
                raise InputError(
                    f"found no solution for {', '.join(together)} with tau = 0: {error}. Try a small positive tau."
                ) from None
            raise
        return self.scheme.state({name: field.values for name, field in state.items()})

    def _stage(self, start: State, t: float, dt: float, known: State) -> Stage:
        scheme = self.scheme
        for balance in scheme.signals.values():
            balance.move_to(t)
        for name, balance in scheme.species.items():
            values = start[name].values
            if anywhere(
                scheme.comm, values.min(initial=0) < 0 or values.max(initial=0) > balance.upper_bound
            ):
                raise SolverError(
                    f"a stage starts from a {name} beyond its bounds: pass it through limited()"
                )
        signs = [
            name
            for name in self._non_negative_in_time(start)
            if name in scheme.species or global_min(scheme.comm, scheme.signals[name].boundary_values) >= 0
        ]
        return Stage(start, t, dt, known, signs)

    def _non_negative_in_time(self, state: State) -> list[str]:
        """The species, and the signals with a time derivative that are not negative and must stay so."""
        model, comm = self.scheme.model, self.scheme.comm
        signals = [name for name, signal in model.signals.items() if not (signal.signed or signal.elliptic)]
        return [*model.species, *(name for name in signals if global_min(comm, state[name].values) >= 0)]

    def _with_elliptic_bounds(self, group: Group, stage: Stage) -> Stage:
        """An elliptic signal is bounded if nothing can drive it below 0: no sink there, and no signed input."""
        scheme, bounded = self.scheme, []
        inputs = Inputs(scheme.signal_graph, stage.known, {"t": stage.t})
        for name, at_zero in self._production_at_zero.items():
            if name in group:
                negative = np.any(at_zero.run(inputs)[0] < 0) or np.any(
                    scheme.signals[name].boundary_values < 0
                )
                bounded += [] if anywhere(scheme.comm, negative) else [name]
        for _ in group:
            signed = set(group).difference(stage.non_negative, bounded)
            bounded = [
                name for name in bounded if not signed & names_in(scheme.model.signals[name].production)
            ]
        return replace(stage, non_negative=[*stage.non_negative, *bounded])

    def _solve_group(self, group: Group, stage: Stage, guess: State) -> State:
        model, name = self.scheme.model, group[0]
        if len(group) == 1 and name in model.signals and self._is_linear(name, stage):
            if name not in self.signal_solvers:
                self.signal_solvers[name] = SignalSolver(
                    self.scheme.signals[name], self.scheme.signal_options
                )
            return stage.known.replaced({name: self.signal_solvers[name].solve(stage, guess[name].values)})
        try:
            return self._solve_together(group, stage, guess, split=True)
        except SolverError:
            if not set(group) <= set(model.elliptic):
                raise
            return self._relax(group, stage)

    def _is_linear(self, name: str, stage: Stage) -> bool:
        """Whether one linear solve serves. For tau = 0, nothing may be left to the lagged signal."""
        if name in self._entangled:
            return False
        if name not in self._self_growth:
            return True
        rates = self._self_growth[name].run(Inputs(self.scheme.signal_graph, stage.known, {"t": stage.t}))
        return not anywhere(self.scheme.comm, any(np.any(rate > 0) for rate in rates))

    @cached_property
    def _self_growth(self) -> dict[str, Program]:
        signals = self.scheme.model.signals
        return {
            name: Program([derivative(signals[name].production, name), -signals[name].decay])
            for name in self.scheme.model.elliptic
        }

    def _relax(self, group: Group, stage: Stage) -> State:
        """Find elliptic signals from afar: let them relax as if they had a tau, which then goes to 0."""
        state, graph = stage.known, self.scheme.signal_graph
        # Diffusion crosses the domain in about one such stage.
        across = graph.size ** (2 / self.scheme.mesh.topological_dimension)
        tau = stage.dt * (max(self.scheme.signals[name].pace for name in group) / across or 1.0)
        for _ in range(_MOST_RELAXATIONS):
            try:
                state = self._solve_together(group, replace(stage, start=state, relaxation=tau), state)
            except SolverError as error:
                tau, failure = tau * _RELAXATION_FACTOR, error
                continue
            try:
                return self._solve_together(group, stage, state)
            except SolverError as error:
                tau, failure = tau / _RELAXATION_FACTOR, error
        raise failure

    def _solve_together(self, group: Group, stage: Stage, guess: State, split: bool = False) -> State:
        scheme = self.scheme
        balance, has_species = scheme.balances[group[0]], group[0] in scheme.species
        linearised = len(group) == 1 and has_species and (split or not scheme.model.species[group[0]].grows)
        key = (*group, *["linearised"] * linearised)
        if key not in self.solvers:
            if linearised and isinstance(balance, FluxBalance):
                system = LoneSpecies(balance)
            else:
                system = CoupledSystem(scheme, group, linearised)
            self.solvers[key] = NewtonSolver(
                system, scheme.density_options if has_species else scheme.signal_options
            )
        first = {name: guess[name].values for name in group}
        count = self.iterations if has_species else Iterations()
        return self.solvers[key].solve(self._with_elliptic_bounds(group, stage), first, count)

    @cached_property
    def _entangled(self) -> list[str]:
        """The elliptic signals that one linear solve each would not determine."""
        model, found = self.scheme.model, set()
        for name in model.elliptic:
            reaction = model.signals[name].reaction
            if others := names_in(reaction).intersection(model.elliptic) - {name}:
                found |= {name, *others}
            elif name in names_in(model.signals[name].decay) or not is_affine(reaction, name):
                found.add(name)
        return [name for name in model.elliptic if name in found]

    @cached_property
    def _groups(self) -> list[Group]:
        """The fields that a split stage solves together. Species come first in each."""
        names = self.scheme.model.field_names
        exchanging, entangled = set(self.scheme.network.exchanging), set(self._entangled)
        joint = [exchanging | entangled] if exchanging & entangled else [exchanging, entangled]
        groups = [tuple(name for name in names if name in group) for group in joint if group]
        return groups + [(name,) for name in names if name not in exchanging | entangled]

    @cached_property
    def _production_at_zero(self) -> dict[str, Program]:
        signals = self.scheme.model.signals
        return {
            name: Program([substitute(signals[name].production, {name: 0.0})])
            for name in self.scheme.model.elliptic
            if not (signals[name].signed or signals[name].mean_zero)
        }
