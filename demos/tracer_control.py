"""Tracers cross the steady flow u = TQ₀, which draws them to x = 0, under both costs.

    ∂ρ/∂t + [(u + φ′) ρ]′ = Dρ″,   ∂φ/∂t + ½φ′² + uφ′ + Dφ″ = F′,   φ(T) = −G′

The first two rows take the prices F′ and G′ from the tracers, which steers them onto the target.
The last two take them from the flow's vorticity, as the paper's MFG-1 is printed.

Run time: 7 s.   ./run python demos/tracer_control.py
"""

from pathlib import Path

from common import panels, run, save
from paper import COSTS, draw_control, flow_control, structure

import femfg as fg

# The model's name, where its prices come from, and the cells and steps that it needs.
MODELS = [("tracers", "density", 40, 200), ("MFG-1", "flow", 80, 400)]


def main(small: bool, output: Path) -> dict:
    figure, axes = panels(4, 3)
    rows, results = iter(axes), {}
    for model, on, cells, steps in MODELS:
        for cost in COSTS:
            flow = fg.GivenFlow(vorticity=structure(0))
            problem = flow_control(cost, 1, cells).replace(flow=flow, on=on)
            solution = fg.solve(problem, steps=steps // 2 if small else steps)
            draw_control(next(rows), solution, f"{model}, {cost}")
            results[f"{model} {cost} cost"] = solution.cost.total
    save(figure, output / "tracer_control.png")
    return results


if __name__ == "__main__":
    run(main)
