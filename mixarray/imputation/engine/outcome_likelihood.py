"""Draws that are compatible with an interaction.

If y depends on x·z, then x given y and z is no linear regression. So x is drawn from
p(x | the rest) × p(y | x, x·z, the rest): its own model proposes values without y, and the
likelihood of y chooses among them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_expit, logit, ndtri
from scipy.stats import rankdata

from mixarray.imputation.engine.group_draws import compute_derived
from mixarray.imputation.models import Logistic, Model, Pmm, TwoPart
from mixarray.imputation.models.linear_posterior import cross_products, fit_line
from mixarray.imputation.planning.model_sequence import (
    DerivedColumn,
    InteractionTerms,
    ModelSequence,
)
from mixarray.imputation.planning.working_data import WorkingData

_MOST_OUTCOMES, _FURTHER_SQUARED_T = 3, 12.0
_LONG_TAILED = 12.0
_UNITS_PER_DONOR, _MOST_DONORS = 15, 100

RowLikelihood = Callable[[np.ndarray], np.ndarray]


def find_outcomes(
    sequence: ModelSequence, interaction: InteractionTerms, table: WorkingData, rows: np.ndarray
) -> list[int]:
    """The variables that a product helps to predict, the clearest first."""
    terms = interaction.linear_terms
    found: list[int] = []
    x = table.x(terms, rows)
    products = cross_products(x[:, -1], x[:, :-1])[1]
    scale = np.where(products.diagonal() > 0, products.diagonal(), np.inf) ** -0.5
    correlations = products * scale * scale[:, None] + 1e-9 * np.eye(len(scale))
    kept, left = np.ones(len(scale), bool), list(interaction.outcomes)
    least = 3 + 2 * np.log(len(left))
    while left and len(found) < _MOST_OUTCOMES:
        columns = terms.columns[kept].tolist()
        left = [column for column in left if column in columns]
        precision = np.linalg.inv(correlations[np.ix_(kept, kept)])
        partial = precision**2 / np.outer(precision.diagonal(), precision.diagonal())
        own, theirs = ([columns.index(c) for c in each] for each in (left, interaction.products))
        strengths = partial[np.ix_(own, theirs)].max(1) * (len(rows) - len(columns))
        if not left or strengths.max() < least:
            break
        found.append(left.pop(int(strengths.argmax())))
        kept &= ~np.isin(terms.columns, sequence.with_derived(found))
        least = _FURTHER_SQUARED_T
    return found


def as_proposal(model: Model, units: int) -> Model:
    """Five donors would leave the likelihood little to choose among."""
    if isinstance(model, TwoPart):
        return replace(model, size=as_proposal(model.size, units))
    if isinstance(model, Pmm):
        return replace(
            model, donors=max(model.donors, min(units // _UNITS_PER_DONOR, _MOST_DONORS))
        )
    return model


@dataclass
class OutcomeLikelihood:
    """The models of the outcomes. Each is given the later ones, and not the earlier."""

    sequence: ModelSequence
    interaction: InteractionTerms
    outcomes: Sequence[int]
    tables: Sequence[tuple[WorkingData, WorkingData]]
    """For each outcome, the source and the target with its intercepts."""
    derived: Sequence[tuple[DerivedColumn, np.ndarray]]
    """What follows from the drawn variable, and the cells in which it is computed."""

    def fit(self, fitted: np.ndarray, rng: np.random.Generator) -> RowLikelihood:
        """Draw the parameters, and give the log-likelihood of the target's rows as they stand."""
        parts = [self._fit(place, fitted, rng) for place in range(len(self.outcomes))]

        def likelihood(rows: np.ndarray) -> np.ndarray:
            for derived, cells in self.derived:
                compute_derived(derived, self.tables[0][1], rows[cells[rows]])
            return sum((np.nan_to_num(part(rows)) for part in parts), np.zeros(len(rows)))

        return likelihood

    def _fit(self, place: int, rows: np.ndarray, rng: np.random.Generator) -> RowLikelihood:
        column, (source, target) = self.outcomes[place], self.tables[place]
        gone = self.sequence.with_derived(self.outcomes[: place + 1])
        terms = self.interaction.linear_terms.without(gone, False)
        rows = rows[np.isfinite(source.values[column, rows])]
        y, theirs = source.values[column, rows], target.values[column]
        if len(y) < 3 or y.min() == y.max():
            return lambda rows: np.zeros(len(rows))
        x = source.x(terms, rows)
        if np.all((y == y.min()) | (y == y.max())):
            sampler = Logistic().fit(y, x, rng)
            signs = np.where(np.isnan(theirs), np.nan, np.where(theirs == y.max(), 1, -1))
            chances = sampler.probability  # type: ignore[attr-defined]
            return lambda rows: log_expit(signs[rows] * logit(chances(target.x(terms, rows))))
        line = fit_line(y, x, rng)[1]
        if np.mean((y - line.predict(x)) ** 4) > _LONG_TAILED * line.sigma**4:
            terms = self.interaction.scored_terms.without(gone, False)
            scores, order = ndtri((rankdata(y) - 0.5) / len(y)), np.argsort(y)
            line = fit_line(scores, source.x(terms, rows), rng)[1]
            theirs = np.interp(theirs, y[order], scores[order])
        sigma = max(line.sigma, 1e-100)
        return lambda at: -0.5 * ((theirs[at] - line.predict(target.x(terms, at))) / sigma) ** 2
