"""Sparse Cholesky solves, on one rank or by substructuring on several."""

from __future__ import annotations

from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.cholesky import Cholesky, Supernodes
from femfg.discretization.fem.solvers.petsc import PETSc, aij
from femfg.discretization.fem.solvers.preonly import Inverse
from femfg.parallel import together


def elimination_order(element: Any, dofmap: Array, size: int, shared: Array) -> Array:
    """Return a nested dissection of the unshared unknowns, followed by the ``shared`` ones.

    Only the vertices are dissected. The nodes on an edge go just before the first of its ends, and
    those inside a cell before all.
    """
    corners = len(element.entity_dofs[0])
    vertices, ends = np.unique(dofmap[:, :corners], return_inverse=True)
    ends, inner = ends.reshape(-1, corners), ~np.isin(vertices, shared)
    pairs = (ends.repeat(corners, axis=1).ravel(), np.tile(ends, corners).ravel())
    graph = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(len(vertices),) * 2)
    turn = np.full(len(vertices), len(vertices))
    turn[np.flatnonzero(inner)[_dissection(graph[inner][:, inner])]] = np.arange(inner.sum())
    keys = np.full(size, -1)
    keys[vertices] = 2 * turn + 1
    if len(element.entity_dofs) > 2:
        for edge, nodes in zip(
            basix.topology(element.cell_type)[1], element.entity_dofs[1], strict=True
        ):
            keys[dofmap[:, nodes]] = 2 * turn[ends[:, edge]].min(axis=1, keepdims=True)
    order = np.argsort(keys, kind="stable")
    return np.concatenate([order[~np.isin(order, shared)], shared])


def _dissection(graph: sparse.csr_array) -> Array:
    if graph.shape[0] < 2:
        return np.arange(graph.shape[0])
    kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return np.array(aij(graph).getOrdering(kind)[0].getIndices())


class Substructures:
    """Makes the direct solvers of one space. Collective.

    Each rank factors its own part as LLᵀ with its shared unknowns last, so that the last block
    of L factors its Schur complement. A solve is then one forward substitution, one sum over
    the ranks on the interface, and one back substitution.

    ``order`` ends with this rank's shared unknowns, and ``places`` holds the position of each
    among all ``interface`` of them.
    """

    def __init__(self, comm: MPI.Comm, order: Array, places: Array, interface: int) -> None:
        self._comm = comm
        self._order = order
        self._places = places
        self._interface = interface
        self._known: list[Supernodes] = []

    def solver(self, matrix: sparse.csr_array, single: bool = False) -> Inverse:
        """Return the inverse of Σ over ranks of ``matrix``, perhaps in ``single`` precision."""
        inner = len(self._order) - len(self._places)
        shared = self._order[inner:]
        # A part that touches no wall is singular; its shared diagonal is doubled, then restored.
        extra = matrix.diagonal()[shared]
        if len(shared):
            matrix = matrix.copy()
            matrix[shared, shared] = 2 * extra
        with together(self._comm):
            structure = next((known for known in self._known if known.fits(matrix)), None)
            if structure is None:
                self._known.append(structure := Supernodes(matrix, self._order, inner))
            factor = Cholesky(structure, matrix, single)
        if not self._interface:
            return factor
        return partial(_solve, self._comm, factor, self._coupling(factor, extra))

    def _coupling(self, factor: Cholesky, extra: Array) -> Array:
        """Return this rank's last block of L, divided by the whole Schur complement's factor."""
        block = np.zeros((self._interface, len(self._places)))
        block[self._places] = factor.trailing()
        schur = block @ block.T
        schur[self._places, self._places] -= extra
        self._comm.Allreduce(MPI.IN_PLACE, schur)
        return np.ascontiguousarray(np.linalg.solve(np.linalg.cholesky(schur), block))


def _solve(comm: MPI.Comm, factor: Cholesky, coupling: Array, loads: Array, out: Array) -> None:
    shared = factor.forward(loads)
    joint = coupling @ shared
    comm.Allreduce(MPI.IN_PLACE, joint)
    shared[:] = coupling.T @ joint
    factor.backward(out)
