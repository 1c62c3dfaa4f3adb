"""How a problem is to be solved."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from femfg.problem import checks


def _setting(table: str, default: Any, converter: Callable[[Any], Any]) -> Any:
    converter = checks.optional(converter) if default is None else converter
    return dataclasses.field(default=default, metadata={"table": table, "convert": converter})


def _below_one(value: Any) -> float:
    if not 0 < checks.number(value) < 1:
        raise checks.wrong("above 0 and below 1", value)
    return float(value)


def _mu(value: Any) -> float:
    if not 0 <= checks.number(value) < 1:
        raise checks.wrong("at least 0 and below 1", value)
    return float(value)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise checks.wrong('a string such as "-ksp_type cg -pc_type gamg"', value)
    return value


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keys of a case file's ``discretization`` and ``solver`` tables."""

    degree: int = _setting("discretization", 3, checks.count(1, 4))
    steps: int = _setting("discretization", 100, checks.count())
    grading: float | None = _setting("discretization", None, checks.fraction)
    damped_steps: int | None = _setting("discretization", None, checks.count(0))
    backend: str = _setting("discretization", "fem", checks.choice(["fem", "spectral"]))
    modes: Any = _setting(  # noqa: RUF009
        "discretization", None, checks.each(checks.count(4))
    )
    scheme: str = _setting("discretization", "midpoint", checks.choice(["midpoint", "imex"]))
    smoothing: float = _setting("discretization", 1e-6, _below_one)

    method: str = _setting("solver", "anderson", checks.choice(["anderson", "mu-search"]))
    tolerance: float = _setting("solver", 1e-3, _below_one)
    max_sweeps: int = _setting("solver", 1000, checks.count())
    coarse_start: bool = _setting("solver", True, checks.flag)
    mu: float | None = _setting("solver", None, _mu)
    mu_grid: int | None = _setting("solver", None, checks.count(2, 10_000))
    first_guess: str = _setting("solver", "free", checks.choice(["free", "mfg-1"]))
    linear_solver: str = _setting("solver", "auto", checks.choice(["auto", "direct", "multigrid"]))
    petsc_options: str = _setting("solver", "", _text)

    def __post_init__(self) -> None:
        faults = checks.Faults()
        fields = dataclasses.fields(self)
        faults.convert(self, **{field.name: field.metadata["convert"] for field in fields})
        if self.method == "anderson":
            for key, default in (("mu", None), ("mu_grid", None), ("first_guess", "free")):
                if getattr(self, key) != default:
                    faults.add(key, 'belongs to the method "mu-search"; choose it, or drop the key')
        if self.mu is not None and self.mu_grid is not None:
            faults.add("mu_grid", "give a fixed mu or a grid, not both")
        if self.backend == "fem" and self.scheme == "imex":
            faults.add("scheme", '"imex" needs the backend "spectral"')
        faults.raise_any()

    def replace(self, **changes: Any) -> Settings:
        return checks.from_table(Settings, dataclasses.asdict(self) | changes)


def table_keys(table: str) -> list[str]:
    """Return the settings that belong to a table of a case file."""
    return [f.name for f in dataclasses.fields(Settings) if f.metadata["table"] == table]
