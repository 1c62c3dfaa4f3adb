"""Faults of an installation, of a machine, and of one rank among several."""

import ast
import os
import re
import resource
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from problems import ROOT, assert_meets, case
from runs import tiny

import femfg as fg
from femfg import machine
from femfg.discretization.fem.solvers import factory, options, petsc
from femfg.driver.memory import estimate_memory
from femfg.problem.settings import Settings

INDIRECT = {"basix", "dolfinx", "ffcx", "petsc4py", "ufl", "vtkmodules"}
"""These come with any DOLFINx, and the last with PyVista."""


def test_every_import_is_a_declared_dependency():
    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared, imported = set(map(plain, project["dependencies"])), set()
    for file in (ROOT / "femfg").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    foreign = imported - sys.stdlib_module_names - INDIRECT - {"femfg"}
    assert not {plain({"PIL": "pillow"}.get(name, name)) for name in foreign} - declared
    by_hand = (ROOT / "docs/install.md").read_text().lower()
    assert not [name for name in declared - {"mpi4py", "numpy"} if name not in by_hand]


class Build:
    """PETSc as another build of it would be."""

    def __init__(self, **changes):
        vars(self).update(vars(petsc.PETSc), **changes)


def test_a_complex_petsc_gets_one_line(command, monkeypatch):
    monkeypatch.setattr(petsc, "PETSc", Build(ScalarType=np.complex128))
    status, said = command("solve tiny.toml -o run -q")
    assert status == 2 and said.count("\n") == 1 and "complex128" in said
    assert not Path("run").exists()


def test_a_petsc_without_mumps_gets_one_line_when_that_is_needed(command, monkeypatch):
    lacking = type("Sys", (), {"hasExternalPackage": staticmethod(lambda name: False)})
    monkeypatch.setattr(options, "PETSc", Build(Sys=lacking))
    assert command("solve tiny.toml -o fine --set solver.linear_solver=direct")[0] == 0
    monkeypatch.setattr(factory, "DIRECT_INTERFACE", -1)
    status, said = command("solve tiny.toml -o run -q --set solver.linear_solver=direct")
    assert status == 2 and said.count("\n") == 1 and "without MUMPS" in said


def test_the_manuals_petsc_options_run(caplog):
    (text,) = re.findall(r'`"(-[^"]+)"`', (ROOT / "docs/cluster.md").read_text())
    cost = fg.solve(tiny(), steps=4, tolerance=1e-7, petsc_options=text).cost.total
    assert cost == pytest.approx(fg.solve(tiny(), steps=4, tolerance=1e-7).cost.total, rel=1e-8)
    assert "did not use" not in caplog.text


@pytest.mark.parametrize(
    ("group", "root", "system", "file"),
    [
        ("0::/slurm/job_7/step_0", "/", "cgroup2 none rw", "slurm/job_7/memory.max"),
        ("0::/pod/a/step", "/pod", "cgroup2 none rw", "a/memory.max"),
        ("4:cpu,memory:/a/b\n0::/", "/", "cgroup none rw,memory", "a/memory.limit_in_bytes"),
        ("4:memory:/docker/a", "/docker/a", "cgroup none rw,memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_enclosing_cgroup_counts(tmp_path, monkeypatch, group, root, system, file):
    limit = tmp_path / "tree" / file
    (limit.parent / "step_0").mkdir(parents=True)
    (limit.parent / "step_0" / limit.name).write_text("max\n")
    limit.write_text("123000000\n")
    (tmp_path / "cgroup").write_text(f"{group}\n")
    mounts = f"1 0 8:1 / / rw - ext4 a rw\n9 1 0:2 {root} {tmp_path}/tree rw shared:4 - {system}\n"
    (tmp_path / "mountinfo").write_text(mounts)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    assert machine.shortfall(2e8, MPI.COMM_SELF) == (2e8, 123e6)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_run_beyond_the_ulimit_is_refused_early(monkeypatch, kind):
    limits = {kind: (8_192_000_000, resource.RLIM_INFINITY)}
    monkeypatch.setattr(resource, "getrlimit", lambda k: limits.get(k, [resource.RLIM_INFINITY]))
    monkeypatch.setattr(machine, "machine_memory", lambda: 1e12)
    problem, settings = case("flow-2d-kl", domain={"cells": 250})
    with pytest.raises(fg.InputError, match=r"needs about .* 8\.2 GB"):
        fg.solve(problem, **settings)


def test_the_history_is_cut_to_what_the_memory_holds(monkeypatch, caplog):
    problem, settings = case("flow-1d-l2")
    room = estimate_memory(problem, Settings(**settings), history=4.5)
    monkeypatch.setattr(machine, "machine_memory", lambda: room)
    assert_meets(fg.solve(problem, **settings), "flow-1d-l2")
    assert "a history of only 4 " in caplog.text


SCRIPT = f"""
import os, signal, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
from mpi4py import MPI
import femfg as fg
from runs import tiny

fg.parallel._PATIENCE = 0.5
class Odd(BaseException): ...
def trouble(*_):
    if MPI.COMM_WORLD.rank == 1:
        raise Odd("on one rank")
"""


@pytest.mark.parametrize("first", ["import femfg, dolfinx", "import mpi4py.MPI, dolfinx, femfg"])
def test_a_script_gets_its_signals_as_any_other(first):
    script = f"""{first}
import os, signal
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"to nobody")
except BrokenPipeError:
    print("closed", flush=True)
os.kill(os.getpid(), signal.SIGTERM)
"""
    plain = {key: value for key, value in os.environ.items() if key != "PETSC_OPTIONS"}
    done = subprocess.run([sys.executable, "-c", script], env=plain, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, "closed\n", "")


def test_an_error_on_one_rank_reaches_all_or_ends_the_job(mpirun):
    script = """
import pytest
price = fg.Potential(lambda x: trouble() or 0 if armed else 0)
armed = False
priced, armed = tiny(running=price), True
ufl_cost = tiny(running=lambda q, dx: trouble() or q * q * dx)
for problem, options in ((tiny(), {"progress": trouble}), (priced, {}), (ufl_cost, {})):
    with pytest.raises(Odd):
        fg.solve(problem, steps=4, **options)
with pytest.raises(fg.NotConverged) as stop:
    fg.solve(tiny(), steps=4, max_sweeps=1)
print("shared", stop.value.solution.sweeps, flush=True)

class Operator:
    def apply(self, calculus, density):
        return trouble() or calculus.velocity(density)
    transpose = apply
try:
    fg.solve(tiny(flow=Operator()), steps=4)
except Odd:
    pass
"""
    done = mpirun(2, "-c", SCRIPT + script, timeout=60)
    assert done.stdout.count("shared") == 2, done.stderr
    assert done.returncode != 0 and "Odd: on one rank" in done.stderr


def test_a_script_that_dies_on_one_rank_ends_on_all(mpirun):
    script = SCRIPT.replace("from runs import tiny", "") + "trouble()\nMPI.COMM_WORLD.Barrier()"
    done = mpirun(2, "-c", script, timeout=60)
    assert done.returncode != 0 and "Odd: on one rank" in done.stderr


def test_a_form_that_ufl_rejects_is_bad_input():
    def mismatch(q, dx):
        from ufl.algorithms.check_arities import ArityMismatch

        raise ArityMismatch("no Exception")

    with pytest.raises(fg.InputError, match="ArityMismatch"):
        fg.solve(tiny(running=mismatch), steps=4)
