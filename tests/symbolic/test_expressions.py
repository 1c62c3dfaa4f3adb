"""Symbols against the same NumPy code on numbers, and their derivatives against differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femfg.problem.formulas.formula import Formula, evaluate
from femfg.problem.formulas.operations import FUNCTIONS, NONLOCAL
from femfg.symbolic import program
from femfg.symbolic.batch import Batch, Quantity
from femfg.symbolic.expression import concatenate
from femfg.symbolic.table import Kernel, SymbolTable

GIVEN = Quantity()


def on(values):
    """Return a table, a symbol for each row of values, and a batch that holds them."""
    table, region = SymbolTable(), SimpleNamespace(weights=np.ones(values.shape[-1]))
    batch = Batch(np.zeros(values.shape[-2]), region, {GIVEN: values})
    return table, table.vector(GIVEN, *values.shape[:-2]), batch


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - NONLOCAL))
def test_a_formula_has_its_values_and_their_derivative(name):
    arguments = ["q + (q < 9)" if "cosh" in name else "q", "1 - q*a", "-a/q"]
    formula = Formula(f"{name}({', '.join(arguments[: FUNCTIONS[name].arity])}) * q^a", ("q", "a"))
    values = np.random.default_rng(5).uniform(0.1, 0.9, (2, 1, 20))
    table, symbols, batch = on(values)
    value = evaluate(formula.steps, dict(zip("qa", symbols, strict=True)), None)
    found = Kernel(table, concatenate([value, table.gradient(value, symbols, True)]))(batch)
    np.testing.assert_allclose(found[0], formula(q=values[0], a=values[1]), rtol=1e-13)
    for slope, step in zip(found[1:], 1e-7 * np.eye(2)[..., None, None], strict=True):
        above, below = (formula(q=q, a=a) for q, a in (values + step, values - step))
        np.testing.assert_allclose(slope, (above - below) / 2e-7, rtol=1e-5, atol=1e-7)


def _combined(parts):
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "max({}, {})", "min({}, {})"]
    forms += ["({} < {})", "({} >= {} or b)", "(not {} and {})", "where({} != 1, {}, -a)"]
    forms += ["abs({}) * sign({})", "hypot({}, {}^2)", "sqrt({} - {})"]
    return st.builds(str.format, st.sampled_from(forms), parts, parts)


@given(
    text=st.recursive(st.sampled_from(["a", "b", "c", "1.5"]), _combined, max_leaves=12),
    points=st.sampled_from([1, 7, 600]),
)
def test_compiled_arithmetic_is_numpys_to_the_last_bit(text, points):
    # The array is not contiguous, and holds zeros and ties.
    values = np.random.default_rng(1).integers(-3, 4, (points, 2, 3)).T / 3
    table, symbols, batch = on(values)
    value = evaluate(
        Formula(text, tuple("abc")).steps, dict(zip("abc", symbols, strict=True)), None
    )
    assert program.compiled() is not None
    fast = Kernel(table, [value, symbols[0], value])(batch)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "compiled", lambda: None)
        np.testing.assert_array_equal(fast, Kernel(table, [value, symbols[0], value])(batch))


def test_a_branch_that_is_not_taken_spoils_nothing_and_a_nan_is_not_hidden():
    table, (q,), batch = on(np.array([[[-1.0, 4.0]]]))
    root = np.where(q > 0, np.sqrt(q), 0)
    outputs = [root, table.gradient(root, concatenate([q]), True)[0]]
    outputs += [np.maximum(np.sqrt(q), 3), np.maximum(3, np.sqrt(q))]
    wanted = [[0, 2], [0, 0.25], [np.nan, 3], [np.nan, 3]]
    np.testing.assert_array_equal(Kernel(table, outputs)(batch)[:, 0], wanted)


@pytest.mark.parametrize("kind", ["defined", "opaque"])
def test_derivatives_pass_through_held_copies_only_on_request(kind):
    values = np.linspace(0.5, 2, 4)
    table, symbols, batch = on(values[None, None])
    held = table.held(symbols, symbols)
    cube = table.define(held[0] ** 3) if kind == "defined" else table.opaque(lambda m: m**3, held)
    nash, planner = (table.gradient(symbols[0] * cube, symbols, way)[0] for way in (False, True))
    second = table.gradient(nash, symbols, True)[0], table.gradient(planner, symbols, True)[0]
    wanted = [values**3, 4 * values**3, 3 * values**2, 12 * values**2]
    np.testing.assert_allclose(Kernel(table, [nash, planner, *second])(batch)[:, 0], wanted, 1e-5)


def test_code_that_needs_values_is_told_so():
    _, (q,), _ = on(np.ones((1, 1, 1)))
    with pytest.raises(TypeError, match="numpy.where"):
        max(q, 0)
    with pytest.raises(TypeError, match="interp cannot be differentiated"):
        np.interp(q, [0, 1], [0, 1])
