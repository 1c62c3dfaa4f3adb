"""T, its transpose, and the stream function's conditions on walls and islands."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import MESHES, game, small
from scipy.special import i0, i1

import femfg as fg
from femfg.mesh import MeshData

DOMAINS = {
    "circle": lambda: fg.Torus([(0, 3)], 7),
    "interval": lambda: fg.Box([(0, 3)], 7),
    "torus": lambda: fg.Torus([(0, 4), (0, 3)], (5, 4), cell="triangle"),
    "channel": lambda: fg.Mesh(MESHES / "channel.msh"),
    "islands": lambda: fg.Mesh(MESHES / "islands.msh"),
    "holed torus": lambda: holed_torus(),
    "spectral": lambda: fg.Torus([(0, 4), (0, 3)], 4),
}


@pytest.fixture(scope="module", params=DOMAINS)
def calculus(request):
    domain = DOMAINS[request.param]()
    backend = "spectral" if request.param == "spectral" else "fem"
    return game(small(domain), degree=2, backend=backend).calculus


def holed_torus():
    """A periodic square of 6 x 6 cells with the middle four left out."""
    full = fg.Torus([(-3, 3), (-3, 3)], 6).data
    kept = abs(full.points[full.cells].mean(axis=1)).max(axis=1) > 1
    return fg.Mesh(
        MeshData(full.points, full.cells[kept], full.cell_type, full.masters, full.periods)
    )


@given(seed=st.integers(0, 2**32), radius=st.sampled_from([None, 0.7]))
def test_the_transpose_is_exact(calculus, seed, radius):
    random = np.random.default_rng(seed)
    q, w = random.normal(size=calculus.points.shape[1]), random.normal(size=calculus.points.shape)
    u = calculus.velocity(q, radius)
    left = calculus.integrate((u * w).sum(axis=0))
    right = calculus.integrate(q * calculus.velocity_transpose(w, radius))
    assert abs(left - right) < 1e-12 * calculus.integrate(abs(u * w).sum(axis=0))


@pytest.mark.parametrize("periodic", [(), "x", ("x", "y")])
def test_a_positive_vortex_turns_anticlockwise(periodic):
    box = fg.Box([(-4, 4), (-4, 4)], 12, periodic=periodic)
    problem = fg.Problem(
        box, diffusion=0.3, horizon=0.1, initial=fg.Gaussian((0, 0), std=0.6, mass=3)
    )
    east, north = fg.simulate(problem, steps=4).velocity([(1, 0), (0, 1)], 0)
    speed = 3 * (1 - np.exp(-1 / 0.72)) / (2 * np.pi) - (3 / 128 if len(periodic) == 2 else 0)
    assert east[1] > 0 > north[0]
    # The mean of the two cancels the strain from walls and images.
    assert (east[1] - north[0]) / 2 == pytest.approx(speed, rel=0.01)


def test_burgers_velocity_has_slope_minus_q():
    played = game(small(fg.Torus([(0, 2 * np.pi)], 24)), degree=4)
    (x,) = played.grid.points
    np.testing.assert_allclose(played.calculus.velocity(2 + np.cos(x))[0], -np.sin(x), atol=1e-5)


def test_a_given_circulation_adds_a_point_vortex_outside_the_island():
    annulus = fg.Mesh(MESHES / "annulus.msh", refine=1)
    problem = fg.Problem(
        annulus, diffusion=0.3, horizon=0.1, initial=1, circulation={"Island": 1.7}
    )
    r = np.array([0.5, 0.7, 0.9])
    u = fg.simulate(problem, steps=4).velocity(np.outer(r, (1, 0)), 0.1)
    np.testing.assert_allclose(u[:, 1], (r**2 - 0.16) / (2 * r) + 1.7 / (2 * np.pi * r), rtol=1e-3)


def test_circulation_on_a_torus_is_balanced_by_the_mean():
    problem = fg.Problem(
        holed_torus().refined(2), diffusion=0.3, horizon=0.1, initial=1, circulation={"island1": 2}
    )
    s = (np.arange(400) + 0.5) / 100 - 2
    east = fg.simulate(problem, steps=4).velocity(np.column_stack([2.1 + 0 * s, 1.05 * s]), 0)
    # Round the square of side 4.2: the island's 2, less the mean over the water inside.
    assert 4 * 4.2 * east[:, 1].mean() == pytest.approx(2 - 2 / 32 * (4.2**2 - 4), rel=1e-3)


def test_the_deformation_radius_screens_a_disc():
    flow = fg.QuasiGeostrophic(deformation_radius=0.4, topography=0.5)
    problem = fg.Problem(
        fg.Mesh(MESHES / "disc.msh"), diffusion=0.3, horizon=0.1, initial=2, flow=flow
    )
    r = np.array([0.3, 0.6, 0.8])
    u = fg.simulate(problem, steps=4).velocity(np.outer(r, (1, 0)), 0)
    np.testing.assert_allclose(u[:, 1], 1.5 * 0.4 * i1(r / 0.4) / i0(1 / 0.4), rtol=3e-3)


def test_planetary_vorticity_alone_is_at_rest():
    flow = fg.QuasiGeostrophic(beta=0.7)
    box = fg.Box([(0, 4), (0, 3)], (4, 4), periodic="x")
    problem = fg.Problem(box, diffusion=0.3, horizon=0.1, initial="0.7*y", flow=flow)
    assert abs(fg.simulate(problem, steps=4).velocity([(1, 1), (2, 2.5)], 0)).max() < 1e-12
