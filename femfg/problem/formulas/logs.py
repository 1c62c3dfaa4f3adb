"""Arithmetic on signs and logarithms, for formula values outside the range of a float."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.problem.formulas.operations import Operation

type SignAndLog = tuple[Array, Array]

_LOG_TWO = np.log(2.0)
# Floats with a logarithm this small in size have all their digits.
_LOG_RANGE = 700.0


class Wide(NamedTuple):
    """The number sign × exp(log). ``value`` is the nearest float, perhaps 0 or inf."""

    value: Array
    sign: Array
    log: Array


def widen(value: Array) -> Wide:
    """Return a float array with its sign and logarithm."""
    return Wide(value, np.sign(value), np.log(np.abs(value)))


def apply_wide(operation: Operation, arguments: list[Wide]) -> Wide:
    """Apply the operation in floats where they suffice, and in logarithms elsewhere."""
    plain = widen(operation.function(*(argument.value for argument in arguments)))
    if operation.name not in _RULES:
        return plain
    in_range = ((np.abs(a.log) < _LOG_RANGE) | (a.sign == 0) for a in arguments)
    suffices = reduce(np.logical_and, in_range, np.abs(plain.log) < _LOG_RANGE)
    if suffices.all():
        return plain
    sign, log = _RULES[operation.name](*arguments)
    log = np.where(np.isnan(sign), np.nan, log)
    sign = np.where(log == -np.inf, 0.0, sign)
    return Wide(
        np.where(suffices, plain.value, sign * np.exp(log)),
        np.where(suffices, plain.sign, sign),
        np.where(suffices, plain.log, log),
    )


def _negated(a: Wide) -> Wide:
    return Wide(-a.value, -a.sign, a.log)


def _add(a: Wide, b: Wide) -> SignAndLog:
    larger = np.maximum(a.log, b.log)
    gap = np.where(a.log == b.log, 0.0, -np.abs(a.log - b.log))
    factor = np.where(a.sign * b.sign < 0, -np.expm1(gap), 1 + np.exp(gap))
    return np.where(a.log >= b.log, a.sign, b.sign), larger + np.log(factor)


def _power(a: Wide, b: Wide) -> SignAndLog:
    sign = np.where(a.sign < 0, np.power(-1.0, b.value), 1.0)
    return sign, np.where(b.sign == 0, 0.0, b.value * a.log)


def _choose(condition: Array, a: Wide, b: Wide) -> SignAndLog:
    """Take a where the condition is not 0, b where it is, and NaN where it is NaN."""
    sign = np.where(np.isnan(condition), np.nan, np.where(condition != 0, a.sign, b.sign))
    return sign, np.where(condition != 0, a.log, b.log)


def _exceeds(a: Wide, b: Wide) -> Array:
    sign, _ = _add(a, _negated(b))
    return np.where(np.isnan(a.log) | np.isnan(b.log), np.nan, sign > 0)


def _log_cosh(a: Wide) -> Array:
    return np.logaddexp(a.value, -a.value) - _LOG_TWO


def _positive(log: Array) -> SignAndLog:
    return np.ones_like(log), log


def _logarithm(a: Wide) -> SignAndLog:
    result = widen(np.where(a.sign < 0, np.nan, a.log))
    return result.sign, result.log


def _erfc(a: Wide) -> SignAndLog:
    from scipy.special import log_ndtr

    return _positive(_LOG_TWO + log_ndtr(-np.sqrt(2.0) * a.value))


def _linear_near_zero(function: Callable[[Array], Array]) -> Callable[[Wide], SignAndLog]:
    def rule(a: Wide) -> SignAndLog:
        plain = widen(function(a.value))
        return _choose((a.log < -_LOG_RANGE / 2) * 1.0, a, plain)

    return rule


_RULES: dict[str, Callable[..., SignAndLog]] = {
    "+": _add,
    "-": lambda a, b: _add(a, _negated(b)),
    "*": lambda a, b: (a.sign * b.sign, a.log + b.log),
    "/": lambda a, b: (np.where(b.sign < 0, -a.sign, a.sign), a.log - b.log),
    "^": _power,
    "negate": lambda a: (-a.sign, a.log),
    "abs": lambda a: _positive(a.log),
    "sqrt": lambda a: (np.sqrt(a.sign), a.log / 2),
    "cbrt": lambda a: (a.sign, a.log / 3),
    "hypot": lambda a, b: _positive(np.logaddexp(2 * a.log, 2 * b.log) / 2),
    "exp": lambda a: _positive(a.value),
    "log": _logarithm,
    "cosh": lambda a: _positive(_log_cosh(a)),
    "sech": lambda a: _positive(-_log_cosh(a)),
    "erfc": _erfc,
    "max": lambda a, b: _choose(_exceeds(a, b), a, b),
    "min": lambda a, b: _choose(_exceeds(a, b), b, a),
    "where": lambda condition, a, b: _choose(condition.value, a, b),
    **{
        name: _linear_near_zero(getattr(np, name))
        for name in ("sin", "tan", "sinh", "tanh", "arcsin", "arctan", "arcsinh", "expm1", "log1p")
    },
}
