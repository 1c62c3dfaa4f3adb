"""Bumps that are summed over their periodic images."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.checks import Converted, Faults, checked
from femfg.problem.fields.distance import distances
from femfg.problem.fields.plain import Field
from femfg.problem.formulas.formula import Formula
from femfg.problem.grid import Grid

_NEGLIGIBLE = 36.0
"""An image counts until it is this many e-folds below the nearest one."""
_MOST_IMAGES = 5000


def _coordinate(value: Any) -> float | Formula:
    if not isinstance(value, str | Formula):
        return checks.number(value)
    path = Formula(value) if isinstance(value, str) else value
    if path.variables - {"t"}:
        raise checks.wrong("a number or a formula in t", path.text)
    return path


class Shape(Field):
    """A radial bump. ``peak`` is the height of one image, ``mass`` the integral of the sum."""

    center: Converted[float | str | Sequence[float | str] | Array, tuple[float | Formula, ...]] = (
        checked(checks.each(_coordinate))
    )
    _: KW_ONLY
    peak: float | None = checked(checks.number, default=None)
    mass: float | None = checked(checks.number, default=None)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        if self.peak is not None and self.mass is not None:
            faults.add("mass", "give peak or mass, not both")

    @abstractmethod
    def log_profile(self, radius: Array) -> Array:
        """Return the logarithm of the bump of height 1."""

    @property
    def steady(self) -> bool:
        return not any(isinstance(c, Formula) and c.variables for c in self.center)

    def values(self, grid: Grid, t: float) -> Array:
        log, scale = self._scaled(grid, t)
        return np.asarray(scale * np.exp(log))

    def log(self, grid: Grid, t: float) -> Array:
        log, scale = self._scaled(grid, t)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(log + np.log(scale))

    def _scaled(self, grid: Grid, t: float) -> tuple[Array, float]:
        log = self._log_images(grid, t)
        if self.mass is None:
            return log, 1.0 if self.peak is None else self.peak
        log -= grid.largest(log)
        return log, self.mass / float(grid.integrate(np.exp(log)))

    def _log_images(self, grid: Grid, t: float) -> Array:
        center = np.array([float(c(t=t)) if isinstance(c, Formula) else c for c in self.center])
        if len(center) != grid.dim and not (len(center) == 2 and grid.mesh.radius):
            raise InputError(
                f"center: has {len(center)} coordinates, but the domain is {grid.dim}D"
            )
        if not len(periods := grid.mesh.periods):
            return self.log_profile(distances(grid, center))
        offset = grid.points - center[:, None]
        offset -= periods.T @ np.round(np.linalg.pinv(periods.T) @ offset)
        squares = (offset**2).sum(axis=0)
        total = self.log_profile(np.sqrt(squares))
        shifts, reach = self._shifts(periods)
        for shift in shifts[1:]:
            # Far images matter at few points, and logarithms are slow.
            further = shift @ shift - 2 * shift @ offset
            near = np.flatnonzero(further < reach**2)
            log = self.log_profile(np.sqrt(squares[near] + further[near]))
            matters = log > total[near] - _NEGLIGIBLE
            total[near[matters]] = np.logaddexp(total[near[matters]], log[matters])
        return total

    def _shifts(self, periods: Array) -> tuple[list[Array], float]:
        """Return the translations to all images that matter, the shortest first, and a reach."""
        halves = np.array(list(itertools.product((-0.5, 0.5), repeat=len(periods))))
        corner = np.linalg.norm(halves @ periods, axis=1).max()
        spacing = 1 / np.linalg.norm(np.linalg.pinv(periods.T), axis=1)
        limit = self.log_profile(np.array(corner)) - _NEGLIGIBLE
        reach = corner
        while self.log_profile(np.array(reach)) > limit and reach < _MOST_IMAGES * corner:
            reach *= 1.1
        counts = np.floor(reach / spacing + 0.5).astype(int)
        if np.prod(2.0 * counts + 1) > _MOST_IMAGES:
            raise InputError("is so much wider than the period that it is flat; use a constant")
        steps = itertools.product(*(range(-count, count + 1) for count in counts))
        return sorted((np.array(step) @ periods for step in steps), key=np.linalg.norm), reach


class Sech2(Shape):
    """sech²(sigma |x − center|), the paper's steady Burgers structure."""

    shape = "sech2"
    sigma: float = checked(checks.positive, default=1.0)

    def log_profile(self, radius: Array) -> Array:
        s = self.sigma * radius
        return np.asarray(2 * (np.log(2) - s - np.log1p(np.exp(-2 * s))))


class Gaussian(Shape):
    """exp(−|x − center|² / 2 std²)."""

    shape = "gaussian"
    std: float = checked(checks.positive)

    def log_profile(self, radius: Array) -> Array:
        return np.asarray(-0.5 * (radius / self.std) ** 2)
