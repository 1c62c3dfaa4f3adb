"""Symbolic expressions that NumPy's functions accept. CasADi holds and differentiates them.

So a pointwise formula is written once, with NumPy, and serves for both numbers and symbols.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Expr(NDArrayOperatorsMixin):
    """A scalar, a vector or a matrix at one point. A truth value is 0 or 1."""

    __slots__ = ("_components", "ndim", "sx")

    def __init__(self, sx: Any, ndim: int = 0) -> None:
        self.sx = sx
        self.ndim = ndim
        self._components: list[Expr] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sx.shape[: self.ndim])

    @property
    def is_zero(self) -> bool:
        return bool(self.sx.is_zero())

    @property
    def number(self) -> float | None:
        """The value of a scalar that holds no symbol."""
        return float(self.sx) if self.sx.is_constant() else None

    def __repr__(self) -> str:
        return str(self.sx)

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("a scalar has no components")
        return int(self.sx.size1())

    def _list(self) -> list[Expr]:
        """CasADi's own indexing takes longer than most derivatives do."""
        if not self.ndim:
            raise TypeError("a scalar has no components")
        if self._components is None:
            rows = ca.vertsplit(self.sx) if len(self) > 1 else [self.sx] * len(self)
            self._components = [Expr(row.T, 1) if self.ndim == 2 else Expr(row) for row in rows]
        return self._components

    def __iter__(self) -> Iterator[Expr]:
        return iter(self._list())

    def __getitem__(self, index: int | slice | list[int]) -> Expr:
        components = self._list()
        if isinstance(index, list):
            return concatenate(components[n] for n in index)
        return concatenate(components[index]) if isinstance(index, slice) else components[index]

    def __setitem__(self, index: int, value: Any) -> None:
        components = self._list()
        components[index] = as_expr(value)
        self.sx = concatenate(components).sx

    def __bool__(self) -> bool:
        raise TypeError("a symbol is neither true nor false; choose with numpy.where")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a symbol has no values; make a vector with numpy.stack")

    def sum(self, axis: int | None = None) -> Expr:
        """Add up a vector's components."""
        if self.ndim != 1 or axis != 0:
            raise TypeError("only a vector can be summed, with axis=0")
        return Expr(ca.sum1(self.sx))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **_: Any) -> Any:
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            raise TypeError(f"the function {ufunc.__name__} cannot be differentiated")
        if ufunc.__name__ == "matmul":
            left, right = map(as_expr, inputs)
            product = ca.mtimes(left.sx if left.ndim == 2 else left.sx.T, right.sx)
            ndim = left.ndim + right.ndim - 2
            return Expr(product if left.ndim == 2 else product.T, ndim)
        return _elementwise(_UFUNCS[ufunc.__name__], *inputs)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if function.__name__ not in _FUNCTIONS:
            raise TypeError(f"the function {function.__name__} cannot be differentiated")
        return _FUNCTIONS[function.__name__](*args, **kwargs)


def as_expr(value: Any) -> Expr:
    """Convert a number, an array of numbers, or a list of scalars."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, list | tuple) and not np.iterable(value[0] if value else None):
        return concatenate(value)
    numbers = np.asarray(value, dtype=float)
    return Expr(ca.SX(numbers if numbers.ndim else float(numbers)), numbers.ndim)


def concatenate(parts: Iterable[Any]) -> Expr:
    """Return the vector of some scalars and vectors in a row."""
    matrices = [as_expr(part).sx for part in parts] or [ca.SX(0, 1)]
    return Expr(matrices[0] if len(matrices) == 1 else ca.vcat(matrices), 1)


def symbol(name: str) -> Expr:
    return Expr(ca.SX.sym(name))


def names_in(expression: Expr) -> list[str]:
    """Return the names of its symbols."""
    return [variable.name() for variable in ca.symvar(expression.sx)]


def substitute(expression: Expr, symbols: Expr, values: Any) -> Expr:
    """Replace a vector of symbols."""
    values = as_expr(values)
    values = values.sx if values.ndim else ca.repmat(values.sx, len(symbols))
    return Expr(ca.substitute(expression.sx, symbols.sx, values), expression.ndim)


def jacobian(expression: Expr, symbols: Expr) -> Expr:
    """Return the matrix of the partial derivatives by a vector of symbols."""
    # Reverse mode would multiply by the NaNs of a branch that `where` did not take.
    matrix = ca.jacobian(expression.sx, symbols.sx, {"allow_reverse": False})
    return Expr(matrix, 2)


def entries(matrix: Expr) -> Iterator[tuple[int, int, Expr]]:
    """Yield the row, the column and the value of each entry that is not identically zero."""
    for row, column, value in zip(*matrix.sx.sparsity().get_triplet(), matrix.sx.nonzeros()):  # noqa: B905
        if not value.is_zero():
            yield row, column, Expr(ca.SX(value))


def same(first: Expr, second: Expr) -> bool:
    """Tell whether two expressions are written alike."""
    return first.shape == second.shape and bool(ca.is_equal(first.sx, second.sx, 50))


def _elementwise(function: Callable[..., Any], *inputs: Any) -> Expr:
    operands = [as_expr(value) for value in inputs]
    result = function(*(o.sx if o.sx.is_dense() else ca.densify(o.sx) for o in operands))
    return Expr(result, max(operand.ndim for operand in operands))


def _is_nan(x: Any) -> Any:
    return ca.logic_not(ca.logic_or(x < 1, x > 0))


def _choose(first: Any, a: Any, b: Any) -> Any:
    """As in NumPy, a NaN in either argument is the result."""
    return ca.if_else(ca.logic_or(first, _is_nan(a)), a, b)


def _norm(vector: Expr, axis: int | None = None) -> Expr:
    return np.sqrt((vector * vector).sum(axis))  # type: ignore[return-value]


_UFUNCS: dict[str, Any] = {
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sinh", "cosh", "tanh")},
    **{name: getattr(ca, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "erf")},
    **{name: getattr(ca, name) for name in ("sign", "floor", "ceil", "fabs", "copysign")},
    "add": ca.plus,
    "subtract": ca.minus,
    "multiply": ca.times,
    "divide": ca.rdivide,
    "matmul": ca.mtimes,
    "power": ca.power,
    "absolute": ca.fabs,
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "log2": lambda a: ca.log(a) / math.log(2),
    "log10": lambda a: ca.log(a) / math.log(10),
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "erfc": lambda a: 1 - ca.erf(a),
    "hypot": lambda a, b: ca.if_else(ca.logic_or(a, b), ca.sqrt(a * a + b * b), 0),
    "heaviside": lambda a, b: ca.if_else(a, (1 + ca.sign(a)) / 2, b),
    "maximum": lambda a, b: _choose(a >= b, a, b),
    "minimum": lambda a, b: _choose(a <= b, a, b),
    "less": ca.lt,
    "less_equal": ca.le,
    "greater": ca.gt,
    "greater_equal": ca.ge,
    "equal": ca.eq,
    "not_equal": ca.ne,
    "isnan": _is_nan,
    **dict.fromkeys(("bitwise_and", "logical_and"), ca.logic_and),
    **dict.fromkeys(("bitwise_or", "logical_or"), ca.logic_or),
    **dict.fromkeys(("invert", "logical_not"), ca.logic_not),
}
_FUNCTIONS: dict[str, Any] = {
    "where": lambda *operands: _elementwise(ca.if_else, *operands),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "sum": Expr.sum,
    "norm": _norm,
    "stack": concatenate,
    "zeros_like": lambda a: 0 * a,
    "ones_like": lambda a: 0 * a + 1,
}
