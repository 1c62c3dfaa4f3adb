"""femfg beside the paper's method, plain DOLFINx, its spectral backend and mfgsolver.

Run time: 4 minutes, on an otherwise idle machine with two cores or more.

    ./run python benchmarks/speed.py [--mfgsolver PYTHON] [NAME ...]

PYTHON is the interpreter of an environment with mfgsolver 0.4.4. "Right" means a cost within 1e-4
of tests/data/expected.toml with no cancellation: the errors in space and in time add up to less.
"""

from __future__ import annotations

import argparse
import json
import math
import platform
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from threadpoolctl import threadpool_limits

import femfg as fg
from femfg.case.reading import read_case
from femfg.discretization.game import Game
from femfg.discretization.paths import Path as Trajectory
from femfg.discretization.residual import assess

HERE = Path(__file__).parent
EXPECTED = tomllib.loads((HERE.parent / "tests/data/expected.toml").read_text())
LOOSE = "solver.tolerance=5e-3"
type Row = tuple[str, str, str, bool]
"""What is compared, the measurements, the ratio beside its target, and whether that is met."""


def fastest(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def solve(name: str, *overrides: str) -> fg.Solution:
    case = read_case(name, list(overrides))
    return fg.solve(case.problem, strict=False, **vars(case.settings))


def game(name: str, *overrides: str) -> Game:
    case = read_case(name, list(overrides))
    return Game(case.problem, case.settings, MPI.COMM_WORLD)


def error(name: str, cost: float, against: float | None = None) -> float:
    expected = EXPECTED[name]["total"]
    return abs(cost - (expected if against is None else against)) / abs(expected)


@cache
def time_grid(name: str) -> tuple[str, float, float]:
    """Return the fewest steps with a time error under 7e-5, the cost with them, and that error."""
    steps = 24
    while True:
        cost = solve(name, f"discretization.steps={steps}", "discretization.degree=4").cost.total
        if (miss := error(name, cost)) < 7e-5:
            return f"discretization.steps={steps}", cost, miss
        steps = math.ceil(steps * max(1.08, math.sqrt(miss / 7e-5)))


@cache
def right(name: str, backend: str = "fem") -> tuple[float, tuple[str, ...]]:
    """Return the least time to a right cost, over a ladder of resolutions, and its settings."""
    steps, reference, miss = time_grid(name)
    ladders = [
        [(f"discretization.degree={p}", f"domain.cells={n}") for n in range(4, 25)] for p in (3, 4)
    ]
    if backend == "spectral":
        modes = (16, 20, 24, 32, 36, 40, 48, 54, 64, 80, 96, 128)
        ladders = [
            [("discretization.backend=spectral", f"discretization.modes={n}") for n in modes]
        ]
    found = []
    for ladder in ladders:
        passed = None
        # From the top down, so that a coarse mesh that is right by luck does not count.
        for rung in reversed(ladder[: 17 if "discretization.degree=3" in ladder[0] else 13]):
            settings = (steps, LOOSE, *rung)
            solution = solve(name, *settings, "solver.max_sweeps=40")
            if not solution.converged or miss + error(name, solution.cost.total, reference) > 1e-4:
                break
            passed = settings
        if passed is not None:
            found.append((fastest(lambda settings=passed: solve(name, *settings)), passed))
    return min(found)


def brief(settings: tuple[str, ...]) -> str:
    return ", ".join(s.split(".", 1)[1] for s in settings if s != LOOSE and "backend" not in s)


def python(ranks: int) -> list[str]:
    mpirun = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
    return [*mpirun * (ranks > 1), sys.executable]


def child(ranks: int, name: str, *overrides: str) -> dict[str, Any]:
    command = [*python(ranks), str(HERE / "one_run.py"), name, *overrides]
    return dict(json.loads(subprocess.run(command, check=True, capture_output=True).stdout))


def paper() -> Iterator[Row]:
    """Time 20 of the paper's 10,000 steps, with 9 values of μ, and scale up."""
    sliced = game(
        "flow-2d-kl",
        *("model.horizon=0.02", "discretization.steps=20", "discretization.grading=0"),
        *("discretization.backend=spectral", "discretization.modes=256"),
        "discretization.scheme=imex",
    )
    path = Trajectory.of(sliced, sliced.uncontrolled(1e-3))

    def iteration() -> None:
        frozen = sliced.blank()
        path.evaluate(frozen)
        best = Trajectory.of(sliced, sliced.sweep(frozen, 1e-3))
        for mu in range(1, 10):
            path.mixed(best, mu / 10).evaluate()

    each = fastest(iteration) * 500
    search = solve("flow-2d-kl", "solver.method=mu-search", "domain.cells=14", LOOSE)
    misses = [error("flow-2d-kl", entry["cost"], search.cost.total) for entry in search.history]
    sweeps = 2 + max(index for index, miss in enumerate(misses) if miss > 1e-4)
    ours, settings = right("flow-2d-kl")
    ratio = each * sweeps / ours
    measured = f"{sweeps} × {each:.0f} s against {ours:.1f} s ({brief(settings)})"
    yield "The paper's method, flow-2d-kl", measured, f"{ratio:.0f} faster (100)", ratio >= 100


def plain() -> Iterator[Row]:
    from plain_sweep import PlainSweep

    fine = ("domain.cells=32", "solver.coarse_start=false")
    played = game("flow-2d-l2", *fine)
    free = played.uncontrolled(1e-3)
    frozen = free.frozen.like(free.frozen.vector + 0.2 * assess(played, free).change.vector)
    response = played.sweep(frozen, 1e-6, free)
    prices, sweep = played.mass_solve(frozen.running[0] * played.space.lumped), PlainSweep(played)
    began = time.perf_counter()
    density = sweep(response, prices)
    theirs = time.perf_counter() - began
    if abs(density - response.density[0]).max() > 1e-6:
        raise RuntimeError("the plain sweep gives another density")
    ours = child(1, "flow-2d-l2", *fine)["per_sweep"]
    measured = f"{theirs:.1f} s against {ours:.2f} s a sweep"
    yield (
        "Plain DOLFINx, 32 × 32 cubic",
        measured,
        f"{theirs / ours:.1f} faster (8)",
        theirs >= 8 * ours,
    )


def spectral() -> Iterator[Row]:
    (ours, cells), (theirs, modes) = right("flow-2d-l2"), right("flow-2d-l2", "spectral")
    measured = f"{theirs:.2f} s ({brief(modes)}) against {ours:.2f} s ({brief(cells)})"
    yield "Spectral, flow-2d-l2", measured, f"{ours / theirs:.2f} slower (2)", ours <= 2 * theirs


def mfgsolver(other: str | None) -> Iterator[Row]:
    if other is None:
        print("mfgsolver is left out: pass --mfgsolver PYTHON", file=sys.stderr)
        return
    began = time.perf_counter()
    cost = float(subprocess.check_output([other, str(HERE / "mfgsolver_crowd.py")]))
    theirs, settings = time.perf_counter() - began, right("crowd-2d")[1]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "femfg", "solve", "crowd-2d", "-o", folder, "--overwrite"]
        command += ["--set", *settings]
        ours = fastest(lambda: subprocess.run(command, check=True, capture_output=True))
    off = f"{100 * error('crowd-2d', cost):.0f} % off"
    measured = f"{theirs:.0f} s ({off}) against {ours:.1f} s ({brief(settings)})"
    yield "mfgsolver, crowd-2d", measured, f"{theirs / ours:.1f} faster (10)", theirs >= 10 * ours


