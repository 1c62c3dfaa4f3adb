"""From points back to reference coordinates, for many (cell, point) pairs at once."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.reference import CORNERS, element, facet_corners

_NEWTON_STEPS = 25
_DISTORTED = 0.5
_EPSILON = np.finfo(float).eps


class InverseMap:
    """The inverse of every cell's map. All arrays have the axis first: (dim, n).

    Attributes:
        low, high: The corners of a box that holds each cell, its bulges included.
    """

    def __init__(self, mesh: MeshData) -> None:
        self._simplex = mesh.cell_type != "quadrilateral"
        nodal = element(mesh.cell_type, mesh.order).points
        nodes = mesh.points[mesh.cells].T
        self._origin = np.ascontiguousarray(nodes[:, 0])
        local = nodes - nodes[:, :1]
        # Scaled by the order, the nodes of a Lagrange cell are the exponents of its monomials.
        self._powers = np.rint(nodal * mesh.order).astype(int)
        self._coefficients = np.linalg.inv((nodal[:, None] ** self._powers).prod(axis=2)) @ local

        centre = nodal.mean(axis=0)
        self._centre = centre[:, None]
        self._starts = (0.9 * nodal + 0.1 * centre).T
        self._middle, jacobian = self._evaluate(self._coefficients, self._centre)
        self._inverse = _invert(jacobian)
        rounding = 8 * _EPSILON * np.abs(nodes).max(axis=1)
        self._tolerance = 1e-11 + np.einsum("ijc,jc->c", np.abs(self._inverse), rounding)

        # A cell lies in the hull of its Bernstein control points. So these also bound how far the
        # map is from its tangent map at the centre.
        control = _bernstein(mesh) @ local
        straightened = np.einsum("ijc,jnc->inc", self._inverse, control - self._middle[:, None])
        self._slack = np.abs(straightened - (nodal - centre).T[..., None]).sum(axis=0).max(axis=0)
        self._nonaffine = self._slack > self._tolerance
        self._any_nonaffine = bool(self._nonaffine.any())
        self._slack += self._tolerance
        margin = 4 * self._tolerance * np.ptp(control, axis=1)
        self.low = self._origin + (control.min(axis=1) - margin)
        self.high = self._origin + (control.max(axis=1) + margin)

    def distance(self, cells: Array, x: Array) -> Array:
        """Return a positive number that is least in the middle of the cell."""
        return 1 + self._outside(self._tangent_inverse(cells, x - self._origin.take(cells, axis=1)))

    def __call__(self, cells: Array, x: Array) -> tuple[Array, Array]:
        """Return whether each point is in its cell, and its reference coordinates if it is."""
        local = x - self._origin.take(cells, axis=1)
        reference = self._tangent_inverse(cells, local)
        inside = self._outside(reference) <= self._slack[cells]
        if self._any_nonaffine:
            nonaffine = np.flatnonzero(inside & self._nonaffine[cells])
            inside[nonaffine], reference[:, nonaffine] = self._newton(
                cells[nonaffine], local.take(nonaffine, axis=1), reference.take(nonaffine, axis=1)
            )
            if len(
                again := nonaffine[
                    ~inside[nonaffine] & (self._slack[cells[nonaffine]] > _DISTORTED)
                ]
            ):
                inside[again], reference[:, again] = self._restart(cells[again], local[:, again])
        return inside, reference

    def clamp(self, reference: Array, margin: float = 0.0) -> Array:
        """Move reference points into the reference cell, widened by a margin."""
        reference = reference.clip(-margin, 1 + margin)
        if self._simplex:
            reference /= np.maximum(reference.sum(axis=0) / (1 + margin), 1)
        return reference

    def _outside(self, reference: Array) -> Array:
        top = reference.sum(axis=0) if self._simplex else reference.max(axis=0)
        return np.maximum(top - 1, -reference.min(axis=0))

    def _tangent_inverse(self, cells: Array, local: Array) -> Array:
        offset = local - self._middle.take(cells, axis=1)
        return self._centre + _apply(self._inverse.take(cells, axis=2), offset)

    def _restart(self, cells: Array, local: Array) -> tuple[Array, Array]:
        """Start from every node: in a distorted cell a single start may stall at an edge."""
        count = self._starts.shape[1]
        inside, found = self._newton(
            cells.repeat(count), local.repeat(count, axis=1), np.tile(self._starts, len(cells))
        )
        best = count * np.arange(len(cells)) + inside.reshape(-1, count).argmax(axis=1)
        return inside[best], found[:, best]

    def _newton(self, cells: Array, local: Array, reference: Array) -> tuple[Array, Array]:
        inside, found = np.zeros(len(cells), dtype=bool), reference.copy()
        active = np.arange(len(cells))
        coefficients, tolerance = self._coefficients.take(cells, axis=2), self._tolerance[cells]
        for _ in range(_NEWTON_STEPS):
            # Outside its cell the map may fold, and has roots that mean nothing.
            start = self.clamp(reference)
            x, jacobian = self._evaluate(coefficients, start)
            step = _apply(_invert(jacobian), local - x)
            reference = start + step
            converged = np.abs(step).max(axis=0) < 1e-7 + tolerance
            found[:, active] = reference
            inside[active] = converged & (self._outside(reference) <= tolerance)
            moved = np.abs(self.clamp(reference) - start).max(axis=0)
            going = np.flatnonzero(~converged & (moved > 1e-3 * np.abs(step).max(axis=0)))
            if not len(going):
                break
            active, tolerance = active[going], tolerance[going]
            coefficients, local, reference = (
                array.take(going, axis=-1) for array in (coefficients, local, reference)
            )
        return inside, found

    def _evaluate(self, coefficients: Array, reference: Array) -> tuple[Array, Array]:
        """Return the local position (dim, n) and the Jacobian (dim, dim, n)."""
        dim, _, count = coefficients.shape
        x, jacobian = np.zeros((dim, count)), np.zeros((dim, dim, count))
        monomials = {tuple(p): _monomial(reference, p) for p in self._powers}
        for term, powers in enumerate(self._powers[1:], start=1):
            x += coefficients[:, term] * monomials[tuple(powers)]
            for axis in np.flatnonzero(powers):
                lower = monomials[tuple(powers - (np.arange(dim) == axis))]
                jacobian[:, axis] += coefficients[:, term] * (powers[axis] * lower)
        return x, jacobian


def _monomial(reference: Array, powers: Array) -> Array | float:
    value: Array | float = 1.0
    for axis in np.repeat(np.arange(len(powers)), powers):
        value = value * reference[axis]
    return value


def _apply(matrix: Array, vector: Array) -> Array:
    result = matrix[:, 0] * vector[0]
    return result + matrix[:, 1] * vector[1] if len(vector) == 2 else result


def _invert(matrix: Array) -> Array:
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (c, d) = matrix
    # A cell may have a straight angle, where its Jacobian vanishes.
    floor = _EPSILON * (a * a + b * b + c * c + d * d)
    return np.array([[d, -b], [-c, a]]) / np.maximum(a * d - b * c, floor)


def _bernstein(mesh: MeshData) -> Array:
    """Return the matrix that turns the nodes of a cell into its Bernstein control points."""
    matrix = np.eye(mesh.cells.shape[1])
    if mesh.order == 2:
        edges = [[0, 1]] if mesh.dim == 1 else facet_corners(mesh.cell_type)
        for row, ends in enumerate(edges, start=CORNERS[mesh.cell_type]):
            matrix[row, row], matrix[row, ends] = 2, -0.5
        if mesh.cell_type == "quadrilateral":
            matrix[8] = [0.25] * 4 + [-1] * 4 + [4]
    return matrix
