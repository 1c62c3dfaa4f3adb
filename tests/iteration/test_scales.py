"""Tolerances and health checks are relative to each population, and blind to constants."""

import pytest
from problems import on_a_line

import femfg as fg

PULLED = {"running": fg.Potential("x")}


def crowd(kind, mass):
    """Return one game, in units where it has this mass."""
    target = {"target": f"{mass}*(1 - 0.8*cos(pi*x))"}
    costs = {
        "kl": target | {"terminal": fg.KL(weight=0.5)},
        "exact": target | {"terminal": fg.Exact()},
        "congestion": {"running": [fg.Potential("x"), fg.Congestion(weight=2 / mass)]},
    }
    return {"initial": f"{mass}*(1 + 0.5*cos(pi*x))", **costs[kind]}


@pytest.mark.parametrize(
    ("kind", "method"),
    [("kl", "auto"), ("kl", "newton"), ("exact", "auto"), ("congestion", "auto")],
)
def test_a_tiny_population_is_solved_as_well_as_one_alone(kind, method):
    alone = fg.solve(on_a_line(**crowd(kind, 1)), steps=24, tolerance=1e-6)
    large = PULLED | ({"terminal": fg.Exact(), "target": 1} if kind == "exact" else {})
    both = on_a_line(populations={"a": large, "b": crowd(kind, 1e-8)})
    run = fg.solve(both, steps=24, method=method)
    assert run.summary["cost_b"]["total"] / 1e-8 == pytest.approx(alone.cost.total, rel=1e-4)
    found = run.evaluate("density_b", [0.1, 0.9], 1) / 1e-8
    assert found == pytest.approx(alone.density([0.1, 0.9], 1), rel=2e-3)


def sharp(mass=1.0, constant=0.0):
    """A crowd that gathers too tightly for eight cells."""
    terminal = fg.Potential(f"3*(x - 0.53)^2 + {constant}")
    return {"initial": mass, "diffusion": 0.002, "terminal": terminal}


def test_a_tiny_population_keeps_its_warning():
    coarse = fg.Box([(0, 1)], 8)
    alone = fg.solve(on_a_line(coarse, **sharp()), steps=24)
    run = fg.solve(on_a_line(coarse, populations={"a": PULLED, "b": sharp(1e-6)}), steps=24)
    assert len(run.warnings) == len(alone.warnings) > 0
    assert all("for the population b" in text for text in run.warnings)


def test_a_constant_hides_no_warning():
    def run(constant):
        terminal = [fg.KL(weight=0.5), fg.Potential(constant)]
        problem = on_a_line(target="0.01 + (x > 0.53)", terminal=terminal, diffusion=0.02)
        return fg.solve(problem.replace(domain=fg.Box([(0, 1)], 6)), steps=12)

    plain, shifted = run(0), run(1e6)
    assert shifted.cost.control == pytest.approx(plain.cost.control, rel=1e-3)
    assert all(any("cannot follow" in text for text in r.warnings) for r in (plain, shifted))


EXACT = {"diffusion": 0.15, "target": "1 - 0.5*cos(pi*x)", "terminal": fg.Exact()}


def test_an_exact_target_takes_a_discount():
    """The convex method shares no iteration with Anderson's, and gives 0.1458 too."""
    problem = on_a_line(**EXACT, running=fg.Congestion(weight=0.4))
    plain, tiny, run = (fg.solve(problem.replace(discount=r), steps=50) for r in (0, 1e-3, 1))
    assert run.cost.total == pytest.approx(0.1458, abs=5e-5)
    assert max(tiny.sweeps, run.sweeps) <= plain.sweeps + 2


@pytest.mark.parametrize("running", [[], fg.Congestion(weight=2), fg.Entropy(weight=0.2)])
def test_anderson_meets_a_discounted_exact_target(running):
    problem = on_a_line(**EXACT, discount=1, running=running)
    run, other = (fg.solve(problem, steps=24, method=m) for m in ("anderson", "newton"))
    assert run.cost.total == pytest.approx(other.cost.total, rel=1e-4) and run.sweeps < 15
