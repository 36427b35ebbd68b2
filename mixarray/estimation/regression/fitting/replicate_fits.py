"""A regression under many sets of weights, all of which go through the data together."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixarray.estimation.regression.families import Family
from mixarray.estimation.regression.fitting.fisher_scoring import (
    Ascent,
    Guess,
    Maximum,
    step_outputs,
    steps,
)
from mixarray.estimation.regression.fitting.matrix_rows import MatrixRows
from mixarray.estimation.regression.fitting.normal_equations import (
    Arrays,
    CrossProducts,
    ProductSums,
)
from mixarray.estimation.regression.fitting.solutions import centres_of
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix, ModelTerms
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.estimation.sample.value_codes import number_keys
from mixarray.execution.blocks import Block, parts_of
from mixarray.execution.graphs import Outputs
from mixarray.execution.threads import spans, thread_map
from mixarray.kernels.estimation import replicate_products as kernels
from mixarray.kernels.estimation.cross_products import COUNT, LANES, LEAST_INFORMATION
from mixarray.kernels.unsafe import aligned_zeros

# Observations times sets of weights: in a part of a block, and in a tile that stays in the cache.
_PART_VALUES, _TILE_VALUES = 2**20, 2**16
_TASKS = 4
# A mean of so many standard deviations costs two digits if it is not taken out.
FAR = 10


class SortedRows(NamedTuple):
    """One version's complete observations, sorted by cell."""

    x: np.ndarray
    places: np.ndarray
    """Each one's place in the block, and so its row of the `weights`."""
    cells: np.ndarray
    weights: np.ndarray
    chosen: np.ndarray
    """The sets of weights that are in use."""
    totals: np.ndarray
    shifts: np.ndarray

    def has_the_rows_of(self, other: "SortedRows") -> bool:
        same = np.array_equal(self.places, other.places) and np.array_equal(self.cells, other.cells)
        return same and self.weights is other.weights


