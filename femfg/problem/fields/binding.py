"""Giving all the data of a problem the same units, clock and coordinates."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from femfg.errors import InputError
from femfg.mesh.formats import netcdf
from femfg.mesh.formats.ugrid import topologies
from femfg.problem.checks import Checked, Faults
from femfg.problem.domain import Domain
from femfg.problem.fields.conversion import may_convert
from femfg.problem.fields.data import GridData, PointData, find_name
from femfg.problem.fields.plain import Field, Sum
from femfg.problem.fields.reactive import Reactive
from femfg.problem.fields.setting import Setting

_QUANTITY = {
    **dict.fromkeys(["velocity", "background"], "velocity"),
    **dict.fromkeys(["decay", "vorticity"], "rate"),
    **dict.fromkeys(["initial", "target", "reference", "cap"], "density"),
    "diffusion": "diffusivity",
    "source": "source",
    "flux": "flux",
}
"""What the field under each key is."""
type Change = Callable[[Any, str | None], Any]


class Turned(Sum):
    """A component of a vector to which the data of both of the user's components contribute."""

    given: list[Field]
    """The user's own, in a list so that it is not one of the `Field.inner` ones."""


def bind(problem: Any, sound: set[str], faults: Faults) -> None:
    """Replace the data among a problem's ``sound`` attributes by copies in its own terms."""
    if "domain" not in sound:
        return
    keys = [field.name for field in dataclasses.fields(problem) if field.name in sound]

    def apply(change: Change) -> None:
        for key in [key for key in keys if key in sound]:
            sound.remove(key)
            with faults.at(key):
                object.__setattr__(problem, key, _mapped(getattr(problem, key), key, None, change))
                sound.add(key)

    apply(lambda value, quantity: _from_mesh_file(value, quantity, problem.domain))
    if data := list(_data([getattr(problem, key) for key in keys if key in sound])):
        setting = Setting.of(
            problem.domain.probe, problem.domain.coordinates, [d.source for d in data]
        )
        apply(lambda value, quantity: _bound(value, quantity, setting))


def bound_velocity(problem: Any, fields: tuple[Field, ...]) -> tuple[Field, ...]:
    """Return a velocity that is no part of a problem, such as a control, in the problem's terms."""
    domain = problem.domain
    fields = _mapped(fields, "velocity", None, lambda v, q: _from_mesh_file(v, q, domain))
    if not (data := list(_data(fields))):
        return fields
    own = list(_data([getattr(problem, field.name) for field in dataclasses.fields(problem)]))
    setting = Setting.of(
        domain.probe, domain.coordinates, [d.source for d in own], [d.source for d in data]
    )
    return tuple(_mapped(fields, "velocity", None, lambda v, q: _bound(v, q, setting)))


def _mapped(value: Any, key: str, quantity: str | None, change: Change) -> Any:
    """Apply a change to all data and vectors within a value. What holds none stays the same."""
    quantity = _QUANTITY.get(key, quantity)
    if isinstance(value, Turned):
        value = value.given[0]
    if isinstance(value, GridData | PointData):
        return change(value, quantity)
    if isinstance(value, tuple | list):
        parts = {n: _mapped(item, "", quantity, change) for n, item in enumerate(value)}
        same = all(part is item for part, item in zip(parts.values(), value, strict=True))
        found = value if same else tuple(parts.values())
        return change(found, "vector") if key in ("velocity", "background") else found
    if not isinstance(value, Mapping | Checked) or isinstance(value, Domain):
        return value
    if isinstance(value, Checked):
        old = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}  # type: ignore[arg-type]
    else:
        old = dict(value)
    faults, new = Faults(), {}
    for name, item in old.items():
        with faults.at("_".join(str(name).split()) * (not isinstance(value, Sum))):
            new[name] = _mapped(item, name, quantity if isinstance(value, Field) else None, change)
    faults.raise_any()
    if all(new[name] is item for name, item in old.items()):
        return value
    if isinstance(value, Mapping):
        return type(value)(new)  # type: ignore[call-arg]
    value = copy.copy(value)
    vars(value).update(new)
    return value


def _data(values: Iterable[Any]) -> Iterator[GridData]:
    found: list[Any] = []
    _mapped(tuple(values), "", None, lambda value, _: found.append(value) or value)  # type: ignore[func-returns-value]
    return (value for value in found if isinstance(value, GridData))


def _from_mesh_file(value: Any, quantity: str | None, domain: Any) -> Any:
    """Read point data as a field of the mesh's file, if they change in time or have units."""
    path, mesh = getattr(domain, "mesh", None), domain.probe
    if not isinstance(value, PointData) or not isinstance(path, Path) or not path.is_file():
        return value
    held = value.point_data.lower() in map(str.lower, mesh.point_data)
    with open(path, "rb") as file:
        other = not netcdf.MAGIC.match(file.read(128))
    if other or value.component or mesh.is_surface or (held and quantity is None):
        return value
    name, _, step = value.point_data.partition("@")
    try:
        with netcdf.open_dataset(path) as data:
            meshes = topologies(netcdf.decoded(data))
    except OSError:  # Not every mesh in HDF5 is NetCDF.
        return value
    names = [str(key) for key, variable in data.data_vars.items() if variable.ndim]
    if not meshes or name.lower() not in map(str.lower, names):
        return value
    variable = data[find_name(name, names, "variable")]
    if held and not (quantity and may_convert(netcdf.text(variable, "units"), quantity)):
        return value
    steps = [dim for dim in variable.dims if dim != meshes[0].node_dim] if held and step else []
    try:
        return GridData(path, variable=variable.name, index={dim: int(step) for dim in steps})
    except InputError as error:
        table = f'{{ file = "{path.name}", variable = "{variable.name}" }}'
        raise InputError(f"{error}. For more keys, write {table} in place of point_data") from None


def _bound(value: Any, quantity: str | None, setting: Setting) -> Any:
    if isinstance(value, GridData):
        return value.within(setting, quantity)
    if quantity != "vector" or len(value) != 2 or setting.target.places.shape[1] != 2:
        return value
    terms: list[list[Field]] = [[], []]
    for slot, component in enumerate(value):
        for term in _terms(component):
            parts = term.components_along(slot) if isinstance(term, GridData) else {slot: term}
            for axis, part in parts.items():
                terms[axis].append(part)
    turned = []
    for given, parts_here in zip(value, terms, strict=True):
        if [*map(id, parts_here)] == [*map(id, _terms(given))]:
            turned.append(given)
        elif isinstance(given, Reactive):
            raise InputError("a component that uses the density cannot go with one that is turned")
        else:
            turned.append(Turned(tuple(parts_here), [given]))
    return tuple(turned)


def _terms(field: Field) -> list[Field]:
    return [t for term in field.terms for t in _terms(term)] if isinstance(field, Sum) else [field]
