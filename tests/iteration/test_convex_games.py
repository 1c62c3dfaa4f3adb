"""The convex method on games with losses, populations and steady states."""

from mpi4py import MPI

import numpy as np
import pytest
from problems import GAMES_EXPECTED, game_case

import femfg as fg
from femfg.discretization.convex.kinetic import Kinetic, newton_program
from femfg.discretization.game import Game
from femfg.discretization.system import System
from femfg.iteration import methods
from femfg.problem.dynamics import Steering
from femfg.problem.settings import Settings
from femfg.problem.terms import dot

CORRIDOR = {"left": fg.Inflow(0.8), "right": fg.Exit(0.1)}
STEADY = {"horizon": np.inf, "initial": 1}


def line(cells=12, **changes):
    arguments = {"diffusion": 0, "horizon": 1, "flow": "none", "initial": "1 + 0.5*cos(pi*x)"}
    return fg.Problem(fg.Box([(0, 1)], cells), **arguments | changes)


@pytest.mark.parametrize(
    "name", ["ito-discount-1d", "exits-1d", "ergodic-1d", "discounted-steady-1d"]
)
def test_it_meets_independent_solvers(name):
    coarse = {"domain": {"cells": [16]}, "discretization": {"steps": 24}}
    problem, settings = game_case(name, solver={"method": "convex"}, **coarse)
    solution, expected = fg.solve(problem, **settings), GAMES_EXPECTED[name]
    parts = [expected[part] for part in ("control", "running", "terminal")]
    np.testing.assert_allclose(solution.cost, parts, atol=4e-3 * sum(parts))
    assert solution.cost.total == pytest.approx(expected["total"], rel=2e-3)
    value = solution.value(expected["points"], solution.times[-1] / 2)
    np.testing.assert_allclose(
        value, expected["value"], atol=0.03 * np.abs(expected["value"]).max()
    )
    for key in {"final_mass", "ergodic_constant"} & set(expected):
        assert solution.summary[key] == pytest.approx(expected[key], abs=2e-3)
    assert solution.summary["mass_drift"] < 2e-3 and not solution.warnings


CLOSED_FORMS = {
    # Where waiting costs 2, agents walk at the speed 2, and pay 2 for each unit of the way.
    "exit": (
        {"initial": "4*(0.5 < x < 0.75)", "running": fg.Potential(2), "horizon": 0.6}
        | {"boundaries": {"left": fg.Exit(0.3), "right": fg.Exit(0.1)}},
        {"total": 0.85, "outflow": {"left": 0, "right": 1}},
    ),
    # Those who live at the time t move at the speed 0.3 e^(t − 1).
    "decay": (
        {"initial": fg.Gaussian([0.4], std=0.08, mass=1), "decay": 1}
        | {"terminal": fg.Potential("-0.3*x")},
        {"total": -0.12 / np.e - 0.045 * (np.e - 1) / np.e**2, "final_mass": 1 / np.e},
    ),
    # q = max(4 − 8x, 0).
    "ergodic": (
        STEADY | {"running": [fg.Congestion(), fg.Potential("8*x")]},
        {"total": 8 / 3, "ergodic_constant": 4},
    ),
    "ergodic at its cap": (STEADY | {"cap": 2, "running": fg.Potential("x")}, {"total": 0.25}),
    # The cap raises the speed from 2 to 4.
    "stream at its cap": (
        STEADY | {"cap": 0.2, "boundaries": CORRIDOR, "running": fg.Potential(2)},
        {"total": 1.6 + 0.4 + 0.08, "final_mass": 0.2, "outflow": {"right": 0.8}},
    ),
    "steady decay": (
        STEADY | {"decay": 2, "source": "x", "running": fg.Potential(1e4)},
        {"total": 2500, "final_mass": 0.25},
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_with_no_diffusion(name):
    changes, expected = CLOSED_FORMS[name]
    solution = fg.solve(line(16, **changes), steps=24, tolerance=0.01)
    for key, wanted in expected.items():
        found = (solution.summary | solution.summary["cost"])[key]
        assert found == pytest.approx(wanted, rel=3e-3, abs=1e-4), key
    assert solution.summary["mass_drift"] < 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        STEADY | {"boundaries": CORRIDOR, "discount": 0.7},
        {"boundaries": {"left": "free-slip"}, "initial": "x*(2 - x)"},
        {"diffusion": "0.02 + 0.1*x*t + 0.05*(1 - t)*(1 - x)", "decay": "3*x*t", "source": "x"},
        {"flow": {"vorticity": "1 + 0.5*cos(pi*x)"}, "on": "flow", "running": fg.Entropy()},
        {"players": "selfish", "running": fg.Price("0.1*q^2 + x")},
    ],
    ids=["steady exit", "free-slip", "fields in time", "on flow", "selfish"],
)
def test_it_agrees_with_the_other_methods(changes):
    running = [fg.Congestion(weight=0.4), fg.Potential("2*(x - 0.7)^2")]
    problem = line(**{"diffusion": 0.07, "running": running} | changes)
    found = fg.solve(problem, steps=16, method="convex", tolerance=0.005)
    other = fg.solve(problem, steps=32)
    np.testing.assert_allclose(found.cost, other.cost, atol=3e-3 * other.cost.scale)
    for key in {"final_mass", "mass_balance", "outflow"} & set(other.summary):
        assert found.summary[key] == pytest.approx(other.summary[key], abs=3e-3), key
    assert found.summary.get("exploitability", 0) < 0.01 * found.cost.scale


