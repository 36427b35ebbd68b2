"""The estimator of every statistic that is a smooth function of weighted sums."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from mixarray.core.dims import REPLICATE
from mixarray.estimation.sample.cells import CellTable, in_order
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.estimation.sums.fused_linearization import FusedLinearization
from mixarray.estimation.sums.fused_replication import FusedReplication, ReplicateSums
from mixarray.estimation.sums.level_shares import LevelShares
from mixarray.estimation.sums.margin_sums import with_margins
from mixarray.estimation.sums.statistics import StatisticOf, category_of
from mixarray.estimation.sums.summation import SimpleRandomSums, Summation, SumsWithGradients
from mixarray.estimation.variance.estimator import Estimator, Fitted, Influence, Traits


@dataclass(frozen=True)
class SumEstimator(Estimator):
    estimands: Sequence[StatisticOf]

    @classmethod
    def merged(cls, estimators: Sequence["SumEstimator"]) -> "SumEstimator":
        return cls([each for estimator in estimators for each in estimator.estimands])

    @cached_property
    def names(self) -> Sequence[str]:
        columns = (column for each in self.estimands for column in each.columns)
        return list(dict.fromkeys(name for column in columns for name in column.names))

    @property
    def traits(self) -> Sequence[Traits]:
        return [each.statistic.traits for each in self.estimands]

    def fit(self, sample: Sample) -> Fitted:
        table = self._reduce(sample.without_variance(), SumsWithGradients)
        linear, values = table.pop("linear"), partial(_influence_values, self.estimands)

        def changes() -> xr.Variable:
            found = self._reduce(sample, ReplicateSums)["changes"]
            return xr.Variable((*found.dims[:-1], REPLICATE), found.data)

        influence = Influence(self.names, len(self.estimands), values, [linear])
        return Fitted(table, lambda: influence, changes)

    def fast_path(
        self, samples: Sequence[Sample], covariance: bool, design_effect: bool
    ) -> list[CellTable] | None:
        plan = samples[0].plan
        replicated = FusedReplication if plan.replicates else Summation
        passes = [(FusedLinearization if plan.stages else replicated, covariance)]
        if design_effect:
            passes.append((SimpleRandomSums, False))
        tables: list[CellTable] = [{} for _ in samples]
        for kind, jointly in passes:
            groups, found = self._by_category(plan, jointly), []
            for category, positions in groups.items():
                make = partial(LevelShares, kind) if category else partial(kind, covariance=jointly)
                own = [self.estimands[k] for k in positions]
                found.append(self._reduce_all(samples, own, make))
            for table, parts in zip(tables, zip(*found, strict=True), strict=True):
                table |= in_order(parts, list(groups.values()))
        return tables

    def _reduce_all(
        self,
        samples: Sequence[Sample],
        estimands: Sequence[StatisticOf],
        make: Callable[[SamplePlan, Sequence[StatisticOf], int], Summation],
    ) -> list[CellTable]:
        """Margins are added up from the first sample's sums, or else each takes a pass."""
        names, size, tables = self.names, samples[0].size, []
        if len(samples) > 1:
            rolled_up = with_margins(samples, names, make(samples[0].plan, estimands, size))
            if rolled_up:
                return rolled_up
        for sample in samples:
            each = make(sample.plan, estimands, size)
            tables.append(sample.reduce(names, each, each.cell_bytes, each.by_version))
        return tables

    def _by_category(self, plan: SamplePlan, covariance: bool) -> dict[str | None, list[int]]:
        """The shares of each category go through the data on their own, and the rest together."""
        by_level = not (covariance or (plan.stages and plan.stages.by_unit))
        groups = defaultdict(list)
        for position, each in enumerate(self.estimands):
            groups[category_of(each) if by_level else None].append(position)
        return groups

    def _reduce(self, sample: Sample, kind: type[Summation]) -> CellTable:
        reduction = kind(sample.plan, self.estimands, sample.size)
        return sample.reduce(self.names, reduction, reduction.cell_bytes)


def _influence_values(
    estimands: Sequence[StatisticOf], observations: Observations, linear: np.ndarray
) -> np.ndarray:
    """The gradient times each observation's terms of the sums: 1, its d's and their products."""
    out = np.empty((len(estimands), *observations.block.shape))
    for k, (statistic, columns) in enumerate(estimands):
        own = (observations.in_own_cell(each) for each in np.moveaxis(linear[:, :, k], -1, 0))
        terms = [observations.values(column) - next(own) for column in columns]
        if statistic.second_order:
            terms += [a * b for a, b in itertools.combinations_with_replacement(terms, 2)]
        out[k] = next(own)
        for term in terms:
            out[k] += term * next(own)
    return out
