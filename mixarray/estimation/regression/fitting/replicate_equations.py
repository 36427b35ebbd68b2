"""A model matrix's cross-products under all the replicate weights, in one pass."""

import math
import operator
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mixarray.estimation.regression.fitting.matrix_rows import MatrixRows
from mixarray.estimation.regression.fitting.normal_equations import (
    CrossProducts,
    ProductSums,
)
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix
from mixarray.estimation.sample.sample import Observations, SamplePlan
from mixarray.execution.blocks import Block, parts_of
from mixarray.execution.threads import spans, thread_map
from mixarray.kernels.estimation import replicate_products as kernels
from mixarray.kernels.estimation.cross_products import COUNT, LANES
from mixarray.kernels.unsafe import aligned_zeros, column_addresses

# Observations times sets of weights, in a part of a block.
_PART_VALUES = 2**20
_TASKS = 4


class SortedRows(NamedTuple):
    """The complete observations of versions that have the same ones, sorted by cell."""

    versions: list[int]
    x: np.ndarray
    """Over (version, row, column)."""
    places: np.ndarray
    """Each row's place in the block, and so its row of the `weights`."""
    cells: np.ndarray
    weights: np.ndarray
    chosen: np.ndarray
    """The sets of weights that are in use."""

    def take(self, values: np.ndarray) -> np.ndarray:
        """From (version, observation) in the block to these versions and rows."""
        return values[self.versions].take(self.places, 1)


class ReplicateProducts(CrossProducts):
    """The roots of `CrossProducts` under each of the plan's replicate weights."""

    def __init__(
        self, plan: SamplePlan, matrix: ModelMatrix, cells: np.ndarray | None = None
    ) -> None:
        super().__init__(plan, matrix, cells)
        assert plan.replicates is not None
        self.replicates, self.weight_sets = plan.replicates, len(plan.replicates)
        columns = self.layout.dense + len(self.layout.groups)
        self.pairs = np.ascontiguousarray(np.transpose(np.tril_indices(columns)[::-1]))

    def step(self, block: Block) -> ProductSums:
        # A part must outweigh its sums, which are merged after each.
        wanted = np.clip(self.state_bytes, _PART_VALUES, 8 * _PART_VALUES) // self.weight_sets
        parts = list(parts_of(block, min(int(wanted), self.most_rows(len(block.versions)))))
        tasks = spans(len(parts), -(-len(parts) // _TASKS))
        found = thread_map(lambda task: self._add_up(parts[task]), tasks)
        return found[0] if len(found) == 1 else self.merge(found)

    def _add_up(self, parts: list[Block]) -> ProductSums:
        total = self.in_occurring_cells(parts[0])
        for sums in map(self.in_occurring_cells, parts[1:]):
            if np.isin(sums.cells, total.cells).all():
                self.add_sums(total, sums)
            else:
                total = self.merge([total, sums])
        return total

    def add(self, sums: ProductSums, observations: Observations, codes: np.ndarray) -> None:
        """Versions with the same rows and weights share the products of the columns they share."""
        rows = MatrixRows(self.layout, observations, codes, less_offset=True)
        shared = rows.shared_columns()[self.pairs].all(1)
        for own in self.sorted_rows(sums, rows, np.ones((len(sums.state), self.weight_sets), bool)):
            shifts = np.zeros((len(own.x), len(sums.cells), self.layout.dense))
            kernels.shift_rows(own.x, own.cells, shifts, True)
            self.add_products(sums, own, shifts, shared & (len(own.x) > 1))

    def add_products(
        self, sums: ProductSums, own: SortedRows, shifts: np.ndarray, shared: np.ndarray
    ) -> None:
        """The `shared` pairs are added up once, in a further version, and then given to all."""
        count = len(own.x)
        products = [(at, a, b) for a, b in self.pairs[~shared].tolist() for at in range(count)]
        products += [(count, a, b) for a, b in self.pairs[shared].tolist()]
        products.sort(key=lambda each: each[2])
        totals = self.zero_totals(count + bool(shared.any()), len(sums.cells), own)
        kernels.add_pair_totals(
            totals, own.x, own.cells, self.layout.dense, np.array(products), own.weights, own.places
        )
        if shared.any():
            totals[:count] += totals[count]
        self.write_totals(sums, own, totals, shifts)

    def zero_totals(self, versions: int, cells: int, own: SortedRows) -> np.ndarray:
        lines = self.matrix.width * (self.matrix.width + 1) // 2
        return aligned_zeros(versions, cells, lines, own.weights.shape[1])

    def write_totals(
        self, sums: ProductSums, own: SortedRows, totals: np.ndarray, shifts: np.ndarray
    ) -> None:
        for at, version in enumerate(own.versions):
            kernels.write_states(sums.state[version], totals[at], shifts[at], own.chosen)

    def sorted_rows(
        self, sums: ProductSums, rows: MatrixRows, wanted: np.ndarray
    ) -> Iterator[SortedRows]:
        """The rows of each version, which are counted. `wanted` is over (version, set)."""
        block, versions = rows.block, np.flatnonzero(wanted.any(1)).tolist()
        stored = self.replicates.stored(block)
        varies = any(math.prod(each.shape[:-2]) > 1 for each in stored)
        for _, run in groupby(versions, lambda at: at if varies else wanted[at].tobytes()):
            first, *others = run
            chosen = np.flatnonzero(wanted[first])
            weights = aligned_zeros(block.size, len(chosen) + -len(chosen) % LANES)
            weighted = np.empty(block.size, bool)
            if not _copy_weights(weights, weighted, block, stored, first, chosen):
                stored = self.replicates.columns(block)
                _copy_weights(weights, weighted, block, stored, first, chosen)
            found: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]] = []
            for version in (first, *others):
                counts = np.zeros(len(sums.cells))
                x, places, cells = kernels.sort_rows(
                    rows.addresses, rows.codes, version, weighted, counts
                )
                found.append((version, x, places, cells))
                sums.tallies[version, :, COUNT] = counts
            for _, alike in groupby(found, lambda each: (each[2].tobytes(), each[3].tobytes())):
                same, xs, all_places, all_cells = zip(*alike, strict=True)
                yield SortedRows(
                    list(same), np.stack(xs), all_places[0], all_cells[0], weights, chosen
                )


def _copy_weights(
    out: np.ndarray,
    weighted: np.ndarray,
    block: Block,
    stored: list[np.ndarray],
    version: int,
    chosen: np.ndarray,
) -> bool:
    """Put one version's weights side by side, and say whether they are all finite."""
    index = np.unravel_index(version, block.version_shape) if block.version_shape else ()
    own = [each[tuple(map(operator.mod, index, each.shape))] for each in stored]
    addresses = column_addresses(own, 1)[0][np.resize(chosen, out.shape[1])]
    return bool(kernels.copy_weights(out, addresses, weighted))


def without_indefinite(roots: np.ndarray) -> np.ndarray:
    """NaN where negative weights gave a negative pivot. Such a root serves only its whole model."""
    indefinite = np.diagonal(roots, 0, -2, -1)[..., None] < 0
    return np.where(indefinite.any(-2, keepdims=True), np.nan, roots)
