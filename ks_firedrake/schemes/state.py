"""The fields at one time, as arrays, readable on either of a scheme's graphs."""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from .graph import Graph


class Averaging:
    """Moves values between two graphs, with the positive weights ∫φψ of their basis functions.

    For the paper's scheme, this is the cell mean of v one way and the lumped projection of u the other.
    """

    def __init__(self, first: Graph, second: Graph) -> None:
        self._first, self._second = first, second
        overlap = fd.TestFunction(first.space) * fd.TrialFunction(second.space) * fd.dx
        self._matrix = fd.assemble(overlap, mat_type="aij").petscmat
        self._inverse_weights = {
            target: 1 / self._product(np.ones(source.owned), target)
            for source, target in ((first, second), (second, first))
        }

    def __call__(self, values: np.ndarray, target: Graph) -> np.ndarray:
        moved = self._product(values, target)
        moved *= self._inverse_weights[target]
        return moved

    def _product(self, values: np.ndarray, target: Graph) -> np.ndarray:
        result = np.empty(target.owned)
        if target is self._first:
            self._matrix.mult(self._second.vector(values), target.vector(result))
        else:
            self._matrix.multTranspose(self._first.vector(values), target.vector(result))
        return result


class Field:
    """The owned values of one field. They are never changed, so that their average can be kept."""

    def __init__(self, values: np.ndarray, graph: Graph, averaging: Averaging | None) -> None:
        self.values, self.graph = values, graph
        self._averaging = averaging
        self._moved: np.ndarray | None = None

    def on(self, graph: Graph) -> np.ndarray:
        if graph is self.graph or self._averaging is None:
            return self.values
        if self._moved is None:
            self._moved = self._averaging(self.values, graph)
        return self._moved


State = dict[str, Field]


class Inputs(Mapping[str, Any]):
    """What a kernel on `graph` may ask for: fields, coordinates and `extras`, such as the time."""

    def __init__(self, graph: Graph, state: State, extras: dict[str, Any]) -> None:
        self._graph, self._state, self._extras = graph, state, extras

    def __getitem__(self, name: str) -> Any:
        if name in self._extras:
            return self._extras[name]
        if name in self._state:
            return self._state[name].on(self._graph)
        return self._graph.coordinates[name]

    def __iter__(self) -> Iterator[str]:
        return iter({*self._extras, *self._state, *self._graph.coordinates})

    def __len__(self) -> int:
        return sum(1 for _ in self)
