import inspect
from dataclasses import fields
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixarray as mx
from mixarray.imputation import Bootstrap, Cart, Discrete, Logistic, Normal, Pmm, TwoPart
from mixarray.imputation.models import METHODS, MethodName
from mixarray.imputation.planning.shared_arguments import SharedArguments


@pytest.mark.parametrize("call", [mx.impute, mx.synthesize])
def test_both_calls_take_every_shared_argument(call):
    assert {f.name for f in fields(SharedArguments)} <= set(inspect.signature(call).parameters)


def test_the_type_of_a_method_lists_the_methods():
    assert set(get_args(MethodName)) == set(METHODS)


@pytest.mark.parametrize(
    ("model", "option"),
    [
        (Normal, "select"),
        (Normal, "integer"),
        (Normal, "kde"),
        (Pmm, "scores"),
        (Discrete, "nominal"),
        (Logistic, "parameter_draws"),
        (Bootstrap, "parameter_draws"),
        (Cart, "parameter_draws"),
    ],
)
def test_a_word_is_not_taken_for_true(model, option):
    with pytest.raises(mx.MixarrayError, match=f"{option} .*true or false"):
        model(**{option: "no"})


def test_names_in_another_letter_case(people):
    def release(case):
        return mx.synthesize(
            people,
            {case("pay"): "normal", case("y"): None},
            m=2,
            by=case("region"),
            predictors={case("y"): [case("x")]},
            ignore=case("mov*"),
            where=case("x > -1"),
            only_if={case("y"): case("owner")},
            seed=1,
        )

    xr.testing.assert_equal(release(str.upper), release(str.lower))
    frame = pd.DataFrame({"REGION": ["north", "west"] * 9})
    assert list(mx.synthesize(people, "y", frame=frame, seed=1).data_vars) == ["region", "y"]
    with pytest.raises(mx.MixarrayError, match="no variable 'Pay'"):
        mx.synthesize(people.assign(PAY=1.0), ["Pay"])


def test_a_stacked_frame_is_implicates(holes):
    filled = mx.impute(holes[["x", "y"]], m=2, seed=1)
    stacked = filled.to_dataframe().reset_index().rename(columns={"implicate": ".imp"})
    stacked = stacked.rename(columns={"unit": ".id"})
    with pytest.raises(mx.MixarrayError, match=r"implicates already.*mx.read"):
        mx.synthesize(stacked, ["y"])
    release = mx.synthesize(mx.read(stacked, rule="missing"), ["y"], m=3, seed=1)
    assert dict(release.y.sizes) == {"nest": 2, "implicate": 3, "unit": 400}


def test_full_synthesis_without_parameter_draws_is_simple(people):
    fitted = Normal(parameter_draws=False)
    release = mx.synthesize(people, {"x": fitted, "y": fitted}, m=20, size=800, seed=1)
    assert (release.attrs["rule"], release.attrs["size_ratio"]) == ("simple", 2)
    expected = people.y.std() / 20 * np.sqrt(1 + 1 / (2 * 20))
    assert mx.tabulate(release, "mean(y)").std_error.item() == pytest.approx(expected, rel=0.03)
    assert mx.synthesize(people, {"y": fitted}, seed=1).attrs["rule"] == "partial"


@pytest.mark.parametrize(
    ("x", "options"),
    [("normal", {}), (TwoPart(size=Normal(parameter_draws=False)), {}), (None, {"n": 2})],
)
def test_full_synthesis_that_no_rule_covers_warns(people, x, options):
    fitted = Normal(parameter_draws=False)
    later = "y" if options else None
    with pytest.warns(mx.MixarrayWarning, match="only if every model draws its parameters"):
        mx.synthesize(people, {"x": x or fitted, "y": fitted}, size=50, second_stage=later, seed=1)


def test_derived_groups_keep_their_labels_through_both_steps():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(50, 9, 200), "bmi": rng.normal(27, 4, 200)})
    frame.loc[::5, "bmi"] = np.nan
    filled = mx.impute(frame, m=2, derived={"band": "cut(bmi, [25, 30])"}, seed=0)
    for data in (filled, mx.synthesize(filled, ["bmi"], m=2, seed=1)):
        assert list(data["band"].attrs["labels"]) == ["under 25", "25 to under 30", "30 and over"]
        assert (data["band"] == 1 + (data["bmi"] >= 25) + (data["bmi"] >= 30)).all()
