"""Sorts the values within their cells, exactly, for data that do not fit in memory.

A sample of the values divides them into ranges that do fit: several small cells, or a piece of a
large one. Each chunk deals its values to the ranges, and each range is then sorted on its own.
In between, the values wait in temporary files.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from mixarray.estimation.estimands.cell_rows import PaddedLayout
from mixarray.estimation.estimands.quantile_narrowing import sampled_values
from mixarray.estimation.estimands.sorted_cells import SortedCells
from mixarray.estimation.sample.sample import Column, Observations, Sample, SamplePlan
from mixarray.execution.blocks import Block
from mixarray.execution.spill import Spilled
from mixarray.execution.threads import one_thread
from mixarray.kernels.compile import is_small

RANGE_VALUES = 2**21
_SAMPLED_IN_RANGE = 256
# From a block: weights over (row, set), and the row of each version's first observation.
WeightTable = Callable[[Observations], tuple[np.ndarray, np.ndarray]]


class RangeValues(NamedTuple):
    keys: np.ndarray
    """Cell × versions + version."""
    x: np.ndarray
    rows: np.ndarray
    """Each value's row of the `weights`. Versions share a row wherever they can."""
    weights: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["RangeValues"]) -> "RangeValues":
        firsts = np.cumsum([0, *(len(part.weights) for part in parts)]).tolist()
        moved = (p._replace(rows=p.rows + first) for p, first in zip(parts, firsts, strict=False))
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    def layout(self) -> tuple[PaddedLayout, int]:
        """With the least key, from which the layout's keys count."""
        first, last = (int(self.keys.min()), int(self.keys.max())) if len(self.keys) else (0, 0)
        return PaddedLayout(self.keys - first, last - first + 1, not is_small(len(self.x))), first


class DealtRanges(NamedTuple):
    parts: list[list[Delayed]]
    """For each range, the spilled `RangeValues` from each chunk."""
    outside: list[Delayed]
    """For each range, Σw before it, Σw after it and Σwx before it in its cell, each over (version,
    set). They are 0 unless the range is a piece of a cell."""
    places: list[Delayed]
    """For each chunk, where its dealt values were, among its (observation, version), spilled."""


def deal_to_ranges(
    sample: Sample, names: Sequence[str], column: Column, weights: WeightTable, ranges: int
) -> DealtRanges:
    """It reads the data once to find the ranges, and the result is lazy."""
    blocks, bounds = sample.blocks(names), _bounds(sample.without_variance(), names, column, ranges)
    dealer = _Dealer(sample.plan, column, weights, blocks.version_count, bounds)
    dealt, item = blocks.each_chunk(dealer.deal), dask.delayed(getitem)
    parts, places, sums = ([item(chunk, k) for chunk in dealt] for k in range(3))
    outside, count = dask.delayed(_outside)(bounds, *sums), len(bounds) + 1
    return DealtRanges(
        [[item(chunk, k) for chunk in parts] for k in range(count)],
        [item(outside, k) for k in range(count)],
        places,
    )


