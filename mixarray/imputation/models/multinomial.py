"""The generalized logit model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg.lapack import dpotrs
from scipy.sparse.linalg import LinearOperator, cg

from mixarray.imputation.models.base import CATEGORICAL
from mixarray.imputation.models.glm_posterior import (
    Derivatives,
    GeneralizedLinearModel,
    LargeInformation,
    PredictorScaling,
    root_with_prior,
    weighted_products,
)

_MOST_EXACT = 100
_UNITS_PER_COLUMN = 200


@dataclass(frozen=True, kw_only=True)
class Multinomial(GeneralizedLinearModel):
    """Multinomial logistic regression, for unordered categories (Kinney 2007, 3.1.2).

    Each level j that occurs has log P(y = j)/P(y = the commonest level) = Xβⱼ.

    Its cost grows with levels × predictors²; `Cart` and `Dirichlet` suit hundreds of levels.

    >>> rng = np.random.default_rng(1)
    >>> y = np.repeat([0, 1, 2], 500)
    >>> Multinomial().fit(y, np.eye(3)[y], rng).draw(np.eye(3), rng)
    array([0., 1., 2.])
    """

    kinds: ClassVar = CATEGORICAL

    def _levels(self, y: np.ndarray) -> np.ndarray:
        levels, counts = np.unique(y, return_counts=True)
        return levels[np.argsort(-counts, kind="stable")]

    def _likelihood(
        self, y: np.ndarray, levels: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> "MultinomialLikelihood":
        return MultinomialLikelihood((y == levels[:, None]) * weights, design, weights)

    def _sampler(
        self, levels: np.ndarray, scaling: PredictorScaling, theta: np.ndarray
    ) -> "_MultinomialSampler":
        slopes = theta.reshape(len(levels) - 1, -1)
        return _MultinomialSampler(levels, scaling, np.vstack([np.zeros_like(slopes[0]), slopes]))


class MultinomialLikelihood:
    """`offsets`, over (level but the first, unit), are known parts of the log odds."""

    def __init__(
        self,
        events: np.ndarray,
        design: np.ndarray,
        weights: np.ndarray,
        offsets: np.ndarray | float = 0.0,
    ) -> None:
        self.design, self.weights, self.events, self.offsets = design, weights, events[1:], offsets
        totals = events.sum(1) + 0.01
        start = np.zeros((len(self.events), len(design)))
        start[:, 0] = np.log(totals[1:] / totals[0])
        self.start = start.ravel()
        self.is_intercept = np.arange(start.size) % len(design) == 0

    def at(self, theta: np.ndarray) -> tuple[float, Derivatives]:
        count, width = len(self.events), len(self.design)
        eta = theta.reshape(count, width) @ self.design + self.offsets
        top = np.maximum(eta.max(0), 0)
        odds = np.exp(eta - top)
        total = np.exp(-top) + odds.sum(0)

        def derivatives() -> tuple[np.ndarray, np.ndarray | LargeInformation]:
            shares = odds / total
            expected = shares * self.weights
            gradient = ((self.events - expected) @ self.design.T).ravel()
            if len(theta) > _MOST_EXACT:
                return gradient, _MultinomialInformation(self.design, shares, expected)
            information = np.empty((count, width, count, width))
            for j in range(count):
                information[j, :, j] = weighted_products(self.design, expected[j] * (1 - shares[j]))
                for k in range(j):
                    block = -weighted_products(self.design, expected[j] * shares[k])
                    information[j, :, k] = information[k, :, j] = block
            return gradient, information.reshape(len(theta), len(theta))

        return np.vdot(self.events, eta) - np.dot(self.weights, top + np.log(total)), derivatives


@dataclass
class _MultinomialInformation:
    """Solves by conjugate gradients, with each level's own block as the preconditioner."""

    design: np.ndarray
    shares: np.ndarray
    expected: np.ndarray

    def solve(self, precision: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        count, (width, units) = len(self.shares), self.design.shape
        stride = max(units // (_UNITS_PER_COLUMN * width), 1)
        few = np.ascontiguousarray(self.design[:, ::stride])
        variances = stride * self.expected[:, ::stride] * (1 - self.shares[:, ::stride])
        roots = [
            root_with_prior(weighted_products(few, variance), own)
            for variance, own in zip(variances, precision.reshape(count, width), strict=True)
        ]

        # A step need only be rough, and these products take half the time in single precision.
        design, shares, expected = (
            each.astype(np.float32) for each in (self.design, self.shares, self.expected)
        )

        def times(vector: np.ndarray) -> np.ndarray:
            eta = vector.astype(np.float32).reshape(count, width) @ design
            eta -= np.einsum("ji,ji->i", shares, eta)
            eta *= expected
            return (eta @ design.T).ravel() + precision * vector

        def by_blocks(vector: np.ndarray) -> np.ndarray:
            parts = zip(roots, vector.reshape(count, width), strict=True)
            return np.concatenate([dpotrs(root, part)[0] for root, part in parts])

        matrix, rough = (
            LinearOperator((len(gradient),) * 2, each, dtype=float) for each in (times, by_blocks)
        )
        return cg(matrix, gradient, rtol=0.03, maxiter=50, M=rough)[0]


@dataclass
class _MultinomialSampler:
    levels: np.ndarray
    scaling: PredictorScaling
    coefficients: np.ndarray

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        eta = self.scaling.predict(x, self.coefficients)
        return self.levels[np.argmax(eta + rng.gumbel(size=eta.shape), axis=1)]
