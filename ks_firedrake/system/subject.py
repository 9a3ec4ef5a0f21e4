"""What the notes on a state examine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import anywhere, first_place
from .state import State
from .system import System


@dataclass(frozen=True)
class Subject:
    """A state that is examined, and its circumstances. The defaults are those of a steady state."""

    system: System
    state: State
    t: float
    #: Each field's size: in a run, its largest so far.
    sizes: Mapping[str, float]
    #: The step that led here, and for how long the equations have acted.
    dt: float = 0.0
    age: float = math.inf
    #: Whether the state lies on a branch, which passes through thresholds that any mesh shifts a little.
    is_on_branch: bool = False
    #: Whether a run goes on from it, and will be examined again.
    goes_on: bool = False

    def spreads(self, name: str) -> bool:
        """Whether a field has a transport, or a reaction that holds its own Laplacian."""
        model = self.system.scheme.model
        return model.moves(name) or model.holds_own_laplacian(name)

    def rate_and_diffusion(
        self, name: str, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """At a field's nodes, the derivative of its reactions, and its diffusion along its gradient.

        :param values: take the coefficients at these values of the field, in place of its own.
        """
        system, field = self.system, self.state[name]
        state = self.state if values is None else self.state.replaced({name: values})
        tensor = system.scheme.model.equations[name].tensors.get("diffusion", [])
        terms = [*system.local_theory.own_terms(name), *(entry for row in tensor for entry in row)]
        rate, diffusion, *entries = system.quantities.evaluate(terms, field.graph, state, self.t)
        if not tensor:
            return rate, diffusion
        gradient = field.graph.gradient(field.values)
        matrices = np.reshape(np.broadcast_arrays(field.values, *entries)[1:], (len(tensor), len(tensor), -1))
        along, squares = np.einsum("ni,ijn,nj->n", gradient, matrices, gradient), (gradient**2).sum(axis=1)
        isotropic = np.trace(matrices) / len(tensor)
        directed = np.divide(along, squares, out=isotropic.copy(), where=squares > 0)
        return rate, diffusion - isotropic + directed  # `own_terms` has the matrix's isotropic part

    def place(self, positions: np.ndarray, chosen: np.ndarray) -> str | None:
        """The first of the chosen places, with the time in a run; None if no rank has chosen one."""
        if not anywhere(self.system.comm, chosen):
            return None
        place = first_place(self.system.comm, positions, chosen)
        time = f"t = {self.t:.6g}" if self.age < math.inf else ""
        return ", ".join(filter(None, [place, time])) or "rest"  # a compartment has no place