def _bounds(sample: Sample, names: Sequence[str], column: Column, ranges: int) -> np.ndarray:
    """Where each range but the first starts, as cell + i·value, which sort by cell first."""
    if ranges == 1:
        return np.empty(0, complex)
    keys, x, _ = sampled_values(sample, names, column, ranges * _SAMPLED_IN_RANGE)
    cells = keys % sample.cells.count
    step = max(len(cells) // ranges, 1)
    bounds = np.sort(_pairs(cells, x))[step::step]
    cut = bounds.real.astype(int)
    is_large = np.bincount(cells)[cut] > step
    # A small cell is never cut, and a large one has its ranges to itself.
    whole = np.unique(np.concatenate([cut, cut[is_large] + 1]))
    whole = whole[(whole > 0) & (whole < sample.cells.count)]
    return np.sort(np.concatenate([bounds[is_large], _pairs(whole, -np.inf)]))


def _pairs(cells: np.ndarray, x: np.ndarray | float) -> np.ndarray:
    pairs = cells.astype(complex)
    pairs.imag = x
    return pairs


def _cut_cells(bounds: np.ndarray) -> np.ndarray:
    """The cell that each range is a piece of, or −1 if its cells are whole."""
    first = np.append(0, bounds.real).astype(int)
    return np.where(np.bincount(first)[first] > 1, first, -1)


@dataclass(frozen=True, eq=False)
class _Dealer:
    plan: SamplePlan
    column: Column
    weights: WeightTable
    versions: int
    bounds: np.ndarray

    def deal(self, block: Block) -> tuple[list[Spilled], Spilled, np.ndarray]:
        """Each range's values, their places here, and Σw and Σwx of each piece of a cell."""
        observations, count = Observations(self.plan, block), len(block.versions)
        table, first_rows = self.weights(observations)
        # The versions of an observation are side by side, so that they can share its weights.
        x, cells = (
            np.broadcast_to(each, block.shape).reshape(count, -1).T.ravel()
            for each in (observations.values(self.column), observations.codes)
        )
        places = np.flatnonzero((cells >= 0) & (x == x))
        ranges = self._ranges(cells[places], x[places], places // count)
        places = places[
            np.argsort(ranges.astype(np.min_scalar_type(len(self.bounds))), kind="stable")
        ]
        ends = np.bincount(ranges, minlength=len(self.bounds) + 1).cumsum()
        is_piece, parts = _cut_cells(self.bounds) >= 0, []
        sums = np.zeros((len(ends), 2, self.versions, table.shape[1]))
        for k, at in enumerate(np.split(places, ends[:-1])):
            observation, version = np.divmod(at, count)
            rows = first_rows[version] + observation
            is_new = np.diff(rows, prepend=-1) != 0
            keys = cells[at] * self.versions + block.versions[version]
            own = x[at].astype(float), is_new.cumsum() - 1, table.take(rows[is_new], 0)
            parts.append(Spilled(part := RangeValues(keys, *own)))
            if is_piece[k]:
                sums[k] = _weighted_sums(part, self.versions)
        return parts, Spilled(places), sums

    def _ranges(self, cells: np.ndarray, x: np.ndarray, observations: np.ndarray) -> np.ndarray:
        bounds, every = self.bounds, np.arange(self.plan.cells.count)
        ranges = np.searchsorted(bounds.real, every, "right")[cells]
        at = np.flatnonzero(np.isin(every, _cut_cells(bounds))[cells])
        pairs = _pairs(cells[at], x[at])
        found = np.searchsorted(bounds, pairs, "right")
        # Equal values may be in any order, so a heap of them is spread over several ranges.
        tied = np.flatnonzero((bounds.take(found - 1) == pairs) & (pairs.imag > -np.inf))
        ties = found[tied] - np.searchsorted(bounds, pairs[tied])
        found[tied] -= observations[at[tied]] % (ties + 1)
        ranges[at] = found
        return ranges


def _weighted_sums(values: RangeValues, versions: int) -> np.ndarray:
    """Σw and Σwx, over (version, set)."""
    from scipy.sparse import coo_array

    places, shape = (values.keys % versions, values.rows), (versions, len(values.weights))
    # A value without weight may be infinite.
    terms = np.ones(len(values.x)), np.nan_to_num(values.x)
    return np.array([coo_array((each, places), shape) @ values.weights for each in terms])


def _outside(bounds: np.ndarray, *sums: np.ndarray) -> list[np.ndarray]:
    total, cells = sum(sums[1:], sums[0]), _cut_cells(bounds)
    found = np.zeros((len(cells), 3, *total.shape[2:]))
    for cell in np.unique(cells[cells >= 0]):
        at = np.flatnonzero(cells == cell)
        found[at[1:], ::2] = total[at[:-1]].cumsum(0)
        found[at[:-1], 1] = total[at[:0:-1], 0].cumsum(0)[::-1]
    return list(found)


def leads_out_of_core(sample: Sample, names: Sequence[str], column: Column) -> xr.Variable:
    """Σw'·(x − x') over the x' below each x. It computes at once, and reading it again is cheap."""
    blocks, item = sample.blocks(names), dask.delayed(getitem)
    like = blocks.map(lambda _: np.zeros(()), float)
    ranges = deal_to_ranges(sample, names, column, _own_weights, -(-like.size // RANGE_VALUES))
    leads = [dask.delayed(_leads)(o, *p) for o, p in zip(ranges.outside, ranges.parts, strict=True)]
    shapes, rank = list(itertools.product(*like.data.chunks)), len(blocks.version_dims)
    returned = [
        dask.delayed(_returned)(ranges.places[k], shape, rank, *(item(each, k) for each in leads))
        for k, shape in enumerate(shapes)
    ]
    arrays = np.empty(len(shapes), object)
    for k, stored in enumerate(dask.persist(*returned)):
        arrays[k] = da.from_delayed(dask.delayed(Spilled.load)(stored), shapes[k], float)
    return xr.Variable(like.dims, da.block(arrays.reshape(like.data.numblocks).tolist()))


def _own_weights(observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    flat, starts = observations.weight_rows
    return flat[:, None], starts


@one_thread()
def _leads(outside: np.ndarray, *parts: Spilled) -> list[Spilled]:
    loaded = [part.load() for part in parts]
    values, ends = RangeValues.joined(loaded), np.cumsum([len(each.x) for each in loaded])[:-1]
    del loaded
    layout = values.layout()[0]
    x, w = layout.padded(values.x, np.nan), layout.padded(values.weights[values.rows, 0], 0.0)
    with np.errstate(all="ignore"):
        for matrix in layout.matrices:
            matrix.of(x)[:] = SortedCells.of(matrix.of(x), matrix.of(w), layout.compiled).sums.leads
        leads = x[layout.places]
        if outside.any():
            weight, _, total = outside[..., 0].take(values.keys % outside.shape[1], 1)
            leads += values.x * weight - total
    return [Spilled(part) for part in np.split(leads, ends)]


def _returned(places: Spilled, shape: tuple[int, ...], rank: int, *parts: Spilled) -> Spilled:
    leads = np.zeros((math.prod(shape[rank:]), math.prod(shape[:rank])))
    leads.put(places.load(), np.concatenate([part.load() for part in parts]))
    return Spilled(np.ascontiguousarray(leads.T).reshape(shape))
