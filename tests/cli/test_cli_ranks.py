"""The command line on two ranks, of which one meets trouble."""

import os
from pathlib import Path

import numpy as np
import pytest
from runs import POINTS, summary_of, tiny

import femfg as fg

RUN = Path("run")
SOLVE = "solve tiny.toml -o run --set solver.tolerance=1e-7"
SCRIPT = """
import os, resource, signal, sys
from mpi4py import MPI
from femfg.cli import main
from femfg.driver import progress, watcher

def trouble(_, number, entry):
    if number == 3 and MPI.COMM_WORLD.rank == {rank}:
        {statement}

progress._Lines.sweep, watcher._WORK_PER_CHECKPOINT = trouble, 0
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def troubled(mpirun, workplace):
    def run(rank, statement, line=SOLVE):
        return mpirun(2, "-c", SCRIPT.format(rank=rank, statement=statement), *line.split())

    return run


def test_killed_on_two_ranks_and_resumed_on_one(troubled, command):
    assert troubled(1, "os.kill(os.getpid(), signal.SIGKILL)").returncode != 0
    assert (fg.load(RUN).sweeps, fg.load(RUN).summary["ranks"]) == (3, 2)
    assert command("resume run")[0] == 0
    whole, resumed = fg.solve(tiny(), steps=10, tolerance=1e-7), fg.load(RUN)
    assert resumed.cost.total == pytest.approx(whole.cost.total, rel=1e-8)
    np.testing.assert_allclose(resumed.density(POINTS, 1), whole.density(POINTS, 1), atol=1e-6)


def test_resumed_on_two_ranks_until_one_is_signalled(troubled, command):
    assert command(f"{SOLVE} solver.max_sweeps=1")[0] == 3
    done = troubled(1, "signal.raise_signal(15)", "resume run --set solver.max_sweeps=99")
    assert done.returncode == 3 and done.stdout.count("NOT CONVERGED (interrupted)") == 1
    assert (summary_of(RUN)["status"], summary_of(RUN)["sweeps"]) == ("interrupted", 3)
    assert not (RUN / "fields.pvd").exists()


def test_a_write_that_fails_half_way_ends_every_rank(troubled):
    limit = "os.path.getsize('run/checkpoint.npz') // 2"
    done = troubled(0, f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit},) * 2)")
    assert done.returncode == 1 and done.stderr.count("checkpoint.npz: cannot be written") == 1
    assert "Traceback" not in done.stderr and fg.load(RUN).sweeps == 3
    assert sorted(os.listdir(RUN)) == ["case.toml", "checkpoint.npz"]


def test_an_exception_on_one_rank_ends_all(troubled):
    done = troubled(1, "1 / 0")
    assert done.returncode != 0 and "ZeroDivisionError" in done.stderr


def test_bad_input_is_reported_once(troubled):
    done = troubled(0, "pass", f"{SOLVE} domain.mesh=gone.msh model.diffusion=-1")
    assert done.returncode == 2 and "Traceback" not in done.stderr and not RUN.exists()
    assert done.stderr.count("domain.mesh:") == done.stderr.count("model.diffusion:") == 1
