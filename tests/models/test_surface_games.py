"""Games on the sphere and on other surfaces, against closed forms and against flat games."""

import json
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import surface_script
import ufl
import xarray
from scipy.spatial.transform import Rotation
from surfaces import TUBE, folded, moebius, patch, scrambled, write, zone

import femfg as fg
from femfg.problem.tables import from_tables

pytestmark = pytest.mark.usefixtures("fewer_points")
GAMES = Path(__file__).parents[1] / "data" / "games"
TURN = Rotation.from_rotvec([1.1, -2.0, 0.4])
EARTH = 6.371e6


@pytest.mark.parametrize("name", ["pole-to-pole", "sphere-wave"])
def test_cases_meet_their_independent_values(name):
    wanted = tomllib.loads((GAMES / "expected.toml").read_text())[name]
    tables = tomllib.loads((GAMES / f"{name}.toml").read_text())
    tables["domain"]["cells"] = 4
    found = fg.solve(from_tables(tables, MPI.COMM_SELF)[0])
    scale = sum(abs(wanted[part]) for part in found.cost._fields)
    assert found.cost.total == pytest.approx(wanted["total"], abs=2e-4 * scale)
    assert found.cost == pytest.approx([wanted[p] for p in found.cost._fields], abs=1e-3 * scale)
    for field in {"density", "value"} & set(wanted):
        values = found.evaluate(field, wanted["points"], 1)
        assert values == pytest.approx(wanted[field], abs=0.01 * max(map(abs, wanted[field])))


GAMES_ON_A_SHEET = {
    "anderson": ({"terminal": fg.KL(weight=0.3)}, {"method": "anderson"}),
    "descent": (
        {"control": {"kind": "flux"}, "running": fg.Energy(weight=0.4)},
        {"method": "descent"},
    ),
    "newton": ({"running": fg.Energy(weight=0.4)}, {"method": "newton"}),
    "selfish, with an exit": (
        {"players": "selfish", "running": fg.Price("q"), "boundaries": {"door": "exit"}},
        {},
    ),
    "steady": (
        {"horizon": np.inf, "source": 0.3, "running": fg.L2(), "boundaries": {"door": "exit"}},
        {"tolerance": 1e-4},
    ),
    "in UFL": (
        {"running": fg.Functional(lambda q, u, dx: q**2 * ufl.inner(u, u) * dx)},
        {"method": "mu-search", "tolerance": 1e-3},
    ),
}


@pytest.mark.parametrize("name", GAMES_ON_A_SHEET)
def test_a_tilted_or_folded_sheet_gives_the_flat_answer(tmp_path, name):
    model, chosen = GAMES_ON_A_SHEET[name]
    shapes = {
        "flat": lambda u, v: (4 * u, 3 * v, 0 * u),
        "tilted": lambda u, v: TURN.apply(np.column_stack([4 * u, 3 * v, 0 * u])).T,
        "folded": folded,
    }
    answers = []
    for kind, shape in shapes.items():
        path = write(tmp_path / f"{kind}.vtu", *scrambled(*patch(shape, (4, 3), False)))
        dim, marks = 2 if kind == "flat" else 3, np.array([[0.3, 0.7, 0.1], [0.4, 0.6, 0.45]])
        start, goal, point = np.array(shape(*marks)).T[:, :dim]
        axes = (TURN.as_matrix() if kind == "tilted" else np.eye(3))[:dim, :2]
        door = " + ".join(f"({a}) * {x}" for a, x in zip(axes[:, 0], "xyz", strict=False))
        problem = fg.Problem(
            fg.Mesh(path, boundaries={"door": f"{door} < 1e-6"}),
            **{"horizon": 0.6} | model,
            diffusion=0.4,
            initial=fg.Gaussian(start, std=1.2, peak=2),
            target=fg.Gaussian(goal, std=1.3),
        )
        found = fg.solve(problem, **{"degree": 2, "steps": 3, "tolerance": 1e-6} | chosen)
        # A control that is stored, and is not ∇φ, is smeared at the fold.
        fields = ["velocity"] + ["control"] * ("control" not in model)
        vectors = [found.evaluate(field, point, 0) @ axes for field in fields]
        outward = found.integrate("q * normal_x", 0, boundary="door") / -axes[0, 0]
        answers.append([*found.cost, *np.ravel(vectors), outward, found.summary["final_mass"]])
    np.testing.assert_allclose(answers[1:], answers[:1] * 2, rtol=2e-5, atol=1e-7)


