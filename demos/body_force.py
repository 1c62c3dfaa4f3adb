"""One vortex is moved by the paper's control and by a body force, side by side.

    ∂q/∂t + ∇·(uq + w) = DΔq,   J = ∫∫ |w|²/2μ dx dt + 5 × ½∫ (q(T) − target)² dx

With μ = q the control can only carry vorticity along, so the vortex travels. With μ = 1 it is a
force that costs the same everywhere. That wipes the vortex out where it is, and makes a new one.

Run time: 20 s.   ./run python demos/body_force.py
"""

from pathlib import Path

from common import panels, run, save

import femfg as fg

HORIZON, START, END = 3, (-2, 0), (2, 0)


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Torus([(-5, 5), (-3, 3)], (7, 4) if small else (25, 15)),
        diffusion=0.2 if small else 0.05,
        horizon=HORIZON,
        flow=fg.Rotating(),
        initial=fg.Gaussian(START, std=0.9 if small else 0.6, peak=2),
        target=fg.Gaussian(END, std=0.9 if small else 0.6, peak=2),
        terminal=fg.L2(weight=5),
    )
    times = [0, HORIZON / 2, HORIZON]
    figure, axes = panels(2, len(times), size=(4, 2.6))
    results, settings = {}, {"steps": 12, "tolerance": 0.05} if small else {"steps": 60}
    controls = {"carried": fg.Control(), "forced": fg.Control(kind="flux")}
    for row, (name, control) in zip(axes, controls.items(), strict=True):
        solution = fg.solve(problem.replace(control=control), **settings)
        solution.plot("vorticity", times, ax=row, limits=(-2, 2), cmap="RdBu_r")
        row[0].set_ylabel(name)
        results[f"cost, {name}"] = solution.cost.total
        results[f"half-way, {name}"] = float(solution.density((0, 0), HORIZON / 2))
    save(figure, output / "body_force.png")
    return results


if __name__ == "__main__":
    run(main)
