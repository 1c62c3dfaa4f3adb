"""Interval arithmetic: bounds on a formula over boxes, which no narrow feature slips through.

They hold up to rounding, wherever the formula is a number. What is not known is unbounded.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from femfg.arrays import Array
from femfg.problem.formulas.operations import NONLOCAL, Operation
from femfg.problem.formulas.parser import Step

type Bounds = tuple[Array, Array]

_MONOTONE = {
    *("negate", "sinh", "tanh", "arctan", "arcsinh", "exp", "expm1", "cbrt", "erf", "erfc"),
    *("sign", "floor", "ceil", "heaviside", "+", "-", "min", "max"),
}
"""These are monotone in each argument, so their extremes are at the corners."""
_DOMAINS = {
    **dict.fromkeys(("log", "log2", "log10", "sqrt"), (0.0, np.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "arccosh": (1.0, np.inf),
}
"""These are so within a range."""
_EVEN = {"abs", "cosh", "sech", "hypot", "and", "or", "not"}
"""These are so in the sizes of their arguments."""


def enclose(steps: Sequence[Step], boxes: Mapping[str, Bounds]) -> Bounds:
    """Return bounds on a formula, from those on its variables."""
    stack: list[Bounds] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if isinstance(step, Operation):
                low, high = _apply(step, stack[-step.arity :])
                known = (
                    np.where(np.isnan(low), -np.inf, low),
                    np.where(np.isnan(high), np.inf, high),
                )
                stack[-step.arity :] = [known]
            else:
                stack.append(boxes[step] if isinstance(step, str) else (np.asarray(step),) * 2)
    return stack[0]


def _apply(operation: Operation, arguments: list[Bounds]) -> Bounds:
    name, function = operation.name, operation.function
    if name in _MONOTONE:
        return _corners(function, *arguments)
    if name in _DOMAINS:
        low, high = (np.clip(end, *_DOMAINS[name]) for end in arguments[0])
        return _corners(function, (low, high))
    if name in _EVEN:
        return _corners(function, *map(_size, arguments))
    if name in NONLOCAL:
        return arguments[0]  # Their features are at most those of what they spread.
    if name in _RULES:
        return _RULES[name](function, *arguments)
    return np.array(-np.inf), np.array(np.inf)


def _corners(function: Callable[..., Array], *arguments: Bounds) -> Bounds:
    picks = np.ndindex((2,) * len(arguments))
    values = [function(*(a[n] for a, n in zip(arguments, pick, strict=True))) for pick in picks]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _size(a: Bounds) -> Bounds:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _unless(broken: Array, bounds: Bounds, low: Array | float, high: Array | float) -> Bounds:
    return np.where(broken, low, bounds[0]), np.where(broken, high, bounds[1])


def _has_zero(a: Bounds) -> Array:
    return np.asarray((a[0] <= 0) & (a[1] >= 0))


def _product(_: Callable[..., Array], a: Bounds, b: Bounds) -> Bounds:
    return _corners(lambda u, v: np.where((u == 0) | (v == 0), 0.0, u * v), a, b)


def _quotient(function: Callable[..., Array], a: Bounds, b: Bounds) -> Bounds:
    return _unless(_has_zero(b), _corners(function, a, b), -np.inf, np.inf)


def _power(function: Callable[..., Array], a: Bounds, b: Bounds) -> Bounds:
    fixed = b[0] == b[1]
    even, odd = fixed & (b[0] % 2 == 0), fixed & (b[0] % 2 == 1)
    base = _unless(even, _unless(odd, (np.maximum(a[0], 0), np.maximum(a[1], 0)), *a), *_size(a))
    broken = (odd & (b[0] < 0) & _has_zero(a)) | (~fixed & (a[0] < 0))
    return _unless(broken, _corners(function, base, b), -np.inf, np.inf)


def _remainder(function: Callable[..., Array], a: Bounds, b: Bounds) -> Bounds:
    low, high = _corners(np.floor, _quotient(np.divide, a, b))
    wraps = (low != high) | ~np.isfinite(low)
    return _unless(wraps, _corners(function, a, b), np.minimum(b[0], 0), np.maximum(b[1], 0))


def _passes(a: Bounds, phase: float, period: float) -> Array:
    return np.asarray(np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period))


def _wave(crest: float) -> Callable[..., Bounds]:
    def rule(function: Callable[..., Array], a: Bounds) -> Bounds:
        (low, high), turn = _corners(function, a), 2 * np.pi
        trough, top = _passes(a, crest + np.pi, turn), _passes(a, crest, turn)
        return np.where(trough, -1.0, low), np.where(top, 1.0, high)

    return rule


def _tangent(function: Callable[..., Array], a: Bounds) -> Bounds:
    return _unless(_passes(a, np.pi / 2, np.pi), _corners(function, a), -np.inf, np.inf)


def _angle(function: Callable[..., Array], y: Bounds, x: Bounds) -> Bounds:
    return _unless(_has_zero(y) & (x[0] <= 0), _corners(function, y, x), -np.pi, np.pi)


def _comparison(function: Callable[..., Array], *sides: Bounds) -> Bounds:
    """A chain is decided where no neighbours overlap, or both are the same number."""
    links = pairwise(sides)
    opens = [(a[0] <= b[1]) & (b[0] <= a[1]) & ((a[0] < a[1]) | (b[0] < b[1])) for a, b in links]
    value = function(*(side[0] for side in sides))
    return _unless(reduce(np.logical_or, opens), (value, value), 0.0, 1.0)


def _choice(_: Callable[..., Array], condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    least, most = _size(condition)
    either = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    return _unless(least > 0, _unless(most == 0, either, *b), *a)


_RULES: dict[str, Callable[..., Bounds]] = {
    "*": _product,
    "/": _quotient,
    "^": _power,
    "%": _remainder,
    "sin": _wave(np.pi / 2),
    "cos": _wave(0.0),
    "tan": _tangent,
    "arctan2": _angle,
    "compare": _comparison,
    "where": _choice,
}


def parts_in(steps: Sequence[Step], variable: str) -> list[tuple[Step, ...]]:
    """Return the largest parts of a formula that compute something from one variable alone."""
    stack: list[tuple[tuple[Step, ...], set[str]]] = []
    found = []
    for step in steps:
        if not isinstance(step, Operation):
            stack.append(((step,), {step} if isinstance(step, str) else set()))
            continue
        arguments = stack[-step.arity :]
        names = set[str]().union(*(used for _, used in arguments))
        if names != {variable}:
            found += [part for part, used in arguments if used == {variable} and len(part) > 1]
        stack[-step.arity :] = [((*(s for part, _ in arguments for s in part), step), names)]
    return found + [part for part, used in stack if used == {variable}]
