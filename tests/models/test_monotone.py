"""The monotone scheme against closed forms, and against the high-order one where that is right."""

import dataclasses
import json
import math

import numpy as np
import pytest
from problems import ROOT
from sharp_games import draw

import femfg as fg
from femfg.case.reading import read_case
from femfg.mesh import MeshData
from femfg.verification.meshes import scattered_box

CASES = ROOT / "tests/data/sharp"
WELL = fg.Potential("(x - 0.7)^2", weight=2)
PLAIN = {"diffusion": 0.05, "horizon": 1, "flow": "none", "running": WELL}
PLAIN["initial"] = fg.Gaussian([0.35], std=0.15, mass=1)
STEADY = {"horizon": math.inf}
GAMES = {
    "open": {
        "boundaries": {"right": fg.Exit("-0.1 - 0.1*t"), "left": fg.Inflow("1 + t")},
        "decay": "x",
        "source": 0.3,
        "discount": 0.7,
    },
    "ito": {"diffusion": "0.03 + 0.05*x", "ito": True, "flow": {"velocity": ["t*sin(pi*x)"]}},
    "congested planner": {"control": {"mobility": "1/(1 + q)"}, "terminal": fg.Entropy(weight=0.2)},
    "nonlocal": {
        "players": "selfish",
        "control": {"limit": 0.3},
        "running": [WELL, fg.Price("smooth(q, 0.1) + x*integral(x*q)")],
        "terminal": fg.Price("smooth(q, 0.2)"),
    },
    "populations": {
        "populations": {
            "a": {"discount": 1, "running": [WELL, fg.Price("0.2*b + 0.3*a")]},
            "b": {"boundaries": {"left": "exit"}, "running": fg.Price("1 + 0.3*b")},
        }
    },
    "own flow": {"flow": "self", "running": fg.Energy(weight=5), "target": "0.5 + x"},
    "discounted": STEADY | {"discount": 0.5, "running": [WELL, fg.Congestion(weight=0.2)]},
    "fed": STEADY | {"source": 1, "boundaries": {"right": "exit"}, "running": fg.Price("1 + q")},
}


def line(cells, **changes):
    return fg.Problem(fg.Box([(0, 1)], cells), **PLAIN | changes)


def jam(cells=30, dim=1, **changes):
    crowd = {"diffusion": 0, "players": "selfish", "control": {"mobility": "1/(0.3 + q)"}}
    crowd["initial"] = fg.Gaussian([0.3] * dim, std=0.12, mass=1)
    return fg.Problem(fg.Box([(0, 1)] * dim, cells), **PLAIN | crowd | changes)


def assert_sound(solution):
    assert solution.converged
    assert solution.summary["min_density"] >= 0
    assert solution.summary["mass_drift"] < (1e-6 if solution.problem.steady else 1e-12)


