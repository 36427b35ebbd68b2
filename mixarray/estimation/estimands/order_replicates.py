"""Order statistics under each replicate's weights, from one sort of the values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, REPLICATE
from mixarray.estimation.designs.replicates import GeneratedReplicates
from mixarray.estimation.estimands.cell_rows import CellRows, visit_cells
from mixarray.estimation.estimands.external_sort import RangeValues, ValueRanges, outside_of
from mixarray.estimation.estimands.order_formulas import (
    OrderStatistic,
    Summary,
    are,
    by_column,
    estimates_of,
    names_of,
    shares_of,
    summary_of,
)
from mixarray.estimation.estimands.replicate_tables import tiles, weight_columns, weight_table
from mixarray.estimation.estimands.sorted_cells import TOLERANCE, SortedCells, picked
from mixarray.estimation.sample.cells import FLAT
from mixarray.estimation.sample.sample import Column, Observations, Sample
from mixarray.execution.blocks import Block
from mixarray.execution.spill import Spilled
from mixarray.execution.threads import one_thread, thread_map
from mixarray.kernels.compile import is_small, read_only
from mixarray.kernels.estimation.replicate_order import LANES, replicate_order_sums

# NumPy is done with so many values × replicates before the kernel is loaded.
_MOST_UNCOMPILED = 2**23
# The most replicate weights that are generated at once in memory, and for a chunk.
_MOST_GENERATED, _MOST_GENERATED_IN_CHUNK = 2**28, 2**25
_RANGE_WEIGHTS = 2**23
_GROUP_VALUES = 2**22
_MOST_FILES = 2**18
_SUMS = ("limit", "shortfall", "weight", "total", "pairs")


class _SortedValues(NamedTuple):
    """A cell in each row, as in `SortedCells`."""

    keys: np.ndarray
    """Cell × versions + version."""
    x: np.ndarray
    rows: np.ndarray
    """Each value's row in the table of weights."""

    @classmethod
    def of(
        cls, keys: np.ndarray, x: np.ndarray, rows: np.ndarray, compiled: bool
    ) -> "_SortedValues":
        cells = SortedCells.of(x, np.ones((1, x.shape[1])), compiled)
        return cls(keys, cells.x, picked(rows, cells.order).astype(np.uint32, copy=False))


