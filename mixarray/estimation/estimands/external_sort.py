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
    """All is lazy."""

    parts: dict[int, list[Delayed]]
    """For each range that was wanted, the spilled `RangeValues` from each chunk."""
    places: list[Delayed]
    """For each chunk, where its dealt values were, among its (observation, version), spilled."""
    sums: Delayed
    """Σw and Σwx over (range, 2, version, set), which are 0 unless a range is a piece of a cell."""
    has_negative: Delayed


class ValueRanges:
    """About `count` ranges of one column. Finding them reads the data once."""

    def __init__(
        self, sample: Sample, names: Sequence[str], column: Column, count: int, sharing: int = 1
    ) -> None:
        """`sharing` versions have the same weights, so a cell of so many ranges is kept whole."""
        self._plan, self._column, self._blocks = sample.plan, column, sample.blocks(names)
        self._bounds = _bounds(sample.without_variance(), names, column, count, sharing)
        self.cut_cells = _cut_cells(self._bounds)

    def deal(
        self, weights: WeightTable, wanted: np.ndarray | None = None, cuts_ties: bool = True
    ) -> DealtRanges:
        """With `cuts_ties`, many equal values are spread over ranges, which then stay small."""
        wanted = np.ones(len(self.cut_cells), bool) if wanted is None else wanted
        versions, item = self._blocks.version_count, dask.delayed(getitem)
        dealer = _Dealer(
            self._plan, self._column, weights, versions, self._bounds, wanted, cuts_ties
        )
        dealt = self._blocks.each_chunk(dealer.deal)
        parts, places, sums, negative = ([item(chunk, k) for chunk in dealt] for k in range(4))
        by_range = {k: [item(each, k) for each in parts] for k in np.flatnonzero(wanted).tolist()}
        return DealtRanges(by_range, places, dask.delayed(sum)(sums), dask.delayed(any)(negative))


def outside_of(cut_cells: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """In its cell: Σw before each range, Σw after it and Σwx before it, along the second axis."""
    found = np.zeros((len(sums), 3, *sums.shape[2:]))
    for cell in np.unique(cut_cells[cut_cells >= 0]):
        at = np.flatnonzero(cut_cells == cell)
        found[at[1:], ::2] = sums[at[:-1]].cumsum(0)
        found[at[:-1], 1] = sums[at[:0:-1], 0].cumsum(0)[::-1]
    return found


def _bounds(
    sample: Sample, names: Sequence[str], column: Column, ranges: int, sharing: int
) -> np.ndarray:
    """Where each range but the first starts, as cell + i·value, which sort by cell first."""
    if ranges == 1:
        return np.empty(0, complex)
    keys, x, _ = sampled_values(sample, names, column, ranges * _SAMPLED_IN_RANGE)
    cells = keys % sample.cells.count
    step = max(len(cells) // ranges, 1)
    bounds = np.sort(_pairs(cells, x))[step::step]
    cut = bounds.real.astype(int)
    sizes = np.bincount(cells)[cut]
    is_large = sizes > step * sharing
    # A small cell is never cut, and one that fills a range shares it with no other.
    whole = np.unique(np.concatenate([cut, cut[sizes > step] + 1]))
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
    wanted: np.ndarray
    cuts_ties: bool

    def deal(self, block: Block) -> tuple[dict[int, Spilled], Spilled, np.ndarray, bool]:
        """One chunk's share of `DealtRanges`."""
        observations, count = Observations(self.plan, block), len(block.versions)
        table, first_rows = self.weights(observations)
        # The versions of an observation are side by side, so that they can share its weights.
        x, cells = (
            np.broadcast_to(each, block.shape).reshape(count, -1).T.ravel()
            for each in (observations.values(self.column), observations.codes)
        )
        places = np.flatnonzero((cells >= 0) & (x == x))
        x, cells, observation = x[places].astype(float, copy=False), cells[places], places // count
        version, ranges = places - observation * count, self._ranges(cells, x, observation)
        rows, version = first_rows[version] + observation, block.versions[version]
        at = np.flatnonzero((_cut_cells(self.bounds) >= 0)[ranges])
        sums = self._sums(ranges[at] * self.versions + version[at], x[at], rows[at], table)
        order = np.flatnonzero(self.wanted[ranges])
        ranges = ranges[order].astype(np.min_scalar_type(len(self.wanted)))
        order, parts = order[np.argsort(ranges, kind="stable")], {}
        for k, at in enumerate(np.split(order, np.bincount(ranges, None, len(sums)).cumsum()[:-1])):
            if self.wanted[k]:
                keys, own = cells[at] * np.int64(self.versions) + version[at], rows[at]
                is_new = np.diff(own, prepend=-1) != 0
                weights = table.take(own[is_new], 0)
                parts[k] = Spilled(RangeValues(keys, x[at], is_new.cumsum() - 1, weights))
        return parts, Spilled(places[order]), sums, bool(table.min() < 0)

    def _sums(
        self, keys: np.ndarray, x: np.ndarray, rows: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        from scipy.sparse import coo_array

        # An infinite value that has no weight must not spoil the sums.
        infinite = np.flatnonzero(np.isinf(x))
        x[infinite[~table[rows[infinite]].any(1)]] = 0
        shape = len(self.wanted) * self.versions, len(table)
        sums = [coo_array((each, (keys, rows)), shape) @ table for each in (np.ones(len(x)), x)]
        return np.stack([each.reshape(len(self.wanted), self.versions, -1) for each in sums], 1)

    def _ranges(self, cells: np.ndarray, x: np.ndarray, observations: np.ndarray) -> np.ndarray:
        bounds, every = self.bounds, np.arange(self.plan.cells.count)
        ranges = np.searchsorted(bounds.real, every, "right")[cells]
        at = np.flatnonzero(np.isin(every, _cut_cells(bounds))[cells])
        pairs = _pairs(cells[at], x[at])
        found = np.searchsorted(bounds, pairs, "right")
        if self.cuts_ties:
            tied = np.flatnonzero((bounds.take(found - 1) == pairs) & (pairs.imag > -np.inf))
            ties = found[tied] - np.searchsorted(bounds, pairs[tied])
            found[tied] -= observations[at[tied]] % (ties + 1)
        ranges[at] = found
        return ranges


def leads_out_of_core(sample: Sample, names: Sequence[str], column: Column) -> xr.Variable:
    """Σw'·(x − x') over the x' below each x. It computes at once, and reading it again is cheap."""
    blocks, item = sample.blocks(names), dask.delayed(getitem)
    like = blocks.map(lambda _: np.zeros(()), float)
    ranges = ValueRanges(sample, names, column, -(-like.size // RANGE_VALUES))
    dealt = ranges.deal(_own_weights)
    outside = dask.delayed(outside_of)(ranges.cut_cells, dealt.sums)
    leads = [dask.delayed(_leads)(item(outside, k), *parts) for k, parts in dealt.parts.items()]
    shapes, rank = list(itertools.product(*like.data.chunks)), len(blocks.version_dims)
    returned = [
        dask.delayed(_returned)(dealt.places[k], shape, rank, *(item(each, k) for each in leads))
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
