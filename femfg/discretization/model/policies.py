"""What follows from a model once its control is chosen: the flux, the cost and the coupling."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from femfg.discretization.model.forms import Form, total
from femfg.discretization.model.model import Model, Statement, explained
from femfg.discretization.quantities import CONTROL, VELOCITY
from femfg.problem.dynamics import Steering
from femfg.problem.terms import Part, dot
from femfg.symbolic.expression import Expr, as_expr, concatenate, substitute


class BestResponse:
    """The control α = ∂H/∂p, at the gradient of a batch's φ.

    Vectors hold each component for all parts in turn, as the variables' gradients do.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables = model.variables
        self._parts: list[tuple[Steering, Part, Expr]] = []
        for statement, point in zip(model.steering, model.points, strict=True):
            term = statement.term
            assert isinstance(term, Steering)
            self._parts += [(term, part, term.mobility(point)) for part in point.parts]
        self.carriers = concatenate(term.carrier(part) for term, part, _ in self._parts)
        """The flux that a unit of each part's control makes."""
        self.mobilities = concatenate(m for *_, m in self._parts)

    def _joined(self, vectors: Sequence[Expr]) -> Expr:
        return concatenate(v[axis] for axis in range(self.variables.dim) for v in vectors)

    @cached_property
    def hamiltonians(self) -> Expr:
        return concatenate(t.hamiltonian(part.value_gradient, m) for t, part, m in self._parts)

    @cached_property
    def _controls(self) -> list[Expr]:
        pairs = zip(self.hamiltonians, self._parts, strict=True)
        gradient = self.variables.table.gradient
        return [gradient(h, part.value_gradient, False) for h, (_, part, _) in pairs]

    @property
    def control(self) -> Expr:
        return self._joined(self._controls)

    @cached_property
    def control_cost(self) -> Expr:
        """L for each part. As α·p − H it is finite also where the mobility is zero."""
        pairs = zip(self._controls, self._parts, strict=True)
        gains = concatenate(dot(a, part.value_gradient) for a, (_, part, _) in pairs)
        return gains - self.hamiltonians  # type: ignore[no-any-return]

    @cached_property
    def _drifts(self) -> list[Expr]:
        """The velocity that carries each part besides its control."""
        variables = self.variables
        flux = self.uncontrolled.get(None, 0 * variables.value)
        slopes = (
            variables.table.jacobian(
                variables.of_part(flux, row)[1:], variables.density[[row]], False
            )
            for row in range(variables.count)
        )
        return [concatenate(slope) for slope in slopes]

    @property
    def speed(self) -> Expr:
        """The velocity u + α that carries each part."""
        triples = zip(self._controls, self._drifts, self._parts, strict=True)
        return self._joined([a * t.control.is_velocity + u for a, u, (t, *_) in triples])

    @property
    def steering(self) -> list[Statement]:
        return self.model.steering

    def _rate(self, statements: Sequence[Statement]) -> Form:
        lagrangian = total(statement.form for statement in statements)
        return -self.variables.partial(lagrangian, self.variables.value)

    @cached_property
    def uncontrolled(self) -> Form:
        """`fokker_planck` without the control."""
        return self._rate(self.model.dynamics)

    @cached_property
    def fokker_planck(self) -> Form:
        """The right-hand side of ∂q/∂t: the births, and then the flux."""
        return self._rate([*self.steering, *self.model.dynamics])

    @cached_property
    def costs(self) -> dict[str, Form]:
        """The control's cost and the running cost, each with a component for each population."""
        model = self.model
        effort = self.carriers * self.control_cost
        control = Form({None: concatenate(effort[rows].sum(axis=0) for rows in model.rows)})
        running = [*self._without_value(model.dynamics), *model.costs["running"]]
        return {"control": control, "running": by_population(model, running)}

    def _without_value(self, statements: Sequence[Statement]) -> list[Statement]:
        def at_zero(integrand: Expr) -> Expr:
            return substitute(integrand, self.variables.value, 0.0)

        return [self.model.statement(s.population, s.term, s.form.map(at_zero)) for s in statements]

    def _felt_elsewhere(self) -> list[Statement]:
        """Return the terms of the dynamics whose effect through the flow a planner pays for."""
        return [*self.steering, *self.model.dynamics]

    @cached_property
    def coupling(self) -> Form:
        """The part of the HJB equation that a sweep freezes.

        That is the derivative of the running cost, and all that passes through auxiliary unknowns.
        """
        model, variables, costs = self.model, self.variables, self.model.costs["running"]
        indirect = model.by_density([*costs, *self._felt_elsewhere()], variables.indirect)
        return model.by_density(costs, variables.partial) + indirect


class GivenControl(BestResponse):
    """The control is given at the points."""

    @cached_property
    def _controls(self) -> list[Expr]:
        variables = self.variables
        given = variables.table.vector(CONTROL, variables.dim, variables.count)
        return [variables.of_part(given, row) for row in range(variables.count)]

    @cached_property
    def control_cost(self) -> Expr:
        costs = []
        for a, (term, _, m) in zip(self._controls, self._parts, strict=True):
            with explained(term):
                costs.append(as_expr(term.control.cost(a, m)))
        return concatenate(costs)

    @cached_property
    def steering(self) -> list[Statement]:
        pairs = zip(self._controls, self._parts, strict=True)
        gains = concatenate(dot(a, part.value_gradient) for a, (_, part, _) in pairs)
        integrands = self.carriers * (self.control_cost - gains)
        return [
            self.model.statement(n, s.term, Form({None: integrands[rows].sum(axis=0)}))
            for n, (s, rows) in enumerate(zip(self.model.steering, self.model.rows, strict=True))
        ]

    def _felt_elsewhere(self) -> list[Statement]:
        return []  # That needs a φ, and there is none.


class GivenVelocity(GivenControl):
    """The total velocity is given, and the control makes up for whatever the flow is.

    This needs a control that is a velocity, in a flow that does nothing but carry the density.
    """

    @cached_property
    def speed(self) -> Expr:
        return self.variables.table.vector(VELOCITY, self.variables.dim, self.variables.count)

    @cached_property
    def _controls(self) -> list[Expr]:
        return [self.variables.of_part(self.speed, row) - u for row, u in enumerate(self._drifts)]

    @cached_property
    def fokker_planck(self) -> Form:
        variables, count = self.variables, self.variables.count
        q, rate = variables.density[:count], self.uncontrolled
        cells = rate.get(None, 0 * variables.value)
        flux = substitute(cells[count:], q, 0.0) + self.speed * concatenate([q] * variables.dim)
        return Form(rate | {None: concatenate([cells[:count], flux])})

    def _felt_elsewhere(self) -> list[Statement]:
        return self._without_value(self.steering)  # The flux does not depend on the flow.


def by_population(model: Model, statements: Sequence[Statement]) -> Form:
    """Return the sum of each population's terms, as the components of one form."""
    count = len(model.rows)
    units = [as_expr([float(n == other) for other in range(count)]) for n in range(count)]
    return total(s.form.map(units[s.population].__mul__) for s in statements)
