"""Names in another letter case, and options that are refused when they are given."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixarray as mx

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {"age": RNG.integers(20, 60, 300), "sex": RNG.integers(2, size=300), "pay": RNG.random(300)}
)
POOLED = xr.Dataset({"estimate": 5.0, "lower": 3.0, "upper": 7.0})


def test_a_release_in_capitals_is_compared_whole():
    release = PEOPLE.rename(columns={"pay": "PAY"}).assign(PAY=PEOPLE.pay + 1)
    result = mx.utility(PEOPLE, release, by="SEX", bins={"PAY": 4}, rule="complete")
    assert result["distances"]["ks_distance"].sel(variable="pay") == 1
    assert "sex" in result["conditional"].dims


def test_a_copy_of_complete_data_overlaps_fully():
    estimates = mx.regress(PEOPLE.head(9), "pay ~ age")
    np.testing.assert_allclose(
        mx.interval_overlap(estimates, estimates, rule="complete").overlap, 1
    )


def test_risk_takes_names_in_any_case():
    found = mx.risk(PEOPLE, PEOPLE, keys=["AGE", "Sex"], target="PAY", bins={"Age": 3})
    expected = mx.risk(PEOPLE, PEOPLE, keys=["age", "sex"], target="pay", bins={"age": 3})
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mx.risk(PEOPLE, PEOPLE, keys="age", target="pay", seed=-1), "seed must be"),
        (lambda: mx.risk(PEOPLE, PEOPLE, keys="PAY", target="pay"), "among the keys"),
        (lambda: mx.utility(PEOPLE, PEOPLE, family="binomal"), "binomal"),
        (lambda: mx.utility(PEOPLE, PEOPLE, rule="population_partal"), "population_partal"),
        (lambda: mx.utility(PEOPLE, PEOPLE, df_floor="no"), "df_floor"),
        (lambda: mx.utility(PEOPLE, PEOPLE, rule="simple", bins=np.arange(3)), "bins cannot"),
        (lambda: mx.utility(PEOPLE, PEOPLE, rule="simple", design="pay"), "mx.Design"),
        (lambda: mx.risk(PEOPLE, PEOPLE, keys="age", target="pay", bins=np.arange(3)), "bins can"),
        (lambda: mx.interval_overlap(POOLED, POOLED, rule="partal"), "partal"),
        (lambda: mx.interval_overlap(POOLED, POOLED, level=95), "level"),
    ],
)
def test_a_misspelt_option_is_refused(call, message):
    with pytest.raises(mx.MixarrayError, match=message):
        call()


def test_names_joined_as_in_r_are_warned_of(recwarn):
    mx.risk(PEOPLE, PEOPLE, keys="(age + sex)", target="pay")
    assert not recwarn
    with pytest.warns(mx.MixarrayWarning, match=r"pass keys=\['age', 'sex'\]"):
        mx.risk(PEOPLE, PEOPLE, keys="age + sex", target="pay")
    with pytest.warns(mx.MixarrayWarning, match="by='sex.sex' is read as arithmetic"):
        mx.utility(PEOPLE, PEOPLE, variables="pay", by="sex+sex", rule="complete")
