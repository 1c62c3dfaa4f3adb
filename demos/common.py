"""What the demos share: their command line, sampling a field, and saving a figure."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

MESHES = Path(__file__).resolve().parents[1] / "meshes"


def panels(rows: int, columns: int, size: tuple[float, float] = (4, 3), **options: Any) -> Any:
    """Return a figure and its axes, each ``size`` inches large. It needs no display."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Figure, path: Path) -> None:
    """Write the figure on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=130)


def sample(solution: Any, field: str, t: float, count: int = 121) -> Any:
    """Return x, y and a 2D field's values at evenly spread points of the domain. Collective."""
    ticks = [
        np.linspace(*ends, 2 * count + 1)[1::2] for ends in solution.problem.domain.data.bounds
    ]
    points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    values = solution.evaluate(field, points, t)
    inside = np.isfinite(values)
    return *points[inside].T, values[inside]


def run(main: Callable[[bool, Path], dict]) -> None:
    """Call ``main(small, output)`` with the command line's options, and print its results."""
    parser = argparse.ArgumentParser(
        description=sys.modules[main.__module__].__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--small", action="store_true", help="a coarse, quick version")
    parser.add_argument(
        "--output", type=Path, default=Path("figures"), help="the figures' folder (%(default)s)"
    )
    arguments = parser.parse_args()
    results = main(arguments.small, arguments.output)
    if MPI.COMM_WORLD.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value:.6g}" if isinstance(value, float) else f"{name}: {value}")
        print(f"The figures are in {arguments.output}")
