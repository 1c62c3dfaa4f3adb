"""The statement of a mean field game."""

# Each attribute is declared with what it accepts, and in `ProblemData` with what it holds.
# mypy: disable-error-code="assignment"

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.errors import InputError
from femfg.mesh.reference import quadrature
from femfg.problem import checks, consistency, populations, refusals
from femfg.problem.boundaries import Boundary, BoundaryLike, as_boundary
from femfg.problem.checks import MISSING, Checked, Converted, Faults, Table, checked
from femfg.problem.controls import Control, as_control
from femfg.problem.costs import TermLike, as_term
from femfg.problem.data import ProblemData, Signs
from femfg.problem.domain import Domain, as_domain
from femfg.problem.fields.binding import bind
from femfg.problem.fields.plain import Field, FieldLike, MaybeField, as_field, isotropic
from femfg.problem.flows import Flow, FlowLike, as_flow
from femfg.problem.grid import Grid
from femfg.problem.terms import Term

SHARED = ("horizon", "start", "players", "on", "circulation")
"""The keys that all populations have in common."""


type Terms = Converted[TermLike | Sequence[TermLike] | None, tuple[Term, ...]]
type Named[Given, Held] = Converted[Mapping[str, Given] | None, Mapping[str, Held]]


def _terms(value: Any) -> tuple[Term, ...]:
    return () if value is None else checks.each(as_term)(value)


def _horizon(value: Any) -> float:
    endless = (
        value == "inf" if isinstance(value, str) else checks.is_number(value) and value > 1e300
    )
    return math.inf if endless else checks.positive(value)


def _diffusion(value: Any) -> float | Field:
    plain = checks.is_number(value) or value is MISSING or isinstance(value, bool)
    return (
        checks.non_negative(value)
        if plain or checks.is_quoted_number(value)
        else as_field(isotropic(value))
    )


def _rate(value: Any) -> Field | None:
    return None if checks.is_number(value) and not value else as_field(value)


def _population(table: Any) -> dict[str, Any]:
    fields = {field.name: field for field in dataclasses.fields(Problem)}  # type: ignore[arg-type]
    faults, keys = Faults(), [key for key in fields if key not in ("domain", "populations")]
    entries = checks.known_keys(table, keys, faults)
    for key, value in entries.items():
        with faults.at(key):
            entries[key] = fields[key].metadata["convert"](value)
    faults.raise_any()
    return entries


