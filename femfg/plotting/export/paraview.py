"""The fields as a time series that ParaView opens."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from femfg.arrays import Array
from femfg.parallel import on_root
from femfg.plotting.export.vtu import VtuWriter, write_collection
from femfg.plotting.files import ranks_that_see
from femfg.plotting.gather import gather_levels
from femfg.plotting.lattice import Lattice, point_count
from femfg.plotting.options import is_steady
from femfg.result.probe import SOURCES, is_vector
from femfg.result.result import Result

FORMAT_VERSION = 1
BUDGET = 500_000_000
"""Levels are left out where the fields would take more bytes than this."""
_LAGRANGE = {"interval": 68, "triangle": 69, "quadrilateral": 70}
_MOST_WRITERS = 4
"""Each one holds a lattice of the whole mesh."""


def plan_series(solution: Result, folder: Path, budget: int = BUDGET) -> Callable[[], None] | None:
    """Write ``fields.pvd``, and return this rank's task of writing ``fields/*.vtu``. Collective.

    Every time level is written if that fits ``budget``, or else an even choice with both ends.
    The budget thus bounds what the writers hold, too. Rank 0 is left free if another can write.
    """
    basis, comm, times = solution.record.basis, solution.record.comm, solution.times
    divisions = max(basis.degree, basis.mesh.order)
    columns = sum(3 if is_vector(name) else 1 for name in solution.fields)
    size = 8 * columns * point_count(basis.mesh, divisions)
    count = min(len(times), max(budget // size, 2))
    levels = np.linspace(0, len(times) - 1, count).round().astype(int)
    files = {_file(level): times[level] for level in levels}
    on_root(comm, lambda: write_collection(folder / "fields.pvd", files, FORMAT_VERSION))

    writers = ranks_that_see(folder / "fields", comm)[1:][: min(count, _MOST_WRITERS)] or [0]
    shares = dict(zip(writers, np.array_split(levels, len(writers)), strict=True))
    wholes = {
        rank: gather_levels(solution, dict.fromkeys(SOURCES, times[share]), rank)
        for rank, share in shares.items()
    }
    if (whole := wholes.get(comm.rank)) is None:
        return None
    return lambda: _write_levels(whole, folder, divisions, shares[comm.rank])


def _file(level: int) -> str:
    return f"fields/level-{level:05d}.vtu"


def _write_levels(solution: Result, folder: Path, divisions: int, levels: Array) -> None:
    lattice = Lattice(solution.record, divisions)
    writer = VtuWriter(lattice.points, lattice.cells, _LAGRANGE[lattice.cell_type])
    fields = {}
    for level in levels:
        t = float(solution.times[level])
        for name in solution.fields:
            if name not in fields or not is_steady(solution, name):
                fields[name] = lattice(name, t)
        writer.write(folder / _file(level), fields, TimeValue=t, femfg_format=FORMAT_VERSION)
