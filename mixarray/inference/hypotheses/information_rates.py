"""Rates of missing information, in all and by stage."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mixarray.core.dims import implicate_counts
from mixarray.core.errors import warn
from mixarray.core.flags import Flag, flag_where
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import Rule, RuleName, resolve_rule
from mixarray.inference.hypotheses.quadratic_forms import Hypothesis, hypothesis
from mixarray.inference.pool.cell_blocks import Step, over_cells
from mixarray.inference.pool.estimate_datasets import EstimatesLike, as_estimates, result_dataset
from mixarray.inference.pool.estimate_labels import Terms, term_positions
from mixarray.inference.pool.pool_step import PoolSettings, PoolStep, prepare_pooling

LONG_NAMES = {
    "riv": "relative increase in variance",
    "fmi": "fraction of missing information",
    "fmi_first": "fraction of information missing in the first stage",
    "fmi_second": "fraction of information missing or replaced in the second stage",
    "fmi_limit": "fraction of missing information with unlimited implicates",
    "fmi_first_limit": "fraction missing in the first stage with unlimited implicates",
    "fmi_second_limit": "fraction missing in the second stage, were the first stage known",
}


@keeps_origin
def information(
    estimates: EstimatesLike, *, rule: RuleName | None = None, joint: bool | Terms = False
) -> xr.Dataset:
    """How much of the information about each estimand is missing, or was replaced.

    The symbols are those of `pool`, with b = B/Ū and w = W̄/Ū. The relative increase in variance,
    `riv`, is r = cb·b + cw·w. The fraction of missing information, `fmi`, is (r + 2/(ν+3))/(1 + r)
    (Rubin 1987). `fmi_limit` is r/(1 + r) for unlimited implicates, at which synthesis costs
    nothing.

    Two-stage rules add the split of Kinney (2007, sections 2.4 and 2.6.4). `fmi_first` has
    r = cb·(b − w/n), and `fmi_second` is the rest of `fmi`. `fmi_first_limit` has r = b − w/n.
    `fmi_second_limit` is w/(1 + w) under `nested`, the rate were the first stage's values known, so
    the two limits do not add up. A negative b − w/n is raised to 0 and flagged `clipped`.

    The rates are NaN under rules whose cu is not 1, such as `full` and the population rules.

    Args:
        estimates: As for `pool`.
        rule: The combining rule, if `estimates.attrs` does not name it.
        joint: True for one set of rates for all estimands together, or the labels or formula
            terms to take together. Then b = tr(BŪ⁻¹)/k and w = tr(W̄Ū⁻¹)/k.

    Returns:
        A Dataset of these rates and `flag`, over the cells and, unless `joint`, the estimands.

    >>> import mixarray as mx, xarray as xr
    >>> estimates = xr.Dataset({"estimate": ("implicate", [9.0, 10.0, 11.0]), "variance": 3.0})
    >>> float(mx.information(estimates, rule="missing").fmi_limit)
    0.25
    """
    estimates = as_estimates(estimates)
    found = resolve_rule(estimates, rule)
    if not found.has_rates:
        warn(
            f"Rates of information are NaN under the rule {found.name!r}: they compare T with the "
            "sampling variance that it holds once, and this rule's T does not."
        )
    step: Step
    if joint is False or joint is None:
        pooling, inputs = prepare_pooling(estimates, found.name, PoolSettings())
        step = _EachStep(pooling)
    else:
        positions = term_positions(estimates, None if joint is True else joint)
        together, inputs = hypothesis(estimates, found, positions)
        step = _JointStep(together, found, implicate_counts(estimates))
    names = [name for name in LONG_NAMES if found.two_stage or name in ("riv", "fmi", "fmi_limit")]
    variables = over_cells(step, inputs, {name: {} for name in (*names, "flag")})
    call = describe_call("information", rule=found.name, joint=joint)
    return result_dataset(estimates, variables, LONG_NAMES, found, call)


def _share(part: np.ndarray, sampling: np.ndarray | float) -> np.ndarray:
    """part/(sampling + part), and 0 where both are."""
    return np.where((part == 0) & (sampling == 0), 0.0, part / (sampling + part))


def _fmi(share: np.ndarray, df: np.ndarray) -> np.ndarray:
    return share + (1 - share) * 2 / (df + 3)


def _by_stage(
    rates: dict[str, np.ndarray],
    u: np.ndarray | float,
    b: np.ndarray,
    w: np.ndarray,
    rule: Rule,
    counts: tuple[int, int],
) -> dict[str, np.ndarray]:
    """`rates` with the limits and the split, from the three variances."""
    m, n = counts
    _, cb, cw = rule.coefficients(m, n)
    w = w if n > 1 else np.zeros_like(b)
    lasting = rule.between[0] * b + cw * w
    rates["fmi_limit"] = _share(np.maximum(lasting, 0), u)
    if rule.within is not None:
        first = b - w / n if n > 1 else np.full_like(b, np.nan)
        rates["flag"] = rates["flag"] | flag_where(first < 0, Flag.CLIPPED)
        rates["flag"] |= flag_where(np.full(len(b), n == 1), Flag.TOO_FEW)
        first = np.maximum(first, 0)
        share = _share(cb * first, u)
        rates["fmi_first"] = _fmi(share, (m - 1) / share**2)
        rates["fmi_second"] = rates["fmi"] - rates["fmi_first"]
        rates["fmi_first_limit"] = _share(rule.between[0] * first, u)
        rates["fmi_second_limit"] = _share(rule.within[0] * w + 0 * b, u)
    if not rule.has_rates:
        rates |= {name: np.full(len(b), np.nan) for name in LONG_NAMES}
    rates["flag"] |= flag_where(rates["fmi"] < 0, Flag.NEGATIVE_FMI)
    return rates


@dataclass(frozen=True)
class _EachStep:
    pooling: PoolStep

    def __call__(self, **blocks: np.ndarray) -> dict[str, np.ndarray]:
        pooled = self.pooling(**blocks)
        u, b, w = (pooled[f"{part}_variance"] for part in ("sampling", "between", "within_nest"))
        return _by_stage(pooled, u, b, w, self.pooling.rule, self.pooling.counts)


@dataclass(frozen=True)
class _JointStep:
    together: Hypothesis
    rule: Rule
    counts: tuple[int, int]

    def __call__(self, **blocks: np.ndarray) -> dict[str, np.ndarray]:
        (forms, _), (m, n) = self.together.forms(**blocks), self.counts
        _, cb, cw = self.rule.coefficients(m, n)
        rb, rw = cb * forms.b, cw * forms.w
        negative = 1 + rb + rw <= 0
        rw = np.where(negative, 0, rw)
        total = 1 + rb + rw
        df = total**2 / (rb**2 / max(m - 1, 1) + rw**2 / max(m * (n - 1), 1))
        flag = forms.flag | flag_where(negative, Flag.NEGATIVE_VARIANCE)
        if not self.rule.complete:
            flag |= flag_where(np.asarray(forms.complete <= 0), Flag.TOO_FEW)
            # Barnard and Rubin's (1999) df, where `pool` would use them.
            complete = np.where(
                forms.complete <= self.rule.small_sample_limit, forms.complete, np.inf
            )
            observed = np.minimum(1 / total, 1) * complete * (1 - 2 / (complete + 3))
            df = np.where(complete > 0, 1 / (1 / df + 1 / observed), np.nan)
        rates = {"riv": rb + rw, "fmi": _fmi((rb + rw) / total, df), "flag": flag}
        return _by_stage(rates, 1.0, forms.b, forms.w, self.rule, self.counts)
