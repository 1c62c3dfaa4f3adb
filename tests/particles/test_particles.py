"""Ensembles and players, against exact solutions and the PDE's own costs."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import femfg as fg
from femfg.driver.memory import require_particle_memory
from femfg.particles.ensemble import add_particles
from femfg.particles.settings import ParticleSettings
from femfg.problem.settings import Settings

pytestmark = pytest.mark.usefixtures("no_second_look")

ROOT = Path(__file__).parents[2]
LINEAR_QUADRATIC, FINAL_VARIANCE, FLOW_1D_KL = 0.05976874932, 0.1181568498, 34.62913


def circle(**changes):
    arguments = {
        "diffusion": 0.5,
        "horizon": 3,
        "initial": fg.Sech2(-1.5),
        "target": fg.Sech2(1.5),
        "running": fg.Energy(gamma=0.2),
        "terminal": fg.L2(weight=3),
    }
    return fg.Problem(fg.Torus([(-6, 6)], 24), **arguments | changes)


@pytest.fixture(scope="module")
def quadratic():
    problem = fg.Problem(
        fg.Box([(-3, 3)], 30),
        diffusion=0.05,
        horizon=1,
        flow="none",
        initial=fg.Gaussian(0, std=0.1**0.5, mass=1),
        running=fg.Potential("x**2 / 2"),
    )
    return fg.solve(problem, steps=20)


def test_the_linear_quadratic_cost_and_variance(quadratic):
    ensemble = quadratic.run_particles(200_000, seed=1)
    assert abs(ensemble.cost - LINEAR_QUADRATIC) < 4 * ensemble.standard_error < 0.001
    assert ensemble.final.var() == pytest.approx(FINAL_VARIANCE, rel=0.012)
    assert ensemble.weights.sum() == pytest.approx(1)
    assert ensemble.trajectories.shape == (21, 10_000, 1)
    assert (ensemble.trajectories[-1] == ensemble.final[ensemble.kept]).all()
    assert quadratic.particles is ensemble
    assert quadratic.summary["particles"]["cost"] == ensemble.cost


def test_a_control_with_another_exponent_pays_its_own_cost():
    # Under the terminal cost g x, all walk at the speed (m² g)^½, and pay its cube over 3 m².
    problem = fg.Problem(
        fg.Box([(-4, 4)], 24),
        diffusion=0.1,
        horizon=0.5,
        flow="none",
        initial=fg.Gaussian(0.5, std=0.4, mass=1),
        control=fg.Control(exponent=3, mobility=1.5),
        terminal=fg.Potential("0.64 * x"),
    )
    summary = fg.solve(problem, steps=10).run_particles(200).summary
    assert summary["control_cost"] == pytest.approx(0.5 * 1.2**3 / (3 * 1.5**2), rel=1e-3)


def test_the_standard_error_is_the_scatter_between_seeds():
    solution = fg.solve(circle(), steps=16)
    runs = [solution.run_particles(300, seed=seed, frames=2) for seed in range(60)]
    scores = [(run.cost - solution.cost.total) / run.standard_error for run in runs]
    assert abs(np.mean(scores)) < 0.45
    assert np.std(scores) == pytest.approx(1, abs=0.3)


def test_the_distance_falls_like_one_over_root_n(quadratic):
    counts = [500, 5000, 50_000]
    distances = [
        np.mean([quadratic.run_particles(n, seed=s, smoothing=0.05).distance for s in range(4)])
        for n in counts
    ]
    assert np.polyfit(np.log(counts), np.log(distances), 1)[0] == pytest.approx(-0.5, abs=0.07)


def test_a_flow_into_a_wall_piles_particles_up_without_bias():
    flow = fg.GivenFlow(velocity=[-1])
    problem = fg.Problem(
        fg.Box([(0, 1.5)], 15), diffusion=0.1, horizon=1, initial="exp(-10 * x)", flow=flow
    )
    final = fg.simulate(problem, steps=5).run_particles(50_000).final[:, 0]
    assert stats.kstest(final, stats.expon(scale=0.1).cdf).pvalue > 0.001


class Drag:
    def apply(self, calculus, density):
        return 0.7 * calculus.smooth(density, 0.5)[None]

    def transpose(self, calculus, vector):
        return 0.7 * calculus.smooth(vector[0], 0.5)


GIVEN = fg.GivenFlow(vorticity=fg.Sech2(0), velocity=["0.3 * t"])
SIGNED = {
    "initial": fg.Parts(fg.Sech2(-2), fg.Sech2(2, peak=0.5)),
    "target": fg.Parts(fg.Sech2(-1), fg.Sech2(4, peak=0.5)),
}
MODELS = {
    "given": lambda: fg.solve(circle(flow=GIVEN), steps=30),
    "on flow": lambda: fg.solve(
        circle(flow=fg.GivenFlow(vorticity=fg.Sech2(0)), on="flow"), steps=30
    ),
    "operator": lambda: fg.solve(circle(flow=fg.SelfInduced(Drag()), running=()), steps=30),
    "signed": lambda: fg.solve(circle(**SIGNED), steps=30),
    "ufl": lambda: fg.solve(circle(running=lambda q, dx: q**4 * dx), steps=30),
    "spectral": lambda: fg.solve(circle(), steps=30, backend="spectral", modes=64),
    "mu-search": lambda: fg.solve(circle(), steps=30, method="mu-search"),
    "descent": lambda: fg.solve(circle(), steps=30, method="descent"),
    "restarted": lambda: fg.solve(circle().restarted(1.0), steps=30),
    "simulation": lambda: fg.simulate(circle(), ["1 + 0.2 * t"], steps=30),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_s_particles_pay_what_the_pde_pays(name):
    solution = MODELS[name]()
    for players in (False, True)[: 1 if name == "simulation" else 2]:
        ensemble = solution.run_particles(4000 if players else 20_000, seed=2, players=players)
        slack = 4 * ensemble.standard_error + (0.03 if players else 0.002) * solution.cost.scale
        assert abs(ensemble.cost - solution.cost.total) < slack < 0.15 * solution.cost.scale
        assert ensemble.distance < (0.1 if players else 0.05)
        assert abs(ensemble.trajectories).max() <= 6
        assert ensemble.weights.sum() == pytest.approx(1 if name == "signed" else 2, rel=1e-3)


def test_players_that_do_not_converge_say_so():
    solution = fg.solve(circle(), steps=16)
    solution.settings = solution.settings.replace(max_sweeps=2)
    with pytest.raises(fg.NotConverged, match="players"):
        solution.run_particles(200, players=True)
    assert solution.converged
    add_particles(solution, ParticleSettings(count=200, players=True))
    assert solution.status == "max-sweeps"
    json.dumps(solution.summary, allow_nan=False)


def test_one_particle_has_no_standard_error(quadratic):
    assert np.isnan(quadratic.run_particles(1).standard_error)
    json.dumps(quadratic.summary, allow_nan=False)


def test_particles_are_stored_and_can_be_run_again(quadratic, tmp_path):
    import pyvista

    ensemble = quadratic.run_particles(300, seed=5, keep=40, frames=6)
    quadratic.save(tmp_path / "run")
    loaded = fg.load(tmp_path / "run")
    assert (loaded.particles.trajectories == ensemble.trajectories).all()
    assert loaded.run_particles(300, seed=5).final == pytest.approx(ensemble.final, abs=1e-10)
    assert abs(loaded.run_particles(300, seed=6).final - ensemble.final).mean() > 0.1
    reader = pyvista.get_reader(tmp_path / "run" / "particles.pvd")
    assert reader.time_values == pytest.approx(ensemble.times)
    reader.set_active_time_point(5)
    points = reader.read()[0]
    assert points.points[:, :1] == pytest.approx(ensemble.final[points["id"]])


def test_a_solution_without_its_problem_starts_from_its_own_density(quadratic):
    summary = quadratic.summary | {"diffusion": 0.05}
    bare = fg.Solution(None, quadratic.settings, quadratic.record, summary)
    ensemble = bare.run_particles(50_000)
    assert abs(ensemble.cost - LINEAR_QUADRATIC) < 4 * ensemble.standard_error
    with pytest.raises(fg.InputError, match="players"):
        bare.run_particles(100, players=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"count": count}, "count: must be") for count in (0, -5, 2.5, "many", True, np.nan)),
        ({"count": 1e13}, "10,000,000,000,000 particles .* GB"),
        ({"count": 10, "seed": -1}, "seed"),
        ({"count": 10, "smoothing": 0}, "smoothing"),
        ({"count": 10, "player": True}, "players"),
    ],
)
def test_bad_settings_are_refused(quadratic, options, message):
    with pytest.raises(fg.InputError, match=message):
        quadratic.run_particles(**options)


@pytest.mark.parametrize(
    ("changes", "particles", "message"),
    [
        ({}, {"count": 10**13}, "GB"),
        (SIGNED, {"count": 1}, "two populations"),
        ({"terminal": fg.Exact()}, {"count": 100, "players": True}, "exact"),
    ],
)
def test_impossible_particles_are_refused_before_the_solve(quadratic, changes, particles, message):
    particles = ParticleSettings(**particles)
    with pytest.raises(fg.InputError, match=message):
        require_particle_memory(circle(**changes), Settings(), particles, quadratic.record.comm)


RANKS = """
import sys, numpy as np, femfg as fg
from mpi4py import MPI
bump = lambda x, peak=1: fg.Gaussian((x, 0), std=0.3, mass=peak)
ring = fg.Problem(fg.Mesh(sys.argv[1]), diffusion=0.2, horizon=0.3,
                  initial=fg.Parts(bump(0.7), bump(-0.7, 0.5)), terminal=fg.Potential("y"))
