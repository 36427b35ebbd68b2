"""A release that gives a replaced variable away says so, and an ordinary one says nothing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mixarray as mx
from mixarray.imputation.planning.closeness import ClosenessCheck
from mixarray.imputation.planning.exact_relations import find_exact_relation

pytestmark = pytest.mark.filterwarnings("error::mixarray.MixarrayWarning")


@pytest.fixture(scope="module")
def households():
    rng, n = np.random.default_rng(1), 600
    return pd.DataFrame(
        {
            "region": rng.choice(list("abcd"), n),
            "age": rng.integers(18, 90, n),
            "assets": rng.lognormal(11, 1.5, n).round(),
            "income": rng.lognormal(10, 1, n).round(),
            "noise": rng.normal(size=n),
            "debt": (rng.lognormal(10, 1, n) * (rng.random(n) < 0.7)).round(),
        }
    )


def hidden(n):
    return np.random.default_rng(2).normal(size=n)


GIVEAWAYS = {
    "difference": (lambda d: d.assets - d.debt, "'debt'. From 'assets', 'other'"),
    "with gaps": (lambda d: (d.assets - d.debt).mask(d.index % 7 == 0), "'assets', 'other'"),
    "sum": (lambda d: d.assets + d.income + d.debt, "From 'assets', 'income', 'other'"),
    "rounded ratio": (lambda d: (d.debt / d.income).round(3), "From 'income', 'other'"),
    "share": (lambda d: 100 * d.debt / (d.debt + d.assets), "'debt'. From 'assets', 'other'"),
    "mixed": (lambda d: (d.assets - d.debt) / d.income, "From 'assets', 'income', 'other'"),
    "rank": (lambda d: d.debt.rank(), "'debt'. From 'other'"),
    "monotone": (lambda d: -np.arctan(d.debt / 1e4), "'debt'. From 'other'"),
    "rate by group": (
        lambda d: d.debt * d.region.map({"a": 0.1, "b": 0.3, "c": 0.2, "d": 0.5}),
        "in a subgroup, by 'region'. From 'other'",
    ),
    "one group": (
        lambda d: d.assets - d.debt * np.exp(hidden(len(d)) * (d.region != "c")),
        "by 'region'. From 'assets', 'other'",
    ),
}


@pytest.mark.parametrize("kind", GIVEAWAYS)
def test_the_variables_that_determine_a_replaced_one_are_named(households, kind):
    make, message = GIVEAWAYS[kind]
    with pytest.warns(mx.MixarrayWarning, match=message) as seen:
        mx.synthesize(households.assign(other=make), ["debt"], m=1, seed=1)
    assert len(seen) == 1


ORDINARY = {
    "correlation of 0.99": lambda d: d.debt * np.exp(0.14 * hidden(len(d))),
    "has any": lambda d: d.debt > 0,
    "bands": lambda d: pd.cut(d.debt, [-1, 0, 1e4, 3e4, 1e5, np.inf]).astype(str),
    "sum with an unknown part": lambda d: d.debt + np.exp(10 + hidden(len(d))),
    "constant": lambda d: 1.0,
    "empty": lambda d: np.nan,
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_strong_predictors_raise_no_alarm(households, kind):
    release = mx.synthesize(households.assign(other=ORDINARY[kind]), ["debt"], m=2, seed=1)
    assert (release.debt == households.debt.to_numpy()).where(release.debt > 0, 0).mean() < 0.01


def test_the_remedies_silence_the_warning(households):
    data = households.assign(worth=households.assets - households.debt)
    release = mx.synthesize(data, ["debt"], derived={"worth": "assets - debt"}, seed=1)
    assert (release.worth == release.assets - release.debt).all()
    assert "worth" not in mx.synthesize(data.drop(columns="worth"), ["debt"], seed=1)


def test_ignored_and_lazy_variables_count_before_anything_is_drawn(households):
    data = mx.read(households.assign(worth=households.assets - households.debt)).chunk(unit=250)
    with pytest.warns(mx.MixarrayWarning, match="From 'assets', 'worth'"):
        assert mx.synthesize(data, ["debt"], ignore="worth", seed=1).debt.chunks


def test_only_the_replaced_units_count(households):
    young = households.age < 50
    data = households.assign(copy=households.income.where(young, 0))
    mx.synthesize(data, ["income"], where="age >= 50", seed=1)
    with pytest.warns(mx.MixarrayWarning, match="'income'. From 'copy'"):
        mx.synthesize(data, ["income"], where="age < 50", seed=1)


def test_categories_and_counts(households):
    data = households[["age", "noise"]].assign(
        stage=pd.cut(households.age, [0, 30, 65, 99], labels=["young", "adult", "old"])
    )
    with pytest.warns(mx.MixarrayWarning, match="'stage'. From 'age'"):
        mx.synthesize(data, ["stage"], m=1, seed=1)
    rng = np.random.default_rng(1)
    homes = pd.DataFrame({"adults": rng.integers(1, 4, 300), "children": rng.poisson(1.5, 300)})
    with pytest.warns(mx.MixarrayWarning, match="From 'adults', 'persons'"):
        mx.synthesize(homes.assign(persons=homes.sum(axis=1)), ["children"], m=1, seed=1)
    worked = rng.random(300) < 0.6
    mx.synthesize(homes.assign(then=worked, now=worked ^ (rng.random(300) < 0.08)), "now", seed=1)


@pytest.mark.parametrize("seed", range(10))
def test_a_rare_category_is_not_settled_by_a_constant_or_a_strong_predictor(seed):
    rng = np.random.default_rng(seed)
    level = rng.normal(size=400)
    noisy = level + 0.3 * rng.normal(size=400)
    x = np.column_stack([np.ones(400), noisy, noisy > 1.5, level])
    assert find_exact_relation(1.0 * (level > 1.5), x, False, np.zeros(4, bool)) == ([3], None)


def test_panels_are_compared_within_a_year():
    jobs, wage = np.random.default_rng(1).lognormal(3, 1, (2, 200, 3))
    dims = ("unit", "year")
    panel = xr.Dataset({"jobs": (dims, jobs), "wage": (dims, wage), "pay": (dims, jobs * wage)})
    with pytest.warns(mx.MixarrayWarning, match="'jobs'. From 'wage', 'pay'"):
        mx.synthesize(panel, ["jobs"], m=1, seed=1)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_model_that_follows_single_units_is_caught_after_drawing(households, lazy):
    data, method = mx.read(households), mx.imputation.Cart(leaf_size=1)
    with pytest.warns(mx.MixarrayWarning, match="values of 'income' lie at or near their own"):
        mx.synthesize(data.chunk() if lazy else data, {"income": method}, m=2, seed=1).compute()
    mx.synthesize(data, {"income": "cart"}, m=2, seed=1)


def test_a_few_exact_draws_are_too_many_unless_the_model_copies_donors():
    real, other = np.random.default_rng(1).lognormal(size=(2, 1000))
    drawn = np.where(np.arange(1000) < 100, real + 1e-6, other)
    check = ClosenessCheck(real)
    assert check.fails(drawn, copies=False) and not check.fails(drawn, copies=True)
    spike = np.where(np.arange(1000) < 900, 0, real)
    assert not ClosenessCheck(spike).fails((spike > 0) * other, copies=False)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(40, 300), st.integers(3, 8))
def test_any_sum_is_found_and_a_noisy_one_is_not(seed, n, p):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.7, (n, p)) * 10.0 ** rng.integers(-3, 6, p)
    used = sorted(rng.choice(p, 3, replace=False).tolist())
    y = x[:, used] @ (rng.choice([-1, 1], 3) / x[:, used].std(0))
    assert find_exact_relation(y, x, False, np.zeros(p, bool)) == (used, None)
    assert find_exact_relation(y + rng.normal(0, 0.3, n), x, False, np.zeros(p, bool)) is None


def test_debt_in_the_survey_of_consumer_finances(shared):
    scf = pd.read_csv(shared / "data" / "SCFP2019.csv.gz", nrows=10_000).iloc[::5]
    with pytest.warns(mx.MixarrayWarning, match="determine 'DEBT'. From 'ASSET', 'NETWORTH'"):
        mx.synthesize(scf, ["DEBT"], m=1, predictors=["AGE", "INCOME"], ignore="WGT", seed=1)
    mx.synthesize(
        scf[["DEBT", "ASSET", "INCOME", "AGE", "EDUC", "WGT"]], ["DEBT"], m=1, weight="WGT", seed=1
    )
