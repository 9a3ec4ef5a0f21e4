"""[mesh]: a box, a round shape or a Gmsh file."""

from collections.abc import Callable

import firedrake as fd
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from ..errors import InputError, about
from ..meshes.gmsh import read_and_describe
from ..meshes.memory import check_memory
from ..meshes.radial import radial
from ..meshes.round import ball_mesh, disk_mesh, sphere_mesh
from ..meshes.structured import PATTERNS, box_mesh, default_pattern
from .table import Table

_ROUND = {"disk": disk_mesh, "ball": ball_mesh, "sphere": sphere_mesh}
_KEYS = ["shape", "lower", "upper", "cells", "pattern", "periodic", "radius", "centre", "file", "radial"]

#: Builds the mesh after halving its cells' size so many times.
MeshMaker = Callable[[int, MPI.Comm], MeshGeometry]


def read_mesh(case: Table) -> MeshMaker:
    section = case.table("mesh", _KEYS, required=True)
    if "file" in section:
        build, chosen = _from_file(section), "mesh.file"
    else:
        shape = section.choice("shape", ["box", *_ROUND], "box")
        build = _box(section) if shape == "box" else _round(section, shape)
        chosen = f"the shape {shape}"
    dimensions = section.count("radial", None)
    ignored = [key for key in section.content if key not in section.resolved]
    if ignored:
        case.notes.append(f"with {chosen}, these keys of [mesh] are ignored: {', '.join(ignored)}.")

    def make(halvings: int, comm: MPI.Comm) -> MeshGeometry:
        with about("mesh"):
            mesh = build(halvings, comm)
            return radial(mesh, dimensions) if dimensions else mesh

    return make


def _box(section: Table) -> MeshMaker:
    lower, upper = section.numbers("lower"), section.numbers("upper")
    cells = section.count("cells", several=True)
    pattern = section.choice("pattern", PATTERNS, default_pattern(len(lower)))
    with section.value("periodic", []) as given:
        axes = [given] if isinstance(given, str) else given
        if not (isinstance(axes, list) and all(isinstance(axis, str) for axis in axes)):
            raise InputError('expected a list of directions, as in ["x", "y"].')
        periodic = section.keep("periodic", [axis.strip().lower() for axis in axes])

    def build(halvings: int, comm: MPI.Comm) -> MeshGeometry:
        finer = [count << halvings for count in cells] if isinstance(cells, list) else cells << halvings
        return box_mesh(lower, upper, finer, pattern, periodic=periodic, comm=comm)

    return build


def _round(section: Table, shape: str) -> MeshMaker:
    radius, cells = section.number("radius", 1, above=0), section.count("cells")
    centre = section.numbers("centre", [0] * (2 if shape == "disk" else 3))
    even = cells + cells % 2  # so that each halving doubles the number of rings
    return lambda halvings, comm: _ROUND[shape](radius, even << halvings, centre=centre, comm=comm)


def _from_file(section: Table) -> MeshMaker:
    path = section.file("file")

    def build(halvings: int, comm: MPI.Comm) -> MeshGeometry:
        mesh, found = read_and_describe(path, comm)
        notes = [f"mesh: {path.name}: {note}" for note in (found.description, *found.doubts)]
        section.notes += [note for note in notes if note not in section.notes]
        check_memory(
            comm.allreduce(mesh.cell_set.size) * 2.0 ** (halvings * mesh.topological_dimension), comm
        )
        return fd.MeshHierarchy(mesh, halvings)[-1] if halvings else mesh

    return build
