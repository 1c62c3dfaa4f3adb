"""Fields that depend on the densities: a mobility, a price, or a given velocity."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.mesh.naming import require_coordinates
from femfg.problem.fields.plain import Field, as_field
from femfg.problem.formulas.formula import Formula, evaluate
from femfg.problem.formulas.operations import NONLOCAL, Operation
from femfg.problem.formulas.parser import VARIABLES, Step
from femfg.problem.grid import Grid


class Reactive(Field, eq=False):
    """A formula that may use ``q``, the populations' names, ``smooth`` and ``integral``.

    It may be a Python function instead, whose parameters are named like those variables.
    """

    formula: Formula | Callable[..., Any]

    def __reduce__(self) -> tuple[type[Reactive], tuple[object]]:
        return Reactive, (self.formula,)

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        if isinstance(self.formula, Formula):
            return self.formula.steps
        function, names = self.formula, _required(self.formula)

        def call(*values: Array) -> Array:
            try:
                return np.asarray(function(*np.broadcast_arrays(*values)), dtype=float)
            except Exception as error:
                raise InputError(f"the function raised {type(error).__name__}: {error}") from error

        return (*(name.lower() for name in names), Operation("call", len(names), call))

    @cached_property
    def densities(self) -> frozenset[str]:
        """The names of those that it uses, in lower case."""
        return frozenset(s for s in self.steps if isinstance(s, str)) - set(VARIABLES)

    @property
    def local(self) -> bool:
        return not any(isinstance(s, Operation) and s.name in NONLOCAL for s in self.steps)

    @property
    def steady(self) -> bool:
        return "t" not in self.steps

    @cached_property
    def singular(self) -> bool:
        """Whether it needs positive densities, as a logarithm or a root does."""
        places = np.outer([1, -1], np.logspace(-3, 7, 11)).ravel()

        def spread(name: str, values: Array, *_: Array) -> Array:
            return np.ones(()) if name == "integral" else values

        def finite(q: float) -> Array:
            inputs = dict.fromkeys(VARIABLES, places) | dict.fromkeys(self.densities, np.array(q))
            return np.isfinite(evaluate(self.steps, inputs, spread))

        return bool((finite(1e-9) & ~(finite(0.0) & finite(-1e-9))).any())

    def values(self, grid: Grid, t: float) -> Array:
        raise InputError("depends on the densities, so it has no values of its own")

    def require_known(self, names: tuple[str, ...], grid: Grid) -> None:
        """Raise unless it uses only these densities, and coordinates that there are."""
        if isinstance(self.formula, Formula):
            Formula(self.formula.text, names)
        if unknown := sorted(self.densities - set(names)):
            hint = suggestion(unknown[0], [*VARIABLES, *names])
            raise InputError(f"the function asks for {unknown[0]!r}. {hint}")
        require_coordinates(grid.mesh, self.steps)

    def at(
        self, grid: Grid, times: Array, densities: Mapping[str, Array], spread: Callable[..., Array]
    ) -> Array:
        """Evaluate it for densities of shape (times, points). Collective."""
        inputs = {"t": times[:, None], **grid.coordinates, **densities}
        return np.asarray(evaluate(self.steps, inputs, spread))


def _required(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]


def as_reactive(value: Any, *, functions: bool = True) -> Field:
    """Like `as_field`, but a formula, and unless told otherwise a function, may use densities."""
    if isinstance(value, str):
        field = Reactive(Formula(value, None))
    elif functions and inspect.isroutine(value):
        field = Reactive(value)
    else:
        return as_field(value)
    return field if field.densities or not field.local else as_field(value)
