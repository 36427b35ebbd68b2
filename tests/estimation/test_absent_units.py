"""A unit that an implicate lacks changes nothing: each implicate gives what its own rows give."""

import numpy as np
import pytest

import mixarray as mx
from tests.estimation.plain import release
from tests.estimation.test_seam import assert_same_numbers

TOTALS = {"calibrate": {"g": {0: 70, 10: 80, 20: 60}}}
STORED = {"replicates": "r", "method": "bootstrap"}
DESIGNS = {
    "clusters": {"strata": "stratum", "cluster": "cluster"},
    "stages": {"cluster": ["cluster", "unit"], "fpc": [20, 100]},
    "calibrated": {"cluster": "cluster", **TOTALS},
    "raked replicates": {**STORED, **TOTALS, "calibration": "raking"},
    "made and calibrated": {"cluster": "cluster", "method": "jk1", **TOTALS},
}


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_each_implicate_gives_what_its_own_rows_give(name, chunked):
    data, design = release(implicates=2), mx.Design("w", **DESIGNS[name])
    present = np.random.default_rng(1).random(data.x.shape) > 0.2
    padded = data.assign(y=data.y.where(present)).assign_coords(_present=(data.x.dims, present))

    def estimates(data):
        return mx.estimate(data, ["total(y)", "mean(fixed)"], by="stratum", design=design)

    found = estimates(padded.chunk(unit=50) if chunked else padded).compute()
    for k, rows in enumerate(present):
        own = estimates(data.isel(implicate=[k], unit=rows))
        names = ["estimate", "variance", "n"]
        assert_same_numbers(found.isel(implicate=[k])[names], own[names])
