"""The whole matrix of a time step, for a velocity that crosses many cells in it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.diffusion import DiffusionOperator
from femfg.discretization.fem.solvers.factors import Factors
from femfg.discretization.fem.space import FemSpace


class AdvectiveSolver:
    """Inverts M + shift K − (hb q, ∇v), or for a ``backward`` step its transpose. Collective."""

    def __init__(
        self, space: FemSpace, diffusion: DiffusionOperator, shift: float, hb: Array, backward: bool
    ) -> None:
        (values, *gradients), self._factors = space.tables, []
        self._to_nodes = sparse.eye_array(space.dofs, format="csr")[space.numbers]
        for row, stiffness in enumerate(diffusion.matrices or ()):
            matrix = space.mass + shift * stiffness
            for part, table in zip(hb, diffusion.boundaries.lifted(row, gradients), strict=True):
                weights = sparse.diags_array(part[row % len(part), 0] * space.grid.weights)
                matrix = matrix - table.T @ weights @ values
            whole = self._to_nodes.T @ (matrix.T if backward else matrix) @ self._to_nodes
            arguments = (space.grid.comm, sparse.csr_array(whole), space.grid.mesh.cell_dim)
            self._factors.append(Factors(*arguments, space.petsc_options, "advection"))

    def __call__(self, load: Array) -> Array:
        pairs = zip(self._factors, load[:, 0] @ self._to_nodes, strict=True)
        return np.array([self._to_nodes @ factors(row) for factors, row in pairs])[:, None]
