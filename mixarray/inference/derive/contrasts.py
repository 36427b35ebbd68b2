"""Contrasts and smooth functions of estimates, which are estimates again."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import combinations

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_list, check_choice
from mixarray.core.dims import ESTIMAND
from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.names import find_name
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.inference.derive.delta_method import delta_method
from mixarray.inference.derive.derivatives import DualNumber, EstimatesByLabel, LabelExpression
from mixarray.inference.derive.estimate_functions import SmoothFunctions, WeightedSums
from mixarray.inference.derive.pooled_contrasts import ExtraVariance, contrast_pooled
from mixarray.inference.pool.estimate_datasets import EstimatesLike, as_estimates, is_pooled
from mixarray.inference.pool.estimate_labels import (
    MARGIN,
    DimLabels,
    Weights,
    margin_position,
    short_text,
    weight_matrix,
    with_dim,
)

# Beyond this many comparisons, their covariance with one another would be too large to keep.
_MOST_JOINT = 100


@keeps_origin
def contrast(
    estimates: EstimatesLike,
    weights: Weights,
    *,
    across: Hashable | None = None,
    independent: bool = False,
    extra_variance: ExtraVariance = None,
) -> xr.Dataset:
    """Weighted sums C·Q of each implicate's estimates, with covariance C·U·C'.

    Q holds the estimates, U their covariance and C the weights. Independent samples are pooled
    first and then combined, so that the numbering of their implicates does not matter. Their sum
    has the variance Σc²T + `extra_variance`, for each sample's weight c and pooled variance T, with
    Satterthwaite's (1946) degrees of freedom. For such samples you may pass pooled results, which
    may differ in m.

    Args:
        estimates: Estimates with their covariance, or the pooled results of independent samples. No
            covariance is needed if each sum has one term, or if the data are a census.
        weights: `{label: weight}` for one sum, or `{name: {label: weight}}` for several. Also a
            DataFrame with a row for each sum, or a plain matrix with a column for each label.
        across: A `by` variable whose levels are summed in place of the estimands. The sums become
            its levels. This needs `covariance_across`, or independent cells.
        independent: The levels of `across` are independent samples, such as countries or years.
        extra_variance: For pooled results, a known variance to add, such as a squared link error:
            a number, a dict by the sums' names, or a DataArray over the result's dims.

    Returns:
        Estimates again, for `pool` or `wald_test`, whose `df_complete` is the least among those
        that a sum draws on. Pooled results give pooled results.

    >>> import mixarray as mx, xarray as xr
    >>> estimates = xr.Dataset(
    ...     {"estimate": ("sex", [31.0, 36.0]), "variance": ("sex", [1.0, 2.0])},
    ...     coords={"sex": ["f", "m"]},
    ...     attrs={"independent_cells": 1},
    ... )
    >>> gap = mx.contrast(estimates, {"m": 1, "f": -1}, across="sex")
    >>> gap.sex.item(), gap.estimate.item(), gap.variance.item()
    ('m - f', 5.0, 3.0)
    """
    data, labels = _along(estimates, across, independent)
    names, used, matrix = weight_matrix(weights, labels)
    extra = extra_variance if np.isscalar(extra_variance) else extra_variance is not None
    call = describe_call(
        "contrast", names[:50], across=across, independent=independent, extra_variance=extra
    )
    sums = _sums(data, labels, names, used, matrix)
    if is_pooled(data):
        return contrast_pooled(data, sums, call, extra_variance)
    if extra_variance is not None:
        raise MixarrayError(
            "extra_variance is added to a pooled variance. Pass mx.pool(estimates), "
            "with independent=True."
        )
    return delta_method(data, sums, call)


@keeps_origin
def compare(
    estimates: EstimatesLike,
    across: Hashable,
    to: Hashable = "pairs",
    *,
    independent: bool = False,
) -> xr.Dataset:
    """Differences between the levels of a `by` variable, for every estimand and other cell.

    Each difference is a `contrast`, so its variance allows for a level's own part in the average or
    the margin. `pool(..., adjust=)` adjusts the p-values for the number of comparisons.

    Args:
        estimates: As for `contrast`.
        across: The `by` variable.
        to: "pairs" for each level less every later one, "average" for each level less the plain
            mean of all levels, "All" for each level less the margin, or a level to take from each
            of the others. A margin takes part only when it is named.
        independent: The levels are independent samples, such as countries or years.

    Returns:
        Estimates whose levels of `across` are the differences, with labels such as "north - south".
        Pooled results give pooled results.

    >>> import mixarray as mx, pandas as pd
    >>> frame = pd.DataFrame({"g": list("aabbcc"), "y": [1.0, 3, 4, 6, 7, 15]})
    >>> gaps = mx.compare(mx.estimate(frame, "mean(y)", by="g"), "g", to="average")
    >>> gaps.g.values.tolist(), gaps.estimate.values.ravel().round(9).tolist()
    (['a - average', 'b - average', 'c - average'], [-4.0, -1.0, 5.0])
    """
    if across is None:
        raise MixarrayError("across names the `by` variable whose levels are compared.")
    data, labels = _along(estimates, across, independent)
    names, matrix = _differences(labels, margin_position(data, labels.dim), to)
    used = np.flatnonzero(matrix.any(0)).tolist()
    sums = _sums(data, labels, names, used, matrix[:, used])
    call = describe_call("compare", across=across, to=to, independent=independent)
    if is_pooled(data):
        return contrast_pooled(data, sums, call)
    return delta_method(data, sums, call, joint=len(names) <= _MOST_JOINT)


def _differences(
    labels: DimLabels, margin: int | None, to: Hashable
) -> tuple[list[Hashable], np.ndarray]:
    """The names of the comparisons, and their weights on all labels."""
    unit, texts = np.eye(len(labels.values)), [short_text(each) for each in labels.values]
    levels = [at for at in range(len(unit)) if at != margin]
    if len(levels) < 2:
        raise MixarrayError(f"{labels.dim!r} needs at least 2 levels to compare.")
    if to in ("pairs", "average") and labels.find(to) is not None:
        raise MixarrayError(f"to={to!r} is also a level of {labels.dim!r}. Rename that level.")
    if to == "average":
        return [f"{texts[at]} - average" for at in levels], unit[levels] - unit[levels].mean(0)
    if to == "pairs":
        pairs = list(combinations(levels, 2))
    elif to == MARGIN and labels.find(to) is None:
        raise MixarrayError(
            f"The estimates have no margin {MARGIN!r} of {labels.dim!r}. Make them with "
            f"mx.estimate(..., margins=True, covariance={labels.dim!r}), or use to='average'."
        )
    elif isinstance(to, str) and labels.find(to) is None and not find_name(to, texts):
        raise unknown(
            f"comparison or level of {labels.dim!r} called", to, ["pairs", "average", *texts]
        )
    else:
        base = labels.position(to)
        pairs = [(at, base) for at in levels if at != base]
    first, second = np.transpose(pairs)
    return [f"{texts[a]} - {texts[b]}" for a, b in pairs], unit[first] - unit[second]


def _sums(
    data: xr.Dataset, labels: DimLabels, names: list[Hashable], used: list[int], matrix: np.ndarray
) -> WeightedSums:
    margin = None if labels.dim == ESTIMAND else margin_position(data, labels.dim)
    column = used.index(margin) if margin in used else None
    return WeightedSums(labels.dim, names, used, matrix != 0, matrix, column)


def derive(
    estimates: EstimatesLike,
    functions: str | Sequence[str] | Mapping[str, str | Callable[[EstimatesByLabel], DualNumber]],
    *,
    across: Hashable | None = None,
    independent: bool = False,
) -> xr.Dataset:
    """Smooth functions g(Q) of each implicate's estimates, with covariance G·U·G'.

    This is the delta method, with the exact derivatives G. The function is applied before
    pooling; `pool(..., transform=)` applies one after. A function of independent samples is
    linearized at their pooled estimates.

    Args:
        estimates: Estimates with their covariance. No covariance is needed if each function is of
            one estimate, or if the data are a census.
        functions: An expression over labels, such as "mean(x) / mean(y)", a list of them, or a
            dict by name. A label that is a number or holds spaces or signs goes in backticks. A
            dict may also hold Python functions, which take the estimates by label and may use
            arithmetic and NumPy's smooth functions.
        across: A `by` variable whose levels are the labels, in place of the estimands.
        independent: The levels of `across` are independent samples.

    Returns:
        Estimates again, for `pool` or `wald_test`, labelled by the functions' names.

    >>> import mixarray as mx, xarray as xr
    >>> estimates = xr.Dataset(
    ...     {"estimate": ("estimand", [4.0]), "variance": ("estimand", [0.16])},
    ...     coords={"estimand": ["mean(x)"]},
    ... )
    >>> root = mx.derive(estimates, "sqrt(mean(x))")
    >>> root.estimate.item(), root.variance.item()
    (2.0, 0.01)
    """
    data, labels = _along(as_estimates(estimates), across, independent)
    functions = [functions] if isinstance(functions, str) else functions
    if isinstance(functions, Sequence) and all(isinstance(each, str) for each in functions):
        functions = {each: each for each in functions}
    if not isinstance(functions, Mapping) or not functions:
        raise MixarrayError(
            "functions must be an expression, a list of them, or a dict of expressions or Python "
            "functions by name, such as {'ratio': lambda q: q['a'] / q['b']}."
        )
    callables = [_as_function(each, labels) for each in functions.values()]
    needs = []
    for name, function in zip(functions, callables, strict=True):
        with np.errstate(all="ignore"):
            trial = function(EstimatesByLabel(labels, lambda at: np.ones(1)))
        if not isinstance(trial, DualNumber) or np.shape(trial.value) != (1,):
            raise MixarrayError(
                f"{name!r} must be one number that depends on the estimates. "
                "A label that is a number goes in backticks, as in `2` - `1`."
            )
        needs.append(trial.slopes)
    used = sorted(set().union(*needs))
    depends = np.array([[at in slopes for at in used] for slopes in needs])
    smooth = SmoothFunctions(labels.dim, list(functions), used, depends, callables, labels)
    shown = {name: f if isinstance(f, str) else "a function" for name, f in functions.items()}
    call = describe_call("derive", shown, across=across, independent=independent)
    return delta_method(data, smooth, call)


def _as_function(function: object, labels: DimLabels) -> Callable[[EstimatesByLabel], DualNumber]:
    if callable(function):
        return function
    if not isinstance(function, str):
        raise MixarrayError(
            f"{function!r} is neither an expression nor a function. Weights go to mx.contrast."
        )
    return LabelExpression(function, labels)


def _along(
    estimates: EstimatesLike, across: Hashable | None, independent: bool
) -> tuple[xr.Dataset, DimLabels]:
    """The estimates or results, with what is said of their independence, and the labels to use."""
    check_choice("independent", independent, (True, False))
    pooled = is_pooled(estimates)
    data = estimates if isinstance(estimates, xr.Dataset) and pooled else as_estimates(estimates)
    if across is not None:
        data, across = with_dim(data, across, "across")
    elif independent and not pooled:
        raise MixarrayError(
            "independent=True is about the levels of a `by` variable. Give across=."
        )
    dim = ESTIMAND if across is None else across
    if independent:
        data = data.assign_attrs(
            independent_samples=[*as_list(data.attrs.get("independent_samples")), dim]
        )
    return data, DimLabels(data, dim)
