"""Ordinal and multinomial models by Newton's method: a pass takes a step in every cell."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mixarray.core.flags import Flag, flag_where
from mixarray.estimation.regression.fitting.cell_tiles import (
    ModelTiles,
    TilePasses,
    TileReader,
    inner_products,
    linear_predictors,
    moments,
)
from mixarray.estimation.regression.fitting.level_likelihoods import (
    LevelLikelihood,
    MultinomialLogit,
    RowTerms,
)
from mixarray.estimation.regression.fitting.normal_equations import Arrays
from mixarray.estimation.regression.fitting.solutions import Fit, roots_of, times
from mixarray.estimation.regression.fitting.step_control import (
    FAR_FROM_ZERO,
    Ascent,
    Maximum,
    StepScale,
    replicate_changes,
    steps,
)
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan


class _Margins(NamedTuple):
    """Over (version, cell, ...)."""

    n: np.ndarray
    weights: np.ndarray
    """Of each level, under each set of weights."""
    centres: np.ndarray
    """The means of the columns that are far from 0, which are taken out to keep their digits."""


@dataclass(frozen=True)
class LevelScoring:
    """One model under the sample's weights, or its replicates'. Arrays are as in `Scoring`."""

    sample: Sample
    matrix: ModelMatrix
    levels: LevelLikelihood
    of_replicates: bool = False

    @property
    def _cells(self) -> np.ndarray:
        return np.arange(self.sample.cells.count)

    @cached_property
    def _passes(self) -> TilePasses:
        reader = _reader(self.sample.plan, self.matrix, self.levels)
        return TilePasses(self.sample, replace(reader, of_replicates=self.of_replicates))

    @cached_property
    def _margins(self) -> _Margins:
        count, columns = len(self.levels.levels), self.levels.columns.positions
        shape = (self._passes.reader.sets, 1 + count + 2 * len(columns))
        totals = self._passes.total(partial(_margin_sums, self.levels), self._cells, *shape)
        n, weights, sums, squares = np.split(totals, np.cumsum([1, count, len(columns)]), -1)
        with np.errstate(all="ignore"):
            means, squares = (a.sum(2) / weights.sum((2, 3))[..., None] for a in (sums, squares))
            far = means**2 > FAR_FROM_ZERO**2 * (squares - means**2)
        # Only an intercept can take up the centres.
        far &= (columns != 0) & (columns[0] == 0)
        return _Margins(n[..., 0, 0].astype(np.int64), weights, np.where(far, means, 0))

    @cached_property
    def _shift(self) -> np.ndarray:
        """The matrix that turns coefficients into those of the centred columns."""
        levels, centres = self.levels, self._margins.centres
        count = len(levels.model.labels)
        if not centres.any():
            return np.eye(count)[None, None]
        shift = np.tile(np.eye(count), (*centres.shape[:2], 1, 1))
        shift[..., levels.places[:, :1], levels.places] += (centres * levels.signs[:-1])[:, :, None]
        return shift

    @np.errstate(all="ignore")
    def _pass(self, cells: np.ndarray, active: np.ndarray, coefficients: np.ndarray) -> Arrays:
        """The `step_outputs`, and the `root` of the information with the score as a last column."""
        levels, (n, weights, centres) = self.levels, (each[:, cells] for each in self._margins)
        shift = (self._shift[:, cells] if self._shift.shape[1] > 1 else self._shift)[:, :, None]
        coefficients = np.broadcast_to(coefficients, (*active.shape, coefficients.shape[-1]))
        centred = levels.by_predictor(times(shift, coefficients))
        sums = partial(_step_sums, levels, active, centred, weights != 0, centres)
        width, count = len(levels.columns.labels), len(levels.model.labels)
        sizes = [1, levels.places.size, len(levels.pairs) * width * (width + 1) // 2]
        totals = self._passes.total(sums, cells, weights.shape[2], sum(sizes))
        likelihood, score, triangles = np.split(totals, np.cumsum(sizes[:2]), -1)
        lead, signs, (down, across) = totals.shape[:3], levels.signs[:-1], np.triu_indices(width)
        squares = np.empty((*lead, len(levels.pairs), width, width))
        triangles = triangles.reshape(*squares.shape[:-2], -1) * signs[down] * signs[across]
        squares[..., down, across] = squares[..., across, down] = triangles

        # The information, with the score as a last column.
        products = np.zeros((*lead, count + 1, count + 1))
        products[..., :-1, -1], information = score @ levels.spread, products[..., :-1, :-1]
        for at, (a, b) in enumerate(levels.pairs):
            information[..., levels.places[a, :, None], levels.places[b]] += squares[..., at, :, :]
        if more := levels.level_terms(centred[..., 0], weights != 0):
            cuts = levels.predictors
            likelihood += (weights * more.likelihood).sum(-1, keepdims=True)
            products[..., :cuts, -1] += np.einsum("...k,...ka->...a", weights, more.score)
            between_cuts = np.einsum("...k,...kab->...ab", weights, more.information)
            information[..., :cuts, :cuts] += between_cuts
        roots = roots_of(products, indefinite=self.of_replicates)
        roots[..., :-1] = roots[..., :-1] @ shift
        found = steps(roots, levels.model, n, likelihood[..., 0])
        if isinstance(levels, MultinomialLogit):
            # Without the reference level, every coefficient would compare with another.
            lost = (weights[..., :1] == 0) & (n > 0)[..., None, None]
            found["flag"] = found["flag"] | flag_where(lost, Flag.COLLINEAR)
            found["defined"] = found["defined"] & ~lost
        return found if self.of_replicates else found | {"root": roots}

    def likelihood(self, coefficients: np.ndarray) -> np.ndarray:
        everywhere = np.ones((*coefficients.shape[:2], 1), bool)
        return self._pass(self._cells, everywhere, coefficients[:, :, None])["likelihood"][..., 0]

    def fit(self) -> Maximum:
        levels, (n, weights, _) = self.levels, self._margins
        start = np.zeros((*n.shape, 1, len(levels.model.labels)))
        if levels.columns.positions[0] == 0:
            with np.errstate(all="ignore"):
                start[..., levels.places[:, 0]] = levels.intercepts(weights)
        first = self._pass(self._cells, n[..., None] > 0, start)
        weight = weights.sum((2, 3)) / np.maximum(n, 1)
        scale = StepScale(first["root"][:, :, 0, :, :-1], weight, weight)
        ascent = Ascent(start, first, scale, order=1)
        ascent.likelihood = first["likelihood"].copy()
        return ascent.maximum(ascent.run(self._pass), levels.model, n, start)

    def refit(self, sample: Sample, full: Maximum) -> np.ndarray:
        """The `replicate_changes` under the replicate weights of `sample`."""
        again = replace(self, sample=sample, of_replicates=True)
        return replicate_changes(full, again._pass, len(sample.plan.replicates or ()), order=2)

    def for_influences(self, fit: Fit) -> Arrays:
        """What `level_scores` reads, and the matrix that turns its scores into influences."""
        (_, weights, centres), inverse_root = self._margins, fit.solution.inverse_root
        centred = times(self._shift, fit.solution.coefficients)
        parameters = np.concatenate([centred, centres, weights[:, :, 0] != 0], -1)
        bread = inverse_root @ (self._shift @ inverse_root).swapaxes(-1, -2)
        return {"parameters": np.nan_to_num(parameters), "bread": bread}


def level_scores(
    matrix: ModelMatrix, levels: LevelLikelihood, observations: Observations, parameters: np.ndarray
) -> np.ndarray:
    """Each observation's score by the coefficients of the centred columns; NaN if in no fit."""
    block, count = observations.block, len(levels.model.labels)
    coefficients, centres, present = np.split(parameters, [count, -len(levels.levels)], -1)
    coefficients, present = levels.by_predictor(coefficients)[:, :, None], present[:, :, None] > 0
    scores = np.full((count, len(block.versions), block.size), np.nan)
    for batch in _reader(observations.plan, matrix, levels).read(observations):
        tiles = batch.tiles
        own = (tiles.version, tiles.cells)
        x, terms = _terms(levels, batch, coefficients[own], present[own], centres[own])
        score = terms.score[:, 0]
        if more := levels.level_terms(coefficients[own][..., 0], present[own]):
            score += more.score[:, 0].swapaxes(1, 2) @ levels.indicators(batch.y)[:, 0]
        products = (score[:, :, None] * x[:, None]).reshape(len(x), -1, x.shape[2])
        if not isinstance(levels, MultinomialLogit):
            products = levels.spread.T @ products
        scores[:, tiles.version, tiles.rows] = products.swapaxes(0, 1)
    return scores.reshape(count, *block.shape)


