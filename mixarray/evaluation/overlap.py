"""`interval_overlap`: any table or regression on the release, beside the same on the original."""

from collections.abc import Hashable
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import as_list, check_level
from mixarray.core.dims import (
    CELL,
    ESTIMAND,
    IMPLICATE,
    IMPLICATE_DIMS,
    check_dataset,
    implicate_dims,
)
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import FLAG_DTYPE, Flag, flag_attrs, flags_unreported, warn_if_flagged
from mixarray.core.provenance import describe_call, keeps_origin, passed_on
from mixarray.core.rules import Rule, RuleName, find_rule, stated_rule
from mixarray.inference.pool.covariances import variance_of
from mixarray.inference.pool.pool_step import PoolKeywords
from mixarray.inference.pool.pooling import pool
from mixarray.inference.pool.pooling_scales import Transform

_LIMITS = ("estimate", "lower", "upper")
_LONG_NAMES = {
    "original": "estimate from the original",
    "original_lower": "lower confidence limit from the original",
    "original_upper": "upper confidence limit from the original",
    "synthetic": "pooled estimate from the release",
    "synthetic_lower": "lower confidence limit from the release",
    "synthetic_upper": "upper confidence limit from the release",
    "overlap": "overlap of the two intervals, from 0 to 1",
    "covers": "1 if the interval from the release holds the original estimate",
    "standardized_difference": "difference in standard errors of the original",
    "relative_difference": "difference over the size of the original estimate",
}


@keeps_origin
def interval_overlap(
    original: xr.Dataset,
    synthetic: xr.Dataset,
    *,
    rule: RuleName | None = None,
    level: float | None = None,
) -> xr.Dataset:
    """Compare two tables or regressions cell by cell, matched by their labels.

    With I the length that the intervals share, and Lo and Ls their own lengths,

        overlap = (I/Lo + I/Ls) / 2

    It is 1 for equal intervals and 0 for intervals that do not meet. A census has no interval of
    its own, so its overlap is NaN, or 1 where the release has the very same value:
    read `covers` and `relative_difference`, as in Kinney (2007, Table 3.2).

    Args:
        original: Estimates from `estimate`, `regress`, `apply` or `business.job_flows`, or a
            pooled result. Estimates from one data set get the interval that the release would
            have if its implicates were copies, so a copy scores 1.
        synthetic: The same from the release. Estimates are pooled first, with the `transform`
            of the other side if that is a pooled result.
        rule: The release's combining rule, if its attributes do not name it.
        level: The coverage of the intervals; by default that of a pooled argument, or 0.95.

    Returns:
        For each cell, `original` and `synthetic` with their `_lower` and `_upper` limits, and
        `overlap`, `covers`, `standardized_difference`, `relative_difference` and `flag`.

    >>> import mixarray as mx, xarray as xr
    >>> original = xr.Dataset({"estimate": 5.0, "lower": 3.0, "upper": 7.0})
    >>> synthetic = xr.Dataset({"estimate": 8.0, "lower": 4.0, "upper": 12.0})
    >>> float(mx.interval_overlap(original, synthetic).overlap)
    0.5625
    """
    return warn_if_flagged(compared(original, synthetic, rule, level))


def compared(
    original: xr.Dataset,
    synthetic: xr.Dataset,
    rule: RuleName | None,
    level: float | None,
    **pooling: Unpack[PoolKeywords],
) -> xr.Dataset:
    """`interval_overlap` without the warning about flags."""
    for argument, each in (("original", original), ("synthetic", synthetic)):
        check_dataset(each, argument, "mx.estimate, mx.regress or mx.tabulate")
        if "estimate" not in each:
            raise MixarrayError(
                f"{argument} has no variable 'estimate'. Pass a table or a regression, from "
                "mx.estimate, mx.regress or mx.tabulate. To compare the data, use mx.utility."
            )
    level = _common_level(original, synthetic, level)
    check_level(level)
    transform = _common_transform(original, synthetic)
    stated = stated_rule(synthetic.attrs, rule)
    rule = stated.name if stated else None
    with flags_unreported():
        if not _is_pooled(synthetic):
            if rule is None and not implicate_dims(synthetic):
                synthetic = _alone(synthetic, None, level, transform)
            else:
                pooling["transform"] = transform
                synthetic = pool(synthetic, rule=rule, level=level, **pooling)
        if not _is_pooled(original):
            if implicate_dims(original):
                original = pool(original, level=level, transform=transform)
            else:
                original = _alone(original, stated, level, transform)
    left, right = _aligned(original.compute(), synthetic.compute())
    result = _measures(left, right)
    kept = {name: synthetic.attrs[name] for name in ("m", "n", "by") if name in synthetic.attrs}
    call = describe_call("interval_overlap", rule=rule, level=level)
    result.attrs = passed_on(synthetic.attrs, call) | kept | {"level": level}
    return result


