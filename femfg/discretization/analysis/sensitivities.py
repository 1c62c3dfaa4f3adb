"""Where each field enters a game, and the derivative of the Lagrangian by its values there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import basix
import numpy as np

from femfg.arrays import Array
from femfg.discretization import quantities
from femfg.discretization.data_error.subfields import held
from femfg.discretization.game import Game
from femfg.discretization.model.forms import Form, total
from femfg.discretization.model.variables import Datum
from femfg.discretization.quantities import DENSITY_GRADIENTS, VALUE_GRADIENTS, Sampler
from femfg.problem.fields.plain import Constant, Field
from femfg.problem.problem import Problem
from femfg.problem.terms import dot
from femfg.symbolic.batch import Batch
from femfg.symbolic.expression import concatenate, substitute
from femfg.symbolic.table import Kernel

_POWERS = np.array([[1], [2]])


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The cost changes by ∫ ``derivative`` · δ ``values``. Both have a first axis for their terms.

    With no ``derivative`` it is taken to change in proportion. Only the ``adjoint`` ones need φ.
    """

    key: str
    crowd: int
    fields: tuple[Field, ...]
    values: Sampler
    derivative: Callable[[Batch], Array] | None
    when: Literal["start", "running", "terminal"] = "running"
    adjoint: bool = True
    placed: Callable[[float], Array] | None = None
    """What the game has at its points, if not the values there."""
    facets: Any = None
    """The `FacetQuadrature` of a boundary's field."""
    axes: tuple[str, ...] = ("space", "time")


def sensitivities(game: Game) -> Iterator[Sensitivity]:
    """Collective."""
    model, costs = game.model, game.model.costs
    for index, crowd in enumerate(game.problem.crowds):
        keys = {id(field): key for key, field in reversed(list(crowd.fields()))}
        data = [datum for datum in model.variables.data if datum.population == index]
        statements = {**costs, "running": [*model.steering, *model.dynamics, *costs["running"]]}
        for when, each in statements.items():
            lagrangian = total(s.form for s in each if s.population == index)
            for datum in (datum for datum in data if datum.fields):
                key = datum.key or keys.get(id(datum.fields[-1]), "target")
                yield from _of_datum(game, key, datum, lagrangian, when)
        yield from _of_conditions(game, index, crowd)


def _plain(field: Field, level: float = 0.0) -> Sampler:
    return lambda grid, t: held(field, level).values(grid, t)[None]


def _of_datum(
    game: Game, key: str, datum: Datum, lagrangian: Form, when: Any
) -> Iterator[Sensitivity]:
    """Where the Lagrangian is quadratic in a datum, the datum's square counts too."""
    variables, symbol = game.model.variables, concatenate([datum.symbol])
    slope = variables.partial(lagrangian, symbol) + variables.indirect(lagrangian, symbol)
    sampler = datum.sampler or _plain(datum.fields[0], game.peak)
    for region, first in slope.items():
        factors, second = [first], variables.table.gradient(first[0], symbol, True)
        if not (second.is_zero or variables.table.depends(second) - {*quantities.PARAMETERS}):
            factors = [substitute(first, symbol, 0.0), second / 2]
        kernel = Kernel(variables.table, concatenate(factors))
        powers = _POWERS[: len(factors)]
        layered = datum.fields[0] is game.problem.crowds[datum.population].diffusion
        yield Sensitivity(
            key,
            datum.population,
            datum.fields,
            lambda grid, t, powers=powers: np.ravel(sampler(grid, t)) ** powers,  # type: ignore[misc]
            lambda batch, k=kernel, on=region: k(batch if on is None else batch.on(on)),  # type: ignore[misc]
            when,
            quantities.VALUE in variables.table.depends(first),
            facets=region,
            axes=("time",) if layered else ("space", "time"),
        )


