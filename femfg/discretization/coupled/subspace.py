"""Lagrange elements on a game's mesh, as sparse maps from coefficients to the quadrature points."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.coupled.coefficients import Block
from femfg.discretization.lagrange import LagrangeBasis

if TYPE_CHECKING:
    from femfg.discretization.fem.space import FemSpace

type Table = sparse.csr_array
"""A map from coefficients to this rank's points."""


class Subspace:
    """The elements of a space, or with ``linear`` those of degree 1, in a global numbering."""

    def __init__(self, space: FemSpace, linear: bool) -> None:
        grid, basis = space.grid, space.basis
        assert grid.cells is not None and grid.reference is not None
        if linear:
            vertices = np.unique(grid.mesh.vertices, return_inverse=True)[1]
            basis = LagrangeBasis(grid.mesh, 1, vertices.reshape(grid.mesh.vertices.shape))
        self._space, self._basis, self.size = space, basis, basis.size

        def in_cells(reference: Array) -> tuple[Array, Array]:
            cells = np.asarray(grid.cells)
            return cells.repeat(len(reference)), np.tile(reference, (len(cells), 1))

        self.values = basis.value_matrix(*in_cells(grid.reference))
        self.gradients = basis.gradient_matrices(*in_cells(grid.reference))
        first = np.unique(space.functions.dofmap.list, return_index=True)[1]
        self.to_nodes = basis.value_matrix(*in_cells(space.basis.element.points))[first]
        """The map to the coefficients that this rank holds in the space."""

    @cached_property
    def streams(self) -> Table:
        """The stream functions among them: zero on outer walls, and constant on each island."""
        basis, columns = self._basis, np.arange(self.size)
        on_facet = np.array(basis.element.entity_closure_dofs[basis.mesh.cell_dim - 1])
        for wall in basis.mesh.walls:
            nodes = basis.cell_dofs[wall.facets[:, :1], on_facet[wall.facets[:, 1]]]
            columns[nodes] = nodes.min() if wall.island else -1
        rows = np.flatnonzero(columns >= 0)
        kept, columns = np.unique(columns[rows], return_inverse=True)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (self.size, len(kept)))

    def in_time(self, table: Table, levels: int) -> Table:
        """Return a table as `form` takes it."""
        table, copies = sparse.csr_array(table), np.arange(levels)[:, None]
        rows, columns = table.shape
        starts = np.append(0, table.indptr[1:] + copies * table.nnz)
        entries = np.tile(table.data, levels), (table.indices + copies * columns).ravel(), starts
        return sparse.csr_array(entries, shape=(levels * rows, levels * columns))

    def form(self, tests: list[Table], block: Block, trials: list[Table], weights: Array) -> Table:
        """Return this rank's part of Σ (factor × trial, test), with a block for each time."""
        sums: dict[int, Table] = {}
        for a, b, factor in block:
            weighted = sparse.diags_array((factor * weights).ravel()) @ trials[b]
            sums[a] = sums[a] + weighted if a in sums else weighted
        first, *others = (tests[a].T @ weighted for a, weighted in sums.items())
        return sparse.csr_array(sum(others, first))

    def mass(self, levels: int) -> Table:
        values, block = [self.in_time(self.values, levels)], [(0, 0, np.ones((levels, 1)))]
        return self.form(values, block, values, self._space.grid.weights)


class Diagonal(Subspace):
    """A space's own elements on this rank, with every form cut down to its diagonal."""

    def __init__(self, space: FemSpace) -> None:
        super().__init__(space, linear=False)
        self.values = self.values @ self.to_nodes.T
        self.gradients = [table @ self.to_nodes.T for table in self.gradients]
        self.size, self.to_nodes = space.size, sparse.eye_array(space.size, format="csr")

    def in_time(self, table: Table, levels: int) -> Table:
        return table

    def form(self, tests: list[Table], block: Block, trials: list[Table], weights: Array) -> Table:
        """Collective."""
        own = sum((factor * weights) @ (tests[a] * trials[b]) for a, b, factor in block)
        return sparse.diags_array(self._space.assemble(np.asarray(own)).ravel(), format="csr")
