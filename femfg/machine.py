"""The memory that the ranks have."""

from pathlib import Path

from mpi4py import MPI

import psutil

_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> float:
    """Return the bytes that this machine, or its container, has in all."""
    limits = [float(psutil.virtual_memory().total)]
    for name in _LIMIT_FILES:
        try:
            limits.append(float(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def shortfall(each: float, comm: MPI.Comm) -> tuple[float, float] | None:
    """Return the bytes needed and had, where ``each`` for every rank does not fit. Collective."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = each * neighbours.size
    neighbours.Free()
    needed, have = max(comm.allgather((needed, machine_memory())), key=lambda n: n[0] / n[1])
    return (needed, have) if needed > have else None
