"""A space's nodes, and the space of degree 1 among them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.lagrange import lagrange_element

_ROUNDING = 1e-12
"""A basis function that is smaller at a node vanishes there."""


class Levels:
    """``cells`` lists the nodes of this rank's cells, in their ``element``'s order. Collective.

    ``fine`` lays out all nodes, and ``coarse`` the vertices.
    """

    def __init__(self, fine: Layout, element: Any, cells: Array) -> None:
        self.fine, self.cells = fine, cells
        linear = lagrange_element(element.cell_type.name, 1)
        table = linear.tabulate(0, element.points)[0, :, :, 0]
        table[abs(table) < _ROUNDING] = 0
        self._vertices, corners = np.unique(cells[:, : linear.dim], return_inverse=True)
        self.coarse = fine.subset(self._vertices)
        cell, place = np.divmod(np.unique(cells, return_index=True)[1], element.dim)
        columns = corners.reshape(-1, linear.dim)[cell].ravel()
        entries = (table[place].ravel(), (np.arange(len(cell)).repeat(linear.dim), columns))
        self._interpolation = sparse.coo_array(entries, shape=(len(cell), len(self._vertices)))
        self._shared = np.flatnonzero(fine.assemble(np.ones(len(cell))) > 1)
        self._interface = fine.subset(self._shared)

    def assemble(self, load: Array) -> Array:
        """Add the ranks' parts up in place, in any precision."""
        if self.fine.comm.size > 1:
            load[self._shared] = self._interface.assemble(load[self._shared])
        return load

    def interpolation(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the map from the vertices to all nodes, for this rank's part of a matrix.

        A node that the matrix couples to no other has a fixed value, and is kept apart.
        """
        free = self.assemble(1.0 * (np.diff(matrix.indptr) > 1)) > 0
        whole = self._interpolation
        node, vertex = whole.row, self._vertices[whole.col]
        kept = (whole.data != 0) & ((free[node] & free[vertex]) | (node == vertex))
        return sparse.csr_array((whole.data[kept], (node[kept], whole.col[kept])), whole.shape)
