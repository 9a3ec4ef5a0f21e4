"""The object that says what the equations are."""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..data.other_fields import as_field, nodal_values
from ..errors import InputError, about, unknown
from ..expressions import linear_relations
from ..fluid.block import Drive, FluidBlock
from ..fluid.exchange import carrying, pushing
from ..linear.solvers import shell_matrix
from ..model.fluid import PRESSURE, VELOCITY
from ..model.network import Weights, total_name
from ..model.parameters import Parameters, until_changed
from ..parallel import anywhere
from ..schemes.scheme import Scheme
from .balance import Balance
from .blocks import Block, Layer, stacked
from .calibration import Calibrator
from .checks import TermChecks
from .coupling import Coupling
from .differences import slope_by_differences
from .energy import Energy
from .forcing import Forcing
from .limits import Limits
from .local_theory import LocalTheory
from .quantities import Quantities
from .state import FLUID_BLOCK, Field, State, inflow_of
from .subsystem import Subsystem
from .terms import Stage, Term, Treatment
from .traces import Traces
from .windows import Windows


class System:
    """A scheme's equations as M y′ = F(t, y; p), with lower ≤ y ≤ upper. Every step solves this system.

    On each rank, y holds the values of one field after the other, and then a fluid's velocity and pressure.
    A row of F is an integral over a volume. That of a fixed value is (given value − y).

    >>> scheme = ks.VertexScheme(ks.models.keller_segel(k4=3), ks.box_mesh(0, 1, 4))
    >>> system = ks.System(scheme)
    >>> y = system.vector({"u": 2, "v": 0})
    >>> round(system.rate(0, y).sum(), 12), round(system.derivative("k4", 0, y).sum(), 8)
    (6.0, 2.0)

    :param scheme: the model on a mesh. A simulation has its own system, as `simulation.system`.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.comm, self.calibrator = scheme.comm, Calibrator()
        self.density_options, self.signal_options = scheme.density_options, scheme.signal_options
        self.fluid_options = scheme.fluid_options
        #: A simulation's. They stand in for those of a fluid, where `vector` is not given them.
        self.default_functions: Mapping[str, fd.Function] = {}
        #: The state that ε, the tables and the signals' bounds were last fitted to.
        self.data: State | None = None
        self._freed: set[str] = set()
        self._assemble(scheme.updated())

    def _assemble(self, scheme: Scheme) -> None:
        self.scheme, self.quantities = scheme, Quantities(scheme)
        self.balances = {name: Balance(name, self.quantities) for name in scheme.model.field_names}
        self.species = [name for name, balance in self.balances.items() if balance.is_species]
        self.fluid, self.checks = self.quantities.fluid, TermChecks(self.balances, self.quantities)
        self.limits = Limits(self.balances, self.quantities, self._freed)
        self.traces = Traces(self.balances, self.quantities, self.limits)
        self.coupling = Coupling(self.balances, self.quantities)
        self.forcing = Forcing(self.balances, self.quantities)
        self.windows = Windows(self.quantities)
        self.local_theory = LocalTheory(self.balances, self.quantities)
        self.energy = Energy(self.balances, self.quantities)
        self._followed = scheme.parameters.accepted
        self._whole: Subsystem | None = None

    def __repr__(self) -> str:
        size = sum(layer.places.size for layer in self._layers)
        return f"<System of {', '.join([*self.balances, *['a fluid'] * bool(self.fluid)])}: {size} unknowns>"

    def vector(self, fields: Mapping[str, Any]) -> PETSc.Vec:
        """The y for some fields. Without a simulation, the first call fits ε to their sizes, as a run does.

        :param fields: by name, what a :class:`Simulation` takes as initial data. A fluid is read from the
            Functions "fluid_velocity" and "fluid_pressure". Without them it is the simulation's, or at rest.
        :raises InputError: if a field is missing or unknown.
        """
        for name in sorted(set(fields).difference(self.balances, [VELOCITY, PRESSURE] * bool(self.fluid))):
            raise unknown("field", name, self.balances)
        blocks = {}
        for name, balance in self.balances.items():
            with about(name):
                if name not in fields:
                    raise InputError("is missing.")
                blocks[name] = nodal_values(fields[name], balance.graph)
        if self.fluid:
            functions = {**(self.default_functions or self.functions()), **fields}
            blocks[FLUID_BLOCK] = self.fluid.unknowns([functions[VELOCITY], functions[PRESSURE]])
        if self.data is None:
            self.calibrate(self.state(blocks), at_start=True)
            self.limits.take_signs(self.state(blocks), self.balances)
        return self._vector(blocks)

    def fields(self, y: PETSc.Vec) -> dict[str, fd.Function]:
        """New Functions, by the names that `vector` takes.

        :param y: their values.
        """
        functions = self.functions()
        self.write(self.state(self.blocks(y)), functions)
        return functions

    @property
    def mass(self) -> PETSc.Mat:
        """M: diagonal but for a weak form or a fluid, with rows of 0 where there is no ∂t."""
        self.update()
        return self._mass()

    def rate(self, t: float, y: PETSc.Vec) -> PETSc.Vec:
        """F, with the reactions as they were typed.

        :param t: the time.
        :param y: a Vec, or this rank's part as an array.
        """
        whole, state = self._evaluated(t, y)
        rates = self._constrained(
            {name: rows.rate[: rows.graph.owned] for name, rows in whole.rows.items()}, state.blocks
        )
        for name, balance in self.balances.items():
            rates[name][balance.fixed_nodes] += balance.fixed_values(state, t)
        if self.fluid:
            rates[FLUID_BLOCK] = self.fluid.rate(
                self.quantities.drive(state, t), state.blocks[FLUID_BLOCK], t
            )
        return self._vector(rates)

    def jacobian(self, t: float, y: PETSc.Vec, sparse: bool = False) -> PETSc.Mat:
        """∂F/∂y, as a new matrix.

        Where a term couples distant nodes, it is a shell matrix, which can only be multiplied with. Those
        terms are kernels, integrals, gradients, limiters, a signal of mean 0, a boundary value that depends
        on a field, and a fluid.

        :param t: the time.
        :param y: as for `rate`.
        :param sparse: leave those couplings out or approximate them. That gives an AIJ preconditioner.
        """
        whole, state = self._evaluated(t, y)
        near, tangent, fluid = whole.differentiate().copy(), whole.tangent(), self.fluid
        fixed = [whole.numbers[whole.parts[name]][each.fixed_nodes] for name, each in self.balances.items()]
        near.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        near.zeroRows(np.concatenate(fixed).astype(PETSc.IntType), -1.0)
        if fluid:
            own, fluid_change = fluid.linearised(self.quantities.drive(state, t), state.blocks[FLUID_BLOCK])
        has_mean = [name for name, balance in self.balances.items() if balance.has_mean_zero]
        if sparse or not (whole.is_far or fluid or has_mean):
            for name in has_mean:  # one node stands for the mean
                pin, graph = np.zeros(whole.owned), self.balances[name].graph
                pin[whole.parts[name]] = -graph.volumes * graph.is_anchor
                near.setDiagonal(whole.vector(pin), PETSc.InsertMode.ADD)
            if not fluid:
                return near
            layers = [Layer("fields", whole), Layer(FLUID_BLOCK, fluid)]
            both = stacked(layers, [Block.of(part, layer, layer) for part, layer in zip((near, own), layers)])
            both.axpy(1, self._between_fluid_and_fields(fluid, state, t))
            return both
        far = whole.far.product(tangent, lasts=True) if whole.far else lambda _: 0.0

        def multiply(values: np.ndarray) -> np.ndarray:
            changes, product = self.blocks(values), np.empty(whole.owned)
            near.mult(whole.vector(values), whole.vector(product))
            product += far(changes)
            rates = self._constrained({name: product[part] for name, part in whole.parts.items()}, changes)
            for name, balance in self.balances.items():
                rates[name][balance.fixed_nodes] += balance.fixed_changes(tangent, changes)
            if fluid:
                viscosity, *force = (
                    tangent.of_term(term, fluid.graph, changes) for term in self.quantities.drivers
                )
                rates[FLUID_BLOCK] = fluid_change(Drive(viscosity, np.transpose(force)), changes[FLUID_BLOCK])
            return np.concatenate(list(rates.values()))

        return shell_matrix(multiply, sum(layer.places.owned for layer in self._layers), self.comm)

    def _between_fluid_and_fields(self, fluid: FluidBlock, state: State, t: float) -> PETSc.Mat:
        """About what the force and the flow add to the Jacobian."""
        *fields, of_fluid = self._layers
        blocks, force = [Block.diagonal(fluid.at_rest(), of_fluid)], self.quantities.drivers[1:]
        for layer in (each for each in fields if each.places is fluid.graph):
            name, balance = layer.name, self.balances[layer.name]
            if self.scheme.model.equations[name].is_in_fluid:
                matrix = carrying(fluid, state[name].values)
                matrix.diagonalScale(L=fluid.graph.vector(1 - balance.is_fixed))
                blocks.append(Block.of(matrix, layer, of_fluid))
            if name in self.scheme.model.fields_in(*force):
                slopes = [self.quantities.slopes(part).get(name, ufl.zero()) for part in force]
                found = self.quantities.evaluate(slopes, fluid.graph, state, t)
                by_node = np.transpose([each + np.zeros(fluid.graph.owned) for each in found])
                blocks.append(Block.of(pushing(fluid, by_node), of_fluid, layer))
        return stacked(self._layers, blocks)

    @property
    def parameters(self) -> Parameters:
        """The model's, by name. Assign to one, and all that follows uses the new value."""
        return self.scheme.parameters

    def derivative(self, name: str, t: float, y: PETSc.Vec) -> PETSc.Vec:
        """∂F/∂p, by central differences whose step is chosen for about eight digits.

        :param name: the parameter.
        :param t: the time.
        :param y: as for `rate`.
        :raises InputError: if there is no such parameter, or F has no derivative by it here.
        """
        value = self.parameters[name]

        def rate_at(trial: float) -> np.ndarray:
            self.parameters[name] = trial
            return self.rate(t, y).array_r.copy()

        try:
            found = slope_by_differences(rate_at, value, self.comm)
        finally:
            self.parameters[name] = value
        if found is None:
            raise InputError(
                f"F has no derivative by {name} at {value:g}: it jumps there, or its change is round-off."
            )
        return self._vector(self.blocks(found))

    @property
    def bounds(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The lower and the upper, which may be infinite.

        A signal has none if it is signed or elliptic, or if its data are negative.
        """
        self.update()
        if self.data:
            self.limits.follow_boundaries(self.data, 0.0)
        kept = [name for name in [*self.species, *self.limits.unsigned] if name not in self._freed]
        bounded = [name for name in kept if self.balances[name].is_monotone]
        upper = {name: balance.upper_bound for name, balance in self.balances.items()}
        return self._vector(dict.fromkeys(bounded, 0.0), -np.inf), self._vector(upper, np.inf)

    @property
    def invariants(self) -> list[PETSc.Vec]:
        """Each c for which c·y is known to stay constant. `c.getName()` says what it sums."""
        return [amounts for amounts, is_promised in self.closed_totals() if is_promised]

    def closed_totals(self) -> list[tuple[PETSc.Vec, bool]]:
        """Those that no reaction or boundary changes, and whether the scheme promises to keep each."""
        self.update()
        closed = [
            name
            for name, each in self.balances.items()
            if not (each.is_open or linear_relations([each.sources])[0])
        ]
        found = []
        for weights in [*({name: 1.0} for name in closed), *self.totals]:
            amounts = {
                name: weight * self.balances[name].tau * self.balances[name].graph.volumes
                for name, weight in weights.items()
            }
            leaks = any("mass" in self.scheme.faults(name) for name in weights if name in self.species)
            if not all(self.balances[name].is_elliptic for name in weights):
                found.append((self._vector(amounts), not leaks))
                found[-1][0].setName(total_name(self.scheme.model, weights))
        return found

    @property
    def terms(self) -> list[Term]:
        """The summands of F, field by field. Each has its `field`, its `key` and its `labels`."""
        return [term for balance in self.balances.values() for term in balance.terms]

    @property
    def totals(self) -> list[Weights]:
        """The weights of each sum Σ weight·tau·∫field that the exchanges between fields keep."""
        return self.scheme.network.totals

    def restricted(self, names: Iterable[str], treatment: Treatment) -> Subsystem:
        """The part of the system that a stage solves."""
        return Subsystem([self.balances[name] for name in names], treatment)

    def update(self) -> None:
        """Take up what has been assigned to the model's Constants and Functions."""
        scheme = self.scheme.updated()
        if scheme.parameters.accepted is not self._followed:
            self._adopt(scheme)
            if self.data:
                self.calibrate(self.data)

    def calibrate(self, state: State, at_start: bool = False) -> None:
        """Make sure that ε and the model's tables suit the sizes of these fields."""
        self.data = state
        self._adopt(self.calibrator.fitted(self.scheme, state, at_start))

    def succeed(self, other: "System") -> None:
        """Take over what another system of the same run has learnt from the data."""
        self.calibrator = other.calibrator
        self._freed.update(other._freed)

    def _adopt(self, scheme: Scheme) -> None:
        if scheme is not self.scheme:
            self._assemble(scheme)
        self._followed = scheme.parameters.accepted

    def state(self, blocks: Mapping[str, np.ndarray], gained: Mapping[str, float] | None = None) -> State:
        """The state with these owned values. A fluid that is not among them is at rest."""
        fields = {
            name: Field(blocks[name], each.graph, self.scheme.sampling)
            for name, each in self.balances.items()
        }
        fluid = blocks.get(FLUID_BLOCK, self.fluid.at_rest()) if self.fluid else None
        return State(
            fields, dict.fromkeys([*fields, *self.source_columns.values()], 0.0) | dict(gained or {}), fluid
        )

    @property
    @until_changed
    def source_columns(self) -> dict[str, str]:
        """The columns of the mass balance, and their keys in `State.gained`."""
        stated = [name for name, each in self.scheme.model.species.items() if each.boundary.by_key()]
        inflows = {f"{name}_inflow": inflow_of(name) for name in stated}
        return {f"{name}_source": name for name in self.species} | inflows

    def functions(self) -> dict[str, fd.Function]:
        """A new one for each field, and for a fluid's velocity and pressure."""
        found = [
            as_field(fd.Function(each.graph.space, name=name), each.graph.volumes)
            for name, each in self.balances.items()
        ]
        return {each.name(): each for each in [*found, *(self.fluid.functions() if self.fluid else ())]}

    def write(self, state: State, functions: Mapping[str, fd.Function]) -> None:
        """Copy a state into such Functions."""
        for name, field in state.items():
            functions[name].dat.data_wo[:] = field.values
        if self.fluid and state.fluid is not None:
            functions[VELOCITY].dat.data_wo[:] = self.fluid.velocity(state.fluid)
            functions[PRESSURE].dat.data_wo[:] = self.fluid.pressure(state.fluid)

    def read(self, functions: Mapping[str, fd.Function]) -> dict[str, np.ndarray]:
        """The blocks that such Functions hold. Those of the fields are views."""
        blocks = {name: functions[name].dat.data_ro for name in self.balances}
        return blocks | (
            {FLUID_BLOCK: self.fluid.unknowns([functions[VELOCITY], functions[PRESSURE]])}
            if self.fluid
            else {}
        )

    def _evaluated(self, t: float, y: PETSc.Vec) -> tuple[Subsystem, State]:
        self.update()
        if self._whole is None:
            self._whole = Subsystem(
                list(self.balances.values()), Treatment.TYPED, with_fluid=bool(self.fluid)
            )
        state = self.state(self.blocks(y))
        self._whole.prepare(Stage(state, float(t), np.inf, state, non_negative=()))
        self._whole.evaluate(state)
        return self._whole, state

    def _constrained(
        self, rates: dict[str, np.ndarray], values: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Put in the part of the constraints that is linear: a mean of 0, and fixed values."""
        for name, balance in self.balances.items():
            graph = balance.graph
            if balance.has_mean_zero:
                rates[name] -= graph.uniform_part(rates[name] + graph.volumes * values[name])
            rates[name][balance.fixed_nodes] = -values[name][balance.fixed_nodes]
        return rates

    @until_changed
    def _mass(self) -> PETSc.Mat:
        blocks = []
        for balance, layer in zip(self.balances.values(), self._layers):
            lumped = balance.tau * balance.graph.volumes * (1 - balance.is_fixed[: balance.graph.owned])
            blocks.append(
                Block.of(balance.transport.mass(), layer, layer)
                if balance.is_weak_form
                else Block.diagonal(lumped, layer)
            )
        if self.fluid:
            layer = self._layers[-1]
            blocks += [Block.of(self.fluid.mass(), layer, layer), Block.diagonal(self.fluid.at_rest(), layer)]
        return stacked(self._layers, blocks)

    @property
    def _layers(self) -> list[Layer]:
        fields = [Layer(name, balance.graph) for name, balance in self.balances.items()]
        return fields + [Layer(FLUID_BLOCK, self.fluid)] * bool(self.fluid)

    def _vector(self, blocks: Mapping[str, Any], elsewhere: float = 0.0) -> PETSc.Vec:
        values = np.concatenate(
            [blocks.get(name, elsewhere) + np.zeros(places.owned) for name, places in self._layers]
        )
        return PETSc.Vec().createWithArray(values, (len(values), None), comm=self.comm)

    def blocks(self, y: PETSc.Vec) -> dict[str, np.ndarray]:
        """A copy of y, cut into the fields and a fluid."""
        values = np.array(y.array_r if isinstance(y, PETSc.Vec) else y, dtype=float)
        ends = list(accumulate(layer.places.owned for layer in self._layers))
        if anywhere(self.comm, values.shape != (ends[-1],)):
            raise InputError(
                f"y must have {ends[-1]} entries on this rank, as `vector` gives; it has {values.size}."
            )
        return {layer.name: part for layer, part in zip(self._layers, np.split(values, ends[:-1]))}
