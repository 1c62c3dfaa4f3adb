"""The mesh of a sphere about the origin: a cube's faces, cut at equal angles and blown up."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.projection import to_degrees
from femfg.mesh.reference import element

ORDER = 4
"""Of the cells' shape. It is the highest degree of the elements, so one mesh suits them all."""
_HALVES = np.array(
    [
        [[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]],
        [[[0, 0], [1, 0], [0, 1]], [[1, 0], [1, 1], [0, 1]]],
    ]
)
"""The corners of a square's two triangles, for its rising diagonal and for its falling one."""


def sphere_mesh(radius: float, cells: int, cell_type: str = "quadrilateral") -> MeshData:
    """Return 6 cells² quadrilaterals, or twice as many triangles, whose normals point outward."""
    nodal = np.rint(ORDER * element(cell_type, ORDER).points).astype(int)
    squares = np.indices((cells, cells)).reshape(2, -1).T
    if cell_type == "triangle":
        # The diagonals run towards the cube's corners, and so halve the widest angles.
        corners = _HALVES[((2 * squares + 1 - cells).prod(axis=1) < 0).astype(int)]
        local = ORDER * corners[:, :, :1] + nodal @ (corners[:, :, 1:] - corners[:, :, :1])
    else:
        local = nodal[None, None]
    top = ORDER * cells
    u, v = (ORDER * squares[:, None, None] + local).reshape(-1, 2).T
    faces = [
        np.roll(face, axis, axis=0)
        for face in ([u, v, 0 * u + top], [v, u, 0 * u])
        for axis in range(3)
    ]
    shape = (top + 1,) * 3
    labels, nodes = np.unique(np.ravel_multi_index(np.hstack(faces), shape), return_inverse=True)
    points = np.tan(np.pi / 4 * (2 * np.column_stack(np.unravel_index(labels, shape)) / top - 1))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    masters, periods = np.arange(len(points)), np.zeros((0, 3))
    listed = nodes.reshape(-1, len(nodal))
    return MeshData(points, listed, cell_type, masters, periods, radius=float(radius))


@lru_cache(maxsize=2)
def map_extent(mesh: MeshData) -> Array:
    """Return the ranges of longitude and latitude, (2, 2), of a mesh on a sphere."""
    places = to_degrees(mesh.points)
    extent = np.column_stack([places.min(axis=0), places.max(axis=0)])
    east = places[mesh.cells, 0]
    if np.ptp(east, axis=1).max() > 180:
        extent[0] = -180, 180
    # A cell round a pole leaves no half of the longitudes empty.
    gaps = np.diff(np.sort(east, axis=1), append=east.min(axis=1, keepdims=True) + 360)
    for north in places[mesh.cells[gaps.max(axis=1) <= 180 + 1e-6, 0], 1]:
        extent[1, int(north > 0)] = np.copysign(90, north)
    return extent
