"""A linear regression with fixed effects, as one of residuals on them (Frisch and Waugh 1933)."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.errors import MixarrayError, warn
from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.estimation.regression.families import GAUSSIAN
from mixarray.estimation.regression.fitting.absorbed_factors import AbsorbedFactors
from mixarray.estimation.regression.fitting.cell_tiles import (
    by_version,
    complete_codes,
    weight_sets,
)
from mixarray.estimation.regression.fitting.normal_equations import CrossProducts
from mixarray.estimation.regression.fitting.regression_estimator import (
    as_fitted,
    changes_variable,
    covariance_source,
    for_fitting,
    table_of,
)
from mixarray.estimation.regression.fitting.regression_model import RegressionModel
from mixarray.estimation.regression.fitting.solutions import (
    Fit,
    judged,
    roots_of,
    solve,
    usable_changes,
)
from mixarray.estimation.regression.formula.factor_code import FactorCode
from mixarray.estimation.regression.formula.model_matrix import (
    ModelMatrix,
    ModelTerms,
    NumericFactor,
)
from mixarray.estimation.sample.levels import factorize, number_keys
from mixarray.estimation.sample.sample import Observations, Sample
from mixarray.estimation.variance.estimator import Estimator, Fitted, Traits
from mixarray.execution.blocks import Block, internal_name, parts_of
from mixarray.execution.progress import progress

# The share of the rows that effects outside the clusters may use up without a warning.
_MOST_USED_UP = 0.1


class _AlikeVersions(NamedTuple):
    """Versions that have the same rows, levels and weights, and so go through together."""

    versions: list[int]
    rows: np.ndarray | slice
    factors: AbsorbedFactors
    weights: np.ndarray
    z: np.ndarray
    """The distinct columns' residuals, over (column, row)."""
    places: np.ndarray
    """Over (version, column of the model), the place in `z`."""
    failed: np.ndarray


@dataclass(frozen=True)
class AbsorbedEstimator(Estimator):
    matrix: ModelMatrix
    absorbed: tuple[tuple[str, ...], ...]
    """The variables whose combinations are the levels of each factor."""

    def __post_init__(self) -> None:
        if not self.matrix.models[0].positions.any():
            raise MixarrayError("The intercept is absorbed, so the formula needs a term. Add one.")

    @property
    def names(self) -> Sequence[str]:
        return list(dict.fromkeys(itertools.chain(self.matrix.names, *self.absorbed)))

    @property
    def traits(self) -> Sequence[Traits]:
        return [Traits()] * self.regression.count

    @cached_property
    def regression(self) -> RegressionModel:
        """Of the residuals, which are variables of their own. The response's comes last."""
        model = self.matrix.models[0]
        kept = slice(int(0 in model.positions), None)
        names = [internal_name(f"residual {k}") for k in range(len(model.labels[kept]) + 1)]
        positions = np.arange(1, len(names))
        terms = ModelTerms(
            model.labels[kept], model.terms[kept], positions, model.categorical[kept]
        )
        factors = {n: NumericFactor(FactorCode.variable(n), (n,), False) for n in names}
        matrix = ModelMatrix((terms,), factors, tuple(((name, 0),) for name in names), ())
        return RegressionModel(matrix, GAUSSIAN, False)

    def fit(self, sample: Sample) -> Fitted:
        regression, versions = self.regression, sample.versions(self.names)
        bare = for_fitting(sample, self.names).loaded(self.names, math.inf)
        bare = replace(bare, plan=replace(bare.plan, stages=None))
        block = bare.blocks(self.names).whole()
        groups = list(self._residuals(Observations(bare.plan, block)))
        rank, failed = (np.empty((len(block.versions), bare.cells.count), t) for t in (int, bool))
        for group in groups:
            rank[group.versions] = group.factors.rank(group.weights)
            failed[group.versions] = group.failed
        residuals = {
            name: _as_variable(block, groups, at) for at, name in enumerate(regression.matrix.names)
        }
        inner = bare.with_variables(residuals)
        found = CrossProducts(inner.plan, regression.matrix).computed(inner)
        fit = _unless(failed, judged(solve(found["root"], regression.model), found["n"]))
        arrays = regression.arrays(fit, found["root"], covariance_source(sample.plan), rank)
        if sample.plan.design and sample.plan.stages:
            _warn_of_small_levels(sample, block, groups[0])

        def changes() -> xr.Variable:
            return changes_variable(self._changes(sample, groups, fit), versions)

        return as_fitted(table_of(arrays, versions), (), regression.scores, changes, residuals)

    def _residuals(self, observations: Observations) -> Iterator[_AlikeVersions]:
        block, weights = observations.block, weight_sets(observations, False)[..., 0]
        every, response = self.matrix.columns(observations), self.matrix.width - 2
        columns = [every[at - 1] for at in self.matrix.models[0].positions if at]
        with np.errstate(all="ignore"):
            columns.append(every[response] - every[-1] if self.matrix.offsets else every[response])
        factors, codes = [_level_codes(block, each) for each in self.absorbed], observations.codes
        for each in factors:
            codes = np.where(each < 0, -1, codes) if each.min() < 0 else codes
        codes = complete_codes(block, codes, columns, np.ones((1, 1, 1)))
        columns, factors = ([by_version(block, a) for a in each] for each in (columns, factors))
        everyone = list(range(len(block.versions)))
        alike = all((each == each[0]).all() for each in (codes, weights, *factors) if len(each) > 1)
        with progress("Absorbing", len(everyone)) as advance:
            for versions in [everyone] if alike else [[each] for each in everyone]:
                cells, w, *levels = (a[versions[0] % len(a)] for a in (codes, weights, *factors))
                rows = np.flatnonzero(cells >= 0) if cells.min() < 0 else slice(None)
                own = AbsorbedFactors(
                    [a[rows] for a in levels], cells[rows], observations.plan.cells.count
                )
                # A column that is the same in all versions is taken once.
                keys = [(k, v % len(a)) for v in versions for k, a in enumerate(columns)]
                distinct, places = np.unique(keys, axis=0, return_inverse=True)
                z = np.stack([columns[k][v][rows] for k, v in distinct], dtype=float)
                places, w = places.reshape(len(versions), -1), np.array(w[rows])
                yield _AlikeVersions(versions, rows, own, w, z, places, own.remove(z, w))
                advance(len(versions))

    def _changes(self, sample: Sample, groups: Sequence[_AlikeVersions], full: Fit) -> np.ndarray:
        """The effects are fitted again under each replicate, to the full sample's residuals."""
        sample = sample.loaded(self.names, math.inf)
        assert sample.plan.replicates is not None
        count, block = len(sample.plan.replicates), sample.blocks(self.names).whole()
        parts = (
            Observations(sample.plan, each)
            for each in parts_of(block, sample.plan.replicates.most_rows)
        )
        weights = np.concatenate([weight_sets(each, True) for each in parts], 1)
        shape = (*full.n.shape, count, self.regression.count)
        coefficients, flag, defined = (np.empty(shape, t) for t in (float, FLAG_DTYPE, bool))
        with progress("Refitting", count * len(block.versions)) as advance:
            for group in groups:
                together = [group.versions] if len(weights) == 1 else [[v] for v in group.versions]
                for versions, at in itertools.product(together, range(count)):
                    places = group.places[np.searchsorted(group.versions, versions)]
                    w = np.array(weights[versions[0] % len(weights), group.rows, at])
                    fit, own = (
                        self._refit(group, places, w, full.n[versions]),
                        np.s_[versions, :, at],
                    )
                    coefficients[own], flag[own] = fit.solution.coefficients, fit.flag
                    defined[own] = fit.defined
                    advance(len(versions))
        return usable_changes(full, coefficients, flag, defined)

    @np.errstate(all="ignore")
    def _refit(
        self, group: _AlikeVersions, places: np.ndarray, weights: np.ndarray, n: np.ndarray
    ) -> Fit:
        needed, places = np.unique(places, return_inverse=True)
        z, width = group.z[needed], self.regression.matrix.width
        failed = group.factors.remove(z, weights)
        # The constant, which no coefficient uses, stands apart.
        products = np.zeros((*n.shape, width, width))
        products[..., 0, 0] = 1
        for version, own in enumerate(places.reshape(len(n), -1)):
            for a, b in zip(*np.triu_indices(len(own)), strict=True):
                pair = z[own[a]], z[own[b]]
                products[version, :, a + 1, b + 1] = group.factors.cell_products(*pair, weights)
        roots = roots_of(products, indefinite=True)
        return _unless(failed, judged(solve(roots, self.regression.model, invert=False), n))


