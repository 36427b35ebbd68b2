"""Ordinal and multinomial logit: a linear predictor for each level of the response but one.

Arrays are over (tile, set of weights, predictor or level, row). `present` says which levels have
weight, over (tile, set, level). The model is fitted to those alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixarray.core.errors import MixarrayError
from mixarray.estimation.regression.families import Family
from mixarray.estimation.regression.formula.formulas import MOST_COLUMNS
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix, ModelTerms
from mixarray.kernels.compile import read_only
from mixarray.kernels.estimation.glm_likelihoods import exponentiate, multinomial

CUT_POINTS = "cut points"


class RowTerms(NamedTuple):
    likelihood: np.ndarray
    score: np.ndarray
    """By each predictor."""
    information: np.ndarray
    """By each of the `pairs` of predictors."""


@dataclass(frozen=True)
class LevelLikelihood(ABC):
    columns: ModelTerms
    levels: tuple[str, ...]

    @property
    def predictors(self) -> int:
        return len(self.levels) - 1

    @property
    @abstractmethod
    def model(self) -> ModelTerms:
        """The coefficients, in the order in which they are tested for collinearity."""

    @property
    @abstractmethod
    def places(self) -> np.ndarray:
        """The coefficient of each column in each predictor, over (predictor, column)."""

    @property
    def signs(self) -> np.ndarray:
        """The sign with which each column, and last the offset, enters the predictors."""
        return np.ones(len(self.columns.labels) + 1)

    @property
    @abstractmethod
    def pairs(self) -> list[tuple[int, int]]: ...

    @abstractmethod
    def intercepts(self, weights: np.ndarray) -> np.ndarray:
        """Those of the model without slopes, from the levels' weights."""

    @abstractmethod
    def terms(self, eta: np.ndarray, y: np.ndarray, present: np.ndarray) -> RowTerms:
        """`eta` may be overwritten."""

    def level_terms(self, intercepts: np.ndarray, present: np.ndarray) -> RowTerms | None:
        """Any more terms that a row has by its level alone, over (..., level, predictors)."""
        return None

    @cached_property
    def spread(self) -> np.ndarray:
        """The derivatives of `by_predictor`, over (predictor × column, coefficient)."""
        return self.by_predictor(np.eye(len(self.model.labels))).reshape(-1, self.places.size).T

    def by_predictor(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[..., self.places] * self.signs[:-1]

    def indicators(self, y: np.ndarray) -> np.ndarray:
        return y[:, None, None] == np.arange(len(self.levels), dtype=y.dtype)[:, None]


class MultinomialLogit(LevelLikelihood):
    """log(π_k / π_0) = x'β_k."""

    @cached_property
    def model(self) -> ModelTerms:
        columns, count = self.columns, self.predictors
        labels = tuple(f"{level}:{each}" for level in self.levels[1:] for each in columns.labels)
        categorical = np.tile(columns.categorical, count)
        return ModelTerms(labels, columns.terms * count, np.arange(len(labels)), categorical)

    @cached_property
    def places(self) -> np.ndarray:
        return self.model.positions.reshape(self.predictors, -1)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return [(a, b) for a in range(self.predictors) for b in range(a, self.predictors)]

    def intercepts(self, weights: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.log(weights[..., 1:] / weights[..., :1]), posinf=0, neginf=0)

    def terms(self, eta: np.ndarray, y: np.ndarray, present: np.ndarray) -> RowTerms:
        if present.all():
            information = np.empty((*eta.shape[:2], len(self.pairs), eta.shape[3]))
            likelihood = np.empty((*eta.shape[:2], eta.shape[3]))
            multinomial(eta, read_only(y), information, likelihood)
            return RowTerms(likelihood, eta, information)
        chosen = self.indicators(y)[:, :, 1:].astype(float)
        likelihood = np.einsum("tsen,ten->tsn", eta, chosen[:, 0])
        shares, log_total = softmax(eta, present)
        first, second = np.transpose(self.pairs)
        information = shares[:, :, first] * ((first == second)[:, None] - shares[:, :, second])
        return RowTerms(likelihood - log_total, chosen - shares, information)


def softmax(eta: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of all levels but the first, among those present, and log Σ exp η."""
    every = np.where(present[..., None], np.insert(eta, 0, 0, axis=2), -np.inf)
    top = every.max(2, keepdims=True)
    powers = np.exp(every - top)
    total = powers.sum(2, keepdims=True)
    return powers[:, :, 1:] / total, (np.log(total) + top)[:, :, 0]


class OrdinalLogit(LevelLikelihood):
    """logit P(y ≤ k) = ζ_k − x'β (McCullagh 1980).

    With F the logistic function, a level between the predictors b and a has the probability
    F(a)·F(−b)·(1 − exp(b − a)), whose last factor depends only on the cut points.
    """

    @cached_property
    def model(self) -> ModelTerms:
        columns, count = self.columns, self.predictors
        cuts = [f"{low}|{high}" for low, high in zip(self.levels, self.levels[1:], strict=False)]
        labels, terms = (*cuts, *columns.labels[1:]), (CUT_POINTS,) * count + columns.terms[1:]
        categorical = np.r_[np.zeros(count, bool), columns.categorical[1:]]
        return ModelTerms(labels, terms, np.arange(len(labels)), categorical)

    @cached_property
    def places(self) -> np.ndarray:
        places = np.tile(self.model.positions[self.predictors - 1 :], (self.predictors, 1))
        places[:, 0] = range(self.predictors)
        return places

    @property
    def signs(self) -> np.ndarray:
        return np.r_[1.0, -np.ones(len(self.columns.labels))]

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return [(each, each) for each in range(self.predictors)]

    def intercepts(self, weights: np.ndarray) -> np.ndarray:
        below, above = weights.cumsum(-1)[..., :-1], weights[..., :0:-1].cumsum(-1)[..., ::-1]
        return np.nan_to_num(np.log(below / above), posinf=0, neginf=0)

    def _bounds(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over (..., level, cut point): 1 for the cut point above a level, and the one below."""
        rank = present.cumsum(-1)
        used = (present & (rank < rank[..., -1:]))[..., None, :-1] & present[..., None]
        steps = rank[..., None] - rank[..., None, :-1]
        return 1.0 * (used & (steps == 0)), 1.0 * (used & (steps == 1))

    def terms(self, eta: np.ndarray, y: np.ndarray, present: np.ndarray) -> RowTerms:
        above, below = self._bounds(present)
        side = (above - below).swapaxes(-1, -2) @ self.indicators(y).astype(float)
        eta *= side
        used, small = abs(side), -abs(eta)
        exponentiate(small.reshape(-1))
        large = 1 / (1 + small)
        likelihood = np.einsum("tsen,tsen->tsn", used, np.minimum(eta, 0) + np.log(large))
        small *= large
        return RowTerms(likelihood, side * np.where(eta > 0, small, large), used * small * large)

    def level_terms(self, intercepts: np.ndarray, present: np.ndarray) -> RowTerms:
        above, below = self._bounds(present)
        inner = above.any(-1) & below.any(-1)
        side = above - below
        gap = np.where(inner, (side @ intercepts[..., None])[..., 0], np.inf)
        slope = 1 / np.expm1(gap)[..., None]
        information = (slope * (1 + slope) * side)[..., None] * side[..., None, :]
        return RowTerms(np.log(-np.expm1(-gap)), slope * side, information)


def level_likelihood(matrix: ModelMatrix, columns: ModelTerms, family: Family) -> LevelLikelihood:
    levels = matrix.factors[matrix.response].labels
    if family.name == "ordinal":
        if 0 not in columns.positions[:1]:
            raise MixarrayError(
                "The cut points of an ordinal model stand for its intercept, so the formula "
                "cannot leave that out. Take the 0 or the -1 out of it."
            )
        return OrdinalLogit(columns, levels)
    if matrix.offsets:
        raise MixarrayError("A multinomial model has no one place for an offset. Take it out.")
    if not 0 < (count := (len(levels) - 1) * len(columns.labels)) <= MOST_COLUMNS:
        raise MixarrayError(
            f"The model has {count:,} coefficients, and needs from 1 to {MOST_COLUMNS:,}. Change "
            "its terms, or merge levels of the response."
        )
    return MultinomialLogit(columns, levels)
