"""A crowd passes through a door, and can be no denser than a cap. There is no diffusion.

    ∂q/∂t + ∇·(q∇φ) = 0,   ∂φ/∂t + ½|∇φ|² = p,   φ(T) = −|x − goal|² − p(T),   q ≤ 1

The pressure p is zero wherever q < 1. The crowd queues at the door, and fans out behind it.

Run time: 20 s.   ./run python demos/crowd_bottleneck.py
"""

from pathlib import Path

import numpy as np
from common import MESHES, run, sample

import femfg as fg


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Mesh(MESHES / "bottleneck.wkt", size=0.5 if small else 0.25),
        diffusion=0,
        cap=1,
        horizon=4,
        flow="none",
        initial="0.7 * (0.5 < x < 2.5) * (0.5 < y < 3.5)",
        terminal=fg.Potential("(x - 6.5)**2 + (y - 2)**2"),
    )
    settings = {"degree": 2, "steps": 12, "tolerance": 0.1} if small else {"steps": 40}
    solution = fg.solve(problem, **settings)
    times = [0, 4] if small else np.linspace(0, 4, 6)
    solution.plot("density", times, output / "crowd_bottleneck.png", limits=(0, 1), power=1)
    x, _, density = sample(solution, "density", problem.horizon)
    return {
        "cost": solution.cost.total,
        "greatest density": max(float(sample(solution, "density", t)[2].max()) for t in times),
        "share through the door": float(np.average(x > 4, weights=density)),
    }


if __name__ == "__main__":
    run(main)
