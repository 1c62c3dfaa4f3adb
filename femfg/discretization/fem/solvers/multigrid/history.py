"""First guesses from earlier solutions, for loads that change smoothly from one to the next."""

from __future__ import annotations

import math

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.arrays import Array

_MOST, _KEPT = 48, 36
"""The basis grows to so many vectors, and is then cut down to its principal ones."""
_NEW = 1e-4
"""The least share of a correction's energy that is new. Less could not be made orthogonal."""


class History:
    """A basis of earlier solutions, orthonormal in the energy of Σ ``matrix``. Collective.

    This is Fischer's projection. PETSc's forgets all when it is full, and this one the least used.
    """

    def __init__(self, comm: MPI.Comm, matrix: sparse.csr_array) -> None:
        self._comm, self._matrix = comm, matrix
        self._basis, self._count = np.empty((_MOST, matrix.shape[0])), 0
        self._shares = np.zeros((2 * _MOST, _MOST))
        """The latest solutions in the basis, at unit length."""
        self._guess = np.zeros(0)

    def guess(self, load: Array) -> tuple[Array, float]:
        """Return the best solution within the basis, and its norm in the energy."""
        basis = self._basis[: self._count]
        self._guess = self._comm.allreduce(basis @ load)
        return self._guess @ basis, float(np.linalg.norm(self._guess))

    def learn(self, correction: Array) -> None:
        """Take in what the last guess lacked."""
        basis, image = self._basis[: self._count], self._matrix @ correction
        products = self._comm.allreduce(np.append(basis @ image, correction @ image))
        known, energy = products[:-1], products[-1]
        if not (new := energy - known @ known) > _NEW * energy:
            return
        self._basis[self._count] = (correction - known @ basis) / math.sqrt(new)
        self._count += 1
        shares = np.append(self._guess + known, math.sqrt(new))
        self._shares = np.roll(self._shares, 1, axis=0)
        self._shares[0] = np.pad(shares / np.linalg.norm(shares), (0, _MOST - self._count))
        if self._count == _MOST:
            # Every rank must have the same vectors, to their signs.
            principal = self._comm.bcast(np.linalg.svd(self._shares)[2][:_KEPT])
            self._basis[:_KEPT], self._count = principal @ self._basis, _KEPT
            self._shares = np.pad(self._shares @ principal.T, ((0, 0), (0, _MOST - _KEPT)))
