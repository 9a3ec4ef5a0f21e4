"""The equations of a diagram: a case or a scheme, with one of its Constants set free."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real

import firedrake as fd
import numpy as np

from ..cases.build import Case
from ..continuation.unknowns import Parameter
from ..data.measured import Measured
from ..data.other_fields import nodal_values
from ..errors import InputError, about, unknown
from ..runtime.parallel import anywhere
from ..schemes.scheme import Scheme
from ..simulation.initial import InitialData
from ..simulation.simulation import Simulation
from ..steady.problem import SteadyBranches
from ..tolerances import NEARLY_SAME
from .steady import own_simulation

# Where the equations change their form at an end of the range, it is moved inwards by this fraction.
_INWARDS = 1e-6
# The initial data are compared at these fractions of the range, to see whether they depend on the parameter.
_PROBES = (0, 0.0713, 0.619)


class ParameterRange:
    """The arguments are those of `branches`."""

    def __init__(
        self,
        source: Case | Scheme | Simulation,
        initial: Mapping[str, InitialData] | None,
        parameter: str | fd.Constant,
        ends: Sequence[float],
    ) -> None:
        is_pair = np.shape(ends) == (2,) and all(isinstance(end, Real) and math.isfinite(end) for end in ends)
        if not (is_pair and abs(ends[1] - ends[0]) > NEARLY_SAME * max(map(abs, ends))):
            raise InputError(f"branches.range: expected two different numbers, as in [4, 8], not {ends!r}.")
        self._source, self._initial, self.ends = source, initial, [float(end) for end in ends]
        self._case = source if isinstance(source, Case) else None
        scheme = source.scheme if isinstance(source, Simulation) else source
        named = list(scheme.parameters.items()) if isinstance(scheme, Case) else scheme.model.named
        if isinstance(parameter, fd.Constant) and not self._case:
            self.name = next((name for name, each in named if each is parameter), parameter.name)
            self._constants = [parameter]
        else:
            self.name, self._constants = parameter, [each for name, each in named if name == str(parameter)]
        if not self._constants:
            raise InputError(f"branches.parameter: {unknown('parameter', str(parameter), dict(named))}")

    @contextmanager
    def at_first_value(self) -> Iterator[tuple[Simulation, SteadyBranches]]:
        """A simulation with the initial data, and the equations. Afterwards the parameter is as it was."""
        before = float(self._constants[0])
        try:
            yield self._set_up()
        finally:
            self._assign_everywhere(before)

    def _set_up(self) -> tuple[Simulation, SteadyBranches]:
        ends, simulation, notes = self.ends.copy(), self._simulation_at(self.ends[0]), []
        if 0 in ends:
            inner = _INWARDS * sum(ends)
            if self._form(simulation, 0.0) != self._form(simulation, inner):
                ends[ends.index(0)] = inner
                simulation = self._simulation_at(ends[0])
                notes.append(
                    f"at {self.name} = 0 the equations have another form or other totals, "
                    f"so the range ends at {inner:.3g}."
                )
        simulation.notes += notes
        initial = self._varying_data(simulation, ends)
        self._assign(ends[0])
        system = simulation.system
        if not (system.scheme.model.depends_on(self._constants) or (initial and system.closed_totals())):
            raise InputError(
                f"branches.parameter: {self.name} is in no term of the model, and changes no conserved total."
            )
        parameter = Parameter(self.name, ends[0], ends[1], self._assign, initial)
        return simulation, SteadyBranches(system, simulation.present_state(), simulation.t, parameter)

    def _simulation_at(self, value: float) -> Simulation:
        self._assign_everywhere(value)
        simulation = own_simulation(self._source, self._initial)
        if self._case:  # a model that it names has Constants of its own
            self._constants[1:] = [each for name, each in simulation.scheme.model.named if name == self.name]
        return simulation

    def _assign(self, value: float) -> None:
        for constant in self._constants:
            constant.assign(value)

    def _assign_everywhere(self, value: float) -> None:
        """A case then makes its model anew."""
        self._assign(value)
        if self._case:
            self._case.assign({self.name: value})

    def _form(self, simulation: Simulation, value: float) -> object:
        self._assign(value)
        try:
            return len(simulation.system.closed_totals()), simulation.system.scheme.model.elliptic
        except InputError:
            return None

    def _varying_data(self, simulation: Simulation, ends: list[float]) -> Callable[[], np.ndarray] | None:
        """What gives the initial data's y, if they depend on the parameter."""
        scheme, blocks = simulation.scheme, simulation.present_state().blocks

        def initial() -> np.ndarray:
            data = self._case.initial.data(scheme, simulation.t) if self._case else self._initial or {}
            sampled = {}
            for name, each in data.items():
                if not isinstance(each, Measured | fd.Function):
                    with about(f"initial.{name}"):
                        sampled[name] = nodal_values(each, scheme.graph_of(name))
            return np.concatenate(list((blocks | sampled).values()))

        self._assign(ends[0])
        if not simulation.system.closed_totals():
            return None
        found = []
        for share in _PROBES:
            self._assign(ends[0] + share * (ends[1] - ends[0]))
            found.append(initial())
        return initial if anywhere(scheme.comm, np.ptp(found, axis=0) > 0) else None
