"""From a case's name or path, and its overrides, to a problem."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femfg.case.builtin import builtin_cases, find_builtin
from femfg.case.overrides import apply_overrides, spelling
from femfg.case.text import read_toml
from femfg.errors import InputError, suggestion
from femfg.parallel import on_root
from femfg.particles.settings import ParticleSettings
from femfg.problem import checks
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.problem.tables import CASE_FORMAT, KEYS, NAMED, PATH_KEYS, table_entries
from femfg.storage.problems import build

logger = logging.getLogger(__name__)
_MAX_DEPTH = 30


@dataclass(frozen=True)
class Case:
    name: str
    problem: Problem
    settings: Settings
    particles: ParticleSettings | None


def read_case(
    case: str | os.PathLike[str], overrides: Iterable[str] = (), comm: MPI.Comm | None = None
) -> Case:
    """Read a TOML file or a built-in case, or raise with all its faults. Collective.

    ``overrides`` are strings ``table.key=value``. Their paths are relative to the current
    folder, and the file's own paths are relative to the file.
    """
    comm, faults = comm or MPI.COMM_WORLD, checks.Faults()
    name, tables, faults.lines = on_root(comm, lambda: _read(os.fspath(case), overrides))
    tables = table_entries(tables, [*KEYS, *NAMED, "particles", "format"], faults)
    if (version := tables.pop("format", CASE_FORMAT)) != CASE_FORMAT or version is True:
        raise InputError(
            f"format: the case has format {version!r}, but this femfg reads format {CASE_FORMAT}"
        )
    particles = None
    if "particles" in tables:
        with faults.at("particles"):
            particles = checks.from_table(ParticleSettings, tables.pop("particles"))
    try:
        problem, settings = build(tables, comm)
    except InputError as error:
        faults.lines += error.problems
    faults.raise_any()
    return Case(name, problem, settings, particles)


def _read(case: str, overrides: Iterable[str]) -> tuple[str, dict[str, Any], list[str]]:
    file, faults = _find(case), checks.Faults()
    if not (tables := read_toml(file)):
        raise InputError(f"{case}: is empty. Copy a case to start from with: femfg cases NAME")
    tables = _anchored(tables, file.absolute().parent)
    apply_overrides(tables, overrides, faults)
    return file.stem, _anchored(tables, Path()), faults.lines


def _find(case: str) -> Path:
    path, builtin = Path(os.path.expanduser(case)), find_builtin(case)
    # A folder with the name of a built-in case is most likely the output of that case.
    if os.path.lexists(path) and not os.path.isdir(path):
        return path
    if builtin is not None:
        if os.path.isfile(f"{path}.toml"):
            logger.warning("%s is the built-in case; for the file here, give %s.toml", case, case)
        return builtin
    if os.path.isfile(f"{path}.toml"):
        return Path(f"{path}.toml")
    if os.path.isdir(path):
        hint = f". Give {path / 'case.toml'}" if os.path.isfile(path / "case.toml") else ""
        raise InputError(f"{case}: this is a folder, not a case file{hint}")
    hint = suggestion(path.stem, builtin_cases())
    raise InputError(f"{case}: there is no such file, and no such built-in case. {hint}")


def _anchored(value: Any, folder: Path, key: str = "", depth: int = 0) -> Any:
    """Return the value with its paths made absolute."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{key}: lists and tables are nested more than {_MAX_DEPTH} deep")
    if isinstance(value, dict):
        return {k: _anchored(v, folder, spelling(k), depth + 1) for k, v in value.items()}
    if isinstance(value, list):
        return [_anchored(item, folder, key, depth + 1) for item in value]
    if isinstance(value, str) and key in PATH_KEYS and "\0" not in value:
        return str((folder / os.path.expanduser(value.strip())).absolute())
    return value
