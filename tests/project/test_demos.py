"""Each demo runs at its small size, writes its figures, and gives the numbers that it should."""

import importlib
import re
import tomllib
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

pytestmark = pytest.mark.usefixtures("fewer_points", "no_second_look")
DEMOS = Path(__file__).parents[2] / "demos"
EXPECTED = tomllib.loads((Path(__file__).parents[1] / "data" / "expected.toml").read_text())
SCRIPTS = sorted(path for path in DEMOS.glob("*.py") if path.stem not in ("common", "paper"))


def optimum(case):
    return EXPECTED[case]["total"]


@pytest.fixture
def demo(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(DEMOS)
    savefig = Figure.savefig

    def draft(figure, path, **options):
        # Laying a figure out and cropping it each cost as much as drawing it.
        figure.set_layout_engine(None)
        savefig(figure, path, **options | {"dpi": 50, "bbox_inches": None})

    monkeypatch.setattr(Figure, "savefig", draft)
    # No number below comes from the search for saddle points, which has tests of its own.
    monkeypatch.setattr("femfg.driver.extras.classify_optimum", lambda _, solution, *__: solution)

    def run(name, figures=1):
        output = tmp_path / "figures"
        results = importlib.import_module(name).main(True, output)
        pictures = list(output.glob(f"{name}*.png"))
        assert len(pictures) == figures
        assert all(imread(picture)[..., :3].std() > 0.05 for picture in pictures)
        return results

    return run


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_demo_is_listed_and_says_how_to_run_it(script):
    time, command = re.search(r"Run time: (.*?)\. +(.*)", script.read_text()).groups()
    assert command == f"./run python demos/{script.name}"
    gallery = (DEMOS / "README.md").read_text()
    assert f"({script.name})<br>`{command}`<br>{time} |" in gallery
    assert f"gallery/{script.stem}.jpg" in gallery


def test_steady_state(demo):
    results = demo("steady_state")
    assert results["change between walls"] < 1e-3
    assert results["change on the circle"] > 0.1


def test_tracer_control(demo):
    results = demo("tracer_control")
    for model, case in (("tracers", "tracer"), ("MFG-1", "passive")):
        for cost in ("L2", "KL"):
            expected = optimum(f"{case}-1d-{cost.lower()}")
            assert results[f"{model} {cost} cost"] == pytest.approx(expected, rel=1e-3)


def test_flow_control_1d_on_two_ranks(mpirun, tmp_path):
    result = mpirun(2, DEMOS / "flow_control_1d.py", "--small", "--output", tmp_path)
    assert result.returncode == 0, result.stderr
    costs = [float(cost) for cost in re.findall(r"cost: (\S+)", result.stdout)]
    assert costs == pytest.approx([optimum("flow-1d-l2"), optimum("flow-1d-kl")], rel=1e-3)
    assert [path.name for path in tmp_path.iterdir()] == ["flow_control_1d.png"]


def test_cost_against_mu(demo):
    results = demo("cost_against_mu")
    for update in results.values():
        assert 0 < update["best mu"] < 1
        assert update["change there"] < 0
    assert results["L2 iteration 1"]["change at 0"] > 0
    assert results["KL iteration 1"]["change at 0"] > 0


def test_iterations_1d(demo):
    results = demo("iterations_1d")
    for cost in ("L2", "KL"):
        least = optimum(f"flow-1d-{cost.lower()}")
        assert results[f"{cost} last cost, mu searched"] == pytest.approx(least, rel=3e-3)
        assert results[f"{cost} last cost, mu 0.5"] > 1.01 * least


def test_value_function(demo):
    results = demo("value_function")
    assert results["L2, sigma 1"][0] == pytest.approx(optimum("flow-1d-l2"), rel=1e-3)
    assert results["KL, sigma 1"][0] == pytest.approx(optimum("flow-1d-kl"), rel=1e-3)


def test_iterations_2d(demo):
    results = demo("iterations_2d")
    assert results["L2 last cost"] == pytest.approx(optimum("flow-2d-l2"), rel=0.01)
    assert results["KL last cost"] == pytest.approx(results["KL least cost"], rel=0.01)


def test_flow_control_2d(demo):
    results = demo("flow_control_2d", figures=4)
    assert results["L2 cost"] == pytest.approx(optimum("flow-2d-l2"), rel=0.01)
    assert results["KL cost"] == pytest.approx(optimum("flow-2d-kl"), rel=0.01)


def test_island_vortex(demo):
    results = demo("island_vortex")
    assert results["miss"] < 0.3
    assert results["miss without control"] > 3
    assert results["cost"] < results["cost without control"]


def test_channel_tracers(demo):
    results = demo("channel_tracers")
    assert results["lower share"] > 0.75
    assert results["lower share without control"] < 0.5
    assert results["cost"] < results["cost without control"]


def test_crowd_obstacles(demo):
    results = demo("crowd_obstacles")
    assert results["least cost with no congestion"] < results["cost"]
    assert results["cost"] < results["cost of ignoring congestion"]
    assert results["share within 2 of the goal"] > 0.8


def test_maze_transport(demo):
    results = demo("maze_transport")
    # The shortest path between the letters' centres, round both walls, is 9.3 long.
    assert results["root mean square speed"] == pytest.approx(9.3, rel=0.06)
    assert results["least density"] >= 0


def test_crowd_bottleneck(demo):
    results = demo("crowd_bottleneck")
    assert 0.99 < results["greatest density"] < 1 + 1e-12
    assert results["share through the door"] > 0.95


def test_dipole_turn(demo):
    results = demo("dipole_turn")
    assert results["heading"] == pytest.approx(90, abs=10)
    assert results["heading without control"] == pytest.approx(0, abs=10)


def test_vortex_merger(demo):
    results = demo("vortex_merger", figures=4)
    for merged, apart in (("forced", "not forced"), ("not prevented", "prevented")):
        assert results[f"centre over peak, {merged}"] > 0.7
        assert results[f"centre over peak, {apart}"] < 0.3


def test_feedback(demo):
    results = demo("feedback")
    assert results["miss, feedback"] < 0.7 * results["miss, stored control"]


def test_beta_drift(demo):
    results = demo("beta_drift", figures=2)
    assert results["drift east, free"] < -0.8
    assert results["drift north, free"] > 0.2
    assert abs(results["drift east, held"]) + abs(results["drift north, held"]) < 0.2


def test_polar_vortex(demo):
    results = demo("polar_vortex", figures=2)
    assert results["degrees off the pole, held"] < 5 < 15 < results["degrees off the pole, free"]


def test_crowd_handle(demo):
    results = demo("crowd_handle")
    key = "share on the handle half-way"
    assert results[key] > results[f"{key}, with no congestion"] + 0.05


def test_double_gyre(demo):
    results = demo("double_gyre")
    assert results["cost"] < results["cost with no control"]
    assert results["jet at first"] == pytest.approx(2, abs=0.01)
    assert 2.02 < results["jet, steered"] < results["jet, wanted"] + 0.05


def test_body_force(demo):
    results = demo("body_force")
    assert results["half-way, carried"] > 2 * results["half-way, forced"]


def test_evacuation(demo):
    results = demo("evacuation")
    assert 1 < results["price of anarchy"] < 1.2
    assert 0 < results["inside after 15 minutes, selfish"] < 3300 / 2


def test_crossing_crowds(demo):
    results = demo("crossing_crowds")
    assert results["final_mass_red"] < 0.3 / 2 and results["final_mass_blue"] < 0.2 / 2
    assert results["exploitability"] < 1e-4


def test_ergodic_torus(demo):
    constants = list(demo("ergodic_torus").values())
    assert constants == pytest.approx([0.97840, 1.10729, 1.1897], rel=1e-4)


def test_linear_quadratic(demo):
    results = demo("linear_quadratic")
    assert results["z(T), selfish"] == pytest.approx(0.717695, abs=3e-4)
    assert results["z(T), cooperative"] == pytest.approx(0.375460, abs=3e-4)
    assert max(results["greatest error, selfish"], results["greatest error, cooperative"]) < 3e-4
