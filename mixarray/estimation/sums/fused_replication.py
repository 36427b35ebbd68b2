"""The fast path for replicate weights, all of which go through the data in one pass."""

from functools import reduce

import numpy as np

from mixarray.estimation.designs.replicates import Replicates
from mixarray.estimation.sample.sample import Observations
from mixarray.estimation.sums.bundles import Bundle
from mixarray.estimation.sums.statistics import Moments
from mixarray.estimation.sums.summation import Finished, PartialSums, Summation, point_estimates
from mixarray.estimation.variance.strata import keyed
from mixarray.estimation.variance.variance_formulas import from_replicates
from mixarray.execution.blocks import Block, Rows, parts_of
from mixarray.execution.graphs import Outputs
from mixarray.kernels.estimation import small_sums
from mixarray.kernels.estimation.moment_sums import RowLayout
from mixarray.kernels.estimation.replicate_runs import LEAST_RUN, add_runs, find_runs
from mixarray.kernels.estimation.replicate_sums import REPLICATES_AT_ONCE, add_replicates
from mixarray.kernels.unsafe import column_addresses

# Smaller blocks would not repay the compiling of a second kernel.
_LEAST_ROWS = 2**13
# Enough for 999 replicates of 5,000 units, or 80 of 60,000.
_MOST_SMALL_WEIGHTS = 5_000_000


class ReplicateSums(Summation):
    """Gives `changes`: how far each replicate's estimate is from the full sample's."""

    @property
    def replicates(self) -> Replicates:
        assert self.plan.replicates is not None
        return self.plan.replicates

    def layout(self, bundle: Bundle) -> RowLayout:
        count = len(self.replicates)
        return bundle.bare._replace(extra_width=count + -count % REPLICATES_AT_ONCE)

    @property
    def block_values(self) -> int:
        return super().block_values // 2

    @property
    def outputs(self) -> Outputs:
        return {"changes": ((self.count, len(self.replicates)), float)}

    def step(self, block: Block) -> PartialSums:
        parts = map(self._part_sums, parts_of(block, self.replicates.most_rows))
        return reduce(lambda total, part: self.merge([total, part]), parts)

    def _part_sums(self, block: Block) -> PartialSums:
        observations = Observations(self.plan, block)
        keys, codes = keyed(observations)
        sums, rows = self.sums(observations, keys, codes), block.rows(codes, np.int32)
        weights = self.replicates.stored(block)
        for bundle, state in zip(self.bundles, sums.states, strict=True):
            # Looking for blanks beforehand would be a second read of all the weights.
            if len(keys) and not self._add(state, bundle, observations, rows, weights):
                state[..., self.layout(bundle).extra :] = 0
                weights = self.replicates.columns(block)
                self._add(state, bundle, observations, rows, weights)
        return sums

    def _add(
        self,
        state: np.ndarray,
        bundle: Bundle,
        observations: Observations,
        codes: Rows,
        weights: list[np.ndarray],
    ) -> bool:
        """Fill the replicates' part of the state, and say whether their weights were all finite."""
        block, layout, size = observations.block, self.layout(bundle), observations.block.size
        if len({array.strides[-2] for array in weights}) > 1:
            weights = [np.ascontiguousarray(array) for array in weights]
        varies = any(array.shape[:-2] != (1,) * len(block.version_shape) for array in weights)
        shared = not (codes[1].any() or varies)
        flat, starts = bundle.column_rows(observations)
        # Without gaps, all versions have the same sums of weights, which are then taken once.
        alike = shared and bundle.is_simple and not _has_gaps(flat, starts[0], size)
        lines = np.arange((len(state) if shared else 1) * bundle.features, dtype=np.uint64)
        lines = np.append(lines[:1], lines[1::2]) if alike else lines
        lines = np.pad(lines, (0, -len(lines) % 4), "edge")
        for first, index in enumerate(np.ndindex(block.version_shape)):
            at = slice(None) if shared else slice(first, first + 1)
            own = [
                np.broadcast_to(a, block.version_shape + a.shape[-2:]) if varies else a
                for a in weights
            ]
            own = [array[index if varies else (0,) * len(index)] for array in own]
            columns = (flat, np.ascontiguousarray(starts[:, at]))
            code = codes[0][codes[1][first] :][:size]
            places, adjacent = column_addresses(own, REPLICATES_AT_ONCE)
            count = len(self.replicates)
            if self.plan.is_small and self.observations * count <= _MOST_SMALL_WEIGHTS:
                small_sums.add_replicates(state[at], layout, columns, code, own)
            elif not (
                bundle.is_simple
                and _add_runs(state[at], layout, columns, code, places[:count], lines)
            ):
                add_replicates(state[at], layout, columns, code, places, adjacent, lines)
            if shared:
                break
        of_weights = state[..., layout.extra : layout.extra + layout.extra_width]
        if alike:
            of_weights[1:] = of_weights[0]
        return bool(np.isfinite(of_weights).all())

    def finish_bundle(self, bundle: Bundle, sums: PartialSums, cells: slice) -> Finished:
        layout, rows, count = self.layout(bundle), sums.dense(cells), len(self.replicates)
        replicated = rows[..., layout.extra :].reshape(*rows.shape[:2], bundle.features, -1)
        changes = np.empty((*rows.shape[:2], len(bundle.statistics), count))
        for k, statistic in enumerate(bundle.statistics):
            full = bundle.moments(rows, layout, k)
            if statistic.traits.is_mean:
                # Adding a large shift to both would round the changes away.
                full = full._replace(shifts=[np.zeros(())])
            each = Moments(
                full.n[..., None],
                [shift[..., None] for shift in full.shifts],
                [replicated[:, :, feature, :count] for feature in bundle.feature_range(k)],
            )
            np.subtract(statistic.value(each), statistic.value(full)[..., None], changes[:, :, k])
        return point_estimates(bundle, rows, layout) | {"changes": changes}


