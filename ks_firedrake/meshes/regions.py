"""The shapes of a graph's volumes, links and boundary, as small pieces that can be integrated over."""

import itertools
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from . import radial
from .boundary import boundary_nodes
from .graph import Graph, sum_at_nodes


@dataclass(frozen=True)
class Regions:
    """Each piece is a segment, a quadrilateral or a hexahedron. Its first corner is its region's own point.

    :param corners: by piece, corner and direction. Corners are in binary order, as Firedrake's are.
    :param owners: for each piece, the number of its link, or else the local number of its node.
    """

    graph: Graph
    corners: np.ndarray
    owners: np.ndarray
    are_links: bool = False

    @property
    def radial_power(self) -> int:
        """Of x, in the measure."""
        return 0 if self.are_links else (radial.radial_dimensions(self.graph.space.mesh()) or 1) - 1

    def summed(self, owners: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For each of this rank's regions."""
        if self.are_links:
            return np.bincount(owners, amounts, self.graph.links).astype(float)
        return sum_at_nodes(self.graph.space, owners, amounts)


def has_regions(graph: Graph) -> bool:
    """Whether its nodes are cells or subcells' corners, on a mesh that is not extruded or curved."""
    mesh, degree = graph.space.mesh(), graph.space.ufl_element().degree()
    is_plain = not mesh.extruded and mesh.coordinates.ufl_element().degree() == 1
    return is_plain and degree == (0 if graph.space.finat_element.is_dg() else graph.degree)


def volume_regions(graph: Graph) -> Regions:
    """A piece for each corner of each cell."""
    pieces, nodes = _corner_pieces(graph)
    if graph.space.finat_element.is_dg():  # its node is the cell's centre
        pieces, nodes = pieces[:, :, ::-1], np.repeat(nodes, pieces.shape[1], axis=1)
    return Regions(graph, pieces.reshape(-1, *pieces.shape[2:]), nodes.ravel())


def link_regions(graph: Graph) -> Regions:
    """The two halves of each link."""
    middles, half = graph.link_middles, graph.link_vectors / 2
    corners = np.concatenate([np.stack([middles, middles + side * half], axis=1) for side in (-1, 1)])
    for axis in np.flatnonzero(graph.periods):
        turns = np.floor(
            (corners[..., axis].mean(axis=1) - graph.bounding_box[0][axis]) / graph.periods[axis]
        )
        corners[..., axis] -= graph.periods[axis] * turns[:, None]
    return Regions(graph, corners, np.tile(np.arange(graph.links), 2), are_links=True)


def boundary_regions(graph: Graph, marker: int) -> Regions:
    """The sides of the vertices' pieces that lie on a boundary."""
    marked = fd.Function(graph.space)
    marked.dat.data[boundary_nodes(graph, marker)] = 1
    pieces, nodes = _corner_pieces(graph)
    is_marked, corners, owners = marked.dat.data_ro_with_halos[nodes] > 0, [], []
    for vertex, faces in enumerate(_faces(graph)):
        for axis in range(graph.dimension):
            side = [corner for corner in range(len(faces)) if not corner >> axis & 1]
            cells = is_marked[:, faces[side[-1]]].all(axis=1)
            corners.append(pieces[cells, vertex][:, side])
            owners.append(nodes[cells, vertex])
    return Regions(graph, np.concatenate(corners), np.concatenate(owners))


def _faces(graph: Graph) -> list[list[list[int]]]:
    """For each vertex of a cell, and each choice among the edges that leave it: the face that they span."""
    dimension, choices = graph.dimension, range(2**graph.dimension)
    if not graph.space.mesh().ufl_cell().is_simplex:
        return [
            [[v ^ part for part in choices if part & edges == part] for edges in choices] for v in choices
        ]
    found = []
    for vertex in range(dimension + 1):
        others = [other for other in range(dimension + 1) if other != vertex]
        chosen = ([edges >> axis & 1 for axis in range(dimension)] for edges in choices)
        found.append([[vertex, *itertools.compress(others, flags)] for flags in chosen])
    return found


def _corner_pieces(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """By subcell and vertex: the centres of those faces. And the subcells' nodes."""
    corners, nodes = graph.subcells()
    is_voronoi = graph.space.mesh().ufl_cell().is_simplex and graph.dimension > 1 and not graph.is_lumped
    pulls = np.resize(graph.subcell_pulls(), corners.shape[:2])

    def centre(face: list[int]) -> np.ndarray:
        points, weights = corners[:, sorted(face)], pulls[:, sorted(face), None]
        if is_voronoi and len(face) > 2:
            return _circumcentres(points)
        return (weights * points).sum(axis=1) / weights.sum(axis=1)

    return np.stack([np.stack(list(map(centre, faces)), axis=1) for faces in _faces(graph)], axis=1), nodes


def _circumcentres(points: np.ndarray) -> np.ndarray:
    """Of simplices. One that lies outside is drawn back into its simplex."""
    edges = points[:, 1:] - points[:, :1]
    products = edges @ edges.transpose(0, 2, 1)
    local = np.linalg.solve(products, np.diagonal(products, axis1=1, axis2=2)[..., None] / 2)[..., 0]
    weights = np.maximum(np.column_stack([1 - local.sum(axis=1), local]), 0)
    return np.einsum("ck,cki->ci", weights / weights.sum(axis=1, keepdims=True), points)
