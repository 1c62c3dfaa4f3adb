"""Exits, congestion, selfish players, several populations and steady states."""

import json

import numpy as np
import pytest
from problems import GAMES, GAMES_EXPECTED, MESHES, assert_meets_game, game_case, small
from scipy.linalg import solve_banded

import femfg as fg

LINE = fg.Box([(0, 1)], 24)
START = fg.Gaussian([0.4], std=0.1, mass=1)


def room(**changes):
    arguments = {"diffusion": 0.05, "horizon": 1, "flow": "none", "initial": START}
    arguments |= {"boundaries": {"right": "exit"}, "running": fg.Potential(1)}
    return fg.Problem(changes.pop("domain", LINE), **arguments | changes)


@pytest.mark.parametrize("name", [name for name in GAMES_EXPECTED if name.endswith("-1d")])
def test_the_cases_meet_their_values(name):
    problem, settings = game_case(name)
    solution = fg.solve(problem, **settings)
    assert_meets_game(solution, name)
    assert not solution.warnings and solution.summary["mass_drift"] < 1e-6
    assert solution.summary.get("exploitability", 0) < 1e-8


def test_a_round_room():
    problem, settings = game_case("round-room-2d", domain={"mesh": MESHES / "disc.msh"})
    assert_meets_game(fg.solve(problem, **settings), "round-room-2d")


def cole_hopf(diffusion, toll, fine):
    """The cost of `room` with two exits, from the heat equation that e^(φ/2D) obeys."""
    x = np.linspace(0, 1, 1001)
    weights, costs = np.exp(-((x - 0.4) ** 2) / 0.02), []
    for steps in (400, 800):
        rate, theta = diffusion / steps / x[1] ** 2, np.full(len(x), np.exp(-fine / 2 / diffusion))
        bands = np.outer([-rate, 1 + 2 * rate, -rate], np.ones(len(x)))
        bands[0, :2], bands[1, [0, -1]], bands[2, -2:] = 0, 1, 0
        for _ in range(steps):
            theta *= np.exp(-0.5 / diffusion / steps)
            theta[[0, -1]] = np.exp(-toll / 2 / diffusion), 1
            theta = solve_banded((1, 1), bands, theta)
        costs.append(-2 * diffusion * np.log(abs(theta) + 1e-300) @ weights / weights.sum())
    return 2 * costs[1] - costs[0]


@pytest.mark.parametrize(("toll", "fine"), [(0.2, 0), (10, 0), (0, 8)])
def test_tolls_and_fines_that_make_thin_layers(toll, fine):
    ways = {"left": fg.Exit(toll), "right": fg.Exit()}
    problem = room(domain=fg.Box([(0, 1)], 96), boundaries=ways, terminal=fg.Potential(fine))
    solution = fg.solve(problem)
    assert solution.cost.total == pytest.approx(cole_hopf(0.05, toll, fine), rel=5e-4)
    paid = toll * solution.summary["outflow"]["left"] + fine * solution.summary["final_mass"]
    assert solution.cost.terminal == pytest.approx(paid, abs=1e-9)


def test_an_exit_that_is_shunned_at_close_quarters_draws_a_warning():
    problem = room(boundaries={"left": fg.Exit(0.5)}, initial=fg.Gaussian([0.15], std=0.1, mass=1))
    coarse, fine = (
        fg.solve(problem.replace(domain=fg.Box([(0, 1)], cells), running=()), steps=40)
        for cells in (24, 400)
    )
    assert "shun an exit" in coarse.warnings[0] and not fine.warnings
    estimate = coarse.summary["health"]["shut_exit"]
    assert 0.5 < (fine.cost.total / coarse.cost.total - 1) / estimate < 2


@pytest.mark.parametrize("diffusion", [1e-2, 1e-3, 1e-5])
def test_a_stream_leaves_without_ringing(diffusion):
    ways = {"left": fg.Inflow(1.5), "right": "exit"}
    problem = room(diffusion=diffusion, horizon=np.inf, flow={"velocity": [2]}, boundaries=ways)
    solution = fg.solve(problem.replace(running=(), initial=1), tolerance=1e-5)
    q = solution.density(np.linspace(0, 1, 500))
    assert abs(q[:400] / 0.75 - 1).max() < 0.02 and 0 <= q.min() <= q.max() < 0.75 * 1.12
    assert solution.outflow("right")[1] == pytest.approx([1.5])


