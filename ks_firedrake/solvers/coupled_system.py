"""The system of any fields that are solved together, each scaled to a size near 1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..parallel import anywhere, global_max, global_sum, total
from ..schemes.balance import ROUND_OFF, Layer, Stage
from ..schemes.quantities import Tangent
from ..schemes.scheme import Scheme
from ..schemes.species_balance import SpeciesBalance
from ..schemes.state import State, inflow_of
from .block_matrix import BlockMatrix, FarCoupling
from .system import System

#: A field that has died out is solved to this density, as its square must not underflow in a norm.
SMALLEST_VALUE = 1e-100
# What a loose linear solve leaves out of the mass is at most this share of it, and so nearly linear.
_SMALL_SHARE, _SECANT_STEPS = 1e-3, 2


@dataclass
class _Sums:
    """For each field, over all ranks, at the last residual. All are amounts of the field."""

    residual: np.ndarray
    net_residual: np.ndarray
    stored: np.ndarray
    #: What the reactions add in the stage; the sizes of their channels; and of those channels' terms.
    gained: np.ndarray
    flow: np.ndarray
    turnover: np.ndarray
    #: The part of `gained` that boundary fluxes bring, and what fixed values draw in besides.
    inflow: np.ndarray
    drawn: np.ndarray
    round_off: np.ndarray


class CoupledSystem(System):
    """:param linearised: take the growth from the known fields. That suits a lone species."""

    def __init__(self, scheme: Scheme, names: Sequence[str], linearised: bool = False) -> None:
        super().__init__([scheme.balances[name] for name in names])
        self._linearised = linearised
        self._quantities = scheme.quantities
        self._reactions = ([] if linearised else scheme.reactions(self.names)) + scheme.inflows(self.names)
        self._is_open = np.array([bool(scheme.model.equations[name].boundary) for name in names])
        self._is_fixed_species = np.array(
            [name in scheme.species and bool(scheme.model.species[name].boundary.values) for name in names]
        )
        totals = [weights for weights in scheme.network.totals if set(weights) <= set(names)]
        self._totals = np.reshape(
            [weights.get(name, 0) for weights in totals for name in names], (-1, len(names))
        )
        self._is_elliptic = np.array([name in scheme.model.elliptic for name in names])

        species = [scheme.model.species[name] for name in names if name in scheme.species]
        self._grows_implicitly = not linearised and any(each.grows for each in species)
        is_tied = any(each.boundary or each.name in scheme.network.exchanging for each in species)
        self.can_conserve = bool(species and scheme.flux and not (is_tied or totals))
        self._counts = [balance.graph.owned for balance in self.balances]
        ends = np.cumsum(self._counts)
        self.parts = [slice(end - count, end) for end, count in zip(ends, self._counts)]
        self._is_fixed = np.zeros(ends[-1])
        for balance, part in zip(self.balances, self.parts):
            self._is_fixed[part][balance.fixed_nodes] = 1

        blocks = [block for balance in self.balances for block in balance.blocks(self.names)]
        blocks += [block for reactions in self._reactions for block in reactions.blocks]
        own = [Layer(balance.name, balance.graph) for balance in self.balances]
        near = [block for block in blocks if block.column_layer.name in names]
        far = [block for block in blocks if block.column_layer.name not in names]
        self._jacobian = BlockMatrix(own, near, scheme.sampling)
        self._far = FarCoupling(own, far, scheme.sampling) if far else None
        self.matrix, self.reaches_far = self._jacobian.matrix, bool(far)

    def rows_of(self, index: int) -> PETSc.IS:
        """The rows of one field in the matrix."""
        first = self.matrix.getOwnershipRange()[0] + self.parts[index].start
        return PETSc.IS().createStride(self._counts[index], first, 1, comm=self.comm)

    def prepare(self, stage: Stage, guess: Mapping[str, np.ndarray]) -> np.ndarray:
        self._stage = stage
        for balance in self.balances:
            balance.prepare(stage, self._linearised)
        for reactions in self._reactions:
            reactions.prepare(stage)
        first = [balance.begin(guess[balance.name]) for balance in self.balances]
        with np.errstate(all="ignore"):
            self._evaluate(first)
        for balance, turnover in zip(self.balances, self._sums.turnover):
            if not np.isfinite(turnover):
                term = "growth" if isinstance(balance, SpeciesBalance) else "production or decay"
                raise SolverError(f"the {term} of {balance.name} is not finite for the present fields")

        densities = self._amounts() / self.balances[0].graph.total_volume
        sizes = [
            max(global_max(self.comm, np.abs(values)), density / (stage.dt * balance.pace or 1))
            for balance, values, density in zip(self.balances, first, densities)
        ]
        # Powers of 2 leave the bounds exact.
        self._units = np.repeat(2.0 ** np.round(np.log2(sizes)), self._counts)
        self._row_scales = np.repeat(1 / densities, self._counts) * (1 - self._is_fixed)
        self.bounds = (
            np.repeat([balance.lower_bound for balance in self.balances], self._counts) / self._units,
            np.repeat([balance.upper_bound for balance in self.balances], self._counts) / self._units,
        )
        self._first = np.concatenate(first) / self._units
        self._unknowns = self._first
        return self._first

    def unknowns_at_start(self) -> np.ndarray:
        start = [balance.begin(self._stage.start[balance.name].values) for balance in self.balances]
        self._unknowns = np.empty(0)
        return np.concatenate(start) / self._units

    def assemble_residual(self, unknowns: np.ndarray, residual: np.ndarray) -> None:
        if self._unknowns is not self._first or anywhere(self.comm, unknowns != self._first):
            values = unknowns * self._units
            self._evaluate([values[part] for part in self.parts])
        self._unknowns = unknowns.copy()
        for balance, part in zip(self.balances, self.parts):
            residual[part] = balance.residual[: balance.graph.owned]
        residual *= self._row_scales
        residual += self._is_fixed * (unknowns - self._first)

    def _evaluate(self, unknowns: Sequence[np.ndarray]) -> None:
        fields = {balance.name: balance.read(values) for balance, values in zip(self.balances, unknowns)}
        self.latest = self._state = self._stage.known.replaced(fields)
        for balance in self.balances:
            balance.values[: balance.graph.owned] = fields[balance.name]
            balance.follow(self._state)
            balance.assemble_residual()
        by_reactions = {name: np.zeros(4) for name in self.names}
        for reactions in self._reactions:
            for name, parts in reactions.subtract(self._state).items():
                by_reactions[name] += [*parts, parts[0] * reactions.is_inflow]

        sums = []
        for balance, values in zip(self.balances, unknowns):
            balance.constrain(values)
            residual = balance.residual[: balance.graph.owned] / balance.weight
            if not balance.stays_within_bounds:  # what pushes against a bound is no error
                at_lower, at_upper = values <= balance.lower_bound, values >= balance.upper_bound
                residual[np.where(residual > 0, at_lower, at_upper)] = 0
            own = [np.abs(residual).sum(), residual.sum(), balance.defect]
            sums.append([*own, *by_reactions[balance.name], balance.drawn, balance.round_off])
        self._sums = _Sums(*total(self.comm, np.array(sums)).T)

    def assemble_jacobian(self) -> None:
        for balance in self.balances:
            balance.assemble_jacobian(self.names)
        for reactions in self._reactions:
            reactions.assemble_jacobian()
        self._jacobian.update()
        if self._far:
            self._far.update(Tangent(self._quantities, self._state, self._stage.t))
        self.matrix.diagonalScale(
            self.vector(self._row_scales), self.vector(self._units * (1 - self._is_fixed))
        )
        self._diagonal = self.matrix.getDiagonal().array_r + self._is_fixed
        self.matrix.setDiagonal(self.vector(self._diagonal))

    def multiply(self, values: np.ndarray) -> np.ndarray:
        product = super().multiply(values)
        if self._far:
            changes = values * self._units * (1 - self._is_fixed)
            product += self._row_scales * self._far.multiply(
                {name: changes[part] for name, part in zip(self.names, self.parts)}
            )
        return product

    def limit_step(self, step: np.ndarray) -> int:
        step *= self._units
        creeping = 0
        for balance, part, is_open in zip(self.balances, self.parts, self._is_open):
            is_supplied = is_open or any(balance.name in reactions.names for reactions in self._reactions)
            creeping += balance.limit_step(step[part], np.inf if is_supplied else balance.amount)
            for reactions in self._reactions:
                reactions.thresholds.limit_step(balance.name, self._state[balance.name].values, step[part])
        step /= self._units
        return creeping

    def _amounts(self) -> np.ndarray:
        """The scale of each field's equation. Fast reactions that cancel must not loosen its tolerance."""
        held = np.array([balance.amount for balance in self.balances])
        supplied = np.where(self._is_elliptic, self._sums.turnover, np.abs(self._sums.gained))
        supplied = supplied + self._is_fixed_species * np.abs(self._sums.stored)
        return np.maximum(held + supplied, SMALLEST_VALUE * self.balances[0].graph.total_volume)

    def conserve(self, step: np.ndarray) -> None:
        step *= self._units
        species = [k for k, balance in enumerate(self.balances) if isinstance(balance, SpeciesBalance)]
        if self._grows_implicitly:
            self._conserve_by_secants(step, species)
        else:
            for index in species:
                cast(SpeciesBalance, self.balances[index]).conserve(step[self.parts[index]])
        step /= self._units

    def _conserve_by_secants(self, step: np.ndarray, species: list[int]) -> None:
        """With growth at the new values, the balance is nonlinear, and must be tried out."""
        values, shapes, slopes = self._unknowns * self._units, np.zeros(len(step)), np.ones(len(self.names))
        for index in species:
            balance, part = self.balances[index], self.parts[index]
            new = values[part] - step[part]
            shapes[part] = np.maximum(new * (1 - new / balance.upper_bound), 0)
            slopes[index] = global_sum(self.comm, balance.graph.volumes * shapes[part]) or np.inf
        shares = before = np.zeros(len(slopes))
        for _ in range(_SECANT_STEPS):
            self._evaluate([(values - step)[part] for part in self.parts])
            excess = self._sums.stored - self._sums.gained
            has_moved = (shares != 0) & (before != excess)
            slopes = np.divide(before - excess, shares, out=slopes, where=has_moved)
            shares = np.where(np.abs(excess) < _SMALL_SHARE * np.abs(slopes), excess / slopes, 0)
            before = excess
            step += np.repeat(shares, self._counts) * shapes

    def errors(self, of_signals: bool = True) -> tuple[float, float]:
        sums, amounts = self._sums, self._amounts()
        noise = ROUND_OFF * sums.turnover
        self._misplaced = np.maximum(sums.residual - noise - sums.round_off, 0) / amounts
        lost = np.zeros(len(amounts))
        for index, balance in enumerate(self.balances):
            if not balance.stays_within_bounds:
                lost[index] = abs(sums.net_residual[index]) - ROUND_OFF / 10 * self._amplified(index)
            elif self._is_fixed_species[index]:
                unexplained = sums.stored[index] - sums.gained[index] - sums.drawn[index]
                lost[index] = abs(unexplained) - self._noise_in_drawn(index)
            elif balance.is_sealed and (of_signals or isinstance(balance, SpeciesBalance)):
                lost[index] = abs(sums.stored[index] - sums.gained[index])
        lost = np.maximum(lost - noise, 0) / amounts
        if all(balance.stays_within_bounds for balance in self.balances):
            # A channel's round-off leaves a total as it is, so a total gets no allowance for it.
            of_totals = np.abs(self._totals @ sums.stored) / (np.abs(self._totals) @ (amounts + sums.flow))
            lost = np.append(lost, of_totals)
        # Only a residual that is exactly 0 may end a solve at once.
        return max(self._misplaced.max(), np.finfo(float).tiny * sums.residual.any()), lost.max()

    def _noise_in_drawn(self, index: int) -> float:
        """The flows at a fixed value don't cancel in pairs, as all others do."""
        return ROUND_OFF * self._amplified(index)

    def _amplified(self, index: int) -> float:
        """The amount by which one field's residual changes if all its values change by their own size."""
        if not hasattr(self, "_diagonal"):
            return 0.0
        part = self.parts[index]
        scaled = np.abs(self._diagonal[part] * self._unknowns[part])
        free = self._is_fixed[part] == 0
        local = (scaled[free] / self._row_scales[part][free]).sum()
        return self.comm.allreduce(local) / self.balances[index].weight

    def is_round_off(self, rtol: float) -> bool:
        stiffness = [self._amplified(index) for index in range(len(self.names))] / self._amounts()
        return bool(np.all(self._misplaced <= rtol * np.maximum(stiffness, 1)))

    def solution(self) -> State:
        stage, sums = self._stage, self._sums
        # Fast reactions that cancel are known only to their round-off. Within that, the mass knows better.
        noise = ROUND_OFF * sums.turnover
        gained = {}
        for index, balance in enumerate(self.balances):
            added, inflow, uncertain = sums.gained[index], sums.inflow[index], noise[index]
            if self._is_fixed_species[index]:
                drawn, allowed = sums.drawn[index], self._noise_in_drawn(index)
                drawn = np.clip(sums.stored[index] - added, drawn - allowed, drawn + allowed)
                added, inflow = added + drawn, inflow + drawn
            gained[balance.name] = float(np.clip(sums.stored[index], added - uncertain, added + uncertain))
            if isinstance(balance, SpeciesBalance):
                if self._linearised:
                    gained[balance.name] += stage.dt * balance.linearised_source()
                if self._is_open[index]:
                    gained[inflow_of(balance.name)] = float(inflow)
        return self._state.replaced({}, {name: stage.start.gained[name] + gained[name] for name in gained})
