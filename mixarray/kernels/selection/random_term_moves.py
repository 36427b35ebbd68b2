"""Moves of the mixed-model sampler that add or remove a random term.

The arrays are laid out as in `random_effects.py`.
"""

import math

import numpy as np

from mixarray.kernels.compile import kernel
from mixarray.kernels.selection.random_effects import (
    GAMMA_VARIANCE,
    CovarianceFactors,
    factorize,
    inner,
    whiten,
)


@kernel
def _log_likelihood(
    cross: np.ndarray,
    columns: np.ndarray,
    score: np.ndarray,
    covariance: CovarianceFactors,
    factor: np.ndarray,
) -> float:
    """With ξ integrated out, and relative to a model with no random effects."""
    total = factorize(cross, columns, covariance, factor)
    white = np.empty_like(score)
    whiten(score, np.arange(len(columns)), covariance, factor, white)
    return total + inner(white.ravel(), white.ravel()) / 2


@kernel
def _copy(source: CovarianceFactors, target: CovarianceFactors) -> None:
    for m in range(len(source.alpha)):
        target.alpha[m], target.d[m] = source.alpha[m], source.d[m]
        for k in range(m + 1):
            target.gamma[m, k] = source.gamma[m, k]


@kernel
def _spread(covariance: CovarianceFactors, m: int) -> float:
    """The m-th diagonal entry of ΓDΓ'."""
    total = 0.0
    for k in range(m + 1):
        total += covariance.gamma[m, k] ** 2 * covariance.d[k]
    return total


@kernel
def _toggle(
    covariance: CovarianceFactors,
    effect: int,
    reach: float,
    prior_scale: float,
    expand: bool,
    rng: np.random.Generator,
) -> float:
    """Add or remove one effect; the log of its prior over its proposal, negated for a removal.

    λ = α√d is proposed from a half-Cauchy of scale `reach`, and the rest from the prior given λ.
    """
    alpha, gamma, d = covariance
    adding = alpha[effect] == 0
    if adding:
        sd = reach * math.tan(math.pi / 2 * (1 - rng.random()))
        if expand:
            d[effect] = (prior_scale + sd * sd) / (2 * rng.standard_exponential())
        alpha[effect] = sd / math.sqrt(d[effect])
    else:
        sd = alpha[effect] * math.sqrt(d[effect])
        alpha[effect] = 0.0
    for other in range(len(alpha)):
        if other != effect:
            free = adding and alpha[other] > 0
            value = math.sqrt(GAMMA_VARIANCE) * rng.standard_normal() if free else 0.0
            gamma[max(effect, other), min(effect, other)] = value
    ratio = math.log(reach / math.sqrt(prior_scale)) + math.log1p((sd / reach) ** 2)
    if expand:
        ratio -= math.log1p(sd * sd / prior_scale)
    else:
        ratio += (math.log(math.pi / 2) - sd * sd / prior_scale) / 2
    return ratio if adding else -ratio


@kernel
def draw_inclusion(
    cross: np.ndarray,
    columns: np.ndarray,
    score: np.ndarray,
    starts: np.ndarray,
    log_odds: np.ndarray,
    prior_scale: float,
    expand: bool,
    rng: np.random.Generator,
    factor: np.ndarray,
    covariance: CovarianceFactors,
) -> None:
    """Offer each random term a move in or out, by Metropolis–Hastings with ξ integrated out."""
    size, groups = score.shape
    proposal = CovarianceFactors(np.empty(size), np.empty((size, size)), np.empty(size))
    current = math.nan
    for term in range(len(log_odds)):
        if math.isinf(log_odds[term]):
            continue
        if math.isnan(current):
            current = _log_likelihood(cross, columns, score, covariance, factor)
        _copy(covariance, proposal)
        ratio = log_odds[term] if covariance.alpha[starts[term]] == 0 else -log_odds[term]
        for effect in range(starts[term], starts[term + 1]):
            # An effect is in doubt when it is about as large as one group's standard error.
            information = 0.0
            for group in range(groups):
                information += cross[columns[effect], columns[effect], group]
            reach = math.sqrt(groups / information) / 2
            ratio += _toggle(proposal, effect, reach, prior_scale, expand, rng)
        # Later effects keep their variances, which the data may know well.
        for m in range(starts[term + 1], size):
            if covariance.alpha[m] > 0:
                stretch = math.sqrt(_spread(covariance, m) / _spread(proposal, m))
                proposal.alpha[m] *= stretch
                ratio += math.log(stretch) + (covariance.alpha[m] ** 2 - proposal.alpha[m] ** 2) / 2
        proposed = _log_likelihood(cross, columns, score, proposal, factor)
        if ratio + proposed - current > -rng.standard_exponential():
            _copy(proposal, covariance)
            current = proposed
