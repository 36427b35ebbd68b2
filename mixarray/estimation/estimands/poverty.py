"""The poverty rate and gap, below a line that is a fraction of the whole sample's median.

The line's own error is part of every cell's variance (Osier 2009).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, ESTIMAND2, REPLICATE
from mixarray.core.errors import MixarrayError
from mixarray.core.expressions import Expression
from mixarray.core.flags import FLAG_DTYPE, Flag
from mixarray.estimation.estimands.ntiles import whole_within
from mixarray.estimation.estimands.order_formulas import OrderStatistic
from mixarray.estimation.estimands.order_statistics import OrderStatistics, replicates_own_quantiles
from mixarray.estimation.estimands.order_summary import loaded_if_small
from mixarray.estimation.estimands.replicate_tables import weight_table
from mixarray.estimation.sample.cells import FLAT
from mixarray.estimation.sample.sample import Column, Observations, Sample, SamplePlan
from mixarray.estimation.variance.estimator import (
    Estimator,
    Fitted,
    Influence,
    InfluenceValues,
    SharedInfluence,
    SparseValues,
    Traits,
)
from mixarray.estimation.variance.influence import spread
from mixarray.estimation.variance.influence_totals import cell_totals
from mixarray.estimation.variance.joint import shared_srs_variance
from mixarray.execution.blocks import BLOCK_VALUES, Block

# A value that equals the line but for rounding is not below it.
_BELOW = 1 - 1e-12
# As a fraction, it makes a rate the share at or below the median.
_AT_THE_LINE = (1 + 1e-15) / _BELOW
_MOST_LINES = 2000


class PovertyMeasure(NamedTuple):
    kind: Literal["rate", "gap"]
    column: Column
    """The income, where the estimand's own domain has it."""
    fraction: float


@dataclass(frozen=True)
class Poverty(Estimator):
    measures: Sequence[PovertyMeasure]
    income: Column
    within: tuple[Expression, ...]

    @classmethod
    def merged(cls, estimators: Sequence["Poverty"]) -> "Poverty | None":
        if len({(each.income, each.within) for each in estimators}) > 1:
            return None
        return replace(estimators[0], measures=[m for each in estimators for m in each.measures])

    @property
    def names(self) -> Sequence[str]:
        sources: list[Column | Expression] = [
            *(each.column for each in self.measures),
            *self.within,
        ]
        return list(dict.fromkeys(name for each in sources for name in each.names))

    @property
    def traits(self) -> Sequence[Traits]:
        return [Traits(is_local=False)] * len(self.measures)

    def fit(self, sample: Sample) -> Fitted:
        fit = _PovertyFit(self, sample)
        estimate, n = fit.estimate, fit.n
        flag = ((n > 0) & estimate.isnull()) * FLAG_DTYPE(Flag.NOT_POSITIVE)
        return Fitted(
            {"estimate": estimate, "n": n, "flag": flag.astype(FLAG_DTYPE)},
            fit.influence,
            fit.changes,
            srs_variance=lambda _: shared_srs_variance(sample, fit.influence()),
        )


