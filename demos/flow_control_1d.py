"""MFG-2 on the circle: a structure is moved from x = −5 to 5 through its own flow u = Tq.

    ∂q/∂t + [(u + φ′) q]′ = Dq″,   ∂φ/∂t + ½φ′² + uφ′ + Dφ″ = F′(q) − T*(qφ′),   φ(T) = −G′(q)

Run time: 5 s.   ./run python demos/flow_control_1d.py
"""

from pathlib import Path

from common import panels, run, save
from paper import COSTS, draw_control, flow_control

import femfg as fg


def main(small: bool, output: Path) -> dict:
    figure, axes = panels(2, 3)
    results = {}
    for row, cost in zip(axes, COSTS, strict=True):
        solution = fg.solve(flow_control(cost, 1, 40), steps=60 if small else 200)
        draw_control(row, solution, cost)
        results[f"{cost} cost"] = solution.cost.total
    save(figure, output / "flow_control_1d.png")
    return results


if __name__ == "__main__":
    run(main)
