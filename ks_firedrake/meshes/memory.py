"""Refuses a mesh that the machines cannot hold."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from ..errors import InputError

_BYTES_PER_CELL = 1500


class NotEnoughMemory(InputError):
    """A mesh would not fit."""


def available_memory(comm: MPI.Comm) -> float:
    """In bytes, for all ranks together."""
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    of_a_machine = min(psutil.virtual_memory().total, container_limit())
    return min(
        comm.allreduce(of_a_machine, MPI.MIN) * machines, comm.allreduce(_address_space_left(), MPI.SUM)
    )


def check_memory(cells: float, comm: MPI.Comm) -> None:
    """Raise NotEnoughMemory if a mesh of so many cells would not fit."""
    present = available_memory(comm)
    if cells * _BYTES_PER_CELL > present:
        raise NotEnoughMemory(
            f"a mesh of {cells:.3g} cells needs about {cells * _BYTES_PER_CELL / 1e9:.3g} GB of memory, and "
            f"this run may use {present / 1e9:.3g} GB. Use fewer cells or more machines."
        )


def _address_space_left() -> float:
    """Under `ulimit -v`."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (
        float("inf")
        if limit == resource.RLIM_INFINITY
        else max(0, limit - psutil.Process().memory_info().vms)
    )


def container_limit(root: Path = Path("/")) -> float:
    """The lowest limit of this process's control groups, as containers and batch systems set them."""
    limits = [float("inf")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            folder, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for level in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(
                        int((root / "sys/fs/cgroup" / folder / level.relative_to("/") / file).read_text())
                    )
    return min(limits)
