"""One pass that adds up a model's predictions and slopes under each scenario, with gradients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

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
    TileReader,
    Tiles,
    add_by_cell,
    by_version,
    complete_codes,
    inner_products,
    linear_predictors,
    tiles_of,
    weight_sets,
)
from mixarray.estimation.regression.fitting.level_likelihoods import MultinomialLogit
from mixarray.estimation.regression.fitting.regression_model import RegressionModel
from mixarray.estimation.sample.levels import Coding
from mixarray.estimation.sample.sample import Observations
from mixarray.execution.blocks import Block
from mixarray.execution.threads import spans

_SCENARIOS_AT_ONCE = 12


@dataclass(frozen=True)
class _TileColumns:
    """Some of a model's columns in a batch of tiles. The offset counts as its last column."""

    tiles: Tiles
    weights: np.ndarray
    """Over (tile, set, row)."""
    coefficients: np.ndarray
    """Of all the model's columns, over (tile, set, predictor, column)."""
    columns: Columns
    """By their place among those."""

    @cached_property
    def at(self) -> list[int]:
        return list(self.columns)

    @cached_property
    def _x(self) -> np.ndarray:
        """Over (tile, column, row), with one row if every column is a constant."""
        columns = list(self.columns.values())
        if any(each.strides[1] for each in columns):
            return self.tiles.stack(columns)
        constants = np.array([each[self.tiles.version % len(each), 0] for each in columns], float)
        return constants[None, :, None].repeat(len(self.weights), 0)

    @cached_property
    def _weighted(self) -> np.ndarray:
        return self._x * self.weights[:, :1]

    @cached_property
    def eta(self) -> np.ndarray:
        """What these columns add to the linear predictors."""
        return linear_predictors(self.coefficients[..., self.at], self._x)

    @cached_property
    def totals(self) -> np.ndarray:
        """Σw·x, over (tile, set, column)."""
        if self._x.shape[2] == 1:
            return self.weights.sum(2, keepdims=True) * self._x.swapaxes(1, 2)
        return self.weights @ self._x.swapaxes(1, 2)

    def sums(self, values: np.ndarray, totals: np.ndarray | None = None) -> np.ndarray:
        """Σw·value·x under the first set of weights. Constants need only the values' `totals`."""
        if self._x.shape[2] == 1:
            totals = values @ self.weights[:, 0, :, None] if totals is None else totals
            return totals * self._x.swapaxes(1, 2)
        return inner_products(values, self._weighted)


