"""Balances as Newton's method sees them: one vector of unknowns, one residual and one matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..schemes.balance import Balance, Stage
from ..schemes.flux_balance import FluxBalance
from ..schemes.species_balance import SpeciesBalance
from ..schemes.state import State


class System(ABC):
    """The unknowns are each field's values in turn."""

    matrix: PETSc.Mat
    #: The unknowns' lower and upper bounds. A new tuple replaces it when they change.
    bounds: tuple[np.ndarray | float, np.ndarray | float]

    #: Whether `matrix` is only the near part of the Jacobian, and `multiply` the whole.
    reaches_far = False
    #: Whether `conserve` can make any step keep all that the system must.
    can_conserve = False
    #: The state of the last residual, if the system keeps one.
    latest: State | None = None

    def __init__(self, balances: Sequence[Balance]) -> None:
        self.balances, self.comm = balances, balances[0].graph.comm
        self.names = [balance.name for balance in balances]
        self._by_flux = [balance for balance in balances if isinstance(balance, FluxBalance)]
        self.has_smooth_flux = bool(self._by_flux)

    @abstractmethod
    def prepare(self, stage: Stage, guess: Mapping[str, np.ndarray]) -> np.ndarray:
        """Set up a stage, and return the unknowns for `guess`."""

    @abstractmethod
    def unknowns_at_start(self) -> np.ndarray:
        """The unknowns for the stage's start."""

    @abstractmethod
    def assemble_residual(self, unknowns: np.ndarray, residual: np.ndarray) -> None: ...

    @abstractmethod
    def assemble_jacobian(self) -> None:
        """At the unknowns of the last residual."""

    @abstractmethod
    def limit_step(self, step: np.ndarray) -> int:
        """See `Balance.limit_step`."""

    @abstractmethod
    def conserve(self, step: np.ndarray) -> None:
        """See `SpeciesBalance.conserve`."""

    @abstractmethod
    def errors(self, of_signals: bool = True) -> tuple[float, float]:
        """Relative to a field's amount: the last residual's 1-norm, and what it fails to conserve.

        :param of_signals: whether the second counts the signals too, whose amounts are no guarantee.
        """

    @abstractmethod
    def is_round_off(self, rtol: float) -> bool:
        """Whether the last 1-norm is within `rtol`, times the Jacobian's amplification of round-off."""

    @abstractmethod
    def solution(self) -> State:
        """The stage's known state, with the fields of the last residual."""

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """The product with the whole Jacobian."""
        product = np.empty_like(values)
        self.matrix.mult(self.vector(values), self.vector(product))
        return product

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values, self.matrix.sizes[0], comm=self.comm)

    def diffusion_number(self) -> float:
        species = [balance for balance in self.balances if isinstance(balance, SpeciesBalance)]
        return max((balance.diffusion_number() for balance in species), default=np.inf)

    @contextmanager
    def smooth_flux(self) -> Iterator[None]:
        for balance in self._by_flux:
            balance.use_smooth_flux(True)
        try:
            yield
        finally:
            for balance in self._by_flux:
                balance.use_smooth_flux(False)
