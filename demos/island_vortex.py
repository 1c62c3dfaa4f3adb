"""A vortex is steered to the far side of an island.

    ∂q/∂t + ∇·[(Tq + α) q] = DΔq
    J = ∫∫ ½|α|² q + ∫ [2 |T(q − target)|² + (q − target)²] at the horizon

The stream function is zero on the coast, and floats on each island so that the circulation round
it is zero. The vorticity passes on both sides, and what is too dear to fetch is left behind.

Run time: 15 s.   ./run python demos/island_vortex.py
"""

from pathlib import Path

import numpy as np
from common import MESHES, run, sample

import femfg as fg

GOAL = (4.7, 4.6)


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Mesh(MESHES / "islands.msh"),
        diffusion=0.1,
        horizon=4,
        initial=fg.Gaussian((1.3, 2.2), std=0.45, mass=4),
        target=fg.Gaussian(GOAL, std=0.5, mass=4),
        # The L2 term alone would give up on vorticity that is far from the goal.
        terminal=[fg.Energy(weight=4), fg.L2(weight=2)],
    )
    settings = {"degree": 2, "steps": 30} if small else {"steps": 100}
    solution = fg.solve(problem, tolerance=0.03 if small else 1e-3, **settings)
    free = fg.simulate(problem, **settings)
    times = [0, 4] if small else np.linspace(0, 4, 6)
    solution.plot("density", times, output / "island_vortex.png", streamlines=True, target=True)
    results = {"cost": solution.cost.total, "cost without control": free.cost.total}
    for name, result in (("miss", solution), ("miss without control", free)):
        x, y, q = sample(result, "density", problem.horizon)
        results[name] = float(np.hypot(x[q.argmax()] - GOAL[0], y[q.argmax()] - GOAL[1]))
    return results


if __name__ == "__main__":
    run(main)
