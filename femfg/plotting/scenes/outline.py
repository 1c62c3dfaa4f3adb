"""The edge of a 2D mesh: its walls, and the land beyond them."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from femfg.arrays import Array
from femfg.mesh import MeshData
from femfg.mesh.chart import Chart
from femfg.mesh.graph import pair_keys, partners
from femfg.mesh.reference import element, facet_corners, ring


class Outline:
    """The edge of the mesh in its chart, as it lies before periodic sides are joined.

    Attributes:
        loops: Closed curves, each with the domain on its left.
        bounds: The least and greatest coordinate on each axis, (2, 2).
    """

    def __init__(self, mesh: MeshData) -> None:
        facets, order = facet_corners(mesh.cell_type), ring(mesh.cell_type).tolist()
        corners = np.asarray(element(mesh.cell_type, 1).points)
        keys = pair_keys(mesh.cells[:, facets].astype(np.int64))
        alone = partners(keys.ravel()).reshape(keys.shape) < 0
        along = np.linspace(0, 1, 2 if mesh.order == 1 and mesh.projection is None else 9)[:, None]
        curves, ends, numbers = [], [], []
        for facet, (a, b) in enumerate(facets):
            if order[order.index(b) - 1] != a:
                a, b = b, a
            cells = np.flatnonzero(alone[:, facet])
            curves.append(mesh.map((1 - along) * corners[a] + along * corners[b], cells)[0])
            ends.append(mesh.cells[cells][:, [a, b]])
            numbers.append(cells * len(facets) + facet)
        edge = Chart(mesh)(np.concatenate(curves))
        self._edge, self._numbers, self._sides = edge, np.concatenate(numbers), len(facets)
        self.loops = [edge[chain].reshape(-1, 2) for chain in _chains(np.concatenate(ends))]
        self.bounds = np.column_stack([edge.min(axis=(0, 1)), edge.max(axis=(0, 1))])

    def along(self, facets: Array) -> Array:
        """Return points along some of the walls, given as rows (cell, local facet)."""
        return self._edge[np.isin(self._numbers, facets @ [self._sides, 1])]

    def land(self) -> list[Array]:
        """Return closed curves that wind round everything nearby but the domain."""
        (left, right), (bottom, top) = self.bounds + np.diff(self.bounds) * [-1, 1]
        frame = [(left, bottom), (left, top), (right, top), (right, bottom), (left, bottom)]
        return [np.array(frame), *self.loops]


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
