"""Joining cells that touch but do not share their nodes."""

from __future__ import annotations

import logging

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.facets import CLOSE, WallFacets
from femfg.mesh.graph import lowest_connected, pair_keys, partners
from femfg.mesh.raw import Fault, place
from femfg.mesh.reference import facet_nodes

log = logging.getLogger(__name__)


def coincident_nodes(mesh: MeshData, solid: list[str]) -> Array:
    """Return the node that each node should be merged into.

    Walls that lie face to face are joined, unless they form a slit: a cut within one piece of
    the mesh that ends at a tip. Nobody gets a tip by forgetting to merge two patches. They
    also stay apart if both are in ``solid`` boundaries, or in ones that name nothing else.
    """
    walls, count = WallFacets(mesh), len(mesh.points)
    first, second = walls.matches()
    same = np.arange(count)
    if len(first):
        own, other = walls.nodes[first], walls.facing[second]
        piece = mesh.pieces[walls.cells]
        within = piece[first] == piece[second]
        slit = np.zeros(len(first), dtype=bool)
        if mesh.dim == 2:
            links = np.concatenate([own[within, :2], np.column_stack([own[:, 0], other[:, 0]])])
            seam = lowest_connected(count, *links.T)[own[:, 0]]
            leaving = np.bincount(walls.nodes[:, 0], minlength=count)
            tip = (own[:, 0] == other[:, 0]) & (leaving[own[:, 0]] == 1)
            slit = within & np.isin(seam, seam[tip])
        named, meant = np.zeros((2, len(walls.cells)), dtype=bool)
        for name, facets in mesh.boundaries.items():
            member = np.zeros(mesh.neighbours.shape, dtype=bool)
            member[tuple(facets.T)] = True
            member = member[mesh.neighbours < 0]
            named |= member
            meant |= member & (name in solid or member[first].sum() == len(facets))
        slit |= meant[first] & meant[second]
        if (closed := (within | (named[first] & named[second])) & ~slit).any():
            log.warning(
                "The mesh has a cut from wall to wall through %s, with duplicate nodes. It was "
                "closed. Give it a width if it is meant as a barrier.",
                place(mesh.points[own[closed][0, 0]]),
            )
        same = lowest_connected(count, own[~slit].ravel(), other[~slit].ravel())
    return _join_middles(mesh, same) if mesh.dim == 2 and mesh.order == 2 else same


def _join_middles(mesh: MeshData, same: Array) -> Array:
    """Also merge the middle nodes of facets that have the same ends."""
    nodes = same[mesh.cells[:, facet_nodes(mesh.cell_type, 2)]].reshape(-1, 3)
    other = partners(pair_keys(nodes[:, :2]))
    apart = np.flatnonzero((other >= 0) & (nodes[:, 2] != nodes[other, 2]))
    middle, twin, x = nodes[apart, 2], nodes[other[apart], 2], mesh.points[nodes[apart]]
    gap = np.linalg.norm(x[:, 2] - mesh.points[twin], axis=1)
    if len(bad := np.flatnonzero(gap > CLOSE * np.linalg.norm(x[:, 1] - x[:, 0], axis=1))):
        raise Fault(
            f"two cells give their common edge different shapes at {place(x[bad[0], 2])}. "
            "Mesh it again"
        )
    return lowest_connected(len(same), middle, twin)[same]


def slit_points(mesh: MeshData) -> Array:
    """Return a point for each facet of a wall that has no thickness."""
    walls = WallFacets(mesh)
    first, second = walls.matches()
    return mesh.points[walls.nodes[first[first < second]]].mean(axis=1)


def report_slits(mesh: MeshData) -> None:
    """Warn of slits, since they cannot be seen in a picture of the mesh."""
    if len(found := slit_points(mesh)):
        log.warning(
            "The mesh has a slit of %d edges through %s, which acts as a wall. If that is not "
            "meant, merge its duplicate nodes (Coherence Mesh in Gmsh).",
            len(found),
            place(found[0]),
        )
