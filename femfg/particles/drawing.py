"""Drawing particles from a density by rejection, which has no discretisation error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.reference import element, quadrature
from femfg.particles import kernel
from femfg.particles.cells import Cells, map_points
from femfg.problem.fields.curl import Curl
from femfg.problem.fields.plain import Field
from femfg.problem.grid import Grid

type Density = Callable[[Array, Array], Array]
"""Maps cells, and a reference point in each, to values. Collective."""

_STREAM = 2**32 - 1
"""The time step number that is set aside for these random numbers."""
_PROPOSALS, _MOST_ROUNDS, _MOST_RESTARTS, _MARGIN = 30_000, 2000, 30, 1.2


def draw(
    cells: Cells, density: Density, numbers: Array, seed: int, comm: MPI.Comm, key: str = "initial"
) -> Array:
    """Return the places of the particles with these ``numbers``. Errors name ``key``.

    Collective.
    """
    bounds = _bounds(cells, density, comm)
    if not bounds.any():
        raise InputError(f"{key}: particles cannot be drawn, as it is nowhere positive")
    for _ in range(_MOST_RESTARTS):
        if (places := _attempt(cells, density, bounds, numbers, seed, comm)) is not None:
            return places
    raise InputError(f"{key}: particles cannot be drawn, as it has spikes far inside single cells")


def _reference_density(cells: Cells, density: Density, where: Array, reference: Array) -> Array:
    """Return the density per reference volume."""
    return np.maximum(density(where, reference), 0) * map_points(cells.mesh, where, reference)[1]


def _bounds(cells: Cells, density: Density, comm: MPI.Comm) -> Array:
    """Guess a bound on each cell. `_attempt` raises those that turn out too low."""
    mesh, bounds = cells.mesh, np.zeros(len(cells.origins))
    corners = element(mesh.cell_type, 1).points
    points = np.vstack([cells.rule[0], cells.centre + 0.999 * (corners - cells.centre)])
    own = np.arange(comm.rank, len(bounds), comm.size)
    values = _reference_density(
        cells, density, own.repeat(len(points)), np.tile(points, (len(own), 1))
    )
    bounds[own] = _MARGIN * values.reshape(len(own), len(points)).max(axis=1)
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    # The density's support may include a sliver of a cell, between all of its points.
    beside = np.append(bounds, 0)[mesh.neighbours].max(axis=1)
    return np.asarray(np.where(bounds > 0, bounds, beside))


def _attempt(
    cells: Cells, density: Density, bounds: Array, numbers: Array, seed: int, comm: MPI.Comm
) -> Array | None:
    """Give each particle its first accepted proposal, or raise ``bounds`` and return None."""
    places, waiting = np.zeros(len(numbers), kernel.PLACE), np.arange(len(numbers))
    shares, tried, dim = np.cumsum(bounds), 0, cells.mesh.cell_dim
    for _ in range(_MOST_ROUNDS):
        if not (left := comm.allreduce(len(waiting))):
            return places
        tries = min(max(1, _PROPOSALS // left), 4 * (tried + 1))
        accepted, worst = np.zeros(len(waiting), dtype=bool), np.zeros(len(bounds))
        parts = -(-comm.allreduce(len(waiting), MPI.MAX) // (10 * _PROPOSALS))
        for part in np.array_split(np.arange(len(waiting)), parts):
            draws = np.tile(tried + np.arange(tries), len(part))
            random = kernel.uniforms(seed, numbers[waiting[part]].repeat(tries), _STREAM, draws)
            where, reference = np.searchsorted(shares, random[:, 0] * shares[-1]), random[:, 2:]
            if cells.mesh.cell_type == "triangle":
                reference = np.where(reference.sum(axis=1)[:, None] > 1, 1 - reference, reference)
            values = _reference_density(cells, density, where, reference[:, :dim])
            np.maximum.at(worst, where, values)
            hits = (random[:, 1] * bounds[where] < values).reshape(len(part), tries)
            accepted[part] = found = hits.any(axis=1)
            first = (np.arange(len(part)) * tries + hits.argmax(axis=1))[found]
            places[waiting[part[found]]] = cells.places(where[first], reference[first, :dim])
        comm.Allreduce(MPI.IN_PLACE, worst, MPI.MAX)
        if (low := worst > bounds).any():
            bounds[low] = 2 * _MARGIN * worst[low]
            return None
        waiting, tried = waiting[~accepted], tried + tries
    return None


def of_local(cells: Cells, local: Array) -> Density:
    """Return the density that has these nodal values on each cell."""
    return lambda where, reference: np.einsum("pn,pn->p", cells.tabulate(reference), local[where])


def is_pointwise(field: Field) -> bool:
    """Tell whether `of_field` can take it. A curl needs a game's own grid."""
    return not any(isinstance(part, Curl) for part in (field, *field.inner()))


def of_field(
    cells: Cells, field: Field, population: int, t: float, comm: MPI.Comm, sign: float = 1.0
) -> Density:
    """Return one population of a field, times a sign."""
    points, weights = quadrature(cells.mesh.cell_type, 2 * cells.basis.degree + 1)
    own = np.arange(comm.rank, len(cells.origins), comm.size)
    base = Grid.on_cells(cells.mesh, comm, own, (points, weights))
    each = own.repeat(len(points)), np.tile(points, (len(own), 1))
    rule = PointGrid.at(cells, comm, *each, base.weights)
    return lambda where, reference: sign * rule.values_at(field, t, where, reference)[population]


@dataclass(frozen=True, eq=False, kw_only=True)
class PointGrid(Grid):
    """A grid that lists a cell for every point. ``each`` has the points' reference coordinates."""

    each: Array

    @classmethod
    def at(
        cls, cells: Cells, comm: MPI.Comm, where: Array, reference: Array, weights: Array
    ) -> PointGrid:
        points = np.ascontiguousarray(cells.mesh.map_each(reference, where)[0].T)
        return cls(cells.mesh, comm, points, weights, where, cells.centre[None], each=reference)

    def values_at(self, field: Field, t: float, where: Array, reference: Array) -> Array:
        """Return each population of a field at other points of some cells. Collective."""
        # A field may scale itself by an integral, so the points join this rule with no weight.
        grid = replace(
            self,
            points=np.hstack([self.points, self.mesh.map_each(reference, where)[0].T]),
            weights=np.append(self.weights, np.zeros(len(where))),
            cells=np.append(np.asarray(self.cells), where),
            each=np.vstack([self.each, reference]),
        )
        return field.parts(grid, t)[:, len(self.weights) :]

    def interpolate(self, nodal: Array) -> Array:
        table = element(self.mesh.cell_type, self.mesh.order).tabulate(0, self.each)[0, ..., 0]
        return np.asarray((table * self.mesh.on_cells(nodal)[self.cells]).sum(axis=1))
