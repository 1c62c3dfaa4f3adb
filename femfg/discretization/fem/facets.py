"""A quadrature rule on some wall facets, and the maps between it and a finite element space."""

from __future__ import annotations

from dataclasses import replace

import basix
import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.lagrange import invert
from femfg.discretization.quantities import Sampler, require_finite
from femfg.discretization.space import apply
from femfg.mesh.reference import determinant, element, facet_corners, quadrature
from femfg.problem.fields.plain import Field
from femfg.problem.grid import Grid


class FacetQuadrature:
    """This rank's share of the ``facets``, which are rows (cell, local facet).

    Attributes:
        weights, normals: Of its points; the normals point outward, and have shape (dim, points).
        table: The map from coefficients to the points.
        lifts: For each axis, the map from g at the points to that component of R(g) at the space's
            own points. On each cell it is the polynomial with (R(g), τ) = ⟨g, τ·n⟩ for all τ.
        depth: The inverse of the map from g to R(g)·n. It is a length, about h / (degree + 1)².
        slopes: The map from coefficients to the normal derivative.
    """

    def __init__(self, space: FemSpace, facets: Array) -> None:
        grid, basis, mesh = space.grid, space.basis, space.grid.mesh
        assert grid.cells is not None and grid.reference is not None
        self.facets = facets
        local = np.full(len(mesh.cells), -1)
        local[grid.cells] = np.arange(len(grid.cells))
        cells, sides = facets[local[facets[:, 0]] >= 0].T
        reference, areas = _facet_rule(mesh.cell_type, basis.degree)
        (count, width), each = areas.shape[:2], np.arange(len(cells))

        # A grid has the same points in every cell, so it holds all facets, and weighs one.
        every = reference.reshape(-1, mesh.cell_dim)
        whole = Grid.on_cells(mesh, grid.comm, cells, (every, np.ones(len(every))))
        self._own = (((each * count + sides) * width)[:, None] + np.arange(width)).ravel()
        jacobian = mesh.map(every, cells)[1].reshape(-1, mesh.dim, mesh.cell_dim)[self._own]
        vectors = np.einsum("pji,pj->ip", invert(jacobian), areas[sides].reshape(-1, mesh.cell_dim))
        vectors *= determinant(jacobian)
        self.weights = np.linalg.norm(vectors, axis=0)
        self.normals = vectors / self.weights
        self.grid = replace(whole, weights=np.bincount(self._own, self.weights, len(whole.weights)))

        where = (cells.repeat(width), reference[sides].reshape(-1, mesh.cell_dim))
        self.table = basis.value_matrix(*where)[:, space.numbers]
        pairs = zip(self.normals, basis.gradient_matrices(*where), strict=True)
        along = [sparse.diags_array(normal) @ table for normal, table in pairs]
        self.slopes = sum(along[1:], along[0])[:, space.numbers]

        inside, on = (basis.element.tabulate(0, x)[0, :, :, 0] for x in (grid.reference, every))
        on = on.reshape(count, width, -1)[sides]
        points = (local[cells] * len(inside))[:, None] + np.arange(len(inside))
        mass = np.einsum("cp,pi,pj->cij", grid.weights[points], inside, inside)
        spread = np.linalg.solve(mass, on.swapaxes(1, 2))
        vectors = vectors.reshape(mesh.dim, len(cells), 1, width)
        own = np.arange(len(self.weights)).reshape(len(cells), width)
        size = len(self.weights)
        lifted = [inside @ spread * vector for vector in vectors]
        self.lifts = [_blocks(lift, points, own, (len(grid.weights), size)) for lift in lifted]
        normals = self.normals.reshape(mesh.dim, len(cells), width, 1)
        back = (on @ spread * vectors * normals).sum(axis=0)
        self.depth = _blocks(np.linalg.inv(back), own, own, (size, size))

    def values(self, coefficients: Array) -> Array:
        return apply(self.table, coefficients)

    def load(self, scalar: Array) -> Array:
        return apply(self.table.T, scalar * self.weights)

    def sample(self, sampler: Sampler, t: float) -> Array:
        """Return values at the points, which must be finite. Collective."""
        return require_finite(self.grid, sampler(self.grid, t), t)[..., self._own]

    def outward(self, components: tuple[Field, ...], t: float) -> Array:
        """Return the normal part of a user's vector. Collective."""
        on = self.grid.for_vector(len(components))
        vectors = self.grid.in_plane(np.array([part.values(on, t) for part in components]))
        return np.asarray((np.nan_to_num(vectors[:, self._own]) * self.normals).sum(axis=0))


def _facet_rule(cell_type: str, degree: int) -> tuple[Array, Array]:
    """Return degree + 1 points on each facet of the reference cell, and their n ds."""
    corners = element(cell_type, 1).points[facet_corners(cell_type)]
    normals = np.asarray(basix.cell.facet_outward_normals(basix.CellType[cell_type]))[:, None]
    if cell_type == "interval":
        return corners, normals
    along, weights = quadrature("interval", 2 * degree + 1)
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.linalg.norm(edges, axis=2, keepdims=True)
    return corners[:, :1] + along * edges, normals * lengths * weights[:, None]


def _blocks(
    entries: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the matrix with a dense block for each facet."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
