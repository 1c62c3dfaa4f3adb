"""The edge of a 2D mesh: its walls, and the region outside them."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from femfg.arrays import Array
from femfg.mesh import MeshData
from femfg.mesh.chart import Chart
from femfg.mesh.facets import directed_nodes
from femfg.mesh.graph import pair_keys, partners
from femfg.mesh.reference import element


def facet_curves(mesh: MeshData, facets: Array, count: int) -> Array:
    """Return points along facets, given as rows (cell, local facet). The cell is on the left."""
    ends = element(mesh.cell_type, 1).points[directed_nodes(mesh.cell_type, 1)[facets[:, 1]]]
    reference = np.linspace(ends[:, 0], ends[:, 1], count, axis=1).reshape(-1, 2)
    return mesh.map_each(reference, facets[:, 0].repeat(count))[0].reshape(-1, count, mesh.dim)


class Outline:
    """The edge of the mesh in its chart, as it lies before periodic sides are joined.

    Attributes:
        exterior: Closed curves that wind round everything nearby but the domain.
        bounds: The least and greatest coordinate on each axis, (2, 2).
    """

    def __init__(self, mesh: MeshData) -> None:
        self._mesh = mesh
        ends = mesh.cells[:, directed_nodes(mesh.cell_type, 1)]
        alone = partners(pair_keys(ends).ravel()).reshape(ends.shape[:2]) < 0
        edge = self.along(np.argwhere(alone))
        loops = [edge[chain].reshape(-1, 2) for chain in _chains(ends[alone])]
        self.bounds = np.column_stack([edge.min(axis=(0, 1)), edge.max(axis=(0, 1))])
        (left, right), (bottom, top) = self.bounds + np.diff(self.bounds) * [-1, 1]
        frame = [(left, bottom), (left, top), (right, top), (right, bottom), (left, bottom)]
        self.exterior = [np.array(frame), *loops]

    def along(self, facets: Array) -> Array:
        """Return points along some of the walls, given as rows (cell, local facet)."""
        straight = self._mesh.order == 1 and self._mesh.projection is None
        return Chart(self._mesh)(facet_curves(self._mesh, facets, 2 if straight else 9))


def _chains(ends: Array) -> list[list[int]]:
    """Join directed edges, given as (first node, last node), into closed chains."""
    leaving = defaultdict(list)
    for edge, start in enumerate(ends[:, 0].tolist()):
        leaving[start].append(edge)
    chains = []
    for node in list(leaving):
        chain = []
        while leaving[node]:
            chain.append(leaving[node].pop())
            node = int(ends[chain[-1], 1])
        if chain:
            chains.append(chain)
    return chains
