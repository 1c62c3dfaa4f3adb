"""Loading the C kernel, and the layout of its structures. The C files explain their members."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path
from typing import Any

import numpy as np

from femfg import native
from femfg.arrays import Array

_SOURCES = ("kernel.c", "random.c", "plane.c", "surface.c")

NONE = -1
WALL = -1
CELL = np.dtype(
    [
        ("normal", "f8", (2, 4)),
        ("offset", "f8", 4),
        ("inverse", "f8", (2, 2)),
        ("bias", "f8", 2),
        ("curved", "i4"),
        ("warped", "i4"),
        ("index", "i4", 2),
        ("size", "f8"),
        ("shift", "f8", (4, 2)),
        ("curve", "f8", (4, 3, 2)),
        ("shape", "f8", (9, 2)),
    ]
)
PLACE = np.dtype([("offset", "f8", 2), ("cell", "i8")])
STATE = np.dtype(
    [("entered", "f8"), ("left", "f8"), ("along", "f8"), ("paid", "f8", 2), ("facet", "i8")]
)
FACET = np.dtype(
    [("curve", "f8", (3, 3)), ("normal", "f8", 3), ("cell_and_edge", "i8", 2), ("curved", "i8")]
)
CANDIDATE = np.dtype([("shift", "f8", 3), ("facet", "i8")])
VICINITY = np.dtype([("begin", "i8"), ("end", "i8"), ("clearance", "f8"), ("finest", "f8")])


def _members(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Plane(ctypes.Structure):
    _fields_ = (
        *_members(ctypes.c_void_p, "cells lattice"),
        ("counts", ctypes.c_int64 * 2),
        *_members(ctypes.c_double * 2, "spacing per_length"),
    )


class Surface(ctypes.Structure):
    _fields_ = (
        *_members(ctypes.c_void_p, "shape entry edge"),
        *_members(ctypes.c_int64, "edges order"),
    )


class Task(ctypes.Structure):
    _fields_ = (
        *_members(ctypes.c_void_p, "plane surface next facets candidates vicinities"),
        *_members(ctypes.c_void_p, "velocity rates substeps places states"),
        *_members(ctypes.c_int64, "first count seed step dim degree"),
        *_members(ctypes.c_double, "begin end diffusion"),
    )


def pointers(**arrays: Array) -> dict[str, int | None]:
    """Return the addresses of contiguous arrays, and NULL for empty ones."""
    return {name: array.ctypes.data if array.size else None for name, array in arrays.items()}


@functools.cache
def library() -> Any:
    """Return the kernel, which is compiled on first use."""
    # It is not tuned to one processor, so that a particle takes the same path on all.
    loaded = ctypes.CDLL(str(native.build([Path(__file__).with_name(name) for name in _SOURCES])))
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    loaded.advance.argtypes = [ctypes.POINTER(Task)]
    loaded.references.argtypes = [pointer, pointer, number, pointer]
    loaded.uniforms.argtypes = [number, pointer, number, pointer]
    return loaded


def uniforms(seed: int, particles: Array, step: int, draws: Array | int) -> Array:
    """Return four numbers between 0 and 1 for each particle, which depend on nothing else."""
    counters = np.stack(np.broadcast_arrays(particles, step, draws), axis=-1).astype(np.int64)
    out = np.empty((len(counters), 4))
    library().uniforms(seed, counters.ctypes.data, len(counters), out.ctypes.data)
    return out
