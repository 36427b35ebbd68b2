"""The model matrix in tiles of rows of one cell, so that NumPy works on all cells at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from mixarray.estimation.regression.formula.model_matrix import (
    ModelMatrix,
    ModelTerms,
)
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.execution.blocks import BLOCK_VALUES, Block, parts_of
from mixarray.execution.threads import serial_blas, spans, thread_map
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import tile_moments

# Rows times the values that are computed for each: a batch of tiles then stays in the cache.
_BATCH_VALUES = 2**19
_LONGEST_TILE, _SHORTEST_TILE = 2048, 8
_MOST_BYTES_KEPT = 2**29
# With more columns than this, BLAS is quicker than the kernels.
_MOST_NARROW = 32
_TASKS, _MOST_BYTES_APART = 8, 2**24


class Tiles(NamedTuple):
    """Rows of one version. A cell's last tile is filled up with a row whose weight is then 0."""

    version: int
    """Its place among the block's versions."""
    cells: np.ndarray
    rows: np.ndarray
    """Places in the block, over (tile, row), as is `filled`."""
    filled: np.ndarray
    run: slice | None
    """The same places, if they follow one another."""

    def take(self, values: np.ndarray) -> np.ndarray:
        """From `by_version` to (tile, row, ...)."""
        own = values[self.version if len(values) > 1 else 0]
        shape = self.rows.shape + own.shape[1:]
        if not own.strides[0]:
            return np.broadcast_to(own[0], shape)
        return own[self.run].reshape(shape) if self.run else own[self.rows]

    def stack(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Over (tile, column, row)."""
        stacked = np.empty((len(self.rows), len(columns), self.rows.shape[1]))
        for at, column in enumerate(columns):
            stacked[:, at] = self.take(column)
        return stacked

    def weights(self, weights: np.ndarray) -> np.ndarray:
        """From `weight_sets` to (tile, set, row)."""
        return np.multiply(self.take(weights).swapaxes(1, 2), self.filled[:, None], order="C")


def by_version(block: Block, values: np.ndarray) -> np.ndarray:
    """Over (version, observation), with one version if all are alike."""
    rank = len(block.version_shape)
    lead = block.version_shape if block.varies_by_version(values) else (1,) * rank
    return np.broadcast_to(values, lead + block.observations).reshape(-1, block.size)


def weight_sets(observations: Observations, of_replicates: bool) -> np.ndarray:
    """The replicates' weights or the sample's own, over (version or 1, observation, set)."""
    block, replicates = observations.block, observations.plan.replicates
    if replicates is None or not of_replicates:
        return by_version(block, observations.weights)[..., None]
    columns = replicates.columns(block)
    varies = any(math.prod(each.shape[:-2]) > 1 for each in columns)
    lead = block.version_shape if varies else (1,) * len(block.version_shape)
    joined = np.concatenate([np.broadcast_to(a, lead + a.shape[-2:]) for a in columns], -1)
    return joined.reshape(-1, *joined.shape[-2:])


def complete_codes(
    block: Block, codes: np.ndarray, columns: Sequence[np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """`by_version`, with −1 for the rows that lack a column or have no weight in any set."""
    gaps = [np.isnan(each) for each in columns if each.size and np.isnan(each.min())]
    codes = np.where(reduce(np.logical_or, gaps), -1, codes) if gaps else codes
    codes, weighted = by_version(block, codes), weights.any(-1)
    return codes if weighted.all() else np.where(weighted, codes, -1)


def tiles_of(codes: np.ndarray, versions: int, row_values: int) -> Iterator[Tiles]:
    """Batches of tiles for `complete_codes`, of which each row takes about `row_values` numbers."""
    most, batches = max(_BATCH_VALUES // row_values, 4 * _SHORTEST_TILE), []
    for version in range(versions):
        if version < len(codes):
            batches = list(_batches(codes[version], most))
        yield from (each._replace(version=version) for each in batches)


def _batches(codes: np.ndarray, most: int) -> Iterator[Tiles]:
    order = np.flatnonzero(codes >= 0)
    if not len(order):
        return
    own = codes[order] if len(order) < len(codes) else codes
    in_order = not (own[1:] < own[:-1]).any()
    if not in_order:
        # NumPy sorts 16-bit keys by radix.
        sorting = np.argsort(own.astype(np.uint16) if own.max() < 2**16 else own, kind="stable")
        order, own = order[sorting], own[sorting]
    starts = np.r_[0, np.flatnonzero(own[1:] != own[:-1]) + 1]
    ends = np.r_[starts[1:], len(own)]
    length = min(max(len(own) // (4 * len(starts)), _SHORTEST_TILE), _LONGEST_TILE, most)
    counts = -((starts - ends) // length)
    cell = np.repeat(np.arange(len(starts)), counts)
    firsts = starts[cell] + length * (np.arange(len(cell)) - (counts.cumsum() - counts)[cell])
    for batch in spans(len(cell), most // length):
        places, end = firsts[batch, None] + np.arange(length), ends[cell[batch], None]
        filled, rows = places < end, order[np.minimum(places, end - 1)]
        follow = in_order and rows[-1, -1] - rows[0, 0] == rows.size - 1 and filled.all()
        run = slice(rows[0, 0], rows[-1, -1] + 1) if follow else None
        yield Tiles(0, own[firsts[batch]], rows, filled, run)


def add_by_cell(totals: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
    """Add the values of tiles, whose `cells` ascend."""
    if cells[0] == cells[-1]:
        totals[cells[0]] += values.sum(0)
        return
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    totals[cells[starts]] += np.add.reduceat(values, starts)


def inner_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Σa·b over the rows of each tile, over (tile, column of a, column of b)."""
    if min(a.shape[1], b.shape[1]) <= 1 or b.shape[1] > _MOST_NARROW:
        return a @ b.swapaxes(1, 2)
    found = np.zeros((len(a), a.shape[1], b.shape[1]))
    tile_moments.add_inner_products(found, read_only(a), read_only(b))
    return found


def moments(values: np.ndarray, weighted: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The upper triangles of Σvalue·weighted·x', over (tile, value, pair of columns)."""
    pairs = _upper_triangle(x.shape[1])
    if x.shape[1] > _MOST_NARROW:
        found = (values[:, :, None] * weighted[:, None]) @ x[:, None].swapaxes(2, 3)
        return found[..., pairs[:, 0], pairs[:, 1]]
    found = np.zeros((len(x), len(pairs), values.shape[1]))
    tile_moments.add_moments(found, *map(read_only, (values, weighted, x)), pairs)
    return found.swapaxes(1, 2)


@cache
def _upper_triangle(width: int) -> np.ndarray:
    return read_only(np.transpose(np.triu_indices(width)))


def linear_predictors(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """From coefficients over (tile, set, predictor, column), over (tile, set, predictor, row)."""
    (tiles, width, rows), lead = x.shape, coefficients.shape[:3]
    flat = coefficients.reshape(tiles, lead[1] * lead[2], width)
    if rows == 1 or (width > 1 and flat.shape[1] == 1) or width > _MOST_NARROW:
        return (flat @ x).reshape(*lead, rows)
    found = np.empty((tiles, flat.shape[1], rows))
    tile_moments.write_combinations(found, read_only(flat), read_only(x))
    return found.reshape(*lead, rows)


class ModelTiles(NamedTuple):
    """Arrays over (tile, ..., row)."""

    version: int
    tiles: Tiles
    x: np.ndarray
    y: np.ndarray
    offset: np.ndarray | None
    weights: np.ndarray

    def renumbered(self, numbers: np.ndarray) -> "ModelTiles":
        """With these numbers for the cells, and without the tiles of those that get −1."""
        tiles = self.tiles._replace(cells=numbers[self.tiles.cells])
        if (kept := tiles.cells >= 0).all():
            return self._replace(tiles=tiles)
        tiles = Tiles(tiles.version, tiles.cells[kept], tiles.rows[kept], tiles.filled[kept], None)
        offset = None if self.offset is None else self.offset[kept]
        return ModelTiles(
            self.version, tiles, self.x[kept], self.y[kept], offset, self.weights[kept]
        )


@dataclass(frozen=True)
class TileReader:
    """One model's tiles from any block. It holds none of the data."""

    plan: SamplePlan
    matrix: ModelMatrix
    model: ModelTerms
    row_values: int
    of_replicates: bool = False

    @property
    def sets(self) -> int:
        return len(self.plan.replicates) if self.of_replicates and self.plan.replicates else 1

    def parts(self, block: Block) -> Iterator[Observations]:
        most = BLOCK_VALUES // (len(block.versions) * (self.matrix.width + self.sets))
        if self.of_replicates and self.plan.replicates:
            most = min(most, self.plan.replicates.most_rows)
        return (Observations(self.plan, part) for part in parts_of(block, most))

    def read(self, observations: Observations) -> Iterator[ModelTiles]:
        block, weights = observations.block, weight_sets(observations, self.of_replicates)
        columns = self.matrix.columns(observations)
        codes = complete_codes(block, observations.codes, columns, weights)
        columns = [by_version(block, each) for each in (np.ones(()), *columns)]
        for tiles in tiles_of(codes, len(block.versions), self.row_values * self.sets):
            yield ModelTiles(
                int(block.versions[tiles.version]),
                tiles,
                tiles.stack([columns[at] for at in self.model.positions]),
                tiles.take(columns[self.matrix.width - 1]).astype(np.int8),
                tiles.take(columns[-1]) if self.matrix.offsets else None,
                tiles.weights(weights),
            )


@dataclass(frozen=True)
class CellSums:
    """A fold that adds up arrays over (version, cell, ...), which `add` fills for a block."""

    add: Callable[[Block, np.ndarray], None]
    shape: tuple[int, ...]
    block_values: int = BLOCK_VALUES // 4

    @property
    def state_bytes(self) -> int:
        return 8 * math.prod(self.shape)

    def step(self, block: Block) -> np.ndarray:
        totals = np.zeros((len(block.versions), *self.shape))
        with np.errstate(all="ignore"), serial_blas():
            self.add(block, totals)
        return totals

    def merge(self, partials: Sequence[np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return reduce(np.add, partials)

    def over(self, sample: Sample, names: Sequence[str]) -> np.ndarray:
        blocks = sample.blocks(names)
        totals = np.empty((blocks.version_count, *self.shape))
        for versions, found in blocks.gather(self, "Fitting"):
            totals[np.ravel(versions)] = found
        return totals


# Values over (tile, ...) to add up, or None if none are wanted from these tiles.
TileFunction = Callable[[ModelTiles], np.ndarray | None]


@dataclass(frozen=True)
class TilePasses:
    """Passes over a sample's tiles, which are made only once if they fit in memory with ease."""

    sample: Sample
    reader: TileReader

    @cached_property
    def _kept(self) -> list[list[ModelTiles]] | None:
        """The batches of each version."""
        reader, names = self.reader, self.reader.matrix.names
        versions = math.prod(self.sample.versions(names).values())
        values = self.sample.size * versions * (reader.matrix.width + reader.sets)
        if 8 * values > _MOST_BYTES_KEPT or self.sample.is_lazy(names):
            return None
        kept: list[list[ModelTiles]] = [[] for _ in range(versions)]
        parts = reader.parts(self.sample.blocks(names).whole())
        for each in chain(*thread_map(lambda part: list(reader.read(part)), parts)):
            kept[each.version].append(each)
        return kept

    def total(self, function: TileFunction, cells: np.ndarray, *shape: int) -> np.ndarray:
        """Over (version, cell, *shape), for these `cells`, which the tiles then number from 0."""
        names, shape = self.reader.matrix.names, (len(cells), *shape)
        numbers = np.full(self.sample.cells.count, -1)
        numbers[cells] = range(len(cells))
        add_batch = partial(_add_batch, function, numbers)
        if (kept := self._kept) is None:
            add = partial(_add_block, self.reader, add_batch)
            return CellSums(add, shape).over(self.sample, names)
        # Where versions are few, each is shared among tasks that have totals of their own.
        shares = -(-_TASKS // len(kept)) if 8 * math.prod(shape) < _MOST_BYTES_APART else 1
        totals = np.zeros((shares, len(kept), *shape))

        def add_share(task: tuple[int, ...]) -> None:
            with np.errstate(all="ignore"):
                for each in kept[task[1]][task[0] :: shares]:
                    add_batch(each, totals[task])

        with serial_blas():
            thread_map(add_share, np.ndindex(shares, len(kept)))
        with np.errstate(all="ignore"):
            return reduce(np.add, totals)


def _add_block(
    reader: TileReader,
    add_batch: Callable[[ModelTiles, np.ndarray], None],
    block: Block,
    totals: np.ndarray,
) -> None:
    for part in reader.parts(block):
        for each in reader.read(part):
            add_batch(each, totals[each.tiles.version])


def _add_batch(
    function: TileFunction, numbers: np.ndarray, batch: ModelTiles, totals: np.ndarray
) -> None:
    batch = batch.renumbered(numbers)
    if len(batch.x) and (found := function(batch)) is not None:
        add_by_cell(totals, batch.tiles.cells, found)
