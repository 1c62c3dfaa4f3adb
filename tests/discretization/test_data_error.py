"""The grids see the data, or the run says so; and its steps follow them."""

import math

import numpy as np
import pytest
from line_solver import Line, reference
from scipy.special import erf

import femfg as fg
from femfg.discretization.stepping.adaptive import through
from femfg.problem.formulas.formula import Formula
from femfg.problem.formulas.intervals import enclose
from femfg.problem.formulas.operations import FUNCTIONS, NONLOCAL

BAND, SPELL = "(x > 0.52)*(x < 0.521)", "(t > 0.5)*(t < 0.501)"


def random_formula(random, depth):
    if depth == 0:
        return random.choice(["x", "x", "t", "2", "3", "(-1)", "0.5", "0"])
    a, b, c = (random_formula(random, random.integers(depth)) for _ in range(3))
    if random.random() < 0.5:
        name = random.choice(sorted(set(FUNCTIONS) - NONLOCAL))
        return f"{name}({', '.join([a, b, c][: FUNCTIONS[name].arity])})"
    symbol = random.choice([*"+-*/^%<>", "<=", "==", "!=", "and", "or", f"< {c} <", "and not"])
    return f"({a} {symbol} {b})"


def test_intervals_enclose_the_values():
    random = np.random.default_rng(0)
    for _ in range(1500):
        formula = Formula(str(random_formula(random, 3)))
        low = random.uniform(-4, 4, (2, 20, 1))
        width = 10 ** random.uniform(-3, 1, low.shape)
        values = formula(**dict(zip("xt", low + width * random.random((2, 20, 30)), strict=True)))
        least, most = enclose(
            formula.steps, dict(zip("xt", zip(low, low + width, strict=True), strict=True))
        )
        with np.errstate(invalid="ignore"):
            slack = 1e-9 * (1 + abs(values))
            assert not ((values < least - slack) | (values > most + slack)).any(), formula


def still(running, domain=None, **changes):
    """A uniform crowd of mass 1 that can hardly move, so that J is the integral of its price."""
    arguments = {"diffusion": 0.3, "horizon": 1, "flow": "none", "initial": 1.0}
    arguments |= {
        "control": {"mobility": 1e-9},
        "running": [fg.Potential(1), fg.Potential(running)],
    }
    return fg.Problem(domain or fg.Box([(0, 1)], 8), **arguments | changes)


SPIKE = np.where(np.arange(2001) == 1041, 200.0, 0.0)
DISC = "40*(hypot(x - 0.52, y - 0.3) < 0.02)"


@pytest.mark.parametrize(
    ("price", "domain", "hidden", "settings"),
    [
        (f"100*{BAND}", None, 0.1, {}),
        ("300*exp(-((x - 0.52)/2e-4)^2)", None, 0.06 * math.sqrt(math.pi), {}),
        (fg.Gaussian(0.52, 1e-4, peak=400), None, 0.04 * math.sqrt(2 * math.pi), {}),
        (fg.GridData(SPIKE), None, 0.1, {}),
        (lambda x: 100.0 * (abs(x[0] - 0.5205) < 5e-4), None, 0.1, {}),
        (f"100*{BAND}", fg.Torus([(0, 1)], 8), 0.1, {"backend": "spectral"}),
        (DISC, fg.Box([(0, 1)] * 2, 2), 0.016 * math.pi, {"degree": 1}),
        (DISC, fg.Box([(0, 1)] * 2, 2, cell="triangle"), 0.016 * math.pi, {"degree": 1}),
    ],
)
def test_what_the_cells_miss_is_weighed(price, domain, hidden, settings):
    solution = fg.solve(still(price, domain), steps=4, **settings)
    missed = abs(1 + hidden - solution.cost.total) / solution.cost.scale
    assert solution.summary["health"]["unseen_data"] == pytest.approx(missed, rel=0.03)
    (warning,) = solution.warnings
    assert "cost.running[1].value, most of all at x = 0.5 to" in warning
    assert ("only_sampled" in solution.summary) == callable(price) == ("sampled" in warning)


@pytest.mark.parametrize("price", ["100*(x > 0.5)*(x < 0.625)", "x*(1 - x)", f"0.1*{BAND}"])
def test_a_jump_on_an_edge_or_a_faint_one_is_no_alarm(price):
    assert not fg.solve(still(price), steps=4).warnings


def test_no_band_slips_through():
    random = np.random.default_rng(2)
    for start, width in random.uniform([0.5, 0.01], [0.56, 0.06], (25, 2)):
        run = fg.simulate(still(f"(x > {start})*(x < {start + width})"), steps=1)
        missed = abs(1 + width - run.cost.total) / run.cost.scale
        assert run.summary["health"]["unseen_data"] == pytest.approx(missed, abs=2e-5)


def test_a_simulation_is_checked_too():
    assert "miss a feature" in fg.simulate(still(f"100*{BAND}"), steps=4).warnings[0]


