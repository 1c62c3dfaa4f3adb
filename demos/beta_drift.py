"""A cyclone in a basin is held against its drift to the north-west on the beta plane.

    q = −Δψ + ψ/R²,   ∂q/∂t + ∇·(uq + w) + βv = DΔq
    J = ∫ [∫ |w|²/2μ + 0.5 × ½∫ |u − u(0)|²] dt + 0.5 × ½∫ |u(T) − u(0)|²

The cyclone sheds Rossby waves of both signs, so the control is the paper's for a signed field:
μ = √(q² + δ²). The vortex is located by the peak of the stream function.

Run time: 10 s.   ./run python demos/beta_drift.py
"""

from pathlib import Path

import numpy as np
from common import run, sample

import femfg as fg

BETA, HORIZON, START = 0.4, 6, (5.0, 2.5)


def main(small: bool, output: Path) -> dict:
    stay = fg.Energy(gamma=1, weight=0.5)
    problem = fg.Problem(
        fg.Box([(0, 8), (0, 6)], (8, 6) if small else (16, 12)),
        diffusion=0.04,
        horizon=HORIZON,
        flow=fg.Rotating(beta=BETA, deformation_radius=1.5),
        initial=fg.Gaussian(START, std=0.6, peak=3),
        control=fg.Control(kind="flux", mobility="hypot(q, 0.2)"),
        running=stay,
        terminal=stay,
    )
    steps, results = 24 if small else 60, {}
    held = fg.solve(problem, steps=steps, tolerance=0.1 if small else 1e-3)
    times = [0, HORIZON] if small else np.linspace(0, HORIZON, 4)
    for name, result in (("held", held), ("free", fg.simulate(problem, steps=steps))):
        result.plot("vorticity", times, output / f"beta_drift_{name}.png", streamlines=True)
        x, y, stream = sample(result, "stream", HORIZON)
        results[f"cost, {name}"] = result.cost.total
        results[f"drift east, {name}"] = float(x[stream.argmax()] - START[0])
        results[f"drift north, {name}"] = float(y[stream.argmax()] - START[1])
    return results


if __name__ == "__main__":
    run(main)
