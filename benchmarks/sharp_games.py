"""How many random games with little or no diffusion the monotone scheme solves, with its defaults.

    ./run python benchmarks/sharp_games.py [SEED [COUNT]]

D is 0 in four draws of ten, and otherwise between 1e-4 and 0.01. Each game is coupled.
The solver was tuned on the seeds 1 to 3.
"""

from __future__ import annotations

import math
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import femfg as fg

ROOM = "POLYGON ((0 0, 1 0, 1 0.6, 0.7 1, 0 1, 0 0), (0.45 0.4, 0.5 0.6, 0.6 0.45, 0.45 0.4))"


def draw(seed: int, number: int) -> tuple[str, fg.Problem, dict[str, Any]]:
    """Return a description, a problem and its settings."""
    random = np.random.default_rng([seed, number])

    def pick(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    def between(low: float, high: float) -> float:
        return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")

    def place() -> list[float]:
        return random.uniform(0.2, 0.8, dim).round(2).tolist()

    def distance() -> str:
        return " + ".join(f"({x} - {c})^2" for x, c in zip("xy", place(), strict=False))

    shape = pick("line", "line", "circle", "triangles", "quadrilaterals", "torus", "room")
    dim, cells = (1, pick(50, 100, 200)) if shape in ("line", "circle") else (2, pick(12, 16, 24))
    if shape in ("circle", "torus"):
        domain: Any = fg.Torus([(0, 1)] * dim, cells)
    elif shape == "room":
        with tempfile.TemporaryDirectory() as folder:
            (plan := Path(folder) / "room.wkt").write_text(ROOM)
            domain = fg.Mesh(plan, size=1 / cells, boundaries={"door": "x < 0.001 and y < 0.3"})
    else:
        kind = {"cell": "triangle"} if shape == "triangles" else {}
        domain = fg.Box([(0, 1)] * dim, cells, **kind)
    steady, exits = random.random() < 0.2, shape not in ("circle", "torus") and pick(False, True)
    names = ["red", "blue"] if random.random() < 0.2 else ["q"]
    words = [f"{shape} {cells}"] + ["steady"] * steady + ["exit"] * exits + names[1:]

    def population(other: str) -> dict[str, Any]:
        start = pick(
            fg.Gaussian(place(), std=between(0.06, 0.25), mass=1),
            {"value": f"max(0.06 - ({distance()}), 0)", "mass": 1},
            1,
        )
        prices = {
            "linear": fg.Price(f"{between(0.03, 1)}*q"),
            "square": fg.Price(f"{between(0.01, 0.3)}*q^2"),
            "entropy": fg.Entropy(weight=between(0.02, 0.5)),
            "smoothed": fg.Price(f"{between(0.1, 2)}*smooth(q, {between(0.03, 0.2)})"),
        }
        controls = {
            "quadratic": {"mobility": between(0.3, 3)},
            "congested": {
                "mobility": f"1/({between(0.2, 1)} + {between(0.2, 2)}*q)^{pick(0.5, 1)}"
            },
            "limited": {"limit": between(0.3, 1.5)},
            "bang-bang": {"limit": between(0.3, 1.5), "mobility": between(30, 1000)},
            "power": {"exponent": pick(1.5, 3)},
        }
        price, control = pick(*prices), pick("quadratic", "congested", *controls)
        words.extend([price, control])
        wish = fg.Potential(distance(), weight=between(0.5, 5))
        own = {"initial": start, "control": controls[control], "running": [prices[price]]}
        own["running"] += [fg.Potential(between(0.3, 3))] * exits
        own["running"] += [fg.Price(f"{between(0.003, 0.03)}*{other}")] * (len(names) > 1)
        if steady or random.random() < 0.4:
            own["running"].append(wish)
        elif not exits:
            own["terminal"] = pick(wish, [wish, fg.Congestion(weight=between(0.01, 0.3))])
        if exits:
            door = "door" if shape == "room" else pick("left", "right")
            own["boundaries"] = {door: {"kind": "exit", "cost": pick(0, between(0.05, 0.5))}}
            own |= {"source": between(0.3, 2)} if steady else {}
        return own

    flows = (
        ["0.3*sin(2*pi*x)"] if dim == 1 else ["0.3*sin(pi*x)*cos(pi*y)", "-0.3*cos(pi*x)*sin(pi*y)"]
    )
    shared: dict[str, Any] = {
        "diffusion": 0 if random.random() < 0.4 else between(1e-4, 1e-2),
        "horizon": math.inf if steady else between(0.5, 2),
        "players": pick("selfish", "selfish", "cooperative"),
        "flow": {"velocity": flows} if shape != "torus" and random.random() < 0.3 else "none",
        "discount": pick(0, 0, between(0.1, 2)),
    }
    tables = {name: population(other) for name, other in zip(names, names[::-1], strict=True)}
    problem = fg.Problem(domain, **shared, **tables.get("q", {"populations": tables}))
    words += [shared["players"], f"D={shared['diffusion']:g}"]
    return ", ".join(words), problem, {"monotone": True, "steps": pick(20, 40) * (3 - dim)}


def main(seed: int = 0, count: int = 50) -> None:
    solved = 0
    for number in range(count):
        words, problem, settings = draw(seed, number)
        began = time.process_time()
        solution = fg.solve(problem, strict=False, **settings)
        summary = solution.summary
        sound = summary["min_density"] >= 0 and summary["mass_drift"] < 1e-6
        solved += solution.converged and sound
        print(
            f"{number:3} {solution.status + ' UNSOUND' * (not sound):11}{solution.sweeps:5} sweeps "
            f"{time.process_time() - began:6.1f} s  {words}",
            flush=True,
        )
    print(f"{solved} of {count} converged, with q ≥ 0 and the mass conserved")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
