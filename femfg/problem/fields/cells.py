"""Finding points in a user's DOLFINx mesh. Importing this loads DOLFINx."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import geometry

from femfg.arrays import Array

_NEAR = 0.15
"""Two meshes of one surface differ by less than this share of a cell."""


def holders(mesh: Any, tree: Any, points: Array) -> tuple[Array, Array]:
    """Return which points lie in this rank's part of a DOLFINx mesh, and their cells."""
    near = geometry.compute_collisions_points(tree, points)
    held = geometry.compute_colliding_cells(mesh, near, points)
    found = np.flatnonzero(np.diff(held.offsets))
    return found, held.array[held.offsets[found]]


def nearest_cells(mesh: Any, tree: Any, points: Array) -> tuple[Array, Array]:
    """Do the same on a surface, which a point misses by a fraction of a cell. Collective."""
    dim = mesh.topology.dim
    own = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    cells, gaps, reach = np.zeros(len(points), np.int32), np.full(len(points), np.inf), 0.0
    if len(own):
        middles = geometry.create_midpoint_tree(mesh, dim, own)
        cells = geometry.compute_closest_entity(tree, middles, mesh, points)
        gaps = geometry.squared_distance(mesh, dim, cells, points) ** 0.5
        reach = _NEAR * mesh.h(dim, cells)
    found = np.flatnonzero((gaps <= reach) & (gaps == mesh.comm.allreduce(gaps, np.minimum)))
    return found, cells[found]
