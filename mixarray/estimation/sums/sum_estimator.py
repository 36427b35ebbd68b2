"""The estimator of every statistic that is a smooth function of weighted sums."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, REPLICATE
from mixarray.estimation.sample.cells import CellTable, side_by_side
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
        kind = (
            FusedLinearization
            if plan.stages
            else FusedReplication
            if plan.replicates
            else Summation
        )
        tables = self._tables(samples, kind, covariance)
        if design_effect:
            simple = self._tables(samples, SimpleRandomSums)
            tables = [table | more for table, more in zip(tables, simple, strict=True)]
        return tables

    def _tables(
        self, samples: Sequence[Sample], kind: type[Summation], covariance: bool = False
    ) -> list[CellTable]:
        """The shares of each category go through the data on their own, and then the rest."""
        stages, groups = samples[0].plan.stages, defaultdict(list)
        by_level = not (covariance or (stages and stages.by_unit))
        for position, each in enumerate(self.estimands):
            groups[category_of(each) if by_level else None].append(position)
        found = []
        for category, positions in groups.items():
            own = [self.estimands[k] for k in positions]
            make = partial(LevelShares, kind) if category else partial(kind, covariance=covariance)
            found.append(self._reduce_all(samples, own, make))
        if len(found) == 1:
            return found[0]
        order = {ESTIMAND: np.argsort(np.concatenate(list(groups.values())))}
        return [
            {name: side_by_side([part[name] for part in parts])[order] for name in parts[0]}
            for parts in zip(*found, strict=True)
        ]

    def _reduce_all(
        self,
        samples: Sequence[Sample],
        estimands: Sequence[StatisticOf],
        make: Callable[[SamplePlan, Sequence[StatisticOf], int], Summation],
    ) -> list[CellTable]:
        first, names = make(samples[0].plan, estimands, samples[0].size), self.names
        if tables := with_margins(samples, names, first):
            return tables
        pairs = (
            (s, make(s.plan, estimands, s.size) if k else first) for k, s in enumerate(samples)
        )
        return [s.reduce(names, each, each.cell_bytes, each.by_version) for s, each in pairs]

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
