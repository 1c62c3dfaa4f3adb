"""MFG-2 on the torus: a vortex is steered from (−5, −5) to (5, 5), under both costs.

    ∂q/∂t + ∇·[(Tq + ∇φ) q] = DΔq,   ∂φ/∂t + ½|∇φ|² + Tq·∇φ + DΔφ = F′(q) − T*(q∇φ)

Under the KL cost the vortex travels along the four diagonals that lead to the target. The L2
cost, with its printed weights, is too weak for that: the vortex spreads, and little of it arrives.

Run time: 30 s.   ./run python demos/flow_control_2d.py
"""

from pathlib import Path

from common import run
from paper import COSTS, flow_control

import femfg as fg


def main(small: bool, output: Path) -> dict:
    results, times = {}, [0, 10] if small else [0, 1, 2, 4, 7, 10]
    for cost in COSTS:
        problem = flow_control(cost, 2, 12 if small else 20)
        solution = fg.solve(problem, steps=24 if small else 100, tolerance=1e-2 if small else 1e-3)
        for field in ("density", "value"):
            solution.plot(field, times, output / f"flow_control_2d_{cost.lower()}_{field}.png")
        results[f"{cost} cost"] = solution.cost.total
    return results


if __name__ == "__main__":
    run(main)
