"""Tracers in a periodic channel pass a cylinder, and are gathered in the lower lane.

    ∂ρ/∂t + ∇·[(u + α) ρ] = DΔρ,   J = ∫∫ ½|α|² ρ + 5 × ½∫ (ρ(T) − target)²

The current u is given, by the stream function ψ = (y − 2)(1 − e), e = exp(−2 (r² − 0.6²)). It is
uniform far from the cylinder r = 0.6 and slides along it.

Run time: 10 s.   ./run python demos/channel_tracers.py
"""

from pathlib import Path

import numpy as np
from common import MESHES, run, sample

import femfg as fg

E = "exp(-2*((x - 4)**2 + (y - 2)**2 - 0.6**2))"
CURRENT = [f"1 - {E} + 4*(y - 2)**2 * {E}", f"-4*(x - 4)*(y - 2) * {E}"]


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Mesh(MESHES / "channel.msh"),
        diffusion=0.05,
        horizon=5,
        flow=fg.GivenFlow(velocity=CURRENT),
        initial=fg.Gaussian((1.5, 2.3), std=0.4, mass=1),
        target=fg.Gaussian((6.8, 1), std=0.45, mass=1),
        terminal=fg.L2(weight=5),
    )
    settings = {"degree": 2, "steps": 40} if small else {"steps": 100}
    solution = fg.solve(problem, tolerance=0.03 if small else 1e-3, **settings)
    free = fg.simulate(problem, **settings)
    times = [0, 5] if small else np.linspace(0, 5, 6)
    solution.plot("density", times, output / "channel_tracers.png", streamlines=True, target=True)
    results = {"cost": solution.cost.total, "cost without control": free.cost.total}
    for name, result in (("lower share", solution), ("lower share without control", free)):
        _, y, density = sample(result, "density", problem.horizon)
        results[name] = float(np.average(y < 2, weights=density))
    return results


if __name__ == "__main__":
    run(main)