def test_a_tube_is_a_periodic_channel(tmp_path):
    side = 12 * np.sin(np.pi / 12) * 2
    tube = fg.Mesh(write(tmp_path / "tube.obj", *patch(TUBE, (12, 3), False)))
    channel = fg.Box([(0, side), (0, 3)], (12, 3), periodic="x")
    costs = [
        fg.solve(
            fg.Problem(
                domain, diffusion=0.3, horizon=1, initial=f"1 + {z}", running=fg.Energy(gamma=1)
            ),
            degree=2,
            steps=5,
            tolerance=1e-6,
        ).cost
        for domain, z in ((tube, "z"), (channel, "y"))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)


def test_a_hemisphere_drains_at_the_rate_of_its_first_mode(tmp_path):
    path = write(tmp_path / "cap.ply", *patch(zone(0, 90, 2), (32, 8)))
    problem = fg.Problem(
        fg.Mesh(path, boundaries={"equator": "lat < 1"}),
        diffusion=0.3,
        horizon=1.5,
        initial="z",
        boundaries={"equator": "free-slip"},
    )
    found = fg.simulate(problem, degree=2, steps=12)
    left = np.exp(-0.3 * 2 / 2**2 * 1.5)
    assert found.summary["final_mass"] / found.summary["mass"] == pytest.approx(left, rel=2e-3)
    # ψ = 2z, which turns as a solid body, eastward.
    assert found.velocity([40, 28], 1.5) == pytest.approx(
        [2 * left * np.cos(np.radians(28)), 0], abs=0.02
    )


def test_a_crowd_needs_only_one_side(tmp_path):
    strip = fg.Mesh(write(tmp_path / "strip.obj", *patch(moebius, (12, 2), False)))
    flow = fg.GivenFlow(velocity=["-y", "x", 0])
    problem = fg.Problem(
        strip, diffusion=0.3, horizon=1, flow=flow, initial="2 + x", running=fg.Entropy()
    )
    assert fg.check_gradient(problem, degree=2, steps=3)


def test_the_gradient_holds_with_rotation_and_a_flow_that_reacts():
    flow = fg.Rotating(
        rotation=1.7, deformation_radius=2, background=["0.2 * q * cos(lat*pi/180)", 0]
    )
    problem = fg.Problem(
        fg.Sphere(1.3, 2, cell="triangle"),
        diffusion=0.3,
        horizon=0.5,
        flow=flow,
        initial="x * z + y",
        control={"kind": "flux"},
        running=fg.Energy(gamma=1),
    )
    assert fg.check_gradient(problem, degree=2, steps=3)


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        (np.arange(0, 360, 2.5), np.linspace(90, -90, 73)),
        (np.arange(-179, 180, 2), np.arange(-88.5, 89, 3)),
    ],
)
def test_winds_are_read_across_the_poles_and_the_date_line(lon, lat):
    """The air turns about the x axis at 20 m/s, and so blows straight over both poles."""
    east, north = np.meshgrid(*map(np.radians, (lon, lat)))
    winds = (-20 * np.sin(north) * np.cos(east), 20 * np.sin(east))
    data = [xarray.DataArray(wind, {"lat": lat, "lon": lon}) for wind in winds]
    problem = fg.Problem(
        fg.Sphere(EARTH, 3),
        diffusion=1e7,
        horizon=600,
        initial=fg.Curl(data),
        control={"kind": "flux"},
    )
    found = fg.simulate(problem, steps=2)
    points = np.array([(0, 0, 1), (0, 0, -1), (-1, 0, 0), (-0.6, 0, 0.8), (0, 0.6, 0.8)])
    assert not found.warnings
    turning = np.cross([20, 0, 0], points)
    np.testing.assert_allclose(found.velocity(EARTH * points, 0), turning, atol=0.1)
    np.testing.assert_allclose(
        found.density(EARTH * points, 0) * EARTH, 40 * points[:, 0], atol=1.5
    )