class _PovertyFit:
    def __init__(self, poverty: Poverty, sample: Sample) -> None:
        self.poverty = poverty
        self.sample = sample = loaded_if_small(sample, poverty.names)
        self.whole = whole_within(sample, poverty.within)
        self.quartiles = [OrderStatistic("quantile", poverty.income, p) for p in (0.5, 0.25, 0.75)]
        table = OrderStatistics(self.quartiles).fit(self.whole.without_variance()).table
        found, n = table["estimate"], table["n"][..., :1]
        self.medians = found[..., :1]
        # The rule of thumb of Silverman (1986), for the income's density near its median.
        self.bandwidths = 0.9 * (found[..., 2:] - found[..., 1:2]) / 1.34 * n.clip(1) ** -0.2
        count = len(poverty.measures)
        totals, n = _computed(cell_totals(sample, self._influence(2 * count, _terms, self.medians)))
        weight, self.n = totals[..., :count], n[..., :count]
        self.estimate, self.weight = _ratio(weight, totals[..., count:]), weight.where(weight > 0)

    def _influence(
        self, count: int, values: Callable[..., InfluenceValues], *parameters: xr.Variable
    ) -> Influence:
        function = partial(values, self.poverty.measures, self.whole.plan)
        own = {k: v for k, v in self.whole.variables.items() if k not in self.sample.variables}
        return Influence(self.poverty.names, count, function, parameters, variables=own)

    @cached_property
    def slopes(self) -> xr.Variable:
        """The derivatives by the medians, which lie along `estimand2`."""
        count, lines = len(self.poverty.measures), self.whole.cells.count
        if lines > _MOST_LINES:
            raise MixarrayError(
                f"within= makes {lines:,} poverty lines, and their variance takes at most "
                f"{_MOST_LINES:,}. Use wider groups, or estimate parts of the data apart."
            )
        influence = self._influence(count * lines, _slope_terms, self.medians, self.bandwidths)
        totals = _computed(cell_totals(self.sample, influence))[0]
        by_line = totals.data.reshape(*totals.shape[:-1], count, lines)
        return (xr.Variable((*totals.dims, ESTIMAND2), by_line) / self.weight).fillna(0.0)

    @cached_property
    def _of_medians(self) -> Influence:
        """With the density smoothed as that at the line is, so that their errors partly cancel."""
        income, given = self.poverty.income, [self.medians, self.bandwidths]
        terms = Influence(income.names, 3, partial(_median_terms, income), given)
        totals = _computed(cell_totals(self.whole, terms))[0]
        weight, below, density = (totals[..., k : k + 1] for k in range(3))
        factor = (1 / density.where(density > 0)).fillna(0.0)
        parameters = [self.medians, below / weight.where(weight > 0), factor]
        return Influence(income.names, 1, partial(_median_influence, income), parameters)

    def influence(self) -> Influence:
        places, count = np.arange(self.whole.cells.count), len(self.poverty.measures)
        shared = SharedInfluence(spread(self._of_medians, self.whole, places), self.slopes)
        own = self._influence(count, _deviations, self.medians, self.estimate, self.weight)
        return replace(own, shared=[shared])

    def changes(self) -> xr.Variable:
        if replicates_own_quantiles(self.sample):
            medians = OrderStatistics(self.quartiles[:1]).replicated(self.whole)
            return self._replicated(medians) - self.estimate
        # A jackknife is not consistent for a median, so the line moves by its influence values.
        median, share, factor = self._of_medians.parameters
        at_most = [PovertyMeasure("rate", self.poverty.income, _AT_THE_LINE)]
        weight, below = self._replicate_totals(self.whole, at_most, median)
        moves = (share * weight - below) * factor
        by_line = xr.DataArray(moves.where(abs(moves) < np.inf, 0.0).isel({ESTIMAND: 0}))
        by_line = by_line.rename({FLAT: ESTIMAND2})
        through_lines = xr.dot(xr.DataArray(self.slopes), by_line, dim=ESTIMAND2).variable
        return self._replicated(self.medians) - self.estimate + through_lines

    def _replicated(self, medians: xr.Variable) -> xr.Variable:
        return _ratio(*self._replicate_totals(self.sample, self.poverty.measures, medians))

    def _replicate_totals(
        self, sample: Sample, measures: Sequence[PovertyMeasure], medians: xr.Variable
    ) -> list[xr.Variable]:
        """Σw and Σw·term under each replicate, which may have medians of its own."""
        sample = replace(sample, variables={**self.whole.variables, **sample.variables})
        assert sample.plan.replicates is not None
        blocks, count = sample.blocks(self.poverty.names), len(sample.plan.replicates)
        versions = sample.versions(self.poverty.names)
        sizes = {**versions, FLAT: self.whole.cells.count, ESTIMAND: 1, REPLICATE: count}
        by_line = medians.set_dims(sizes).values.reshape(blocks.version_count, -1, count)
        fold = _ReplicateTotals(sample.plan, self.whole.plan, measures, by_line)
        totals = np.empty((blocks.version_count, *fold.shape))
        for at, part in blocks.gather(fold, "Estimating"):
            totals[at] = part
        totals = np.moveaxis(totals, 1, 0).reshape(2, *versions.values(), *fold.shape[1:])
        return [xr.Variable(tuple(sizes), each) for each in totals]


