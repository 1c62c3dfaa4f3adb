"""Taylor tests of the discrete cost."""

import numpy as np
import pytest
import ufl
from problems import MESHES, small

import femfg as fg

BOX = fg.Box([(0, 4), (0, 3)], (5, 4), periodic="x")
ONE, TWO = (fg.Gaussian(center, std=0.8, peak=2) for center in ((1, 1), (2.5, 2)))
SIGNED = {"initial": fg.Parts(ONE, TWO), "target": fg.Signed("sin(pi*x/2)")}


class AlphaModel:
    """The Euler-alpha flow: T of the smoothed density."""

    def apply(self, calculus, density):
        return calculus.velocity(calculus.smooth(density, 0.3))

    def transpose(self, calculus, vector):
        return calculus.smooth(calculus.velocity_transpose(vector), 0.3)


class Attraction:
    def apply(self, calculus, density):
        return calculus.gradient(calculus.smooth(density, 1.0))

    def transpose(self, calculus, vector):
        return calculus.smooth(calculus.gradient_transpose(vector), 1.0)


FLOWS = {
    "self": "self",
    "none": "none",
    "vorticity": fg.GivenFlow(vorticity="(1 + t)*cos(pi*x/2)"),
    "velocity": fg.GivenFlow(velocity=["y*t", 0]),
    "background": fg.SelfInduced(background=["0.3*y", 0]),
    "qg": fg.QuasiGeostrophic(deformation_radius=1.5, beta=0.4, topography="sin(pi*x/2)"),
    "alpha": AlphaModel(),
    "attraction": Attraction(),
}
COSTS = {
    "energy": fg.Energy(gamma=0.3, weight=1.7),
    "l2": fg.L2(gamma=0.3, weight=1.7),
    "kl": fg.KL(gamma=0.3, floor=0.01),
    "entropy": fg.Entropy(weight=0.6),
    "congestion": fg.Congestion(),
    "power": fg.Congestion(exponent=3.5),
    "potential": fg.Potential("t*y + sin(pi*x/2)"),
    "tracking": fg.Tracking(fg.Gaussian(("1 + t", 1.5), std=0.7)),
    "ufl": fg.Functional(
        lambda q, u, x, t, dx: (q**2 * ufl.inner(u, u) + t * x[1] * ufl.grad(q)[0] ** 2) * dx
    ),
}


def assert_second_order(problem, **settings):
    assert abs(fg.check_gradient(problem, degree=2, steps=5, **settings).order - 2) < 0.15


@pytest.mark.parametrize("populations", [{}, SIGNED], ids=["one", "two"])
@pytest.mark.parametrize("flow", FLOWS)
def test_every_flow(flow, populations):
    assert_second_order(small(BOX, flow=FLOWS[flow], **populations))


@pytest.mark.parametrize(
    ("cost", "populations"),
    [(cost, {}) for cost in COSTS] + [(cost, SIGNED) for cost in COSTS if cost != "kl"],
)
def test_every_cost(cost, populations):
    assert_second_order(small(BOX, running=COSTS[cost], terminal=COSTS[cost], **populations))


def test_two_islands():
    assert_second_order(small(fg.Mesh(MESHES / "islands.msh"), circulation={"west": 1.5}))


def test_damped_steps():
    assert_second_order(small(BOX), damped_steps=2)


def test_prices_on_the_flow():
    flow = fg.GivenFlow(vorticity=ONE)
    assert_second_order(small(BOX, flow=flow, on="flow", terminal=fg.KL()))


def test_spectral_and_one_dimension():
    assert_second_order(small(), backend="spectral", modes=16)
    assert_second_order(small(fg.Torus([(0, 3)], 8)))


@pytest.mark.parametrize("factor", [0.0, -1.0, 0.9])
def test_a_wrong_transpose_is_caught(factor):
    class Wrong(AlphaModel):
        def transpose(self, calculus, vector):
            return factor * super().transpose(calculus, vector)

    problem = small(BOX, flow=Wrong(), running=())
    assert fg.check_gradient(problem, degree=2, steps=5, strict=False).order < 1.5
    with pytest.raises(fg.FemfgError, match="transpose"):
        fg.check_gradient(problem, degree=2, steps=5)


def test_an_operator_of_the_wrong_shape_is_named():
    class Scalar(AlphaModel):
        def apply(self, calculus, density):
            return np.ones(3)

    with pytest.raises(fg.InputError, match="apply must return shape"):
        fg.check_gradient(small(BOX, flow=Scalar()), degree=2)
