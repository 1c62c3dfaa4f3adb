"""The mesh of a sphere about the origin: a cube's faces, cut at equal angles and blown up."""

from __future__ import annotations

import numpy as np

from femfg.mesh.data import MeshData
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
    return MeshData(points, nodes.reshape(-1, len(nodal)), cell_type, masters, periods)
