"""What a run folder holds for looking at, beside its numbers."""

from pathlib import Path

from femfg.plotting.export.paraview import plan_series
from femfg.plotting.export.trajectories import write_trajectories
from femfg.plotting.overview import plan_overview
from femfg.result.result import Result
from femfg.storage.folder import Task, Views
from femfg.storage.lock import OVERVIEW


def _overview(result: Result, folder: Path) -> Task | None:
    return plan_overview(result, folder / OVERVIEW)


def views(result: Result) -> Views:
    writers: Views = {("fields", "fields.pvd"): plan_series, (OVERVIEW,): _overview}
    if result.particles is not None:
        writers["particles", "particles.pvd"] = write_trajectories
    return writers
