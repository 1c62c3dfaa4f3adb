"""The density of an earlier run, as a field."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.fields import Field
from femfg.problem.grid import Grid
from femfg.solution.probe import Probe, field_name
from femfg.solution.solution import Solution


@dataclass(frozen=True, eq=False)
class History(Field):
    """A scalar ``field`` of an earlier ``run``: a `Solution`, or its folder.

    It varies in time, unless ``t`` fixes the moment. Sampling it is collective on the run's ranks.
    """

    key = "run"
    run: Any
    field: str = "density"
    t: float | None = None

    def __post_init__(self) -> None:
        faults = checks.Faults()
        faults.convert(self, t=checks.optional(checks.number))
        with faults.at("run"):
            self.__dict__["_solution"] = self._open()
        faults.raise_any()
        name = field_name(self.__dict__["_solution"]._record, self.field)
        if name.startswith(("control", "velocity")):
            raise InputError(f"field: {name!r} is a vector, but a field is scalar")
        self.__dict__["_probe"] = (None, None)

    def _open(self) -> Solution:
        if isinstance(self.run, Solution):
            return self.run
        if not isinstance(self.run, str | os.PathLike):
            raise checks.wrong("a Solution or a run's folder", self.run)
        from femfg.solution.storage import load

        object.__setattr__(self, "run", Path(self.run).absolute())
        return load(self.run)

    @property
    def steady(self) -> bool:
        return self.t is not None

    def values(self, grid: Grid, t: float) -> Array:
        solution: Solution = self.__dict__["_solution"]
        if self.__dict__["_probe"][0] is not grid:
            self.__dict__["_probe"] = (grid, _probe(solution, grid))
        time = float(solution._times(t if self.t is None else self.t))
        return np.asarray(self.__dict__["_probe"][1](self.field, time))


def _probe(solution: Solution, grid: Grid) -> Probe:
    basis = solution._record.basis
    if basis.mesh.dim != grid.dim:
        raise InputError(f"the earlier run is {basis.mesh.dim}D, but the domain is {grid.dim}D")
    points = grid.points.T
    outside = basis.locator.locate(points)[0] < 0
    cells, reference = basis.locator.locate(points, nearest=True)
    # Two meshes of one curved wall differ by a fraction of a cell.
    nodes = basis.mesh.points[basis.mesh.cells[cells]]
    gap = np.linalg.norm(basis.locator.wrap(points) - nodes.mean(axis=1), axis=1)
    far = outside & (gap > 0.75 * np.linalg.norm(np.ptp(nodes, axis=1), axis=1))
    if place := grid.where(far):
        raise InputError(f"the earlier run does not cover the domain at {place}")
    return Probe(solution._record, cells, reference)
