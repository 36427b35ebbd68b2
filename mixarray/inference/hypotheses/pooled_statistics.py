"""Tests pooled from a user's own log-likelihoods or chi-square statistics."""

from collections.abc import Mapping
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mixarray.core.arguments import check_choice
from mixarray.core.dims import IMPLICATE, IMPLICATE_DIMS, implicate_counts, implicate_dims
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import Flag, flag_where
from mixarray.core.provenance import describe_call
from mixarray.core.rules import Rule, RuleName, resolve_rule, resolve_size_ratio
from mixarray.inference.hypotheses.f_reference import (
    LONG_NAMES,
    OUTPUTS,
    DfMethod,
    Forms,
    FReference,
    check_df_method,
    with_counts,
)
from mixarray.inference.pool.cell_blocks import Input, over_cells
from mixarray.inference.pool.estimate_datasets import (
    aligned,
    joined_flags,
    result_dataset,
    stage_dims,
)
from mixarray.kernels.inference.t_and_f import f_tail

LikelihoodMethod = Literal["pooled", "stacked"]
# A difference of log-likelihoods below this share of their size is rounding, and counts as 0.
_ROUNDING = 1e-12


def pool_likelihoods(
    likelihoods: xr.Dataset | Mapping[str, ArrayLike],
    k: int | xr.DataArray,
    *,
    rule: RuleName | None = None,
    method: LikelihoodMethod = "pooled",
    df_method: DfMethod | None = None,
    size_ratio: float | None = None,
) -> xr.Dataset:
    """The likelihood-ratio test of two nested models, from their log-likelihoods.

    Average 2(full − null) over the implicates at each one's own estimates (l̄), at the nest means
    of the estimates (L̄m; l̄ for one stage) and at their grand mean (L̄). Then

        b = m(L̄m − L̄)/(k(m−1))      w = n(l̄ − L̄m)/(k(n−1))      S = L̄ / [k(cu + cb·b + cw·w)]

    is referred to F(k, df2) as in `wald_test` (Meng and Rubin 1992; Kinney 2007). A negative L̄, b
    or w is raised to 0 and flagged `clipped`. Population rules have no such test.

    Args:
        likelihoods: Log-likelihoods over [`nest`,] `implicate` and any other dims, as a Dataset or
            a dict of lists. `full` and `null` are at each implicate's own estimates, and
            `full_pooled` and `null_pooled` at the grand mean. Two-stage data adds `full_nest` and
            `null_nest`. `flag` and `df_complete` are used if they are there.
        k: The number of parameters that the null model fixes; a DataArray if cells differ.
        rule: The combining rule, if `likelihoods.attrs` does not name it.
        method: "pooled", or "stacked" for the rule `missing` (Chan and Meng 2022). That takes
            `full_stacked` and `null_stacked` in place of the pooled pair: the maxima for all
            implicates stacked, with no implicate dim and not divided by m.
        df_method: As for `wald_test`, but the default is "moment", or
            "satterthwaite" for "stacked".
        size_ratio: s, the synthetic size over the original size, for `simple` and `frameless`.

    Returns:
        A Dataset over the cells, with `statistic`, `df1`, `df2`, `p_value`, `riv` and `flag`.

    >>> import mixarray as mx
    >>> values = {"full": [-100.0, -98.0, -103.0], "null": [-105.0, -104.0, -107.0]}
    >>> values |= {"full_pooled": [-100.5, -98.2, -103.6], "null_pooled": [-105.1, -104.1, -107.2]}
    >>> round(float(mx.pool_likelihoods(values, 2, rule="missing").statistic), 4)
    2.9375
    """
    check_choice("method", method, LikelihoodMethod)
    data = _as_dataset(likelihoods, "likelihoods")
    found = resolve_rule(data, rule)
    check_likelihood_rule(found, method)
    if df_method is None:
        df_method = "satterthwaite" if method == "stacked" else "moment"
    # The mean of one data set's estimates is those estimates.
    places = ("",) if found.complete else likelihood_places(found, method)
    names = [model + place for place in places for model in ("full", "null")]
    return _test_from_places(
        data, names, k, found, df_method, size_ratio, function="pool_likelihoods", method=method
    )


def _test_from_places(
    data: xr.Dataset,
    names: list[str],
    k: int | xr.DataArray,
    rule: Rule,
    df_method: DfMethod,
    size_ratio: float | None,
    *,
    function: str,
    method: str,
) -> xr.Dataset:
    """The test from log-likelihoods or Wald statistics, at each implicate's and mean estimates."""
    check_df_method(df_method, rule, "df_complete" in data)
    if lacking := [name for name in names if name not in data]:
        what = "statistics" if "statistic" in names else "log-likelihoods"
        raise MixarrayError(
            f"The {method} test under {rule.name!r} needs the {what} {listing(names)}, "
            f"and these lack {listing(lacking)}."
        )
    for name in names:
        wanted = () if name.endswith("_stacked") else implicate_dims(data)
        if implicate_dims(data[name]) != wanted:
            raise MixarrayError(
                f"{name!r} must have "
                + ("a value for each implicate." if wanted else "one value for all implicates.")
            )
    inputs = _inputs(data, names, k)
    if df_method in ("adjusted", "small_sample"):
        inputs["df_complete"] = (data.variables["df_complete"], stage_dims(data))
    ratio = resolve_size_ratio(data, rule, size_ratio)
    reference = FReference(rule, implicate_counts(data), ratio, df_method, model_based=True)
    variables = with_counts(over_cells(partial(_places_step, reference), inputs, OUTPUTS), data)
    call = describe_call(function, rule=rule.name, method=method, df_method=df_method)
    return result_dataset(
        data, variables, LONG_NAMES, rule, call, method=method, df_method=df_method
    )


