"""Evaluates a weak form, which Firedrake assembles."""

import math
from collections.abc import Collection
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ..runtime.parallel import global_max
from ..schemes import slots
from ..schemes.weak_form import WeakForm
from .assembly import Layer, Submatrix
from .balance import Balance
from .chemical_potential import ChemicalPotential
from .state import State
from .terms import Rates, Rows, Stage


class _Derivative(NamedTuple):
    """The derivative of a form by one of its Functions."""

    function: fd.Function
    form: ufl.Form
    matrix: fd.Matrix
    #: The array with the derivative of that Function by a field, at each node; None if it is that field.
    factors: str | None


class FormRates(Rates):
    """The rows of a species or an auxiliary field. They hold the time derivative, which is 0 for dt = ∞."""

    def __init__(self, balance: Balance, rows: Rows, unknowns: Collection[str]) -> None:
        self._graph, self._rows, scheme = balance.graph, rows, balance.quantities.scheme
        self._weak: WeakForm = balance.transport
        weak, species = self._weak, self._weak.species
        self._form, self.potential = (
            weak.forms[balance.name],
            ChemicalPotential(species, balance.quantities, unknowns),
        )
        self._assembled, self._is_steady = fd.Cofunction(self._graph.space.dual()), False
        #: For a mixed form, the size of its terms at the last Jacobian, which sets their round-off.
        self._turnover: float | None = None if len(weak.forms) > 1 else 0.0
        ways: list[tuple[str, fd.Function, str | None]] = [
            (name, function, None) for name, function in [*weak.fields.items(), *weak.starts.items()]
        ]
        ways = [way for way in [*ways, (species, weak.mu, slots.SLOPE)] if way[0] in unknowns]
        ways += [
            (name, function, slots.PULL)
            for name in self.potential.steering
            for function in (weak.drift, weak.mu)
        ]
        self._derivatives, self.blocks = [], []
        for name, function, factors in ways:
            if function in self._form.coefficients():
                form = fd.derivative(-self._form, function)
                matrix = fd.assemble(form, mat_type="aij")
                self._derivatives.append(_Derivative(function, form, matrix, factors))
                columns = Layer(name, scheme.graph_of(species if factors else name))
                self.blocks.append(Submatrix.of(matrix.petscmat, balance.layer, columns))

    def prepare(self, stage: Stage) -> None:
        weak, self._t, self._is_steady = self._weak, stage.t, math.isinf(stage.dt)
        weak.origin.dat.data_wo[:] = stage.start[weak.species].values
        for name, function in weak.starts.items():
            function.dat.data_wo[:] = stage.start[name].values
        weak.inverse_dt.assign(1 / stage.dt)
        weak.dt.assign(0 if self._is_steady else stage.dt)
        self.potential.prepare(stage)
        if self._turnover is None:
            self.add_rates(stage.known)
            self.add_derivatives()

    def add_rates(self, state: State) -> None:
        self.potential.update_drift(state, self._t)
        self.potential.update_mu(state[self._weak.species].values)
        self._rows.rate[: self._graph.owned] -= self._assemble(state)
        self._rows.sums[2] += self._turnover or 0.0

    def add_derivatives(self) -> None:
        self.potential.update_curvature()
        turnover, density_graph = 0.0, self.potential.graph
        for (function, form, matrix, factors), block in zip(self._derivatives, self.blocks):
            # A stage's start is given. Only in F, for which dt is 0, does it change with the fields.
            if not self._is_steady and any(function is start for start in self._weak.starts.values()):
                block.entries.fill(0)
                continue
            fd.assemble(form, tensor=matrix)
            if len(self._weak.forms) > 1:
                size = global_max(density_graph.comm, np.abs(function.dat.data_ro))
                turnover += size * np.abs(matrix.petscmat.getValuesCSR()[2]).sum()
            if factors == slots.PULL:
                self.potential.update_pull(block.column_layer.name)
            if factors:
                matrix.petscmat.diagonalScale(R=density_graph.vector(self.potential.arrays[factors]))
            block.entries[:] = matrix.petscmat.getValuesCSR()[2]
        self._turnover = turnover

    def energy(self, state: State, t: float, old: State | None) -> list[float]:
        """The energy as a flux has it, and its dissipation, which is the weak form tested with μ."""
        sums = self.potential.energy(state, t, old)
        self._weak.inverse_dt.assign(0)
        return [*sums, self._assemble(state) @ self.potential.arrays[slots.MU][: self._graph.owned]]

    def _assemble(self, state: State) -> np.ndarray:
        weak, arrays = self._weak, self.potential.arrays
        for name, function in weak.fields.items():
            function.dat.data_wo[:] = state[name].values
        for function, slot in ((weak.drift, slots.DRIFT), (weak.mu, slots.MU)):
            function.dat.data_wo[:] = arrays[slot][: self.potential.graph.owned]
        return fd.assemble(self._form, tensor=self._assembled).dat.data_ro
