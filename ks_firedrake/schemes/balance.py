"""What a solver sees of one field: the residual of an implicit stage, and its Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .boundary import FixedValues
from .graph import Graph, Places
from .state import State

#: Of a sum, relative to the sizes of its terms.
ROUND_OFF = 5e-16


@dataclass(frozen=True)
class Stage:
    """The implicit problem y = start + dt·f(t, y), of which every step is made."""

    start: State
    t: float
    dt: float
    #: The values of the fields that are not solved for, and those at which reactions are linearised.
    known: State
    #: The fields that must not fall below 0.
    non_negative: Collection[str]
    #: A tau for the elliptic signals, which turns the search for them into a relaxation.
    relaxation: float = 0.0
    #: The share of its first residual that a solve may leave, as long as it keeps the mass exactly.
    slack: float = 0.0


class Layer(NamedTuple):
    """A field's values, or its residual, at some places."""

    name: str
    places: Places


@dataclass(frozen=True)
class Block:
    """Entries of a Jacobian, by their layers' global numbers. Those in the row −1 don't count.

    The pattern is fixed, and whoever made the block writes into `entries` again and again.
    """

    row_layer: Layer
    column_layer: Layer
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


class Balance(ABC):
    """volume·tau·(values − start) + dt·(what flows out) = 0, times `weight`, for one field.

    Reactions are left to `ImplicitReactions`, unless a species is asked to linearise its growth.
    """

    lower_bound, upper_bound = 0.0, np.inf
    #: Whether the amount changes by reactions alone.
    is_sealed = True
    #: Whether a true solution has its residual at 0 on the bounds too, so that they add no mass.
    stays_within_bounds = True
    #: The amount that the stage starts with or is supplied: the scale for all tolerances.
    amount: float
    #: This rank's share of the amount that the last residual fails to conserve.
    defect: float
    #: This rank's share of the round-off in the last residual, where that is known beforehand.
    round_off = 0.0
    #: How fast a volume's content is renewed, apart from reactions: tau/dt, or else by diffusion.
    pace: float

    def __init__(self, name: str, graph: Graph, fixed: FixedValues) -> None:
        self.name, self.graph, self.fixed = name, graph, fixed
        #: Residuals are amounts over the mean volume: densities, on a uniform mesh.
        self.weight = graph.size / graph.total_volume
        self.values, self.residual = np.zeros((2, graph.with_ghosts_size))
        #: The nodes whose values are given, and which are left out of the solve.
        self.fixed_nodes = fixed.nodes
        self._t = np.nan

    def move_to(self, state: State, t: float) -> None:
        """Evaluate what depends on the time, but on no field."""
        if t != self._t:
            self.boundary_values = self.fixed.values(state, t)
            self._t = t

    def update(self) -> None:
        """Take up what has been assigned to the model's Constants and Functions."""
        self._t = np.nan

    @abstractmethod
    def prepare(self, stage: Stage, linearised: bool) -> None:
        """Set up a stage, before its first residual."""

    def follow(self, state: State) -> None:  # noqa: B027
        """Take up new values of the other fields that are being solved for."""

    def begin(self, guess: np.ndarray) -> np.ndarray:
        """The solver's first unknowns."""
        return self.with_boundary_values(guess)

    def read(self, unknowns: np.ndarray) -> np.ndarray:
        """The field that the solver's unknowns stand for."""
        return self.with_boundary_values(unknowns)

    def with_boundary_values(self, values: np.ndarray) -> np.ndarray:
        if len(self.fixed_nodes):
            values = values.copy()
            values[self.fixed_nodes] = self.boundary_values
        return values

    @abstractmethod
    def assemble_residual(self) -> None:
        """Fill `residual` from the owned part of `values`."""

    def constrain(self, unknowns: np.ndarray) -> None:
        """Put the constraints on the unknowns into the residual, once the reactions are in it."""
        #: This rank's share of the amount that must come in, to keep the fixed values.
        self.drawn = self.residual[self.fixed_nodes].sum() / self.weight
        self.residual[self.fixed_nodes] = 0

    @abstractmethod
    def blocks(self, unknowns: Collection[str]) -> list[Block]:
        """The Jacobian by the fields in `unknowns`."""

    @abstractmethod
    def assemble_jacobian(self, unknowns: Collection[str]) -> None:
        """Fill the blocks, at the values of the last residual."""

    @abstractmethod
    def limit_step(self, step: np.ndarray, most: float) -> int:
        """Shorten a Newton step, which is subtracted, in place. No volume can hold more than `most`.

        Returns the number of volumes whose step is tiny only because a singularity is near.
        """
