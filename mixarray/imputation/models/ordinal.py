"""The proportional-odds model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.sparse import csc_array
from scipy.special import expit, logit

from mixarray.core.arguments import check_count
from mixarray.imputation.models.base import BINARY, ORDERED, Prior, Sampler, as_sample
from mixarray.imputation.models.class_chances import LevelSampler, with_classes
from mixarray.imputation.models.glm_posterior import (
    GeneralizedLinearModel,
    PredictorScaling,
    weighted_products,
)


@dataclass(frozen=True, kw_only=True)
class Ordinal(GeneralizedLinearModel):
    """The proportional-odds model, for ordered categories.

    Each level j that occurs has logit P(y ≤ j) = θⱼ − Xβ.

    >>> rng = np.random.default_rng(1)
    >>> y = np.repeat([1, 2, 3], 500)
    >>> Ordinal().fit(y, y[:, None], rng).draw(np.array([[1.0], [2.0], [3.0]]), rng)
    array([1., 2., 3.])
    """

    classes: int = 1
    """Correct the chances of up to so many classes of levels, as in `Normal`. The odds then need
    not be proportional."""

    kinds: ClassVar = frozenset({BINARY, ORDERED})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("classes", self.classes)

    def fit(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, *, prior: Prior | None = None
    ) -> Sampler:
        sampler = super().fit(y, x, rng, prior=prior)
        if self.classes == 1 or prior is not None or not isinstance(sampler, _OrdinalSampler):
            return sampler
        levels = LevelSampler(sampler.levels, sampler.chances)
        return with_classes(levels, *as_sample(y, x), rng, self.classes, self.parameter_draws)

    def _likelihood(
        self, y: np.ndarray, levels: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> "_OrdinalLikelihood":
        return _OrdinalLikelihood(np.searchsorted(levels, y), len(levels), design[1:], weights)

    def _sampler(
        self, levels: np.ndarray, scaling: PredictorScaling, theta: np.ndarray
    ) -> "_OrdinalSampler":
        cuts, slopes = theta[: len(levels) - 1], theta[len(levels) - 1 :]
        return _OrdinalSampler(levels, scaling, np.append(0.0, slopes), np.sort(cuts))


class _OrdinalLikelihood:
    """The parameters are the cut points, then the slopes."""

    def __init__(self, codes: np.ndarray, count: int, x: np.ndarray, weights: np.ndarray) -> None:
        self.codes, self.count, self.x, self.weights = codes, count, x, weights
        totals = np.bincount(codes, weights, count)
        # A warm start's sample may lack a level, and then nothing else keeps its cuts in order.
        self.totals = np.where(totals > 0, totals, 0.1)
        reached = np.cumsum(totals + 0.01)
        self.start = np.append(logit(reached[:-1] / reached[-1]), np.zeros(len(x)))
        self.is_intercept = np.arange(len(self.start)) < count - 1
        edges, starts = (codes[:, None] + [0, 1]).ravel(), 2 * np.arange(len(codes) + 1)
        self.around = csc_array((np.ones(len(edges)), edges, starts), (count + 1, len(codes)))

    def at(self, theta: np.ndarray) -> tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        cuts, codes, weights = self.count - 1, self.codes, self.weights
        edges = np.concatenate([[-np.inf], theta[:cuts], [np.inf]])
        eta = theta[cuts:] @ self.x
        above, below = expit(edges[codes + 1] - eta), expit(eta - edges[codes])
        # F(a) − F(b) = F(a)·F(−b)·(1 − e^(b−a)), which keeps its digits in both tails.
        widths = -np.expm1(edges[:-1] - edges[1:])
        totals = self.totals
        value = np.dot(weights, np.log(above * below + 1e-300)) + np.dot(totals, np.log(widths))

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            def by_cut(of_above: np.ndarray, of_below: np.ndarray) -> np.ndarray:
                upper = np.bincount(codes, of_above, self.count)[:-1]
                return upper + np.bincount(codes, of_below, self.count)[1:]

            rise, fall = weights * (1 - above), weights * (1 - below)
            pull = totals * (1 - widths) / widths
            gradient = np.append(by_cut(rise, -fall) + pull[:-1] - pull[1:], self.x @ (fall - rise))
            rise, fall, stiffness = rise * above, fall * below, pull / widths
            information = np.zeros((len(theta), len(theta)))
            places = np.arange(cuts)
            information[places, places] = by_cut(rise, fall) + stiffness[:-1] + stiffness[1:]
            information[places[1:], places[:-1]] = -stiffness[1:-1]
            information[places[:-1], places[1:]] = -stiffness[1:-1]
            if len(self.x):
                # Each unit adds its predictors to the rows of the two edges around its level.
                self.around.data[:] = np.column_stack([fall, rise]).ravel()
                information[:cuts, cuts:] = -(self.around @ self.x.T)[1:-1]
                information[cuts:, :cuts] = information[:cuts, cuts:].T
                information[cuts:, cuts:] = weighted_products(self.x, rise + fall)
            return gradient, information

        return value, derivatives


@dataclass
class _OrdinalSampler:
    levels: np.ndarray
    scaling: PredictorScaling
    coefficients: np.ndarray
    cuts: np.ndarray

    def chances(self, x: np.ndarray) -> np.ndarray:
        reached = expit(self.cuts - self.scaling.predict(x, self.coefficients)[:, None])
        return np.diff(reached, prepend=0, append=1)

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        latent = self.scaling.predict(x, self.coefficients) + rng.logistic(size=len(x))
        return self.levels[np.searchsorted(self.cuts, latent)]
