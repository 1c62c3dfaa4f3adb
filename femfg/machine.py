"""What the system gives the ranks: memory, and signals."""

import os
import resource
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

import psutil

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def machine_memory() -> float:
    """Return the bytes that this machine, or its container or its job, has in all."""
    limits = [float(psutil.virtual_memory().total)]
    with suppress(OSError, ValueError):
        for file in _known_limit_files(_PROCESS):
            with suppress(OSError, ValueError):
                limits.append(float(file.read_text()))
    return min(limits)


@cache
def _known_limit_files(process: Path) -> list[Path]:
    return list(_limit_files(process))


def _limit_files(process: Path) -> Iterator[Path]:
    """Yield the limit of this process's control group, and of each group that holds that one."""
    lines = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
    groups = {name: Path(path) for _, names, path in lines for name in names.split(",")}
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        controller = "" if system[0] == "cgroup2" else "memory"
        if system[0] in _LIMIT_FILES and (group := groups.get(controller)):
            # A container may have only its own part of the tree mounted.
            inner = group.relative_to(mount[3]) if group.is_relative_to(mount[3]) else Path()
            for folder in (inner, *inner.parents):
                yield Path(mount[4], folder, _LIMIT_FILES[system[0]])


def shortfall(each: float, comm: MPI.Comm) -> tuple[float, float] | None:
    """Return the bytes needed and had, where ``each`` for every rank does not fit. Collective."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    pairs = [(each * neighbours.size, machine_memory())]
    neighbours.Free()
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (limit := resource.getrlimit(kind)[0]) > 0 and limit != resource.RLIM_INFINITY:
            pairs.append((each, float(limit)))
    everyone = [pair for own in comm.allgather(pairs) for pair in own]
    needed, have = max(everyone, key=lambda pair: pair[0] / pair[1])
    return (needed, have) if needed > have else None


def keep_signals() -> None:
    """Keep PETSc from taking SIGTERM, a closed pipe and the like for a crash, or undo that."""
    options = os.environ.get("PETSC_OPTIONS", "")
    if "petsc4py.PETSc" not in sys.modules:
        if "signal_handler" not in options:
            os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
        return
    for number in (signal.SIGTERM, signal.SIGPIPE, signal.SIGHUP, signal.SIGQUIT):
        # Python still names the handler that it set last. Only the main thread may set it again.
        with suppress(ValueError):
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)
