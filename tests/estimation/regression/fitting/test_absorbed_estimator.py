"""Absorbed fixed effects give what the same factors give as terms."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mixarray as mx
from tests.estimation.regression.test_families import levels_data

DESIGNS = [
    None,
    mx.Design("w", cluster="firm"),
    mx.Design("w", replicates="rep", method="brr"),
]
MADE = [
    mx.Design("w", cluster="firm", calibrate={"g": {0: 500, 1: 600, 2: 700}}),
    mx.Design("w", cluster="firm", method="bootstrap", replicates=8, seed=1),
]


def firms():
    data, rng = levels_data(), np.random.default_rng(1)
    firm = rng.integers(30, size=900)
    # The firms fall into two sets that share no period.
    period = rng.integers(4, size=900) + 4 * (firm >= 15)
    data = data.assign(firm=("unit", firm), period=("unit", period.astype(str).astype(object)))
    return data.assign(y=data.y + data.firm, side=data.w > 2)


def check_alike(found, expected):
    labels = found.estimand.values
    expected = expected.sel(estimand=labels, estimand2=labels)
    for name in ("estimate", "covariance", "df_complete", "n", "flag"):
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("by", [None, "side"])
@pytest.mark.parametrize("absorb", [["firm"], ["firm", "period"], ["period", "g", "firm"]])
def test_matches_indicators(absorb, by, design):
    data, options = firms(), {"by": by, "design": design}
    terms = " + ".join(f"C({name})" for name in absorb)
    found = mx.regress(data, "y ~ x + z", absorb=absorb, **options)
    check_alike(found, mx.regress(data, f"y ~ x + z + {terms}", **options))


@pytest.mark.parametrize("design", DESIGNS)
def test_gaps_offsets_combinations_and_chunks(design):
    data = firms()
    data = data.assign(x=data.x.where(data.x < 1.5), g=data.g.where(data.z < 1.5))
    options = {"design": design, "offset": "w", "where": "z > -2"}
    found = mx.regress(data.chunk(unit=400), "y ~ x * z", absorb=["firm", "g:side"], **options)
    check_alike(found, mx.regress(data, "y ~ x * z + C(firm) + C(2 * g + side)", **options))


@pytest.mark.parametrize("design", MADE)
def test_under_calibration_and_made_replicates(design):
    data = firms()
    found = mx.regress(data, "y ~ x + z", absorb=["g", "side"], design=design)
    check_alike(found, mx.regress(data, "y ~ x + z + C(g) + C(side)", design=design))


def test_a_panel_absorbs_its_dims():
    rng = np.random.default_rng(0)
    x, y = ((("implicate", "year", "unit"), rng.normal(size=(2, 5, 40))) for _ in range(2))
    data = xr.Dataset({"x": x, "y": y}, {"year": range(5), "unit": range(40)})
    design = mx.Design(cluster="unit")
    found = mx.regress(data, "y ~ x", absorb=["unit", "year"], design=design)
    check_alike(found, mx.regress(data, "y ~ x + C(unit) + C(year)", design=design))


def test_a_term_that_the_effects_explain_is_collinear():
    data = firms()
    data["size"] = np.sqrt(data.firm) + data.g / 7
    found = mx.regress(data, "y ~ size + x", absorb=["firm", "g"])
    assert (found.flag == [mx.Flag.COLLINEAR, 0]).all()
    check_alike(
        found.isel(estimand=[1], estimand2=[1]), mx.regress(data, "y ~ x", absorb=["firm", "g"])
    )
    infinite = mx.regress(
        data.assign(x=data.x.where(data.unit != 3, np.inf)), "y ~ x", absorb=["firm", "g"]
    )
    assert (infinite.flag == mx.Flag.NOT_FINITE).all()


def test_many_effects_outside_the_clusters_warn():
    data = firms().assign(pair=("unit", np.arange(900) // 2))
    with pytest.warns(match="50% of the rows"):
        mx.regress(data, "y ~ x", absorb="pair", design=mx.Design("w"))
    mx.regress(data, "y ~ x", absorb="pair", design=mx.Design("w", cluster="pair"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {}, "needs a term"),
        ("y ~ x", {"family": "poisson"}, "gaussian"),
        ("y ~ x", {"absorb": "frim"}, "firm"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(mx.MixarrayError, match=message):
        mx.regress(firms(), formula, **({"absorb": "firm"} | options))
