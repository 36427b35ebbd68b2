"""The estimator of quantiles, Lorenz ordinates, top shares and the Gini coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import dask
import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND
from mixarray.core.flags import Flag, flag_where
from mixarray.estimation.estimands.order_formulas import (
    OrderStatistic,
    Summary,
    Z,
    are,
    influence_at,
    influence_lines,
    names_of,
    shares_of,
    woodruff_ends,
)
from mixarray.estimation.estimands.order_replicates import replicate_estimates
from mixarray.estimation.estimands.order_summary import OrderSummary
from mixarray.estimation.sample.sample import Column, Observations, Sample
from mixarray.estimation.sums.statistics import MEAN, TOTAL, StatisticOf
from mixarray.estimation.sums.sum_estimator import SumEstimator
from mixarray.estimation.variance.covariance import changes_of, under_design
from mixarray.estimation.variance.estimator import Estimator, Fitted, Influence, Traits
from mixarray.execution.blocks import internal_name
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation.order_influence import influence_values

# Without a design, order statistics are taken as under a weight of 1, and not as means are.
_SHARE, _TOTAL = replace(MEAN, traits=Traits()), replace(TOTAL, traits=Traits())


@dataclass(frozen=True)
class OrderStatistics(Estimator):
    """Those of one column are found together. On chunked data it computes at once."""

    statistics: Sequence[OrderStatistic]

    @classmethod
    def merged(cls, estimators: Sequence["OrderStatistics"]) -> "OrderStatistics":
        return cls([each for estimator in estimators for each in estimator.statistics])

    @property
    def names(self) -> Sequence[str]:
        return names_of(self.statistics)

    @property
    def traits(self) -> Sequence[Traits]:
        return [Traits()] * len(self.statistics)

    def fit(self, sample: Sample) -> Fitted:
        plan, is_quantile = sample.plan, are(self.statistics, "quantile")
        by_woodruff = is_quantile & (not replicates_own_quantiles(sample))
        summary = OrderSummary(sample, self.statistics)
        linear, arrays = _LinearStandIns(summary), summary.arrays
        found = {"estimate": arrays["estimate"], "n": arrays["n"], "flag": self._flags(summary)}
        if plan.stages or (plan.replicates and by_woodruff.any()):
            found["flag"] |= linear.variances["flag"] * (by_woodruff | bool(plan.stages))
        if plan.stages:
            variance = linear.variances["variance"]
            found["variance"] = np.where(np.isnan(arrays["estimate"]), np.nan, variance)
            found["df_complete"] = linear.variances["df_complete"]
        table = {name: summary.labelled(array) for name, array in found.items()}

        def changes() -> xr.Variable:
            if by_woodruff.all():
                return linear.changes()
            refitted = self.replicated(summary.sample)
            own = refitted - table["estimate"].where(abs(table["estimate"]) < np.inf)
            if not by_woodruff.any():
                return own
            return own.where(xr.Variable(ESTIMAND, ~by_woodruff), linear.changes())

        return Fitted(table, linear.influence, changes, None, linear.srs_variance)

    def replicated(self, sample: Sample) -> xr.Variable:
        """The estimates under each replicate's weights."""
        found = replicate_estimates(sample, self.statistics)
        return self.fit(sample.by_replicate()).table["estimate"] if found is None else found

    def _flags(self, summary: OrderSummary) -> np.ndarray:
        n, estimate, total = (summary.arrays[name] for name in ("n", "estimate", "total"))
        is_quantile, shares = are(self.statistics, "quantile"), shares_of(self.statistics)
        not_positive = ~is_quantile & (total <= 0) & (total > -np.inf) & (n > 0)
        flag = flag_where(not_positive, Flag.NOT_POSITIVE)
        flag |= flag_where(~np.isfinite(estimate) & (n > 0) & ~not_positive, Flag.NOT_FINITE)
        if summary.sample.plan.has_variance:
            # With so few observations the interval would reach past the least or greatest of them.
            few = n * np.minimum(shares, 1 - shares) ** 2 <= Z**2 * shares * (1 - shares)
            few &= is_quantile | ((shares > 0) & (shares < 1))
            flag |= flag_where(few & (n > 0), Flag.TOO_FEW)
        return flag


def replicates_own_quantiles(sample: Sample) -> bool:
    """Whether a quantile's variance is from each replicate's own, and not Woodruff's."""
    design = sample.plan.design
    if design is None or sample.plan.replicates is None:
        return False
    if design.quantile_variance is None:
        return design.method not in ("jk1", "jkn")
    return design.quantile_variance == "replicates"


