"""The jet between two wind-driven gyres is steered north by an actuator on the western coast.

    ∂q/∂t + ∇·(uq + w) + βv = DΔq + wind − rq,   q = −Δψ,   q = ψ = 0 on the coast
    J = ∫ [∫ |w|²/2μ + 10 × ½∫ |u − U|²] dt

μ is zero outside a strip by the coast. The gyres first spin up from rest. U is the flow that a wind
with its calm line further north would have made.

Run time: 35 s.   ./run python demos/double_gyre.py
"""

from pathlib import Path

import numpy as np
from common import panels, run, save

import femfg as fg

SIDE, SPIN_UP, HORIZON = 4, 30, 8


def jet(solution: fg.Solution, t: float) -> float:
    """Return where the line between the gyres crosses x = 0.8."""
    y = np.linspace(1, 3.2, 500)
    stream = solution.evaluate("stream", np.column_stack([0.8 + 0 * y, y]), t)
    return float(y[abs(stream).argmin()])


def main(small: bool, output: Path) -> dict:
    ocean = fg.Problem(
        fg.Box([(0, SIDE), (0, SIDE)], 5 if small else 14),
        diffusion=0.06 if small else 0.02,
        decay=0.05,
        source="-0.5 * sin(pi*y/2)",
        horizon=SPIN_UP,
        flow=fg.Rotating(beta=4),
        initial=0,
        boundaries=dict.fromkeys(("left", "right", "bottom", "top"), fg.FreeSlip()),
        control=fg.Control(kind="flux", mobility="max(1 - x/0.75, 0)^2"),
    )
    steps = 16 if small else 80
    now, wanted = (
        fg.simulate(ocean.replace(source=wind), steps=steps)
        for wind in (ocean.source, "-0.5 * (sin(pi*y/2) + 0.35*sin(pi*y/4))")
    )
    problem = ocean.replace(
        horizon=HORIZON,
        initial=fg.History(now, t=SPIN_UP),
        target=fg.History(wanted, t=SPIN_UP),
        running=fg.Energy(weight=10),
    )
    steered = fg.solve(problem, steps=steps // 2, tolerance=0.1 if small else 1e-2, baseline=True)
    figure, axes = panels(1, 4, size=(3.7, 3.2))
    steered.plot("vorticity", [0, 2, 6], ax=axes[:3], streamlines=True, target=False)
    steered.plot("control", 4, ax=axes[3])
    save(figure, output / "double_gyre.png")
    return {
        "cost": steered.cost.total,
        "cost with no control": steered.summary["baseline"]["cost"]["total"],
        "jet at first": jet(steered, 0),
        "jet, steered": jet(steered, 6),
        "jet, wanted": jet(wanted, SPIN_UP),
    }


if __name__ == "__main__":
    run(main)
