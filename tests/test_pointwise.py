"""Every cost term and control against its own definition, and a new control in a whole solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import game, small

import femfg as fg
from femfg.discretization.pricing import Batch
from femfg.problem.controls import Control, Motion, dot
from femfg.problem.costs import _KINDS


class Power(Control):
    """L = |α|^p / p, for p = 3/2."""

    def cost(self, alpha):
        return dot(alpha, alpha) ** 0.75 / 1.5

    def marginal(self, alpha):
        return alpha / np.maximum(dot(alpha, alpha), 1e-300) ** 0.25

    def best_response(self, slope):
        return slope * np.sqrt(dot(slope, slope))


class Heavy(Control):
    """L = 3|α|² / 2."""

    def cost(self, alpha):
        return 1.5 * dot(alpha, alpha)

    def marginal(self, alpha):
        return 3 * alpha

    def best_response(self, slope):
        return slope / 3


@pytest.mark.parametrize("kind", Control.__subclasses__())
@given(seed=st.integers(0, 10**6), dim=st.integers(1, 2))
def test_a_control_agrees_with_its_cost(kind, seed, dim):
    slope, direction, u = np.random.default_rng(seed).normal(size=(3, dim, 2, 5))
    control, h = kind(), 1e-7
    alpha, motion = control.best_response(slope), Motion(control, u)

    def rate(function, at):
        return (function(at + h * direction) - function(at - h * direction)) / (2 * h)

    np.testing.assert_allclose(control.marginal(alpha), slope, atol=1e-10)
    np.testing.assert_allclose(rate(control.cost, alpha), dot(slope, direction), atol=1e-4)
    along = dot(motion.velocity(slope), direction)
    for moving in (motion, motion.linearised(slope)):
        np.testing.assert_allclose(rate(moving.hamiltonian, slope), along, atol=1e-6)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("kind", sorted(set(_KINDS) - {"exact"}))
def test_a_price_is_the_derivative_of_its_cost(kind, signed):
    needs = {"tracking": {"target": "1 + x*t"}, "potential": {"value": "x*y"}}
    term = {"kind": kind, "weight": 1.7} | needs.get(kind, {})
    parts = {"initial": fg.Parts("2 + sin(x)", "1 + y")} if signed and kind != "kl" else {}
    played = game(small(running=term, **parts), degree=2, steps=2)
    q, times = played.initial[:, None] + 0.2, played.time.middles[:1]
    direction = 1e-6 * np.random.default_rng(3).normal(size=q.shape)
    below, at, above = (
        played.pricing(
            played.problem.running, Batch(played.pricing, q + s * direction, times), True
        )
        for s in (-1, 0, 1)
    )
    assert (above.values - below.values) / 2 == pytest.approx(
        (at.loads * direction).sum(), rel=1e-6
    )


@pytest.mark.parametrize("backend", ["fem", "spectral"])
def test_a_heavier_control_is_the_same_game_with_weaker_costs(backend):
    options = {"steps": 12, "backend": backend, "tolerance": 1e-6}
    costs = [{"running": fg.Energy(weight=w), "terminal": fg.L2(weight=2 * w)} for w in (3, 1)]
    heavy = fg.solve(small(control=Heavy(), **costs[0]), **options)
    plain = fg.solve(small(**costs[1]), **options)
    np.testing.assert_allclose(heavy.cost, 3 * np.array(plain.cost), rtol=1e-5)
    np.testing.assert_allclose(heavy.hamiltonian()[1], 3 * plain.hamiltonian()[1], rtol=1e-4)


def test_a_new_control_reaches_the_cost_the_particles_and_the_stored_fields(workplace):
    # Far from the walls φ = 0.7 x + const, so α = 0.7² everywhere.
    problem = fg.Problem(
        fg.Box([(-8, 8)], 40),
        diffusion=0.2,
        horizon=1.5,
        initial=fg.Gaussian([0], std=0.6, mass=2),
        flow="none",
        terminal=fg.Potential("-0.7*x"),
        control=Power(),
    )
    solution = fg.solve(problem, steps=20, particles=500, output="run")
    effort = 2 * 1.5 * 0.49**1.5 / 1.5
    assert solution.cost.control == pytest.approx(effort, rel=1e-6)
    assert solution.cost.terminal == pytest.approx(-0.7 * 2 * 0.49 * 1.5, rel=1e-6)
    assert solution.particles.summary["control_cost"] == pytest.approx(effort, rel=1e-5)
    np.testing.assert_allclose(fg.load("run").control([-1, 0.3], 0.4), 0.49, rtol=1e-5)
    with pytest.raises(fg.InputError, match="cost of its control"):
        fg.load("run").run_particles(10)


def test_a_new_control_in_the_densitys_own_flow():
    problem = small(control=Power())
    assert fg.check_gradient(problem, steps=6, degree=2)
    mixed, searched = (fg.solve(problem, steps=10, method=m) for m in ("anderson", "mu-search"))
    assert mixed.cost.total == pytest.approx(searched.cost.total, rel=1e-5)
