"""The cross-products of a model matrix in every cell, in one pass over blocks or chunks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import dask
import numpy as np

from mixarray.estimation.regression.fitting.matrix_rows import MatrixLayout, MatrixRows
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix
from mixarray.estimation.sample.cells import chunks_of_cells
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.estimation.sample.value_codes import number_keys
from mixarray.execution.blocks import BLOCK_VALUES, Block, parts_of
from mixarray.execution.graphs import Array, Outputs
from mixarray.kernels.estimation import cross_products as kernels
from mixarray.kernels.estimation import small_sums
from mixarray.kernels.estimation.narrow_products import WORK_WIDTH, add_narrow_products
from mixarray.kernels.linalg.least_squares import write_roots
from mixarray.kernels.unsafe import aligned_zeros

Arrays = dict[str, np.ndarray]


class ProductSums(NamedTuple):
    cells: np.ndarray
    """Ascending. Where cells outnumber a block's observations, only those that occur."""
    state: np.ndarray
    """Over (version, cell, set of weights), the matrices of the kernels."""
    tallies: np.ndarray


class CrossProducts:
    """A reduction to `root`, an upper triangular R with R'R = Σw·x·x' over the matrix, and `n`."""

    block_values = BLOCK_VALUES
    weight_sets = 1

    def __init__(
        self, plan: SamplePlan, matrix: ModelMatrix, cells: np.ndarray | None = None
    ) -> None:
        """With `cells`, which ascend, the results are only over those."""
        self.plan, self.matrix, self.layout = plan, matrix, MatrixLayout(matrix)
        self._shape = (matrix.width + 1, matrix.width + -matrix.width % kernels.LANES)
        self._count = plan.cells.count if cells is None else len(cells)
        self._numbers = None
        if self._count < plan.cells.count:
            self._numbers = np.full(plan.cells.count + 1, -1, np.int32)
            self._numbers[cells] = range(self._count)

    @property
    def cell_bytes(self) -> int:
        return 8 * self.weight_sets * math.prod(self._shape)

    @property
    def state_bytes(self) -> int:
        return self.cell_bytes * self._count

    @property
    def outputs(self) -> Outputs:
        return {"root": ((self.matrix.width,) * 2, float), "n": ((), np.int64)}

    def observed(self, block: Block) -> tuple[Observations, np.ndarray]:
        """The observations and their cells' numbers. If most are in other cells, those are cut."""
        observations = Observations(self.plan, block)
        if self._numbers is None:
            return observations, observations.codes
        rank, codes = len(block.version_shape), self._numbers[observations.codes]
        used = np.flatnonzero((codes.swapaxes(0, rank) >= 0).any(tuple(range(1, codes.ndim))))
        if len(used) >= codes.shape[rank] // 2:
            return observations, codes
        rows = used if len(used) else slice(1)
        observations = Observations(self.plan, block.part((*[slice(None)] * rank, rows)))
        return observations, self._numbers[observations.codes]

    def step(self, block: Block) -> ProductSums:
        if self._count > block.size + 64:
            return self.in_occurring_cells(block)
        sums = self.empty(len(block.versions), np.arange(self._count))
        for part in parts_of(block, self.most_rows(len(block.versions))):
            self.add(sums, *self.observed(part))
        return sums

    def in_occurring_cells(self, block: Block) -> ProductSums:
        observations, codes = self.observed(block)
        codes, cells = number_keys(codes)
        sums = self.empty(len(block.versions), cells)
        if len(cells):
            self.add(sums, observations, codes)
        return sums

    def most_rows(self, versions: int) -> int:
        """So that a part's columns, were they all computed, would not fill the memory."""
        return 2 * BLOCK_VALUES // (versions * (self.layout.dense + 2 * len(self.layout.groups)))

    def add(self, sums: ProductSums, observations: Observations, codes: np.ndarray) -> None:
        """Add the observations, whose `codes` are places among the cells of the `sums`."""
        rows = MatrixRows(self.layout, observations, codes, less_offset=True)
        self.add_rows(sums, rows, rows.codes, observations.weight_rows, choose_shifts=True)

    def add_rows(
        self,
        sums: ProductSums,
        rows: MatrixRows,
        codes: kernels.Rows,
        weights: kernels.Rows,
        choose_shifts: bool,
    ) -> None:
        state = sums.state.reshape(*sums.tallies.shape[:2], *self._shape)
        if rows.is_small:
            whole = (rows.written_out(), self.layout.dense, codes, weights)
            small_sums.add_products(state, sums.tallies, *whole, choose_shifts)
            return
        block = (rows.block.size, rows.addresses, self.layout.dense, codes, weights)
        if self.layout.dense <= kernels.LANES:
            work = aligned_zeros(len(sums.cells) * WORK_WIDTH)
            add_narrow_products(state, sums.tallies, *block, choose_shifts, work)
        else:
            kernels.add_dense_products(state, sums.tallies, *block, choose_shifts)
        if self.layout.groups:
            kernels.add_indicator_products(state, *block)

    def empty(self, versions: int, cells: np.ndarray) -> ProductSums:
        state = aligned_zeros(versions, len(cells), self.weight_sets, *self._shape)
        return ProductSums(cells, state, np.zeros((versions, len(cells), 3)))

    def add_sums(self, total: ProductSums, part: ProductSums) -> None:
        places = np.searchsorted(total.cells, part.cells)
        kernels.merge_products(total.state, places, part.state)
        total.tallies[:, slice(None) if len(places) == len(total.cells) else places] += part.tallies

    def merge(self, partials: Sequence[ProductSums]) -> ProductSums:
        cells = np.unique(np.concatenate([each.cells for each in partials]))
        total = self.empty(len(partials[0].state), cells)
        for partial in partials:
            self.add_sums(total, partial)
        return total

    def split(self, partial: ProductSums, cells: slice) -> ProductSums:
        at = slice(*np.searchsorted(partial.cells, [cells.start, cells.stop]))
        return ProductSums(
            partial.cells[at].copy(), partial.state[:, at].copy(), partial.tallies[:, at].copy()
        )

    def finish(self, partial: ProductSums, cells: slice) -> Arrays:
        part = self.split(partial, cells)
        if len(part.cells) < cells.stop - cells.start:
            present, part = part, self.empty(len(part.state), np.arange(cells.start, cells.stop))
            self.add_sums(part, present)
        square = (self.matrix.width,) * 2
        roots = np.empty(part.state.shape[:3] + square)
        states = part.state.reshape(-1, *self._shape)
        # Replicate weights may be negative, and the products are then not always positive definite.
        write_roots(roots.reshape(-1, *square), states, self.layout.places, self.weight_sets > 1)
        return self.from_roots(roots, part)

    def from_roots(self, roots: np.ndarray, sums: ProductSums) -> Arrays:
        """The `outputs`, from roots over (version, cell, set of weights)."""
        return {"root": roots[:, :, 0], "n": sums.tallies[..., kernels.COUNT].astype(np.int64)}

    def over(self, sample: Sample) -> dict[str, Array]:
        """The outputs over (version dims, cell, ...), as Dask arrays if the data are."""
        blocks = sample.blocks(self.matrix.names)
        size = self.cell_bytes * blocks.version_count
        is_whole = self._numbers is None
        parts = sample.cells.parts(size) if is_whole else chunks_of_cells(self._count, size)
        return blocks.reduce(self, parts, "Fitting")

    def computed(self, sample: Sample) -> Arrays:
        """The outputs over (version, cell, ...), in memory."""
        arrays, found = self.over(sample), {}
        if any(map(dask.is_dask_collection, arrays.values())):
            (arrays,) = dask.compute(arrays)
        for name, (shape, _) in self.outputs.items():
            versions = math.prod(arrays[name].shape[: -len(shape) - 1])
            found[name] = arrays[name].reshape(versions, self._count, *shape)
        return found