def _unless(failed: np.ndarray, fit: Fit) -> Fit:
    flag = fit.flag | flag_where(failed[..., None], Flag.NOT_CONVERGED)
    return fit._replace(flag=flag, defined=fit.defined & ~failed[..., None])


def _level_codes(block: Block, names: Sequence[str]) -> np.ndarray:
    codes = factorize(block.arrays[names[0]])[0]
    for name in names[1:]:
        own, levels = factorize(block.arrays[name])
        keys = np.where((codes < 0) | (own < 0), -1, codes * np.int64(len(levels)) + own)
        codes = number_keys(keys)[0]
    return codes


def _as_variable(block: Block, groups: Sequence[_AlikeVersions], column: int) -> xr.Variable:
    """A column's residuals. The last has all the version dims, and the others only if they vary."""
    first, rank = groups[0], len(block.version_shape)
    is_last = column == first.places.shape[1] - 1
    shared = len(groups) == 1 and not is_last and np.ptp(first.places[:, column]) == 0
    values = np.full((1 if shared else len(block.versions), block.size), np.nan)
    for group in groups:
        for version, place in zip(
            group.versions[: len(values)], group.places[:, column], strict=False
        ):
            values[version, group.rows] = group.z[place]
    kept = slice(rank if shared else 0, None)
    return xr.Variable(block.dims[kept], values.reshape(block.shape[kept]))


def _warn_of_small_levels(sample: Sample, block: Block, group: _AlikeVersions) -> None:
    """Residuals are too small by the effects that were fitted, unless those lie within clusters."""
    assert sample.plan.design is not None
    stated, clusters = sample.plan.design.cluster, None
    name = stated[0] if isinstance(stated, tuple) else stated
    if name in sample.data.variables or name in sample.data.dims:
        variable = sample.data[name].variable
        sizes = dict(zip(block.dims, block.shape, strict=True))
        if set(variable.dims) <= set(sizes):
            codes = xr.Variable(variable.dims, factorize(variable.values)[0]).set_dims(sizes)
            clusters = codes.values[(0,) * len(block.version_shape)].reshape(-1)[group.rows]
    used_up, of_level = 0, np.empty(group.factors.starts[-1], np.int32)
    for levels in group.factors.levels:
        if clusters is not None:
            of_level[levels] = clusters
        if clusters is None or (of_level[levels] != clusters).any():
            used_up += int(np.count_nonzero(np.bincount(levels)))
    if (share := used_up / max(len(group.weights), 1)) > _MOST_USED_UP:
        warn(
            f"The absorbed effects that do not lie within clusters number {share:.0%} of the rows, "
            "so the design's variances are too small by up to that share. Cluster by the absorbed "
            "factor, or by something that contains it."
        )
