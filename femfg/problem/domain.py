"""Where the game is played: a box, a sphere or a mesh."""

from __future__ import annotations

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from femfg import mesh as meshes
from femfg.errors import InputError
from femfg.mesh import MeshData, degrees, units
from femfg.mesh.raw import reported_as
from femfg.mesh.refine import second_order
from femfg.parallel import on_root
from femfg.problem import checks
from femfg.problem.checks import Checked, Converted, Faults, checked
from femfg.problem.formulas.formula import Formula

if TYPE_CHECKING:
    import dolfinx.mesh

type DolfinxMesh = dolfinx.mesh.Mesh
type MeshTags = dolfinx.mesh.MeshTags

AXES = ("x", "y")
_PROBE_CELLS, _PROBE_SPHERE = 64, 24
_EAGER_CELLS = 250_000
"""Up to this many cells, a box's named boundaries are checked at once."""
_CELLS = ("quadrilateral", "triangle", "interval")


def _axes(value: Any) -> tuple[str, ...]:
    return tuple(sorted(set(checks.each(checks.choice(AXES))(value))))


def _coordinates(value: Any) -> str:
    text = value.strip() if isinstance(value, str) else ""
    if text.lower() in ("plane", "lonlat"):
        return text.lower()
    if text and units.factor(text, "m"):
        return text
    # PROJ would take a mere word for a part of some projection's name.
    if set(text) & set(":=[") and (found := units.coordinates_of(text)):
        return found
    kinds = '"plane", "lonlat", a unit of length such as "km", or a projection such as "EPSG:32631"'
    raise checks.wrong(kinds, value)


def _conditions(value: Any) -> dict[str, Formula] | None:
    if value is not None and not isinstance(value, Mapping):
        raise checks.wrong('a table of names and conditions, such as { door = "x < 0.1" }', value)
    faults, conditions = Faults(), {}
    for name, text in (value or {}).items():
        with faults.at(str(name)):
            if not isinstance(text, str | Formula):
                raise checks.wrong('a condition, such as "x < 0.1 and 2 < y < 3"', text)
            conditions[str(name)] = formula = Formula(text) if isinstance(text, str) else text
            if "t" in formula.variables:
                raise checks.wrong("a condition on the place alone", formula.text)
    faults.raise_any()
    return conditions or None


class Domain(Checked, ABC, eq=False):
    """A mesh that is built only when it is needed, so that a huge one can be refused first.

    With ``coordinates="lonlat"``, places are degrees on the Earth and lengths are metres.
    A unit of length or a map projection says what x and y are, so that data can be converted.
    ``boundaries`` maps names to conditions on the place, which pick stretches of the walls.
    """

    _: KW_ONLY
    periodic: Converted[str | Sequence[str], tuple[str, ...]] = checked(_axes, default=())
    refine: int = checked(checks.count(0, 20), default=0)
    coordinates: str | None = checked(_coordinates, default=None)
    boundaries: Converted[Mapping[str, str] | None, dict[str, Formula] | None] = field(
        default=None,  # type: ignore[arg-type]
        hash=False,
        metadata={"convert": _conditions},
    )

    def _check(self, faults: Faults, sound: set[str]) -> None:
        if self.periodic and self.coordinates == "lonlat":
            faults.add("periodic", 'does not go with coordinates = "lonlat"')
        faults.raise_any()

    @property
    @abstractmethod
    def probe(self) -> MeshData:
        """A mesh of the same shape that is cheap to build, on which input is checked."""

    @property
    def dim(self) -> int:
        return self.probe.dim

    @property
    def cell_count(self) -> int:
        return int(len(self.probe.cells) * 2 ** (self.probe.cell_dim * self.refine))

    @cached_property
    def data(self) -> MeshData:
        return self._halved(self.probe)

    def _halved(self, mesh: MeshData) -> MeshData:
        for _ in range(self.refine):
            mesh = meshes.refine_mesh(mesh)
        return mesh

    def _named(self, mesh: MeshData) -> MeshData:
        faults = Faults()
        with faults.at("boundaries"):
            mesh = meshes.name_boundaries(mesh, self.boundaries) if self.boundaries else mesh
        faults.raise_any()
        return mesh

    def refined(self, times: int = 1) -> Self:
        """Return the same domain with every cell halved ``times`` times more."""
        finer = copy.copy(self)
        finer.__dict__.pop("data", None)
        object.__setattr__(finer, "refine", self.refine + times)
        return finer


