"""The reference cells of a high degree. Their nodes are the points of a positive quadrature.

Frames are read with them too, so they need no Firedrake. Stored frames depend on the order of `subcells`.
"""

import itertools
from abc import ABC, abstractmethod
from functools import cache, cached_property, reduce

import numpy as np
import scipy
from numpy.polynomial import legendre

from ..errors import InputError
from .locating import Cells

# Beyond the first, round-off eats what is gained. The others are as far as such elements are known.
_HIGHEST_DEGREES = {"boxes": 12, "triangles": 6, "tetrahedra": 3}
# Nodes are told apart by so many digits.
_DIGITS = 9
_VALUES_AT_ONCE = 1_000_000


class Element(ABC):
    """Places in it have coordinates from 0 to 1. Its `nodes` are sorted by those."""

    nodes: np.ndarray
    #: The nodes' shares of the cell's volume, which add up to that of the reference cell.
    weights: np.ndarray
    #: The linear cells between the nodes, by corner. None is inverted.
    subcells: np.ndarray
    #: The points and weights for the integrals of gradients.
    quadrature: tuple[np.ndarray, np.ndarray]
    #: Those of a linear cell, in the order that `locating.Cells` takes.
    corner_places: np.ndarray

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension, self.degree = dimension, degree

    @abstractmethod
    def basis(self, places: np.ndarray, axis: int | None = None) -> np.ndarray:
        """By place and node: the basis functions, or their slopes along an axis."""

    @property
    @abstractmethod
    def pulls(self) -> np.ndarray:
        """Split each subcell at its corners' mean with these weights, and each node gets its own volume."""

    def of_subcells(self, by_corner: np.ndarray) -> np.ndarray:
        """From an array by subcell and corner, to one by cell and node."""
        first = np.unique(self.subcells, return_index=True)[1]
        return by_corner.reshape(-1, self.subcells.size, *by_corner.shape[2:])[:, first]

    def sample(
        self, corners: np.ndarray, values: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A field's polynomials at points, and their `Located.misses`. It is given by subcell and corner."""
        found = Cells(self.of_subcells(corners)[:, self.corners], self.dimension).locate(points)
        nodal, places = self.of_subcells(values), found.weights @ self.corner_places
        parts = np.array_split(np.arange(len(points)), 1 + len(points) * len(self.nodes) // _VALUES_AT_ONCE)
        sampled = [
            np.einsum("pk,pk...->p...", self.basis(places[part]), nodal[found.cells[part]]) for part in parts
        ]
        return np.concatenate(sampled), found.misses

    def nodes_at(self, places: np.ndarray) -> np.ndarray:
        """The numbers of the nodes that lie there."""
        return scipy.spatial.KDTree(self.nodes).query(places)[1]

    @cached_property
    def corners(self) -> np.ndarray:
        return self.nodes_at(self.corner_places)

    @cached_property
    def highest_part(self) -> np.ndarray:
        """The matrix that takes from the nodes' values what a lower degree could hold too."""
        powers = _lattice(range(self.degree), self.dimension)
        powers = powers if isinstance(self, _Box) else powers[powers.sum(axis=1) < self.degree]
        roots = np.sqrt(self.weights)[:, None]
        factors = legendre.legvander(2 * self.nodes - 1, self.degree)[:, range(self.dimension), powers]
        lower = np.linalg.qr(roots * factors.prod(axis=2))[0]
        return np.eye(len(roots)) - (lower / roots) @ (lower * roots).T

    @cached_property
    def mirrored(self) -> np.ndarray:
        """The nodes of the cell's mirror image."""
        return self.nodes_at(self.nodes[:, ::-1])


class _Box(Element):
    """Products of polynomials, at the Gauss–Lobatto points."""

    def __init__(self, dimension: int, degree: int) -> None:
        super().__init__(dimension, degree)
        top = legendre.Legendre.basis(degree)
        # The roots are real, but NumPy 2.5 and later return them as complex numbers.
        ticks = np.array([-1, *top.deriv().roots().real, 1])
        ticks = (ticks - ticks[::-1]) / 2
        self._ticks, self._shares = (ticks + 1) / 2, 1 / (degree * (degree + 1) * top(ticks) ** 2)
        self._series = np.linalg.inv(legendre.legvander(ticks, degree))
        self.corner_places = _lattice([0, 1], dimension)
        self.nodes, self.weights = _lattice(self._ticks, dimension), self._product(self._shares)
        self.quadrature = self.nodes, self.weights
        lowest = _lattice(range(degree), dimension)
        self.subcells = (lowest[:, None] + self.corner_places) @ (degree + 1) ** np.arange(dimension)[::-1]

    def _product(self, along_a_side: np.ndarray) -> np.ndarray:
        return reduce(np.kron, [along_a_side] * self.dimension)

    def basis(self, places: np.ndarray, axis: int | None = None) -> np.ndarray:
        values = np.ones((len(places), 1))
        for direction, along in enumerate(places.T):
            series = legendre.legder(self._series, scl=2) if direction == axis else self._series
            factors = legendre.legval(2 * along - 1, series).T
            if direction != axis:  # so that a node sees exactly its own value, and its own lines
                is_there = np.abs(along[:, None] - self._ticks) < 10.0**-14
                factors = np.where(is_there.any(axis=1, keepdims=True), is_there, factors)
            values = (values[:, :, None] * factors[:, None]).reshape(
                len(places), values.shape[1] * len(self._ticks)
            )
        return values

    @cached_property
    def pulls(self) -> np.ndarray:
        cuts = (np.cumsum(self._shares)[:-1] - self._ticks[:-1]) / np.diff(self._ticks)
        return self._product(np.cumprod([1, *(cuts / (1 - cuts))]))


class _Simplex(Element):
    """Kong, Mulder and Veldhuizen's: polynomials, and some bubbles of a higher degree.

    The nodes are FIAT's. Its cubic basis on a tetrahedron would depend on the order of the corners.
    """

    def __init__(self, dimension: int, degree: int) -> None:
        import FIAT  # it takes a while

        super().__init__(dimension, degree)
        cell = FIAT.ufc_simplex(dimension)
        theirs = FIAT.KongMulderVeldhuizen(cell, degree)
        points = np.array([next(iter(node.get_point_dict())) for node in theirs.dual_basis()])
        self.nodes = points[np.lexsort(points.round(_DIGITS).T[::-1])]
        self.corner_places = np.array(cell.get_vertices())
        # Powers of the barycentric coordinates. A bubble holds those of a face or of the whole cell.
        powers = _lattice(range(theirs.degree() + 1), dimension + 1)
        orders, spanned = powers.sum(axis=1), np.count_nonzero(powers, axis=1)
        is_bubble = (spanned >= 3) & (orders == theirs.degree() - (dimension + 1 - spanned))
        self._powers = powers[(orders == degree) | is_bubble]
        self._series = np.linalg.pinv(self._monomials(self.nodes, self._powers))
        rule = FIAT.create_quadrature(cell, 2 * theirs.degree() - 1)
        self.quadrature = rule.get_points(), rule.get_weights()
        self.weights = rule.get_weights() @ self.basis(rule.get_points())
        self.subcells = self._triangulation()

    def _triangulation(self) -> np.ndarray:
        """Delaunay's, in a regular simplex. That is distorted a little, so that no tie is left to chance."""
        regular = np.linalg.cholesky(1 + np.diag(1 + 0.01 * np.arange(self.dimension)))
        cells = np.unique(np.sort(scipy.spatial.Delaunay(self.nodes @ regular).simplices), axis=0)
        sizes = np.linalg.det(self.nodes[cells[:, 1:]] - self.nodes[cells[:, :1]])
        cells[sizes < 0, :2] = cells[sizes < 0, 1::-1]
        return cells[np.abs(sizes) > 10.0**-_DIGITS]

    def basis(self, places: np.ndarray, axis: int | None = None) -> np.ndarray:
        if axis is None:
            return self._monomials(places, self._powers) @ self._series
        rising, falling = (
            self._powers[:, k]
            * self._monomials(places, np.maximum(self._powers - np.eye(self.dimension + 1)[k], 0))
            for k in (axis + 1, 0)
        )
        return (rising - falling) @ self._series

    @staticmethod
    def _monomials(places: np.ndarray, powers: np.ndarray) -> np.ndarray:
        return (np.column_stack([1 - places.sum(axis=1), places])[:, None] ** powers).prod(axis=2)

    @cached_property
    def pulls(self) -> np.ndarray:
        corners, count = self.nodes[self.subcells], self.dimension + 1

        def misfit(logarithms: np.ndarray) -> np.ndarray:
            pulls, volumes = np.exp(logarithms)[self.subcells], np.zeros(len(self.nodes))
            for order in map(list, itertools.permutations(range(count))):  # a corner, an edge, a face, …
                centres = np.cumsum((pulls[..., None] * corners)[:, order], axis=1)
                centres /= np.cumsum(pulls[:, order], axis=1)[..., None]
                sizes = np.abs(np.linalg.det(centres[:, 1:] - centres[:, :1]))
                np.add.at(volumes, self.subcells[:, order[0]], sizes)
            return np.append(
                np.log(volumes / volumes.sum() * self.weights.sum() / self.weights), logarithms.sum()
            )

        return np.exp(scipy.optimize.root(misfit, np.zeros(len(self.nodes)), method="lm").x)


def _lattice(ticks: "np.ndarray | range | list[int]", dimension: int) -> np.ndarray:
    return np.array(list(itertools.product(ticks, repeat=dimension)))


@cache
def element(dimension: int, corners: int, degree: int) -> Element:
    """For cells with so many corners. Raises InputError if there is none of this degree."""
    kind = "boxes" if corners == 2**dimension else "triangles" if dimension == 2 else "tetrahedra"
    if degree > _HIGHEST_DEGREES[kind]:
        raise InputError(f"degree: is at most {_HIGHEST_DEGREES[kind]} on {kind}; it is {degree}.")
    return (_Box if kind == "boxes" else _Simplex)(dimension, degree)
