"""10,000 players move a Burgers structure from x = −5 to 5, with KL costs.

    dXⁱ = (Tqᴺ + φ′)(Xⁱ) dt + √(2D) dWⁱ,   ∂φ/∂t + ½φ′² + (Tqᴺ)φ′ + Dφ″ = F′(qᴺ) − T*(qᴺφ′)

qᴺ is their own smoothed density. Their histograms are drawn over the PDE's solution.
The distance is the L¹ norm of the two densities' difference over the mass, as a mean over time.

Run time: 5 s.   ./run python demos/particles_flow_1d.py
"""

from pathlib import Path

import numpy as np
from common import panels, run, save
from paper import X, flow_control

import femfg as fg


def main(small: bool, output: Path) -> dict:
    solution = fg.solve(flow_control("KL", 1, 40), steps=60 if small else 200)
    players = solution.run_particles(2000 if small else 10_000, seed=1, players=True)

    figure, grid = panels(2, 3, sharex=True, sharey=True)
    edges = X[::5]
    for axes, wanted in zip(grid.flat, (0, 1, 2, 4, 8, 10), strict=True):
        frame = np.argmin(abs(players.times - wanted))
        t, heights = players.times[frame], players.weights[players.kept] / np.diff(edges)[0]
        x = players.trajectories[frame, :, 0]
        axes.hist(x, edges, weights=heights, alpha=0.5, label=f"{len(x):,} players")
        axes.plot(X, solution.density(X, t), "k", label="PDE")
        axes.plot(X, solution.evaluate("target", X, t), "C3--", lw=1, label="target")
        axes.set(xlabel="x", ylabel="density", title=f"t = {t:.1f}")
        axes.label_outer()
    grid[-1, -1].legend(loc="upper left")
    save(figure, output / "particles_flow_1d.png")
    return {
        "PDE cost": solution.cost.total,
        "players' cost": players.cost,
        "standard error": players.standard_error,
        "distance": players.distance,
    }


if __name__ == "__main__":
    run(main)
