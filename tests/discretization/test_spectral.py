"""The Fourier grid's operators, by FFT and by dense matrices, against calculus."""

import numpy as np
import pytest

import femfg as fg
from femfg.discretization.spectral.operators import DenseOperators, FftOperators


@pytest.mark.parametrize("kind", [DenseOperators, FftOperators])
@pytest.mark.parametrize("modes", [(18,), (15, 20)])
def test_operators_are_exact_on_a_wave(kind, modes):
    steps = np.array([0.3, 0.7][: len(modes)])
    points = np.indices(modes).reshape(len(modes), -1) * steps[:, None]
    k = 2 * np.pi * np.array([2, -3][: len(modes)]) / (steps * modes)
    phase = k @ points + np.array([0.4, 1.1, 2.0])[:, None, None]
    wave, slope = np.sin(phase), np.multiply.outer(k, np.cos(phase))
    operators = kind(modes, steps)
    np.testing.assert_allclose(operators.gradient(wave), slope, atol=1e-12)
    np.testing.assert_allclose(operators.divergence(slope), -k @ k * wave, atol=1e-12)
    smoothed = operators.multiply(1 / (2 + operators.square), wave)
    np.testing.assert_allclose(smoothed, wave / (2 + k @ k), atol=1e-12)


def test_an_idle_simulation_stores_its_zero_control_once(tmp_path):
    problem = fg.Problem(
        fg.Torus([(0, 3)], 8), diffusion=0.2, horizon=1, initial="2 + sin(2*pi*x/3)"
    )
    fg.simulate(problem, backend="spectral", modes=16, steps=6).save(tmp_path / "run")
    run = fg.load(tmp_path / "run")
    for name in ("control", "forcing"):
        assert len(run.record.series[name].times) == 1
        assert not run.evaluate(name, [0.4, 1.9], [0.3, 1]).any()