def memory() -> Iterator[Row]:
    large = ("domain.cells=64", "discretization.degree=4", "discretization.steps=200")
    run = child(1, "flow-2d-kl", *large)
    measured = f"{run['status']} in {run['sweeps']} sweeps and {run['seconds']:.0f} s"
    size = run["memory"] / 1e9
    yield "65,536 unknowns, 200 steps, KL", measured, f"{size:.2f} GB (4)", size < 4


def report(parts: dict[str, Callable[[], Iterator[Row]]], names: list[str]) -> int:
    """Print the rows of the named parts, or of all. Return 1 if a target is missed."""
    if unknown := set(names) - set(parts):
        sys.exit(f"unknown {', '.join(unknown)}; choose from {', '.join(parts)}")
    print(f"femfg {fg.__version__}, Python {platform.python_version()}, {platform.machine()}\n")
    print("| What | Measured | Ratio (target) | Met |\n|---|---|---|---|", flush=True)
    missed = 0
    with threadpool_limits(1):
        for name in names or parts:
            for *cells, met in parts[name]():
                print(f"| {' | '.join(cells)} | {'yes' if met else 'no'} |", flush=True)
                missed += not met
    return int(missed > 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mfgsolver", metavar="PYTHON")
    parser.add_argument("names", nargs="*", metavar="NAME")
    arguments = parser.parse_args()
    parts = {part.__name__: part for part in (paper, plain, spectral, memory)}
    parts["mfgsolver"] = lambda: mfgsolver(arguments.mfgsolver)
    return report(parts, arguments.names)


if __name__ == "__main__":
    sys.exit(main())
