"""Naming stretches of the walls by conditions on the coordinates."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.data import MeshData
from femfg.mesh.projection import to_degrees
from femfg.mesh.reference import facet_nodes

type Condition = Callable[..., Array]
"""Maps the coordinates, given by name, to 1 where it holds and to 0 elsewhere."""

_ALONG = np.append(0.5, (np.arange(20) + 0.5) / 20)[:, None, None]
"""The middle of an edge, which decides, and points that tell how well whole edges fit."""
_MISFIT = 0.25


def named_coordinates(mesh: MeshData, places: Array) -> dict[str, Array]:
    """Return what formulas may know of places (dim, ...): x, y, z, and on a sphere lon and lat."""
    named = dict(zip("xyz", places, strict=False))
    if mesh.radius:
        named["lon"], named["lat"] = np.moveaxis(to_degrees(np.moveaxis(places, 0, -1)), -1, 0)
    return named


def require_coordinates(mesh: MeshData, names: Collection[object]) -> None:
    """Raise if some of a formula's names are coordinates that the domain lacks."""
    for name in "xyz"[mesh.dim :]:
        if name in names:
            raise InputError(f"uses {name}, but the domain is {mesh.dim}D")
    for name in () if mesh.radius else ("lon", "lat"):
        if name in names:
            hint = "" if mesh.projection is None else ". Its x and y are the degrees"
            raise InputError(f"uses {name}, but the domain is no sphere about the origin{hint}")


def name_boundaries(mesh: MeshData, conditions: Mapping[str, Condition]) -> MeshData:
    """Add a boundary for each condition: the wall facets in whose middles it holds."""
    facets = np.argwhere(mesh.neighbours < 0)
    nodes = mesh.cells[facets[:, :1], facet_nodes(mesh.cell_type, mesh.order)[facets[:, 1]]]
    x = mesh.to_places(mesh.points[nodes])
    chord = x[:, mesh.cell_dim - 1] - x[:, 0]
    bulge = x[:, 2] - x[:, 0] - chord / 2 if x.shape[1] == 3 else 0.0
    places = x[:, 0] + _ALONG * chord + 4 * _ALONG * (1 - _ALONG) * bulge
    if mesh.projection is not None:  # So that "x == 5" holds on the meridian.
        places = places.round(10)
    ends = mesh.points[nodes[:, [0, mesh.cell_dim - 1]]]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    boundaries, warnings, faults = dict(mesh.boundaries), list(mesh.warnings), []
    for name, condition in conditions.items():
        holds = condition(**named_coordinates(mesh, np.moveaxis(places, -1, 0)))
        if name in boundaries:
            faults.append(f"{name}: the domain has a boundary of this name already; pick another")
        elif not np.isin(holds, (0, 1)).all():
            faults.append(f'{name}: must be a condition, such as "x < 0.1 and 2 < y < 3"')
        elif not holds[0].any():
            faults.append(f"{name}: {_nowhere(mesh, bool(holds.any()))}")
        else:
            boundaries[name] = facets[holds[0] > 0]
            got, wanted = holds[0] @ lengths, holds[1:].mean(axis=0) @ lengths
            if abs(got - wanted) > _MISFIT * got:
                warnings.append(
                    f"The boundary '{name}' is made of whole edges and is {got:.3g} long, but its "
                    f"condition holds along about {wanted:.3g}. Put nodes at its ends."
                )
    if faults:
        raise InputError(*faults)
    return replace(mesh, boundaries=boundaries, warnings=tuple(warnings))


def _nowhere(mesh: MeshData, somewhere: bool) -> str:
    if somewhere:
        return "the condition holds in the middle of no wall edge. Widen it, or use smaller cells"
    if not mesh.walls:
        return "the domain has no walls"
    spans = (f"{n} from {a:.7g} to {b:.7g}" for n, (a, b) in zip("xyz", mesh.extent, strict=False))
    return f"the condition holds on no wall. The domain has {' and '.join(spans)}"
