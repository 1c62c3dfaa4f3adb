"""Two vortices of one sign: a distant pair is made to merge, and a close pair is kept apart.

    ∂q/∂t + ∇·[(Tq + α) q] = DΔq,   J = ∫∫ ½|α|² q + F + G

To force the merger, G = 0.15 ∫ r² q(T). To prevent it, F = 0.2 ∫ exp(−2r²) q charges for vorticity
between the two, at a Reynolds number Γ/D of 1,000. No cost says at what angle the pair must be.
The vorticity at the centre, over its peak, is near 0 for a separate pair and 1 after a merger.

Run time: 4 minutes.   ./run python demos/vortex_merger.py
"""

from pathlib import Path

import numpy as np
from common import run, sample

import femfg as fg

# Each vortex's distance from the centre, and the costs.
AIMS = {
    "forced": (1.5, {"terminal": fg.Potential("x**2 + y**2", weight=0.15)}),
    "prevented": (0.8, {"running": fg.Potential("exp(-2*(x**2 + y**2))", weight=0.2)}),
}
# The diffusion, the horizon, the cells and the steps.
SMALL, VISCOUS, FAST = (0.025, 6, 10, 30), (0.025, 6, 18, 80), (0.003, 12, 36, 140)


def main(small: bool, output: Path) -> dict:
    results = {}
    for aim, (radius, costs) in AIMS.items():
        diffusion, horizon, cells, steps = SMALL if small else VISCOUS if aim == "forced" else FAST
        problem = fg.Problem(
            fg.Box([(-3.5, 3.5)] * 2, cells),
            diffusion=diffusion,
            horizon=horizon,
            initial=[fg.Gaussian((x, 0), std=0.38, mass=3) for x in (-radius, radius)],
            **costs,
        )
        solution = fg.solve(problem, steps=steps, tolerance=0.1 if small else 1e-3)
        for name, result in ((aim, solution), (f"not {aim}", fg.simulate(problem, steps=steps))):
            path = output / f"vortex_merger_{name.replace(' ', '_')}.png"
            result.plot("density", np.linspace(0, horizon, 2 if small else 4), path)
            if aim == "prevented":
                result.film(path.with_suffix(".gif"), frames=2 if small else 51)
            peak = sample(result, "density", horizon)[2].max()
            results[f"centre over peak, {name}"] = float(result.density([0, 0], horizon) / peak)
    return results


if __name__ == "__main__":
    run(main)
