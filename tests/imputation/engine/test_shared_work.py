"""Default models that draw no parameters are fitted once for all the implicates."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mixarray as mx
from mixarray.imputation import Logistic
from mixarray.imputation.engine.shared_work import SharedWork


@pytest.mark.parametrize(("population", "count"), [(False, 1), (True, 4)])
def test_only_fits_without_parameter_draws_are_shared(people, monkeypatch, population, count):
    fits, fit = [], Logistic.fit
    monkeypatch.setattr(Logistic, "fit", lambda *a, **k: fits.append(1) or fit(*a, **k))
    release = mx.synthesize(people[["x", "owner"]], ["owner"], 4, population=population, seed=1)
    assert len(fits) == count
    assert len(np.unique(release.owner, axis=0)) == 4


def test_a_variable_and_its_gaps_have_their_own_fits_in_each_group():
    """The second group has no gap, so both of its logistic models have the same donors."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat([0, 1], 500), "y": 1.0 * (rng.random(1000) < 0.8)})
    data.loc[:199, "y"] = np.nan
    y = mx.synthesize(data, ["y"], by="g", seed=1).y.values
    assert np.isnan(y[:, :500]).mean() == pytest.approx(0.4, abs=0.04)
    assert y[:, 500:].mean() == pytest.approx(data.y[500:].mean(), abs=0.03)


def test_a_copy_in_another_process_makes_the_same_fit():
    work, arrays = SharedWork((1, 1), 0, 0), [np.arange(3.0)]
    first = work.fitted("y", arrays, lambda rng: rng.random())
    assert work.fitted("y", arrays, lambda rng: None) == first
    assert pickle.loads(pickle.dumps(work)).fitted("y", arrays, lambda rng: rng.random()) == first
    assert work.fitted("z", arrays, lambda rng: rng.random()) != first
