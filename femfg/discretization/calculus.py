"""The operators that reach across a space: projection, smoothing and the velocity operator T."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from femfg.arrays import Array
from femfg.discretization.quantities import Cells, Region
from femfg.discretization.space import Space, curl, curl_transpose


class SpaceCalculus:
    """The `femfg.problem.flows.Calculus` of a space. Arrays may have leading axes.

    ``radius`` is the flow's deformation radius, which a field given by its velocity needs.
    ``cells`` samples the data, if not at the space's own points.
    """

    def __init__(
        self, space: Space, radius: float | None = None, cells: Region | None = None
    ) -> None:
        self.space = space
        self.cells = cells or Cells(space)
        self.points = space.grid.points
        self.integrate = space.grid.integrate
        self.solver = cache(space.solver)
        self.stream_solver = cache(space.stream_solver)
        if radius is not None:

            def from_curl(vorticity: Array) -> Array:
                psi = self.stream_solver(None)(space.load(vorticity), None)
                return vorticity + space.values(psi) / radius**2

            object.__setattr__(space.grid, "from_curl", from_curl)

    @cached_property
    def volume(self) -> float:
        """The integral of 1 under the quadrature rule. Collective at first."""
        return float(self.integrate(np.ones(self.points.shape[1])))

    def project(self, scalar: Array) -> Array:
        """Return the coefficients of the L2 projection."""
        return self.solver(0.0)(self.space.load(scalar))

    def velocity(self, density: Array, radius: float | None = None) -> Array:
        psi = self.stream_solver(radius)(self.space.load(density), None)
        return curl(self.space.gradients(psi), self.space.grid.normals)

    def velocity_transpose(self, vector: Array, radius: float | None = None) -> Array:
        load = self.space.load(vector=curl_transpose(vector, self.space.grid.normals))
        return self.space.values(self.stream_solver(radius)(load, None))

    def smooth(self, scalar: Array, length: float) -> Array:
        return self.space.values(self.solver(length**2)(self.space.load(scalar)))

    def gradient(self, scalar: Array) -> Array:
        return self.space.gradients(self.project(scalar))

    def gradient_transpose(self, vector: Array) -> Array:
        return self.space.values(self.solver(0.0)(self.space.load(vector=vector)))
