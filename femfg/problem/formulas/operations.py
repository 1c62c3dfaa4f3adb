"""What the operators and functions of a formula compute.

A truth value is 0 or 1. A test on NaN gives NaN, so that no indicator hides a bad value.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError


class Operation(NamedTuple):
    """A function of the last ``arity`` values on the stack."""

    name: str
    arity: int
    function: Callable[..., Array]


def _special(name: str) -> Callable[..., Array]:
    def function(value: Array) -> Array:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return function


def _truth(a: Array) -> Array:
    return np.abs(np.sign(a))


def _and(a: Array, b: Array) -> Array:
    # A false side decides, so that "x > 0 and log(x) < 1" is defined everywhere.
    return np.where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b))


def _not(a: Array) -> Array:
    return 1 - _truth(a)


def _where(condition: Array, a: Array, b: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _needs_a_space(*_: Array) -> Array:
    raise InputError("smooth and integral work only in a price, a mobility or a given velocity")


def comparison(symbols: list[str]) -> Operation:
    """Return the chain ``a < b <= c ...`` with these symbols."""

    def function(*values: Array) -> Array:
        links = (
            np.where(np.isnan(a) | np.isnan(b), np.nan, COMPARISONS[symbol](a, b))
            for symbol, a, b in zip(symbols, values, values[1:], strict=False)
        )
        return reduce(_and, links)

    return Operation("compare", len(symbols) + 1, function)


COMPARISONS: dict[str, Callable[..., Array]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

OPERATORS = {
    operation.name: operation
    for operation in (
        Operation("+", 2, np.add),
        Operation("-", 2, np.subtract),
        Operation("*", 2, np.multiply),
        Operation("/", 2, np.divide),
        Operation("%", 2, np.mod),
        Operation("^", 2, np.power),
        Operation("negate", 1, np.negative),
        Operation("and", 2, _and),
        Operation("or", 2, lambda a, b: _not(_and(_not(a), _not(b)))),
        Operation("not", 1, _not),
    )
}

_NUMPY_NAMES = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt"),
    *("abs", "sign", "floor", "ceil"),
)

FUNCTIONS = {
    operation.name: operation
    for operation in (
        *(Operation(name, 1, getattr(np, name)) for name in _NUMPY_NAMES),
        *(Operation(name, 1, _special(name)) for name in ("erf", "erfc")),
        Operation("sech", 1, lambda a: 1 / np.cosh(a)),
        Operation("heaviside", 1, lambda a: np.heaviside(a, 0.5)),
        Operation("arctan2", 2, np.arctan2),
        Operation("hypot", 2, np.hypot),
        Operation("min", 2, np.minimum),
        Operation("max", 2, np.maximum),
        Operation("where", 3, _where),
        Operation("smooth", 2, _needs_a_space),
        Operation("integral", 1, _needs_a_space),
    )
}
FUNCTIONS |= {"a" + name[3:]: f for name, f in FUNCTIONS.items() if name.startswith("arc")}
FUNCTIONS |= {
    "ln": FUNCTIONS["log"],
    "minimum": FUNCTIONS["min"],
    "maximum": FUNCTIONS["max"],
    "mod": OPERATORS["%"],
    "pow": OPERATORS["^"],
}

NONLOCAL = frozenset({"smooth", "integral"})
# These take two arguments or more, and are applied pair by pair.
FOLDED = frozenset({"min", "max", "hypot"})
