"""Evaluates a vector of expressions on arrays, by CasADi's list of instructions for it.

Arithmetic runs in program.c, which is compiled once for all models. A program that has other
functions runs in NumPy, whose logarithms and exponentials are faster than the C library's. The two
round alike.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from femfg import native
from femfg.arrays import Array
from femfg.symbolic.expression import Expr

_REGISTERS = 64
"""As in program.c."""

type Input = tuple[int, tuple[int, ...]]
"""Where a symbol's values lie: an argument, and the index in its leading axes."""


def _erf(values: Array) -> Array:
    from scipy.special import erf  # It is slow to load, and few formulas need it.

    return np.asarray(erf(values))


def _as_number(test: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *operands: test(*operands).astype(float)


_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "NEG": np.negative,
    "SQ": np.square,
    "TWICE": lambda a: a + a,
    "INV": np.reciprocal,
    "SQRT": np.sqrt,
    "FABS": np.fabs,
    "COPYSIGN": np.copysign,
    "SIGN": np.sign,
    "LT": _as_number(np.less),
    "LE": _as_number(np.less_equal),
    "EQ": _as_number(np.equal),
    "NE": _as_number(np.not_equal),
    "NOT": _as_number(np.logical_not),
    "AND": _as_number(np.logical_and),
    "OR": _as_number(np.logical_or),
    "IF_ELSE_ZERO": lambda test, value: np.where(test, value, 0.0),
}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHERS: dict[str, Callable[..., Array]] = {
    **{n.upper(): getattr(np, n) for n in ("exp", "expm1", "log", "log1p", "floor", "ceil")},
    **{n.upper(): getattr(np, n) for n in _TRIGONOMETRIC},
    **{f"A{n.upper()}": getattr(np, f"arc{n}") for n in (*_TRIGONOMETRIC, "tan2")},
    "POW": np.power,
    "CONSTPOW": np.power,
    "ERF": _erf,
}
_FUNCTIONS = {getattr(ca, f"OP_{name}"): f for name, f in (_ARITHMETIC | _OTHERS).items()}
_COMPILED = {f"OP_{n}": getattr(ca, f"OP_{n}") for n in (*_ARITHMETIC, "CONST", "INPUT", "OUTPUT")}


@cache
def compiled() -> Any | None:
    library = native.tuned(Path(__file__).with_name("program.c"), **_COMPILED)
    return library and native.bind(library, "run", "aaaa")


class Program:
    """The ``outputs`` as a function of some ``symbols``, each of which has an `Input`."""

    def __init__(self, outputs: Expr, symbols: Expr, inputs: Sequence[Input]) -> None:
        function = ca.Function("f", [symbols.sx], [ca.cse(ca.densify(outputs.sx))])
        self._count = len(outputs)
        self._steps: list[tuple[int, int, Sequence[int]]] = []
        constants: list[float] = []
        for k in range(function.n_instructions()):
            operation, operands = function.instruction_id(k), function.instruction_input(k)
            if operation == ca.OP_CONST:
                operands = [len(constants)]
                constants.append(function.instruction_constant(k))
            elif operation == ca.OP_INPUT:
                argument, index = inputs[operands[1]]
                operands = [argument, *index]
            self._steps.append((operation, function.instruction_output(k)[-1], operands))
        self._constants = np.array(constants)
        # An operation of one operand has it twice, and an input's missing indices are zero.
        rows = [
            [operation, target, *rest, rest[0] * (operation != ca.OP_INPUT), 0][:5]
            for operation, target, rest in self._steps
        ]
        self._code = np.array(rows, dtype=np.int64).reshape(-1, 5)
        arithmetic = {operation for operation, *_ in self._steps} <= set(_COMPILED.values())
        self._run = compiled() if arithmetic and function.sz_w() <= _REGISTERS else None

    def __call__(self, arguments: tuple[Array, ...], shape: tuple[int, int]) -> Array:
        """Return an array (outputs, times, points). The arguments broadcast to that ``shape``."""
        out = np.empty((self._count, *shape))
        if self._run is None or not self._run(self._code, self._constants, arguments, out):
            self._interpret(arguments, out)
        return out

    @np.errstate(all="ignore")
    def _interpret(self, arguments: tuple[Array, ...], out: Array) -> None:
        registers: dict[int, Any] = {}
        for operation, target, operands in self._steps:
            if function := _FUNCTIONS.get(operation):
                registers[target] = function(*[registers[operand] for operand in operands])
            elif operation == ca.OP_INPUT:
                registers[target] = arguments[operands[0]][tuple(operands[1:])]
            elif operation == ca.OP_OUTPUT:
                out[target] = registers[operands[0]]
            else:
                assert operation == ca.OP_CONST, f"CasADi's operation {operation} is unknown"
                registers[target] = self._constants[operands[0]]
