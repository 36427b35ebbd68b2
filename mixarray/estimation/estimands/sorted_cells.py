"""Finds the quantiles of a matrix's rows: by a sort, which also gives cumulative sums, or without.

A value's *lead* is Σw'·(x − x') over the values x' below it in its cell.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import row_selection, sorted_rows
from mixarray.kernels.estimation.sorted_rows import LARGEST

# A cumulative share that rounding leaves a hair below p still reaches it.
TOLERANCE = 1e-9
# For more quantiles than this, one sort is quicker than a selection for each.
_MOST_SELECTED = 10
_MOST_BINS = 4096


def needed_weight(shares: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The cumulative weight at which each quantile lies, and NaN if there is none."""
    return np.where(weight > 0, np.maximum(shares * (1 - TOLERANCE) * weight, 1e-300), np.nan)


class BinnedCells:
    """A cell in each row, with a histogram of its values. No weight may be negative."""

    def __init__(self, x: np.ndarray, w: np.ndarray) -> None:
        self._rows, self._bins = (read_only(x), read_only(w)), np.empty(x.shape, np.uint16)
        self._cumulative = np.zeros((len(x), min(x.shape[1] // 6 + 4, _MOST_BINS)))
        self.n = np.empty((len(x), 1), np.int64)
        row_selection.fill_bins(self._bins, self._cumulative, self.n, *self._rows)
        self.weight = self._cumulative[:, -2:-1]

    def reaching(self, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values where the cumulative weight reaches `needed`, and the weight up to them."""
        limits, reached = np.full((2, *needed.shape), np.nan)
        needed = read_only(np.minimum(needed, self.weight))
        row_selection.select_quantiles(
            limits, reached, needed, self._bins, self._cumulative, *self._rows
        )
        return limits, reached


class RunningSums(NamedTuple):
    weights: np.ndarray
    deviations: np.ndarray
    """Σw·(x − centre), up to each value."""
    leads: np.ndarray
    """In the order before the sort."""
    pairs: np.ndarray
    """Each row's Σw·lead."""


class SortedCells:
    """A cell in each row: its values `x` in rising order, and then NaN, which has no weight."""

    def __init__(self, x: np.ndarray, w: np.ndarray, order: np.ndarray, compiled: bool) -> None:
        """`order` is each value's column before the sort."""
        self.x, self.w, self.order, self.compiled = x, w, order, compiled

    @classmethod
    def of(cls, x: np.ndarray, w: np.ndarray, compiled: bool) -> "SortedCells":
        """Sorting values whose last bits hold their columns is much quicker than argsort."""
        mask = (1 << x.shape[1].bit_length()) - 1
        if compiled:
            x, w = read_only(x), read_only(w)
            order, values, weights = (
                np.empty(x.shape, np.int64),
                np.empty(x.shape),
                np.empty(x.shape),
            )
            sorted_rows.sorting_keys(order, x, mask)
            order.view(float).sort()
            if sorted_rows.take_in_order(values, weights, order, x, w, mask):
                return cls(values, weights, order, compiled)
            order = np.argsort(x)
        else:
            finite = np.fmin(np.clip(x, -LARGEST / 2, LARGEST / 2), LARGEST)
            order = finite.view(np.int64) & ~mask | np.arange(x.shape[1])
            order = np.sort(order.view(float)).view(np.int64) & mask
        values = picked(x, order)
        # Values that differ only in those bits may be out of turn.
        if (values[:, 1:] < values[:, :-1]).any():
            values = picked(x, order := np.argsort(x))
        return cls(values, picked(np.where(x == x, w, 0.0), order), order, compiled)

    @cached_property
    def n(self) -> np.ndarray:
        return (self.w != 0).view(np.uint8).sum(1, np.uint32)[:, None].astype(np.int64)

    @cached_property
    def centre(self) -> np.ndarray:
        """Sums are taken around each row's middle value, to keep their digits."""
        middle = picked(self.x, self.n // 2)
        return np.where(np.isfinite(middle), middle, 0.0)

    @cached_property
    def sums(self) -> RunningSums:
        if self.compiled:
            weights, running, leads = np.empty((3, *self.x.shape))
            sums = RunningSums(weights, running, leads, np.empty(self.centre.shape))
            sorted_rows.running_sums(*sums, self.x, self.w, self.order, self.centre)
            return sums
        deviations = np.where(self.w == 0, 0.0, self.x - self.centre)
        running = (self.w * deviations).cumsum(1)
        leads, unsorted = deviations * self._cumulative - running, np.empty(self.x.shape)
        np.put_along_axis(unsorted, self.order, leads, 1)
        return RunningSums(self._cumulative, running, unsorted, (self.w * leads).sum(1)[:, None])

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return self.sums.weights if self.compiled else self.w.cumsum(1)

    @cached_property
    def _highest(self) -> np.ndarray:
        """Negative weights make the cumulative weight fall, and its first crossing counts."""
        if self.w.min() >= 0:
            return self._cumulative
        # Equal values count together, so that their order does not matter.
        reached = self._cumulative.copy()
        reached[:, :-1][self.x[:, :-1] == self.x[:, 1:]] = -np.inf
        return np.maximum.accumulate(reached, 1)

    @property
    def weight(self) -> np.ndarray:
        return self._cumulative[:, -1:]

    def reaching(self, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values where the cumulative weight reaches `needed`, and the weight up to them."""
        places = self._count_below(self._highest, np.minimum(needed, self.weight), False)
        limits = np.where(needed == needed, picked(self.x, places), np.nan)
        return limits, picked(self._cumulative, self.last_at_most(limits))

    def last_at_most(self, limits: np.ndarray) -> np.ndarray:
        return np.maximum(self._count_below(self.x, limits, True) - 1, 0)

    def _count_below(self, matrix: np.ndarray, limits: np.ndarray, or_equal: bool) -> np.ndarray:
        if not self.compiled:
            return _count_leading(matrix, np.less_equal if or_equal else np.less, limits)
        out = np.empty(limits.shape, np.int64)
        sorted_rows.count_below(out, read_only(matrix), read_only(limits), or_equal)
        return out


def for_quantiles(
    x: np.ndarray, w: np.ndarray, count: int, compiled: bool
) -> BinnedCells | SortedCells:
    """Whichever finds `count` quantiles of each row sooner. No weight may be negative."""
    if compiled and count <= _MOST_SELECTED:
        return BinnedCells(x, w)
    return SortedCells.of(x, w, compiled)


def quantiles_of(rows: BinnedCells | SortedCells, shares: np.ndarray) -> np.ndarray:
    return rows.reaching(needed_weight(shares, rows.weight))[0]


def picked(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Some entries of each row."""
    return matrix.take(places + np.arange(len(matrix))[:, None] * matrix.shape[1])


def _count_leading(matrix: np.ndarray, test: np.ufunc, limits: np.ndarray) -> np.ndarray:
    """How many entries at the start of each row pass the test, by bisecting all rows at once."""
    first, width = np.arange(len(matrix))[:, None] * matrix.shape[1], matrix.shape[1]
    at = first + np.zeros(limits.shape, np.int64)
    while width > 1:
        half = width // 2
        at += half * test(matrix.take(at + half), limits)
        width -= half
    return at + test(matrix.take(at), limits) - first
