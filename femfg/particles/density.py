"""From particles to a density that is nowhere negative and keeps their mass.

Each particle is shared among the Bernstein polynomials of its cell, which are non-negative and
add up to 1, and each share is spread over its own polynomial. That smooths over about one node
spacing. Diffusion along the graph of the nodes then widens the kernel, where that is asked for.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.mesh.reference import element
from femfg.particles.cells import Cells, batches

KERNEL_SHARE = 0.25
"""The width of an ensemble's kernel, relative to the density's `spread`."""


class Smoother:
    """A kernel of standard deviation ``length``, or the mesh's own where that is wider."""

    def __init__(self, cells: Cells, length: float) -> None:
        from scipy.sparse.linalg import splu

        self._cells, self._dofs, self._size = cells, cells.basis.cell_dofs, cells.basis.size
        mesh, points = cells.mesh, cells.rule[0]
        self._at_rule, self._at_nodes = self._bernstein(points), self._bernstein(cells.nodes)
        self.volumes = self._assemble(cells.volumes @ self._at_rule)

        count = self._at_rule.shape[1]
        products = np.einsum("pi,pj->pij", self._at_rule, self._at_rule).reshape(len(points), -1)
        links = (cells.volumes @ products).reshape(-1, count, count)
        lattice = mesh.map(element(mesh.cell_type, cells.basis.degree).points)[0]
        gaps = sum((x[:, :, None] - x[:, None]) ** 2 for x in np.moveaxis(lattice, -1, 0))
        self._own = (links * gaps).sum(axis=(1, 2)) / links.sum(axis=(1, 2)) / mesh.cell_dim
        """The variance of the sharing and spreading, along an axis of each cell."""
        self._length, self._solve = length, None
        if (passes := np.maximum(length**2 / self._own - 1, 0)).any():
            rows, columns = self._dofs.repeat(count, axis=1), np.tile(self._dofs, count)
            weights = (links * passes[:, None, None] / 2).ravel()
            graph = sparse.csc_array((weights, (rows.ravel(), columns.ravel())))
            # An M-matrix, so its inverse is non-negative. Two half steps leave no cusp.
            matrix = sparse.diags_array(self.volumes + graph.sum(axis=1)) - graph
            self._solve = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve

    def _bernstein(self, reference: Array) -> Array:
        """Return the polynomials at reference points, (points, nodes), in the basis's order."""
        cell_type, degree = self._cells.mesh.cell_type, self._cells.basis.degree
        powers = np.rint(element(cell_type, degree).points * degree).astype(int)
        if cell_type == "triangle":
            powers = np.column_stack([powers, degree - powers.sum(axis=1)])
            factors, scale = [*reference.T, 1 - reference.sum(axis=1)], math.factorial(degree)
        else:
            powers = np.hstack([powers, degree - powers])
            factors = [*reference.T, *(1 - reference.T)]
            scale = math.factorial(degree) ** reference.shape[1]
        table = np.full((len(powers), len(reference)), float(scale))
        for factor, power in zip(factors, powers.T, strict=True):
            terms, positive = [np.ones(len(reference))], np.maximum(factor, 0)
            for k in range(1, degree + 1):
                terms.append(terms[-1] * positive / k)
            table *= np.array(terms)[power]
        return table.T

    def _assemble(self, local: Array) -> Array:
        return np.bincount(self._dofs.ravel(), local.ravel(), self._size)

    def shares(self, places: Array) -> Array:
        """Return how many of the particles fall to each polynomial. The ranks' shares add up."""
        total = np.zeros(self._size)
        for part in batches(len(places)):
            table = self._bernstein(self._cells.references(places[part]))
            dofs = self._dofs[places["cell"][part]]
            total += np.bincount(dofs.T.ravel(), table.T.ravel(), self._size)
        return total

    def shares_of(self, density: Array) -> Array:
        """Return the mass that falls to each polynomial, from a density's whole coefficients."""
        cells = self._cells
        return self._assemble((cells.at_rule(cells.local(density)) * cells.volumes) @ self._at_rule)

    def density(self, shares: Array) -> Array:
        """Return the whole coefficients, in the Lagrange basis, of the smoothed masses."""
        if self._solve is None:
            heights = shares / self.volumes
        else:
            heights = self._solve(self.volumes * self._solve(shares))
        coefficients = np.empty(self._size)
        coefficients[self._dofs] = heights[self._dofs] @ self._at_nodes.T
        return coefficients

    def norm(self, shares: Array) -> float:
        """Return the integral of the smoothed masses' absolute value."""
        cells = self._cells
        return float(cells.integrate(abs(cells.at_rule(cells.local(self.density(shares))))).sum())

    def width(self, density: Array) -> float:
        """Return the kernel's standard deviation where a density has its mass."""
        cells = self._cells
        masses = cells.integrate(abs(cells.at_rule(cells.local(density))))
        return math.sqrt(np.average(np.maximum(self._own, self._length**2), weights=masses))


def spread(cells: Cells, density: Array) -> float:
    """Return the standard deviation of the Gaussian that has this density's ∫q and ∫q²."""
    values = abs(cells.at_rule(cells.local(density)))
    volume = (values * cells.volumes).sum() ** 2 / (values**2 * cells.volumes).sum()
    return float(volume ** (1 / cells.mesh.cell_dim) / math.sqrt(4 * math.pi))
