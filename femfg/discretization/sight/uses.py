"""Where each field enters a game, and what a change of it would cost.

That is the derivative of the Lagrangian J + ∫∫ φ (∂q/∂t + ∇·flux − births) by the field's values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import basix
import numpy as np

from femfg.arrays import Array
from femfg.discretization import laws
from femfg.discretization.batch import Batch, View
from femfg.discretization.doors import apply, rims
from femfg.discretization.game import Game
from femfg.discretization.sight.ingredients import held
from femfg.problem import consistency
from femfg.problem.boundaries import Inflow
from femfg.problem.controls import dot
from femfg.problem.costs import KL, L2, Distance, Energy, Exact, Potential, Price, Term, Tracking
from femfg.problem.fields.plain import Constant, Field
from femfg.problem.grid import Grid
from femfg.problem.problem import Problem

if TYPE_CHECKING:
    from femfg.discretization.fem.rim import Rim

_POWERS = np.array([[1], [2]])


class Moment:
    """One crowd's q and φ at some times. Scalars are (populations, times, points)."""

    def __init__(self, game: Game, crowd: int, density: Array, value: Array, times: Array) -> None:
        self.game, self.batch, self._value = game, Batch(game.pricing, density, times), value
        self.view = View(self.batch, crowd)
        self.rows, self.q = self.view.rows, self.view.populations

    @cached_property
    def plan(self) -> laws.Plan:
        return self.game.plan(self._value, self.batch.times)

    @property
    def slope(self) -> Array:
        return np.asarray(self.plan.slope)[:, self.rows]

    @property
    def value(self) -> Array:
        """The coefficients of what a unit of the crowd's density is worth, as the data count it."""
        return np.asarray(self.game.pricing.signs[self.rows.start] * self._value[self.rows.start])

    def phi(self) -> Array:
        return self.game.space.values(self.value)

    def pull(self) -> Array:
        """Return the derivative by the flow, (dim, times, points)."""
        return np.asarray(-(self.q * self.slope).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Use:
    """The cost changes by ∫ ``worth`` · δ ``values``. Both have a first axis for their terms.

    With no ``worth`` it is taken to change in proportion. Only the ``adjoint`` ones need φ.
    """

    key: str
    crowd: int
    fields: tuple[Field, ...]
    values: Callable[[Grid, float], Array]
    worth: Callable[[Moment], Array] | None
    when: Literal["start", "running", "end"] = "running"
    adjoint: bool = True
    placed: Callable[[float], Array] | None = None
    """What the game has at its points, if not the values there."""
    rim: tuple[str, Rim] | None = None
    axes: tuple[str, ...] = ("space", "time")


def uses(game: Game) -> Iterator[Use]:
    """Collective."""
    for index, crowd in enumerate(game.problem.crowds):
        yield from _of_motion(game, index, crowd)
        for key, term in crowd.terms():
            yield from _of_term(game, index, key, term) if term.weight else ()


def _plain(field: Field, level: float) -> Callable[[Grid, float], Array]:
    return lambda grid, t: held(field, level).values(grid, t)[None]


def _placed(game: Game, index: int, coefficients: Array) -> Callable[[float], Array]:
    rows = game.pricing.rows[index]
    return lambda _: (game.pricing.signs[rows] @ game.space.values(coefficients[rows]))[None]


def _of_motion(game: Game, index: int, crowd: Problem) -> Iterator[Use]:
    if not crowd.steady:
        plain, placed = _plain(crowd.initial, 0), _placed(game, index, game.initial)
        yield Use("initial", index, (crowd.initial,), plain, _by_mass, "start", placed=placed)
    worths: dict[str, Callable[[Moment], Array]] = {
        "source": _by_mass,
        "decay": lambda m: (m.view.density * m.phi())[None],
        "flow.vorticity": lambda m: game.velocity.transpose(m.pull())[None],
        "control.mobility": _by_mobility,
    }
    for axis in range(len(crowd.flow.drift or ())):
        worths[f"flow.velocity[{axis}]"] = _by_velocity(axis, len(crowd.flow.drift or ()))
    seen: list[Field] = []
    for key, field in crowd.fields():
        other = key.startswith(("target", "running", "terminal"))
        if other or isinstance(field, Constant) or any(field is known for known in seen):
            continue
        values = _plain(field, game.peak)
        seen += [field] * key.startswith("flow")
        if key == "diffusion":
            yield from _of_diffusion(game, index, field)
        elif key.startswith("boundaries."):
            name = key.removeprefix("boundaries.").rpartition(".")[0]
            rim = rims(crowd, game.space)[name]
            worth = (
                _by_inflow(rim)
                if isinstance(crowd.boundaries[name], Inflow)
                else _by_toll(name, rim)
            )
            yield Use(key, index, (field,), values, worth, rim=(name, rim))
        else:
            yield Use(key, index, (field,), values, worths.get(key))


def _by_velocity(axis: int, count: int) -> Callable[[Moment], Array]:
    return lambda m: m.game.grid.in_plane_transpose(m.pull(), count)[axis, None]


def _by_mobility(m: Moment) -> Array:
    control = m.view.crowd.control
    worth = control.mobility_worth(m.slope, m.view.sample(control.mobility), m.slope)
    return np.asarray(-(worth * m.q if control.carries else worth).sum(axis=0, keepdims=True))


def _of_diffusion(game: Game, index: int, field: Field) -> Iterator[Use]:
    """Across a layer it is the resistance r = 1/D that adds up, but elements average D itself.

    σ = D∇φ and the flux j = qα − D∇q pass through unchanged, so it costs σ·j r − ½ q m σ² r².
    """

    def fall(m: Moment) -> Array:
        return -game.doors.gradients(m.batch.coefficients)[:, m.rows]

    def by_value(m: Moment) -> Array:
        return np.asarray(-dot(fall(m), m.slope).sum(axis=0, keepdims=True))

    def by_resistance(m: Moment) -> Array:
        moved = (m.plan.control(game.agents, m.batch) * game.agents.carrier(m.batch))[:, m.rows]
        diffusion = m.view.sample(field)
        pull, flux = _fitted(
            game, np.array([diffusion * m.slope, moved + diffusion * fall(m)]), 1.0
        )
        ease = dot(moved, m.slope) / (dot(m.slope, m.slope) + np.finfo(float).tiny)
        return np.asarray(np.array([dot(pull, flux), -ease * dot(pull, pull) / 2]).sum(axis=1))

    def resistance(grid: Grid, t: float) -> Array:
        return np.asarray(field.values(grid, t) ** -_POWERS)

    def felt(t: float) -> Array:
        diffusion = field.values(game.grid, t)
        return np.asarray(_fitted(game, 1 / diffusion, diffusion) ** _POWERS)

    yield Use("diffusion", index, (field,), _plain(field, 0), by_value, axes=("time",))
    yield Use("diffusion", index, (field,), resistance, by_resistance, placed=felt, axes=("space",))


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


def _by_mass(m: Moment) -> Array:
    return -m.phi()[None]


def _by_inflow(rim: Rim) -> Callable[[Moment], Array]:
    return lambda m: -apply(rim.values, m.value)[None]


def _by_toll(name: str, rim: Rim) -> Callable[[Moment], Array]:
    def worth(m: Moment) -> Array:
        opening = next(each for each in m.plan.gate.openings if each.rows == m.rows)
        crossing = opening.crossing(laws.flux(m.game, m.batch, m.plan))
        return np.asarray(crossing[..., opening.exits.names[name]].sum(axis=0)[None] / rim.weights)

    return worth


def _of_term(game: Game, index: int, key: str, term: Term) -> Iterator[Use]:
    crowd, weight = game.problem.crowds[index], term.weight
    when: Literal["running", "end"] = "running" if key.startswith("running") else "end"

    def use(
        name: str,
        fields: list[Field],
        values: Callable[[Grid, float], Array],
        worth: Callable[[Moment], Array] | None,
    ) -> Use:
        weighed = worth and (lambda m: weight * worth(m))
        return Use(name, index, tuple(fields), values, weighed, when, adjoint=False)

    def squared(goal: Callable[[Grid, float], Array]) -> Callable[[Grid, float], Array]:
        return lambda grid, t: goal(grid, t) ** _POWERS

    def by_square(m: Moment) -> Array:
        return np.array([-m.view.density, 0.5 + 0 * m.view.density])

    if isinstance(term, Potential | Price):
        plain = _plain(term.value, game.peak)
        yield use(f"{key}.value", [term.value], plain, lambda m: m.view.density[None])
    elif isinstance(term, Tracking):
        yield use(f"{key}.target", [term.target], squared(_plain(term.target, 0)), by_square)
    elif isinstance(term, Exact) and crowd.target and game.exact_target is not None:
        plain, placed = _plain(crowd.target, 0), _placed(game, index, game.exact_target)
        yield Use(
            "target", index, (crowd.target,), plain, lambda m: -_by_mass(m), when, placed=placed
        )
    elif isinstance(term, Distance):
        name = "target" if term.target is None else f"{key}.target"
        fields = [field for _, field, _ in consistency.goal_parts(crowd, term, crowd.start)]

        def goal(grid: Grid, t: float) -> Array:
            parts = consistency.goal_parts(crowd, term, t)
            return np.asarray(sum(share * field.values(grid, s)[None] for share, field, s in parts))

        def log_goal(grid: Grid, t: float) -> Array:
            return consistency.finite_log_goal(crowd, term, grid, t)[None]  # type: ignore[arg-type]

        def by_energy(m: Moment) -> Array:
            return -game.velocity.transpose(m.view.velocity_gap(term))[None]

        if isinstance(term, KL):
            yield use(name, fields, log_goal, lambda m: -m.view.density[None])
        elif isinstance(term, L2):
            yield use(name, fields, squared(goal), by_square)
        else:
            yield use(name, fields, goal, by_energy if isinstance(term, Energy) else None)
    else:
        for name, field in vars(term).items():
            if isinstance(field, Field):
                yield use(f"{key}.{name}", [field], _plain(field, game.peak), None)
