"""Formulas in the coordinates and t, given as text."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem.formulas.logs import apply_wide, widen
from femfg.problem.formulas.operations import NONLOCAL, Operation
from femfg.problem.formulas.parser import Step, parse


@dataclass(frozen=True)
class Formula:
    """A formula in the coordinates and ``t``. It is parsed here and never reaches Python.

    In order of rising precedence the operators are ``or``, ``and``, ``not``, the comparisons
    ``< <= > >= == !=`` (which chain, and give 0 or 1), ``+ -``, ``* / %``, a sign, and ``^``
    (or ``**``). Names ignore letter case. The constants are ``pi`` and ``e``. A formula has at
    most 10,000 characters and 100 levels of nesting. Any fault raises ``InputError``.
    ``names`` are further variables, in lower case. With None, any word is one.
    """

    text: str
    names: tuple[str, ...] | None = field(default=(), repr=False, compare=False)
    variables: frozenset[str] = field(init=False, repr=False, compare=False)
    steps: tuple[Step, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise InputError(f"a formula must be text, not {type(self.text).__name__}")
        steps = parse(self.text, self.names)
        object.__setattr__(self, "steps", steps)
        object.__setattr__(self, "variables", frozenset(s for s in steps if isinstance(s, str)))

    def __reduce__(self) -> tuple[type[Formula], tuple[object, ...]]:
        return Formula, (self.text, self.names)

    def __call__(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        t: ArrayLike | None = None,
        **others: ArrayLike,
    ) -> Array:
        """Return the values, in the arguments' broadcast shape. They need not be finite."""
        value, shape = self._run(
            np.asarray, lambda step, last: step.function(*last), x=x, y=y, t=t, **others
        )
        return np.broadcast_to(value, shape).astype(float)

    def log(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        t: ArrayLike | None = None,
        **others: ArrayLike,
    ) -> Array:
        """Return the logarithm of the values, also where they underflow or overflow.

        It is −inf at a true zero and NaN where the value is negative.
        """
        wide, shape = self._run(widen, apply_wide, x=x, y=y, t=t, **others)
        return np.broadcast_to(np.where(wide.sign < 0, np.nan, wide.log), shape).astype(float)

    def _run[T](
        self,
        lift: Callable[[Array], T],
        apply: Callable[[Operation, list[T]], T],
        **values: ArrayLike | None,
    ) -> tuple[T, tuple[int, ...]]:
        """Return the result in some arithmetic, and the arguments' broadcast shape."""
        given = {name: np.asarray(v, dtype=float) for name, v in values.items() if v is not None}
        if missing := sorted(self.variables - given.keys()):
            raise InputError(
                f"the formula {self.text!r} uses {' and '.join(missing)}, "
                f"but may use only {', '.join(given) or 'numbers'} here"
            )
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
        with np.errstate(all="ignore"):
            inputs = {name: lift(given[name]) for name in self.variables}
        return _fold(self.steps, inputs, lift, apply), shape


def evaluate(steps: Sequence[Step], inputs: Mapping[str, Any], spread: Callable[..., Any]) -> Any:
    """Run a formula's steps on arrays or symbols.

    ``spread`` applies an operation that is not local, given its name and its arguments.
    """

    def apply(step: Operation, arguments: list[Any]) -> Any:
        return spread(step.name, *arguments) if step.name in NONLOCAL else step.function(*arguments)

    return _fold(steps, inputs, np.asarray, apply)


def _fold[T](
    steps: Sequence[Step],
    inputs: Mapping[str, T],
    lift: Callable[[Array], T],
    apply: Callable[[Operation, list[T]], T],
) -> T:
    stack: list[T] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if isinstance(step, Operation):
                stack[-step.arity :] = [apply(step, stack[-step.arity :])]
            else:
                stack.append(inputs[step] if isinstance(step, str) else lift(np.asarray(step)))
    return stack[0]
