"""Particles on surfaces, against the modes of diffusion."""

import numpy as np
import pytest
from surfaces import moebius, patch, write, zone

import femfg as fg

COUNT = 6000


def test_on_the_sphere_the_mean_turns_with_the_wind_and_decays_as_the_first_harmonic():
    radius, diffusion, spin = 1.5, 0.4, 1.2
    problem = fg.Problem(
        fg.Sphere(radius, 2),
        diffusion=diffusion,
        horizon=1,
        flow={"velocity": [f"{spin * radius} * cos(lat*pi/180)", 0]},
        initial=f"(1 + x / {radius})^2",
    )
    run = fg.simulate(problem, steps=8)
    final = run.run_particles(COUNT, seed=1).final / radius
    mean = 0.5 * np.exp(-2 * diffusion / radius**2) * np.array([np.cos(spin), np.sin(spin), 0])
    assert final.mean(axis=0) == pytest.approx(mean, abs=4 * (3 * COUNT) ** -0.5)
    assert np.linalg.norm(final, axis=1) == pytest.approx(1, abs=1e-3)
    with pytest.raises(fg.InputError, match="players cannot have a surface"):
        run.run_particles(COUNT, players=True)


def test_they_leave_a_hemisphere_at_the_rate_of_its_first_mode(tmp_path):
    path = write(tmp_path / "cap.obj", *patch(zone(0, 90), (20, 5)))
    problem = fg.Problem(
        fg.Mesh(path, boundaries={"rim": "z < 0.01"}),
        diffusion=0.3,
        horizon=1,
        flow="none",
        initial="z",
        boundaries={"rim": fg.Exit(cost="x^2")},
    )
    ensemble = fg.simulate(problem, degree=2, steps=6).run_particles(COUNT, seed=1)
    assert np.isinf(ensemble.left).mean() == pytest.approx(np.exp(-0.6), abs=2 * COUNT**-0.5)
    # The mass is π, and the mean of x² on the equator is ½.
    assert abs(ensemble.cost + np.pi * np.expm1(-0.6) / 2) < 4 * ensemble.standard_error < 0.07


def test_they_stay_even_on_a_strip_with_one_side(tmp_path):
    strip = fg.Mesh(write(tmp_path / "strip.obj", *patch(moebius, (10, 2), False)))
    run = fg.simulate(fg.Problem(strip, diffusion=0.5, horizon=1, flow="none", initial=1), steps=4)
    found = (run.run_particles(COUNT, seed=1).final ** 2).mean(axis=0)
    wanted = [run.integrate(f"{axis}^2", 0) / run.summary["measure"] for axis in "xyz"]
    assert found == pytest.approx(wanted, rel=0.06)
