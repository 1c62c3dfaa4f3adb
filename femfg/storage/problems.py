"""A problem inside an archive: tables in the header, and their arrays as members."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.parallel import on_root, together
from femfg.problem.fields.raster import Raster
from femfg.problem.grid import Grid
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.problem.tables import NotPortable, from_tables, to_tables
from femfg.storage.archive import Archive

SOLUTION, CHECKPOINT, REQUEST = "solution.npz", "checkpoint.npz", "request.npz"

READING: ContextVar[MPI.Comm | None] = ContextVar("reading", default=None)
"""The ranks that are building a problem from tables, and so open the runs that it names."""


def build(tables: Mapping[str, Any], comm: MPI.Comm) -> tuple[Problem, Settings]:
    """Call `from_tables`, so that the earlier runs that they name open on ``comm``. Collective."""
    token = READING.set(comm)
    try:
        # Every rank reads the data files itself, and one may not see them.
        with together(comm):
            return from_tables(tables, comm)
    finally:
        READING.reset(token)


def portable_tables(problem: Problem | None, settings: Settings) -> dict[str, Any] | None:
    """Return tables that need no mesh or data file, or None if the problem holds Python code."""
    if problem is None:
        return None

    def arrays(value: Any) -> Any:
        if isinstance(value, Raster):
            mesh = problem.domain.probe
            nodes = Grid(mesh, MPI.COMM_SELF, mesh.points.T, np.zeros(len(mesh.points)))
            return value.arrays(nodes, problem.start, problem.end)
        if isinstance(value, Mapping):
            return {key: arrays(item) for key, item in value.items()}
        return [arrays(item) for item in value] if isinstance(value, list) else value

    try:
        return dict(arrays(to_tables(problem, settings, embed=True)))
    except NotPortable:
        return None


def earlier_runs(tables: Any) -> Iterator[str]:
    """Yield the paths of the runs that the fields of some tables read."""
    if isinstance(tables, Mapping):
        if isinstance(tables.get("run"), str):
            yield tables["run"]
        tables = list(tables.values())
    if isinstance(tables, list):
        for item in tables:
            yield from earlier_runs(item)


def pack(problem: Problem | None, settings: Settings) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the entries of a header, and the arrays that they refer to."""
    arrays: dict[str, Array] = {}

    def split(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[f"case/{len(arrays)}"] = value
            return {"$array": str(len(arrays) - 1)}
        if isinstance(value, Mapping):
            return {key: split(item) for key, item in value.items()}
        return [split(item) for item in value] if isinstance(value, list) else value

    tables = portable_tables(problem, settings)
    inputs = {run: _checksum(run) for run in earlier_runs(tables)}
    return {"case": split(tables), "settings": vars(settings), "inputs": inputs}, arrays


def unpack(archive: Archive) -> tuple[Problem | None, str]:
    """Return the archive's problem, or None and the reason. Collective."""
    header, arrays = archive.header, archive.arrays("case")

    def join(value: Any) -> Any:
        if isinstance(value, dict):
            if "$array" in value:
                return arrays[value["$array"]]
            return {key: join(item) for key, item in value.items()}
        return [join(item) for item in value] if isinstance(value, list) else value

    if header["case"] is None:
        return None, "it holds Python code"
    for run, checksum in header["inputs"].items():
        if on_root(archive.comm, lambda: _checksum(run)) != checksum:  # noqa: B023
            return None, f"the run {run}, which it reads, is gone or has changed"
    try:
        return build(join(header["case"]), archive.comm)[0], ""
    except InputError as error:
        return None, str(error)


def _checksum(run: str) -> int | None:
    """Return the checksum of a run's density, which tells if another run has taken its place."""
    for path in (Path(run, SOLUTION), Path(run, CHECKPOINT), Path(run)):
        try:
            with zipfile.ZipFile(path) as archive:
                return archive.getinfo("series/density.npy").CRC
        except (OSError, KeyError, zipfile.BadZipFile):
            continue
    return None
