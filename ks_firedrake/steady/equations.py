"""F(y; p) = 0 within the bounds, with the conserved totals of the initial data."""

import numpy as np
from petsc4py import PETSc

from ..continuation.unknowns import Parameter, Unknowns
from ..errors import InputError
from ..linear.options import SolverOptions
from ..linear.solvers import shell_matrix, times
from ..runtime.parallel import anywhere, global_maxima, total
from ..system.state import State
from ..system.system import System
from ..tolerances import NEARLY_SAME, SAME
from .symmetries import Symmetries
from .totals import Totals

# The step of a difference quotient, as a share of the parameter's unit. It is long, since its error keeps the
# state's symmetries, and round-off does not. Near a branch point, only that would be amplified.
_DIFFERENCE = 5e-4
# A quotient that changes by this fraction when its step is halved spans a kink, or a narrow hump. Then the
# other side is tried, and a step that is shorter by this factor.
_KINK, _SHORTER = 1e-2, 1 / 16
# A species that is empty or full everywhere is linearised so many ε inside its bounds.
_INSIDE = 1e4
#: An empty species that grows is linearised at this density.
TRACE = 1e-60

#: Stands in where nothing varies.
_NONE = Parameter("", 0.0, 1.0, lambda _: None)


class SteadyEquations(Unknowns):
    """The parts of x are the system's variables. If no parameter varies, a point ends with 0.

    :param start: has the totals that are kept.
    :param is_frozen: take the system as a run has it at this moment: at this t, and with its ε and tables.
    """

    def __init__(
        self, system: System, start: State, t: float, parameter: Parameter = _NONE, is_frozen: bool = False
    ) -> None:
        model, self.is_frozen = system.scheme.model, is_frozen
        if "t" in model.arguments and not is_frozen:
            raise InputError(
                "the model depends on t, so it has no steady state. Put a parameter in t's place."
            )
        if len(model.elliptic) == len(model.field_names) and (not model.fluid or model.fluid.is_stokes):
            raise InputError(
                "no field has a time derivative, so a state is neither stable nor unstable. "
                "Give a signal tau = 1: the steady states stay the same."
            )
        super().__init__({each.name: each.weights for each in system.variables}, parameter, system.comm)
        self.system, self.t, self.options = system, t, SolverOptions("steady_", None)
        #: How many entries belong to the model's own fields, which come first.
        self.field_entries = sum(field.graph.owned for field in start.values())
        #: The point of the initial data.
        self.start = self.point(start, parameter.first)
        self._value, self._initial = self.start[-1], self.start[:-1]
        self._totals = Totals(system, self.parts, self._initial, t, list(system.balances))
        self.symmetries = Symmetries(system, is_anchored=self._nodal_totals_vary())

    def point(self, state: State, value: float) -> np.ndarray:
        return np.concatenate([*state.blocks.values(), [value]])

    def state(self, point: np.ndarray) -> State:
        self._assign(point[-1])
        return self.system.state(self.system.split(point[:-1]))

    def rate(self, point: np.ndarray) -> np.ndarray:
        """F. The rows that a total at each node replaces hold what that total lacks."""
        self._assign(point[-1])
        rate = self.system.rate(self.t, point[:-1]).array_r.copy()
        if self.replaced:
            return np.where(self._totals.is_typed, rate, self._totals.nodal_sums(self._initial - point[:-1]))
        return rate

    @property
    def replaced(self) -> list[str]:
        """The immobile fields whose equations give way to a total that is kept at each node."""
        return list(self._totals.nodal)

    def choose_replaced(self, point: np.ndarray) -> None:
        """Let each total at a node replace the field that holds most of it here. That changes `rate`."""
        if self.replaced and (order := self._totals.better_order(dict(zip(self.parts, self.largest(point))))):
            self._totals = self._new_totals(order)

    def _new_totals(self, order: list[str]) -> Totals:
        return Totals(self.system, self.parts, self.start[:-1], self.t, order)

    def mass(self, point: np.ndarray | None = None) -> PETSc.Mat:
        """M as a new matrix, with rows of 0 for the totals at each node.

        :param point: also clear the rows of the nodes that lie on an obstacle here. They do not move, and
            their equations determine the multiplier.
        """
        matrix = self._typed_rows(self.system.mass.copy())
        if point is not None and self.system.scheme.model.multipliers:
            factors = matrix.createVecLeft()
            factors.array[:] = ~self.on_obstacles(point)
            matrix.diagonalScale(L=factors)
        return matrix

    def on_obstacles(self, point: np.ndarray) -> np.ndarray:
        """Which entries of y a multiplier holds on an obstacle."""
        found, state, quantities = (
            np.zeros(len(point) - 1, dtype=bool),
            self.state(point),
            self.system.quantities,
        )
        for name, multiplier in self.system.scheme.model.multipliers.items():
            by_density = quantities.derivatives(self.system.balances[multiplier].sources)[name]
            found[self.parts[name]] = (
                quantities.evaluate([by_density], state[name].graph, state, self.t)[0] != 0
            )
        return found

    def jacobian(self, y: np.ndarray, sparse: bool = False) -> PETSc.Mat:
        """The derivative of `rate` at the present parameter, in the forms that `System.jacobian` has."""
        matrix, totals = self.system.jacobian(self.t, y, sparse), self._totals
        if not self.replaced:
            return matrix
        if matrix.type != "python":
            self._typed_rows(matrix).axpy(-1, totals.nodal_matrix())
            return matrix
        return shell_matrix(
            lambda x: np.where(totals.is_typed, times(matrix, x), -totals.nodal_sums(x)), len(y), self.comm
        )

    def _typed_rows(self, matrix: PETSc.Mat) -> PETSc.Mat:
        factors = matrix.createVecLeft()
        factors.array[:] = self._totals.is_typed
        matrix.diagonalScale(L=factors)
        return matrix

    def _nodal_totals_vary(self) -> bool:
        sums, sizes = (
            self._totals.nodal_sums(y) / self.shares for y in (self._initial, np.abs(self._initial))
        )
        deviations = sums - self.spread(self.sums(self.shares * sums))
        return bool((self.largest(deviations) > NEARLY_SAME * self.largest(sizes)).any())

    def totals(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A column c for each conserved total; and by how much c·y exceeds that of the initial data."""
        self._assign(point[-1])
        return self._totals.columns, total(self.comm, (point[:-1] - self._initial) @ self._totals.columns)

    def parameter_derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of F and of that excess by the parameter.

        They look towards its range, unless a kink such as that of min(p, 1) lies within that step.
        """
        value, here = point[-1], np.append(self.rate(point), self.totals(point)[1])

        def quotient(step: float) -> np.ndarray:
            shifted = np.append(point[:-1], value + step)
            return (np.append(self.rate(shifted), self.totals(shifted)[1]) - here) / (shifted[-1] - value)

        def extrapolated(step: float) -> tuple[float, float, np.ndarray]:
            """How much the quotient depends on its step, its size, and its limit by Richardson's rule."""
            whole, half = quotient(step), quotient(step / 2)
            change, size = global_maxima(self.comm, [np.abs(whole - half), np.abs(whole)])
            return change, size, 2 * half - whole

        step = np.copysign(_DIFFERENCE * self.parameter.unit(value), sum(self.parameter.range) - 2 * value)
        (change, size, found), (low, high) = extrapolated(step), self.parameter.range
        for other in (-step, _SHORTER * step):
            if change > _KINK * size and low < value + other < high:
                change, size, found = min(
                    (change, size, found), extrapolated(other), key=lambda each: each[0]
                )
        return found[: len(point) - 1], found[len(point) - 1 :]

    def bounds(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._assign(point[-1])
        lower, upper = self.system.bounds
        return lower.array_r.copy(), upper.array_r.copy()

    def off_the_kinks(self, point: np.ndarray) -> np.ndarray:
        """The y at which the Jacobian is taken. A flux has none where all of a species is at one bound."""
        y, scheme = point[:-1].copy(), self.system.scheme
        for name, species in scheme.model.species.items():
            values, (below, above) = y[self.parts[name]], scheme.regularised[name].margins
            if not anywhere(self.comm, values != species.lower_bound):
                # A disturbance is 0 at a fixed node, which puts the flux beside it on one side of a kink.
                is_free = self.system.balances[name].constraints.indicator[: len(values)] == 0
                values += (
                    TRACE * is_free
                    if species.grows and not species.lower_bound
                    else max(_INSIDE * below, TRACE)
                )
            elif not anywhere(self.comm, values != species.upper_bound):
                values -= _INSIDE * above
        return y

    def without_traces(self, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """With 0 for each field that is round-off against its size, if nothing then moves it from 0."""
        largest = self.largest(point)
        is_trace = (largest > 0) & (largest < SAME * sizes)
        while is_trace.any():
            emptied = np.append(np.where(self.spread(is_trace), 0.0, point[:-1]), point[-1])
            self._assign(point[-1])
            rate = self.system.rate(self.t, emptied[:-1]).array_r
            is_held = (rate < 0) & (self.bounds(emptied)[0] == 0)
            is_produced = is_trace & (self.largest(np.where(is_held, 0, rate)) != 0)
            if not is_produced.any():
                return emptied
            is_trace &= ~is_produced
        return point

    def recalibrate(self, point: np.ndarray) -> bool:
        """Fit ε and the model's tables to this point. Returns whether that has changed the equations."""
        state, scheme = self.state(point), self.system.scheme
        if not self.is_frozen:
            self.system.fit_to(state)
        return self.system.scheme is not scheme

    def _assign(self, value: float) -> None:
        if value == self._value:
            return
        self._value = np.nan
        self.parameter.assign(value)
        self.system.update()
        if self._totals.columns.shape[1] or self.replaced:
            old, new = self._totals, self._new_totals(self._totals.order)
            if new.columns.shape != old.columns.shape or len(new.nodal) != len(old.nodal):
                raise InputError("the model conserves other totals here than at the start.")
            self._totals = new
            self._initial = self.parameter.initial() if self.parameter.initial else self._initial
        self._value = value

    def is_finite(self, values: np.ndarray) -> bool:
        return not anywhere(self.comm, ~np.isfinite(values))
