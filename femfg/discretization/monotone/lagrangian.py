"""A model's Lagrangian with upwind differences of φ, and the equations that follow from it.

With the one-sided differences dₖ along the directions tₖ, a Hamiltonian H(|∇φ|) becomes
H(√Σ max(dₖ, 0)²), and a drift's u·∇φ becomes Σ max(u·tₖ, 0) dₖ. Both grow with each dₖ, which makes
the scheme monotone. The derivative by dₖ is the speed in that direction, and it is continuous, so
Newton's method applies. On a uniform grid this is the scheme of Achdou and Capuzzo-Dolcetta.
The diffusion is taken out, as it acts on edges.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Literal

import numpy as np

from femfg.discretization.model.auxiliary import Auxiliary
from femfg.discretization.model.equations import Equations
from femfg.discretization.model.forms import Form, Load, total
from femfg.discretization.model.model import Model, Statement, When, explained
from femfg.discretization.monotone.space import VertexSpace
from femfg.discretization.quantities import (
    BOUNDARIES,
    CONTROL,
    DENSITY,
    STATE,
    VALUE,
    VALUE_GRADIENTS,
)
from femfg.errors import InputError
from femfg.problem.dynamics import Steering
from femfg.problem.terms import dot
from femfg.symbolic.batch import REGION, Quantity
from femfg.symbolic.expression import Expr, as_expr, concatenate, same, substitute
from femfg.symbolic.table import Kernel

DIFFERENCES = Quantity(lambda b: b[BOUNDARIES].differences(b[VALUE]), VALUE, REGION)
"""Those of φ: (directions, parts, times, vertices)."""
DIRECTIONS = Quantity(lambda b: b[BOUNDARIES].stencil.directions[:, :, None], REGION)
LEAST_SLOPE = Quantity()
"""Each part's δ in √(|∇φ|² + δ²) and in max(d, 0), which rounds off a bang-bang Hamiltonian."""

LEAST_SPEED = Quantity()
"""Each part's δ in max(u·t, 0), where a planner differentiates that by the densities."""

type Unknown = Literal["density", "value"]


def _positive_part(x: Expr, delta: Expr | None = None) -> Expr:
    return as_expr(np.maximum(x, 0) if delta is None else (x + np.sqrt(x * x + delta**2)) / 2)


