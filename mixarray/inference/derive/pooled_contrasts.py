"""Weighted sums of pooled results from independent samples."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND
from mixarray.core.errors import MixarrayError
from mixarray.core.flags import FLAG_DTYPE, warn_if_flagged
from mixarray.core.provenance import passed_on
from mixarray.inference.derive.delta_method import relabelled
from mixarray.inference.derive.estimate_functions import WeightedSums
from mixarray.inference.pool.cell_blocks import Input, over_cells
from mixarray.inference.pool.covariances import independence_attrs, picked, sample_dims
from mixarray.inference.pool.estimate_datasets import add_long_names, aligned
from mixarray.inference.pool.estimate_labels import DimLabels
from mixarray.inference.pool.independent_sums import sum_independent
from mixarray.inference.pool.multiple_testing import adjusted_p_values
from mixarray.inference.pool.pool_step import add_t_intervals
from mixarray.inference.pool.pooling import LONG_NAMES
from mixarray.inference.pool.pooling_scales import VARIANCES

ExtraVariance: TypeAlias = float | Mapping[Hashable, float] | xr.DataArray | None
_ALWAYS = ("std_error", "df", "lower", "upper", "statistic", "p_value", "total_variance", "flag")


def contrast_pooled(
    pooled: xr.Dataset, sums: WeightedSums, call: str, extra_variance: ExtraVariance = None
) -> xr.Dataset:
    """Pooled results again, with the level and the adjustment of p-values that they had."""
    dim, attrs = sums.dim, pooled.attrs
    _check_independent(pooled, sums)
    given = {"df": xr.Variable((), np.inf), "flag": xr.Variable((), FLAG_DTYPE(0))}
    if "total_variance" not in pooled:
        given["total_variance"] = pooled.variables["std_error"] ** 2
    wanted = ("estimate", "df", "flag", "fmi", "n", *VARIANCES)
    given |= {name: pooled.variables[name] for name in wanted if name in pooled.data_vars}
    if "sampling_variance" not in given:
        given.pop("fmi", None)
    inputs: dict[str, Input] = {k: (picked(v, {dim: sums.used}), (dim,)) for k, v in given.items()}
    inputs["extra"] = (_extra(extra_variance, pooled, sums), (dim,))
    optional = {"riv": "fmi" in given, "cv": "cv" in pooled.data_vars}
    made = {*_ALWAYS, *given, *filter(optional.get, optional)}
    names = [name for name in (*LONG_NAMES, "flag") if name in made]
    step = _PooledSumsStep(sums, float(attrs.get("level", 0.95)))
    variables = over_cells(step, inputs, {name: {dim: len(sums.names)} for name in names})
    if "adjust" in attrs:
        variables["p_adjusted"] = adjusted_p_values(variables["p_value"], attrs["adjust"])
    order = pooled["estimate"].dims
    variables = {
        name: variables[name].transpose(*order, ...)
        for name in (*LONG_NAMES, "flag")
        if name in variables
    }
    result = relabelled(pooled, variables, sums)
    add_long_names(result, LONG_NAMES)
    result.attrs = {name: attrs[name] for name in ("m", "n", "adjust") if name in attrs}
    result.attrs |= passed_on(attrs, call) | {"level": step.level}
    result.attrs |= {k: v for k, v in independence_attrs(pooled, dim).items() if v}
    return warn_if_flagged(result)


def _check_independent(pooled: xr.Dataset, sums: WeightedSums) -> None:
    if (sums.depends.sum(1) == 1).all():
        return
    if sums.margin is not None or sums.dim not in sample_dims(pooled):
        what = "estimands" if sums.dim == ESTIMAND else f"levels of {sums.dim!r}"
        covariance = True if sums.dim == ESTIMAND else sums.dim
        other = (
            "A margin is not independent of its levels."
            if sums.margin is not None
            else "If they are from independent samples, pass independent=True (--independent)."
        )
        raise MixarrayError(
            f"These results are already pooled, and do not hold the covariance of the {what}. "
            f"Pass mx.estimate(..., covariance={covariance!r}), and pool afterwards. {other}"
        )


def _extra(extra: ExtraVariance, pooled: xr.Dataset, sums: WeightedSums) -> xr.Variable:
    """The extra variance, over any of the result's dims."""
    shape = pooled[["estimate"]].isel({sums.dim: [0] * len(sums.names)}, missing_dims="ignore")
    shape = shape.assign_coords({sums.dim: sums.names})
    if isinstance(extra, Mapping):
        labels = DimLabels(shape, sums.dim)
        given = {labels.position(name): value for name, value in extra.items()}
        variable = xr.Variable(sums.dim, [given.get(at, 0.0) for at in range(len(sums.names))])
    elif isinstance(extra, xr.DataArray):
        variable = aligned(extra, shape, "extra_variance")
    elif extra is None or np.isscalar(extra):
        variable = xr.Variable((), extra or 0.0)
    else:
        variable = xr.Variable((), np.nan)
    if variable.dtype.kind not in "iuf" or not ((variable >= 0) & (variable < np.inf)).all():
        raise MixarrayError(
            "extra_variance must be a number from 0 up, such as the square of a link error, or a "
            "dict or DataArray of such numbers."
        )
    return variable


@dataclass(frozen=True)
class _PooledSumsStep:
    sums: WeightedSums
    level: float

    def __call__(self, extra: np.ndarray, **blocks: np.ndarray) -> dict[str, np.ndarray]:
        shape = (len(extra), len(self.sums.used))
        parts = {name: np.broadcast_to(each, shape).astype(float) for name, each in blocks.items()}
        parts["flag"] = np.nan_to_num(parts["flag"]).astype(FLAG_DTYPE)
        summed = sum_independent(parts, self.sums.matrix, extra)
        summed |= {"n": self.sums.counts(parts["n"])} if "n" in parts else {}
        flat = {name: each.ravel() for name, each in summed.items()}
        add_t_intervals(flat, self.level)
        return flat | {"cv": flat["std_error"] / abs(flat["estimate"])}
