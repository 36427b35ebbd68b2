"""A regression for numbers with few values, which keeps both their heaps and their slopes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import softmax

from mixarray.core.arguments import check_count
from mixarray.core.errors import MixarrayError
from mixarray.imputation.models.base import (
    NUMERIC,
    Constant,
    Model,
    Prior,
    Sampler,
    as_sample,
    check_switches,
)
from mixarray.imputation.models.class_chances import LevelSampler, with_classes
from mixarray.imputation.models.glm_posterior import GeneralizedLinearModel, PredictorScaling
from mixarray.imputation.models.linear_posterior import fit_line

_MOST_VALUES = 300
_TILE = 4096
_LARGEST_SCALE = 1000.0


@dataclass(frozen=True, kw_only=True)
class Discrete(Model):
    """A model for numbers with few values, which draws only values that occur.

    The value v has the chance P(y = v) ∝ exp(αᵥ + Σₖ sₖ(v)·Xβₖ).

    The statistics s are the value, its rank, and whether it is the commonest. The fit reproduces
    each value's share, and the covariance of each statistic with each predictor.

    >>> rng = np.random.default_rng(1)
    >>> y = np.repeat([0.0, 5.0, 40.0], 500)
    >>> Discrete().fit(y, y[:, None], rng).draw(np.array([[0.0], [5.0], [40.0]]), rng)
    array([ 0.,  5., 40.])
    """

    parameter_draws: bool = True
    """Draw the coefficients. Otherwise they are at the posterior mode."""
    nominal: bool = False
    """Give every value its own slopes, as suits codes that have no order."""
    classes: int = 1
    """Correct the chances of up to so many classes of values, as in `Normal`."""

    kinds: ClassVar = frozenset({NUMERIC})
    takes_prior: ClassVar = True

    def __post_init__(self) -> None:
        check_switches(self)
        check_count("classes", self.classes)

    def fit(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, *, prior: Prior | None = None
    ) -> Sampler:
        y, x = as_sample(y, x, prior)
        broad = (y, x) if prior is None or not len(prior[0]) else as_sample(*prior)
        residual = fit_line(*broad, rng)[0].sigma ** 2
        values, counts = np.unique(np.append(y, broad[0]), return_counts=True)
        if len(values) > _MOST_VALUES:
            raise MixarrayError(
                f"A discrete model takes up to {_MOST_VALUES} values, not {len(values):,}. "
                "Use normal or pmm."
            )
        if len(values) == 1:
            return Constant(values[0])
        # The coefficients grow as 1/(1 − R²), and the weak prior must not hold them back.
        scale = float(np.clip(broad[0].var() / max(residual, 1e-300), 1, _LARGEST_SCALE))
        statistics = _statistics(values, counts / counts.sum(), self.nominal)
        statistics[0] *= scale
        model = _DiscreteRegression(
            parameter_draws=self.parameter_draws, statistics=statistics, scale=scale
        )
        sampler = model.fit(y, x, rng, prior=prior)
        if prior is not None or not isinstance(sampler, LevelSampler):
            return sampler
        return with_classes(sampler, y, x, rng, self.classes, self.parameter_draws)


def _statistics(values: np.ndarray, shares: np.ndarray, nominal: bool) -> np.ndarray:
    """Over (statistic, value), uncorrelated and with variance 1. The first is the value itself."""
    indicators = np.eye(len(values))
    others = indicators if nominal else indicators[[shares.argmax()]]
    found = [np.ones(len(values))]
    for each in ((values - values[0]) / np.ptp(values), np.cumsum(shares) - shares / 2, *others):
        rest = each - (np.array(found) @ (shares * each)) @ np.array(found)
        if (spread := np.dot(shares, rest**2) ** 0.5) > 1e-6:
            found.append(rest / spread)
    return np.array(found[1:])


@dataclass(frozen=True, kw_only=True)
class _DiscreteRegression(GeneralizedLinearModel):
    statistics: np.ndarray
    scale: float

    def _likelihood(
        self, y: np.ndarray, levels: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> "_DiscreteLikelihood":
        return _DiscreteLikelihood(self, np.searchsorted(levels, y), design[1:], weights)

    def _sampler(
        self, levels: np.ndarray, scaling: PredictorScaling, theta: np.ndarray
    ) -> LevelSampler:
        intercepts, slopes = self.parts(theta)
        coefficients = np.column_stack([intercepts, self.statistics.T @ slopes])
        return LevelSampler(levels, lambda x: softmax(scaling.predict(x, coefficients), axis=1))

    def parts(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's intercept, and the slopes over (statistic, predictor)."""
        count, levels = self.statistics.shape
        return self.scale * theta[:levels], theta[levels:].reshape(count, -1)


class _DiscreteLikelihood:
    def __init__(
        self, model: _DiscreteRegression, codes: np.ndarray, x: np.ndarray, weights: np.ndarray
    ):
        self.model, self.x, self.weights = model, x, weights
        statistics = model.statistics
        count, levels = statistics.shape
        totals = np.bincount(codes, weights, levels)
        self.sums = np.append(model.scale * totals, (statistics[:, codes] * weights) @ x.T)
        self.start = np.append(np.log(totals + 0.01) / model.scale, np.zeros(count * len(x)))
        self.is_intercept = np.arange(len(self.start)) < levels
        # Units go a tile at a time, or their probabilities of every value would fill the memory.
        self.tiles = [slice(start, start + _TILE) for start in range(0, len(codes), _TILE)]

    def _odds(self, theta: np.ndarray, tile: slice) -> tuple[np.ndarray, np.ndarray]:
        """Over (value, unit), and the log of what they were divided by."""
        intercepts, slopes = self.model.parts(theta)
        eta = intercepts[:, None] + self.model.statistics.T @ (slopes @ self.x[:, tile])
        top = eta.max(0)
        return np.exp(eta - top), top

    def at(self, theta: np.ndarray) -> tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        value = np.dot(self.sums, theta)
        for tile in self.tiles:
            odds, top = self._odds(theta, tile)
            value -= np.dot(self.weights[tile], top + np.log(odds.sum(0)))
        return value, lambda: self._derivatives(theta)

    def _derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        statistics, scale, p = self.model.statistics, self.model.scale, len(self.x)
        count, levels = statistics.shape
        own = slice(0, levels)
        places = [slice(levels + k * p, levels + (k + 1) * p) for k in range(count)]
        gradient, information = self.sums.copy(), np.zeros((len(theta), len(theta)))
        for tile in self.tiles:
            shares, x, weights = self._odds(theta, tile)[0], self.x[:, tile], self.weights[tile]
            shares /= shares.sum(0)
            expected, means = shares * weights, statistics @ shares
            totals = expected.sum(1)
            gradient -= np.append(scale * totals, (means * weights) @ x.T)
            information[own, own] += scale**2 * (np.diag(totals) - expected @ shares.T)
            for k, place in enumerate(places):
                deviations = expected * (statistics[k, :, None] - means[k])
                information[place, own] += scale * (x @ deviations.T)
                for j, covariance in enumerate(statistics[: k + 1] @ deviations):
                    information[place, places[j]] += (x * covariance) @ x.T
        return gradient, np.tril(information) + np.tril(information, -1).T
