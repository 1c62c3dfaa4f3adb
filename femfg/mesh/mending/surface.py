"""Mending the faces of a curved surface, which files often list one by one and either way up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.graph import first_equal, lowest_connected
from femfg.mesh.mending import checks
from femfg.mesh.reference import CORNERS, mirror
from femfg.mesh.surface import PRECISION, sphere_radius, wrong_way


def welded(points: Array, used: Array) -> Array:
    """Return for each node the first of the used nodes in the same place."""
    from scipy.spatial import KDTree

    x = points[used]
    # Exact copies go first, as many in one place would make very many pairs.
    distinct, copy = np.unique(first_equal(x), return_inverse=True)
    reach = PRECISION * np.ptp(x, axis=0).max()
    pairs = KDTree(x[distinct]).query_pairs(reach, output_type="ndarray")
    same = np.arange(len(points))
    same[used] = used[distinct[lowest_connected(len(distinct), *pairs.T)[copy]]]
    return same


def distinct_faces(mesh: MeshData, same: Array) -> MeshData:
    """Drop the cells that welding collapses, as at the pole of a grid, and those listed twice."""
    corners = np.sort(same[mesh.cells[:, : CORNERS[mesh.cell_type]]], axis=1)
    keep = (np.diff(corners) > 0).all(axis=1) & (first_equal(corners) == np.arange(len(corners)))
    number = np.cumsum(keep) - 1
    regions = {name: number[cells[keep[cells]]] for name, cells in mesh.regions.items()}
    return replace(mesh, cells=mesh.cells[keep], regions=regions)


def facing_one_way(mesh: MeshData, same: Array) -> MeshData:
    """Check the cells as they will be once welded, notice a sphere, and orient them."""
    joined = replace(mesh, cells=same[mesh.cells])
    checks.check_shapes(joined)
    checks.check_facets(joined)
    joined = replace(joined, radius=sphere_radius(joined))
    turned = mesh.cells[:, mirror(mesh.cell_type, mesh.order)]
    cells = np.where(wrong_way(joined)[:, None], turned, mesh.cells)
    return replace(mesh, cells=cells, radius=joined.radius)
