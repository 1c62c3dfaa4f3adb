"""The paper's iteration for MFG-2 in 1D, with μ searched for and with μ fixed at 0.5.

    q ← μ q + (1 − μ) q̃,   where q̃ is the best response to the flow and the prices of q

The first guess solves MFG-1. Errors are relative L2 distances from the converged solution.

Run time: 20 s.   ./run python demos/iterations_1d.py
"""

from pathlib import Path

from common import panels, run, save
from paper import COSTS, draw_iteration, flow_control, follow_iteration

import femfg as fg


def main(small: bool, output: Path) -> dict:
    figure, axes = panels(2, 3)
    settings = {"steps": 60 if small else 200, "smoothing": 1e-4}
    sweeps, results = 12 if small else 30, {}
    for row, cost in zip(axes, COSTS, strict=True):
        optimum = fg.solve(flow_control(cost, 1, 40), tolerance=1e-5, **settings)
        for label, mu in (("searched", None), ("0.5", 0.5)):
            history = follow_iteration(optimum, sweeps, "mfg-1", mu=mu, **settings)
            draw_iteration(row, history, cost, f"μ {label}")
            results[f"{cost} last cost, mu {label}"] = history["cost"][-1]
        row[0].axhline(optimum.cost.total, color="0.6", linewidth=0.8, label="optimum")
        row[0].legend()
    save(figure, output / "iterations_1d.png")
    return results


if __name__ == "__main__":
    run(main)
