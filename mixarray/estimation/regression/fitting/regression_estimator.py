"""A regression of any family as an Estimator: its values under weights, and its influences."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, REPLICATE
from mixarray.estimation.regression.fitting.fisher_scoring import Scoring
from mixarray.estimation.regression.fitting.level_scoring import LevelScoring, level_scores
from mixarray.estimation.regression.fitting.normal_equations import Arrays, CrossProducts
from mixarray.estimation.regression.fitting.regression_model import (
    CovarianceSource,
    LeastSquares,
    RegressionModel,
    ReplicateLeastSquares,
)
from mixarray.estimation.regression.fitting.solutions import Fit, judged, solve, usable_changes
from mixarray.estimation.sample.cells import FLAT, CellTable, as_table
from mixarray.estimation.sample.sample import Sample, SamplePlan
from mixarray.estimation.variance.estimator import (
    Estimator,
    Fitted,
    Influence,
    InfluenceValues,
    Traits,
)
from mixarray.execution.blocks import internal_name

_MOST_BYTES_LOADED = 2**27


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
        usable = found["defined"] & (found["flag"] & ~flag == 0)
        changes = np.where(usable, found["estimate"] - estimate, np.nan)
        return xr.Variable((*full["flag"].dims, REPLICATE), changes)


class ModelFit(NamedTuple):
    """Arrays over (version, cell, ...)."""

    sample: Sample
    """Without what only the variance needs, and in memory if it is small."""
    versions: Mapping[str, int]
    fit: Fit
    root: np.ndarray
    """Of the information, with a column for each coefficient."""
    arrays: Arrays
    """The `RegressionModel.outputs`."""
    scores: Callable[..., InfluenceValues]
    changes: Callable[[], np.ndarray]
    """Of the coefficients, over (version, cell, replicate, coefficient)."""


def covariance_source(plan: SamplePlan) -> CovarianceSource:
    return "none" if not plan.has_variance else "model" if plan.design is None else "design"


def for_fitting(sample: Sample, names: Sequence[str]) -> Sample:
    """The fit does not read what only the variance needs, unless that varies by version."""
    bare = sample.without_variance()
    return bare if bare.versions(names) == sample.versions(names) else sample


def fit_model(regression: RegressionModel, sample: Sample, names: Sequence[str]) -> ModelFit:
    """`names` are the variables that will be read again, the model's among them."""
    matrix, model, family = regression.matrix, regression.model, regression.family
    sample, source = sample.loaded(names, _MOST_BYTES_LOADED), covariance_source(sample.plan)
    bare, more = for_fitting(sample, matrix.names), {}
    scores: Callable[..., InfluenceValues] = regression.scores
    if family.is_least_squares:
        found = CrossProducts(bare.plan, matrix).computed(bare)
        fit, root = judged(solve(found["root"], model), found["n"]), found["root"]
        changes = partial(_least_squares_changes, regression, sample, fit)
    elif regression.levels is None:
        glm = Scoring(bare, matrix, model, family)
        maximum = glm.fit()
        fit, root = maximum.fit, maximum.root
        changes = partial(glm.refit, sample, maximum)
    else:
        scoring = LevelScoring(bare, matrix, regression.levels)
        maximum = scoring.fit()
        fit, root = maximum.fit, maximum.root
        changes = partial(scoring.refit, sample, maximum)
        scores = partial(level_scores, matrix, regression.levels)
        more = scoring.for_influences(fit) if source == "design" else {}
    arrays, versions = regression.arrays(fit, root, source) | more, sample.versions(matrix.names)
    return ModelFit(bare, versions, fit, root[..., model.positions], arrays, scores, changes)


def _least_squares_changes(regression: RegressionModel, sample: Sample, full: Fit) -> np.ndarray:
    found = ReplicateLeastSquares(sample.plan, regression).computed(sample)
    return usable_changes(full, *(each.swapaxes(-1, -2) for each in found.values()))


def table_of(arrays: Arrays, versions: Mapping[str, int]) -> CellTable:
    """From arrays over (version, cell, ...)."""
    shape = tuple(versions.values())
    spread = {name: np.array(a).reshape(shape + a.shape[1:]) for name, a in arrays.items()}
    return as_table(spread, tuple(versions))


def changes_variable(changes: np.ndarray, versions: Mapping[str, int]) -> xr.Variable:
    spread = changes.reshape(*versions.values(), *changes.shape[1:])
    return xr.Variable((*versions, FLAT, REPLICATE, ESTIMAND), spread)


def as_fitted(
    table: CellTable,
    names: Sequence[str],
    scores: Callable[..., InfluenceValues],
    changes: Callable[[], xr.Variable],
    variables: Mapping[str, xr.Variable] | None = None,
) -> Fitted:
    """From a table of `RegressionModel.outputs`, and what the scores read."""
    if "bread" not in table:
        return Fitted(table, None)
    parameters, bread, has_variance = map(table.pop, ("parameters", "bread", "has_variance"))
    parameters = xr.Variable((*parameters.dims[:-1], internal_name("parameter")), parameters.data)
    influence = Influence(
        names, bread.shape[-1], scores, [parameters], bread, variables=variables or {}
    )
    return Fitted(table, lambda: influence, changes, has_variance)
