"""What a game's rules in space and time miss of its data, weighed by what that costs."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.analysis.sensitivities import Sensitivity, sensitivities
from femfg.discretization.data_error.patches import Patches, Site, fine_rule, resolve
from femfg.discretization.data_error.subfields import finite, opaque, subfields
from femfg.discretization.game import Game
from femfg.discretization.lagrange import lagrange_element
from femfg.discretization.semidiscrete import Policy
from femfg.discretization.spectral.space import FourierSpace
from femfg.discretization.stepping.adaptive import MISSED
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
_INTERVALS, _MOST_INTERVALS = 8, 24
"""A field that moves is examined in space at so many times, and after jumps up to the most."""
_FOLLOWED = 2e-3
"""Steps that miss less than this share of a field's variation are not weighed."""
_MOST_TIMES = 1500
"""About the most pieces of the finer rule in time."""

type State = tuple[Array, Array | None]
"""q and φ at the levels. A simulation has no φ."""


class QuadratureError(NamedTuple):
    """What the true field would add to the cost, in each cell of the mesh or on each step."""

    key: str
    axis: str
    effects: Array
    opaque: bool
    """Whether it is known only by its values, and so may hide more."""
    population: int

    @property
    def size(self) -> float:
        """Parts that cancel may do so by luck, so their scatter counts too."""
        return float(max(abs(self.effects.sum()), np.linalg.norm(self.effects) / 4))


