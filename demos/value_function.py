"""The least cost V(q, t) of reaching the target by T = 10, over start times and initial widths.

    V(q, t) = min ∫ₜᵀ [∫ ½α² q dx + F(q)] ds + G(q(T)),   from q = 2Dσ² sech² σ(x + 5)

The target has the same σ, and so the same mass. The maps show the optima for σ = 0.5.

Run time: 20 s.   ./run python demos/value_function.py
"""

from pathlib import Path

from common import panels, run, save
from paper import COSTS, draw_history, flow_control, structure

import femfg as fg


def main(small: bool, output: Path) -> dict:
    sigmas, starts = ((0.5, 1), (0, 8)) if small else ((0.5, 0.75, 1), (0, 2, 4, 5, 6, 7, 8, 9))
    shown = starts if small else (0, 5, 8)
    figure, axes = panels(2, 1 + len(shown), size=(3.6, 3))
    cells, steps, results = 30 if small else 60, 50 if small else 120, {}
    for row, cost in zip(axes, COSTS, strict=True):
        for sigma in sigmas:
            problem = flow_control(cost, 1, cells).replace(
                initial=structure(-5, sigma=sigma), target=structure(5, sigma=sigma)
            )
            # fg.value_function(problem, t) gives the cost alone; the pictures need the solution.
            optima = {t: fg.solve(problem.restarted(t), steps=steps) for t in starts}
            values = {t: round(optimum.cost.total, 4) for t, optimum in optima.items()}
            row[0].plot(starts, list(values.values()), "o-", label=f"σ = {sigma}")
            results[f"{cost}, sigma {sigma}"] = values
            if sigma == 0.5:
                for panel, t in zip(row[1:], shown, strict=True):
                    draw_history(panel, optima[t], "density", f"{cost}: density, start at {t}")
        row[0].set(xlabel="start time t", title=f"{cost}: V(q, t)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=3)
    save(figure, output / "value_function.png")
    return results


if __name__ == "__main__":
    run(main)
