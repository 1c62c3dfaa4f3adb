"""Compiling and loading the C kernel, and the layout of what it is handed."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import FemfgError

_SOURCES = [Path(__file__).with_name(name) for name in ("surface.c", "general.c", "kernel.c")]
"""Each includes the next."""
# Nothing here is specific to one processor, because a cluster's nodes share the cache.
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")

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
    text = b"".join(source.read_bytes() for source in _SOURCES)
    key = _digest(text + repr((_FLAGS, platform.platform())).encode())
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        loaded = _load(Path(base).absolute() / "femfg" / "particles-1", key)
    except OSError:
        try:
            with tempfile.TemporaryDirectory(prefix="femfg-", ignore_cleanup_errors=True) as folder:
                loaded = _load(Path(folder), key)
        except OSError as error:
            raise FemfgError(
                f"could not build the particle kernel ({error}). Set XDG_CACHE_HOME to a folder "
                "that has room and allows programs to run"
            ) from error
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    loaded.move.argtypes = [ctypes.POINTER(Step)]
    for move, table in ((loaded.move_general, Exits), (loaded.move_on_surface, Surface)):
        move.argtypes = [ctypes.POINTER(Step), ctypes.POINTER(table), pointer, ctypes.c_double]
    loaded.references.argtypes = [pointer, pointer, number, pointer]
    loaded.uniforms.argtypes = [number, pointer, number, pointer]
    return loaded


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _load(folder: Path, key: str) -> ctypes.CDLL:
    """A library is named after its content, because loading a truncated one kills the process."""
    for file in folder.glob(f"{key}-*.so"):
        with contextlib.suppress(OSError):
            if file.stem == f"{key}-{_digest(file.read_bytes())}":
                return ctypes.CDLL(str(file))
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".part", dir=folder, ignore_cleanup_errors=True) as scratch:
        built = Path(scratch, "kernel.so")
        _compile(built)
        return ctypes.CDLL(str(built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")))


def _compile(output: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    command = [*compiler, *_FLAGS, str(_SOURCES[0]), "-o", str(output), "-lm"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except FileNotFoundError:
        raise FemfgError(
            f"the C compiler '{compiler[0]}' is missing, and femfg compiles its particle kernel "
            "with it. Install one (Debian, Ubuntu: apt install build-essential), or set CC to one"
        ) from None
    if done.returncode:
        raise OSError(f"{compiler[0]} failed: {done.stderr.strip()[-300:]}")


def uniforms(seed: int, particles: Array, step: int, draws: Array | int) -> Array:
    """Return four numbers between 0 and 1 for each particle, which depend on nothing else."""
    counters = np.stack(np.broadcast_arrays(particles, step, draws), axis=-1).astype(np.int64)
    out = np.empty((len(counters), 4))
    library().uniforms(seed, counters.ctypes.data, len(counters), out.ctypes.data)
    return out
