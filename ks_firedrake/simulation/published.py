"""The Functions in which a user sees a run's state, and may change it."""

import firedrake as fd
import numpy as np

from ..data.other_fields import as_field
from ..parallel import anywhere
from ..schemes.scheme import Scheme
from ..schemes.state import State


class Published:
    """They serve any scheme on the same mesh."""

    def __init__(self, scheme: Scheme) -> None:
        self.mesh, self.fields = scheme.mesh, dict[str, fd.Function]()
        for name in scheme.model.field_names:
            graph = scheme.graph_of(name)
            self.fields[name] = as_field(fd.Function(graph.space, name=name), graph.volumes)
        #: The velocity and the pressure, if there is a fluid.
        self.fluid = scheme.fluid.functions() if scheme.fluid else ()

    def show(self, state: State) -> None:
        for name, function in self.fields.items():
            function.dat.data_wo[:] = state[name].values
        if self.fluid and state.fluid is not None:
            velocity, pressure = (function.dat.data_wo for function in self.fluid)
            velocity.ravel()[:], pressure[:] = np.split(state.fluid, [velocity.size])

    def state(self, scheme: Scheme) -> State:
        """What they hold now."""
        values = {name: function.dat.data_ro.copy() for name, function in self.fields.items()}
        return scheme.state(values).with_fluid(self._fluid_unknowns() if self.fluid else None)

    def differ_from(self, state: State) -> bool:
        same = all(
            np.array_equal(field.dat.data_ro, state[name].values) for name, field in self.fields.items()
        )
        if state.fluid is not None:
            same = same and np.array_equal(self._fluid_unknowns(), state.fluid)
        return anywhere(self.mesh.comm, not same)

    def _fluid_unknowns(self) -> np.ndarray:
        return np.concatenate([function.dat.data_ro.ravel() for function in self.fluid])
