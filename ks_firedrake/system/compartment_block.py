"""A compartment as a block of the system."""

from collections.abc import Collection, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from .balance import Balance
from .block import Variable
from .quantities import Quantities
from .state import State


class CompartmentBlock(Balance):
    """The balance of one number. Users read it as a Constant, and its column has its name."""

    def __init__(self, name: str, quantities: Quantities) -> None:
        super().__init__(name, quantities)
        self.variables = [Variable(name, self.graph.volumes, nodes=None)]

    def can_read(self, names: Collection[str]) -> bool:
        return self._model.uniform_names.issuperset(names)

    def columns(self, state: State) -> dict[str, float]:
        return {self.name: state[self.name].mass}

    def functions(self) -> dict[str, Any]:
        return {self.name: fd.Constant(0.0, name=self.name)}

    def write(self, values: np.ndarray, functions: Mapping[str, Any]) -> None:
        functions[self.name].assign(self.graph.mean(values))

    def read(self, functions: Mapping[str, Any]) -> np.ndarray:
        return np.full(self.graph.owned, float(functions[self.name]))