class _LinearStandIns:
    """Each estimate varies as a weighted sum does, times a slope.

    A quantile varies as the share at or below it, and its slope maps that share's 95% interval,
    centred on p, back to the values' scale (Woodruff 1952). Any other varies as the total of its
    influence values.
    """

    def __init__(self, summary: OrderSummary) -> None:
        self.summary, self.is_quantile = summary, are(summary.statistics, "quantile")

    @cached_property
    def _sample(self) -> Sample:
        """Its versions are the summary's, even where only the design varies between them."""
        sample, leads = self.summary.sample, self.summary.leads
        variables = {**sample.variables, internal_name("summary's versions"): self._versions}
        return replace(sample.with_variables(leads) if leads else sample, variables=variables)

    @property
    def _versions(self) -> xr.Variable:
        blocks = self.summary.blocks
        return xr.Variable(
            blocks.version_dims, np.arange(blocks.version_count).reshape(blocks.version_shape)
        )

    @cached_property
    def _columns(self) -> "list[_OrderInfluence]":
        summary = self.summary
        lines = influence_lines(summary.statistics, summary.arrays)
        return [
            _OrderInfluence(
                each.column,
                summary.leads_name(k) if each.kind == "gini" else None,
                lines[:, :, k],
                summary.compiled,
            )
            for k, each in enumerate(summary.statistics)
        ]

    @cached_property
    def _sums(self) -> SumEstimator:
        pairs = zip(self.is_quantile, self._columns, strict=True)
        return SumEstimator(
            [StatisticOf(_SHARE if q else _TOTAL, (column,)) for q, column in pairs]
        )

    @cached_property
    def variances(self) -> Summary:
        """`variance`, `df_complete` and `flag`, and the stand-ins' `share` and `slope`."""
        summary, shares = self.summary, shares_of(self.summary.statistics)
        found = self._from_cells() if summary.variances else self._from_passes()
        width, reach = found["upper"] - found["lower"], Z * np.sqrt(found["variance"])
        clipped = self.is_quantile & ((shares - reach < 0) | (shares + reach > 1))
        with np.errstate(all="ignore"):
            slope = np.where(reach == 0, 0.0, -width / (2 * reach))
            return found | {
                "variance": np.where(self.is_quantile, (width / (2 * Z)) ** 2, found["variance"]),
                "flag": found["flag"] & Flag.TOO_FEW.value | flag_where(clipped, Flag.TOO_FEW),
                "slope": np.where(self.is_quantile, slope, 1.0),
            }

    def _from_cells(self) -> Summary:
        summary = self.summary
        assert summary.variances is not None
        found = summary.variances.finish(summary.arrays["spread"], summary.arrays["clusters"])
        unknown = np.isnan(found["variance"])
        ends = {end: np.where(unknown, np.nan, summary.arrays[end]) for end in ("lower", "upper")}
        return found | ends | {"share": summary.arrays["share"]}

    def _from_passes(self) -> Summary:
        summary = self.summary
        (table,) = under_design(self._sums, [self._sample])
        (computed,) = dask.compute({name: variable.data for name, variable in table.items()})
        found = {name: array.reshape(summary.shape) for name, array in computed.items()}
        limits = np.full((*summary.shape[:2], 2, summary.shape[2]), np.nan)
        if self.is_quantile.any():
            variance = np.where(self.is_quantile, found["variance"], np.nan)
            ends = woodruff_ends(shares_of(summary.statistics), variance)
            limits = summary.quantiles(ends.reshape(limits.shape))
        return found | {
            "share": found["estimate"],
            "lower": limits[:, :, 0],
            "upper": limits[:, :, 1],
        }

    def influence(self) -> Influence:
        summary = self.summary
        centre, factor = np.zeros(summary.shape), np.ones(summary.shape)
        if self.is_quantile.any():
            weight = np.where(summary.arrays["weight"] > 0, summary.arrays["weight"], np.nan)
            centre = np.where(self.is_quantile, self.variances["share"], centre)
            factor = np.where(self.is_quantile, self.variances["slope"] / weight, factor)
        parameters = [summary.labelled(centre), summary.labelled(factor), self._versions]
        values = partial(_influence_values, self._columns)
        return Influence(
            summary.names, len(self._columns), values, parameters, variables=summary.leads
        )

    def changes(self) -> xr.Variable:
        found = changes_of(self._sums, self._sample, self._sums.fit(self._sample))
        return found * self.summary.labelled(self.variances["slope"])

    def srs_variance(self, variance: xr.Variable) -> xr.Variable:
        """A quantile is taken to have the design effect of its share."""
        (table,) = under_design(self._sums, [self._sample], design_effect=True)
        squared_slope = variance / table["variance"].where(table["variance"] > 0)
        return table["srs_variance"] * squared_slope.where(
            xr.Variable(ESTIMAND, self.is_quantile), 1
        )


@dataclass(frozen=True, eq=False)
class _OrderInfluence:
    """The column of one statistic's `influence_lines`, which are over (version, cell, 6)."""

    column: Column
    leads: str | None
    lines: np.ndarray
    compiled: bool

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.column.names, self.leads) if self.leads else self.column.names

    def values(self, observations: Observations, versions: np.ndarray | None = None) -> np.ndarray:
        block, x = observations.block, self.column.values(observations)
        lines = self.lines[block.versions if versions is None else versions]
        if not self.compiled:
            line = [observations.in_own_cell(field) for field in np.moveaxis(lines, -1, 0)]
            return influence_at(line, x, block.arrays[self.leads] if self.leads else x)
        out, rows = np.empty((len(lines), block.size)), block.rows(x, np.float64)
        leads = block.rows(block.arrays[self.leads], np.float64) if self.leads else rows
        influence_values(out, read_only(lines), rows, leads, observations.code_rows)
        return out.reshape(block.shape)


def _influence_values(
    columns: Sequence[_OrderInfluence],
    observations: Observations,
    centre: np.ndarray,
    factor: np.ndarray,
    versions: np.ndarray,
) -> list[np.ndarray]:
    """Beside other estimands the block may have more versions, so ours come as a parameter."""
    own = observations.in_own_cell
    return [
        (column.values(observations, versions) - own(centre[..., k])) * own(factor[..., k])
        for k, column in enumerate(columns)
    ]