line = fg.Problem(fg.Torus([(-6, 6)], 12), diffusion=0.5, horizon=1, initial=fg.Sech2(-1),
                  target=fg.Sech2(1), terminal=fg.L2())
options = dict(degree=2, steps=6, tolerance=1e-7, strict=False)
solution = fg.solve(ring, **options)
runs = [solution.run_particles(count, seed=4, keep=50) for count in (2, 500)]
runs.append(fg.solve(line, steps=6).run_particles(500, seed=4, players=True))
ways = {"left": {"kind": "exit", "cost": "0.1 * y"}, "top": {"kind": "inflow", "flux": "x + t"}}
room = fg.Problem(fg.Box([(0, 1), (0, 1)], 3), diffusion="0.1 + 0.1 * x", horizon=0.3,
                  flow="none", initial=1, source="t * y", decay="x", boundaries=ways)
solution = fg.solve(room, **options)
runs += [solution.run_particles(count, seed=4, keep=50) for count in (1, 500)]
if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    parts = [[r.final, r.trajectories, r.weights, r.entered, r.left, r.cost, r.distance]
             for r in runs]
    np.save(sys.argv[2], np.concatenate([np.ravel(a) for part in parts for a in part]))
"""


def test_a_seed_gives_the_same_particles_on_any_number_of_ranks(run_here, mpirun, tmp_path):
    run_here(RANKS, ROOT / "meshes/annulus.msh", tmp_path / "1.npy")
    done = mpirun(3, "-c", RANKS, ROOT / "meshes/annulus.msh", tmp_path / "3.npy")
    assert done.returncode == 0, done.stderr
    one, three = (np.load(tmp_path / f"{ranks}.npy") for ranks in (1, 3))
    np.testing.assert_allclose(three, one, rtol=0, atol=1e-6)


def demo(name, monkeypatch, folder):
    monkeypatch.syspath_prepend(ROOT / "demos")
    results = importlib.import_module(name).main(True, folder)
    assert (folder / f"{name}.png").stat().st_size > 10_000
    return results


def test_the_sampling_demo(monkeypatch, tmp_path):
    assert min(demo("sampling", monkeypatch, tmp_path).values()) > 0.01


def test_the_players_of_the_demo_converge_to_the_cost_of_the_pde(monkeypatch, tmp_path):
    run_particles, ensembles = fg.Solution.run_particles, []

    def recorded(*arguments, **options):
        ensembles.append(run_particles(*arguments, **options))
        return ensembles[-1]

    monkeypatch.setattr(fg.Solution, "run_particles", recorded)
    results = demo("particles_flow_1d", monkeypatch, tmp_path)
    assert results["players' cost"] == pytest.approx(FLOW_1D_KL, rel=0.03)
    (players,) = ensembles
    assert players.summary["residual"] < 1e-3
    assert players.summary["sweeps"] > 1
    assert players.summary["min_density"] >= 0


def test_the_islands_demo(monkeypatch, tmp_path):
    results = demo("particles_islands", monkeypatch, tmp_path)
    assert results["particles on land"] == 0
    assert abs(results["particles' cost"] - results["PDE cost"]) < 4 * results["standard error"]
