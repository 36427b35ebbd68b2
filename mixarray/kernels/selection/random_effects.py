"""The random part of the mixed-model sampler: effects AΓξ with ξ ~ N(0, D), so Ω = AΓDΓ'A.

Everything works from each group's weighted cross-products, `cross[a, b, group]`. Groups run along
the last axis of every array, so that the small matrix algebra vectorizes across them.
`columns` are the places of the random effects among the cross-products, and `score[m, group]`
is Z'W(w − Xβ).
"""

import math
from typing import NamedTuple

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.selection.latent import normal_above

GAMMA_VARIANCE = 0.5


class CovarianceFactors(NamedTuple):
    """The factors of Ω. An effect that is out has α = 0 and no off-diagonal entry in Γ."""

    alpha: np.ndarray
    gamma: np.ndarray
    d: np.ndarray


@kernel
def inner(first: np.ndarray, second: np.ndarray) -> float:
    """The dot product, in four running sums so that the additions need not wait for each other."""
    a = b = c = d = 0.0
    blocks = len(first) // 4
    for block in range(blocks):
        at = 4 * block
        a += first[at] * second[at]
        b += first[at + 1] * second[at + 1]
        c += first[at + 2] * second[at + 2]
        d += first[at + 3] * second[at + 3]
    for at in range(4 * blocks, len(first)):
        a += first[at] * second[at]
    return a + b + c + d


@inline
def _loading(covariance: CovarianceFactors, m: int, k: int) -> float:
    """An entry of the lower-triangular L = AΓ√D."""
    return covariance.alpha[m] * covariance.gamma[m, k] * math.sqrt(covariance.d[k])


@kernel
def factorize(
    cross: np.ndarray, columns: np.ndarray, covariance: CovarianceFactors, factor: np.ndarray
) -> float:
    """Each group's Cholesky factor C of I + L'Z'WZL, with its diagonal inverted; −Σ log|C|."""
    size, groups = len(columns), cross.shape[2]
    product = np.empty(groups)
    log_total, running = 0.0, 1.0
    for b in range(size):
        if covariance.alpha[b] == 0:
            continue
        for a in range(b, size):
            for group in range(groups):
                factor[a, b, group] = 1.0 if a == b else 0.0
        for m in range(b, size):
            if covariance.alpha[m] == 0:
                continue
            for group in range(groups):
                product[group] = 0.0
            for k in range(b, size):
                loading, row, column = _loading(covariance, k, b), columns[m], columns[k]
                for group in range(groups if loading else 0):
                    product[group] += loading * cross[row, column, group]
            for a in range(b, m + 1):
                loading = _loading(covariance, m, a)
                for group in range(groups if loading else 0):
                    factor[a, b, group] += loading * product[group]
        for k in range(b):
            for a in range(b, size):
                for group in range(groups if covariance.alpha[k] and covariance.alpha[a] else 0):
                    factor[a, b, group] -= factor[a, k, group] * factor[b, k, group]
        for group in range(groups):
            product[group] = 1 / math.sqrt(factor[b, b, group])
        for a in range(b + 1, size):
            for group in range(groups):
                factor[a, b, group] *= product[group]
        for group in range(groups):
            factor[b, b, group] = product[group]
            running *= product[group]
            if running < 1e-200:
                log_total, running = log_total + math.log(running), 1.0
    return log_total + math.log(running)