@pytest.mark.parametrize(
    ("key", "changes", "hidden"),
    [
        ("model.source", {"source": f"40*{BAND}"}, 0.02),
        ("model.initial", {"initial": ["1", fg.Gaussian(0.52, 1e-5, peak=800)]}, 0.02005),
        ("model.target", {"target": f"1 + 10*{BAND}", "terminal": fg.L2()}, 0.05),
        ("cost.terminal.value", {"terminal": fg.Price(f"q*30*{BAND}")}, 0.03),
    ],
)
def test_other_fields_are_weighed_by_their_own_effect(key, changes, hidden):
    solution = fg.solve(still(0, **changes), steps=4, saddle_test="never")
    assert solution.summary["health"]["unseen_data"] == pytest.approx(hidden, rel=0.05)
    assert key in solution.warnings[0]


def test_an_inflow_between_the_points_of_a_wall():
    way = {"bottom": {"kind": "inflow", "flux": f"40*{BAND}"}}
    solution = fg.solve(
        still(0, fg.Box([(0, 1)] * 2, 2), boundaries=way), steps=4, degree=1, damped_steps=0
    )
    assert solution.summary["health"]["unseen_data"] == pytest.approx(0.02, rel=0.05)
    assert "boundaries.bottom.flux" in solution.warnings[0]


@pytest.mark.parametrize(
    ("price", "integral"),
    [
        (f"100*{SPELL}", 0.1),
        (f"1e4*(x > 0.5)*{SPELL}*(x < 0.625)/100", 0.0125),
        (lambda x, t: 100.0 * (0.5 < t < 0.502), 0.2),
        ("200*exp(-((t - 0.4)/3e-4)^2 - x^2)", 0.03 * math.pi * erf(1)),
    ],
)
def test_steps_follow_the_data_unless_they_are_given(price, integral):
    followed, given = fg.solve(still(price)), fg.solve(still(price), steps=20)
    assert followed.cost.total == pytest.approx(1 + integral, abs=5e-4) and not followed.warnings
    assert given.summary["health"]["unseen_data"] == pytest.approx(integral, rel=0.05)
    assert "follow_data = true" in given.warnings[0] and given.summary["steps"] == 20


def test_smooth_data_keep_their_steps():
    assert fg.solve(still("sin(3*t + x)")).summary["steps"] == 100


def test_a_resumed_run_has_the_same_levels(tmp_path):
    problem = still(f"100*{SPELL}*x", control={}, terminal=fg.Congestion(), initial="1 + x")
    options = {"steps": 10, "follow_data": True, "tolerance": 1e-6}
    first = fg.solve(problem, max_sweeps=1, strict=False, output=tmp_path / "run", **options)
    assert abs(first.times[:, None] - [0.5, 0.501]).min(axis=0).max() < 1e-9
    assert np.array_equal(fg.resume(tmp_path / "run", max_sweeps=50).times, first.times)


def test_levels_pass_through_given_times():
    random = np.random.default_rng(1)
    for steps, count in random.integers(1, 30, (50, 2)):
        times = random.uniform(0, 1, count)
        levels = through(np.linspace(0, 1, steps + 1) ** 2, [*times, 7.0])
        assert len(levels) == max(steps, count + 1) + 1 and np.isin(times, levels).all()
        assert (np.diff(levels) > 0).all() and (levels[0], levels[-1]) == (0, 1)


def test_a_daily_cycle():
    problem = fg.Problem(
        fg.Box([(0, 10)], 12),
        diffusion=0.2,
        horizon=60,
        flow="none",
        initial=fg.Gaussian(2, 0.5, mass=1),
        running=fg.Potential("0.004*(x - 5 - 4*sin(2*pi*t))**2"),
    )
    # From a Cole-Hopf solver.
    assert fg.solve(problem).cost.total == pytest.approx(3.2366, rel=1e-3)


def test_a_thin_barrier_warns_and_then_is_resolved():
    data = {"running": "100*(x > 5.1)*(x < 5.11)", "terminal": "0.5*(x - 8)**2"}
    initial = f"exp(-2*(x - 2)**2)/{math.sqrt(math.pi / 2)}"
    line = Line(
        2, data | {"initial": initial, "diffusion": "0.2", "mobility": "1"}, places=[5.1, 5.11]
    )
    terms = {key: fg.Potential(text) for key, text in data.items()}
    problem = fg.Problem(
        fg.Box([(0, 10)], 40), diffusion=0.2, horizon=2, flow="none", initial=initial, **terms
    )
    true, plain = reference(line)[0], fg.solve(problem, steps=40, estimate_error=True)
    assert "x = 5 to 5.25" in plain.warnings[0]
    assert 0.5 < plain.summary["error"]["total"] / abs(plain.cost.total - true) < 2
    assert plain.evaluate("error", [5.1], 0) > 100 * plain.evaluate("error", [3.0, 7.0], 0).max()
    refined = fg.solve(problem, steps=40, accuracy=2e-3)
    assert refined.cost.total == pytest.approx(true, rel=3e-3) and refined.summary["dofs"] < 170
