"""A quick start and end, which save a fifth of a small run. They use public interfaces only."""

from __future__ import annotations

import atexit
import ctypes
import gc
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from mpi4py import MPI

_UNUSED = ("numpy.f2py", "numpy.testing")
"""SciPy copies every name of NumPy, which would load these."""


@contextmanager
def loading() -> Iterator[None]:
    """Import the library in this block, with the garbage collector paused.

    Modules live as long as the process, so later collections leave them out too.
    """
    known, collecting = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        for name in _UNUSED:
            _load_on_first_use(name)
        yield
    finally:
        if len(sys.modules) > known:
            gc.freeze()
            # Basix reports as a leak whatever the last collection leaves.
            atexit.register(gc.unfreeze)
        if collecting:
            gc.enable()


def _load_on_first_use(name: str) -> None:
    if name in sys.modules or not (spec := importlib.util.find_spec(name)) or not spec.loader:
        return
    spec.loader = importlib.util.LazyLoader(spec.loader)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    package, _, last = name.rpartition(".")
    setattr(sys.modules[package], last, module)


def as_program(command: Callable[[], int]) -> NoReturn:
    """Run a command and exit with its status, leaving it to the system to free the memory."""
    statuses: list[int] = []
    # Exit handlers run in reverse order, so those of the libraries that it loads come first.
    atexit.register(_exit, statuses)
    statuses.append(command())
    raise SystemExit(*statuses)


def _exit(statuses: list[int]) -> None:
    if not statuses:
        return
    # Options such as -log_view print when PETSc ends, which needs Python's usual shutdown.
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc and set(petsc.Options().getAll()) - {"no_signal_handler"}:
        return
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if not MPI.Is_finalized():
        MPI.Finalize()
    ctypes.CDLL(None).fflush(None)
    os._exit(*statuses)
