"""What an integrator may ask of a scheme: implicit stages, solved under the bounds."""

from dataclasses import replace
from functools import cached_property

from ..errors import SolverError
from ..parallel import anywhere, global_sum
from ..schemes.balance import Stage
from ..schemes.scheme import Scheme
from ..schemes.signs import Signs
from ..schemes.state import State, inflow_of
from ..solvers.fluid_coupling import CONVERGED, STABLE
from ..solvers.stage_solver import StageSolver
from .ceilings import Ceilings
from .coupling import Coupling
from .energy_watch import EnergyWatch
from .limiting import limited
from .sizes import Sizes

# A predictor is about as wrong as the tolerance allows. What a solve leaves of that is amplified up to 64
# times by the next predictors, and must still fade.
_SLACK = 2e-3
# Unknowns. A smaller problem gains little, and is solved fully, so that any number of ranks agree closely.
_WORTH_SLACK = 10_000


class Problem:
    """A scheme's equations as dy/dt = f(t, y), where y is a state.

    Both solves return the y with y = start + dt·f(t, y). They raise SolverError if they fail.

    :param largest: each field's largest magnitude so far, which the caller keeps up to date.
    :param adaptive: whether the steps' errors are controlled.
    """

    def __init__(self, scheme: Scheme, largest: dict[str, float], adaptive: bool) -> None:
        self.scheme, self.adaptive = scheme, adaptive
        #: Whether a predicted stage may be solved only as far as the tolerance needs.
        self.allows_slack = False
        self.signs = Signs(scheme)
        self.solver = StageSolver(scheme, self.signs)
        self.sizes = Sizes(scheme.model, largest)
        self.energy = EnergyWatch(scheme)
        self.ceilings = Ceilings(scheme)

    def solve(
        self, start: State, t: float, dt: float, guess: State | None = None, is_predicted: bool = False
    ) -> State:
        """Solve for all fields in one Newton iteration.

        :param start: a state within the bounds; see `limited`.
        :param guess: where Newton begins, by default at `start`.
        :param is_predicted: whether the guess is as accurate as the step, so that its fluid may carry.
        """
        guess = guess or start
        return self.solver.solve(
            self._stage(start, t, dt, guess, is_predicted), guess, STABLE if is_predicted else CONVERGED
        )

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

        Each takes the other fields from `lagged`, by default `start`, and linearises its reaction there.
        Fields that turn into each other are solved together, as are nonlinear elliptic signals.
        """
        return self.solver.solve_split(
            self._stage(start, t, dt, lagged or start, is_predicted), guess or start
        )

    def limited(self, history: State, anchor: State) -> State:
        """`history`, brought within the bounds with each field's mass kept, if a field can have that mass.

        A combination of states, such as 2·b − a, needs this before it can start a stage. `anchor` is a
        true state nearby. What is cut off at a bound is made up for where the two differ.
        """
        balances = self.scheme.balances
        kept = self.signs.kept_from(anchor)
        values = {}
        for name in kept:
            bound = min(balances[name].upper_bound, self.ceilings.of(name, history, anchor))
            values[name] = limited(history[name].values, anchor[name].values, balances[name], bound)
        gained: dict[str, float] = {}
        for name, species in self.scheme.model.species.items():
            if species.boundary.values and values[name] is not history[name].values:
                # What is cut off at a fixed value is drawn through the boundary again, and must count once.
                nodes, volumes = balances[name].fixed_nodes, balances[name].graph.volumes
                added = global_sum(self.scheme.comm, (volumes * (values[name] - history[name].values))[nodes])
                gained |= {key: history.gained[key] + added for key in (name, inflow_of(name))}
        return history.replaced(values, gained)

    def check_bounds(self, state: State, fault: str) -> None:
        """Raise SolverError if a species is beyond its bounds. `fault` has a `{}` for the name."""
        for name, balance in self.scheme.species.items():
            values = state[name].values
            is_within = values.min(initial=0) >= 0 and values.max(initial=0) <= balance.upper_bound
            if anywhere(self.scheme.comm, not is_within):
                raise SolverError(fault.format(name))

    @cached_property
    def coupling(self) -> Coupling:
        return Coupling(self.scheme)

    def _stage(self, start: State, t: float, dt: float, known: State, is_predicted: bool) -> Stage:
        self.check_bounds(start, "a stage starts with {} beyond its bounds, and needs problem.limited()")
        has_slack = is_predicted and self.allows_slack and self.scheme.density_graph.size >= _WORTH_SLACK
        return replace(self.signs.stage(start, t, dt, known), slack=_SLACK * has_slack)
