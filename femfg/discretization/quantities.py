"""What a batch of a game is given, and the values of q and φ that follow at the points.

Coefficients have the shape (parts, times, nodes), and vectors (dim, parts, times, points).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femfg.arrays import Array
from femfg.discretization.space import Space
from femfg.errors import InputError
from femfg.problem.grid import Grid
from femfg.symbolic.batch import REGION, TIME, Batch, Quantity

DENSITY = Quantity()
"""The coefficients of q."""
VALUE = Quantity()
"""The coefficients of the φ to which the control is the best response."""
CHANGE = Quantity()
"""The coefficients of a change of that φ."""
CONTROL = Quantity()
"""The control at the points, if it is given."""
VELOCITY = Quantity()
"""The total velocity u + α at the points, if it is given."""
SHARES = Quantity()
"""The populations' weights in a planner's cost, if their discounts differ."""
STATE = frozenset({DENSITY, VALUE, CHANGE, CONTROL, VELOCITY, SHARES})

DIFFUSION_FACTOR = Quantity()
COST_FACTOR = Quantity()
EPSILON = Quantity()
LOG_FLOOR = Quantity()
GUARDED = Quantity(switch=True)
PARAMETERS = (DIFFUSION_FACTOR, COST_FACTOR, EPSILON, LOG_FLOOR, GUARDED)
"""The numbers that a continuation changes. `interface.Stage` explains them."""
RELATIVE_PEAKS = Quantity()
"""Each population's peak density over the greatest, to which ε and the floor refer."""

BOUNDARIES = Quantity()
"""The game's `BoundaryConditions`."""
LIFTING = Quantity(
    lambda b: b[BOUNDARIES].lifting(b[VALUE], b.times, b[DIFFUSION_FACTOR].item()),
    *(VALUE, TIME, DIFFUSION_FACTOR),
)
"""The `LiftedGradient` of φ, which holds the state of the exits."""


def values_of(coefficients: Quantity) -> Quantity:
    return Quantity(lambda b: b[REGION].values(b[coefficients]), coefficients, REGION)


DENSITY_VALUES = values_of(DENSITY)
VALUE_VALUES = values_of(VALUE)
CHANGE_VALUES = values_of(CHANGE)
DENSITY_GRADIENTS = Quantity(lambda b: b[BOUNDARIES].gradients(b[DENSITY]), DENSITY, REGION)


def _value_gradients(batch: Batch) -> Array:
    boundaries = batch[BOUNDARIES]
    return (batch[LIFTING].slope if boundaries.exits else boundaries.gradients)(batch[VALUE])  # type: ignore[no-any-return]


VALUE_GRADIENTS = Quantity(_value_gradients, LIFTING, REGION)
CHANGE_GRADIENTS = Quantity(lambda b: b[LIFTING].change(b[CHANGE]), CHANGE, LIFTING, REGION)


def parameter(value: float) -> Array:
    return np.full((1, 1), float(value))


type Sampler = Callable[[Grid, float], Array]
"""Returns values at a grid's points, in the last axis, at one time. Collective."""


@dataclass(frozen=True)
class Coordinate:
    """The `Sampler` of a coordinate, by its name in formulas."""

    name: str

    def __call__(self, grid: Grid, _: float) -> Array:
        return grid.coordinates[self.name][None]


class Region(Protocol):
    """A quadrature rule on the cells, or on some facets."""

    weights: Array

    def __hash__(self) -> int: ...

    def values(self, coefficients: Array, /) -> Array: ...

    def load(self, scalar: Array, /) -> Array:
        """Return the load (scalar, v)."""

    def sample(self, sampler: Sampler, t: float) -> Array:
        """Return values at its points, which must be finite. Collective."""


class Cells:
    """The `Region` of a space's own quadrature rule."""

    def __init__(self, space: Space) -> None:
        self._grid = space.grid
        self.weights = space.grid.weights
        self.values = space.values
        self.load = space.load

    def sample(self, sampler: Sampler, t: float) -> Array:
        return require_finite(self._grid, sampler(self._grid, t), t)


def require_finite(grid: Grid, values: Array, t: float) -> Array:
    """Raise unless values are finite wherever the grid has weight. Collective."""
    broken = ~np.isfinite(np.atleast_2d(values)).all(axis=0) & (grid.weights > 0)
    if place := grid.where(broken):
        raise InputError(f"is not finite at {place}, t = {t:g}")
    return values


def sampled(sampler: Sampler, steady: bool) -> Quantity:
    """Return the quantity of given data."""

    def compute(batch: Batch) -> Array:
        times = batch.times[:1] if steady else batch.times
        return np.stack([batch[REGION].sample(sampler, t) for t in times.tolist()], axis=-2)

    return kept(Quantity(compute, REGION, *([] if steady else [TIME])), every_time=True)


def kept(quantity: Quantity, every_time: bool = False) -> Quantity:
    """Let a quantity that depends on no unknown outlast its batch, until a parameter changes.

    One that changes in time is kept only with ``every_time``.
    """
    steady = TIME not in quantity.depends
    if quantity.depends & STATE or not (steady or every_time):
        return quantity
    compute = quantity.compute
    parameters = [each for each in (*PARAMETERS, RELATIVE_PEAKS) if each in quantity.depends]
    store: dict[Hashable, Array] = {}
    settings: list[object] = []

    def recall(batch: Batch) -> Array:
        if (current := [batch[each].tolist() for each in parameters]) != settings:
            store.clear()
            settings[:] = current
        region = batch[REGION] if REGION in quantity.depends else None
        keys = [(region, t) for t in ([None] if steady else batch.times.tolist())]
        if any(key not in store for key in keys):
            values = compute(batch)
            for n, key in enumerate(keys):
                store[key] = values[..., n : n + 1, :].copy()
        return store[keys[0]] if len(keys) == 1 else np.concatenate([store[k] for k in keys], -2)

    quantity.compute = recall
    return quantity
