"""The settings and domains of finer grids."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.discretization.spectral.space import mode_counts
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.problem.domain import Box
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.result.result import Result


def pinned(result: Result) -> Settings:
    """Return settings that give a result's time grid on any mesh."""
    times = result.times
    ends = {key: result.summary.get(key, 0) for key in ("grading", "damped_steps", "layer")}
    settings = result.settings.replace(**ends, follow_data=False)
    if len(times) == 1:
        return settings
    regular = TimeGrid(times[0], times[-1], len(times) - 1, *ends.values()).times
    own = None if np.array_equal(times, regular) else times[1:-1].tolist()
    return settings.replace(steps=len(times) - 1, times=own)


def with_steps_cut(settings: Settings, levels: Array, counts: Array) -> Settings:
    """Return settings in which each step between the levels is so many equal ones."""
    pieces = zip(levels, levels[1:], counts, strict=False)
    times = np.concatenate([np.linspace(a, b, count, endpoint=False) for a, b, count in pieces])
    return settings.replace(steps=len(times), times=times[1:].tolist())


def finer_in_time(settings: Settings, levels: Array, factor: float) -> Settings:
    """Shorten all steps of some `pinned` settings alike."""
    if settings.times:
        return with_steps_cut(settings, levels, np.full(settings.steps, math.ceil(factor)))
    return settings.replace(steps=math.ceil(factor * settings.steps))


def finer_in_space(problem: Problem, settings: Settings, factor: float) -> tuple[Problem, Settings]:
    """Shrink all cells alike: on a box by about this factor, and otherwise by 2."""
    domain = problem.domain
    if settings.backend == "spectral":
        modes = [2 * math.ceil(factor * count / 2) for count in mode_counts(domain, settings)]
        return problem, settings.replace(modes=modes)
    if isinstance(domain, Box) and factor != 2:
        cells = [math.ceil(factor * count) for count in domain.cells]
        return problem.replace(domain=replace(domain, cells=cells)), settings
    return problem.replace(domain=domain.refined()), settings


def halved_grids(
    problem: Problem, settings: Settings, levels: Array
) -> dict[str, tuple[Problem, Settings]]:
    """Return the game on half the cell size, and unless it is steady, on half the time step."""
    grids = {"space": finer_in_space(problem, settings, 2)}
    if not problem.steady:
        grids["time"] = problem, finer_in_time(settings, levels, 2)
    return grids
