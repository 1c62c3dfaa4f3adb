"""A vortex is steered across a basin, in a current that its plan knows nothing of.

    planned   ∂q/∂t + ∇·[(Tq + α) q] = DΔq,   J = ∫∫ ½|α|² q + 3∫ |T(q − target)|² at the horizon
    real      the same, from a displaced vortex and with a weak gyre added to the flow

The stored control is replayed as it is. Feedback solves the planned game again from the real
density at several times, each from the last plan, and follows the new control until the next.

Run time: 35 s.   ./run python demos/feedback.py
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
from common import panels, run, sample, save

import femfg as fg

HORIZON, START, TARGET = 6, (1.7, 2.0), (3.4, 3.0)
GYRE = ["-0.2*sin(pi*x/5)*cos(pi*y/5)", "0.2*cos(pi*x/5)*sin(pi*y/5)"]


def path(result: fg.Solution) -> np.ndarray:
    """Return the vortex's centre at some times."""
    samples = (sample(result, "density", t, 61) for t in np.linspace(*result.times[[0, -1]], 13))
    return np.array([np.average([x, y], axis=1, weights=q**2) for x, y, q in samples])


def main(small: bool, output: Path) -> dict:
    planned = fg.Problem(
        fg.Box([(0, 5), (0, 5)], 7 if small else 18),
        diffusion=0.03 if small else 0.02,
        horizon=HORIZON,
        initial=fg.Gaussian(START, std=0.45, mass=4),
        target=fg.Gaussian(TARGET, std=0.55, mass=4),
        terminal=fg.Energy(weight=6),
    )
    real = planned.replace(
        initial=fg.Gaussian(np.add(START, (-0.2, 0.25)), std=0.45, mass=4),
        flow=fg.SelfInduced(background=GYRE),
    )
    steps, tolerance = (20, 0.1) if small else (60, 0.01)
    plan = fg.solve(planned, steps=steps, tolerance=tolerance)
    paths = {"plan": path(plan), "stored control": path(fg.simulate(real, plan, steps=steps))}

    now, legs = real.initial, []
    for begin, end in pairwise(np.linspace(0, HORIZON, 4 if small else 7)):
        plan = fg.solve(planned.restarted(begin, now), steps=steps, tolerance=tolerance, start=plan)
        leg = fg.simulate(real.replace(start=begin, horizon=end, initial=now), plan, steps=steps)
        now = fg.History(leg, t=end)
        legs.append(path(leg))
    paths["feedback"] = np.concatenate(legs)

    figure, axes = panels(1, 1, (6, 4))
    for (name, centres), style in zip(paths.items(), ("k--", "C3", "C0"), strict=True):
        axes.plot(*centres.T, style, marker="o", markevery=[-1], label=name)
    axes.plot(*TARGET, "k+", markersize=16, label="target")
    axes.set(xlabel="x", ylabel="y", aspect="equal", title="The centre of the vortex")
    axes.legend()
    save(figure, output / "feedback.png")
    return {f"miss, {name}": float(np.hypot(*(c[-1] - TARGET))) for name, c in paths.items()}


if __name__ == "__main__":
    run(main)
