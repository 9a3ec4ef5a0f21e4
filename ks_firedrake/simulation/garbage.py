"""Frees the memory of meshes and solvers that have been dropped."""

import gc

from mpi4py import MPI
from petsc4py import PETSc

# A full collection takes about as long as setting up this many unknowns of degree 1.
_WORTH_A_COLLECTION = 30_000


class _Tally:
    """What has been set up since the last collection."""

    unknowns = 0


def free_dropped(comm: MPI.Comm, new_unknowns: int = 0) -> None:
    """Call it on all ranks: after each step, and with the size of each new discretisation.

    Meshes and solvers refer to themselves in circles, and Python's collector goes by their number and not
    by their size. On several ranks, PETSc then frees its objects only when it is asked to.
    """
    if new_unknowns:
        if _Tally.unknowns > _WORTH_A_COLLECTION:
            gc.collect()
            _Tally.unknowns = 0
        _Tally.unknowns += new_unknowns
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)
