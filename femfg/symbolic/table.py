"""Symbols that stand for the quantities of a batch, and derivatives that follow their definitions.

A symbol may have a *held* copy with the same values. Derivatives pass through the copy only on
request, which is how a Nash player takes the mean field as given and a planner does not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.symbolic.batch import REGION, Batch, Quantity
from femfg.symbolic.expression import (
    Expr,
    as_expr,
    concatenate,
    jacobian,
    names_in,
    substitute,
    symbol,
)
from femfg.symbolic.program import Program

_STEPS = (1e-6, 1e-3)
"""The relative steps of the central differences for a first and for a second derivative."""


@dataclass(frozen=True, eq=False)
class _Entry:
    symbol: Expr
    quantity: Quantity
    index: tuple[int, ...]
    arguments: Expr | None = None
    """The expressions of which the symbol is a function, if derivatives pass through it."""
    partials: Callable[[], Expr] | None = None
    """Returns its derivatives by those."""
    original: Expr | None = None
    """The symbol of which it is the held copy."""


class SymbolTable:
    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._copies: dict[str, Expr] = {}

    def _add(self, quantity: Quantity, index: tuple[int, ...], **more: Any) -> Expr:
        name = f"s{len(self._entries)}"
        self._entries[name] = _Entry(symbol(name), quantity, index, **more)
        return self._entries[name].symbol

    def scalar(self, quantity: Quantity) -> Expr:
        return self._add(quantity, ())

    def vector(self, quantity: Quantity, *shape: int) -> Expr:
        """Return a symbol for each entry of a quantity's leading axes, which have this shape."""
        return concatenate(self._add(quantity, index) for index in np.ndindex(shape))

    def function(
        self, quantity: Quantity, arguments: Expr, partials: Callable[[], Any], *index: int
    ) -> Expr:
        """Return a symbol that depends on a vector of ``arguments``, with given derivatives."""
        assert self.depends(arguments) <= quantity.depends
        slopes = cache(lambda: concatenate(partials()))
        return self._add(quantity, index, arguments=arguments, partials=slopes)

    def define(self, expression: Expr, keep: Callable[[Quantity], Quantity] | None = None) -> Expr:
        """Return symbols for an expression, which a batch then computes once for all its uses.

        ``keep`` may wrap the quantity in one that outlasts the batch.
        """
        symbols = list(concatenate([expression]))
        computed = [k for k, part in enumerate(symbols) if not part.sx.is_leaf()]
        kernel = Kernel(self, [symbols[k] for k in computed])
        quantity = Quantity(kernel, REGION, *kernel.quantities)
        quantity = quantity if keep is None else keep(quantity)
        for place, k in enumerate(computed):
            symbols[k] = self.function(quantity, concatenate([symbols[k]]), lambda: [1.0], place)
        return concatenate(symbols) if expression.ndim else symbols[0]

    def opaque(self, function: Callable[..., Array], arguments: Expr, order: int = 0) -> Expr:
        """Return a symbol for a function of arrays. Its derivatives are central differences."""
        kernel = Kernel(self, arguments)

        def compute(batch: Batch) -> Array:
            return np.asarray(function(*kernel(batch)) + np.zeros(batch.shape))

        def partials() -> list[Expr]:
            slopes = (_difference(function, k, order) for k in range(len(arguments)))
            return [self.opaque(slope, arguments, order + 1) for slope in slopes]

        return self.function(Quantity(compute, REGION, *kernel.quantities), arguments, partials)

    def held(self, expression: Expr, symbols: Expr) -> Expr:
        """Return an expression with held copies in place of some symbols."""
        for name in names_in(symbols):
            if name not in self._copies:
                entry = self._entries[name]
                self._copies[name] = self._add(entry.quantity, entry.index, original=entry.symbol)
        return substitute(expression, symbols, [self._copies[n] for n in names_in(symbols)])

    def holds(self, expression: Expr) -> bool:
        """Tell whether an expression uses a held copy."""
        return any(
            entry.original is not None
            or (entry.arguments is not None and self.holds(entry.arguments))
            for entry in self.entries(expression)
        )

    def released(self, expression: Expr) -> Expr:
        """Return an expression with the originals in place of all held copies."""
        copies = [entry for entry in self.entries(expression) if entry.original is not None]
        if not copies:
            return expression
        symbols = concatenate(entry.symbol for entry in copies)
        return substitute(expression, symbols, [entry.original for entry in copies])

    def entries(self, expression: Expr) -> list[_Entry]:
        return [self._entries[name] for name in names_in(expression)]

    def depends(self, expression: Expr) -> frozenset[Quantity]:
        """Return all the quantities from which an expression is computed."""
        return frozenset[Quantity]().union(*(e.quantity.depends for e in self.entries(expression)))

    def jacobian(self, expression: Expr, symbols: Expr, through_held: bool) -> Expr:
        """Return the matrix of the derivatives by a vector of symbols, by the chain rule."""
        matrix = jacobian(expression, symbols)
        names = names_in(symbols)
        quantities = {self._entries[name].quantity for name in names}
        for entry in self.entries(expression):
            if not quantities & entry.quantity.depends:
                continue
            if entry.original is not None and through_held:
                inner = jacobian(entry.original, symbols)
            elif entry.arguments is not None and entry.partials is not None:
                inner = self.jacobian(entry.arguments, symbols, through_held)
                if not inner.is_zero:
                    inner = Expr(entry.partials().sx.T, 2) @ inner
            else:
                continue
            if not inner.is_zero:
                matrix = Expr(matrix.sx + (jacobian(expression, entry.symbol) @ inner).sx, 2)
        return matrix

    def gradient(self, scalar: Expr, symbols: Expr, through_held: bool) -> Expr:
        return self.jacobian(scalar, symbols, through_held)[0]


