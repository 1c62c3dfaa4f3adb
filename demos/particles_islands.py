"""Tracers are steered past two islands, through a steady gyre, to the far side of a sea.

    dX = (u + ∇φ) dt + √(2D) dW, reflected at every coast
    ∂φ/∂t + ½|∇φ|² + u·∇φ + DΔφ = (y − 3)² / 10,   φ(T) = −(x − 7)² − (y − 2.5)²

Run time: 5 s.   ./run python demos/particles_islands.py
"""

from pathlib import Path

import numpy as np
from common import MESHES, run

import femfg as fg


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Mesh(MESHES / "islands.msh"),
        diffusion=0.2,
        horizon=4,
        flow=fg.GivenFlow(vorticity=0.1),
        initial=fg.Gaussian((1, 3.8), std=0.45, mass=1),
        running=fg.Potential("0.1 * (y - 3)**2"),
        terminal=fg.Potential("(x - 7)**2 + (y - 2.5)**2"),
    )
    solution = fg.solve(problem, degree=2 if small else 3, steps=40 if small else 100)
    ensemble = solution.run_particles(2000 if small else 20_000, seed=1)
    output.mkdir(parents=True, exist_ok=True)
    solution.plot("density", t=[0, 1.3, 2.8, 4], path=output / "particles_islands.png")
    return {
        "PDE cost": solution.cost.total,
        "particles' cost": ensemble.cost,
        "standard error": ensemble.standard_error,
        "particles on land": int(np.isnan(solution.density(ensemble.final, 4)).sum()),
    }


if __name__ == "__main__":
    run(main)