def test_the_outflow_and_the_balance_of_a_decaying_mode():
    problem = room(initial="cos(pi*x/2)", running=(), decay=0.3, diffusion=0.2)
    run = fg.simulate(problem)
    times, rates = run.outflow("right")
    rate = 0.2 * np.pi**2 / 4 + 0.3
    np.testing.assert_allclose(rates, 0.1 * np.pi * np.exp(-rate * times), rtol=1e-3)
    lost = 2 / np.pi * (1 - np.exp(-rate))
    wanted = {
        "source": 0,
        "inflow": 0,
        "decay": 0.3 / rate * lost,
        "outflow": (1 - 0.3 / rate) * lost,
    }
    assert run.summary["mass_balance"] == pytest.approx(wanted, rel=1e-4)
    with pytest.raises(fg.InputError, match="no exit 'door'.*right"):
        run.outflow("door")


def test_a_steady_state_with_a_cubic_cost_is_the_middle_of_a_long_run():
    costs = [fg.Congestion(weight=0.5), fg.Potential("sin(2*pi*x) / 3")]
    problem = room(boundaries={}, initial=1, running=costs, control={"exponent": 3}, diffusion=0.1)
    steady, long = (
        fg.solve(problem.replace(horizon=end), steps=40, damped_steps=20) for end in (np.inf, 8)
    )
    x = np.linspace(0, 1, 9)
    np.testing.assert_allclose(steady.density(x), long.density(x, 4), rtol=5e-3)


def test_a_discount_that_the_steps_miss_draws_a_warning():
    assert "discount times" in fg.solve(room(discount=9), steps=20).warnings[0]


def test_nobody_is_steered_where_the_mobility_is_zero():
    solution = fg.solve(room(control={"mobility": "x > 0.5"}), steps=20)
    control = solution.control([0.2, 0.8], 0.5)[:, 0]
    assert abs(control[0]) < 1e-3 and control[1] > 0.5


def test_the_price_of_anarchy_from_either_side(command):
    wanted = (
        GAMES_EXPECTED["jam-selfish-1d"]["total"] / GAMES_EXPECTED["jam-cooperative-1d"]["total"]
    )
    coarse = ["--set", "domain.cells=16", "--set", "discretization.steps=40"]
    status, said = command(
        "solve -o run --price-of-anarchy", str(GAMES / "jam-selfish-1d.toml"), *coarse
    )
    assert status == 0 and "anarchy    price 1.008" in said, said
    problem = fg.load("run").problem.replace(players="cooperative")
    for solution in (fg.load("run"), fg.solve(problem, steps=40, price_of_anarchy=True)):
        assert solution.summary["price_of_anarchy"] == pytest.approx(wanted, abs=1e-4)


def test_an_agent_can_gain_until_the_game_is_solved():
    # The first sweep has no control, and the best reply to it is a game with a given price.
    problem = room(boundaries={}, players="selfish", running=fg.Price("0.5*q"), diffusion=0.3)
    early = fg.solve(problem, max_sweeps=1, strict=False, method="anderson")

    def price(x, t):
        return 0.5 * early.density(x[0], t)

    reply = fg.solve(problem.replace(running=fg.Potential(price)))
    gain = early.cost.total - reply.cost.total
    assert early.summary["exploitability"] == pytest.approx(gain, rel=1e-3) and gain > 1e-4


def test_selfish_players_ignore_the_flow_that_they_induce():
    settings = {"steps": 8, "degree": 2, "tolerance": 1e-4}
    selfish = fg.solve(small(players="selfish"), price_of_anarchy=True, **settings)
    assert 1 + 1e-6 < selfish.summary["price_of_anarchy"] < 1.1
    newton = fg.solve(small(players="selfish"), method="newton", **settings)
    np.testing.assert_allclose(newton.cost, selfish.cost, rtol=1e-4)


