"""The sampling covariances that a Dataset of estimates holds, and what is known to be 0."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_list
from mixarray.core.dims import ESTIMAND, ESTIMAND2, IMPLICATE, NEST, is_lazy
from mixarray.core.errors import MixarrayError, listing, warn

ACROSS = "covariance_across"
# A function of independent samples keeps each sample's term along this dim, to be pooled apart.
PART = "sample_part"
PARTS = ("estimate_part", "variance_part", "df_part")
_NOT_CELLS = (NEST, IMPLICATE, ESTIMAND, ESTIMAND2, "term", "kind")
_FITTED = re.compile(r"^(regress|apply|from_fits)\(", re.MULTILINE)
# Variances that differ by less than this share are the same, even in single precision.
_ROUNDING = 1e-6
_CHECKED = 200


def twin(dim: Hashable) -> str:
    """The name of the second copy of a dim in a covariance."""
    return f"{dim}2"


def diagonal(variable: xr.Variable, *dims: Hashable) -> xr.Variable:
    """The diagonal along each of `dims` whose twin the variable has."""
    for dim in (each for each in dims if twin(each) in variable.dims):
        axes = variable.get_axis_num([dim, twin(dim)])
        others = [each for each in variable.dims if each not in (dim, twin(dim))]
        variable = xr.Variable([*others, dim], np.diagonal(variable.data, 0, *axes))
    return variable


def picked(variable: xr.Variable, positions: Mapping[Hashable, Sequence[int]]) -> xr.Variable:
    """`variable` at these positions of each dim and of its twin; a view where they are a run."""
    for dim, chosen in positions.items():
        run = list(chosen) == list(range(chosen[0], chosen[-1] + 1))
        index = slice(chosen[0], chosen[-1] + 1) if run else np.array(chosen)
        for each in {dim, twin(dim)}.intersection(variable.dims):
            if not (run and len(chosen) == variable.sizes[each]):
                variable = variable.isel({each: index})
    return variable


def across_dims(estimates: xr.Dataset) -> list[Hashable]:
    """The `by` variables whose levels `covariance_across` relates."""
    if ACROSS not in estimates.variables:
        return []
    variable = estimates.variables[ACROSS]
    paired = [dim for dim in variable.dims if dim != ESTIMAND and twin(dim) in variable.dims]
    return as_list(variable.attrs.get("across", estimates.attrs.get("across", paired)))


def variance_of(estimates: xr.Dataset) -> xr.Variable | None:
    """The sampling variance: `variance`, or else the diagonal of a covariance."""
    if "variance" in estimates.variables:
        return estimates.variables["variance"]
    covariance = joint_covariance(estimates, ESTIMAND)
    return None if covariance is None else diagonal(covariance, ESTIMAND, *across_dims(estimates))


def covariance_over(
    estimates: xr.Dataset, dim: Hashable = ESTIMAND, rescale: bool = True
) -> xr.Variable | None:
    """The covariance over the estimands and the levels of `dim` only, as far as it is known."""
    if dim not in across_dims(estimates) and "covariance" in estimates.variables:
        estimates = estimates.drop_vars(ACROSS, errors="ignore")
    covariance = joint_covariance(estimates, dim, rescale)
    others = [each for each in across_dims(estimates) if each != dim]
    return None if covariance is None else diagonal(covariance, *others)


def joint_covariance(
    estimates: xr.Dataset, dim: Hashable, rescale: bool = True
) -> xr.Variable | None:
    """The fullest covariance that relates the labels of `dim`, or else the variance.

    Where it lacks the twin of a dim, it holds only the diagonal along that dim. With `rescale`,
    it follows a `variance` that the user has changed, as `pool` does.
    """
    variables, across = estimates.variables, across_dims(estimates)
    over_estimands = [ESTIMAND] if across and ESTIMAND2 in variables[ACROSS].dims else []
    if across and (dim in across or over_estimands or "covariance" not in variables):
        covariance, dims = variables[ACROSS], [*across, *over_estimands]
    elif "covariance" in variables:
        covariance, dims = variables["covariance"], [ESTIMAND]
    else:
        return variables.get("variance")
    for each in dims:
        covariance = _squared(estimates, covariance, each)
    covariance = diagonal(covariance, *set(dims).intersection(sample_dims(estimates)))
    if "variance" not in variables:
        return covariance
    paired = [each for each in dims if twin(each) in covariance.dims]
    return _with_variance(covariance, paired, variables["variance"], rescale)


def _squared(estimates: xr.Dataset, variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """`variable` with its twin of `dim` in the order of `dim`, which a `.sel` may have changed."""
    second = twin(dim)
    if second not in variable.dims:
        if dim in variable.dims or second not in estimates.coords:
            raise MixarrayError(
                f"A covariance needs the dims {dim!r} and {second!r}, but has "
                f"{listing(variable.dims)}. Rename them, and select along {dim!r} only."
            )
        if dim in estimates.coords and estimates[dim].item() != estimates[second].item():
            raise MixarrayError(f"Select the same label of {dim!r} and {second!r}.")
        return variable
    if dim in estimates.coords and second in estimates.indexes:
        labels, seconds = estimates.variables[dim].values, estimates.indexes[second]
        if dim in estimates.indexes and seconds.equals(estimates.indexes[dim]):
            return variable
        positions = seconds.get_indexer(labels.ravel()) if seconds.is_unique else np.array([-1])
        if (positions < 0).any():
            raise MixarrayError(
                f"The labels of {second!r} ({listing(seconds)}) must name each of {dim!r} "
                f"({listing(labels.ravel())}) once. Give both dims the same labels."
            )
        return variable.isel({second: positions if labels.ndim else positions[0]})
    if variable.sizes.get(dim) != variable.sizes[second]:
        raise MixarrayError(
            f"The covariance is not square over {dim!r} and {second!r}, and they have no labels "
            "to match. Label both, or select along both."
        )
    return variable


def _with_variance(
    covariance: xr.Variable, dims: Sequence[Hashable], variance: xr.Variable, rescale: bool
) -> xr.Variable:
    """The covariance with `variance` on its diagonal, and its correlations kept."""
    own = diagonal(covariance, *dims)
    lazy = is_lazy(own) or is_lazy(variance)
    if lazy and not rescale:
        return covariance
    if not rescale:  # For a warning alone, the first cells are enough.
        first = {dim: slice(_CHECKED) for dim in (*own.dims, *variance.dims) if dim not in dims}
        own, variance = (each.isel(first, missing_dims="ignore") for each in (own, variance))
    if not lazy and (own == variance).values.all():
        return covariance
    with np.errstate(all="ignore"):
        gap = abs(own - variance)
        changed = (own >= 0) & ~(gap <= _ROUNDING * own)
        if not lazy and not changed.any():
            return covariance
        if not lazy and (gap > _ROUNDING * own.max()).any():
            action = (
                "which is rescaled to match it. If the covariance is the right one, drop `variance`"
                if rescale
                else "which this joint test uses as it is. Change both alike, or drop `variance`"
            )
            warn(f"`variance` differs from the diagonal of the covariance, {action}.")
        if not rescale:
            return covariance
        ratio = variance.where(variance >= 0) / own.where(own > 0, np.inf)
        scale = np.sqrt(ratio.where(changed, 1))
        second = xr.Variable([twin(d) if d in dims else d for d in scale.dims], scale.data)
        # A variance that was 0 cannot be scaled, so the new one is added.
        added = variance.where(changed & (own == 0), 0)
        for dim in dims:
            added = added * xr.Variable((dim, twin(dim)), np.eye(own.sizes[dim], dtype=bool))
        return covariance * scale * second + added


def sample_dims(estimates: xr.Dataset) -> list[Hashable]:
    """The dims whose levels are independent samples, each with implicates of its own.

    An independent dim that is no `by` variable can only have come from joining such samples.
    """
    attrs = estimates.attrs
    joined = [d for d in as_list(attrs.get("independent_along")) if d not in _by(estimates)]
    return list(dict.fromkeys([*as_list(attrs.get("independent_samples")), *joined]))


def independent_dims(estimates: xr.Dataset) -> list[Hashable]:
    """The dims whose levels are known to be uncorrelated within an implicate."""
    stated = [*as_list(estimates.attrs.get("independent_along")), *sample_dims(estimates)]
    stated += _by(estimates) if estimates.attrs.get("independent_cells") else []
    return list(dict.fromkeys(stated))


def _by(estimates: xr.Dataset) -> list[Hashable]:
    if "by" in estimates.attrs or not estimates.attrs.get("independent_cells"):
        return as_list(estimates.attrs.get("by"))
    names = dict.fromkeys([*estimates.dims, *estimates.coords])
    return [name for name in names if name not in (*_NOT_CELLS, *map(twin, across_dims(estimates)))]


def independence_attrs(estimates: xr.Dataset, without: Hashable) -> dict[str, list[Hashable]]:
    """The attributes that still hold once the levels along `without` are replaced."""
    return {
        "by": _by(estimates),
        "independent_along": [dim for dim in independent_dims(estimates) if dim != without],
        "independent_samples": [dim for dim in sample_dims(estimates) if dim != without],
    }


def no_covariance(estimates: xr.Dataset, purpose: str) -> MixarrayError:
    remedy = "Make them in one call of mx.estimate(..., covariance=True) or mx.regress"
    if _FITTED.search(str(estimates.attrs.get("history", ""))):
        remedy = "Let one model or function give them all, with their covariance matrix"
    return MixarrayError(
        f"{purpose} needs the covariance of the estimands, and these estimates have only their "
        f"variances. {remedy}, or add `covariance` over {ESTIMAND!r} and {ESTIMAND2!r}."
    )


def unrelated_levels(estimates: xr.Dataset, dim: Hashable, with_margin: bool) -> MixarrayError:
    """The error for levels of `dim` that are compared, but whose covariance is not known."""
    history = str(estimates.attrs.get("history", ""))
    # The covariance that the estimates hold or have used must be asked for again.
    others = [*across_dims(estimates), *re.findall(r"\bacross='([^']*)'", history)]
    by = [each for each in _by(estimates) if each not in independent_dims(estimates)]
    names = list(dict.fromkeys([*(each for each in others if each in by), dim]))
    if _FITTED.search(history):
        remedy = (
            f"Fit one model with an interaction, as in 'y ~ x * C({dim})', and test that; "
            "in a panel, under Design(cluster='unit')."
        )
    else:
        wanted = names if len(names) > 1 else dim
        remedy = f"Make them in one call of mx.estimate(..., covariance={wanted!r})."
    if with_margin and dim in sample_dims(estimates):
        return MixarrayError(
            f"The levels of {dim!r} are said to be independent samples, but a margin shares their "
            "units. Compare with to='average', or leave out independent=."
        )
    if with_margin:
        return MixarrayError(
            f"The margin of {dim!r} shares its units with the other levels, and the estimates do "
            f"not hold that covariance. {remedy} Or write the margin as a function of the levels."
        )
    return MixarrayError(
        f"Comparing the levels of {dim!r} needs their covariance, which these estimates lack. "
        f"{remedy} If the levels are independent samples, say so with "
        f"estimates.assign_attrs(independent_samples={dim!r}) (--independent {dim})."
    )
