"""A problem inside an archive: tables in the header, and their arrays as members."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.parallel import on_root
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.problem.tables import NotPortable, from_tables, to_tables
from femfg.storage.archive import Archive, to_json

SOLUTION, CHECKPOINT, REQUEST = "solution.npz", "checkpoint.npz", "request.npz"

READING: ContextVar[MPI.Comm | None] = ContextVar("reading", default=None)
"""The ranks that are building a problem from tables, and so open the runs that it names."""


def build(tables: Mapping[str, Any], comm: MPI.Comm) -> tuple[Problem, Settings]:
    """Call `from_tables`, so that the earlier runs that they name open on ``comm``. Collective."""
    token = READING.set(comm)
    try:
        return from_tables(tables, comm)
    finally:
        READING.reset(token)


def portable_tables(problem: Problem | None, settings: Settings) -> dict[str, Any] | None:
    """Return tables that need no mesh or data file, or None if the problem holds Python code."""
    try:
        return None if problem is None else to_tables(problem, settings, embed=True)
    except NotPortable:
        return None


def same_game(first: Problem, second: Problem) -> bool:
    """Tell whether two problems agree in all but their meshes, which a run may have refined."""

    def stated(problem: Problem) -> str:
        tables = portable_tables(problem, Settings()) or {}
        return json.dumps(tables | {"domain": None}, default=to_json, sort_keys=True)

    same_extent = np.array_equal(first.domain.probe.bounds, second.domain.probe.bounds)
    return same_extent and stated(first) == stated(second)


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
    inputs = {run: _fingerprint(run) for run in earlier_runs(tables)}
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
    for run, fingerprint in header["inputs"].items():
        if on_root(archive.comm, lambda: _fingerprint(run)) != fingerprint:  # noqa: B023
            return None, f"the run {run}, which it reads, is gone or has changed"
    try:
        return build(join(header["case"]), archive.comm)[0], ""
    except InputError as error:
        return None, str(error)


def _fingerprint(run: str) -> int | None:
    """Return the checksum of a run's density, which tells if another run has taken its place."""
    for path in (Path(run, SOLUTION), Path(run, CHECKPOINT), Path(run)):
        try:
            with zipfile.ZipFile(path) as archive:
                return archive.getinfo("series/density.npy").CRC
        except (OSError, KeyError, zipfile.BadZipFile):
            continue
    return None
