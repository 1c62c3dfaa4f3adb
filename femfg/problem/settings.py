"""How a problem is to be solved."""

from __future__ import annotations

import dataclasses
from typing import Any

from femfg.problem import checks
from femfg.problem.checks import Checked, Faults, checked

METHODS = ("auto", "anderson", "descent", "newton", "convex", "mu-search")
_STEPS = 100


def _method(value: Any) -> str:
    """A solver of the user's own goes by its module and name, which no built-in method has."""
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    return value if isinstance(value, str) and "." in value else checks.choice(METHODS)(value)


def _mu(value: Any) -> float:
    if not 0 <= checks.number(value) < 1:
        raise checks.wrong("at least 0 and below 1", value)
    return float(value)


class Discretization(Checked, kw_only=True):
    """The keys of a case file's ``discretization`` table."""

    degree: int = checked(checks.count(1, 4), default=3)
    steps: int = checked(checks.count(), default=None)
    follow_data: bool = checked(checks.flag, default=None)
    times: tuple[float, ...] | None = checked(checks.each(checks.number), default=None)
    grading: float | None = checked(checks.fraction, default=None)
    damped_steps: int | None = checked(checks.count(0), default=None)
    layer: float | None = checked(checks.non_negative, default=None)
    backend: str = checked(checks.choice(["fem", "spectral"]), default="fem")
    modes: tuple[int, ...] | None = checked(checks.each(checks.count(4)), default=None)
    scheme: str = checked(checks.choice(["midpoint", "imex"]), default="midpoint")
    smoothing: float = checked(checks.above(0, 1), default=1e-6)
    monotone: bool | None = checked(checks.flag, default=None)

    def __post_init__(self) -> None:
        if self.follow_data is None:
            object.__setattr__(self, "follow_data", self.steps is None)
        if self.steps is None:
            object.__setattr__(self, "steps", _STEPS)
        super().__post_init__()
        if self.monotone:
            object.__setattr__(self, "degree", 1)


class Settings(Discretization, kw_only=True):
    """The same, and the keys of its ``solver`` table."""

    method: str = checked(_method, default="auto")
    tolerance: float = checked(checks.above(0, 1), default=1e-3)
    max_sweeps: int = checked(checks.count(), default=1000)
    coarse_start: bool = checked(checks.flag, default=True)
    saddle_test: str = checked(checks.choice(["auto", "always", "never"]), default="auto")
    mu: float | None = checked(_mu, default=None)
    mu_grid: int | None = checked(checks.count(2, 10_000), default=None)
    first_guess: str = checked(checks.choice(["free", "mfg-1"]), default="free")
    linear_solver: str = checked(checks.choice(["auto", "direct", "multigrid"]), default="auto")
    petsc_options: str = checked(checks.instance(str, 'text such as "-pc_type gamg"'), default="")

    def _check(self, faults: Faults, sound: set[str]) -> None:
        if self.method != "mu-search":
            for key, default in (("mu", None), ("mu_grid", None), ("first_guess", "free")):
                if getattr(self, key) != default:
                    faults.add(key, 'belongs to the method "mu-search"; choose it, or drop the key')
        if self.mu is not None and self.mu_grid is not None:
            faults.add("mu_grid", "give a fixed mu or a grid, not both")
        if self.monotone and self.backend != "fem":
            faults.add("monotone", 'needs the backend "fem"')
        if self.monotone and self.method not in ("auto", "newton"):
            faults.add("method", 'the monotone scheme is solved by "newton"; drop the key')
        if self.backend == "fem" and self.scheme == "imex":
            faults.add("scheme", '"imex" needs the backend "spectral"')

    def replace(self, **changes: Any) -> Settings:
        return checks.from_table(Settings, dataclasses.asdict(self) | changes)


def table_keys(table: str) -> list[str]:
    """Return the settings that belong to a table of a case file."""
    first = list(vars(Discretization()))
    return [key for key in vars(Settings()) if (key in first) == (table == "discretization")]
