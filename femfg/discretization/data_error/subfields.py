"""The plain fields that a field is made of, and what can be known of each between its samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.problem.fields.data import GridData, PointData, Region
from femfg.problem.fields.plain import Constant, Expression, Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.fields.shapes import Shape
from femfg.problem.flows import Planetary
from femfg.problem.formulas.formula import evaluate
from femfg.problem.formulas.intervals import Bounds, enclose
from femfg.problem.formulas.parser import Step
from femfg.problem.grid import Grid

_OVERSHOOT = 3.0
"""Bounds that are this many times wider than the samples' range may hide a feature."""


@dataclass(frozen=True, eq=False)
class PatchGrid(Grid):
    """The points of a rule on patches anywhere in the mesh, each point with its own cell."""

    tables: tuple[Array, ...] = ()
    """Shape functions from each patch's cell to its own nodes, and from those to its points."""

    def interpolate(self, nodal: Array) -> Array:
        to_marks, table = self.tables
        in_cells = self.mesh.on_cells(nodal)[np.asarray(self.cells)[:: len(table)]]
        return np.ravel((to_marks @ in_cells[..., None])[..., 0] @ table.T)


class FormulaField(Field, eq=False):
    """The steps of a formula or a function, with any densities held at one ``level``."""

    steps: tuple[Step, ...]
    level: float = 1.0

    @property
    def steady(self) -> bool:
        return "t" not in self.steps

    @property
    def parsed(self) -> bool:
        return not any(getattr(step, "name", "") == "call" for step in self.steps)

    def _with_densities(self, given: Mapping[str, Any], held: Any) -> dict[str, Any]:
        return {step: held for step in self.steps if isinstance(step, str)} | dict(given)

    def at(self, **given: Array) -> Array:
        inputs = self._with_densities(given, np.array(self.level))
        return np.asarray(evaluate(self.steps, inputs, lambda _, values, *__: values))

    def bounds(self, **boxes: Bounds) -> Bounds:
        return enclose(self.steps, self._with_densities(boxes, (np.array(self.level),) * 2))

    def values(self, grid: Grid, t: float) -> Array:
        return np.asarray(self.at(t=np.array(t), **grid.coordinates) + 0 * grid.weights)


def named(coordinates: Any) -> dict[str, Any]:
    """Return one item for each axis under its name."""
    return dict(zip("xyz", coordinates, strict=False))


def held(field: Field, level: float) -> Field:
    """Return a field that has values of its own."""
    return FormulaField(field.steps, level) if isinstance(field, Reactive) else field


def subfields(field: Field, level: float = 1.0) -> list[Field]:
    """Return the parts that may vary within a cell. None is scaled to a mass."""
    found: list[Field] = []
    for part in (field, *field.inner()):
        if isinstance(part, Expression):
            found += [FormulaField(part.formula.steps)] * bool(part.formula.variables)
        elif isinstance(part, Shape):
            found.append(replace(part, mass=None, peak=None))  # type: ignore[type-var]
        elif isinstance(part, GridData):
            found.append(GridData(part.raster))  # type: ignore[arg-type]
        elif not (any(part.inner()) or isinstance(part, Constant | PointData | Region | Planetary)):
            found.append(held(part, level))
    return found


def opaque(part: Field) -> bool:
    """Tell whether nothing is known of a subfield but its values."""
    return not (
        part.parsed if isinstance(part, FormulaField) else isinstance(part, Shape | GridData)
    )


def finite(values: Array) -> Array:
    """A singular point has no weight in an integral."""
    return np.where(np.isfinite(values), values, 0.0)


def unexplained(bounds: Bounds, samples: Array, axis: int, most: float) -> Array:
    """Return the height of what may hide between some samples, up to the ``most``."""
    with np.errstate(invalid="ignore"):
        excess = bounds[1] - bounds[0] - _OVERSHOOT * np.ptp(samples, axis=axis)
    return np.asarray(np.clip(np.nan_to_num(excess), 0, most))
