"""The stream function of a density, with walls and islands."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.space import LinearSolver
from femfg.problem.grid import Grid


class StreamFunction:
    """Solves (∇ψ, ∇v) + (ψ, v)/radius² = (q, v) + Σ Γ v(island). Collective.

    ψ is zero on outer walls and an unknown constant on each island. On a piece of the mesh with no
    outer wall, the mean is taken out of the load and of ψ. The map from load to ψ is symmetric,
    so T* uses it.

    ``outer`` and each of ``floating`` mark nodes. On a piece with no wall at all, one node stands
    in as a floating island, after the true ones. ``closed`` marks the nodes, and the floating
    islands, of each piece with no outer wall. ``volumes`` is the load of the constant 1.
    """

    def __init__(
        self,
        grid: Grid,
        matrix: sparse.csr_array,
        volumes: Array,
        outer: Array,
        floating: Array,
        closed: tuple[Array, Array],
        screened: bool,
        factorise: Callable[[sparse.csr_array], LinearSolver],
    ) -> None:
        self._grid = grid
        self._pieces, self._islands = 1.0 * closed[0], 1.0 * closed[1]
        self._means = self._pieces * volumes / grid.sum(self._pieces @ volumes)[:, None]
        self._free = 1.0 * ~(outer | floating.any(axis=0))
        keep, fixed = sparse.diags_array(self._free), (1 - self._free) * matrix.diagonal()
        self._solve = factorise(sparse.csr_array(keep @ matrix @ keep + sparse.diags_array(fixed)))
        # Without screening a closed piece's constant is arbitrary, so its first island stays 0.
        pinned = [] if screened else [islands.argmax() for islands in self._islands]
        self._lifted = np.delete(np.arange(len(floating)), pinned)
        lifts = 1.0 * floating[self._lifted]
        self._harmonics = lifts - self._solve(self._free * (lifts @ matrix))
        self._capacitance = grid.sum(self._harmonics @ matrix @ self._harmonics.T)

    def __call__(self, load: Array, circulation: Array | None = None) -> Array:
        circulations = np.zeros(self._islands.shape[1])
        if circulation is not None:
            circulations[: len(circulation)] = circulation
        if len(self._pieces):
            totals = self._grid.sum(load @ self._pieces.T) + self._islands @ circulations
            load = load - totals @ self._means
        psi = self._solve(self._free * load)
        if len(self._harmonics):
            island_loads = self._grid.sum(load @ self._harmonics.T) + circulations[self._lifted]
            psi += (
                np.linalg.solve(self._capacitance, island_loads[..., None])[..., 0]
                @ self._harmonics
            )
        if len(self._pieces):
            psi -= self._grid.sum(psi @ self._means.T) @ self._pieces
        return psi
