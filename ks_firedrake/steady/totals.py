"""The conserved totals, which a steady state shares with the initial data."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy
from petsc4py import PETSc

from ..expressions import COORDINATES, linear_relations
from ..model.derived import Coefficient, Convolution, DomainIntegral
from ..model.network import Weights
from ..runtime.parallel import global_sum, total
from ..system.system import System
from ..tolerances import NEARLY_SAME, ROUND_OFF, SAME

_SMALL_PART = 0.1
# A total must also be kept with any field multiplied or divided by this.
_EXTREME = 1e30
# Sources cancel only if nothing but round-off is left. A slow loss beside a fast exchange is little more.
_CANCELS = 10 * ROUND_OFF


class Totals:
    """The sums Σ weight·tau·field that stay constant, over the domain or at each node.

    A total over the domain borders the Jacobian. A total at each node replaces the equation of one field.

    :param parts: where each field lies in y.
    :param y: the initial data.
    :param order: the model's fields. The last ones are replaced first.
    """

    def __init__(
        self, system: System, parts: Mapping[str, slice], y: np.ndarray, t: float, order: list[str]
    ) -> None:
        self._system, self._parts, self._y, self._t, self.order = system, parts, y, t, order
        #: The weights of each total that is kept at each node, by the field whose equation it replaces.
        self.nodal = dict(self._nodal())
        columns = [
            amounts.array_r.copy()
            for amounts, is_promised in system.closed_totals()
            if is_promised or self._is_kept(self._per_mass(amounts.array_r))
        ]
        for weights in self._kept_by_cancelling_sources():
            if self._is_kept(self._spread(weights)):
                columns.append(self._amounts(weights))
        #: A column c for each other total c·y.
        self.columns = self._independent(np.reshape(columns, (len(columns), len(y))).T)
        #: False for the rows of F that a total replaces.
        self.is_typed = np.ones(len(y), dtype=bool)
        for name in self.nodal:
            self.is_typed[parts[name]] = False

    def better_order(self, sizes: Mapping[str, float]) -> list[str] | None:
        """An order that replaces the largest part of each total, if a small part is replaced now.

        As a difference of large numbers, a small part would lose its digits.
        """
        fractions = dict.fromkeys(self.order, 0.0)
        for weights in self.nodal.values():
            amounts = {
                name: abs(weight) * self._system.balances[name].tau * sizes[name]
                for name, weight in weights.items()
            }
            for name, amount in amounts.items():
                fractions[name] = max(fractions[name], amount / max(amounts.values()) if amount else 0.0)
        order = sorted(self.order, key=fractions.__getitem__)
        return (
            order
            if order != self.order and any(fractions[name] < _SMALL_PART for name in self.nodal)
            else None
        )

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

    def _spread(self, weights: Weights) -> np.ndarray:
        return np.concatenate(
            [np.full(len(self._y[part]), weights.get(name, 0.0)) for name, part in self._parts.items()]
        )

    def _per_mass(self, amounts: np.ndarray) -> np.ndarray:
        masses = self._system.mass.getRowSum().array_r
        return amounts / np.where(masses > 0, masses, np.inf)

    def _nodal(self) -> Iterator[tuple[str, Weights]]:
        """The combinations of immobile fields in which the reactions cancel."""
        balances = self._system.balances
        closed = [name for name in self.order if not (balances[name].is_open or balances[name].is_elliptic)]
        immobile = [name for name in closed if not balances[name].moves]
        for graph in dict.fromkeys(balances[name].graph for name in immobile):
            names = [name for name in immobile if balances[name].graph is graph]
            independent, coefficients = linear_relations([balances[name].sources for name in names])
            for index, name in enumerate(names):
                if index not in independent:
                    others = zip(independent, coefficients[:, index].tolist())
                    yield name, {name: 1.0} | {names[other]: -factor for other, factor in others if factor}

    def _kept_by_cancelling_sources(self) -> list[Weights]:
        """Sources may cancel over the domain, as a replicator's do, or an inflow and an equal outflow.

        The formulas do not show that, so the sources are integrated for random fields.
        """
        system, derived = self._system, self._system.scheme.model.derived
        names = [name for name, balance in system.balances.items() if not balance.constraints.has_values]
        if not any(
            balance.is_open
            or derived.holds(balance.sources, (DomainIntegral, Convolution, Coefficient))
            or derived.names_in(balance.sources).intersection(COORDINATES)
            for balance in map(system.balances.__getitem__, names)
        ):
            return []
        count = len(system.split(self._y))
        factors = np.exp(np.random.default_rng(0).uniform(-2, 2, (len(names) + 3, count)))
        net, gross = self._integrated_sources(names, factors)
        sizes = gross.max(axis=0)
        reacts = np.isfinite(sizes) & (sizes > 0)
        if not reacts.any():
            return []
        _, singular_values, combinations = np.linalg.svd(net[:, reacts] / sizes[reacts])
        cancelling = combinations[singular_values < _CANCELS]
        if len(cancelling) <= len(system.totals):  # these are the totals that the formulas already show
            return []
        cancelling[np.abs(cancelling) < SAME] = 0
        candidates = np.zeros((len(cancelling), len(names)))
        candidates[:, reacts] = cancelling / sizes[reacts]
        # In some units, one term that cancels hides all others. So each field is made tiny and huge too.
        exponents = np.vstack([np.eye(count), np.ones(count)])
        net, gross = self._integrated_sources(names, _EXTREME ** np.vstack([exponents, -exponents]))
        is_finite = np.isfinite(gross).all(axis=1)
        return [
            dict(zip(names, weights))
            for weights in candidates
            if np.all(np.abs(net[is_finite] @ weights) <= NEARLY_SAME * gross[is_finite] @ np.abs(weights))
        ]

    def _integrated_sources(self, names: list[str], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integrals of these fields' sources and of their magnitudes, for each row of factors on y."""
        system, (net, gross) = self._system, np.zeros((2, len(factors), len(names)))
        for sample, row in enumerate(factors):
            blocks = system.split(self._rippled(sample))
            state = system.state({name: blocks[name] * factor for name, factor in zip(blocks, row)})
            for index, balance in enumerate(system.balances[name] for name in names):
                with np.errstate(all="ignore"):
                    rates = system.quantities.means(balance.sources, balance.graph, state, self._t)
                    net[sample, index] = global_sum(system.comm, balance.graph.volumes * rates)
                    gross[sample, index] = global_sum(system.comm, balance.graph.volumes * np.abs(rates))
        return net, gross

    def _rippled(self, seed: int) -> np.ndarray:
        return np.where(self._y == 0, 0.1, self._y) * np.random.default_rng(seed).uniform(
            0.9, 1, len(self._y)
        )

    def _is_kept(self, factors: np.ndarray) -> bool:
        """Whether the rows of F cancel with these factors, for a total that the scheme does not promise."""
        gains, comm = factors * self._system.rate(self._t, self._rippled(0)).array_r, self._system.comm
        return abs(global_sum(comm, gains)) <= SAME * global_sum(comm, np.abs(gains))

    def _independent(self, columns: np.ndarray) -> np.ndarray:
        """Eliminate the replaced fields from these totals, and drop each total that the others imply."""
        sizes = self._by_field(np.abs(columns)).max(axis=1, initial=0)
        for replaced, weights in self.nodal.items():
            amounts, index = self._amounts(weights)[:, None], list(self._parts).index(replaced)
            multiple = amounts * (self._by_field(columns)[index] / self._by_field(amounts)[index])
            columns = np.where(np.abs(columns - multiple) > SAME * np.abs(columns), columns - multiple, 0)
        scaled = self._by_field(columns) / np.where(sizes > 0, sizes, 1)[:, None]
        kept: list[int] = []
        for index in np.flatnonzero(scaled.any(axis=0)).tolist():
            scaled[:, index] /= np.abs(scaled[:, index]).max()
            if np.linalg.matrix_rank(scaled[:, [*kept, index]], NEARLY_SAME) > len(kept):
                kept.append(index)
        return columns[:, kept]

    def _by_field(self, columns: np.ndarray) -> np.ndarray:
        return total(
            self._system.comm, np.array([columns[part].sum(axis=0) for part in self._parts.values()])
        )