@pytest.fixture(scope="module")
def vortex():
    return surface_script.vortex()


def test_two_ranks_agree_and_their_run_resumes(vortex, mpirun, workplace):
    done = mpirun(2, surface_script.__file__, workplace)
    assert done.returncode == 0, done.stderr
    wanted = surface_script.numbers(vortex) + surface_script.numbers(surface_script.bowl(workplace))
    assert json.loads(done.stdout) == pytest.approx(wanted, rel=1e-6)
    resumed = fg.resume("run", max_sweeps=30)
    assert resumed.converged and resumed.cost.total == pytest.approx(vortex.cost.total, rel=1e-2)


def test_a_sphere_is_evaluated_and_exported_in_degrees(vortex):
    x = 1.5 * np.array([3**0.5 / 4, 0.75, 0.5])
    velocity = vortex.velocity(1.01 * x, 0.2)
    east, north = np.array([[-(3**0.5) / 2, 0.5, 0], [-0.25, -(3**0.5) / 4, 3**0.5 / 2]])
    assert vortex.velocity([60, 30], 0.2) == pytest.approx(
        [velocity @ east, velocity @ north], rel=1e-3
    )
    assert np.isnan(vortex.density([0.5 * x, 0 * x, 2 * x], 0)).all()
    data = vortex.to_xarray("velocity", t=0.2, shape=(12, 7)).sel(x=60, y=30).squeeze()
    assert [data.velocity_x, data.velocity_y] == pytest.approx(vortex.velocity([60, 30], 0.2))
    assert vortex.integrate("lat > 0", 0) == pytest.approx(2 * np.pi * 1.5**2, rel=1e-4)
    assert vortex.to_pyvista(0, divisions=12).area == pytest.approx(9 * np.pi, rel=3e-3)


@pytest.mark.parametrize("renderer", ["pyvista", "matplotlib"])
def test_pictures_show_the_near_side(vortex, monkeypatch, renderer):
    monkeypatch.setenv("FEMFG_RENDERER", renderer)
    bright = []
    for view in ((20, 50), (200, -50)):
        options = {"view": view, "cmap": "gray", "target": False, "dpi": 40}
        image = vortex.plot("density", 0, **options).figure.axes[0].images[0].get_array()
        bright.append(image[len(image) // 2, image.shape[1] // 2, 0] / 255)
    assert bright[0] > 0.9 > 0.6 > bright[1]


def test_the_map_has_the_vortex_at_its_longitude_and_latitude(vortex):
    axes = vortex.plot("density", 0, view="map", arrows=True, target=False, dpi=30).figure.axes[0]
    paleness = axes.images[0].get_array()[..., 1]
    row, column = np.argwhere(paleness == paleness.min()).mean(axis=0) + 0.5
    place = [360 * column / paleness.shape[1] - 180, 90 - 180 * row / len(paleness)]
    assert place == pytest.approx([20, 50], abs=4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("domain.sphere=-1", "domain.sphere: must be"),
        ("domain.periodic=x", "a sphere has no sides"),
        ("model.flow={kind=rotating,beta=1}", "flow.beta: is for a plane"),
        ("model.flow={velocity=[1]}", "or east and north"),
        ("model.initial={shape=gaussian,center=[0,100],std=1}", "longitude and latitude"),
        ("boundaries.door=exit", "closed surface"),
        ("discretization.backend=spectral", "not a mesh or a sphere"),
        ("domain.box=[[0,1],[0,1]]", "uses z, but the domain is 2D"),
    ],
)
def test_bad_input(command, change, message):
    status, said = command(f"solve {GAMES}/pole-to-pole.toml -o out --set {change}")
    assert (status, message in said) == (2, True), said
