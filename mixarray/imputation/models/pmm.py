"""Predictive mean matching."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from mixarray.core.arguments import check_count
from mixarray.imputation.models.base import (
    BINARY,
    NUMERIC,
    ORDERED,
    Model,
    Prior,
    Sampler,
    as_sample,
    bootstrap_weights,
    check_switches,
)
from mixarray.imputation.models.linear_posterior import (
    LinearFit,
    Selection,
    check_selection,
    fit_line,
)
from mixarray.kernels.imputation.donors import choose_near, sort_ranks

_SAMPLE = 2_000
# In residual standard deviations.
_FAR = 0.1


@dataclass(frozen=True, kw_only=True)
class Pmm(Model):
    """Predictive mean matching, which copies the value of a donor with a similar prediction.

    It takes one of the donors whose Xβ̂ is nearest to the unit's Xβ, for a posterior draw β.

    Donors' chances are Bayesian bootstrap weights, and donors with equal predictions all share
    them. So the draws vary enough even when the predictors are weak or all categorical.

    A small group has too few donors, and those of a coarser one would lose its level. So it draws
    normal scores from a regression with that group's prior, and copies the donors at those ranks.

    >>> rng = np.random.default_rng(1)
    >>> y = np.repeat([10.0, 20.0], 50)
    >>> Pmm().fit(y, y[:, None], rng).draw(np.array([[0.0], [16.0]]), rng)
    array([10., 20.])
    """

    parameter_draws: bool = True
    """Draw β and the donors' chances."""
    donors: int = 5
    """How many of the nearest donors to choose among."""
    select: Selection = False
    """Keep the predictors that a stepwise search by BIC chooses. "draw" draws them by their
    posterior probability instead (Abowd 2005, 5.3.3)."""
    scores: bool = False
    """Predict y's normal scores instead, if that puts the donors in a better order. A line through
    a long-tailed y is set by its few largest values."""
    residuals: bool = False
    """If the donor's prediction is far from the unit's, add the difference to its value, and copy
    the observed value nearest to that. Distant donors then do not flatten the slopes."""

    kinds: ClassVar = frozenset({NUMERIC, BINARY, ORDERED})
    takes_prior: ClassVar = True

    def __post_init__(self) -> None:
        check_switches(self)
        check_selection(self.select)
        check_count("donors", self.donors)

    def fit(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, *, prior: Prior | None = None
    ) -> Sampler:
        y, x = as_sample(y, x, prior)
        if prior is not None and len(prior[0]):
            return self._fit_small(y, x, as_sample(*prior), rng)
        mean, drawn = fit_line(y, x, rng, select=self.select)
        response = y
        if self.scores:
            few = slice(None, None, -(-len(y) // _SAMPLE))
            scores = _normal_scores(y, y[few])
            lines = [(mean, drawn, y), (*fit_line(scores, x, rng, select=self.select), scores)]
            mean, drawn, response = max(
                lines, key=lambda each: _agreement(each[0].predict(x[few]), scores[few])
            )
        predicted = mean.predict(x)
        low = predicted.min()
        # As 30-bit whole numbers, predictions sort in linear time, and equal rows tie exactly.
        span = predicted.max() - low
        scale = (2**30 - 1) / span if span > 0 else 0.0
        ranks, order = sort_ranks(predicted, low, scale)
        line = drawn if self.parameter_draws else mean
        ranked = LinearFit((line.level - low) * scale, line.centre, line.slopes * scale, 0.0)
        weights = bootstrap_weights(len(y), rng, self.parameter_draws)
        sampler = _PmmSampler(ranked, ranks, order, y, weights, int(self.donors))
        if self.residuals:
            sampler.response, sampler.far = response * scale, max(_FAR * mean.sigma * scale, 1)
        return sampler

    def _fit_small(
        self, y: np.ndarray, x: np.ndarray, prior: Prior, rng: np.random.Generator
    ) -> Sampler:
        values = np.concatenate([y, prior[0]])
        # Tied values take their ranks at random, so that the scores are normal.
        shuffled = rng.permutation(len(values))
        order, scores = shuffled[np.argsort(values[shuffled])], np.empty(len(values))
        scores[order] = ndtri((np.arange(len(values)) + 0.5) / len(values))
        mean, drawn = fit_line(
            scores[: len(y)],
            x,
            rng,
            select=self.select,
            prior=(scores[len(y) :], prior[1]),
            shared_slopes=True,
        )
        return _RankSampler(drawn if self.parameter_draws else mean, values[order])


def _normal_scores(y: np.ndarray, sample: np.ndarray) -> np.ndarray:
    values, counts = np.unique(sample, return_counts=True)
    reached = np.cumsum(counts)
    knots = np.unique(np.searchsorted(reached, ndtr(np.linspace(-4, 4, 33)) * len(sample)))
    return np.interp(y, values[knots], ndtri((reached - counts / 2)[knots] / len(sample)))


def _agreement(predicted: np.ndarray, scores: np.ndarray) -> float:
    return -float(np.var(_normal_scores(predicted, predicted) - scores))


@dataclass
class _RankSampler:
    line: LinearFit
    values: np.ndarray

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shares = ndtr(self.line.predict(x) + self.line.sigma * rng.standard_normal(len(x)))
        return self.values.take((shares * len(self.values)).astype(np.intp), mode="clip")


@dataclass
class _PmmSampler:
    line: LinearFit
    ranks: np.ndarray
    order: np.ndarray
    y: np.ndarray
    cumulative: np.ndarray
    donors: int
    response: np.ndarray | None = None
    """What the line predicts, on the scale of the ranks, if distant donors are to be corrected."""
    far: float = np.inf

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        wanted, uniforms = self.line.predict(x), rng.random((len(x), 2))
        places = choose_near(self.ranks, self.cumulative, wanted, self.donors, uniforms)
        donors, gaps = self.order[places], wanted - self.ranks[places]
        values = self.y[donors]
        if self.response is not None and len(rows := np.flatnonzero(np.abs(gaps) > self.far)):
            # The response rises with y, so the two sort alike.
            ordered = np.sort(self.response)
            goals = self.response[donors[rows]] + gaps[rows]
            values[rows] = np.sort(self.y)[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, goals)]
        return values
