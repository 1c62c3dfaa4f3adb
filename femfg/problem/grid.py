"""The quadrature points at which fields are sampled and costs are summed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.mesh import MeshData
from femfg.mesh.reference import determinant, shape_functions


@dataclass(frozen=True, eq=False)
class Grid:
    """This rank's share of a quadrature rule on a mesh.

    ``points`` has shape (dim, count). On a mesh they run through ``reference`` in each of
    ``cells`` in turn; a Fourier grid has neither. On the grid of a game, ``from_curl`` gives the q
    that induces a velocity with a given curl.
    """

    mesh: MeshData
    comm: MPI.Comm
    points: Array
    weights: Array
    cells: Array | None = None
    reference: Array | None = None
    from_curl: Callable[[Array], Array] = field(default=np.asarray, kw_only=True)

    @classmethod
    def on_cells(
        cls, mesh: MeshData, comm: MPI.Comm, cells: Array, rule: tuple[Array, Array]
    ) -> Grid:
        reference, weights = rule
        x, jacobian = mesh.map(reference, cells)
        points = np.ascontiguousarray(x.reshape(-1, mesh.dim).T)
        return cls(mesh, comm, points, (determinant(jacobian) * weights).ravel(), cells, reference)

    @property
    def dim(self) -> int:
        return len(self.points)

    @property
    def geographic(self) -> bool:
        """Whether ``places`` are longitudes and latitudes."""
        return self.mesh.projection is not None

    @cached_property
    def places(self) -> Array:
        """The points in the coordinates in which users give places."""
        return np.ascontiguousarray(self.mesh.to_places(self.points.T).T)

    def in_plane(self, vectors: Array, *, transpose: bool = False) -> Array:
        """Turn users' vectors, (dim, ..., count), on the Earth east and north, into ours."""
        if not self.geographic:
            return vectors
        return np.einsum(f"p{'ji' if transpose else 'ij'},j...p->i...p", self._jacobian, vectors)

    @property
    def northward(self) -> Array:
        """∇y, where on the Earth y is the metres north of the equator."""
        if not self.geographic:
            return np.array([[0.0], [1.0]])
        return np.asarray(np.linalg.inv(self._jacobian)[:, 1].T)

    @cached_property
    def _jacobian(self) -> Array:
        assert self.mesh.projection is not None
        return self.mesh.projection.jacobian(self.places.T)

    def interpolate(self, nodal: Array) -> Array:
        """Return the values at the points, from values at the mesh's nodes."""
        assert self.reference is not None
        table = shape_functions(self.mesh.cell_type, self.mesh.order, self.reference)[0]
        return np.asarray(self.mesh.on_cells(nodal)[self.cells] @ table.T).ravel()

    def integrate(self, values: Array) -> Array:
        """Integrate over the whole domain, along the last axis. Collective."""
        return self.sum(values @ self.weights)

    def sum(self, local: Array | float) -> Array:
        """Add an array up over the ranks. Collective."""
        return self._reduce(local, MPI.SUM)

    def largest(self, values: Array) -> float:
        """Return the largest of the values on any rank. Collective."""
        return float(self._reduce(np.max(values, initial=-np.inf), MPI.MAX))

    def _reduce(self, local: Array | float, operation: MPI.Op) -> Array:
        total = np.array(local, dtype=float, order="C")
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total, operation)
        return total[()]

    def where(self, mask: Array) -> str | None:
        """Return the coordinates of a point at which ``mask`` holds, if any. Collective."""
        first = tuple(self.places[:, np.argmax(mask)]) if mask.any() else None
        found = [point for point in self.comm.allgather(first) if point is not None]
        if not found:
            return None
        return ", ".join(f"{n} = {value:.6g}" for n, value in zip("xy", found[0], strict=False))
