"""Rows by cell and stratum from a block of whole clusters, by the kernels of `cluster_sums`.

In each cell, the one row of all the closed strata follows the rows of the strata.
"""

import numpy as np

from mixarray.estimation.sample.sample import Observations
from mixarray.estimation.sample.value_codes import crossed, number_keys
from mixarray.estimation.sums.bundles import Bundle, seems_complete, value_rows
from mixarray.estimation.sums.statistics import LevelCount
from mixarray.estimation.variance.strata import SamplingUnits, StratumCounts
from mixarray.execution.row_groups import run_starts
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import cluster_sums as kernels
from mixarray.kernels.unsafe import aligned_zeros

# Numbering an observation's row takes as long as clearing and reading this much of an empty one.
_BYTES_AS_SLOW = 48
_ROW_BYTES, _LEVEL_ROW_BYTES = 512, 64


def fits_kernel(bundle: Bundle) -> bool:
    return bundle.measures == 1 and len(bundle.columns) <= 2


def cluster_squares(
    observations: Observations,
    units: SamplingUnits,
    bundles: list[Bundle],
    rows_in_cell: int,
    counts: StratumCounts | None,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The keys of the rows, and each bundle's rows in its `clustered` layout.

    Strata are closed only if the block's `counts` are given.
    """
    column = bundles[0].columns[0]
    levels = column.levels if isinstance(column, LevelCount) else 0
    row_bytes = _LEVEL_ROW_BYTES if levels else _ROW_BYTES
    block = _ClusteredBlock(observations, units, rows_in_cell, counts, row_bytes)
    states = [block.level_rows(levels)] if levels else [block.rows(each) for each in bundles]
    counted = (state[..., b.clustered.counts] for state, b in zip(states, bundles, strict=True))
    if (used := np.any([each.any(0) for each in counted], 0)).all():
        return block.keys, states
    return block.keys[used], [state.compress(used, 1) for state in states]


class _ClusteredBlock:
    def __init__(
        self,
        observations: Observations,
        units: SamplingUnits,
        rows_in_cell: int,
        counts: StratumCounts | None,
        row_bytes: int,
    ) -> None:
        assert units.edges is not None and units.stratum_of_cluster is not None
        self.observations, self.rows_in_cell = observations, rows_in_cell
        block, cells = observations.block, observations.plan.cells.count
        edges = np.append(run_starts([units.stratum_of_cluster]), len(units.stratum_of_cluster))
        strata, sizes = units.stratum_of_cluster[edges[:-1]], np.diff(units.edges[edges])
        self.scale = self.centring = np.zeros((1, len(strata)))
        # More runs than strata mean that the strata are scattered, and then few can be closed.
        if counts is not None and len(strata) < rows_in_cell:
            closed = counts.closed(strata, sizes)
            self.scale, self.centring = closed.scale, closed.centring
            strata = np.where(self.scale[0] > 0, rows_in_cell - 1, strata)

        offset, groups = number_keys(strata)
        step, years = len(groups), block.size // units.edges[-1]
        if cells * step * row_bytes <= _BYTES_AS_SLOW * block.size:
            self.codes, pairs, count = observations.code_rows, np.arange(cells * step), cells
        else:
            group = offset.repeat(sizes).reshape(units.shape)
            codes, pairs = number_keys(crossed([observations.codes, group], [cells, step]))
            self.codes, step, offset = block.rows(codes, np.int32), 1, np.zeros_like(offset)
            count = block.size  # The codes are of several strata, so they are never all visited.
        self.keys = pairs // len(groups) * rows_in_cell + groups[pairs % len(groups)]
        self.runs = (units.edges * years, edges, count, step, offset)

    def _inputs(self, version: int) -> tuple[np.ndarray, np.ndarray, kernels.StratumRuns]:
        rows = self.observations.weight_rows, self.codes
        w, code = (flat[starts[version] :] for flat, starts in rows)
        factors = (read_only(each[version % len(each)]) for each in (self.scale, self.centring))
        return w, code, kernels.StratumRuns(*self.runs, *factors)

    def rows(self, bundle: Bundle) -> np.ndarray:
        block, layout = self.observations.block, bundle.clustered
        values = [self.observations.values(column) for column in bundle.columns]
        state = np.empty((len(block.versions), len(self.keys), bundle.width(layout)))
        varies = (
            len(self.scale) > 1 or self.codes[1].any() or self.observations.weight_rows[1].any()
        )
        alike = bundle.is_simple and len(state) > 1 and not varies
        if alike and seems_complete(block, values[0]) and self._side_by_side(state, values[0]):
            return state

        columns = [block.rows(each, np.float64) for each in values]
        kind = kernels.SQUARES if len(columns) == 1 else kernels.TWO_COLUMNS
        lanes = np.arange(1, bundle.features + 1)
        for version, out in enumerate(state):
            x, y = (flat[starts[version] :] for flat, starts in (columns[0], columns[-1]))
            shifts, clusters, sums = self._add(kind, len(lanes), version, (x, y) * 3)
            products = sums[:, np.minimum.outer(lanes, lanes), np.maximum.outer(lanes, lanes)]
            out[:, : layout.counts] = shifts[:, 2 : 2 + len(columns)]
            out[:, layout.counts], out[:, layout.counts + 1] = sums[:, 0, 0], clusters
            out[:, layout.totals : layout.extra] = sums[:, 0, lanes]
            out[:, layout.extra :] = products.reshape(len(out), len(lanes) ** 2)
        return state

    def _side_by_side(self, state: np.ndarray, values: np.ndarray) -> bool:
        """Fill the rows of one column, six versions at a time. False if it has a gap."""
        flat, starts = value_rows(self.observations.block, values)
        for first in range(0, len(state), kernels.VERSIONS_IN_LANES):
            out = state[first : first + kernels.VERSIONS_IN_LANES]
            own = starts.take(first + np.arange(kernels.VERSIONS_IN_LANES), mode="clip")
            columns = tuple(flat[start:] for start in own)
            shifts, clusters, sums = self._add(kernels.VERSIONS, 2, 0, columns)
            if np.isnan(sums[:, 0]).any():
                return False
            lanes = slice(2, 2 + len(out))
            totals, times_weight, squares = sums.transpose(1, 2, 0)
            out[..., 0], out[..., 1], out[..., 2] = shifts.T[lanes], totals[0], clusters
            out[..., 3], out[..., 4], out[..., 5] = totals[1], totals[lanes], times_weight[1]
            out[..., 6] = out[..., 7] = times_weight[lanes]
            out[..., 8] = squares[lanes]
        return True

    def _add(
        self, kind: int, products: int, version: int, columns: tuple[np.ndarray, ...]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By row: the shifts in their lanes, the number of clusters, and the vectors of sums."""
        rows, width = len(self.keys), 8 if kind == kernels.VERSIONS or products > 3 else 4
        running, clusters = aligned_zeros(rows, 2, width), np.zeros(rows)
        sums, closed = aligned_zeros(2, rows, 1 + products, width)
        inputs = *self._inputs(version), (0.0,) * width
        kernels.add_clusters(running, sums, closed, clusters, columns, kind, *inputs)
        sums += closed
        return running[:, 0], clusters, sums

    def level_rows(self, levels: int) -> np.ndarray:
        """Rows of a total of ones, whose cells end in a level, as `LevelShares` reads them."""
        cell, group = np.divmod(self.keys, self.rows_in_cell)
        parent = number_keys(cell // levels * self.rows_in_cell + group)[0].view(np.uint32)
        state = np.zeros((len(self.observations.block.versions), len(self.keys), 9))
        sums = [kernels.COUNT, kernels.CLUSTERS, kernels.TOTAL, kernels.TIMES_ALL, kernels.SQUARE]
        for version, out in enumerate(state):
            rows = aligned_zeros(len(self.keys), 8)
            kernels.add_level_clusters(rows, parent, *self._inputs(version))
            out[:, 0], out[:, [1, 2, 3, 5, 8]] = 1, rows[:, sums]
        return state
