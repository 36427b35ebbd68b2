"""Estimands that the package lacks, written as one would add them. None of them knows a design."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixarray.estimation.estimands.catalogue import EstimandSyntax
from mixarray.estimation.sample.sample import Column
from mixarray.estimation.sums.statistics import Statistic
from mixarray.estimation.variance.estimator import (
    Estimator,
    Fitted,
    Influence,
    SharedInfluence,
    Traits,
)
from mixarray.estimation.variance.influence_totals import cell_totals


def _gap(moments):
    return (moments.total(0) - moments.total(1)) / moments.total(2)


def _gap_gradient(moments):
    (x, y, z), below, gap = moments.shifts, moments.total(2), _gap(moments)
    return [(x - y - gap * z) / below, 1 / below, -1 / below, -gap / below]


@dataclass(frozen=True)
class Average(Estimator):
    """Σwx / Σw, by the general path alone."""

    column: Column
    traits = (Traits(),)

    @property
    def names(self):
        return self.column.names

    def fit(self, sample):
        totals, n = cell_totals(sample, Influence(self.names, 2, partial(_terms, self.column)))
        weight = totals[..., :1].where(totals[..., :1] != 0)
        mean = totals[..., 1:] / weight
        table = {"estimate": mean, "n": n[..., :1], "flag": (0 * n[..., :1]).astype(np.int32)}
        values = partial(_deviations, self.column)
        return Fitted(table, lambda: Influence(self.names, 1, values, [mean, weight]))


def _terms(column, observations):
    x = observations.values(column)
    return [x * 0 + 1, x]


def _deviations(column, observations, mean, weight):
    own = observations.in_own_cell
    return [(observations.values(column) - own(mean[..., 0])) / own(weight[..., 0])]


class Excess(Average):
    """A cell's mean less twice the whole sample's, which observations outside the cell move too."""

    def fit(self, sample):
        own, whole = super().fit(sample), super().fit(sample.whole())
        mean = own.table["estimate"]
        estimate = mean - 2 * whole.table["estimate"][..., 0, 0]
        slopes = (mean * 0 - 2).fillna(0).set_dims({**mean.sizes, "estimand2": 1})
        shared = [SharedInfluence(whole.influence(), slopes)]
        return Fitted(
            own.table | {"estimate": estimate}, lambda: replace(own.influence(), shared=shared)
        )


NEW = {
    "gap": EstimandSyntax.of(Statistic(_gap, _gap_gradient, columns=3)),
    "average": EstimandSyntax(Average),
    "excess": EstimandSyntax(Excess),
}
