"""The paper's iteration for MFG-2 on the 2D torus, under both costs.

    q ← μ q + (1 − μ) q̃,   where q̃ is the best response and μ gives the least cost

Errors are relative L2 distances from the converged solution, over space and time. The first guess
is the uncontrolled flow. The entropy is smoothed more than by default, so that the iteration can
take the KL cost as it is from the start. That lowers the cost a little, and the run says so.

Run time: 45 s.   ./run python demos/iterations_2d.py
"""

from pathlib import Path

from common import panels, run, save
from paper import COSTS, draw_iteration, flow_control, follow_iteration

import femfg as fg


def main(small: bool, output: Path) -> dict:
    figure, axes = panels(2, 3)
    cells, steps, smoothing, sweeps = (12, 24, 1e-3, 12) if small else (20, 100, 1e-4, 20)
    settings, results = {"steps": steps, "smoothing": smoothing}, {}
    for row, cost in zip(axes, COSTS, strict=True):
        problem = flow_control(cost, 2, cells)
        # The small run smooths so much that its KL cost is 4 % low, which solve would refuse.
        optimum = fg.solve(problem, strict=not small, tolerance=1e-2 if small else 1e-5, **settings)
        history = follow_iteration(optimum, sweeps, "free", **settings)
        draw_iteration(row, history, cost, "μ searched")
        row[0].axhline(optimum.cost.total, color="0.6", linewidth=0.8, label="optimum")
        row[0].legend()
        results[f"{cost} last cost"] = history["cost"][-1]
        results[f"{cost} least cost"] = optimum.cost.total
    save(figure, output / "iterations_2d.png")
    return results


if __name__ == "__main__":
    run(main)