def _ranges(value: Any) -> tuple[tuple[float, float], ...]:
    expected = "one or two ranges, such as [[0, 8], [0, 6]]"
    if not checks.is_list(value):
        raise checks.wrong(expected, value)
    pairs = [value] if len(value) == 2 and all(map(checks.is_number, value)) else value
    if len(pairs) not in (1, 2) or any(not checks.is_list(p) or len(p) != 2 for p in pairs):
        raise checks.wrong(expected, value)
    ranges = tuple((checks.number(low), checks.number(high)) for low, high in pairs)
    if any(low >= high for low, high in ranges):
        raise checks.wrong("ranges that run from low to high", value)
    return ranges


as_domain = checks.instance(Domain, "a Box, a Torus, a Sphere or a Mesh")


class Box(Domain):
    """An interval or a rectangle. Sides that are not periodic are walls.

    ``box`` has a range per axis, and ``cells`` a count per axis or one for all.
    ``periodic`` lists axes by name. ``cell`` is "quadrilateral" or "triangle" in 2D.
    """

    box: Converted[ArrayLike, tuple[tuple[float, float], ...]] = checked(_ranges)
    cells: Converted[ArrayLike, tuple[int, ...]] = checked(checks.each(checks.count()))
    _: KW_ONLY
    cell: str | None = checked(checks.choice(_CELLS), default=None)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        super()._check(faults, sound)
        dim = len(self.box)
        if len(self.cells) == 1:
            object.__setattr__(self, "cells", self.cells * dim)
        if len(self.cells) != dim:
            faults.add("cells", f"has {len(self.cells)} counts, but the box has {dim} axes")
        if self.cell is None:
            object.__setattr__(self, "cell", "interval" if dim == 1 else "quadrilateral")
        if (self.cell == "interval") != (dim == 1):
            faults.add("cell", f"a box in {dim}D has no {self.cell} cells; leave the key out")
        if dim == 1 and "y" in self.periodic:
            faults.add("periodic", "a box in 1D has no y axis")
        for axis, cells in zip(AXES, self.counts, strict=False):
            if axis in self.periodic and cells < 3:
                faults.add("cells", f"the period in {axis} needs 3 cells or more, not {cells}")
        faults.raise_any()
        if self.coordinates == "lonlat":
            with faults.at("box"):
                _ = self.probe
        if self.boundaries and math.prod(self.cells) <= _EAGER_CELLS:
            self._named(self._mesh(self.cells))

    @property
    def counts(self) -> tuple[int, ...]:
        """The cells along each axis, after refinement."""
        return tuple(cells * 2**self.refine for cells in self.cells)

    @property
    def cell_count(self) -> int:
        return math.prod(self.counts) * (2 if self.cell == "triangle" else 1)

    @cached_property
    def probe(self) -> MeshData:
        mesh = self._mesh(tuple(min(cells, _PROBE_CELLS) for cells in self.counts))
        # Its edges may be too long for a narrow stretch, so it only knows the names.
        names = dict.fromkeys(self.boundaries or (), np.zeros((0, 2), dtype=int))
        return self._placed(replace(mesh, boundaries=names | mesh.boundaries))

    @cached_property
    def data(self) -> MeshData:
        if self.boundaries:
            return self._placed(self._halved(self._named(self._mesh(self.cells))))
        return self._placed(self._mesh(self.counts))

    def _placed(self, mesh: MeshData) -> MeshData:
        """Project a box in degrees. Curved cells follow the parallels."""
        if self.coordinates != "lonlat":
            return mesh
        with reported_as():
            # The same plane for any number of cells.
            projection = degrees.projection_for(self._mesh((16,) * mesh.dim).points)
            if abs(mesh.bounds[1]).max() >= 90 or np.ptp(mesh.bounds[0]) >= 360:
                raise InputError("a box in degrees cannot reach a pole or go round it; give a mesh")
            return degrees.projected(second_order(mesh), projection)

    def _mesh(self, counts: tuple[int, ...]) -> MeshData:
        periodic = tuple(AXES.index(axis) for axis in self.periodic)
        return meshes.box_mesh(self.box, counts, periodic, str(self.cell))


