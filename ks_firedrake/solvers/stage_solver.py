"""Chooses which fields of a stage are solved together, and by which solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import InputError, SolverError
from ..model.equations import Model, SignalEquation, SpeciesEquation
from ..parallel import anywhere
from ..pointwise.identities import is_affine
from ..pointwise.program import Program
from ..pointwise.symbols import Expr, derivative, names_in, symbol
from ..schemes.balance import Stage
from ..schemes.flux_balance import FluxBalance
from ..schemes.scheme import Scheme
from ..schemes.signs import Signs
from ..schemes.state import Inputs, State
from ..schemes.term_check import TermCheck
from .coupled_system import CoupledSystem
from .fluid_coupling import CONVERGED, STABLE, FluidCoupling
from .lone_species import LoneSpecies
from .newton import Iterations, NewtonSolver
from .preconditioners import Rung
from .signal_solver import SignalSolver
from .snes_setup import bounded_snes
from .system import System

#: Names in the model's order, so species first.
Group = tuple[str, ...]

# The search for elliptic signals changes its relaxation by this factor, and at most this often.
_RELAXATION_FACTOR = 8
_MOST_RELAXATIONS = 100


class StageSolver:
    """Each solver is made when it is first needed."""

    def __init__(self, scheme: Scheme, signs: Signs) -> None:
        self._scheme, self._model, self._signs = scheme, scheme.model, signs
        #: Of the solves that involve a species.
        self.iterations = Iterations()
        self.newton_solvers: dict[tuple[Group, bool], NewtonSolver] = {}
        self.signal_solvers: dict[str, SignalSolver] = {}
        self.terms = TermCheck(scheme)
        self.fluid = FluidCoupling(scheme.fluid, scheme.fluid_options) if scheme.fluid else None
        self._entangled = _entangled_signals(scheme.model)
        # This refuses bad options before the run.
        bounded_snes(scheme.comm, scheme.density_options, Rung({})).destroy()

    def solve(self, stage: Stage, guess: State, fluid_share: float) -> State:
        """All fields together. See `FluidCoupling` for the share."""
        if self.fluid:
            return self.fluid.solve(self._together, stage, guess, fluid_share)
        return self._together(stage, guess)

    def solve_split(self, stage: Stage, guess: State) -> State:
        """The groups without a species, and then the others with those new signals."""
        if self.fluid:
            return self.fluid.solve(self._in_turn, stage, guess, STABLE)
        return self._in_turn(stage, guess)

    def _together(self, stage: Stage, guess: State) -> State:
        model = self._model
        # With nothing to linearise, the simpler system is the same one.
        is_plain = len(model.field_names) == 1 and not model.species[model.field_names[0]].grows
        with self._blaming_a_term(stage):
            return self._by_newton(tuple(model.field_names), stage, guess, linearised=is_plain)

    def _in_turn(self, stage: Stage, guess: State) -> State:
        for leading in (self._model.signals, self._model.species):
            known = stage.known
            for group in self._groups:
                if group[0] in leading:
                    with self._blaming_a_term(stage):
                        known = known.updated(self._solve_group(group, stage, guess), group)
            stage = replace(stage, known=known)
        return stage.known

    def settle(self, state: State, t: float) -> State:
        """`state` with the boundary values set, and the elliptic signals and Stokes flow solved for."""
        if not (self.fluid and self._model.fluid and self._model.fluid.is_stokes):
            return self._settled_fields(state, t)
        stage = self._signs.stage(state, t, 1.0, state)
        return self.fluid.solve(lambda each, _: self._settled_fields(each.known, t), stage, state, CONVERGED)

    def _settled_fields(self, state: State, t: float) -> State:
        for name, balance in self._scheme.balances.items():
            balance.move_to(state, t)
            state = state.replaced({name: balance.with_boundary_values(state[name].values)})
        lone = [(name,) for name in self._model.elliptic if name not in self._entangled]
        for group in filter(None, [*lone, self._entangled]):
            stage = self._signs.stage(state, t, 1.0, state)
            try:
                state = self._solve_group(group, stage, state)
            except SolverError as error:
                if group in lone:
                    self.terms.check_all(state, t)
                    raise
                raise InputError(
                    f"found no solution for {', '.join(group)} with tau = 0: {error}. "
                    "Try a small positive tau."
                ) from None
        return state.replaced({}, dict.fromkeys(state.gained, 0.0))

    @contextmanager
    def _blaming_a_term(self, stage: Stage) -> Iterator[None]:
        """If a solve fails at values for which a term is negative or undefined, say so instead."""
        self._last_system: System | None = None
        try:
            yield
        except SolverError:
            self.terms.check_all(stage.known, stage.t)
            if self._last_system and self._last_system.latest:
                self.terms.check_all(self._last_system.latest, stage.t)
            raise

    @cached_property
    def _groups(self) -> list[Group]:
        names = self._model.field_names
        exchanging = set(self._scheme.network.exchanging) | _entwined(self._model)
        entangled = set(self._entangled)
        joint = [exchanging | entangled] if exchanging & entangled else [exchanging, entangled]
        groups = [tuple(name for name in names if name in group) for group in joint if group]
        return groups + [(name,) for name in names if name not in exchanging | entangled]

    def _solve_group(self, group: Group, stage: Stage, guess: State) -> State:
        scheme, name = self._scheme, group[0]
        if len(group) == 1 and name in scheme.species:
            return self._by_newton(group, stage, guess, linearised=True)
        if len(group) == 1 and self._is_linear(name, stage):
            if name not in self.signal_solvers:
                self.signal_solvers[name] = SignalSolver(scheme.signals[name], scheme.signal_options)
            return stage.known.replaced({name: self.signal_solvers[name].solve(stage, guess[name].values)})
        try:
            return self._by_newton(group, stage, guess)
        except SolverError:
            if not set(group) <= set(self._model.elliptic):
                raise
            return self._by_relaxation(group, stage)

    def _is_linear(self, name: str, stage: Stage) -> bool:
        """Whether one linear solve serves. For tau = 0, nothing may be left to the lagged signal."""
        if self._model.signals[name].has_link_terms:
            return False
        if name not in self._model.elliptic:
            return True
        if name in self._entangled:
            return False
        rates = self._own_growth[name].run(Inputs(self._scheme.signal_graph, stage.known, {"t": stage.t}))
        return not anywhere(self._scheme.comm, any(np.any(rate > 0) for rate in rates))

    @cached_property
    def _own_growth(self) -> dict[str, Program]:
        return {
            name: Program([derivative(signal.production, name), -signal.decay])
            for name, signal in self._model.signals.items()
            if signal.elliptic
        }

    def _by_newton(self, group: Group, stage: Stage, guess: State, linearised: bool = False) -> State:
        scheme, has_species = self._scheme, group[0] in self._scheme.species
        if (group, linearised) not in self.newton_solvers:
            options = scheme.density_options if has_species else scheme.signal_options
            solver = NewtonSolver(self._system(group, linearised), options, scheme.signal_options)
            self.newton_solvers[group, linearised] = solver
        self._last_system = self.newton_solvers[group, linearised].system
        return self.newton_solvers[group, linearised].solve(
            self._signs.with_elliptic(stage, group),
            {name: guess[name].values for name in group},
            self.iterations if has_species else Iterations(),
        )

    def _system(self, group: Group, linearised: bool) -> System:
        balance = self._scheme.balances[group[0]]
        if linearised and isinstance(balance, FluxBalance) and balance.is_plain:
            return LoneSpecies(balance)
        return CoupledSystem(self._scheme, group, linearised)

    def _by_relaxation(self, group: Group, stage: Stage) -> State:
        """Find elliptic signals from afar: let them relax as if they had a tau, which then goes to 0."""
        scheme, state = self._scheme, stage.known
        # At first, diffusion crosses the domain in about one stage.
        cells_across = scheme.signal_graph.size ** (1 / scheme.mesh.topological_dimension)
        tau = stage.dt * (max(scheme.signals[name].pace for name in group) / cells_across**2 or 1.0)
        for _ in range(_MOST_RELAXATIONS):
            try:
                state = self._by_newton(group, replace(stage, start=state, relaxation=tau), state)
            except SolverError as error:
                tau, failure = tau * _RELAXATION_FACTOR, error
                continue
            try:
                return self._by_newton(group, stage, state)
            except SolverError as error:
                tau, failure = tau / _RELAXATION_FACTOR, error
        raise failure


def check_fieldsplit(scheme: Scheme, splits: bool) -> None:
    """:param splits: whether the steps solve for each field alone where they can."""
    exchanges = _entwined(scheme.model).union(scheme.network.exchanging).intersection(scheme.species)
    is_coupled = exchanges or (len(scheme.balances) > 1 and not splits)
    if scheme.density_options.value("pc_type") == "fieldsplit" and not is_coupled:
        raise InputError(
            "-pc_type fieldsplit needs a solve for several fields, and here each is solved alone. "
            "With several fields, set time.order = 2 or a time.tolerance."
        )


def _entwined(model: Model) -> set[str]:
    """Species that steer each other, and fields that trade at a wall. A lag there is unstable, or leaks."""
    found = set()
    for name, species in model.species.items():
        moving = [*_moving(species), species.terms["mobility"], *species.link_sensitivity.values()]
        steering = model.fields_in(*moving).union(species.link_sensitivity)
        others = steering.intersection(model.species) - {name}
        if others:
            found |= {name, *others}
    trading = {name for name, equation in model.equations.items() if equation.boundary.fluxes}
    for name in trading:
        others = model.fields_in(model.equations[name].boundary.source) & trading - {name}
        if others:
            found |= {name, *others}
    return found


def _moving(equation: SpeciesEquation | SignalEquation) -> list[Expr]:
    return [equation.terms.get("diffusion", 0), *equation.velocity]


def _far_parts(model: Model, term: Expr) -> list[Expr]:
    """The gradients and integrals in a term."""
    return [symbol(name) for name in names_in(term).intersection(model.derived)]


def _entangled_signals(model: Model) -> Group:
    """The elliptic signals that one linear solve each would not determine."""
    found = set()
    for name in model.elliptic:
        signal = model.signals[name]
        others = model.fields_in(signal.reaction, *_moving(signal)).intersection(model.elliptic) - {name}
        feeds_back = name in model.fields_in(signal.decay, *_far_parts(model, signal.production))
        if others or feeds_back or not is_affine(signal.production, name):
            found |= {name, *others}
    return tuple(name for name in model.elliptic if name in found)
