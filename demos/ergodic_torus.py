"""The long-run game on the unit torus, solved directly for its steady state.

    −νΔv + |∇v|² + sin 2πx + sin 2πy + cos 4πx + λ = m²,   νΔm + 2∇·(m∇v) = 0,   ∫ m = 1

It is the stationary system of Achdou and Capuzzo-Dolcetta, "Mean field games: numerical methods",
SIAM J. Numer. Anal. 48(3), 2010. Here v = −φ, m = q, and the mobility is 2. As ν falls, the crowd
leaves the dear places empty.

Run time: 15 s.   ./run python demos/ergodic_torus.py
"""

import math
from pathlib import Path

from common import panels, run, save

import femfg as fg


def main(small: bool, output: Path) -> dict:
    figure, axes = panels(2, 3, size=(3.8, 3))
    results = {}
    for column, viscosity in zip(axes.T, (1, 0.1, 0.01), strict=True):
        problem = fg.Problem(
            fg.Torus([(0, 1), (0, 1)], 14 if small else 32),
            diffusion=viscosity,
            horizon=math.inf,
            flow="none",
            players="selfish",
            initial=1,
            control=fg.Control(mobility=2),
            running=fg.Price("q^2 - sin(2*pi*x) - sin(2*pi*y) - cos(4*pi*x)"),
        )
        solution = fg.solve(problem)
        results[f"λ at ν = {viscosity}"] = constant = solution.summary["ergodic_constant"]
        solution.plot("density", ax=column[0], power=1)
        solution.plot("value", ax=column[1])
        column[0].set_title(f"ν = {viscosity}, λ = {constant:.5f}")
        column[1].set_title("")
    save(figure, output / "ergodic_torus.png")
    return results


if __name__ == "__main__":
    run(main)
