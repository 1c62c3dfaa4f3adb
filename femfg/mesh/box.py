"""Uniform meshes of an interval or a rectangle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.reference import facet_corners

_SIDES = (("left", "right"), ("bottom", "top"))


def box_mesh(
    bounds: Sequence[Sequence[float]] | Array,
    cells: Sequence[int],
    periodic: tuple[int, ...] = (),
    cell_type: str = "quadrilateral",
) -> MeshData:
    """Mesh a box that is periodic along the given axes. In 1D the cell type is ignored.

    Nodes and cells are numbered with x running fastest. The two triangles of a rectangle follow
    each other, and share its diagonal from lower left to upper right.
    """
    limits = np.asarray(bounds, dtype=float).reshape(-1, 2)
    dim, shape = len(limits), tuple(count + 1 for count in cells)
    index = np.indices(shape[::-1]).reshape(dim, -1)[::-1]
    ticks = [
        np.linspace(low, high, count) for (low, high), count in zip(limits, shape, strict=True)
    ]
    points = np.column_stack([ticks[a][index[a]] for a in range(dim)])
    wrapped = [index[a] % cells[a] if a in periodic else index[a] for a in range(dim)]
    masters = np.ravel_multi_index(wrapped, shape, order="F")

    first = np.flatnonzero((np.asarray(cells) > index.T).all(axis=1))[:, None]
    if dim == 1:
        cell_type, nodes = "interval", first + np.array([0, 1])
    else:
        nodes = first + np.array([0, 1, shape[0], shape[0] + 1])
        if cell_type == "triangle":
            nodes = nodes[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)

    facets = nodes[:, facet_corners(cell_type)]
    boundaries = {
        name: np.argwhere((index[axis] == end)[facets].all(axis=2))
        for axis in range(dim)
        if axis not in periodic
        for name, end in zip(_SIDES[axis], (0, cells[axis]), strict=True)
    }
    periods = np.diag(limits[:, 1] - limits[:, 0])[sorted(periodic)]
    return MeshData(points, nodes, cell_type, masters, periods, boundaries=boundaries)