def test_a_small_population_is_solved_as_well_as_a_large_one(workplace):
    """Each moves a Gaussian by 0.3, and the second has a wind of 0.1 and a discount."""

    def moved(mass):
        ends = (fg.Gaussian([x], std=0.08, mass=mass) for x in (0.35, 0.65))
        return dict(zip(("initial", "target"), ends, strict=True))

    small = {"flow": {"velocity": [0.1]}, "discount": 0.5, "control": {"mobility": 2}, "cap": 6e-6}
    problem = line(16, terminal=fg.Exact(), populations={"a": moved(1), "b": moved(1e-6) | small})
    fg.solve(problem, steps=12, max_sweeps=2, strict=False, output="run")
    summary = fg.resume("run", max_sweeps=100, tolerance=0.01).summary
    assert summary["cost_a"]["total"] == pytest.approx(0.045, rel=3e-3)
    assert summary["cost_b"]["total"] == pytest.approx(5e-9 / np.expm1(0.5), rel=3e-3)
    assert summary["final_mass_b"] == pytest.approx(summary["mass_b"], rel=1e-9)
    assert np.sum(list(summary["spending"].values())) == pytest.approx(summary["cost"]["total"])


def test_the_error_at_an_avoided_exit_is_estimated():
    """By Hopf and Cole, e^(φ/2D) solves the backward heat equation."""
    diffusion, toll = 0.05, 1.0
    x, k = np.linspace(0, 1, 2001), (np.arange(60) + 0.5) * np.pi
    modes, wall = np.cos(np.outer(k, x)), np.exp(-toll / (2 * diffusion))
    amplitudes = 2 * np.trapezoid(modes * (np.exp(x) - wall), x) * np.exp(-diffusion * k**2)
    value = 2 * diffusion * np.log(wall + amplitudes @ modes)
    problem = line(
        diffusion=diffusion,
        initial="2*(1 - x)",
        terminal=fg.Potential("-0.1*x"),
        boundaries={"right": fg.Exit(toll)},
    )
    solution = fg.solve(problem, steps=8, method="convex", tolerance=0.05, strict=False)
    error = -np.trapezoid(2 * (1 - x) * value, x) - solution.cost.total
    assert 1 / 3 < solution.summary["health"]["shut_exit"] * solution.cost.scale / error < 3
    assert solution.summary["outflow"]["right"] >= 0 and "an exit" in " ".join(solution.warnings)


@pytest.mark.parametrize("changes", [{}, {"diffusion": 0.1, "cap": 1.7}, {"decay": 0.6}])
def test_constants_in_the_costs_change_neither_the_control_nor_the_sweeps(changes):
    def solved(constant):
        running = [fg.Potential(f"x + {constant}"), fg.Congestion(weight=0.5)]
        problem = line(8, running=running, terminal=fg.Potential(-constant / 3), **changes)
        return fg.solve(problem, steps=8, tolerance=0.02)

    plain, raised = solved(0), solved(1e6)
    assert raised.sweeps == plain.sweeps
    assert raised.cost.control == pytest.approx(plain.cost.control, rel=1e-4)


