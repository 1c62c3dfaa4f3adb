"""Loading the C kernel, and the layout of what it is handed."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path
from typing import Any

import numpy as np

from femfg import native
from femfg.arrays import Array

_SOURCES = [Path(__file__).with_name(name) for name in ("surface.c", "general.c", "kernel.c")]
"""Each includes the next."""

CELL = np.dtype(
    [
        ("normal", "f8", (2, 4)),
        ("offset", "f8", 4),
        ("inverse", "f8", (2, 2)),
        ("bias", "f8", 2),
        ("next", "i4", 4),
        ("curved", "i4"),
        ("warped", "i4"),
        ("index", "i4", 2),
        ("size", "f8"),
        ("shift", "f8", (4, 2)),
        ("curve", "f8", (4, 3, 2)),
        ("shape", "f8", (9, 2)),
    ]
)
FACE = np.dtype([("next", "i4", 4)])
PLACE = np.dtype([("offset", "f8", 2), ("cell", "i8")])
LIFE = np.dtype([("entered", "f8"), ("left", "f8"), ("door", "i8")])
EDGE = np.dtype([("shift", "f8", 2), ("cell", "i8"), ("edge", "i8")])
NO_DOOR, DIED = -1, -2


class Step(ctypes.Structure):
    """The argument of the kernel's ``move``."""

    _fields_ = (
        *((n, ctypes.c_void_p) for n in ("cells", "velocity", "charges", "substeps")),
        *((n, ctypes.c_void_p) for n in ("places", "paid")),
        *((n, ctypes.c_int64) for n in ("first", "count", "seed", "step", "dim", "degree")),
        *((n, ctypes.c_double) for n in ("width", "diffusion")),
        ("lattice", ctypes.c_void_p),
        ("counts", ctypes.c_int64 * 2),
        *((n, ctypes.c_double * 2) for n in ("spacing", "per_length")),
    )


class Exits(ctypes.Structure):
    """Where the kernel's ``move_general`` finds the exits near each cell."""

    _fields_ = tuple((n, ctypes.c_void_p) for n in ("edges", "begins", "clearance"))


class Surface(ctypes.Structure):
    """The mesh of the kernel's ``move_on_surface``."""

    _fields_ = (
        *((n, ctypes.c_void_p) for n in ("shape", "gap", "next", "entry", "edge")),
        *((n, ctypes.c_int64) for n in ("edges", "order")),
    )


@functools.cache
def library() -> Any:
    """Return the kernel, which is compiled on first use."""
    # It is not tuned to one processor, so that a particle takes the same path on all.
    loaded = ctypes.CDLL(str(native.build(_SOURCES)))
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    loaded.move.argtypes = [ctypes.POINTER(Step)]
    for move, table in ((loaded.move_general, Exits), (loaded.move_on_surface, Surface)):
        move.argtypes = [ctypes.POINTER(Step), ctypes.POINTER(table), pointer, ctypes.c_double]
    loaded.references.argtypes = [pointer, pointer, number, pointer]
    loaded.uniforms.argtypes = [number, pointer, number, pointer]
    return loaded


def uniforms(seed: int, particles: Array, step: int, draws: Array | int) -> Array:
    """Return four numbers between 0 and 1 for each particle, which depend on nothing else."""
    counters = np.stack(np.broadcast_arrays(particles, step, draws), axis=-1).astype(np.int64)
    out = np.empty((len(counters), 4))
    library().uniforms(seed, counters.ctypes.data, len(counters), out.ctypes.data)
    return out