def replicate_estimates(sample: Sample, statistics: Sequence[OrderStatistic]) -> xr.Variable | None:
    """Over (version dims, cell, estimand, replicate).

    None if the weights are too many to take at once, so that the replicates must be taken apart.
    """
    replicates, names = sample.plan.replicates, names_of(statistics)
    assert replicates is not None
    blocks, chunks = sample.blocks(names), _chunk_count(sample, names)
    values, count = sample.size * blocks.version_count, len(replicates)
    ranges = -(-values * count // _RANGE_WEIGHTS)
    generated = sample.size * math.prod(sample.versions([]).values()) * count
    most = _MOST_GENERATED_IN_CHUNK * chunks if blocks.lazy else _MOST_GENERATED
    if isinstance(replicates, GeneratedReplicates) and generated > most:
        return None
    if blocks.lazy and ranges * chunks > _MOST_FILES:
        return None
    found = np.empty((sample.cells.count * blocks.version_count, count, len(statistics)))
    for column, places in by_column(statistics).items():
        own = [statistics[k] for k in places]
        if blocks.lazy:
            summary = _from_chunks(sample, names, column, own, ranges)
        else:
            summary = _from_memory(sample, blocks.whole(), column, own)
        found[..., places] = estimates_of(own, summary)
    dims = (FLAT, *blocks.version_dims, REPLICATE, ESTIMAND)
    found = found.reshape(-1, *blocks.version_shape, *found.shape[1:])
    return xr.Variable(dims, found).transpose(..., FLAT, ESTIMAND, REPLICATE)


def _chunk_count(sample: Sample, names: Sequence[str]) -> int:
    lazy = [each.data for each in sample.inputs(names).values() if each.chunks]
    return max((each.npartitions for each in lazy), default=1)


def _empty(keys: int, replicates: int, count: int) -> Summary:
    """Over (key, replicate, estimand)."""
    found = {name: np.full((keys, replicates, count), np.nan) for name in _SUMS[:2]}
    return found | {name: np.zeros((keys, replicates, 1)) for name in _SUMS[2:]}


def _from_memory(
    sample: Sample, block: Block, column: Column, statistics: Sequence[OrderStatistic]
) -> Summary:
    columns, first_rows = weight_columns(Observations(sample.plan, block))
    versions = len(block.versions)
    count, parts = sum(each.shape[1] for each in columns), []

    def sort(_: Column, cells: CellRows) -> None:
        rows = cells.positions(block.size, first_rows[cells.versions])
        keys = cells.cells * versions + cells.versions
        parts.append(_SortedValues.of(keys, cells.x, rows, cells.layout.compiled))

    # The versions of a cell read the same weights, which stay in the cache if they come in turn.
    is_large = not is_small(block.size * versions)
    unweighted = replace(sample.plan, weight=None)
    visit_cells(unweighted, block, [column], sort, is_large, group_values=_GROUP_VALUES)
    found = _empty(sample.cells.count * versions, count, len(statistics))
    compiled = block.size * versions * count > _MOST_UNCOMPILED
    _summarize(found, parts, columns, statistics, np.zeros((2, versions, count)), compiled)
    return found


def _from_chunks(
    sample: Sample,
    names: Sequence[str],
    column: Column,
    statistics: Sequence[OrderStatistic],
    count_of_ranges: int,
) -> Summary:
    assert sample.plan.replicates is not None
    versions, count = math.prod(sample.versions(names).values()), len(sample.plan.replicates)
    # A range's values must fit in memory too, and each takes about the room of eight weights.
    sharing = min(versions // math.prod(sample.versions([]).values()), count // 8 + 1)
    ranges = ValueRanges(sample, names, column, count_of_ranges, sharing)
    cut, is_gini = ranges.cut_cells, are(statistics, "gini")
    wanted, has_negative = np.ones(len(cut), bool), False
    if (cut >= 0).any() and not is_gini.all():
        # Of a piece that holds no quantile only the sums matter, and a first pass finds those.
        sums, has_negative = dask.compute(*ranges.deal(weight_table, ~wanted)[2:])
        if not (has_negative or is_gini.any()):
            wanted = _hold_a_quantile(cut, sums, shares_of(statistics)) | (cut < 0)
    dealt = ranges.deal(weight_table, wanted, cuts_ties=not has_negative)
    task = dask.delayed(partial(_of_range, statistics))
    outside = dask.delayed(outside_of)(cut, dealt.sums)
    tasks = {k: task(outside[k], *parts) for k, parts in dealt.parts.items()}
    pieces, sums = dask.compute(tasks, dealt.sums)
    found = _empty(sample.cells.count * versions, count, len(statistics))
    for k, cell in enumerate(cut):
        if k not in pieces:
            weight, total = sums[k, ..., None]
            pieces[k] = (
                cell * versions,
                _empty(versions, count, 1) | {"weight": weight, "total": total},
            )
        first, piece = pieces[k]
        at = slice(first, first + len(piece["limit"]))
        _extend({name: array[at] for name, array in found.items()}, piece)
    return found


def _hold_a_quantile(cut_cells: np.ndarray, sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The ranges in which some replicate may have one, with room for rounding."""
    outside, weight = outside_of(cut_cells, sums), sums[:, 0, ..., None]
    before, after = outside[:, 0, ..., None], outside[:, 1, ..., None]
    whole = before + weight + after
    needed, room = shares * whole - before, 2 * TOLERANCE * whole
    return ((needed >= -room) & (needed <= weight + room) & (weight > 0)).any((1, 2, 3))


@one_thread()
def _of_range(
    statistics: Sequence[OrderStatistic], outside: np.ndarray, *parts: Spilled
) -> tuple[int, Summary]:
    """The range's least key, and the summary of the keys from there on."""
    values = RangeValues.joined([part.load() for part in parts])
    layout, first = values.layout()
    x, rows = layout.padded(values.x, np.nan), layout.padded(values.rows, 0)
    cells = [
        _SortedValues.of(m.keys, m.of(x), m.of(rows), layout.compiled) for m in layout.matrices
    ]
    found = _empty(int(values.keys.max(initial=-1)) + 1 - first, outside.shape[2], len(statistics))
    _summarize(found, cells, [values.weights], statistics, np.roll(outside[:2], -first, 1), True)
    return first, found


def _extend(summary: Summary, piece: Summary) -> None:
    """Add the sums of higher values in the same cells."""
    weight, total, is_open = summary["weight"], summary["total"], np.isnan(summary["limit"])
    with np.errstate(all="ignore"):
        shortfall = piece["shortfall"] + total - piece["limit"] * weight
        np.copyto(summary["shortfall"], shortfall, where=is_open)
        np.copyto(summary["limit"], piece["limit"], where=is_open)
        summary["pairs"] += piece["pairs"] + piece["total"] * weight - piece["weight"] * total
        weight += piece["weight"]
        total += piece["total"]


def _summarize(
    found: Summary,
    parts: Sequence[_SortedValues],
    columns: Sequence[np.ndarray],
    statistics: Sequence[OrderStatistic],
    outside: np.ndarray,
    compiled: bool,
) -> None:
    """`outside` is the weight before and after a cell's piece, over (2, version, replicate)."""

    def visit(lanes: slice, tile: np.ndarray, has_negative: bool, part: _SortedValues) -> None:
        width, beside = lanes.stop - lanes.start, np.zeros((2, len(part.keys), LANES))
        beside[..., :width] = outside[:, part.keys % outside.shape[1], lanes]
        if compiled:
            own = _by_kernel(part, tile, statistics, beside, has_negative)
        else:
            own = _by_numpy(part, tile, statistics)
        for name in own.keys() & found.keys():
            found[name][part.keys, lanes] = own[name][:, :width]

    for lanes, tile in tiles(columns, compiled) if parts else ():
        thread_map(partial(visit, lanes, tile, bool(tile.min() < 0)), parts)


def _by_numpy(
    part: _SortedValues, tile: np.ndarray, statistics: Sequence[OrderStatistic]
) -> Summary:
    x, (height, width) = part.x, part.x.shape
    weights = np.ascontiguousarray(tile.T).take(part.rows.astype(np.intp), 1)
    weights *= x == x
    weights = weights.reshape(-1, width)
    cells = SortedCells(np.tile(x, (LANES, 1)), weights, np.arange(width)[None], False)
    with np.errstate(all="ignore"):
        found = summary_of(cells, statistics)
    return {name: each.reshape(LANES, height, -1).swapaxes(0, 1) for name, each in found.items()}


def _by_kernel(
    part: _SortedValues,
    tile: np.ndarray,
    statistics: Sequence[OrderStatistic],
    outside: np.ndarray,
    has_negative: bool,
) -> Summary:
    limits, shortfalls = np.empty((2, len(part.x), LANES, len(statistics)))
    overall, shares = np.empty((3, len(part.x), LANES)), shares_of(statistics) * (1 - TOLERANCE)
    inputs = map(read_only, (part.x, part.rows, tile, shares, outside))
    with_sums = not are(statistics, "quantile").all()
    replicate_order_sums(limits, shortfalls, overall, *inputs, with_sums, has_negative)
    return dict(zip(_SUMS, [limits, shortfalls, *overall[..., None]], strict=True))
