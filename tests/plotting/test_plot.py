"""Pictures: what they show, where they show it, and that nothing in them collides."""

import io
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import imageio.v2 as imageio
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from problems import solve_waves

import femfg as fg
from femfg.plotting.layout import Layout, label_axis
from femfg.plotting.opengl import window_kind
from femfg.plotting.overview import plan_overview
from femfg.plotting.scenes.overlays import particles_at

pytestmark = pytest.mark.usefixtures("no_second_look")

MESHES = Path(__file__).parents[2] / "meshes"


def simulated(domain, initial, degree=2, **more):
    problem = fg.Problem(domain, initial=initial, **({"diffusion": 0.1, "horizon": 1} | more))
    return fg.simulate(problem, degree=degree, steps=4, strict=False)


@pytest.fixture(autouse=True)
def quick_renderer(monkeypatch):
    monkeypatch.setenv("FEMFG_RENDERER", "matplotlib")


@pytest.fixture(params=["pyvista", "matplotlib"])
def renderer(request, monkeypatch, quick_renderer):
    if request.param == "pyvista" and window_kind() is None:
        pytest.skip("there is no OpenGL here")
    monkeypatch.setenv("FEMFG_RENDERER", request.param)


@pytest.fixture(scope="module")
def plane():
    return solve_waves()


@pytest.fixture(scope="module")
def line_problem():
    shapes = {"initial": "2 + sin(pi*x)", "target": "2 + cos(pi*x)", "terminal": fg.L2()}
    return fg.Problem(fg.Torus([(-1, 1)], cells=12), diffusion=0.2, horizon=1, **shapes)


@pytest.fixture(scope="module")
def line(line_problem):
    return fg.solve(line_problem, steps=20)


def colours_at(picture, points, panel=0):
    figure = picture.figure
    figure.canvas.draw()
    image = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
    column, row = figure.axes[panel].transData.transform(points).astype(int).T
    return image[row, column].astype(float)


def texts(figure):
    """Return every visible text with its box."""
    figure.canvas.draw()
    found = [*figure.texts, *(text for legend in figure.legends for text in legend.texts)]
    for axes in figure.axes:
        found += [axes.title, *(axes.get_legend().texts if axes.get_legend() else ())]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            place = 0 if axis is axes.xaxis else 1
            found += [t for t in axis.get_ticklabels() if low <= t.get_position()[place] <= high]
            found.append(axis.label)
    return [
        (t.get_text(), t.get_window_extent()) for t in found if t.get_visible() and t.get_text()
    ]


def assert_tidy(picture):
    for (first, one), (second, other) in combinations(texts(picture.figure), 2):
        assert not one.overlaps(other), (first, second)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_colours_are_the_field_s_values_far_from_the_origin(renderer, cell):
    domain = fg.Box([(5e8, 5e8 + 4), (-7e8, -7e8 + 2)], cells=2, cell=cell)
    solution = simulated(domain, "1 + (x - 5e8)**2 / 8 + (y + 7e8) / 2", flow="none")
    picture = solution.plot(t=0, cmap="gray", limits=(1, 4), dpi=100)
    x, y = np.random.default_rng(1).uniform(0.03, 0.97, (2, 50)) * [[4], [2]]
    grey = colours_at(picture, np.column_stack([x + 5e8, y - 7e8]))[:, 0]
    # A pixel and a grey level are each worth about 0.01.
    assert 1 + 3 * grey / 255 == pytest.approx(1 + x**2 / 8 + y / 2, abs=0.04)
    assert_tidy(picture)


def test_islands_are_land_and_signed_fields_are_white_at_zero(renderer):
    initial = fg.Parts("x", "8 - x")
    picture = simulated(fg.Mesh(MESHES / "islands.msh"), initial, 1).plot(t=0, dpi=60)
    places = [(2.7, 3.5), (5.5, 2.5), (4, 1), (1, 1), (7, 1)]
    west, east, zero, negative, positive = colours_at(picture, places)
    assert west.tolist() == east.tolist() == [217] * 3
    assert zero.min() > 240
    assert negative[2] > negative[0] + 80 and positive[0] > positive[2] + 80


