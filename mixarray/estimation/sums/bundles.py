"""Estimands whose sums share rows of state, and the kernels that fill those rows."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mixarray.estimation.sample.sample import Column, Observations
from mixarray.estimation.sums.statistics import Moments, StatisticOf
from mixarray.execution.blocks import Block, Rows
from mixarray.execution.threads import spans
from mixarray.kernels.estimation import mean_sums, small_sums
from mixarray.kernels.estimation.moment_sums import RowLayout, add_moments, merge_rows
from mixarray.kernels.estimation.two_column_sums import add_two_columns
from mixarray.kernels.unsafe import aligned_zeros

# Beyond this, the rows of ten versions side by side do not stay in the cache. Six take half.
GROUPS_IN_CACHE = 20_000
_NAN_SAMPLE = 2048
# NumPy takes a pass for each pair of features.
_MOST_SMALL_FEATURES = 12


class Bundle:
    """Estimands whose covariances are wanted, or that are statistics of the same columns."""

    def __init__(self, estimands: Sequence[StatisticOf], positions: Sequence[int]) -> None:
        self.statistics = [each.statistic for each in estimands]
        self.traits = [statistic.traits for statistic in self.statistics]
        self.positions = list(positions)
        wanted = [_measure(estimand) for estimand in estimands]
        measures = {measure: place for place, measure in enumerate(dict.fromkeys(wanted))}
        self.measure_of_estimand = [measures[measure] for measure in wanted]
        self.columns = [column for columns, _ in measures for column in columns]
        self.measures = len(measures)
        self.bare = row_layout([(len(columns), second) for columns, second in measures])
        self.features = len(self.bare.factors)
        self.squared = self.bare._replace(extra_width=self.features, squared=True)
        self.clustered = self.squared._replace(
            totals=self.bare.totals + self.measures, extra=self.bare.extra + self.measures
        )

    @property
    def is_simple(self) -> bool:
        """Whether its squared rows are the eight numbers of `mean_sums`."""
        return self.features == 2

    def width(self, layout: RowLayout) -> int:
        return layout.extra + self.features * layout.extra_width

    def moments(self, rows: np.ndarray, layout: RowLayout, estimand: int) -> Moments:
        measure = self.measure_of_estimand[estimand]
        (column, feature), (column_end, feature_end) = layout.measure_starts[measure : measure + 2]
        return Moments(
            rows[..., layout.counts + measure],
            [rows[..., k] for k in range(column, column_end)],
            [rows[..., layout.totals + k] for k in range(feature, feature_end)],
        )

    def feature_range(self, estimand: int) -> range:
        measure = self.measure_of_estimand[estimand]
        return range(*self.bare.measure_starts[measure : measure + 2, 1])

    def column_rows(self, observations: Observations) -> Rows:
        """All columns in one flat array, and where each starts in each version."""
        block = observations.block
        if len(self.columns) == 1:
            flat, starts = block.rows(observations.values(self.columns[0]), np.float64)
            return flat, starts[None]
        flats, all_starts = zip(
            *(block.rows(observations.values(column), np.float64) for column in self.columns),
            strict=True,
        )
        # Versions may lie far apart in memory, and what lies between them is not to be copied.
        pieces, places, end = [], [], 0
        for flat, own in zip(flats, all_starts, strict=True):
            distinct, inverse = np.unique(own, return_inverse=True)
            pieces += [flat[start : start + block.size] for start in distinct]
            places.append(end + inverse * block.size)
            end += len(distinct) * block.size
        joined = np.concatenate(pieces)
        joined.flags.writeable = False
        return joined, np.array(places)

    def sums(
        self, observations: Observations, layout: RowLayout, groups: int, codes: Rows, weights: Rows
    ) -> np.ndarray:
        """Rows over (version, group), with the replicates' block, if there is one, left at zero."""
        block = observations.block
        small = observations.plan.is_small and self.features <= _MOST_SMALL_FEATURES
        if small or not self.is_simple:
            state = np.zeros((len(block.versions), groups, self.width(layout)))
            if small:
                columns = self.column_rows(observations)
                small_sums.add_moments(state, layout, block.size, columns, weights, codes)
            elif self.measures == 1 and len(self.columns) <= 2:
                self._add_two_columns(state, observations, layout, codes, weights)
            else:
                columns = self.column_rows(observations)
                add_moments(state, layout, block.size, columns, weights, codes)
            return state
        rows = _one_column_sums(block, observations.values(self.columns[0]), groups, codes, weights)
        if layout.squared:
            return rows
        state = np.zeros((len(block.versions), groups, self.width(layout)))
        state[..., : layout.extra] = rows[..., : layout.extra]
        return state

    def _add_two_columns(
        self,
        state: np.ndarray,
        observations: Observations,
        layout: RowLayout,
        codes: Rows,
        weights: Rows,
    ) -> None:
        block, count = observations.block, len(self.columns)
        values = [observations.values(each) for each in self.columns]
        single = all(each.dtype == np.float32 for each in values)
        columns = [block.rows(each, np.float32 if single else np.float64) for each in values]
        vectors, width = 1 + self.features * layout.squared, 4 if self.features == 3 else 8
        sums = width * np.arange(1, vectors + 1)[:, None] + np.arange(1, self.features + 1)
        places = np.r_[:count, width, sums.ravel()]
        rows = aligned_zeros(state.shape[1], 1 + vectors, width)
        for version, out in enumerate(state):
            inputs = (columns[0], columns[-1], weights, codes)
            x, y, w, code = (flat[starts[version] :][: block.size] for flat, starts in inputs)
            rows.fill(0)
            add_two_columns(rows, x, y, count == 1, w, code, (0.0,) * width)
            out[:, : len(places)] = rows.reshape(-1, (1 + vectors) * width).take(places, 1)

    def merge(
        self, into: np.ndarray, places: np.ndarray, rows: np.ndarray, layout: RowLayout
    ) -> None:
        if layout.squared and rows.shape[2] == 8:
            mean_sums.merge_means(into, places, rows)
        else:
            merge_rows(into, layout, places, rows, layout, False)


