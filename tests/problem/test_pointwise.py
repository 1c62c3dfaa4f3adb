"""Every cost term and control against its own definition, and other controls in a whole solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import game, small

import femfg as fg
from femfg.discretization.batch import Batch
from femfg.problem.controls import dot
from femfg.problem.costs import _KINDS
from femfg.problem.formulas.formula import Formula
from femfg.problem.formulas.operations import FUNCTIONS, NONLOCAL
from femfg.problem.formulas.tracing import Trace


@given(
    seed=st.integers(0, 10**6),
    dim=st.integers(1, 2),
    exponent=st.sampled_from([1.3, 2, 3.5]),
    limit=st.sampled_from([None, 0.8]),
)
def test_a_control_agrees_with_its_cost(seed, dim, exponent, limit):
    random, control, h = (
        np.random.default_rng(seed),
        fg.Control(exponent=exponent, limit=limit),
        1e-7,
    )
    (slope, direction, u), m = random.normal(size=(3, dim, 2, 5)), random.uniform(0.2, 2, 5)
    slope += 0.3 * np.sign(slope)  # Differences fail near the kink of |α|^p.
    alpha = control.best_response(slope, m)

    def rate(function, at, along=direction):
        return (function(at + h * along) - function(at - h * along)) / (2 * h)

    def gain(a, m, slope=slope):
        return dot(a, slope) - control.cost(a, m)

    def same(found, wanted):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)

    speed, rival = np.sqrt(dot(alpha, alpha)), alpha + 0.1 * direction
    same(control.cost(alpha, m), speed**exponent / (exponent * m ** (exponent - 1)))
    assert (speed <= (limit or np.inf) * (1 + 1e-12)).all()
    rival /= np.maximum(np.sqrt(dot(rival, rival)) / (limit or np.inf), 1)
    assert (gain(rival, m) <= gain(alpha, m) + 1e-12).all()
    same(dot(control.marginal(alpha, m), direction), rate(lambda a: control.cost(a, m), alpha))
    same(dot(alpha + u, direction), rate(lambda s: control.hamiltonian(s, m, u), slope))
    change = control.response_change(slope, m, direction)
    same(change, rate(lambda s: control.best_response(s, m), slope))
    worth = rate(lambda m: gain(control.best_response(slope, m), m, u), m, 1)
    same(control.mobility_worth(slope, m, u), worth)


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - NONLOCAL))
def test_a_traced_formula_has_the_derivative_of_its_values(name):
    arguments = ", ".join(
        ["q + (q < 9)" if "cosh" in name else "q", "1 - q*a", "-a/q"][: FUNCTIONS[name].arity]
    )
    formula = Formula(f"{name}({arguments}) * q^a", ("q", "a"))
    at = dict(zip("qa", np.random.default_rng(5).uniform(0.1, 0.9, (2, 20)), strict=True))
    slopes = Trace(formula.steps, at, set(at), None).pull(np.ones(20))
    for key in at:
        above, below = (formula(**at | {key: at[key] + h}) for h in (1e-7, -1e-7))
        np.testing.assert_allclose(slopes[key], (above - below) / 2e-7, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("kind", sorted(set(_KINDS) - {"exact"}))
def test_a_price_is_the_derivative_of_its_cost(kind, signed):
    needs = {"tracking": {"target": "1 + x*t"}, "potential": {"value": "x*y"}}
    needs["price"] = {"value": "x * smooth(q^2, 0.4) + sin(q + integral(y*q))"}
    term = {"kind": kind, "weight": 1.7} | needs.get(kind, {})
    parts = {"initial": fg.Parts("2 + sin(x)", "1 + y")} if signed and kind != "kl" else {}
    played = game(small(running=term, **parts), degree=2, steps=2)
    q, times = played.initial[:, None] + 0.2, played.time.middles[:1]
    direction = 1e-6 * np.random.default_rng(3).normal(size=q.shape)
    below, at, above = (
        played.pricing("running", Batch(played.pricing, q + s * direction, times), True)
        for s in (-1, 0, 1)
    )
    change = (above.values - below.values).item() / 2
    assert change == pytest.approx((played.pricing.loads(at) * direction).sum(), rel=1e-6)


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
