"""A problem as a list of integrals in symbols, whose sum is its Lagrangian."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np

from femfg.discretization.calculus import SpaceCalculus
from femfg.discretization.model.forms import Form, total
from femfg.discretization.model.point import SymbolicPoint, VorticityPoint
from femfg.discretization.model.variables import Variables
from femfg.discretization.quantities import (
    COST_FACTOR,
    DENSITY,
    DENSITY_GRADIENTS,
    DIFFUSION_FACTOR,
    SHARES,
    VALUE,
    Region,
)
from femfg.errors import FemfgError, InputError, suggestion
from femfg.problem.checks import Faults
from femfg.problem.dynamics import Steering
from femfg.problem.problem import Problem
from femfg.problem.terms import Term
from femfg.symbolic.expression import Expr, as_expr, concatenate

type When = Literal["running", "terminal"]


@dataclass(frozen=True, eq=False)
class Statement:
    """One population's term, with its weight."""

    population: int
    term: Term
    form: Form
    linear: bool
    """Whether its derivative by the densities is independent of them."""
    local: bool
    """Whether it uses the densities only at its own point."""

    @property
    def logarithmic(self) -> bool:
        return self.term.logarithmic and not self.linear


class Model:
    """The unknowns and the terms of a problem on a space. Collective.

    Each population has one or two *parts*, which are its ``rows`` in all arrays.
    ``boundaries`` holds the regions of each population's named boundaries.
    """

    def __init__(
        self, problem: Problem, calculus: SpaceCalculus, boundaries: Sequence[Mapping[str, Region]]
    ) -> None:
        self.signs = np.array([part.sign for part in problem.parts])
        self.variables = Variables(calculus, len(self.signs))
        ends = np.cumsum([0, *(len(crowd.parts) for crowd in problem.crowds)]).tolist()
        self.rows = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]  # noqa: RUF007
        self.points: list[SymbolicPoint] = []
        for crowd, rows in zip(problem.crowds, self.rows, strict=True):
            self.points.append(SymbolicPoint(self.variables, crowd, rows, self.points))
        self._boundaries = boundaries

        self.nash = problem.players == "selfish"
        """Whether each population minimises its own cost, and takes the mean fields as given."""
        self._shares = as_expr(np.ones(len(self.rows)))
        if not self.nash and len({crowd.discount for crowd in problem.crowds}) > 1:
            self._shares = self.variables.table.vector(SHARES, len(self.rows))

        self.steering: list[Statement] = []
        """The control of each population."""
        self.dynamics: list[Statement] = []
        """The other terms that use φ, and so enter the Fokker–Planck equation."""
        self.costs: dict[When, list[Statement]] = {"running": [], "terminal": []}
        faults = Faults()
        for index, crowd in enumerate(problem.crowds):
            for key, term in (*crowd.dynamics(), *crowd.terms()):
                with faults.at(key), explained(term):
                    self._add(index, term, "terminal" if key.startswith("terminal") else "running")
        faults.raise_any()

    def _add(self, population: int, term: Term, when: When) -> None:
        if not term.weight:
            return
        variables, point = self.variables, self.points[population]
        form = self._integral(population, term, term.integrand(point))
        if not variables.uses(form, VALUE) and not isinstance(term, Steering):
            if point.problem.on == "flow":
                form = self._tangent(population, term)
            factor = variables.parameters[COST_FACTOR]
            self.costs[when].append(self.statement(population, term, form.map(factor.__mul__)))
            return
        if when == "terminal":
            raise InputError("a terminal cost cannot use φ")
        if DENSITY_GRADIENTS in {e.quantity for e in variables.table.entries(form.everything)}:
            form = form.map(variables.parameters[DIFFUSION_FACTOR].__mul__)
        if isinstance(term, Steering):
            self.steering.append(self.statement(population, term, form))
        elif variables.uses(variables.partial(form, variables.value), VALUE):
            raise InputError("a term must be linear in φ; state a Hamiltonian as the control")
        else:
            self.dynamics.append(self.statement(population, term, form))

    def _integral(self, population: int, term: Term, integrand: object) -> Form:
        regions, name = self._boundaries[population], term.boundary
        if name is not None and name not in regions:
            raise InputError(f"there is no boundary {name!r}. {suggestion(name, regions)}")
        scalar = as_expr(integrand)
        if scalar.ndim:
            raise InputError(f"the integrand must be a scalar, but has the shape {scalar.shape}")
        return Form({None if name is None else regions[name]: term.weight * scalar})

    def _tangent(self, population: int, term: Term) -> Form:
        """Return F′(ω) q, for the given vorticity ω."""
        variables, point = self.variables, self.points[population]
        seen = VorticityPoint(point)
        form = self._integral(population, term, term.integrand(seen))
        vorticity = concatenate([seen.density])
        slope = variables.partial(form, vorticity) + variables.indirect(form, vorticity)
        return slope.map(lambda factor: variables.define(factor[0]) * point.density)

    def statement(self, population: int, term: Term, form: Form) -> Statement:
        variables = self.variables
        used = variables.table.depends(form.everything)
        unknowns = (a.state for a in variables.auxiliaries if DENSITY in a.state.depends)
        local = used.isdisjoint([*unknowns, *variables.approximate])
        linear = local and not variables.uses(variables.partial(form, variables.density), DENSITY)
        return Statement(population, term, form, linear, local)

    def by_density(
        self, statements: Sequence[Statement], derivative: Callable[[Form, Expr, bool], Form]
    ) -> Form:
        """Return the derivative of each player's Lagrangian by its own densities.

        A planner is one player with all populations, who differentiates the mean fields too.
        """
        variables, populations = self.variables, range(len(self.rows))
        owners = [n for n in populations for _ in self.points[n].parts] * (1 + variables.dim)
        result = Form()
        for player in [[n] for n in populations] if self.nash else [list(populations)]:
            own = (s for s in statements if s.population in player)
            lagrangian = total(s.form.map(self._shares[s.population].__mul__) for s in own)
            scales = concatenate((n in player) / self._shares[n] for n in owners)
            result += derivative(lagrangian, variables.density, not self.nash).map(scales.__mul__)
        return result

    @property
    def variational(self) -> bool:
        """Whether its solution is a stationary point of one cost."""
        statements = (
            *self.steering,
            *self.dynamics,
            *self.costs["running"],
            *self.costs["terminal"],
        )
        whole = total(statement.form for statement in statements)
        sources = [a.source for a in self.variables.auxiliaries]
        holds = self.variables.table.holds
        return not (self.nash and any(holds(form.everything) for form in (whole, *sources)))


@contextmanager
def explained(part: object) -> Iterator[None]:
    """Turn a failure of a user's pointwise code into bad input."""
    try:
        yield
    except FemfgError:
        raise
    except Exception as error:
        name = type(part.control if isinstance(part, Steering) else part).__name__
        raise InputError(
            f"{name} raised {type(error).__name__}: {error}. It is called with symbols, to "
            "which arithmetic and NumPy's elementwise functions apply"
        ) from error
