"""A solution as one file, which is also the checkpoint. docs/run-folders.md has the format."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femfg.discretization.lagrange import LagrangeBasis
from femfg.mesh import MeshData
from femfg.parallel import on_root
from femfg.problem import checks
from femfg.problem.populations import ALONE, SIGNED, Population
from femfg.problem.settings import Settings
from femfg.result.ensemble import Ensemble
from femfg.result.record import Record, Series
from femfg.result.result import Result
from femfg.storage.archive import (
    Archive,
    UnreadableRun,
    open_archive,
    reading,
    write_archive,
)
from femfg.storage.problems import CHECKPOINT, READING, REQUEST, SOLUTION, pack, unpack


class Stored(NamedTuple):
    """A solution, the ``extras`` that its run was asked for, and why it lacks its problem."""

    result: Result
    extras: dict[str, Any]
    no_problem: str
    notes: dict[str, Any]
    """The header's ``fingerprint``, if any, and whether the run has ``refined`` its mesh."""


def write(solution: Result, path: Path, more: Mapping[str, Any] | None = None) -> None:
    """Write a solution atomically, with ``more`` in its header. Collective."""
    record = solution.record
    header, arrays = pack(solution.problem, solution.settings)
    header |= {
        "summary": solution.summary,
        "extras": {},
        **(more or {}),
        "degree": record.basis.degree,
        "populations": record.populations,
        "series": list(record.series),
    }
    groups = {
        "mesh": record.basis.mesh.to_arrays(),
        "basis": {"cell_dofs": record.basis.cell_dofs},
        "times": {name: series.times for name, series in record.series.items()},
        "particles": {} if solution.particles is None else solution.particles.to_arrays(),
    }
    for group, members in groups.items():
        arrays |= {f"{group}/{name}": array for name, array in members.items()}
    streams = {
        f"series/{name}": (len(series.times), partial(record.level, name, root=0))
        for name, series in record.series.items()
    }
    write_archive(path, record.comm, header, arrays, streams)


def read(path: str | os.PathLike[str], comm: MPI.Comm) -> Stored:
    """Open a run's folder or its file, with what else it needs to resume. Collective."""
    file = on_root(comm, lambda: find(as_path(path)))
    with open_archive(file, comm) as archive, reading(file):
        header, record = archive.header, _record(archive)
        # A run that serves as a field needs no problem, which could lead on to other runs.
        problem, why = unpack(archive) if READING.get() is None else (None, "")
        # A run that was stored without this key has no end layers, and keeps its time grid.
        settings = Settings(**{"layer": 0.0} | header["settings"])
        solution = Result(problem, settings, record, header["summary"])
        if arrays := archive.arrays("particles"):
            solution.particles = Ensemble.from_arrays(arrays, solution.summary["particles"])
        refined = header.get("refined", _asked_for_accuracy(header))
        notes = {"fingerprint": header.get("fingerprint"), "refined": refined}
        return Stored(solution, header["extras"], why, notes)


def _asked_for_accuracy(header: Mapping[str, Any]) -> bool:
    summary, extras = header["summary"], header["extras"]
    # A solution that was saved afterwards has no extras, but its summary tells.
    estimated = "error" in summary and not extras.get("estimate_error")
    return extras.get("accuracy") is not None or estimated or summary["status"] == "inaccurate"


def as_path(path: Any) -> Path:
    """Convert the path of a run."""
    if not isinstance(path, str | os.PathLike) or not str(path).strip() or "\0" in str(path):
        raise checks.wrong("the path of a run's folder", path)
    return Path(os.path.expanduser(path))


def _record(archive: Archive) -> Record:
    mesh, comm = MeshData.from_arrays(archive.arrays("mesh")), archive.comm
    basis = LagrangeBasis(mesh, archive.header["degree"], archive.arrays("basis")["cell_dofs"])
    owned = np.array_split(np.arange(basis.size), comm.size)[comm.rank]
    times, series = archive.arrays("times"), {}
    for name in archive.header["series"]:
        values = archive.stream(f"series/{name}", len(times[name]), basis.size, owned)
        series[name] = Series.of(times[name], values)
    unnamed = SIGNED if len(series["density"].level(0)) == 2 else ALONE
    populations = tuple(Population(*entry) for entry in archive.header.get("populations", unnamed))
    return Record(basis, comm, owned, series, populations)


def find(path: Path) -> Path:
    """Return the file that holds a run's latest state, or raise and say what is there."""
    for file in (path / SOLUTION, path / CHECKPOINT, path):
        if os.path.isfile(file):
            return file
    if os.path.isfile(path / REQUEST):
        raise UnreadableRun(f"{path}: this run has not finished a sweep. Try: femfg resume {path}")
    if os.path.isdir(path):
        with reading(path):
            names = sorted(os.listdir(path))
        raise UnreadableRun(
            f"{path}: this folder is not a run, as it has no {SOLUTION} or {CHECKPOINT}. "
            + (f"It holds: {_some(names)}" if names else "It is empty")
        )
    runs = sorted({file.parent.name for file in path.parent.glob(f"*/{SOLUTION}")})
    beside = f". The runs beside it are: {_some(runs)}" if runs else ""
    raise UnreadableRun(f"{path}: there is no such run{beside}")


def _some(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
