"""The length of the particles' own steps.

The scheme's relative bias is about (hΛ)² / 3, where Λ is the rate at which the velocity changes
along a path. Holding hΛ to N^(-1/4) keeps it under the sampling error, which goes as N^(-1/2).
Where the velocity runs into a wall the bias is of first order, about h ∮ q |b·n| / (8 mass), and
that is held under the sampling error too. So are those of a diffusion that varies and of a surface.
"""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.reference import element, facet_corners
from femfg.particles.cells import Cells

MOST = 2000
_REACH, _WALL_REACH = 1.4, 5.0
_NOISE_REACH = 2.0
"""The most h (|∇D|² / D + |∇∇D|) √N. The relative bias is about a quarter of that over √N."""
_STABLE = 0.5
"""The most hΛ in any one cell, however little mass is there."""
_RADIANS = 1.5
"""Beyond this much rotation, the errors of phase that add up are the larger ones."""


class Substeps:
    """Chooses the steps for ``count`` particles, unless their number is ``fixed``.

    ``exits`` are the rows (cell, facet) of the boundary that do not reflect.
    """

    def __init__(
        self,
        cells: Cells,
        diffusion: float,
        duration: float,
        count: int,
        fixed: int | None,
        exits: Array | None = None,
    ) -> None:
        self._cells, self._diffusion, self._duration = cells, diffusion, duration
        self._reach, self._fixed = min(_REACH * count**-0.25, _STABLE / 2), fixed
        self._wall_reach, self._noise_reach = _WALL_REACH / count**0.5, _NOISE_REACH / count**0.5
        self._sharing = np.bincount(cells.basis.cell_dofs.ravel())
        mesh = cells.mesh
        walls = mesh.neighbours < 0
        if exits is not None:
            walls[tuple(exits.T)] = False
        self._wall, facet = np.nonzero(walls)
        middles = element(mesh.cell_type, 1).points[facet_corners(mesh.cell_type)].mean(axis=1)
        self._on_wall = cells.tabulate(middles)[facet]
        self._normals, self._lengths, self._curvature = cells.walls(self._wall, facet)
        self.wanted = 0
        """The most steps that the bulk of the mass asked for in any time step."""

    def __call__(self, velocity: Array, density: Array, width: float) -> Array:
        """Return the steps for each cell, from the local b and q of a time step."""
        if self._fixed is not None:
            return np.array(self._fixed)
        cells = self._cells
        masses = np.maximum((cells.at_rule(density) * cells.volumes).sum(axis=1), 1e-300)
        into = np.einsum("iwn,wn,wi->w", velocity[:, self._wall], self._on_wall, self._normals)
        impact = abs(into * (density[self._wall] * self._on_wall).sum(axis=1)) @ self._lengths
        square, spin = (rate.mean(axis=1) for rate in self._rates(velocity, into))
        square_mean, spin_mean = (np.average(rate, weights=masses) for rate in (square, spin))
        turning = max(1.0, np.sqrt(spin_mean) * self._duration / _RADIANS)
        inside = np.sqrt(square_mean * turning) / self._reach
        curved = self._diffusion * cells.curvature / self._noise_reach
        bulk = np.ceil(width * max(inside, curved, impact / masses.sum() / self._wall_reach))
        self.wanted = max(self.wanted, int(bulk))
        return np.asarray(np.clip(np.ceil(width * np.sqrt(square) / _STABLE), bulk, MOST).clip(1))

    def for_noise(self, diffusion: Array, density: Array, width: float) -> int:
        """Return the steps that a local D needs in all cells alike, as none may leap its slopes."""
        if self._fixed is not None:
            return self._fixed
        cells = self._cells
        masses = np.maximum((cells.at_rule(density) * cells.volumes).sum(axis=1), 1e-300)
        slope = cells.gradient(diffusion)
        rate = (slope**2).sum(axis=0).mean(axis=1) / np.maximum(diffusion.mean(axis=1), 1e-300)
        rate += np.sqrt((cells.gradient(slope) ** 2).sum(axis=(0, 1))).mean(axis=1)
        bulk = np.average(rate, weights=masses) / self._noise_reach
        steps = int(np.ceil(width * max(bulk, rate.max() / _STABLE)))
        self.wanted = max(self.wanted, steps)
        return min(steps, MOST)

    def _rates(self, velocity: Array, into: Array) -> tuple[Array, Array]:
        """Return Λ² and the square of the angular velocity at the nodes. ``into`` is b·n."""
        cells, d = self._cells, self._diffusion
        dofs = cells.basis.cell_dofs.ravel()
        # Averaging at shared nodes turns the jumps of a gradient between cells into slopes.
        joined = np.array([np.bincount(dofs, part.ravel()) for part in velocity]) / self._sharing
        slope = cells.gradient(cells.local(joined))
        bend = (cells.gradient(slope) ** 2).sum(axis=(0, 1, 2))
        square = (slope**2).sum(axis=(0, 1)) + np.cbrt(d * bend) ** 2
        square += np.sqrt((velocity**2).sum(axis=0) * bend)
        # Reflection is exact only at a flat wall that the velocity does not run into.
        at_walls = (into**2 / d + d * self._curvature**2) ** 2 if d else 0 * into
        square += np.bincount(self._wall, at_walls, len(square))[:, None]
        return square, ((slope - slope.swapaxes(0, 1)) ** 2).sum(axis=(0, 1)) / 8
