"""The sums behind order statistics: from each cell in memory, or from a few passes over chunks."""

import uuid
from collections.abc import Sequence
from functools import cached_property, partial

import dask
import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND
from mixarray.estimation.estimands.cell_rows import CellRows, visit_cells
from mixarray.estimation.estimands.external_sort import leads_out_of_core
from mixarray.estimation.estimands.order_formulas import (
    OrderStatistic,
    Summary,
    are,
    by_column,
    estimates_of,
    names_of,
    shares_of,
    summary_of,
    woodruff_ends,
)
from mixarray.estimation.estimands.quantile_narrowing import QuantileSearch
from mixarray.estimation.estimands.row_variances import RowVariances
from mixarray.estimation.estimands.sorted_cells import SortedCells, for_quantiles, quantiles_of
from mixarray.estimation.sample.cells import FLAT
from mixarray.estimation.sample.sample import Column, Observations, Sample
from mixarray.estimation.variance.estimator import Influence
from mixarray.estimation.variance.influence_totals import cell_totals
from mixarray.execution.blocks import internal_name
from mixarray.kernels.compile import is_small

_MOST_BYTES_LOADED = 2**27


def loaded_if_small(sample: Sample, names: Sequence[str]) -> Sample:
    """In memory, if what it reads takes no more room than the passes over chunks would."""
    groups = sample.row_groups
    is_shuffled = sample.plan.stages and groups and not groups.adjacent and groups.places is None
    return sample if is_shuffled else sample.loaded(names, _MOST_BYTES_LOADED)