def test_arrows_and_the_target_s_outline_are_where_the_formulas_put_them():
    target = fg.Gaussian(center=(0.5, -0.2), std=0.5, peak=1)
    flow = fg.GivenFlow(velocity=["-y", "x"])
    solution = simulated(fg.Box([(-2, 2), (-2, 2)], cells=8), 1.0, 3, target=target, flow=flow)
    arrows, outline, *_ = solution.plot(t=0, arrows="velocity", dpi=40).figure.axes[0].collections
    assert np.allclose([arrows.U, arrows.V], [-arrows.Y, arrows.X])
    radii = np.hypot(*(outline.get_paths()[0].vertices - (0.5, -0.2)).T)
    assert radii == pytest.approx(0.5 * np.sqrt(2 * np.log(2)), abs=0.01)


def test_the_space_time_map_and_the_profiles_follow_the_heat_equation():
    problem = fg.Problem(
        fg.Torus([(-1, 1)], cells=12),
        diffusion=0.2,
        horizon=1,
        initial="2 + sin(pi*x)",
        flow="none",
    )
    picture = fg.simulate(problem, steps=40).plot(cmap="gray", limits=(1, 3))

    def exact(x, t):
        return 2 + np.sin(np.pi * x) * np.exp(-0.2 * np.pi**2 * t)

    points = np.random.default_rng(2).uniform((-0.95, 0.03), (0.95, 0.97), (50, 2))
    assert 1 + 2 * colours_at(picture, points)[:, 0] / 255 == pytest.approx(
        exact(*points.T), abs=0.025
    )
    for curve, t in zip(picture.figure.axes[-1].lines, np.linspace(0, 1, 5), strict=True):
        assert curve.get_ydata() == pytest.approx(exact(curve.get_xdata(), t), abs=2e-3)


@pytest.mark.parametrize("name", ["plane", "line"])
def test_every_field_is_drawn_tidily_and_matplotlib_s_settings_stay(name, request):
    solution, before = request.getfixturevalue(name), dict(dict.items(matplotlib.rcParams))
    for field in [*solution.fields, "convergence", "overview"]:
        assert_tidy(solution.plot(field, dpi=50))
    assert dict(dict.items(matplotlib.rcParams)) == before


@pytest.mark.parametrize(
    "box", [[(-1e-3, 1e-3), (0, 5e-3)], [(5e5, 5.9e5), (4.2e6, 4.201e6)], [(-0.25, 0.25)] * 2]
)
def test_constant_fields_on_odd_domains(box):
    solution = simulated(fg.Box(box, cells=2), 2.0, flow="none", target=1.0)
    picture = solution.plot(arrows=True, streamlines=True, dpi=50)
    assert_tidy(picture)
    low, high = picture.figure.axes[-1].get_ylim()
    assert low < 1.5 and high > 2.5


@settings(max_examples=25)
@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-9, 9))
def test_tick_labels_and_the_axis_s_name_give_back_the_coordinate(spans, digits, power):
    span = digits * 10.0**power
    axes = Layout(4, 3, 50).axes(0.5, 0.5, 3, 2)
    axes.set_xlim(spans * span, (spans + 1) * span)
    label_axis(axes.xaxis, "x", *axes.get_xlim(), 3)
    shift, _, unit = axes.get_xlabel().replace("−", "-").partition(" / $10^{")
    shift, unit = float(shift.strip("(x)").replace(" ", "") or 0), 10.0 ** int(unit[:-2] or 0)
    read = [float(t.get_text().replace("−", "-")) * unit - shift for t in axes.get_xticklabels()]
    assert read == pytest.approx(axes.get_xticks(), abs=1e-3 * span, rel=0)


