"""The yardsticks of ``femfg verify``: its meshes, its Fourier algebra and its verdicts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femfg.verification.fourier import Trigonometric
from femfg.verification.meshes import ring, scattered_torus
from femfg.verification.report import Criterion, Report, convergence


@given(st.integers(4, 20))
def test_scattered_torus_is_closed_and_whole(count):
    mesh = scattered_torus((3.0, 2.6), count).data
    assert not mesh.walls
    assert mesh.measure == pytest.approx(3.0 * 2.6)


@pytest.mark.parametrize(("inner", "walls"), [(0, 1), (0.6, 2)])
def test_ring_is_round(inner, walls):
    mesh = ring(inner, 1.4, 0.1).data
    assert len(mesh.walls) == walls
    assert mesh.measure == pytest.approx(np.pi * (1.4**2 - inner**2), rel=1e-5)


def test_positive_vorticity_turns_anticlockwise():
    algebra, k = Trigonometric((3.0, 2.6), 2), 2 * np.pi / 3
    points = np.random.default_rng(0).random((2, 9))
    found = algebra.at(algebra.velocity(np.cos(k * algebra.nodes[0])), points)
    assert found == pytest.approx(np.array([0 * points[0], np.sin(k * points[0]) / k]))


@given(st.integers(0, 1000))
def test_velocity_transpose_is_the_transpose(seed):
    algebra, values = Trigonometric((3.0, 2.6), 2), np.random.default_rng(seed).random((3, 5, 5))
    q, vector = values[0], values[1:]
    expected = (algebra.velocity(q) * vector).sum()
    assert (q * algebra.velocity_transpose(vector)).sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("errors", "passed"),
    [([16, 4, 1], True), ([16, 8, 1], False), ([64, 8, 1], False), ([16, 4, np.nan], False)],
)
def test_every_rate_must_be_near_the_order(errors, passed):
    report = convergence("steps", [10, 20, 40], {"error": errors}, 2)
    assert report.passed == passed
    assert ("FAILED" in str(report)) != passed


def test_nothing_measured_is_no_pass():
    assert not Report([]).passed
    assert not Report([Criterion("error", np.nan, 1.0)]).passed
