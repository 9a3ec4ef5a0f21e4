"""The system of one species with a flux and linearised growth, which needs no copying or scaling."""

from collections.abc import Mapping

import numpy as np

from ..parallel import total
from ..schemes.balance import Stage
from ..schemes.flux_balance import FluxBalance
from ..schemes.state import State
from .system import System


class LoneSpecies(System):
    can_conserve = True

    def __init__(self, balance: FluxBalance) -> None:
        super().__init__([balance])
        self._balance, self._owned = balance, balance.graph.owned
        self.matrix = balance.jacobian.matrix
        self.bounds = (0.0, balance.upper_bound)

    def prepare(self, stage: Stage, guess: Mapping[str, np.ndarray]) -> np.ndarray:
        self._stage = stage
        self._balance.prepare(stage, linearised=True)
        return guess[self._balance.name]

    def unknowns_at_start(self) -> np.ndarray:
        return self._stage.start[self._balance.name].values

    def assemble_residual(self, unknowns: np.ndarray, residual: np.ndarray) -> None:
        self._balance.values[: self._owned] = unknowns
        self._balance.assemble_residual()
        residual[:] = self._balance.residual[: self._owned]

    def assemble_jacobian(self) -> None:
        self._balance.assemble_jacobian(self.names)
        self._balance.jacobian.changed()

    def limit_step(self, step: np.ndarray) -> int:
        return self._balance.limit_step(step, self._balance.amount)

    def conserve(self, step: np.ndarray) -> None:
        self._balance.conserve(step)

    def errors(self, of_signals: bool = True) -> tuple[float, float]:
        balance = self._balance
        misplaced = np.abs(balance.residual[: self._owned]).sum() / balance.weight
        sums = total(self.comm, np.array([misplaced, balance.defect]))
        self._misplaced, lost = sums / (balance.amount or 1)
        return self._misplaced, abs(lost)

    def is_round_off(self, rtol: float) -> bool:
        balance, jacobian = self._balance, self._balance.jacobian
        diagonal = np.abs(jacobian.values[jacobian.diagonal[: self._owned]])
        amplified = self.comm.allreduce(diagonal @ balance.values[: self._owned]) / balance.weight
        return self._misplaced <= rtol * max(1.0, amplified / (balance.amount or 1))

    def solution(self) -> State:
        stage, balance, name = self._stage, self._balance, self._balance.name
        gained = stage.start.gained[name] + stage.dt * balance.linearised_source()
        return stage.known.replaced({name: balance.values[: self._owned].copy()}, {name: gained})
