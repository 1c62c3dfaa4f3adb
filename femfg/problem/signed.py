"""Signed vorticity, q = q₊ − q₋, as two non-negative populations."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.problem import checks
from femfg.problem.fields import Field, as_field
from femfg.problem.grid import Grid


class SignedField(Field):
    """A field that knows its positive and negative parts."""

    @abstractmethod
    def parts(self, grid: Grid, t: float) -> Array:
        """Return q₊ and q₋, with shape (2, points). Collective."""

    def values(self, grid: Grid, t: float) -> Array:
        positive, negative = self.parts(grid, t)
        return np.asarray(positive - negative)


@dataclass(frozen=True)
class Parts(SignedField):
    """q = ``positive`` − ``negative``, from two non-negative fields."""

    key = "positive"
    positive: Any
    negative: Any

    def __post_init__(self) -> None:
        checks.convert(self, positive=as_field, negative=as_field)

    @property
    def steady(self) -> bool:
        return bool(self.positive.steady and self.negative.steady)

    def parts(self, grid: Grid, t: float) -> Array:
        return np.array([self.positive.sample(grid, t), self.negative.sample(grid, t)])


@dataclass(frozen=True)
class Signed(SignedField):
    """A signed field, split as q± = (√(q² + δ²) ± q) / 2 with δ = ``overlap`` × (∫q⁴ / ∫q²)^½.

    Both populations gain up to δ/2, from which the control can draw vorticity of either sign.
    """

    key = "signed"
    signed: Any
    overlap: float = 0.1

    def __post_init__(self) -> None:
        checks.convert(self, signed=as_field, overlap=checks.non_negative)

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


def populations(field: Field, grid: Grid, t: float) -> Array:
    """Return the field's one or two populations, with shape (count, points). Collective."""
    return field.parts(grid, t) if isinstance(field, SignedField) else field.sample(grid, t)[None]
