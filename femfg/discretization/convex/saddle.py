"""The saddle points of all populations: their start, and the response that they stand for."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.admm import Splitting
from femfg.discretization.convex.constraint import Constraint
from femfg.discretization.convex.gap import Evaluation
from femfg.discretization.convex.limiter import Limiter
from femfg.discretization.convex.requirements import convex_time_grid
from femfg.discretization.game import Game
from femfg.discretization.interface import Integrals, Response
from femfg.errors import InputError

_SLACK = 1e-3
"""The relative excess over a cap that quadrature explains, as where a field is scaled to a mass."""


class Saddle:
    """Holds a `Splitting` for each population. Collective.

    It gives the game its own time steps, and its own treatment of φ at the exits.
    """

    def __init__(self, game: Game, start: Response | None) -> None:
        self._game = game
        self.tolerance = game.settings.tolerance
        earlier, game.time = game.time.times, convex_time_grid(game)
        game.boundaries.lifts_value = False
        times, steady = game.time.times, game.time.steady
        self.splittings: list[Splitting] = []
        for row, initial in enumerate(game.initial):
            _require_capacity(constraint := Constraint(game, row))
            ends = np.array(
                [initial, initial if game.exact_target is None else game.exact_target[row]]
            )
            if steady:
                state = (
                    (ends, None)
                    if start is None
                    else (start.density[row], start.value[row, :1].copy())
                )
            elif start is None:
                state = _resampled(ends, times[[0, -1]], times), None
            else:
                density, value = start.density[row], start.value[row]
                state = _resampled(density, earlier, times), _resampled(value, earlier, times)
            self.splittings.append(Splitting(constraint, *state))

    def response(self, evaluations: list[Evaluation]) -> Response:
        return _Fields(self._game, evaluations)


def _resampled(levels: Array, old: Array, new: Array) -> Array:
    """Interpolate values of shape (levels, nodes) linearly from some times to others."""
    place = np.interp(new, old, np.arange(len(old)))
    before = np.minimum(place.astype(int), len(old) - 2)
    return np.asarray(levels[before] + (place - before)[:, None] * np.diff(levels, axis=0)[before])


class _Fields(Response):
    """An iterate on the element space. Its density is computed when it is first asked for."""

    def __init__(self, game: Game, evaluations: list[Evaluation]) -> None:
        self._game = game
        self._densities = [(each.density, each.masses) for each in evaluations]
        self.value = np.zeros((len(evaluations), game.time.steps + 1, game.space.size))
        self.frozen = game.blank()
        self.own_flow = True
        for row, each in enumerate(evaluations):
            self.value[row, : len(each.value)] = each.value
            self.frozen.running[row] = game.space.assemble(each.coupling) / game.lumped
        self.frozen.terminal[:] = -self.value[:, -1]
        names = dict.fromkeys(name for each in evaluations for name in each.losses)
        none = np.zeros(game.time.steps)
        losses = {name: np.array([e.losses.get(name, none) for e in evaluations]) for name in names}
        self.integrals = Integrals(
            costs=np.array([each.costs for each in evaluations]),
            deaths=losses[None],
            outflow={name: rates for name, rates in losses.items() if name is not None},
            gaps=np.array([each.gap / (each.masses.max() or 1.0) for each in evaluations]),
            value=self.value,
        )

    @cached_property
    def density(self) -> Array:  # type: ignore[override]
        """q at the levels, which lies between the steps' own. Collective."""
        game, time, limit = self._game, self._game.time, Limiter(self._game.space)  # type: ignore[arg-type]
        share = (time.widths[:-1] / (time.widths[:-1] + time.widths[1:]))[:, None]
        density = game.still_density()
        for row, (loads, masses) in enumerate(self._densities):
            own, cap = game.mass_solve(loads), game.problem.crowds[row].cap
            density[row, 1:-1] = own[:-2] + share * (own[1:-1] - own[:-2])
            density[row, -1] = own[0 if time.steady else -1]
            ends = (s for s in game.model.costs["terminal"] if s.population == row)
            if game.diffusion and time.steps > 1 and not game.exact and all(s.linear for s in ends):
                # No cost then holds the last density, whose short waves converge very slowly.
                density[row, -1] = own[-2] + (1 - share[-1]) * (own[-2] - own[-3])
            for n in range(time.steady, time.steps + 1):
                bound = None if cap is None else game.samples.of(cap, time.times[n, None])[0]
                density[row, n] = limit(density[row, n], bound, max(masses[n], 0.0))
        return density


def _require_capacity(constraint: Constraint) -> None:
    """Raise if the cap is too low for the mass at some time, or for either end. Collective."""
    game, crowd, time, grid = (
        constraint.game,
        constraint.crowd,
        constraint.time,
        constraint.space.grid,
    )
    if crowd.cap is None:
        return
    key = f"populations.{crowd.name}.cap" if crowd.name else "cap"
    steps = np.concatenate([time.times[:1], time.middles, time.times[-1:]])
    masses = np.array([np.interp(steps, time.times, piece) for piece in constraint.masses.T]).T
    caps = game.samples.of(crowd.cap, steps)
    if place := grid.where((caps < 0).any(axis=0)):
        raise InputError(f"{key}: must not be negative, but is at {place}")
    capacity = np.broadcast_to(constraint.by_piece(game.space.load(caps)), masses.shape)
    if constraint.conservative and (short := masses > capacity * (1 + _SLACK)).any():
        n, piece = np.argwhere(short)[0]
        where = " of one piece of the mesh" if masses.shape[1] > 1 else ""
        raise InputError(
            f"{key}: holds a mass of only {capacity[n, piece]:.4g} at t = {steps[n]:.4g}, but the "
            f"mass{where} is then {masses[n, piece]:.4g}. Raise the cap"
        )

    def require_under(cap: Array, density: Array, name: str) -> None:
        excess = density - cap
        if (most := grid.largest(excess)) > _SLACK * grid.largest(density):
            worst = excess == most
            raise InputError(
                f"{key}: is {grid.largest(cap[worst]):.4g} at {grid.where(worst)}, under {name} of "
                f"{grid.largest(density[worst]):.4g}. Raise the cap, or lower that density"
            )

    if not time.steady:
        require_under(caps[0], crowd.initial.sample(grid, crowd.start), "the initial density")
    if game.exact and crowd.target is not None:
        require_under(caps[-1], crowd.target.sample(grid, crowd.horizon), "the exact target")
