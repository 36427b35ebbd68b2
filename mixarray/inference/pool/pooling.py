"""`pool` and `tabulate`: one estimate, interval and p-value from those of all implicates."""

from functools import partial
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_list, check_choice
from mixarray.core.call_text import NamedTexts
from mixarray.core.dims import ESTIMAND, ESTIMAND2, is_lazy
from mixarray.core.flags import Flag
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import RuleName, resolve_rule
from mixarray.core.units import units_of, with_units
from mixarray.estimation.designs.design import Design
from mixarray.inference.pool.cell_blocks import over_cells
from mixarray.inference.pool.estimate_datasets import (
    RESYNTHESIZED,
    EstimatesLike,
    as_estimates,
    result_dataset,
)
from mixarray.inference.pool.multiple_testing import ADJUSTMENTS, Adjustment, adjusted_p_values
from mixarray.inference.pool.pool_step import (
    Incomplete,
    IntervalMethod,
    Negative,
    PoolKeywords,
    PoolSettings,
    PoolStep,
    prepare_pooling,
)
from mixarray.inference.pool.pooling_scales import Transform
from mixarray.inference.pool.resynthesized_estimates import (
    check_resynthesis_rule,
    checked_resyntheses,
    with_resynthesized,
)
from mixarray.inference.pool.total_covariance import total_covariance
from mixarray.io.read.intake import as_dataset

LONG_NAMES = {
    "estimate": "pooled estimate",
    "std_error": "standard error",
    "df": "degrees of freedom",
    "lower": "lower confidence limit",
    "upper": "upper confidence limit",
    "statistic": "t statistic against 0",
    "p_value": "two-sided p-value",
    "p_adjusted": "p-value adjusted for the number of tests",
    "total_variance": "total variance T",
    "sampling_variance": "mean sampling variance",
    "between_variance": "variance between implicates, or between nest means",
    "within_nest_variance": "mean variance within nests",
    "riv": "relative increase in variance",
    "fmi": "fraction of missing information",
    "n": "observations, averaged over implicates",
    "design_effect": "sampling variance over that of a simple random sample",
    "cv": "coefficient of variation",
    "total_covariance": "pooled covariance matrix T",
}


