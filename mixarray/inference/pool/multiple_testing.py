"""P-values adjusted for the number of tests in a table."""

from functools import partial
from typing import Literal, get_args

import numpy as np
import xarray as xr

from mixarray.inference.pool.cell_blocks import over_cells

Adjustment = Literal["holm", "bonferroni", "fdr"]
ADJUSTMENTS = (*get_args(Adjustment), None)


def adjusted_p_values(p_value: xr.Variable, method: Adjustment) -> xr.Variable:
    """The family is every cell that has a p-value."""
    inputs = {"p_value": (p_value, p_value.dims)}
    return over_cells(partial(_adjust, method), inputs, {"p": dict(p_value.sizes)})["p"]


def _adjust(method: Adjustment, p_value: np.ndarray) -> dict[str, np.ndarray]:
    """Holm's (1979) step-down, Bonferroni's bound, or Benjamini and Hochberg's (1995) step-up."""
    flat = p_value.ravel()
    count = np.count_nonzero(~np.isnan(flat))
    order, rank = np.argsort(flat)[:count], np.arange(1, count + 1)
    if method == "holm":
        ordered = np.maximum.accumulate(flat[order] * (count + 1 - rank))
    elif method == "fdr":
        ordered = np.minimum.accumulate((flat[order] * count / rank)[::-1])[::-1]
    else:
        ordered = flat[order] * count
    adjusted = np.full(len(flat), np.nan)
    adjusted[order] = np.minimum(ordered, 1)
    return {"p": adjusted}
