"""Reading a Dataset of estimates, whoever built it, and labelling what is made from it."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import as_list
from mixarray.core.dims import IMPLICATE, NEST, check_dataset, implicate_counts
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import FLAG_DTYPE, flag_attrs, warn_if_flagged
from mixarray.core.provenance import passed_on
from mixarray.core.rules import Rule
from mixarray.inference.pool.covariances import ACROSS, variance_of
from mixarray.inference.pool.estimate_tables import estimates_from_table

# A Dataset, a table with a row for each implicate's estimate, or a list of fits.
EstimatesLike: TypeAlias = xr.Dataset | pd.DataFrame | Sequence[object]
RESYNTHESIZED = "resynthesized_estimate"
_NUMERIC = (
    *("estimate", "variance", "covariance", ACROSS, "df_complete", "n", "flag"),
    *("stacked_estimate", "srs_variance", RESYNTHESIZED),
)


def is_pooled(results: object) -> bool:
    """Whether these are pooled results, ours or a table of estimates with standard errors."""
    if not isinstance(results, xr.Dataset) or IMPLICATE in results.sizes:
        return False
    return "total_variance" in results or ("std_error" in results and "variance" not in results)


def as_estimates(estimates: EstimatesLike) -> xr.Dataset:
    """A checked Dataset of estimates, from one, a DataFrame with a row for each, or fits."""
    if isinstance(estimates, list | tuple):
        from mixarray.estimation.regression.own_estimators.apply import from_fits

        estimates = from_fits(estimates)
    if isinstance(estimates, pd.DataFrame):
        estimates = estimates_from_table(estimates)
    check_dataset(estimates, "estimates", "mx.estimate, mx.regress or mx.apply")
    assert isinstance(estimates, xr.Dataset)
    variables = estimates.variables
    if "estimate" not in variables:
        raise MixarrayError(
            f"There is no variable 'estimate' among {listing(estimates.data_vars)}. Estimates hold "
            "`estimate` and `variance` for each implicate; make them with mx.estimate."
        )
    if "total_variance" in variables and is_pooled(estimates):
        raise MixarrayError(
            "These results are already pooled. Pass the estimates of each implicate: "
            "from mx.estimate in place of mx.tabulate, or from mx.regress or mx.apply."
        )
    for name, variable in variables.items():
        if name in _NUMERIC and variable.dtype.kind not in "biuf" and name not in estimates.dims:
            raise MixarrayError(
                f"{name!r} must hold real numbers, not {variable.dtype}. "
                "Convert it with .astype(float)."
            )
    return estimates


def stage_dims(estimates: xr.Dataset) -> tuple[str, str]:
    """The dims of length m and n. One-stage data lacks the second."""
    return (NEST, IMPLICATE) if NEST in estimates.sizes else (IMPLICATE, NEST)


def sampling_variance(estimates: xr.Dataset, rule: Rule) -> xr.Variable:
    """The variance that `rule` needs: 0 for a census."""
    if rule.population:
        return xr.Variable((), 0.0)
    if "variance" in estimates.variables:
        return estimates.variables["variance"]
    if (variance := variance_of(estimates)) is None:
        raise MixarrayError(
            f"The rule {rule.name!r} needs the sampling variance, but the estimates have neither "
            "`variance` nor `covariance`. Add it, or use a population rule if this is a census."
        )
    return variance


def aligned(array: xr.DataArray, estimates: xr.Dataset, argument: str) -> xr.Variable:
    """An argument that varies over cells, matched to the estimates by label."""
    for dim in array.dims:
        if dim not in estimates.sizes:
            raise MixarrayError(
                f"{argument} has the dim {dim!r}, which the estimates lack. "
                f"Theirs are {listing(estimates.sizes)}."
            )
        own, wanted = array.indexes.get(dim), estimates.indexes.get(dim)
        if own is not None and wanted is not None and not own.equals(wanted):
            positions = own.get_indexer(wanted) if own.is_unique else np.array([-1])
            if (positions < 0).any():
                raise MixarrayError(
                    f"{argument} must have each label of {dim!r} once: {listing(wanted)}."
                )
            array = array.isel({dim: positions})
        elif array.sizes[dim] != estimates.sizes[dim]:
            raise MixarrayError(
                f"{argument} has {array.sizes[dim]} values along {dim!r}, and needs "
                f"{estimates.sizes[dim]}."
            )
    return array.variable


def stale_parts(estimate: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Where the terms on the last axis do not add up, because `estimate` was changed alone."""
    return abs(parts.sum(-1) - estimate) > 1e-5 * abs(parts).sum(-1)


def joined_flags(flags: np.ndarray) -> np.ndarray:
    """The OR of all that follows the cell axis. Flags that became floats may have gaps."""
    flags = np.nan_to_num(flags) if flags.dtype.kind == "f" else flags
    return np.bitwise_or.reduce(flags.astype(FLAG_DTYPE, copy=False), tuple(range(1, flags.ndim)))


def labelled(source: xr.Dataset, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """The variables, with those coordinates of `source` that still apply."""
    dims = {dim for variable in variables.values() for dim in variable.dims}
    known, coords = source.variables, list(source.coords)
    if clashes := set(variables) & (dims | set(coords) - {"n", "flag"}):
        raise MixarrayError(
            f"The name {listing(clashes)} is needed for the result. Rename that dim or coordinate."
        )
    kept = [name for name in coords if name not in variables and dims.issuperset(known[name].dims)]
    indexes = {name: index for name, index in source.xindexes.items() if name in kept}
    return xr.Dataset(variables, xr.Coordinates({name: known[name] for name in kept}, indexes))


def add_long_names(result: xr.Dataset, long_names: Mapping[str, str]) -> None:
    """Set in place, as xarray takes longer to build a Dataset whose variables have attributes."""
    variables = result.variables
    for name in map(str, result.data_vars):
        variables[name].attrs = flag_attrs() if name == "flag" else {"long_name": long_names[name]}


def result_dataset(
    source: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    long_names: Mapping[str, str],
    rule: Rule,
    call: str,
    advice: str = "",
    **attrs: object,
) -> xr.Dataset:
    """A pooled result or a test, labelled, with the one warning about its flags."""
    result = labelled(source, variables)
    add_long_names(result, long_names)
    m, n = implicate_counts(source)
    by = [name for name in as_list(source.attrs.get("by")) if name in result]
    result.attrs = passed_on(source.attrs, call) | {"rule": rule.name, "m": m, "n": n} | attrs
    result.attrs |= {"by": by} if by else {}
    return warn_if_flagged(result, advice)
