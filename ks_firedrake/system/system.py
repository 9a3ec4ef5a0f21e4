"""The object that says what the equations are."""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..data.other_fields import nodal_values
from ..errors import InputError, about, unknown
from ..expressions import derivative, is_affine, linear_relations, names_in, substitute
from ..linear.solvers import shell_matrix
from ..model.network import Weights, total_name
from ..model.parameters import Parameters, until_changed
from ..runtime.parallel import anywhere
from ..schemes.scheme import Scheme
from .assembly import Layer, Submatrix, stacked
from .balance import Balance
from .block import Block, Variable
from .calibration import Calibrator
from .checks import TermChecks
from .compartment_block import CompartmentBlock
from .compartment_totals import CompartmentTotals
from .coupling import Coupling
from .differences import derivative_by_differences
from .energy import Energy
from .fluid_block import FluidBlock
from .forcing import Forcing
from .jacobian import Jacobian
from .limits import Limits
from .local_theory import LocalTheory
from .moving_features import MovingFeatures
from .quantities import Quantities
from .state import FLUID_BLOCK, Field, State, inflow_of
from .subsystem import Subsystem
from .terms import Stage, Term, Treatment
from .traces import Traces
from .windows import Windows


class System:
    """A scheme's equations as M y′ = F(t, y; p), with lower ≤ y ≤ upper. Every step solves this system.

    On each rank, y holds the values of one field after the other, then the compartments on rank 0, and then a
    fluid's velocity and pressure.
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
        self.fluid_options, self.configure_snes = scheme.fluid_options, scheme.configure_snes
        self.configures_snes = type(scheme).configure_snes is not Scheme.configure_snes
        #: A simulation's Functions. They stand in for a block other than a field that `vector` is not given.
        self.default_functions: Mapping[str, fd.Function] = {}
        #: The state that ε, the tables and the signals' bounds were last fitted to.
        self.data: State | None = None
        self._freed: set[str] = set()
        self._assemble(scheme.updated())

    def _assemble(self, scheme: Scheme) -> None:
        self.scheme, self.quantities = scheme, Quantities(scheme)
        self.balances = {name: Balance(name, self.quantities) for name in scheme.model.spatial_names}
        self.balances |= {name: CompartmentBlock(name, self.quantities) for name in scheme.model.compartments}
        self.exchanges = CompartmentTotals(self.quantities)
        self.species = [name for name, balance in self.balances.items() if balance.is_species]
        #: The species that cannot be negative, and so have peaks that may collapse.
        self.densities = [name for name in self.species if self.balances[name].bounds[0] >= 0]
        #: Whether each species is a density above 0 with an equation of second order.
        self.is_classical = all(each.is_classical for each in scheme.model.species.values())
        self.fluid = FluidBlock(self.quantities.fluid, self.quantities) if self.quantities.fluid else None
        #: All the blocks, in their order in y.
        self.blocks: dict[str, Block] = {
            each.name: each for each in (*self.balances.values(), self.fluid) if each
        }
        self.local_theory = LocalTheory(self.balances, self.quantities)
        self.checks = TermChecks(self.balances, self.quantities, self.local_theory)
        self.limits = Limits(self.balances, self.quantities, self._freed)
        self.traces = Traces(self.balances, self.quantities, self.limits)
        self.coupling = Coupling(self.balances, self.quantities)
        self.forcing = Forcing(self.balances, self.quantities)
        self.windows = Windows(self.quantities)
        self.moving_features = MovingFeatures(scheme)
        self.energy = Energy(self.balances, self.quantities)
        self._updated_for = scheme.parameters.accepted
        self._whole: Subsystem | None = None

    def __repr__(self) -> str:
        return (
            f"<System of {', '.join(self.balances)}{', a fluid' if self.fluid else ''}: {self.size} unknowns>"
        )

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return sum(block.layout.size for block in self.blocks.values())

    @property
    def variables(self) -> list[Variable]:
        """The named parts of y, in order."""
        return [variable for block in self.blocks.values() for variable in block.variables]

    def vector(self, fields: Mapping[str, Any]) -> PETSc.Vec:
        """The y for some fields. If nothing has called `calibrate` yet, it is called with them.

        :param fields: by name, what a :class:`Simulation` takes as initial data. A fluid is read from the
            Functions "fluid_velocity" and "fluid_pressure". Without them it is the simulation's, or at rest.
        :raises InputError: if a field is missing or unknown.
        """
        blocks = self._blocks_from(fields)
        if self.data is None:
            self.calibrate(fields)
        return self._vector(blocks)

    def calibrate(self, fields: Mapping[str, Any]) -> None:
        """Fit ε, the model's tables and the signals' bounds to typical fields, as a run does at its start.

        :param fields: as for `vector`.
        """
        state = self.state(self._blocks_from(fields))
        self.fit_to(state, at_start=True)
        self.limits.take_signs(state, self.balances)

    def _blocks_from(self, fields: Mapping[str, Any]) -> dict[str, np.ndarray]:
        for name in sorted(set(fields).difference(variable.name for variable in self.variables)):
            raise unknown("field", name, self.balances)
        blocks = {}
        for name, block in self.blocks.items():
            if not isinstance(block, Balance):
                blocks[name] = block.read({**(self.default_functions or block.functions()), **fields})
                continue
            with about(name):
                if name not in fields:
                    raise InputError("is missing.")
                blocks[name] = nodal_values(fields[name], block.graph)
        return blocks

    def fields(self, y: PETSc.Vec) -> dict[str, fd.Function]:
        """New Functions, by the names that `vector` takes.

        :param y: their values.
        """
        functions = self.functions()
        self.write(self.state(self.split(y)), functions)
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
        return self._wrapped(np.append(whole.rate(), self.fluid.rate(state, t) if self.fluid else []))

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
        fields, fluid = Jacobian(whole, lasts=True), self.fluid
        if not fluid:
            if sparse or fields.is_sparse:
                return fields.sparse()
            return shell_matrix(lambda values: fields.product(self.split(values)), whole.owned, self.comm)
        own, of_fluid = fluid.linearised(state, t, fields.tangent)
        if sparse:
            layers = [Layer("fields", whole), fluid.layer]
            parts = [Submatrix.of(part, layer, layer) for part, layer in zip((fields.sparse(), own), layers)]
            matrix = stacked(layers, parts)
            matrix.axpy(1, stacked(self._layers, fluid.couplings(list(self.balances.values()), state, t)))
            return matrix

        def multiply(values: np.ndarray) -> np.ndarray:
            changes = self.split(values)
            return np.append(fields.product(changes), of_fluid(changes))

        return shell_matrix(multiply, whole.owned + fluid.layout.owned, self.comm)

    @property
    def parameters(self) -> Parameters:
        """The model's parameters by name. Assign to one, and all that follows uses the new value."""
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
            found = derivative_by_differences(rate_at, value, self.comm)
        finally:
            self.parameters[name] = value
        if found is None:
            raise InputError(
                f"F has no derivative by {name} at {value:g}: it jumps there, or its change is round-off."
            )
        return self._wrapped(found)

    @property
    def bounds(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The lower and the upper bounds on y, which may be infinite.

        A signal has none if it is signed or elliptic, or if its data are negative. An obstacle is no bound
        here, since the equation of its multiplier holds it.
        """
        self.update()
        if self.data:
            self.limits.update_from_boundaries(self.data, 0.0)
        kept = [name for name in [*self.species, *self.limits.unsigned] if name not in self._freed]
        lower = {name: self.balances[name].lower_bound for name in kept if self.balances[name].is_monotone}
        upper = {name: block.upper_bound for name, block in self.blocks.items()}
        return self._vector(lower, -np.inf), self._vector(upper, np.inf)

    @property
    def invariants(self) -> list[PETSc.Vec]:
        """Each c for which c·y is known to stay constant. `c.getName()` says what it sums."""
        return [amounts for amounts, is_promised in self.closed_totals() if is_promised]

    def closed_totals(self) -> list[tuple[PETSc.Vec, bool]]:
        """The totals that no reaction or boundary changes, and whether the scheme promises to keep each."""
        self.update()
        found = []
        for weights in [*({name: 1.0} for name in self._closed_fields()), *self.totals]:
            amounts = {
                name: weight * self.balances[name].tau * self.balances[name].graph.volumes
                for name, weight in weights.items()
            }
            leaks = any("mass" in self.scheme.faults(name) for name in weights if name in self.species)
            if not all(self.balances[name].is_elliptic for name in weights):
                found.append((self._vector(amounts), not leaks))
                found[-1][0].setName(total_name(self.scheme.model, weights))
        return found

    @until_changed
    def _closed_fields(self) -> list[str]:
        model, closed = self.scheme.model, []
        for name, balance in self.balances.items():
            sources = balance.sources
            # A constant multiple of a Laplacian adds up to 0, if no boundary of its field is open.
            for key, laplacian in model.derived.laplacians_in(sources).items():
                is_plain = not names_in(derivative(sources, key)) and is_affine(sources, key)
                if is_plain and not model.open_boundaries(laplacian.field):
                    sources = substitute(sources, {key: 0.0})
            if not (balance.is_open or linear_relations([sources])[0]):
                closed.append(name)
        return closed

    @property
    def terms(self) -> list[Term]:
        """The summands of F, field by field. Each has its `field`, its `key` and its `labels`."""
        return [term for balance in self.balances.values() for term in balance.terms]

    @property
    def totals(self) -> list[Weights]:
        """The weights of each sum Σ weight·tau·∫field that the exchanges between fields keep."""
        return self.exchanges.totals()

    def restricted(self, names: Iterable[str], treatment: Treatment) -> Subsystem:
        """The part of the system that a stage solves."""
        return Subsystem([self.balances[name] for name in names], treatment, self.exchanges.totals)

    def update(self) -> None:
        """Take up what has been assigned to the model's Constants and Functions.

        This is the one entry point for changed parameters. All that is `until_changed` expires with it.
        """
        scheme = self.scheme.updated()
        if scheme.parameters.accepted is not self._updated_for:
            self._adopt(scheme)
            if self.data:
                self.fit_to(self.data)

    def fit_to(self, state: State, at_start: bool = False) -> None:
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
        self._updated_for = scheme.parameters.accepted

    def state(self, blocks: Mapping[str, np.ndarray], gained: Mapping[str, float] | None = None) -> State:
        """The state with these owned values. A fluid that is not among them is at rest."""
        fields = {
            name: Field(blocks[name], each.graph, self.scheme.sampling)
            for name, each in self.balances.items()
        }
        fluid = blocks.get(FLUID_BLOCK, self.fluid.elements.at_rest()) if self.fluid else None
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

    def constrained(self, state: State, t: float) -> State:
        """The state with the constraints imposed. One field's Dirichlet values may depend on another's."""
        active = {name: each.constraints for name, each in self.balances.items() if each.constraints}
        for _ in range(1 + sum(constraints.depends_on_fields for constraints in active.values())):
            for name, constraints in active.items():
                state = state.replaced({name: constraints.imposed(state[name].values, state, t)})
        return state

    def functions(self) -> dict[str, fd.Function]:
        """A new Function for each variable."""
        return {name: each for block in self.blocks.values() for name, each in block.functions().items()}

    def write(self, state: State, functions: Mapping[str, fd.Function]) -> None:
        """Copy a state into the Functions that `functions` has made."""
        for name, values in state.blocks.items():
            self.blocks[name].write(values, functions)

    def read(self, functions: Mapping[str, fd.Function]) -> dict[str, np.ndarray]:
        """The values of each block in the Functions that `functions` has made. They may be views."""
        return {name: block.read(functions) for name, block in self.blocks.items()}

    def _evaluated(self, t: float, y: PETSc.Vec) -> tuple[Subsystem, State]:
        self.update()
        if self._whole is None:
            self._whole = Subsystem(
                list(self.balances.values()), Treatment.TYPED, with_fluid=bool(self.fluid)
            )
        state = self.state(self.split(y))
        self._whole.prepare(Stage(state, float(t), np.inf, state, non_negative=()))
        self._whole.evaluate(state)
        return self._whole, state

    @until_changed
    def _mass(self) -> PETSc.Mat:
        return stacked(self._layers, [part for block in self.blocks.values() for part in block.mass()])

    @property
    def _layers(self) -> list[Layer]:
        return [block.layer for block in self.blocks.values()]

    def _vector(self, blocks: Mapping[str, Any], elsewhere: float = 0.0) -> PETSc.Vec:
        parts = [blocks.get(name, elsewhere) + np.zeros(places.owned) for name, places in self._layers]
        return self._wrapped(np.concatenate(parts))

    def _wrapped(self, values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values, (len(values), None), comm=self.comm)

    def by_variable(self, state: State) -> list[np.ndarray]:
        """The values of each of the `variables`."""
        ends = list(accumulate(len(variable.weights) for variable in self.variables))
        return np.split(np.concatenate(list(state.blocks.values())), ends[:-1])

    def split(self, y: PETSc.Vec) -> dict[str, np.ndarray]:
        """A copy of y, cut into its blocks."""
        values = np.array(y.array_r if isinstance(y, PETSc.Vec) else y, dtype=float)
        ends = list(accumulate(block.layout.owned for block in self.blocks.values()))
        if anywhere(self.comm, values.shape != (ends[-1],)):
            raise InputError(
                f"y must have {ends[-1]} entries on this rank, as `vector` gives; it has {values.size}."
            )
        return dict(zip(self.blocks, np.split(values, ends[:-1])))
