"""Putting a given density on a space, with the right mass even where it jumps."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.calculus import SpaceCalculus
from femfg.discretization.space import LinearSolver, Space
from femfg.errors import InputError
from femfg.mesh.reference import quadrature
from femfg.problem.fields.curl import Curl
from femfg.problem.fields.plain import Constant, Field
from femfg.problem.grid import Grid
from femfg.problem.problem import Problem

_SMOOTH = 1e-2
"""The relative L2 error of a projection, up to which the space's own rule integrates it well."""
_MOST_POINTS = 3e6
_MOST_PARTS, _ROUGH_PARTS = 128, 3
"""The pieces along a cell's edge: as a rule, and in a game that is only to give a start."""
_SAME_MASS = 1e-4
"""The relative difference of two masses that quadrature explains."""


class Projection(NamedTuple):
    coefficients: Array
    """The L2 projection of each population."""
    masses: Array
    peaks: list[float]
    mass_errors: list[float]
    """About how far each crowd's mass may be off."""
    loads: Array


def project_all(problem: Problem, key: str, calculus: SpaceCalculus, coarse: bool) -> Projection:
    """Place the "initial" density or the "target" of every crowd. Collective."""
    most = _ROUGH_PARTS if coarse else _MOST_PARTS
    t, sign = problem.start if key == "initial" else problem.end, problem.parts[0].sign
    each = [
        project(getattr(c, key), t, calculus.space, calculus.solver(0.0), most)
        for c in problem.crowds
    ]
    coefficients, masses, peaks, errors, loads = zip(*each, strict=True)
    return Projection(
        sign * np.concatenate(coefficients),
        sign * np.concatenate(masses),
        np.concatenate(peaks).tolist(),
        np.concatenate(errors).tolist(),
        sign * np.concatenate(loads),
    )


def project(
    field: Field, t: float, space: Space, mass_solve: LinearSolver, most: int
) -> Projection:
    """Project a density, on cells cut in up to ``most`` parts if it jumps. Collective."""
    grid = space.grid
    values = field.parts(grid, t)
    load = space.load(values)
    coefficients, masses = mass_solve(load), grid.integrate(values)
    miss, size = grid.integrate(np.array([space.values(coefficients) - values, values]) ** 2).sum(1)
    parts = min(most, int((_MOST_POINTS / grid.sum(len(grid.weights))) ** (1 / grid.mesh.cell_dim)))
    # A curl may need a solve, which only the space's own grid can do.
    bound = any(isinstance(part, Curl) for part in (field, *field.inner()))
    # A field that is zero at every point may lie between them.
    smooth = miss < _SMOOTH**2 * size or isinstance(field, Constant)
    if grid.cells is None or bound or parts < 2 or smooth:
        return Projection(coefficients, masses, [grid.largest(abs(values))], [0.0], load)
    rule = _subdivided(grid.mesh.cell_type, 2 * space.basis.degree + 1, parts)
    fine = Grid.on_cells(grid.mesh, grid.comm, grid.cells, rule)
    values = field.parts(fine, t)
    closer = fine.integrate(values)
    load = space.load_on(fine, values)  # type: ignore[attr-defined]
    mass_error = (
        abs(closer - masses).max()
        + 0.1 * np.sqrt(miss / size if size else 1) * abs(closer).sum() / parts
    )
    return Projection(
        mass_solve(load), closer, [grid.largest(abs(values))], [float(mass_error)], load
    )


def reachable(start: Projection, end: Projection, space: Space, mass: Array, signed: bool) -> Array:
    """Return an exact target with the start's very mass, or raise if it differs. Collective."""
    grid, allowed = space.grid, _SAME_MASS * mass.ravel() + start.mass_errors + end.mass_errors
    if (abs(end.masses - start.masses) > allowed).any():
        found, wanted = (", ".join(f"{m:.8g}" for m in both.masses) for both in (end, start))
        raise InputError(
            f"target: an exact target must have the initial mass {wanted}, but it has {found}. "
            "Give both the same mass"
        )
    if grid.cells is not None and grid.reference is not None and (last := grid.mesh.pieces.max()):
        piece = grid.mesh.pieces[grid.cells].repeat(len(grid.reference))
        gaps = space.values(end.coefficients - start.coefficients) * grid.weights
        moved = abs(grid.sum(np.array([np.bincount(piece, gap, last + 1) for gap in gaps])))
        if (allowed < moved.T).any():
            raise InputError(
                f"target: an exact target needs a mass of {moved.max():.3g} to pass between pieces "
                "of the mesh that do not touch. Give each piece its initial mass"
            )
    if signed:
        return np.asarray(
            end.coefficients + (start.masses - end.masses)[:, None] / grid.mesh.measure
        )
    scale = np.divide(start.masses, end.masses, out=np.ones(len(end.masses)), where=end.masses > 0)
    return np.asarray(end.coefficients * scale[:, None])


def _subdivided(cell_type: str, degree: int, parts: int) -> tuple[Array, Array]:
    """Return a rule on the reference cell that is cut into ``parts`` along each edge."""
    points, weights = quadrature(cell_type, degree)
    corners = np.array(list(itertools.product(range(parts), repeat=points.shape[1])))
    copies = corners[:, None] + points
    if cell_type == "triangle":
        rank = corners.sum(axis=1)
        flipped = corners[rank < parts - 1, None] + 1 - points
        copies = np.concatenate([copies[rank < parts], flipped])
    return copies.reshape(-1, points.shape[1]) / parts, np.tile(weights, len(copies)) / len(copies)
