"""The typical sizes in a game with little diffusion, which its costs set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.monotone.space import VertexSpace
from femfg.problem.controls import Control

_SPEEDS = np.geomspace(1e-15, 1e15, 3001)


class Scales(NamedTuple):
    """The arrays have an entry for each part."""

    length: float
    duration: float
    speed: Array
    slope: Array
    """That of φ, across the whole domain."""
    felt_slope: Array
    """The same where the agents start. A high toll or a far target does not raise it."""
    peak: Array


class AtRest(NamedTuple):
    """What the initial density meets if it stays. Arrays end in (parts, times, vertices)."""

    space: VertexSpace
    initial: Array
    prices: Array
    values: Array
    """φ at the exits, and its terminal value elsewhere."""
    exits: Array
    """Whether each part has any."""
    flows: Array
    diffusivities: Array
    births: Array


def _worthwhile_speed(control: Control, mobility: float, gain: float, dim: int) -> float:
    """Return the greatest speed that costs no more than a ``gain`` in each unit of time."""
    speeds = _SPEEDS[(control.limit or np.inf) >= _SPEEDS]
    with np.errstate(all="ignore"):
        costs = control.cost(np.outer(np.eye(dim)[0], speeds), mobility)
    return float(speeds[np.asarray(costs) <= gain].max(initial=0.0))


def measure_scales(game: Game, rest: AtRest) -> Scales:
    """Weigh the differences between prices against the cost of the control."""
    time, length, dim, volumes = game.time, game.grid.mesh.length, game.grid.dim, rest.space.lumped
    parts = len(game.problem.crowds[0].parts)
    crowds = [crowd for crowd in game.problem.crowds for _ in range(parts)]
    mobilities = np.repeat(game.mobilities, parts)
    # What leaving saves.
    saving = rest.exits * abs(rest.prices).min(axis=2).max(axis=1)
    gains = np.ptp(rest.prices, axis=2).max(axis=1) + saving
    gains += np.ptp(rest.values, axis=(1, 2)) / time.duration
    each = zip(crowds, mobilities, gains, strict=True)
    speed = np.array([_worthwhile_speed(crowd.control, m, gain, dim) for crowd, m, gain in each])
    speed += np.sqrt((rest.flows**2).sum(axis=0).max(axis=1) @ volumes / volumes.sum())
    speed += rest.diffusivities.max(axis=(1, 2)) / length
    if time.steady:
        speed += length * np.array([crowd.discount for crowd in crowds])
    if not (time.steady and speed.all()):
        speed = np.maximum(speed, length / time.duration)
    duration = float(length / speed.min()) if time.steady else time.duration
    steering = [
        crowd.control.typical_slope(min(v, crowd.control.limit or v), m, dim).item()
        for crowd, m, v in zip(crowds, mobilities, speed, strict=True)
    ]
    slope = np.maximum(steering, gains / speed)

    passage = np.minimum(duration, length / speed)[:, None, None]
    costs = rest.prices * passage - rest.values[:, -1:]
    slopes = np.linalg.norm(rest.space.gradients(costs), axis=0).mean(axis=1)
    masses = rest.initial * volumes + rest.births.mean(axis=1) * duration
    felt = (slopes * masses).sum(axis=1) / np.maximum(masses.sum(axis=1), np.finfo(float).tiny)
    peak = np.maximum(rest.initial.max(axis=1), masses.sum(axis=1) / volumes.sum())
    peak = np.where(peak > 0, peak, game.peaks.ravel().repeat(parts))
    return Scales(length, duration, speed, slope, np.minimum(felt + saving / speed, slope), peak)
