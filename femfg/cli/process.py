"""Economies in starting and ending, for a process that does nothing but run one command."""

from __future__ import annotations

import gc
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_UNUSED = ("numpy.f2py", "numpy.testing")
"""SciPy copies every name of NumPy, which would load these."""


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


def prepare_exit() -> None:
    """Let Python end without taking apart, object by object, what the system frees at once."""
    gc.freeze()
