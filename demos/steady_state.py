"""The steady structure of the modified Burgers equation, with no control.

    ∂q/∂t + (uq)′ = Dq″,   u′ = −q,   q = 2Dσ² sech² σx,   u = −2Dσ tanh σx

It stays put between walls. On the circle the mean of q induces no flow, so there it spreads.
The change is the largest difference from the exact density at the horizon.

Run time: 2 s.   ./run python demos/steady_state.py
"""

from pathlib import Path

import numpy as np
from common import panels, run, save
from paper import DIFFUSION, HORIZON, X, draw_history, structure

import femfg as fg


def main(small: bool, output: Path) -> dict:
    walls, circle = (
        fg.simulate(
            fg.Problem(
                domain([(-10, 10)], 40 if small else 120),
                diffusion=DIFFUSION,
                horizon=HORIZON,
                initial=structure(0),
            ),
            steps=20 if small else 100,
        )
        for domain in (fg.Box, fg.Torus)
    )
    figure, axes = panels(1, 3)
    exact, change = {"density": np.cosh(X) ** -2, "velocity": -np.tanh(X)}, {}
    for panel, (field, values) in zip(axes, exact.items(), strict=False):
        panel.plot(X, values, color="0.8", linewidth=5, label="exact")
        panel.plot(X, walls.evaluate(field, X, HORIZON), label="walls")
        panel.plot(X, circle.evaluate(field, X, HORIZON), "--", label="circle")
        panel.set(xlabel="x", title=f"{field} at t = {HORIZON}")
    axes[0].legend()
    draw_history(axes[2], walls, "density", "density between walls")
    save(figure, output / "steady_state.png")
    for name, solution in (("between walls", walls), ("on the circle", circle)):
        change[f"change {name}"] = float(abs(solution.density(X, HORIZON) - exact["density"]).max())
    return change


if __name__ == "__main__":
    run(main)
