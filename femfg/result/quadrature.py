"""Quadrature over a result's domain, one of its regions or a boundary, shared among the ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import invert
from femfg.discretization.space import curl
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.facets import directed_nodes
from femfg.mesh.reference import determinant, element, quadrature, unit_normals
from femfg.problem import checks
from femfg.problem.boundaries import facets_of
from femfg.problem.fields.data import find_name, name
from femfg.result.record import Record

_SPARE_DEGREES = 3
"""The degrees added to that of two fields' product, for curved cells and formulas in x and y."""
_CELLS_AT_ONCE = 4000
"""The matrices that evaluate fields in this many cells take tens of megabytes."""


class Rule(NamedTuple):
    """Points as one reference point in each of ``cells``. ``normals`` has shape (dim, points)."""

    cells: Array
    reference: Array
    weights: Array
    normals: Array | None = None


def rules(record: Record, region: object = None, boundary: object = None) -> Iterator[Rule]:
    """Return this rank's share of a rule, in as many parts as on any other rank."""
    mesh, comm, faults = record.basis.mesh, record.comm, checks.Faults()
    items = np.arange(len(mesh.cells))
    build: Callable[[MeshData, Array, int], Rule] = _in_cells
    if region is not None:
        with faults.at("region"):
            items = mesh.regions[find_name(name(region), list(mesh.regions), "region")]
    if boundary is not None:
        with faults.at("boundary"):
            items, build = _facets(mesh, boundary), _on_facets
        if region is not None:
            faults.add("boundary", "give a region or a boundary, not both")
    faults.raise_any()
    degree = 2 * record.basis.degree + _SPARE_DEGREES
    count = comm.size * max(math.ceil(len(items) / comm.size / _CELLS_AT_ONCE), 1)
    parts = np.array_split(items, count)[comm.rank :: comm.size]
    return (build(mesh, part, degree) for part in parts)


def _facets(mesh: MeshData, boundary: object) -> Array:
    if boundary is not True:
        return facets_of(name(boundary), mesh)
    if not mesh.walls:
        raise InputError("the domain has no walls")
    return np.argwhere(mesh.neighbours < 0)


def _in_cells(mesh: MeshData, cells: Array, degree: int) -> Rule:
    reference, weights = quadrature(mesh.cell_type, degree)
    sizes = determinant(mesh.map(reference, cells)[1]) * weights
    return Rule(cells.repeat(len(weights)), np.tile(reference, (len(cells), 1)), sizes.ravel())


def _on_facets(mesh: MeshData, facets: Array, degree: int) -> Rule:
    """On the Earth, lengths are true and normals are east and north."""
    cells, sides = facets.T
    ends = element(mesh.cell_type, 1).points[directed_nodes(mesh.cell_type, 1)[sides]]
    if mesh.dim == 1:
        return Rule(cells, ends[:, 0], np.ones(len(cells)), 2 * ends[:, 0].T - 1)
    along, weights = quadrature("interval", degree)
    chords = ends[:, 1] - ends[:, 0]
    reference = (ends[:, :1] + along * chords[:, None]).reshape(-1, 2)
    cells, chords = cells.repeat(len(weights)), chords.repeat(len(weights), axis=0)
    x, jacobian = mesh.map_each(reference, cells)
    tangents = np.einsum("pij,pj->ip", jacobian, chords)
    if mesh.projection is not None:
        places = mesh.to_places(x)
        tangents = np.einsum("pij,jp->ip", invert(mesh.projection.jacobian(places)), tangents)
    lengths = np.linalg.norm(tangents, axis=0)
    normals = curl(tangents, unit_normals(jacobian).T if mesh.is_surface else None) / lengths
    return Rule(cells, reference, lengths * np.tile(weights, len(facets)), normals)
