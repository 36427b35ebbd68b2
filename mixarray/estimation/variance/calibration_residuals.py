"""Under calibration, the variance is that of the residuals of the influence values u.

The residual is u − B'x, with B from the regression of u on the calibration columns x under the
weights before calibration (Deville and Särndal 1992). Every observation has the part −B'x, inside
the cell or not, which makes it a shared influence.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, ESTIMAND2
from mixarray.estimation.sample.calibration import INVERSE_PRODUCTS
from mixarray.estimation.sample.calibration_columns import CalibrationColumns
from mixarray.estimation.sample.cells import FLAT
from mixarray.estimation.sample.design_inputs import BASE_WEIGHT
from mixarray.estimation.sample.sample import Observations, Sample
from mixarray.estimation.variance.estimator import (
    Influence,
    InfluenceValues,
    SharedInfluence,
    SparseValues,
)
from mixarray.estimation.variance.influence import as_sparse
from mixarray.estimation.variance.influence_totals import cell_totals
from mixarray.execution.blocks import over_dims


def with_residuals(sample: Sample, influence: Influence) -> Influence:
    """The influence values less their fit, if the sample was calibrated."""
    if (columns := sample.plan.calibration) is None:
        return influence
    names = [name for each in influence.shared for name in each.influence.names]
    reading = replace(sample, variables={**influence.variables, **sample.variables})
    dims = (*reading.versions([*influence.names, *names]), FLAT, ESTIMAND, ESTIMAND2)
    products = _products(sample, columns, influence, dims)
    for part in influence.shared:
        outside = _products(sample.whole(), columns, part.influence, dims)
        products = products + over_dims(part.slopes.compute(), dims) @ outside
    inverse = over_dims(sample.design_variables[INVERSE_PRODUCTS], dims[:-2])
    slopes = -np.nan_to_num(products, posinf=0, neginf=0) @ inverse
    single = [dim for dim, size in zip(dims[:-3], slopes.shape, strict=False) if size == 1]
    fit = Influence([], columns.width, partial(_column_values, columns))
    shared = SharedInfluence(fit, xr.Variable(dims, slopes).squeeze(single))
    return replace(influence, shared=[*influence.shared, shared])


def _products(
    sample: Sample, columns: CalibrationColumns, influence: Influence, dims: tuple[str, ...]
) -> np.ndarray:
    """Σw·u·x' under the old weights, over `dims`."""
    own = {name: sample.design_variables[name] for name in (*columns.names, BASE_WEIGHT)}
    crossed = replace(
        influence,
        count=influence.count * columns.width,
        values=partial(_times_columns, influence.values, columns),
        variables={**influence.variables, **own},
    )
    totals = over_dims(cell_totals(sample, crossed)[0].compute(), dims[:-1])
    return totals.reshape(*totals.shape[:-1], influence.count, columns.width)


def _column_values(columns: CalibrationColumns, observations: Observations) -> SparseValues:
    shape = observations.block.shape
    codes, numbers = columns.read(observations.block)
    at = [each[codes] for each in columns.columns.T] + list(range(columns.levels, columns.width))
    values = [np.where(codes < 0, np.nan, x) for x in [1.0] * columns.columns.shape[1] + numbers]
    return SparseValues(
        np.stack([np.broadcast_to(each, shape) for each in values]),
        np.stack([np.broadcast_to(each, shape) for each in at], dtype=np.int32),
    )


def _times_columns(
    values: Callable[..., InfluenceValues],
    columns: CalibrationColumns,
    observations: Observations,
    *parameters: np.ndarray,
) -> SparseValues:
    block, weights = observations.block, observations.weights
    own = as_sparse(values(observations, *parameters), block.shape)
    x = _column_values(columns, observations)
    old_over_new = np.where(weights > 0, block.arrays[BASE_WEIGHT] / weights, 0.0)
    return SparseValues(
        ((own.values * old_over_new)[:, None] * x.values).reshape(-1, *block.shape),
        (own.columns[:, None] * np.int32(columns.width) + x.columns).reshape(-1, *block.shape),
    )
