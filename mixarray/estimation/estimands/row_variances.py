"""The variance of order statistics under one stage of sampling, while their cells are at hand.

It spares the general path's pass over the data for each estimand, and gives the same numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixarray.estimation.estimands.cell_rows import CLUSTER_BITS, CellRows, UnitKeys
from mixarray.estimation.estimands.order_formulas import (
    OrderStatistic,
    Summary,
    are,
    influence_at,
    influence_lines,
)
from mixarray.estimation.sample.sample import Observations, SamplePlan
from mixarray.estimation.variance.estimator import Traits
from mixarray.estimation.variance.strata import SamplingUnits, StratumCounts, sampling_units
from mixarray.estimation.variance.variance_formulas import CellStrata, from_strata
from mixarray.execution.blocks import Block
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation import order_influence as kernels
from mixarray.kernels.estimation.order_influence import (
    ENDS_CLUSTER,
    ENDS_STRATUM,
    GOES_ON,
    LANES,
    LEVEL,
    SLOPE,
)


@dataclass(frozen=True)
class RowVariances:
    plan: SamplePlan
    counts: StratumCounts
    units: UnitKeys | None
    """None if each observation is a cluster of the one stratum."""

    @classmethod
    def of(cls, plan: SamplePlan, block: Block) -> "RowVariances | None":
        """None unless the design needs no more than each cell's sum over its strata."""
        assert plan.stages is not None and not plan.needs_influence
        observations = Observations(plan, block)
        units = sampling_units(observations, plan.stages)
        if any(
            block.varies_by_version(each)
            for each in (units.strata, units.numbered)
            if each is not None
        ):
            return None
        counts = StratumCounts.of(observations, plan.stages, units)
        if plan.stages.strata.count == 1 and units.stratum_of_cluster is None:
            return cls(plan, counts, None)
        has_no_variance = (counts.factors.scale <= 1e-7) & (counts.factors.clusters > 0)
        if has_no_variance.any() or (plan.design and plan.design.df == "domain"):
            return None
        return cls(plan, counts, _unit_keys(block, units))

    @cached_property
    def _factors(self) -> np.ndarray:
        """As `design_spread` takes them."""
        scale, centring = self.counts.factors.scale, self.counts.factors.centring
        factors = np.zeros((*scale.shape, 3, 4))
        factors[..., ENDS_CLUSTER:, 0] = scale[..., None]
        factors[..., ENDS_STRATUM, 1] = -scale * centring
        factors[..., GOES_ON, 2] = factors[..., :ENDS_STRATUM, 3] = 1
        return factors.reshape(len(scale), -1, 4)

    def spread(
        self,
        rows: CellRows,
        leads: np.ndarray,
        statistics: Sequence[OrderStatistic],
        summary: Summary,
    ) -> Summary:
        """The `spread` and `clusters` for `finish`. A quantile's are those of its `share`."""
        lines, is_quantile = influence_lines(statistics, summary), are(statistics, "quantile")
        lines[..., LEVEL] -= np.where(is_quantile, summary["share"], 0.0)
        add_up = _by_kernel if rows.layout.compiled else _by_numpy
        spread, clusters = add_up(rows, leads, lines, self._factors)
        spread = np.where(is_quantile, spread / summary["weight"] ** 2, spread)
        # Beyond two, the number of clusters matters only to df="domain", which has no `units`.
        return {
            "spread": np.maximum(spread, 0),
            "clusters": clusters if self.units else summary["n"],
        }

    def finish(self, spread: np.ndarray, clusters: np.ndarray) -> Summary:
        """`variance`, `df_complete` and `flag`, over (version, cell, estimand)."""
        cells, traits = np.arange(spread.shape[1]), [Traits()] * spread.shape[2]
        pairs = CellStrata(cells, np.zeros_like(cells), len(cells), clusters)
        totals = pairs, np.zeros(spread.shape)
        return from_strata(
            self.plan.design, self.counts, pairs, clusters, spread, traits, lambda: totals
        )


def _unit_keys(block: Block, units: SamplingUnits) -> UnitKeys:
    def flat(codes: np.ndarray) -> np.ndarray:
        shape = (1,) * len(block.version_shape) + block.observations
        return np.broadcast_to(np.maximum(codes, 0), shape).reshape(-1)

    strata = flat(units.strata)
    clusters = np.arange(block.size) if units.stratum_of_cluster is None else flat(units.groups())
    keys = np.left_shift(strata, CLUSTER_BITS, dtype=np.int64)
    keys |= clusters
    order = None
    if (keys[1:] < keys[:-1]).any():
        # Clusters that are not runs already are numbered in the order of their strata.
        groups = strata if units.numbered is None else clusters
        order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
    return UnitKeys(keys.reshape(block.observations), order)


def _by_kernel(
    rows: CellRows, leads: np.ndarray, lines: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (height, count), versions = lines.shape[:2], rows.versions % len(factors)
    # Quantiles take less work where they have a group of lanes to themselves.
    order = np.argsort(~lines[..., SLOPE].any(0), kind="stable")
    groups = np.zeros((height, count + -count % LANES, 6))
    groups[:, :count] = lines[:, order]
    groups = read_only(groups.reshape(height, -1, LANES, 6).swapaxes(2, 3))
    spread, clusters = np.zeros((*groups.shape[:2], LANES)), np.empty((height, 1), np.int64)
    x, w, leads, ends = map(read_only, (rows.x, rows.w, leads, rows.ends))
    kernels.design_spread(
        spread, groups, x, w, leads, ends, factors, versions, factors.shape[1] > 3
    )
    kernels.count_to_two(clusters, x, w, ends)
    return spread.reshape(height, -1)[:, np.argsort(order)], clusters


def _by_numpy(
    rows: CellRows, leads: np.ndarray, lines: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    counted, ends = (rows.x == rows.x) & (rows.w != 0), np.broadcast_to(rows.ends, rows.x.shape)
    spread, runs = np.zeros(lines.shape[:2]), []
    for term, end in enumerate((ENDS_CLUSTER, ENDS_STRATUM)):
        last = np.flatnonzero(ends % 3 >= end)
        row = last // ends.shape[1]
        factor = factors[rows.versions[row] % len(factors), ends.take(last), term]
        runs.append((np.append(0, last[:-1] + 1), factor, np.searchsorted(row, range(len(ends)))))
    for k, line in enumerate(lines.transpose(1, 2, 0)[..., None]):
        z = np.where(counted, influence_at(list(line), rows.x, leads) * rows.w, 0.0).ravel()
        for starts, factor, firsts in runs:
            totals = z if len(starts) == len(z) else np.add.reduceat(z, starts)
            spread[:, k] += np.add.reduceat(factor * totals**2, firsts)
    starts, _, firsts = runs[0]
    clusters = np.add.reduceat(np.logical_or.reduceat(counted.ravel(), starts), firsts, dtype=int)
    return spread, clusters[:, None]
