"""A species whose residual is a UFL form, assembled by Firedrake."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError
from ..model.equations import SpeciesEquation
from ..pointwise.symbols import Expr
from .balance import Block, Layer, Stage
from .graph import Graph
from .species_balance import SpeciesBalance
from .transport import Transport, with_finite_diffusion


@dataclass(frozen=True)
class Density:
    """A species in a weak form. All four lie in its function space.

    :param u: the density.
    :param rate: ∂t u, as the integrator takes it.
    :param drift: W − ΣΦ(v), from the values at the nodes.
    :param mu: F'(u + ε) + drift, likewise.
    """

    u: Expr
    rate: Expr
    drift: Expr
    mu: Expr


class _Derivative:
    """A bilinear form's entries, with a fixed pattern."""

    def __init__(self, form: ufl.Form, graph: Graph) -> None:
        self._form = form
        self._matrix = fd.assemble(form, mat_type="aij")
        offsets, self.columns, _ = self._matrix.petscmat.getValuesCSR()
        self.rows = np.repeat(graph.numbers, np.diff(offsets))

    def assemble(self, factors: np.ndarray | None = None) -> np.ndarray:
        """The entries, with each column times its factor."""
        matrix = fd.assemble(self._form, tensor=self._matrix).petscmat
        if factors is not None:
            vector = matrix.createVecRight()
            vector.array[:] = factors[: vector.getLocalSize()]
            matrix.diagonalScale(R=vector)
        return matrix.getValuesCSR()[2]


class FormBalance(SpeciesBalance):
    """The form holds the time derivative and the transport. Growth is added at the nodes."""

    lumped = False
    stays_within_bounds = False

    def __init__(
        self,
        transport: Transport,
        graph: Graph,
        residual: Callable[[Density, Expr, SpeciesEquation], ufl.Form],
    ) -> None:
        self._u, self._start, self._drift, self._mu = (fd.Function(graph.space) for _ in range(4))
        self._dt = fd.Constant(1.0)
        density = Density(self._u, (self._u - self._start) / self._dt, self._drift, self._mu)
        test = fd.TestFunction(graph.space)
        self._form = residual(density, test, with_finite_diffusion(transport))
        if not isinstance(self._form, ufl.Form) or self._form.arguments() != (test,):
            raise InputError("residual() must return a form that is linear in the test function.")
        used = self._form.coefficients()
        if self._start not in used:
            raise InputError("residual() lacks the time derivative: add a term such as density.rate*test*dx.")
        self.uses_mu = self._mu in used
        super().__init__(transport, graph)
        self._assembled = fd.Cofunction(graph.space.dual())
        self._by_u = _Derivative(fd.derivative(self._form, self._u), graph)
        self._by_mu = _Derivative(fd.derivative(self._form, self._mu), graph) if self.uses_mu else None
        by_drift = [fd.derivative(self._form, part) for part in (self._drift, self._mu) if part in used]
        self._by_drift = _Derivative(sum(by_drift[1:], by_drift[0]), graph) if by_drift else None
        self._blocks: dict[str, list[Block]] = {}
        self._nodes = np.arange(graph.owned, dtype=np.int32)

    def prepare(self, stage: Stage, linearised: bool) -> None:
        super().prepare(stage, linearised)
        self._start.dat.data_wo[:] = stage.start[self.name].values
        self._dt.assign(stage.dt)

    def assemble_residual(self) -> None:
        self.assemble_local_residual()
        self.residual[: self.graph.owned] += self.weight * self.stage.dt * self._assemble_form()

    def blocks(self, unknowns: Collection[str]) -> list[Block]:
        own, numbers = Layer(self.name, self.graph), self.graph.numbers

        def block(name: str, rows: np.ndarray, columns: np.ndarray) -> Block:
            return Block(own, Layer(name, self.graph), rows, columns, np.zeros(len(rows)))

        if self.name not in self._blocks:
            parts = [part for part in (self._by_u, self._by_mu) if part]
            self._blocks[self.name] = [block(self.name, part.rows, part.columns) for part in parts]
            self._blocks[self.name].append(block(self.name, numbers, numbers))
        for signal in self.steering(unknowns):
            if signal not in self._blocks:
                part = self._by_drift
                self._blocks[signal] = [block(signal, part.rows, part.columns)] if part else []
        return [block for name in [self.name, *self.steering(unknowns)] for block in self._blocks[name]]

    def assemble_jacobian(self, unknowns: Collection[str]) -> None:
        factor, own = self.weight * self.stage.dt, self._blocks[self.name]
        self.assemble_local_jacobian(own[-1].entries, self._nodes)
        own[0].entries[:] = factor * self._by_u.assemble()
        if self._by_mu:
            own[1].entries[:] = factor * self._by_mu.assemble(self.mu_slope)
        if self._by_drift:
            for signal in self.steering(unknowns):
                self._blocks[signal][0].entries[:] = factor * self._by_drift.assemble(
                    self.drift_slope(signal)
                )

    def dissipation(self) -> float:
        """The transport, tested with μ."""
        self._start.dat.data_wo[:] = self.values[: self.graph.owned]
        return float(self._assemble_form() @ self.mu[: self.graph.owned])

    def _assemble_form(self) -> np.ndarray:
        for function, values in ((self._u, self.values), (self._drift, self.drift), (self._mu, self.mu)):
            function.dat.data_wo[:] = values[: self.graph.owned]
        return fd.assemble(self._form, tensor=self._assembled).dat.data_ro
