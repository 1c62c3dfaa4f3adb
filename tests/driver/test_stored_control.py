"""A run's control costs what the run reports, and a failed run gives its best iterate."""

import math
import re

import numpy as np
import pytest
from problems import on_a_line

import femfg as fg

COSTS = [fg.Potential("x"), fg.Congestion(weight=0.2)]


def dipole(weight):
    def pair(a, b, std):
        peak = 6 / (2 * math.pi * std**2)
        return [fg.Gaussian(a, std, peak=peak), fg.Gaussian(b, std, peak=-peak)]

    return fg.Problem(
        fg.Torus([(0, 7)] * 2, 12),
        diffusion=0.02,
        horizon=5,
        control=fg.Control(kind="flux"),
        terminal=fg.Energy(weight=weight),
        initial=pair((1.8, 3.3), (1.8, 1.9), 0.42),
        target=pair((3.1, 4.4), (4.5, 4.4), 0.5),
    )


def cost_of_field(problem, run, **settings):
    """Simulate the field that a user reads from a run, as functions that know nothing of it."""

    def component(axis):
        return lambda x, t: run.control(x.T, t)[:, axis]

    fields = [component(axis) for axis in range(problem.domain.dim)]
    return fg.simulate(problem, fields, strict=False, **settings).cost.total


def test_a_loosely_converged_control_costs_what_is_reported():
    run = fg.solve(problem := dipole(4), steps=30, tolerance=0.1)
    assert run.cost.total == pytest.approx(0.698, abs=2e-3)
    assert fg.simulate(problem, run, steps=30).cost.total == pytest.approx(run.cost.total, rel=1e-6)
    # The field of a flux is a projection, and these cells are wider than the vortices.
    assert cost_of_field(problem, run, steps=30) == pytest.approx(run.cost.total, rel=3e-3)


def test_a_stalled_run_gives_its_best_iterate_and_drops_an_idle_fallback():
    run = fg.solve(problem := dipole(400), steps=30, strict=False)
    own = [e["cost"] for e in run.history if "stage" not in e and e["method"] == "descent"]
    assert run.status == "stalled" and run.summary["stage"]["diffusion"] == 1
    assert run.cost.total == pytest.approx(min(own), rel=1e-3)
    assert 0 < sum(entry["method"] != "descent" for entry in run.history) <= 101
    again = fg.simulate(problem, run, steps=30, strict=False)
    assert again.cost.total == pytest.approx(run.cost.total, rel=1e-6)


@pytest.mark.parametrize("method", ["anderson", "descent", "newton", "mu-search"])
@pytest.mark.parametrize("flow", ["none", "self"])
def test_a_run_that_is_cut_short_stores_the_control_that_it_priced(method, flow):
    problem = on_a_line(flow=flow, running=[fg.Potential("x"), fg.Congestion(weight=2)])
    best = fg.solve(problem, steps=12).cost
    run = fg.solve(problem, steps=12, method=method, max_sweeps=2, strict=False)
    assert run.summary["feasible"] and run.cost.total > best.total
    again = fg.simulate(problem, run, steps=12).cost.total
    assert again == pytest.approx(run.cost.total, abs=1e-3 * best.control)
    assert cost_of_field(problem, run, steps=12) == pytest.approx(again, abs=1e-3 * best.control)


@pytest.mark.parametrize(
    ("changes", "settings"),
    [({"horizon": math.inf}, {}), ({}, {"method": "convex", "steps": 12})],
)
def test_an_iterate_that_solves_no_forward_equation_says_so(changes, settings):
    problem = on_a_line(running=COSTS, **changes)
    run = fg.solve(problem, max_sweeps=1, strict=False, **settings)
    assert not run.summary["feasible"] and "forward equation" in run.summary["reason"]
    assert fg.solve(problem, **settings).summary["feasible"]


def test_the_spending_adds_up_under_a_cap():
    problem = on_a_line(cap=1.65, running=fg.L2(weight=0.25), target="1 - 0.5*cos(pi*x)")
    run = fg.solve(problem, steps=12)
    assert [sum(each) for each in run.summary["spending"].values()] == pytest.approx(list(run.cost))
    assert np.min(run.summary["spending"]["running"]) >= 0


@pytest.mark.parametrize(
    ("control", "cause"),
    [({"limit": 0.1}, "exceeds control.limit"), ({"mobility": "x > 0.5"}, "the mobility is 0")],
)
def test_a_forbidden_control_is_named(control, cause):
    problem = on_a_line(control=control, running=COSTS)
    (warning,) = fg.simulate(problem, ["-sin(pi*x)"], steps=12).warnings
    assert cause in warning
    assert not fg.simulate(problem, ["-0.1*sin(2*pi*x)*(x > 0.5)"], steps=12).warnings


def test_a_run_of_a_freer_game_is_held_to_the_limit():
    limited = on_a_line(control={"limit": 0.05}, running=COSTS)
    free, held = (fg.solve(p, steps=12) for p in (on_a_line(running=COSTS), limited))
    assert "exceeds control.limit" in fg.simulate(limited, free, steps=12).warnings[0]
    assert not fg.simulate(limited, held, steps=20).warnings


def test_a_loose_tolerance_still_meets_an_exact_target():
    problem = on_a_line(target="1 - 0.5*cos(pi*x)", terminal=fg.Exact(), running=COSTS)
    run = fg.solve(problem, steps=12, tolerance=0.5)
    assert fg.simulate(problem, run, steps=12).cost == pytest.approx(run.cost, rel=1e-5)


def test_the_convex_method_warns_where_its_control_costs_more():
    def solve(cells):
        problem = on_a_line(
            fg.Torus([(0, 1)], cells), initial=1, running=fg.Potential("0.2*sin(2*pi*x)")
        )
        run = fg.solve(problem, steps=12, degree=2, method="convex")
        return run, fg.simulate(problem, run, steps=12, degree=2).cost.total

    coarse, simulated = solve(6)
    (warning,) = coarse.warnings
    assert f"costs {simulated:.6g}" in warning
    fine, simulated = solve(math.ceil(6 * float(re.search(r"about (\S+) times", warning)[1])))
    assert not fine.warnings and simulated == pytest.approx(fine.cost.total, rel=0.03)


def test_a_run_that_returns_an_earlier_iterate_resumes_from_its_last(workplace):
    problem = on_a_line(running=[fg.Potential("x"), fg.Congestion(weight=2)])
    options = {"steps": 12, "method": "newton", "output": "run"}
    whole = fg.solve(problem, steps=12, method="newton")
    assert "last" in fg.solve(problem, max_sweeps=2, strict=False, **options).summary
    resumed = fg.resume("run", max_sweeps=50)
    assert resumed.sweeps <= whole.sweeps + 1 and "last" not in resumed.summary
    assert resumed.cost.total == pytest.approx(whole.cost.total, rel=1e-6)
