"""The element integrals by kernels.c, which fuses each into one pass over the cells."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from femfg import native
from femfg.arrays import Array
from femfg.discretization.fem.forms import quadrature_degree
from femfg.discretization.fem.kernels import Kernels
from femfg.discretization.lagrange import invert
from femfg.mesh.reference import quadrature
from femfg.problem.grid import Grid

_SOURCE = Path(__file__).with_name("kernels.c")
_AFFINE = 1e-11
"""A cell whose inverse Jacobian varies by less is straight, but for the rounding of its nodes."""


def best_kernels(
    grid: Grid, element: Any, dofmap: Array, size: int, jacobian: Array
) -> Kernels | CompiledKernels:
    """Return the compiled kernels, or NumPy's if they cannot be built."""
    points, dim, axes = jacobian.shape[1:]
    library = native.tuned(_SOURCE, NODES=element.dim, POINTS=points, AXES=axes, DIM=dim)
    if library is None:
        return Kernels(grid, element, dofmap, size, jacobian)
    return CompiledKernels(library, grid, element, dofmap, size, jacobian)


class CompiledKernels:
    """It has the methods of `Kernels`."""

    def __init__(
        self, library: Any, grid: Grid, element: Any, dofmap: Array, size: int, jacobian: Array
    ) -> None:
        self._size, self._count, self._dim = size, len(grid.weights), grid.dim
        table = element.tabulate(1, grid.reference)[..., 0]
        weights = quadrature(
            grid.mesh.cell_type, quadrature_degree(grid.mesh.cell_type, element.degree)
        )[1]
        self._parts = (
            np.ascontiguousarray(dofmap, dtype=np.int32),
            *_geometry(invert(jacobian)),
            np.ascontiguousarray(grid.weights),
            grid.weights.reshape(-1, table.shape[1]).sum(axis=1),
            *map(_padded, (table.swapaxes(1, 2), table, _matrices(table, weights))),
        )
        self._cells = np.array([len(dofmap), size, *(part.ctypes.data for part in self._parts)])
        self._values = native.bind(library, "values", "aaa")
        self._gradients = native.bind(library, "gradients", "aaa")
        self._load = native.bind(library, "load", "aaaa")
        self._form = native.bind(library, "form", "aarra")

    def _checked(self, coefficients: Array) -> Array:
        if coefficients.shape[-1] != self._size:
            raise ValueError(f"{coefficients.shape[-1]} coefficients for {self._size} nodes")
        return np.ascontiguousarray(coefficients, float)

    def values(self, coefficients: Array) -> Array:
        out = np.empty((*coefficients.shape[:-1], self._count))
        self._values(self._cells, self._checked(coefficients), out)
        return out

    def gradients(self, coefficients: Array) -> Array:
        out = np.empty((self._dim, *coefficients.shape[:-1], self._count))
        self._gradients(self._cells, self._checked(coefficients), out)
        return out

    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array:
        leading = scalar.shape[:-1] if vector is None else vector.shape[1:-1]  # type: ignore[union-attr]
        out = np.empty((*leading, self._size))
        if scalar is not None:
            scalar = _filled(scalar, (*leading, self._count))
        if vector is not None:
            vector = _filled(vector, (self._dim, *leading, self._count))
        self._load(self._cells, scalar, vector, out)
        return out

    def form(self, x: Array, mass: float = 1.0, stiffness: float = 0.0) -> Array:
        out = np.empty(x.shape)
        self._form(self._cells, self._checked(x), mass, stiffness, out)
        return out


def _filled(values: Array, shape: tuple[int, ...]) -> Array:
    whole = values if values.shape == shape else np.broadcast_to(values, shape)
    return np.ascontiguousarray(whole, float)


def _padded(table: Array) -> Array:
    """Return a copy whose rows are whole lines of the cache."""
    shape = (*table.shape[:-1], -(-table.shape[-1] // 8) * 8)
    padded = native.aligned(int(np.prod(shape))).reshape(shape)
    padded[..., : table.shape[-1]] = table
    return padded


def _matrices(table: Array, weights: Array) -> Array:
    """Return the ``matrices`` of kernels.c."""
    products = np.einsum("apm,p,bpn->abmn", table, weights / weights.sum(), table)
    pairs = [(a, b) for a in range(1, len(table)) for b in range(1, a + 1)]
    return np.array(
        [products[0, 0], *(products[a, b] + (a != b) * products[b, a] for a, b in pairs)]
    )


def _geometry(inverse: Array) -> tuple[Array, Array]:
    """Return the ``places`` and ``inverses`` of kernels.c, from (cells, points, axes, dim)."""
    cells, points, axes, dim = inverse.shape
    entries = inverse.transpose(0, 2, 3, 1).reshape(cells, axes * dim, points)
    first = entries[..., 0]
    curved = abs(entries - first[..., None]).max(axis=(1, 2)) > _AFFINE * abs(first).max(axis=1)
    whole = _padded(entries[curved])
    lengths = np.where(curved, axes * dim * whole.shape[-1], axes * dim)
    inverses, in_curved = np.empty(lengths.sum()), curved.repeat(lengths)
    inverses[in_curved], inverses[~in_curved] = whole.ravel(), first[~curved].ravel()
    return np.r_[0, lengths.cumsum()], inverses
