"""Finding a box that holds a target density, and cells that resolve it."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.reference import quadrature
from femfg.problem.domain import Box
from femfg.problem.fields.plain import Field
from femfg.problem.grid import Grid

_TAIL = 1e-6
"""The share of the target's mass that may lie beyond each side."""
_NORMAL_REACH, _DOUBLINGS = 5.0, 6
_SCAN_CELLS, _CELLS = {1: 4096, 2: 128}, {1: (48, 1000), 2: (16, 64)}


class Survey(NamedTuple):
    """A target's moments, and the range on each axis that holds nearly all its mass."""

    mean: Array
    variance: float
    extent: Array


def _sampled(target: Field, mesh: MeshData, degree: int) -> tuple[Grid, Array]:
    """Every rank samples it all, so that all draw the same conclusions."""
    grid = Grid.on_cells(
        mesh, MPI.COMM_SELF, np.arange(len(mesh.cells)), quadrature(mesh.cell_type, degree)
    )
    values = target.sample(grid, 1.0)
    if place := grid.where(values < -1e-9 * abs(values).max()):
        raise InputError(f"must be nowhere negative, but is so at {place}")
    return grid, np.maximum(values, 0)


def survey(target: Field, mesh: MeshData) -> Survey:
    """Measure a target on a mesh."""
    return _survey(*_sampled(target, mesh, 5))


def _survey(grid: Grid, values: Array) -> Survey:
    if not values.any():
        raise InputError("is zero wherever it was looked for; give the domain that holds it")
    shares = values * grid.weights / (values @ grid.weights)
    mean = grid.points @ shares
    variance = float(((grid.points - mean[:, None]) ** 2 @ shares).mean())
    extent = [
        np.quantile(x, [_TAIL, 1 - _TAIL], weights=shares, method="inverted_cdf")
        for x in grid.points
    ]
    return Survey(mean, variance, np.array(extent))


def fitted_box(target: Field, centre: Array, std: float, start: Array | None) -> Box:
    """Return a box round the target, a normal density and its samples ``start``."""
    dim, cells = len(centre), _SCAN_CELLS[len(centre)]
    for reach in 8 * std * 2.0 ** np.arange(_DOUBLINGS + 1):
        scan = np.add.outer(centre, [-reach, reach])
        grid, values = _sampled(target, Box(scan, cells).data, 1)
        if values.any():
            extent = _survey(grid, values).extent
            if abs(extent - centre[:, None]).max() < 0.9 * reach:
                break
    else:
        raise InputError(
            f"does not die away within {reach:g} of the mean; give the domain that holds it"
        )
    step = 2 * reach / cells
    normal = _NORMAL_REACH * std
    held = [extent[:, 0] - step, extent[:, 1] + step, centre - normal, centre + normal]
    if start is not None:
        held += [start.min(axis=0) - step, start.max(axis=0) + step]
    box = np.column_stack([np.vstack(held).min(axis=0), np.vstack(held).max(axis=0)])
    # For a Gaussian, ∫q² / ∫(∂q)² is twice the variance.
    lattice = np.zeros((cells,) * dim)
    lattice[tuple(((grid.points - scan[:, :1]) / step).astype(int))] = values / values.max()
    slopes = np.array([(np.diff(lattice, axis=axis) ** 2).sum() for axis in range(dim)]) / step**2
    size = np.minimum(np.sqrt((lattice**2).sum() / slopes / 2), std) * (0.25 if dim == 1 else 0.8)
    return Box(box, np.clip(np.ceil(np.ptp(box, axis=1) / size), *_CELLS[dim]).astype(int))
