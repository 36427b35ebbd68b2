"""The expected response as a function of the linear predictors, with its derivatives.

Arrays are over (tile, set of weights, predictor, row). Gradients are under the first set.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from mixarray.estimation.regression.fitting.level_likelihoods import softmax
from mixarray.kernels.estimation.glm_likelihoods import exponentiate

# From values over (tile, any, row), Σw·value·x for each column x, over (tile, any, column).
ColumnSums = Callable[[np.ndarray], np.ndarray]
_HIGHEST_EXPONENT = 500
# The sums that slopes share grow as the predictors cubed, and a slope's own as their square.
_MOST_SHARING = 6


class ResponseCurve:
    """Each predictor has a mean of its own, so derivatives are along the one axis of predictors."""

    def __init__(self, link: str, eta: np.ndarray, weights: np.ndarray, sums: ColumnSums) -> None:
        """The `weights` are over (tile, set, row, 1)."""
        self.link, self.eta, self.weights, self.sums = link, eta, weights, sums

    @cached_property
    def mean(self) -> np.ndarray:
        if self.link == "logit":
            odds_against = np.negative(self.eta, order="C")
            exponentiate(odds_against.reshape(-1))
            return 1 / (1 + odds_against)
        return special.ndtr(self.eta) if self.link == "probit" else np.exp(self.eta)

    @cached_property
    def jacobian(self) -> np.ndarray:
        if self.link == "logit":
            return self.mean * (1 - self.mean)
        if self.link == "probit":
            return np.exp(-self.eta * self.eta / 2) / np.sqrt(2 * np.pi)
        return self.mean

    @cached_property
    def _curvature(self) -> np.ndarray:
        if self.link == "logit":
            return self.jacobian * (1 - 2 * self.mean)
        return -self.eta * self.jacobian if self.link == "probit" else self.mean

    @cached_property
    def jacobian_total(self) -> np.ndarray:
        return self.jacobian @ self.weights

    @cached_property
    def gradient(self) -> np.ndarray:
        """Of Σw·mean by the predictors' coefficients."""
        return self.sums(self.jacobian[:, 0])

    @cached_property
    def _jacobian_gradient(self) -> np.ndarray:
        return self.sums(self._curvature[:, 0])

    def slope_total(self, direction: np.ndarray) -> np.ndarray:
        """How Σw·mean moves when the predictors move in a direction.

        A direction with one row is that of all rows, and needs only sums that all slopes share.
        """
        if direction.shape[3] == 1:
            return self.jacobian_total * direction
        return (self.jacobian * direction) @ self.weights

    def slope_gradient(self, direction: np.ndarray) -> np.ndarray:
        """Of that by the predictors' coefficients, with the direction held fixed."""
        if direction.shape[3] == 1:
            return self._jacobian_gradient * direction[:, 0]
        return self.sums((self._curvature * direction)[:, 0])


class MultinomialCurve(ResponseCurve):
    """The probabilities of all levels but the first. Derivatives are over (level × predictor)."""

    @cached_property
    def mean(self) -> np.ndarray:
        if not self.eta.max() < _HIGHEST_EXPONENT:
            return softmax(self.eta, np.ones(1, bool))[0]
        odds = self.eta.copy()
        exponentiate(odds.reshape(-1))
        odds *= 1 / (1 + odds.sum(2, keepdims=True))
        return odds

    def _times_each_mean(self, values: np.ndarray) -> np.ndarray:
        products = values[:, :, :, None] * self.mean[:, :, None]
        return products.reshape(*values.shape[:2], -1, values.shape[3])

    @cached_property
    def jacobian(self) -> np.ndarray:
        found = self._times_each_mean(-self.mean)
        found[:, :, :: self.mean.shape[2] + 1] += self.mean
        return found

    @cached_property
    def _jacobian_gradient(self) -> np.ndarray:
        """∂J_jk/∂η_l = δ_jk·J_jl − J_jl·p_k − J_kl·p_j, over (tile, j, l, k, column)."""
        tiles, _, count, _ = self.eta.shape
        triples = self.sums(self._times_each_mean(self.jacobian)[:, 0])
        triples = triples.reshape(tiles, count, count, count, -1)
        own = self.gradient.reshape(tiles, count, count, 1, -1) * np.eye(count)[:, None, :, None]
        return own - triples - triples.swapaxes(1, 3)

    def _slope(self, direction: np.ndarray) -> np.ndarray:
        average = np.einsum("tsen,tsen->tsn", self.mean, direction)
        return self.mean * (direction - average[:, :, None])

    def slope_total(self, direction: np.ndarray) -> np.ndarray:
        if direction.shape[3] == 1:
            return self.jacobian_total.reshape(*direction.shape[:3], -1) @ direction
        return self._slope(direction) @ self.weights

    def slope_gradient(self, direction: np.ndarray) -> np.ndarray:
        tiles, _, count, rows = direction.shape
        if rows == 1 and count <= _MOST_SHARING:
            found = np.einsum("tjlkc,tk->tjlc", self._jacobian_gradient, direction[:, 0, :, 0])
            return found.reshape(tiles, count * count, -1)
        slope = self._slope(direction)
        half = self.sums(self._times_each_mean(slope)[:, 0]).reshape(tiles, count, count, -1)
        found = -(half + half.swapaxes(1, 2)).reshape(tiles, count * count, -1)
        found[:, :: count + 1] += self.sums(slope[:, 0])
        return found
