"""Rotating, forced fluids: the signed state, the flux control, and velocities as data."""

import numpy as np
import pytest
from problems import MESHES, assert_meets_game, game_case, small

import femfg as fg
from femfg.verification.meshes import even_points, scattered_box

SIDES = ("left", "right", "bottom", "top")
TORUS = fg.Torus([(0, 2 * np.pi)] * 2, 6)


@pytest.mark.parametrize("name", ["rossby-wave", "gyre"])
def test_the_cases_meet_their_values(name):
    problem, settings = game_case(name)
    solution = fg.solve(problem, **settings)
    assert_meets_game(solution, name)
    assert not solution.warnings


def test_the_gyre_on_an_unstructured_mesh():
    problem, _ = game_case("gyre")
    basin = scattered_box((4, 4), 14, boundaries={"coast": "x > -1"})
    solution = fg.solve(problem.replace(domain=basin, boundaries={"coast": "free-slip"}))
    assert_meets_game(solution, "gyre")


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "anderson", "backend": "spectral"},
        {"method": "descent", "backend": "spectral"},
        {"method": "anderson", "backend": "spectral", "scheme": "imex"},
        {"method": "newton", "coarse_start": False},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_every_iteration_holds_the_rossby_wave(settings):
    problem, _ = game_case("rossby-wave", domain={"cells": 4})
    modes = {"modes": 8} if "backend" in settings else {}
    solution = fg.solve(problem, steps=16, **settings, **modes)
    assert solution.cost.total == pytest.approx(0.3030775, rel=5e-3)


@pytest.mark.parametrize("method", ["anderson", "descent", "newton"])
def test_the_mobility_q_is_the_usual_control(method):
    settings = {"steps": 8, "degree": 2, "tolerance": 1e-5, "method": method}
    usual = fg.solve(small(), **settings)
    flux = fg.solve(small(control={"kind": "flux", "mobility": "q"}), **settings)
    np.testing.assert_allclose(flux.cost, usual.cost, rtol=1e-4)


def test_a_body_force_meets_an_exact_target():
    # One mode a(t) cos x obeys a′ = −D a + b at the cost ∫ b² dt × area / 4μ.
    diffusion, horizon, mobility = 0.3, 1.2, 0.7
    problem = fg.Problem(
        fg.Torus([(0, 2 * np.pi)], 12),
        diffusion=diffusion,
        horizon=horizon,
        flow="none",
        initial=0,
        target="0.8 * cos(x)",
        control=fg.Control(kind="flux", mobility=mobility),
        terminal=fg.Exact(),
    )
    reach = (1 - np.exp(-2 * diffusion * horizon)) / (2 * diffusion)
    exact = 0.8**2 / reach * np.pi / (2 * mobility)
    assert fg.solve(problem, steps=40).cost.total == pytest.approx(exact, rel=1e-3)


def test_topography_that_slopes_northward_is_beta():
    eddy = {"initial": fg.Gaussian((2, 1.5), std=0.6), "diffusion": 0.1, "horizon": 2}
    box, points = fg.Box([(0, 4), (0, 3)], (8, 6), periodic="x"), even_points([(0, 4), (0, 3)], 9)
    flows = fg.Rotating(beta=0.9), fg.Rotating(topography="7 + 0.9*y"), "self"
    runs = [fg.simulate(fg.Problem(box, flow=flow, **eddy), steps=12) for flow in flows]
    beta, slope, none = (run.density(points, 2) for run in runs)
    np.testing.assert_allclose(slope, beta, atol=1e-6)
    assert abs(beta - none).max() > 0.05 and not runs[0].warnings


def test_the_usual_control_moves_an_anticyclone_as_it_does_its_mirror_image():
    def cost(sign, y):
        def bump(x):
            return fg.Gaussian((x, y), std=0.8, peak=1.3 * sign)

        box = fg.Box([(0, 4), (0, 3)], (5, 4))
        problem = small(box, flow="rotating", initial=bump(1.4), target=bump(2.4), decay=0.2)
        solution = fg.solve(problem, steps=8, degree=2, tolerance=1e-5)
        assert np.sign(solution.density((1.4, y), 0.1)) == np.sign(solution.summary["mass"]) == sign
        return solution.cost

    np.testing.assert_allclose(cost(-1, 1.9), cost(1, 1.1), rtol=1e-6)


def test_an_inflow_adds_to_a_negative_field():
    ways = {"left": fg.Inflow(0.5)}
    box = fg.Box([(0, 1), (0, 1)], 3)
    problem = fg.Problem(
        box, diffusion=1, horizon=0.5, flow="rotating", initial=-1, boundaries=ways
    )
    assert fg.simulate(problem, steps=8).summary["final_mass"] == pytest.approx(-0.75)


