"""The Laplacian of space and time, inverted through the eigenvectors of time."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from femfg.arrays import Array
from femfg.discretization.convex.equation import Equation
from femfg.discretization.space import LinearSolver

_RUNG = 2**0.5
"""Shifts are rounded up to powers of this, so that all modes share a few factorisations."""
_SHIFTS = (1e-12, 1e4)
"""The least and the greatest shift, over the square of the domain's extent. The greatest belongs
to the mode that is constant in time, and fixes the constant that an exact target leaves free."""


class Laplacian:
    """Inverts an operator whose energy is at least, and for D = 0 nearly,

        ∫∫ (∂φ/∂t + DΔφ)² + speed² |∇φ|² dx dt + ``end`` ∫ φ(T)² dx.

    The square's cross term is D ∫ |∇φ(0)|² − |∇φ(T)|² dx. Without its negative part, and with
    ∇φ(0) counted among the gradients, two matrices in time are left. In their common
    eigenvectors the operator is a M + b (speed² K + D² K M⁻¹ K), and that is at most a product of
    two matrices M + shift K. Collective.
    """

    def __init__(self, equation: Equation, end: float) -> None:
        self._equation, self._space = equation, equation.space
        change, mean = equation.change.toarray(), equation.mean.toarray()
        weights = equation.weights[:, None]
        self._in_time, self._in_space = change.T @ (change * weights), mean.T @ (mean * weights)
        self._in_time[-1, -1] += end * equation.last
        self._cross = np.diag(np.maximum(-2 * (change * mean * weights).sum(axis=0), 0))
        self._solvers: dict[float, LinearSolver] = {}

    def tune(self, speed: float) -> None:
        """Set the speed. It must be set before the first solve."""
        diffusion, square = self._equation.diffusion, self._equation.time.duration**2
        least, most = np.multiply(_SHIFTS, np.ptp(self._space.grid.mesh.bounds, axis=1).max() ** 2)
        slopes = self._in_space + diffusion / speed**2 * self._cross
        # Every rank must have the same modes, to their signs.
        comm = self._space.grid.comm
        b, self._modes = comm.bcast(linalg.eigh(slopes, self._in_time * square + slopes))
        self._rates = np.maximum((1 - b) / square, b * speed**2 / most)
        ratio = np.maximum(b / self._rates, least / speed**2)
        half, product = speed**2 * ratio / 2, diffusion**2 * ratio
        first = np.maximum(half + np.sqrt(np.maximum(half**2 - product, 0)), np.sqrt(product))
        shifts = np.array([first, product / first] if diffusion else [first])
        self._shifts = _RUNG ** np.ceil(np.log(shifts) / np.log(_RUNG))
        wanted = np.unique(self._shifts).tolist()
        self._solvers = {shift: self._solvers[shift] for shift in wanted if shift in self._solvers}
        self._solvers |= {s: self._space.solver(s) for s in wanted if s not in self._solvers}

    def solve(self, load: Array) -> Array:
        """Return the coefficients that answer a load, both with shape (levels, nodes)."""
        modes = (self._modes / self._rates).T @ load
        for factor, shifts in enumerate(self._shifts):
            if factor:
                modes = (self._space.mass @ modes.T).T
            for shift in np.unique(shifts):
                modes[shifts == shift] = self._solvers[shift](modes[shifts == shift])
        return np.asarray(self._modes @ modes)
