"""The statement of a mean field game."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.errors import InputError
from femfg.mesh.reference import quadrature
from femfg.problem import checks, consistency
from femfg.problem.checks import Checked, Converted, Faults, checked
from femfg.problem.controls import QUADRATIC, Control
from femfg.problem.costs import Term, TermLike, as_term
from femfg.problem.domain import Domain, as_domain
from femfg.problem.fields.plain import AField, Field, FieldLike, MaybeField, as_field
from femfg.problem.flows import Flow, FlowLike, as_flow
from femfg.problem.grid import Grid
from femfg.problem.populations import Populations

type Terms = Converted[TermLike | Sequence[TermLike] | None, tuple[Term, ...]]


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


class Problem(Checked, eq=False):
    """Minimise ∫ [∫ L(α) q dx + F(q)] dt + G(q(T)) over the control α, subject to

        ∂q/∂t + ∇·[(u + α) q] = D Δq,    q(start) = initial.

    D is ``diffusion``, T is ``horizon``, u is ``flow``, F is ``running`` and G is ``terminal``.
    L is ``control``, ½|α|² by default.
    With ``on="flow"`` the prices come from the given vorticity, as in the paper's MFG-1.
    ``circulation`` maps islands to the anticlockwise circulation round them.
    ``reference`` stands in for ``initial`` in the costs' Q.
    """

    domain: Domain = checked(as_domain)
    _: KW_ONLY
    diffusion: float = checked(checks.positive)
    horizon: float = checked(checks.positive)
    initial: AField = checked(as_field)
    target: MaybeField = checked(as_field, default=None)
    flow: Converted[FlowLike, Flow] = checked(as_flow, default="self")
    running: Terms = checked(_terms, default=())
    terminal: Terms = checked(_terms, default=())
    on: str = checked(checks.choice(["density", "flow"]), default="density")
    circulation: Converted[Mapping[str, float] | None, Mapping[str, float]] = dataclasses.field(
        default=None,  # type: ignore[arg-type]
        metadata={"convert": _circulation},
    )
    start: float = checked(checks.number, default=0.0)
    reference: MaybeField = checked(as_field, default=None)
    control: Control = checked(checks.instance(Control, "a Control"), default=QUADRATIC)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        consistency.check(self, sound, self._probe() if "domain" in sound else None, faults)

    def _probe(self) -> Grid:
        mesh = self.domain.probe
        cells = np.arange(len(mesh.cells))
        degree = 9 if len(cells) < 1000 else 3
        return Grid.on_cells(mesh, MPI.COMM_SELF, cells, quadrature(mesh.cell_type, degree))

    @property
    def duration(self) -> float:
        return self.horizon - self.start

    @property
    def populations(self) -> Populations:
        return self.initial.populations

    @property
    def origin(self) -> Field:
        """The density that stands for the initial one in the costs."""
        return self.initial if self.reference is None else self.reference

    def terms(self) -> Iterator[tuple[str, Term]]:
        """Yield every cost term with its key."""
        for part in ("running", "terminal"):
            terms = getattr(self, part)
            for index, term in enumerate(terms):
                yield (part if len(terms) == 1 else f"{part}[{index}]"), term

    def replace(self, **changes: object) -> Problem:
        """Return a copy with some arguments changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def restarted(self, start: float, initial: FieldLike | None = None) -> Problem:
        """Return the same game, with the same costs, begun at ``start`` from ``initial``."""
        if initial is None:
            return self.replace(start=start)
        return self.replace(start=start, initial=initial, reference=self.origin)


def require_problem(value: object) -> None:
    if not isinstance(value, Problem):
        raise InputError(f"problem: {checks.wrong('a femfg.Problem', value)}")
