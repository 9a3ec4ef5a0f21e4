"""What a Gmsh file has turned out to hold, and what in it may not be meant."""

import numpy as np
import scipy

from .arrays import MeshArrays
from .gmsh_format import GmshFile

# Two nodes are in the same place within this fraction of the shortest edge.
_SAME_PLACE = 1e-3
_PLURALS = {
    "line": "lines",
    "triangle": "triangles",
    "quad": "quadrilaterals",
    "tetra": "tetrahedra",
    "hexahedron": "hexahedra",
}


class Findings:
    """`description` is a line for every user. `doubts` are warnings."""

    def __init__(self, file: GmshFile, arrays: MeshArrays) -> None:
        dimension, space, count = arrays.dimension, arrays.vertices.shape[1], _count_pieces(arrays)
        blocks = [block for block in file.blocks if block.dimension == dimension]
        self._names = {tag: name for (rank, tag), name in file.names.items() if rank == dimension - 1}
        self._has_groups = any(block.groups for block in file.blocks if block.dimension == dimension - 1)
        self.description = (
            f"read {len(arrays.cells)} {_PLURALS[blocks[0].shape]}, {dimension}D"
            + f" in {space}D space" * (space > dimension)
            + f", in {count} piece{'s' * (count > 1)}"
        )
        self.doubts = []
        doubled = _doubled_places(arrays)
        if len(doubled):
            self.doubts.append(
                f"has two nodes in the same place {len(doubled)} times, "
                f"as at {doubled[0].round(12).tolist()}. "
                f"Its {'pieces' if count > 1 else 'sides'} touch there, but nothing passes between them. "
                "To join them, use Coherence or BooleanFragments in Gmsh."
            )
        # Format 2.2 does not list the drawing's other parts, and Gmsh saves only the physical groups.
        if not file.entities and dimension < max(space, 2) and any(block.groups for block in blocks):
            parts, kind = ("curves", "Surface") if dimension == 1 else ("surfaces", "Volume")
            self.doubts.append(
                f"holds {parts} alone, and is solved on those. If they are a part of the domain's boundary, "
                f"add a Physical {kind}."
            )
        #: Why the boundary ids cannot be used, if the file has lost them.
        self.lost_groups = ""
        if self._names and not any(block.groups for block in file.blocks):
            self.lost_groups = (
                f"names the groups {', '.join(self._names.values())}, but has lost their elements, "
                "as SaveAll does in format 2.2. Save it in format 4.1."
            )
            self.doubts.append(self.lost_groups)

    def name_the_boundary(self, markers: list[int]) -> None:
        named = [f"{tag} ({self._names[tag]})" if tag in self._names else str(tag) for tag in markers]
        if not markers:
            self.description += "; it has no boundary ids."
        elif self._has_groups:
            self.description += f"; its boundary ids are {', '.join(named)}."
        else:
            self.description += "; it has no groups on its boundary, so all of that has the id 1."


def _count_pieces(arrays: MeshArrays) -> int:
    cells, size = arrays.cells, len(arrays.vertices)
    ends = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    links = scipy.sparse.coo_array((np.ones(cells.size), ends), shape=(size, size))
    return int(scipy.sparse.csgraph.connected_components(links, directed=False)[0])


def _doubled_places(arrays: MeshArrays) -> np.ndarray:
    vertices, cells = arrays.vertices, arrays.cells
    shortest = np.linalg.norm(vertices[cells[:, 1:]] - vertices[cells[:, :1]], axis=2).min()
    pairs = scipy.spatial.KDTree(vertices).query_pairs(_SAME_PLACE * shortest, output_type="ndarray")
    return vertices[np.sort(pairs[:, 0])]