def _of_conditions(game: Game, index: int, crowd: Problem) -> Iterator[Sensitivity]:
    """Yield those of the fields that are in no term: the ends, the tolls and the cap."""
    rows, signs = game.model.rows[index], game.model.signs

    def phi(batch: Batch) -> Array:
        return np.asarray(signs[rows.start] * batch[quantities.VALUE_VALUES][rows.start, None])

    def at_end(key: str, field: Field, coefficients: Array, when: Any, sign: float) -> Sensitivity:
        def placed(_: float) -> Array:
            return (signs[rows] @ game.space.values(coefficients[rows]))[None]

        return Sensitivity(
            key, index, (field,), _plain(field), lambda b: sign * phi(b), when, True, placed
        )

    if not game.time.steady:
        yield at_end("initial", crowd.initial, game.initial, "start", -1)
    if game.exact_target is not None and crowd.target is not None:
        yield at_end("target", crowd.target, game.exact_target, "terminal", 1)
    if isinstance(crowd.diffusion, Field) and not isinstance(crowd.diffusion, Constant):
        yield _of_resistance(game, index, crowd.diffusion)
    for key, field in crowd.fields():
        if (
            key.startswith("boundaries.")
            and key.endswith(".cost")
            and not isinstance(field, Constant)
        ):
            yield _of_toll(game, index, key, field)
        elif key == "cap" and not isinstance(field, Constant):
            yield Sensitivity(key, index, (field,), _plain(field), None)


def _of_toll(game: Game, index: int, key: str, field: Field) -> Sensitivity:
    rows, name = game.model.rows[index], key.removeprefix("boundaries.").removesuffix(".cost")
    facets = next(exits for own, exits in game.boundaries.exits if own == rows).facets[name]

    def derivative(batch: Batch) -> Array:
        state = next(each for each in batch[quantities.LIFTING].states if each.rows == rows)
        crossing = state.crossing(game.equations.flux(batch))[..., state.exits.names[name]]
        return np.asarray(crossing.sum(axis=0)[None] / facets.weights)

    return Sensitivity(key, index, (field,), _plain(field), derivative, facets=facets)


def _of_resistance(game: Game, index: int, field: Field) -> Sensitivity:
    """Across a layer it is the resistance r = 1/D that adds up, but elements average D itself.

    σ = D∇φ and the flux j = qα − D∇q pass through unchanged, so it costs σ·j r − ½ q m σ² r².
    """
    rows, equations = game.model.rows[index], game.equations

    def derivative(batch: Batch) -> Array:
        moved = (equations.control(batch) * equations.carriers(batch))[:, rows]
        diffusion, slope = game.samples.of(field, batch.times), batch[VALUE_GRADIENTS][:, rows]
        flux = moved - diffusion * batch[DENSITY_GRADIENTS][:, rows]
        pull, flux = _fitted(game, np.array([diffusion * slope, flux]), 1.0)
        mobility = dot(moved, slope) / (dot(slope, slope) + np.finfo(float).tiny)
        return np.asarray(np.array([dot(pull, flux), -mobility * dot(pull, pull) / 2]).sum(axis=1))

    def placed(t: float) -> Array:
        diffusion = field.values(game.grid, t)
        return np.asarray(_fitted(game, 1 / diffusion, diffusion) ** _POWERS)

    def values(grid: Any, t: float) -> Array:
        return np.asarray(field.values(grid, t) ** -_POWERS)

    return Sensitivity(
        "diffusion", index, (field,), values, derivative, placed=placed, axes=("space",)
    )


def _fitted(game: Game, values: Array, factor: Array | float) -> Array:
    """Return the nearest polynomials of a gradient's degree on each cell, in a weighted norm."""
    if (reference := game.grid.reference) is None:
        return values
    cell, degree = basix.CellType[game.grid.mesh.cell_type], game.settings.degree - 1
    table = np.asarray(
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, reference)
    )
    weighted = (factor * game.grid.weights).reshape(-1, 1, len(reference)) * table
    fit = np.linalg.solve(weighted @ table.T, weighted)
    by_cell = values.reshape(*values.shape[:-1], len(fit), len(reference))
    return np.asarray(np.einsum("cip,...cp->...ci", fit, by_cell) @ table).reshape(values.shape)
