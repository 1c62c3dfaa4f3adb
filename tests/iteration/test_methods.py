"""Descent, Newton's method and the choice among the methods, on fast flows and stiff games."""

import itertools
import json
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import EXPECTED, ROOT, case, game, small

import femfg as fg
from femfg.case.reading import read_case
from femfg.discretization.coupled import size
from femfg.discretization.coupled.equations import residual_at
from femfg.discretization.coupled.linear import Linearisation
from femfg.discretization.interface import Gradient, SweepFailed
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.iteration.anderson import Anderson
from femfg.iteration.lbfgs import Curvature
from femfg.verification.meshes import ring

pytestmark = pytest.mark.usefixtures("fewer_points", "no_second_look")


class Smoothed:
    def apply(self, calculus, density):
        return calculus.velocity(calculus.smooth(density, 0.4))

    def transpose(self, calculus, vector):
        return calculus.smooth(calculus.velocity_transpose(vector), 0.4)


def line(**changes):
    return small(fg.Torus([(0, 4)], 10), **changes)


def stored(name, *overrides):
    read = read_case(ROOT / "benchmarks/cases" / f"{name}.toml", overrides)
    return fg.solve(read.problem, **vars(read.settings))


PARTS = fg.Parts(fg.Gaussian([1], 0.7), fg.Gaussian([2.5], 0.7, peak=0.6))
KINDS = {
    "energy": lambda: line(terminal=fg.Energy(weight=3)),
    "logarithms": lambda: line(running=fg.Entropy(weight=0.4), terminal=fg.KL(weight=2)),
    "local": lambda: line(
        running=[fg.Congestion(exponent=3), fg.Tracking("1 + t*sin(pi*x/2)")],
        terminal=fg.Potential("cos(pi*x/2)"),
        flow={"velocity": ["0.3*t"]},
    ),
    "signed": lambda: line(initial=PARTS, running=[fg.Energy(), fg.Entropy(weight=0.1)]),
    "operator": lambda: line(flow=fg.SelfInduced(Smoothed(), background=[0.2])),
    "ufl": lambda: line(running=fg.Functional(lambda q, u, dx: (q**4 + q * u[0] ** 2) * dx)),
    "channel": lambda: small(
        fg.Box([(0, 4), (0, 3)], 3, periodic="x"), flow=fg.QuasiGeostrophic(deformation_radius=2)
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_method_reaches_the_same_optimum(kind):
    options = {"steps": 8, "tolerance": 1e-4, "grading": 0.5, "damped_steps": 1, "strict": False}
    mixed, descended, newton = (
        fg.solve(KINDS[kind](), method=m, **options) for m in ("anderson", "descent", "newton")
    )
    for solution in (descended, newton):
        assert solution.converged and solution.summary["mass_drift"] < 1e-10
        assert solution.cost.total == pytest.approx(mixed.cost.total, abs=1e-6 * mixed.cost.scale)
    for before, after in itertools.pairwise(descended.history):
        if kind not in ("logarithms", "signed"):
            assert after["cost"] <= before["cost"]


@pytest.mark.parametrize("kind", ["energy", "logarithms", "local", "signed", "channel", "island"])
def test_newtons_matrix_is_the_derivative_of_the_residual(kind):
    problem = KINDS.get(kind, lambda: small(ring(1, 2, 1), circulation={"island1": 0.7}))()
    played = game(problem, steps=4, degree=2, damped_steps=1, smoothing=1e-2)
    response = played.sweep(played.at_rest(), 1e-8)
    at = residual_at(played, np.array([abs(response.density) + 0.1, response.value]))
    change = 1e-6 * np.random.default_rng(2).normal(size=at.state.shape)
    above, below = (residual_at(played, at.state + side * change).loads for side in (1, -1))
    found = -Linearisation(played, at, direct=True).step((above - below) / 2)
    np.testing.assert_allclose(found, change, atol=1e-9)


def test_krylov_steps_reach_the_direct_optimum(monkeypatch):
    problem = small(fg.Box([(0, 4), (0, 3)], (4, 3), cell="triangle"), terminal=fg.L2(weight=20))
    direct = fg.solve(problem, method="newton", steps=6)
    monkeypatch.setattr(size, "_DIRECT", 0)
    krylov = fg.solve(problem, method="newton", steps=6)
    assert krylov.cost.total == pytest.approx(direct.cost.total, rel=1e-5)
    assert krylov.sweeps > direct.sweeps


def test_a_shear_layer_takes_few_sweeps():
    """Nothing depends on x, so the cost is that of the same problem with no flow."""
    coarse = ("domain.cells=[3, 14]", "discretization.steps=30")
    own, none = stored("shear-layer", *coarse), stored("shear-layer", *coarse, "model.flow=none")
    assert own.summary["method"] == "descent" and own.sweeps <= 25
    assert own.cost.total == pytest.approx(none.cost.total, rel=1e-5)


def test_a_long_horizon_gets_end_layers_and_newtons_method():
    solution = stored("long-horizon", "domain.cells=20")
    assert solution.summary["method"] == "newton" and solution.sweeps <= 20
    assert solution.cost.total == pytest.approx(63.405, rel=1e-3)
    widths = np.diff(solution.times)
    assert max(widths[0], widths[-1]) < 0.01 * widths.max()


@pytest.mark.parametrize("method", ["newton", "descent"])
def test_a_schroedinger_bridge(method):
    """Between Gaussians of variance v that lie d apart, with ε = 2DT, it has a closed form."""
    v, d, epsilon = 0.25, 2.0, 0.4
    c = (np.sqrt(4 * v**2 + epsilon**2) - epsilon) / 2
    exact = (d**2 + 2 * v - 2 * c - epsilon) / 2 + epsilon / 2 * np.log(v / c)
    start, end = (fg.Gaussian([x], v**0.5, mass=1) for x in (-1, 1))
    problem = fg.Problem(
        fg.Box([(-4, 4)], 24),
        diffusion=0.2,
        horizon=1,
        initial=start,
        target=end,
        flow="none",
        terminal=fg.Exact(),
    )
    assert fg.solve(problem, method=method, steps=40).cost.total == pytest.approx(exact, rel=2e-3)


def test_auto_changes_method_when_one_stalls_and_says_so(monkeypatch, caplog):
    expected, begun = fg.solve(line(), steps=8).cost.total, Anderson._sweep

    def fragile(self, frozen, *arguments):
        if frozen is not None:
            raise SweepFailed("on purpose")
        return begun(self, frozen, *arguments)

    monkeypatch.setattr(Anderson, "_sweep", fragile)
    with caplog.at_level(logging.INFO, "femfg"):
        solution = fg.solve(line(), steps=8)
    assert solution.cost.total == pytest.approx(expected, rel=1e-5)
    assert (solution.history[0]["method"], solution.summary["method"]) == ("anderson", "newton")
    assert "changing from anderson to newton" in caplog.text
    stalled = fg.solve(line(), steps=16, method="anderson", strict=False)
    assert not stalled.warnings and stalled.sweeps < 100
    assert "No health check blames" in stalled.summary["reason"]


@pytest.mark.parametrize("method", ["descent", "newton"])
def test_a_run_resumes_where_it_stopped(workplace, method):
    problem, options = line(terminal=fg.L2(weight=10)), {"steps": 8, "method": method}
    cut = fg.solve(problem, max_sweeps=3, strict=False, output="run", **options)
    resumed = fg.resume("run", max_sweeps=100)
    assert resumed.cost.total == pytest.approx(fg.solve(problem, **options).cost.total, rel=1e-5)
    if method == "descent":
        assert resumed.history[3]["cost"] == pytest.approx(cut.cost.total, rel=1e-5)


def test_coarse_stages_have_more_diffusion_and_show_their_sweeps(monkeypatch, command):
    monkeypatch.setattr("femfg.driver.coarse._WORTHWHILE", {"descent": 400})
    overrides = ("domain.cells=[4, 14]", "discretization.steps=20")
    status, said = command(
        "solve -o run", str(ROOT / "benchmarks/cases/shear-layer.toml"), "--set", *overrides
    )
    coarse, fine = said.split("Going on with")
    assert status == 0 and float(coarse.split("and diffusion ")[1].split()[0]) > 0.04
    assert "sweep    2" in coarse and "easier" not in fine.splitlines()[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton", "backend": "spectral"}, 'backend "fem"'),
        ({"method": "descent", "backend": "spectral", "scheme": "imex"}, "midpoint"),
    ],
)
def test_a_method_that_cannot_serve_is_refused_by_name(options, message):
    with pytest.raises(fg.InputError, match=message):
        fg.solve(line(), **options)


def test_descent_serves_the_spectral_backend():
    problem, options = case(
        "flow-1d-l2", discretization={"backend": "spectral", "modes": 64, "steps": 60}
    )
    solution = fg.solve(problem, **options | {"method": "descent"})
    assert solution.cost.total == pytest.approx(EXPECTED["flow-1d-l2"]["total"], rel=3e-4)


def test_two_ranks_reach_the_same_costs(mpirun):
    script = """
import json, sys
from mpi4py import MPI
from problems import FEWER_POINTS, fg, small
from femfg.discretization import densities
from femfg.discretization.coupled import size
densities._MOST_POINTS = FEWER_POINTS
problem, costs = small(fg.Box([(0, 4), (0, 3)], (4, 3), periodic="x", cell="triangle")), []
for method, size._DIRECT in (("descent", 0), ("newton", 1e12), ("newton", 0)):
    costs.append(fg.solve(problem, method=method, steps=6, degree=2).cost.total)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(costs))
"""
    done = mpirun(2, "-c", script, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    problem = small(fg.Box([(0, 4), (0, 3)], (4, 3), periodic="x", cell="triangle"))
    serial = fg.solve(problem, steps=6, degree=2).cost.total
    np.testing.assert_allclose(json.loads(done.stdout), serial, rtol=1e-5)


@pytest.mark.parametrize("thinness", [1e-2, 1e-5])
def test_a_thin_cell_far_from_the_density_costs_no_sweeps(thinness):
    def solve(gap):
        mesh = fg.Box([(0, 12), (0, 5)], (16, 7), cell="triangle").data.to_arrays()
        mesh["points"] = mesh["points"].copy()
        mesh["points"][np.isclose(mesh["points"][:, 0], 0.75), 0] = 0.75 * gap
        start, end = (fg.Gaussian([x, 2.5], std, mass=1) for x, std in ((9.5, 0.7), (8.5, 0.9)))
        problem = fg.Problem(
            fg.Mesh(mesh),
            diffusion=0.2,
            horizon=2.6,
            initial=start,
            target=end,
            flow="none",
            terminal=fg.KL(weight=0.4),
        )
        return fg.solve(problem, degree=2, steps=12)

    thin, plain = solve(thinness), solve(1)
    assert thin.sweeps <= plain.sweeps + 4
    assert thin.cost.total == pytest.approx(plain.cost.total, rel=1e-4)


def test_an_exact_target_in_another_piece_is_refused(tmp_path):
    file = tmp_path / "two.wkt"
    file.write_text("MULTIPOLYGON (((0 0, 1 0, 1 1, 0 1, 0 0)), ((2 0, 3 0, 3 1, 2 1, 2 0)))")
    problem = fg.Problem(
        fg.Mesh(file, size=0.6),
        diffusion=1,
        horizon=1,
        initial="x < 1.5",
        target="x > 1.5",
        terminal=fg.Exact(),
    )
    with pytest.raises(fg.InputError, match="between pieces"):
        fg.solve(problem)


@given(seed=st.integers(0, 10**6), pairs=st.integers(1, 6))
def test_lbfgs_meets_the_last_secant_in_any_metric(seed, pairs):
    random = np.random.default_rng(seed)
    root, metric = random.normal(size=(8, 8)), random.uniform(0.1, 10, 8)
    hessian, memory = root @ root.T + np.eye(8), Curvature(4, np.asarray)

    def gradient(p):
        return Gradient(p @ hessian, p @ hessian / metric, 0.0)

    for step in random.normal(size=(pairs, 1, 1, 8)):
        memory.remember(step, gradient(0 * step), gradient(step))
    np.testing.assert_allclose(memory.direction(gradient(step)), -step, atol=1e-4)


@given(steps=st.integers(1, 60), grading=st.floats(0, 0.95), layer=st.floats(1e-3, 1e3))
def test_time_grids_rise_and_are_symmetric(steps, grading, layer):
    time = TimeGrid(2.0, 50.0, steps, grading, 0, layer)
    assert time.times[0] == pytest.approx(2) and (time.widths > 0).all()
    np.testing.assert_allclose(time.widths, time.widths[::-1], atol=1e-10)
    assert time.widths.sum() == pytest.approx(48)


def test_a_target_whose_edges_the_final_density_cannot_follow_draws_a_warning():
    boxes = {"initial": "4 * (0.25 < x < 0.5)", "target": "4 * (0.5 < x < 0.75)"}
    boxes |= {"diffusion": 0.03, "horizon": 1.8, "terminal": fg.KL(weight=0.05, floor=0.05)}
    coarse, fine = (
        fg.solve(fg.Problem(fg.Box([(0, 1)], cells), flow="none", **boxes), steps=steps)
        for cells, steps in ((32, 30), (64, 120))
    )
    assert "target's edges" in coarse.warnings[0]
    error = 2 * (1 - fine.cost.total / coarse.cost.total)  # It is of first order.
    assert coarse.summary["health"]["terminal_edge"] == pytest.approx(error, rel=0.4)
