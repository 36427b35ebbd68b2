"""The expected response as a function of the linear predictors, with its derivatives.

Arrays are over (tile, set of weights, predictor, row).
"""

from functools import cached_property

import numpy as np
from scipy import special

from mixarray.estimation.regression.fitting.level_likelihoods import softmax


class ResponseCurve:
    """Each predictor has a mean of its own, so derivatives are along the one axis of predictors."""

    def __init__(self, link: str, eta: np.ndarray, weighted: np.ndarray) -> None:
        """`weighted` is w·x under the first set of weights, over (tile, column, row)."""
        self.link, self.eta, self.weighted = link, eta, weighted

    @cached_property
    def mean(self) -> np.ndarray:
        if self.link == "logit":
            return 1 / (1 + np.exp(-self.eta))
        if self.link == "probit":
            return special.ndtr(self.eta)
        return np.exp(self.eta) if self.link == "log" else self.eta

    @cached_property
    def jacobian(self) -> np.ndarray:
        if self.link == "logit":
            return self.mean * (1 - self.mean)
        if self.link == "probit":
            return np.exp(-self.eta * self.eta / 2) / np.sqrt(2 * np.pi)
        return self.mean if self.link == "log" else np.ones(self.eta.shape)

    @cached_property
    def _curvature(self) -> np.ndarray:
        if self.link == "logit":
            return self.jacobian * (1 - 2 * self.mean)
        if self.link == "probit":
            return -self.eta * self.jacobian
        return self.mean if self.link == "log" else np.zeros(self.eta.shape)

    def slope(self, direction: np.ndarray) -> np.ndarray:
        """How the means move when the predictors move in a direction."""
        return self.jacobian * direction

    def gradient(self) -> np.ndarray:
        """Of Σw·mean by the predictors' coefficients, over (tile, predictor, column)."""
        return self.jacobian[:, 0] @ self.weighted.swapaxes(1, 2)

    def slope_gradient(self, direction: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Likewise of Σw·slope, with the direction held fixed."""
        return (self._curvature * direction)[:, 0] @ self.weighted.swapaxes(1, 2)


class MultinomialCurve(ResponseCurve):
    """The probabilities of all levels but the first. Derivatives are over (level × predictor)."""

    @cached_property
    def mean(self) -> np.ndarray:
        return softmax(self.eta)[0]

    def _outer(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a[:, :, :, None] * b[:, :, None]).reshape(*a.shape[:2], -1, a.shape[3])

    @cached_property
    def jacobian(self) -> np.ndarray:
        found = self._outer(-self.mean, self.mean)
        found[:, :, :: self.mean.shape[2] + 1] += self.mean
        return found

    def slope(self, direction: np.ndarray) -> np.ndarray:
        return self.mean * (direction - (self.mean * direction).sum(2, keepdims=True))

    @cached_property
    def _by_level(self) -> np.ndarray:
        return self._outer(self.mean, self.weighted[:, None])[:, 0].swapaxes(1, 2)

    def slope_gradient(self, direction: np.ndarray, slope: np.ndarray) -> np.ndarray:
        tiles, _, count, _ = slope.shape
        half = (slope[:, 0] @ self._by_level).reshape(tiles, count, count, -1)
        found = -(half + half.swapaxes(1, 2)).reshape(tiles, count * count, -1)
        found[:, :: count + 1] += slope[:, 0] @ self.weighted.swapaxes(1, 2)
        return found
