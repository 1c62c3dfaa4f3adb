"""A distributed DOLFINx mesh whose topology is periodic and whose geometry is per cell."""

from __future__ import annotations

import gc
import itertools
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.cpp.mesh import Mesh_float64

from femfg.arrays import Array
from femfg.mesh import MeshData

_MADE, _BETWEEN_COLLECTIONS = itertools.count(1), 100


def partition(mesh: MeshData, parts: int) -> Array:
    """Return the rank of each cell, by cutting across the longest side again and again."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    owner = np.zeros(len(centres), dtype=np.int32)
    pending = [(np.arange(len(centres)), 0, parts)]
    while pending:
        cells, first, count = pending.pop()
        owner[cells] = first
        if count > 1 and len(cells) > 1:
            extent = np.ptp(centres[cells], axis=0)
            axis = int(np.argmax(extent))
            # Rounding keeps a row of cells together, so that the cut is straight.
            along = np.round((centres[cells, axis] - centres[cells[0], axis]) / extent[axis], 9)
            cells, half = cells[np.argsort(along, kind="stable")], count // 2
            cut = -(-len(cells) * half // count)
            pending += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return owner


def distribute(mesh: MeshData, comm: MPI.Comm) -> tuple[Any, Array]:
    """Return the DOLFINx mesh, and the index in ``mesh`` of each local cell. Collective.

    Every function space on it is periodic, because paired vertices are one vertex.
    """
    # Each holds communicators, of which MPI has about 2,000, until Python's collector finds it.
    if next(_MADE) % _BETWEEN_COLLECTIONS == 0:
        gc.collect()
    owner = partition(mesh, comm.size)

    def partitioner(*_: object) -> Any:
        destinations = (owner if comm.rank == 0 else owner[:0]).reshape(-1, 1)
        return dolfinx.graph.adjacencylist(destinations)._cpp_object

    def element(order: int) -> Any:
        variant = basix.LagrangeVariant.equispaced
        return basix.ufl.element("P", mesh.cell_type, order, variant, shape=(mesh.dim,))

    vertices = mesh.vertices if comm.rank == 0 else mesh.vertices[:0]
    unused = np.zeros((int(vertices.max(initial=-1)) + 1, mesh.dim))
    merged = dolfinx.mesh.create_mesh(
        comm, vertices, ufl.Mesh(element(1)), unused, partitioner if comm.size > 1 else None
    )
    cells = np.asarray(merged.topology.original_cell_index)
    nodes = mesh.cells[cells]
    index_map = dolfinx.common.IndexMap(comm, nodes.size)
    geometry = dolfinx.mesh.create_geometry(
        index_map,
        np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape),
        dolfinx.fem.coordinate_element(element(mesh.order).basix_element),  # type: ignore[call-arg]
        mesh.points[nodes.ravel()],
        np.arange(*index_map.local_range, dtype=np.int64),
    )
    joined = Mesh_float64(comm, merged.topology._cpp_object, geometry._cpp_object)
    return dolfinx.mesh.Mesh(joined, ufl.Mesh(element(mesh.order))), cells
