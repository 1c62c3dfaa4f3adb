"""Economies in starting and ending, for a process that does nothing but run one command."""

from __future__ import annotations

import atexit
import ctypes
import gc
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from mpi4py import MPI

_UNUSED = ("numpy.f2py", "numpy.testing")
"""SciPy copies every name of NumPy, which would load these."""
_MALLOC = {-1: 2**28, -3: 2**25}
"""glibc's thresholds for trimming and mapping. Below them, a freed array's pages are used again."""


@contextmanager
def loading() -> Iterator[None]:
    """Import the library in this block, which spares it the search for garbage.

    Modules live as long as the process, so later searches leave them out too.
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
            # Basix reports as a leak whatever the last search leaves.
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


class _WithoutHelp:
    """Keeps Matplotlib from composing the help of its classes, which is half of its loading.

    It stands among the finders of modules only to learn when that can be done.
    """

    @staticmethod
    def find_spec(*_: object) -> None:
        artist: Any = sys.modules.get("matplotlib.artist")
        if hasattr(artist, "kwdoc"):
            artist.kwdoc = lambda _: ""
            artist.Artist._update_set_signature_and_docstring = lambda: None


def as_program(command: Callable[[], int]) -> NoReturn:
    """Run a command and exit with its status, leaving it to the system to free the memory."""
    sys.meta_path.insert(0, _WithoutHelp())
    with suppress(AttributeError):
        for option, size in _MALLOC.items():
            ctypes.CDLL(None).mallopt(option, size)
    statuses: list[int] = []
    # Exit handlers run in reverse order, so those of the libraries that it loads come first.
    atexit.register(lambda: statuses and _leave(*statuses))
    statuses.append(command())
    raise SystemExit(*statuses)


def _leave(status: int) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc._finalize()  # It prints what -log_view and the like ask for.
    if not MPI.Is_finalized():
        MPI.Finalize()
    ctypes.CDLL(None).fflush(None)
    os._exit(status)
