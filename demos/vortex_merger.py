"""Two vortices of one sign: a distant pair is made to merge, and a close pair is kept apart.

    ∂q/∂t + ∇·[(Tq + α) q] = DΔq,   J = ∫∫ ½|α|² q + F + G

To force the merger, G = 0.15 ∫ r² q(T). To prevent it, F ∝ ∫ exp(−2r²) q charges for vorticity
between the two, for two orbits at a Reynolds number Γ/D of 1,000; the small version has 120.
Neither cost says at what angle the pair must be. The vorticity at the centre, over its peak, is
near 0 for a separate pair and 1 after a merger.

Run time: 5 minutes.   ./run python demos/vortex_merger.py
"""

from pathlib import Path

import numpy as np
from common import run, sample

import femfg as fg

BETWEEN = "exp(-2*(x**2 + y**2))"
# Each vortex's distance from the centre and its circulation, D, the horizon, and the costs.
FORCED = (1.5, 3, 0.025, 6, {"terminal": fg.Potential("x**2 + y**2", weight=0.15)})
VISCOUS = (0.8, 3, 0.025, 6, {"running": fg.Potential(BETWEEN, weight=0.2)})
FAST = (0.9, 6, 0.006, 12, {"running": fg.Potential(BETWEEN, weight=0.1)})


def main(small: bool, output: Path) -> dict:
    results, aims = {}, {"forced": FORCED, "prevented": VISCOUS if small else FAST}
    for aim, (radius, strength, diffusion, horizon, costs) in aims.items():
        cells, steps = (10, 30) if small else (18, 80) if aim == "forced" else (36, 200)
        problem = fg.Problem(
            fg.Box([(-3.5, 3.5)] * 2, cells),
            diffusion=diffusion,
            horizon=horizon,
            initial=[fg.Gaussian((x, 0), std=0.38, mass=strength) for x in (-radius, radius)],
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
