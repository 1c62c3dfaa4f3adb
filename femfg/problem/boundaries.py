"""What happens at a named stretch of the boundary."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.problem import checks
from femfg.problem.checks import Checked, Table, checked
from femfg.problem.fields.data import find_name
from femfg.problem.fields.plain import AField, as_field


class Boundary(Checked, eq=False):
    kind: ClassVar[str]
    absorbs: ClassVar[bool] = False
    """Whether q is zero on it, so that what arrives there leaves."""


class Wall(Boundary):
    """Nothing passes."""

    kind = "wall"


class Exit(Boundary):
    """q = 0 and φ = −``cost``: agents leave, and pay that toll."""

    kind, absorbs = "exit", True
    cost: AField = checked(as_field, default=0.0)


class FreeSlip(Boundary):
    """The vorticity q is zero, and so is φ."""

    kind, absorbs = "free-slip", True


class Inflow(Boundary):
    """The total ``flux`` enters, for each unit of length and of time. φ is as on a wall."""

    kind = "inflow"
    flux: AField = checked(as_field)


type BoundaryLike = Boundary | str | Table


def as_boundary(value: Any) -> Boundary:
    if isinstance(value, Boundary):
        return value
    table = {"kind": value} if isinstance(value, str) else value
    if not isinstance(table, Mapping):
        raise checks.wrong('a table, such as { kind = "exit" }', value)
    return checks.from_tagged_table({c.kind: c for c in Boundary.__subclasses__()}, table, "kind")


def facets_of(wanted: str, mesh: MeshData) -> Array:
    """Return the rows (cell, local facet) of a named boundary or island."""
    islands = {wall.names[-1]: wall.facets for wall in mesh.walls if wall.island and wall.names}
    named = islands | mesh.boundaries
    if not mesh.walls:
        shape = "a closed surface" if mesh.is_surface else "periodic in every direction"
        raise InputError(f"the domain has no boundary, as it is {shape}")
    facets = named[find_name(wanted, list(named), "boundary")]
    if (mesh.neighbours[facets[:, 0], facets[:, 1]] >= 0).any():
        raise InputError("this line runs inside the domain or along a periodic seam, not on a wall")
    return facets


def stretches(boundaries: Iterable[str], mesh: MeshData) -> dict[str, Array]:
    """Return the facets of each. Where two overlap, the one with fewer facets holds."""
    facets = {name: facets_of(name, mesh) for name in boundaries}
    holder, names = np.full(mesh.neighbours.shape, -1), list(facets)
    for name in sorted(names, key=lambda name: -len(facets[name])):
        holder[tuple(facets[name].T)] = names.index(name)
    held = {name: np.argwhere(holder == number) for number, name in enumerate(names)}
    if hidden := [name for name in names if len(facets[name]) and not len(held[name])]:
        raise InputError(f"{hidden[0]}: all of it has another condition too; give it only one")
    return held
