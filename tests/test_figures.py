"""Pictures in a user's axes, of differences, of streamlines and of numbers over time."""

import base64

import numpy as np
import pytest
from matplotlib.figure import Figure

import femfg as fg


@pytest.fixture(autouse=True)
def quick_renderer(monkeypatch):
    monkeypatch.setenv("FEMFG_RENDERER", "matplotlib")


def simulated(domain, initial, **more):
    problem = fg.Problem(domain, initial=initial, **{"diffusion": 0.1, "horizon": 1} | more)
    return fg.simulate(problem, degree=4, steps=6, strict=False)


@pytest.fixture(scope="module")
def cell():
    """One vortex in a box, with ψ = sin x sin y."""
    return simulated(fg.Box([(0, np.pi)] * 2, 3), fg.Parts("1 + 2*sin(x)*sin(y)", 1))


def test_streamlines_are_contours_of_the_stream_function(cell):
    axes, bar = cell.plot(t=0, streamlines=True, dpi=40).figure.axes
    contours, heads = axes.collections[:2]
    assert len(contours.levels) >= 10 and "vorticity" in bar.get_ylabel()
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert np.sin(path.vertices).prod(axis=1) == pytest.approx(level, abs=2e-3)
    anticlockwise = (heads.X - np.pi / 2) * heads.V - (heads.Y - np.pi / 2) * heads.U
    assert (anticlockwise > 0).all()


def test_a_density_that_dips_below_zero_is_not_signed():
    rough = simulated(fg.Box([(0, 1)], 2), "abs(x - 0.3) < 0.1", flow="none")
    assert rough.nodal("density", 0)[1].min() < -0.05
    bar = rough.plot(dpi=30).figure.axes[1]
    assert bar.get_ylim()[0] == 0 and "density" in bar.get_ylabel()


def test_a_difference_is_drawn_in_the_user_s_axes():
    one, other = (simulated(fg.Box([(0, 2)], n), q) for n, q in ((2, "2 + x^2"), (3, "2 + x")))
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert one.plot(t=0, minus=other, ax=left).figure is figure
    x, difference = left.lines[0].get_data()
    assert difference == pytest.approx(x**2 - x, abs=1e-9) and not right.images
    one.plot(minus=other, ax=right, dpi=30)
    low, high = right.child_axes[0].get_ylim()
    assert low == -high <= -2 and len(figure.axes) == 2


def test_snapshots_fill_as_many_axes_as_are_given(cell):
    axes = Figure().subplots(1, 2)
    cell.plot("stream", ax=axes, dpi=30)
    assert [each.get_title() for each in axes] == ["$t$ = 0", "$t$ = 1"]
    for arguments, message in [
        ({"t": [0, 1], "ax": axes[0]}, "ax: .*takes 2 .*not 1"),
        ({"ax": "left"}, "ax: must be Matplotlib's axes"),
        ({"field": "overview", "ax": axes}, "ax: .*one field.*stream"),
        ({"minus": 3}, "minus: must be another Solution"),
        ({"field": "mass", "t": 0}, "t: the mass chart has no use"),
    ]:
        with pytest.raises(fg.InputError, match=message):
            cell.plot(**arguments)


def test_a_notebook_plays_a_film_of_several_fields(cell, tmp_path):
    path = cell.film(tmp_path / "a.gif", ["density_positive", "stream"], frames=2, dpi=30)
    assert path == tmp_path / "a.gif"
    assert base64.b64encode(path.read_bytes()).decode() in path._repr_html_()