class Kernel:
    """Evaluates expressions on a batch, as an array of a ``shape``, and then (times, points)."""

    def __init__(self, table: SymbolTable, expressions: Any, *shape: int) -> None:
        self._table = table
        self._expressions = table.released(concatenate([as_expr(expressions)]))
        self._shape = shape
        entries = table.entries(self._expressions)
        self.quantities = list(dict.fromkeys(entry.quantity for entry in entries))
        self._switches = [entry for entry in entries if entry.quantity.switch]
        self._programs: dict[tuple[float, ...], tuple[Program, list[Quantity]]] = {}

    def _generate(self, settings: tuple[float, ...]) -> tuple[Program, list[Quantity]]:
        expressions = self._expressions
        if settings:
            switches = concatenate(entry.symbol for entry in self._switches)
            expressions = substitute(expressions, switches, settings)
        entries = self._table.entries(expressions)
        quantities = list(dict.fromkeys(entry.quantity for entry in entries))
        inputs = [(quantities.index(entry.quantity), entry.index) for entry in entries]
        program = Program(expressions, concatenate(entry.symbol for entry in entries), inputs)
        self._programs[settings] = program, quantities
        return program, quantities

    def __call__(self, batch: Batch) -> Array:
        settings = tuple(batch[e.quantity].item() for e in self._switches) if self._switches else ()
        program, quantities = self._programs.get(settings) or self._generate(settings)
        values = program(tuple(map(batch.__getitem__, quantities)), batch.shape)
        return values.reshape(self._shape + batch.shape) if self._shape else values


def _difference(function: Callable[..., Array], which: int, order: int) -> Callable[..., Array]:
    def derivative(*arguments: Array) -> Array:
        at = arguments[which]
        floor = 0.0 if order else 1e-3 * np.max(abs(at), initial=0.0)
        step = _STEPS[min(order, 1)] * (abs(at) + floor + 1e-100)
        above, below = (
            function(*arguments[:which], at + side, *arguments[which + 1 :])
            for side in (step, -step)
        )
        return np.asarray((above - below) / (2 * step))

    return derivative
