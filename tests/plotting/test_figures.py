"""Pictures in a user's axes, of differences, of streamlines and of numbers over time."""

import base64

import numpy as np
import pytest
from matplotlib.figure import Figure

import femfg as fg
from femfg.plotting.options import Options
from femfg.plotting.scale import Scale, bulk_of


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


def curves(solution, name):
    lines = solution.plot(name, dpi=30).figure.axes[0].lines
    return {line.get_label(): line.get_data() for line in lines}


def test_each_crowd_has_its_panels_and_its_curves():
    """With no control, a sine between two exits decays at the rate Dπ², half through each."""
    exits = {"left": "exit", "right": "exit"}
    crowds = {"red": {"initial": "sin(pi*x)", "boundaries": exits}, "blue": {"initial": 3}}
    costs = {"running": fg.Potential(2), "terminal": fg.Potential(1)}
    problem = fg.Problem(
        fg.Box([(0, 1)], 6), diffusion=0.1, horizon=1, flow="none", populations=crowds, **costs
    )
    run, rate = fg.simulate(problem, steps=40, degree=4, grading=0, damped_steps=0), 0.1 * np.pi**2
    t, red = curves(run, "mass")["red"]
    assert red == pytest.approx(2 / np.pi * np.exp(-rate * t), rel=1e-3)
    outflows = curves(run, "outflow")
    assert list(outflows) == ["red, left", "red, right"]
    for t, flux in outflows.values():
        assert flux == pytest.approx(rate / np.pi * np.exp(-rate * t), rel=1e-3)
    paid = curves(run, "cost")
    t, running = paid["running"]
    assert running == pytest.approx(6 * t + 4 / np.pi * (1 - np.exp(-rate * t)) / rate, rel=1e-3)
    assert list(paid) == ["total", "running", "terminal"]
    assert paid["total"][1][-1] == pytest.approx(run.cost.total)
    panels = run.plot(t=1, dpi=30).figure.axes
    assert [axes.get_ylabel().split(":")[0] for axes in panels] == ["red", "blue"]
    assert [len(axes.lines) for axes in panels] == [3, 1]


def test_a_steady_state_is_one_panel_with_its_doors_and_has_no_film(tmp_path):
    problem = fg.Problem(
        fg.Box([(0, 2), (0, 1)], (2, 1)),
        diffusion=0.5,
        horizon=np.inf,
        initial=1,
        flow="none",
        boundaries={"left": {"kind": "inflow", "flux": 1.5}, "right": "exit"},
    )
    run = fg.solve(problem, degree=2)
    assert run.integrate("(q - 3*(2 - x))^2") < 1e-12 and run.to_xarray().sizes["time"] == 1
    axes, _ = run.plot(dpi=30).figure.axes
    leaving, entering = (np.concatenate(each.get_segments()) for each in axes.collections[-2:])
    assert leaving[:, 0] == pytest.approx(2) and entering[:, 0] == pytest.approx(0)
    with pytest.raises(fg.InputError, match="film: a steady state"):
        run.film(tmp_path / "a.gif")


def test_one_signed_field_is_vorticity_in_diverging_colours():
    run = simulated(fg.Box([(0, 1)], 2), "x - 0.01", control="flux")
    bar = run.plot(dpi=30).figure.axes[1]
    assert bar.get_ylim() == pytest.approx((-0.99, 0.99)) and "vorticity" in bar.get_ylabel()
    assert run.to_xarray().density.long_name == "vorticity"


@pytest.mark.parametrize(("height", "extend"), [(8, "max"), (4000, "neither")])
def test_a_spike_sets_the_colours_only_if_it_holds_some_mass(height, extend):
    initial = f"x + {height}*(x < 0.02 and y < 0.02)"
    box = fg.Box([(0, 1)] * 2, 50)
    problem = fg.Problem(box, diffusion=0, horizon=1, flow="none", initial=initial)
    solution = fg.simulate(problem, steps=1, monotone=True)
    samples, bulk = solution.record.at("density", 0), bulk_of(solution.record, "density", [0])
    scale = Scale.fit(solution, "density", samples, Options(), bulk)
    assert scale.extend == extend
    assert scale.high == pytest.approx(1 if extend == "max" else height, rel=0.05)
