"""Every cost term and control against its own definition, and other controls in a whole solve."""

import numpy as np
import pytest
from problems import game, small

import femfg as fg
from femfg.discretization.interface import Stage
from femfg.discretization.quantities import (
    CONTROL,
    DENSITY_VALUES,
    VALUE_GRADIENTS,
)
from femfg.problem.checks import is_built_in
from femfg.problem.terms import KINDS, dot


@pytest.mark.parametrize("limit", [None, 0.8])
@pytest.mark.parametrize("exponent", [1.3, 2, 3.5])
def test_the_best_response_is_that_of_the_power_law(exponent, limit):
    control = fg.Control(mobility="1 + sin(x*y)/2", exponent=exponent, limit=limit)
    played = game(small(control=control), degree=1, steps=2)
    m = 1 + np.sin(played.grid.points.prod(axis=0)) / 2
    slope = np.random.default_rng(4).normal(size=(2, 1, 1, len(m)))
    size = np.sqrt(dot(slope, slope))
    speed = np.minimum(m * size ** (1 / (exponent - 1)), limit or np.inf)
    batch = played.initial_batch().replace(VALUE_GRADIENTS, slope)
    alpha = played.equations.control(batch)
    np.testing.assert_allclose(alpha, slope / size * speed, rtol=1e-10)
    for policy in (batch, batch.replace(CONTROL, alpha)):
        cost = speed**exponent / (exponent * m ** (exponent - 1))
        np.testing.assert_allclose(played.equations.control_cost(policy), cost, rtol=1e-9)


@pytest.mark.parametrize("guarded", [False, True])
def test_the_smoothed_kl_has_its_slope_and_its_limit(guarded):
    problem = small(fg.Box([(0, 1)], 100), running=fg.KL(target="exp(1 - 300*x^2)"))
    played = game(problem, steps=2, smoothing=1e-5)
    played.stage, epsilon = Stage(guarded=guarded), played.epsilons.item()
    log_goal, (cost,) = 1 - 300 * played.grid.points[0] ** 2, played.model.costs["running"]
    random = np.random.default_rng(0)
    q = random.choice([-1e-2, 1e-5, 1e-4, 3], len(log_goal)) * random.random(len(log_goal))
    batches = [
        played.initial_batch().replace(DENSITY_VALUES, q[None, None] + step)
        for step in (-1e-9, 0, 1e-9)
    ]
    integrand = played.equations.kernel("integrand", lambda: cost.form[None])
    low, value, high = (integrand(batch)[0, 0] for batch in batches)
    slope = played.equations.local_variation([cost], batches[1])[0, 0]
    np.testing.assert_allclose((high - low) / 2e-9, slope, atol=1e-3)
    far = q > 100 * epsilon
    error = abs(value - q * (np.log(abs(q)) - log_goal))
    assert (error < epsilon * (3 + 2 * guarded * abs(log_goal)))[far].all()


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    "kind", sorted(k for k, c in KINDS.items() if is_built_in(c) and k != "exact")
)
def test_a_price_is_the_derivative_of_its_cost(kind, signed):
    needs = {"tracking": {"target": "1 + x*t"}, "potential": {"value": "x*y"}}
    needs["price"] = {"value": "x * smooth(q^2, 0.4) + sin(q + integral(y*q))"}
    term = {"kind": kind, "weight": 1.7} | needs.get(kind, {})
    parts = {"initial": fg.Parts("2 + sin(x)", "1 + y")} if signed and kind != "kl" else {}
    played = game(small(running=term, **parts), degree=2, steps=2)
    q, times = played.initial[:, None] + 0.2, played.time.middles[:1]
    direction = 1e-6 * np.random.default_rng(3).normal(size=q.shape)
    costs, equations = played.model.costs["running"], played.equations
    below, at, above = (played.batch_at(q + s * direction, times) for s in (-1, 0, 1))
    change = (equations.integrals(costs, above) - equations.integrals(costs, below)).item() / 2
    assert change == pytest.approx((equations.variation(costs, at) * direction).sum(), rel=1e-6)


@pytest.mark.parametrize("backend", ["fem", "spectral"])
def test_a_heavier_control_is_the_same_game_with_weaker_costs(backend):
    options = {"steps": 12, "backend": backend, "tolerance": 1e-6}
    costs = [{"running": fg.Energy(weight=w), "terminal": fg.L2(weight=2 * w)} for w in (3, 1)]
    heavy = fg.solve(small(control={"mobility": 1 / 3}, **costs[0]), **options)
    plain = fg.solve(small(**costs[1]), **options)
    np.testing.assert_allclose(heavy.cost, 3 * np.array(plain.cost), rtol=1e-5)
    np.testing.assert_allclose(heavy.hamiltonian()[1], 3 * plain.hamiltonian()[1], rtol=1e-4)


def test_another_exponent_reaches_the_cost_the_particles_and_the_stored_fields(workplace):
    # Far from the walls φ = 0.7 x + const, so α = 0.7² everywhere.
    problem = fg.Problem(
        fg.Box([(-8, 8)], 40),
        diffusion=0.2,
        horizon=1.5,
        initial=fg.Gaussian([0], std=0.6, mass=2),
        flow="none",
        terminal=fg.Potential("-0.7*x"),
        control=fg.Control(exponent=1.5),
    )
    solution = fg.solve(problem, steps=20, particles=500, output="run")
    effort = 2 * 1.5 * 0.49**1.5 / 1.5
    assert solution.cost.control == pytest.approx(effort, rel=1e-6)
    assert solution.cost.terminal == pytest.approx(-0.7 * 2 * 0.49 * 1.5, rel=1e-6)
    assert solution.particles.summary["control_cost"] == pytest.approx(effort, rel=1e-5)
    np.testing.assert_allclose(fg.load("run").control([-1, 0.3], 0.4), 0.49, rtol=1e-5)
    assert fg.load("run").run_particles(10).summary["control_cost"] == pytest.approx(
        effort, rel=1e-5
    )


def test_another_exponent_in_the_densitys_own_flow():
    problem = small(control=fg.Control(exponent=1.5))
    assert fg.check_gradient(problem, steps=6, degree=2)
    mixed, searched = (fg.solve(problem, steps=10, method=m) for m in ("anderson", "mu-search"))
    assert mixed.cost.total == pytest.approx(searched.cost.total, rel=1e-5)
