"""A regression as an Estimator: its values under weights, and its influence values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from mixarray.core.dims import REPLICATE
from mixarray.estimation.regression.fitting.model_fits import (
    as_fitted,
    changes_variable,
    covariance_source,
    fit_model,
    for_fitting,
    table_of,
)
from mixarray.estimation.regression.fitting.regression_model import (
    LeastSquares,
    RegressionModel,
    ReplicateLeastSquares,
)
from mixarray.estimation.sample.cells import CellTable, as_table
from mixarray.estimation.sample.sample import Sample
from mixarray.estimation.variance.estimator import Estimator, Fitted, Traits


@dataclass(frozen=True)
class RegressionEstimator(Estimator):
    regression: RegressionModel

    @property
    def names(self) -> Sequence[str]:
        return self.regression.matrix.names

    @property
    def traits(self) -> Sequence[Traits]:
        return [Traits()] * self.regression.count

    def fit(self, sample: Sample) -> Fitted:
        regression, versions = self.regression, sample.versions(self.names)
        if regression.family.is_least_squares:
            reduction = LeastSquares(sample.plan, regression, covariance_source(sample.plan))
            table = as_table(reduction.over(for_fitting(sample, self.names)), tuple(versions))
            changes = partial(self._least_squares_changes, sample, table)
            return as_fitted(table, self.names, regression.scores, changes)
        found = fit_model(regression, sample, self.names)
        table = table_of(found.arrays, versions)
        return as_fitted(
            table, self.names, found.scores, lambda: changes_variable(found.changes(), versions)
        )

    def _least_squares_changes(self, sample: Sample, full: CellTable) -> xr.Variable:
        found = ReplicateLeastSquares(sample.plan, self.regression).over(sample)
        estimate, flag = (full[name].data[..., None] for name in ("estimate", "flag"))
        # A coefficient that is entangled only in a replicate estimates something else there.
        changes = np.where(found["flag"] & ~flag, np.nan, found["estimate"] - estimate)
        return xr.Variable((*full["flag"].dims, REPLICATE), changes)