class Problem(Checked, ProblemData, eq=False):
    """Minimise ∫ e^(−rt) [∫ L(α) q dx + F(q)] dt + e^(−rT) G(q(T)) over the control α, subject to

        ∂q/∂t + ∇·[(u + α) q] = ∇·(D∇q) + source − decay × q,    q(start) = initial.

    D is ``diffusion``, T is ``horizon``, r is ``discount``, u is ``flow``, L is ``control``, F is
    ``running`` and G is ``terminal``. An infinite horizon asks for the steady state. With ``ito``
    the diffusion is Δ(Dq). ``players`` who are "selfish" take the densities and the flow as given.
    D may be 0, and ``cap`` is the constraint q ≤ cap, where the game is convex.
    ``boundaries`` maps names to conditions. ``populations`` maps names to tables of any of these
    arguments, which replace the others for that population.
    With ``on="flow"`` the costs are linearised at the given vorticity, as in the paper's MFG-1.
    ``circulation`` maps islands to the anticlockwise circulation round them.
    ``reference`` stands in for ``initial`` in the costs' Q.
    """

    domain: Domain = checked(as_domain)
    _: KW_ONLY
    diffusion: Converted[FieldLike | None, float | Field] = checked(_diffusion, default=None)
    horizon: float = checked(_horizon)
    initial: Converted[FieldLike | None, Field] = checked(as_field, default=None)
    target: MaybeField = checked(as_field, default=None)
    flow: Converted[FlowLike, Flow] = checked(as_flow, default="self")
    running: Terms = checked(_terms, default=())
    terminal: Terms = checked(_terms, default=())
    on: str = checked(checks.choice(["density", "flow"]), default="density")
    circulation: Named[float, float] = checks.named(checks.number, "islands and numbers")
    start: float = checked(checks.number, default=0.0)
    reference: MaybeField = checked(as_field, default=None)
    control: Converted[Control | Table | str, Control] = checked(as_control, default="velocity")
    source: MaybeField = checked(_rate, default=None)
    decay: MaybeField = checked(_rate, default=None)
    discount: float = checked(checks.non_negative, default=0.0)
    cap: MaybeField = checked(as_field, default=None)
    ito: bool = checked(checks.flag, default=False)
    players: str = checked(checks.choice(["cooperative", "selfish"]), default="cooperative")
    boundaries: Named[BoundaryLike, Boundary] = checks.named(as_boundary, "names and conditions")
    populations: Named[Table, Table] = checks.named(_population, "names and tables")

    def _check(self, faults: Faults, sound: set[str]) -> None:
        if "populations" not in sound:
            return
        if not self.name:
            bind(self, sound, faults)
        if self.populations:
            self._check_crowds(faults, sound)
            return
        for key, convert in (("diffusion", _diffusion), ("initial", as_field)):
            if getattr(self, key) is None:
                sound.discard(key)
                with faults.at(key):
                    convert(MISSING)
        grid = self._probe() if "domain" in sound else None
        self.__dict__["signs"] = consistency.check(self, sound, grid, faults)
        if not faults.lines and not self.name:
            refusals.check(self, faults)

    def _check_crowds(self, faults: Faults, sound: set[str]) -> None:
        with faults.at("populations"):
            populations.require_names(list(self.populations))
        faults.raise_any()
        names, crowds = ("q", *(name.lower() for name in self.populations)), []
        common = {key: getattr(self, key) for key in sound - {"populations"}}
        for name, own in self.populations.items():
            for key in SHARED:
                if own.get(key, common[key]) != common[key]:
                    faults.add(f"populations.{name}.{key}", "must be the same for all populations")
            boundaries = {**self.boundaries, **own.get("boundaries", {})}  # type: ignore[dict-item]
            try:
                entries = {**common, **own, "boundaries": boundaries}
                crowds.append(Crowd(**entries, name=name, names=names))
            except InputError as error:
                faults.lines += [
                    populations.locate(line, name, own, common) for line in error.problems
                ]
        faults.raise_any()
        self.__dict__["crowds"] = tuple(crowds)
        self.__dict__["signs"] = Signs(free=any(crowd.signs.free for crowd in crowds))
        refusals.check(self, faults)

    def _probe(self) -> Grid:
        mesh = self.domain.probe
        cells = np.arange(len(mesh.cells))
        degree = 9 if len(cells) < 1000 else 3
        return Grid.on_cells(mesh, MPI.COMM_SELF, cells, quadrature(mesh.cell_type, degree))

    def replace(self, **changes: object) -> Problem:
        """Return a copy with some arguments changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def restarted(self, start: float, initial: FieldLike | None = None) -> Problem:
        """Return the same game, with the same costs, begun at ``start`` from ``initial``.

        With populations, ``initial`` maps their names to their densities.
        """
        if initial is None:
            return self.replace(start=start)
        if not self.populations:
            return self.replace(start=start, initial=initial, reference=self.origin)
        if not isinstance(initial, Mapping) or set(initial) != set(self.populations):
            names = ", ".join(self.populations)
            raise InputError(f"initial: {checks.wrong(f'a table with the keys {names}', initial)}")
        tables = {
            c.name: {**self.populations[c.name], "initial": initial[c.name], "reference": c.origin}
            for c in self.crowds
        }
        return self.replace(start=start, populations=tables)


class Crowd(Problem, eq=False, kw_only=True):
    """One named population, with what its own table leaves out filled in."""

    name: str  # type: ignore[misc]
    names: tuple[str, ...]  # type: ignore[misc]


def require_problem(value: object) -> None:
    if not isinstance(value, Problem):
        raise InputError(f"problem: {checks.wrong('a femfg.Problem', value)}")