class ReplicateProducts(CrossProducts):
    """The roots of `CrossProducts` under each of the plan's replicate weights."""

    def __init__(self, plan: SamplePlan, matrix: ModelMatrix) -> None:
        super().__init__(plan, matrix)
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
        total = self._sums(parts[0])
        for sums in map(self._sums, parts[1:]):
            if np.isin(sums.cells, total.cells).all():
                self.add_sums(total, sums)
            else:
                total = self.merge([total, sums])
        return total

    def _sums(self, block: Block) -> ProductSums:
        observations = Observations(self.plan, block)
        codes, cells = number_keys(observations.codes)
        sums = self.empty(len(block.versions), cells)
        if len(cells):
            self.add(sums, observations, codes)
        return sums

    def add(self, sums: ProductSums, observations: Observations, codes: np.ndarray) -> None:
        """Versions with the same rows and weights share the products of the columns they share."""
        rows = MatrixRows(self.layout, observations, codes, less_offset=True)
        shared, first, common = rows.shared_columns()[self.pairs].all(1), None, np.empty(0)
        alike, apart = self.pairs[shared], self.pairs[~shared]
        for version, own in self.sorted_rows(
            sums, rows, np.ones((len(sums.state), self.weight_sets), bool)
        ):
            kernels.shift_rows(own.x, own.cells, own.shifts, True)
            if first and own.has_the_rows_of(first):
                own.totals[...] = common
            else:
                self.add_pairs(own, alike)
                first, common = own, own.totals.copy()
            self.add_pairs(own, apart)
            kernels.write_states(sums.state[version], own.totals, own.shifts, own.chosen)

    def add_pairs(self, own: SortedRows, pairs: np.ndarray) -> None:
        if len(pairs):
            kernels.add_pair_totals(
                own.totals, own.x, own.cells, self.layout.dense, pairs, own.weights, own.places
            )

    def sorted_rows(
        self, sums: ProductSums, rows: MatrixRows, wanted: np.ndarray
    ) -> Iterator[tuple[int, SortedRows]]:
        """Each version with its rows, which are counted. `wanted` is over (version, set)."""
        block, width = rows.block, self.matrix.width
        columns, last = self.replicates.columns(block), None
        varies = any(map(block.varies_by_version, columns))
        for version in np.flatnonzero(wanted.any(1)).tolist():
            if varies or last is None or (wanted[version] != wanted[last]).any():
                last = version
                chosen, weighted = np.flatnonzero(wanted[version]), np.empty(block.size, bool)
                weights = aligned_zeros(block.size, len(chosen) + -len(chosen) % LANES)
                stored = _of_version(block, columns, version)
                kernels.copy_weights(weights, stored, chosen, weighted)
            counts = np.zeros(len(sums.cells))
            x, places, cells = kernels.sort_rows(
                rows.addresses, rows.codes, version, weighted, counts
            )
            sums.tallies[version, :, COUNT] = counts
            totals = np.zeros((len(counts), width * (width + 1) // 2, weights.shape[1]))
            shifts = np.zeros((len(counts), self.layout.dense))
            yield version, SortedRows(x, places, cells, weights, chosen, totals, shifts)


def _of_version(block: Block, columns: list[np.ndarray], version: int) -> np.ndarray:
    """The weights over (observation, set of weights)."""
    index = np.unravel_index(version, block.version_shape) if block.version_shape else ()
    own = [np.broadcast_to(each, block.version_shape + each.shape[-2:])[index] for each in columns]
    return own[0] if len(own) == 1 else np.concatenate([each.T for each in own]).T


def without_indefinite(roots: np.ndarray) -> np.ndarray:
    """NaN where negative weights gave a negative pivot. Such a root serves only its whole model."""
    indefinite = np.diagonal(roots, 0, -2, -1)[..., None] < 0
    return np.where(indefinite.any(-2, keepdims=True), np.nan, roots)


class ReplicatePass(ReplicateProducts):
    """A step of Fisher scoring under each set of weights.

    A Guess with one set of coefficients serves them all, and then the family is evaluated once.
    """

    def __init__(
        self, plan: SamplePlan, matrix: ModelMatrix, model: ModelTerms, family: Family, guess: Guess
    ) -> None:
        super().__init__(plan, matrix)
        self.model, self.family, self.guess = model, family, guess
        # The response is set to 1, so its pairs take the scores, and its square the likelihood.
        responses = (self.pairs == self.layout.dense - 1).sum(1)
        self.pairs_of_terms = [self.pairs[responses == count] for count in range(3)]

    @property
    def outputs(self) -> Outputs:
        return step_outputs(self.weight_sets, self.model)

    def add(self, sums: ProductSums, observations: Observations, codes: np.ndarray) -> None:
        block, layout, response = observations.block, self.layout, self.layout.dense - 1
        active, start, centres = (
            np.asarray(a)[np.ix_(block.versions, sums.cells)] for a in self.guess
        )
        if not active.any():
            return
        rows = MatrixRows(layout, observations, codes, less_offset=False)
        offsets = np.broadcast_to(0.0 if rows.offset is None else rows.offset, block.shape)
        offsets = offsets.reshape(len(block.versions), -1)
        shifts = centres[:, :, 0, layout.order[1:response]]
        for version, own in self.sorted_rows(sums, rows, active.any(1)):
            own.shifts[:, 1:response] = shifts[version]
            kernels.shift_rows(own.x, own.cells, own.shifts, False)
            known = np.empty((len(own.x), 2))
            known[:, 0], known[:, 1] = own.x[:, response], offsets[version][own.places]
            if start.shape[2] == 1:
                self._add_shared(own, self._side_by_side(start[version], own.shifts), known)
            else:
                chosen = start[version][:, own.chosen]
                self._add_separate(own, self._side_by_side(chosen, own.shifts), known)
            kernels.write_states(sums.state[version], own.totals, own.shifts, own.chosen)

    def _side_by_side(self, coefficients: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """From (cell, set, coefficient) to (cell, place, set), for the shifted columns."""
        cells, sets, _ = coefficients.shape
        found = np.zeros((cells, self.matrix.width, sets + -sets % LANES))
        found[:, self.layout.places[self.model.positions], :sets] = coefficients.swapaxes(1, 2)
        found[:, 0] += np.einsum("ca,cas->cs", shifts, found[:, : self.layout.dense])
        return found

    def _add_shared(self, own: SortedRows, coefficients: np.ndarray, known: np.ndarray) -> None:
        """Least squares on rows that are scaled by the root of their information."""
        dense, values = self.layout.dense, np.empty((3, len(own.x), LANES))
        ones = (np.ones((1, LANES)), np.zeros(len(own.x), np.int64))
        kernels.spread_predictors(values, own.x, own.cells, dense, coefficients, known, *ones)
        information, score, _ = self.family.evaluate(values[..., 0].copy())
        root = np.sqrt(np.maximum(information, LEAST_INFORMATION))
        for column in range(dense + len(self.layout.groups)):
            own.x[:, column] *= root
        own.x[:, dense - 1] = score / root
        self.add_pairs(own, self.pairs)

    def _add_separate(self, own: SortedRows, coefficients: np.ndarray, known: np.ndarray) -> None:
        dense, lanes = self.layout.dense, own.weights.shape[1]
        own.x[:, dense - 1] = 1
        most = max(min(_TILE_VALUES // lanes, len(own.x)), 1)
        room, in_order = np.empty(6 * most * lanes), np.arange(most)
        for tile in spans(len(own.x), most):
            rows, weights = (own.x[tile], own.cells[tile], dense), (own.weights, own.places[tile])
            values, terms = room[: 6 * len(rows[0]) * lanes].reshape(2, 3, -1, lanes)
            kernels.spread_predictors(values, *rows, coefficients, known[tile], *weights)
            self.family.evaluate(values, terms)
            for pairs, term in zip(self.pairs_of_terms, terms, strict=True):
                kernels.add_pair_totals(own.totals, *rows, pairs, term, in_order)

    def from_roots(self, roots: np.ndarray, sums: ProductSums) -> Arrays:
        response = self.layout.dense - 1
        roots = roots if 0 in self.model.positions else without_indefinite(roots)
        return steps(
            roots, self.model, sums.tallies[..., COUNT], sums.state[..., response + 1, response]
        )


def refit(
    sample: Sample, matrix: ModelMatrix, model: ModelTerms, family: Family, full: Maximum
) -> np.ndarray:
    """The change in the coefficients under each set of weights, over (version, cell, set, ...).

    It is NaN where a coefficient is undefined, or flagged as it is not in the `full` fit.
    """
    start, centres = full.start, centres_of(full.root)[:, :, None]
    # Only a column far from 0 needs a shift. Under separation an indicator's rows lose their
    # weight, and a shift would swamp what is left of it.
    spreads = np.sqrt((full.root[..., 1:, :] ** 2).sum(-2))
    centres[:, :, 0][abs(full.root[..., 0, :]) < FAR * spreads] = 0

    def take_step(active: np.ndarray, coefficients: np.ndarray) -> Arrays:
        guess = Guess(active, coefficients, centres)
        return ReplicatePass(sample.plan, matrix, model, family, guess).computed(sample)

    assert sample.plan.replicates is not None
    wanted = np.repeat(full.fit.defined.any(-1, keepdims=True), len(sample.plan.replicates), -1)
    first = take_step(wanted, start)
    first["defined"] &= wanted[..., None]
    starts, order = np.broadcast_to(start, first["change"].shape), 2 if family.canonical else 1
    ascent = Ascent(starts, first, full.scale, order)
    failed = ascent.run(lambda: ascent.take(take_step(ascent.active, ascent.trial)))
    return ascent.changes(failed, full.fit)
