"""Collective helpers, so that all ranks see the same numbers and the same errors."""

import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from ..errors import TermError

Result = TypeVar("Result")


def total(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The entrywise sum of `values` over the ranks, in place."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def global_sum(comm: MPI.Comm, values: np.ndarray) -> float:
    local = float(np.add.reduce(values, axis=None))
    return local if comm.size == 1 else comm.allreduce(local)


def _entry(values: np.ndarray, find: Callable[[np.ndarray], Any], default: float) -> float:
    """For a small array, finding an extreme's place takes a quarter of the time of NumPy's reduction."""
    values = np.asarray(values)
    return float(values.item(find(values))) if values.size else default


def _largest_number(values: np.ndarray) -> float:
    largest = _entry(values, np.ndarray.argmax, -np.inf)
    return np.fmax.reduce(values, axis=None, initial=-np.inf) if math.isnan(largest) else largest


def global_max(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest entry on any rank; NaN if there is one."""
    local = _entry(values, np.ndarray.argmax, -np.inf)
    return local if comm.size == 1 else float(np.max(comm.allgather(local)))


def global_maxima(comm: MPI.Comm, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The largest entry of each array on any rank, leaving out NaN."""
    largest = np.array([_largest_number(array) for array in arrays])
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return largest


def global_min(comm: MPI.Comm, values: np.ndarray) -> float:
    local = _entry(values, np.ndarray.argmin, np.inf)
    return local if comm.size == 1 else float(np.min(comm.allgather(local)))


def gather(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Every rank's rows, in order; complete on rank 0 alone."""
    return values if comm.size == 1 else np.concatenate(comm.gather(values) or [values])


def anywhere(comm: MPI.Comm, condition: np.ndarray | bool) -> bool:
    """Whether it holds for some entry on some rank."""
    here = bool(np.count_nonzero(condition) if isinstance(condition, np.ndarray) else condition)
    return here if comm.size == 1 else comm.allreduce(here, MPI.LOR)


def on_each_rank(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Run `action`, which must not communicate. If it fails on one rank, all ranks raise."""
    try:
        result = action()
    except Exception as error:
        comm.allgather(_portable(error) if comm.size > 1 else None)
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return result


def _portable(error: Exception) -> Exception:
    """The error, or a stand-in if it would not survive the way to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank raised {type(error).__name__}: {error}")
    return error


def on_root(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Run `action` on rank 0 alone. All ranks get its result, or its error."""
    if comm.size == 1:
        return action()
    return comm.bcast(on_each_rank(comm, lambda: action() if comm.rank == 0 else None))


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
        place = first_place(comm, positions, fails)
        raise TermError(f"{key}: {fault} at {place}{', ' * bool(place)}t = {t:.9g}")
