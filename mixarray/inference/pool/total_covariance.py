"""The pooled covariance matrix T."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, ESTIMAND2
from mixarray.core.errors import MixarrayError
from mixarray.inference.pool import pooling_scales as scales
from mixarray.inference.pool.cell_blocks import Input, over_cells
from mixarray.inference.pool.covariances import covariance_over, no_covariance
from mixarray.inference.pool.estimate_datasets import RESYNTHESIZED, stage_dims
from mixarray.inference.pool.pool_step import PoolStep


def total_covariance(
    estimates: xr.Dataset, step: PoolStep, inputs: dict[str, Input]
) -> xr.Variable:
    """T over the cells, `estimand` and `estimand2`, for the step and inputs that pooled them."""
    if not estimates.sizes.get(ESTIMAND):
        raise MixarrayError(f"covariance=True needs an {ESTIMAND!r} dim for the matrix to lie on.")
    sampling = inputs["variance"][0]
    if not step.rule.population and estimates.sizes[ESTIMAND] > 1:
        covariance = covariance_over(estimates)
        if covariance is None or ESTIMAND2 not in covariance.dims:
            raise no_covariance(estimates, "covariance=True")
        sampling = covariance
    k = estimates.sizes[ESTIMAND]
    vectors = {name: (variable, (ESTIMAND, *whole)) for name, (variable, whole) in inputs.items()}
    matrix: Input = (sampling, (ESTIMAND, ESTIMAND2, *stage_dims(estimates)))
    shape: dict[str, dict[Hashable, int]] = {"matrix": {ESTIMAND: k, ESTIMAND2: k}}
    return over_cells(_MatrixStep(step, k), vectors | {"sampling": matrix}, shape)["matrix"]


@dataclass(frozen=True)
class _MatrixStep:
    """The matrix T. The row and column of an estimand with T ≤ 0 take its fallback."""

    scalar: PoolStep
    k: int

    def __call__(self, sampling: np.ndarray, **blocks: np.ndarray) -> scales.Pooled:
        cells, k, policy = len(sampling), self.k, self.scalar.policy
        m, n = self.scalar.counts
        flat = {
            name: np.broadcast_to(a, (cells, k, *a.shape[2:])).reshape(cells * k, *a.shape[2:])
            for name, a in blocks.items()
        }
        pooled = self.scalar(**flat)
        q = np.broadcast_to(flat["estimate"], (cells * k, m, n)).astype(float)
        if "codes" in flat:
            q, slope = scales.to_fisher_z(q, flat["codes"])
            slope = slope.reshape(cells, k, 1, m, n)
            sampling = sampling * slope * slope.swapaxes(1, 2)
        own = q
        # The terms of independent samples vary apart, so their B and W̄ add up.
        q = flat["estimate_part"] if "estimate_part" in flat else q[..., None]
        q = q - q[:, :1, :1]
        means = q.mean(2, keepdims=True)
        between = (means - means.mean(1, keepdims=True)).reshape(cells, k, -1)
        within = (q - means).reshape(cells, k, -1)
        mean_sampling = sampling.mean((3, 4), float)
        tu = (policy.cu + policy.cu_slope / m) * mean_sampling
        tb = (policy.cb + policy.cb_slope / m) / max(m - 1, 1) * between @ between.mT
        tw = (policy.cw + policy.cw_slope / n) / max(m * (n - 1), 1) * within @ within.mT
        if policy.fallback_ratio:
            fallback = policy.fallback_ratio * mean_sampling
        else:
            fallback = tb + (tw if policy.cu < 0 else tu)
        if RESYNTHESIZED in flat:
            again = flat[RESYNTHESIZED]
            again = scales.to_fisher_z(again, flat["codes"])[0] if "codes" in flat else again
            errors = (again - own).reshape(cells, k, m)
            tb = fallback = errors @ errors.mT / m
        low = np.diagonal(tu + tb + tw, 0, 1, 2) <= 0
        total = np.where(low[:, :, None] | low[:, None, :], fallback, tu + tb + tw)
        scale = np.where(np.isnan(pooled["total_variance"]), np.nan, pooled.get("slope", 1.0))
        total *= scale.reshape(cells, k, 1) * scale.reshape(cells, 1, k)
        total[:, range(k), range(k)] = pooled["total_variance"].reshape(cells, k)
        return {"matrix": total}