@dataclass(frozen=True, eq=False)
class _ReplicateTotals:
    plan: SamplePlan
    whole: SamplePlan
    measures: Sequence[PovertyMeasure]
    medians: np.ndarray
    """Over (version, line, replicate)."""

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, self.plan.cells.count, len(self.measures), self.medians.shape[2]

    @property
    def state_bytes(self) -> int:
        return 8 * math.prod(self.shape)

    @property
    def block_values(self) -> int:
        return 4 * BLOCK_VALUES // self.medians.shape[2]

    def step(self, block: Block) -> np.ndarray:
        observations, versions = Observations(self.plan, block), len(block.versions)
        table, first_rows = weight_table(observations)
        found, of_whole = np.empty((versions, *self.shape)), Observations(self.whole, block)
        for k, each in enumerate(self.measures):
            arrays = observations.values(each.column), observations.codes, of_whole.codes
            rows = [np.broadcast_to(a, block.shape).reshape(versions, -1) for a in arrays]
            for version, (x, cells, groups) in enumerate(zip(*rows, strict=True)):
                weights = table[first_rows[version] :][: block.size]
                lines = each.fraction * self.medians[block.versions[version]]
                at = np.flatnonzero((x == x) & (cells >= 0) & (groups >= 0))
                found[version, 0, :, k] = self._by_cell(cells[at], at, weights)
                # Above a group's highest line, all terms are 0.
                at = at[x[at] <= np.where(lines > 0, lines, np.inf).max(1)[groups[at]]]
                own, own_lines = weights.take(at, 0), lines[groups[at] if len(lines) > 1 else 0]
                with np.errstate(all="ignore"):
                    np.multiply(own, _term(each, x[at, None], own_lines), out=own, where=own != 0)
                found[version, 1, :, k] = self._by_cell(cells[at], np.arange(len(at)), own)
        return found

    def _by_cell(self, cells: np.ndarray, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
        from scipy.sparse import coo_array

        return coo_array((np.ones(len(rows)), (cells, rows)), (self.shape[1], len(table))) @ table

    def merge(self, partials: Sequence[np.ndarray]) -> np.ndarray:
        return sum(partials[1:], partials[0])


def _ratio(weight: xr.Variable, total: xr.Variable) -> xr.Variable:
    return total.where(abs(total) < np.inf) / weight.where(weight > 0)


def _term(measure: PovertyMeasure, x: np.ndarray, line: np.ndarray) -> np.ndarray:
    """What the measure is the mean of. It is infinite if the line is not positive."""
    term = x < line * _BELOW if measure.kind == "rate" else np.maximum(1 - x / line, 0)
    return term if (line > 0).all() else np.where(line > 0, term, np.inf)


def _normal_density(distance: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    # Numbers that underflow are slow, here and in the sums.
    exponent = np.maximum(-((distance / bandwidth) ** 2) / 2, -200)
    return np.exp(exponent) / (np.sqrt(2 * np.pi) * bandwidth)


def _median_terms(
    income: Column, observations: Observations, medians: np.ndarray, bandwidths: np.ndarray
) -> list[np.ndarray]:
    x, own = observations.values(income), observations.in_own_cell
    ones, median = np.where(x == x, 1.0, np.nan), own(medians[..., 0])
    return [ones, ones * (x <= median), _normal_density(x - median, own(bandwidths[..., 0]))]


def _median_influence(
    income: Column, observations: Observations, *fitted: np.ndarray
) -> list[np.ndarray]:
    x = observations.values(income)
    median, share, factor = (observations.in_own_cell(each[..., 0]) for each in fitted)
    return [np.where(x == x, (share - (x <= median)) * factor, np.nan)]


def _computed(variables: Sequence[xr.Variable]) -> list[xr.Variable]:
    """In one pass over the data."""
    together = xr.Dataset(dict(enumerate(variables))).compute()
    return [each.variable for each in together.data_vars.values()]


def _incomes_and_lines(
    measures: Sequence[PovertyMeasure],
    whole: Observations,
    observations: Observations,
    medians: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """An observation that is in no group of `within` has no line, and is left out."""
    median = whole.in_own_cell(medians[..., 0])
    incomes = [np.where(whole.codes < 0, np.nan, observations.values(m.column)) for m in measures]
    return [(x, each.fraction * median) for x, each in zip(incomes, measures, strict=True)]


def _terms(
    measures: Sequence[PovertyMeasure],
    plan: SamplePlan,
    observations: Observations,
    medians: np.ndarray,
) -> list[np.ndarray]:
    """1 for each measure, and then each one's term."""
    ones, terms, whole = [], [], Observations(plan, observations.block)
    pairs = _incomes_and_lines(measures, whole, observations, medians)
    for each, (x, line) in zip(measures, pairs, strict=True):
        ones.append(np.where(x == x, 1.0, np.nan))
        terms.append(_term(each, x, line) * ones[-1])
    return ones + terms


def _deviations(
    measures: Sequence[PovertyMeasure],
    plan: SamplePlan,
    observations: Observations,
    medians: np.ndarray,
    estimate: np.ndarray,
    weight: np.ndarray,
) -> list[np.ndarray]:
    own, terms = observations.in_own_cell, _terms(measures, plan, observations, medians)
    return [
        (term - own(estimate[..., k])) / own(weight[..., k])
        for k, term in enumerate(terms[len(measures) :])
    ]


def _slope_terms(
    measures: Sequence[PovertyMeasure],
    plan: SamplePlan,
    observations: Observations,
    medians: np.ndarray,
    bandwidths: np.ndarray,
) -> SparseValues:
    """Each term's derivative by its own median. That of the rate's step is smoothed."""
    whole, shape = Observations(plan, observations.block), observations.block.shape
    bandwidth, values, columns = whole.in_own_cell(bandwidths[..., 0]), [], []
    pairs = _incomes_and_lines(measures, whole, observations, medians)
    for k, (each, (x, line)) in enumerate(zip(measures, pairs, strict=True)):
        if each.kind == "rate":
            found = _normal_density((x - line) / each.fraction, bandwidth)
        else:
            found = np.where(x < line, each.fraction * x / line**2, 0.0)
        values.append(np.broadcast_to(found, shape))
        columns.append(np.broadcast_to(k * plan.cells.count + whole.codes.clip(0), shape))
    return SparseValues(np.stack(values), np.stack(columns, dtype=np.int32))