def test_a_split_vorticity_follows_the_same_flow_as_the_signed_field():
    common = {"diffusion": 0.2, "horizon": 1, "flow": fg.Rotating(beta=0.6), "source": "sin(y)/9"}
    wave, points = "cos(x) + sin(x + y)", even_points(TORUS.box, 7)
    whole, split = (
        fg.simulate(fg.Problem(TORUS, initial=initial, decay=0.1, **common), steps=10)
        for initial in (wave, fg.Signed(wave, overlap=1))
    )
    np.testing.assert_allclose(split.density(points, 1), whole.density(points, 1), atol=1e-5)


def test_a_field_that_changes_sign_under_the_usual_control_is_no_answer():
    problem = small(flow=fg.Rotating(beta=9), diffusion=0.1, initial=fg.Gaussian((2, 1), std=0.5))
    solution = fg.solve(problem, steps=10, strict=False, max_sweeps=12)
    assert not solution.converged and any("other sign" in text for text in solution.warnings)


@pytest.mark.parametrize("radius", [None, 0.8])
@pytest.mark.parametrize("backend", ["fem", "spectral"])
def test_a_start_that_is_given_as_a_velocity_has_that_velocity(radius, backend):
    velocity = {"velocity": ["sin(x) * cos(y)", "-cos(x) * sin(y)"]}
    problem = fg.Problem(
        TORUS,
        diffusion=0.1,
        horizon=0.01,
        flow=fg.Rotating(deformation_radius=radius),
        initial=velocity,
        target=velocity,
        terminal=fg.L2(),
    )
    run, (x, y) = fg.simulate(problem, steps=2, degree=4, backend=backend), np.array([0.4, 2.2])
    exact = [np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]
    np.testing.assert_allclose(run.velocity((x, y), 0), exact, atol=1e-3)
    assert run.cost.total < 1e-3 and not run.warnings


def test_a_mean_flow_that_the_curl_loses_draws_a_warning():
    start = fg.Curl(["1 + sin(y)", 0])
    problem = fg.Problem(TORUS, diffusion=0.5, horizon=0.1, flow="rotating", initial=start)
    assert "flow.background" in fg.simulate(problem, steps=2).warnings[0]
    assert not fg.simulate(problem.replace(flow=fg.Rotating(background=[1, 0])), steps=2).warnings


def test_the_quasi_geostrophic_flow_warns_that_its_background_diffuses():
    box = fg.Box([(0, 4), (0, 3)], (4, 3))
    warnings = [
        fg.simulate(small(box, flow=fg.QuasiGeostrophic(beta=beta)), steps=8).warnings
        for beta in (0, 0.1)
    ]
    assert not warnings[0] and '"rotating"' in warnings[1][0]


@pytest.mark.parametrize(
    "changes",
    [
        {"control": {"kind": "flux", "mobility": "(1 + t) * hypot(q, 0.3) * (2 + sin(x))"}},
        {"control": {"kind": "flux", "exponent": 1.6}, "source": "y*t", "decay": "1 + x^2"},
        {"control": "flux", "boundaries": {"island": "free-slip"}, "discount": 0.8},
        {"initial": fg.Parts("2 + sin(x)", "3 + y"), "source": "x", "circulation": {"island": 1}},
        {"control": "flux", "running": lambda psi, x, dx: psi**2 * x[0] * dx},
    ],
    ids=["mobility", "forced", "free-slip", "split", "stream function"],
)
def test_the_gradient_is_that_of_the_cost(changes, fewer_points):
    flow = fg.Rotating(beta=1.3, deformation_radius=1.7, topography="sin(x*y)", background=["y", 1])
    problem = small(fg.Mesh(MESHES / "annulus.msh"), flow=flow, **changes)
    assert fg.check_gradient(problem, steps=3, degree=2)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("cost.control.mobility=x-1", "cost.control.mobility: must not be negative"),
        ("cost.control.mobility=q", "cost.control.mobility: must not be negative"),
        ("model.decay=-0.1", "model.decay: must not be negative"),
        ("model.flow.rotation=1", "model.flow.rotation: is the spin of a sphere"),
        ("cost.terminal.kind=kl", "cost.terminal: the cost 'kl' needs a positive density"),
        ("cost.running.kind=entropy", "cost.running: the cost 'entropy' needs a positive"),
        ("cost.control.kind=velocity", "cost.control: the usual one moves a field of one sign"),
        ("model.players=selfish", "model.players: a flux control has no agents"),
        ("solver.method=mu-search", 'solver.method: "mu-search" mixes velocities'),
        ("boundaries.left.kind=free-slip", "boundaries.left: the domain has no boundary"),
    ],
)
def test_bad_input_names_its_key(command, override, words):
    status, said = command(
        "solve", str(MESHES.parent / "tests/data/games/rossby-wave.toml"), "--set", override
    )
    assert status == 2 and words in said, said
