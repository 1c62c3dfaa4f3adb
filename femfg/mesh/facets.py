"""Wall facets, and which of them lie on each other."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.graph import expand
from femfg.mesh.reference import centre, determinant, facet_nodes

# Nodes closer than this fraction of a cell's size are in the same place.
CLOSE = 1e-4
_BACKWARDS = {"interval": [], "triangle": [1], "quadrilateral": [1, 3]}


def directed_nodes(cell_type: str, order: int) -> Array:
    """Return each local facet's start, end and any middle node, with the cell on its left."""
    local = facet_nodes(cell_type, order).copy()
    local[_BACKWARDS[cell_type], :2] = local[_BACKWARDS[cell_type], 1::-1]
    return local


class WallFacets:
    """The facets with a cell on one side only.

    Attributes:
        cells: The cell of each.
        nodes: Its nodes, as in ``directed_nodes``.
        facing: The same nodes in the order that a facet across from it would list them.
        tolerance: The distance within which a node counts as lying on it.
    """

    def __init__(self, mesh: MeshData) -> None:
        self.cells, sides = np.nonzero(mesh.neighbours < 0)
        local = directed_nodes(mesh.cell_type, mesh.order)[sides]
        self.nodes = mesh.cells[self.cells[:, None], local]
        self.facing = (
            self.nodes[:, [1, 0, 2][: local.shape[1]]] if mesh.cell_dim == 2 else self.nodes
        )
        self._points = mesh.points
        jacobian = mesh.map(centre(mesh.cell_type), self.cells)[1][:, 0]
        # The thickness, so that the two sides of a thin cell are never taken for one.
        size = determinant(jacobian) / np.linalg.norm(jacobian, axis=(1, 2)) ** (mesh.cell_dim - 1)
        self.tolerance = CLOSE * np.abs(size)

    def matches(self, shift: Array | float = 0.0, slack: float = 1.0) -> tuple[Array, Array]:
        """Return the pairs where the first facet, once shifted, lies face to face on the second."""
        own, facing = self._points[self.nodes] + shift, self._points[self.facing]
        tolerance = slack * self.tolerance
        # Sorting along a direction that no mesh favours leaves few candidates for each facet.
        direction = np.array([0.8191725133961645, 0.5735472022, 0.3819660113])[: own.shape[2]]
        wanted, offered = own[:, 0] @ direction, facing[:, 0] @ direction
        order = np.argsort(offered)
        begin = np.searchsorted(offered[order], wanted - 2 * tolerance)
        end = np.searchsorted(offered[order], wanted + 2 * tolerance, side="right")
        first, step = expand(end - begin)
        second = order[begin[first] + step]
        gap = np.abs(own[first] - facing[second]).max(axis=(1, 2), initial=0)
        close = (gap <= np.minimum(tolerance[first], tolerance[second])) & (first != second)
        return first[close], second[close]
