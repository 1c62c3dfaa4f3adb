"""The reference cells and their Lagrange shape functions, in Basix's numbering."""

from __future__ import annotations

from functools import cache
from typing import Any

import basix
import numpy as np

from femfg.arrays import Array

CORNERS = {"interval": 2, "triangle": 3, "quadrilateral": 4}
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2}


@cache
def element(cell_type: str, order: int) -> Any:
    """Return the Basix element that describes the shape of a cell."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], order, basix.LagrangeVariant.equispaced
    )


@cache
def facet_corners(cell_type: str) -> Array:
    """Return the local corners of each facet, shape (facets, corners of a facet)."""
    return np.array(basix.topology(basix.CellType[cell_type])[-2])


def facet_nodes(cell_type: str, order: int) -> Array:
    """Return the local nodes of each facet: its corners, then its middle node if it has one."""
    corners = facet_corners(cell_type)
    if order == 1 or cell_type == "interval":
        return corners
    return np.column_stack([corners, CORNERS[cell_type] + np.arange(len(corners))])


def ring(cell_type: str) -> Array:
    """Return the local corners of a 2D cell in anticlockwise order."""
    return np.array([0, 1, 2] if cell_type == "triangle" else [0, 1, 3, 2])


def centre(cell_type: str) -> Array:
    """Return the middle of the reference cell, as one row."""
    return np.asarray(element(cell_type, 1).points.mean(axis=0, keepdims=True))


def mirror(cell_type: str, order: int) -> Array:
    """Return the order of the local nodes that turns a cell over."""
    nodal = element(cell_type, order).points
    mirrored = 1 - nodal if cell_type == "interval" else nodal[:, ::-1]
    return np.asarray(np.abs(mirrored[:, None] - nodal).sum(axis=2).argmin(axis=1))


@cache
def sub_triangles(cell_type: str, order: int) -> Array:
    """Return anticlockwise triangles of local nodes that tile a 2D cell."""
    lattice = np.rint(order * element(cell_type, order).points).astype(int).tolist()
    number = {(i, j): node for node, (i, j) in enumerate(lattice)}
    halves = (((0, 0), (1, 0), (0, 1)), ((1, 0), (1, 1), (0, 1)))
    rows = [[number.get((i + a, j + b)) for a, b in half] for i, j in number for half in halves]
    return np.array([row for row in rows if None not in row])


def shape_functions(cell_type: str, order: int, reference: Array) -> tuple[Array, Array]:
    """Return values (points, nodes) and gradients (points, nodes, dim) at reference points."""
    table = element(cell_type, order).tabulate(1, np.ascontiguousarray(reference, dtype=float))
    return table[0, :, :, 0], np.moveaxis(table[1:, :, :, 0], 0, -1)


def quadrature(cell_type: str, degree: int) -> tuple[Array, Array]:
    """Return the points and weights of a rule that is exact to the given degree."""
    points, weights = basix.make_quadrature(basix.CellType[cell_type], degree)
    return np.asarray(points), np.asarray(weights)


def determinant(jacobian: Array) -> Array:
    """Return the factor by which each Jacobian scales sizes. It has a sign only if it is square."""
    if jacobian.shape[-2] > jacobian.shape[-1]:
        return np.sqrt(np.maximum(determinant(jacobian.swapaxes(-1, -2) @ jacobian), 0))
    if jacobian.shape[-1] == 1:
        return jacobian[..., 0, 0]
    return jacobian[..., 0, 0] * jacobian[..., 1, 1] - jacobian[..., 0, 1] * jacobian[..., 1, 0]


def unit_normals(jacobian: Array) -> Array:
    """Return the normals (..., 3) of a surface, from which its cells look anticlockwise."""
    normals = np.cross(jacobian[..., 0], jacobian[..., 1])
    return np.asarray(normals / np.linalg.norm(normals, axis=-1, keepdims=True))
