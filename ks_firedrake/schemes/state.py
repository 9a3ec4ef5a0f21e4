"""The fields at one time, as arrays, readable at any of a scheme's places."""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from ..pointwise.slot import is_internal
from .graph import Graph, Places
from .sampling import Sampling


class Supplier(Protocol):
    """Of the quantities that are derived from the fields; see `Quantities`."""

    def value(self, name: str, places: Places, state: "State", t: float) -> np.ndarray: ...


def inflow_of(species: str) -> str:
    """The key in `State.gained` for the part that came through the boundary."""
    return f"{species} through the boundary"


class Field:
    """The owned values of one field. They are never changed, so that their averages can be kept."""

    def __init__(self, values: np.ndarray, graph: Graph, sampling: Sampling) -> None:
        self.values, self.graph = values, graph
        self._sampling = sampling
        self._sampled: dict[Places, np.ndarray] = {graph: values}
        self._gradients: dict[tuple[int, Places], np.ndarray] = {}
        self._extremes: dict[bool, np.ndarray] = {}

    def on(self, places: Places) -> np.ndarray:
        if places not in self._sampled:
            self._sampled[places] = self._sampling(self.values, self.graph, places)
        return self._sampled[places]

    def gradient(self, axis: int, places: Places) -> np.ndarray:
        if (axis, places) not in self._gradients:
            self._gradients[axis, places] = self._sampling.gradient(self.values, self.graph, axis, places)
        return self._gradients[axis, places]

    def extreme_neighbours(self, is_highest: bool) -> np.ndarray:
        """For each node, the one with the highest or lowest value among itself and its neighbours."""
        if not self._extremes:
            table = self.graph.neighbours
            around, rows = self.graph.with_ghosts(self.values)[table], np.arange(len(table))
            self._extremes = {
                True: table[rows, around.argmax(axis=1)],
                False: table[rows, around.argmin(axis=1)],
            }
        return self._extremes[is_highest]

    def like(self, values: np.ndarray) -> "Field":
        """A field on the same graph."""
        return Field(values, self.graph, self._sampling)


class State(Mapping[str, Field]):
    """The fields by name. States can be added, subtracted, and multiplied or divided by numbers.

    :param gained: the mass that reactions and boundaries have added to each species since the step
        began. It takes part in the arithmetic, so that the mass balance is known whatever an integrator does.
    :param fluid: the unknowns of the model's fluid, which are never changed either.
    """

    # NumPy's numbers must leave `number * state` to this class.
    __array_ufunc__ = None

    def __init__(
        self,
        fields: Mapping[str, Field],
        supplier: Supplier,
        gained: Mapping[str, float] | None = None,
        fluid: np.ndarray | None = None,
    ) -> None:
        self._fields, self.supplier, self.fluid = dict(fields), supplier, fluid
        self.gained = dict.fromkeys(fields, 0.0) | dict(gained or {})

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def replaced(
        self, values: Mapping[str, np.ndarray], gained: Mapping[str, float] | None = None
    ) -> "State":
        """This state with other values for some fields."""
        fields = {name: self[name].like(array) for name, array in values.items()}
        return State(self._fields | fields, self.supplier, self.gained | dict(gained or {}), self.fluid)

    def with_fluid(self, fluid: np.ndarray | None) -> "State":
        return State(self._fields, self.supplier, self.gained, fluid)

    def updated(self, other: "State", names: Collection[str]) -> "State":
        """This state with some fields taken from another."""
        fields = self._fields | {name: other[name] for name in names}
        keys = [key for name in names for key in (name, inflow_of(name)) if key in other.gained]
        return State(
            fields, self.supplier, self.gained | {key: other.gained[key] for key in keys}, self.fluid
        )

    def _combined(self, other: "State", combine: Callable[[Any, Any], Any]) -> "State":
        values = {name: combine(self[name].values, other[name].values) for name in self}
        gained = {key: combine(mass, other.gained[key]) for key, mass in self.gained.items()}
        fluid = None if self.fluid is None else combine(self.fluid, other.fluid)
        return self.replaced(values, gained).with_fluid(fluid)

    def __add__(self, other: "State") -> "State":
        return self._combined(other, operator.add)

    def __sub__(self, other: "State") -> "State":
        return self._combined(other, operator.sub)

    def __mul__(self, factor: float) -> "State":
        return self._combined(self, lambda values, _: factor * values)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "State":
        return self * (1 / divisor)


class Inputs(Mapping[str, Any]):
    """What a kernel at `places` may ask for: fields, their derived quantities, coordinates and `extras`."""

    def __init__(self, places: Places, state: State, extras: dict[str, Any]) -> None:
        self._places, self._state, self._extras = places, state, extras

    def __getitem__(self, name: str) -> Any:
        if name in self._extras:
            return self._extras[name]
        if name in self._state:
            return self._state[name].on(self._places)
        if is_internal(name):
            return self._state.supplier.value(name, self._places, self._state, self._extras["t"])
        return self._places.coordinates[name]

    def __iter__(self) -> Iterator[str]:
        return iter({*self._extras, *self._state, *self._places.coordinates})

    def __len__(self) -> int:
        return sum(1 for _ in self)
