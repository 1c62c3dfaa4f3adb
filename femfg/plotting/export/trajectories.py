"""Trajectories for ParaView."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from femfg.mesh.chart import Chart
from femfg.parallel import on_root
from femfg.plotting.export.vtu import VtuWriter, write_collection
from femfg.result.ensemble import FORMAT_VERSION, Ensemble
from femfg.result.record import Record
from femfg.result.result import Result

_VERTEX = 1


def write_trajectories(result: Result, folder: Path) -> None:
    """Write particles.pvd, and under particles/ a file of points for each frame. Collective.

    The points carry ``id``, which ParaView's pathline filter follows, ``weight``, and the index
    of their ``population``. A frame has only the particles that are present.
    """
    if (ensemble := result.particles) is not None:
        on_root(result.record.comm, lambda: _write(ensemble, result.record, Path(folder)))


def _write(ensemble: Ensemble, record: Record, folder: Path) -> None:
    domain = record.basis.mesh
    paths = Chart(domain)(domain.to_plane(ensemble.trajectories))
    names = np.array([population.name for population in record.populations])
    data = {"id": ensemble.kept, "weight": ensemble.weights[ensemble.kept]}
    data["population"] = (ensemble.populations[ensemble.kept, None] == names).argmax(axis=1)
    files = {f"particles/frame_{n:04d}.vtu": t for n, t in enumerate(ensemble.times)}
    write_collection(folder / "particles.pvd", files, FORMAT_VERSION)
    for file, points in zip(files, paths, strict=True):
        here = np.isfinite(points).all(axis=1)
        present = {key: values[here] for key, values in data.items()}
        VtuWriter(points[here], np.arange(here.sum())[:, None], _VERTEX).write(
            folder / file, present
        )