def _measure(estimand: StatisticOf) -> tuple[tuple[Column, ...], bool]:
    return estimand.columns, estimand.statistic.second_order


def bundled(estimands: Sequence[StatisticOf], together: bool) -> list[Bundle]:
    groups: dict[object, list[int]] = {}
    for position, estimand in enumerate(estimands):
        groups.setdefault(None if together else _measure(estimand), []).append(position)
    return [Bundle([estimands[k] for k in places], places) for places in groups.values()]


def row_layout(measures: Sequence[tuple[int, bool]]) -> RowLayout:
    one = sum(count for count, _ in measures)
    starts: list[tuple[int, int]] = [(0, 0)]
    factors: list[tuple[int, int]] = []
    moves: list[tuple[int, int, int, int]] = []
    for count, second_order in measures:
        first, constant = starts[-1]
        linear = {first + k: constant + 1 + k for k in range(count)}
        factors += [(one, one), *((column, one) for column in linear)]
        moves += [(feature, constant, column, one) for column, feature in linear.items()]
        for a, b in itertools.combinations_with_replacement(linear if second_order else (), 2):
            to = len(factors)
            factors.append((a, b))
            moves += [(to, linear[b], a, one), (to, linear[a], b, one), (to, constant, a, b)]
        starts.append((first + count, len(factors)))
    totals = one + len(measures)
    return RowLayout(
        counts=one,
        totals=totals,
        extra=totals + len(factors),
        extra_width=0,
        squared=False,
        measure_of_column=np.repeat(np.arange(len(measures)), [count for count, _ in measures]),
        measure_starts=np.array(starts),
        factors=np.array(factors),
        # Later features first, so that each move reads sums that are not yet restated.
        moves=np.array(moves[::-1]),
    )