def changed(comparison: xr.Dataset) -> xr.DataArray:
    """The estimands that differ in some group, or all of them in a copy.

    Variables that were kept as they are would flatter any summary.
    """
    exists = comparison["original"].notnull() | comparison["synthetic"].notnull()
    differs = (comparison["relative_difference"] != 0) & exists
    differs = differs.any([dim for dim in differs.dims if dim in (CELL, *_by(comparison))])
    return differs | ~differs.any([ESTIMAND] if ESTIMAND in differs.dims else [])


def _is_pooled(result: xr.Dataset) -> bool:
    return "lower" in result and "upper" in result


def _common_level(original: xr.Dataset, synthetic: xr.Dataset, level: float | None) -> float:
    stated = [each.attrs.get("level") for each in (original, synthetic) if _is_pooled(each)]
    levels = list(dict.fromkeys(each for each in (*stated, level) if each is not None))
    if len(levels) > 1:
        raise MixarrayError(
            f"Intervals at the levels {listing(levels)} cannot be compared. Pool both at one level."
        )
    return levels[0] if levels else 0.95


def _common_transform(original: xr.Dataset, synthetic: xr.Dataset) -> Transform | None:
    """That of a pooled side. A table made by hand is taken to be on the other's scale."""
    made = [each for each in (original, synthetic) if _is_pooled(each) and "level" in each.attrs]
    transforms = list(dict.fromkeys(each.attrs.get("transform") for each in made))
    if len(transforms) > 1:
        raise MixarrayError(
            f"The original was pooled with transform={transforms[0]!r} and the release with "
            f"{transforms[1]!r}, so they are on different scales. Pool both alike."
        )
    return transforms[0] if transforms else None


def _alone(
    estimates: xr.Dataset, rule: Rule | None, level: float, transform: Transform | None
) -> xr.Dataset:
    """The intervals of one data set, with the reference distribution that `rule` has at B = 0."""
    same: RuleName
    if variance_of(estimates) is None or (rule and rule.population):
        same = "population_partial"
    elif rule and rule.complete:
        same = rule.name
    else:
        same = "missing" if rule is None or rule.small_sample_limit == np.inf else "partial"
        if rule and not rule.has_rates:
            estimates = estimates.drop_vars("df_complete", errors="ignore")
    count = find_rule(same).least_implicates
    copies = estimates.drop_vars(IMPLICATE_DIMS, errors="ignore").expand_dims({IMPLICATE: count})
    pooled = pool(copies, rule=same, level=level, transform=transform)
    pooled.attrs = {**estimates.attrs, "m": 1, "n": 1}
    return pooled


def _by(result: xr.Dataset) -> list[str]:
    return as_list(result.attrs.get("by"))


def _labels(result: xr.Dataset, dim: Hashable) -> pd.Index | None:
    names = [name for name in _by(result) if name in result and result[name].dims == (CELL,)]
    if dim == CELL and names:
        return pd.MultiIndex.from_arrays([result[name].values for name in sorted(names)])
    return result.indexes.get(dim)


