"""One chain of `select_variables`, for a linear or a logistic model."""

import numpy as np

from mixarray.execution.threads import spans
from mixarray.kernels.selection import logistic_models, stochastic_search
from mixarray.selection.linear_data import LinearData
from mixarray.selection.logistic_copies import LogisticCopies, slope_gram
from mixarray.selection.synthetic_copies import SyntheticCopies

# After one scan the model still leans towards the previous draw of the data, which biases it.
_SCANS_AFTER_REDRAW = 10
# A logistic chain redraws rows and fits them, so one draw serves this many iterations.
_ITERATIONS_PER_REDRAW = 10
# On data that stay the same, it moves its proposals to its mean so far, once.
_RECENTRE_AT = 200


def _in_data_units(
    data: LinearData, cell: int, included: np.ndarray, slopes: np.ndarray, constant: np.ndarray
) -> dict[str, np.ndarray]:
    included, shifts = included[:, data.terms.term_of_column], data.shifts[cell, data.places]
    if data.intercept:
        slopes = np.column_stack([constant + shifts[-1] - slopes @ shifts[:-1], slopes])
        included = np.column_stack([np.ones(len(included), bool), included])
    return {"included": included, "coefficient": slopes}


class LinearChain:
    def __init__(
        self,
        data: LinearData,
        copies: SyntheticCopies,
        log_odds: np.ndarray,
        iterations: int,
        rng: np.random.Generator,
    ) -> None:
        self.data, self.copies, self.log_odds, self.rng = data, copies, log_odds, rng
        self.scans = _SCANS_AFTER_REDRAW if data.attrs else 1
        self.included, self.g = rng.logistic(size=len(log_odds)) < log_odds, 1 / copies.count
        self.trace_included = np.zeros((iterations, len(log_odds)), bool)
        self.trace = np.zeros((iterations, len(data.terms.columns) + 3))
        self.work = 1000.0 + self.scans * len(data.columns) ** 3

    def advance(self, iterations: slice) -> None:
        self.g = stochastic_search.advance(
            self.copies.redraw,
            self.data.places,
            self.data.intercept,
            self.copies.count,
            self.data.terms.starts,
            self.log_odds,
            self.scans,
            self.rng,
            self.included,
            self.g,
            self.trace_included[iterations],
            self.trace[iterations],
        )

    def draws(self, cell: int) -> dict[str, np.ndarray]:
        slopes, (constant, variance, g) = self.trace[:, :-3], self.trace[:, -3:].T
        draws = _in_data_units(self.data, cell, self.trace_included, slopes, constant)
        return draws | {"residual_variance": variance, "prior_g": g}


class LogisticChain:
    """Row 0 of the traces is the start, and the first term is the intercept."""

    def __init__(
        self,
        data: LinearData,
        copies: LogisticCopies,
        log_odds: np.ndarray,
        iterations: int,
        rng: np.random.Generator,
    ) -> None:
        self.data, self.copies, self.rng = data, copies, rng
        self.log_odds, size = np.append(np.inf, log_odds), len(data.design)
        self.included = np.zeros((iterations + 1, len(self.log_odds)), bool)
        self.included[0] = rng.logistic(size=len(self.log_odds)) < self.log_odds
        self.trace = np.zeros((iterations + 1, size + 1))
        self.trace[0, -1] = 1 / copies.count
        self.centre = np.zeros(size)
        refitting = size**2 if data.attrs else 0
        self.work = size**3 + copies.count * (50 + size + refitting)

    def advance(self, iterations: slice) -> None:
        redraws, count = len(self.copies.rows) > 1, iterations.stop - iterations.start
        for part in spans(count, _ITERATIONS_PER_REDRAW):
            rows = slice(iterations.start + part.start, iterations.start + part.stop + 1)
            included, trace = self.included[rows], self.trace[rows]
            last = included[0].copy(), trace[0].copy()
            if redraws or rows.start == 0:
                included[0], trace[0] = self._settle(*last)
            elif rows.start <= _RECENTRE_AT < rows.stop - 1:
                mean = self.trace[1 : rows.start, :-1].mean(axis=0)
                self.expansion = logistic_models.expand_at(self.space, mean)
            # Some wider proposals keep the chain from sticking in the posterior's longer tails.
            expansion = self.expansion * self.rng.uniform(0.7, 1)
            logistic_models.search(self.space, expansion, True, self.rng, included, trace)
            included[0], trace[0] = last

    def _settle(self, marks: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw the data, expand their likelihood, and move a state into their posterior."""
        values = self.copies.draw_rows(self.rng).values[[*self.data.design, -1]]
        gram = slope_gram(values[:-1], self.data.intercept)
        self.space = logistic_models.LogisticSpace(values, gram, self.data.starts, self.log_odds)
        included, trace = (np.tile(each, (_SCANS_AFTER_REDRAW, 1)) for each in (marks, state))
        # The full model's fit finds a likely model, and that model's fit is a better centre.
        chosen = self.log_odds > -np.inf
        for correct in (False, True):
            columns = np.flatnonzero(np.repeat(chosen, np.diff(self.data.starts)))
            beta, penalty = self.centre[columns], gram[np.ix_(columns, columns)] / values.shape[1]
            logistic_models.fit(values, columns, penalty, 0.5, beta)
            self.centre = np.zeros(len(gram))
            self.centre[columns] = beta
            self.expansion = logistic_models.expand_at(self.space, self.centre)
            logistic_models.search(self.space, self.expansion, correct, self.rng, included, trace)
            chosen = included.mean(axis=0) > 0.5
            included[0], trace[0] = included[-1], trace[-1]
        return included[-1], trace[-1]

    def draws(self, cell: int) -> dict[str, np.ndarray]:
        trace, included = self.trace[1:], self.included[1:, 1:]
        slopes = trace[:, int(self.data.intercept) : -1]
        draws = _in_data_units(self.data, cell, included, slopes, trace[:, 0])
        return draws | {"prior_g": trace[:, -1]}
