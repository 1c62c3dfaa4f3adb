"""Whole commands beside the first release, and how a sweep grows with the mesh and the ranks.

Run time: 25 minutes, on an otherwise idle machine with two cores or more and 24 GB.

    ./run python benchmarks/scale.py [NAME ...]

The release is taken from git. Runs that are compared take turns, and their medians count.
"""

from __future__ import annotations

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from speed import HERE, Row, child, fastest, game, python, report

from femfg.discretization.fem.solvers.cholesky import Cholesky
from femfg.discretization.fem.solvers.krylov import KrylovSolver
from femfg.discretization.residual import assess

RELEASE = "459904b"
ISLANDS = str(HERE / "cases/islands.toml")
COLD = ("discretization.steps=40", "solver.coarse_start=false")
CELLS = ("quadrilateral", "triangle")
SMALL, LARGE = "domain.cells=34", "domain.cells=106"
type Run = dict[str, Any]


def command(source: Path, ranks: int, case: str, *overrides: str) -> Run:
    """Run `femfg solve` from a source tree. Return its summary, with its wall time and memory."""
    with tempfile.TemporaryDirectory() as folder:
        words = [*python(ranks), "-m", "femfg", "solve", case, "-o", "run", "-q"]
        began = time.perf_counter()
        process = subprocess.Popen(
            words + (["--set", *overrides] if overrides else []),
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(source)},
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, words)
        summary = json.loads(Path(folder, "run/summary.json").read_text())
    return dict(summary) | {"wall": wall, "memory": 1024 * usage.ru_maxrss}


