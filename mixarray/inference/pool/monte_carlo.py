"""How much pooled results owe to chance in the imputation, and how many implicates would do."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Unpack

import numpy as np
import xarray as xr

from mixarray.core.errors import MixarrayError
from mixarray.core.flags import Flag, flag_where
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import RuleName
from mixarray.inference.pool import pooling
from mixarray.inference.pool.cell_blocks import Input, over_cells
from mixarray.inference.pool.estimate_datasets import (
    RESYNTHESIZED,
    EstimatesLike,
    as_estimates,
    result_dataset,
)
from mixarray.inference.pool.pool_step import PoolKeywords, PoolSettings, PoolStep, prepare_pooling

_JACKKNIFED = ("std_error", "lower", "upper", "statistic", "p_value", "fmi")
_ERROR_NAMES = {
    f"{name}_mce": f"Monte Carlo error of the {pooling.LONG_NAMES[name]}"
    for name in ("estimate", *_JACKKNIFED)
}
_NEEDED_NAMES = {
    "needed": "implicates, or nests, needed if the variances are as estimated",
    "needed_upper": "the same, allowing for the uncertainty of the between-variance",
}
_MOST_DOUBLINGS = 40


@keeps_origin
def monte_carlo_error(
    estimates: EstimatesLike,
    *,
    rule: RuleName | None = None,
    level: float = 0.95,
    **options: Unpack[PoolKeywords],
) -> xr.Dataset:
    """How far each pooled result would move if the same data were imputed again.

    `estimate_mce` is √(B/m). The errors of `std_error`, `lower`, `upper`, `statistic`, `p_value`
    and `fmi` come from the jackknife, which pools m times with one implicate or nest left out:
    √[(m−1)/m · Σ(θ₍ᵢ₎ − θ₍.₎)²]. That needs m ≥ 3; with fewer they are NaN and flagged `too_few`.

    Args:
        estimates: As for `pool`.
        rule: The combining rule, if `estimates.attrs` does not name it.
        level, options: Those of `pool`, such as `transform`.

    Returns:
        A Dataset over the cells, with those seven errors, each named with `_mce`, and `flag`.

    >>> import mixarray as mx, xarray as xr
    >>> values = [9.0, 11.0, 9.0, 11.0, 10.0]
    >>> estimates = xr.Dataset({"estimate": ("implicate", values), "variance": 3.0})
    >>> round(float(mx.monte_carlo_error(estimates, rule="missing").estimate_mce), 3)
    0.447
    """
    estimates = as_estimates(estimates)
    step, inputs = _prepared(estimates, rule, PoolSettings.of(level, options))
    variables = over_cells(_JackknifeStep(step), inputs, {n: {} for n in (*_ERROR_NAMES, "flag")})
    call = describe_call("monte_carlo_error", rule=step.rule.name, **step.settings.changed())
    return result_dataset(estimates, variables, _ERROR_NAMES, step.rule, call, level=level)


@keeps_origin
def implicates_needed(
    estimates: EstimatesLike,
    *,
    std_error_cv: float | None = None,
    estimate_mce: float | None = None,
    rule: RuleName | None = None,
    level: float = 0.95,
    **options: Unpack[PoolKeywords],
) -> xr.Dataset:
    """The smallest m that gives a stated precision, judged from a pilot set of implicates.

    Imputing again changes the standard error by a coefficient of variation of 1/√(2ν), with the
    rule's large-sample ν at m. For `missing` that is the quadratic rule of von Hippel (2020),
    m = 1 + ½(λ/cv)², with λ the share of T due to B. It changes the estimate by √(B/m).

    `needed` takes the pilot's variances Ū, B and W̄ at face value. A small pilot estimates B
    poorly, so `needed_upper` is the largest m over B's confidence interval. Where the total
    variance would not stay positive, an answer is infinite, and the cell is flagged if that is
    `needed`. With two stages, m counts nests of the present size.

    Args:
        estimates: As for `pool`.
        std_error_cv: The largest coefficient of variation of the standard error. It is 0.05 if
            neither precision is stated.
        estimate_mce: The largest Monte Carlo error of the estimate, in its own units.
        rule: The combining rule, if `estimates.attrs` does not name it.
        level: The coverage of B's interval.
        options: Those of `pool`.

    Returns:
        A Dataset over the cells, with `needed`, `needed_upper` and `flag`.

    >>> import mixarray as mx, xarray as xr
    >>> estimates = xr.Dataset({"estimate": ("implicate", [9.0, 10.0, 11.0]), "variance": 3.0})
    >>> float(mx.implicates_needed(estimates, std_error_cv=0.05, rule="missing").needed)
    15.0
    """
    estimates = as_estimates(estimates)
    step, inputs = _prepared(estimates, rule, PoolSettings.of(level, options))
    if std_error_cv is None and estimate_mce is None:
        std_error_cv = 0.05
    for name, value, most in (
        ("std_error_cv", std_error_cv, 1),
        ("estimate_mce", estimate_mce, math.inf),
    ):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < most):
            bound = "between 0 and 1, such as 0.05" if most == 1 else "above 0"
            raise MixarrayError(f"{name} must be a number {bound}, not {value!r}.")
    if step.counts[0] < 2:
        raise MixarrayError("A pilot needs at least 2 implicates, to show how much they differ.")
    needed = _NeededStep(step, std_error_cv, estimate_mce)
    variables = over_cells(needed, inputs, {name: {} for name in (*_NEEDED_NAMES, "flag")})
    stated = {"std_error_cv": std_error_cv, "estimate_mce": estimate_mce}
    call = describe_call(
        "implicates_needed", **stated, rule=step.rule.name, **step.settings.changed()
    )
    return result_dataset(estimates, variables, _NEEDED_NAMES, step.rule, call, level=level)


def _prepared(
    estimates: xr.Dataset, rule: str | None, settings: PoolSettings
) -> tuple[PoolStep, dict[str, Input]]:
    # A stacked estimate does not move when an implicate is left out; the mean stands in for it.
    estimates = estimates.drop_vars(["stacked_estimate", "srs_variance"], errors="ignore")
    if RESYNTHESIZED in estimates:
        raise MixarrayError(
            "Monte Carlo errors are those of the rule's own T. Leave the re-syntheses out, with "
            f".drop_vars({RESYNTHESIZED!r})."
        )
    step, inputs = prepare_pooling(estimates, rule, settings)
    if step.rule.complete:
        raise MixarrayError(
            "One complete data set has no Monte Carlo error, and needs no implicates. "
            "Pass the estimates of a pilot set of implicates."
        )
    return step, inputs


@dataclass(frozen=True)
class _JackknifeStep:
    pooling: PoolStep

    def __call__(self, **blocks: np.ndarray) -> dict[str, np.ndarray]:
        pooled, (m, n) = self.pooling(**blocks), self.pooling.counts
        absent = np.isnan(np.broadcast_to(blocks["estimate"], (len(pooled["flag"]), m, n))).all(2)
        count = m - absent.sum(1)
        fewer = replace(self.pooling, counts=(m - 1, n))
        sums = np.zeros((2, len(_JACKKNIFED), len(count)))
        flag = pooled["flag"] | flag_where((count < 3) & (count > 0), Flag.TOO_FEW)
        for left_out in range(m if m > 2 else 0):
            again = fewer(
                **{
                    name: np.delete(a, left_out, 1) if a.ndim >= 3 and a.shape[1] > 1 else a
                    for name, a in blocks.items()
                }
            )
            flag |= again["flag"]
            change = np.array([again[name] - pooled[name] for name in _JACKKNIFED])
            sums += np.where(absent[:, left_out], 0, [change, change * change])
        spread = np.maximum(sums[1] - sums[0] ** 2 / count, 0) * (count - 1) / count
        errors = [pooled["between_variance"] / count, *np.where(count > 2, spread, np.nan)]
        return dict(zip(_ERROR_NAMES, np.sqrt(errors), strict=True), flag=flag)


@dataclass(frozen=True)
class _NeededStep:
    pooling: PoolStep
    std_error_cv: float | None
    estimate_mce: float | None

    def __call__(self, **blocks: np.ndarray) -> dict[str, np.ndarray]:
        from scipy.special import chdtri

        pooled, (m, n) = self.pooling(**blocks), self.pooling.counts
        u, b = pooled["sampling_variance"], pooled["between_variance"]
        w = pooled["within_nest_variance"] if n > 1 else np.zeros(len(b))
        tail = (1 - self.pooling.settings.level) / 2
        ends = [self._needed(u, b * (m - 1) / chdtri(m - 1, p), w) for p in (tail, 1 - tail)]
        needed = self._needed(u, b, w)
        return {
            "needed": needed,
            "needed_upper": np.max([needed, *ends], 0),
            "flag": pooled["flag"] | flag_where(np.isinf(needed), Flag.NEGATIVE_VARIANCE),
        }

    def _needed(self, u: np.ndarray, b: np.ndarray, w: np.ndarray) -> np.ndarray:
        policy, n = self.pooling.policy, self.pooling.counts[1]
        needed = np.full(len(b), 2.0 if policy.cb or policy.cb_slope else 1.0)
        if self.estimate_mce is not None:
            needed = np.maximum(needed, np.ceil(b / self.estimate_mce**2 - 1e-9))
        if (cv := self.std_error_cv) is not None and (policy.cb or policy.cb_slope):

            def suffices(m: np.ndarray) -> np.ndarray:
                tb, tw = (
                    (policy.cb + policy.cb_slope / m) * b,
                    (policy.cw + policy.cw_slope / n) * w,
                )
                total = (policy.cu + policy.cu_slope / m) * u + tb + tw
                spread = tb * tb / (m - 1) + tw * tw / (m * max(n - 1, 1))
                return (total >= 0) & (spread <= 2 * (cv * total) ** 2 * (1 + 1e-12))

            needed = np.maximum(needed, _least(suffices, len(b)))
        return np.where(np.isnan(u + b + w), np.nan, needed)


def _least(suffices: Callable[[np.ndarray], np.ndarray], cells: int) -> np.ndarray:
    """The least whole m ≥ 2 that suffices in each cell, by bisection; infinite if none does."""
    too_few = np.ones(cells)
    for power in reversed(range(_MOST_DOUBLINGS)):
        trial = too_few + 2.0**power
        too_few = np.where(suffices(trial), too_few, trial)
    return np.where(too_few < 2.0**_MOST_DOUBLINGS, too_few + 1, np.inf)
