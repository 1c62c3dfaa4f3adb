"""A linear-quadratic game whose drift follows the mean z, against its exact solution.

    dX = (X + z + α) dt + dW,   each pays ½α² + ½X² + ½(X − z)² on the way and at the end

It is from Laurière's notes "Numerical Methods for Mean Field Games and Mean Field Type Control".
The mean and its costate p obey z′ = 2z − p and −p′ = z + cp, with p(T) = z(T). For selfish players
c = 1. A planner heeds that the mean pushes everyone, and has c = 2.

Run time: 8 s.   ./run python demos/linear_quadratic.py
"""

from pathlib import Path

import numpy as np
from common import panels, run, save
from scipy.linalg import expm

import femfg as fg


def exact_mean(times: np.ndarray, heed: float) -> np.ndarray:
    rates = np.array([[2, -1], [-1, -heed]])
    start, costate = np.array([-1, 1]) @ expm(rates)
    return np.array([expm(rates * t)[0] @ [1, -start / costate] for t in times])


def main(small: bool, output: Path) -> dict:
    price = fg.Price("x^2/2 + (x - integral(x*q))^2/2")
    problem = fg.Problem(
        fg.Box([(-5, 6)], 44 if small else 66),
        diffusion=0.5,
        horizon=1,
        flow={"velocity": ["x + integral(x*q)"]},
        initial=fg.Gaussian([1], std=0.2, mass=1),
        running=price,
        terminal=price,
    )
    figure, (means, ends) = panels(1, 2, size=(4.5, 3.3))
    results, x = {}, np.linspace(-2.5, 3.5, 400)
    for players, heed in (("selfish", 1), ("cooperative", 2)):
        settings = {"steps": 50, "tolerance": 1e-4} if small else {"steps": 200, "tolerance": 1e-5}
        solution = fg.solve(problem.replace(players=players), **settings)
        mean, exact = solution.integrate("x*q", solution.times), exact_mean(solution.times, heed)
        means.plot(solution.times, mean, linewidth=3, label=players)
        means.plot(solution.times, exact, "k:", label="equations" if heed == 2 else None)
        ends.plot(x, solution.density(x, 1), label=players)
        results[f"z(T), {players}"] = float(mean[-1])
        results[f"greatest error, {players}"] = float(abs(mean - exact).max())
    means.set(xlabel="t", title="The mean z")
    ends.set(xlabel="x", title="The density at T")
    means.legend()
    save(figure, output / "linear_quadratic.png")
    return results


if __name__ == "__main__":
    run(main)
