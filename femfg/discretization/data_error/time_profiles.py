"""How the data run in time: their jumps, and what a grid of steps misses of them.

Nothing here depends on the ranks.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.data_error.patches import Patches, Site
from femfg.discretization.data_error.subfields import (
    FormulaField,
    finite,
    opaque,
    subfields,
    unexplained,
)
from femfg.errors import InputError
from femfg.mesh.reference import element
from femfg.problem.fields.data import GridData
from femfg.problem.fields.plain import Field
from femfg.problem.fields.shapes import Shape
from femfg.problem.formulas.formula import Formula
from femfg.problem.formulas.intervals import Bounds, parts_in
from femfg.problem.grid import Grid
from femfg.problem.problem import Problem

_PLACES = 64
"""The places at which a field is watched."""
_SAMPLES, _OPAQUE_SAMPLES, _MOST_SAMPLES = 128, 1024, 20_000
"""The times at which that begins, the same for a Python function, and the most."""
_SAMPLES_A_STEP = 10
"""A function may be dear to call, so its checks keep in proportion to the solve."""
_STRAIGHT = 1e-3
"""Between two times a profile may leave a straight line by this share of its range."""
SUDDEN = 1e-10
"""A change within this share of the horizon is a jump."""
_STEADY = 0.02
"""A field's size counts this much beside its changes, so that a faint ripple needs no steps."""


@dataclass(frozen=True, eq=False)
class TimeProfile:
    """``values``, (times, places), that are nearly linear between the ``times``."""

    times: Array
    values: Array

    @cached_property
    def jumps(self) -> Array:
        """The times of those that several places share. A moving edge has none."""
        span, ranges = np.ptp(self.times), np.ptp(self.values, axis=0)
        leaps = (abs(np.diff(self.values, axis=0)) > _STRAIGHT * ranges).sum(axis=1)
        sudden = (np.diff(self.times) <= SUDDEN * span) & (leaps >= min(2, len(ranges)))
        return np.asarray(self.times[1:][sudden])

    def _at(self, times: Array) -> Array:
        place = np.interp(times, self.times, np.arange(len(self.times)))
        before = np.minimum(place.astype(int), len(self.times) - 2)
        share = (place - before)[:, None]
        return np.asarray((1 - share) * self.values[before] + share * self.values[before + 1])

    @cached_property
    def _variation(self) -> float:
        mean = np.trapezoid(self.values, self.times, axis=0) / np.ptp(self.times)
        sizes = abs(self.values - mean) + _STEADY * abs(self.values)
        return float(np.trapezoid(sizes.sum(axis=1), self.times))

    def missed(self, levels: Array) -> Array:
        """Return each step's distance from a straight line, as a share of all the variation."""
        widths = np.diff(levels)
        eighths = levels[:-1, None] + widths[:, None] * np.arange(8) / 8
        cuts = np.union1d(self.times, eighths)
        middles = (cuts[1:] + cuts[:-1]) / 2
        step = np.clip(np.searchsorted(levels, middles) - 1, 0, len(widths) - 1)
        early, late = self._at(eighths[:, 2])[step], self._at(eighths[:, 6])[step]
        line = early + (late - early) * (2 * (middles - eighths[step, 2]) / widths[step])[:, None]
        gaps = abs(self._at(middles) - line).sum(axis=1) * np.diff(cuts)
        return np.asarray(np.bincount(step, gaps, len(widths)) / (self._variation or 1.0))


def time_profiles(problem: Problem, steps: int) -> dict[int, list[TimeProfile]]:
    """Return those of the subfields of each field that changes in the game, by its `id`."""
    opaque_samples = min(_OPAQUE_SAMPLES, _SAMPLES_A_STEP * steps)
    found: dict[int, list[TimeProfile]] = {}
    for crowd in () if problem.steady else problem.crowds:
        for key, field in crowd.fields():
            if not (field.steady or key.startswith("terminal") or id(field) in found):
                found[id(field)] = list(_profiles(field, _places(problem), problem, opaque_samples))
    return found


