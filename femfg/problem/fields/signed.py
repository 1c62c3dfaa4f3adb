"""Signed vorticity, q = q₊ − q₋, as two non-negative populations."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.problem import checks
from femfg.problem.checks import checked
from femfg.problem.fields.plain import AField, Field, Scaled, as_field, mass_factor
from femfg.problem.grid import Grid
from femfg.problem.populations import SIGNED, net


class SignedField(Field, eq=False):
    """A field that knows its positive and negative parts."""

    populations = SIGNED

    def values(self, grid: Grid, t: float) -> Array:
        return net(self.populations, self.parts(grid, t))

    def with_mass(self, mass: float) -> Field:
        return ScaledParts(self, mass)


class ScaledParts(SignedField, Scaled):
    """A signed field whose populations have ``mass`` between them, as their difference may be 0."""

    def parts(self, grid: Grid, t: float) -> Array:
        parts = as_field(self.value).parts(grid, t)
        return parts * mass_factor(grid, parts.sum(axis=0), self.mass)

    def log(self, grid: Grid, t: float) -> Array:
        return Field.log(self, grid, t)


class Parts(SignedField):
    """q = ``positive`` − ``negative``, from two non-negative fields."""

    key = "positive"
    positive: AField = checked(as_field)
    negative: AField = checked(as_field)

    @property
    def steady(self) -> bool:
        return bool(self.positive.steady and self.negative.steady)

    def parts(self, grid: Grid, t: float) -> Array:
        return np.array([self.positive.sample(grid, t), self.negative.sample(grid, t)])


class Signed(SignedField):
    """A signed field, split as q± = (√(q² + δ²) ± q) / 2 with δ = ``overlap`` × (∫q⁴ / ∫q²)^½.

    Both populations gain up to δ/2, from which the control can draw vorticity of either sign.
    """

    key = "signed"
    signed: AField = checked(as_field)
    overlap: float = checked(checks.non_negative, default=0.1)

    @property
    def steady(self) -> bool:
        return bool(self.signed.steady)

    def parts(self, grid: Grid, t: float) -> Array:
        q = self.signed.sample(grid, t)
        size = np.hypot(q, self.overlap * _height(grid, q))
        return np.array([size + q, size - q]) / 2


def _height(grid: Grid, q: Array) -> float:
    """Return a typical |q|. Unlike the maximum, it hardly depends on the points."""
    fourth, square = grid.integrate(np.array([q**4, q**2]))
    return float(np.sqrt(fourth / square)) if square > 0 else 0.0
