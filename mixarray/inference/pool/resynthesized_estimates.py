"""The variance of a synthetic census about its confidential value, from re-syntheses."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mixarray.core.dims import CELL, ESTIMAND, IMPLICATE, NEST, check_dataset
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import Flag, flag_where
from mixarray.core.rules import Rule, resolve_rule
from mixarray.inference.pool.estimate_datasets import RESYNTHESIZED, EstimatesLike, as_estimates
from mixarray.inference.pool.estimate_labels import place_labels
from mixarray.inference.pool.pooling_scales import Pooled


def check_resynthesis_rule(rule: Rule) -> None:
    if not (rule.population and rule.stages == ("partial",)):
        raise MixarrayError(
            "Re-syntheses give an interval for the confidential data's own value, under the rule "
            f"'population_partial', not {rule.name!r}. For that value in a partially synthetic "
            "sample, pass rule='population_partial' (--rule); otherwise leave them out."
        )


def _check_shape(release: xr.Dataset, again: xr.Dataset) -> None:
    """Refuse data or estimates that are not m re-syntheses of each of the release's implicates."""
    m = release.sizes.get(IMPLICATE)
    if NEST in release.dims or (again.sizes.get(NEST), again.sizes.get(IMPLICATE)) != (m, m):
        raise MixarrayError(
            f"resynthesized must have a nest of {m} implicates for each of the release's {m}. "
            "Make it with mx.resynthesize (mixarray resynthesize), from these very implicates."
        )
    own, nests = release.indexes.get(IMPLICATE), again.indexes.get(NEST)
    if own is not None and nests is not None and not own.equals(nests):
        raise MixarrayError(
            f"The nests of resynthesized are {listing(nests)}, and the release's implicates are "
            f"{listing(own)}. Give them the same labels, in the same order."
        )


def checked_resyntheses(release: xr.Dataset, again: xr.Dataset) -> xr.Dataset:
    """The re-syntheses, under a rule that spares their estimates the sampling variance."""
    check_resynthesis_rule(resolve_rule(release))
    check_dataset(again, "resynthesized", "mx.resynthesize or mx.load")
    _check_shape(release, again)
    return again.assign_attrs(rule="population_nested")


def with_resynthesized(estimates: xr.Dataset, again: EstimatesLike) -> xr.Dataset:
    """The estimates, with the mean estimate of each implicate's re-syntheses, which `pool` uses."""
    if isinstance(again, xr.Dataset) and "estimate" not in again.variables:
        raise MixarrayError(
            "Here resynthesized takes estimates, not data. Make them from the result of "
            "mx.resynthesize with the very call that made those of the release."
        )
    again = as_estimates(again)
    _check_shape(estimates, again)
    own, values = estimates["estimate"], again["estimate"].variable
    if odd := {*own.dims, NEST, IMPLICATE} ^ {*values.dims, NEST, IMPLICATE}:
        raise MixarrayError(
            f"Only one of the estimates and resynthesized has {listing(sorted(odd, key=str))}. "
            "Make both with the same call."
        )
    values = values.set_dims(
        {NEST: again.sizes[NEST], IMPLICATE: again.sizes[NEST], **values.sizes}
    )
    values = values.astype(float).mean(IMPLICATE, skipna=True)
    for dim in (each for each in own.dims if each != IMPLICATE):
        values = _in_order(values, dim, again, estimates)
    dims = [IMPLICATE if dim == NEST else dim for dim in values.dims]
    attrs = {"long_name": "mean estimate of the implicate's re-syntheses"}
    return estimates.assign({RESYNTHESIZED: xr.Variable(dims, values.data, attrs)})


def _in_order(
    values: xr.Variable, dim: Hashable, again: xr.Dataset, estimates: xr.Dataset
) -> xr.Variable:
    """A level of a synthetic variable may be in no re-synthesis. It then has no value."""
    own, wanted = place_labels(again, dim), place_labels(estimates, dim)
    if own.equals(wanted):
        return values
    labelled = dim == CELL or (dim in again.indexes and dim in estimates.indexes)
    places = own.get_indexer(wanted) if labelled and own.is_unique else np.full(len(wanted), -1)
    if (places < 0).all() or (dim == ESTIMAND and (places < 0).any()):
        raise MixarrayError(
            f"Along {dim!r} the estimates have {listing(wanted)}, and resynthesized has "
            f"{listing(own)}. Make both with the same call."
        )
    return values.isel({dim: np.maximum(places, 0)}).where(xr.Variable(dim, places >= 0))


def use_resynthesis_variance(pooled: Pooled, errors: np.ndarray, use_available: bool) -> None:
    """T = mean(e²) on m degrees of freedom, for errors over (cell, implicate)."""
    known = np.isfinite(errors)
    count, pools = known.sum(1), ~np.isnan(pooled["total_variance"])
    lacking = pools & (count < errors.shape[1])
    usable = pools & (count > 0) & (use_available | ~lacking)
    squares = np.where(known, errors * errors, 0).sum(1)
    pooled["total_variance"] = np.where(usable, squares / count, np.nan)
    pooled["df"] = np.where(usable, count, np.nan)
    pooled["flag"] |= flag_where(lacking, Flag.ABSENT_IN_SOME)
