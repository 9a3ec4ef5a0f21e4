"""F and ∂F/∂y as lists of compiled loops whose arguments are bound, so that C code can run them."""

from typing import NamedTuple

import numpy as np
import scipy

from ..expressions import AT_SECOND, Kernel, Loop, Slot, recording
from ..schemes import slots
from .assembly import Layer, Submatrix
from .subsystem import Subsystem
from .system import System
from .terms import Stage, Treatment

_FROM, _TO, _WEIGHT = map(Slot.array, ["from", "to", "weight"])


def can_record(system: System) -> bool:
    """Whether the loops read only the fields and linear maps of them, and nothing from NumPy or MPI."""
    balances, scheme = list(system.balances.values()), system.scheme
    if system.comm.size > 1 or system.fluid or scheme.model.compartments or scheme.model.multipliers:
        return False
    if any(
        each.is_weak_form or each.constraints.depends_on_fields or len(each.constraints.pinned)
        for each in balances
    ):
        return False
    # On a line, the links may stand in for a gradient, so only the loops themselves can tell.
    may_be_nonlocal = any(map(system.quantities.blocks_behind, scheme.derived))
    return not (may_be_nonlocal and Subsystem(balances, Treatment.TYPED).is_nonlocal)


class Entries(NamedTuple):
    """A part of the Jacobian: each entry is a weight times one of some values that the loops write."""

    values: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class RecordedSystem:
    """Records the loops that an ordinary evaluation runs. They can then run again at other `values`."""

    def __init__(self, system: System) -> None:
        # As typed, a term that switches would make a field chatter around its level. It needs its ramps.
        self._has_ramps, self._system = bool(system.quantities.compared), system
        treatment = Treatment.GUARDED if self._has_ramps else Treatment.TYPED
        self._subsystem = Subsystem(list(system.balances.values()), treatment)
        self.parts, self._depends_on_time = self._subsystem.parts, "t" in system.scheme.model.arguments
        #: The loops read y from the first, and write the sums of F's terms to the second.
        self.values, self.rates = np.zeros((2, self._subsystem.owned))
        self._samplers: dict[Layer, scipy.sparse.coo_array] = {}
        self.entries = list(map(self._by_unknowns, self._subsystem.local_blocks))
        self._clear = Kernel(system.comm, [("to[i] = {}", 0)], targets=[_TO])
        stores = [("to[first[i]] += {}", _WEIGHT.here * _FROM.at(AT_SECOND))]
        self._add = Kernel(system.comm, stores, targets=[_TO], indices=[slots.FIRST, slots.SECOND])
        #: The loops for F; and those for the values of the `entries`, which must run after them.
        self.loops: tuple[list[Loop], list[Loop]] = ([], [])
        self._recorded_for: tuple = ()

    def clearing(self, array: np.ndarray) -> Loop:
        """The loop that fills an array with zeros."""
        return self._clear.bound(len(array), {_TO: array})

    def adding(
        self, to: np.ndarray, places: np.ndarray, weights: np.ndarray, values: np.ndarray, sources: np.ndarray
    ) -> Loop:
        """The loop for to[places] += weights·values[sources]."""
        data: dict[str, np.ndarray] = {_TO: to, _WEIGHT: weights, _FROM: values}
        data |= {slots.FIRST: places.astype(np.int32), slots.SECOND: sources.astype(np.int32)}
        return self._add.bound(len(places), data)

    def record(self, stage: Stage) -> bool:
        """Record again if the loops' other inputs differ in this stage. Returns whether they did."""
        time = stage.t if self._depends_on_time else None
        inputs, subsystem = (self._system.parameters.accepted, time, stage.non_negative), self._subsystem
        if inputs == self._recorded_for and not self._has_ramps:
            return False
        state = stage.known.replaced({name: self.values[part] for name, part in self.parts.items()})
        subsystem.prepare(stage)
        with recording() as of_terms:
            subsystem.evaluate(state)
        with recording() as of_derivatives:
            subsystem.add_derivatives()
        before, after = [self.clearing(self.rates)], []
        for name, field in state.items():
            for places, sampled in field.elsewhere().items():
                matrix = self._sampler(Layer(name, places))
                before += [
                    self.clearing(sampled),
                    self.adding(sampled, matrix.row, matrix.data, field.values, matrix.col),
                ]
        for layer, rates in subsystem.rates_by_layer():
            matrix = self._sampler(layer)
            before.append(self.clearing(rates))
            after.append(
                self.adding(self.rates[self.parts[layer.name]], matrix.col, matrix.data, rates, matrix.row)
            )
        cleared = [self.clearing(entries.values) for entries in self.entries]
        self.loops, self._recorded_for = (before + of_terms + after, cleared + of_derivatives), inputs
        return True

    def sources(self, name: str) -> tuple[float, float, float]:
        """A field's sources in the last run: their sum, the inflow among them, and their terms' size."""
        added = inflow = turnover = 0.0
        for reactions in self._subsystem.implicit:
            if name in reactions.names:
                source, _, size, _ = reactions.last_sums[reactions.names.index(name)].tolist()
                added, turnover = added + source, turnover + size
                inflow += source if reactions.is_inflow else 0.0
        return added, inflow, turnover

    def _sampler(self, layer: Layer) -> scipy.sparse.coo_array:
        """The matrix that gives a field's values at the layer's places. Its transpose gathers rates."""
        if layer not in self._samplers:
            graph = self._system.balances[layer.name].graph
            if layer.places is graph:
                self._samplers[layer] = scipy.sparse.eye_array(graph.owned, format="coo")
            else:
                csr = self._system.scheme.sampling.matrix(graph, layer.places).getValuesCSR()[::-1]
                self._samplers[layer] = scipy.sparse.csr_array(csr, (layer.places.owned, graph.owned)).tocoo()
        return self._samplers[layer]

    def _by_unknowns(self, block: Submatrix) -> Entries:
        """The chain rule, for a block that refers to fields at other places than their own."""
        sources = np.flatnonzero(block.rows >= 0)
        weights, indices = np.ones(len(sources)), [block.rows[sources], block.columns[sources]]
        for side, layer in enumerate((block.row_layer, block.column_layer)):
            if layer.places is not self._system.balances[layer.name].graph:
                terms = self._sampler(layer).tocsr()[indices[side]].tocoo()
                sources, weights = sources[terms.row], weights[terms.row] * terms.data
                indices = [index[terms.row] for index in indices]
                indices[side] = terms.col
            indices[side] = indices[side] + self.parts[layer.name].start
        return Entries(block.entries, sources, weights, *indices)
