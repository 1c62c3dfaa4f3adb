"""The boundaries on which one crowd's density is zero, as matrices.

The condition is weak. A gradient loses the lifting R of what its function misses on the boundary:
∇q − R(q) and ∇φ − R(φ + toll). So the flux through the boundary is that of the cell beside it, a
layer that is too thin for the cell is left out, and the two equations stay exact adjoints.

That fails if leaving costs more than staying, so that the velocity points away from an exit faster
than diffusion crosses the ``depth`` of a cell. Then no one gets there, and φ has a boundary layer.
So at such speeds a growing share of the exit acts as a wall: its Dirichlet condition gives way to a
no-flux one, with a penalty of what the agents would pay to stay out of the layer.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.samples import Samples
from femfg.problem.boundaries import Exit
from femfg.problem.fields.plain import Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.problem import Problem

if TYPE_CHECKING:
    from femfg.discretization.fem.facets import FacetQuadrature

_HALF_CLOSED = 0.5
"""The speed, in units of D / depth, at which an exit is half a wall. From about 1 on, a wall
would amplify φ, and from 2 on an open one q."""
_LEAST_MOBILITY = 1e-6
"""A control that cannot reach that speed counts as this much of a typical one."""
_NO_DIFFUSION = 1e-20
"""It stands for D = 0, at which an exit is either open or a wall."""


class Exits:
    """The ``quadratures`` of a crowd that absorb, with their points joined. Collective.

    Attributes:
        points: The space's points in the cells beside them.
        lifts: For each axis, the map from the facets' points to R at all the space's points.
        values: The map from coefficients to the facets' points.
        excess: The same, less depth × the normal derivative. It is −depth × the lifted one.
    """

    def __init__(
        self,
        crowd: Problem,
        quadratures: dict[str, FacetQuadrature],
        weights: Array,
        mobility: float,
    ) -> None:
        self._crowd, self.facets, each = crowd, quadratures, list(quadratures.values())
        self._samples = Samples(each[0].grid)
        self.lifts = [
            sparse.hstack(parts, format="csr")
            for parts in zip(*(r.lifts for r in each), strict=True)
        ]
        self.points = np.flatnonzero(np.diff(self.lifts[0].indptr))
        self.lift = sparse.vstack([lift[self.points] for lift in self.lifts], format="csr")
        self.cross = sparse.csr_array(self.lift.T * np.tile(weights[self.points], len(self.lifts)))
        self.values = sparse.vstack([quadrature.table for quadrature in each], format="csr")
        self.excess = self.values - sparse.vstack([r.depth @ r.slopes for r in each], format="csr")
        ends = np.cumsum([0, *(len(quadrature.weights) for quadrature in each)])
        self.names = {
            name: slice(*ends[n : n + 2])
            for name, n in zip(quadratures, range(len(each)), strict=True)
        }
        ways = [crowd.boundaries[name] for name in quadratures]
        self._tolls = [way.cost if isinstance(way, Exit) else None for way in ways]
        self._may_close = np.repeat([toll is not None for toll in self._tolls], np.diff(ends))
        self.has_tolls = any(toll is not None for toll in self._tolls)
        """Whether any is an exit of agents, and not a free-slip wall."""

        depth = np.concatenate([quadrature.depth.sum(axis=1) for quadrature in each])
        control = crowd.control
        self._speed = _HALF_CLOSED * self._at_start(crowd.diffusion or _NO_DIFFUSION) / depth
        local = mobility if isinstance(control.mobility, Reactive) else control.mobility
        able = control.is_velocity & (self._speed < (control.limit or np.inf))
        m = np.maximum(able * self._at_start(local), _LEAST_MOBILITY * mobility)
        self._width = control.typical_slope(self._speed, m, each[0].grid.dim) * depth

    def _at_start(self, field: Field | float) -> Array | float:
        if not isinstance(field, Field):
            return field
        return np.concatenate(
            [
                quadrature.sample(field.values, self._crowd.start)
                for quadrature in self.facets.values()
            ]
        )

    def toll(self, times: Array) -> Array:
        """Return it with shape (times, points)."""

        def at(t: float) -> Array:
            pairs = zip(self.facets.values(), self._tolls, strict=True)
            return np.concatenate([r.sample(f.values, t) if f else 0 * r.weights for r, f in pairs])

        return self._samples("toll", all(f.steady for f in self._tolls if f), times, at)

    def ramp(self, times: Array, factor: float) -> tuple[Array, Array]:
        """Return a and w. The share a + (excess + toll) / w, within 0 and 1, acts as a wall."""
        drift, outward = self._crowd.flow.drift or (), np.zeros((1, 1))
        if drift and not any(isinstance(component, Reactive) for component in drift):

            def at(t: float) -> Array:
                return np.concatenate(
                    [quadrature.outward(drift, t) for quadrature in self.facets.values()]
                )

            outward = self._samples("drift", all(field.steady for field in drift), times, at)
        start = np.where(self._may_close, -0.5 - outward / (factor * self._speed), -np.inf)
        return start, self._width * factor ** (self._crowd.control.exponent - 1)