@pytest.mark.parametrize("name", GAMES)
def test_it_tends_to_the_high_order_answer(name):
    exact = fg.solve(line(24, **GAMES[name]), steps=40, monotone=False, saddle_test="never")
    runs = [fg.solve(line(n, **GAMES[name]), steps=n // 2, monotone=True) for n in (60, 120)]
    coarse, fine = (run.cost.total - exact.cost.total for run in runs)
    assert_sound(runs[1])
    assert abs(2 * fine - coarse) < 0.2 * abs(coarse) + 3e-4 * exact.cost.scale
    field, x = "value" + "_a" * (name == "populations"), np.linspace(0.2, 0.8, 5)
    wanted, coarse, fine = (run.evaluate(field, x, 0) for run in (exact, *runs))
    assert 2 * fine - coarse == pytest.approx(wanted, abs=0.01 * abs(wanted).max())


@pytest.mark.parametrize(
    ("name", "total", "centre", "tolerance"),
    [("four-doors", 2**0.5 / 6, None, 0.01), ("jam-quiet", 0.1859, 0.3970, 0.04)],
)
def test_cases_with_kinks_and_fronts(name, total, centre, tolerance):
    """The jam's values are those of upwind differences, extrapolated."""
    case = read_case(str(CASES / f"{name}.toml"))
    solution = fg.solve(case.problem, **vars(case.settings))
    assert_sound(solution)
    assert solution.cost.total == pytest.approx(total, rel=tolerance)
    assert centre is None or solution.integrate("x*q", 1) == pytest.approx(centre, rel=tolerance)


@pytest.mark.parametrize("name", ["four-doors", "jam-quiet", "jam-steep"])
def test_ten_cells_are_enough_to_converge(name):
    case = read_case(str(CASES / f"{name}.toml"))
    problem = case.problem.replace(domain=dataclasses.replace(case.problem.domain, cells=10))
    assert_sound(fg.solve(problem, **vars(case.settings)))


@pytest.mark.parametrize("number", [0, 3, 6, 22, 24, 38, 47])
def test_random_games_converge(number):
    _, problem, settings = draw(1, number)
    assert_sound(fg.solve(problem, **settings))


def test_the_forward_step_is_the_transpose_of_the_backward_one():
    """Only then is the cost that the density pays minus the mean of φ at the start."""
    problem = fg.Problem(
        scattered_box((1, 1), 9),
        **PLAIN | {"initial": "1 + x*y", "flow": {"velocity": ["y", "-0.3"]}, "decay": "x"},
        terminal=fg.Potential("abs(x - y)"),
    )
    solution = fg.solve(problem, monotone=True, steps=7)
    mesh, record = solution.record.basis.mesh, solution.record
    volumes = np.bincount(record.basis.cell_dofs.ravel(), mesh.sizes.repeat(3) / 3)
    mean = (record.level("density", 0) * record.level("value", 0)) @ volumes
    assert solution.cost.total == pytest.approx(-mean.item(), rel=1e-9)


def test_a_wall_holds_the_agents_who_run_into_it():
    """All reach the wall by T: from x that costs (1 − x)²/2T, less the prize of 4."""
    problem = line(200, diffusion=0, initial=1, running=[], terminal=fg.Potential("-4*x"))
    solution = fg.solve(problem, monotone=True, steps=200)
    assert solution.cost.total == pytest.approx(1 / 6 - 4, abs=0.02)
    assert solution.integrate("x*q", 1) == pytest.approx(1, abs=0.005)


def test_nobody_takes_an_exit_that_costs_more_than_staying():
    boundaries = {"left": fg.Exit(1000)}
    problem = line(20, diffusion=0, initial=1, running=fg.Potential(1), boundaries=boundaries)
    assert fg.solve(problem, monotone=True, steps=5).cost.total == pytest.approx(1, rel=1e-12)


def test_a_bang_bang_steady_state():
    """The game of Osborne and Smears, with H = |p|, has φ(0) = −1.345010."""
    problem = fg.Problem(
        fg.Box([(-1, 1)], 1000),
        **PLAIN | STEADY | {"diffusion": 0.1, "initial": 1, "running": fg.Price("q + 1")},
        source=1,
        players="selfish",
        control=fg.Control(mobility=1e5, limit=1),
        boundaries={"left": "exit", "right": "exit"},
    )
    assert fg.solve(problem, monotone=True).value([0.0]) == pytest.approx(-1.345010, rel=3e-3)


def test_agents_who_never_leave_have_no_steady_state():
    stuck = STEADY | {"diffusion": 0, "source": 1, "boundaries": {"right": fg.Exit(1)}}
    with pytest.raises(fg.NotConverged, match="o steady state"):
        fg.solve(line(10, **stuck, running=[]), monotone=True)


def test_on_a_sphere_agents_walk_the_great_circles():
    """Each pays a quarter of the square of its angle from the pole, whose mean is (π² − 4)/2."""
    errors = []
    for cells in (6, 12):
        problem = fg.Problem(
            fg.Sphere(radius=1, cells=cells),
            **PLAIN | {"diffusion": 0, "initial": 1 / (4 * np.pi), "running": []},
            terminal=fg.Potential("acos(max(min(z, 1), -1))^2 / 2"),
        )
        exact = (np.pi**2 - 4) / 2 / 4
        errors.append(fg.solve(problem, monotone=True, steps=2 * cells).cost.total / exact - 1)
    assert abs(errors[1]) < 0.1
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.3)


def test_multigrid_finds_what_the_factors_find():
    problem = jam(12, 2, boundaries={"right": "exit"}, running=fg.Price("1 + smooth(q, 0.2)"))
    direct, iterated = (
        fg.solve(problem, monotone=True, steps=12, linear_solver=solver, tolerance=1e-6)
        for solver in ("direct", "multigrid")
    )
    assert iterated.sweeps > direct.sweeps
    assert iterated.cost.total == pytest.approx(direct.cost.total, rel=1e-6)


def test_obtuse_angles_at_a_wall_are_named():
    box = fg.Box([(0, 1), (0, 1)], [2, 8], cell="triangle").data
    sheared = box.points + np.outer(box.points[:, 1], [1.5, 0])
    mesh = fg.Mesh(MeshData(sheared, box.cells, "triangle", box.masters, box.periods))
    solution = fg.solve(fg.Problem(mesh, **PLAIN | {"initial": 1}), monotone=True, steps=4)
    assert_sound(solution)
    assert any("obtuse angles" in warning for warning in solution.warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cap": 5}, "a cap"),
        ({"control": "flux"}, "a flux control"),
        ({"running": lambda q, dx: q**2 * dx}, "a cost in UFL"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(changes, words):
    with pytest.raises(fg.InputError, match=f"monotone: .*{words}"):
        fg.solve(line(8, **changes), monotone=True)


class TestFallingBack:
    def test_where_no_other_method_serves(self):
        solution = fg.solve(jam(10), steps=10)
        assert solution.settings.monotone and "took the monotone one" in solution.warnings[0]
        assert solution.cost.total == fg.solve(jam(30), steps=10, monotone=True).cost.total
        with pytest.raises(fg.InputError, match="convex"):
            fg.solve(jam(10), monotone=False)

    def test_where_the_elements_cannot_hold_the_kink(self):
        """Each agent pays √2 times its distance from the nearer end."""
        doors = {"left": "exit", "right": "exit"}
        game = {"diffusion": 1e-4, "initial": 1, "running": fg.Price("1 + q/1e4")}
        problem = line(16, **game, boundaries=doors, control={"mobility": "1 + q/1e4"})
        assert not fg.solve(problem, steps=20, monotone=False, strict=False).converged
        solution = fg.solve(problem, steps=20)
        assert solution.summary["monotone"] and "took the monotone one" in solution.warnings[0]
        assert solution.cost.total == pytest.approx(2**0.5 / 4, rel=0.01)

    def test_such_a_run_resumes_with_the_problem_that_it_began_with(self, workplace):
        problem = jam(10, initial=lambda x: 2 - 2 * x[0])
        fg.solve(problem, steps=10, max_sweeps=3, strict=False, output="run")
        resumed = fg.resume("run", problem, max_sweeps=100)
        assert resumed.cost.total == pytest.approx(fg.solve(problem, steps=10).cost.total, rel=1e-4)

    def test_not_where_they_converge(self):
        assert "monotone" not in fg.solve(line(12), steps=10).summary


class TestTheError:
    """The exact cost of reaching the nearer of two goals is 1/192."""

    @staticmethod
    def problem(cells):
        terminal = fg.Potential("min((x - 0.25)^2, (x - 0.75)^2) / 2")
        return line(cells, diffusion=0, initial=1, running=[], terminal=terminal)

    def test_the_estimate_knows_the_order(self):
        solution = fg.solve(self.problem(80), monotone=True, steps=20, estimate_error=True)
        error, estimate = solution.cost.total - 1 / 192, solution.summary["error"]
        assert estimate["total"] == pytest.approx(error, rel=0.1)
        assert abs(estimate["extrapolated"] - 1 / 192) < 0.1 * error
        assert any("first order" in warning for warning in solution.warnings)

    def test_an_accuracy_is_met(self):
        solution = fg.solve(self.problem(20), monotone=True, steps=10, accuracy=0.02)
        assert solution.cost.total == pytest.approx(1 / 192, rel=0.02)

    def test_cells_are_refined_where_the_agents_are(self):
        start = fg.Gaussian([0.2], std=0.03, mass=1)
        problem = line(40, diffusion=0, initial=start, running=fg.Potential("abs(x - 0.27)"))
        mesh = fg.solve(problem, monotone=True, steps=20, accuracy=0.05).record.basis.mesh
        centres = mesh.points[mesh.cells, 0].mean(axis=1)
        assert mesh.sizes[centres > 0.6].min() > 4 * mesh.sizes[abs(centres - 0.27) < 0.02].min()


class TestRuns:
    @pytest.mark.parametrize("most", [1000, 4])
    def test_the_control_costs_what_the_run_reports(self, most):
        solution = fg.solve(jam(), monotone=True, steps=15, max_sweeps=most, strict=False)
        assert solution.converged == (most > 4) and solution.summary["feasible"]
        again = fg.simulate(solution.problem, solution, steps=15)
        assert again.cost.total == pytest.approx(solution.cost.total, rel=1e-5)

    def test_a_given_control_moves_the_mean_at_its_speed(self):
        start = fg.Gaussian([0.3], std=0.03, mass=1)
        problem = line(100, diffusion=0, initial=start, running=[], control={"limit": 0.1})
        solution = fg.simulate(problem, ["0.2"], monotone=True)
        assert solution.integrate("x*q", 1) == pytest.approx(0.5, abs=1e-6)
        assert solution.cost.control == pytest.approx(0.02)
        assert any("control.limit" in warning for warning in solution.warnings)

    def test_one_that_was_cut_short_resumes(self, workplace):
        whole = fg.solve(jam(), monotone=True, steps=15)
        fg.solve(jam(), monotone=True, steps=15, max_sweeps=6, strict=False, output="run")
        resumed = fg.resume("run", max_sweeps=100)
        assert resumed.cost.total == pytest.approx(whole.cost.total, rel=1e-4)
        assert resumed.sweeps < 6 + whole.sweeps
        assert fg.load("run").density([0.4], 0.5) == resumed.density([0.4], 0.5)

    def test_particles_pay_what_the_density_pays(self):
        problem = jam(200, diffusion=0.002)
        solution = fg.solve(problem, monotone=True, steps=50, particles=4000)
        assert solution.particles.cost == pytest.approx(solution.cost.total, rel=0.04)

    def test_two_ranks_give_the_same_answer(self, mpirun, tmp_path):
        options = "monotone=True, steps=8, estimate_error=True"
        problem = (
            "fg.Problem(fg.Box([(0, 1)] * 2, 6), diffusion=0, horizon=1, flow='none', initial=1, "
            "players='selfish', boundaries={'left': 'exit'}, running=fg.Price('1 + q'))"
        )
        script = (
            f"import femfg as fg, json; p = {problem}; s = fg.solve(p, {options}, output='run')\n"
            "r = fg.simulate(p, 'run', steps=8)\n"
            "found = [s.summary['error']['total'], r.cost.total, s.integrate('x*q', 0.5)]\n"
            "if s.record.comm.rank == 1: print(json.dumps(found))"
        )
        done = mpirun(2, "-c", script, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        alone = eval(f"fg.solve({problem}, {options})")
        wanted = [alone.summary["error"]["total"], alone.cost.total, alone.integrate("x*q", 0.5)]
        assert json.loads(done.stdout) == pytest.approx(wanted, rel=1e-6)
        assert fg.load(tmp_path / "run").cost.total == pytest.approx(alone.cost.total, rel=1e-12)
