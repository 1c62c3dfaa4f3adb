"""The time to carry a ring onto two blobs with a cost error under 2e-3: femfg beside POT.

Run time: 1 minute. POT is no dependency of femfg, so it goes into a folder of its own:

    ./run python -m pip install --no-deps --target other-pot pot
    ./run python benchmarks/transport.py other-pot

Each route has a coarse resolution in space, and one other source of error: femfg's time steps and
tolerance, or Sinkhorn's entropy. A setting counts if the two errors *add up* to under 2e-3, so that
none passes by cancellation. The times are of the processor, on one thread, from the formulas to the
cost. They leave out the imports and the search.
"""

from __future__ import annotations

import itertools
import logging
import sys
import time
import tomllib
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

import numpy as np
from threadpoolctl import threadpool_limits

import femfg as fg

DATA = Path(__file__).parents[1] / "tests/data/transport"
MODEL = tomllib.loads((DATA / "ring.toml").read_text())["model"]
EXACT = tomllib.loads((DATA / "expected.toml").read_text())["ring"]["total"]
ERROR = 2e-3


def by_femfg(cells: int, degree: int, steps: int, tolerance: float) -> float:
    problem = fg.Problem(fg.Box([(0, 1), (0, 1)], cells), terminal=fg.Exact(), **MODEL)
    return fg.solve(problem, degree=degree, steps=steps, tolerance=tolerance).cost.total


def on_grid(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both densities at the centres of a grid's cells, and the squared distances."""
    import ot

    ticks = (np.arange(points) + 0.5) / points
    x, y = (axis.ravel() for axis in np.meshgrid(ticks, ticks))
    ring = 0.02 + np.exp(-(((np.hypot(x - 0.4, y - 0.45) - 0.25) / 0.08) ** 2))
    blobs = 0.02 + np.exp(-((x - 0.8) ** 2 + (y - 0.75) ** 2) / 0.02)
    blobs += 0.6 * np.exp(-((x - 0.75) ** 2 + (y - 0.2) ** 2) / 0.03)
    return ring / ring.sum(), blobs / blobs.sum(), ot.dist(np.column_stack([x, y]))


def by_simplex(points: int) -> float:
    import ot

    return ot.emd2(*on_grid(points), numItermax=10**8) / 2


def by_sinkhorn(points: int, entropy: float) -> float:
    """Return half the Sinkhorn divergence, whose bias is of second order in the entropy."""
    import ot

    ring, blobs, distances = on_grid(points)

    def dual(a: np.ndarray, b: np.ndarray) -> float:
        log = ot.sinkhorn(a, b, distances, entropy, stopThr=1e-4, log=True)[1]
        return entropy * (a @ np.log(log["u"] / a) + b @ np.log(log["v"] / b))

    return (dual(ring, blobs) - dual(ring, ring) / 2 - dual(blobs, blobs) / 2) / 2


def seconds(route: Callable[..., float], *setting: Any) -> float:
    times = []
    for _ in range(5):
        began = time.process_time()
        route(*setting)
        times.append(time.process_time() - began)
    return min(times)


def fastest(
    route: Callable[..., float], sizes: Iterable[int], fine: int | None, others: Iterable[tuple]
) -> tuple[float, float, tuple]:
    """Return the least time, its error and its setting. The size ``fine`` adds no error."""
    cost, found = cache(route), []
    for other in others:
        limit = EXACT if fine is None else cost(fine, *other)
        for size in sizes if abs(limit - EXACT) < ERROR * EXACT else ():
            if (error := (abs(cost(size, *other) - limit) + abs(limit - EXACT)) / EXACT) < ERROR:
                found.append((seconds(route, size, *other), error, (size, *other)))
                break
    return min(found)


def main(folder: str) -> None:
    sys.path.append(folder)
    logging.disable(logging.WARNING)
    ladder = list(itertools.product((4,), (13, 14, 16, 20), (0.5, 0.1)))
    routes = {
        "femfg (cells, degree, steps, tolerance)": (by_femfg, range(3, 16), 16, ladder),
        "POT, network simplex (points)": (by_simplex, range(36, 65, 2), None, [()]),
        "POT, Sinkhorn divergence (points, entropy)": (
            by_sinkhorn,
            range(8, 33),
            40,
            [(0.014,), (0.01,), (0.007,), (0.005,)],
        ),
    }
    print("| Route | Setting | Error | Time |\n|---|---|---|---|")
    for name, route in routes.items():
        with threadpool_limits(1):
            spent, error, setting = fastest(*route)
        print(f"| {name} | {setting} | {error:.1e} | {1000 * spent:.0f} ms |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