def in_turns(runs: list[Callable[[], Run]], key: str, rounds: int) -> list[Run]:
    """Return the median of each, which leaves out a run that had to warm the caches."""
    results = [[run() for run in runs] for _ in range(rounds)]
    return [sorted(each, key=itemgetter(key))[rounds // 2] for each in zip(*results, strict=True)]


def faster(name: str, slow: Run, fast: Run, target: float) -> Row:
    ratio, gap = slow["wall"] / fast["wall"], abs(fast["cost"]["total"] / slow["cost"]["total"] - 1)
    measured = f"{slow['wall']:.1f} s against {fast['wall']:.1f} s; costs within {gap:.0e}"
    return name, measured, f"{ratio:.2f} faster ({target})", ratio >= target and gap < 1e-6


def release() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "femfg"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for source in (folder, HERE.parent):
            compileall.compile_dir(Path(source, "femfg"), quiet=2)
        old, new = partial(command, Path(folder)), partial(command, HERE.parent)
        for case, target, rounds in (("flow-1d-l2", 1.5, 9), ("flow-2d-kl", 2, 7)):
            runs = in_turns([partial(old, 1, case), partial(new, 1, case)], "wall", rounds)
            yield faster(f"{RELEASE}, {case}", runs[0], runs[1], target)
        sides = ((old, 1), (new, 1), (new, 2))
        then, one, two = in_turns([partial(*side, ISLANDS) for side in sides], "wall", 5)
    yield faster(f"{RELEASE}, islands", then, one, 3)
    yield faster("1 rank against 2, islands", one, two, 1.6)


def growth() -> Iterator[Row]:
    for cell in CELLS:
        run = partial(child, 1, "flow-2d-l2", f"domain.cell={cell}", *COLD)
        small, large = in_turns([partial(run, SMALL), partial(run, LARGE)], "per_sweep", 3)
        sizes = f"{small['dofs']:,} to {large['dofs']:,} unknowns, {cell}s"
        ratio = large["per_sweep"] / small["per_sweep"]
        measured = f"{small['per_sweep']:.2f} s to {large['per_sweep']:.2f} s a sweep"
        yield sizes, measured, f"{ratio:.1f} the time (13)", ratio <= 13
        ratio = large["memory"] / small["memory"]
        measured = f"{small['memory'] / 1e9:.2f} GB to {large['memory'] / 1e9:.2f} GB"
        yield sizes, measured, f"{ratio:.1f} the memory (11)", ratio <= 11
        ratio = large["sweeps"] / small["sweeps"]
        measured = f"{small['sweeps']} to {large['sweeps']} sweeps"
        yield sizes, measured, f"{ratio:.2f} the sweeps (0.8 to 1.2)", abs(ratio - 1) <= 0.2

        other = run(LARGE, "solver.linear_solver=multigrid")
        ratio = other["per_sweep"] / large["per_sweep"]
        measured = f"{large['per_sweep']:.2f} s against {other['per_sweep']:.2f} s a sweep"
        yield f"Direct against multigrid, {cell}s", measured, f"{ratio:.1f} slower (3)", ratio <= 3
    shared = child(2, "flow-2d-l2", f"domain.cell={cell}", *COLD, LARGE)
    ratio = large["per_sweep"] / shared["per_sweep"]
    measured = f"{large['per_sweep']:.2f} s against {shared['per_sweep']:.2f} s a sweep"
    yield f"1 rank against 2, {cell}s", measured, f"{ratio:.2f} faster (1.6)", ratio >= 1.6


def counted(owner: type) -> Any:
    return mock.patch.object(owner, "__call__", autospec=True, side_effect=owner.__call__)


def cycles() -> Iterator[Row]:
    """Count those of a very long time step with a random load, from no guess to 1e-12."""
    for cell in CELLS:
        sizes, counts = [], []
        for cells in (34, 106, 212):
            chosen = (f"domain.cell={cell}", f"domain.cells={cells}")
            space = game("flow-2d-l2", *chosen, "solver.linear_solver=multigrid").space
            solve = space.solver(100.0)
            with counted(KrylovSolver) as calls:
                solve(space.form(np.random.default_rng(0).normal(size=space.size)))
            sizes.append(f"{space.dofs:,}")
            counts.append(calls.call_args.args[0].ksp.getIterationNumber())
        ratio, measured = counts[-1] / counts[0], f"{counts} at {', '.join(sizes)} unknowns"
        yield f"Multigrid's cycles, {cell}s", measured, f"{ratio:.2f} as many (1.2)", ratio <= 1.2


def step() -> Iterator[Row]:
    """Time a sweep's steps beside one pass through the data that each of their iterations needs.

    Those are the factor, twice, the velocity and weights at the points, the cells' nodes, and five
    vectors. The memory's speed is that of a product of two arrays which fit no cache.
    """
    played = game(ISLANDS)
    space, free = played.space, played.uncontrolled(1e-3)
    frozen = free.frozen.like(free.frozen.vector + 0.2 * assess(played, free).change.vector)
    with counted(Cholesky) as calls:
        played.sweep(frozen, 1e-3, free)
    seconds = fastest(lambda: played.sweep(frozen, 1e-3, free))
    entries = calls.call_args.args[0].entries
    nodes = space.basis.cell_dofs  # type: ignore[attr-defined]
    each = 2 * entries.nbytes + 8 * (3 * len(space.grid.weights) + 5 * space.size) + 4 * nodes.size
    first, second = np.ones((2, 2**25))
    rate = 2 * first.nbytes / fastest(lambda: first @ second, 5)
    steps = 2 * played.time.steps
    stream = calls.call_count * each / rate
    measured = f"{1e3 * seconds / steps:.1f} ms for {calls.call_count / steps:.1f} iterations"
    measured += f" of {each / 1e6:.0f} MB, at {rate / 1e9:.0f} GB/s"
    yield "A step of islands", measured, f"{seconds / stream:.1f} its data's streaming", True


def million() -> Iterator[Row]:
    run = command(HERE.parent, 1, "flow-2d-l2", "domain.cells=334", "discretization.steps=100")
    measured, size = f"{run['status']} in {run['wall']:.0f} s", run["memory"] / 1e9
    yield f"{run['dofs']:,} unknowns, 100 steps", measured, f"{size:.1f} GB (16)", size <= 16


if __name__ == "__main__":
    parts = (release, growth, cycles, step, million)
    sys.exit(report({part.__name__: part for part in parts}, sys.argv[1:]))
