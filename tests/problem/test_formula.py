"""Formulas against Python's own arithmetic, exact logarithms, and the messages for faults."""

import decimal
import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from femfg.errors import InputError
from femfg.problem.formulas.formula import Formula

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2*x^2 + 1", 19),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("2**-x**0", 0.5),
        ("12/x/2 - 1 - 1", 0),
        ("-1 % x", 2),
        ("SIN(Pi/2) + Ln(E) + X", 5),
        ("−2×π·x ÷ 1e−1", -60 * math.pi),
        (" x\u00a0+\n\t007 + .5 + 1.", 11.5),
        ("1 < x ≤ 3", 1),
        ("1 < x < 2", 0),
        ("(x > 1) + (x > 2) - (x != 3)", 2),
        ("not x > 4 and x > 5 or x == 3", 1),
        ("x > 1 & x < 2", 0),
        ("x > 5 and log(x - 5) < 1", 0),
        ("x < 5 or log(x - 5) < 1", 1),
        ("where(x > 5, sqrt(x - 5), 7)", 7),
        ("max(0,1) + min(x, 2, 5) + hypot(x, 4, 12)", 16),
        ("heaviside(x - 3) + sign(-x) + floor(x/2)", 0.5),
        ("atan2(x, -x) + arcsin(1) + acos(0)", 1.75 * math.pi),
        ("sech(x) + erf(0.3) + log10(1000)", 1 / math.cosh(3) + math.erf(0.3) + 3),
        ("9**9**9", math.inf),
        ("1/(x - 3)", math.inf),
        ("(-x)^0.5", math.nan),
        ("sqrt(-x) > 1", math.nan),
        ("where(sqrt(-x), 1, 2)", math.nan),
        ("+".join(["x"] * 4000), 12000),
        ("abs(" * 100 + "x" + ")" * 100, 3),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, expected):
    assert Formula(text)(x=3) == pytest.approx(expected, rel=1e-14, nan_ok=True)


def test_result_is_a_new_array_in_the_shape_of_all_arguments():
    x = np.arange(3.0)
    for evaluate in (Formula("2"), Formula("2").log):
        assert evaluate(x=x, y=np.zeros((2, 1)), t=0).shape == (2, 3)
    Formula("x")(x=x)[:] = 9
    assert x.tolist() == [0, 1, 2]


def test_variables():
    formula = Formula("exp(X) * t")
    assert formula.variables == {"x", "t"}
    with pytest.raises(InputError, match="uses t"):
        formula(x=1)


def test_a_formula_can_be_sent_between_ranks():
    formula = pickle.loads(pickle.dumps(Formula("0 < sech(x) < 1")))
    assert formula == Formula("0 < sech(x) < 1")
    assert formula(x=1) == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(-2000*x^2)", -8000),
        ("3*exp(-2000*x^2)/sqrt(pi)", math.log(3 / math.sqrt(math.pi)) - 8000),
        ("exp(-1000*x) + 2*exp(-2000) - exp(-3000)", math.log(3) - 2000),
        ("2*sech(1000*x)^2", math.log(8) - 4000),
        ("1/cosh(1000*x)^2", math.log(4) - 4000),
        ("1/(1 + exp(1000*x))", -2000),
        ("e^(-1000*x) * (x > 0)", -2000),
        ("(-exp(-1000*x))^2", -4000),
        ("sqrt(exp(-740))", -370),
        ("max(exp(-1000*x), 0, exp(-3000), -1)", -2000),
        ("min(exp(-1000*x), exp(-3000))", -3000),
        ("where(x > 0, tanh(exp(-1000*x)), log(-1))", -2000),
        ("exp(1000*x) * exp(-1000*x)", 0),
        ("erfc(500*x)", -1e6 - math.log(1000 * math.sqrt(math.pi)) - 5e-7),
        ("exp(-1000*x) * (x < 0)", -math.inf),
        ("(x - 2)^2 + 0", -math.inf),
        ("0.1*x - 0.2", -math.inf),
        ("-exp(-1000*x)", math.nan),
        ("max(sqrt(-x), 1)", math.nan),
    ],
)
def test_logarithms(text, expected):
    assert Formula(text).log(x=2) == pytest.approx(expected, rel=1e-14, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (" ", "empty"),
        (3, "must be text"),
        ("1 + 2x", "at character 6 of '1 + 2x'. For a product write 2*x"),
        ("x(1 - x)", "write x*("),
        ("xy", "Write x*y"),
        ("0,5*x", "decimal comma"),
        ("exp(-0,5*x)", "decimal comma"),
        ("max(x, 0,5)", "decimal comma"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("x + w", "unknown name 'w' at character 5"),
        ("sin^2(x)", "sin(x)^2"),
        ("atan2(x)", "takes 2 arguments, not 1"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("2*(x + 1", "never closed at character 3"),
        ("x + 1)", "no matching"),
        ("x +", "missing after '+'"),
        ("|x|", "abs("),
        ("x²", "SUPERSCRIPT TWO"),
        ("х + 1", "CYRILLIC"),
        ("np.sin(x)", "without a prefix"),
        ("1 if x > 0 else 0", "where("),
        ("x = 1", "=="),
        ("1e999", "outside the range"),
        ("1e-999", "outside the range"),
        ("open('file')", "unexpected character"),
        ("(" * 101 + "x" + ")" * 101, "100 levels"),
        ("-" * 5000 + "x", "100 levels"),
        ("2^" * 4000 + "x", "100 levels"),
        ("x" + "+1" * 5000, "limit is 10000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_named(text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Formula(text)


def expressions(leaves, patterns):
    def combine(inner):
        return st.builds(str.format, st.sampled_from(patterns), inner, inner)

    return st.recursive(st.sampled_from(leaves), combine, max_leaves=8)


@settings(max_examples=150)
@given(
    expressions(
        ["x", "y", "two"],
        ["{}+{}", "{}-{}", "{}*{}", "{}/{}", "({})*-{}", "-{}**two", "{}**-two", "({}<{})"],
    )
)
def test_precedence_is_pythons(text):
    names = {"x": 0.7, "y": -1.3, "two": 2.0}
    formula = Formula(text.replace("**", "^").replace("two", "2"))
    try:
        expected = float(eval(text, names))
    except (ZeroDivisionError, OverflowError):
        return
    assert formula(x=0.7, y=-1.3) == pytest.approx(expected, rel=1e-12, abs=1e-12)


@settings(max_examples=100)
@given(
    expressions(
        ["x", "exp(-900*x)", "exp(-247*x)", "exp(500*x)", "exp(-x)"],
        ["({}+{})", "{}*{}", "{}/({})", "sqrt({})", "({})**3", "max({}, {})", "min({}, {})"],
    )
)
def test_logarithm_agrees_with_decimal_arithmetic(text):
    with decimal.localcontext(Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX):
        names = {"x": decimal.Decimal(3), "exp": decimal.Decimal.exp, "sqrt": decimal.Decimal.sqrt}
        expected = float(eval(text, names).ln())
    assert Formula(text).log(x=3) == pytest.approx(expected, rel=1e-12, abs=1e-10)


WORDS = [*"xyte019.,+-*/^%()<>=| ", "sin(", "max(", "where(", "not ", " and ", "exp(", "1e308"]


@settings(max_examples=300)
@given(st.text(max_size=12) | st.lists(st.sampled_from(WORDS), max_size=8).map("".join))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        formula = Formula(text)
    except InputError as error:
        assert "character" in str(error) or "empty" in str(error)
    else:
        x = np.array([-1.0, 0.0, 2.0])
        assert formula(x, x, 0).shape == formula.log(x, x, 0).shape == (3,)
