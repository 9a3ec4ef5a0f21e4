"""What continuation asks of a problem G(x, p) = 0."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np

from ..errors import SolverError
from .stability import Spectrum
from .unknowns import Unknowns


class WrongKind(SolverError):
    """A solver has converged, but on another kind of solution than was sought. No shorter step cures that."""


@dataclass(frozen=True)
class Corrected:
    """A solution that the corrector has found on a plane."""

    point: np.ndarray
    #: The direction of the branch, of any length. It crosses the plane in the direction of its normal.
    tangent: np.ndarray
    #: For each part of x: its scale, and whether it is 0 but for round-off.
    scales: np.ndarray
    is_zero: np.ndarray
    #: Computes the eigenvalues, given about how many are unstable.
    spectrum: Callable[[int], Spectrum]
    #: Whether a symmetry can translate or rotate it into another solution.
    is_mobile: bool = False


class ContinuationProblem(Unknowns):
    """Define the abstract methods, and `Explorer` draws the bifurcation diagram.

    The other methods let a discretised problem say where its solutions are less than they seem.
    """

    #: The parts of x that only enforce a constraint, and so do not count in the arclength.
    multipliers: Collection[str] = ()
    #: The keys of those `notes` which mean that the diagram may lack branches.
    gap_notes: Collection[str] = ()

    @property
    def has_shape(self) -> np.ndarray:
        """For each part of x, whether it is a scalar field, whose moments tell one pattern from another."""
        return np.ones(len(self.parts), dtype=bool)

    @abstractmethod
    def first_point(self) -> np.ndarray:
        """A solution at the parameter's first value. Raises SolverError if none is found."""

    @abstractmethod
    def corrected(self, guess: np.ndarray, normal: np.ndarray) -> Corrected:
        """The solution on the plane through a guess. Raises SolverError if none is found nearby."""

    @abstractmethod
    def null_space(
        self, point: np.ndarray, normal: np.ndarray, nearby: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """At a branch point, `count` null vectors of the Jacobian within the plane that has this normal.

        :param nearby: a regular point of the same branch.
        :returns: the vectors as orthonormal columns, and the scales by which their entries are divided.
        """

    def direction_at(self, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """The direction in which G does not change, at a point that is no solution. It turns a corner."""
        raise SolverError("the branch may have a corner there")

    def notes_at_start(self) -> Iterable[str]:
        """Notes on the problem as a whole."""
        return ()

    def notes(self, point: np.ndarray, scales: np.ndarray, told: Collection[str]) -> dict[str, str]:
        """Notes on a solution by key, without those that have been `told`."""
        return {}

    def unresolved(self, point: np.ndarray, scales: np.ndarray, leniency: float = 1) -> str | None:
        """Where a solution has more than `leniency` times the detail that the mesh resolves, if anywhere."""
        return None

    def unresolved_mode(self, mode: np.ndarray, scales: np.ndarray) -> str | None:
        """Where an eigenvector has more detail than the mesh resolves, if anywhere."""
        return None

    def is_at_every_node(self, multiplicity: int) -> bool:
        """Whether so many equal eigenvalues belong one to each node of a mesh, as nothing couples them."""
        return False
