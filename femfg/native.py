"""Compiling C on first use, through a cache that survives killed and simultaneous runs."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import FemfgError

logger = logging.getLogger(__name__)
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
_HEADER = Path(__file__).with_name("native.h")
_TUNINGS = (("-march=native",), ())
"""Not every compiler knows the first."""


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(base).absolute() / "femfg"


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def build(sources: Sequence[Path], flags: Sequence[str] = (), machine: str = "") -> Path:
    """Return the library of the first of ``sources``, which includes the others.

    Libraries for a particular ``machine`` are kept apart, as a cluster's nodes share the cache.
    """
    text = b"".join(source.read_bytes() for source in sources)
    key = _digest(
        text + repr((_FLAGS, flags, platform.machine(), platform.libc_ver(), machine)).encode()
    )
    name, command = f"{sources[0].stem}-{key}", [*_FLAGS, *flags, str(sources[0])]
    try:
        return _cached(cache_folder() / "native-1", name, command)
    except OSError:
        try:
            return _cached(Path(_temporary_cache().name), name, command)
        except OSError as error:
            raise FemfgError(
                f"could not build {sources[0].name} ({error}). Set XDG_CACHE_HOME to a folder "
                "that has room and allows programs to run"
            ) from error


@functools.cache
def tuned(source: Path, **sizes: int) -> Any | None:
    """Return a source compiled for this processor and these ``sizes``, or None if that fails.

    Its functions take contiguous NumPy arrays as they are, as native.h explains.
    """
    folders = (_HEADER.parent, sysconfig.get_path("include"), np.get_include())
    flags = [*(f"-D{name}={size}" for name, size in sizes.items()), *(f"-I{f}" for f in folders)]
    for tuning in _TUNINGS:
        try:
            library = build(
                [source, _HEADER], ["-ffp-contract=fast", *tuning, *flags], _processor()
            )
            return ctypes.PyDLL(str(library))
        except FemfgError as error:
            cause = str(error)
    _report(cause)
    return None


def bind(library: Any, name: str, arguments: str) -> Any:
    """Return a function whose ``arguments`` are each an (a)rray or None, an (i)nteger or (r)eal."""
    function, kinds = (
        library[name],
        {"a": ctypes.py_object, "i": ctypes.c_int64, "r": ctypes.c_double},
    )
    function.argtypes, function.restype = [kinds[kind] for kind in arguments], ctypes.c_int64
    return function


def aligned(count: int) -> Array:
    """Return zeros that begin on a line of the cache, where no vector spans two."""
    room = np.zeros(count + 8)
    return room[-room.ctypes.data % 64 // 8 :][:count]


@functools.cache
def _report(cause: str) -> None:
    logger.warning("%s. Until then femfg takes a slower path, to the same answer", cause)


@functools.cache
def _processor() -> str:
    """Return what decides the instructions that this machine can run."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line + np.__version__
    return platform.node() + np.__version__


@functools.cache
def _temporary_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="femfg-", ignore_cleanup_errors=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _cached(folder: Path, name: str, command: list[str]) -> Path:
    """A library is named after its content, because loading a truncated one kills the process."""
    for file in folder.glob(f"{name}-*.so"):
        with contextlib.suppress(OSError):
            if file.stem == f"{name}-{_digest(file.read_bytes())}":
                return _loadable(file)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".part", dir=folder, ignore_cleanup_errors=True) as scratch:
        built = Path(scratch, "library.so")
        _compile([*command, "-o", str(built), "-lm"])
        return _loadable(built.replace(folder / f"{name}-{_digest(built.read_bytes())}.so"))


def _loadable(library: Path) -> Path:
    """Raise `OSError` on a disk that runs no programs."""
    ctypes.CDLL(str(library))
    return library


def _compile(arguments: list[str]) -> None:
    command = [*compiler(), *arguments]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except FileNotFoundError:
        raise FemfgError(
            f"the C compiler '{command[0]}' is missing, and femfg compiles its kernels with it. "
            "Install one (Debian, Ubuntu: apt install build-essential), or set CC to one"
        ) from None
    if done.returncode:
        raise OSError(f"{command[0]} failed: {done.stderr.strip()[-300:]}")
