"""Why the iteration searches for μ: the change of cost along the first two updates in 1D.

    q^μ = μ q + (1 − μ) q̃,   g(μ) = J(q^μ, α^μ) − J(q, α)

q̃ is the best response to the iterate q, and the flux (u + α) q is mixed like the density.
g(1) is zero, and g(0), the plain fixed-point step, can be far above it.

Run time: 5 s.   ./run python demos/cost_against_mu.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import panels, run, save
from paper import COSTS, flow_control

from femfg.discretization import paths
from femfg.discretization.game import Game
from femfg.problem.settings import Settings

ACCURACY = 1e-6


def main(small: bool, output: Path) -> dict:
    figure, axes = panels(1, 2, size=(4.5, 3.4))
    mus, results = np.linspace(0, 1, 21 if small else 101), {}
    for panel, cost in zip(axes, COSTS, strict=True):
        # fg.solve takes the best μ without showing the others, so the steps are made here.
        settings = Settings(steps=100 if small else 400, smoothing=1e-3)
        game = Game(flow_control(cost, 1, 40 if small else 80), settings, MPI.COMM_WORLD)
        iterate = paths.Path.of(game, game.sweep(game.at_rest(), ACCURACY))
        for number in (1, 2):
            prices = game.blank()
            before = iterate.evaluate(prices).total
            response = paths.Path.of(game, game.sweep(prices, ACCURACY))
            change = np.array([iterate.mixed(response, mu).evaluate().total - before for mu in mus])
            best = change.argmin()
            iterate = iterate.mixed(response, mus[best])
            panel.plot(mus, change, "o-", markevery=[best], label=f"iteration {number}")
            results[f"{cost} iteration {number}"] = {
                "best mu": round(float(mus[best]), 2),
                "change there": float(change[best]),
                "change at 0": float(change[0]),
            }
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.set(xlabel="μ, the weight of the old iterate", ylabel="change of cost", title=cost)
        panel.legend()
    save(figure, output / "cost_against_mu.png")
    return results


if __name__ == "__main__":
    run(main)
