"""Pairs of features, against the same games stated in another way."""

import numpy as np
import pytest
from problems import small

import femfg as fg

LINE = fg.Torus([(0, 4)], 10)
VORTEX = {"vorticity": "1.2 + cos(pi*x/2)"}


@pytest.mark.parametrize(
    "changes",
    [
        {"flow": "none", "control": "flux", "initial": "sin(pi*x/2)", "running": fg.L2()},
        {"flow": VORTEX, "on": "flow"},
    ],
    ids=["flux control", "on flow"],
)
def test_populations_that_ignore_each_other_add_their_costs(changes):
    tables = {"a": {"diffusion": 0.3}, "b": {"target": "1 + 0.4*cos(pi*x)", "discount": 0.4}}
    options = {"steps": 12, "tolerance": 1e-5, "grading": 0.5, "damped_steps": 0}
    both = fg.solve(small(LINE, populations=tables, **changes), **options)
    for name, own in tables.items():
        alone = fg.solve(small(LINE, **changes | own), **options)
        assert both.summary[f"cost_{name}"]["total"] == pytest.approx(alone.cost.total, rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [{"horizon": np.inf}, {"control": {"mobility": "1/(1 + q)"}}],
    ids=["steady", "congestion"],
)
def test_costs_on_the_flow_are_a_potential(changes):
    common = {"flow": VORTEX, "target": "1 + 0.3*sin(pi*x/2)", "terminal": None} | changes
    tangent = fg.Potential("0.2 + cos(pi*x/2) - 0.3*sin(pi*x/2)", weight=0.6)
    on_flow, stated = (
        fg.solve(small(LINE, **common | costs), steps=12)
        for costs in ({"on": "flow", "running": fg.L2(weight=0.6)}, {"running": tangent})
    )
    assert on_flow.cost == pytest.approx(stated.cost, rel=1e-6)


def test_each_part_of_a_split_vorticity_takes_the_inflow_of_its_sign():
    inflows = {"left": fg.Inflow(0.3), "right": fg.Inflow(-0.2)}
    problem = small(fg.Box([(0, 4)], 8), initial=fg.Parts(1, 0.5), boundaries=inflows)
    solution = fg.solve(problem, steps=16)
    masses = [solution.integrate(f"density_{sign}", t=0.8) for sign in ("positive", "negative")]
    np.testing.assert_allclose(masses, [4 + 0.3 * 0.8, 2 + 0.2 * 0.8], rtol=1e-8)
    assert fg.check_gradient(problem, steps=6)
