"""Reading formulas, and each thing that mixarray relies on in formulaic."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mixarray as mx
from mixarray.estimation.regression.formula import formulaic_adapter as adapter
from tests.estimation.regression.test_regress import table


def test_formulaic_still_takes_the_variables_behind_a_dot_from_the_context():
    left, right = adapter.read_sides("y ~ . + log(x)", ["y", "z"])
    assert left == [[("y", "lookup")]]
    assert right == [[("1", "literal")], [("z", "lookup")], [("log(x)", "python")]]


def test_formulaic_still_marks_stateful_transforms_and_keeps_their_state():
    assert adapter.keeps_state("center") and not adapter.keeps_state("log")
    state = {}
    adapter.evaluate("center(x)", {"x": pd.Series([1.0, 3])}, state)
    assert adapter.evaluate("center(x)", {"x": pd.Series([7.0])}, state).tolist() == [5]


def test_formulaic_still_describes_columns_in_its_metadata():
    x = {"x": pd.Series(np.arange(9.0))}
    spline = adapter.evaluate("bs(x, df=4, include_intercept=True)", x, {})
    assert adapter.describe_columns("s", spline) == (("s[0]", "s[1]", "s[2]", "s[3]"), True)
    powers = adapter.evaluate("poly(x, 2)", x, {})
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
