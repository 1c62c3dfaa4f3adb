"""A distributed DOLFINx mesh as whole arrays on every rank."""

from __future__ import annotations

import logging
from typing import Any

import basix
import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.graph import first_equal
from femfg.mesh.mending.assemble import assemble, finish, flatten
from femfg.mesh.mending.uniform import TO_BASIX
from femfg.mesh.raw import VOLUME, Fault, RawMesh, reported_as
from femfg.mesh.reference import CORNERS, element, facet_corners
from femfg.parallel import on_root, together, unlimited

log = logging.getLogger(__name__)
_KINDS = {3: "triangle", 6: "triangle6", 4: "quad", 9: "quad9"}


def from_dolfinx(mesh: Any, cell_tags: Any = None, facet_tags: Any = None) -> MeshData:
    """Copy a 1D or 2D DOLFINx mesh, with tags as names "1", "2", ... Collective on mesh.comm.

    Cells keep the order in which the mesh was given them. Cells of order 3 or more are
    interpolated to order 2, with a warning.
    """
    with reported_as("the DOLFINx mesh"):
        if mesh.topology.dim == 3:
            raise Fault(VOLUME)
        if mesh.topology.dim == 0 or len(mesh.topology.entity_types[-1]) > 1:
            raise Fault("it must have one type of cell: intervals, triangles or quadrilaterals")
    if facet_tags is not None:
        mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim - 1)
    with together(mesh.comm), reported_as():
        part = _owned_cells(mesh) | _tags(mesh, cell_tags, facet_tags)
    parts = unlimited(mesh.comm).gather(part)

    def build() -> MeshData:
        order = np.argsort(np.concatenate([p["original"] for p in parts]), kind="stable")
        whole = {key: np.concatenate([p[key] for p in parts])[order] for key in part}
        if (degree := _coordinate_element(mesh).degree) > 2:
            log.warning("The mesh's cells of order %d were interpolated to order 2.", degree)
        with reported_as("the DOLFINx mesh"):
            return _build(mesh.topology.cell_name(), mesh.topology.dim, whole)

    return on_root(mesh.comm, build)


def _coordinate_element(mesh: Any) -> Any:
    return mesh.geometry.cmaps[0]


def _owned_cells(mesh: Any) -> dict[str, Array]:
    topology, shape, kind = mesh.topology, _coordinate_element(mesh), mesh.topology.cell_name()
    owned = topology.index_map(topology.dim).size_local
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]].astype(float)
    if shape.degree > 2:
        variant = basix.LagrangeVariant(int(shape.variant))
        source = basix.create_element(
            basix.ElementFamily.P, basix.CellType[kind], shape.degree, variant
        )
        values = np.asarray(source.tabulate(0, element(kind, 2).points))[0, :, :, 0]
        corners = x[:, : CORNERS[kind]]
        x = x[:, :1] + values @ (x - x[:, :1])
        x[:, : CORNERS[kind]] = corners
    local = topology.connectivity(topology.dim, 0).array[: owned * CORNERS[kind]]
    vertices = topology.index_map(0).local_to_global(local).reshape(owned, CORNERS[kind])
    return {
        "original": np.array(topology.original_cell_index[:owned]),
        "x": x,
        "vertices": vertices,
    }


def _tags(mesh: Any, cell_tags: Any, facet_tags: Any) -> dict[str, Array]:
    """Return the tag of each owned cell, and of each of its facets, or NaN."""
    topology, found = mesh.topology, {}
    owned = topology.index_map(topology.dim).size_local
    sides = len(facet_corners(topology.cell_name()))
    for key, tags, dim in (
        ("cell_tags", cell_tags, topology.dim),
        ("facet_tags", facet_tags, topology.dim - 1),
    ):
        if tags is None:
            continue
        if getattr(tags, "dim", None) != dim:
            raise Fault(f"{key} must be DOLFINx MeshTags of dimension {dim}")
        entities = topology.index_map(dim)
        values = np.full(entities.size_local + entities.num_ghosts, np.nan)
        if len(tags.indices) and tags.indices.max() >= len(values):
            raise Fault(f"{key} belong to another mesh")
        values[tags.indices] = tags.values
        if dim == topology.dim:
            found[key] = values[:owned]
        else:
            facets = topology.connectivity(topology.dim, dim).array
            found[key] = values[facets[: owned * sides]].reshape(owned, sides)
    return found


def _build(kind: str, dim: int, whole: dict[str, Array]) -> MeshData:
    x, count = whole["x"], CORNERS[kind]
    if not len(x):
        raise Fault("it has no cells")
    # Nodes are numbered by first use, because DOLFINx's numbers depend on the number of ranks.
    points, cells = x.reshape(-1, 3), np.arange(x.size // 3).reshape(len(x), -1)
    corners, vertices = cells[:, :count].ravel(), whole["vertices"].ravel()
    home = corners[first_equal(vertices[:, None])]
    corners = corners[first_equal(np.column_stack([vertices, points[corners]]))]
    cells[:, :count] = corners.reshape(-1, count)

    raw = RawMesh(points)
    # A vertex that lies in two places is how a DOLFINx mesh is periodic.
    pairs = np.unique(np.column_stack([corners, home])[corners != home], axis=0)
    moves = (points[pairs[:, 0]] - points[pairs[:, 1]]) / np.ptp(points, axis=0).max()
    group = first_equal(np.round(moves, 5))
    raw.links = [pairs[group == first] for first in np.unique(group)]

    ends = cells[:, facet_corners(kind)]
    raw.lines = {name: [ends[mask]] for name, mask in _groups(whole.get("facet_tags")).items()}
    regions = _groups(whole.get("cell_tags"))
    if dim == 1:
        raw.points = flatten(points, cells.ravel(), 1)
        return finish(raw, kind, cells, {name: np.flatnonzero(m) for name, m in regions.items()})
    raw.add(_KINDS[cells.shape[1]], cells[:, np.argsort(TO_BASIX[cells.shape[1]])], regions)
    return assemble(raw)


def _groups(tags: Array | None) -> dict[str, Array]:
    if tags is None:
        return {}
    return {f"{value:.17g}": tags == value for value in np.unique(tags[~np.isnan(tags)])}
