"""Two selfish crowds cross at right angles, each on the way to its own door.

    ∂q/∂t + ∇·(q m∇φ) = DΔq,   ∂φ/∂t + ½m|∇φ|² + DΔφ = 1 + 0.2 × own + 0.8 × other
    m = 1/(1 + (red + blue)/4),   q = φ = 0 at its own door,   φ(T) = −1

Each minds the other more than itself, so they give way to each other. The set-up is our own.

Run time: 30 s.   ./run python demos/crossing_crowds.py
"""

from pathlib import Path

from common import run

import femfg as fg


def main(small: bool, output: Path) -> dict:
    def crowd(center: tuple[float, float], door: str, other: str, mass: float) -> dict:
        return {
            "initial": fg.Gaussian(center, std=0.12, mass=mass),
            "boundaries": {door: fg.Exit()},
            "running": fg.Price(f"1 + 0.2*q + 0.8*{other}"),
        }

    doors = {"east": "x == 1 and 0.25 < y < 0.75", "north": "y == 1 and 0.25 < x < 0.75"}
    problem = fg.Problem(
        fg.Box([(0, 1), (0, 1)], 4 if small else 16, boundaries=doors),
        diffusion=0.12 if small else 0.03,
        horizon=2,
        flow="none",
        players="selfish",
        terminal=fg.Potential(1),
        control=fg.Control(mobility="1 / (1 + (red + blue)/4)"),
        populations={
            "red": crowd((0.15, 0.5), "east", "blue", 0.3),
            "blue": crowd((0.5, 0.2), "north", "red", 0.2),
        },
    )
    solution = fg.solve(problem, **{"steps": 16, "tolerance": 0.05} if small else {"steps": 60})
    times = [0, 0.4] if small else [0, 0.2, 0.4, 0.6, 0.8]
    solution.plot(["density_red", "density_blue"], times, output / "crossing_crowds.png")
    keys = ("final_mass_red", "final_mass_blue", "exploitability")
    return {"cost": solution.cost.total} | {key: solution.summary[key] for key in keys}


if __name__ == "__main__":
    run(main)
