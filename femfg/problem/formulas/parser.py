"""From the text of a formula to the steps of a stack machine, by precedence climbing."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import NamedTuple, NoReturn

from femfg.errors import InputError, suggestion
from femfg.problem.formulas.operations import (
    COMPARISONS,
    FOLDED,
    FUNCTIONS,
    OPERATORS,
    Operation,
    comparison,
)

# Push a number, push a variable, or replace the top of the stack.
type Step = float | str | Operation

MAX_LENGTH = 10_000
MAX_DEPTH = 100

VARIABLES = ("x", "y", "z", "t", "lon", "lat")
_CONSTANTS = {"pi": math.pi, "e": math.e}
RESERVED = frozenset({*VARIABLES, *_CONSTANTS, *FUNCTIONS, "and", "or", "not"})

_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(COMPARISONS, _COMPARE),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%", _PRODUCT),
    "^": _POWER,
}
_SPELLINGS = {
    **dict.fromkeys("−–‐‑‒", "-"),
    **dict.fromkeys("×·⋅∙∗", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    "**": "^",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "π": "pi",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
_HINTS = {
    **dict.fromkeys("[]{}", "group with round brackets"),
    **dict.fromkeys("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "write a power as x^2"),
    **dict.fromkeys("?:", "write a choice as where(condition, a, b)"),
    **dict.fromkeys("!~", "write a negation as 'not'"),
    "=": "give only the right-hand side, and compare with ==, <= or >=",
    ".": "write a function without a prefix, as sin(x), and a number as 0.5",
    "√": "write sqrt(...)",
    "\\": "write plain text, not LaTeX",
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−–‐‑‒]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*|π)"
    r"|(?P<symbol>\*\*|&&|\|\||[<>=!]=|[-+*/%^<>(),])"
    r"|(?P<other>[^\s\u200b\ufeff])"
)


class _Token(NamedTuple):
    kind: str
    word: str
    start: int
    written: str


def parse(text: str, names: tuple[str, ...] | None = ()) -> tuple[Step, ...]:
    """Return the formula's steps in postfix order, or raise ``InputError``.

    ``names`` are further variables, in lower case. With None, any word is one.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    parser = _Parser(text, names)
    if parser.next.kind == "end":
        raise InputError("the formula is empty")
    parser.expression(0)
    if parser.next.kind != "end":
        parser.fail_after_value()
    return tuple(parser.steps)


