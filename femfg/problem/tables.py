"""Problems and settings as nested tables, the form in which case files and runs hold them."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.parallel import on_root
from femfg.problem import checks
from femfg.problem.boundaries import Boundary
from femfg.problem.controls import Control
from femfg.problem.domain import Box, Domain, Mesh, Sphere
from femfg.problem.fields import (
    curl,  # noqa: F401
    plain,
    shapes,  # noqa: F401  (they register themselves)
)
from femfg.problem.fields.binding import Turned
from femfg.problem.fields.data import GridData
from femfg.problem.fields.reactive import Reactive
from femfg.problem.flows import Flow, GivenFlow
from femfg.problem.formulas.formula import Formula
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings, table_keys
from femfg.problem.terms import Term

CASE_FORMAT = 1
_BOX_KEYS, _MESH_KEYS = ["box", "cells", "cell"], ["mesh", "size", "flatten"]
_SHARED_KEYS = ["periodic", "refine", "coordinates", "boundaries"]
KEYS = {
    "domain": [*_BOX_KEYS, "sphere", *_MESH_KEYS, *_SHARED_KEYS],
    "model": [
        "diffusion",
        "horizon",
        "flow",
        "initial",
        "target",
        "circulation",
        "start",
        "reference",
        *("source", "decay", "discount", "cap", "ito", "players"),
    ],
    "cost": ["control", "running", "terminal", "on"],
    "discretization": table_keys("discretization"),
    "solver": table_keys("solver"),
}
NAMED = ["boundaries", "populations"]
"""The tables whose keys are the user's own names."""
PATH_KEYS = ("mesh", "file", "run")
"""The keys, at any depth, whose strings are paths."""
_TABLE_OF = {key: table for table in KEYS if table != "domain" for key in KEYS[table]}


class NotPortable(Exception):
    """The problem holds Python code, which no table can."""


def in_case_terms(line: str) -> str:
    """Put the name of its table before the key that a fault's line starts with."""
    key = re.match(r"\w+(?=[:.\[])", line)
    return f"{_TABLE_OF[key[0]]}.{line}" if key and key[0] in _TABLE_OF else line


def table_of(key: str) -> str | None:
    """Return the table that a key belongs in."""
    return "domain" if key in KEYS["domain"] else _TABLE_OF.get(key)


def table_entries(table: Any, names: list[str], faults: checks.Faults) -> dict[str, Any]:
    """Like `checks.known_keys`, but a key in the wrong table is told where it belongs."""
    if not isinstance(table, Mapping):
        raise checks.wrong("a table", table)
    entries = {}
    for key, value in table.items():
        name = str(key).strip().lower().replace("-", "_")
        if name not in names and (home := table_of(name)):
            faults.add(name, f"unknown key here. It belongs in the table [{home}]")
        else:
            entries[key] = value
    return checks.known_keys(entries, names, faults)


def from_tables(tables: Mapping[str, Any], comm: MPI.Comm) -> tuple[Problem, Settings]:
    """Build a problem and its settings, or raise with every fault. Collective."""
    faults = checks.Faults()
    given = table_entries(tables, [*KEYS, *NAMED], faults)
    entries: dict[str, dict[str, Any]] = {table: {} for table in KEYS}
    for table, keys in KEYS.items():
        with faults.at(table):
            inner = checks.Faults()
            entries[table] = table_entries(given.get(table, {}), keys, inner)
            inner.raise_any()
    domain: Domain | None = None
    with faults.at("domain"):
        domain = _domain(entries["domain"], comm)
    inner = checks.Faults()
    with inner.at(""):
        named = {"domain": domain} | {table: given.get(table) for table in NAMED}
        problem = checks.from_table(Problem, named | entries["model"] | entries["cost"])
    with inner.at(""):
        settings = Settings(**entries["discretization"], **entries["solver"])
    faults.lines += [in_case_terms(line) for line in inner.lines if not line.startswith("domain:")]
    faults.raise_any()
    return problem, settings


