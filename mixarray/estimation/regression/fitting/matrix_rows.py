"""A block of the model matrix as kernels take it, with indicators stored by their place alone."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mixarray.estimation.regression.formula.model_matrix import (
    CategoricalFactor,
    ModelMatrix,
    Product,
    check_weighted,
)
from mixarray.estimation.sample.sample import Observations
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import small_sums
from mixarray.kernels.estimation.cross_products import LANES, Rows, write_predictors
from mixarray.kernels.unsafe import start_addresses

_LEAST_INDICATORS = 3
# The most columns, and cells in all versions, of a regression that NumPy takes.
_MOST_SMALL_COLUMNS, _MOST_SMALL_CELLS = 48, 100


@dataclass(frozen=True)
class IndicatorGroup:
    """Columns of which an observation has at most one that is not 0, as those of x:C(k)."""

    codes: tuple[str, ...]
    """The variables that number the levels of its categorical factors."""
    numbers: Product
    """The numeric columns that multiply the indicators."""
    places: np.ndarray
    """By those levels, with missing last: the place of the column that may not be 0."""
    indicators: np.ndarray
    """Likewise its value: 1, or 0 at a level without a column, or NaN."""


class MatrixLayout:
    """The kernels' order of the columns: the dense ones with the response last, then the groups."""

    def __init__(self, matrix: ModelMatrix) -> None:
        found = _indicator_columns(matrix) if matrix.width > LANES else []
        found = [each for each in found if len(each[2]) >= _LEAST_INDICATORS]
        grouped = [column for _, _, columns in found for column in columns.values()]
        dense = sorted(set(range(matrix.width)) - set(grouped))
        self.matrix, self.dense = matrix, len(dense)
        self.order = np.array([*dense, *grouped])
        """The matrix's column at each place."""
        self.places = np.argsort(self.order)
        self.groups = [self._group(*each) for each in found]

    def _group(
        self, texts: tuple[str, ...], numbers: Product, columns: Mapping[tuple[int, ...], int]
    ) -> IndicatorGroup:
        named = (self.matrix.factors[text] for text in texts)
        factors = [each for each in named if isinstance(each, CategoricalFactor)]
        indicators = reduce(np.multiply.outer, (0 * factor.table[0] for factor in factors))
        own, levels = self.places[list(columns.values())], tuple(np.transpose(list(columns)))
        places = np.full(indicators.shape, float(own[0]))
        places[levels], indicators[levels] = own, 1
        return IndicatorGroup(tuple(each.codes for each in factors), numbers, places, indicators)

    def spread(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Values for these columns of the matrix, along the last axis, at their places."""
        spread = np.zeros((*values.shape[:-1], self.matrix.width))
        spread[..., self.places[columns]] = values
        return spread


def _indicator_columns(
    matrix: ModelMatrix,
) -> list[tuple[tuple[str, ...], Product, dict[tuple[int, ...], int]]]:
    """For each group: its categorical factors, its numbers, and its columns by their levels."""
    level_of = {
        text: factor.indicated_levels()
        for text, factor in matrix.factors.items()
        if isinstance(factor, CategoricalFactor)
    }
    groups: dict[tuple[tuple[str, ...], Product, int], dict[tuple[int, ...], int]] = {}
    for column, product in enumerate(matrix.products[:-1], 1):
        levels = {text: level_of[text][k] for text, k in product if text in level_of}
        if not levels or min(levels.values()) < 0:
            continue
        numbers = tuple(part for part in product if part[0] not in levels)
        # Two models of one matrix may each have a column for the same levels.
        for copy in itertools.count():
            columns = groups.setdefault((tuple(levels), numbers, copy), {})
            if columns.setdefault(tuple(levels.values()), column) == column:
                break
    return [(texts, numbers, columns) for (texts, numbers, _), columns in groups.items()]


class MatrixRows:
    """The columns over a block, and their `addresses`, which hold while this object lives.

    With `less_offset`, the offset is taken from the response. Otherwise it is in `offset`.
    """

    def __init__(
        self, layout: MatrixLayout, observations: Observations, codes: np.ndarray, less_offset: bool
    ) -> None:
        matrix, block, groups = layout.matrix, observations.block, layout.groups
        products = [matrix.products[column - 1] for column in layout.order[1 : layout.dense]]
        columns = matrix.evaluate(observations, [*products, *(each.numbers for each in groups)])
        self.layout, self.block, self.offset = layout, block, matrix.offset(observations)
        self.dense, self.values, self.places = columns[: len(products)], [], []
        with np.errstate(all="ignore"):
            for group, numbers in zip(groups, columns[len(products) :], strict=True):
                levels = tuple(block.arrays[name] for name in group.codes)
                self.places.append(group.places[levels])
                self.values.append(group.indicators[levels] * numbers)
            others = self.values if self.offset is None else [*self.values, self.offset]
            check_weighted(observations, [*self.dense, *others])
            if less_offset and self.offset is not None:
                self.dense[-1], self.offset = self.dense[-1] - self.offset, None
        # Kernels that read the dense columns alone must leave out these rows too.
        for values in others:
            if (missing := np.isnan(values)).any():
                codes = np.where(missing, np.int32(-1), codes)
        self.codes = block.rows(codes, np.int32)
        columns = [*self.dense, *self.values, *self.places]
        self._columns = [block.rows(each, np.float64) for each in columns]
        self.addresses = np.stack([start_addresses(*rows) for rows in self._columns], axis=1)
        cells = len(block.versions) * observations.plan.cells.count
        self.is_small = observations.plan.is_small and (
            matrix.width <= _MOST_SMALL_COLUMNS and cells <= _MOST_SMALL_CELLS
        )

    def use_response(self, values: np.ndarray) -> None:
        """Point the addresses at another response."""
        rows = self._columns[self.layout.dense - 2] = self.block.rows(values, np.float64)
        self.addresses[:, self.layout.dense - 2] = start_addresses(*rows)

    def written_out(self) -> np.ndarray:
        """Over (version, observation, place), with the constant and the indicators in full."""
        columns = [small_sums.by_version(each, self.block.size) for each in self._columns]
        dense, indicators = columns[: self.layout.dense - 1], columns[self.layout.dense - 1 :]
        x = np.zeros((*dense[0].shape, self.layout.matrix.width))
        x[..., : self.layout.dense] = np.stack([np.ones_like(dense[0]), *dense], -1)
        for values, places in zip(indicators, indicators[len(self.values) :], strict=False):
            np.put_along_axis(x, places[..., None].astype(int), values[..., None], -1)
        return x

    def shared_columns(self) -> np.ndarray:
        """Whether each dense column, and then each group, is the same in all versions."""
        same = np.r_[True, (self.addresses == self.addresses[0]).all(0)]
        values, places = np.split(same[self.layout.dense :], 2)
        return np.r_[same[: self.layout.dense], values & places]

    def predict(
        self, coefficients: np.ndarray, active: np.ndarray, weights: Rows
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over (version, observation): the cell or −1; and the response, predictor and weight.

        The coefficients are over (version, cell, place). Only `active` cells are used.
        """
        shape = (len(self.block.versions), self.block.size)
        cells, out = np.empty(shape, np.int32), np.empty((3, *shape))
        arguments = (self.codes, weights, read_only(coefficients), read_only(active))
        if self.is_small:
            small_sums.write_predictors(
                out, cells, self.written_out(), self.layout.dense, *arguments
            )
        else:
            write_predictors(out, cells, self.addresses, self.layout.dense, *arguments)
        if self.offset is not None:
            out[1].reshape(self.block.shape)[...] += self.offset
        return cells, out
