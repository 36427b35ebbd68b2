"""The k components that a joint test or rate is about, and their quadratic forms."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, ESTIMAND2, implicate_counts
from mixarray.core.errors import MixarrayError
from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.core.rules import Rule
from mixarray.inference.hypotheses.f_reference import Forms
from mixarray.inference.pool import pooling_scales as scales
from mixarray.inference.pool.cell_blocks import Input
from mixarray.inference.pool.covariances import (
    PART,
    across_dims,
    covariance_over,
    independent_dims,
    no_covariance,
    picked,
    sample_dims,
    twin,
)
from mixarray.inference.pool.estimate_datasets import (
    joined_flags,
    sampling_variance,
    stage_dims,
    stale_parts,
)
from mixarray.inference.pool.estimate_labels import check_levels_related, margin_position
from mixarray.inference.pool.pool_step import scale_codes
from mixarray.kernels.inference.wald_forms import quadratic_forms

# The share of a variance below which it is rounding error, by the bytes of the stored floats.
_ROUNDING = {4: 1e-6, 2: 1e-3}
_DOUBLE_ROUNDING = 1e-12


@dataclass(frozen=True)
class Hypothesis:
    """Takes blocks over (cell, nest, implicate, level, estimand) to the components."""

    shape: tuple[int, int, int, int]
    matrix: np.ndarray | None
    """Weights on the estimands."""
    rounding: float
    positions: Mapping[Hashable, Sequence[int]]
    """Those of the estimands and levels that take part."""
    independent_levels: bool
    """Whether each level's variance is estimated from observations of its own."""
    separate_levels: bool
    """Whether each level also has implicates of its own."""
    model_based: bool
    """Whether Ū is known but for one residual variance, which independent levels do not share."""

    def forms(
        self,
        estimate: np.ndarray,
        covariance: np.ndarray | None = None,
        null: np.ndarray | None = None,
        flag: np.ndarray | None = None,
        df_complete: np.ndarray | None = None,
        codes: np.ndarray | None = None,
        estimate_part: np.ndarray | None = None,
    ) -> tuple[Forms, np.ndarray]:
        """The forms, and the components over (cell, nest, implicate, k)."""
        cells, levels = len(estimate), self.shape[2]
        q = np.broadcast_to(estimate, (cells, *self.shape))
        null = np.zeros((cells, 1)) if null is None else null
        raised = np.zeros(cells, FLAG_DTYPE) if flag is None else joined_flags(flag)
        if codes is not None:
            q, slope = scales.to_fisher_z(q, codes)
            null = null if levels > 1 else scales.to_fisher_z(null, codes[:, 0, 0, 0])[0]
            if covariance is not None:
                other = slope[:, :, :, None] if covariance.shape[4] > 1 else slope[..., None, :]
                covariance = covariance * slope[..., None, :, None] * other[..., None, :]
        with_scatter = df_complete is not None and not (self.independent_levels or self.model_based)
        if levels > 1 or self.matrix is not None:
            raised = raised | flag_where(np.isinf(q).any((1, 2, 3, 4)), Flag.NOT_FINITE)
            components = self._weighted(q.astype(float))
            u = None if covariance is None else self._weighted_covariance(covariance, with_scatter)
        else:
            components = q[:, :, :, 0]
            u = None if covariance is None else covariance[:, :, :, 0, 0]
        k = components.shape[-1]
        u = np.broadcast_to(np.eye(k), (cells, 1, 1, k, k)) if u is None else u
        null = np.broadcast_to(null, (cells, k))
        found = quadratic_forms(components, u, null, 1 / self.rounding, with_scatter)
        forms = Forms(
            found["form"], found["b"], found["w"], raised | found["flag"], covariance=u, null=null
        )
        if df_complete is not None:
            complete = self._complete_df(df_complete, covariance)
            forms = forms._replace(complete=complete, scatter=found["scatter"])
        if self.separate_levels or estimate_part is not None:
            mean = u.mean((1, 2), float, keepdims=True)
            apart = [
                quadratic_forms(self._weighted(term), mean, null, 1 / self.rounding)
                for term in self._terms(q, estimate_part)
            ]
            b, w = (np.array([each[name] for each in apart]) for name in "bw")
            samples = np.nan_to_num((b + w).sum(0) ** 2 / ((b + w) ** 2).sum(0), nan=1)
            samples /= levels - 1 if self.separate_levels else 1
            forms = forms._replace(b=b.sum(0), w=w.sum(0), samples=samples)
            if estimate_part is not None:
                stale = stale_parts(q, estimate_part).any((1, 2, 3, 4))
                flag = forms.flag | flag_where(stale, Flag.INVALID_VARIANCE)
                forms = forms._replace(b=np.where(stale, np.nan, forms.b), flag=flag)
        return forms, components

    def _terms(self, q: np.ndarray, parts: np.ndarray | None) -> Iterator[np.ndarray]:
        """What each independent sample adds to the estimates. Their B and W̄ add up."""
        for part in [q.astype(float)] if parts is None else np.moveaxis(parts, -1, 0):
            if self.separate_levels:
                yield from (part * level[:, None] for level in np.eye(self.shape[2]))
            else:
                yield part

    def _complete_df(self, df_complete: np.ndarray, covariance: np.ndarray | None) -> np.ndarray:
        """The least among the components, or for independent levels those of Zhang (2012).

        His are Welch's for two levels: k(k + 1)/Σ[(tr P² + (tr P)²)/d], where P is a level's share
        of Ū. It is found from the variances alone.
        """
        # NumPy is slow to reduce along a short last axis, so its slices are compared instead.
        each = reduce(np.fmin, df_complete.sum((1, 2), float).T).T / math.prod(
            df_complete.shape[1:3]
        )
        if covariance is None or not self.independent_levels:
            return reduce(np.fmin, each.T)
        u = covariance.mean((1, 2), float)
        u = u if self.matrix is None else self.matrix @ u @ self.matrix.T
        variances = np.diagonal(u, 0, 3, 4)
        variances = np.diagonal(variances, 0, 1, 2).mT if u.shape[2] > 1 else variances[:, :, 0]
        precision = 1 / np.maximum(variances, 1e-290)
        share = 1 - precision / precision.sum(1, keepdims=True)
        k = (self.shape[2] - 1) * share.shape[2]
        spread = ((share * share).sum(2) + share.sum(2) ** 2) / np.maximum(each, 0)
        return k * (k + 1) / np.nansum(spread, 1)

    def _differences(self) -> np.ndarray:
        """Helmert's contrasts. Being orthonormal, they keep equal and uncorrelated B so."""
        rank = np.arange(1.0, self.shape[2])[:, None]
        level = np.arange(self.shape[2])
        return ((level < rank) - rank * (level == rank)) / np.sqrt(rank * (rank + 1))

    def _weighted(self, q: np.ndarray) -> np.ndarray:
        if self.shape[2] > 1:
            q = self._differences() @ (q - q[:, :, :, :1])
        q = q if self.matrix is None else q @ self.matrix.T
        return q.reshape(*q.shape[:3], -1)

    def _weighted_covariance(self, covariance: np.ndarray, each_implicate: bool) -> np.ndarray:
        """U or Ū of the components, from blocks over (…, level, level2, estimand, estimand2)."""
        mean = covariance.mean((1, 2), float, keepdims=True)
        variances = np.diagonal(covariance, 0, 5, 6)
        variances = np.diagonal(variances, 0, 3, 4) if mean.shape[4] > 1 else variances
        found = self._sandwich(covariance if each_implicate else mean, np.positive)
        size = self._sandwich(abs(mean), np.abs)
        at = range(found.shape[-1])
        own = found[..., at, at]
        found[..., at, at] = np.where(abs(own) < self.rounding * size[..., at, at], 0, own)
        found[(variances < 0).reshape(len(found), -1).any(1)] = np.nan
        return found

    def _sandwich(self, u: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if self.matrix is not None:
            u = change(self.matrix) @ u @ change(self.matrix).T
        if self.shape[2] == 1:
            return u[:, :, :, 0, 0]
        weights = change(self._differences())
        u = np.moveaxis(u, (3, 4), (5, 6))
        left = weights @ u if u.shape[-1] > 1 else weights * u.mT
        u = (left @ weights.T).transpose(0, 1, 2, 5, 3, 6, 4)
        return u.reshape(*u.shape[:3], u.shape[3] * u.shape[4], -1)


def hypothesis(
    estimates: xr.Dataset,
    rule: Rule,
    positions: Sequence[int],
    matrix: np.ndarray | None = None,
    equal_across: Hashable | None = None,
) -> tuple[Hypothesis, dict[str, Input]]:
    """The estimands at `positions`, weighted by `matrix` and compared between levels."""
    # None stands for a dim that no variable has, and so has length 1.
    dim, second = equal_across, None if equal_across is None else twin(equal_across)
    chosen: dict[Hashable, list[int]] = {}
    levels = [0]
    if equal_across is not None:
        margin = margin_position(estimates, dim)
        levels = [at for at in range(estimates.sizes[dim]) if at != margin]
        if len(levels) < 2:
            raise MixarrayError(f"equal_across needs at least 2 levels of {dim!r} to compare.")
        chosen[dim] = levels
    chosen[ESTIMAND] = list(positions)
    variables = {
        name: estimates.variables[name]
        for name in ("estimate", "flag", "df_complete")
        if name in estimates.variables
    }
    if matrix is None and (codes := scale_codes(estimates, True, False)) is not None:
        variables["codes"] = codes
    stages = stage_dims(estimates)
    inputs: dict[str, Input] = {
        name: (picked(variable, chosen), (*stages, dim, ESTIMAND))
        for name, variable in variables.items()
    }
    if PART in estimates.sizes:
        parts = picked(estimates.variables["estimate_part"], chosen)
        inputs["estimate_part"] = (parts, (*stages, dim, ESTIMAND, PART))
    rounding = _DOUBLE_ROUNDING
    if not rule.population:
        covariance = sampling_variance(estimates, rule)
        if len(positions) > 1 or dim in across_dims(estimates):
            fullest = covariance_over(estimates, dim, rescale=False)
            if fullest is None or (len(positions) > 1 and ESTIMAND2 not in fullest.dims):
                raise no_covariance(estimates, "A joint test or rate")
            covariance = fullest
        if equal_across is not None:
            check_levels_related(estimates, covariance, dim, levels)
            if dim not in covariance.dims:
                covariance = covariance.set_dims({dim: estimates.sizes[dim], **covariance.sizes})
        whole = (*stages, dim, second, ESTIMAND, ESTIMAND2)
        inputs["covariance"] = (picked(covariance, chosen), whole)
        if covariance.dtype.kind == "f":
            rounding = _ROUNDING.get(covariance.dtype.itemsize, rounding)
    shape = (*implicate_counts(estimates), len(levels), len(positions))
    independent, separate = dim in independent_dims(estimates), dim in sample_dims(estimates)
    model_based = bool(estimates.attrs.get("model_based")) and not independent
    return Hypothesis(shape, matrix, rounding, chosen, independent, separate, model_based), inputs
