"""The walk, the time step, the draw and the smoothing, each against what must hold exactly."""

import dataclasses
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import femfg as fg
from femfg.discretization.fem.space import FemSpace
from femfg.mesh import box_mesh, read_mesh
from femfg.particles import drawing, kernel
from femfg.particles.boundary import Exits
from femfg.particles.cells import Cells
from femfg.particles.coefficients import Coefficients
from femfg.particles.density import Smoother
from femfg.particles.population import Particles
from femfg.problem.domain import Mesh
from femfg.problem.fields.plain import as_field
from femfg.problem.settings import Settings

MESHES, COMM = Path(__file__).parents[2] / "meshes", MPI.COMM_SELF


def shaken(mesh):
    """Move the inner nodes of a unit square, so that no quadrilateral is a parallelogram."""
    inner = ((mesh.points > 1e-9) & (mesh.points < 1 - 1e-9)).all(axis=1)[:, None]
    noise = np.random.default_rng(0).uniform(-0.05, 0.05, mesh.points.shape)
    return dataclasses.replace(mesh, points=mesh.points + inner * noise)


SQUARE = ((0, 1), (0, 1))
DOMAINS = {
    "interval": lambda: box_mesh(((0, 1),), (7,), (), "interval"),
    "circle": lambda: box_mesh(((1e6, 1e6 + 1),), (3,), (0,), "interval"),
    "strip": lambda: box_mesh(SQUARE, (3, 5), (0,), "quadrilateral"),
    "shaken": lambda: shaken(box_mesh(SQUARE, (5, 5), (1,), "quadrilateral")),
    "triangles": lambda: box_mesh(SQUARE, (3, 3), (0, 1), "triangle"),
    "annulus": lambda: read_mesh(MESHES / "annulus.msh"),
    "islands": lambda: read_mesh(MESHES / "islands.msh"),
    "channel": lambda: read_mesh(MESHES / "channel.msh"),
}


def cells_of(mesh, degree=3):
    return Cells(FemSpace(Mesh(mesh), Settings(degree=degree), COMM).basis)


def particles_of(cells, field, count, seed=3):
    density = drawing.of_field(cells, as_field(field), 0, 0.0, COMM)
    start = drawing.draw(cells, density, np.arange(count), seed, COMM)
    return Particles(cells, 0, count, 1.0, seed, 0, start, 0.0, Exits(cells, {}))


def particles_at(cells, points):
    start = cells.places(*cells.basis.locator.locate(np.array(points, dtype=float)))
    return Particles(cells, 0, len(start), 1.0, 3, 0, start, 0.0, Exits(cells, {}))


def move(particles, step, width, diffusion, velocity, substeps):
    times = width * np.arange(step + 2)
    particles.advance(step, times, Coefficients(velocity, diffusion), substeps, COMM)


def coordinates(cells):
    return np.moveaxis(cells.mesh.map(cells.nodes)[0], -1, 0)


def test_the_generator_gives_philox_s_published_answer():
    bits = kernel.uniforms(0, np.array([0]), 0, 0)[0] * 2**32 - 0.5
    assert bits.tolist() == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]


def test_the_noise_is_normal_and_independent():
    cells = cells_of(box_mesh(((-9, 9), (-9, 9)), (3, 3), (), "quadrilateral"))
    particles = particles_at(cells, np.zeros((200_000, 2)))
    move(particles, 0, 0.7, 1 / 1.4, 0 * coordinates(cells), 1)
    x, y = cells.positions(particles.places).T
    assert min(stats.kstest(z, "norm").pvalue for z in (x, y, (x + y) / 2**0.5)) > 0.001
    assert stats.kstest(x**2 + y**2, stats.chi2(2).cdf).pvalue > 0.001


@pytest.mark.parametrize("name", DOMAINS)
def test_uniform_particles_stay_uniform_and_inside(name):
    cells = cells_of(DOMAINS[name]())
    particles, areas = particles_of(cells, 1.0, 40_000), cells.volumes.sum(axis=1)
    for step, stride in enumerate((0.02, 0.1, 0.4, 1.5)):
        move(particles, step, stride**2, 0.5, 0 * coordinates(cells), 2)
    found, _ = cells.basis.locator.locate(cells.positions(particles.places))
    assert (found == particles.places["cell"]).all()
    counts = np.bincount(found, minlength=len(areas))
    assert stats.chisquare(counts, areas / areas.sum() * counts.sum()).pvalue > 0.001


