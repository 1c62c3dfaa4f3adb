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

    ψ is zero on outer walls and an unknown constant on each island. With no outer wall the
    mean is taken out of the load and of ψ. The map from load to ψ is symmetric, so T* uses it.

    ``outer`` and each of ``floating`` mark nodes. With no wall at all, one node stands in as a
    floating island. ``volumes`` is the load of the constant 1.
    """

    def __init__(
        self,
        grid: Grid,
        matrix: sparse.csr_array,
        volumes: Array,
        outer: Array,
        floating: Array,
        screened: bool,
        factorise: Callable[[sparse.csr_array], LinearSolver],
    ) -> None:
        self._grid, self._volumes = grid, volumes
        self._closed = not grid.sum(outer.sum())
        self._measure = float(grid.sum(volumes.sum()))
        self._free = 1.0 * ~(outer | floating.any(axis=0))
        keep, fixed = sparse.diags_array(self._free), (1 - self._free) * matrix.diagonal()
        self._solve = factorise(sparse.csr_array(keep @ matrix @ keep + sparse.diags_array(fixed)))
        # Without screening the constant is arbitrary, so the first island is held at zero.
        self._held = int(self._closed and not screened)
        lifts = 1.0 * floating[self._held :]
        self._harmonics = lifts - self._solve(self._free * (lifts @ matrix))
        self._capacity = grid.sum(self._harmonics @ matrix @ self._harmonics.T)

    def __call__(self, load: Array, circulation: Array | None = None) -> Array:
        if self._closed:
            total = self._grid.sum(load.sum(axis=-1))
            total = total if circulation is None else total + circulation.sum()
            load = load - np.multiply.outer(total / self._measure, self._volumes)
        psi = self._solve(self._free * load)
        if len(self._harmonics):
            charges = self._grid.sum(load @ self._harmonics.T)
            if circulation is not None and len(circulation):
                charges = charges + circulation[self._held :]
            psi += np.linalg.solve(self._capacity, charges[..., None])[..., 0] @ self._harmonics
        if self._closed:
            psi -= self._grid.sum(psi @ self._volumes)[..., None] / self._measure
        return psi