def test_crowds_that_ignore_each_other_are_separate_games(workplace):
    own = {
        "Slow": {
            "control": {"mobility": "1/(1 + q)"},
            "discount": 0.9,
            "flow": {"velocity": ["x"]},
        },
        "late": {"diffusion": "0.1 + x/9", "initial": 0, "boundaries": {"left": fg.Inflow("t")}},
    }
    settings = {"steps": 12, "grading": 0.5, "damped_steps": 1, "tolerance": 1e-5}
    fg.solve(room(populations=own), output="run", **settings)
    both = fg.load("run")
    for name, changes in own.items():
        ways = {"boundaries": {"right": "exit"} | changes.get("boundaries", {})}
        alone = fg.solve(room(**changes | ways), **settings)
        assert both.summary[f"cost_{name}"] == pytest.approx(alone.summary["cost"], rel=1e-4)
        np.testing.assert_allclose(both.outflow(population=name), alone.outflow(), atol=1e-4)
        for field in ("density", "value", "control", "velocity"):
            found = both.evaluate(f"{field}_{name}", [0.3, 0.7], 0.6)
            np.testing.assert_allclose(found, alone.evaluate(field, [0.3, 0.7], 0.6), atol=1e-3)


def test_two_halves_of_a_crowd_induce_one_flow():
    whole = small(
        fg.Torus([(0, 4)], 8), running=fg.Price("q"), terminal=fg.Potential("sin(pi*x/2)")
    )
    half = {"initial": fg.Gaussian([1.4], std=1, peak=0.65), "running": fg.Price("a + b")}
    halves = whole.replace(populations={"a": half, "b": half})
    costs = [fg.solve(problem, steps=8, tolerance=1e-6).cost for problem in (whole, halves)]
    np.testing.assert_allclose(*costs, rtol=1e-5)


@pytest.mark.parametrize(
    ("price", "term"),
    [
        ("log(q)", fg.Entropy()),
        (lambda q: q**2 / 3, fg.Congestion(exponent=3)),
        ("integral(x*q)^2", lambda q, x, integral: integral(x[0] * q) ** 2),
    ],
    ids=["logarithm", "function", "integral"],
)
def test_a_planners_price_is_a_cost_term(price, term):
    priced, stated = (
        fg.solve(room(boundaries={}, running=running), steps=20, tolerance=1e-5)
        for running in (fg.Price(price), term)
    )
    np.testing.assert_allclose(priced.cost, stated.cost, rtol=1e-4)


def _nested(q, x, dx, integral):
    return (x[1] - integral(q * (x[0] - integral(x[1] * q)) ** 2)) ** 2 * q * dx


CROWDS = {
    "a": {"discount": 0.6, "control": {"mobility": "1/(1 + a + b)"}, "running": fg.Price("b^2")},
    "b": {"diffusion": 0.4, "boundaries": {"top": fg.Exit("x")}, "running": fg.Energy()},
}
FORMS = {
    "congestion": {"control": {"mobility": "(1 + x*t) / (1 + smooth(q, 0.5))^0.75"}},
    "power": {"control": {"mobility": "1/(1 + q)", "exponent": 1.4}},
    "limit": {"control": {"mobility": "2/(1 + q)", "limit": 0.05}},
    "doors": {
        "boundaries": {"left": fg.Exit("0.3*y*t"), "top": fg.Inflow("x"), "right": fg.Exit(9)}
    },
    "noise": {
        "diffusion": "0.3 + x*t/9",
        "ito": True,
        "discount": 1.2,
        "source": "y",
        "decay": "x",
    },
    "prices": {
        "running": fg.Price("smooth(q, 0.3)^2 * x"),
        "terminal": fg.Price("integral(q*y)*q"),
    },
    "drift": {"flow": {"velocity": ["integral(x*q) / 9", "y * q / 4"]}},
    "ufl": {"running": _nested},
    "crowds": {"populations": CROWDS},
}


def form(name):
    return small(fg.Box([(0, 4), (0, 3)], (4, 3), cell="triangle"), **FORMS[name])


@pytest.mark.parametrize("name", FORMS)
def test_every_cooperative_form_passes_the_taylor_test(name):
    assert fg.check_gradient(form(name), steps=3, degree=2)


@pytest.mark.parametrize("name", ["congestion", "limit", "doors", "noise", "prices", "drift"])
def test_the_methods_agree(name):
    first, *others = (
        fg.solve(form(name), steps=4, degree=2, method=method, tolerance=1e-5, strict=False)
        for method in ("anderson", "descent", "newton")
    )
    for other in (first, *others):
        assert other.residual < 1e-5
        assert other.cost.total == pytest.approx(first.cost.total, rel=1e-6)


