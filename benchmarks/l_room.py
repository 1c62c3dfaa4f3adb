"""A crowd leaves an L-shaped room by a narrow door: local against uniform refinement.

./run python benchmarks/l_room.py [--steady] [--levels 3]
"""

import argparse
import math
import tempfile
from pathlib import Path

import femfg as fg

ROOM = "POLYGON ((0 0, 4 0, 4 0.8, 4 1.2, 4 2, 2 2, 2 4, 0 4, 0 0))"
ACCURACY = 1e-4


def room(steady):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "room.wkt")).write_text(ROOM)
        mesh = fg.Mesh(path, size=0.8, boundaries={"door": "x > 3.99 and 0.8 <= y <= 1.2"}).data
    crowd = fg.Gaussian([1, 3], 0.5, mass=1)
    return fg.Problem(
        fg.Mesh(mesh),
        diffusion=0.5,
        horizon=math.inf if steady else 6,
        flow="none",
        initial=crowd,
        source=crowd if steady else None,
        boundaries={"door": "exit"},
        running=fg.Potential(1.0),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steady", action="store_true")
    parser.add_argument("--levels", type=int, default=3)
    arguments = parser.parse_args()
    problem = room(arguments.steady)
    adapted = fg.solve(problem, accuracy=ACCURACY)
    same_steps = {key: getattr(adapted.settings, key) for key in ("steps", "times")}
    runs = [
        fg.solve(problem.replace(domain=problem.domain.refined(level)), **same_steps)
        for level in range(arguments.levels)
    ]
    a, b, c = (run.cost.total for run in runs[-3:])
    limit, gain = c - (c - b) ** 2 / (c - 2 * b + a), (b - a) / (c - b)
    print(f"uniform refinement tends to {limit:.7f}, and each level gains a factor of {gain:.2f}")
    for name, run in [*(("uniform", run) for run in runs), ("adapted", adapted)]:
        error = abs(run.cost.total - limit) / run.cost.scale
        print(
            f"{name} {run.summary['dofs']:7} unknowns, cost {run.cost.total:.7f}, error {error:.1e}"
        )
    print(f"adapted: {adapted.summary['steps']} steps, {adapted.summary['error']}")
    more = math.log(abs(c - limit) / limit / ACCURACY, gain)
    print(f"uniform refinement needs about {runs[-1].summary['dofs'] * 4**more:,.0f} unknowns")


if __name__ == "__main__":
    main()
