"""The faults of shape and connection for which a mesh is refused."""

from __future__ import annotations

from itertools import product

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.facets import CLOSE, WallFacets, directed_nodes
from femfg.mesh.graph import expand, pair_keys
from femfg.mesh.raw import Fault, place
from femfg.mesh.reference import determinant, mirror
from femfg.mesh.search.buckets import Buckets
from femfg.mesh.surface import middles

FRAGMENT = "Make touching surfaces share their curves (BooleanFragments or Coherence in Gmsh)"


def oriented_cells(mesh: MeshData) -> Array:
    """Return the cells with clockwise ones mirrored, after `check_shapes`."""
    check_shapes(mesh)
    turned = mesh.cells[:, mirror(mesh.cell_type, mesh.order)]
    return np.where(mesh.sizes[:, None] < 0, turned, mesh.cells)


def check_shapes(mesh: MeshData) -> None:
    """Refuse cells that are flat or folded."""
    size, nodes = mesh.sizes, mesh.points[mesh.cells.T]
    width = np.ptp(nodes, axis=0).max(axis=1)
    rounding = 2 * np.finfo(float).eps * np.abs(nodes[0]).max(axis=1)
    noise = (1e-12 * width + rounding) * width ** (mesh.cell_dim - 1)
    what = "zero-area" if mesh.cell_dim == 2 else "zero-length"
    _refuse_cells(mesh, np.abs(size) <= noise, f"{what} cells", "Remove them or mesh it again")

    if mesh.order == 2:
        samples = np.array(list(product(np.linspace(0, 1, 7), repeat=mesh.cell_dim)))
        if mesh.cell_type == "triangle":
            samples = samples[samples.sum(axis=1) < 1.01]
        least = np.full(len(size), np.inf)
        for some in np.array_split(samples, 7):  # In parts, to spare memory.
            least = np.minimum(least, (_signed_sizes(mesh, some).T / size).min(axis=0))
        advice = "Refine it there, or let Gmsh untangle it (-optimize_ho)"
        _refuse_cells(mesh, least < -1e-6, "tangled cells, which a curved edge folds over", advice)


def _signed_sizes(mesh: MeshData, reference: Array) -> Array:
    """Return the Jacobians' determinants. A surface's cell is seen from above its middle."""
    jacobian = mesh.map(reference)[1]
    if not mesh.is_surface:
        return determinant(jacobian)
    return np.einsum("cpi,ci->cp", np.cross(jacobian[..., 0], jacobian[..., 1]), middles(mesh)[1])


def check_facets(mesh: MeshData) -> None:
    """Refuse facets with more than two cells, or in a plane with two cells on the same side."""
    ends = mesh.cells[:, directed_nodes(mesh.cell_type, 1)]
    forward = ends[..., 0] < ends[..., 1] if mesh.cell_dim == 2 else np.array([False, True])
    keys = np.sort((2 * pair_keys(ends) + forward).ravel())
    twice = keys[2:] // 2 == keys[:-2] // 2 if mesh.is_surface else np.diff(keys) == 0
    if twice.any():
        key = keys[twice.argmax()] // 2
        where = place(mesh.points[[key >> 32, key & 0xFFFFFFFF]].mean(axis=0))
        if (count := np.count_nonzero(keys // 2 == key)) > 2:
            raise Fault(
                f"a non-manifold edge: {count} cells share the one at {where}. "
                "Remove the surface that branches off there, or is meshed twice"
            )
        raise Fault(f"tangled cells: two overlap along their edge at {where}. Mesh it again")


def check_hanging_nodes(mesh: MeshData) -> None:
    """Refuse wall nodes in the middle of another wall facet: they make a wall inside the mesh."""
    if not len((walls := WallFacets(mesh)).cells):
        return
    x = mesh.points[walls.nodes]
    chord = x[:, 1] - x[:, 0]
    bulge = x[:, 2] - x[:, 0] - chord / 2 if mesh.order == 2 else 0 * chord
    # Two meshes of one curve differ by a small part of their bulge.
    reach = walls.tolerance + 0.05 * np.linalg.norm(bulge, axis=1)
    margin = np.abs(bulge) + reach[:, None]
    low, high = x.min(axis=1) - margin, x.max(axis=1) + margin
    buckets = Buckets(low.T, high.T, lambda boxes, _: np.zeros(len(boxes)))
    bucket = buckets.find(x[:, 0].T)
    node, step = expand(buckets.count[bucket])
    facet = buckets.entries[buckets.start[bucket[node]] + step]

    offset, chord, bulge = x[node, 0] - x[facet, 0], chord[facet], bulge[facet]
    t = np.full((len(facet), 1), 0.5)
    for _ in range(1 if mesh.order == 1 else 8):
        along = ((offset - 4 * t * (1 - t) * bulge) * chord).sum(axis=1) / (chord**2).sum(axis=1)
        t = along.clip(0, 1)[:, None]
    gap = np.linalg.norm(offset - t * chord - 4 * t * (1 - t) * bulge, axis=1)
    hanging = (gap <= reach[facet]) & (np.abs(t[:, 0] - 0.5) < 0.5 - 10 * CLOSE)
    hanging &= (mesh.cells[walls.cells[facet]] != walls.nodes[node, :1]).all(axis=1)
    if hanging.any():
        raise Fault(
            f"hanging nodes: the node at {place(x[node[hanging][0], 0])} lies in the middle of "
            f"another cell's edge, which leaves the two sides disconnected. {FRAGMENT}"
        )


def _refuse_cells(mesh: MeshData, bad: Array, what: str, advice: str) -> None:
    if bad.any():
        where = place(mesh.points[mesh.cells[bad.argmax()]].mean(axis=0))
        raise Fault(f"{what}: {bad.sum()} of {len(bad)}, the first at {where}. {advice}")