def test_two_ranks_solve_the_same_games(mpirun):
    script = """
import json
from mpi4py import MPI
from test_games import fg, form, room
def costs(comm):
    shared = {"comm": comm, "steps": 4, "degree": 2, "strict": False, "tolerance": 1e-5}
    runs = [fg.solve(form("doors"), method="descent", **shared)]
    runs.append(fg.solve(form("crowds"), method="newton", saddle_test="never", **shared))
    steady = form("noise").replace(horizon=float("inf"), terminal=(), players="selfish")
    runs.append(fg.solve(steady, **shared))
    runs.append(fg.solve(room(terminal=fg.Potential(30)), **shared))
    return [[*run.cost, run.summary["final_mass"]] for run in runs]
both = costs(MPI.COMM_WORLD), costs(MPI.COMM_SELF)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(both))
"""
    result = mpirun(2, "-c", script, cwd=GAMES.parents[1] / "models")
    assert result.returncode == 0, result.stderr
    np.testing.assert_allclose(*json.loads(result.stdout), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["two-crowds-1d", "corridor-steady-1d"])
def test_a_run_is_resumed_restated_and_given_an_error(command, name):
    coarse = ["--set", "domain.cells=24", "discretization.steps=30", "solver.max_sweeps=2"]
    assert command("solve -o run", str(GAMES / f"{name}.toml"), *coarse)[0] == 3
    status, said = command("resume run --set solver.max_sweeps=99 --estimate-error")
    assert status == 0, said
    assert command("solve run/case.toml -o again")[0] == 0
    resumed, right = fg.load("run"), GAMES_EXPECTED[name]["total"]
    assert resumed.cost.total == pytest.approx(fg.load("again").cost.total, rel=1e-4)
    assert resumed.summary["error"]["extrapolated"] == pytest.approx(right, rel=1e-4)


def test_a_game_with_no_steady_state_says_so(command):
    # Staying inside earns more than it costs to keep away from the exit.
    status, said = command(
        "solve", str(GAMES / "corridor-steady-1d.toml"), "--set", "cost.running.value=-1"
    )
    assert status == 3 and "No steady state was found" in said, said


@pytest.mark.parametrize(
    ("name", "override", "words"),
    [
        (
            "exits-1d",
            "boundaries.door.kind=exit",
            "boundaries.door: the mesh has no boundary 'door'. Choose from: left, right",
        ),
        ("exits-1d", "boundaries.left.kind=hole", "boundaries.left.kind: 'hole' is unknown"),
        ("exits-1d", "cost.control.mobility=-1", "cost.control.mobility: must not be negative"),
        ("exits-1d", "cost.control.mobility=1-q", "cost.control.mobility: must not be negative"),
        ("exits-1d", "cost.control.exponent=1", "cost.control.exponent: must be above 1"),
        ("exits-1d", "model.horizon=inf", "cost.terminal: a steady state"),
        ("exits-1d", "model.source=x-1", "model.source: is -"),
        ("exits-1d", "model.diffusion=x-0.5", "model.diffusion: must be positive"),
        ("exits-1d", "model.decay=q", "Only a price, a mobility or a given velocity may use q"),
        ("neighbours-1d", "cost.running.value=smooth(q, x)", "must be a positive number"),
        ("neighbours-1d", "solver.method=descent", "which selfish players do not"),
        ("two-crowds-1d", "populations.red.running.value=green", "q, red, blue"),
        (
            "two-crowds-1d",
            "populations.blue.horizon=2",
            "populations.blue.horizon: must be the same",
        ),
        ("two-crowds-1d", "populations.green.decay=1", "populations.green.initial: is missing"),
        ("two-crowds-1d", "populations.sin.initial=1", "means something else in formulas"),
        ("two-crowds-1d", "populations.red.flow=self", "induce one flow together"),
        ("corridor-steady-1d", "boundaries.right.kind=wall", "has no way out"),
        (
            "corridor-steady-1d",
            "boundaries.left.flux=-1",
            "boundaries.left.flux: must not be negative",
        ),
        ("ergodic-1d", "discretization.backend=spectral", 'needs the backend "fem"'),
    ],
)
def test_bad_input_names_its_key(command, name, override, words):
    status, said = command("solve", str(GAMES / f"{name}.toml"), "--set", override)
    assert status == 2 and words in said, said