@kernel
def whiten(
    source: np.ndarray,
    rows: np.ndarray,
    covariance: CovarianceFactors,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    """C⁻¹L'v for each group, where v is `source[rows]`."""
    size, groups = out.shape
    for a in range(size):
        for group in range(groups):
            out[a, group] = 0.0
        if covariance.alpha[a] == 0:
            continue
        for m in range(a, size):
            loading, row = _loading(covariance, m, a), rows[m]
            for group in range(groups if loading else 0):
                out[a, group] += loading * source[row, group]
        for b in range(a):
            for group in range(groups if covariance.alpha[b] else 0):
                out[a, group] -= factor[a, b, group] * out[b, group]
        for group in range(groups):
            out[a, group] *= factor[a, a, group]


@kernel
def draw_redundant_scales(
    prior_scale: float, rng: np.random.Generator, covariance: CovarianceFactors
) -> None:
    """Rescale α against d and Γ with Ω held fixed. Gibbs steps mix slowly in this direction."""
    alpha, gamma, d = covariance
    for m in range(len(alpha)):
        if alpha[m] == 0:
            continue
        shrinking, growing, power = alpha[m] ** 2 + prior_scale / d[m], 0.0, -2
        for k in range(len(alpha)):
            if k < m and alpha[k] > 0:
                growing, power = growing + gamma[m, k] ** 2 / GAMMA_VARIANCE, power + 1
            elif k > m and alpha[k] > 0:
                shrinking, power = shrinking + gamma[k, m] ** 2 / GAMMA_VARIANCE, power - 1
        step = 0.7 * rng.standard_normal()
        scale = math.exp(step)
        ratio = power * step - (shrinking * (scale**-2 - 1) + growing * (scale**2 - 1)) / 2
        if ratio > -rng.standard_exponential():
            alpha[m] /= scale
            d[m] *= scale**2
            for k in range(m):
                gamma[m, k] *= scale
            for k in range(m + 1, len(alpha)):
                gamma[k, m] /= scale


@kernel
def draw_xi(
    score: np.ndarray,
    covariance: CovarianceFactors,
    factor: np.ndarray,
    rng: np.random.Generator,
    xi: np.ndarray,
) -> None:
    size, groups = xi.shape
    whiten(score, np.arange(size), covariance, factor, xi)
    for a in range(size - 1, -1, -1):
        if covariance.alpha[a] == 0:
            continue
        for group in range(groups):
            xi[a, group] += rng.standard_normal()
        for b in range(a + 1, size):
            for group in range(groups if covariance.alpha[b] else 0):
                xi[a, group] -= factor[b, a, group] * xi[b, group]
        for group in range(groups):
            xi[a, group] *= factor[a, a, group]
    for a in range(size):
        root = math.sqrt(covariance.d[a])
        for group in range(groups):
            xi[a, group] *= root


@kernel
def _shift(
    cross: np.ndarray,
    columns: np.ndarray,
    m: int,
    step: float,
    direction: np.ndarray,
    effects: np.ndarray,
    left: np.ndarray,
) -> None:
    """Move effect m by step·direction, and keep `left`, Z'W times the residuals, up to date."""
    for group in range(len(direction)):
        effects[m, group] += step * direction[group]
    for k in range(len(columns)):
        row, column = columns[k], columns[m]
        for group in range(len(direction)):
            left[k, group] -= step * direction[group] * cross[row, column, group]


@kernel
def _information(weights: np.ndarray, direction: np.ndarray, scratch: np.ndarray) -> float:
    for group in range(len(direction)):
        scratch[group] = weights[group] * direction[group]
    return inner(scratch, direction)


@kernel
def draw_loadings(
    cross: np.ndarray,
    columns: np.ndarray,
    score: np.ndarray,
    xi: np.ndarray,
    rng: np.random.Generator,
    covariance: CovarianceFactors,
    effects: np.ndarray,
) -> float:
    """Draw α and Γ given ξ, and fill in AΓξ; returns the weighted sum of squares it explains."""
    alpha, gamma, _ = covariance
    size, groups = xi.shape
    left, unscaled, scratch = score.copy(), np.zeros((size, groups)), np.empty(groups)
    for m in range(size):
        for group in range(groups):
            effects[m, group] = 0.0
        for k in range(m + 1):
            entry = gamma[m, k]
            for group in range(groups):
                unscaled[m, group] += entry * xi[k, group]
        if alpha[m] > 0:
            _shift(cross, columns, m, alpha[m], unscaled[m], effects, left)
    for m in range(size):
        if alpha[m] == 0:
            continue
        weights = cross[columns[m], columns[m]]
        information = _information(weights, unscaled[m], scratch)
        root = math.sqrt(information + 1)
        mean = (inner(left[m], unscaled[m]) + information * alpha[m]) / root**2
        drawn = mean + normal_above(-mean * root, rng) / root
        _shift(cross, columns, m, drawn - alpha[m], unscaled[m], effects, left)
        alpha[m] = drawn
        for k in range(m):
            if alpha[k] > 0:
                information = alpha[m] ** 2 * _information(weights, xi[k], scratch)
                root = math.sqrt(information + 1 / GAMMA_VARIANCE)
                mean = (alpha[m] * inner(left[m], xi[k]) + information * gamma[m, k]) / root**2
                drawn = mean + rng.standard_normal() / root
                _shift(cross, columns, m, alpha[m] * (drawn - gamma[m, k]), xi[k], effects, left)
                gamma[m, k] = drawn
    return inner(effects.ravel(), score.ravel()) + inner(effects.ravel(), left.ravel())


@kernel
def draw_spread(
    prior_scale: float, rng: np.random.Generator, xi: np.ndarray, covariance: CovarianceFactors
) -> None:
    """Draw D, and Γ again, with the effects held fixed, which mixes well when groups are large."""
    alpha, gamma, d = covariance
    size, groups = xi.shape
    for m in range(size):
        if alpha[m] == 0:
            continue
        for k in range(m):
            if alpha[k] == 0:
                continue
            precision, pull = inner(xi[k], xi[k]) / d[m], inner(xi[k], xi[m]) / d[m]
            for later in range(m, size):
                precision += gamma[later, m] ** 2 / GAMMA_VARIANCE
                pull -= gamma[later, m] * gamma[later, k] / GAMMA_VARIANCE
            step = pull / precision + rng.standard_normal() / math.sqrt(precision)
            for later in range(m, size):
                gamma[later, k] += step * gamma[later, m]
            for group in range(groups):
                xi[m, group] -= step * xi[k, group]
        d[m] = (prior_scale + inner(xi[m], xi[m])) / (2 * rng.standard_gamma((groups + 1) / 2))
