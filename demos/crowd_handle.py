"""A crowd crosses a ball with a handle, from one foot of the handle to the other.

    ∂q/∂t + ∇·(q∇φ) = DΔq,   ∂φ/∂t + ½|∇φ|² + DΔφ = 6q,   φ(T) = 10 exp(−d² / 2)

The operators are those of the surface, and d is the distance along it to the goal. The way over
the handle is the longer one, and congestion sends more of the crowd there.

Run time: 15 s.   ./run python demos/crowd_handle.py
"""

from pathlib import Path

import numpy as np
from common import MESHES, run

import femfg as fg

HORIZON = 3


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Mesh(MESHES / "kettlebell.msh"),
        diffusion=0.1,
        horizon=HORIZON,
        flow="none",
        initial=fg.Gaussian((-1.05, 0, 0.9), std=0.4, mass=1),
        running=fg.Congestion(weight=6),
        terminal=fg.Potential(fg.Gaussian((1.05, 0, 0.9), std=1, peak=-10)),
    )
    settings = {"degree": 2, "steps": 24, "tolerance": 0.1} if small else {"steps": 100}
    solution = fg.solve(problem, **settings)
    careless = fg.solve(problem.replace(running=None), **settings)
    times = [HORIZON / 2] if small else np.linspace(0, HORIZON, 6)
    solution.plot("density", times, output / "crowd_handle.png", view=(-80, 20), limits=(0, 0.6))
    results = {"cost": solution.cost.total}
    for name, result in (("", solution), (", with no congestion", careless)):
        results[f"share on the handle half-way{name}"] = float(
            result.integrate("q", HORIZON / 2, region="handle")
        )
    return results


if __name__ == "__main__":
    run(main)
