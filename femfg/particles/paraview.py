"""Trajectories for ParaView."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from femfg.errors import StorageError
from femfg.mesh.chart import Chart
from femfg.parallel import on_root
from femfg.result.ensemble import FORMAT_VERSION, Ensemble
from femfg.result.record import Record
from femfg.result.result import Result


def write_trajectories(result: Result, folder: Path) -> None:
    """Write particles.pvd, and under particles/ a file of points for each frame. Collective.

    The points carry ``id``, which ParaView's pathline filter follows, ``weight``, and the index
    of their ``population``. A frame has only the particles that are present.
    """
    if (ensemble := result.particles) is not None:
        on_root(result.record.comm, lambda: _write(ensemble, result.record, Path(folder)))


def _write(ensemble: Ensemble, record: Record, folder: Path) -> None:
    import meshio

    domain = record.basis.mesh
    paths = Chart(domain)(domain.to_plane(ensemble.trajectories))
    names = np.array([population.name for population in record.populations])
    data = {"id": ensemble.kept, "weight": ensemble.weights[ensemble.kept]}
    data["population"] = (ensemble.populations[ensemble.kept, None] == names).argmax(axis=1)
    entries = []
    try:
        (folder / "particles").mkdir(parents=True, exist_ok=True)
        for earlier in (folder / "particles").glob("frame_*.vtu"):
            earlier.unlink()
        for number, (t, points) in enumerate(zip(ensemble.times, paths, strict=True)):
            name = f"particles/frame_{number:04d}.vtu"
            here = np.isfinite(points).all(axis=1)
            mesh = meshio.Mesh(
                np.pad(points[here], ((0, 0), (0, 3 - domain.dim))),
                [("vertex", np.arange(here.sum())[:, None])],
                point_data={key: values[here] for key, values in data.items()},
            )
            mesh.write(folder / name, compression=None)
            entries.append(f'    <DataSet timestep="{float(t)!r}" file="{name}"/>\n')
        (folder / "particles.pvd").write_text(
            f'<?xml version="1.0"?>\n<!-- femfg particles, format {FORMAT_VERSION} -->\n'
            f'<VTKFile type="Collection" version="0.1">\n  <Collection>\n{"".join(entries)}'
            "  </Collection>\n</VTKFile>\n"
        )
    except OSError as error:
        raise StorageError(f"could not write the particles in {folder}: {error}") from error