def test_a_particle_crosses_a_seam_by_the_short_way(plane, monkeypatch):
    paths = np.array([[[3.9, 0.0]], [[0.3, 0.4]]])
    monkeypatch.setattr(plane, "particles", SimpleNamespace(times=[0, 0.6], trajectories=paths))
    assert particles_at(plane, 0.3) == pytest.approx(np.array([[0.1, 0.2]]))
    dots = plane.plot(t=0.6, dpi=40).figure.axes[0].lines[0]
    assert dots.get_xydata() == pytest.approx(paths[1])


def test_the_overview_says_how_the_run_ended(line, line_problem, tmp_path):
    cut_short = fg.solve(line_problem, steps=20, max_sweeps=1, strict=False)
    idle = fg.simulate(line_problem, steps=20)
    for solution, words in ((line, "Converged"), (cut_short, "Not converged"), (idle, "Simul")):
        assert solution.plot("overview").figure.texts[0].get_text().startswith(words)
        plan_overview(solution, tmp_path / "overview.png")()
        assert Image.open(tmp_path / "overview.png").width > 800
    assert "Not converged" in cut_short.plot(t=0).figure.texts[0].get_text()
    assert "not converged" in cut_short._repr_html_()
    assert f"{line.cost.total:.7g}" in line._repr_html_()
    with pytest.raises(fg.InputError, match="no convergence history"):
        idle.plot("convergence")


def test_a_picture_is_saved_and_shown_in_a_notebook(line, tmp_path):
    picture = line.plot(t=1, path=tmp_path / "new" / "a.PNG", dpi=50)
    assert Image.open(tmp_path / "new" / "a.PNG").format == "PNG"
    assert Image.open(io.BytesIO(picture._repr_png_())).format == "PNG"
    assert picture.save(tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(fg.StorageError, match="cannot be written"):
        picture.save(tmp_path / "a.pdf" / "b.png")


@pytest.mark.parametrize(("name", "suffix"), [("plane", "gif"), ("line", "mp4")])
def test_a_film_has_its_frames_and_moves(name, suffix, request, renderer, tmp_path):
    path = request.getfixturevalue(name).film(tmp_path / f"film.{suffix}", frames=3, dpi=50)
    frames = np.array([frame[..., :3] for frame in imageio.mimread(path)], dtype=float)
    assert len(frames) == 3
    # Rows below the title, which changes whether or not the field does.
    assert (abs(frames[0] - frames[2])[40:] > 40).sum() > 300
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


def test_to_pyvista_gives_the_whole_domain_with_every_field(plane):
    grid = plane.to_pyvista(0, divisions=5)
    x, y, _ = np.asarray(grid.points).T
    assert (grid.n_cells, grid.n_points, set(grid.point_data)) == (300, 21 * 16, set(plane.fields))
    assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx(12)
    exact = 2 + np.sin(np.pi * x / 2) * np.cos(2 * np.pi * y / 3)
    assert np.asarray(grid["density"]) == pytest.approx(exact, abs=0.02)
    with pytest.raises(fg.InputError, match="one time"):
        plane.to_pyvista([0, 0.1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"field": "densty"}, "Did you mean 'density'.*forcing.*convergence"),
        ({"t": 0.7}, "t: 0.7 is outside the horizon, 0 to 0.6"),
        ({"t": float("nan")}, "outside the horizon"),
        ({"t": np.linspace(0, 0.6, 99)}, "99 times are too many"),
        ({"path": "a.txt"}, "must end in one of .png"),
        ({"arrows": "value"}, "arrows: 'value' is not a vector field"),
        ({"arows": True}, "Did you mean 'arrows'"),
        ({"cmap": "virdis"}, "cmap: .*viridis"),
        ({"limits": (2, 1)}, "limits: .*lower one first"),
        ({"particles": True}, "particles: this result has none"),
        ({"field": "convergence", "t": 0}, "t: .*no use"),
    ],
)
def test_bad_input_is_named(plane, arguments, message):
    with pytest.raises(fg.InputError, match=message):
        plane.plot(**arguments)
