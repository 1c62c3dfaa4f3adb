"""Sums of integrals over the cells and over facets, in symbols and compiled."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from femfg.arrays import Array
from femfg.discretization.quantities import Region
from femfg.errors import InputError
from femfg.symbolic.batch import Batch
from femfg.symbolic.expression import Expr, concatenate
from femfg.symbolic.table import Kernel, SymbolTable

type Test = Callable[[Array | None, Array | None], Array]
"""Maps a scalar and a vector at the cells' points to the load (scalar, v) + (vector, ∇v)."""


class Form(dict[Region | None, Expr]):
    """An integrand for each region, where None stands for the cells.

    That of a *linear* form is a vector: the factors of some test functions, and then those of each
    component of their gradients.
    """

    def map(self, function: Callable[[Expr], Expr]) -> Form:
        mapped = ((region, function(integrand)) for region, integrand in self.items())
        return Form((region, integrand) for region, integrand in mapped if not integrand.is_zero)

    def __add__(self, other: Form) -> Form:
        shared = {region: self[region] + other[region] for region in self if region in other}
        return Form(self | other | shared)

    def __neg__(self) -> Form:
        return self.map(lambda integrand: -integrand)

    @property
    def everything(self) -> Expr:
        """All its integrands in a row."""
        return concatenate(self.values())


def total(forms: Iterable[Form]) -> Form:
    return sum(forms, Form())


class Load:
    """A compiled linear form, with so many test functions."""

    def __init__(self, table: SymbolTable, form: Form, count: int, nodes: int) -> None:
        self._count = count
        self._nodes = nodes
        self._cells: tuple[Kernel, bool, bool] | None = None
        self._facets: list[tuple[Region, Kernel]] = []
        for region, factors in form.items():
            parts = [factors[:count], factors[count:]]
            scalar, vector = (not part.is_zero for part in parts)
            if region is None and (scalar or vector):
                kept = concatenate(part for part in parts if not part.is_zero)
                self._cells = Kernel(table, kept, len(kept) // count, count), scalar, vector
            elif vector:
                raise InputError("a term on a boundary cannot use a gradient")
            elif region is not None:
                self._facets.append((region, Kernel(table, parts[0])))

    def __call__(self, batch: Batch, test: Test) -> Array:
        """Return this rank's loads, with the shape (count, times, nodes)."""
        if self._cells is None:
            load = np.zeros((self._count, len(batch.times), self._nodes))
        else:
            kernel, scalar, vector = self._cells
            values = kernel(batch)
            load = test(values[0] if scalar else None, values[scalar:] if vector else None)
        for region, kernel in self._facets:
            load += region.load(kernel(batch.on(region)))
        return load
