"""The walls, inflows and exits that particles meet. Every rank holds all their facets."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

from mpi4py import MPI

import basix
import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import invert
from femfg.mesh.reference import element, facet_corners, quadrature
from femfg.particles import drawing, kernel
from femfg.particles.cells import STRAIGHT, Cells, map_points
from femfg.problem.boundaries import Boundary, Exit, stretches

_INSIDE = 1e-9
"""A particle enters this share of its cell away from the boundary."""
_FINEST = 0.05
"""Steps towards an exit stop shrinking at a standard deviation of this share of their cell."""


class Facets:
    """The geometry of some boundary facets, whose ``rows`` are (cell, local facet).

    Attributes:
        curves: The coefficients of c0 + c1 s + c2 s² from the cell's origin, (3, facets, dim).
        normals: The outward unit normals at s = ½, (facets, dim).
        lengths: Those of the chords; 1 in 1D.
    """

    def __init__(self, cells: Cells, rows: Array) -> None:
        self.rows, self._cells = rows, cells
        mesh, (owners, sides) = cells.mesh, rows.T
        self._ends = element(mesh.cell_type, 1).points[facet_corners(mesh.cell_type)][sides]
        every = np.arange(len(rows))
        references = [self.reference(every, np.full(len(rows), s)) for s in (0, 0.5, 1)]
        first, middle, last = (map_points(mesh, owners, at)[0] for at in references)
        bend = 2 * (first + last) - 4 * middle
        self.curves = np.array([first, last - first - bend, bend])
        outward = np.asarray(basix.cell.facet_outward_normals(basix.CellType[mesh.cell_type]))
        inverse = invert(mesh.map_each(references[1], owners)[1])
        normals = np.einsum("pji,pj->pi", inverse, outward[sides])
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.lengths = np.linalg.norm(last - first, axis=1) + (mesh.dim == 1)
        self.curvatures = 2 * abs((bend * self.normals).sum(axis=1)) / self.lengths**2
        along, self._weights = quadrature("interval", 2 * cells.basis.degree + 1)
        self._along = along[:, 0]

    def reference(self, facets: Array, along: Array) -> Array:
        """Return the reference coordinates of the point s = ``along`` on each of some facets."""
        first, last = self._ends[facets, 0], self._ends[facets, -1]
        return np.asarray(first + along[:, None] * (last - first))

    def quadrature(self, comm: MPI.Comm) -> drawing.PointGrid:
        """Return a Gauss rule on the facets. Each rank has all points and a share of the weight."""
        facets = np.arange(len(self.rows)).repeat(len(self._along))
        along = np.tile(self._along, len(self.rows))
        tangents = self.curves[1, facets] + 2 * along[:, None] * self.curves[2, facets]
        speed = np.linalg.norm(tangents, axis=1) + (self._cells.mesh.dim == 1)
        weights = speed * np.tile(self._weights, len(self.rows)) / comm.size
        reference = self.reference(facets, along)
        return drawing.PointGrid.at(self._cells, comm, self.rows[facets, 0], reference, weights)

    def draw(self, masses: Array, random: Array) -> Array:
        """Return places that follow the masses at the rule's points, from two uniform numbers each.

        A point's mass is spread evenly over an interval as long as its weight.
        """
        shares = masses.cumsum()
        chosen = np.searchsorted(shares, random[:, 0] * shares[-1])
        facets, point = np.divmod(chosen, len(self._along))
        begins = (self._along[:, None] > self._along) @ self._weights
        reference = self.reference(facets, begins[point] + random[:, 1] * self._weights[point])
        reference += _INSIDE * (self._cells.centre - reference)
        return self._cells.places(self.rows[facets, 0], reference)


def absorbing_facets(boundaries: Mapping[str, Boundary], cells: Cells) -> dict[str, Array]:
    """Return the rows (cell, local facet) of each exit and free-slip wall."""
    named = stretches(boundaries, cells.mesh)
    return {name: rows for name, rows in named.items() if boundaries[name].absorbs}


class Exits:
    """The absorbing boundaries of one population, if it has any.

    Attributes:
        rows, names: The cell and local facet of each of their facets, and its boundary.
        tables: The arrays of the kernel's task that describe the boundary.
    """

    def __init__(self, cells: Cells, boundaries: Mapping[str, Boundary]) -> None:
        named = absorbing_facets(boundaries, cells)
        self.rows = np.concatenate([np.empty((0, 2), int), *named.values()])
        self.names = np.array([name for name, rows in named.items() for _ in rows], dtype=str)
        self._costs = {
            name: (Facets(cells, rows), boundary.cost)
            for name, rows in named.items()
            if isinstance(boundary := boundaries[name], Exit) and len(rows)
        }
        self.tables = {"next": np.zeros((len(cells.origins), 4), np.int32)}
        self.tables["next"][:, : cells.mesh.neighbours.shape[1]] = cells.mesh.neighbours
        if len(self.rows):
            self.tables |= _search_tables(cells, Facets(cells, self.rows))
        self.reflect(False)

    def reflect(self, reflecting: Array | bool) -> None:
        """Let the ``reflecting`` facets act as walls, and the others absorb."""
        codes = np.where(reflecting, kernel.WALL, -2 - np.arange(len(self.rows)))
        self.tables["next"][tuple(self.rows.T)] = codes

    def costs(self, facets: Array, along: Array, t: float, comm: MPI.Comm) -> Array:
        """Return the exit cost at the point s = ``along`` on each of some facets. Collective."""
        costs = np.zeros(len(facets))
        for name, (geometry, cost) in self._costs.items():
            own = self.names[facets] == name
            local = facets[own] - np.argmax(self.names == name)
            points = geometry.rows[local, 0], geometry.reference(local, along[own])
            costs[own] = geometry.quadrature(comm).values_at(cost, t, *points)[0]
        return costs


def _search_tables(cells: Cells, facets: Facets) -> dict[str, Array]:
    """Return the kernel's facets, and for each cell those of them that are within its size."""
    from scipy.spatial import KDTree

    mesh, (first, slope, bend) = cells.mesh, facets.curves
    table = np.zeros(len(facets.rows), kernel.FACET)
    table["curve"][..., : mesh.dim] = facets.curves.swapaxes(0, 1)
    table["normal"][:, : mesh.dim] = facets.normals
    table["cell_and_edge"] = facets.rows
    table["curved"] = abs(bend).max(axis=1) > STRAIGHT * facets.lengths

    images = np.array(list(itertools.product((-1, 0, 1), repeat=len(mesh.periods)))) @ mesh.periods
    origins = cells.origins[facets.rows[:, 0]] + images[:, None]
    middles = KDTree((origins + first + slope / 2 + bend / 4).reshape(-1, mesh.dim))
    half = np.linalg.norm([slope / 2 + bend / 4, slope / 2 + 3 * bend / 4], axis=2).max()
    nodes = mesh.points[mesh.cells]
    centres = nodes.mean(axis=1)
    margins = half + np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
    found = middles.query_ball_point(centres, margins + cells.sizes, return_sorted=True)
    counts = np.array([len(each) for each in found])
    near = np.concatenate(found).astype(int)

    candidates = np.zeros(len(near), kernel.CANDIDATE)
    candidates["facet"] = near % len(table)
    shifts = cells.origins.repeat(counts, axis=0) - origins.reshape(-1, mesh.dim)[near]
    candidates["shift"][:, : mesh.dim] = shifts
    vicinities = np.zeros(len(counts), kernel.VICINITY)
    vicinities["begin"], vicinities["end"] = counts.cumsum() - counts, counts.cumsum()
    vicinities["clearance"] = np.maximum(middles.query(centres)[0] - margins, cells.sizes)
    vicinities["finest"] = _FINEST * cells.sizes
    return {"facets": table, "candidates": candidates, "vicinities": vicinities}