def _domain(entries: dict[str, Any], comm: MPI.Comm) -> Domain:
    if "sphere" in entries:
        return _sphere(entries)
    if "mesh" not in entries:
        if stray := [key for key in _MESH_KEYS if key in entries]:
            raise InputError(f"{stray[0]}: goes with a mesh; a box is divided by cells")
        return checks.from_table(Box, entries)
    if clash := [key for key in _BOX_KEYS if key in entries]:
        raise InputError(f"mesh: replaces {', '.join(clash)}; give one or the other")
    if isinstance(path := entries["mesh"], str | Path) and str(path).endswith(".npz"):
        entries = entries | {"mesh": on_root(comm, lambda: _stored_mesh(path))}
    return Mesh(**entries, comm=comm)


def _sphere(entries: dict[str, Any]) -> Sphere:
    if clash := [key for key in ("box", *_MESH_KEYS) if key in entries]:
        raise InputError(f"sphere: replaces {', '.join(clash)}; give one or the other")
    try:
        named = {"radius" if key == "sphere" else key: value for key, value in entries.items()}
        return checks.from_table(Sphere, named)
    except InputError as error:
        raise InputError(*(re.sub("^radius", "sphere", line) for line in error.problems)) from None


def _stored_mesh(path: str | Path) -> MeshData:
    """Read the copy of a mesh that a run keeps beside its resolved case."""
    try:
        with open(path, "rb") as file:
            return MeshData.from_arrays(dict(np.load(file)))
    except Exception as error:
        raise InputError(f"mesh: {path} cannot be read as the mesh of a run ({error})") from None


def to_tables(problem: Problem, settings: Settings, *, embed: bool = False) -> dict[str, Any]:
    """Return tables that `from_tables` takes. With ``embed``, arrays stand in for files."""
    tables: dict[str, Any] = {"domain": _domain_table(problem.domain, embed)}
    for table, owner in (
        ("model", problem),
        ("cost", problem),
        ("discretization", settings),
        ("solver", settings),
    ):
        tables[table] = _entries(owner, KEYS[table], embed)
    return tables | {
        table: named for table, named in _entries(problem, NAMED, embed).items() if named
    }


def _domain_table(domain: Domain, embed: bool) -> dict[str, Any]:
    if isinstance(domain, Box):
        return _entries(domain, _BOX_KEYS + _SHARED_KEYS, embed)
    if isinstance(domain, Sphere):
        return {"sphere": domain.radius} | _entries(domain, ["cells", "cell", "refine"], embed)
    assert isinstance(domain, Mesh)
    if embed:
        return {"mesh": domain.probe.to_arrays()} | _entries(
            domain, ["refine", "coordinates"], embed
        )
    return _entries(domain, _MESH_KEYS + _SHARED_KEYS, embed)


def _entries(owner: object, keys: list[str], embed: bool) -> dict[str, Any]:
    values = {key: getattr(owner, key) for key in keys}
    return {key: _plain(value, embed) for key, value in values.items() if value is not None}


def _plain(value: Any, embed: bool) -> Any:
    if isinstance(value, checks.Checked) and not checks.is_built_in(type(value)):
        raise NotPortable(type(value).__name__)
    match value:
        case str() | int() | float() | None:
            return value
        case Path():
            return str(value)
        case np.ndarray():
            return value if embed else value.tolist()
        case Formula():
            return value.text
        case tuple() | list():
            return [_plain(item, embed) for item in value]
        case Mapping():
            return {key: _plain(item, embed) for key, item in value.items()}
        case Turned(given=[inner]) if not embed:
            return _plain(inner, embed)
        case plain.Constant(inner) | plain.Expression(inner) | plain.Sum(inner):
            return _plain(inner, embed)
        case Reactive(Formula(text)):
            return text
        case Control():
            return _entries(value, list(vars(value)), embed)
        case GridData() if embed:
            return value.embedded()
    tag = {}
    if isinstance(value, plain.Field) and value.shape:
        tag = {"shape": value.shape}
    elif isinstance(value, Term | Flow | Boundary) and value.kind:
        tag = {"kind": value.kind}
    elif not isinstance(value, GivenFlow) and not (isinstance(value, plain.Field) and value.key):
        raise NotPortable(type(value).__name__)
    entries = _entries(value, [field.name for field in dataclasses.fields(value)], embed)  # type: ignore[arg-type]
    return tag["kind"] if isinstance(value, Flow) and not entries else tag | entries
