"""Compiling C on first use, through a cache that survives killed and simultaneous runs.

Every build has a folder of its own, which is complete once it holds its checksum. No run moves,
overwrites or deletes what another may be using, so the cache does not rely on locks.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import FemfgError

logger = logging.getLogger(__name__)
_FORMAT = 2
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
_HEADER = Path(__file__).with_name("native.h")
_TUNINGS = (("-march=native",), ())
"""Not every compiler knows the first."""
_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
_LOCK_SECONDS = 120
_ABANDONED_SECONDS = 86_400
"""The age at which an incomplete build is taken for that of a killed run."""


@functools.cache
def load(source: str) -> Any | None:
    """Return the library of a C text, compiled for this processor, or warn and return None.

    The text may include native.h, and its functions then take NumPy arrays: see `bind`. This is
    not collective, and may fail on some ranks only.
    """
    files = {"source.c": source, _HEADER.name: _HEADER.read_text()}
    flags = ("-ffp-contract=fast", f"-I{sysconfig.get_path('include')}", f"-I{np.get_include()}")
    for tuning in _TUNINGS:
        try:
            return ctypes.PyDLL(str(_library(files, (*flags, *tuning))))
        except FemfgError as error:
            cause = str(error)
    _warn_once(f"{cause}. Until then femfg takes a slower path, to the same answer")
    return None


def tuned(source: Path, **sizes: int) -> Any | None:
    """Like `load`, for a file in which ``sizes`` are macros."""
    macros = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
    return load(macros + source.read_text(encoding="utf-8"))


def build(sources: Sequence[Path]) -> Path:
    """Return the library of the first of ``sources``, which includes the others.

    It is not tuned, so it rounds alike on all processors of one architecture.
    """
    return _library({source.name: source.read_text(encoding="utf-8") for source in sources}, ())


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


def cached(key: str, make: Callable[[Path], object]) -> Path:
    """Return a folder that ``make`` has filled, now or in an earlier run. Not collective.

    ``key`` holds all that decides the content, apart from the processor and the compiler.
    """
    toolchain = (_processor(), platform.libc_ver(), [os.environ.get(name) for name in _VARIABLES])
    name = hashlib.sha256(repr((key, toolchain, np.__version__)).encode()).hexdigest()[:32]
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    cache = Path(base).absolute() / "femfg" / f"compiled-{_FORMAT}"
    with suppress(OSError):
        return _complete_build(cache / name) or _new_build(cache / name, make)
    try:
        entry = Path(_temporary_cache().name, name)
        folder = _complete_build(entry) or _new_build(entry, make)
    except OSError as error:
        raise FemfgError(_explain(error, cache)) from error
    _warn_once(
        f"cannot compile into {cache}, so every run compiles its code again; "
        "set XDG_CACHE_HOME to a writable folder that allows programs to run"
    )
    return folder


def _complete_build(entry: Path) -> Path | None:
    with suppress(OSError):
        for folder in sorted(entry.iterdir()):
            with suppress(OSError):
                if (folder / "checksum").read_bytes() == _checksum(folder):
                    return _loadable(folder)
    return None


def _new_build(entry: Path, make: Callable[[Path], object]) -> Path:
    from filelock import FileLock

    entry.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        # The lock only saves work, so a suspended holder or a disk without locks stops nobody.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(entry.with_suffix(".lock"), timeout=_LOCK_SECONDS))
        if folder := _complete_build(entry):
            return folder
        for old in entry.iterdir():
            with suppress(OSError):
                age = time.time() - old.stat().st_mtime
                if age > _ABANDONED_SECONDS and not (old / "checksum").exists():
                    shutil.rmtree(old)
        folder = Path(tempfile.mkdtemp(dir=entry))
        try:
            make(folder)
            (_loadable(folder) / "checksum").write_bytes(_checksum(folder))
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return folder


def _checksum(folder: Path) -> bytes:
    """Return a digest of the libraries, because loading a truncated one kills the process."""
    digest = hashlib.sha256()
    for file in sorted(folder.glob("lib*")):
        digest.update(file.name.encode() + (file.read_bytes() if file.suffix == ".so" else b""))
    return digest.hexdigest().encode()


def _loadable(folder: Path) -> Path:
    """Raise `OSError` on a disk that runs no programs."""
    for library in folder.glob("*.so"):
        ctypes.CDLL(str(library))
    return folder


def _library(files: Mapping[str, str], flags: Sequence[str]) -> Path:
    """Return the library of the first of ``files``, which maps names to texts."""

    def make(folder: Path) -> None:
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        paths = (str(folder / next(iter(files))), "-o", str(folder / "library.so"))
        command = [*_compiler(), *_FLAGS, *flags, *paths, "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(done.stderr.replace(f"{folder}{os.sep}", "").strip()[-300:])

    return cached(repr((files, _FLAGS, flags)), make) / "library.so"


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _explain(error: OSError, cache: Path) -> str:
    compiler = _compiler()[0]
    if shutil.which(compiler) is None:
        return (
            f"the C compiler '{compiler}' is missing, and femfg compiles its forms and kernels "
            "with it. Install one (Debian, Ubuntu: apt install build-essential), or set CC to one"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return (
            "Python.h is missing, and femfg needs it to compile its forms. Install Python's "
            f"headers (Debian, Ubuntu: apt install python{sysconfig.get_python_version()}-dev)"
        )
    return (
        f"could not compile a form or kernel ({error}). Check that '{compiler}' works and that "
        f"{cache} has room and allows programs to run; XDG_CACHE_HOME moves it"
    )


@functools.cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)


@functools.cache
def _processor() -> str:
    """Return what decides the instructions that this machine can run."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return platform.machine() + line
    return platform.machine() + platform.node()


@functools.cache
def _temporary_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="femfg-", ignore_cleanup_errors=True)