class DataError:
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
        self.nonsmooth = False
        """Whether any field was found to have a jump or a narrow feature."""
        self.nonsmooth_terminal = False
        """Whether a field of the terminal cost was."""
        self.sampled: list[str] = []
        """The keys of the fields of which nothing is known between their samples."""
        self.errors: list[QuadratureError] = []
        for sensitivity in sensitivities(game):
            name = game.problem.crowds[sensitivity.crowd].name
            key = f"populations.{name}.{sensitivity.key}" if name else sensitivity.key
            parts = [part for field in sensitivity.fields for part in subfields(field, game.peak)]
            is_opaque = any(map(opaque, parts))
            self.sampled += [key] * (is_opaque and key not in self.sampled)
            for axis in (axis for axis in sensitivity.axes if axis in axes):
                with np.errstate(all="ignore"):
                    effects = (
                        self._in_space(sensitivity, parts)
                        if axis == "space"
                        else self._in_time(sensitivity)
                    )
                if effects is not None:
                    self.errors.append(
                        QuadratureError(key, axis, effects, is_opaque, sensitivity.crowd)
                    )
        self._cells = None  # Its points take as much memory as several time levels.

    def size(self, axis: str) -> float:
        return sum((error.size for error in self.errors if error.axis == axis), 0.0)

    def total(self, axis: str) -> Array:
        """Return the effects of all fields in each cell, or on each step."""
        count = self._game.time.steps if axis == "time" else len(self._mesh.cells)
        return sum((error.effects for error in self.errors if error.axis == axis), np.zeros(count))

    @cached_property
    def _state(self) -> State:
        return self._get_state()

    def _weights(self, sensitivity: Sensitivity) -> Array:
        return sensitivity.facets.weights if sensitivity.facets else self._game.grid.weights

    def _sample(self, sensitivity: Sensitivity, t: float) -> Array:
        if sensitivity.facets:
            return sensitivity.facets.sample(sensitivity.values, t)
        return finite(sensitivity.values(self._game.grid, t))

    def _derivative(self, sensitivity: Sensitivity, steps: slice) -> Array:
        """Return it on some steps, times their weights, or at an end: (terms, times, points)."""
        game, time, (density, value) = self._game, self._game.time, self._state
        if sensitivity.when == "running":
            times, weights = time.middles[steps], time.weights[sensitivity.crowd, steps]
            pair = (
                time.density(density, steps),
                time.value(density if value is None else value, steps),
            )
        else:
            level = [0 if sensitivity.when == "start" else -1]
            times, weights = (
                time.times[level],
                time.last[sensitivity.crowd, None] ** (sensitivity.when == "terminal"),
            )
            pair = density[:, level], (density if value is None else value)[:, level]
        if sensitivity.derivative is not None and not (sensitivity.adjoint and value is None):
            batch = game.batch_at(pair[0], times, Policy(pair[1]))
            return np.asarray(sensitivity.derivative(batch) * weights[:, None])
        # In proportion to the field, and to the time.
        size = game.grid.sum(
            (abs(self._sample(sensitivity, times[0])) @ self._weights(sensitivity)).sum()
        )
        span = time.widths.sum() if sensitivity.when == "running" else 1.0
        return np.asarray(self._scale / span / (size or np.inf) * weights[None, :, None])

    def _intervals(self, sensitivity: Sensitivity) -> Iterator[tuple[float, list[slice], float]]:
        """Yield times at which to examine a field in space, steps, and a factor on their sum."""
        game, time = self._game, self._game.time
        if sensitivity.when != "running":
            yield (
                game.problem.start if sensitivity.when == "start" else game.problem.end,
                [slice(0, 1)],
                1.0,
            )
            return
        if not (
            moving := [
                profile for f in sensitivity.fields for profile in game.time_profiles.get(id(f), ())
            ]
        ):
            yield game.problem.start, game.batches, 1.0
            return
        jumps = np.concatenate([profile.jumps for profile in moving])[:_MOST_INTERVALS]
        even = np.linspace(0, time.steps, _INTERVALS + 1).astype(int)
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

    def _site(self, sensitivity: Sensitivity) -> Site | None:
        game, grid = self._game, self._game.grid
        if sensitivity.facets is None or grid.cells is None:
            self._cells = self._cells or self._cell_site()
            return self._cells
        if grid.mesh.cell_type == "interval":
            return None
        rule = quadrature("interval", 2 * game.settings.degree + 1)[0]
        return Site.of_facets(grid, sensitivity.facets.facets, rule)

    def _in_space(self, sensitivity: Sensitivity, parts: list[Field]) -> Array | None:
        # A curl may need a solve, which only the space's own grid can do.
        bound = any(isinstance(p, Curl) for f in sensitivity.fields for p in (f, *f.inner()))
        parts = [p for p in parts if not (isinstance(p, GridData) and p.raster.lies_on(self._mesh))]
        if not parts or bound or (site := self._site(sensitivity)) is None:
            return None
        grid, effects = self._game.grid, None
        for t, batches, share in self._intervals(sensitivity):
            try:
                defect = self._defect(sensitivity, site, parts, t)
            except InputError:
                # It has no value somewhere between the points, so nothing can be weighed.
                self.nonsmooth = True
                continue
            if defect is not None:
                derivative = share * sum(
                    self._derivative(sensitivity, steps).sum(axis=1) for steps in batches
                )
                cells = site.cells.repeat(len(site.reference))
                if grid.cells is None:
                    cells = self._game.space.basis.locator.locate(grid.points.T, nearest=True)[0]
                local = (defect * derivative).sum(axis=0)
                found = grid.sum(np.bincount(cells, local, len(self._mesh.cells)))
                effects = found if effects is None else effects + found
        return effects

    def _defect(
        self, sensitivity: Sensitivity, site: Site, parts: list[Field], t: float
    ) -> Array | None:
        """Return what to add at the game's points to integrate the field against polynomials."""
        grid, moves = site.grid, not all(part.steady for part in parts)
        key = (*map(id, sensitivity.fields), sensitivity.facets, moves and t)
        if key not in self._patches:
            self._patches[key] = resolve(site, parts, t)
        patches, depth = self._patches[key]
        self.nonsmooth |= depth > _SMOOTH
        self.nonsmooth_terminal |= depth > _SMOOTH and sensitivity.when == "terminal"
        if depth <= _SMOOTH and not any(opaque(p) or isinstance(p, GridData) for p in parts):
            return None
        space = self._game.space
        basis, rule = lagrange_element(site.kind, space.basis.degree), fine_rule(site.kind)
        fine, inside = site.scatter(patches, *rule), patches.place(rule[0])
        coarse = (
            self._sample(sensitivity, t) if sensitivity.placed is None else sensitivity.placed(t)
        ) * self._weights(sensitivity)
        table = basis.tabulate(0, inside.reshape(-1, inside.shape[2]))[0, :, :, 0]
        values = (finite(sensitivity.values(fine, t)) * fine.weights).reshape(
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
        if sensitivity.placed and sensitivity.when != "running":
            # A projection misses much in each cell, but that is orthogonal to φ.
            weights = self._game.grid.weights
            defect = space.values(self._game.project(defect / weights)) * weights
        missed, whole = grid.sum(np.array([abs(defect).sum(), abs(coarse).sum()]))
        return np.asarray(defect) if missed > _NOTHING * whole else None

    def _in_time(self, sensitivity: Sensitivity) -> Array | None:
        game, time = self._game, self._game.time
        moving = [
            profile
            for field in sensitivity.fields
            for profile in game.time_profiles.get(id(field), ())
        ]
        if sensitivity.when != "running" or not moving:
            return None
        self.nonsmooth |= any(len(profile.jumps) for profile in moving)
        missed = np.max([profile.missed(time.times) for profile in moving], axis=0)
        if missed.sum() < _FOLLOWED:
            return None
        self.nonsmooth |= bool(missed.sum() > MISSED)
        cuts = [time.times]
        for profile in moving:
            stride = max(3, len(moving) * len(profile.times) // _MOST_TIMES)
            cuts += [profile.jumps, profile.times[::stride]]
        ends, (nodes, shares) = np.unique(np.concatenate(cuts)), quadrature("interval", 3)
        owner, effects = np.searchsorted(time.times, ends[1:]) - 1, np.zeros(time.steps)
        times = ends[:-1, None] + np.outer(np.diff(ends), nodes)
        shares = np.outer(np.diff(ends) / time.widths[owner], shares)
        suspect = missed > _FOLLOWED / time.steps / 10
        for steps in (steps for steps in game.batches if suspect[steps].any()):
            derivative = self._derivative(sensitivity, steps) * self._weights(sensitivity)
            for step in steps.start + np.flatnonzero(suspect[steps]):
                rule = zip(times[owner == step].flat, shares[owner == step].flat, strict=True)
                mean = sum(share * self._sample(sensitivity, t) for t, share in rule)
                change = mean - self._sample(sensitivity, time.middles[step])
                effects[step] = (change * derivative[:, step - steps.start]).sum()
        return game.grid.sum(effects)
