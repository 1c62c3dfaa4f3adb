"""Particles that enter, leave and die, against closed forms and independent solvers."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import femfg as fg
from femfg.plotting.scenes.overlays import particles_at
from femfg.result.ensemble import Ensemble

ROOT = Path(__file__).parents[2]

D, UNLIKELY = 0.05, 0.001
BUMP = fg.Gaussian(0.4, std=0.07, mass=1)


def line(cells=16, **changes):
    arguments = {"diffusion": D, "horizon": 1, "flow": "none", "initial": BUMP}
    return fg.Problem(fg.Box([(0, 1)], cells), **arguments | changes)


def square(**changes):
    arguments = {"diffusion": D, "horizon": 0.5, "flow": "none", "initial": 1}
    return fg.Problem(fg.Box([(0, 1), (0, 1)], 4), **arguments | changes)


def door(cost=0):
    return {"kind": "exit", "cost": cost}


def particles(problem, count, steps=4, **settings):
    """Return particles with no control, whose paths owe nothing to the PDE's accuracy."""
    return fg.simulate(problem, steps=steps, strict=False, **settings).run_particles(count, seed=1)


def assert_share(chosen, probability):
    assert stats.binomtest(int(chosen.sum()), len(chosen), probability).pvalue > UNLIKELY


def assert_cost(ensemble, expected, precision):
    assert abs(ensemble.cost - expected) < 4 * ensemble.standard_error < precision * abs(expected)


@pytest.mark.parametrize("speed", [0.0, 0.6])
def test_exit_times_have_the_first_passage_law_in_one_time_step(speed):
    start = fg.Gaussian(0.1, std=0.002, mass=1)
    flow = {"velocity": [-speed]}
    problem = line(initial=start, horizon=0.4, flow=flow, boundaries={"left": "exit"})
    left = particles(problem, 20_000, steps=1).left

    def law(t):
        spread = np.sqrt(2 * D * t)
        mirror = math.exp(speed * 0.1 / D) * special.ndtr((-speed * t - 0.1) / spread)
        return special.ndtr((speed * t - 0.1) / spread) + mirror

    assert_share(np.isfinite(left), law(0.4))
    assert stats.kstest(left[left < 1], lambda t: law(t) / law(0.4)).pvalue > UNLIKELY


def test_the_exit_from_a_curved_ring_is_that_of_the_harmonic_measure():
    ring = fg.Mesh(ROOT / "meshes/annulus.msh")
    inner, outer = (wall.names[-1] for wall in sorted(ring.data.walls, key=lambda w: not w.island))
    doors = {inner: door(2), outer: door("x^2")}
    problem = fg.Problem(ring, diffusion=0.3, horizon=2, flow="none", initial=1, boundaries=doors)
    ensemble = particles(problem, 6000, degree=2)
    # The mean of log r / log 0.4 over the ring.
    inward = -1 / (2 * math.log(0.4)) - 0.16 / 0.84
    assert_share(ensemble.exits == inner, inward)
    assert np.isnan(ensemble.final).all()
    assert_cost(ensemble, 0.84 * math.pi * (2 * inward + (1 - inward) / 2), 0.05)


def test_a_split_vorticity_is_born_by_sign_and_leaves_through_free_slip_walls():
    mode, walls = (
        "sin(pi*x) * sin(pi*y)",
        dict.fromkeys(("left", "right", "bottom", "top"), "free-slip"),
    )
    problem = square(initial=fg.Parts(mode, 0), source=f"-3 * {mode}", decay=0.4, boundaries=walls)
    ensemble, rate = particles(problem, 8000), 2 * math.pi**2 * D + 0.4
    positive, stayed = ensemble.populations == "positive", np.isinf(ensemble.left)
    assert ensemble.weights[~positive].sum() == pytest.approx(-1.5 * 4 / math.pi**2, rel=1e-4)
    assert_share(stayed[positive], math.exp(-rate / 2))
    assert_share(stayed[~positive], -math.expm1(-rate / 2) / (rate / 2))
    assert_share(ensemble.exits[~stayed] == "", 0.4 / rate)


