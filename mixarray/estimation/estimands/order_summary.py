"""The sums behind order statistics: from one sort in memory, or from a few passes over chunks."""

import uuid
from collections.abc import Sequence
from functools import cached_property, partial

import dask
import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND
from mixarray.estimation.estimands.external_sort import leads_out_of_core
from mixarray.estimation.estimands.order_formulas import (
    OrderStatistic,
    RowFormulas,
    Summary,
    are,
    estimates_of,
    shares_of,
    woodruff_ends,
)
from mixarray.estimation.estimands.order_replicates import replicate_estimates
from mixarray.estimation.estimands.quantile_narrowing import quantiles_out_of_core
from mixarray.estimation.estimands.sorted_cells import SortedCells, SortedPart, visit_sorted
from mixarray.estimation.sample.cells import FLAT
from mixarray.estimation.sample.sample import Column, Observations, Sample
from mixarray.estimation.variance.estimator import Influence
from mixarray.estimation.variance.influence_totals import cell_totals
from mixarray.estimation.variance.strata import StratumCounts, sampling_units
from mixarray.execution.blocks import internal_name

# Sorted cells wait for Woodruff's interval if they have no more values than this.
_MOST_KEPT = 2**25
_MOST_REPLICATE_WEIGHTS = 2**28


def names_of(statistics: Sequence[OrderStatistic]) -> list[str]:
    return list(dict.fromkeys(name for each in statistics for name in each.column.names))


