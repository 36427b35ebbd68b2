"""Replicate weights with each observation's side by side, for work that picks observations."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mixarray.estimation.sample.sample import Observations
from mixarray.execution.threads import spans, thread_map
from mixarray.kernels.compile import is_small
from mixarray.kernels.estimation.replicate_order import LANES, copy_columns
from mixarray.kernels.unsafe import aligned_zeros, column_addresses


def weight_columns(observations: Observations) -> tuple[list[np.ndarray], np.ndarray]:
    """Matrices over (row, replicate), and the row of each version's first observation."""
    block, replicates = observations.block, observations.plan.replicates
    assert replicates is not None
    arrays = replicates.columns(block)
    lead = np.broadcast_shapes(*{each.shape[:-2] for each in arrays})
    columns = [np.broadcast_to(a, lead + a.shape[-2:]).reshape(-1, a.shape[-1]) for a in arrays]
    first_rows = np.arange(math.prod(lead)).reshape(lead) * block.size
    return columns, np.broadcast_to(first_rows, block.version_shape).ravel()


def weight_table(observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """`weight_columns` as one matrix."""
    columns, first_rows = weight_columns(observations)
    table = np.empty((len(columns[0]), sum(each.shape[1] for each in columns)))
    _copy_side_by_side(table, columns, not is_small(len(table)))
    return table, first_rows


def _copy_side_by_side(out: np.ndarray, columns: Sequence[np.ndarray], compiled: bool) -> None:
    """Into the first columns of `out`. NumPy would take a pass over it for each column."""
    if not compiled:
        np.concatenate(columns, 1, out=out[:, : sum(each.shape[1] for each in columns)])
        return
    places = column_addresses(columns, 1)[0]
    thread_map(lambda at: copy_columns(out[at], places, at.start), spans(len(out), 2**16))


def tiles(columns: Sequence[np.ndarray], compiled: bool) -> Iterator[tuple[slice, np.ndarray]]:
    """A few replicates at a time, and their weights over (row, lane). Spare lanes mean nothing."""
    starts = np.cumsum([0, *(each.shape[1] for each in columns)]).tolist()
    tile = aligned_zeros(len(columns[0]), LANES)
    for first in range(0, starts[-1], LANES):
        stop = min(first + LANES, starts[-1])
        own = [
            each[:, max(first - start, 0) : stop - start]
            for each, start in zip(columns, starts, strict=False)
            if first - each.shape[1] < start < stop
        ]
        _copy_side_by_side(tile, own, compiled)
        yield slice(first, stop), tile
