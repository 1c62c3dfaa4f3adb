"""The reference cells and their Lagrange shape functions, in Basix's numbering."""

from __future__ import annotations

from functools import cache
from typing import Any

import basix
import numpy as np

from femfg.arrays import Array

CORNERS = {"interval": 2, "triangle": 3, "quadrilateral": 4}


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


def shape_functions(cell_type: str, order: int, reference: Array) -> tuple[Array, Array]:
    """Return values (points, nodes) and gradients (points, nodes, dim) at reference points."""
    table = element(cell_type, order).tabulate(1, np.ascontiguousarray(reference, dtype=float))
    return table[0, :, :, 0], np.moveaxis(table[1:, :, :, 0], 0, -1)


def quadrature(cell_type: str, degree: int) -> tuple[Array, Array]:
    """Return the points and weights of a rule that is exact to the given degree."""
    points, weights = basix.make_quadrature(basix.CellType[cell_type], degree)
    return np.asarray(points), np.asarray(weights)


def determinant(jacobian: Array) -> Array:
    """Return the determinants of a stack of 1 x 1 or 2 x 2 matrices, faster than LAPACK."""
    if jacobian.shape[-1] == 1:
        return jacobian[..., 0, 0]
    return jacobian[..., 0, 0] * jacobian[..., 1, 1] - jacobian[..., 0, 1] * jacobian[..., 1, 0]
