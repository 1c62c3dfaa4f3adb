"""The fields as a time series that ParaView opens."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from femfg.plotting.export.vtu import VtuWriter
from femfg.plotting.files import replacing
from femfg.plotting.lattice import Lattice, in_space
from femfg.plotting.root import with_whole
from femfg.result.result import Result

FORMAT_VERSION = 1
BUDGET = 500_000_000
"""Levels are left out where the fields would take more bytes than this."""


def write_series(solution: Result, folder: Path, budget: int = BUDGET) -> None:
    """Write ``fields.pvd`` and ``fields/*.vtu`` in ``folder``. Collective.

    Every time level is written if that fits ``budget``, or else an even choice with both ends.
    """
    with_whole(solution, lambda whole: _write(whole, Path(folder), budget))


def _write(solution: Result, folder: Path, budget: int) -> None:
    basis, times, names = solution.record.basis, solution.times, solution.fields
    lattice = Lattice(solution.record, max(basis.degree, basis.mesh.order))
    writer = VtuWriter(lattice)
    size = sum(in_space(lattice(name, times[0])).nbytes for name in names)
    count = min(len(times), max(budget // size, 2))
    levels = np.linspace(0, len(times) - 1, count).round().astype(int)

    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="Collection" version="0.1" femfg_format="{FORMAT_VERSION}">',
        "<Collection>",
    ]
    with replacing(folder / "fields.pvd") as index:
        # An older index must not outlive the files that it lists.
        (folder / "fields.pvd").unlink(missing_ok=True)
        (folder / "fields").mkdir(exist_ok=True)
        for stale in list((folder / "fields").glob("level-*.vtu")):
            stale.unlink()
        for level in levels:
            t, file = float(times[level]), f"fields/level-{level:05d}.vtu"
            fields = {name: lattice(name, t) for name in names}
            writer.write(folder / file, fields, {"TimeValue": t, "femfg_format": FORMAT_VERSION})
            lines.append(f'<DataSet timestep="{t!r}" part="0" file="{file}"/>')
        index.write_text("\n".join([*lines, "</Collection>", "</VTKFile>\n"]))
