"""A fluid as a block of the system: its rows of F, and how it is coupled to the fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..fluid.exchange import carrying, pushing
from ..fluid.taylor_hood import Drive, TaylorHood
from ..model.fluid import PRESSURE, SPEED, VELOCITY
from ..runtime.parallel import require
from .assembly import Submatrix
from .balance import Balance
from .block import Block, Variable
from .quantities import Quantities, Tangent
from .state import FLUID_BLOCK, State


class FluidBlock(Block):
    """The velocity and the pressure. Its size is the highest speed."""

    name, size_name = FLUID_BLOCK, SPEED

    def __init__(self, elements: TaylorHood, quantities: Quantities) -> None:
        self.layout = self.elements = elements
        self._quantities = quantities
        self._drivers = list(map(quantities.scheme.averaged, elements.drivers))
        self.variables = [
            Variable(VELOCITY, np.ones(elements.velocity_size), "velocity_nodes", elements.dimension),
            Variable(PRESSURE, elements.graph.volumes, "signal_nodes", is_multiplier=True),
        ]

    @property
    def noise(self) -> float:  # type: ignore[override]
        return self.elements.noise

    def mass(self) -> list[Submatrix]:
        layer, elements = self.layer, self.elements
        return [Submatrix.of(elements.mass(), layer, layer), Submatrix.diagonal(elements.at_rest(), layer)]

    def size(self, state: State) -> float:
        return self.elements.top_speed(state.blocks[self.name])

    def columns(self, state: State) -> dict[str, float]:
        rms_speed = self.elements.rms_speed(state.blocks[self.name])
        return {f"{SPEED}_max": self.size(state), f"{SPEED}_rms": rms_speed}

    def functions(self) -> dict[str, Any]:
        return {function.name(): function for function in self.elements.functions()}

    def write(self, values: np.ndarray, functions: Mapping[str, Any]) -> None:
        functions[VELOCITY].dat.data_wo[:] = self.elements.velocity(values)
        functions[PRESSURE].dat.data_wo[:] = self.elements.pressure(values)

    def read(self, functions: Mapping[str, Any]) -> np.ndarray:
        return self.elements.unknowns([functions[VELOCITY], functions[PRESSURE]])

    def drive(self, state: State, t: float) -> Drive:
        """The viscosity and the force that the fields cause. Raises TermError if they cannot be used."""
        graph = self.elements.graph
        viscosity, *force = self._quantities.evaluate(self._drivers, graph, state, t)
        for key, holds, fault in (
            ("force", np.isfinite(force).all(axis=0), "is not finite"),
            ("viscosity", np.isfinite(viscosity), "is not finite"),
            ("viscosity", viscosity > 0, "is not positive"),
        ):
            require(holds, fault, graph.comm, f"fluid.{key}", graph.positions, t)
        return Drive(viscosity, np.transpose(force))

    def rate(self, state: State, t: float) -> np.ndarray:
        """The fluid's rows of F."""
        return self.elements.rate(self.drive(state, t), state.blocks[self.name], t)

    def linearised(
        self, state: State, t: float, tangent: Tangent
    ) -> tuple[PETSc.Mat, Callable[[Mapping[str, np.ndarray]], np.ndarray]]:
        """A sparse approximation of its own Jacobian, and the exact product of its rows with any changes."""
        matrix, change = self.elements.linearised(self.drive(state, t), state.blocks[self.name])

        def multiply(changes: Mapping[str, np.ndarray]) -> np.ndarray:
            viscosity, *force = (
                tangent.of_term(term, self.elements.graph, changes) for term in self._drivers
            )
            return change(Drive(viscosity, np.transpose(force)), changes[self.name])

        return matrix, multiply

    def couplings(self, balances: Sequence[Balance], state: State, t: float) -> list[Submatrix]:
        """Approximations of what the flow and the force add to the Jacobian, for a preconditioner."""
        elements, quantities, force = self.elements, self._quantities, self._drivers[1:]
        found, model = [Submatrix.diagonal(elements.at_rest(), self.layer)], quantities.scheme.model
        for balance in (balance for balance in balances if balance.graph is elements.graph):
            name, graph = balance.name, balance.graph
            if model.equations[name].is_in_fluid:
                matrix = carrying(elements, state[name].values)
                matrix.diagonalScale(L=graph.vector(1 - balance.constraints.indicator))
                found.append(Submatrix.of(matrix, balance.layer, self.layer))
            if name in model.fields_in(*force):
                derivatives = [quantities.derivatives(part).get(name, ufl.zero()) for part in force]
                by_node = np.transpose(quantities.evaluate(derivatives, graph, state, t))
                found.append(Submatrix.of(pushing(elements, by_node), self.layer, balance.layer))
        return found
