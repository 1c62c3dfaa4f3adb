"""What every iteration yields, once for each sweep."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass

from femfg.discretization.interface import Cost, Response, Stage
from femfg.errors import FemfgError


@dataclass(frozen=True)
class Iterate:
    """The current answer. After a sweep that was thrown away, it is the one before."""

    response: Response
    cost: Cost
    residual: float
    stage: Stage
    mu: float | None = None
    rejected: bool = False
    converged: bool = False
    method: str = ""
    gap: float | None = None
    """The duality gap, if the method has one."""


type Sweeps[T] = Generator[Iterate, None, T]
"""Yields once for each sweep, and returns a T."""


class GaveUp(FemfgError):
    """More sweeps would not help. ``status`` is "stalled" or "diverged".

    ``warnings`` are those of the health checks where it got stuck, which may be before its end.
    """

    def __init__(self, status: str, reason: str, warnings: Sequence[str] = ()) -> None:
        super().__init__(reason)
        self.status, self.warnings = status, warnings
