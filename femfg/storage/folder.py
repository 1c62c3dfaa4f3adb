"""Run folders: the solution, its summary and case, the ParaView series and an overview."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femfg.atomic import partial_name, replacing, writing
from femfg.parallel import on_root, together
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.result.result import Result
from femfg.storage import files
from femfg.storage.archive import to_json, write_archive
from femfg.storage.fingerprint import VERSION, fingerprint
from femfg.storage.folder_case import write_case
from femfg.storage.lock import RESULTS, SUMMARY, LockedFolder
from femfg.storage.problems import (
    CHECKPOINT,
    REQUEST,
    SOLUTION,
    earlier_runs,
    pack,
    portable_tables,
)

logger = logging.getLogger(__name__)
_INCOMING = ".incoming.npz"
_PARTICLE_KEYS = ("count", "seed", "players")

type Task = Callable[[], None]
"""Work that one rank does alone."""
type Views = dict[tuple[str, ...], Callable[[Result, Path], Task | None]]
"""The writers of pictures and series, by the entries that each makes in a given folder.

A writer is collective. It may leave each rank a task, so that several views are made at once.
"""


def save(solution: Result, folder: str | os.PathLike[str], views: Views, overwrite: bool) -> None:
    """Write a run folder. Another run is replaced only with ``overwrite``. Collective."""
    with open_folder(folder, solution.record.comm) as run:
        run.reserve(solution.problem, solution.settings, overwrite)
        if solution.particles is not None:
            ran = solution.summary["particles"]
            run.extras = {"particles": {key: ran[key] for key in _PARTICLE_KEYS if key in ran}}
        run.finish(solution, views)


@contextmanager
def open_folder(
    path: str | os.PathLike[str], comm: MPI.Comm, *, numbered: bool = False
) -> Iterator[RunFolder]:
    """Make and lock a folder; if ``numbered``, the first free of NAME, NAME-2... Collective."""
    locked = None
    with together(comm):
        if comm.rank == 0:
            locked = LockedFolder(files.as_path(path).absolute(), numbered=numbered)
    try:
        yield RunFolder(locked, comm)
    finally:
        if locked is not None:
            locked.release()
    # After this barrier, every rank may assume that the folder is complete and unlocked.
    comm.Barrier()


class RunFolder:
    """The folder of a run in progress. Every method is collective.

    What the folder held stays untouched until the new run has stored a sweep.
    """

    def __init__(self, locked: LockedFolder | None, comm: MPI.Comm) -> None:
        self._locked, self.comm = locked, comm
        self.path: Path = self._on_root(lambda locked: locked.path)
        self.extras: dict[str, Any] = {}
        """What the run does besides solving. It is stored, so that resuming can do it too."""
        self.refined = False
        """Whether an earlier invocation sought an accuracy, and so may have refined the mesh."""
        self._known: tuple[object, dict[str, Any]] = (None, {})
        self._outdated: list[str] = list(RESULTS)
        self._replaces = True

    def _on_root[T](self, work: Callable[[LockedFolder], T]) -> T:
        return on_root(self.comm, lambda: work(self._locked))  # type: ignore[arg-type]

    def has(self, name: str) -> bool:
        return self._on_root(lambda locked: locked.has(name))

    def reserve(self, problem: Problem | None, settings: Settings, overwrite: bool) -> None:
        """Check that a new run may go here."""
        inputs = list(earlier_runs(portable_tables(problem, settings)))
        self._replaces = self._on_root(lambda locked: locked.require_free(overwrite, inputs))
        self._outdated = self._on_root(LockedFolder.names)

    @contextmanager
    def requested(self, problem: Problem, settings: Settings, start: str | None) -> Iterator[None]:
        """Store the request, in case the run is killed early. Remove it if the input is bad."""
        header, arrays = pack(problem, settings)
        header |= self._notes(problem, settings) | {"start": start}
        # The request of a run that never finished a sweep is all there is of that run.
        waiting = self._on_root(
            lambda c: (c.path / REQUEST).read_bytes() if c.has(REQUEST) else None
        )
        write_archive(self.path / REQUEST, self.comm, header, arrays, {})
        if not self._replaces:
            self._write_case(problem, settings)
        try:
            yield
        except ValueError:
            # This does not communicate, as an error in a user's code may be on one rank only.
            if self._locked is not None and self._outdated:
                self._locked.remove(REQUEST, *([] if self._replaces else self._outdated))
                if waiting is not None:
                    with replacing(self.path / REQUEST) as draft:
                        draft.write_bytes(waiting)
            raise

    def _notes(self, problem: Problem | None, settings: Settings) -> dict[str, Any]:
        """Return the entries of a header that `resume` needs beside the problem's tables."""
        # A run that falls back to the monotone scheme takes more cells.
        refined = self.refined or settings.monotone
        notes = {"extras": self.extras} | ({"refined": True} if refined else {})
        tables = portable_tables(problem, settings)
        if problem is None or (tables is not None and not any(earlier_runs(tables))):
            return notes
        if self._known[0] != (problem, settings):
            parts = fingerprint(problem, settings, self.comm)
            self._known = (problem, settings), {"version": VERSION, "parts": parts}
        return notes | {"fingerprint": self._known[1]}

    def checkpoint(self, solution: Result) -> None:
        """Store the run so far."""
        self._store(solution, CHECKPOINT)

    def finish(self, solution: Result, views: Views) -> None:
        """Store the result. The numbers come first, and the pictures after them."""
        self._store(solution, SOLUTION)
        self._write_case(solution.problem, solution.settings)
        self.complete(solution, views)

    def _store(self, solution: Result, name: str) -> None:
        outdated, notes = self._outdated, self._notes(solution.problem, solution.settings)
        files.write(solution, self.path / (_INCOMING if outdated else name), notes)
        if not outdated:
            return
        self._outdated = []

        def swap(locked: LockedFolder) -> None:
            """Replace the old run, in an order that always leaves a complete solution."""
            locked.remove(*(old for old in outdated if old not in (SOLUTION, CHECKPOINT)))
            with writing(locked.path / name):
                (locked.path / _INCOMING).replace(locked.path / name)
            locked.remove(SOLUTION if name == CHECKPOINT else CHECKPOINT, REQUEST)

        self._on_root(swap)
        self._write_case(solution.problem, solution.settings)

    def _write_case(self, problem: Problem | None, settings: Settings) -> None:
        tables = portable_tables(problem, settings)
        if tables is not None and self.extras.get("particles"):
            tables["particles"] = self.extras["particles"]
        self._on_root(lambda locked: write_case(locked.path / locked.case_name(), tables))

    def complete(self, solution: Result, views: Views) -> list[str]:
        """Write what is missing beside a stored solution, and return its names."""
        case, written = self._on_root(LockedFolder.case_name), []
        if not self._on_root(lambda locked: _is_json(locked.path / SUMMARY)):
            self._on_root(lambda locked: _write_summary(locked.path / SUMMARY, solution.summary))
            written.append(SUMMARY)
        if not self.has(case):
            self._write_case(solution.problem, solution.settings)
            written.append(case)
        self._on_root(lambda locked: locked.remove(CHECKPOINT, _INCOMING))
        missing = {names: views[names] for names in views if not all(map(self.has, names))}
        return written + self._draw(solution, missing)

    def _draw(self, solution: Result, views: Views) -> list[str]:
        """Write views in staging folders, and move in the complete ones. A failure only warns."""
        tasks, written = {}, []
        for names, write in views.items():
            with self._optional(names):
                self._on_root(partial(_make_staging, names))
                with together(self.comm):
                    task = write(solution, partial_name(self.path / names[0]))
                tasks[names] = task
        # No rank waits for another until it has done all its own tasks.
        failures = {names: _attempt(task) for names, task in tasks.items()}
        for names, failure in failures.items():
            with self._optional(names):
                with together(self.comm):
                    if failure is not None:
                        raise failure
                self._on_root(partial(_move_in, names))
                written.append(names[-1])
        return written

    @contextmanager
    def _optional(self, names: tuple[str, ...]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._locked is not None:
                cause = " ".join(str(error).split()) or type(error).__name__
                logger.warning("%s could not be written: %s", names[-1], cause)
                with suppress(OSError):
                    self._locked.remove(*names)


def _make_staging(names: tuple[str, ...], locked: LockedFolder) -> None:
    locked.remove(*names)
    with writing(staging := partial_name(locked.path / names[0])):
        staging.mkdir()


def _move_in(names: tuple[str, ...], locked: LockedFolder) -> None:
    staging = partial_name(locked.path / names[0])
    for name in names:
        (staging / name).rename(locked.path / name)
    staging.rmdir()


def _attempt(task: Task | None) -> Exception | None:
    try:
        if task is not None:
            task()
    except Exception as failure:
        return failure
    return None


def _write_summary(path: Path, summary: Mapping[str, Any]) -> None:
    # JSON has neither infinity nor NaN.
    strict = json.loads(json.dumps(summary, default=to_json), parse_constant=lambda _: None)
    with replacing(path) as draft:
        draft.write_text(json.dumps(strict, indent=2, allow_nan=False) + "\n")


def _is_json(path: Path) -> bool:
    try:
        json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return True
