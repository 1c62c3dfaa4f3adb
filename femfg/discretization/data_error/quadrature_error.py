"""What a game's rules in space and time miss of its data, weighed by what that costs."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.data_error.ingredients import finite, ingredients, opaque
from femfg.discretization.data_error.patches import Patches, Site, fine_rule, resolve
from femfg.discretization.data_error.sensitivities import Sensitivity, sensitivities
from femfg.discretization.game import Game
from femfg.discretization.lagrange import lagrange_element
from femfg.discretization.semidiscrete import Policy
from femfg.discretization.spectral.space import FourierSpace
from femfg.discretization.stepping.following import MISSED
from femfg.errors import InputError
from femfg.mesh.reference import quadrature
from femfg.problem.fields.curl import Curl
from femfg.problem.fields.data import GridData
from femfg.problem.fields.plain import Field
from femfg.problem.grid import Grid

_SMOOTH = 1
"""Fields that call for up to this many halvings are integrated well by the cells' own rule."""
_NOTHING = 1e-5
"""A rule that misses less than this share of a field is not weighed."""
_SPELLS, _MOST_SPELLS = 8, 24
"""A field that moves is examined in space at so many times, and after jumps up to the most."""
_FOLLOWED = 2e-3
"""Steps that miss less than this share of a field's variation are not weighed."""
_MOST_TIMES = 1500
"""About the most pieces of the finer rule in time."""

type State = tuple[Array, Array | None]
"""q and φ at the levels. A simulation has no φ."""


class Miss(NamedTuple):
    """What the true field would add to the cost, in each cell of the mesh or on each step."""

    key: str
    axis: str
    effects: Array
    opaque: bool
    """Whether it is known only by its values, and so may hide more."""

    @property
    def size(self) -> float:
        """Parts that cancel may do so by luck, so their scatter counts too."""
        return float(max(abs(self.effects.sum()), np.linalg.norm(self.effects) / 4))


