"""The compile cache after a kill, after damage, under contention and without a compiler."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from femfg import native
from femfg.discretization.fem.compile import compile_form
from femfg.errors import FemfgError

SCRIPT = """
import os
from mpi4py import MPI
import dolfinx, ufl
from femfg.discretization.fem.compile import compile_form
from femfg.errors import FemfgError

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_interval(comm, 4)
try:
    form = compile_form(3 * ufl.SpatialCoordinate(mesh)[0] * ufl.dx, comm)
    os.write(1, f"{comm.allreduce(dolfinx.fem.assemble_scalar(form)):.12g}\\n".encode())
except FemfgError as error:
    os.write(1, f"{error}\\n".encode())
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my cache"))
    return tmp_path / "my cache"


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    """Return a function that makes CC a script, which runs a shell line before compiling."""

    def install(line):
        script = tmp_path / "compiler"
        script.write_text(f'#!/bin/sh\n{line}\nexec cc "$@"\n')
        script.chmod(0o755)
        monkeypatch.setenv("CC", str(script))

    return install


def integral():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    form = compile_form(3 * ufl.SpatialCoordinate(mesh)[0] * ufl.dx, MPI.COMM_SELF)
    return dolfinx.fem.assemble_scalar(form)


def test_a_killed_compile_does_not_block_the_next(cache, compiler):
    compiler("kill -KILL $PPID; exit 1")
    killed = subprocess.run([sys.executable, "-c", SCRIPT], env=dict(os.environ), timeout=120)
    assert killed.returncode == -signal.SIGKILL
    (abandoned,) = cache.rglob("*.c")
    os.utime(abandoned.parent, (0, 0))
    compiler("")
    assert integral() == pytest.approx(1.5)
    assert not abandoned.parent.exists()


def test_a_warm_call_needs_no_compiler_and_a_damaged_entry_is_rebuilt(cache, compiler):
    compiler("")
    integral()
    compiler("exit 1")
    assert integral() == pytest.approx(1.5)
    (library,) = cache.rglob("*.so")
    start = library.read_bytes()[:3000]
    # This process has the library mapped, so it must be replaced rather than cut in place.
    library.unlink()
    library.write_bytes(start)
    with pytest.raises(FemfgError, match="could not compile a form"):
        integral()
    compiler("")
    assert integral() == pytest.approx(1.5)
    assert max(file.stat().st_size for file in cache.rglob("*.so")) > len(start)


def test_two_runs_at_once_compile_once(mpirun, compiler, tmp_path):
    compiler(f'case " $* " in *" -c "*) echo >> "{tmp_path}/calls"; sleep 0.3 ;; esac')
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda ranks: mpirun(ranks, "-c", SCRIPT), (1, 2)))
    assert [run.stdout.split() for run in runs] == [["1.5"], ["1.5", "1.5"]]
    assert (tmp_path / "calls").read_text() == "\n"


@pytest.mark.parametrize("change", ["processor", "CC", "CFLAGS"])
def test_another_processor_or_compiler_has_its_own_entry(change, monkeypatch):
    first = native.cached("key", lambda folder: None)
    assert native.cached("key", pytest.fail) == first
    if change == "processor":
        monkeypatch.setattr(native, "_processor", lambda: "another")
    else:
        monkeypatch.setenv(change, "another")
    assert native.cached("key", lambda folder: None) != first


def test_two_jobs_that_do_not_see_each_other_s_locks_both_build(cache, monkeypatch):
    monkeypatch.setattr("filelock.FileLock", lambda *_, **__: contextlib.nullcontext())
    folders = []

    def overtaken(folder):
        (folder / "library").write_text("first")
        folders.append(native.cached("key", lambda own: (own / "library").write_text("second")))

    folders.append(native.cached("key", overtaken))
    assert [(folder / "library").read_text() for folder in folders] == ["second", "first"]
    assert all(folder.is_relative_to(cache) for folder in folders)
    assert native.cached("key", pytest.fail) in folders


def test_a_text_becomes_a_library_or_a_warning(caplog):
    source = '#include "native.h"\nint64_t rows(array a) { return length(a, 0); }'
    assert native.bind(native.load(source), "rows", "a")(np.zeros((7, 2))) == 7
    assert native.load("this is not C") is None
    assert caplog.text.count("slower path") == 1


def test_an_unwritable_cache_is_done_without(cache, caplog):
    cache.write_text("a file, where not even root can make a folder")
    assert integral() == pytest.approx(1.5)
    assert "set XDG_CACHE_HOME" in caplog.text


def test_a_missing_compiler_is_named_on_every_rank(mpirun, monkeypatch):
    assert shutil.which("absent-cc") is None
    monkeypatch.setenv("CC", "absent-cc")
    assert mpirun(2, "-c", SCRIPT).stdout.count("the C compiler 'absent-cc' is missing") == 2
