"""The vertices of linear elements, as a space whose quadrature points are its nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.facets import FacetQuadrature
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.monotone.laplacian import monotone_laplacian
from femfg.discretization.monotone.stencil import one_sided_differences
from femfg.discretization.quantities import Cells, Coordinate, Sampler
from femfg.discretization.space import Composed, LinearSolver, apply


class Vertices:
    """A `femfg.discretization.quantities.Region` that lumps the cells, or some facets.

    Data are averaged against each vertex's basis function, which keeps their sign and their mass.
    """

    def __init__(self, elements: FemSpace, region: Cells | FacetQuadrature) -> None:
        self._region = region
        self._places = replace(
            elements.grid, points=elements.nodes.T, weights=np.ones(elements.size), cells=None
        )
        self.weights = np.maximum(region.load(np.ones(len(region.weights))), 0)
        # Rounding leaves a trace of a facet's weight on the vertices across from it.
        if isinstance(region, FacetQuadrature):
            self.weights *= region.table.max(axis=0).toarray().ravel() > 0.5
        self._inverse = np.divide(1, self.weights, where=self.weights > 0, out=0 * self.weights)

    def values(self, coefficients: Array) -> Array:
        return coefficients

    def load(self, scalar: Array) -> Array:
        return np.asarray(scalar * self.weights)

    def average(self, values: Array) -> Array:
        """Return the means of values at the points of the region that it lumps."""
        return np.asarray(self._region.load(np.ascontiguousarray(values, float)) * self._inverse)

    def sample(self, sampler: Sampler, t: float) -> Array:
        if isinstance(sampler, Coordinate):  # It has no mean across a periodic seam.
            return sampler(self._places, t)
        return self.average(self._region.sample(sampler, t))


class VertexSpace(Composed):
    """A `femfg.discretization.space.Space` with a lumped mass matrix, on one rank.

    Its `gradients` are the means of the cells' ones. Transport takes the one-sided ``stencil``.
    """

    stiffest = np.inf
    inexact_solves = False

    def __init__(self, elements: FemSpace) -> None:
        grid = elements.grid
        self._elements = elements
        self.size = self.dofs = elements.size
        self.nodes, self.basis, self.owned = elements.nodes, elements.basis, elements.owned
        self.export, self.assemble = elements.export, elements.assemble
        self.stream_solver = elements.stream_solver
        self.cells = Vertices(elements, Cells(elements))
        self.lumped = self.cells.weights
        self.spacing = self.cells.average(elements.spacing)
        self.grid = replace(
            grid, points=self.nodes.T, weights=self.lumped, cells=None, reference=None
        )
        if grid.normals is not None:
            normals = self.cells.average(grid.normals)
            vars(self.grid)["normals"] = normals / np.linalg.norm(normals, axis=0)

        self.vertices = np.empty_like(elements.functions.dofmap.list)
        """Those of each cell of the mesh."""
        self.vertices[grid.cells] = elements.functions.dofmap.list
        self.stencil = one_sided_differences(grid.mesh, self.vertices)
        self.laplacian = monotone_laplacian(grid.mesh, self.vertices)
        incidence, conductances, _ = self.laplacian
        self.stiffness = (incidence.T @ sparse.diags_array(conductances) @ incidence).tocsr()
        values, *slopes = elements.tables
        means = sparse.diags_array(1 / self.lumped) @ values.T @ sparse.diags_array(grid.weights)
        self.gradient_tables = [(means @ slope).tocsr() for slope in slopes]

    def values(self, coefficients: Array) -> Array:
        return coefficients

    def gradients(self, coefficients: Array) -> Array:
        return np.array([apply(table, coefficients) for table in self.gradient_tables])

    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array:
        return self._load(self.gradient_tables, scalar, vector)

    def differences(self, coefficients: Array) -> Array:
        return np.array([apply(table, coefficients) for table in self.stencil.differences])

    def difference_load(self, scalar: Array | None, vector: Array | None) -> Array:
        """Return the same as `load`, with the one-sided differences in the gradient's place."""
        return self._load(self.stencil.differences, scalar, vector)

    def _load(
        self, tables: list[sparse.csr_array], scalar: Array | None, vector: Array | None
    ) -> Array:
        pairs = () if vector is None else zip(tables, vector, strict=True)
        load = sum(apply(table.T, component * self.lumped) for table, component in pairs)
        return np.asarray(load if scalar is None else load + scalar * self.lumped)

    def solver(self, shift: float, inexact: bool = False) -> LinearSolver:
        if not shift:
            return lambda load: load / self.lumped
        matrix = sparse.diags_array(self.lumped) + shift * self.stiffness
        return self._elements.factorise(matrix.tocsr(), keep_mass=True)
