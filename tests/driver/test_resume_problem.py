"""`resume` takes the problem of its run, and no other, whatever Python code it holds."""

import json
import shutil
import zipfile
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from problems import ROOT

import femfg as fg
from femfg.driver import extras

pytestmark = pytest.mark.usefixtures("workplace", "no_second_look")
REFUSED = "not the one that this run solves"


class Smoothed:
    def __init__(self, length):
        self.length = length

    def apply(self, calculus, density):
        return calculus.velocity(calculus.smooth(density, self.length))

    def transpose(self, calculus, vector):
        return calculus.smooth(calculus.velocity_transpose(vector), self.length)


def function(slope):
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 5, [0, 10])
    built = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    built.interpolate(lambda x: slope * x[0])
    return built


def problem(weight=0.5, late=0.0, centre=2.0, slope=0.01, length=0.5, **changes):
    """Return a problem with every kind of Python code, all of it made anew."""
    stated = {
        "domain": fg.Box([(0, 10)], 12),
        "diffusion": 0.6,
        "horizon": 1,
        "initial": lambda x: 0.1 + np.exp(-((x[0] - centre) ** 2)),
        "target": fg.Gaussian(6, std=1.5),
        "flow": fg.SelfInduced(Smoothed(length)),
        "running": [
            fg.Functional(lambda q, dx: q * q * dx, weight=weight),
            fg.Potential(lambda x, t: late * (0.3 < t < 0.7) * (x[0] > 7)),
        ],
        "terminal": [fg.L2(weight=0.2), fg.Potential(function(slope))],
    }
    return fg.Problem(**stated | changes)


OTHERS = {
    "diffusion": {"diffusion": 0.61},
    "horizon": {"horizon": 1.1},
    "domain": {"domain": fg.Box([(0, 10)], 6)},
    "initial": {"centre": 2.001},
    "target": {"target": fg.Gaussian(6.01, std=1.5)},
    "flow": {"length": 0.51},
    "control": {"control": {"exponent": 2.01}},
    "running cost": {"weight": 0.501},
    "running": {"late": 0.01},
    "terminal": {"slope": 0.0101},
}


def rewrite(file, **changes):
    """Change entries of a stored header."""
    with zipfile.ZipFile(file) as old:
        members = {name: old.read(name) for name in old.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | changes)
    with zipfile.ZipFile(file, "w") as new:
        for name, data in members.items():
            new.writestr(name, data)


@pytest.mark.parametrize("state", ["finished", "requested", "released"])
def test_only_the_stored_problem_is_taken(state, monkeypatch):
    if state == "requested":
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(extras, "Game", lambda *_: 1 / 0)
            fg.solve(problem(), steps=6, output="run")
    else:
        fg.solve(problem(), steps=6, output="run")
    if state == "released":
        rewrite("run/solution.npz", fingerprint=None)
    for part, changes in OTHERS.items():
        with pytest.raises(fg.InputError, match=f"{REFUSED}, as its [^.]*{part}"):
            fg.resume("run", problem(**changes))
    again = problem()
    assert fg.resume("run", again.replace(running=again.running[::-1])).converged


def test_the_weight_of_a_ufl_cost_is_not_taken_for_another():
    def stated(weight, form=lambda q, dx: q * q * dx):
        return problem(flow="none", running=fg.Functional(form, weight=weight))

    cost = fg.solve(stated(0.5), steps=6, output="run").cost
    assert fg.resume("run", stated(0.5)).cost == cost
    crowded = stated(0.5, lambda q, dx: (q * q + ufl.max_value(q - 3, 0) ** 2) * dx)
    for other in (stated(5), crowded):
        with pytest.raises(fg.InputError, match="its running cost in UFL differs"):
            fg.resume("run", other)


def test_a_run_that_refined_its_mesh_goes_on_with_the_finer_one():
    stated = problem(flow="none", running=(), domain=fg.Box([(0, 10)], 7), terminal=fg.L2(weight=2))
    first = fg.solve(stated, steps=20, accuracy=1e-4, degree=2, output="run")
    assert first.problem.domain.cell_count > 7
    for changes in ({"accuracy": None}, {"tolerance": 1e-5}):
        assert fg.resume("run", stated, **changes).summary["dofs"] == first.summary["dofs"]
    with pytest.raises(fg.InputError, match="its domain differs"):
        fg.resume("run", stated.replace(domain=fg.Torus([(0, 10)], 7)))


def test_another_mesh_with_the_same_extent_is_refused():
    model = {"diffusion": 1, "horizon": 1, "initial": "1 + x*y", "flow": "none"}
    box = fg.Box([(0, 1), (0, 1)], (2, 3))
    fg.simulate(fg.Problem(box, **model), steps=4).save("run")
    fg.resume("run", fg.Problem(box, **model | {"initial": lambda x, y: 1 + x * y}))
    with pytest.raises(fg.InputError, match="its domain differs"):
        fg.resume("run", fg.Problem(fg.Box(box.box, (3, 2)), **model))


@pytest.mark.parametrize("name", ["mesh", "signed", "killed"])
def test_released_runs_know_their_problem_by_their_fields(name):
    shutil.copytree(ROOT / "tests/data/runs-459904b" / name, name)
    true = fg.load(name).problem
    rewrite(next(Path(name).glob("*.npz")), case=None)
    with pytest.raises(fg.InputError, match="its terminal cost differs"):
        fg.resume(name, true.replace(terminal=[*true.terminal, fg.Congestion(weight=1e-3)]))
    assert fg.resume(name, true, particles=None, max_sweeps=1, strict=False).sweeps


def test_the_problem_is_known_on_another_number_of_ranks(mpirun):
    ring = {"domain": fg.Torus([(0, 10)], 12)}
    cost = fg.solve(problem(**ring), steps=6, output="run").cost.total
    shutil.copytree("run", "old")
    rewrite("old/solution.npz", fingerprint=None)
    script = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests/driver")!r})
from test_resume_problem import fg, problem, pytest
ring = fg.Torus([(0, 10)], 12)
for run in ("run", "old"):
    assert fg.resume(run, problem(domain=ring)).cost.total == {cost}
    with pytest.raises(fg.InputError, match="running cost"):
        fg.resume(run, problem(domain=ring, weight=0.6))
"""
    done = mpirun(2, "-c", script)
    assert done.returncode == 0, done.stderr
