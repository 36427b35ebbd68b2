"""Exact weighted quantiles by cell, for chunked data.

A first pass takes a sample of the values, which puts a bracket around each quantile. Each further
pass bins the values and narrows the bracket to the bin that holds the quantile, even if the sample
missed it. Once few enough values are left inside the brackets, a last pass collects them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixarray.estimation.estimands.cell_rows import PaddedLayout, RowMatrix
from mixarray.estimation.estimands.sorted_cells import (
    BinnedCells,
    SortedCells,
    for_quantiles,
    needed_weight,
    quantiles_of,
)
from mixarray.estimation.sample.sample import Column, Observations, Sample, SamplePlan
from mixarray.execution.blocks import BLOCK_VALUES, Block, Blocks, Rows
from mixarray.execution.threads import thread_map
from mixarray.kernels.compile import is_small, read_only
from mixarray.kernels.estimation import quantile_search as kernels
from mixarray.kernels.estimation.quantile_search import COUNT, GREATEST, LEAST, WEIGHT

_BINS_IN_ALL = 2**20
_EMPTY_BIN = (0, 0, np.inf, -np.inf)
MOST_COLLECTED = 2**22
_SAMPLED_IN_CELL = 256
# The first brackets reach this many standard errors to each side of the sample's quantiles.
_REACH = 3.5
# For some observations: a key for the group that each is in, its value and its weight.
_Values = list[np.ndarray]


@dataclass(frozen=True)
class _ByColumn:
    plan: SamplePlan
    places: dict[Column, list[int]]
    """The targets that belong to each column."""

    def versions(self, block: Block) -> Iterator[tuple[int, list[int], list[np.ndarray]]]:
        """For each column and version: the version, the targets, and (values, weights, codes)."""
        observations = Observations(self.plan, block)
        one_weight = read_only(observations.weights.ravel()[:1])
        for column, targets in self.places.items():
            x = observations.values(column)
            values = block.rows(x, np.float32 if x.dtype == np.float32 else np.float64)
            for version in range(len(block.versions)):
                x, code = (_row(each, version, block) for each in (values, observations.code_rows))
                varies = observations.weights.size > 1
                w = _row(observations.weight_rows, version, block) if varies else one_weight
                yield version, targets, [x, w, code]


def _row(rows: Rows, version: int, block: Block) -> np.ndarray:
    return rows[0][rows[1][version] :][: block.size]


@dataclass(frozen=True)
class _Sampling:
    """Takes one observation in `stride`. Its key is version × cells + cell."""

    plan: SamplePlan
    column: Column
    stride: int
    state_bytes = 0
    block_values = 16 * BLOCK_VALUES

    def step(self, block: Block) -> _Values:
        rank, axis = len(block.version_shape), int(np.argmax(block.observations))
        block = block.part((slice(None),) * (rank + axis) + (slice(None, None, self.stride),))
        observations = Observations(self.plan, block)
        x, w, codes = observations.values(self.column), observations.weights, observations.codes
        first = block.versions.reshape(block.version_shape + (1,) * len(block.observations))
        keys = (first * self.plan.cells.count).astype(np.int32) + codes
        counted = np.broadcast_to((codes >= 0) & (x == x) & (w != 0), block.shape)
        return [np.broadcast_to(each, block.shape)[counted] for each in (keys, x, w)]

    def merge(self, partials: Sequence[_Values]) -> _Values:
        return _joined(partials)


def sampled_values(sample: Sample, names: Sequence[str], column: Column, count: int) -> _Values:
    """About `count` of all versions' values, less those that are missing or in no cell."""
    blocks = sample.blocks(names)
    # An odd stride is less likely to keep step with a pattern in the rows.
    stride = sample.size * blocks.version_count // max(count, 1) | 1
    return _gathered(blocks, _Sampling(sample.plan, column, stride))


def _joined(parts: Sequence[_Values]) -> _Values:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