def test_no_layer_forms_at_curved_walls():
    cells = cells_of(DOMAINS["annulus"]())
    particles = particles_of(cells, 1.0, 200_000)
    move(particles, 0, 0.02, 0.5, 0 * coordinates(cells), 8)
    radii = np.linalg.norm(cells.positions(particles.places), axis=1)
    # A polygon through the wall's corners would be 0.003 off the circles.
    edges = np.array([0.3999, 0.402, 0.41, 0.45, 0.95, 0.99, 0.999, 1.0001])
    shares = np.diff(np.clip(edges, 0.4, 1) ** 2) / 0.84
    assert stats.chisquare(np.histogram(radii, edges)[0], shares * len(radii)).pvalue > 0.001


@pytest.mark.parametrize("name", ["annulus", "shaken"])
def test_a_rotation_is_followed_to_second_order(name):
    cells = cells_of(DOMAINS[name]())
    centre, radius = (0, 0.88) if name == "annulus" else (0.5, 0.4)
    x, y = coordinates(cells) - centre
    exact, errors = centre + radius * np.array([np.cos(2.6), np.sin(2.6)]), []
    for substeps in (20, 40, 80):
        particles = particles_at(cells, [[centre + radius, centre]])
        move(particles, 0, 2.0, 0.0, 1.3 * np.array([-y, x]), substeps)
        errors.append(np.linalg.norm(cells.positions(particles.places) - exact))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.15)


def test_the_variance_under_a_restoring_drift_has_no_first_order_bias():
    cells = cells_of(box_mesh(((-6, 6),), (5,), (), "interval"))
    particles = particles_at(cells, np.zeros((200_000, 1)))
    move(particles, 0, 1.5, 0.3, -0.8 * coordinates(cells), 12)
    # Euler's method is 6 % off here; the sampling error is 0.3 %.
    exact = 0.3 / 0.8 * (1 - np.exp(-2.4))
    assert cells.positions(particles.places).var() == pytest.approx(exact, rel=0.012)


def test_a_patch_that_cuts_through_cells_is_drawn_exactly():
    cells = cells_of(box_mesh(SQUARE, (4, 4), (), "triangle"))
    particles = particles_of(cells, lambda x, y: np.hypot(x - 0.5, y - 0.47) < 0.287, 50_000)
    share = ((cells.positions(particles.places) - (0.5, 0.47)) ** 2).sum(axis=1) / 0.287**2
    assert share.max() < 1
    assert stats.kstest(share, "uniform").pvalue > 0.001


def test_a_peak_narrower_than_the_cells_is_drawn_exactly():
    cells = cells_of(box_mesh(((0, 1),), (3,), (), "interval"), degree=1)
    x = cells.positions(particles_of(cells, fg.Gaussian(0.45, std=0.02), 50_000).places)
    assert stats.kstest(x[:, 0], stats.norm(0.45, 0.02).cdf).pvalue > 0.001


def test_regions_and_point_data_are_drawn_exactly():
    mesh = DOMAINS["islands"]()
    cells = cells_of(dataclasses.replace(mesh, point_data={"east": mesh.points[:, 0]}), degree=1)
    field = [fg.Region("harbour", fg.PointData("east"), mass=3), fg.Region("reserve", mass=1)]
    x = cells.positions(particles_of(cells, field, 40_000).places)[:, 0]
    assert stats.binomtest(int((x < 2).sum()), len(x), 0.75).pvalue > 0.001
    assert stats.kstest(x[x < 2] ** 2 / 4, "uniform").pvalue > 0.001
    assert x[x >= 2].min() >= 6


@settings(max_examples=15)
@given(
    st.sampled_from(["interval", "circle", "shaken", "triangles"]),
    st.integers(1, 4),
    st.floats(0.001, 2),
    st.integers(1, 30),
)
def test_the_empirical_density_is_non_negative_and_keeps_its_mass(name, degree, length, count):
    cells = cells_of(DOMAINS[name](), degree)
    smoother = Smoother(cells, length)
    density = smoother.density(smoother.shares(particles_of(cells, 1.0, count).places))
    values = cells.at_rule(cells.local(density))
    assert values.min() > -1e-13 * values.max()
    assert (values * cells.volumes).sum() == pytest.approx(count, rel=1e-9)
    assert smoother.density(smoother.volumes) == pytest.approx(1, abs=1e-9)


def test_the_kernel_has_the_width_that_is_asked_for():
    cells = cells_of(box_mesh(((-8, 8),), (160,), (), "interval"))
    smoother = Smoother(cells, 0.6)
    density = smoother.density(smoother.shares(particles_at(cells, [[0.03]]).places))
    square = cells.at_rule(cells.local(density)) * cells.at_rule(coordinates(cells)[0] - 0.03) ** 2
    assert np.sqrt((square * cells.volumes).sum()) == pytest.approx(0.6, rel=0.1)