@dataclass(frozen=True)
class ScenarioSums:
    """Adds n, the weight, and each scenario's values and their gradients, in every group."""

    regression: RegressionModel
    scenarios: tuple[Scenario, ...]
    groups: Coding
    reader: TileReader
    coefficients: np.ndarray
    """Over (version, cell, set, predictor, column)."""

    def __call__(self, block: Block, totals: np.ndarray) -> None:
        for observations in self.reader.parts(block):
            self._add(observations, totals)

    def _add(self, observations: Observations, totals: np.ndarray) -> None:
        reader, block, groups = self.reader, observations.block, self.groups
        matrix, weights = reader.matrix, weight_sets(observations, reader.of_replicates)
        every, codes = matrix.columns(observations), observations.codes
        if groups.names:
            group = block.full_rank(groups.codes(block.arrays))
            codes = np.where((codes < 0) | (group < 0), -1, codes * groups.count + group)
        codes = complete_codes(block, codes, every, weights)
        batches = []
        for tiles in tiles_of(codes, len(block.versions), reader.row_values * reader.sets):
            w = tiles.weights(weights)
            n = np.broadcast_to(tiles.filled.sum(1)[:, None], w.shape[:2])
            add_by_cell(totals[tiles.version, ..., :2], tiles.cells, np.stack([n, w.sum(2)], -1))
            batches.append((tiles, w, self._coefficients(block, tiles)))

        places = {place: k for k, place in enumerate([*reader.model.positions.tolist(), OFFSET])}

        def flat(columns: Columns) -> Columns:
            return {places[k]: by_version(block, a) for k, a in columns.items() if k in places}

        actual = dict(enumerate([np.ones(()), *every[: matrix.width - 2]]))
        actual, start = flat(actual | ({OFFSET: every[-1]} if matrix.offsets else {})), 2
        for scenarios in self._setting_the_same_variables():
            cases = []
            for settings, names in scenarios:
                rows = with_settings(observations, settings)
                slopes = [flat(column_slopes(matrix, rows, n)) if n else None for n in names]
                cases.append((flat(columns_reading(matrix, rows, list(settings))), slopes))
            unchanged, size = {k: a for k, a in actual.items() if k not in cases[0][0]}, 0
            for batch in batches:
                tiles, shared = batch[0], _TileColumns(*batch, unchanged)
                found = [
                    each.reshape(len(each), reader.sets, -1)
                    for changed, slopes in cases
                    for each in self._sums(shared, changed, slopes)
                ]
                size = sum(each.shape[2] for each in found)
                part = totals[tiles.version, ..., start : start + size]
                add_by_cell(part, tiles.cells, np.concatenate(found, -1))
            start += size

    def _sums(
        self, shared: _TileColumns, changed: Columns, slopes: Sequence[Columns | None]
    ) -> Iterator[np.ndarray]:
        """For the prediction or each slope: its totals, and without replicates their gradients."""
        moves = [None if each is None else replace(shared, columns=each) for each in slopes]
        sums = self._linear_sums if self.regression.family.link == "identity" else self._curved_sums
        return sums(shared, replace(shared, columns=changed), moves)

    def _coefficients(self, block: Block, tiles: Tiles) -> np.ndarray:
        own = self.coefficients[block.versions[tiles.version], tiles.cells // self.groups.count]
        sign = self.regression.levels.signs[-1] if self.regression.levels else 1
        return np.concatenate([own, np.full((*own.shape[:-1], 1), sign)], -1)

    def _setting_the_same_variables(self) -> Iterator[list[Scenario]]:
        """Runs of scenarios, which share the work on the columns that they leave unchanged."""
        for _, run in groupby(self.scenarios, lambda each: set(each.settings)):
            scenarios = list(run)
            yield from (scenarios[cut] for cut in spans(len(scenarios), _SCENARIOS_AT_ONCE))

    def _linear_sums(
        self, shared: _TileColumns, changed: _TileColumns, moves: Sequence[_TileColumns | None]
    ) -> Iterator[np.ndarray]:
        """Under the identity link, a total is the coefficients times the totals of the columns."""
        coefficients = shared.coefficients[:, :, 0]
        for move in moves:
            totals = np.zeros(coefficients.shape)
            for each in (shared, changed) if move is None else (move,):
                totals[..., each.at] = each.totals
            yield (totals * coefficients).sum(-1)
            if not self.reader.of_replicates:
                yield totals[..., :OFFSET]

    def _curved_sums(
        self, shared: _TileColumns, changed: _TileColumns, moves: Sequence[_TileColumns | None]
    ) -> Iterator[np.ndarray]:
        def sums(values: np.ndarray) -> np.ndarray:
            found = np.zeros((*values.shape[:2], shared.coefficients.shape[-1]))
            for each in (shared, changed):
                if each.at:
                    found[..., each.at] = each.sums(values)
            return found

        weights, with_gradient = shared.weights[..., None], not self.reader.of_replicates
        eta = shared.eta + changed.eta if changed.at else shared.eta
        eta = np.broadcast_to(eta, (*eta.shape[:3], weights.shape[2]))
        is_multinomial = isinstance(self.regression.levels, MultinomialLogit)
        kind = MultinomialCurve if is_multinomial else ResponseCurve
        curve = kind(self.regression.family.link, eta, weights, sums)
        for move in moves:
            yield curve.mean @ weights if move is None else curve.slope_total(move.eta)
            if with_gradient and move is None:
                yield curve.gradient[..., :OFFSET]
            elif with_gradient and move is not None:
                gradient = curve.slope_gradient(move.eta)
                gradient[..., move.at] += move.sums(
                    curve.jacobian[:, 0], curve.jacobian_total[:, 0]
                )
                yield gradient[..., :OFFSET]
