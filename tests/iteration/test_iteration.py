"""The iterations on the built-in cases, on hard ones, and on ones that cannot be solved."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import EXPECTED, MESHES, assert_meets, case, small, solve_case
from scipy.special import erf

import femfg as fg
from femfg.discretization.game import Game
from femfg.discretization.interface import SweepFailed

pytestmark = pytest.mark.usefixtures("no_second_look")

FLOW_CASES = ["flow-1d-l2", "flow-1d-kl", "flow-2d-l2", "flow-2d-kl"]
KL_COSTS = {"running": {"kind": "kl", "gamma": 0.2}, "terminal": {"kind": "kl"}}
# Fewer steps than the cases have, and still enough to meet their values.
STEPS = {"flow-1d-l2": 80, "flow-1d-kl": 80, "flow-2d-l2": 40, "flow-2d-kl": 80, "basin-2d": 50}


@functools.cache
def built_in(name):
    return solve_case(name)


def solve_briefly(name, discretization=None, **tables):
    """Solve a case with `STEPS`. The two dearest start from their built-in solutions."""
    steps = {"steps": STEPS[name]}
    problem, options = case(name, discretization=steps | (discretization or {}), **tables)
    start = built_in(name) if name in ("flow-2d-kl", "basin-2d") else None
    return fg.solve(problem, start=start, **options)


@pytest.mark.parametrize("name", EXPECTED)
def test_built_in_cases_meet_their_values(name):
    solution = built_in(name)
    assert_meets(solution, name)
    assert not solution.warnings
    if name in FLOW_CASES:
        assert solution.sweeps <= 35
    if name.startswith("passive"):
        assert solution.sweeps == 1


@pytest.mark.parametrize(("name", "mesh"), [("basin-2d", "basin.msh"), ("flow-2d-l2", "torus.msh")])
def test_unstructured_meshes_meet_the_same_values(name, mesh):
    assert_meets(solve_briefly(name, domain={"mesh": MESHES / mesh}), name)


@pytest.mark.parametrize("name", FLOW_CASES)
def test_the_spectral_backend_meets_them_too(name):
    modes = 128 if "1d" in name else 64
    assert_meets(solve_briefly(name, {"backend": "spectral", "modes": modes}), name)


def test_too_few_modes_are_reported_as_under_resolved():
    spectral = {"backend": "spectral", "modes": 24, "steps": 30}
    solution = solve_case("flow-2d-kl", False, discretization=spectral, solver={"max_sweeps": 40})
    assert solution.status == "under-resolved"
    assert "discretization.modes" in solution.summary["reason"]


def assert_descends(solution):
    for before, after in itertools.pairwise(solution.history):
        assert 0 <= after["mu"] <= 1
        if before.get("smoothing") == after.get("smoothing"):
            assert after["cost"] <= before["cost"]


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in FLOW_CASES if name != "flow-2d-kl"]
    + [("flow-1d-kl", {"first_guess": "mfg-1"})],
)
def test_mu_search_descends_to_the_same_cost(name, options):
    solution = solve_briefly(name, solver={"method": "mu-search"} | options)
    assert_meets(solution, name)
    assert_descends(solution)


def test_mu_search_descends_with_kl_costs_in_the_plane():
    problem = small(running=fg.KL(gamma=0.2), terminal=fg.KL())
    searched, mixed = (fg.solve(problem, method=m, steps=10) for m in ("mu-search", "anderson"))
    assert abs(searched.cost.total - mixed.cost.total) < 2e-4 * mixed.cost.scale
    np.testing.assert_allclose(searched.cost, mixed.cost, rtol=0, atol=1e-3 * mixed.cost.scale)
    assert_descends(searched)


def test_mu_search_goes_on_where_the_cost_is_flat_to_rounding():
    options = {"steps": 10, "tolerance": 1e-9}
    searched, mixed = (fg.solve(small(), method=m, **options) for m in ("mu-search", "anderson"))
    np.testing.assert_allclose(searched.cost, mixed.cost, rtol=1e-7)


def test_the_papers_grid_picks_its_own_values():
    solver = {"method": "mu-search", "mu_grid": 10, "tolerance": 0.05}
    history = solve_case("flow-1d-l2", discretization={"steps": 50}, solver=solver).history
    assert {round(10 * entry["mu"], 9) for entry in history} <= set(range(1, 10))
    assert history[-1]["cost"] == pytest.approx(EXPECTED["flow-1d-l2"]["total"], rel=3e-3)


@pytest.mark.parametrize("mu", [0, 0.5])
def test_a_fixed_mu_is_reported_as_not_converged(mu):
    with pytest.raises(fg.NotConverged) as caught:
        solve_briefly("flow-1d-l2", {"steps": 40}, solver={"method": "mu-search", "mu": mu})
    last = caught.value.solution
    assert not last.converged and last.sweeps < 200
    assert np.isfinite(last.density([0.0], 5)).all()


def test_low_diffusion_converges_with_kl_costs():
    solution = solve_case("flow-1d-low-diffusion", cost=KL_COSTS, discretization={"steps": 100})
    assert not solution.warnings and solution.summary["min_density"] > -1e-4


@pytest.mark.parametrize(
    ("model", "floor"),
    [
        ({"target": {"shape": "gaussian", "center": [5], "std": 0.4, "mass": 2}}, 0),
        ({"initial": "abs(x + 5.03) < 1", "target": "abs(x - 5) < 1"}, 1e-3),
    ],
    ids=["narrow", "indicator"],
)
def test_rough_data_converge(model, floor):
    costs = {part: term | {"floor": floor} for part, term in KL_COSTS.items()}
    solution = solve_briefly("flow-1d-kl", domain={"cells": 80}, model=model, cost=costs)
    assert solution.summary["mass"] == pytest.approx(2, rel=1e-3)
    assert solution.summary["health"]["negative_mass"] < 1e-3


def test_rough_data_diffuse_without_ringing():
    problem = fg.Problem(
        fg.Box([(-9, 9)], 90), diffusion=0.7, horizon=3, initial="abs(x) < 1.03", flow="none"
    )
    x, width = np.linspace(-3, 3, 41), np.sqrt(4 * 0.7 * 3)
    exact = (erf((x + 1.03) / width) - erf((x - 1.03) / width)) / 2
    np.testing.assert_allclose(fg.simulate(problem).density(x, 3), exact, atol=1e-4)


@pytest.mark.parametrize(("running", "terminal"), [(100, 100), (0.1, 100), (100, 0.1)])
def test_strong_weights_converge_with_few_steps(running, terminal):
    costs = {
        "running": {"kind": "energy", "gamma": 0.2, "weight": running},
        "terminal": {"kind": "l2", "weight": terminal},
    }
    problem, options = case("flow-1d-l2", cost=costs, discretization={"steps": 40})
    solution = fg.solve(problem, **options)
    assert solution.cost.total < fg.simulate(problem, **options).cost.total


@settings(max_examples=5)
@given(exponents=st.tuples(*[st.integers(-6, 6)] * 3), logarithmic=st.booleans())
def test_other_units_take_the_same_sweeps(exponents, logarithmic):
    def solve(length, time, mass):
        action, density = length**2 / time, mass / length
        bumps = [fg.Sech2([c * length], sigma=1 / length, peak=density) for c in (-3, 3)]
        running, terminal = (
            fg.L2(weight=0.7 * action / time / density),
            fg.L2(weight=action / density),
        )
        if logarithmic:
            running, terminal = fg.KL(gamma=0.2, weight=action / time), fg.KL(weight=action)
        problem = fg.Problem(
            fg.Torus([(-6 * length, 6 * length)], 20),
            diffusion=0.4 * action,
            horizon=4 * time,
            flow={"velocity": [f"{0.3 * length / time}*sin(pi*x/{6 * length})"]},
            initial=bumps[0],
            target=bumps[1],
            running=running,
            terminal=terminal,
        )
        solution = fg.solve(problem, steps=24)
        return solution.sweeps, solution.cost.total / (action * mass)

    (sweeps, cost), (usual, expected) = solve(*(10.0**e for e in exponents)), solve(1, 1, 1)
    assert abs(sweeps - usual) <= 1
    assert cost == pytest.approx(expected, rel=1e-6)


def test_a_start_on_another_mesh_and_time_grid_saves_sweeps():
    coarse = solve_case("flow-1d-kl", domain={"cells": 17}, discretization={"steps": 31})
    problem, options = case("flow-1d-kl", discretization={"steps": STEPS["flow-1d-kl"]})
    warm = fg.solve(problem, start=coarse, **options)
    assert_meets(warm, "flow-1d-kl")
    assert warm.sweeps < 0.6 * coarse.sweeps


def test_a_large_problem_starts_from_a_coarse_one(monkeypatch):
    monkeypatch.setattr("femfg.driver.coarse._WORTHWHILE", {"anderson": 100})
    solution = solve_briefly("flow-1d-l2")
    assert_meets(solution, "flow-1d-l2")
    assert solution.sweeps < solution.summary["coarse_sweeps"]


def test_one_sweep_confirms_a_coarse_run_that_is_already_right(monkeypatch):
    monkeypatch.setattr("femfg.driver.coarse._WORTHWHILE", {"anderson": 200})
    solution = solve_case("flow-1d-l2", domain={"cells": 160})
    assert_meets(solution, "flow-1d-l2")
    assert solution.sweeps == 1
    tight = fg.solve(
        solution.problem, start=solution, steps=solution.settings.steps, tolerance=1e-7
    )
    assert solution.cost.total == pytest.approx(tight.cost.total, rel=1e-6)


def test_a_failed_sweep_is_retried(monkeypatch):
    expected, calls = fg.solve(small(), steps=10).cost.total, itertools.count()
    sweep = Game.sweep

    def fragile(self, *arguments):
        if next(calls) in (0, 3):
            raise SweepFailed("on purpose")
        return sweep(self, *arguments)

    monkeypatch.setattr(Game, "sweep", fragile)
    solution = fg.solve(small(), steps=10)
    assert sum(entry.get("rejected", False) for entry in solution.history) == 2
    assert solution.cost.total == pytest.approx(expected, rel=1e-5)


def test_a_hopeless_mesh_ends_with_a_diagnosis(fewer_points):
    coarse = {"degree": 1, "steps": 20}
    solution = solve_case("flow-2d-kl", False, domain={"cells": 4}, discretization=coarse)
    assert not solution.converged
    assert np.isfinite(solution.cost.total)
    assert any("domain.cells" in warning for warning in solution.warnings)


@pytest.mark.parametrize(
    ("tables", "setting"),
    [
        ({"domain": {"cells": 20}, "discretization": {"degree": 1}}, "domain.cells"),
        ({"discretization": {"steps": 8}}, "discretization.steps"),
    ],
)
def test_a_warning_names_the_setting(tables, setting):
    (warning,) = solve_case("flow-1d-l2", **tables).warnings
    assert f"Raise {setting}" in warning


@pytest.mark.parametrize(
    ("name", "cells", "degree", "steps"),
    [
        ("flow-1d-l2", 20, 2, 200),
        ("flow-1d-kl", 40, 3, 25),
        ("tracer-1d-kl", 20, 2, 25),
        ("passive-1d-l2", 40, 1, 40),
        ("crowd-2d", 6, 2, 16),
        ("flow-2d-l2", 8, 3, 20),
    ],
)
def test_the_estimated_error_is_near_the_true_one(fewer_points, name, cells, degree, steps):
    problem, options = case(name, domain={"cells": cells})
    solution = fg.solve(
        problem, estimate_error=True, **options | {"degree": degree, "steps": steps}
    )
    true = abs(solution.cost.total - EXPECTED[name]["total"])
    assert true / 1.5 < solution.summary["error"]["total"] < 1.5 * true


def test_a_dip_from_the_time_steps_is_not_blamed_on_the_mesh():
    problem = fg.Problem(
        fg.Box([(0, 6)], 48),
        diffusion=0.08,
        horizon=2,
        initial=fg.Gaussian([3.5], 0.7, mass=1.5),
        flow="none",
        running=fg.Congestion(weight=12),
        terminal=fg.Potential(fg.Gaussian([2.5], 0.47, peak=-13)),
    )
    coarse = fg.solve(problem, steps=60, strict=False)
    assert "negative part" in coarse.warnings[0] and "cells" not in " ".join(coarse.warnings)
    assert not fg.solve(problem, steps=int(coarse.warnings[0].split()[-1].rstrip("."))).warnings


def test_accuracy_refines_until_it_is_met():
    problem, _ = case("flow-1d-l2", domain={"cells": 8})
    solution = fg.solve(problem, degree=2, steps=12, accuracy=1e-4)
    assert solution.cost.total == pytest.approx(EXPECTED["flow-1d-l2"]["total"], rel=1e-4)
    assert solution.summary["error"]["relative"] <= 1e-4