def _aligned(original: xr.Dataset, synthetic: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both over the cells that either has, in the original's order."""
    groups = [{n for n in _by(d) if n in d and d[n].ndim} for d in (original, synthetic)]
    laid_out = [CELL in each.dims for each in (original, synthetic)]
    if all("history" in d.attrs for d in (original, synthetic)) and (
        groups[0] != groups[1] or laid_out[0] != laid_out[1]
    ):
        raise MixarrayError(
            f"The original is grouped by {listing(groups[0]) or 'nothing'} and the release by "
            f"{listing(groups[1]) or 'nothing'}. Make both with the same by= and cells=."
        )
    sides = [
        d[[n for n in (*_LIMITS, "std_error", "flag") if n in d]] for d in (original, synthetic)
    ]
    for dim in [dim for dim in sides[0].dims if dim in sides[1].dims]:
        own, other = (_labels(side, dim) for side in sides)
        if own is None or other is None:
            if sides[0].sizes[dim] != sides[1].sizes[dim]:
                raise MixarrayError(f"{dim!r} differs in length and has no labels. Label both.")
        elif not own.equals(other):
            sides = _on_union(sides, dim, own, other)
    return sides[0], sides[1]


def _on_union(
    sides: list[xr.Dataset], dim: Hashable, own: pd.Index, other: pd.Index
) -> list[xr.Dataset]:
    if not (own.is_unique and other.is_unique and other.isin(own).any()):
        raise MixarrayError(
            f"Along {dim!r} the original has {listing(own)} and the release {listing(other)}. "
            "Give both the same labels, each once."
        )
    extra = np.flatnonzero(~other.isin(own))
    union = own.append(other[extra]) if len(extra) else own
    coords = {
        name: xr.Variable.concat(
            [v.variable.to_base_variable(), sides[1].variables[name].to_base_variable()[extra]], dim
        )
        for name, v in sides[0].coords.items()
        if v.dims == (dim,) and name in sides[1].coords
    }
    joined = []
    for side, labels in zip(sides, (own, other), strict=True):
        bare = side.drop_vars([name for name in side.coords if dim in side[name].dims])
        bare = bare.assign_coords({dim: union.get_indexer(labels)})
        bare = bare.reindex({dim: np.arange(len(union))}, fill_value={"flag": int(Flag.EMPTY)})
        joined.append(bare.drop_vars(str(dim)).assign_coords(coords))
    return joined


def _measures(original: xr.Dataset, synthetic: xr.Dataset) -> xr.Dataset:
    sizes = {**synthetic["estimate"].sizes, **original["estimate"].sizes}

    def array(side: xr.Dataset, name: str, default: float = np.nan) -> np.ndarray:
        return np.array(side.variables.get(name, xr.Variable((), default)).set_dims(sizes))

    truth, low, high = (array(original, name).astype(float) for name in _LIMITS)
    estimate, lower, upper = (array(synthetic, name).astype(float) for name in _LIMITS)
    error = array(original, "std_error")
    with np.errstate(all="ignore"):
        # Sums taken in another order differ in their last digits.
        slack = 1e-11 * np.abs(truth)
        difference = np.where(np.abs(estimate - truth) <= slack, 0.0, estimate - truth)
        shared = np.maximum(np.minimum(high, upper) - np.maximum(low, lower), 0)
        is_point, is_synthetic_point = high - low <= slack, upper - lower <= slack
        overlap = np.where(
            is_synthetic_point, 0, (shared / (high - low) + shared / (upper - lower)) / 2
        )
        overlap = np.where(
            is_point, np.where(is_synthetic_point & (difference == 0), 1, np.nan), overlap
        )
        covers = (lower - slack <= truth) & (truth <= upper + slack)
        values = [
            *(truth, low, high, estimate, lower, upper),
            np.where(np.isnan(shared), np.nan, overlap),
            np.where(np.isnan(truth) | np.isnan(lower), np.nan, covers),
            np.where(is_point, np.nan, difference / error),
            np.where(difference == 0, 0, np.where(truth == 0, np.nan, difference / np.abs(truth))),
        ]
    variables = {
        name: xr.Variable(sizes, each, {"long_name": long_name})
        for (name, long_name), each in zip(_LONG_NAMES.items(), values, strict=True)
    }
    own, other = (array(side, "flag", 0).astype(FLAG_DTYPE) for side in (original, synthetic))
    variables["flag"] = xr.Variable(sizes, own | other, flag_attrs())
    coords = {n: c.variable for side in (synthetic, original) for n, c in side.coords.items()}
    return xr.Dataset(variables, coords)
