"""The conserved totals, which a steady state shares with the initial data."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy
from petsc4py import PETSc

from ..expressions import linear_relations
from ..model.derived import DomainIntegral
from ..model.network import Weights
from ..parallel import global_sum, total
from ..system.system import System
from ..tolerances import NEARLY_SAME, SAME


class Totals:
    """The sums Σ weight·tau·field that stay constant, over the domain or at each node.

    A total over the domain borders the Jacobian. A total at each node replaces the equation of one field.

    :param parts: where each field lies in y.
    :param y: the initial data.
    """

    def __init__(self, system: System, parts: Mapping[str, slice], y: np.ndarray, t: float) -> None:
        self._system, self._parts, self._y, self._t = system, parts, y, t
        #: The weights of each total that is kept at each node, by the field whose equation it replaces.
        self.nodal = dict(self._nodal())
        candidates = [(amounts.array_r.copy(), promised) for amounts, promised in system.closed_totals()]
        candidates += [(self._amounts(weights), False) for weights in self._kept_by_integrals()]
        columns = [amounts for amounts, promised in candidates if promised or self._is_kept(amounts)]
        #: A column c for each other total c·y.
        self.columns = self._independent(np.reshape(columns, (len(columns), len(y))).T)
        #: False for the rows of F that a total replaces.
        self.is_typed = np.ones(len(y), dtype=bool)
        for name in self.nodal:
            self.is_typed[parts[name]] = False

    def nodal_sums(self, y: np.ndarray) -> np.ndarray:
        """Each node's totals in the rows that they replace, and 0 in the other rows."""
        sums = np.zeros(len(y))
        for replaced, weights in self.nodal.items():
            amounts = self._amounts(weights) * y
            sums[self._parts[replaced]] = sum(amounts[self._parts[name]] for name in weights)
        return sums

    def nodal_matrix(self) -> PETSc.Mat:
        """The matrix of `nodal_sums`."""
        size, comm = len(self._y), self._system.comm
        numbers, matrix = np.arange(size), scipy.sparse.csr_array((size, size))
        for replaced, weights in self.nodal.items():
            for name in weights:
                rows, columns = numbers[self._parts[replaced]], numbers[self._parts[name]]
                matrix += scipy.sparse.csr_array(
                    (self._amounts(weights)[columns], (rows, columns)), matrix.shape
                )
        first = sum(comm.allgather(size)[: comm.rank])
        pattern = (matrix.indptr.astype(PETSc.IntType), (matrix.indices + first).astype(PETSc.IntType))
        return PETSc.Mat().createAIJ([(size, None)] * 2, csr=(*pattern, matrix.data), comm=comm)

    def _amounts(self, weights: Weights) -> np.ndarray:
        amounts = np.zeros(len(self._y))
        for name, weight in weights.items():
            balance = self._system.balances[name]
            amounts[self._parts[name]] = weight * balance.tau * balance.graph.volumes
        return amounts

    def _closed_fields(self) -> list[str]:
        balances = self._system.balances
        return [name for name, balance in balances.items() if not (balance.is_open or balance.is_elliptic)]

    def _nodal(self) -> Iterator[tuple[str, Weights]]:
        """The combinations of immobile fields in which the reactions cancel."""
        balances = self._system.balances
        immobile = [name for name in self._closed_fields() if not balances[name].moves]
        for graph in dict.fromkeys(balances[name].graph for name in immobile):
            names = [name for name in immobile if balances[name].graph is graph]
            independent, coefficients = linear_relations([balances[name].sources for name in names])
            for index, name in enumerate(names):
                if index not in independent:
                    others = zip(independent, coefficients[:, index].tolist())
                    yield name, {name: 1.0} | {names[other]: -factor for other, factor in others if factor}

    def _kept_by_integrals(self) -> list[Weights]:
        """Reactions that contain integrals may cancel over the domain, as with a replicator's mean fitness.

        The formulas do not show that, so the reactions are integrated for random fields.
        """
        system, names = self._system, self._closed_fields()
        derived = system.scheme.model.derived
        if not any(derived.holds(system.balances[name].sources, DomainIntegral) for name in names):
            return []
        net, gross = np.zeros((2, len(names) + 3, len(names)))
        for sample in range(len(net)):
            blocks = system.blocks(self._rippled(sample))
            factors = np.exp(np.random.default_rng(sample).uniform(-2, 2, len(blocks)))
            state = system.state({name: blocks[name] * factor for name, factor in zip(blocks, factors)})
            for index, balance in enumerate(system.balances[name] for name in names):
                with np.errstate(all="ignore"):
                    rates = system.quantities.means(balance.sources, balance.graph, state, self._t)
                net[sample, index] = global_sum(system.comm, balance.graph.volumes * rates)
                gross[sample, index] = global_sum(system.comm, balance.graph.volumes * np.abs(rates))
        sizes = gross.max(axis=0)
        reacts = np.isfinite(sizes) & (sizes > 0)
        if not reacts.any():
            return []
        _, singular_values, combinations = np.linalg.svd(net[:, reacts] / sizes[reacts])
        combinations[np.abs(combinations) < SAME] = 0
        reacting = np.compress(reacts, names).tolist()
        return [dict(zip(reacting, row / sizes[reacts])) for row in combinations[singular_values < SAME]]

    def _rippled(self, seed: int) -> np.ndarray:
        return np.where(self._y == 0, 0.1, self._y) * np.random.default_rng(seed).uniform(
            0.9, 1, len(self._y)
        )

    def _is_kept(self, amounts: np.ndarray) -> bool:
        """Whether F keeps a total that the scheme does not promise, as a user's flux or weak form may."""
        system, masses = self._system, self._system.mass.getRowSum().array_r
        gains = (
            system.rate(self._t, self._rippled(0)).array_r * amounts / np.where(masses > 0, masses, np.inf)
        )
        return abs(global_sum(system.comm, gains)) <= SAME * global_sum(system.comm, np.abs(gains))

    def _independent(self, columns: np.ndarray) -> np.ndarray:
        """Eliminate the replaced fields from these totals, and drop each total that the others imply."""
        sizes = self._by_field(np.abs(columns)).max(axis=1, initial=0)
        for replaced, weights in self.nodal.items():
            amounts, index = self._amounts(weights)[:, None], list(self._parts).index(replaced)
            multiple = amounts * (self._by_field(columns)[index] / self._by_field(amounts)[index])
            columns = np.where(np.abs(columns - multiple) > SAME * np.abs(columns), columns - multiple, 0)
        scaled = self._by_field(columns) / np.where(sizes > 0, sizes, 1)[:, None]
        kept: list[int] = []
        for index in np.flatnonzero(scaled.any(axis=0)):
            scaled[:, index] /= np.abs(scaled[:, index]).max()
            if np.linalg.matrix_rank(scaled[:, [*kept, index]], NEARLY_SAME) > len(kept):
                kept.append(index)
        return columns[:, kept]

    def _by_field(self, columns: np.ndarray) -> np.ndarray:
        return total(
            self._system.comm, np.array([columns[part].sum(axis=0) for part in self._parts.values()])
        )
