"""A solve that is kept in a folder from its first moment."""

from __future__ import annotations

import os
from dataclasses import dataclass

from mpi4py import MPI

from femfg.driver.extras import Extras, carry_out
from femfg.driver.signals import deferred
from femfg.driver.solution import Solution, load
from femfg.driver.views import views
from femfg.driver.watcher import Checkpointer, Progress
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.storage.files import as_path
from femfg.storage.folder import RunFolder


@dataclass(frozen=True)
class Job:
    """All that a run is asked to do. ``start`` is a `Solution`, a run's folder, or None."""

    problem: Problem
    settings: Settings
    extras: Extras
    start: Solution | str | os.PathLike[str] | None = None


def open_start(start: object, comm: MPI.Comm) -> Solution | None:
    """Return the solution that a run starts from, loading it if need be. Collective."""
    if start is None or isinstance(start, Solution):
        return start
    if not isinstance(start, str | os.PathLike):
        raise InputError(f"start: {checks.wrong('a Solution or the folder of a run', start)}")
    try:
        return load(start, comm)
    except InputError as error:
        raise InputError(f"start: {error}") from None


def begin(job: Job, folder: RunFolder, overwrite: bool, progress: Progress | None) -> Solution:
    """Carry out a new job in a folder, and return its result, converged or not. Collective."""
    folder.reserve(job.problem, job.settings, overwrite)
    folder.extras, start = job.extras.table(), open_start(job.start, folder.comm)
    path = None if start is job.start else str(as_path(job.start).absolute())
    with folder.requested(job.problem, job.settings, path):
        return conduct(job, folder, start, progress)


def conduct(
    job: Job,
    folder: RunFolder,
    start: Solution | None,
    progress: Progress | None,
    *,
    resuming: bool = False,
) -> Solution:
    """Solve with checkpoints, and write the result. Collective."""
    folder.extras = job.extras.table()
    with deferred() as signals:
        keeper = Checkpointer(folder, signals, progress)
        solution = carry_out(
            job.problem, job.settings, job.extras, keeper, start, resuming=resuming
        )
        interrupted = solution.status == "interrupted"
        # Whoever interrupts is waiting, and a scheduler will soon kill the job.
        folder.finish(solution, {} if interrupted else views(solution))
        signals.agreed(folder.comm)
    return solution
