"""Synthetic copies with a binary response, as rows, and the synthesis model fitted to them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixarray.kernels.selection import logistic_models
from mixarray.kernels.selection.subset_scores import dependent_columns
from mixarray.selection.synthetic_copies import (
    CopyFit,
    SynthesisRegression,
    SyntheticCopies,
    matrix_root,
)


class LogisticFit(NamedTuple):
    height: float
    beta: np.ndarray
    expansion: np.ndarray
    last_step: np.ndarray

    @property
    def information(self) -> np.ndarray:
        return self.expansion[:-1, :-1]


def fit_logistic(values: np.ndarray, columns: np.ndarray) -> LogisticFit:
    """The maximum likelihood fit of the last of the `values` to some of the others."""
    beta, no_penalty = np.zeros(len(columns)), np.zeros((len(columns), len(columns)))
    height, expansion, step = logistic_models.fit(values, columns, no_penalty, 1e-7, beta)
    return LogisticFit(height, beta, expansion, step)


def is_separated(values: np.ndarray, columns: np.ndarray) -> bool:
    """Without a finite maximum, every step moves some row's log odds by about 1."""
    return bool(abs(fit_logistic(values, columns).last_step @ values[columns]).max() > 0.1)


def slope_gram(x: np.ndarray, intercept: bool) -> np.ndarray:
    """The g prior's X'X, from columns along the first axis."""
    centred = x - x.mean(axis=1, keepdims=True) if intercept else x
    return centred @ centred.T


class CopyRows(NamedTuple):
    """`values` lies over (column, row). The first `kept` rows were not replaced."""

    values: np.ndarray
    kept: int

    @property
    def replaced(self) -> np.ndarray:
        return np.ascontiguousarray(self.values[:, self.kept :])


class LogisticCopies(SyntheticCopies):
    """The response's synthesis model is logistic, and those of the other columns are normal."""

    def __init__(
        self,
        cross: np.ndarray,
        regressions: Sequence[SynthesisRegression],
        nests: int,
        tables: Sequence[np.ndarray],
        intercept: bool,
    ) -> None:
        """A copy's table has the columns, and then 1 in a row that was replaced."""
        super().__init__(cross[:, 0], cross[:, 1], regressions, nests)
        self.rows = [
            CopyRows(own[own[:, -1].argsort(), :-1].T.copy(), int(np.sum(own[:, -1] == 0)))
            for own in tables
        ]
        self.response = cross.shape[-1] - 1
        # M* is taken as a model of the response given the predictors, times one of the predictors.
        # Every candidate shares the second, so it cancels from a Bayes factor.
        self.predictors = np.arange(0 if intercept else 1, self.response)
        if self.regressions and self.regressions[-1].column == self.response:
            self.predictors = np.array(self.regressions[-1].predictors, np.int64)
        self.predictors = self._independent(self.predictors)

    def _independent(self, columns: np.ndarray) -> np.ndarray:
        return columns[~dependent_columns(self.replaced.sum(axis=0)[np.ix_(columns, columns)])]

    def _fit_to_copies(self, regression: SynthesisRegression) -> list[CopyFit]:
        if regression.column != self.response:
            return super()._fit_to_copies(regression)
        columns = self._independent(np.array(regression.predictors, np.int64))
        widen = np.equal.outer(regression.predictors, columns)
        fits = [fit_logistic(own.replaced, columns) for own in self.rows]
        roots = [widen @ matrix_root(each.information, inverse=True) for each in fits]
        return [
            CopyFit(widen @ each.beta, root @ root.T, 1.0, 1.0)
            for each, root in zip(fits, roots, strict=True)
        ]

    @cached_property
    def has_separated_synthesis(self) -> bool:
        made = [each.predictors for each in self.regressions if each.column == self.response]
        columns = [self._independent(np.array(each, np.int64)) for each in made]
        return any(is_separated(own.replaced, each) for each in columns for own in self.rows)

    def draw_rows(self, rng: np.random.Generator) -> CopyRows:
        """A draw of the data before synthesis. Where M* has no fit, the copies stand in for it."""
        source = self.rows[rng.integers(len(self.rows))]
        if not self.regressions or self.has_separated_synthesis:
            return source
        model, values = self.redraw, source.values.copy()
        replaced = values[:, source.kept :]
        for step, column in enumerate(model.columns):
            gamma = model.coefficients[step] + model.roots[step] @ rng.normal(size=len(values))
            mean, df = gamma @ replaced, model.dfs[step]
            if column == self.response:
                replaced[column] = rng.logistic(size=len(mean)) < mean
            else:
                sd = np.sqrt(model.variances[step] * df / rng.chisquare(df))
                replaced[column] = rng.normal(mean, sd)
        return CopyRows(values, source.kept)

    def log_density(self, rows: CopyRows, integrated: bool) -> float:
        """log f(· | M*) at its maximum or, if `integrated`, under a flat prior."""
        if not self.regressions:
            return 0.0
        found = fit_logistic(rows.replaced, self.predictors)
        return found.height - (np.linalg.slogdet(found.information)[1] / 2 if integrated else 0)

    @cached_property
    def copy_densities(self) -> np.ndarray:
        """log f(· | M*, γ̄) of each copy."""
        if not self.regressions:
            return np.zeros(len(self.rows))
        parts = [own.replaced for own in self.rows]
        return shared_log_likelihoods(np.hstack(parts), parts, self.predictors)


def shared_log_likelihoods(
    stacked: np.ndarray, parts: Sequence[np.ndarray], columns: np.ndarray
) -> np.ndarray:
    """The log likelihood of each of the `parts`, at the fit to all of them."""
    beta = fit_logistic(stacked, columns).beta
    return np.array(
        [
            logistic_models.log_likelihood(own, columns, beta, np.empty(own.shape[1]))
            for own in parts
        ]
    )
