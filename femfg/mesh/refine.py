"""Uniform refinement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.graph import number_points
from femfg.mesh.periodic import snapped
from femfg.mesh.reference import CORNERS, element, facet_corners, shape_functions

# The corners of the children, as nodes of the second-order parent.
CHILDREN = {
    "interval": [[0, 2], [2, 1]],
    "triangle": [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    "quadrilateral": [[0, 4, 5, 8], [4, 1, 8, 6], [5, 8, 2, 7], [8, 6, 7, 3]],
}


def refine_mesh(mesh: MeshData) -> MeshData:
    """Halve every edge. The domain, its names and its point data stay exactly as they are.

    With n children to a cell, those of cell c are cells n c to n c + n - 1.
    """
    assert mesh.order <= 2, "a sphere is refined by making it anew"
    kind = mesh.cell_type
    corners = element(kind, 2).points[CHILDREN[kind]]
    children = shape_functions(kind, 1, element(kind, mesh.order).points)[0] @ corners
    # Rounding is exact here, because all reference coordinates are quarters.
    quarters = np.rint(4 * children).reshape(-1, mesh.cell_dim)
    steps, local = np.unique(quarters, axis=0, return_inverse=True)
    lattice = steps / 4

    first, nodes = number_points(kind, mesh.cells[:, : CORNERS[kind]], steps, 4)
    merged = first
    if len(mesh.periods):
        merged = number_points(kind, mesh.vertices, steps, 4)[1].ravel()[first]
    _, lowest, group = np.unique(merged, return_index=True, return_inverse=True)
    cells = nodes[:, local.ravel()].reshape(-1, mesh.cells.shape[1])

    # Rounded to the exact binary fractions, so that old nodes and straight sides do not move.
    table = np.rint(64 * shape_functions(kind, mesh.order, lattice)[0]) / 64
    every = (len(lattice) * np.arange(len(mesh.cells))[:, None] + local.ravel()).ravel()

    def interpolate(values: Array) -> Array:
        parent, point = np.divmod(first if len(values) == len(mesh.points) else every, len(lattice))
        rows, shapes = mesh.on_cells(values)[parent], table[point]
        base = rows[np.arange(len(rows)), shapes.argmax(axis=1)]
        factor = shapes.reshape(shapes.shape + (1,) * (values.ndim - 1))
        # Leaving out zero weights keeps a missing value from spreading.
        return base + np.where(factor != 0, factor * (rows - base[:, None]), 0).sum(axis=1)

    count, halves = len(corners), _facet_children(kind, corners)
    offsets = np.array([count, 0])
    return snapped(
        MeshData(
            interpolate(mesh.points),
            cells,
            kind,
            lowest[group],
            mesh.periods,
            {n: (count * c[:, None] + np.arange(count)).ravel() for n, c in mesh.regions.items()},
            {
                name: (facets[:, None, :1] * offsets + halves[facets[:, 1]]).reshape(-1, 2)
                for name, facets in mesh.boundaries.items()
            },
            {name: interpolate(values) for name, values in mesh.point_data.items()},
            mesh.projection,
            mesh.warnings,
            mesh.radius,
        )
    )


def second_order(mesh: MeshData) -> MeshData:
    """Add the middle nodes to straight 2D cells, in a mesh with no periods or point data."""
    nodal = element(mesh.cell_type, 2).points
    first, cells = number_points(mesh.cell_type, mesh.cells, 2 * nodal, 2)
    points = mesh.map(nodal)[0].reshape(-1, 2)[first]
    return replace(mesh, points=points, cells=cells, masters=np.arange(len(points)))


def _facet_children(kind: str, corners: Array) -> Array:
    """Return the rows (child, its local facet) that make up each facet of the parent."""
    facets = facet_corners(kind)
    weights = np.array([shape_functions(kind, 1, child)[0] for child in corners])[:, facets]
    return np.array([np.argwhere((weights[..., f].sum(axis=3) > 0.99).all(axis=2)) for f in facets])
