"""Poisson regression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixarray.core.errors import MixarrayError
from mixarray.imputation.models.base import NUMERIC
from mixarray.imputation.models.glm_posterior import (
    GeneralizedLinearModel,
    PredictorScaling,
    weighted_products,
)

# A log link explodes outside the fitted range of x, and a chain would feed on that.
_MOST_TIMES_LARGEST = 10


@dataclass(frozen=True, kw_only=True)
class Poisson(GeneralizedLinearModel):
    """Poisson regression, for counts.

    It draws y ~ Poisson(exp(Xβ)), with the mean held below ten times the largest count.

    The variance equals the mean, so `Pmm` is the better choice for overdispersed counts.

    >>> rng = np.random.default_rng(1)
    >>> sampler = Poisson().fit(rng.poisson(4, 5000), np.empty((5000, 0)), rng)
    >>> round(sampler.draw(np.empty((5000, 0)), rng).var())
    4
    """

    kinds: ClassVar = frozenset({NUMERIC})

    def _levels(self, y: np.ndarray) -> np.ndarray:
        if y.min() < 0 or np.any(y != np.rint(y)):
            raise MixarrayError("A Poisson model needs counts: 0, 1, 2, …. Use normal or pmm.")
        return np.unique([0, y.max()])

    def _likelihood(
        self, y: np.ndarray, levels: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> "_PoissonLikelihood":
        return _PoissonLikelihood(y * weights, design, weights)

    def _sampler(
        self, levels: np.ndarray, scaling: PredictorScaling, theta: np.ndarray
    ) -> "_PoissonSampler":
        return _PoissonSampler(scaling, theta, np.log(_MOST_TIMES_LARGEST * levels[-1]))


class _PoissonLikelihood:
    def __init__(self, events: np.ndarray, design: np.ndarray, weights: np.ndarray) -> None:
        self.design, self.weights, self.events = design, weights, events
        self.start = np.zeros(len(design))
        self.start[0] = np.log((events.sum() + 0.01) / weights.sum())
        self.is_intercept = np.arange(len(design)) == 0

    def at(self, theta: np.ndarray) -> tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        eta = np.minimum(theta @ self.design, 300.0)
        expected = self.weights * np.exp(eta)

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            return self.design @ (self.events - expected), weighted_products(self.design, expected)

        return np.dot(self.events, eta) - expected.sum(), derivatives


@dataclass
class _PoissonSampler:
    scaling: PredictorScaling
    coefficients: np.ndarray
    ceiling: float

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        eta = np.minimum(self.scaling.predict(x, self.coefficients), self.ceiling)
        return rng.poisson(np.exp(eta)).astype(float)
