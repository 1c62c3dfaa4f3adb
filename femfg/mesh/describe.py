"""What a mesh holds, in words."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.data import MeshData
from femfg.mesh.mending.stitch import slit_points
from femfg.mesh.periodic import make_periodic
from femfg.mesh.raw import place
from femfg.mesh.reference import facet_corners
from femfg.mesh.walls import Wall


def describe(mesh: MeshData) -> str:
    """Return the cells, area, holes, names and periodicity as lines of text."""
    islands = [wall for wall in mesh.walls if wall.island]
    edges = facet_corners(mesh.cell_type) if mesh.dim == 2 else np.array([[0, 1]])
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.cells[:, edges]], axis=2), axis=3)
    shape = ", second order" if mesh.order == 2 else ""
    extent = zip("xy", mesh.bounds + 0.0, strict=False)
    rows = {
        "cells": [f"{_count(len(mesh.cells), mesh.cell_type)}{shape}"],
        "nodes": [str(len(mesh.points))],
        "area" if mesh.dim == 2 else "length": [f"{mesh.measure:.10g}"],
        "extent": [", ".join(f"{axis} from {a:.10g} to {b:.10g}" for axis, (a, b) in extent)],
        "edges": [f"{lengths.min():.3g} to {lengths.max():.3g} long"],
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
    if len(slits := slit_points(mesh)):
        rows["slits"] = [f"{_count(len(slits), 'edge')}, the first at {place(slits[0])}"]
    return "\n".join(
        f"{'' if number else label:<12}{entry}"
        for label, entries in rows.items()
        for number, entry in enumerate(entries or ["none"])
    )


def _can_be_joined(mesh: MeshData, axis: int) -> bool:
    try:
        return make_periodic(mesh, (axis,)) is not mesh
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
    x = mesh.points[mesh.cells[cells[:, None], facet_corners(mesh.cell_type)[sides]]].reshape(-1, 2)
    x = x - np.rint((x - x[0]) @ np.linalg.pinv(mesh.periods)) @ mesh.periods
    digits = 1 - int(np.floor(np.log10(np.ptp(x, axis=0).max())))
    return f"{', '.join(wall.names) or 'unnamed'}: near {place(x.mean(axis=0).round(digits))}"


def _boundary(mesh: MeshData, facets: Array) -> str:
    inner = np.count_nonzero(mesh.neighbours[facets[:, 0], facets[:, 1]] >= 0)
    text = _count(len(facets), "edge" if mesh.dim == 2 else "point")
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
