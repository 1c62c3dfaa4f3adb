"""Compiling forms through a cache that survives killed and simultaneous runs.

FFCx builds in place, and later runs wait for a build that was killed. Here a form is built in a
scratch folder, which gets a checksum and is then renamed, so an entry is whole or absent.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import shutil
import sysconfig
import tempfile
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.pullback import NonStandardPullbackException

from femfg import native
from femfg.discretization.fem.solvers.petsc import require_real
from femfg.errors import FemfgError
from femfg.parallel import together

logger = logging.getLogger(__name__)

FORM_ERRORS = (Exception, ArityMismatch, ComplexComparisonError, NonStandardPullbackException)
"""All that a bad form can raise. These of UFL's are no `Exception`."""
_FORMAT = 1
_SEAL = "checksum"
_LOCK_SECONDS = 120


def compile_form(form: ufl.Form, comm: MPI.Comm) -> dolfinx.fem.Form:
    """Return the compiled form. Collective; a failure raises ``FemfgError`` on every rank."""
    with together(comm):
        require_real()
        entry = _entry(form) if comm.rank == 0 else None
    # The others find what rank 0 built, unless their node has a disk of its own.
    with together(comm):
        entry = entry or _entry(form)
    return dolfinx.fem.form(form, jit_options={"cache_dir": entry}, jit_comm=MPI.COMM_SELF)


def _entry(form: ufl.Form) -> Path:
    """Return a folder that holds the compiled form, and build it if there is none."""
    name = hashlib.sha256((form.signature() + _toolchain()).encode()).hexdigest()[:32]
    entry = _cache() / name
    if not _is_whole(entry) and not _is_writable(entry.parent):
        entry = Path(_temporary_cache().name) / name
    if not _is_whole(entry):
        try:
            _build_once(form, entry)
        except FORM_ERRORS as error:
            raise FemfgError(_explain(error, entry.parent)) from error
    return entry


@functools.cache
def _toolchain() -> str:
    """Return all that decides the name of FFCx's module, apart from the form."""
    versions = [package.__version__ for package in (basix, dolfinx, ffcx, ufl)]
    python = sysconfig.get_config_vars("SOABI", "CFLAGS")
    options = ffcx.get_options(), dolfinx.jit.get_options({"cache_dir": "."})
    return repr((versions, python, options, dolfinx.default_scalar_type))


def _cache() -> Path:
    return native.cache_folder() / f"forms-{_FORMAT}"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError:
        return False
    return True


@functools.cache
def _temporary_cache() -> tempfile.TemporaryDirectory[str]:
    logger.warning(
        "cannot write in %s, so every run compiles its forms again; "
        "set XDG_CACHE_HOME to a writable folder",
        _cache(),
    )
    return tempfile.TemporaryDirectory(prefix="femfg-forms-", ignore_cleanup_errors=True)


def _checksum(folder: Path) -> bytes:
    # Loading a truncated library kills the process, so its content is checked first.
    digest = hashlib.sha256()
    for file in sorted(folder.glob("libffcx*")):
        digest.update(file.name.encode())
        if file.suffix == ".so":
            digest.update(file.read_bytes())
    return digest.hexdigest().encode()


def _is_whole(entry: Path) -> bool:
    try:
        return (entry / _SEAL).read_bytes() == _checksum(entry)
    except OSError:
        return False


def _build_once(form: ufl.Form, entry: Path) -> None:
    from filelock import FileLock

    with contextlib.ExitStack() as stack:
        # The lock only saves work, so a suspended holder or a disk without locks stops nobody.
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(entry.with_suffix(".lock"), timeout=_LOCK_SECONDS))
            for abandoned in entry.parent.glob(f"{entry.name}.*.part"):
                shutil.rmtree(abandoned, ignore_errors=True)
        if _is_whole(entry):
            return
        scratch = Path(tempfile.mkdtemp(".part", f"{entry.name}.", entry.parent))
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        _build(form, scratch)
        if not _is_whole(entry):
            shutil.rmtree(entry, ignore_errors=True)
            try:
                scratch.rename(entry)
            except OSError:
                if not _is_whole(entry):
                    raise


def _build(form: ufl.Form, folder: Path) -> None:
    root = logging.getLogger()
    handlers = root.handlers.copy()
    try:
        options = {"scalar_type": dolfinx.default_scalar_type}
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, options, {"cache_dir": folder})
    finally:
        # FFCx swaps the handlers, and puts them back only if it succeeds.
        root.handlers = handlers
    (folder / _SEAL).write_bytes(_checksum(folder))


def _explain(error: BaseException, cache: Path) -> str:
    compiler = native.compiler()[0]
    if shutil.which(compiler) is None:
        return (
            f"the C compiler '{compiler}' is missing, and femfg compiles its forms with it. "
            "Install one (Debian, Ubuntu: apt install build-essential), or set CC to one"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return (
            "Python.h is missing, and femfg needs it to compile its forms. Install Python's "
            f"headers (Debian, Ubuntu: apt install python{sysconfig.get_python_version()}-dev)"
        )
    return (
        f"could not compile a form ({type(error).__name__}: {error}). Check that '{compiler}' "
        f"works and that {cache} has room and allows programs to run; XDG_CACHE_HOME moves it"
    )
