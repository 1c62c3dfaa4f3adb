"""Conserving mass with a solver that is not exact."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.space import LinearSolver


def conserving(solve: LinearSolver, matrix: sparse.csr_array, comm: MPI.Comm) -> LinearSolver:
    """Add the constant to each solution that makes its residual sum to zero. Collective.

    ``matrix`` is this rank's part of the one that ``solve`` inverts.
    """
    sums = matrix @ np.ones(matrix.shape[0])
    total = comm.allreduce(sums.sum())

    def corrected(load: Array) -> Array:
        solved = solve(load)
        lost = np.array(load.sum(axis=-1) - solved @ sums)[..., None]
        comm.Allreduce(MPI.IN_PLACE, lost)
        solved += lost / total
        return solved

    return corrected