@keeps_origin
def pool(
    estimates: EstimatesLike,
    *,
    rule: RuleName | None = None,
    level: float = 0.95,
    negative: Negative = "conservative",
    df_floor: bool = False,
    incomplete: Incomplete = "nan",
    size_ratio: float | None = None,
    transform: Transform | None = None,
    fisher_z: bool = True,
    logit_shares: bool = False,
    interval: IntervalMethod = "t",
    cv: bool = False,
    covariance: bool = False,
    adjust: Adjustment | None = None,
    resynthesized: EstimatesLike | None = None,
) -> xr.Dataset:
    """Combine the estimates of all implicates, for every cell at once.

    Let Q̄ be the mean of the estimates and Ū the mean of their variances. With m nests of n
    implicates, B is the variance of the nest means and W̄ the mean variance within nests. With one
    stage, B is the variance of the m estimates and there is no W̄. The combining rule sets the
    coefficients cu, cb and cw of the total variance T and its degrees of freedom ν:

        T = cu·Ū + cb·B + cw·W̄        ν = T² / [(cb·B)²/(m−1) + (cw·W̄)²/(m(n−1))]

    The interval is Q̄ ± t(ν)·√T (Rubin 1987; Kinney 2007). For example, the rule `missing` has T =
    Ū + (1 + 1/m)·B. Where cu = 1, estimates that carry `df_complete` get the small-sample ν of
    Barnard and Rubin (1999). Rules other than `missing` use it only up to 300 degrees of freedom.
    Under `complete`, T = U and ν is `df_complete`.

    Args:
        estimates: `estimate` and `variance` (or `covariance`) over [`nest`,] `implicate` and any
            other dims. Lazy estimates give a lazy result. A DataFrame with a row for each
            implicate and estimand works too, as does a list of fits for `from_fits`.
        rule: The combining rule, if `estimates.attrs` does not name it.
        level: The coverage of the intervals.
        negative: For T ≤ 0, "conservative" drops the negative term (under `full`, T = s·Ū), and
            "nan" gives no standard error. The cell is flagged either way.
        df_floor: Raise ν to m − 1 in cells flagged `low_df`. Such intervals cover too seldom.
        incomplete: What to do if only some implicates have an estimate. "nan" gives no result, and
            "available" pools those that have one. The cell is flagged either way.
        size_ratio: s, the synthetic size over the original size, for fully synthetic data.
        transform: "exp", "expit" or "tanh", applied after pooling, as for odds ratios. Variances
            follow by the delta method, and the p-value is that of the untransformed estimate.
        fisher_z: Pool estimands whose `kind` is correlation or r_squared on Fisher's z scale.
        logit_shares: Form the intervals of shares on the logit scale, so they stay within [0, 1].
        interval: "posterior" takes the limits and p-values from the mixture of N(Q̄, T) over the
            possible values of B and W̄ (after Si and Reiter 2011). Use it under a rule with a
            negative term. `std_error` and `df` stay as they are.
            "korn_graubard" gives shares the interval of Korn and Graubard (1998), which has a
            width at 0 and 1 too. Other estimands keep the t interval.
        cv: Add `cv`, the standard error over the size of the estimate.
        covariance: Add `total_covariance`, the matrix T over `estimand` and `estimand2`.
        adjust: "holm", "bonferroni" or "fdr" (Benjamini and Hochberg 1995) adds `p_adjusted`, for
            the family of all cells that have a p-value.
        resynthesized: For a synthetic census, the same estimates from the result of
            `resynthesize`. T is then the mean square of their errors, on m degrees of freedom.

    Returns:
        A Dataset over the cells and estimands, with `estimate`, `std_error`, `df`, `lower`,
        `upper`, `statistic`, `p_value`, the variances T, Ū, B and W̄, `riv`, `fmi`, `n` and `flag`.

    >>> import mixarray as mx, xarray as xr
    >>> estimates = xr.Dataset(
    ...     {"estimate": ("implicate", [9.0, 10.0, 11.0]), "variance": ("implicate", [2.0] * 3)}
    ... )
    >>> pooled = mx.pool(estimates, rule="missing")
    >>> [round(float(pooled[name]), 3) for name in ("estimate", "total_variance", "df")]
    [10.0, 3.333, 12.5]
    """
    settings = PoolSettings(
        level=level,
        negative=negative,
        df_floor=df_floor,
        incomplete=incomplete,
        size_ratio=size_ratio,
        transform=transform,
        fisher_z=fisher_z,
        logit_shares=logit_shares,
        interval=interval,
        cv=cv,
    )
    check_choice("covariance", covariance or False, (True, False))
    check_choice("adjust", adjust, ADJUSTMENTS)
    estimates = as_estimates(estimates)
    if resynthesized is not None:
        check_resynthesis_rule(resolve_rule(estimates, rule))
        estimates = with_resynthesized(estimates, resynthesized)
    step, inputs = prepare_pooling(estimates, rule, settings)
    optional = {
        "within_nest_variance": step.rule.two_stage,
        "design_effect": "srs_variance" in inputs and not step.rule.population,
        "cv": cv,
        "p_adjusted": False,
        "total_covariance": False,
    }
    names = [name for name in (*LONG_NAMES, "flag") if optional.get(name, True)]
    variables = over_cells(step, inputs, {name: {} for name in names})
    if adjust:
        variables["p_adjusted"] = adjusted_p_values(variables["p_value"], adjust)
        variables = {name: variables[name] for name in (*LONG_NAMES, "flag") if name in variables}
    if covariance:
        variables["total_covariance"] = total_covariance(estimates, step, inputs)
        estimates = estimates.drop_dims(ESTIMAND2, errors="ignore")
        if ESTIMAND in estimates.coords:
            estimates = estimates.assign_coords({ESTIMAND2: estimates[ESTIMAND].values})

    options = {"level": level} | settings.changed()
    call = describe_call("pool", rule=step.rule.name, **options, adjust=adjust)
    attrs = {
        "level": float(level),
        "size_ratio": step.size_ratio if step.rule.uses_size_ratio else None,
        "transform": transform,
        "interval": None if interval == "t" else interval,
        "adjust": adjust,
        "method": "resynthesis" if RESYNTHESIZED in inputs else None,
        "independent_samples": estimates.attrs.get("independent_samples"),
    }
    attrs = {name: value for name, value in attrs.items() if value is not None}
    advice = _advice(estimates, step, variables["flag"])
    result = result_dataset(estimates, variables, LONG_NAMES, step.rule, call, advice, **attrs)
    return with_units(result, {} if transform else units_of(estimates))


