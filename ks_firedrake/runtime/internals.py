"""All that this package uses of Firedrake beyond its public interface, and the releases that have it."""

import ctypes
import os
import re
from importlib.metadata import PackageNotFoundError, version

import firedrake
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc
from pyop2 import compilation

from .process import keep_ignoring_hang_ups, processor_name

OLDEST_FIREDRAKE = (2026, 10)
_LOADED: dict[tuple[str, tuple[str, ...]], ctypes.CDLL] = {}

keep_ignoring_hang_ups()
# PyOP2 compiles with -march=native, but its cache key does not name the processor. On a cluster with a shared
# cache, a kernel from a newer node would crash an older one with an illegal instruction.
_OPTIONS = firedrake.parameters["pyop2_options"]
_OPTIONS["cache_dir"] = os.path.join(_OPTIONS["cache_dir"], processor_name())


def unsupported(release: str, scalar: type) -> str | None:
    """Why this Firedrake will not do, or None."""
    if np.dtype(scalar) != np.float64:
        return (
            f"needs a Firedrake built for real numbers in double precision; this one has {np.dtype(scalar)}"
        )
    numbers = tuple(map(int, re.findall(r"\d+", release)[:2]))
    if numbers and numbers < OLDEST_FIREDRAKE:
        return "needs Firedrake {}.{} or later; this is {}".format(*OLDEST_FIREDRAKE, release)
    return None


def check_firedrake() -> None:
    try:
        release = version("firedrake")
    except PackageNotFoundError:  # a source tree
        release = ""
    reason = unsupported(release, PETSc.ScalarType)
    if reason:
        raise ImportError(f"ks_firedrake {reason}.", name="firedrake")


def compile_c(source: str, flags: tuple[str, ...], comm: MPI.Comm) -> ctypes.CDLL:
    """Through Firedrake's compiler and its cache, which starts two processes even for what it has."""
    if not comm.allreduce((source, flags) in _LOADED, MPI.LAND):
        _LOADED[source, flags] = compilation.load(source, "c", cppargs=flags, ldargs=("-lm",), comm=comm)
    return _LOADED[source, flags]


def blocks_of(form: ufl.Form) -> list[ufl.Form | None]:
    """The part of a linear form that holds each test function of its mixed space, or None."""
    blocks = {indices[0]: block for indices, block in split_form(form)}
    return [blocks.get(index) for index in range(len(form.arguments()[0].function_space()))]


def plex_from_parts(dimension: int, cells: np.ndarray, vertices: np.ndarray, comm: MPI.Comm) -> PETSc.DMPlex:
    """A distributed DMPlex from each rank's cells. petsc4py does not wrap these functions of PETSc.

    :param cells: by their vertices' global numbers.
    :param vertices: the coordinates of this rank's range of those numbers, which need not be its cells' own.
    """
    petsc, integer = ctypes.CDLL(PETSc.__file__), np.ctypeslib.as_ctypes_type(np.dtype(PETSc.IntType))
    plex, forest = PETSc.DMPlex().create(comm), ctypes.c_void_p()
    plex.setDimension(dimension)
    cells, vertices = np.ascontiguousarray(cells, PETSc.IntType), np.ascontiguousarray(vertices, float)
    sizes = map(integer, (len(cells), len(vertices), comm.allreduce(len(vertices)), cells.shape[1]))
    handle = ctypes.c_void_p(plex.handle)
    _check(petsc.DMPlexBuildFromCellListParallel(handle, *sizes, cells.ctypes, ctypes.byref(forest), None))
    plex.interpolate()
    handle, width = ctypes.c_void_p(plex.handle), integer(vertices.shape[1])
    _check(petsc.DMPlexBuildCoordinatesFromCellListParallel(handle, width, forest, vertices.ctypes))
    _check(petsc.PetscSFDestroy(ctypes.byref(forest)))
    return plex


def _check(error_code: int) -> None:
    if error_code:
        raise PETSc.Error(error_code)


def refine(mesh: MeshGeometry, marks: np.ndarray) -> tuple[MeshGeometry, np.ndarray]:
    """The finer mesh; and for each of its cells on this rank, the cell that it came from."""
    from firedrake.cython.mgimpl import coarse_to_fine_cells

    marker = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
    marker.dat.data[:] = marks
    finer = mesh.refine_marked_elements(marker)
    finer._adaptive_parent = None  # else every mesh of the run would stay in memory
    return finer, coarse_to_fine_cells(mesh, finer, finer._adaptive_fine_to_coarse_points)[1][:, 0].copy()