def _one_column_sums(
    block: Block, values: np.ndarray, groups: int, codes: Rows, weights: Rows
) -> np.ndarray:
    """Rows of eight over (version, group), by the fastest kernel for what users ask for most."""
    if values.size == 1 and np.isfinite(values.item()):
        return _constant_sums(block, values.item(), groups, codes, weights)
    flat, starts = value_rows(block, values)
    state = aligned_zeros(len(starts), groups, 8)
    at_once = fits_cache(block, groups) and can_share_pass(block, values, groups, codes, weights)
    for at in spans(len(starts), mean_sums.VERSIONS_AT_ONCE if at_once else len(starts)):
        if at_once:
            add, width = mean_sums.add_side_by_side, mean_sums.LANES_WIDTH
            if at.stop - at.start <= 6:
                add, width = mean_sums.add_six_side_by_side, mean_sums.SIX_LANES_WIDTH
            work = aligned_zeros(groups * width)
            add(work, (flat, starts[at]), weights[0], codes[0])
            if mean_sums.rows_from_lanes(state[at], work):
                continue
            state[at] = 0
        own = [(array, places[at]) for array, places in ((flat, starts), weights, codes)]
        mean_sums.add_by_version(state[at], block.size, *own)
    return state


def _constant_sums(
    block: Block, value: float, groups: int, codes: Rows, weights: Rows
) -> np.ndarray:
    """The rows of a column of one value, such as a count's, need only the weights."""
    state, zeros = aligned_zeros(len(block.versions), groups, 8), np.zeros((groups, 4))
    zeros[:, 0], before = value, None
    for rows, *own in zip(state, codes[1], weights[1], strict=True):
        if own != before:
            code, w = (
                flat[at:][: block.size] for (flat, _), at in zip((codes, weights), own, strict=True)
            )
            before, quads = own, aligned_zeros(groups, 4)
            mean_sums.add_weights(quads.reshape(-1), w, code)
        mean_sums.rows_from_quads(rows, quads, zeros)
    return state


def weight_sums(groups: int, codes: Rows, weights: Rows) -> np.ndarray:
    """What `version_sums` needs of the weights that all versions share."""
    quads = aligned_zeros(groups, 4)
    mean_sums.add_weights(quads.reshape(-1), weights[0], codes[0])
    return quads


def version_sums(
    block: Block,
    values: np.ndarray,
    version: int,
    of_weights: np.ndarray,
    codes: Rows,
    weights: Rows,
) -> Callable[[slice], np.ndarray]:
    """The sums of one version at half the size. It gives any range of rows."""
    flat, starts = value_rows(block, values)
    quads = aligned_zeros(*of_weights.shape)
    if not mean_sums.add_values(quads.reshape(-1), flat[starts[version] :], weights[0], codes[0]):
        # A version with gaps has weights of its own, and so needs whole rows.
        state = aligned_zeros(1, len(quads), 8)
        mean_sums.add_by_version(state, block.size, (flat, starts[version:]), weights, codes)
        return lambda groups: state[:, groups]

    def rows(groups: slice) -> np.ndarray:
        state = aligned_zeros(1, groups.stop - groups.start, 8)
        mean_sums.rows_from_quads(state[0], of_weights[groups], quads[groups])
        return state

    return rows


def fits_cache(block: Block, groups: int) -> bool:
    return groups <= GROUPS_IN_CACHE * (2 if len(block.versions) <= 6 else 1)


def can_share_pass(
    block: Block, values: np.ndarray, groups: int, codes: Rows, weights: Rows
) -> bool:
    """Whether enough versions share their codes and weights, and seem to have no gaps."""
    if len(block.versions) <= 2 or 8 * groups > block.size or codes[1].any() or weights[1].any():
        return False
    return seems_complete(block, values)


def seems_complete(block: Block, values: np.ndarray) -> bool:
    """Whether the first values have no gap."""
    first = np.asarray(values[(0,) * len(block.version_shape) + (...,)].flat[:_NAN_SAMPLE])
    return not (first != first).any()


def value_rows(block: Block, values: np.ndarray) -> Rows:
    return block.rows(values, np.float32 if values.dtype == np.float32 else np.float64)
