"""Samples from `femfg.sample`, against the targets' exact distribution functions."""

import numpy as np
import pytest
from scipy import stats

import femfg as fg

pytestmark = pytest.mark.usefixtures("no_second_look")

NORMAL = stats.norm


@pytest.mark.parametrize("sigma", [0.5, 1])
def test_sech2_targets(sigma):
    normal = np.random.default_rng(7).standard_normal(10_000)
    samples = fg.sample(fg.Sech2(0, sigma=sigma), normal, seed=7)
    assert samples.shape == (10_000,)
    assert stats.kstest(samples, stats.logistic(scale=0.5 / sigma).cdf).pvalue > 0.01
    # Each output comes from its own input.
    assert np.corrcoef(normal, samples)[0, 1] > 0.2


TARGETS = {
    "two peaks": (
        [fg.Gaussian(-3, std=0.3, mass=1), fg.Gaussian(2, std=1, mass=2)],
        lambda x: (NORMAL(-3, 0.3).cdf(x) + 2 * NORMAL(2, 1).cdf(x)) / 3,
    ),
    "far": (fg.Gaussian(20, std=2), NORMAL(20, 2).cdf),
    "uniform": (lambda x: abs(x[0]) < 1, stats.uniform(-1, 2).cdf),
}


@pytest.mark.parametrize("name", TARGETS)
def test_harder_targets(name):
    target, cdf = TARGETS[name]
    assert stats.kstest(fg.sample(target, 5000), cdf).pvalue > 0.01


def test_samples_that_miss_the_target_are_not_returned():
    with pytest.raises(fg.NotConverged, match="samples are normal"):
        fg.sample(fg.Sech2(0), np.random.default_rng(0).normal(1.5, 1, 2000))


def test_a_target_in_the_plane():
    x, y = fg.sample("exp(-x**2 / 2 - (y - x / 2)**2)", 50_000, steps=30).T
    assert stats.kstest(x, "norm").pvalue > 0.01
    assert stats.kstest((y - x / 2) * 2**0.5, "norm").pvalue > 0.01


def test_a_target_on_a_circle():
    samples = fg.sample("exp(2 * cos(x))", 5000, domain=fg.Torus([(-np.pi, np.pi)], 16), mean=1)
    assert stats.kstest(samples, stats.vonmises(2).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("target", "samples", "options", "message"),
    [
        ("exp(-x**2)", 0, {}, "samples: must be"),
        ("exp(-x**2)", 1e13, {}, "GB"),
        ("exp(-x**2)", [0, np.nan], {}, "finite"),
        ("exp(-x**2)", np.zeros((4, 3)), {}, "shape"),
        ("exp(-x**2)", [0.0, 5.0], {"domain": fg.Box([(-3, 3)], 9)}, "1 of 2 lie outside"),
        ("exp(-x**2)", [0.0, 1.0], {"mean": (0, 0)}, "samples is 1D"),
        ("exp(-x**2)", 10, {"std": 0}, "std"),
        ("x * exp(-x**2)", 10, {}, "negative"),
        (1.0, 10, {}, "does not die away"),
        (0.0, 10, {"domain": fg.Box([(-3, 3)], 9)}, "is zero"),
    ],
)
def test_bad_input_is_refused(target, samples, options, message):
    with pytest.raises(fg.InputError, match=message):
        fg.sample(target, samples, **options)