def test_an_inflow_follows_its_flux_and_pays_with_a_discount():
    inflow = {"bottom": {"kind": "inflow", "flux": "6 * t * x^2"}}
    problem = square(initial=0, horizon=1, discount=0.7, running=fg.Potential(1), boundaries=inflow)
    ensemble = particles(problem.replace(diffusion=1e-6), 10_000, steps=24)
    assert stats.kstest(ensemble.entered, lambda t: t**2).pvalue > UNLIKELY
    assert stats.kstest(ensemble.final[:, 0], lambda x: x**3).pvalue > UNLIKELY
    absent = ensemble.times[:, None] < ensemble.entered
    assert (np.isnan(ensemble.trajectories[..., 0]) == absent).all()
    assert_cost(ensemble, 2 * special.gammainc(3, 0.7) / 0.7**3, 0.05)


@pytest.mark.parametrize("ito", [False, True])
def test_a_varying_diffusion_keeps_its_equilibrium(ito):
    initial = "1 / (1 + 4*x)" if ito else 1
    problem = line(diffusion="0.04 * (1 + 4*x)", ito=ito, initial=initial)
    law = (lambda x: np.log1p(4 * x) / math.log(5)) if ito else "uniform"
    assert stats.kstest(particles(problem, 10_000).final[:, 0], law).pvalue > UNLIKELY


def test_each_population_has_its_own_flow_noise_and_exits():
    crowds = {
        "red": {"flow": {"velocity": [2]}, "boundaries": {"right": door(0.3)}},
        "blue": {"diffusion": 0.002, "initial": fg.Gaussian(0.6, std=0.05, mass=0.5)},
    }
    ensemble = particles(line(horizon=2, populations=crowds), 3000)
    red = ensemble.populations == "red"
    assert red.sum() == 2000
    assert (ensemble.exits == np.where(red, "right", "")).all()
    assert ensemble.summary["outflow"] == pytest.approx({"right": 1})
    blue = stats.norm(0.6, math.sqrt(0.05**2 + 0.008))
    assert stats.kstest(ensemble.final[~red, 0], blue.cdf).pvalue > UNLIKELY


JAM = {
    "diffusion": 0.04,
    "initial": fg.Gaussian(0.25, std=0.07, mass=1),
    "boundaries": {"right": "exit"},
    "control": {"mobility": "2/(1 + q)^0.75"},
    "running": fg.Potential(1),
}
TOLLS = {
    "boundaries": {"left": door(0.2), "right": door()},
    "running": [fg.Potential(1), fg.Congestion(weight=0.2)],
    "terminal": fg.Potential("0.2*(1 - x) + 2*x*(1 - x)"),
}
BIRTHS = {
    "diffusion": "0.03 + 0.1*x^2",
    "ito": True,
    "discount": 0.7,
    "horizon": 2,
    "flow": {"velocity": ["0.3*sin(pi*x)"]},
    "source": "0.5*exp(-50*(x - 0.2)^2)",
    "decay": "0.4*x",
    "initial": fg.Gaussian(0.5, std=0.08, mass=1),
    "running": [fg.Congestion(weight=0.3), fg.Potential("2*(x - 0.3)^2")],
}
# The cost and the final mass, from independent finite difference solvers.
GAMES = {
    "selfish jam": (JAM | {"players": "selfish"}, 0.9202922, 0.447071),
    "cooperative jam": (JAM, 0.91241, 0.5408471),
    "tolls": (TOLLS, 0.7330418, 0.0005996019),
    "births": (BIRTHS, 0.3802179, 0.906972),
}


@pytest.mark.parametrize("name", GAMES)
def test_the_cost_and_the_mass_are_those_of_independent_solvers(name):
    changes, cost, mass = GAMES[name]
    solution = fg.solve(line(**changes), steps=40, tolerance=1e-3)
    ensemble = solution.run_particles(10_000, seed=1)
    assert_cost(ensemble, cost, 0.03)
    assert_share(np.isinf(ensemble.left), mass / ensemble.weights.sum())
    assert ensemble.distance < 0.03
    assert not solution.warnings


def test_an_outflow_that_is_not_the_pde_s_earns_a_warning():
    start = fg.Gaussian(0.1, std=0.02, mass=1)
    solution = fg.simulate(line(initial=start, boundaries={"left": "exit"}), steps=1, strict=False)
    solution.run_particles(10_000)
    assert "through left" in solution.warnings[-1]


