"""Integrals of the fields, and their values at points."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError, about
from ..expressions import COORDINATES, Program, symbol
from ..meshes.points import Probes
from ..model.derived import Coefficient, Gradient, Laplacian
from ..model.switches import with_switches_ramped
from ..model.terms import Term, TermReader
from ..runtime.parallel import global_sum
from ..schemes.sampling import function_at_nodes
from ..schemes.suitability import NeedsVertices
from ..system.quantities import Inputs
from ..system.state import State
from ..system.system import System


class Integral:
    """The sum of a term over a scheme's volumes: the signals' if it holds signals alone."""

    def __init__(self, term: Term | str, system: System) -> None:
        scheme, model, self._quantities = system.scheme, system.scheme.model, system.quantities
        reader = TermReader(list(model.species), list(model.signals))
        expr = reader.number(symbol(term) if isinstance(term, str) and term in model.field_names else term)
        self.expr, self._derived = expr, dict(reader.derived)
        self._program = Program([scheme.averaged(with_switches_ramped(expr, scheme.derived))])
        names = reader.derived.names_in(expr)
        is_of_signals = names.isdisjoint(model.species) and not names.isdisjoint(model.spatial_names)
        self._graph = scheme.signal_graph if is_of_signals else scheme.density_graph
        absent = names.intersection(COORDINATES[self._graph.positions.shape[1] :])
        if absent:
            raise InputError(f"uses {min(absent)}, which this mesh does not have.")
        for quantity in self._derived.values():
            if not isinstance(quantity, Gradient | Laplacian | Coefficient):
                raise InputError(
                    "is integrated as a whole, and may hold no further integral, mean or point value. "
                    "For a value at a point, use probes."
                )
            if isinstance(quantity, Gradient) and scheme.graph_of(quantity.field).space.finat_element.is_dg():
                raise NeedsVertices("an integral that holds the gradient of a species")

    def __call__(self, state: State, t: float) -> float:
        graph, extras = self._graph, dict[str, Any](t=t)
        for name, quantity in self._derived.items():
            if isinstance(quantity, Gradient):
                extras[name] = state[quantity.field].gradient(quantity.axis, graph)
            elif isinstance(quantity, Laplacian):
                extras[name] = state[quantity.field].on(self._quantities.differentiated(quantity, graph))
            elif isinstance(quantity, Coefficient):
                extras[name] = function_at_nodes(quantity, graph)
        return global_sum(
            graph.comm, graph.volumes * self._program.run(Inputs(self._quantities, graph, state, extras))[0]
        )


class Readings:
    """The columns that a user has asked for."""

    def __init__(
        self, integrals: Mapping[str, Term], probes: Mapping[str, Sequence[float] | float], system: System
    ) -> None:
        self._integrals, self._probes = {}, {}
        for name, term in integrals.items():
            with about(f"output.integrals.{name}"):
                self._integrals[name] = Integral(term, system)
        for name, point in probes.items():
            with about(f"output.probes.{name}"):
                self._probes[name] = Probes(
                    np.array(point, dtype=float).reshape(1, -1), system.scheme.signal_graph
                )

    def add_to(self, row: dict[str, Any], state: State, fields: Mapping[str, fd.Function]) -> None:
        columns = [(name, integral(state, row["t"])) for name, integral in self._integrals.items()]
        for place, probe in self._probes.items():
            columns += [(f"{name}_at_{place}", float(probe(field)[0])) for name, field in fields.items()]
        for name, value in columns:
            if name in row:
                raise InputError(f"output: the table has a column {name} already. Choose another name.")
            row[name] = value
