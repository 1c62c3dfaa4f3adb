"""The disconnected pieces of a mesh, which may touch at points but must not overlap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.facets import WallFacets, directed_nodes
from femfg.mesh.graph import first_equal
from femfg.mesh.mending.checks import FRAGMENT
from femfg.mesh.raw import Fault, place
from femfg.mesh.reference import ring

_NEARLY = 200
"""Walls that face each other within this many of their tolerances were likely meant as one."""


def parted(mesh: MeshData) -> MeshData:
    """Give each piece its own copy of a node where pieces meet, or mass would leak through it."""
    if not mesh.pieces.any():
        return mesh
    nodes, piece = mesh.cells.ravel(), mesh.pieces.repeat(mesh.cells.shape[1])
    owner = np.full(len(mesh.points), piece.max())
    np.minimum.at(owner, nodes, piece)
    if not (foreign := piece != owner[nodes]).any():
        return mesh
    pairs = np.column_stack([nodes, piece])[foreign]
    first, copy = np.unique(first_equal(pairs), return_inverse=True)
    source, cells = np.append(np.arange(len(owner)), pairs[first, 0]), nodes.copy()
    cells[foreign] = len(owner) + copy
    return replace(
        mesh,
        points=mesh.points[source],
        cells=cells.reshape(mesh.cells.shape),
        masters=np.arange(len(source)),
        point_data={
            n: v[source] if len(v) == len(owner) else v for n, v in mesh.point_data.items()
        },
    )


def check_pieces(mesh: MeshData) -> MeshData:
    """Refuse a mesh that covers some ground twice, and warn of pieces that nearly touch."""
    if mesh.dim == 2 and not len(mesh.periods):
        outer = sorted((wall.facets for wall in mesh.walls if not wall.island), key=len)
        cells = np.array([facets[0, 0] for facets in outer], dtype=int)
        if len(twice := cells[np.bincount(mesh.pieces[cells])[mesh.pieces[cells]] > 1]):
            where = _where(mesh, twice[0])
            raise Fault(f"tangled cells or hanging nodes: cells overlap at {where}. {FRAGMENT}")
    if not mesh.pieces.any():
        return mesh
    if len(covered := _covered(mesh)):
        raise Fault(
            f"{mesh.pieces.max() + 1} disconnected pieces, of which two overlap at "
            f"{_where(mesh, covered[0])}. {FRAGMENT}"
        )
    walls = WallFacets(mesh)
    first, second = (walls.cells[facets] for facets in walls.matches(slack=_NEARLY))
    if not len(near := first[mesh.pieces[first] != mesh.pieces[second]]):
        return mesh
    warning = (
        f"Two pieces of the mesh nearly touch at {_where(mesh, near[0])}, but nothing can pass "
        "between them. If they are meant as one, merge their nodes."
    )
    return replace(mesh, warnings=(*mesh.warnings, warning))


def _where(mesh: MeshData, cell: int) -> str:
    return place(mesh.points[mesh.cells[cell]].mean(axis=0))


def _covered(mesh: MeshData) -> Array:
    """Return cells at a wall that reach into another piece. Any overlap has some."""
    if mesh.dim == 1:
        order = np.argsort(mesh.points[mesh.cells[:, 0], 0])
        start, end = mesh.points[mesh.cells[order, :2], 0].T
        return order[1:][start[1:] < end[:-1]]
    import shapely

    sides = directed_nodes(mesh.cell_type, mesh.order)
    around = sides[np.argsort(sides[:, 0])][ring(mesh.cell_type)][:, ::2].ravel()
    x = mesh.points[mesh.cells[:, around]]
    centres = x.mean(axis=1, keepdims=True)
    # Shrunk so that touching does not count, and more where chords stand for curves.
    shapes = shapely.polygons(centres + (0.999 if mesh.order == 1 else 0.9) * (x - centres))
    rim = np.flatnonzero((mesh.neighbours < 0).any(axis=1))
    own, other = shapely.STRtree(shapes).query(shapes[rim], "intersects")
    return rim[own][mesh.pieces[rim[own]] != mesh.pieces[other]]
