"""The protocol for a kind of unknown. The vector y of a system is a sequence of blocks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..meshes.graph import Numbering
from .assembly import Layer, Submatrix
from .state import State


class Variable(NamedTuple):
    """A named part of a block. A field is one variable, and a fluid has a velocity and a pressure."""

    name: str
    #: The weight of each of this rank's entries in a norm, such as its node's volume.
    weights: np.ndarray
    #: The entry of a stored archive that tells its nodes apart; None for a single number.
    nodes: str | None
    #: The number of entries at each node.
    width: int = 1
    #: Whether it only enforces a constraint, and so does not count in the distance between two states.
    is_multiplier: bool = False


class Block(ABC):
    """Says how its part of y is laid out, weighted, measured and shown. Archives store its `variables`."""

    #: Its key in `State.blocks`; and the key of its `size` in the records of a run.
    name: str
    size_name: str
    #: How its entries are shared out among the ranks.
    layout: Numbering
    variables: list[Variable]
    upper_bound: float = np.inf
    #: The `size` that a solve cannot tell from 0, if the block knows one.
    noise: float = 0.0

    @property
    def layer(self) -> Layer:
        """The block's rows or columns in a matrix."""
        return Layer(self.name, self.layout)

    @abstractmethod
    def mass(self) -> list[Submatrix]:
        """The block's part of M, with an entry on every place of the diagonal."""

    @abstractmethod
    def size(self, state: State) -> float:
        """The block's maximum norm in a state, or in a difference of two. Call this on all ranks."""

    @abstractmethod
    def columns(self, state: State) -> dict[str, float]:
        """The block's columns in diagnostics.csv."""

    @abstractmethod
    def functions(self) -> dict[str, Any]:
        """A new Firedrake object for each variable, through which users read and change it."""

    @abstractmethod
    def write(self, values: np.ndarray, functions: Mapping[str, Any]) -> None:
        """Copy the block's values into its `functions`."""

    @abstractmethod
    def read(self, functions: Mapping[str, Any]) -> np.ndarray:
        """The block's values in its `functions`. The result may be a view."""
