"""A formula's value together with its derivatives, by reverse accumulation."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.problem.formulas.operations import NONLOCAL, Operation
from femfg.problem.formulas.parser import Step

type Spread = Callable[..., Array]
"""Applies a nonlocal operation, given its name and its arguments. Each is its own transpose."""

_NUDGE = 1e-6
"""The relative step of the central difference that serves for a function with no rule."""

_RULES: dict[str, Callable[..., Sequence[Any]]] = {
    "+": lambda y, a, b: (1.0, 1.0),
    "-": lambda y, a, b: (1.0, -1.0),
    "*": lambda y, a, b: (b, a),
    "/": lambda y, a, b: (1 / b, -y / b),
    "%": lambda y, a, b: (1.0, -np.floor(a / b)),
    "^": lambda y, a, b: (b * a ** (b - 1), y * np.log(np.where(a > 0, a, 1))),
    "negate": lambda y, a: (-1.0,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sqrt": lambda y, a: (0.5 / y,),
    "abs": lambda y, a: (np.sign(a),),
    "hypot": lambda y, a, b: (a / (y + 1e-300), b / (y + 1e-300)),
    "min": lambda y, a, b: (a <= b, a > b),
    "max": lambda y, a, b: (a >= b, a < b),
    "where": lambda y, test, a, b: (0.0, test != 0, test == 0),
}
"""The derivatives of an operation's value y by each of its arguments."""
_STEPWISE = frozenset({"compare", "and", "or", "not", "sign", "floor", "ceil", "heaviside"})


class Trace:
    """Runs a formula's steps, and remembers how the value came from the ``unknowns``.

    With ``held``, an earlier trace of the same steps, the nonlocal parts are its constants.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        inputs: Mapping[str, Array],
        unknowns: Collection[str],
        spread: Spread,
        held: Trace | None = None,
    ) -> None:
        self._steps, self._spread, self._local = steps, spread, True
        self._values: list[Array] = []
        self._sources: dict[int, list[int]] = {}
        """The steps that depend on an unknown, each with those that gave its arguments."""
        stack: list[int] = []
        with np.errstate(all="ignore"):
            for number, step in enumerate(steps):
                sources, moves = [], step in unknowns
                if isinstance(step, Operation):
                    stack, sources = stack[: -step.arity], stack[-step.arity :]
                    moves = step.name not in _STEPWISE and any(s in self._sources for s in sources)
                    arguments = [self._values[source] for source in sources]
                    if step.name not in NONLOCAL:
                        value = step.function(*arguments)
                    elif held is None:
                        value, self._local = spread(step.name, *arguments), False
                    else:
                        value, moves = held._values[number], False
                else:
                    value = inputs[step] if isinstance(step, str) else np.asarray(step)
                self._values.append(value)
                stack.append(number)
                if moves:
                    self._sources[number] = sources
        self.value = self._values[-1]

    def pull(self, seed: Array) -> dict[str, Array]:
        """Return the derivative of ∫ seed × value dx by each unknown that it depends on."""
        if self._local:
            return {name: seed * slope for name, slope in self._slopes.items()}
        return self._reverse(seed)

    @cached_property
    def _slopes(self) -> dict[str, Array]:
        return self._reverse(np.ones(()))

    def _reverse(self, seed: Array) -> dict[str, Array]:
        seeds, found = {len(self._steps) - 1: seed}, dict[str, Array]()
        with np.errstate(all="ignore"):
            for number, sources in reversed(self._sources.items()):
                if number not in seeds:
                    continue
                step, seed = self._steps[number], seeds.pop(number)
                arguments = [self._values[source] for source in sources]
                if not isinstance(step, Operation):
                    found[str(step)] = found.get(str(step), 0.0) + seed
                elif step.name in NONLOCAL:
                    seeds[sources[0]] = self._spread(step.name, seed, *arguments[1:])
                else:
                    rule = _RULES.get(step.name)
                    slopes = rule(self._values[number], *arguments) if rule else None
                    for place, source in enumerate(sources):
                        if source in self._sources:
                            slope = slopes[place] if slopes else _difference(step, arguments, place)
                            # A branch that was not taken may have no derivative.
                            seeds[source] = np.where(seed == 0, 0.0, seed * slope)
        return found


def _difference(operation: Operation, arguments: list[Array], place: int) -> Array:
    size = abs(arguments[place])
    step = _NUDGE * (size + 1e-3 * np.max(size, initial=0.0) + 1e-100)
    above, below = (
        operation.function(*arguments[:place], arguments[place] + s, *arguments[place + 1 :])
        for s in (step, -step)
    )
    return np.asarray((above - below) / (2 * step))
