"""The accelerated fixed point that solves one time step."""

from __future__ import annotations

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array

_DEPTH = 24
_BLOW_UP = 1e8
_ROUNDING = _RIDGE = 1e-12
_ONES = np.ones(_DEPTH)


class FixedPoint:
    """Anderson's method for x = update(x). On a linear map it is GMRES. Collective."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm = comm if comm.size > 1 else None
        self._images, self._residuals = np.empty((2, _DEPTH, size))
        self._gram = np.empty((_DEPTH, _DEPTH))

    def __call__(
        self, update: Callable[[Array], Array], x: Array, weights: Array, tolerance: float, cap: int
    ) -> Array | None:
        """Return an image of ``update`` that moved by under ``tolerance``, or None.

        ``weights`` multiply the residual before its Euclidean norm is taken.
        """
        shape, first, best, since = x.shape, math.inf, math.inf, 0
        for count in range(cap):
            image, slot, used = update(x), count % _DEPTH, min(count + 1, _DEPTH)
            residual = self._residuals[slot]
            np.subtract(image, x, out=(shaped := residual.reshape(shape)))
            shaped *= weights
            products = self._residuals[:used].dot(residual)
            if self._comm is not None:
                self._comm.Allreduce(MPI.IN_PLACE, products)
            norm = math.sqrt(products[slot])
            if norm <= tolerance:
                return image
            first = norm if count == 0 else first
            if not norm < _BLOW_UP * max(first, tolerance):
                return None
            best, since = (norm, 0) if norm < 0.9 * best else (best, since + 1)
            if since >= 3 and norm < _ROUNDING * self._norm(image * weights):
                return image
            if since >= _DEPTH:
                return None
            self._images[slot] = image.ravel()
            products[slot] *= 1 + _RIDGE
            self._gram[slot, :used] = self._gram[:used, slot] = products
            x = image if count == 0 else self._mixture(used).dot(self._images[:used]).reshape(shape)
        return None

    def _norm(self, x: Array) -> float:
        square = float(np.vdot(x, x))
        return math.sqrt(square if self._comm is None else self._comm.allreduce(square))

    def _mixture(self, used: int) -> Array:
        """Return the shares, which add up to 1, that make the mixed residual least."""
        gram = self._gram[:used, :used]
        if used == 2:
            (a, b), (_, c) = gram.tolist()
            share = (c - b) / (a - 2 * b + c)
            return np.array([share, 1 - share])
        shares = np.linalg.solve(gram, _ONES[:used])
        return np.asarray(shares / shares.dot(_ONES[:used]))
