"""The fields at one time, as arrays, readable at any of a scheme's places."""

import operator
import weakref
from collections.abc import Callable, Collection, ItemsView, Iterator, Mapping, ValuesView
from typing import Any

import numpy as np

from ..meshes.graph import Graph, Places
from ..runtime.parallel import global_max, global_min, global_sum
from ..schemes.sampling import Sampling

#: Stands for the fluid's unknowns among the names of the fields.
FLUID_BLOCK = "@fluid"


def inflow_of(species: str) -> str:
    """The key in `State.gained` for the part that came through the boundary."""
    return f"{species} through the boundary"


class Field:
    """One field of a :class:`State`."""

    _distance: tuple[Callable[[], "Field | None"], float] = (lambda: None, 0.0)

    def __init__(self, values: np.ndarray, graph: Graph, sampling: Sampling) -> None:
        #: At this rank's nodes. Never change them: what is computed from them is kept.
        self.values = values
        #: The :class:`Graph` of those nodes.
        self.graph = graph
        self._sampling = sampling
        self._sampled: dict[Places, np.ndarray] = {graph: values}
        self._gradients: dict[tuple[int, Places], np.ndarray] = {}
        self._extremes: dict[bool, np.ndarray] = {}
        self._span: tuple[float, float] | None = None
        self._mass: float | None = None

    @property
    def span(self) -> tuple[float, float]:
        """The field's lowest and highest value on any rank, or NaN. Ask for it on all ranks."""
        if self._span is None:
            self._span = global_min(self.graph.comm, self.values), global_max(self.graph.comm, self.values)
        return self._span

    @property
    def magnitude(self) -> float:
        """The field's largest absolute value on any rank."""
        return max(self.span[1], -self.span[0])

    @property
    def mass(self) -> float:
        """The field's integral over the domain. Ask for it on all ranks."""
        if self._mass is None:
            self._mass = global_sum(self.graph.comm, self.values * self.graph.volumes)
        return self._mass

    def distance(self, other: "Field") -> float:
        """The largest difference from another field on any rank. The last result is kept."""
        if self._distance[0]() is not other:
            self._distance = weakref.ref(other), global_max(self.graph.comm, abs(self.values - other.values))
        return self._distance[1]

    def on(self, places: Places) -> np.ndarray:
        """The field's values at these places."""
        if places not in self._sampled:
            self._sampled[places] = self._sampling(self.values, self.graph, places)
        return self._sampled[places]

    def elsewhere(self) -> dict[Places, np.ndarray]:
        """What `on` has given so far, for other places than the field's own."""
        return {places: values for places, values in self._sampled.items() if places is not self.graph}

    def gradient(self, axis: int, places: Places) -> np.ndarray:
        if (axis, places) not in self._gradients:
            self._gradients[axis, places] = self._sampling.gradient(self.values, self.graph, axis, places)
        return self._gradients[axis, places]

    def extreme_neighbours(self, is_highest: bool) -> np.ndarray:
        """The node with the highest or the lowest value among each node and its neighbours."""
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
    """A :class:`Field` for each name. States can be added, subtracted, and scaled by numbers."""

    # NumPy's numbers must leave `number * state` to this class.
    __array_ufunc__ = None

    def __init__(
        self,
        fields: dict[str, Field],
        gained: dict[str, float],
        fluid: np.ndarray | None,
        ramps: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self._fields = fields
        #: The mass that reactions and boundaries have added to each species since the step began. It takes
        #: part in the arithmetic, so that the mass balance is known whatever an integrator does.
        self.gained = gained
        #: The unknowns of the model's fluid, or None. They are never changed either.
        self.fluid = fluid
        #: In a stage and its result: for a field that can run out, the values between which (field > 0)
        #: switches on.
        self.ramps = ramps or {}

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def __contains__(self, name: object) -> bool:
        return name in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    # The Mapping's own would look up each key again.
    def values(self) -> ValuesView[Field]:
        return self._fields.values()

    def items(self) -> ItemsView[str, Field]:
        return self._fields.items()

    @property
    def blocks(self) -> dict[str, np.ndarray]:
        """The values of each field, and any fluid's as FLUID_BLOCK."""
        values = {name: field.values for name, field in self._fields.items()}
        return values if self.fluid is None else values | {FLUID_BLOCK: self.fluid}

    def replaced(self, blocks: Mapping[str, np.ndarray], gained: dict[str, float] | None = None) -> "State":
        """A copy of the state with other values for some blocks."""
        fields = self._fields
        if blocks:
            fields = {name: old.like(blocks[name]) if name in blocks else old for name, old in fields.items()}
        gained = {**self.gained, **gained} if gained else self.gained
        return State(fields, gained, blocks.get(FLUID_BLOCK, self.fluid), self.ramps)

    def with_ramps(self, ramps: Mapping[str, tuple[float, float]]) -> "State":
        """The state with other `ramps`."""
        return self if ramps == self.ramps else State(self._fields, self.gained, self.fluid, ramps)

    def updated(self, other: "State", names: Collection[str]) -> "State":
        """A copy of the state with some fields taken from another."""
        fields = self._fields | {name: other[name] for name in names}
        keys = [key for name in names for key in (name, inflow_of(name)) if key in other.gained]
        return State(fields, self.gained | {key: other.gained[key] for key in keys}, self.fluid, self.ramps)

    def _combined(self, other: "State", combine: Callable[[Any, Any], Any]) -> "State":
        others = other.blocks
        blocks = {name: combine(values, others[name]) for name, values in self.blocks.items()}
        return self.replaced(
            blocks, {key: combine(mass, other.gained[key]) for key, mass in self.gained.items()}
        )

    def __add__(self, other: "State") -> "State":
        return self._combined(other, operator.add)

    def __sub__(self, other: "State") -> "State":
        return self._combined(other, operator.sub)

    def __mul__(self, factor: float) -> "State":
        return self._combined(self, lambda values, _: factor * values)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "State":
        return self * (1 / divisor)


#: Serves the terms that depend on no field.
NO_FIELDS = State({}, {}, None)