def _places(problem: Problem) -> Grid:
    """Return points that no line or lattice holds."""
    mesh, spread = problem.domain.probe, _irregular(_PLACES)
    cells = np.searchsorted(np.cumsum(mesh.sizes), spread * mesh.measure)
    corners = element(mesh.cell_type, 1).points
    shares = np.random.default_rng(0).dirichlet(np.ones(len(corners)), _PLACES)
    site = Site.of_cells(Grid(mesh, MPI.COMM_SELF, mesh.points.T, spread), cells, corners)
    return site.scatter(Patches(np.arange(_PLACES), shares @ corners, spread), 0 * corners[:1])


def _irregular(count: int) -> Array:
    """Return points from 0 to 1, nearly evenly spaced, that keep time with no cycle."""
    return np.asarray(
        (np.arange(count) + np.random.default_rng(0).uniform(0.3, 0.7, count)) / count
    )


def _profiles(
    field: Field, places: Grid, problem: Problem, opaque_samples: int
) -> Iterator[TimeProfile]:
    start, end = problem.start, problem.horizon
    for part in (part for part in subfields(field) if not part.steady):

        def sample(times: Array, part: Field = part) -> Array:
            return finite(np.array([part.values(places, t) for t in times.tolist()]))

        paths = getattr(part, "center", ()) if isinstance(part, Shape) else ()
        formulas = [path.steps for path in paths if isinstance(path, Formula)]
        formulas += [part.steps] if isinstance(part, FormulaField) and part.parsed else []
        # These show what happens at none of the places.
        for clock in (clock for steps in formulas for clock in parts_in(steps, "t")):
            yield _of_formula(FormulaField(clock), {}, start, end)
        # A boundary's data need not exist inside the domain.
        with contextlib.suppress(InputError):
            if isinstance(part, FormulaField) and part.parsed:
                yield _of_formula(part, dict(places.coordinates), start, end)
            elif isinstance(part, GridData):
                knots = np.union1d(np.clip(part.raster.axes["t"], start, end), [start, end])
                yield TimeProfile(knots, sample(knots))
            else:
                yield _traced(
                    sample, None, start, end, opaque_samples if opaque(part) else _SAMPLES
                )


def _of_formula(
    formula: FormulaField, places: dict[str, Array], start: float, end: float
) -> TimeProfile:
    def sample(times: Array) -> Array:
        return finite(formula.at(t=times[:, None], **places))

    def bounds(early: Array, late: Array) -> Bounds:
        boxes = {name: (place, place) for name, place in places.items()}
        return formula.bounds(t=(early[:, None], late[:, None]), **boxes)

    return _traced(sample, bounds, start, end, _SAMPLES)


def _traced(
    sample: Callable[[Array], Array],
    bounds: Callable[[Array, Array], Bounds] | None,
    start: float,
    end: float,
    samples: int,
) -> TimeProfile:
    """Halve the gaps between samples until the profile is straight in each, or jumps."""
    times = np.r_[start, start + (end - start) * _irregular(samples), end]
    values, unsure = sample(times), np.arange(samples + 1)
    while len(unsure) and len(times) + len(unsure) <= _MOST_SAMPLES:
        early, late = times[unsure], times[unsure + 1]
        middle = sample((early + late) / 2)
        three = np.array([values[unsure], middle, values[unsure + 1]])
        curvature = abs(middle - (three[0] + three[2]) / 2)
        if bounds is not None:
            curvature += unexplained(bounds(early, late), three, 0, float(np.finfo(np.float32).max))
        times = np.insert(times, unsure + 1, (early + late) / 2)
        values = np.insert(values, unsure + 1, middle, axis=0)
        scale = (np.ptp(values, axis=0) + _STRAIGHT * abs(values[0])).sum()
        again = (curvature.sum(axis=1) > _STRAIGHT * scale) & (
            late - early > SUDDEN * (end - start)
        )
        unsure = ((unsure + np.arange(len(unsure)))[again, None] + [0, 1]).ravel()
    return TimeProfile(times, values)