def likelihood_places(rule: Rule, method: LikelihoodMethod) -> tuple[str, ...]:
    """The endings of the log-likelihoods' names, for the estimates at which they are taken."""
    return ("", f"_{method}", "_nest") if rule.two_stage else ("", f"_{method}")


def check_likelihood_rule(rule: Rule, method: str) -> None:
    if rule.population:
        raise MixarrayError(
            f"There is no likelihood-ratio test under {rule.name!r}, as a census has no sampling "
            "distribution. Use mx.wald_test."
        )
    if method == "stacked" and not rule.is_rubins:
        raise MixarrayError(
            f"The stacked test is derived for the rule 'missing' only, not {rule.name!r}. "
            "Use method='pooled'."
        )


def pool_chi_square(
    statistics: ArrayLike | xr.DataArray | xr.Dataset | Mapping[str, ArrayLike],
    k: int | xr.DataArray,
    *,
    rule: RuleName | None = None,
    df_method: DfMethod | None = None,
    size_ratio: float | None = None,
) -> xr.Dataset:
    """Pool the implicates' chi-square statistics d into one F test.

    If you can, also give each implicate's Wald statistic at the mean estimate, which is (Q̄ −
    Q₀)'U⁻¹(Q̄ − Q₀) with that implicate's own covariance U. The test is then that of
    `pool_likelihoods`, with Wald statistics in place of likelihood ratios, and holds under every
    rule for a sample (Reiter 2005, 35; Kinney 2007, 2.31).

    From d alone, there is a test only for the rule `missing`:

        r = (1 + 1/m)·var(√d)        F = [mean(d)/k − r(m+1)/(m−1)] / (1 + r)

    on k and k^(−3/m)(m−1)(1 + 1/r)² degrees of freedom (Li, Meng, Raghunathan and Rubin 1991). It
    is rough: prefer `wald_test` where there are covariances. A negative F is raised to 0 and
    flagged `clipped`.

    Args:
        statistics: A list, a DataArray over `implicate` and any other dims, or a Dataset with
            such a variable `statistic`. A Dataset or dict may add `statistic_pooled`, at the mean
            of all estimates, and for two stages `statistic_nest`, at the nest's mean.
        k: The degrees of freedom of each statistic; a DataArray if cells differ.
        rule: The combining rule, if the attributes do not name it.
        df_method, size_ratio: As for `pool_likelihoods`, with `statistic_pooled`.

    Returns:
        A Dataset over the cells, with `statistic`, `df1`, `df2`, `p_value`, `riv` and `flag`.

    >>> import mixarray as mx
    >>> test = mx.pool_chi_square([9.0, 12.5, 10.1, 14.2, 8.7], 3, rule="missing")
    >>> round(float(test.statistic), 3), round(float(test.p_value), 3)
    (2.962, 0.035)
    """
    if isinstance(statistics, xr.DataArray):
        statistics = xr.Dataset({"statistic": statistics}, attrs=statistics.attrs)
    elif not isinstance(statistics, xr.Dataset | Mapping):
        statistics = {"statistic": statistics}
    data = _as_dataset(statistics, "statistics")
    found = resolve_rule(data, rule)
    if "statistic_pooled" in data and not found.population:
        names = [f"statistic{place}" for place in likelihood_places(found, "pooled")]
        return _test_from_places(
            data,
            names,
            k,
            found,
            df_method or "moment",
            size_ratio,
            function="pool_chi_square",
            method="wald",
        )
    if not (found.is_rubins or found.complete):
        others = "" if found.population else " or mx.pool_likelihoods, or add `statistic_pooled`"
        raise MixarrayError(
            f"Chi-square statistics alone can be pooled under the rule 'missing' only, not "
            f"{found.name!r}. Use mx.wald_test{others}."
        )
    if df_method is not None or size_ratio is not None:
        raise MixarrayError("df_method and size_ratio need `statistic_pooled`. Leave them out.")
    if "statistic" not in data or not (found.complete or IMPLICATE in data["statistic"].dims):
        raise MixarrayError(f"statistics needs a variable 'statistic' over {IMPLICATE!r}.")
    variables = over_cells(_chi_square_step, _inputs(data, ["statistic"], k), OUTPUTS)
    variables = with_counts(variables, data)
    call = describe_call("pool_chi_square", rule=found.name)
    return result_dataset(data, variables, LONG_NAMES, found, call, method="chi_square")


