"""Settings and fixtures that all tests share."""

import compileall
import contextlib
import gc
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

import pytest

# BLAS reads these when NumPy loads, which importing Hypothesis may bring about.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
# A waiting MPICH rank then sleeps now and then, which matters with more ranks than cores.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")

from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# Through these a child would take itself for a part of this process's MPI job.
JOB_VARIABLES = ("PMI_", "PMIX_", "HYDRA_CONTROL_", "OMPI_COMM_WORLD_", "OMPI_MCA_ess")
QUICK = (
    "case/",
    "cli/test_cli.py",
    "discretization/test_flow_operator.py",
    "discretization/test_gradient.py",
    "discretization/test_spectral.py",
    "mesh/test_mesh_faults.py",
    "mesh/test_mesh_geometry.py",
    "particles/test_particles_general.py",
    "plotting/test_figures.py",
    "problem/test_formula.py",
    "problem/test_pointwise.py",
    "problem/test_problem.py",
    "released/test_407e75a.py::test_a_released",
    "result/",
    "storage/",
    "symbolic/",
)
"""The tests whose names start so, and which need no mpirun, have the marker ``quick``."""


def pytest_sessionstart(session):
    # Where Python writes no bytecode, each of the many child processes would compile femfg anew.
    if sys.dont_write_bytecode and not hasattr(session.config, "workerinput"):
        compileall.compile_dir(Path(__file__).parents[1] / "femfg", quiet=2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if name.startswith(QUICK) and "mpirun" not in item.fixturenames:
            item.add_marker("quick")


def pytest_collection_finish():
    # Every full collection would otherwise walk through all the imported libraries.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def fewer_points(monkeypatch):
    """Integrate a density that the mesh does not resolve at fewer points."""
    from problems import FEWER_POINTS

    monkeypatch.setattr("femfg.discretization.densities._MOST_POINTS", FEWER_POINTS)


@pytest.fixture
def run_here(monkeypatch):
    """Return ``run_here(code, *args)``, which is ``python -c code *args`` in this process."""

    def run(code, *args):
        monkeypatch.setattr(sys, "argv", ["-c", *map(str, args)])
        exec(code, {"__name__": "__main__"})

    return run


@pytest.fixture
def no_second_look(monkeypatch):
    """Skip the finer solves that rough data bring about unasked. Other tests cover those."""
    monkeypatch.setattr("femfg.driver.extras.check_nonsmooth_error", lambda *_: None)


@pytest.fixture(scope="session")
def mpirun():
    """Return ``mpirun(ranks, *args, timeout=120, cwd=None)``, which runs ``python *args``.

    The result is a ``CompletedProcess`` with text output. A time-out fails the test.
    The ranks can import the helper modules that lie beside this file.
    """
    beside_python = str(Path(sys.executable).parent)
    launcher = shutil.which("mpirun", path=beside_python) or shutil.which("mpirun")
    if launcher is None:
        pytest.fail("mpirun is neither beside this Python nor on PATH")

    def run(ranks, *args, timeout=120, cwd=None):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, args)]
        env = {key: os.environ[key] for key in os.environ if not key.startswith(JOB_VARIABLES)}
        paths = [env.get("PYTHONPATH"), str(Path(__file__).parent)]
        env["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        process = subprocess.Popen(
            command,
            cwd=cwd,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            start_new_session=True,
        )
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except BaseException as error:
            _kill_job(process)
            stdout, stderr = process.communicate()
            if isinstance(error, subprocess.TimeoutExpired):
                pytest.fail(f"{command} still ran after {timeout} s\n{stdout}\n{stderr}")
            raise
        return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)

    return run


def _kill_job(launcher):
    import psutil

    # MPICH gives each rank a process group of its own, so the launcher's group is not enough.
    descendants = []
    with contextlib.suppress(psutil.NoSuchProcess):
        descendants = psutil.Process(launcher.pid).children(recursive=True)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(launcher.pid, signal.SIGKILL)
    for process in descendants:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """Work in a folder that holds tiny.toml, and skip the slow drawing of overviews."""
    from runs import CASE

    from femfg.driver import views

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(views, "_overview", lambda _, to: (to / "overview.png").touch())
    (tmp_path / "tiny.toml").write_text(CASE)
    return tmp_path


@pytest.fixture
def command(workplace, capsys):
    """Return a function that runs a command line, and gives its status and all that it said."""
    from femfg.cli import main

    def run(line, *more):
        status, said = main([*line.split(), *more]), capsys.readouterr()
        assert "Traceback" not in said.err, said.err
        return status, said.out + said.err

    return run
