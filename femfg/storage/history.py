"""The density of an earlier run, as a field."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.checks import Faults, checked
from femfg.problem.fields.plain import COMPUTED_UNDERSHOOT, Field
from femfg.problem.grid import Grid
from femfg.result.difference import probe_across
from femfg.result.probe import Probe, field_name, is_vector
from femfg.result.result import Result
from femfg.storage.files import read
from femfg.storage.problems import READING


class History(Field, eq=False):
    """A scalar ``field`` of an earlier ``run``: a `Solution`, or its folder.

    It varies in time, unless ``t`` fixes the moment. Sampling it is collective on the run's ranks.
    """

    key = "run"
    run: Result | str | os.PathLike[str]
    field: str = "density"
    t: float | None = checked(checks.number, default=None)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        with faults.at("run"):
            self.__dict__["_solution"] = self._open()
        faults.raise_any()
        name = field_name(self.__dict__["_solution"].record, self.field)
        if is_vector(name):
            raise InputError(f"field: {name!r} is a vector, but a field is scalar")
        self.__dict__["_probe"] = (None, None)

    def _open(self) -> Result:
        if isinstance(self.run, Result):
            return self.run
        if not isinstance(self.run, str | os.PathLike):
            raise checks.wrong("a Solution or a run's folder", self.run)
        object.__setattr__(self, "run", Path(self.run).absolute())
        return read(self.run, READING.get() or MPI.COMM_WORLD).result

    @property
    def steady(self) -> bool:
        return self.t is not None

    @property
    def undershoot(self) -> float:
        return COMPUTED_UNDERSHOOT

    def values(self, grid: Grid, t: float) -> Array:
        solution: Result = self.__dict__["_solution"]
        if self.__dict__["_probe"][0] is not grid:
            self.__dict__["_probe"] = (grid, _probe(solution, grid))
        time = float(solution.checked_times(t if self.t is None else self.t))
        return np.asarray(self.__dict__["_probe"][1](self.field, time))


def _probe(solution: Result, grid: Grid) -> Probe:
    basis = solution.record.basis
    if basis.mesh.dim != grid.dim:
        raise InputError(f"the earlier run is {basis.mesh.dim}D, but the domain is {grid.dim}D")
    if (basis.mesh.projection is not None) != grid.geographic:
        raise InputError('only one of the earlier run and the domain has coordinates = "lonlat"')
    probe, far = probe_across(solution.record, grid.mesh, grid.points.T)
    if place := grid.where(far):
        raise InputError(f"the earlier run does not cover the domain at {place}")
    return probe