def _as_dataset(values: xr.Dataset | Mapping[str, ArrayLike], argument: str) -> xr.Dataset:
    """Plain lists lie over `implicate`, and lists of lists over `nest` and `implicate`."""
    if isinstance(values, xr.Dataset):
        return values

    def labelled(value: ArrayLike) -> xr.DataArray | xr.Variable:
        if isinstance(value, xr.DataArray):
            return value
        array = np.asarray(value, float)
        return xr.Variable(IMPLICATE_DIMS[2 - array.ndim :], array)

    try:
        return xr.Dataset({name: labelled(value) for name, value in values.items()})
    except (AttributeError, TypeError, ValueError) as error:
        raise MixarrayError(
            f"Cannot read {argument} ({error}). Give a Dataset, or by name one number for each "
            "implicate in lists of equal length; for two stages, a list of such lists."
        ) from error


def _inputs(data: xr.Dataset, names: list[str], k: object) -> dict[str, Input]:
    for name in names:
        if data[name].dtype.kind not in "iuf":
            raise MixarrayError(f"{name!r} must hold real numbers, not {data[name].dtype}.")
    if isinstance(k, xr.DataArray) and not implicate_dims(k):
        count = aligned(k, data, "k")
    elif isinstance(k, int | float | np.number) and k >= 1 and float(k).is_integer():
        count = xr.Variable((), k)
    else:
        raise MixarrayError(
            f"k is the number of parameters tested: a whole number from 1, or a DataArray of them "
            f"with no implicate dim. It cannot be {k!r}."
        )
    used = [*names, "flag"] if "flag" in data else names
    return {name: (data.variables[name], stage_dims(data)) for name in used} | {"k": (count, ())}


def _problems(values: list[np.ndarray], k: np.ndarray) -> np.ndarray:
    """Flags for cells whose values are not all finite, or that test nothing."""
    flat = np.concatenate([each.reshape(len(each), -1) for each in values], 1)
    absent = np.isnan(flat)
    flag = flag_where(absent.all(1), Flag.EMPTY)
    flag |= flag_where(absent.any(1) & ~absent.all(1), Flag.ABSENT_IN_SOME)
    return (
        flag
        | flag_where(np.isinf(flat).any(1), Flag.NOT_FINITE)
        | flag_where(~(k > 0), Flag.TOO_FEW)
    )


def _places_step(
    reference: FReference,
    k: np.ndarray,
    flag: np.ndarray | None = None,
    df_complete: np.ndarray | None = None,
    **values: np.ndarray,
) -> dict[str, np.ndarray]:
    m, n = reference.counts
    problems = _problems(list(values.values()), k)

    def ratio(place: str) -> np.ndarray:
        statistic = values.get(f"statistic{place}")
        if statistic is None:
            statistic = 2 * (values[f"full{place}"].astype(float) - values[f"null{place}"])
        return np.where(problems == 0, statistic.mean((1, 2), float), np.nan)

    own = ratio("")
    nests = ratio("_nest") if reference.rule.two_stage else own
    grand = ratio("_stacked") / m if "full_stacked" in values else own
    grand = ratio("_pooled") if {"full_pooled", "statistic_pooled"} & {*values} else grand
    _, cb, cw = reference.rule.coefficients(m, n)
    parts = np.array([grand, (nests - grand) * (cb != 0), (own - nests) * (cw != 0)])
    size = abs(values["null" if "null" in values else "statistic"]).mean((1, 2))
    parts[abs(parts) <= _ROUNDING * size] = 0
    raised = problems | flag_where((parts < 0).any(0), Flag.CLIPPED)
    form, between, within = np.maximum(parts, 0)
    forms = Forms(
        form,
        between * m / (k * max(m - 1, 1)),
        within * n / (k * max(n - 1, 1)),
        raised if flag is None else raised | joined_flags(flag),
        np.inf if df_complete is None else df_complete.mean((1, 2), float),
    )
    return reference.test(forms, k)


def _chi_square_step(
    statistic: np.ndarray, k: np.ndarray, flag: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    m, k = statistic.shape[1], k.astype(float)
    raised = _problems([statistic], k)
    d = np.where(raised[:, None] == 0, statistic[:, :, 0].astype(float), np.nan)
    root = np.sqrt(np.maximum(d, 0))
    between_df = max(m - 1, 1)
    riv = (m + 1) / between_df * (root - root[:, :1]).var(1)
    f = (np.maximum(d, 0).mean(1) / k - riv * (m + 1) / between_df) / (1 + riv)
    raised |= flag_where((f < 0) | (d < 0).any(1), Flag.CLIPPED)
    f, df2 = np.maximum(f, 0), k ** (-3 / m) * between_df * (1 + 1 / riv) ** 2
    raised = raised if flag is None else raised | joined_flags(flag)
    values = (f, k, df2, f_tail(f, k, df2), riv, raised)
    return dict(zip(OUTPUTS, values, strict=True))
