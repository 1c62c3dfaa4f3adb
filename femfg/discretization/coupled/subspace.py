"""Lagrange elements on a game's mesh, as sparse maps from coefficients to the quadrature points."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.lagrange import LagrangeBasis
from femfg.discretization.space import curl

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

    def curls(self) -> list[Table]:
        """Return the maps from a stream function to each component of its velocity."""
        grid = self._space.grid
        axes = np.eye(grid.dim)[..., None] + np.zeros(len(grid.weights))
        tables = []
        for factors in curl(axes, grid.normals):
            pairs = zip(factors, self.gradients, strict=True)
            parts = [sparse.diags_array(factor) @ gradient for factor, gradient in pairs]
            tables.append(sum(parts[1:], parts[0]))
        return tables

    def in_time(self, table: Table, levels: int) -> Table:
        """Return a table as `form` takes it."""
        return sparse.kron(sparse.eye_array(levels), table, format="csr")

    def form(self, test: Table, factor: Array, trial: Table) -> sparse.csr_array:
        """Return this rank's part of (factor × trial, test), with a block for each time."""
        weighted = sparse.diags_array((factor * self._space.grid.weights).ravel())
        return sparse.csr_array(test.T @ (weighted @ trial))


class Diagonal(Subspace):
    """A space's own elements on this rank, with every form cut down to its diagonal."""

    def __init__(self, space: FemSpace) -> None:
        super().__init__(space, linear=False)
        self.values = self.values @ self.to_nodes.T
        self.gradients = [table @ self.to_nodes.T for table in self.gradients]
        self.size, self.to_nodes = space.size, sparse.eye_array(space.size, format="csr")

    def in_time(self, table: Table, levels: int) -> Table:
        return table

    def form(self, test: Table, factor: Array, trial: Table) -> sparse.csr_array:
        """Collective."""
        own = (factor * self._space.grid.weights) @ (test * trial)
        return sparse.diags_array(self._space.assemble(own).ravel(), format="csr")
