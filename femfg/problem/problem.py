"""The statement of a mean field game."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.errors import InputError
from femfg.mesh.reference import quadrature
from femfg.problem import checks, consistency
from femfg.problem.costs import Term, as_term
from femfg.problem.domain import Domain
from femfg.problem.fields import as_field
from femfg.problem.flows import as_flow
from femfg.problem.grid import Grid
from femfg.problem.signed import SignedField


def _domain(value: Any) -> Domain:
    if not isinstance(value, Domain):
        raise checks.wrong("a Box, a Torus or a Mesh", value)
    return value


def _terms(value: Any) -> tuple[Term, ...]:
    return () if value is None else checks.each(as_term)(value)


def _circulation(value: Any) -> Mapping[str, float]:
    if value is not None and not isinstance(value, Mapping):
        raise checks.wrong("a table of islands and numbers", value)
    faults, numbers = checks.Faults(), {}
    for island, strength in (value or {}).items():
        with faults.at(str(island)):
            numbers[str(island)] = checks.number(strength)
    faults.raise_any()
    return MappingProxyType(numbers)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ∫ [∫ ½|α|² q dx + F(q)] dt + G(q(T)) over the control α, subject to

        ∂q/∂t + ∇·[(u + α) q] = D Δq,    q(start) = initial.

    D is ``diffusion``, T is ``horizon``, u is ``flow``, F is ``running`` and G is ``terminal``.
    With ``on="flow"`` the prices come from the given vorticity, as in the paper's MFG-1.
    ``circulation`` maps islands to the anticlockwise circulation round them.
    ``reference`` stands in for ``initial`` in the costs' Q.
    """

    domain: Domain
    _: KW_ONLY
    diffusion: float
    horizon: float
    initial: Any
    target: Any = None
    flow: Any = "self"
    running: Any = ()
    terminal: Any = ()
    on: str = "density"
    circulation: Any = None
    start: float = 0.0
    reference: Any = None

    def __post_init__(self) -> None:
        faults = checks.Faults()
        converters = {
            "domain": _domain,
            "diffusion": checks.positive,
            "horizon": checks.positive,
            "start": checks.number,
            "initial": as_field,
            "target": checks.optional(as_field),
            "reference": checks.optional(as_field),
            "flow": as_flow,
            "running": _terms,
            "terminal": _terms,
            "on": checks.choice(["density", "flow"]),
            "circulation": _circulation,
        }
        sound = set()
        for key, converter in converters.items():
            before = len(faults.lines)
            faults.convert(self, **{key: converter})  # type: ignore[arg-type]
            if len(faults.lines) == before:
                sound.add(key)
        probe = self._probe() if "domain" in sound else None
        consistency.check(self, sound, probe, faults)
        faults.raise_any()

    def _probe(self) -> Grid:

        mesh = self.domain.probe
        cells = np.arange(len(mesh.cells))
        degree = 9 if len(cells) < 1000 else 3
        return Grid.on_cells(mesh, MPI.COMM_SELF, cells, quadrature(mesh.cell_type, degree))

    @property
    def duration(self) -> float:
        return self.horizon - self.start

    @property
    def populations(self) -> int:
        return 2 if isinstance(self.initial, SignedField) else 1

    def terms(self) -> Iterator[tuple[str, Term]]:
        """Yield every cost term with its key."""
        for part in ("running", "terminal"):
            terms = getattr(self, part)
            for index, term in enumerate(terms):
                yield (part if len(terms) == 1 else f"{part}[{index}]"), term

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def restarted(self, start: float, initial: Any = None) -> Problem:
        """Return the same game, with the same costs, begun at ``start`` from ``initial``."""
        if initial is None:
            return self.replace(start=start)
        reference = self.initial if self.reference is None else self.reference
        return self.replace(start=start, initial=initial, reference=reference)


def require_problem(value: object) -> None:
    if not isinstance(value, Problem):
        raise InputError(f"problem: {checks.wrong('a femfg.Problem', value)}")
