"""The symbols that one population's terms see: `femfg.problem.terms.Point`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization import quantities
from femfg.discretization.model.auxiliary import (
    Auxiliary,
    Elliptic,
    Integral,
    Operator,
    StreamFunction,
    UserOperator,
)
from femfg.discretization.model.forms import Form
from femfg.discretization.model.functional import functional_integrand
from femfg.discretization.model.variables import Datum, Variables
from femfg.discretization.quantities import Sampler
from femfg.errors import InputError, suggestion
from femfg.problem.consistency import circulations
from femfg.problem.fields.plain import Constant, Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.flows import Inversion
from femfg.problem.formulas.formula import Formula, evaluate
from femfg.problem.formulas.parser import VARIABLES
from femfg.problem.grid import Grid
from femfg.problem.problem import Problem
from femfg.problem.terms import Part, Value
from femfg.symbolic.expression import Expr, as_expr, concatenate, same


class SymbolicPoint:
    """``everyone`` is the list of all populations' points, which this one is to join."""

    def __init__(
        self, variables: Variables, problem: Problem, rows: slice, everyone: list[SymbolicPoint]
    ) -> None:
        self._variables = variables
        self._everyone = everyone
        self._index = len(everyone)
        self._rows = rows
        self._grid = variables.calculus.space.grid
        self._known: dict[tuple[object, ...], Any] = {}
        self.problem = problem
        self.start, self.origin, self.target = problem.start, problem.origin, problem.target
        self.dim = variables.dim
        self.epsilon: Value = variables.parameters[quantities.EPSILON]
        self.log_floor: Value = variables.parameters[quantities.LOG_FLOOR]
        if problem.name:
            peak = variables.table.vector(quantities.RELATIVE_PEAKS, variables.count)[self._index]
            self.epsilon = self.epsilon * peak
            self.log_floor = self.log_floor + np.log(peak)
        self.guarded: Value = variables.parameters[quantities.GUARDED]
        parts = []
        for row, part in zip(range(rows.start, rows.stop), problem.parts, strict=True):
            q, phi = (variables.of_part(x, row) for x in (variables.density, variables.value))
            parts.append(Part(part.sign, q[0], q[1:], phi[0], phi[1:]))
        self.parts: Sequence[Part] = parts
        self.density: Value = sum(part.sign * part.density for part in self.parts)

    def _once(self, key: tuple[object, ...], make: Callable[[], Value]) -> Value:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def population(self, name: str) -> SymbolicPoint:
        named = {point.problem.name.lower(): point for point in self._everyone}
        if name.lower() not in named:
            raise InputError(f"there is no population {name!r}. {suggestion(name, named)}")
        return named[name.lower()]

    def mean_field(self, value: Value) -> Expr:
        return self._variables.mean_field(as_expr(value))

    def define(self, value: Value) -> Expr:
        return self._variables.define(as_expr(value))

    def data(self, sample: Sampler, *fields: Field, count: int = 0, key: str | None = None) -> Expr:
        quantity = quantities.sampled(sample, all(field.steady for field in fields))
        if count:
            return self._variables.table.vector(quantity, count)
        symbol = self._variables.table.scalar(quantity)
        self._variables.data.append(Datum(symbol, self._index, fields, sample, key))
        return symbol

    def field(self, field: Field | float, positive: bool = False) -> Expr:
        if not isinstance(field, Field) or isinstance(field, Constant):
            return as_expr(field.value if isinstance(field, Constant) else field)
        # The key holds the field, so that no other takes its id.
        self._known[(id(field),)] = field
        if isinstance(field, Reactive):
            return self._once((id(field), positive), lambda: self._formula(field, positive))
        return self._once((id(field), False), lambda: self.data(field.values, field))

    def _formula(self, field: Reactive, positive: bool) -> Expr:
        inputs = {"t": self._variables.time}
        for name in (name for name in VARIABLES if name != "t" and name in field.steps):
            inputs[name] = self.data(quantities.Coordinate(name), count=1)[0]
        for name in sorted(field.densities):
            other = self if name == "q" else self.population(name)
            q = self.mean_field(other.density)
            smoothed = other.epsilon * np.exp(np.arcsinh(q / (2 * other.epsilon)))
            inputs[name] = self.define(smoothed) if positive or field.singular else q

        def nonlocal_operation(name: str, scalar: Value, *length: Array) -> Expr:
            return self.smooth(scalar, float(*length)) if length else self.integral(scalar)

        if isinstance(field.formula, Formula):
            value = as_expr(evaluate(field.steps, inputs, nonlocal_operation))
        else:
            value = self._call(field, [inputs[str(name)] for name in field.steps[:-1]])
        if not same(symbol := self.define(value), value):
            self._variables.data.append(Datum(symbol, self._index, (field,), None))
        return symbol

    def _call(self, field: Reactive, arguments: list[Expr]) -> Expr:
        """Apply a Python function to symbols, or if it takes none, to arrays."""
        with suppress(Exception):
            if not (value := as_expr(field.formula(*arguments))).ndim:  # type: ignore[arg-type]
                return value
        function = field.steps[-1].function  # type: ignore[union-attr]
        return self._variables.table.opaque(function, concatenate(arguments))

    def _solved(self, operator: Operator, scalar: Value) -> Auxiliary:
        untested = [0.0] * self.dim * isinstance(operator, Elliptic)
        return self._variables.auxiliary(operator, Form({None: concatenate([scalar, *untested])}))

    def gradient(self, scalar: Value) -> Expr:
        return self._solved(Elliptic(self._variables.calculus, 0.0), scalar).symbols[1:]

    def smooth(self, scalar: Value, length: float) -> Expr:
        return self._solved(Elliptic(self._variables.calculus, length), scalar).symbols[0]

    def integral(self, scalar: Value) -> Expr:
        return self._solved(Integral(self._variables.calculus), scalar).symbols[0]

    def entropy(self, density: Value) -> Expr:
        """With log_ε q = asinh(q/2ε) + log ε, it is q (1 + log_ε q) − √(q² + 4ε²)."""
        log = self.define(np.arcsinh(density / (2 * self.epsilon)))
        constant = self.define(1 + np.log(self.epsilon))
        return density * (log + constant) - np.sqrt(density**2 + 4 * self.epsilon**2)  # type: ignore[no-any-return]

    def functional(self, form: Callable[..., object]) -> Expr:
        return functional_integrand(
            self._variables, form, self.problem, self._rows, self.velocity, self.streams
        )

    def _inverted(self, density: Value, islands: Array | None = None) -> Auxiliary:
        operator, calculus = self.problem.flow.linear_part, self._variables.calculus
        if not isinstance(operator, Inversion):
            return self._solved(UserOperator(calculus, operator), density)
        strengths = None if islands is None else tuple(islands.tolist())
        return self._solved(StreamFunction(calculus, operator.radius or np.inf, strengths), density)

    def _velocity_of(self, unknown: Auxiliary) -> Expr:
        """Return ∇ψ × n on a surface, (ψ_y, −ψ_x) in the plane, or ψ′ in 1D."""
        if not isinstance(unknown.operator, StreamFunction):
            return unknown.symbols
        slope = unknown.symbols[1:]
        if self._grid.normals is None:
            return slope if self.dim == 1 else concatenate([slope[1], -slope[0]])
        n = self._once(("normal",), lambda: self.data(lambda g, _: np.asarray(g.normals), count=3))
        return slope[[1, 2, 0]] * n[[2, 0, 1]] - slope[[2, 0, 1]] * n[[1, 2, 0]]  # type: ignore[no-any-return]

    def induced(self, density: Value) -> Expr:
        return self._velocity_of(self._inverted(density))

    @cached_property
    def own_flow(self) -> Auxiliary | None:
        """The unknown of the flow that all populations induce together, if they do."""
        if not self.problem.flow.coupled:
            return None
        return self._inverted(sum(point.density for point in self._everyone))

    @cached_property
    def _given_flow(self) -> Auxiliary | None:
        source = self.problem.flow.source
        if source is None and not self.problem.circulation:
            return None
        vorticity = (
            0.0 if source is None else self.data(source.values, source, key="flow.vorticity")
        )
        return self._inverted(vorticity, circulations(self.problem, self._grid.mesh))

    @property
    def streams(self) -> list[Auxiliary]:
        """The stream functions whose sum is that of the flow."""
        flows = (flow for flow in (self.own_flow, self._given_flow) if flow is not None)
        return [flow for flow in flows if isinstance(flow.operator, StreamFunction)]

    @cached_property
    def drift(self) -> Expr:
        """The given velocity."""
        if (fields := self.problem.flow.drift) is None:
            return as_expr(np.zeros(self.dim))
        count = len(fields)
        components = concatenate(self._component(field, count) for field in fields)
        if self._grid.frames(count) is None:
            return components

        def frames(grid: Grid, _: float) -> Array:
            return np.reshape(grid.frames(count), (-1, self.dim * count)).T  # type: ignore[arg-type]

        matrix = self.data(frames, count=self.dim * count)
        rows = (matrix[axis * count : (axis + 1) * count] for axis in range(self.dim))
        return concatenate(row @ components for row in rows)

    def _component(self, field: Field, count: int) -> Expr:
        if isinstance(field, Reactive | Constant):
            return self.field(field)
        return self.data(lambda grid, t: field.values(grid.for_vector(count), t), field)

    @cached_property
    def velocity(self) -> Expr:
        given = self.drift
        if self._given_flow is not None:
            given = given + self._velocity_of(self._given_flow)
        given = self.define(given)
        return given if self.own_flow is None else given + self._velocity_of(self.own_flow)


class VorticityPoint(SymbolicPoint):
    """A point whose density is the flow's given vorticity ω, with its exact logarithm.

    The paper's MFG-1 has the costs F′(ω) q, which are the tangents of those seen from here.
    """

    def __init__(self, point: SymbolicPoint) -> None:
        vars(self).update(vars(point))
        self._vorticity = point.problem.flow.source
        assert self._vorticity is not None
        self.density = point.data(self._vorticity.values, self._vorticity, key="flow.vorticity")
        self.parts = [point.parts[0]._replace(density=self.density)]

    def entropy(self, density: Value) -> Expr:
        vorticity = self._vorticity
        assert vorticity is not None

        def logarithm(grid: Grid, t: float) -> Array:
            log = vorticity.log(grid, t)
            if place := grid.where(~np.isfinite(log)):
                raise InputError(f"flow.vorticity: a logarithmic cost needs it positive at {place}")
            return log[None]

        return density * (self.data(logarithm, vorticity, count=1)[0] + 1)  # type: ignore[no-any-return]