class OrderSummary:
    """`arrays` are over (version, cell, estimand). `leads` has a variable for each Gini."""

    def __init__(
        self, sample: Sample, statistics: Sequence[OrderStatistic], by_replicate: bool = False
    ) -> None:
        """`by_replicate` asks for `replicated` too, which only data in memory can give."""
        self.sample, self.statistics, self.names = sample, statistics, names_of(statistics)
        self.blocks = sample.blocks(self.names)
        self.shape = (self.blocks.version_count, sample.cells.count, len(statistics))
        self.places: dict[Column, list[int]] = {}
        for position, each in enumerate(statistics):
            self.places.setdefault(each.column, []).append(position)
        self._token = uuid.uuid4().hex
        self._out_of_core = partial(
            quantiles_out_of_core, self.blocks, sample.plan, size=sample.size
        )
        self.replicated: np.ndarray | None = None
        self.counts: StratumCounts | None = None
        """Set under a plain design, for which the sort also gives `squares` and `ends`."""
        self._kept: list[tuple[Column, np.ndarray, np.ndarray, SortedCells]] | None = None
        self._flat_leads: dict[Column, np.ndarray] = {}
        self.arrays: Summary = {
            name: np.full(self.shape, np.nan) for name in ("limit", "weight", "total", "sum")
        }
        self.arrays["n"] = np.zeros(self.shape, np.int64)
        if self.blocks.lazy:
            self._from_chunks()
        else:
            self._from_sort(by_replicate)
        self.arrays["estimate"] = estimates_of(statistics, self.arrays)

    def leads_name(self, position: int) -> str:
        """Several fits can meet in one covariance, and each has leads of its own."""
        return internal_name(f"leads {self._token} {position}")

    def labelled(self, array: np.ndarray, *own: str) -> xr.Variable:
        shape = self.blocks.version_shape + array.shape[1:]
        return xr.Variable((*self.blocks.version_dims, FLAT, ESTIMAND, *own), array.reshape(shape))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Others of the same columns, for shares over (version, cell, end, estimand)."""
        ends, count = shares.shape[2:]
        shares = shares.reshape(*self.shape[:2], -1)
        places = {
            column: [end * count + k for end in range(ends) for k in own]
            for column, own in self.places.items()
        }
        if self.blocks.lazy:
            found = self._out_of_core(places, shares)[0]
            return found.reshape(*self.shape[:2], ends, count)
        found = np.full(shares.shape, np.nan)

        def look_up(
            column: Column, versions: np.ndarray, cells: np.ndarray, rows: SortedCells
        ) -> None:
            at = versions[:, None], cells[:, None], places[column]
            found[at] = rows.quantiles(shares[at])

        def visit(column: Column, part: SortedPart) -> None:
            look_up(column, part.versions, part.cells, part.rows)

        if self._kept is None:
            visit_sorted(self.sample, self.blocks.whole(), {c: partial(visit, c) for c in places})
        for kept in self._kept or ():
            look_up(*kept)
        self._kept = None
        return found.reshape(*self.shape[:2], ends, count)

    @cached_property
    def leads(self) -> dict[str, xr.Variable]:
        ginis = {k: each.column for k, each in enumerate(self.statistics) if each.kind == "gini"}
        if self.blocks.lazy:
            plan = self.sample.plan
            return {
                self.leads_name(k): leads_out_of_core(self.blocks, plan, c)
                for k, c in ginis.items()
            }
        block = self.blocks.whole()
        if missing := [column for column in ginis.values() if column not in self._flat_leads]:
            self._flat_leads |= {column: np.zeros(block.shape).ravel() for column in missing}
            visitors = {column: partial(self._keep_leads, column) for column in missing}
            visit_sorted(self.sample, block, visitors, with_order=True)
        return {
            self.leads_name(k): xr.Variable(
                block.dims, self._flat_leads[column].reshape(block.shape)
            )
            for k, column in ginis.items()
        }

    def _keep_leads(self, column: Column, part: SortedPart) -> None:
        part.put_back(RowFormulas(part.rows, self.statistics).leads, self._flat_leads[column])

    def _from_sort(self, by_replicate: bool) -> None:
        plan, block = self.sample.plan, self.blocks.whole()
        if _is_plain(self.sample):
            assert plan.stages is not None
            observations = Observations(plan, block)
            units = sampling_units(observations, plan.stages)
            self.counts = StratumCounts.of(observations, plan.stages, units)
            self._scale = np.broadcast_to(self.counts.factors.scale, (self.shape[0], 1))
            for name in ("squares", "share", "lower", "upper"):
                self.arrays[name] = np.full(self.shape, np.nan)
        elif plan.stages:
            ginis = [each.column for each in self.statistics if each.kind == "gini"]
            self._flat_leads = {column: np.zeros(block.shape).ravel() for column in ginis}
        weights: list[np.ndarray] = []
        replicates = plan.replicates if by_replicate else None
        if replicates and block.size * len(replicates) <= _MOST_REPLICATE_WEIGHTS:
            weights = replicates.columns(block)
            self.replicated = np.full((*self.shape, len(replicates)), np.nan)
        waits = plan.has_variance and not (self.counts or weights)
        if waits and block.size * self.shape[0] * len(self.places) <= _MOST_KEPT:
            self._kept = [] if are(self.statistics, "quantile").any() else None

        def visit(column: Column, part: SortedPart) -> None:
            own = [self.statistics[k] for k in self.places[column]]
            at = part.versions[:, None], part.cells[:, None], self.places[column]
            formulas = RowFormulas(part.rows, own)
            found = formulas.summary
            if self.counts:
                found = found | self._plain_variance(part, formulas)
            for name, values in found.items():
                self.arrays[name][at] = values
            if column in self._flat_leads:
                part.put_back(formulas.leads, self._flat_leads[column])
            if self.replicated is not None:
                self.replicated[at] = replicate_estimates(part, own, block, weights)
            if self._kept is not None:
                self._kept.append((column, part.versions, part.cells, part.rows.for_quantiles()))

        visitors = {column: partial(visit, column) for column in self.places}
        at_once = not plan.has_variance and are(self.statistics, "quantile").all()
        only_shares = shares_of(self.statistics) if at_once else None
        visit_sorted(self.sample, block, visitors, bool(weights or self._flat_leads), only_shares)

    def _plain_variance(self, part: SortedPart, formulas: RowFormulas) -> Summary:
        found = formulas.squares()
        found["squares"] *= self._scale[part.versions]
        ends = part.rows.quantiles(woodruff_ends(formulas.shares, found["squares"]))
        return found | dict(zip(("lower", "upper"), np.split(ends, 2, axis=1), strict=True))

    def _from_chunks(self) -> None:
        statistics, arrays, is_gini = self.statistics, self.arrays, are(self.statistics, "gini")
        if not is_gini.all():
            shares = np.broadcast_to(np.where(is_gini, np.nan, shares_of(statistics)), self.shape)
            found = self._out_of_core(self.places, shares)
            arrays["limit"], arrays["n"], arrays["weight"] = found
        at = np.flatnonzero(~are(statistics, "quantile"))
        if not len(at):
            return
        terms = partial(_terms, [(k, statistics[k], self.leads_name(k)) for k in at.tolist()])
        limits = [self.labelled(arrays["limit"])]
        influence = Influence(self.names, 3 * len(at), terms, limits, variables=self.leads)
        sums, counts = dask.compute(*(each.data for each in cell_totals(self.sample, influence)))
        sums, counts = (each.reshape(*self.shape[:2], -1, 3) for each in (sums, counts))
        for k, name in enumerate(("weight", "total", "sum")):
            arrays[name][..., at] = sums[..., k]
        arrays["n"][..., at] = counts[..., 0]


def _terms(
    statistics: list[tuple[int, OrderStatistic, str]],
    observations: Observations,
    limits: np.ndarray,
) -> list[np.ndarray]:
    terms = []
    for k, each, leads in statistics:
        x = observations.values(each.column).astype(float, copy=False)
        if each.kind == "gini":
            own = observations.block.arrays[leads]
        else:
            own = np.minimum(x - observations.in_own_cell(limits[..., k]), 0)
        terms += [np.where(x == x, 1.0, np.nan), x, np.where(x == x, own, np.nan)]
    return terms


def _is_plain(sample: Sample) -> bool:
    """Whether each observation is a cluster of the one stratum, under the weights as given."""
    stages = sample.plan.stages
    if stages is None or stages.clusters or stages.by_unit or stages.strata.count > 1:
        return False
    return not sample.plan.needs_influence
