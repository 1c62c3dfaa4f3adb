"""A hall is left through two doors, by selfish people and under a planner.

    ∂q/∂t + ∇·(qα) = DΔq,   α = m∇φ,   m = 16/(1 + q)^¾,   q = φ = 0 at the doors
    J = ∫∫ q (|α|²/2m + 1/3200) dx dt

The numbers are those of Achdou and Laurière's evacuation, in Laurière's notes "Numerical Methods
for Mean Field Games and Mean Field Type Control": 3,300 people at 4 a square metre in a square of
50 m, for 50 minutes, with D = 0.05. The side of the hall is the unit of length here, and its
obstacles are our own. A planner heeds that each person slows the others.

Run time: 40 s.   ./run python demos/evacuation.py
"""

from pathlib import Path

from common import panels, run, save

import femfg as fg

SIDE, TIMES = 50, [1, 5, 15]


def main(small: bool, output: Path) -> dict:
    doors = {"west": "y == 0 and x < 0.1", "east": "y == 0 and x > 0.9"}
    problem = fg.Problem(
        fg.Mesh(Path(__file__).parent / "hall.wkt", size=0.2 if small else 0.05, boundaries=doors),
        diffusion=0.05,
        horizon=50,
        flow="none",
        initial={"value": "0.125 < x < 0.875 and 0.46 < y < 0.9", "mass": 3300 / SIDE**2},
        boundaries=dict.fromkeys(doors, fg.Exit()),
        control=fg.Control(mobility="16 / (1 + q)^0.75"),
        running=fg.Potential(1 / 3200),
    )
    settings = {"degree": 1, "steps": 20, "tolerance": 0.02} if small else {"degree": 2}
    figure, axes = panels(2, len(TIMES) + 1, size=(3.6, 3))
    results = {}
    for row, players in zip(axes, ("selfish", "cooperative"), strict=True):
        solution = fg.solve(problem.replace(players=players), **settings)
        solution.plot("density", TIMES, ax=row[:-1], limits=(0, 3), power=1)
        row[0].set_ylabel(players)
        people = SIDE**2 * solution.integrate("q", solution.times)
        axes[0, -1].semilogy(solution.times, people, label=players)
        axes[1, -1].plot(solution.outflow()[0], SIDE**2 * solution.outflow()[1], label=players)
        results[f"cost, {players}"] = solution.cost.total
        results[f"inside after 15 minutes, {players}"] = SIDE**2 * float(
            solution.integrate("q", 15)
        )
    for ax, title in zip(axes[:, -1], ("People inside", "People who leave a minute"), strict=True):
        ax.set(title=title, xlabel="minutes")
        ax.legend()
    save(figure, output / "evacuation.png")
    return results | {"price of anarchy": results["cost, selfish"] / results["cost, cooperative"]}


if __name__ == "__main__":
    run(main)
