"""A saddle point is not given for a minimum."""

import numpy as np
import pytest
from problems import on_a_line
from scipy.integrate import solve_ivp

import femfg as fg

D, HORIZON = 0.1, 1.5


def attracted(strength, **changes):
    """A uniform crowd that likes company: it may stand still, or gather."""
    arguments = {"diffusion": D, "horizon": HORIZON, "flow": "none", "initial": 1.0}
    return fg.Problem(
        fg.Torus([(0, 1)], 10), running=fg.Price(f"-{strength}*q/2"), **arguments | changes
    )


def least_curvature(strength):
    """For the longest wave, a′ = −λa + kb, and J″ = ∫ b² − strength × a² dt."""
    k, times = 2 * np.pi, (np.arange(400) + 0.5) * HORIZON / 400
    lag = times[:, None] - times
    response = k * np.exp(-D * k**2 * abs(lag)) * np.heaviside(lag, 0.5) * HORIZON / 400
    return 1 - strength * np.linalg.norm(response, 2) ** 2


def test_a_weak_attraction_leaves_a_local_minimum():
    solution = fg.solve(attracted(0.3), steps=20)
    assert solution.summary["optimum"] == "local minimum" and not solution.warnings
    assert solution.summary["curvature"] == pytest.approx(least_curvature(0.3), abs=0.02)
    assert solution.cost.total == pytest.approx(-0.15 * HORIZON)


def test_a_saddle_is_left_or_named():
    named = fg.solve(attracted(1), steps=20, method="anderson")
    assert named.summary["optimum"] == "saddle point" and "saddle point" in named.warnings[0]
    assert named.summary["curvature"] == pytest.approx(least_curvature(1), rel=0.1)
    left = fg.solve(attracted(1), steps=20, tolerance=3e-3)
    guessed = fg.simulate(attracted(1), ["-0.8*sin(2*pi*x)"], steps=20)
    assert left.cost.total < guessed.cost.total < named.cost.total
    assert left.summary["optimum"] == "local minimum"
    assert left.summary["saddle_costs"] == [pytest.approx(-HORIZON / 2)]


@pytest.mark.parametrize(
    ("changes", "settings", "verdict"),
    [
        ({}, {}, "convex"),
        ({"flow": "self"}, {}, "not tested"),
        ({"flow": "self"}, {"saddle_test": "always"}, "local minimum"),
        ({"flow": "self", "initial": "1 + cos(2*pi*x)/2"}, {}, "local minimum"),
    ],
)
def test_the_verdict(changes, settings, verdict):
    arguments = {"initial": "1 + sin(2*pi*x + 1)/2"} | changes
    problem = attracted(0, **arguments).replace(running=fg.Congestion(weight=0.2))
    assert fg.solve(problem, steps=8, **settings).summary["optimum"] == verdict


@pytest.mark.parametrize(
    "changes",
    [
        {"running": fg.Price("integral(q)")},
        {"running": fg.Price("0.001*tanh(q)")},
        {"control": {"mobility": "1/(1 + 0.01*q)"}},
    ],
)
def test_a_weak_coupling_leaves_the_curvature_of_the_control_alone(changes):
    problem = on_a_line(initial=1, terminal=fg.Potential("x"), **changes)
    summary = fg.solve(problem, steps=20, saddle_test="always").summary
    assert summary["optimum"] == "local minimum"
    assert summary["curvature"] == pytest.approx(1, abs=0.02)


def test_a_linear_quadratic_planner_is_at_a_minimum():
    def riccati(t, y):
        return [2.8 * y[0] + y[0] ** 2 - 1.36, -y[0] / 2]

    curvature, constant = solve_ivp(riccati, (0.2, 0), [2, 0], rtol=1e-10).y[:, -1]
    gap = "(integral(x*q) - x)"
    problem = fg.Problem(
        fg.Box([(-3, 3)], 40),
        diffusion=0.5,
        horizon=0.2,
        flow={"velocity": [f"1.4*{gap}"]},
        initial=fg.Gaussian([0], std=0.2, mass=1),
        running=fg.Price(f"0.68*{gap}^2"),
        terminal=fg.Price(f"{gap}^2"),
    )
    run = fg.solve(problem)
    assert run.cost.total == pytest.approx(curvature * 0.2**2 / 2 + constant, rel=2e-5)
    assert run.summary["optimum"] == "local minimum" and not run.warnings