@dataclass(frozen=True)
class _Binning(_ByColumn):
    brackets: np.ndarray
    bins: int
    block_values = BLOCK_VALUES

    @property
    def state_bytes(self) -> int:
        return self.brackets[0].size * self.bins * 32

    def step(self, block: Block) -> np.ndarray:
        brackets = self.brackets[block.versions]
        state = np.empty((*brackets.shape[:3], self.bins, 4))
        state[...] = np.tile(_EMPTY_BIN, (self.bins, 1))
        scales = np.empty((*brackets.shape[:3], 4), np.int64)
        kernels.bin_scales(scales.reshape(-1, 4), brackets.reshape(-1, 2), self.bins - 2)
        for version, targets, arrays in self.versions(block):
            wanted = [k for k in targets if not np.isnan(brackets[version, :, k]).all()]
            kernels.add_to_bins(state[version], scales[version], np.array(wanted, int), *arrays)
        return state

    def merge(self, partials: Sequence[np.ndarray]) -> np.ndarray:
        merged, state = partials[0], np.empty(partials[0].shape)
        for other in partials[1:]:
            flat = (np.require(a, None, ["C", "W"]).reshape(-1, 4) for a in (state, merged, other))
            kernels.merge_bins(*flat)
            merged = state
        return merged


@dataclass(frozen=True)
class _Collection(_ByColumn):
    """Gathers (bracket's position, value, weight) of the observations inside the brackets."""

    brackets: np.ndarray
    state_bytes = 0
    block_values = BLOCK_VALUES

    def step(self, block: Block) -> list[np.ndarray]:
        found = []
        cells, count = self.brackets.shape[1:3]
        places = np.empty(block.size, np.int64)
        for version, targets, (x, w, code) in self.versions(block):
            for target in targets:
                brackets = np.vstack(
                    [[np.nan] * 2, self.brackets[block.versions[version], :, target]]
                )
                at = places[: kernels.find_inside(places, brackets, x, code)]
                at = at[w.take(at, mode="clip") != 0]
                keys = (block.versions[version] * cells + code[at]) * count + target
                found.append([keys.astype(np.int32), x[at], w.take(at, mode="clip")])
        return self.merge(found)

    def merge(self, partials: Sequence[_Values]) -> _Values:
        return _joined(partials)


