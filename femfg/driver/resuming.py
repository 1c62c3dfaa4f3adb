"""`resume`: going on with a run from what its folder holds."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femfg.driver.extras import Extras, require_room
from femfg.driver.progress import read_progress, showing
from femfg.driver.restart_check import require_same
from femfg.driver.runs import Job, begin, conduct
from femfg.driver.solution import Solution
from femfg.driver.solving import verdict
from femfg.driver.views import views
from femfg.driver.watcher import Progress
from femfg.errors import InputError
from femfg.parallel import collective, on_root
from femfg.problem import checks
from femfg.problem.problem import Problem, require_problem
from femfg.problem.settings import Settings, table_keys
from femfg.storage import files
from femfg.storage.archive import open_archive, reading
from femfg.storage.folder import RunFolder, open_folder
from femfg.storage.problems import CHECKPOINT, REQUEST, SOLUTION, unpack

logger = logging.getLogger(__name__)


@collective
def resume(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    strict: bool = True,
    progress: Progress | bool | None = None,
    comm: MPI.Comm | None = None,
    **overrides: object,
) -> Solution:
    """Continue the run in a folder from its last checkpoint, on any number of ranks. Collective.

    ``problem`` is needed only if it held Python code, and must compute what the stored one did.
    ``overrides`` are keys of the ``solver`` table,
    or `solve`'s ``estimate_error``, ``accuracy``, ``baseline``, ``price_of_anarchy`` and
    ``particles``.
    ``max_sweeps`` counts from the checkpoint. A finished run with nothing changed is not solved
    again: its missing files are written, and it is returned.
    """
    comm, faults = comm or MPI.COMM_WORLD, checks.Faults()
    with faults.at("progress"):
        progress = read_progress(progress)
    faults.raise_any()
    if problem is not None:
        require_problem(problem)
    path = on_root(comm, lambda: _run_folder(files.as_path(folder)))
    with open_folder(path, comm) as run, showing(progress, comm) as follow:
        go_on = _from_request if run.has(REQUEST) else _from_checkpoint
        solution = go_on(run, problem, overrides, follow)
    return verdict(solution, strict)


def _run_folder(path: Path) -> Path:
    if path.name in (SOLUTION, CHECKPOINT) and os.path.isfile(path):
        return path.parent
    if not os.path.isfile(path / REQUEST) and files.find(path) == path:
        raise InputError(f"{path}: this is a file; give the folder of a run")
    return path


def _from_request(
    run: RunFolder, given: Problem | None, overrides: Mapping[str, Any], progress: Progress | None
) -> Solution:
    with open_archive(run.path / REQUEST, run.comm) as archive, reading(archive.path):
        header, (stored, why) = archive.header, unpack(archive)
        before = Settings(**header["settings"]), Extras(**header["extras"])
    job = Job(_problem(stored, why, given), *_changed(*before, overrides), header["start"])
    require_room(job.problem, job.settings, job.extras, run.comm)
    if given is not None:
        require_same(given, stored, before[0], header, None, run.comm)
    logger.info("starting again, as the run had not finished a sweep")
    return begin(job, run, True, progress)


def _from_checkpoint(
    run: RunFolder, given: Problem | None, overrides: Mapping[str, Any], progress: Progress | None
) -> Solution:
    result, run.extras, why, notes = files.read(run.path, run.comm)
    last, run.refined = Solution(**vars(result)), notes["refined"]
    before = last.settings, Extras(**run.extras)
    after, simulation = _changed(*before, overrides), "price" not in last.record.series
    if simulation and after != before:
        raise InputError(f"{run.path}: this is a simulation, which has no iteration to continue")
    if given is not None:
        require_room(given, last.settings, Extras(), run.comm)
        last.problem = require_same(given, last.problem, last.settings, notes, last, run.comm)
    if simulation or (last.converged and after == before):
        written = run.complete(last, views(last))
        done = f"wrote {', '.join(written)}" if written else "there is nothing to do"
        logger.info("the run is already finished: %s", done)
        return last
    job = Job(_problem(last.problem, why, given), *after)
    require_room(job.problem, job.settings, job.extras, run.comm)
    logger.info("resuming after sweep %d", last.sweeps)
    return conduct(job, run, last, progress, resuming=True)


def _problem(stored: Problem | None, why: str, given: Problem | None) -> Problem:
    if (problem := stored or given) is None:
        raise InputError(
            f"the run's problem cannot be rebuilt: {why}. "
            "Give it in Python, as femfg.resume(folder, problem)"
        )
    return problem


def _changed(
    settings: Settings, extras: Extras, overrides: Mapping[str, Any]
) -> tuple[Settings, Extras]:
    faults, fixed, solver = checks.Faults(), table_keys("discretization"), table_keys("solver")
    for key in (key for key in overrides if key in fixed):
        faults.add(key, "a resumed run keeps its discretisation; start a new run from this one")
    rest = {key: value for key, value in overrides.items() if key not in fixed}
    changes = checks.known_keys(rest, [*solver, *vars(extras)], faults)
    table = extras.table()
    if isinstance(changes.get("particles"), Mapping):
        changes["particles"] = (table["particles"] or {}) | dict(changes["particles"])
    with faults.at(""):
        settings = settings.replace(**{key: changes[key] for key in solver if key in changes})
    with faults.at(""):
        extras = Extras(**{key: changes.get(key, value) for key, value in table.items()})
    faults.raise_any()
    return settings, extras
