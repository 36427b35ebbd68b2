"""Logistic regression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from mixarray.core.errors import MixarrayError
from mixarray.imputation.models.base import BINARY
from mixarray.imputation.models.glm_posterior import (
    GeneralizedLinearModel,
    PredictorScaling,
    weighted_products,
)


@dataclass(frozen=True, kw_only=True)
class Logistic(GeneralizedLinearModel):
    """Logistic regression, for a variable with two values.

    The log odds of the larger value are Xβ (Kinney 2007, 3.1.2).

    >>> rng = np.random.default_rng(1)
    >>> x = np.linspace(-1, 1, 100)[:, None]
    >>> Logistic().fit(x[:, 0] > 0, x, rng).draw(np.array([[-2.0], [2.0]]), rng)
    array([0., 1.])
    """

    kinds: ClassVar = frozenset({BINARY})

    def _levels(self, y: np.ndarray) -> np.ndarray:
        low, high = y.min(), y.max()
        if np.any((y != low) & (y != high)):
            raise MixarrayError(
                "A logistic model needs a response with two values. Use multinomial or ordinal."
            )
        return np.array([low, high] if low < high else [low])

    def _likelihood(
        self, y: np.ndarray, levels: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> "_LogisticLikelihood":
        return _LogisticLikelihood(y == levels[1], design, weights)

    def _sampler(
        self, levels: np.ndarray, scaling: PredictorScaling, theta: np.ndarray
    ) -> "_LogisticSampler":
        return _LogisticSampler(levels, scaling, theta)


class _LogisticLikelihood:
    def __init__(self, high: np.ndarray, design: np.ndarray, weights: np.ndarray) -> None:
        self.design, self.weights, self.events = design, weights, weights * high
        events = self.events.sum()
        self.start = np.zeros(len(design))
        self.start[0] = np.log((events + 0.01) / (weights.sum() - events + 0.01))
        self.is_intercept = np.arange(len(design)) == 0

    def at(self, theta: np.ndarray) -> tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        eta = np.minimum(theta @ self.design, 300.0)
        odds = np.exp(eta)
        total = 1 + odds

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            expected = self.weights * odds / total
            gradient = self.design @ (self.events - expected)
            return gradient, weighted_products(self.design, expected / total)

        return np.dot(self.events, eta) - np.dot(self.weights, np.log(total)), derivatives


@dataclass
class _LogisticSampler:
    levels: np.ndarray
    scaling: PredictorScaling
    coefficients: np.ndarray

    def probability(self, x: np.ndarray) -> np.ndarray:
        return expit(self.scaling.predict(x, self.coefficients))

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.where(rng.random(len(x)) < self.probability(x), self.levels[1], self.levels[0])
