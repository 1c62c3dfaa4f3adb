"""Exact solves on a box of quadrilaterals, whose matrices are tensor products of 1D ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import lagrange_element
from femfg.mesh.reference import quadrature
from femfg.problem.domain import Box, Domain

_MOST_NODES = 400
"""Along both axes together. The work per unknown grows with it, and passes that of Cholesky."""
_MOST_RANKS = 8
"""Every solve sums one whole field over the ranks."""


def suits(domain: Domain, degree: int, ranks: int) -> bool:
    if (
        not isinstance(domain, Box)
        or domain.cell != "quadrilateral"
        or domain.coordinates == "lonlat"
    ):
        return False
    return degree * sum(domain.counts) <= _MOST_NODES and ranks <= _MOST_RANKS


class TensorSolvers:
    """Inverts M + aK and the stream function's operator in the eigenvectors of each axis.

    A solve is four dense products, for any a, with nothing to factor. The solvers write the
    solutions for rows of loads into their second argument. Collective.
    """

    def __init__(self, box: Box, degree: int, nodes: Array, comm: MPI.Comm) -> None:
        self._comm = comm
        self.closed = len(box.periodic) == 2
        self.free = np.ones(len(nodes), dtype=bool)
        """Marks the nodes that are on no wall."""
        self._axes, self._lines, places = [], [], []
        for axis, ((low, high), cells) in enumerate(zip(box.box, box.counts, strict=True)):
            periodic = "xy"[axis] in box.periodic
            self._axes.append((*_matrices(high - low, cells, degree, periodic), periodic))
            index = np.rint((nodes[:, axis] - low) / (high - low) * cells * degree).astype(int)
            self.free &= periodic | (index % (cells * degree) > 0)
            lines, place = np.unique(index % len(self._axes[-1][0]), return_inverse=True)
            self._lines.append(lines)
            places.append(place)
        self._shape = (len(self._lines[0]), len(self._lines[1]))
        self._places = places[0] * self._shape[1] + places[1]
        self._sources = np.argsort(self._places)
        self._natural, self._shared = self._modes(pinned=False), comm.size > 1
        values = self._natural[0]
        self._factors = lru_cache(1)(lambda shift: 1 / (1 + shift * values))

    def _modes(self, pinned: bool) -> tuple[Array, Array, Array]:
        """Return the eigenvalues, and each axis's eigenvectors on this rank's lines."""
        (first, across), (second, along) = (_eigen(*axis, pinned) for axis in self._axes)
        return np.add.outer(first, second), across[self._lines[0]], along[self._lines[1]]

    def _apply(self, loads: Array, out: Array, across: Array, along: Array, factors: Array) -> None:
        whole = len(self._places) == math.prod(self._shape)
        # The product with this rank's shorter side comes outermost, where it saves most.
        wide = len(across) * along.shape[1] <= len(along) * across.shape[1]
        for row, result in zip(loads, out, strict=True):
            if whole:
                block = row.take(self._sources, mode="clip").reshape(self._shape)
            else:
                block = np.zeros(self._shape)
                block.flat[self._places] = row
            modes = across.T.dot(block.dot(along)) if wide else across.T.dot(block).dot(along)
            if self._shared:
                self._comm.Allreduce(MPI.IN_PLACE, modes)
            modes *= factors
            block = across.dot(modes).dot(along.T) if wide else across.dot(modes.dot(along.T))
            block.take(self._places, out=result, mode="clip")

    def solver(self, shift: float) -> Callable[[Array, Array], None]:
        _, across, along = self._natural
        return lambda loads, out: self._apply(loads, out, across, along, self._factors(shift))

    def stream_solver(self, radius: float | None) -> Callable[[Array, Array], None]:
        values, across, along = self._natural if self.closed else self._modes(pinned=True)
        divisor = values + (0.0 if radius is None else radius**-2.0)
        if self.closed:
            divisor[0, 0] = np.inf
        factors = 1 / divisor
        return lambda loads, out: self._apply(loads, out, across, along, factors)


def _matrices(length: float, cells: int, degree: int, periodic: bool) -> tuple[Array, Array]:
    """Return the mass and stiffness matrices of one axis, with its nodes in order."""
    element, (points, weights) = lagrange_element("interval", degree), quadrature("interval", 9)
    values, slopes = element.tabulate(1, points)[:, :, np.argsort(element.points[:, 0]), 0]
    size, width = cells * degree + (not periodic), length / cells
    dofs = (degree * np.arange(cells)[:, None] + np.arange(degree + 1)) % size
    mass, stiffness = np.zeros((2, size, size))
    pairs = (dofs[:, :, None], dofs[:, None, :])
    np.add.at(mass, pairs, width * (values.T * weights) @ values)
    np.add.at(stiffness, pairs, (slopes.T * weights) @ slopes / width)
    return mass, stiffness


def _eigen(mass: Array, stiffness: Array, periodic: bool, pinned: bool) -> tuple[Array, Array]:
    """Solve K v = λ M v with vᵀM v = 1. If ``pinned``, v vanishes on the walls."""
    free = slice(1, -1) if pinned and not periodic else slice(None)
    inverse = np.linalg.inv(np.linalg.cholesky(mass[free, free]))
    values, rotation = np.linalg.eigh(inverse @ stiffness[free, free] @ inverse.T)
    vectors = np.zeros((len(mass), len(values)))
    vectors[free] = inverse.T @ rotation
    if periodic or not pinned:
        # Mass is conserved to rounding only if the first mode is exactly the constant.
        constant = np.full(len(mass), mass.sum() ** -0.5)
        vectors -= np.outer(constant, constant @ mass @ vectors)
        values[0], vectors[:, 0] = 0.0, constant
    return values, vectors
