"""Reading formulas, and each thing that mixarray relies on in formulaic."""

import builtins
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mixarray as mx
from mixarray.estimation.regression.formula import factor_code
from mixarray.estimation.regression.formula import formulaic_adapter as adapter
from mixarray.estimation.regression.formula.formulas import check_whitelisted
from tests.estimation.regression.test_regress import table


def test_formulaic_still_takes_the_variables_behind_a_dot_from_the_context():
    left, right = (adapter.read_side("y ~ . + log(x)", side, ["z"]) for side in (False, True))
    assert left == [[("y", "lookup")]]
    assert right == [[("1", "literal")], [("z", "lookup")], [("log(x)", "python")]]


def test_formulaic_still_marks_stateful_transforms_and_keeps_their_state():
    assert adapter.keeps_state("center") and not adapter.keeps_state("log")
    state = {}
    adapter.run_python("center(x)", {"x": pd.Series([1.0, 3])}, state)
    assert adapter.run_python("center(x)", {"x": pd.Series([7.0])}, state).tolist() == [5]


def test_formulaic_still_describes_columns_in_its_metadata():
    x = {"x": pd.Series(np.arange(9.0))}
    spline = adapter.run_python("bs(x, df=4, include_intercept=True)", x, {})
    assert adapter.describe_columns("s", spline) == (("s[0]", "s[1]", "s[2]", "s[3]"), True)
    powers = adapter.run_python("poly(x, 2)", x, {})
    assert adapter.describe_columns("p", powers) == (("p[1]", "p[2]"), False)


def test_formulaic_still_shows_how_it_codes_each_term():
    found = adapter.full_rank_products([(), ("a", "b")], {"a": True, "b": True})
    assert [product for _, product in found] == [[], [("b", True)], [("a", True), ("b", False)]]


@pytest.mark.parametrize(
    "formula", ["Y ~ X:C(K, Treatment(reference=2)) + log(`Net Worth`) + I(H == 'u')", "Y ~ . - Z"]
)
def test_names_in_another_letter_case(formula):
    rows = table()[["y", "x", "z", "k", "h", "net worth"]].assign(Reference=table().z ** 3)
    lower = formula.lower().replace("c(k, t", "C(k, T").replace(" i(", " I(")
    xr.testing.assert_allclose(mx.regress(rows, formula), mx.regress(rows, lower))


def test_a_name_that_two_variables_could_mean_is_refused():
    with pytest.raises(mx.MixarrayError, match="no variable 'Ab'"):
        mx.regress(table().assign(ab=1, AB=2), "y ~ Ab")


@pytest.mark.parametrize(
    ("term", "options", "ignored"),
    [
        ("scale(x)", {"by": "h"}, "ignoring by"),
        ("center(x):z", {"where": "x > 0"}, "ignoring where"),
        ("I(standardize(x)**2)", {"design": mx.Design("z")}, "ignoring the weights"),
        ("scale(x, center=1)", {"by": "h"}, "ignoring by"),
        ("bs(x, df=4)", {"where": "x > 0"}, "ignoring where"),
        ("scale(x)", {"design": mx.Design("1", cluster="k")}, None),
        ("scale(x, center=1, scale=2) + poly(z, 2, raw=True)", {"by": "h"}, None),
        ("bs(x, df=4)", {"design": mx.Design("z")}, None),
    ],
)
def test_a_transform_says_what_it_ignores(term, options, ignored):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mx.regress(table(), f"y ~ {term}", **options)
    assert [ignored in str(each.message) for each in caught] == ([True] if ignored else [])


@pytest.fixture
def evaluated(monkeypatch):
    """All the code that formulaic or mixarray hands to `eval`."""
    found, real = [], builtins.eval

    def watched(code, *scopes):
        if sys._getframe(1).f_globals["__name__"].startswith(("formulaic", "mixarray")):
            found.append(code)
        return real(code, *scopes)

    monkeypatch.setattr(builtins, "eval", watched)
    return found


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(z) ~ I(-x**2 / 3 + k % 2 - k // 3) + I(~(x > 0) & (h != 'u') | (k <= 1))",
        "center(y) ~ bs(x, knots=[0, 1]) + poly(center(z), 2):h + scale(k, center=1)",
        "y ~ C(g, Treatment('b')) * np.where(x > 0, x, 0) + C(k, contr.sum) + offset(log(z))",
        "y ~ C(k // 2, contr.poly, levels=(2, 0, 1)) + cr(x, df=3, constraints='center')",
        "log(`net worth`) ~ . - `a.b`",
    ],
)
def test_a_whitelisted_formula_gives_pythons_numbers_and_never_runs_as_python(
    formula, evaluated, monkeypatch
):
    check_whitelisted(formula)
    found = mx.regress(table(), formula)
    mx.predict(table(), formula, at={"x": 0})
    assert not evaluated
    monkeypatch.setattr(factor_code, "is_whitelisted", lambda tree: False)
    xr.testing.assert_identical(found, mx.regress(table(), formula))
    assert evaluated


@pytest.mark.parametrize(
    "formula", ["center(np.ones(3)) ~ x", "{np.ones(3).sum()} ~ .", "y ~ {np.ones(3).sum()} + `~`"]
)
def test_nothing_runs_before_the_whitelist_refuses_it(formula, evaluated):
    with pytest.raises(mx.MixarrayError, match="not allowed"):
        check_whitelisted(formula)
    assert not evaluated


def test_columns_with_the_names_of_modules_and_keywords():
    rows = table().rename(columns={"z": "np", "x": "contr", "count": "in"})
    found = mx.regress(rows, "y ~ np.log(np) + contr + C(k, contr.sum) + IN")
    expected = mx.regress(table(), "y ~ log(z) + x + C(k, contr.sum) + count")
    assert_allclose(found.estimate, expected.estimate)


def test_long_formulas():
    x = np.random.default_rng(0).normal(size=(400, 151))
    rows = pd.DataFrame(x).add_prefix("x")
    terms = " + ".join(rows.columns[1:])
    expected = np.linalg.lstsq(x[:, 1:], x[:, 0])[0]
    assert_allclose(mx.regress(rows, f"x0 ~ 0 + {terms}").estimate, expected)
    total = x[:, 1:].sum(1)
    assert_allclose(
        mx.regress(rows, f"x0 ~ 0 + I({terms})").estimate, total @ x[:, 0] / (total @ total)
    )
    for count in (250, 3000):
        with pytest.raises(mx.MixarrayError, match="Compute it as a variable"):
            mx.regress(rows, f"x0 ~ I({' + '.join(['x1'] * count)})")
    with pytest.raises(mx.MixarrayError, match="a model may have 2,000"):
        mx.regress(rows, f"x0 ~ ({' + '.join(rows.columns[1:70])})**2")


def test_a_sum_of_conditions_warns_that_it_is_no_count():
    with pytest.warns(mx.MixarrayWarning, match="whether either holds"):
        either = mx.regress(table(), "y ~ I((x > 0) + event + k)")
    with warnings.catch_warnings(action="error"):
        assert_allclose(
            either.estimate, mx.regress(table(), "y ~ I(((x > 0) | event) + k)").estimate
        )
        mx.regress(table(), "y ~ I(1 * (x > 0) + event + (z > 2))")
