"""A quadrature rule that is cut finer wherever a field has a jump or a narrow feature."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.data_error.subfields import (
    FormulaField,
    PatchGrid,
    finite,
    opaque,
    unexplained,
)
from femfg.mesh.reference import determinant, element, facet_corners, quadrature, shape_functions
from femfg.problem.fields.data import GridData
from femfg.problem.fields.plain import Field
from femfg.problem.fields.shapes import Shape
from femfg.problem.grid import Grid

_RULE, _CHECK = 5, 9
"""The degree of the rule on each patch, and of one that checks it on their parent. With the same
weights in both, they could agree on a jump by chance."""
_TOLERANCE = 1e-5
"""A patch is cut while it may miss this share of the field's whole integral."""
_DEEPEST, _BUDGET = 24, 1500
"""The most halvings, and the most patches beyond the cells' number that each may cut."""
_OPAQUE_POINTS = 60_000
"""A field that is known only by its values is first looked at in up to this many points."""
_INTERVALS = 8
"""A function that moves shares those points among about so many times."""
_TALLEST = 1e6
"""An unbounded feature counts as this many times the field's mean size."""
_INSIDE = 1 - 1e-7
"""Bounds are taken over this much of a patch, so that a jump on its edge is outside."""


class Patches(NamedTuple):
    """Scaled copies, origin + size × X, of the reference cell in some ``pieces`` of a site."""

    pieces: Array
    origins: Array
    sizes: Array

    def pick(self, chosen: Array) -> Patches:
        return Patches(*(part[chosen] for part in self))

    def place(self, reference: Array) -> Array:
        return np.asarray(self.origins[:, None] + self.sizes[:, None, None] * reference)

    def halved(self, kind: str) -> Patches:
        corners, signs = _children(kind)
        sizes = np.outer(self.sizes, signs / 2).ravel()
        origins = self.place(corners).reshape(len(sizes), corners.shape[1])
        return Patches(self.pieces.repeat(len(signs)), origins, sizes)


