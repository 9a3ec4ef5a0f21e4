"""Says where and when a term has gone wrong."""

import numpy as np
from mpi4py import MPI

from ..errors import TermError
from ..parallel import anywhere


def first_place(comm: MPI.Comm, positions: np.ndarray, chosen: np.ndarray) -> str:
    """The lowest of the chosen places, which is the same on any number of ranks."""
    ours = sorted(positions[chosen].tolist())[:1]
    place = min(found for part in comm.allgather(ours) for found in part)
    return ", ".join(f"{axis} = {along + 0.0:.6g}" for axis, along in zip("xyz", place))


def require(
    holds: np.ndarray | np.bool_, fault: str, comm: MPI.Comm, key: str, positions: np.ndarray, t: float
) -> None:
    """Raise TermError on all ranks, unless something `holds` at all the positions."""
    fails = ~np.broadcast_to(holds, len(positions))
    if anywhere(comm, fails):
        raise TermError(f"{key}: {fault} at {first_place(comm, positions, fails)}, t = {t:.9g}")
