"""A crowd that dislikes congestion crosses a hall with two obstacles. There is no flow.

    ∂q/∂t + ∇·(q∇φ) = DΔq,   ∂φ/∂t + ½|∇φ|² + DΔφ = 3q,   φ(T) = −½|x − goal|²

The crowd splits over several routes. It is compared with one that does not mind congestion.

Run time: 10 s.   ./run python demos/crowd_obstacles.py
"""

from pathlib import Path

import numpy as np
from common import MESHES, run, sample

import femfg as fg


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Mesh(MESHES / "islands.msh"),
        diffusion=0.15,
        horizon=6,
        flow="none",
        initial=fg.Gaussian((1, 2), std=0.5, mass=1),
        running=fg.Congestion(weight=3),
        terminal=fg.Potential("((x - 7)**2 + (y - 4.5)**2) / 2"),
    )
    settings = {"degree": 2, "steps": 40, "tolerance": 0.03} if small else {"steps": 100}
    solution = fg.solve(problem, **settings)
    careless = fg.solve(problem.replace(running=None), **settings)
    times = [0, 6] if small else np.linspace(0, 6, 6)
    solution.plot("density", times, output / "crowd_obstacles.png", limits=(0, 0.3))
    # Replaying a control prices it with this problem's costs, congestion included.
    replayed = fg.simulate(problem, careless, **settings)
    x, y, density = sample(solution, "density", problem.horizon)
    return {
        "cost": solution.cost.total,
        "cost of ignoring congestion": replayed.cost.total,
        "least cost with no congestion": careless.cost.total,
        "share within 2 of the goal": float(
            np.average(np.hypot(x - 7, y - 4.5) < 2, weights=density)
        ),
    }


if __name__ == "__main__":
    run(main)
