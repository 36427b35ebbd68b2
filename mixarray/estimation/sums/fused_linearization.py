"""The fast path for strata and clusters: estimates and their variances in one pass over the data.

Influence values are linear in the terms of the sums. So it is enough to keep the squares and
products of those terms, and to apply the gradient at the end. No design is the simplest case.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mixarray.estimation.sample.cluster_layout import WholeClusters
from mixarray.estimation.sample.sample import Observations, SamplePlan, Value
from mixarray.estimation.sums.bundles import (
    Bundle,
    can_share_pass,
    fits_cache,
    version_sums,
    weight_sums,
)
from mixarray.estimation.sums.cluster_squares import cluster_squares, fits_kernel
from mixarray.estimation.sums.statistics import StatisticOf
from mixarray.estimation.sums.summation import Finished, PartialSums, Summation, point_estimates
from mixarray.estimation.variance.strata import (
    StratumCounts,
    StratumFactors,
    key_array,
    keyed,
    keys_of_strata,
    sampling_units,
)
from mixarray.estimation.variance.variance_formulas import CellStrata, from_strata, outer
from mixarray.execution.blocks import Block, VersionStep
from mixarray.kernels.estimation.mean_sums import linearize_means
from mixarray.kernels.estimation.moment_sums import RowLayout, add_linearized, merge_rows

_PLAIN_POLICIES = ("error", "certainty")


class FusedLinearization(Summation):
    """Keeps rows by cluster where clusters can span blocks, and by stratum otherwise."""

    def __init__(
        self,
        plan: SamplePlan,
        estimands: Sequence[StatisticOf],
        observations: int,
        covariance: bool = False,
    ) -> None:
        super().__init__(plan, estimands, observations, covariance)
        assert plan.stages is not None
        self.stages = plan.stages
        self.are_numbered = self.stages.stratum_of_cluster is not None
        # Within one year a unit is one observation, so there is nothing to add up by unit.
        self.sums_units = self.stages.are_whole and not (
            self.stages.by_unit and plan.one_year_a_cell
        )
        self.is_tuned = isinstance(self.stages.clusters, WholeClusters) and all(
            map(fits_kernel, self.bundles)
        )
        # The other choices ask which strata each cell reaches.
        design = plan.design
        self.closes_strata = bool(
            self.is_tuned and design and design.df != "domain" and design.lonely in _PLAIN_POLICIES
        )
        self.strata = self.stages.strata.count + self.closes_strata
        self.groups_in_cell = self.stages.groups + self.closes_strata

    @property
    def state_bytes(self) -> int:
        clusters = self.stages.clusters
        if self.closes_strata and isinstance(clusters, WholeClusters) and clusters.strata_adjacent:
            # Only the strata at a block's two ends stay open.
            return self.cell_bytes * self.plan.cells.count + self.strata
        return super().state_bytes

    def layout(self, bundle: Bundle) -> RowLayout:
        if self.are_numbered:
            return bundle.bare
        return bundle.clustered if self.sums_units else bundle.squared

    def step(self, block: Block) -> PartialSums:
        observations = Observations(self.plan, block)
        units = sampling_units(observations, self.stages)
        counts = StratumCounts.of(observations, self.stages, units)
        if not self.sums_units:
            groups = units.groups() if self.are_numbered else units.strata
            sums = self.sums(observations, *keyed(observations, groups, self.groups_in_cell))
            return replace(sums, counts=counts)
        if self.is_tuned:
            known = counts if self.closes_strata else None
            squares = cluster_squares(observations, units, self.bundles, self.strata, known)
            return PartialSums(*squares, counts)
        assert units.stratum_of_cluster is not None
        keys, codes = keyed(observations, units.groups(), len(units.stratum_of_cluster))
        rows = (block.rows(codes, np.int32), observations.weight_rows)
        states = [b.sums(observations, b.bare, len(keys), *rows) for b in self.bundles]
        sums = PartialSums(keys, states, counts)
        return self._by_stratum(sums, self.bundles, units.stratum_of_cluster)

    def by_version(self, block: Block) -> VersionStep[PartialSums] | None:
        """Where plain means have very many cells, each version takes one step, in the cache."""
        cells = self.plan.cells.count
        plain = self.groups_in_cell == 1 and not (self.sums_units or self.stages.clusters)
        if not plain or fits_cache(block, cells):
            return None
        if not (all(_is_stored(b, block) for b in self.bundles) and self.plan.is_shared(block)):
            return None
        observations = Observations(self.plan, block)
        rows = (observations.code_rows, observations.weight_rows)
        values = [observations.values(bundle.columns[0]) for bundle in self.bundles]
        if not all(can_share_pass(block, each, cells, *rows) for each in values):
            return None
        units = sampling_units(observations, self.stages)
        counts = StratumCounts.of(observations, self.stages, units)
        if len(counts.factors.scale) > 1:
            return None
        of_weights = weight_sums(cells, *rows)

        def step(version: int) -> Callable[[slice], PartialSums]:
            sums = [version_sums(block, each, version, of_weights, *rows) for each in values]
            return lambda at: PartialSums(range(at.start, at.stop), [s(at) for s in sums], counts)

        return step

    def _by_stratum(
        self, sums: PartialSums, bundles: Sequence[Bundle], stratum_of_cluster: np.ndarray
    ) -> PartialSums:
        """From rows of whole clusters to rows of strata, which hold the clusters' squares."""
        keys, places = keys_of_strata(sums.keys, stratum_of_cluster, self.strata)
        states = []
        for bundle, rows in zip(bundles, sums.states, strict=True):
            states.append(np.zeros((len(rows), len(keys), bundle.width(bundle.clustered))))
            merge_rows(states[-1], bundle.clustered, places, rows, bundle.bare, True)
        return PartialSums(keys, states, sums.counts)

    def finish_bundle(self, bundle: Bundle, sums: PartialSums, cells: slice) -> Finished:
        counts, layout = sums.counts, self.layout(bundle)
        assert counts is not None
        if self.stages.stratum_of_cluster is not None:
            sums = self._by_stratum(sums, [bundle], self.stages.stratum_of_cluster)
            layout = bundle.clustered
        rows = of_cells = sums.states[0]
        cell, stratum = np.divmod(key_array(sums.keys) - cells.start * self.strata, self.strata)
        size = cells.stop - cells.start
        if self.strata > 1 or len(cell) < size:
            of_cells = np.zeros((len(rows), size, layout.extra))
            target = layout._replace(extra_width=0, squared=False)
            merge_rows(of_cells, target, cell, rows, layout, False)
        # Where observations are the clusters, the counts of clusters are those of observations.
        at = layout.totals - bundle.measures + np.array(bundle.measure_of_estimand)
        clusters = of_cells.take(at, -1)
        pairs = CellStrata(cell, stratum, size, clusters if of_cells is rows else rows.take(at, -1))
        spread, totals = self._spread(bundle, layout, rows, of_cells, pairs, counts.factors)
        if self.closes_strata:
            # The flags ask only whether a stratum adds variance, as all the closed ones do.
            stand_in = counts.factors.scale.min(0).argmax()
            pairs = pairs._replace(stratum=np.where(stratum == self.strata - 1, stand_in, stratum))
        out = point_estimates(bundle, of_cells, layout)
        found = from_strata(
            self.plan.design,
            counts,
            pairs,
            clusters,
            spread,
            bundle.traits,
            lambda: (pairs, totals),
        )
        if not (finite := np.isfinite(out["estimate"])).all():
            found["variance"][~finite] = np.nan
            if self.covariance:
                found["covariance"][~outer(finite, finite)] = np.nan
        return out | found | {"flag": out["flag"] | found["flag"]}

    def _spread(
        self,
        bundle: Bundle,
        layout: RowLayout,
        rows: np.ndarray,
        of_cells: np.ndarray,
        pairs: CellStrata,
        factors: StratumFactors,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `from_strata` needs: the strata's spread and, if any is lonely, their totals."""
        count = len(bundle.statistics)
        ranges = [bundle.feature_range(k) for k in range(count)]
        gradient = np.empty((sum(map(len, ranges)), *of_cells.shape[:2]))
        places, first = [], 0
        for k, (statistic, features) in enumerate(zip(bundle.statistics, ranges, strict=True)):
            for row, by in enumerate(statistic.gradient(bundle.moments(of_cells, layout, k))):
                gradient[first + row] = by
            places.append((features.start, len(features), first))
            first += len(features)
        one, other = np.triu_indices(count) if self.covariance else np.diag_indices(count)
        out = np.zeros((*of_cells.shape[:2], len(one)))
        # The row of closed strata is scaled and centred already.
        scale, centring = np.ones((len(rows), self.strata)), np.zeros((len(rows), self.strata))
        real = slice(self.stages.strata.count)
        scale[:, real], centring[:, real] = factors.scale, factors.centring
        totals = np.zeros((*rows.shape[:2], count if factors.lonely.any() else 0))
        if of_cells is rows and rows.shape[2] == 8 and len(one) == count and not totals.size:
            linearize_means(out, gradient, rows, scale, centring)
        else:
            estimands = (np.stack([one, other], 1), gradient, np.array(places))
            strata = (pairs.cell, pairs.stratum, scale, centring)
            add_linearized(out, totals, *estimands, of_cells, rows, layout, *strata)
        if not self.covariance:
            return out, totals
        matrix = np.empty((*out.shape[:2], count, count))
        matrix[..., one, other] = matrix[..., other, one] = out
        return matrix, totals


def _is_stored(bundle: Bundle, block: Block) -> bool:
    """Whether the bundle has one column, which kernels can read where it lies."""
    column = bundle.columns[0]
    if not (bundle.is_simple and isinstance(column, Value) and column.expression.bare_name):
        return False
    array = block.arrays[column.names[0]]
    fits = array.dtype in (np.float32, np.float64) and array.shape == block.shape
    return fits and array.flags.c_contiguous
