"""The monotone scheme as a family of equations, from an easy game to the one that was asked."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.monotone.chain import MarkovChain
from femfg.discretization.monotone.jacobian import Jacobian
from femfg.discretization.monotone.linear import NewtonSolver
from femfg.discretization.monotone.marching import solve_fokker_planck, solve_hjb

_EMPTY = 0.1
"""Errors of φ count everywhere as if there were this share of the mean density."""
_EXACT = 1e-10


class MonotoneSystem:
    """A `femfg.iteration.path_following.Homotopy`, whose parameter is the regularisation."""

    def __init__(self, chain: MarkovChain) -> None:
        self._chain = chain
        self.jacobian = Jacobian(chain)
        self.linear = NewtonSolver(chain, self.jacobian)
        self.decoupled = chain.game.decoupled
        self.steady = chain.time.steady

    @property
    def parameter(self) -> float:
        return self._chain.regularisation

    @parameter.setter
    def parameter(self, value: float) -> None:
        self._chain.regularisation = value

    def penalise(self, weight: float, anchor: Array) -> None:
        self._chain.proximal = (weight, anchor) if weight else None

    def residual(self, state: Array) -> Array:
        return self._chain.residuals(state)

    def first_guess(self) -> Array:
        """Return the state with no control."""
        return self.advance(
            solve_fokker_planck(self._chain, self.jacobian, self._chain.still()), None
        )

    def sweep(self) -> Array:
        """Return the best response to the initial density."""
        chain = self._chain
        best = solve_hjb(chain, self.jacobian, chain.still(), _EXACT)
        return chain.impose(solve_fokker_planck(chain, self.jacobian, best))

    def advance(self, state: Array, step: Array | None = None) -> Array:
        """Return a state after a step, with the mass of that step and no density below zero."""
        chain = self._chain
        moved = state.copy() if step is None else chain.moved(state, step)
        density = moved[0, :, 1:]
        kept = np.maximum(density, 0)
        wanted, found = density @ chain.volumes, kept @ chain.volumes
        share = np.divide(wanted, found, out=np.ones(found.shape), where=found > 0)
        density[:] = kept * np.maximum(share, 0.5)[..., None]
        for row, piece in chain.closed_pieces:
            volumes = piece * chain.volumes
            mean = np.average(moved[1, row, 0], weights=volumes)
            moved[1, row, 0] -= mean * piece
            moved[1, row, 1] += mean * piece * chain.rates[1, row, 0]
            if mass := density[row, 0] @ volumes:  # Rounding over κ would move it.
                density[row, 0, piece] *= chain.initial[row] @ volumes / mass
        return chain.impose(moved)

    def norm(self, state: Array, step: Array) -> float:
        """Return the mean relative change of q or of ∇φ, for the part that changes the most."""
        chain, scales = self._chain, self._chain.scales
        weights = np.outer(chain.time.widths / chain.time.widths.sum(), chain.volumes)
        area, q = chain.volumes.sum(), state[0, :, 1:]
        masses = np.maximum((q * weights).sum(axis=(1, 2)), 1e-6 * scales.peak * area)
        change = step[0].copy()
        for row, piece in chain.closed_pieces:  # `advance` takes a change of mass back.
            volumes = piece * chain.volumes
            change[row] -= piece * q[row] * (change[row] @ volumes) / (q[row, 0] @ volumes or 1.0)
        moved = (abs(change) * weights).sum(axis=(1, 2)) / masses
        weights = weights * (q / masses[:, None, None] + _EMPTY / area)

        def slope(value: Array) -> Array:
            sizes = np.linalg.norm(chain.space.differences(value), axis=0)
            return np.asarray((sizes * weights).sum(axis=(1, 2)))

        turned = slope(step[1]) / (slope(state[1, :, :-1]) + _EMPTY * scales.slope)
        return float(np.max([moved, turned]))

    def finish(self, state: Array) -> tuple[Array, float]:
        """Return the state whose density its control moves exactly, and how far that is."""
        if self.steady:  # With no diffusion, the control alone need not determine the density.
            return state, 0.0
        exact = solve_fokker_planck(self._chain, self.jacobian, state)
        return exact, self.norm(state, (exact - state)[:, :, 1:])