class _Parser:
    def __init__(self, text: str, names: tuple[str, ...] | None) -> None:
        self.text, self.names = text, names
        self.steps: list[Step] = []
        self.depth = 0
        self.index = 0
        self.tokens = [self.token(match) for match in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text), ""))

    def token(self, match: re.Match[str]) -> _Token:
        written, kind = match[0], str(match.lastgroup)
        word = _SPELLINGS.get(written, written.lower())
        if word in _PRECEDENCE:
            kind = "symbol"
        token = _Token(kind, word, match.start(), written)
        if kind == "other":
            name = "" if written.isascii() else f" ({unicodedata.name(written, 'unnamed')})"
            self.fail(token, f"unexpected character {written!r}{name}", _HINTS.get(written, ""))
        return token

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def expression(self, weakest: int) -> None:
        """Read a value and every operator after it that binds at least as tightly as this."""
        if self.depth > MAX_DEPTH:
            self.fail(self.next, f"more than {MAX_DEPTH} levels of nesting")
        self.depth += 1
        self.value(weakest)
        while (level := _PRECEDENCE.get(self.next.word, -1)) >= weakest:
            if level == _COMPARE:
                symbols = []
                while self.next.word in COMPARISONS:
                    symbols.append(self.take().word)
                    self.expression(_SUM)
                self.steps.append(comparison(symbols))
            else:
                operator = OPERATORS[self.take().word]
                # A power groups from the right, and its exponent may have a sign.
                self.expression(_SIGN if level == _POWER else level + 1)
                self.steps.append(operator)
        self.depth -= 1

    def value(self, weakest: int) -> None:
        token = self.take()
        if token.kind == "number":
            self.number(token)
        elif token.word == "not":
            if weakest > _NOT:
                self.fail(token, "'not' follows an operator", "write (not ...)")
            self.expression(_NOT)
            self.steps.append(OPERATORS["not"])
        elif token.kind == "name":
            self.name(token)
        elif token.word in ("+", "-"):
            self.expression(_SIGN)
            if token.word == "-":
                self.steps.append(OPERATORS["negate"])
        elif token.word == "(":
            self.expression(0)
            self.close(token)
        elif token.kind == "end":
            self.fail(token, f"a value is missing after {self.tokens[-2].written!r}")
        else:
            hint = "write an absolute value as abs(...)" if token.written == "|" else ""
            self.fail(token, f"a value is missing before {token.written!r}", hint)

    def number(self, token: _Token) -> None:
        digits = "".join(_SPELLINGS.get(character, character) for character in token.word)
        number = float(digits)
        if math.isinf(number) or (number == 0 and digits.partition("e")[0].strip("0.")):
            self.fail(token, "a number is outside the range 1e-323 to 1e308", "write it as 10^n")
        self.steps.append(number)

    def name(self, token: _Token) -> None:
        if token.word in VARIABLES or token.word in (self.names or ()):
            self.steps.append(token.word)
        elif token.word in _CONSTANTS:
            self.steps.append(_CONSTANTS[token.word])
        elif token.word in FUNCTIONS:
            self.call(token)
        elif self.names is None and self.next.word != "(":
            self.steps.append(token.word)
        else:
            values = [*VARIABLES, *(self.names or ()), *_CONSTANTS]
            if self.next.word == "(":
                cause, hint = "function", suggestion(token.word, sorted(FUNCTIONS))
            elif re.fullmatch("(x|y|z|t|pi){2,3}", token.word):
                cause, hint = "name", f"write {'*'.join(re.findall('pi|.', token.word))}"
            elif token.word == "q":
                cause, hint = "name", "only a price, a mobility or a given velocity may use q"
            else:
                cause, hint = "name", suggestion(token.word, values)
            self.fail(token, f"unknown {cause} {token.written[:40]!r}", hint)

    def call(self, token: _Token) -> None:
        function, name = FUNCTIONS[token.word], token.word
        if self.next.word != "(":
            example = f"{name}(x)^2" if self.next.word == "^" else f"{name}(x)"
            self.fail(token, f"{name} needs its argument in brackets", f"write {example}")
        opening = self.take()
        self.expression(0)
        count, tight_comma = 1, None
        while self.next.word == ",":
            if self.between_digits(comma := self.take()):
                tight_comma = comma
            self.expression(0)
            count += 1
        self.close(opening)
        folded = function.name in FOLDED
        if count > function.arity and tight_comma is not None:
            # max(x, 0,5) must not pass for the largest of three numbers.
            hint = "write 0.5, not 0,5" + (", or put a space after the comma" if folded else "")
            self.fail(tight_comma, "this looks like a decimal comma", hint)
        if count < function.arity or (count > function.arity and not folded):
            wanted = f"{function.arity} argument{'s' * (function.arity > 1)}{' or more' * folded}"
            self.fail(token, f"{name} takes {wanted}, not {count},")
        self.steps += [function] * (count - function.arity + 1)

    def close(self, opening: _Token) -> None:
        if self.next.kind == "end":
            self.fail(opening, "'(' is never closed")
        if self.next.word != ")":
            self.fail_after_value()
        self.take()

    def between_digits(self, comma: _Token) -> bool:
        return bool(re.fullmatch("[0-9],[0-9]", self.text[comma.start - 1 : comma.start + 2]))

    def fail_after_value(self) -> NoReturn:
        before, token = self.tokens[self.index - 1], self.next
        if token.word == ")":
            self.fail(token, "')' has no matching '('")
        if token.word == ",":
            if self.between_digits(token):
                self.fail(token, "this looks like a decimal comma", "write 0.5, not 0,5")
            self.fail(token, "a comma stands outside a function's arguments")
        if token.word == "if":
            self.fail(token, "unexpected 'if'", _HINTS["?"])
        left, right = before.written[:40], token.written[:40]
        hint = f"for a product write {left}*{right}"
        if before.kind == token.kind == "number" or token.word == "not":
            hint = ""
        self.fail(token, f"an operator is missing between {left!r} and {right!r}", hint)

    def fail(self, token: _Token, cause: str, hint: str = "") -> NoReturn:
        start, end = max(token.start - 30, 0), token.start + 30
        excerpt = "..." * (start > 0) + self.text[start:end] + "..." * (end < len(self.text))
        message = f"{cause} at character {token.start + 1} of {excerpt!r}"
        raise InputError(f"{message}. {hint[0].upper()}{hint[1:]}" if hint else message)
