"""One V-cycle: Chebyshev's smoothing of all nodes, around GAMG on the vertices."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.multigrid.blocks import residual_of
from femfg.discretization.fem.solvers.multigrid.levels import Levels
from femfg.discretization.fem.solvers.petsc import PETSc

_SMOOTHINGS = 3
"""Before the coarse level, and again after it. Fewer cost more cycles than they save."""
_RANGE = 10.0
"""The smoothing damps eigenvalues down to the largest over this. Lower ones need the vertices."""
_LANCZOS, _MARGIN = 15, 1.05
"""So many steps find the largest eigenvalue to within this factor."""


class Cycle:
    """A symmetric, positive approximation of the inverse of Σ over ranks of ``matrix``. Collective.

    It smooths in single precision, with the matrix scaled to a unit diagonal. GAMG has the options
    under ``prefix``. A matrix near the mass matrix does without it, unless it is ``wanted``.
    """

    def __init__(self, levels: Levels, matrix: sparse.csr_array, prefix: str, wanted: bool) -> None:
        self._levels, self._comm, self._owned = levels, levels.fine.comm, levels.fine.owned
        self._scale = scale = levels.assemble(matrix.diagonal()) ** -0.5
        entries = matrix.data * scale[matrix.indices] * scale.repeat(np.diff(matrix.indptr))
        scaled = (entries.astype(np.float32), matrix.indices, matrix.indptr)
        self._residual = residual_of(sparse.csr_array(scaled, matrix.shape), levels.cells)
        least, most = self._spectrum()
        self._gamg = None
        if wanted or least < most / _RANGE:
            interpolation = levels.interpolation(matrix)
            self._gamg = PETSc.PC().create(self._comm)
            self._gamg.setOptionsPrefix(prefix)
            coarse = sparse.csr_array(interpolation.T) @ matrix @ interpolation
            self._gamg.setOperators(levels.coarse.matrix(coarse))
            self._gamg.setFromOptions()
            self._gamg.setUp()
            self._gamg.setUpOnBlocks()
            self._up = (sparse.diags_array(1 / scale) @ interpolation).astype(np.float32)
            self._down = sparse.csr_array(self._up.T)
            self._vectors = levels.coarse.vector(), levels.coarse.vector()
        count = _SMOOTHINGS * (2 if self._gamg is None else 1)
        roots = np.polynomial.chebyshev.chebpts1(count)
        roots = np.interp(roots, (-1, 1), (max(least, most / _RANGE), _MARGIN * most))
        self._weights: list[float] = (1 / roots).tolist()

    def _spectrum(self) -> tuple[float, float]:
        """Return the extreme eigenvalues of the scaled matrix, as Lanczos sees them from inside."""
        owned, fine = self._owned, self._levels.fine
        noise = fine.spread(np.random.default_rng(self._comm.rank).normal(size=owned))
        vector, last = noise.astype(np.float32), np.zeros(len(noise), np.float32)
        zero, diagonal, beside = last, list[float](), list[float]()
        while len(diagonal) < min(_LANCZOS, fine.sizes[1]):
            if (
                not (size := self._comm.allreduce(float(vector[:owned] @ vector[:owned])) ** 0.5)
                > 0
            ):
                break
            unit = vector / size
            vector = -self._levels.assemble(self._residual(zero, unit)) - size * last
            diagonal.append(self._comm.allreduce(float(vector[:owned] @ unit[:owned])))
            beside.append(size)
            vector, last = vector - diagonal[-1] * unit, unit
        values = linalg.eigvalsh_tridiagonal(diagonal, beside[1:])
        return float(values[0]), float(values[-1])

    def __call__(self, load: Array) -> Array:
        """Map a summed load to a solution, both at the owned nodes."""
        owned, scale = self._owned, self._scale[: self._owned]
        load = load * scale
        # Brought to 1, any load is within the range of single precision.
        size = self._comm.allreduce(max(load.max(initial=0), -load.min(initial=0)), MPI.MAX) or 1.0
        known = np.zeros(len(self._scale), np.float32)
        np.divide(load, size, out=known[:owned])
        x = self._levels.assemble(self._weights[0] * known)
        self._smooth(known, x, self._weights[1:])
        if self._gamg is not None:
            coarse, (given, solved) = self._levels.coarse, self._vectors
            given.array[:] = coarse.collect(self._down @ self._residual(known, x))
            self._gamg.apply(given, solved)
            x += self._up @ coarse.spread(solved.array_r).astype(np.float32)
            self._smooth(known, x, self._weights)
        np.multiply(x[:owned], scale, out=load)
        load *= size
        return load

    def _smooth(self, known: Array, x: Array, weights: list[float]) -> None:
        for weight in weights:
            change = self._levels.assemble(self._residual(known, x))
            change *= weight
            x += change
