"""When and where particles enter: from the initial density, a source or an inflow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.particles import drawing, kernel
from femfg.particles.boundary import Facets
from femfg.particles.cells import Cells
from femfg.particles.game import GameCoefficients
from femfg.particles.refusals import require_non_negative
from femfg.problem.boundaries import Inflow, stretches
from femfg.problem.fields.plain import Field, as_field
from femfg.problem.problem import Problem
from femfg.result.result import Result

_STREAM = 2**32 - 2
"""The time step number that is set aside for these random numbers."""
_ROUNDING = 1e-12
"""A negative flux of this share of the largest is rounding."""


class Source(NamedTuple):
    """A ``mass`` that enters at a constant rate from ``begin`` to ``end``."""

    mass: float
    begin: float
    end: float
    draw: Callable[[Array, int], Array]
    """Maps particles' numbers and a seed to their places. Collective."""


def initial_source(solution: Result, cells: Cells, crowd: Problem | None, index: int) -> Source:
    """Return a population's initial density: the problem's own, if that is known. Collective."""
    record, summary, start = solution.record, solution.summary, solution.times[0]
    if crowd is None or not drawing.is_pointwise(crowd.initial):
        density = drawing.of_local(cells, cells.local(record.level("density", 0)[index]))
    else:
        part, sign = 0 if crowd.name else index, record.populations[0].sign
        density = drawing.of_field(cells, crowd.initial, part, start, record.comm, sign)
    mass = abs(summary.get("masses", [summary["mass"]])[index])
    return Source(mass, start, start, partial(drawing.draw, cells, density, comm=record.comm))


def _intervals(field: Field, times: Array) -> Iterator[tuple[float, float, float]]:
    """Yield the ends of each interval in which the PDE holds a field, and when it reads it."""
    middles = (times[:-1] + times[1:]) / 2
    ends = times[[0, -1]] if field.steady else times
    return zip(ends[:-1], ends[1:], middles, strict=False)


def interior_sources(
    solution: Result, cells: Cells, crowd: Problem, index: int, game: GameCoefficients
) -> Iterator[Source]:
    """Yield a population's part of the source, for each interval of time. Collective."""
    if (field := crowd.source) is None:
        return
    grid, sign = game.grid, solution.record.populations[index].sign

    def draw(t: float, numbers: Array, seed: int) -> Array:
        if drawing.is_pointwise(field):
            # A sum is one field, even if its term has two parts.
            density = drawing.of_field(cells, as_field([field]), 0, t, grid.comm, sign)
        else:
            density = drawing.of_local(cells, game.project(sign * field.sample(grid, t)))
        return drawing.draw(cells, density, numbers, seed, grid.comm, "source")

    for begin, end, t in _intervals(field, solution.times):
        values = sign * field.sample(grid, t)
        if len(crowd.parts) == 1:
            require_non_negative("source", grid, values, t, field.undershoot)
        rate = float(grid.integrate(np.maximum(values, 0)))
        yield Source(rate * (end - begin), begin, end, partial(draw, t))


def inflows(solution: Result, cells: Cells, crowd: Problem) -> Iterator[Source]:
    """Yield each inflow, for each interval of time. Collective."""
    comm = solution.record.comm

    def draw(facets: Facets, rates: Array, numbers: Array, seed: int) -> Array:
        return facets.draw(rates, kernel.uniforms(seed, numbers, _STREAM, 1))

    for name, rows in stretches(crowd.boundaries, cells.mesh).items():
        if not isinstance(inflow := crowd.boundaries[name], Inflow) or not len(rows):
            continue
        facets = Facets(cells, rows)
        rule = facets.quadrature(comm)
        for begin, end, t in _intervals(inflow.flux, solution.times):
            rates = comm.size * rule.weights * inflow.flux.sample(rule, t)
            if rates.min() < -_ROUNDING * rates.max():
                raise InputError(
                    f"particles: an inflow must not be negative, but one is at t = {t:g}"
                )
            yield Source(rates.sum() * (end - begin), begin, end, partial(draw, facets, rates))


def draw_entries(
    sources: list[Source], numbers: Array, seed: int, comm: MPI.Comm
) -> tuple[Array, Array]:
    """Return the places and times at which these particles enter, all independent. Collective."""
    places, times = np.zeros(len(numbers), kernel.PLACE), np.zeros(len(numbers))
    random = kernel.uniforms(seed, numbers, _STREAM, 0)
    shares = np.cumsum([source.mass for source in sources])
    chosen = np.searchsorted(shares, random[:, 0] * shares[-1])
    for index, source in enumerate(sources):
        own = np.flatnonzero(chosen == index)
        if comm.allreduce(len(own)):
            places[own] = source.draw(numbers[own], seed)
            times[own] = source.begin + random[own, 1] * (source.end - source.begin)
    return places, times