def _reader(plan: SamplePlan, matrix: ModelMatrix, levels: LevelLikelihood) -> TileReader:
    row_values = len(levels.pairs) + 3 * levels.predictors + len(levels.columns.labels)
    return TileReader(plan, matrix, levels.columns, row_values)


def _margin_sums(levels: LevelLikelihood, batch: ModelTiles) -> np.ndarray:
    weights, x = batch.weights, batch.x
    n = np.broadcast_to(batch.tiles.filled.sum(1)[:, None, None], (*weights.shape[:2], 1))
    columns = (levels.indicators(batch.y)[:, 0].astype(float), x, x * x)
    return np.concatenate([n, *(inner_products(weights, each) for each in columns)], -1)


def _terms(
    levels: LevelLikelihood,
    batch: ModelTiles,
    coefficients: np.ndarray,
    present: np.ndarray,
    centres: np.ndarray,
) -> tuple[np.ndarray, RowTerms]:
    x = batch.x - centres[..., None] if centres.any() else batch.x
    eta = linear_predictors(coefficients, x)
    if batch.offset is not None:
        eta += levels.signs[-1] * batch.offset[:, None, None]
    return x, levels.terms(eta, batch.y, present)


def _step_sums(
    levels: LevelLikelihood,
    active: np.ndarray,
    coefficients: np.ndarray,
    present: np.ndarray,
    centres: np.ndarray,
    batch: ModelTiles,
) -> np.ndarray | None:
    """Over (tile, set): the log-likelihood, the scores, and the information of each pair."""
    own, weights = (batch.version, batch.tiles.cells), batch.weights
    if not active[own].any():
        return None
    x, (likelihood, score, information) = _terms(
        levels, batch, coefficients[own], present[own], centres[own]
    )
    tiles, sets, length = weights.shape
    if sets > 1:
        likelihood[weights == 0] = 0
        score *= weights[:, :, None]
        information *= weights[:, :, None]
    weighted = x if sets > 1 or (weights == 1).all() else x * weights
    score, information = (each.reshape(tiles, -1, length) for each in (score, information))
    found = (
        np.einsum("tsn,tsn->ts", likelihood, weights),
        inner_products(score, weighted),
        moments(information, weighted, x),
    )
    return np.concatenate([each.reshape(tiles, sets, -1) for each in found], -1)
