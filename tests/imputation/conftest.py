import numpy as np
import pandas as pd
import pytest

from mixarray.execution.threads import serial_blas


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """As in `impute`. Threads make the peers' small products far slower on a busy machine."""
    with serial_blas():
        yield


def make_people(n=400, seed=3):
    """One variable of each type, all related to `x`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    grades = np.searchsorted([-1, 1], x + rng.logistic(size=n) / 2)
    jobs = np.argmax(np.outer(x, [0, 2, -2]) + rng.gumbel(size=(n, 3)), 1)
    return pd.DataFrame(
        {
            "region": rng.choice(["north", "south", "west"], n),
            "x": x,
            "y": 1 + 2 * x + rng.normal(size=n),
            "pay": np.exp(3 + x + rng.normal(size=n) / 2),
            "children": rng.poisson(np.exp(0.5 + x / 2)),
            "owner": x + rng.normal(size=n) > 0,
            "grade": pd.Categorical.from_codes(grades, ["low", "mid", "high"], ordered=True),
            "job": np.array(["clerk", "chef", "vet"])[jobs],
            "moved": np.datetime64("2020-01-01")
            + np.rint(100 * x + rng.normal(0, 50, n)).astype("m8[D]"),
        }
    )


def with_holes(frame, names, share=0.2, seed=4):
    rng = np.random.default_rng(seed)
    frame = frame.astype({"children": "Int64", "owner": "boolean"})
    return frame.assign(**{n: frame[n].mask(rng.random(len(frame)) < share) for n in names})


@pytest.fixture
def people():
    return make_people()


@pytest.fixture
def holes(people):
    return with_holes(people, people.columns[2:])
