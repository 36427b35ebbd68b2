"""Weighted totals of influence values, and of their products, by cell or by any finer group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.estimation.variance.estimator import Influence, SparseValues
from mixarray.estimation.variance.influence import InfluenceReader, attach
from mixarray.estimation.variance.strata import (
    Keys,
    key_array,
    keyed,
    keys_between,
    merged_keys,
)
from mixarray.estimation.variance.variance_formulas import CellStrata
from mixarray.execution.blocks import BLOCK_VALUES, Block
from mixarray.execution.graphs import Outputs
from mixarray.execution.threads import serial_blas
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation.influence_sums import add_influences

# A matrix product pays from so many values on, and a call of it costs as much as so many pairs.
_LEAST_DENSE, _PAIRS_PER_CALL = 16, 20_000


def cell_totals(sample: Sample, influence: Influence) -> tuple[xr.Variable, xr.Variable]:
    """Σw·value, and the number of values, over (version dims, cell, estimand)."""
    sample, reader = attach(sample.without_variance(), influence, "parameter")
    table = sample.reduce(influence.names, _CellTotals(sample.plan, reader), 16 * reader.count)
    return table["total"], table["n"]


class GroupSums(NamedTuple):
    """Over (version, key, ...), as `add_influences` fills them."""

    keys: Keys
    present: np.ndarray
    totals: np.ndarray
    products: np.ndarray

    def between(self, start: int, stop: int) -> "GroupSums":
        at = keys_between(self.keys, start, stop)
        return GroupSums(self.keys[at], *(each[:, at].copy() for each in self[1:]))

    def as_values(self, rows: np.ndarray | slice = slice(None)) -> SparseValues:
        """Totals of whole clusters, which then stand in for observations."""
        values = np.moveaxis(np.where(self.present[:, rows], self.totals[:, rows], np.nan), -1, 0)
        columns = np.arange(len(values), dtype=np.int32)[:, None, None]
        return SparseValues(values, np.broadcast_to(columns, values.shape))


def add_up(
    keys: Keys,
    codes: np.ndarray,
    found: SparseValues,
    weights: np.ndarray,
    width: int,
    products: tuple[int, int] = (0, 0),
) -> GroupSums:
    shape = (found.values.shape[1], len(keys))
    zeros = np.zeros((*shape, width), np.int32), np.zeros((*shape, width))
    sums = GroupSums(keys, *zeros, np.zeros(shape + products))
    each = [np.broadcast_to(a, found.values.shape[1:]) for a in (weights, codes.astype(np.int32))]
    inputs = (
        read_only(found.values, float),
        _compact(found.columns, np.int32),
        *map(_compact, each, (float, np.int32)),
    )
    if products == (width, width) and _is_dense(found.values, width, len(keys)):
        add_influences(sums.present, sums.totals, np.zeros((*shape, 0, 0)), *inputs)
        _write_dense_products(sums.products, found, *each)
    else:
        add_influences(*sums[1:], *inputs)
    return sums


def _compact(array: np.ndarray, dtype: type) -> np.ndarray:
    """Not broadcast over versions or observations, so that the kernel is compiled only once."""
    cuts = [slice(1 if step == 0 else None) for step in array.strides]
    return read_only(array[tuple(cuts if array.ndim < 3 else [slice(None), *cuts[1:]])], dtype)


def _is_dense(values: np.ndarray, width: int, groups: int) -> bool:
    """Whether a matrix product for each group beats adding up the pairs of values one by one."""
    if len(values) < _LEAST_DENSE or not values.size:
        return False
    pairs = np.mean(np.count_nonzero(values[:, 0] == values[:, 0], axis=0) ** 2)
    return bool(values.shape[2] * (pairs - width**2 / 16) > _PAIRS_PER_CALL * groups)


def _write_dense_products(
    products: np.ndarray, found: SparseValues, weights: np.ndarray, codes: np.ndarray
) -> None:
    for version, own in enumerate(products):
        z, values = np.zeros((codes.shape[1], own.shape[1])), found.values[:, version]
        counted = (values == values) & (weights[version] != 0)
        weighted = np.multiply(values, weights[version], np.zeros(values.shape), where=counted)
        np.put_along_axis(z.T, found.columns[:, version], weighted, 0)
        order = np.argsort(codes[version], kind="stable")
        starts = np.searchsorted(codes[version][order], np.arange(len(own) + 1))
        with np.errstate(all="ignore"), serial_blas():
            for group in np.flatnonzero(np.diff(starts)):
                rows = z[order[starts[group] : starts[group + 1]]]
                own[group] = rows.T @ rows


def flat_rows(block: Block, array: np.ndarray) -> np.ndarray:
    """Over (version, observation), with one row if all versions are alike."""
    lead = (
        block.version_shape if block.varies_by_version(array) else (1,) * len(block.version_shape)
    )
    return np.broadcast_to(array, lead + block.observations).reshape(-1, block.size)


def merge_sums(parts: Sequence[GroupSums]) -> GroupSums:
    keys, places = merged_keys([part.keys for part in parts])
    arrays = [np.zeros((len(a), len(keys), *a.shape[2:]), a.dtype) for a in parts[0][1:]]
    for part, at in zip(parts, places, strict=True):
        for total, added in zip(arrays, part[1:], strict=True):
            total[:, slice(None) if len(at) == len(keys) else at] += added
    return GroupSums(keys, *arrays)


@dataclass(frozen=True)
class _CellTotals:
    plan: SamplePlan
    reader: InfluenceReader

    @property
    def state_bytes(self) -> int:
        return 16 * self.reader.count * self.plan.cells.count

    @property
    def block_values(self) -> int:
        return BLOCK_VALUES // (2 * self.reader.count)

    @property
    def outputs(self) -> Outputs:
        return {"total": ((self.reader.count,), float), "n": ((self.reader.count,), np.int64)}

    def step(self, block: Block) -> GroupSums:
        observations = Observations(self.plan, block)
        (keys, codes), found = keyed(observations), self.reader.read(observations)
        weights = flat_rows(block, observations.weights)
        return add_up(keys, flat_rows(block, codes), found, weights, self.reader.count)

    def merge(self, partials: Sequence[GroupSums]) -> GroupSums:
        return merge_sums(partials)

    def split(self, sums: GroupSums, cells: slice) -> GroupSums:
        return sums.between(cells.start, cells.stop)

    def finish(self, sums: GroupSums, cells: slice) -> Mapping[str, np.ndarray]:
        sums = self.split(sums, cells)
        cell = key_array(sums.keys) - cells.start
        pairs = CellStrata(cell, np.zeros_like(cell), cells.stop - cells.start, sums.present)
        return {"total": pairs.by_cell(sums.totals), "n": pairs.by_cell(sums.present)}
