"""A hall is left through two doors, by selfish people and under a planner.

    ∂q/∂t + ∇·(qα) = DΔq,   α = m∇φ,   m = 16/(1 + q)^¾,   q = φ = 0 at the doors
    J = ∫∫ q (|α|²/2m + 1/3200) dx dt

The numbers are those of Achdou and Laurière's evacuation, in Laurière's notes "Numerical Methods
for Mean Field Games and Mean Field Type Control": 3,300 people at 4 a square metre in a square of
50 m, for 50 minutes, with D = 0.05. We take the coefficients in metres and seconds, and the
obstacles are our own. A planner heeds that each person slows the others.

Run time: 60 s.   ./run python demos/evacuation.py
"""

from pathlib import Path

from common import panels, run, save

import femfg as fg

MINUTE, TIMES = 60, [2, 8, 16]


def main(small: bool, output: Path) -> dict:
    doors = {"west": "y == 0 and x < 5", "east": "y == 0 and x > 45"}
    problem = fg.Problem(
        fg.Mesh(Path(__file__).parent / "hall.wkt", size=10 if small else 2.5, boundaries=doors),
        diffusion=0.4 if small else 0.05,
        horizon=50 * MINUTE,
        flow="none",
        initial="4 * (6.25 < x < 43.75 and 23 < y < 45)",
        boundaries=dict.fromkeys(doors, fg.Exit()),
        control=fg.Control(mobility="16 / (1 + q)^0.75"),
        running=fg.Potential(1 / 3200),
    )
    settings = (
        {"degree": 1, "steps": 20, "tolerance": 0.02}
        if small
        else {"degree": 2, "steps": 60, "tolerance": 0.01}
    )
    figure, axes = panels(2, len(TIMES) + 1, size=(3.6, 3))
    results = {}
    for row, players in zip(axes, ("selfish", "cooperative"), strict=True):
        solution = fg.solve(problem.replace(players=players), **settings)
        solution.plot("density", [MINUTE * t for t in TIMES], ax=row[:-1], limits=(0, 5), power=1)
        row[0].set_ylabel(players)
        for ax, t in zip(row, TIMES, strict=False):
            ax.set_title(f"after {t} minutes")
        people = solution.integrate("q", solution.times)
        axes[0, -1].plot(solution.times / MINUTE, people, label=players)
        times, rates = solution.outflow()
        axes[1, -1].plot(times / MINUTE, MINUTE * rates, label=players)
        results[f"cost, {players}"] = solution.cost.total
        results[f"inside after 15 minutes, {players}"] = float(solution.integrate("q", 15 * MINUTE))
    for ax, title in zip(axes[:, -1], ("People inside", "People who leave a minute"), strict=True):
        ax.set(title=title, xlabel="minutes")
        ax.legend()
    save(figure, output / "evacuation.png")
    return results | {"price of anarchy": results["cost, selfish"] / results["cost, cooperative"]}


if __name__ == "__main__":
    run(main)