class OrderSummary:
    """`arrays` are over (version, cell, estimand). They are computed at once, even on chunks."""

    def __init__(self, sample: Sample, statistics: Sequence[OrderStatistic]) -> None:
        self.statistics, self.places = statistics, by_column(statistics)
        self.names = names_of(statistics)
        self.sample = loaded_if_small(sample, self.names)
        # Only variances read the design, but it may be what varies between the versions.
        bare = self.sample.without_variance()
        is_alike = bare.versions(self.names) == sample.versions(self.names)
        self._bare = loaded_if_small(bare, self.names) if is_alike else self.sample
        self.blocks = self._bare.blocks(self.names)
        self.shape = (self.blocks.version_count, sample.cells.count, len(statistics))
        # Up to four statistics take about as long as one.
        self.compiled = not is_small(sample.size * self.shape[0] * max(len(statistics), 4) // 4)
        self.variances: RowVariances | None = None
        """Where it is set, `arrays` also have its `spread` and Woodruff's `lower` and `upper`."""
        self._token = uuid.uuid4().hex
        self._flat_leads: dict[Column, np.ndarray] = {}
        unknown = ("limit", "weight", "total", "shortfall", "pairs")
        self.arrays: Summary = {name: np.full(self.shape, np.nan) for name in unknown}
        self.arrays["n"] = np.zeros(self.shape, np.int64)
        if self.blocks.lazy:
            self._from_chunks()
        else:
            self._from_cells()
        self.arrays["estimate"] = estimates_of(statistics, self.arrays)

    def leads_name(self, position: int) -> str:
        """Several fits can meet in one covariance, and each has leads of its own."""
        return internal_name(f"leads {self._token} {position}")

    def labelled(self, array: np.ndarray) -> xr.Variable:
        shape = self.blocks.version_shape + array.shape[1:]
        return xr.Variable((*self.blocks.version_dims, FLAT, ESTIMAND), array.reshape(shape))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Others of the same columns, for shares over (version, cell, end, estimand)."""
        shape, (ends, count) = shares.shape, shares.shape[2:]
        shares = shares.reshape(*self.shape[:2], -1)
        places = {
            column: [end * count + k for end in range(ends) for k in own]
            for column, own in self.places.items()
            if are(self.statistics, "quantile")[own].any()
        }
        if self.blocks.lazy:
            return self._search.quantiles(places, shares)[0].reshape(shape)
        found = np.full(shares.shape, np.nan)

        def visit(column: Column, rows: CellRows) -> None:
            at = rows.versions[:, None], rows.cells[:, None], places[column]
            cells = for_quantiles(rows.x, rows.w, len(places[column]), self.compiled)
            found[at] = quantiles_of(cells, shares[at])

        visit_cells(self.sample.plan, self.blocks.whole(), list(places), visit, self.compiled)
        return found.reshape(shape)

    @cached_property
    def leads(self) -> dict[str, xr.Variable]:
        """A variable for each Gini, under its `leads_name`."""
        ginis = {
            self.leads_name(k): s.column for k, s in enumerate(self.statistics) if s.kind == "gini"
        }
        if self.blocks.lazy:
            return {name: leads_out_of_core(self._bare, self.names, c) for name, c in ginis.items()}
        block = self.blocks.whole()

        def visit(column: Column, rows: CellRows) -> None:
            self._keep_leads(column, rows, SortedCells.of(rows.x, rows.w, self.compiled))

        if ginis and not self._flat_leads:
            self._make_room_for_leads()
            visit_cells(self.sample.plan, block, list(self._flat_leads), visit, self.compiled)
        return {
            name: xr.Variable(block.dims, self._flat_leads[column].reshape(block.shape))
            for name, column in ginis.items()
        }

    def _make_room_for_leads(self) -> None:
        ginis = [each.column for each in self.statistics if each.kind == "gini"]
        self._flat_leads = {column: np.zeros((self.shape[0], self.sample.size)) for column in ginis}

    def _keep_leads(self, column: Column, rows: CellRows, cells: SortedCells) -> None:
        size, has_value = self.sample.size, rows.x == rows.x
        places = rows.positions(size, rows.versions * size)
        self._flat_leads[column].put(places[has_value], cells.sums.leads[has_value])

    def _from_cells(self) -> None:
        sample, plan, blocks = self.sample, self.sample.plan, self.blocks
        if plan.stages and not (plan.needs_influence or sample.is_lazy(self.names)):
            # Whole clusters are found as runs of rows, which may take a copy in their order.
            blocks = sample.blocks(self.names, sample.row_groups if plan.stages.are_whole else None)
            self.variances = RowVariances.of(plan, blocks.whole())
        if self.variances:
            self.arrays |= {
                name: np.full(self.shape, np.nan) for name in ("share", "lower", "upper")
            }
            self.arrays |= {"spread": np.zeros(self.shape), "clusters": np.zeros(self.shape, int)}
        elif plan.stages:
            blocks = self.blocks
            self._make_room_for_leads()
        units = self.variances.units if self.variances else None
        visit_cells(plan, blocks.whole(), list(self.places), self._summarize, self.compiled, units)

    def _summarize(self, column: Column, rows: CellRows) -> None:
        own = [self.statistics[k] for k in self.places[column]]
        is_quantile = are(own, "quantile")
        # A replicate's weights can be negative, which only the sort allows for.
        if is_quantile.all() and not self.sample.plan.reweighted:
            cells = for_quantiles(rows.x, rows.w, len(own), self.compiled)
        else:
            cells = SortedCells.of(rows.x, rows.w, self.compiled)
        found, leads = summary_of(cells, own), rows.x
        if isinstance(cells, SortedCells) and are(own, "gini").any():
            leads = cells.sums.leads
            if column in self._flat_leads:
                self._keep_leads(column, rows, cells)
        if self.variances:
            found |= self.variances.spread(rows, leads, own, found)
            ends = woodruff_ends(shares_of(own), np.where(is_quantile, found["spread"], np.nan))
            found["lower"], found["upper"] = np.split(quantiles_of(cells, ends), 2, axis=1)
        at = rows.versions[:, None], rows.cells[:, None], self.places[column]
        for name in found.keys() & self.arrays.keys():
            self.arrays[name][at] = found[name]

    @cached_property
    def _search(self) -> QuantileSearch:
        return QuantileSearch(self._bare, self.names)

    def _from_chunks(self) -> None:
        statistics, arrays, is_gini = self.statistics, self.arrays, are(self.statistics, "gini")
        if places := {c: own for c, own in self.places.items() if not is_gini[own].all()}:
            shares = np.broadcast_to(np.where(is_gini, np.nan, shares_of(statistics)), self.shape)
            arrays["limit"], arrays["n"], arrays["weight"] = self._search.quantiles(places, shares)
        at = np.flatnonzero(~are(statistics, "quantile"))
        if not len(at):
            return
        terms = partial(_terms, [(k, statistics[k], self.leads_name(k)) for k in at.tolist()])
        limits = [self.labelled(arrays["limit"])]
        influence = Influence(self.names, 3 * len(at), terms, limits, variables=self.leads)
        sums, counts = dask.compute(*(each.data for each in cell_totals(self._bare, influence)))
        sums, counts = (each.reshape(*self.shape[:2], -1, 3) for each in (sums, counts))
        for name, k in {"weight": 0, "total": 1, "shortfall": 2, "pairs": 2}.items():
            arrays[name][..., at] = sums[..., k]
        arrays["n"][..., at] = counts[..., 0]


def _terms(
    statistics: list[tuple[int, OrderStatistic, str]],
    observations: Observations,
    limits: np.ndarray,
) -> list[np.ndarray]:
    """For each statistic: 1, x, and the lead of a Gini or the shortfall of any other."""
    terms = []
    for k, each, leads in statistics:
        x = observations.values(each.column).astype(float, copy=False)
        if each.kind == "gini":
            own = observations.block.arrays[leads]
        else:
            own = np.minimum(x - observations.in_own_cell(limits[..., k]), 0)
        terms += [np.where(x == x, 1.0, np.nan), x, np.where(x == x, own, np.nan)]
    return terms
