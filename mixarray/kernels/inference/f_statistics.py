"""The F statistic of a pooled test and its denominator degrees of freedom, cell by cell."""

import math
from typing import NamedTuple

import numpy as np

from mixarray.core.flags import Flag
from mixarray.kernels.compile import inline, kernel

_NEGATIVE_VARIANCE = Flag.NEGATIVE_VARIANCE.value
_NOT_FINITE = Flag.NOT_FINITE.value
_TOO_FEW = Flag.TOO_FEW.value

# The forms of df2. The last three use the complete-data degrees of freedom.
MOMENT, SATTERTHWAITE, LI, SMALL_SAMPLE, ADJUSTED_FOR_MODEL, ADJUSTED_FOR_DESIGN = range(6)


class FPolicy(NamedTuple):
    """The rule for m nests of n implicates, and the form of df2."""

    m: int
    n: int
    cu: float
    cb: float
    cw: float
    has_rates: bool
    fully_synthetic: bool
    df_form: int


@inline
def _large_sample_df(
    between: float, within: float, k: float, samples: float, policy: FPolicy
) -> float:
    """From the signed shares of rb and rw in cu + rb + rw."""
    m, n, count = policy.m, policy.n, k * samples
    between_df, within_df = count * max(m - 1, 1), count * m * (n - 1)
    # There are never fewer degrees of freedom within nests than between them.
    if policy.df_form == SATTERTHWAITE or not min(k, count) * (m - 1) > 4:
        spread = between * between / between_df + (within * within / within_df if n > 1 else 0.0)
        return (1 + 1 / k) / 2 / spread if policy.df_form == LI else 1 / spread
    excess = between / (between_df - 2)
    mean, spread = 1 + 2 * excess, (excess * between_df) ** 2 / (between_df - 4)
    if n > 1:
        excess = within / (within_df - 2)
        mean, spread = mean + 2 * excess, spread + (excess * within_df) ** 2 / (within_df - 4)
    return 4 + mean * mean / spread


@inline
def _small_sample_df(rb: float, t: float, complete: float) -> float:
    """Reiter (2007) with t = k(m − 1), and Barnard and Rubin (1999) where that is not defined."""
    a, v = rb * t / (t - 2), complete * (complete + 1) / (complete + 3)
    c1, c2 = v - 2 * (1 + a), v - 4 * (1 + a)
    if not (t > 4 and c2 > 0):
        return 1 / ((rb / (1 + rb)) ** 2 / t + (1 + rb) / v)
    series = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    series += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a * a * series / (t - 4))


@inline
def _df_of_mean(complete: float, ratio: float, scatter: float, k: float, policy: FPolicy) -> float:
    """The degrees of freedom of Ū, which exceed those of each U where the U differ.

    For a Wishart U, tr(Ū⁻¹U) has the variance 2k/d, and averaging removes the part that is seen
    between implicates, `scatter`. It can remove no more than is owed to the data that were drawn,
    which `ratio`, b + w, measures.
    """
    kept = 0.0 if policy.fully_synthetic else 1 / (1 + ratio) ** 2
    inverse = 1 / complete
    least = (kept + (1 - kept) / (policy.m * policy.n)) * inverse
    return 1 / np.maximum(inverse - scatter / (2 * k), least)


@kernel
def f_statistics(cells: np.ndarray, policy: FPolicy, out: np.ndarray, flags: np.ndarray) -> None:
    """Write the statistic and df2 into the rows of `out`, and add to `flags`.

    The rows of `cells` are the quadratic form over k, b, w, the complete-data df, the variance of
    tr(Ū⁻¹U), the factor for independent samples, and df1.
    """
    by_design = policy.df_form == ADJUSTED_FOR_DESIGN
    for at in range(len(flags)):
        form, b, w, complete = cells[0, at], cells[1, at], cells[2, at], cells[3, at]
        scatter, samples, k = cells[4, at], cells[5, at], cells[6, at]
        if math.isnan(complete):
            complete = np.inf
        elif policy.df_form >= SMALL_SAMPLE and complete <= (k - 1 if by_design else 0):
            flags[at] |= 0 if math.isnan(b) else _TOO_FEW
            complete = np.nan
        factor = 1.0
        if by_design:
            complete = _df_of_mean(complete, b + w, scatter, k, policy)
            factor = 1 - (k - 1) / complete
        rb, rw = factor * (policy.cb * b), factor * (policy.cw * w)
        total = policy.cu + rb + rw
        if not 0 < total < np.inf:
            flags[at] |= _NEGATIVE_VARIANCE if total <= 0 else 0
            flags[at] |= _NOT_FINITE if math.isinf(total) else 0
            out[0, at] = out[1, at] = np.nan
            continue
        share = 1 / total
        df2 = _large_sample_df(rb * share, rw * share, k, samples, policy)
        if policy.df_form == SMALL_SAMPLE and complete != np.inf:
            df2 = _small_sample_df(rb, k * (policy.m - 1), complete)
        elif policy.df_form == ADJUSTED_FOR_MODEL:
            df2 = 1 / (1 / df2 + (max(total, 1.0) if policy.has_rates else 1.0) / complete)
        elif by_design:
            # An error in the scale of Ū cancels against b and w. One in its shape does not.
            weight = k - 1 + (policy.cu * share) ** 2
            df2 = 1 / (1 / df2 + weight / (k * (complete - k + 1)))
        out[0, at], out[1, at] = factor * form * share, df2
