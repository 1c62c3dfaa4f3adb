"""A vortex dipole that swims east is turned to the north, at a Reynolds number Γ/D of 1,000.

    q = q₊ − q₋,   ∂q±/∂t + ∇·[(Tq + α±) q±] = DΔq±
    J = ∫∫ ½|α₊|² q₊ + ½|α₋|² q₋ + 2∫ |T(q − target)|² at the horizon

Each sign is a population with its own control. The heading is square to the line of the cores.
The small version has Γ/D = 150.

Run time: 5 minutes.   ./run python demos/dipole_turn.py
"""

from pathlib import Path

import numpy as np
from common import run, sample

import femfg as fg


def dipole(x: float, y: float, heading: float, std: float) -> fg.Parts:
    """Return a pair that swims towards ``heading`` degrees, its positive core on the left."""
    left = 0.7 * np.array([-np.sin(np.radians(heading)), np.cos(np.radians(heading))])
    return fg.Parts(*(fg.Gaussian([x, y] + side * left, std=std, mass=6) for side in (1, -1)))


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Box([(0, 7), (0, 7)], 9 if small else 32),
        diffusion=0.04 if small else 0.006,
        horizon=5,
        initial=dipole(1.8, 2.6, heading=0, std=0.42),
        target=dipole(3.8, 4.4, heading=90, std=0.5),
        terminal=fg.Energy(weight=4),
    )
    steps = 24 if small else 120
    solution = fg.solve(problem, steps=steps, tolerance=0.1 if small else 1e-3)
    free = fg.simulate(problem, steps=steps)
    times = [0, 5] if small else np.linspace(0, 5, 6)
    solution.plot("density", times, output / "dipole_turn.png", target=True)
    solution.film(output / "dipole_turn.gif", frames=2 if small else 51, target=True)
    results = {"cost": solution.cost.total, "cost without control": free.cost.total}
    for name, result in (("heading", solution), ("heading without control", free)):
        x, y, q = sample(result, "density", problem.horizon)
        cores = [np.average([x, y], axis=1, weights=np.maximum(s * q, 0) ** 2) for s in (1, -1)]
        left = cores[0] - cores[1]
        results[name] = float(np.degrees(np.arctan2(-left[0], left[1])))
    return results


if __name__ == "__main__":
    run(main)
