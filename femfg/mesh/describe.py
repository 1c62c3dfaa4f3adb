"""What a mesh holds, in words."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.data import MeshData
from femfg.mesh.mending.stitch import slit_points
from femfg.mesh.periodic import make_periodic
from femfg.mesh.projection import distortion
from femfg.mesh.raw import place, placed_by
from femfg.mesh.reference import facet_corners, ring
from femfg.mesh.surface import handles, is_terrain, twist
from femfg.mesh.walls import Wall, corner_angles

_LISTED = 3
_MOST_PIECES = 20


def describe(mesh: MeshData) -> str:
    """Return the cells, area, holes, names and periodicity as lines of text."""
    with placed_by(mesh.projection):
        return "\n".join(
            f"{'' if number else label:<12}{entry}"
            for label, entries in _rows(mesh).items()
            for number, entry in enumerate(entries or ["none"])
        )


def _rows(mesh: MeshData) -> dict[str, list[str]]:
    islands = [wall for wall in mesh.walls if wall.island]
    edges = facet_corners(mesh.cell_type) if mesh.cell_dim == 2 else np.array([[0, 1]])
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.cells[:, edges]], axis=2), axis=3)
    shape = ", second order" if mesh.order == 2 else ""
    extent = zip("xyz", mesh.extent + 0.0, strict=False)
    metres, squares = ("", "") if mesh.projection is None else (" m", " m²")
    rows = {
        "cells": [f"{_count(len(mesh.cells), mesh.cell_type)}{shape}"],
        "nodes": [str(len(mesh.points))],
        "area" if mesh.cell_dim == 2 else "length": [f"{mesh.measure:.10g}{squares}"],
        "extent": [", ".join(f"{axis} from {a:.10g} to {b:.10g}" for axis, (a, b) in extent)],
        "edges": [f"{lengths.min():.3g} to {lengths.max():.3g}{metres} long"],
        "periodic": [_period(period) for period in mesh.periods],
        "holes": [str(len(islands))],
        "islands": [_island(mesh, wall) for wall in islands],
        "regions": [f"{name}: {_count(len(c), 'cell')}" for name, c in mesh.regions.items()],
        "boundaries": [f"{name}: {_boundary(mesh, f)}" for name, f in mesh.boundaries.items()],
        "point data": [f"{name}: {_values(values)}" for name, values in mesh.point_data.items()],
    }
    if axes := [name for axis, name in enumerate("xy"[: mesh.dim]) if _can_be_joined(mesh, axis)]:
        # Gmsh leaves $Periodic out of a 2.2 file whose periodic curves are in no physical group.
        rows["periodic"] = [
            *(rows["periodic"] or ["none"]),
            f"(domain.periodic could join the matching walls in {' and '.join(axes)})",
        ]
    if mesh.is_surface:
        rows["surface"] = _surface(mesh)
    if len(slits := slit_points(mesh)):
        rows["slits"] = [f"{_count(len(slits), 'edge')}, the first at {place(slits[0])}"]
    if mesh.pieces.any():
        rows["pieces"] = _pieces(mesh)
    if mesh.cell_dim == 2:
        rows["worst cells"] = _worst(mesh, lengths.max(axis=(1, 2)))
    if mesh.stated not in (None, "plane"):
        rows["coordinates"] = [f"{mesh.stated:.200}"]
    if mesh.projection is not None:
        rows["projection"] = [
            f"equal-area about {place(np.zeros(2))}",
            f"distortion of lengths up to {100 * distortion(mesh.points):.2g} %",
        ]
    return rows


def _surface(mesh: MeshData) -> list[str]:
    edges = _count(len(mesh.walls), "edge loop") if mesh.walls else "closed"
    if (seam := twist(mesh)) is not None:
        return [f"{edges}, one-sided as seen at {place(seam)}"]
    lines = [f"{edges}, {_count(handles(mesh), 'handle')}"]
    if mesh.radius:
        lines.append(f"on the sphere of radius {mesh.radius:.7g} about the origin")
    return lines + ["(if z is a depth, domain.flatten keeps it as data)"] * is_terrain(mesh)


def _pieces(mesh: MeshData) -> list[str]:
    counts, sizes = np.bincount(mesh.pieces), np.bincount(mesh.pieces, mesh.sizes)
    lines = [str(len(counts))]
    for piece in np.argsort(-sizes, kind="stable")[:_MOST_PIECES]:
        centres = mesh.points[mesh.cells[mesh.pieces == piece]].mean(axis=1)
        inner = centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
        size = f"{'area' if mesh.cell_dim == 2 else 'length'} {sizes[piece]:.7g}"
        lines.append(f"{_count(counts[piece], 'cell')}, {size}, at {place(inner)}")
    return lines + [f"and {len(counts) - _MOST_PIECES} smaller ones"] * (len(counts) > _MOST_PIECES)


def _worst(mesh: MeshData, longest: Array) -> list[str]:
    """Rank the cells by their longest edge over their width across it."""
    ratio = longest**2 / mesh.sizes / (2 if mesh.cell_type == "triangle" else 1)
    angles = np.degrees(corner_angles(mesh))
    return [
        f"{ratio[cell]:,.1f} times as long as wide, angles {angles[cell].min():.3g} to "
        f"{angles[cell].max():.4g} degrees, at "
        + place(mesh.points[mesh.cells[cell, ring(mesh.cell_type)]].mean(axis=0))
        for cell in np.argsort(-ratio.round(9), kind="stable")[:_LISTED]
    ]


def _can_be_joined(mesh: MeshData, axis: int) -> bool:
    try:
        return mesh.projection is None and make_periodic(mesh, (axis,)) is not mesh
    except InputError:
        return False


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'' if number == 1 else 's'}"


def _period(period: Array) -> str:
    if len(axes := np.flatnonzero(period)) == 1:
        return f"in {'xy'[axes[0]]}, period {period[axes[0]]:.10g}"
    return f"along {place(period)}"


def _island(mesh: MeshData, wall: Wall) -> str:
    cells, sides = wall.facets.T
    x = mesh.points[mesh.cells[cells[:, None], facet_corners(mesh.cell_type)[sides]]]
    x = x.reshape(-1, mesh.dim)
    x = x - np.rint((x - x[0]) @ np.linalg.pinv(mesh.periods)) @ mesh.periods
    x = mesh.to_places(x)
    digits = 1 - int(np.floor(np.log10(np.ptp(x, axis=0).max())))
    near = place(mesh.to_plane(x.mean(axis=0).round(digits)))
    return f"{', '.join(wall.names) or 'unnamed'}: near {near}"


def _boundary(mesh: MeshData, facets: Array) -> str:
    inner = np.count_nonzero(mesh.neighbours[facets[:, 0], facets[:, 1]] >= 0)
    text = _count(len(facets), "edge" if mesh.cell_dim == 2 else "point")
    if not inner:
        return text
    return f"{text}, {'' if inner == len(facets) else f'{inner} '}not on a wall"


def _values(values: Array) -> str:
    known = values[np.isfinite(values)]
    parts = [f"{values.shape[1]} components"] if values.ndim == 2 else []
    if len(known):
        parts.append(f"{known.min():.6g} to {known.max():.6g}")
    if len(known) < values.size:
        parts.append(f"{values.size - len(known)} missing")
    return ", ".join(parts)
