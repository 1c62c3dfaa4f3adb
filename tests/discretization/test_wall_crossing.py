"""A given flow that leaves through a wall is named as the cause."""

import numpy as np
import pytest
from scipy.stats import norm

import femfg as fg

pytestmark = pytest.mark.usefixtures("no_second_look")


def sea(speed=0.25, **more):
    model = {"diffusion": 20, "horizon": 86400, "flow": {"velocity": [speed, 0]}} | more
    patch = fg.Gaussian([1e4, 1e4], std=2000, mass=1)
    return fg.Problem(fg.Box([(0, 3e4), (0, 2e4)], [15, 5]), initial=patch, **model)


def test_the_wall_is_named_and_an_exit_lets_the_mass_leave():
    with pytest.raises(fg.NotConverged, match='crosses the wall "right".*boundaries.right.kind'):
        fg.simulate(sea(), steps=40)
    run = fg.simulate(sea(boundaries={"right": "exit"}), steps=100)
    # The first passage of a drifting Brownian motion, from each point of the patch.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    gap, drift, spread = 2e4 - 2000 * nodes, 0.25 * 86400, np.sqrt(40 * 86400)
    mirror = np.exp(0.25 * gap / 20 + norm.logcdf(-(gap + drift) / spread))
    left = np.average(norm.cdf((gap - drift) / spread) - mirror, weights=weights)
    assert run.integrate("q", 86400) == pytest.approx(left, abs=0.01)
    assert not any("crosses" in warning for warning in run.warnings)


@pytest.mark.parametrize(
    ("speed", "more", "named"),
    [
        (0.25, {}, False),
        (fg.GridData(np.full((2, 2), 0.25)), {}, True),
        (fg.GridData(np.full((2, 2), 0.25)), {"horizon": "inf"}, True),
        (fg.GridData(np.full((2, 2), 0.25)), {"horizon": 3000}, False),
        (fg.GridData(np.full((2, 2), 0.25)), {"boundaries": {"right": "wall"}}, False),
    ],
)
def test_a_resolved_layer_is_pointed_out_for_data_that_reach_an_undeclared_wall(speed, more, named):
    run = fg.solve if "inf" in more.values() else fg.simulate
    warnings = run(sea(speed, diffusion=1000, **more), steps=20).warnings
    assert any("crosses the wall" in warning for warning in warnings) == named
