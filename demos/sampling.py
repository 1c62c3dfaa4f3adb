"""Standard normal samples are steered exactly onto Q ∝ sech²(σx), for σ = 0.5 and 1.

    dX = φ′ dt + √(2D) dW,   ∂φ/∂t + ½φ′² + Dφ″ = 0,   with φ(T) such that X(T) ~ Q

Run time: 3 s.   ./run python demos/sampling.py
"""

from pathlib import Path

import numpy as np
from common import panels, run, save
from scipy import stats

import femfg as fg


def main(small: bool, output: Path) -> dict:
    normal = np.random.default_rng(1).standard_normal(2000 if small else 10_000)
    cases = {"standard normal": (normal, stats.norm())}
    for sigma in (0.5, 1):
        # sech²(σx) is the logistic density of scale 1 / 2σ.
        samples = fg.sample(fg.Sech2(0, sigma=sigma), normal, seed=1)
        cases[f"sech², σ = {sigma}"] = (samples, stats.logistic(scale=0.5 / sigma))

    figure, row = panels(1, 3, sharey=True)
    x, results = np.linspace(-10, 10, 401), {}
    for axes, (name, (samples, exact)) in zip(row, cases.items(), strict=True):
        axes.hist(samples, x[::8], density=True, color="C0", alpha=0.5, label="samples")
        axes.plot(x, exact.pdf(x), "k", label="exact")
        axes.set(yscale="log", ylim=(5e-5, 1), xlabel="x", title=name)
        results[f"Kolmogorov-Smirnov p, {name}"] = float(stats.kstest(samples, exact.cdf).pvalue)
    row[0].set(ylabel="density")
    row[0].legend()
    save(figure, output / "sampling.png")
    return results


if __name__ == "__main__":
    run(main)
