"""A model's predictions and slopes, averaged over the rows, as an Estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.estimation.regression.effects.scenario_sums import ScenarioSums
from mixarray.estimation.regression.effects.scenarios import (
    Scenario,
)
from mixarray.estimation.regression.fitting.cell_tiles import (
    CellSums,
    TileReader,
)
from mixarray.estimation.regression.fitting.level_likelihoods import MultinomialLogit
from mixarray.estimation.regression.fitting.normal_equations import Arrays
from mixarray.estimation.regression.fitting.regression_estimator import (
    ModelFit,
    as_fitted,
    changes_variable,
    covariance_source,
    fit_model,
    table_of,
)
from mixarray.estimation.regression.fitting.regression_model import RegressionModel
from mixarray.estimation.sample.levels import Coding
from mixarray.estimation.sample.sample import Sample
from mixarray.estimation.variance.estimator import Estimator, Fitted, Traits
from mixarray.kernels.linalg.least_squares import DROPPED

_FAILURES = FLAG_DTYPE(Flag.SEPARATION | Flag.NOT_CONVERGED | Flag.NOT_FINITE | Flag.TOO_FEW)


class _Averages(NamedTuple):
    """Over (version, cell, set of weights, estimand, ...)."""

    values: np.ndarray
    gradient: np.ndarray
    n: np.ndarray


@dataclass(frozen=True)
class AveragesEstimator(Estimator):
    """Its estimands are over (group, row of the `contrasts`, level of the response)."""

    regression: RegressionModel
    scenarios: tuple[Scenario, ...]
    contrasts: np.ndarray
    """What is reported, as sums over all the scenarios' `slopes`."""
    groups: Coding
    """The parts of a cell that share its fit and are averaged apart."""
    linear: np.ndarray | None = None
    """Over (estimand, coefficient), if the estimands are these sums whatever the rows."""

    @property
    def names(self) -> Sequence[str]:
        return self.regression.matrix.names

    @property
    def traits(self) -> Sequence[Traits]:
        outcomes = len(self.regression.levels.levels) if self.regression.levels else 1
        return [Traits()] * (self.groups.count * len(self.contrasts) * outcomes)

    def fit(self, sample: Sample) -> Fitted:
        found = fit_model(self.regression, sample, self.names)
        coefficients = found.fit.solution.coefficients[:, :, None]
        values, gradient, n = (
            a[:, :, 0] for a in self._averages(found, found.sample, coefficients)
        )

        def changes() -> xr.Variable:
            own = found.changes()
            again = self._averages(found, sample, coefficients + np.nan_to_num(own), True).values
            lost = np.isnan(own) @ (gradient != 0).swapaxes(-1, -2)
            differences = np.where(lost, np.nan, again - values[:, :, None])
            return changes_variable(differences, found.versions)

        arrays = self._arrays(sample, found, _Averages(values, gradient, n))
        return as_fitted(table_of(arrays, found.versions), self.names, found.scores, changes)

    @np.errstate(all="ignore")
    def _arrays(self, sample: Sample, found: ModelFit, averages: _Averages) -> Arrays:
        """The delta method, with the rows' own values fixed."""
        fit, (values, gradient, n) = found.fit, averages
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        failures = fit.flag[:, :, None] & _FAILURES
        flag = np.bitwise_or.reduce(failures * (gradient != 0), -1)
        flag |= np.bitwise_and.reduce(failures, -1)
        flag |= flag_where((flag == 0) & ~np.isfinite(values), Flag.NOT_FINITE)
        flag |= flag_where((flag == 0) & ~_is_estimable(found, gradient), Flag.COLLINEAR)
        flag, defined = flag * (n > 0), (flag == 0) & (n > 0)
        arrays = {"estimate": np.where(defined, values, np.nan), "n": n, "flag": flag}
        if (source := covariance_source(sample.plan)) == "none":
            return arrays
        spare = (fit.n - fit.solution.rank)[..., None]
        arrays["flag"] = flag | flag_where(defined & (spare <= 0), Flag.TOO_FEW)
        defined &= spare > 0
        if source == "design":
            bread, parameters = gradient @ found.arrays["bread"], found.arrays["parameters"]
            return arrays | {"has_variance": defined, "bread": bread, "parameters": parameters}
        half = gradient @ fit.solution.inverse_root
        if self.regression.family.has_dispersion:
            half *= np.sqrt(fit.solution.residual[..., None] / spare)[..., None]
        half[~defined] = np.nan
        covariance = half @ half.swapaxes(-1, -2)
        df = np.broadcast_to(np.maximum(spare, 0.0), n.shape)
        return arrays | {"covariance": covariance, "variance": (half**2).sum(-1), "df_complete": df}

    @np.errstate(all="ignore")
    def _averages(
        self, found: ModelFit, sample: Sample, coefficients: np.ndarray, of_replicates: bool = False
    ) -> _Averages:
        """The replicates need no gradient, and theirs is empty."""
        if self.linear is not None:
            values = coefficients @ self.linear.T
            gradient = np.broadcast_to(self.linear, (*values.shape, self.linear.shape[1]))
            n = np.broadcast_to(found.fit.n[..., None, None], values.shape)
            return _Averages(values, gradient, n)
        matrix, levels = self.regression.matrix, self.regression.levels
        by_predictor = levels.by_predictor(coefficients) if levels else coefficients[..., None, :]
        predictors, width = by_predictor.shape[-2:]
        coupled = predictors if isinstance(levels, MultinomialLogit) else 1
        # A scenario reads only some of the columns, so a batch of a wide model need not be short.
        row_values = min(width, 8 + width // 8) + 3 * predictors * coupled
        reader = TileReader(sample.plan, matrix, matrix.models[0], row_values, of_replicates)
        size = predictors * (1 + (0 if of_replicates else coupled * width))
        cells = sample.cells.count * self.groups.count
        shape = (cells, reader.sets, 2 + self.contrasts.shape[1] * size)
        add = ScenarioSums(self.regression, self.scenarios, self.groups, reader, by_predictor)
        totals = CellSums(add, shape).over(sample, self.names)
        totals = totals.reshape(len(totals), -1, self.groups.count, *shape[1:]).swapaxes(2, 3)
        n, weight, sums = np.split(totals, [1, 2], -1)
        means = (sums / weight).reshape(*totals.shape[:4], -1, size)
        values, gradient = means[..., :predictors, None], means[..., predictors:]
        if of_replicates:
            gradient = values[..., :0]
        else:
            gradient = gradient.reshape(*values.shape[:-1], -1)
            if levels:
                spread = levels.spread.reshape(predictors // coupled, gradient.shape[-1], -1)
                gradient = (gradient[..., None, :] @ spread)[..., 0, :]
        both = np.concatenate([values, gradient], -1)
        if levels:
            is_prediction = [name is None for each in self.scenarios for name in each.slopes]
            certain = np.zeros_like(both[..., :1, :])
            certain[..., is_prediction, 0, 0] = 1
            if isinstance(levels, MultinomialLogit):
                both = np.concatenate([certain - both.sum(-2, keepdims=True), both], -2)
            else:
                both = np.diff(both, axis=-2, prepend=0, append=certain)
        # Only what a contrast uses can spoil it.
        parts = (row[row != 0, None, None] * both[..., row != 0, :, :] for row in self.contrasts)
        both = np.stack([each.sum(-3) for each in parts], -3)
        n = np.broadcast_to(n[..., None], both.shape[:-1]).reshape(*both.shape[:3], -1)
        both = both.reshape(*n.shape, -1)
        return _Averages(both[..., 0], both[..., 1:], n.astype(np.int64))


def _is_estimable(found: ModelFit, gradient: np.ndarray) -> np.ndarray:
    """Whether g·H⁻·H = g, so that it does not matter which collinear columns were dropped."""
    root, solution = found.root, found.fit.solution
    if not (dropped := solution.status == DROPPED).any():
        return np.ones(gradient.shape[:-1], bool)
    projected = (
        gradient @ solution.inverse_root @ (root @ solution.inverse_root).swapaxes(-1, -2) @ root
    )
    norms = np.sqrt((root**2).sum(-2))[:, :, None]
    scale = np.where(norms > 0, abs(gradient) / norms, 0).max(-1, keepdims=True) * norms
    return ~(dropped[:, :, None] & (abs(gradient - projected) > 1e-7 * scale)).any(-1)