class QuantileSearch:
    """Finds quantiles of a chunked sample, and keeps its sampled values for further searches."""

    def __init__(self, sample: Sample, names: Sequence[str]) -> None:
        self._sample, self._names, self._blocks = sample, names, sample.blocks(names)
        self._sampled: dict[Column, _Values] = {}

    def quantiles(
        self, places: dict[Column, list[int]], shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, unweighted counts and Σw, over (version, cell, target) as `shares` is.

        `places` has the targets of each column.
        """
        blocks, plan = self._blocks, self._sample.plan
        brackets, inside = self._first_brackets(places, shares)
        # Bins cost time and memory, so there are only enough to leave few values in each.
        enough = 8 * inside * self._sample.size * len(shares) / max(MOST_COLLECTED, 1) + 2
        bins = int(np.clip(min(enough, _BINS_IN_ALL // shares.size), 6, 4096))
        state = _binned(blocks, _Binning(plan, places, brackets, bins))
        counts, weight = state[..., COUNT].sum(-1).astype(np.int64), state[..., WEIGHT].sum(-1)
        # `needed` is the weight that has to accumulate from the first bin on.
        values, needed = np.full(shares.shape, np.nan), needed_weight(shares, weight)
        while True:
            kept, needed = _bins_that_reach(state, needed)
            settled = kept[..., LEAST] == kept[..., GREATEST]
            values[settled] = kept[settled, LEAST]
            is_open = kept[..., LEAST] < kept[..., GREATEST]
            brackets = np.where(is_open[..., None], kept[..., LEAST:], np.nan)
            if kept[is_open, COUNT].sum() <= 2 * MOST_COLLECTED:
                break
            bins = int(np.clip(_BINS_IN_ALL // shares.size, 6, 4096))
            state = _binned(blocks, _Binning(plan, places, brackets, bins))
            state[..., [0, -1], :] = _EMPTY_BIN
        del state

        def select(keys: np.ndarray, x: np.ndarray, w: np.ndarray, compiled: bool) -> None:
            rows = self._rows(x, w, 1, compiled)
            values.put(keys, rows.reaching(np.maximum(needed.take(keys), 1e-300)[:, None])[0])

        if is_open.any():
            _visit_groups(
                _gathered(blocks, _Collection(plan, places, brackets)), shares.size, select
            )
        return np.where(weight > 0, values, np.nan), counts, weight

    def _rows(
        self, x: np.ndarray, w: np.ndarray, count: int, compiled: bool
    ) -> BinnedCells | SortedCells:
        if self._sample.plan.reweighted:
            return SortedCells.of(x, w, compiled)
        return for_quantiles(x, w, count, compiled)

    def _first_brackets(
        self, places: dict[Column, list[int]], shares: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """With about how many of them a value lies in."""
        flat = shares.reshape(-1, shares.shape[-1])
        brackets = np.where((flat == flat)[..., None], [-np.inf, np.inf], np.nan)
        widths, sizes = np.zeros(flat.shape), np.zeros(flat.shape)

        def bracket(
            targets: list[int], keys: np.ndarray, x: np.ndarray, w: np.ndarray, compiled: bool
        ) -> None:
            at, rows = (keys[:, None], targets), self._rows(x, w, 2 * len(targets), compiled)
            inverse_size = np.nan_to_num((w * w).sum(1, keepdims=True) / rows.weight**2)
            reach = _REACH * np.sqrt(inverse_size * flat[at] * (1 - flat[at]))
            ends = np.stack([flat[at] - reach, flat[at] + reach], axis=-1).clip(0, 1)
            found = quantiles_of(rows, ends.reshape(len(keys), -1)).reshape(ends.shape)
            brackets[at] = np.where(found == found, found, brackets[at])
            widths[at], sizes[at] = ends[..., 1] - ends[..., 0], rows.n

        for column, targets in places.items():
            if column not in self._sampled:
                count = min(_SAMPLED_IN_CELL * max(len(flat), 256), MOST_COLLECTED // len(places))
                self._sampled[column] = sampled_values(self._sample, self._names, column, count)
            _visit_groups(self._sampled[column], len(flat), partial(bracket, targets))
        inside = np.nansum(widths * sizes, 0) / np.maximum(sizes.sum(0), 1)
        return brackets.reshape(*shares.shape, 2), float(inside.sum())


def _bins_that_reach(state: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin in which each needed weight is reached, and how much is still needed inside it."""
    cumulative = state[..., WEIGHT].cumsum(-1)
    reaches = cumulative >= np.minimum(needed, cumulative[..., -1])[..., None]
    chosen = (reaches & (state[..., COUNT] > 0)).argmax(-1)[..., None]
    kept = np.take_along_axis(state, chosen[..., None], -2)[..., 0, :]
    return kept, needed - (np.take_along_axis(cumulative, chosen, -1)[..., 0] - kept[..., WEIGHT])


def _gathered(blocks: Blocks, fold: _Sampling | _Collection) -> _Values:
    return _joined([part for _, part in blocks.gather(fold, "Quantiles")])


def _binned(blocks: Blocks, binning: _Binning) -> np.ndarray:
    state = np.empty((*binning.brackets.shape[:3], binning.bins, 4))
    for versions, part in blocks.gather(binning, "Quantiles"):
        state[versions] = part
    state[np.isnan(binning.brackets[..., 0])] = _EMPTY_BIN
    return state


def _visit_groups(
    found: _Values, count: int, visitor: Callable[[np.ndarray, np.ndarray, np.ndarray, bool], None]
) -> None:
    """The visitor gets some keys, a row of values and of weights for each, and `compiled`."""
    layout = PaddedLayout(found[0], count, not is_small(len(found[0])))
    x, w = layout.padded(found[1], np.nan), layout.padded(found[2], 0.0)

    def visit(matrix: RowMatrix) -> None:
        with np.errstate(all="ignore"):
            visitor(matrix.keys, matrix.of(x), matrix.of(w), layout.compiled)

    thread_map(visit, layout.matrices)