class Sight:
    """Examines a game at a state, which is only asked for if something is missed. Collective."""

    def __init__(
        self,
        game: Game,
        state: Callable[[], State],
        scale: float,
        axes: Container[str] = ("space", "time"),
    ) -> None:
        self._game, self._get_state, self._scale = game, state, scale
        self._mesh = game.space.basis.mesh
        self._patches: dict[tuple[object, ...], tuple[Patches, int]] = {}
        self._cells: Site | None = None
        self.rough = False
        """Whether any field was found to have a jump or a narrow feature."""
        self.rough_end = False
        """Whether a field of the terminal cost was."""
        self.sampled: list[str] = []
        """The keys of the fields of which nothing is known between their samples."""
        self.misses: list[Miss] = []
        for use in sensitivities(game):
            name = game.problem.crowds[use.crowd].name
            key = f"populations.{name}.{use.key}" if name else use.key
            parts = [part for field in use.fields for part in ingredients(field, game.peak)]
            blind = any(map(opaque, parts))
            self.sampled += [key] * (blind and key not in self.sampled)
            for axis in (axis for axis in use.axes if axis in axes):
                with np.errstate(all="ignore"):
                    effects = self._in_space(use, parts) if axis == "space" else self._in_time(use)
                if effects is not None:
                    self.misses.append(Miss(key, axis, effects, blind))
        self._cells = None  # Its points take as much memory as several time levels.

    def size(self, axis: str) -> float:
        return sum((miss.size for miss in self.misses if miss.axis == axis), 0.0)

    def total(self, axis: str) -> Array:
        """Return the effects of all fields in each cell, or on each step."""
        count = self._game.time.steps if axis == "time" else len(self._mesh.cells)
        return sum((miss.effects for miss in self.misses if miss.axis == axis), np.zeros(count))

    @cached_property
    def _state(self) -> State:
        return self._get_state()

    def _weights(self, use: Sensitivity) -> Array:
        return use.facets.weights if use.facets else self._game.grid.weights

    def _sample(self, use: Sensitivity, t: float) -> Array:
        if use.facets:
            return use.facets.sample(use.values, t)
        return finite(use.values(self._game.grid, t))

    def _worth(self, use: Sensitivity, steps: slice) -> Array:
        """Return it on some steps, times their weights, or at an end: (terms, times, points)."""
        game, time, (density, value) = self._game, self._game.time, self._state
        if use.when == "running":
            times, weights = time.middles[steps], time.weights[use.crowd, steps]
            pair = (
                time.density(density, steps),
                time.value(density if value is None else value, steps),
            )
        else:
            level = [0 if use.when == "start" else -1]
            times, weights = (
                time.times[level],
                time.last[use.crowd, None] ** (use.when == "terminal"),
            )
            pair = density[:, level], (density if value is None else value)[:, level]
        if use.derivative is not None and not (use.adjoint and value is None):
            batch = game.batch_at(pair[0], times, Policy(pair[1]))
            return np.asarray(use.derivative(batch) * weights[:, None])
        # In proportion to the field, and to the time.
        size = game.grid.sum((abs(self._sample(use, times[0])) @ self._weights(use)).sum())
        span = time.widths.sum() if use.when == "running" else 1.0
        return np.asarray(self._scale / span / (size or np.inf) * weights[None, :, None])

    def _spells(self, use: Sensitivity) -> Iterator[tuple[float, list[slice], float]]:
        """Yield times at which to examine a field in space, steps, and a factor on their worth."""
        game, time = self._game, self._game.time
        if use.when != "running":
            yield (
                game.problem.start if use.when == "start" else game.problem.end,
                [slice(0, 1)],
                1.0,
            )
            return
        if not (moving := [course for f in use.fields for course in game.courses.get(id(f), ())]):
            yield game.problem.start, game.batches, 1.0
            return
        jumps = np.concatenate([course.jumps for course in moving])[:_MOST_SPELLS]
        even = np.linspace(0, time.steps, _SPELLS + 1).astype(int)
        for first, last in pairwise(
            np.union1d(even, np.searchsorted(time.middles, jumps)).tolist()
        ):
            step = (first + last) // 2
            share = time.widths[first:last].sum() / time.widths[step]
            yield float(time.middles[step]), [slice(step, step + 1)], float(share)

    def _cell_site(self) -> Site:
        grid = self._game.grid
        if grid.cells is None or grid.reference is None:
            cells, rule = np.arange(len(self._mesh.cells)), fine_rule(self._mesh.cell_type)
            return Site.of_cells(Grid.on_cells(self._mesh, grid.comm, cells, rule), cells, rule[0])
        return Site.of_cells(grid, grid.cells, grid.reference)

    def _site(self, use: Sensitivity) -> Site | None:
        game, grid = self._game, self._game.grid
        if use.facets is None or grid.cells is None:
            self._cells = self._cells or self._cell_site()
            return self._cells
        if grid.mesh.cell_type == "interval":
            return None
        rule = quadrature("interval", 2 * game.settings.degree + 1)[0]
        return Site.of_facets(grid, use.facets.facets, rule)

    def _in_space(self, use: Sensitivity, parts: list[Field]) -> Array | None:
        # A curl may need a solve, which only the space's own grid can do.
        bound = any(isinstance(p, Curl) for f in use.fields for p in (f, *f.inner()))
        if not parts or bound or (site := self._site(use)) is None:
            return None
        grid, effects = self._game.grid, None
        for t, batches, share in self._spells(use):
            try:
                defect = self._defect(use, site, parts, t)
            except InputError:
                # It has no value somewhere between the points, so nothing can be weighed.
                self.rough = True
                continue
            if defect is not None:
                worth = share * sum(self._worth(use, steps).sum(axis=1) for steps in batches)
                cells = site.cells.repeat(len(site.reference))
                if grid.cells is None:
                    cells = self._game.space.basis.locator.locate(grid.points.T, nearest=True)[0]
                local = (defect * worth).sum(axis=0)
                found = grid.sum(np.bincount(cells, local, len(self._mesh.cells)))
                effects = found if effects is None else effects + found
        return effects

    def _defect(self, use: Sensitivity, site: Site, parts: list[Field], t: float) -> Array | None:
        """Return what to add at the game's points to integrate the field against polynomials."""
        grid, moves = site.grid, not all(part.steady for part in parts)
        key = (*map(id, use.fields), use.facets, moves and t)
        if key not in self._patches:
            self._patches[key] = resolve(site, parts, t)
        patches, depth = self._patches[key]
        self.rough |= depth > _SMOOTH
        self.rough_end |= depth > _SMOOTH and use.when == "terminal"
        if depth <= _SMOOTH and not any(opaque(p) or isinstance(p, GridData) for p in parts):
            return None
        space = self._game.space
        basis, rule = lagrange_element(site.kind, space.basis.degree), fine_rule(site.kind)
        fine, inside = site.scatter(patches, *rule), patches.place(rule[0])
        coarse = (self._sample(use, t) if use.placed is None else use.placed(t)) * self._weights(
            use
        )
        table = basis.tabulate(0, inside.reshape(-1, inside.shape[2]))[0, :, :, 0]
        values = (finite(use.values(fine, t)) * fine.weights).reshape(
            len(coarse), *inside.shape[:2]
        )
        moments = np.zeros((len(coarse), len(site.cells), basis.dim))
        each = np.einsum("kcp,cpi->kci", values, table.reshape(*inside.shape[:2], basis.dim))
        np.add.at(moments.swapaxes(0, 1), patches.pieces, each.swapaxes(0, 1))
        if isinstance(space, FourierSpace):
            defect = space.load_from_basis(moments) - coarse
        else:
            own = basis.tabulate(0, site.reference)[0, :, :, 0]
            moments -= coarse.reshape(len(coarse), len(site.cells), len(own)) @ own
            defect = (moments @ np.linalg.pinv(own)).reshape(coarse.shape)
        if use.placed and use.when != "running":
            # A projection misses much in each cell, but that is orthogonal to φ.
            weights = self._game.grid.weights
            defect = space.values(self._game.project(defect / weights)) * weights
        missed, whole = grid.sum(np.array([abs(defect).sum(), abs(coarse).sum()]))
        return np.asarray(defect) if missed > _NOTHING * whole else None

    def _in_time(self, use: Sensitivity) -> Array | None:
        game, time = self._game, self._game.time
        moving = [course for field in use.fields for course in game.courses.get(id(field), ())]
        if use.when != "running" or not moving:
            return None
        self.rough |= any(len(course.jumps) for course in moving)
        missed = np.max([course.missed(time.times) for course in moving], axis=0)
        if missed.sum() < _FOLLOWED:
            return None
        self.rough |= bool(missed.sum() > MISSED)
        cuts = [time.times]
        for course in moving:
            stride = max(3, len(moving) * len(course.times) // _MOST_TIMES)
            cuts += [course.jumps, course.times[::stride]]
        ends, (nodes, shares) = np.unique(np.concatenate(cuts)), quadrature("interval", 3)
        owner, effects = np.searchsorted(time.times, ends[1:]) - 1, np.zeros(time.steps)
        times = ends[:-1, None] + np.outer(np.diff(ends), nodes)
        shares = np.outer(np.diff(ends) / time.widths[owner], shares)
        suspect = missed > _FOLLOWED / time.steps / 10
        for steps in (steps for steps in game.batches if suspect[steps].any()):
            worth = self._worth(use, steps) * self._weights(use)
            for step in steps.start + np.flatnonzero(suspect[steps]):
                rule = zip(times[owner == step].flat, shares[owner == step].flat, strict=True)
                mean = sum(share * self._sample(use, t) for t, share in rule)
                change = mean - self._sample(use, time.middles[step])
                effects[step] = (change * worth[:, step - steps.start]).sum()
        return game.grid.sum(effects)
