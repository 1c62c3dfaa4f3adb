"""The length of the particles' own steps.

The scheme's relative bias is about (hΛ)² / 3, where Λ is the rate at which the velocity changes
along a path. Holding hΛ to N^(-1/4) keeps it under the sampling error, which goes as N^(-1/2).
Where the velocity runs into a wall the bias is of first order, about h ∮ q |b·n| / (8 mass), and
that is held under the sampling error too. So are those of a diffusion that varies and of a surface.
"""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.particles.boundary import Facets
from femfg.particles.cells import Cells

MOST = 2000
_LIMIT = 1.4
"""The most hΛ N^(1/4), on average over the mass."""
_WALL_LIMIT = 5.0
"""The most h √N ∮ q |b·n| / mass."""
_NOISE_LIMIT = 2.0
"""The most h (|∇D|² / D + |∇∇D|) √N. The relative bias is about a quarter of that over √N."""
_STABLE = 0.5
"""The most hΛ in any one cell, however little mass is there."""
_RADIANS = 1.5
"""Beyond this much rotation, the accumulated phase error dominates."""


class Substeps:
    """Chooses the steps for ``count`` particles, unless their number is ``fixed``.

    ``exits`` are the rows (cell, facet) of the boundary that do not reflect.
    """

    def __init__(
        self, cells: Cells, duration: float, count: int, fixed: int | None, exits: Array
    ) -> None:
        self._cells, self._duration, self._fixed = cells, duration, fixed
        self._limit = min(_LIMIT * count**-0.25, _STABLE / 2)
        self._wall_limit = _WALL_LIMIT / count**0.5
        self._noise_limit = _NOISE_LIMIT / count**0.5
        self._sharing = np.bincount(cells.basis.cell_dofs.ravel())
        reflecting = cells.mesh.neighbours < 0
        reflecting[tuple(exits.T)] = False
        self._walls = walls = Facets(cells, np.argwhere(reflecting))
        self._wall_cells = walls.rows[:, 0]
        middles = walls.reference(np.arange(len(walls.rows)), np.full(len(walls.rows), 0.5))
        self._on_wall = cells.tabulate(middles)
        self.wanted = 0
        """The most steps that the bulk of the mass asked for in any time step."""

    def __call__(
        self, velocity: Array, diffusion: Array | float, density: Array, width: float
    ) -> Array:
        """Return the steps for each cell, from the local b, D and q of a time step."""
        if self._fixed is not None:
            return np.array(self._fixed)
        cells, walls, beside = self._cells, self._walls, self._wall_cells
        masses = np.maximum(cells.integrate(cells.at_rule(density)), 1e-300)
        typical = float(np.mean(diffusion))
        into = np.einsum("iwn,wn,wi->w", velocity[:, beside], self._on_wall, walls.normals)
        wall_flux = abs(into * (density[beside] * self._on_wall).sum(axis=1)) @ walls.lengths
        square, spin = (rate.mean(axis=1) for rate in self._rates(velocity, typical, into))
        square_mean, spin_mean = (np.average(rate, weights=masses) for rate in (square, spin))
        turning = max(1.0, np.sqrt(spin_mean) * self._duration / _RADIANS)
        rate = max(
            np.sqrt(square_mean * turning) / self._limit,
            typical * cells.curvature / self._noise_limit,
            wall_flux / masses.sum() / self._wall_limit,
            self._noise_rate(np.asarray(diffusion), masses) if np.ndim(diffusion) else 0,
        )
        bulk = np.ceil(width * rate)
        self.wanted = max(self.wanted, int(bulk))
        return np.asarray(np.clip(np.ceil(width * np.sqrt(square) / _STABLE), bulk, MOST).clip(1))

    def _noise_rate(self, diffusion: Array, masses: Array) -> float:
        """Return the 1 / h that a varying D needs. All cells share it, so no step skips ∇D."""
        slope = self._cells.gradient(diffusion)
        rate = (slope**2).sum(axis=0).mean(axis=1) / np.maximum(diffusion.mean(axis=1), 1e-300)
        rate += np.sqrt((self._cells.gradient(slope) ** 2).sum(axis=(0, 1))).mean(axis=1)
        return float(
            max(np.average(rate, weights=masses) / self._noise_limit, rate.max() / _STABLE)
        )

    def _rates(self, velocity: Array, d: float, into: Array) -> tuple[Array, Array]:
        """Return Λ² and the square of the angular velocity at the nodes. ``into`` is b·n."""
        cells = self._cells
        dofs = cells.basis.cell_dofs.ravel()
        # Averaging at shared nodes turns the jumps of a gradient between cells into slopes.
        joined = np.array([np.bincount(dofs, part.ravel()) for part in velocity]) / self._sharing
        slope = cells.gradient(cells.local(joined))
        bend = (cells.gradient(slope) ** 2).sum(axis=(0, 1, 2))
        square = (slope**2).sum(axis=(0, 1)) + np.cbrt(d * bend) ** 2
        square += np.sqrt((velocity**2).sum(axis=0) * bend)
        # Reflection is exact only at a flat wall that the velocity does not run into.
        at_walls = (into**2 / d + d * self._walls.curvatures**2) ** 2 if d else 0 * into
        square += np.bincount(self._wall_cells, at_walls, len(square))[:, None]
        return square, ((slope - slope.swapaxes(0, 1)) ** 2).sum(axis=(0, 1)) / 8
