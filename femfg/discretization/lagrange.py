"""A Lagrange basis in a numbering that does not depend on the ranks. Results are held in it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.mesh import Locator, MeshData, SurfaceLocator


def lagrange_element(cell_type: str, degree: int) -> Any:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant.gll_warped
    )


def invert(jacobian: Array) -> Array:
    """Invert the Jacobians in the last two axes. That of a surface gets its left inverse."""
    if jacobian.shape[-2] > jacobian.shape[-1]:
        transposed = jacobian.swapaxes(-1, -2)
        return invert(transposed @ jacobian) @ transposed
    if jacobian.shape[-1] == 1:
        return 1 / jacobian
    (a, b), (c, d) = np.moveaxis(jacobian, (-2, -1), (0, 1))
    return np.moveaxis(np.array([[d, -b], [-c, a]]) / (a * d - b * c), (0, 1), (-2, -1))


@dataclass(frozen=True, eq=False)
class LagrangeBasis:
    """``cell_dofs`` lists the unknowns of each cell of the whole mesh, in Basix's order."""

    mesh: MeshData
    degree: int
    cell_dofs: Array

    @cached_property
    def size(self) -> int:
        return int(self.cell_dofs.max()) + 1

    @cached_property
    def element(self) -> Any:
        return lagrange_element(self.mesh.cell_type, self.degree)

    @cached_property
    def locator(self) -> Locator | SurfaceLocator:
        return SurfaceLocator(self.mesh) if self.mesh.is_surface else Locator(self.mesh)

    def value_matrix(self, cells: Array, reference: Array) -> sparse.csr_array:
        """Return the map from coefficients to values at one reference point in each cell."""
        return self._matrix(cells, self.element.tabulate(0, reference)[0, :, :, 0])

    def gradient_matrices(self, cells: Array, reference: Array) -> list[sparse.csr_array]:
        """Return the maps to each component of the gradient at the same points."""
        inverse = invert(self.mesh.map_each(reference, cells)[1])
        table = np.einsum("pji,jpn->ipn", inverse, self.element.tabulate(1, reference)[1:, :, :, 0])
        return [self._matrix(cells, component) for component in table]

    def _matrix(self, cells: Array, table: Array) -> sparse.csr_array:
        rows, width = len(cells), self.cell_dofs.shape[1]
        entries = (table.ravel(), self.cell_dofs[cells].ravel(), np.arange(rows + 1) * width)
        return sparse.csr_array(entries, shape=(rows, self.size))