def test_it_converges_where_no_control_is_needed():
    assert fg.solve(line(8, diffusion=0.1, cap=3), steps=12, max_sweeps=40).cost.total < 1e-7
    start, end = (fg.Gaussian([x], std=0.12, mass=1) for x in (0.25, 0.75))
    carried = {"initial": start, "target": end, "terminal": fg.Exact(), "flow": {"velocity": [0.5]}}
    problem = line(**carried).replace(domain=fg.Torus([(0, 1)], 12))
    assert fg.solve(problem, steps=16, max_sweeps=100).cost.total < 2e-5


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": 0.1, "cap": 1.6, "running": fg.Potential("3*x")},
        {"decay": 1, "running": [fg.Congestion(weight=2), fg.Potential("x")]},
        {"diffusion": 0.06, "boundaries": {"left": "exit"}, "running": fg.Potential(0.5)},
    ],
    ids=["cap", "decay", "exit"],
)
def test_a_simulation_of_the_control_has_the_cost(changes):
    problem = line(16, **changes)
    run = fg.solve(problem, steps=16, method="convex", tolerance=0.01)
    again = fg.simulate(problem, run, steps=16)
    np.testing.assert_allclose(again.cost, run.cost, atol=3e-3 * run.cost.scale)


def test_a_simulation_may_miss_an_exact_target_and_the_summary_says_so():
    """A strip moves by a half."""
    strips = {"initial": "4*(x < 0.25)", "target": "4*(0.5 < x < 0.75)", "terminal": fg.Exact()}
    problem = line(**strips).replace(domain=fg.Box([(0, 1), (0, 1)], (8, 2)))
    run = fg.solve(problem, steps=12, tolerance=0.02)
    again = fg.simulate(problem, run, steps=12, strict=False).cost
    assert [run.cost.total, again.control] == pytest.approx([0.125, 0.125], rel=0.01)
    assert again.terminal == np.inf and "may miss" in run.summary["reason"]


class Skewed(fg.Control):
    """H has a dead zone, a direction, and grows exponentially."""

    def hamiltonian(self, p, m):
        return m * np.maximum(np.sqrt(dot(p, p)) - 0.5, 0) ** 2 + np.exp(p[0] / 9) + 0.3 * p[1]


@pytest.mark.parametrize(
    "control", [fg.Control(exponent=4), fg.Control(exponent=1.3), fg.Control(limit=0.7), Skewed()]
)
def test_the_proximal_step_solves_its_equation_from_any_guess(control):
    random = np.random.default_rng(5)
    q, mobility = 10 ** random.uniform(-2, 2, (2, 1, 500))
    flux, drift, guess = random.normal(size=(3, 2, 1, 500)) * 10 ** random.uniform(-2, 1, 500)
    program = newton_program(Steering(control, positive=True), 2)
    motion = Kinetic(program, mobility, drift).prox(flux, q, 0.6, guess * (q > 0.1))
    shifts = np.eye(2)[:, :, None, None] * 1e-6 * np.linalg.norm(motion.slope, axis=0)
    rises = [
        control.hamiltonian(motion.slope + h, mobility)
        - control.hamiltonian(motion.slope - h, mobility)
        for h in shifts
    ]
    missed = 0.6 * motion.slope + q * (drift + rises / (2 * shifts[0, 0])) - flux
    sizes = np.linalg.norm([flux, 0.6 * motion.slope], axis=(0, 1))
    assert (np.linalg.norm(missed, axis=0) < 0.01 * sizes).all()


@pytest.mark.parametrize(
    ("changes", "order"),
    [({}, ["anderson", "convex"]), ({"decay": 1}, ["anderson", "descent", "convex"])],
)
def test_auto_gives_up_its_second_method_only_for_plain_transport(changes, order, monkeypatch):
    problem = line(diffusion=0.1, running=fg.Congestion(), **changes)
    system = System(Game(problem, Settings(steps=4), MPI.COMM_WORLD))
    monkeypatch.setattr(type(system.coupled), "linear_method", "gmres", raising=False)
    assert methods.choose(system) == order


def test_the_last_density_is_right_where_no_terminal_cost_holds_it():
    problem = fg.Problem(
        fg.Box([(0, 1)], 8),
        diffusion=0.1,
        horizon=1,
        flow="none",
        initial="1 + 0.4*cos(pi*x)",
        running=[fg.Congestion(weight=0.3), fg.Potential("0.2*sin(5*x)")],
        terminal=fg.Potential("0.05*cos(7*x)"),
    )
    x = np.linspace(0, 1, 21)
    found, exact = (
        fg.solve(problem, steps=20, method=m).density(x, 1) for m in ("convex", "newton")
    )
    assert found == pytest.approx(exact, rel=0.02)
