"""The steady solver finds the state nearest to its first guess, and knows when it has."""

import math

import numpy as np
import pytest
from problems import on_a_line
from scipy.integrate import solve_bvp
from scipy.special import i0

import femfg as fg

D = 0.1


def steady(domain=None, **changes):
    return on_a_line(domain, horizon=math.inf, **changes)


def congested(constant=0.0, **changes):
    return steady(running=[fg.Potential(f"x + {constant}"), fg.Congestion(weight=0.2)], **changes)


def collocated_cost(discount=0.0, inflow=0.0):
    """Solve `congested` by collocation, between walls or from an inflow to an exit."""

    def rates(x, y, constant):
        value, slope, q, _, _ = y
        bend = (x + 0.2 * q + discount * value + constant[0] - slope**2 / 2) / D
        return [slope, bend, (q * slope - inflow) / D, q, q * (slope**2 / 2 + x + 0.1 * q)]

    def ends(left, right, constant):
        own = [right[2], constant[0]] if inflow else [right[1], right[3] - 1]
        return [left[1], left[3], left[4], right[0], *own]

    x = np.linspace(0, 1, 50)
    guess = np.array([0 * x, 0 * x, 1 - x, x, x])
    found = solve_bvp(rates, ends, x, guess, [0.0], tol=1e-7, max_nodes=10_000)
    assert found.success
    return found.y[4, -1]


@pytest.mark.parametrize("discount", [0, 0.03, 0.01, 1e-3, 1e-9])
def test_a_tiny_discount(discount):
    cost = fg.solve(congested(discount=discount)).cost.total
    assert cost == pytest.approx(collocated_cost(discount), abs=1e-6)


def test_a_large_constant():
    assert fg.solve(congested(1e6)).cost.total - 1e6 == pytest.approx(collocated_cost(), abs=1e-6)


@pytest.mark.parametrize("guess", [1e-6, 10, 100, 1e6])
def test_a_far_guess(guess):
    problem = congested(initial=guess, boundaries={"left": fg.Inflow(1), "right": "exit"})
    assert fg.solve(problem).cost.total == pytest.approx(collocated_cost(inflow=1), rel=1e-4)


@pytest.mark.parametrize(
    ("running", "constant"),
    [
        (fg.Price("log(q) - sin(2*pi*x)"), -math.log(i0(1))),
        ([fg.Entropy(), fg.Potential("-1 - sin(2*pi*x)")], -math.log(i0(1))),
        (fg.Price("q - 0.5*sin(2*pi*x)"), 1),
    ],
)
def test_little_diffusion(running, constant):
    """With none, the price is the same everywhere. That is Almulla, Ferreira and Gomes's game."""
    ring = fg.Torus([(0, 1)], 24)
    run = fg.solve(steady(ring, diffusion=1e-4, initial=1, players="selfish", running=running))
    assert run.summary["ergodic_constant"] == pytest.approx(constant, abs=1e-6)
    assert not run.warnings


def test_a_control_that_is_nearly_bang_bang():
    """Agents leave at full speed, so on 0 < x < 1 both equations are linear."""

    def rates(x, y):
        return [y[1], (y[2] + 1 - y[1]) / D, (y[2] - x) / D]

    x = np.linspace(0, 1, 50)
    exact = solve_bvp(rates, lambda a, b: [a[1], b[0], b[2]], x, np.zeros((3, 50)), tol=1e-7)
    problem = steady(
        fg.Box([(-1, 1)], 32),
        players="selfish",
        initial=1,
        source=1,
        boundaries={"left": "exit", "right": "exit"},
        control=fg.Control(mobility=1e5, limit=1),
        running=fg.Price("q + 1"),
    )
    assert fg.solve(problem).value([0.0]) == pytest.approx(exact.y[0, 0], abs=2e-5)


@pytest.mark.parametrize(
    ("players", "price", "cost"), [("selfish", "-2*q", -1 / 2), ("cooperative", "-q", -1 / 6)]
)
def test_a_soliton_is_kept(players, price, cost):
    """It is sech²(x)/2. The uniform state is steady too, and costs a planner −1/16."""
    soliton = {"initial": fg.Sech2([0], mass=1), "running": fg.Price(price), "players": players}
    run = fg.solve(steady(fg.Box([(-8, 8)], 48), diffusion=0.5, **soliton))
    assert run.integrate("x^2*q") == pytest.approx(math.pi**2 / 12, abs=5e-4)
    assert run.cost.total == pytest.approx(cost, abs=1e-4)


def test_gueants_gaussian_is_kept():
    gaussian = {"initial": fg.Gaussian([0], std=3**-0.5, mass=1), "running": fg.Price("-log(q)")}
    line = fg.Box([(-4, 4)], 40)
    run = fg.solve(steady(line, diffusion=0.5, players="selfish", discount=0.5, **gaussian))
    assert run.integrate("x^2*q") == pytest.approx(1 / 3, abs=1e-4)


@pytest.mark.parametrize("std", [0.3, 2.0])
def test_a_planner_pays_no_more_than_for_holding_its_guess(std):
    """Holding a Gaussian costs D²/2σ² − 1/(2σ√π), which is more than the soliton's −1/6."""
    guess = {"initial": fg.Gaussian([0], std=std, mass=1), "running": fg.Price("-q")}
    cost = fg.solve(steady(fg.Box([(-8, 8)], 48), diffusion=0.5, **guess)).cost.total
    assert -1 / 6 - 1e-4 < cost < 0.125 / std**2 - 1 / (2 * std * math.sqrt(math.pi))


@pytest.mark.parametrize("discount", [0, 1])
def test_a_price_of_anarchy_under_one_is_explained(discount):
    problem = steady(discount=discount, running=[fg.Potential("x"), fg.Price("0.1*q")])
    run = fg.solve(problem, price_of_anarchy=True)
    assert (run.summary["price_of_anarchy"] < 1) == bool(discount)
    assert ["does not minimise" in text for text in run.warnings] == [True] * discount


@pytest.mark.parametrize("method", ["newton", "convex"])
def test_a_discounted_value_has_its_true_mean(method):
    """A uniform crowd stays so, and its φ is minus the price over the discount."""
    problem = steady(initial=1, discount=0.5, running=[fg.Potential(3), fg.Congestion(weight=0.2)])
    run = fg.solve(problem, method=method)
    again = fg.solve(problem, method=method, start=run)
    assert [run.value([0.3]), again.value([0.3])] == pytest.approx([-6.4, -6.4], rel=1e-3)
