"""Estimators made of others, so that estimands of any kinds and cells have covariances."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND
from mixarray.estimation.sample.cells import FLAT, Cells, side_by_side
from mixarray.estimation.sample.levels import Coding
from mixarray.estimation.sample.sample import Observations, Sample, Stages
from mixarray.estimation.variance.covariance import changes_of, influence_of, srs_variance
from mixarray.estimation.variance.estimator import (
    Estimator,
    Fitted,
    Influence,
    InfluenceValues,
    SparseValues,
    Traits,
)
from mixarray.estimation.variance.influence import as_sparse, joined, spread
from mixarray.estimation.variance.influence_totals import cell_totals
from mixarray.estimation.variance.linearization import linearize
from mixarray.estimation.variance.variance_formulas import from_simple_random

_POINT_ESTIMATES = ("estimate", "n", "flag")


def together(estimators: Sequence[Estimator]) -> Estimator:
    """One estimator of all their estimands, in order. Neighbours of one class share passes."""
    parts: list[Estimator] = []
    for _, run in itertools.groupby(estimators, type):
        alike = list(run)
        merged = alike[0].merged(alike) if len(alike) > 1 else None
        parts += alike if merged is None else [merged]
    return parts[0] if len(parts) == 1 else JointEstimator(parts)


def shared_srs_variance(sample: Sample, influence: Influence) -> xr.Variable:
    """The variance under simple random sampling, where part of the influence is shared.

    Values over √w, with each observation a cluster, have about the variance Σw·value².
    """

    def over_root(each: Influence) -> Influence:
        return replace(each, values=partial(_each_value, each.values, False))

    shared = [part._replace(influence=over_root(part.influence)) for part in influence.shared]
    plan = replace(sample.plan, design=None, stages=Stages(Coding(1)), replicates=None)
    plain, traits = replace(sample, plan=plan), [Traits()] * influence.count
    squares = linearize(plain, replace(over_root(influence), shared=shared), traits, False)[
        "variance"
    ]
    ones = replace(influence, values=partial(_each_value, influence.values, True))
    weight, n = (each.set_dims(squares.sizes).data for each in cell_totals(sample, ones))
    found = from_simple_random(sample.plan.design, squares.data * (1 - 1 / sample.size), weight, n)
    return xr.Variable(squares.dims, found)


def _each_value(
    values: Callable[..., InfluenceValues],
    as_one: bool,
    observations: Observations,
    *parameters: np.ndarray,
) -> SparseValues:
    found = as_sparse(values(observations, *parameters), observations.block.shape)
    root = np.sqrt(observations.weights)
    return found._replace(values=found.values * 0 + 1 if as_one else found.values / root)


@dataclass(frozen=True)
class JointEstimator(Estimator):
    parts: Sequence[Estimator]

    @property
    def names(self) -> Sequence[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.names))

    @property
    def traits(self) -> Sequence[Traits]:
        return [each for part in self.parts for each in part.traits]

    def fit(self, sample: Sample) -> Fitted:
        fits = [part.fit(sample) for part in self.parts]
        masked = any(each.has_variance is not None for each in fits)
        ends = np.cumsum([0, *(len(part.traits) for part in self.parts)])

        def changes() -> xr.Variable:
            pairs = zip(self.parts, fits, strict=True)
            return side_by_side([changes_of(part, sample, fitted) for part, fitted in pairs])

        def simple_random(variance: xr.Variable) -> xr.Variable:
            own = [variance[{ESTIMAND: slice(*at)}] for at in itertools.pairwise(ends)]
            return side_by_side(list(map(partial(srs_variance, sample), fits, own)))

        return Fitted(
            {name: side_by_side([each.table[name] for each in fits]) for name in _POINT_ESTIMATES},
            lambda: joined([influence_of(each) for each in fits]),
            changes,
            side_by_side([each.defined for each in fits]) if masked else None,
            simple_random,
        )


@dataclass(frozen=True)
class AcrossCells(Estimator):
    """The estimands of several `cells` as those of the wider cell that holds them, cell by cell.

    The sample that it is fitted to has the wider cells, each of which holds as many of `cells`.
    """

    estimator: Estimator
    cells: Cells
    members: np.ndarray
    """Over (wider cell, place): the cells that each holds."""

    @classmethod
    def within(cls, estimator: Estimator, cells: Cells, wider: Cells) -> "AcrossCells":
        """For a dense table or one of its margins, within a wider margin of the same table."""
        holder, _ = cells.places_in_margin(wider.summed)
        return cls(estimator, cells, np.argsort(holder, kind="stable").reshape(wider.count, -1))

    @property
    def names(self) -> Sequence[str]:
        return self.estimator.names

    @property
    def traits(self) -> Sequence[Traits]:
        return list(self.estimator.traits) * self.members.shape[1]

    def fit(self, sample: Sample) -> Fitted:
        own = sample.in_cells(self.cells)
        fitted = self.estimator.fit(own)

        def influence() -> Influence:
            found, places = influence_of(fitted), np.argsort(self.members.ravel())
            shared = [part._replace(slopes=self._gathered(part.slopes)) for part in found.shared]
            return replace(spread(found, own, places % self.members.shape[1]), shared=shared)

        return Fitted(
            {name: self._gathered(fitted.table[name]) for name in _POINT_ESTIMATES},
            influence,
            lambda: self._gathered(changes_of(self.estimator, own, fitted)),
            None if fitted.has_variance is None else self._gathered(fitted.has_variance),
        )

    def _gathered(self, variable: xr.Variable) -> xr.Variable:
        at = variable.dims.index(FLAT)
        variable = variable.chunk({FLAT: -1}) if variable.chunks else variable
        data = variable.isel({FLAT: self.members.ravel()}).data
        shape = (*data.shape[:at], len(self.members), len(self.traits), *data.shape[at + 2 :])
        return xr.Variable(variable.dims, data.reshape(shape))