def Torus(box: ArrayLike, cells: ArrayLike, *, cell: str | None = None, refine: int = 0) -> Box:
    """Return a `Box` that is periodic in every axis."""
    faults = checks.Faults()
    with faults.at("box"):
        dim = len(_ranges(box))
    faults.raise_any()
    return Box(box, cells, periodic=AXES[:dim], cell=cell, refine=refine)


class Sphere(Domain):
    """The sphere about the origin, with its poles on the z axis. Its cells are curved.

    There are 6 ``cells``² of them, or with ``cell="triangle"`` twice as many.
    """

    radius: float = checked(checks.positive)
    cells: int = checked(checks.count())
    _: KW_ONLY
    cell: str = checked(checks.choice(_CELLS[:2]), default="quadrilateral")

    def _check(self, faults: Faults, sound: set[str]) -> None:
        for key in ("periodic", "boundaries"):
            if getattr(self, key):
                faults.add(key, "a sphere has no sides or walls; leave the key out")
        if self.coordinates is not None:
            faults.add("coordinates", "is for flat domains; on a sphere formulas have lon and lat")

    @property
    def cell_count(self) -> int:
        return int((12 if self.cell == "triangle" else 6) * (self.cells * 2**self.refine) ** 2)

    @cached_property
    def probe(self) -> MeshData:
        return meshes.sphere_mesh(self.radius, min(self.cells, _PROBE_SPHERE), self.cell)

    @cached_property
    def data(self) -> MeshData:
        return meshes.sphere_mesh(self.radius, self.cells * 2**self.refine, self.cell)


class Mesh(Domain, eq=False):
    """A file of a flat mesh, a surface or polygons, or a DOLFINx mesh. Collective on ``comm``.

    ``periodic`` lists the axes whose opposite sides are to be joined. The tags of a DOLFINx
    mesh become regions and boundaries that are named by their numbers. Polygons are meshed with
    edges of about ``size``. With ``flatten``, the nodes' z becomes the point data "z".
    """

    mesh: str | os.PathLike[str] | DolfinxMesh | MeshData
    _: KW_ONLY
    size: float | None = checked(checks.positive, default=None)
    flatten: bool = checked(checks.flag, default=False)
    cell_tags: MeshTags | None = field(default=None, repr=False)
    facet_tags: MeshTags | None = field(default=None, repr=False)
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_WORLD, repr=False)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        if {"size", "flatten", "coordinates", "boundaries"} <= sound:
            with faults.at("mesh"):
                mesh = self._read()
                if mesh.projection is not None:
                    object.__setattr__(self, "coordinates", "lonlat")
                elif self.coordinates is None:
                    object.__setattr__(self, "coordinates", mesh.stated)
        super()._check(faults, sound)
        with faults.at("periodic"):
            if mesh.dim == 1 and "y" in self.periodic:
                raise InputError("a mesh in 1D has no y axis")
            if self.periodic:
                mesh = meshes.make_periodic(mesh, tuple(map(AXES.index, self.periodic)))
        self.__dict__["probe"] = self._named(mesh)

    def _read(self) -> MeshData:
        if isinstance(self.mesh, str | os.PathLike):
            object.__setattr__(self, "mesh", path := Path(self.mesh).absolute())
            options = {key: getattr(self, key) for key in ("coordinates", "size", "flatten")}
            conditions = list((_conditions(self.boundaries) or {}).values())
            return on_root(
                self.comm, lambda: meshes.read_mesh(path, conditions=conditions, **options)
            )
        if self.size is not None or self.flatten:
            raise InputError("size and flatten are for a file, but this mesh has been made already")
        if isinstance(self.mesh, MeshData):
            mesh = self.mesh
        elif isinstance(self.mesh, Mapping) and hasattr(self.mesh.get("points"), "dtype"):
            mesh = MeshData.from_arrays(dict(self.mesh))
        elif hasattr(self.mesh, "topology"):
            mesh = degrees.suspected(
                meshes.from_dolfinx(self.mesh, self.cell_tags, self.facet_tags)
            )
        else:
            raise checks.wrong("the path of a mesh file", self.mesh)
        with reported_as():
            return degrees.declared(mesh, self.coordinates)

    @property
    def probe(self) -> MeshData:
        mesh: MeshData = self.__dict__["probe"]
        return mesh