class UpwindLagrangian:
    """The control is the best response to φ, unless it is ``given`` at the vertices."""

    def __init__(self, model: Model, space: VertexSpace, given: bool = False) -> None:
        self.model = model
        self.equations = Equations(model)
        self._variables = variables = model.variables
        self._table = table = variables.table
        self._count = count = variables.count
        self._size = space.size
        self._is_given = given
        ways = len(space.stencil.differences)
        self._differences = table.vector(DIFFERENCES, ways, count)
        directions = table.vector(DIRECTIONS, ways, variables.dim)
        self._directions = [directions[k * variables.dim :][: variables.dim] for k in range(ways)]
        self.symbols: dict[Unknown, Expr] = {
            "density": variables.density,
            "value": concatenate([variables.value[:count], self._differences]),
        }
        self._diffusivities = [as_expr(0.0)] * count
        self._steering = [(self._given if given else self._best)(s) for s in model.steering]
        self._dynamics = [self._upwind(statement) for statement in model.dynamics]
        self.diffusivities = Kernel(table, self._diffusivities)
        moving = [*self._steering, *self._dynamics]
        self.fokker_planck = variables.partial(total(s.form for s in moving), self.symbols["value"])
        """The load of ∇·flux − births, without the diffusion."""
        self.hjb = self.equations.variation_form([*moving, *model.costs["running"]])
        """The load of the coupling less H, u·∇φ and the like, without the diffusion."""
        self.terminal = self.equations.variation_form(model.costs["terminal"])

    def load(self, form: Form) -> Load:
        return Load(self._table, form, self._count, self._size)

    def _rows(self, statement: Statement) -> range:
        return range(self._count)[self.model.rows[statement.population]]

    def _restated(self, statement: Statement, integrand: Expr) -> Statement:
        return self.model.statement(statement.population, statement.term, Form({None: integrand}))

    def _transport(self, velocity: Expr, row: int, rounded: bool = False) -> Expr:
        """Return u·∇φ, upwind. Rounding adds equal jumps both ways, and so only some diffusion."""
        speeds = concatenate(dot(velocity, direction) for direction in self._directions)
        least = self._table.vector(LEAST_SPEED, self._count)[row] if rounded else None
        differences = self._variables.of_part(self._differences, row)
        return as_expr(dot(_positive_part(speeds, least), differences))

    def _along_x(self, size: Expr) -> Expr:
        return concatenate([size, 0.0, 0.0])[: self._variables.dim]

    def _best(self, statement: Statement) -> Statement:
        variables, term, integrand = self._variables, statement.term, statement.form[None]
        assert isinstance(term, Steering)
        least = self._table.vector(LEAST_SLOPE, self._count)
        for row in self._rows(statement):
            differences = variables.of_part(self._differences, row)
            gains = _positive_part(differences, None if term.control.quadratic else least[row])
            slope = self._along_x(np.sqrt(dot(gains, gains) + least[row] ** 2))
            integrand = substitute(integrand, variables.of_part(variables.value, row)[1:], slope)
        return self._restated(statement, integrand)

    def _given(self, statement: Statement) -> Statement:
        variables, term, integrand = self._variables, statement.term, as_expr(0.0)
        assert isinstance(term, Steering)
        controls = self._table.vector(CONTROL, variables.dim, self._count)
        for row in self._rows(statement):
            control = variables.of_part(controls, row)
            with explained(term):
                cost = term.control.cost(control, self.equations.best.mobilities[row])
            integrand += variables.density[row] * (cost - self._transport(control, row))
        return self._restated(statement, integrand)

    def _upwind(self, statement: Statement) -> Statement:
        """Split a term's flux into q u − D∇q, which is all that a Markov chain can do."""
        if (integrand := statement.form.get(None)) is None:
            return statement
        variables, table, count = self._variables, self._table, self._count
        upwind = substitute(integrand, variables.value[count:], 0.0)
        for row in range(count):
            own = variables.of_part(variables.density, row)
            flux = -table.gradient(integrand, variables.of_part(variables.value, row)[1:], False)
            velocity = concatenate(table.jacobian(flux, own[:1], False))
            matrix = -table.jacobian(flux, own[1:], False)
            diffusivity, axes = matrix[0][0], range(variables.dim)
            if not (
                VALUE_GRADIENTS not in table.depends(upwind)
                and substitute(flux, own, 0.0).is_zero
                and table.jacobian(velocity, own, False).is_zero
                and STATE.isdisjoint(table.depends(diffusivity))
                and all(same(matrix[i][j], diffusivity * (i == j)) for i in axes for j in axes)
            ):
                raise InputError(
                    f"monotone: the flux of {type(statement.term).__name__} is not q u − D∇q with "
                    "a given scalar D, so no Markov chain has it. Set monotone = false"
                )
            self._diffusivities[row] = self._diffusivities[row] + diffusivity
            if not velocity.is_zero:
                rounded = not self.model.nash and DENSITY in table.depends(velocity)
                upwind -= own[0] * self._transport(variables.define(velocity), row, rounded)
        return self._restated(statement, upwind)

    @cached_property
    def _speeds(self) -> Expr:
        steering = as_expr(sum(statement.form[None] for statement in self._steering))
        fluxes = -self._table.gradient(steering, self._differences, False)
        slopes = self._table.jacobian(fluxes, self._variables.density[: self._count], False)
        return concatenate(slopes[i][i % self._count] for i in range(len(fluxes)))

    @cached_property
    def speeds(self) -> Kernel:
        """Those of the control: (directions, parts, times, vertices)."""
        return Kernel(self._table, self._speeds, len(self._directions), self._count)

    @cached_property
    def fluxes(self) -> Kernel:
        """Those of the control and the drifts together, in the same shape."""
        fluxes = -self.fokker_planck[None][self._count :]
        return Kernel(self._table, fluxes, len(self._directions), self._count)

    @cached_property
    def _control_costs(self) -> Expr:
        """L for each part. A given control's is its term at φ = 0."""
        costs, variables = [], self._variables
        for statement in self._steering:
            term = statement.term
            assert isinstance(term, Steering)
            idle = substitute(statement.form[None], self._differences, 0.0)
            for row in self._rows(statement):
                speeds = variables.of_part(self._speeds, row)
                control = self._along_x(np.sqrt(dot(speeds, speeds)))
                own = self._table.gradient(idle, variables.density[[row]], False)[0]
                mobility = self.equations.best.mobilities[row]
                costs.append(own if self._is_given else term.control.cost(control, mobility))
        return concatenate(costs)

    @cached_property
    def control_costs(self) -> Kernel:
        return Kernel(self._table, self._control_costs)

    @cached_property
    def costs(self) -> list[list[Statement]]:
        """The control's cost, the running cost and the terminal cost."""
        model, efforts = self.model, self._variables.density[: self._count] * self._control_costs
        control = [
            self._restated(s, efforts[model.rows[s.population]].sum(axis=0)) for s in self._steering
        ]
        idle = partial(substitute, symbols=self.symbols["value"], values=0.0)
        running = [model.statement(s.population, s.term, s.form.map(idle)) for s in self._dynamics]
        return [control, [*running, *model.costs["running"]], model.costs["terminal"]]

    @cached_property
    def hamiltonians(self) -> Kernel:
        """Each part's upwind H, with no rounding."""
        variables, found = self._variables, self.equations.best.hamiltonians
        for row in range(self._count):
            gains = np.maximum(variables.of_part(self._differences, row), 0)
            slope = self._along_x(np.sqrt(dot(gains, gains)))
            found = substitute(found, variables.of_part(variables.value, row)[1:], slope)
        return Kernel(self._table, found)

    @cached_property
    def auxiliaries(self) -> list[tuple[When, Auxiliary]]:
        """The auxiliary unknowns that change with q or φ, on the steps and at the horizon."""
        changing = [a for a in self._variables.auxiliaries if a.state.depends & STATE]
        forms: dict[When, Expr] = {
            "running": concatenate([self.fokker_planck.everything, self.hjb.everything]),
            "terminal": self.terminal.everything,
        }
        used = {when: self._table.depends(form) for when, form in forms.items()}
        return [(when, a) for when in used for a in changing if a.state in used[when]]
