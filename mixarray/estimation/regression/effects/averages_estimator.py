"""A model's predictions and slopes, averaged over the rows, as an Estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.estimation.regression.effects.response_curves import MultinomialCurve, ResponseCurve
from mixarray.estimation.regression.effects.scenarios import (
    OFFSET,
    Columns,
    Scenario,
    column_slopes,
    columns_reading,
    with_settings,
)
from mixarray.estimation.regression.fitting.cell_tiles import (
    CellSums,
    TileReader,
    Tiles,
    add_by_cell,
    by_version,
    complete_codes,
    model_columns,
    tiles_of,
    weight_sets,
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
from mixarray.estimation.sample.sample import Observations, Sample
from mixarray.estimation.variance.estimator import Estimator, Fitted, Traits
from mixarray.execution.blocks import Block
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
        levels = self.regression.levels
        return [Traits()] * (
            self.groups.count * len(self.contrasts) * (len(levels.levels) if levels else 1)
        )

    def fit(self, sample: Sample) -> Fitted:
        found = fit_model(self.regression, sample, self.names)
        coefficients = found.fit.solution.coefficients[:, :, None]
        if self.linear is not None:
            return self._of_sums(sample, found, self.linear)
        values, gradient, n = (
            a[:, :, 0] for a in self._averages(found.sample, coefficients, False)
        )

        def changes() -> xr.Variable:
            own = found.changes()
            again = self._averages(sample, coefficients + np.nan_to_num(own), True).values
            lost = np.isnan(own) @ (gradient != 0).swapaxes(-1, -2)
            return changes_variable(
                np.where(lost, np.nan, again - values[:, :, None]), found.versions
            )

        arrays = self._arrays(sample, found, _Averages(values, gradient, n))
        return as_fitted(table_of(arrays, found.versions), self.names, found.scores, changes)

    def _of_sums(self, sample: Sample, found: ModelFit, sums: np.ndarray) -> Fitted:
        def changes() -> xr.Variable:
            own = found.changes()
            lost = np.isnan(own) @ (sums != 0).T
            return changes_variable(
                np.where(lost, np.nan, np.nan_to_num(own) @ sums.T), found.versions
            )

        values = found.fit.solution.coefficients @ sums.T
        gradient = np.broadcast_to(sums, (*values.shape, sums.shape[1]))
        n = np.broadcast_to(found.fit.n[..., None], values.shape)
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
        covariance, df = (
            half @ half.swapaxes(-1, -2),
            np.broadcast_to(np.maximum(spare, 0.0), n.shape),
        )
        return arrays | {"covariance": covariance, "variance": (half**2).sum(-1), "df_complete": df}

    @np.errstate(all="ignore")
    def _averages(self, sample: Sample, coefficients: np.ndarray, of_replicates: bool) -> _Averages:
        """The replicates need no gradient, and theirs is empty."""
        matrix, levels = self.regression.matrix, self.regression.levels
        by_predictor = levels.by_predictor(coefficients) if levels else coefficients[..., None, :]
        predictors, width = by_predictor.shape[-2:]
        coupled = predictors if isinstance(levels, MultinomialLogit) else 1
        reader = TileReader(
            sample.plan, matrix, matrix.models[0], width + 6 * predictors * coupled, of_replicates
        )
        size = predictors * (1 + (0 if of_replicates else coupled * width))
        shape = (
            sample.cells.count * self.groups.count,
            reader.sets,
            2 + self.contrasts.shape[1] * size,
        )
        totals = CellSums(_ScenarioSums(self, reader, by_predictor), shape).over(sample, self.names)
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
        both = np.stack(
            [
                np.einsum("r,...rlq->...lq", row[row != 0], both[..., row != 0, :, :])
                for row in self.contrasts
            ],
            -3,
        )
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


@dataclass(frozen=True)
class _ScenarioSums:
    """Adds n, the weight, and each scenario's values and their gradients, in every group."""

    estimator: AveragesEstimator
    reader: TileReader
    coefficients: np.ndarray
    """Over (version, cell, set, predictor, column)."""

    def __call__(self, block: Block, totals: np.ndarray) -> None:
        for observations in self.reader.parts(block):
            self._add(observations, totals)

    def _add(self, observations: Observations, totals: np.ndarray) -> None:
        reader, block, groups = self.reader, observations.block, self.estimator.groups
        weights = weight_sets(observations, reader.of_replicates)
        every, offset = model_columns(observations, reader.matrix)
        own = dict(enumerate(every[:-1])) | ({} if offset is None else {OFFSET: offset})
        codes = observations.codes
        if groups.names:
            group = block.full_rank(groups.codes(block.arrays))
            codes = np.where((codes < 0) | (group < 0), -1, codes * groups.count + group)
        codes = complete_codes(block, codes, [*own.values(), every[-1]], weights)
        batches = list(tiles_of(codes, len(block.versions), reader.row_values * reader.sets))
        tile_weights = [tiles.weights(weights) for tiles in batches]
        for tiles, w in zip(batches, tile_weights, strict=True):
            n = np.broadcast_to(tiles.filled.sum(1)[:, None], w.shape[:2])
            add_by_cell(totals[tiles.version, ..., :2], tiles.cells, np.stack([n, w.sum(2)], -1))

        def flat(columns: Columns) -> Columns:
            return {place: by_version(block, each) for place, each in columns.items()}

        start, size = 2, (totals.shape[-1] - 2) // self.estimator.contrasts.shape[1]
        for settings, names in self.estimator.scenarios:
            changed = with_settings(observations, settings)
            columns = flat(own | columns_reading(reader.matrix, changed, list(settings)))
            slopes = [flat(column_slopes(reader.matrix, changed, n)) if n else None for n in names]
            part = totals[..., start : (start := start + size * len(names))]
            for tiles, w in zip(batches, tile_weights, strict=True):
                coefficients = self.coefficients[
                    block.versions[tiles.version], tiles.cells // groups.count
                ]
                found = self._sums(tiles, w, coefficients, columns, slopes)
                add_by_cell(
                    part[tiles.version],
                    tiles.cells,
                    np.concatenate([a.reshape(*w.shape[:2], -1) for a in found], -1),
                )

    def _sums(
        self,
        tiles: Tiles,
        weights: np.ndarray,
        coefficients: np.ndarray,
        columns: Columns,
        slopes: Sequence[Columns | None],
    ) -> Iterator[np.ndarray]:
        regression, positions = self.estimator.regression, self.reader.model.positions.tolist()
        levels, with_gradient = regression.levels, not self.reader.of_replicates

        def predictors(own: Columns) -> tuple[list[int], np.ndarray, np.ndarray]:
            """The coefficients that these columns have, the columns, and what they add to η."""
            at = [k for k, place in enumerate(positions) if place in own]
            x = tiles.stack([own[positions[k]] for k in at])
            chosen = coefficients[..., at]
            eta = chosen * x[:, None] if len(at) == 1 else chosen @ x[:, None]
            if OFFSET in own:
                eta += (levels.signs[-1] if levels else 1) * tiles.take(own[OFFSET])[:, None, None]
            return at, x, eta

        def total(values: np.ndarray) -> np.ndarray:
            return values @ weights[..., None]

        _, x, eta = predictors(columns)
        kind = MultinomialCurve if isinstance(levels, MultinomialLogit) else ResponseCurve
        curve = kind(regression.family.link, eta, x * weights[:, :1])
        for own in slopes:
            if own is None:
                yield total(curve.mean)
                if with_gradient:
                    yield curve.gradient()
                continue
            at, moves, direction = predictors(own)
            yield total(slope := curve.slope(direction))
            if with_gradient:
                gradient = curve.slope_gradient(direction, slope)
                gradient[..., at] += curve.jacobian[:, 0] @ (moves * weights).swapaxes(1, 2)
                yield gradient