def tabulate(
    data: xr.Dataset,
    estimands: NamedTexts,
    *,
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    rule: RuleName | None = None,
    level: float = 0.95,
    cells: Literal["dense", "observed"] = "dense",
    margins: bool = False,
    stacked: bool = False,
    design_effect: bool = False,
    covariance: bool = False,
    adjust: Adjustment | None = None,
    resynthesized: xr.Dataset | None = None,
    **pooling: Unpack[PoolKeywords],
) -> xr.Dataset:
    """Pooled estimates, standard errors and intervals for every estimand in every cell.

    It runs `estimate` within each implicate, and then `pool`. The pooled estimate is the mean of
    the implicates' estimates. Under the rule `missing`, its variance is Ū + (1 + 1/m)·B, for their
    mean variance Ū and the variance B between them (Rubin 1987). `pool` gives the other rules.

    Args:
        data: The implicates, or one ordinary data set under rule="complete".
        estimands, by, where, design, cells, margins, stacked, design_effect: As for `estimate`.
        rule, level, covariance, adjust: As for `pool`.
        resynthesized: For a synthetic census, the result of `resynthesize`, which makes the
            intervals hold the confidential value.
        pooling: The other options of `pool`: `negative`, `df_floor`, `incomplete`, `size_ratio`,
            `transform`, `fisher_z`, `logit_shares`, `interval` and `cv`.

    Returns:
        The results of `pool`, over the `by` variables and `estimand`.

    >>> import mixarray as mx, xarray as xr
    >>> x = [[1.0, 2, 6, 4], [1, 4, 8, 4]]
    >>> data = xr.Dataset({"x": (("implicate", "unit"), x), "g": ("unit", list("aabb"))})
    >>> table = mx.tabulate(data, "mean(x)", by="g", rule="missing").sel(estimand="mean(x)")
    >>> table.estimate.values, table.total_variance.values
    (array([2. , 5.5]), array([2.  , 3.25]))
    """
    # Imported here, so that pooling saved estimates does not load the estimators.
    from mixarray.estimation.estimands.estimate import estimate

    PoolSettings.of(level, pooling, *tabulate.__annotations__)
    check_choice("adjust", adjust, ADJUSTMENTS)
    check_choice("covariance", covariance or False, (True, False, *as_list(by)))
    data = as_dataset(data)
    if (name := resolve_rule(data, rule).name) != data.attrs.get("rule"):
        data = data.assign_attrs(rule=name)
    if resynthesized is not None:
        resynthesized = checked_resyntheses(data, resynthesized)
    estimated = partial(
        estimate,
        estimands=estimands,
        by=by,
        where=where,
        design=design,
        cells=cells,
        margins=margins,
    )
    estimates = estimated(
        data, covariance=bool(covariance), stacked=stacked, design_effect=design_effect
    )
    if resynthesized is not None:
        estimates = with_resynthesized(estimates, estimated(resynthesized))
    return pool(estimates, level=level, covariance=bool(covariance), adjust=adjust, **pooling)


def _advice(estimates: xr.Dataset, step: PoolStep, flag: xr.Variable) -> str:
    """The remedy for intervals that are known to be too narrow or too wide."""
    rule = step.rule
    if rule.population and rule.stages == ("partial",) and RESYNTHESIZED not in estimates:
        # Only a release of our own records the models that the remedy needs.
        if "synthesize(" not in str(estimates.attrs.get("history")):
            return ""
        return (
            "Intervals from a synthetic census are too narrow to hold the confidential value, "
            "unless its models condition on the estimand. Run mx.resynthesize (mixarray "
            "resynthesize), and pass the result as resynthesized= (--resynthesized)."
        )
    if not rule.has_negative_term or is_lazy(flag):
        return ""
    if not np.any(flag.values & (Flag.NEGATIVE_VARIANCE | Flag.LOW_DF).value):
        return ""
    if step.settings.interval == "posterior":
        return "Posterior limits and p-values hold in spite of negative_variance and low_df."
    return "For usable intervals in those cells, pass interval='posterior' (--interval posterior)."
