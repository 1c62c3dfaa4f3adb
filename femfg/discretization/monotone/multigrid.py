"""A multigrid preconditioner for Newton's matrix over all times.

With the densities eliminated, that matrix is elliptic in space and time. So each coarser level
merges neighbouring vertices and pairs of steps, and takes the Galerkin product. An incomplete LU
factorisation smooths. It needs one level of fill, as with none it is unstable.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.petsc import aij

OPTIONS = (
    "-pc_type mg -pc_use_amat 0 -pc_mg_type kaskade -pc_mg_galerkin both "
    "-mg_levels_ksp_type richardson -mg_levels_ksp_max_it 1 "
    "-mg_levels_pc_type ilu -mg_levels_pc_factor_zeropivot 0 "
    "-mg_coarse_pc_type lu -mg_coarse_pc_factor_mat_solver_type mumps "
    "-mg_coarse_mat_mumps_icntl_14 200 -mg_coarse_mat_mumps_cntl_1 1e-6"
)
_COARSEST = 4000
"""The number of unknowns up to which a level is factored."""


def _pairs(graph: sparse.csr_array) -> sparse.csr_array:
    """Return the map from pairs of strongly joined vertices to the vertices."""
    edges = sparse.triu(graph, 1, format="coo")
    # Ties must not be broken by rounding, or the pairs on a uniform grid lose their order.
    order = np.argsort(-np.log(edges.data).round(1), kind="stable")
    partner = np.arange(graph.shape[0])
    for first, second in zip(edges.row[order].tolist(), edges.col[order].tolist(), strict=True):
        if partner[first] == first and partner[second] == second:
            partner[first], partner[second] = second, first
    return _membership(np.minimum(partner, np.arange(len(partner))))


def _membership(labels: Array) -> sparse.csr_array:
    columns = np.unique(labels, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), columns)))


def interpolations(stiffness: sparse.csr_array, dim: int, steps: int, free: Array) -> list[Any]:
    """Return PETSc's map from each level to the next finer one, the coarsest first.

    The unknowns are ordered by step, vertex and field. ``free`` has the shape (vertices, fields).
    """
    graph, maps = abs(stiffness), list[Any]()
    while steps * free.sum() > _COARSEST and len(free) > 1:
        in_space = sparse.eye_array(len(free), format="csr")
        for _ in range(dim):
            pairs = _pairs(graph)
            graph, in_space = (pairs.T @ graph @ pairs).tocsr(), in_space @ pairs
        if in_space.shape[1] > 0.9 * len(free):
            break
        in_time = _membership(np.arange(steps) // 2)
        coarse = in_space.T @ free > 0
        # An aggregate of fixed values alone keeps them, so that its equation is not empty.
        kept = free | (in_space @ ~coarse > 0)
        fields = sparse.kron(in_space, sparse.eye_array(free.shape[1]), format="csr")
        fields = sparse.diags_array(1.0 * kept.ravel()) @ fields
        fields.eliminate_zeros()
        maps.insert(0, aij(sparse.kron(in_time, fields, format="csr")))
        steps, free = in_time.shape[1], coarse
    return maps


def configure(preconditioner: Any, maps: list[Any], rows: Array) -> None:
    """Give PETSc the levels. The finest matrix has these factors on its ``rows``."""
    preconditioner.setType("mg")
    preconditioner.setMGLevels(len(maps) + 1)
    for level, interpolation in enumerate(maps, 1):
        preconditioner.setMGInterpolation(level, interpolation)
    # Coarse equations must be plain sums of the balances of mass.
    restriction = maps[-1].copy().transpose()
    factors = restriction.createVecRight()
    factors.array[:] = 1 / rows
    restriction.diagonalScale(R=factors)
    preconditioner.setMGRestriction(len(maps), restriction)
