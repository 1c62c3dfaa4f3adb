"""The symbols of a game: its unknowns and its data, and derivatives by them."""

from __future__ import annotations

from typing import NamedTuple

from femfg.discretization import quantities
from femfg.discretization.calculus import SpaceCalculus
from femfg.discretization.model.auxiliary import Auxiliary, Operator
from femfg.discretization.model.forms import Form
from femfg.discretization.quantities import Sampler
from femfg.problem.fields.plain import Field
from femfg.problem.terms import dot
from femfg.symbolic.batch import TIME, Quantity
from femfg.symbolic.expression import Expr, concatenate, same
from femfg.symbolic.table import SymbolTable


class Datum(NamedTuple):
    """A given scalar that one population's terms use."""

    symbol: Expr
    population: int
    fields: tuple[Field, ...]
    """Those that it is made of."""
    sampler: Sampler | None
    """None for a formula in the densities."""
    key: str | None = None
    """Its key in the problem, if its fields do not tell."""


class Variables:
    """``density``, ``value`` and ``change`` hold the values of ``count`` parts, then each component
    of their gradients. So a derivative by one of them is a linear `Form`.
    """

    def __init__(self, calculus: SpaceCalculus, count: int) -> None:
        self.calculus = calculus
        self.count = count
        self.dim = calculus.space.grid.dim
        self.table = SymbolTable()
        self.density = self._field(quantities.DENSITY_VALUES, quantities.DENSITY_GRADIENTS)
        self.value = self._field(quantities.VALUE_VALUES, quantities.VALUE_GRADIENTS)
        self.change = self._field(quantities.CHANGE_VALUES, quantities.CHANGE_GRADIENTS)
        self.time = self.table.scalar(TIME)
        self.parameters = {each: self.table.scalar(each) for each in quantities.PARAMETERS}
        self.auxiliaries: list[Auxiliary] = []
        """Each comes after those that its source uses."""
        self.data: list[Datum] = []
        self.approximate: set[Quantity] = set()
        """The quantities whose second derivatives are known only in part."""

    def _field(self, values: Quantity, gradients: Quantity) -> Expr:
        vector = self.table.vector
        return concatenate([vector(values, self.count), vector(gradients, self.dim, self.count)])

    def of_part(self, symbols: Expr, row: int) -> Expr:
        """Return the value and the gradient of one part, or only the latter from a vector's."""
        return symbols[row :: self.count]

    def define(self, expression: Expr) -> Expr:
        return self.table.define(expression, quantities.kept)

    def auxiliary(self, operator: Operator, source: Form) -> Auxiliary:
        """Return the unknown that an operator finds from a source. Equal ones are solved once."""
        for known in self.auxiliaries:
            alike = known.operator == operator and list(known.source) == list(source)
            if alike and same(known.source.everything, source.everything):
                return known
        self.auxiliaries.append(Auxiliary(self.table, operator, source))
        return self.auxiliaries[-1]

    def mean_field(self, expression: Expr) -> Expr:
        unknowns = (a for a in self.auxiliaries if quantities.DENSITY in a.state.depends)
        symbols = concatenate([self.density, *(unknown.symbols for unknown in unknowns)])
        return self.table.held(expression, symbols)

    def uses(self, form: Form, quantity: Quantity) -> bool:
        return quantity in self.table.depends(form.everything)

    def partial(self, form: Form, symbols: Expr, through_held: bool = True) -> Form:
        """Return the derivative of a form with the auxiliary unknowns fixed."""
        return form.map(lambda integrand: self.table.gradient(integrand, symbols, through_held))

    def indirect(self, form: Form, symbols: Expr, through_held: bool = True) -> Form:
        """Return the rest of its derivative, which passes through those unknowns."""
        varied = {entry.quantity for entry in self.table.entries(symbols)}
        constraints = Form()
        for unknown in self.auxiliaries[::-1]:
            whole = form + constraints
            if not (varied & unknown.state.depends and self.uses(whole, unknown.state)):
                continue
            if source := self.partial(whole, unknown.symbols, through_held):
                multiplier = self.auxiliary(unknown.operator.transpose(), source).symbols
                constraints += Form({on: dot(f, multiplier) for on, f in unknown.source.items()})
        return self.partial(constraints, symbols, through_held)
