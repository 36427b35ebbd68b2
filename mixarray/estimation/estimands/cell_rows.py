"""Brings each cell's observations together, for data in memory.

Cells of similar size become the rows of a matrix, padded with NaN, so that one call of NumPy or of
a kernel treats many cells.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mixarray.estimation.sample.sample import Column, Observations, SamplePlan
from mixarray.execution.blocks import Block
from mixarray.execution.progress import progress
from mixarray.execution.threads import spans, thread_count, thread_map
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import sorted_rows as kernels
from mixarray.kernels.estimation.order_influence import ENDS_CLUSTER, ENDS_STRATUM

CLUSTER_BITS = 32
_MATRIX_VALUES = 2**19
_GROUP_VALUES = 2**19


class RowMatrix(NamedTuple):
    """Where one matrix lies in the padded array, and the key of each of its rows."""

    start: int
    width: int
    keys: np.ndarray

    def of(self, padded: np.ndarray) -> np.ndarray:
        return padded[self.start : self.start + len(self.keys) * self.width].reshape(-1, self.width)


class PaddedLayout:
    """Each observation's place in a padded array of matrices, with a row for each key that occurs.

    A row keeps its observations in their order. Those with the key −1 share one spare place.
    """

    def __init__(self, keys: np.ndarray, count: int, compiled: bool) -> None:
        keys, sizes = read_only(keys, np.int32), np.zeros(count + 1, np.int64)
        if compiled:
            kernels.count_keys(sizes, keys)
        else:
            sizes += np.bincount(keys + 1, minlength=count + 1)
        starts, self.matrices, self.size = np.zeros(count + 1, np.int64), [], 0
        for width, members in _similar_in_size(sizes[1:]):
            self.matrices.append(RowMatrix(self.size, width, members))
            starts[members + 1] = self.size + width * np.arange(len(members))
            self.size += width * len(members)
        self.compiled, starts[0] = compiled, self.size
        dtype = np.uint32 if self.size < 2**32 else np.uint64
        self.places: np.ndarray = np.empty(len(keys), dtype)
        if compiled:
            kernels.take_places(self.places, starts, keys)
        else:
            places = np.arange(len(keys)) + np.repeat(starts - (sizes.cumsum() - sizes), sizes)
            self.places[np.argsort(keys, kind="stable")] = np.minimum(places, self.size)

    def padded(self, values: np.ndarray, fill: float, out: np.ndarray | None = None) -> np.ndarray:
        """Of the type of `fill`. `out` is an earlier result, whose padding is still in place."""
        out = np.full(self.size + 1, fill) if out is None else out
        values, places = read_only(values, out.dtype), self.places
        if self.compiled:
            parts = spans(len(places), 2**19)
            thread_map(lambda at: kernels.scatter(out, places[at], values[at]), parts)
        else:
            out[places] = values
        return out

    @cached_property
    def origins(self) -> np.ndarray:
        """The observation at each place, and the first one in the padding."""
        return self.padded(np.arange(len(self.places)), 0)


def _similar_in_size(sizes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The width and the keys of each matrix. Small ones may have much padding, to be fewer."""
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    falling, first = -sizes[order], 0
    while first < len(order):
        width = int(sizes[order[first]])
        similar = int(np.searchsorted(falling, -width * 7 // 8, "right")) - first
        rows = max(min(max(similar, _MATRIX_VALUES // 16 // width), _MATRIX_VALUES // width), 1)
        yield width, order[first : first + rows]
        first += rows


class UnitKeys(NamedTuple):
    """The sampling units of one version's observations, which all versions share."""

    keys: np.ndarray
    """The stratum above `CLUSTER_BITS` bits, and the cluster in them."""
    order: np.ndarray | None
    """The order that makes each stratum and cluster a run, unless they already are."""


@dataclass(frozen=True)
class _GroupLayout:
    """The layout of some versions, and what it has in common for all columns."""

    layout: PaddedLayout
    weights: np.ndarray | None
    ends: np.ndarray | None


@dataclass(frozen=True)
class CellRows:
    """Some cells of some versions, one in each row. Matrices with one row serve all rows."""

    x: np.ndarray
    w: np.ndarray
    ends: np.ndarray
    """For each observation, 3 × its stratum + whether it ends its cluster or stratum in the row."""
    versions: np.ndarray
    cells: np.ndarray
    layout: PaddedLayout
    matrix: RowMatrix

    def positions(self, size: int, firsts: np.ndarray) -> np.ndarray:
        """Each observation's position among the `size` of its version, plus its row's `firsts`."""
        origins = self.matrix.of(self.layout.origins)
        found = origins + (firsts - origins[:, 0] // size * size)[:, None]
        return np.maximum(found, 0, out=found)


def visit_cells(
    plan: SamplePlan,
    block: Block,
    columns: Sequence[Column],
    visitor: Callable[[Column, CellRows], None],
    compiled: bool,
    units: UnitKeys | None = None,
    group_values: int | None = None,
) -> None:
    """Give the visitor every cell of each column, in threads. It must not keep the matrices.

    Versions are laid out together as long as they have no more than `group_values`.
    """
    groups = _version_groups(block, group_values or _GROUP_VALUES)
    first = Observations(plan, groups[0])
    of_first = _lay_out(first, compiled, units)
    is_shared = plan.is_shared(block) and not plan.reweighted

    def visit(
        group: Block, column: Column, laid: _GroupLayout, x: np.ndarray, matrix: RowMatrix
    ) -> None:
        cells, versions = np.divmod(matrix.keys, len(group.versions))
        w = np.ones((1, matrix.width)) if laid.weights is None else matrix.of(laid.weights)
        if laid.ends is None:
            ends = np.full((1, matrix.width), ENDS_CLUSTER, np.uint32)
            ends[0, -1] = ENDS_STRATUM
        else:
            ends = matrix.of(laid.ends)
        rows = CellRows(matrix.of(x), w, ends, group.versions[versions], cells, laid.layout, matrix)
        with np.errstate(all="ignore"):
            visitor(column, rows)

    def run(advance: Callable[[int], None], several: slice) -> None:
        laid, x = of_first, None
        for group in groups[several]:
            # Where the versions have the same cells and weights, those are worked out once.
            is_known = is_shared or group is groups[0]
            observations = copy(first) if is_known else Observations(plan, group)
            observations.block, size = group, group.size * len(group.versions)
            if not is_known or len(laid.layout.places) != size:
                laid, x = _lay_out(observations, compiled, units), None
            for column in columns:
                x = laid.layout.padded(_flat(group, observations.values(column)), np.nan, x)
                thread_map(partial(visit, group, column, laid, x), laid.layout.matrices)
                advance(size)

    # Threads go over the matrices of one group at a time if that shares the work more evenly.
    threads = thread_count()
    has_many = len(of_first.layout.matrices) >= 4 * threads and len(groups) % threads
    runs = 1 if has_many or len(groups) < threads else threads
    values = block.size * len(block.versions) * len(columns)
    with progress("Ranking", values) as advance:
        thread_map(partial(run, advance), spans(len(groups), -(-len(groups) // runs)))


def _lay_out(observations: Observations, compiled: bool, units: UnitKeys | None) -> _GroupLayout:
    """A key is cell × versions + version, so that the versions of a cell lie side by side."""
    block, codes, weights = observations.block, observations.codes, observations.weights
    if (count := len(block.versions)) > 1:
        shape = block.version_shape + (1,) * len(block.observations)
        versions = np.arange(count, dtype=np.int32).reshape(shape)
        codes = np.maximum(codes * np.int32(count) + versions, -1)
    keys, size = _flat(block, codes), observations.plan.cells.count * count
    if units is None or units.order is None:
        layout = PaddedLayout(keys, size, compiled)
    else:
        layout = PaddedLayout(keys.reshape(count, -1).take(units.order, 1).ravel(), size, compiled)
        places = layout.places.reshape(count, -1)
        for own in places:
            own[units.order] = own.copy()
    is_weighted = weights.size != 1 or weights.item() != 1
    return _GroupLayout(
        layout,
        layout.padded(_flat(block, weights), 0.0) if is_weighted else None,
        _ends(layout, _flat(block, units.keys)) if units else None,
    )


def _ends(layout: PaddedLayout, keys: np.ndarray) -> np.ndarray:
    padded, ends = layout.padded(keys, 0), np.empty(layout.size, np.uint32)

    def mark(matrix: RowMatrix) -> None:
        units, out = matrix.of(padded), matrix.of(ends)
        strata = (units >> CLUSTER_BITS).astype(np.uint32)
        np.multiply(strata, 3, out=out)
        out[:, :-1] += units[:, :-1] != units[:, 1:]
        out[:, :-1] += strata[:, :-1] != strata[:, 1:]
        out[:, -1] += ENDS_STRATUM

    thread_map(mark, layout.matrices)
    return ends


def _version_groups(block: Block, values: int) -> list[Block]:
    room = values // max(block.size, 1)
    cuts: list[list[slice]] = []
    for size in reversed(block.version_shape):
        cuts.insert(0, spans(size, room))
        room //= size
    return [block.part(index) for index in itertools.product(*cuts)]


def _flat(block: Block, array: np.ndarray) -> np.ndarray:
    return np.broadcast_to(array, block.shape).reshape(-1)
