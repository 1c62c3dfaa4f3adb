"""The form cache after a kill, after damage, under contention and without a compiler."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import dolfinx
import pytest
import ufl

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
    assert list(cache.rglob("*.c"))
    compiler("")
    assert integral() == pytest.approx(1.5)
    assert not list(cache.rglob("*.part"))


def test_a_warm_call_needs_no_compiler_and_a_damaged_entry_is_rebuilt(cache, compiler):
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
    assert library.stat().st_size > len(start)


def test_two_runs_at_once_compile_once(mpirun, compiler, tmp_path):
    compiler(f'case " $* " in *" -c "*) echo >> "{tmp_path}/calls"; sleep 0.3 ;; esac')
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda ranks: mpirun(ranks, "-c", SCRIPT), (1, 2)))
    assert [run.stdout.split() for run in runs] == [["1.5"], ["1.5", "1.5"]]
    assert (tmp_path / "calls").read_text() == "\n"


def test_an_unwritable_cache_is_done_without(cache):
    cache.write_text("a file, where not even root can make a folder")
    assert integral() == pytest.approx(1.5)


def test_a_missing_compiler_is_named_on_every_rank(mpirun, monkeypatch):
    assert shutil.which("absent-cc") is None
    monkeypatch.setenv("CC", "absent-cc")
    assert mpirun(2, "-c", SCRIPT).stdout.count("the C compiler 'absent-cc' is missing") == 2
