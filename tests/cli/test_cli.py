"""The command line, on one rank."""

import errno
import os
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import pytest
from runs import CASE, summary_of

import femfg as fg

ROOT = Path(__file__).parents[2]


def test_each_solve_gets_a_new_folder_and_ends_with_a_verdict(command):
    status, said = command("solve tiny.toml --estimate-error --baseline")
    summary = summary_of(Path("tiny"))
    assert status == 0 and said.count("\nsweep ") == summary["sweeps"]
    for text in (f"{summary['cost']['total']:.8g}", "(space ", "control saves", "folder     tiny"):
        assert text in said.partition("Converged")[2]
    status, said = command("solve tiny --quiet --start tiny")
    assert status == 0 and said.startswith("Converged")
    assert summary_of(Path("tiny-2"))["sweeps"] < summary["sweeps"]
    assert command("solve tiny/case.toml -o again")[0] == 0
    assert summary_of(Path("again"))["cost"] == summary["cost"]


def test_not_converged_exits_3_and_resumes(command):
    line = "solve tiny.toml -o run --set solver.max_sweeps=2 model.horizon=2 --set model.start=1"
    status, said = command(line)
    assert status == 3 and "NOT CONVERGED (max-sweeps)" in said and "femfg resume run" in said
    assert list(fg.load("run").times[[0, -1]]) == [1, 2]
    status, said = command("resume run --set model.diffusion=1 solver.tolerence=1")
    assert status == 2 and "model.diffusion:" in said and "Did you mean 'tolerance'" in said
    assert command("resume run --set solver.max_sweeps=99 particles.count=30")[0] == 0
    assert len(fg.load("run").particles.final) == 30
    Path("run/fields.pvd").unlink()
    status, said = command("resume run")
    assert status == 0 and "already finished: wrote fields.pvd" in said


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "usage"),
        ("solve", "CASE"),
        ("solve nothing.toml", "no such file"),
        ("solve tiny.toml --set model.diffusion=0 --accuracy 2", "--accuracy: must be"),
        ("solve tiny.toml --set domain.cells=1e12", "GB of memory"),
        ("solve tiny.toml --set particles.count=1e15", "particles.count"),
        ("solve tiny.toml --set cost.terminal.kind=exact solver.method=mu-search", "solver.method"),
        ("solve tiny.toml --start nowhere", "--start: nowhere"),
        ("solve tiny.toml -o tiny.toml --overwrite", "a file is in the way"),
        ("solve tiny.toml -o tiny.toml/run", "cannot be a run's folder"),
        ("resume nowhere", "no such run"),
        ("resume .", "not a run"),
        ("resume tiny.toml", "give the folder"),
        ("mesh tiny.toml", "not a Gmsh"),
        ("cases flow", "no such built-in case"),
        ("cases flow-1d-l2 -o tiny.toml", "exists"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(command, line, cause):
    status, said = command(line)
    assert status == 2 and cause in said
    assert os.listdir() == ["tiny.toml"] and Path("tiny.toml").read_text() == CASE


def test_a_damaged_run_exits_2_and_a_full_disk_1(command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert command("simulate tiny.toml -o run")[0] == 0
    assert summary_of(Path("run"))["cost"]["control"] == 0
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        status, said = command("solve tiny.toml -o run --overwrite")
    assert status == 1 and "No space left" in said and fg.load("run").sweeps == 0
    os.truncate("run/solution.npz", 1000)
    status, said = command("resume run")
    assert status == 2 and "solution.npz: is damaged" in said


def test_cases_mesh_and_version(command):
    assert "flow-2d-kl " in command("cases")[1]
    assert command("cases crowd-1d -o mine.toml")[0] == 0
    text = (ROOT / "femfg/cases/crowd-1d.toml").read_text()
    assert Path("mine.toml").read_text() == command("cases crowd-1d")[1] == text
    assert "triangles" in command("mesh", str(ROOT / "meshes/disc.msh"))[1]
    assert command("--version") == (0, f"femfg {fg.__version__}\n")


def test_help_loads_no_numpy():
    code = "import sys, femfg.cli as c; c.main(['solve', '-h']); sys.exit('numpy' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0 and "--estimate-error" in done.stdout


def test_a_plain_solve_loads_nothing_heavy_and_lets_petsc_print_its_log(tmp_path):
    (tmp_path / "tiny.toml").write_text(CASE)
    code = "import sys, femfg.cli as c\ntry: c.main()\nfinally: print(*sys.modules)"
    line = [sys.executable, "-c", code, "solve", "tiny.toml"]
    environment = os.environ | {"PETSC_OPTIONS": "-log_view"}
    done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "PETSc Performance Summary" in done.stdout
    loaded = set(done.stdout.split())
    unused = {"scipy.spatial", "scipy.special", "numpy.f2py.rules", "matplotlib.pyplot"}
    assert "matplotlib.figure" in loaded
    assert not loaded & (unused | {"meshio", "pyvista", "vtkmodules", "xarray"})


def test_a_closed_pipe_costs_nothing(tmp_path):
    (tmp_path / "tiny.toml").write_text(CASE)
    line = [sys.executable, "-m", "femfg", "solve", "tiny.toml"]
    with subprocess.Popen(line, cwd=tmp_path, stdout=PIPE, stderr=PIPE) as process:
        assert process.stdout.readline().startswith(b"tiny: 16 cells")
        process.stdout.close()
        assert (process.wait(120), process.stderr.read()) == (0, b"")
    assert (tmp_path / "tiny/overview.png").read_bytes().startswith(b"\x89PNG")