@pytest.mark.parametrize(
    ("initial", "mass"), [("-2*x", -1), ({"velocity": [0, "x^2"]}, 1)], ids=["negative", "curl"]
)
def test_a_rotating_start_is_drawn_with_its_sign(initial, mass):
    ensemble = particles(square(flow={"kind": "rotating"}, initial=initial), 3000, degree=2)
    assert ensemble.weights.sum() == pytest.approx(mass)
    assert stats.kstest(ensemble.trajectories[0, :, 0], lambda x: x**2).pvalue > UNLIKELY


def test_absent_particles_are_stored_and_drawn(tmp_path):
    import pyvista

    problem = line(initial=0, source=BUMP, boundaries={"left": "exit"})
    solution = fg.simulate(problem, steps=10)
    ensemble = solution.run_particles(200, frames=3)
    solution.save(tmp_path)
    loaded = fg.load(tmp_path)
    for again in (loaded.particles, loaded.run_particles(200, frames=3)):
        assert again.format_version == 2
        assert (again.exits == ensemble.exits).all()
        assert again.trajectories == pytest.approx(ensemble.trajectories, nan_ok=True)
    reader = pyvista.get_reader(tmp_path / "particles.pvd")
    assert reader.read()[0].n_points == len(particles_at(loaded, 0)) == 0
    reader.set_active_time_point(2)
    assert (reader.read()[0]["id"] == np.flatnonzero(np.isinf(ensemble.left))).all()
    assert np.isfinite(particles_at(loaded, 0.8)).all()


def test_particles_that_stay_keep_the_first_format():
    ensemble = particles(line(initial=fg.Parts(1, 2)), 6)
    arrays = ensemble.to_arrays()
    assert arrays["format_version"] == 1
    del arrays["populations"]
    names = Ensemble.from_arrays(arrays, ensemble.summary).populations
    assert names.tolist() == 2 * ["positive"] + 4 * ["negative"]


ROTATING = {"flow": {"kind": "rotating"}}
REFUSED = [
    ({"control": "flux"}, False, "flux control"),
    ({"flow": {"kind": "rotating", "beta": 2}}, False, "beta or topography"),
    ({"flow": {"kind": "rotating", "topography": "x"}}, False, "beta or topography"),
    (ROTATING | {"boundaries": {"top": {"kind": "inflow", "flux": 1}}}, False, "inflow"),
    ({"horizon": math.inf}, False, "steady state"),
    ({"diffusion": "0.1 + 0.1*(x > 0.5)"}, False, "diffusion jumps"),
    ({"diffusion": "0.1 + 0.1*(x > 0.6)"}, False, "diffusion jumps"),
    ({"boundaries": {"top": "exit"}}, True, "players.*exits"),
    ({"discount": 0.1}, True, "players.*discount"),
    ({"populations": {"a": {}, "b": {}}}, True, "players.*named populations"),
    ({"flow": {"velocity": ["q", 0]}}, True, "players.*uses the density"),
    ({"flow": "self", "control": {"limit": 1}}, True, "players.*speed limit"),
]


@pytest.mark.parametrize(("changes", "players", "message"), REFUSED)
def test_what_cannot_work_is_refused_before_the_solve(changes, players, message):
    options = {"count": 10, "players": players}
    with pytest.raises(fg.InputError, match=message):
        fg.solve(square(**changes), particles=options, progress=lambda *_: pytest.fail("it solved"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control": "flux"}, "control"),
        ({"discount": 0.3}, "discount"),
        ({"decay": 0.3}, "enters and leaves"),
        ({"diffusion": "0.1 + x"}, "diffusion"),
        ({"populations": {"a": {}}}, "named populations"),
    ],
)
def test_a_general_run_without_its_problem_is_refused(changes, message):
    solution = fg.simulate(line(initial=1, **changes), steps=2)
    bare = fg.Solution(None, solution.settings, solution.record, solution.summary)
    with pytest.raises(fg.InputError, match=message):
        bare.run_particles(10)


def test_sampling_takes_only_a_constant_diffusion():
    with pytest.raises(fg.InputError, match="diffusion"):
        fg.sample("exp(-x^2)", 10, diffusion="1 + x^2")