class FusedReplication(ReplicateSums):
    """Turns the changes into variances cell by cell, so that they are never all kept."""

    @property
    def outputs(self) -> Outputs:
        return super(ReplicateSums, self).outputs

    def finish_bundle(self, bundle: Bundle, sums: PartialSums, cells: slice) -> Finished:
        out = super().finish_bundle(bundle, sums, cells)
        changes, estimate, n = out["changes"], out["estimate"], out["n"]
        found = from_replicates(
            self.replicates, changes, estimate, n, bundle.traits, self.covariance
        )
        return out | found | {"flag": out["flag"] | found["flag"]}


def _add_runs(
    state: np.ndarray,
    layout: RowLayout,
    columns: Rows,
    code: np.ndarray,
    places: np.ndarray,
    lines: np.ndarray,
) -> bool:
    """`add_replicates` for one column, if the weights are contiguous and the cells come in runs."""
    edges = np.empty(len(code) // LEAST_RUN + 1, np.int64)
    if places[0, 1] != 8 or len(code) < _LEAST_ROWS or (runs := find_runs(code, edges[:-1])) < 0:
        return False
    edges[runs], count = len(code), len(places)
    cells, (version, feature) = code[edges[:runs]], np.divmod(lines.astype(np.int64), 2)
    out = np.zeros((runs, len(lines), count + -count % 3))
    addresses = np.pad(places[:, 0], (0, out.shape[2] + 3 - count), "edge")
    shifts = np.ascontiguousarray(state[version, cells[:, None], 0])
    values = columns[0], columns[1][0, version], shifts, feature == 0
    add_runs(out, *values, code, edges[: runs + 1], addresses)
    for line in np.unique(lines, return_index=True)[1]:
        first = layout.extra + feature[line] * layout.extra_width
        np.add.at(state[version[line], :, first : first + count], cells, out[:, line, :count])
    return True


def _has_gaps(flat: np.ndarray, starts: np.ndarray, size: int) -> bool:
    return any(np.isnan(flat[start : start + size].min()) for start in starts)
