"""The quadrature points at which fields are sampled and costs are summed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.naming import named_coordinates
from femfg.mesh.projection import compass, to_degrees
from femfg.mesh.reference import determinant, shape_functions, unit_normals


@dataclass(frozen=True, eq=False)
class Grid:
    """This rank's share of a quadrature rule on a mesh.

    ``points`` has shape (dim, count). On a mesh they run through ``reference`` in each of
    ``cells`` in turn; a Fourier grid has neither. On the grid of a game, ``from_curl`` gives the q
    that induces a velocity with a given curl. ``parity`` is the factor that a field takes on across
    a pole: −1 for an eastward or northward component.
    """

    mesh: MeshData
    comm: MPI.Comm
    points: Array
    weights: Array
    cells: Array | None = None
    reference: Array | None = None
    from_curl: Callable[[Array], Array] = field(default=np.asarray, kw_only=True)
    parity: float = field(default=1.0, kw_only=True)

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
        """The number of a point's coordinates, and of a vector's components."""
        return len(self.points)

    @property
    def geographic(self) -> bool:
        """Whether ``places`` are longitudes and latitudes."""
        return self.mesh.projection is not None

    @cached_property
    def places(self) -> Array:
        """The points in the coordinates in which users give places."""
        return np.ascontiguousarray(self.mesh.to_places(self.points.T).T)

    @cached_property
    def coordinates(self) -> dict[str, Array]:
        """The places by the names that formulas have for them."""
        return named_coordinates(self.mesh, self.places)

    @cached_property
    def normals(self) -> Array | None:
        """Those of a surface, (3, count)."""
        if not self.mesh.is_surface:
            return None
        assert self.reference is not None
        normals = unit_normals(self.mesh.map(self.reference, self.cells)[1])
        return np.ascontiguousarray(normals.reshape(-1, 3).T)

    def for_vector(self, components: int) -> Grid:
        """Return the grid on which to sample a user's vector, or raise if it cannot be one."""
        if components == 2 and self.mesh.radius:
            return self._for_compass
        if components != self.dim:
            hint = ". Give x, y and z, or east and north" * bool(self.mesh.radius)
            raise InputError(f"has {components} components, but the domain is {self.dim}D{hint}")
        return self

    @cached_property
    def _for_compass(self) -> Grid:
        return replace(self, parity=-1.0)

    def in_plane(self, vectors: Array) -> Array:
        """Turn users' vectors, (components, ..., count), into ours, which lie along the domain.

        On the Earth and on a sphere, two components are east and north.
        """
        frames = self._frames.get(len(vectors))
        return vectors if frames is None else np.einsum("pij,j...p->i...p", frames, vectors)

    def frames(self, components: int) -> Array | None:
        """Return the matrix of `in_plane` at each point, or None if it changes nothing."""
        return self._frames.get(components)

    @cached_property
    def _frames(self) -> dict[int, Array]:
        """The matrices of `in_plane` at each point, by the number of the user's components."""
        if self.mesh.projection is not None:
            return {2: self.mesh.projection.jacobian(self.places.T)}
        if self.normals is None:
            return {}
        along = np.eye(3) - np.einsum("ip,jp->pij", self.normals, self.normals)
        if not self.mesh.radius:
            return {3: along}
        return {3: along, 2: along @ compass(to_degrees(self.points.T))[:, :2].swapaxes(1, 2)}

    @property
    def northward(self) -> Array:
        """∇y, where on the Earth y is the metres north of the equator."""
        if not self.geographic:
            return self.in_plane(np.eye(self.dim)[:, 1:2])
        return np.asarray(np.linalg.inv(self._frames[2])[:, 1].T)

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
        return ", ".join(f"{n} = {value:.6g}" for n, value in zip("xyz", found[0], strict=False))