@cache
def _children(kind: str) -> tuple[Array, Array]:
    """Return their origins and signs. The middle one of a triangle is upside down."""
    corners = element("quadrilateral" if kind == "triangle" else kind, 1).points / 2
    return corners, np.where((kind == "triangle") & (corners.sum(axis=1) == 1), -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Site:
    """This rank's cells of a ``grid``, or some of their facets, with the game's rule on them.

    A piece is the image of the reference cell ``kind`` under X → ``origins`` + ``axes`` X.
    """

    grid: Grid
    kind: str
    cells: Array
    origins: Array
    axes: Array
    reference: Array

    @classmethod
    def of_cells(cls, grid: Grid, cells: Array, reference: Array) -> Site:
        count, dim = len(cells), reference.shape[1]
        axes = np.broadcast_to(np.eye(dim), (count, dim, dim))
        return cls(grid, grid.mesh.cell_type, cells, np.zeros((count, dim)), axes, reference)

    @classmethod
    def of_facets(cls, grid: Grid, facets: Array, reference: Array) -> Site:
        (cells, sides), kind = (
            facets[np.isin(facets[:, 0], np.asarray(grid.cells))].T,
            grid.mesh.cell_type,
        )
        ends = element(kind, 1).points[facet_corners(kind)[sides]]
        return cls(grid, "interval", cells, ends[:, 0], np.diff(ends, axis=1).mT, reference)

    @cached_property
    def whole(self) -> Patches:
        count = len(self.cells)
        return Patches(np.arange(count), np.zeros((count, self.axes.shape[2])), np.ones(count))

    def rules(self, patches: Patches) -> tuple[PatchGrid, PatchGrid]:
        """Return the checking rule on some patches, and the fine one on their children."""
        return self._first_rules if patches is self.whole else self._rules(patches)

    @cached_property
    def _first_rules(self) -> tuple[PatchGrid, PatchGrid]:
        """Every field begins with these, and a smooth one needs no others."""
        return self._rules(self.whole)

    def _rules(self, patches: Patches) -> tuple[PatchGrid, PatchGrid]:
        check = quadrature(self.kind, _CHECK)
        return self.scatter(patches, *check), self.scatter(patches, *_halved_rule(self.kind))

    def scatter(
        self, patches: Patches, reference: Array, weights: Array | float = 1.0
    ) -> PatchGrid:
        """Return the points of a rule on each patch in turn.

        A patch is a cell of the mesh's own order, so from its nodes one table serves them all.
        """
        mesh, cells = self.grid.mesh, self.cells[patches.pieces]
        marks = patches.place(element(self.kind, mesh.order).points)
        marks = self.origins[patches.pieces, None] + marks @ self.axes[patches.pieces].mT
        to_marks = element(mesh.cell_type, mesh.order).tabulate(0, marks.reshape(-1, mesh.cell_dim))
        to_marks = to_marks.reshape(*marks.shape[:2], mesh.cells.shape[1])
        nodes = mesh.points[mesh.cells[cells]]
        local = np.ascontiguousarray((to_marks @ (nodes - nodes[:, :1])).transpose(2, 0, 1))
        table, slopes = shape_functions(self.kind, mesh.order, reference)
        points = local @ table.T
        points += nodes[:, 0].T[..., None]
        sides = (local - local[..., :1]) @ np.ascontiguousarray(slopes.T)[:, None]
        sizes = abs(determinant(sides.transpose(2, 3, 1, 0))) * weights
        where = (cells.repeat(len(reference)), np.zeros((1, mesh.cell_dim)))
        flat = points.reshape(mesh.dim, sizes.size), sizes.ravel()
        return PatchGrid(mesh, self.grid.comm, *flat, *where, (to_marks, table))


def fine_rule(kind: str) -> tuple[Array, Array]:
    return quadrature(kind, _RULE)


@cache
def _halved_rule(kind: str) -> tuple[Array, Array]:
    """Return the fine rule on each child of the reference cell in turn."""
    (points, weights), (corners, signs) = fine_rule(kind), _children(kind)
    placed = Patches(np.zeros(len(signs), int), corners, signs / 2).place(points)
    return np.concatenate(placed), np.tile(weights, len(signs)) / len(signs)


def resolve(site: Site, parts: list[Field], t: float) -> tuple[Patches, int]:
    """Cover a site with patches that resolve some subfields. Collective.

    Also return how many halvings their features called for.
    """
    grid, patches, done = site.grid, site.whole, []
    count, family = float(grid.sum(len(site.cells))), len(_children(site.kind)[1])
    for _ in range(max(_initial_depth(site, part, count) for part in parts)):
        patches = patches.halved(site.kind)
    totals: dict[int, tuple[float, float]] = {}
    for depth in range(_DEEPEST + 1):
        error = _patch_errors(site, patches, parts, t, totals)
        limit = _TOLERANCE if depth < _DEEPEST else np.inf
        while (cut := grid.sum(int(np.sum(error > limit)))) > _BUDGET + count:
            limit *= 1.5
        children, again = patches.halved(site.kind), (error > limit).repeat(family)
        done.append(children.pick(~again))
        patches = children.pick(again)
        if not cut:
            break
    return Patches(*map(np.concatenate, zip(*done, strict=True))), depth


def _initial_depth(site: Site, part: Field, count: float) -> int:
    """Return the halvings that reach a file's spacing, or that a function can afford."""
    points = count * len(fine_rule(site.kind)[1]) * len(_children(site.kind)[1])
    points *= _INTERVALS if opaque(part) and not part.steady else 1
    most = int(np.log2(max(_OPAQUE_POINTS / max(points, 1), 1)) / site.axes.shape[2])
    if not isinstance(part, GridData):
        return most * opaque(part)
    mesh = site.grid.mesh
    widths = np.ptp(mesh.to_places(mesh.points)[mesh.cells], axis=1).max(axis=0)
    ratios = [1.0, *(widths[:2] / part.raster.spacing(mesh.extent))]
    # The children of a patch have several points along each axis.
    return min(max(int(np.log2(max(ratios))) - 1, 0), most + 2)


def _patch_errors(
    site: Site,
    patches: Patches,
    parts: list[Field],
    t: float,
    totals: dict[int, tuple[float, float]],
) -> Array:
    """Return the share of any subfield's integral that each patch may miss.

    ``totals`` holds the integral of each one's size and the site's measure, from the first call.
    """
    (coarse, fine), count = site.rules(patches), len(patches.sizes)
    shape, checks = (count, len(fine.tables[1])), len(coarse.tables[1])
    weights, error = fine.weights.reshape(shape), np.zeros(count)
    for number, part in enumerate(parts):
        samples = finite(part.values(fine, t)).reshape(shape)
        rough = (finite(part.values(coarse, t)) * coarse.weights).reshape(count, checks)
        miss = abs((samples * weights).sum(axis=1) - rough.sum(axis=1))
        here = site.grid.sum(np.array([np.vdot(abs(samples), weights), weights.sum()])).tolist()
        size, measure = totals.get(number, here)
        hidden = _hidden(site, patches, fine, part, samples, t, _TALLEST * (size / measure or 1.0))
        miss += hidden * weights.sum(axis=1)
        # What has not been seen at all must not make every error huge for ever.
        size = max(size, _TOLERANCE * site.grid.largest(miss))
        totals[number] = max(size, here[0]), measure
        error = np.maximum(error, miss / (totals[number][0] or 1.0))
    return error


def _hidden(
    site: Site,
    patches: Patches,
    fine: PatchGrid,
    part: Field,
    samples: Array,
    t: float,
    most: float,
) -> Array | float:
    """Return the height of what may hide in each patch."""
    if isinstance(part, Shape):
        # Its logarithm is concave, so the peak is less far above the samples than they differ.
        logs = np.log(np.maximum(samples, np.finfo(float).tiny))
        if site.grid.largest(samples) < _TOLERANCE:
            logs = part.log(fine, t).reshape(samples.shape)
        highest = logs.max(axis=1)
        spread = highest - logs.min(axis=1)
        top = np.exp(np.minimum(highest + 2 * spread, 0))
        return np.asarray(top * (spread > -np.log(_TOLERANCE)))
    if not isinstance(part, FormulaField) or not part.parsed:
        return 0.0
    nodes = element(site.kind, site.grid.mesh.order).points
    corners = site.scatter(patches, nodes.mean(axis=0) * (1 - _INSIDE) + _INSIDE * nodes)
    places = {name: x.reshape(len(samples), len(nodes)) for name, x in corners.coordinates.items()}
    boxes = {name: (x.min(axis=1), x.max(axis=1)) for name, x in places.items()}
    return unexplained(part.bounds(t=(np.array(t),) * 2, **boxes), samples, 1, most)
