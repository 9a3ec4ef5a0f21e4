"""Steady states as a problem for continuation."""

from collections.abc import Collection, Iterable

import numpy as np

from ..continuation.problem import ContinuationProblem, Corrected
from ..continuation.stability import Spectrum
from ..system.notes import INSTABILITY
from .equations import SteadyEquations
from .newton import Steps, solve
from .null_space import null_space
from .remarks import steady_notes, threshold_notes, unresolved_mode, unresolved_state
from .search import nearest_state
from .spectrum import spectrum

# The most Newton iterations for one point, and the number of stable eigenvalues that are followed.
_ITERATIONS, _STABLE_ONES = 12, 4


class SteadyBranches(SteadyEquations, ContinuationProblem):
    """G is the system's F, with the conserved totals and the symmetries held by a border."""

    gap_notes = (INSTABILITY,)

    @property
    def multipliers(self) -> list[str]:  # type: ignore[override]
        return [variable.name for variable in self.system.variables if variable.is_multiplier]

    @property
    def has_shape(self) -> np.ndarray:
        return np.array([name in self.system.scheme.model.spatial_names for name in self.parts])

    def first_point(self) -> np.ndarray:
        return nearest_state(self, self.start).point

    def corrected(self, guess: np.ndarray, normal: np.ndarray) -> Corrected:
        point, _, steps = solve(self, guess, normal, _ITERATIONS)
        linear = steps.linear

        def eigenvalues(expected: int) -> Spectrum:
            self.state(linear.point)  # the last Newton step has changed the parameter by a trace
            return spectrum(linear, _STABLE_ONES, expected)

        return Corrected(
            point, steps.tangent(), linear.field_scales, linear.is_zero, eigenvalues, steps.is_pinning
        )

    def direction_at(self, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return Steps(self, point, normal).tangent()

    def null_space(
        self, point: np.ndarray, normal: np.ndarray, nearby: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return null_space(self, point, normal, nearby, count)

    def notes_at_start(self) -> Iterable[str]:
        return threshold_notes(self)

    def notes(self, point: np.ndarray, scales: np.ndarray, told: Collection[str]) -> dict[str, str]:
        return steady_notes(self, point, scales, told, is_on_branch=True)

    def unresolved(self, point: np.ndarray, scales: np.ndarray, leniency: float = 1) -> str | None:
        return unresolved_state(self, point, scales, leniency)

    def unresolved_mode(self, mode: np.ndarray, scales: np.ndarray) -> str | None:
        return unresolved_mode(self, mode, scales)

    def is_at_every_node(self, multiplicity: int) -> bool:
        """That is so in a uniform state of an immobile field. One eigenvalue may have counted as a fold."""
        sizes = [balance.graph.size for balance in self.system.balances.values() if not balance.moves]
        return any(multiplicity >= max(size - 1, 2) for size in sizes if size > 1)
