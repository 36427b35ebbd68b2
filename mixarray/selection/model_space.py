"""The models that `bayes_factors` compares: all subsets of the terms, or a user's list."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mixarray.core.errors import MixarrayError
from mixarray.estimation.regression.formula.formulas import parse_formula
from mixarray.execution.threads import spans
from mixarray.selection.candidate_terms import INTERCEPT, CandidateTerms, empty_label, listed_names
from mixarray.selection.model_columns import sides

_AT_ONCE = 2**14


@dataclass(frozen=True)
class ModelSpace:
    """A row of `bits` is one model, with a bit for each of the `size` terms."""

    bits: np.ndarray
    size: int

    def __len__(self) -> int:
        return len(self.bits)

    def marks(self, part: slice) -> np.ndarray:
        return np.unpackbits(self.bits[part], axis=1, count=self.size).view(bool)

    def _pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((part, self.marks(part).astype(float)) for part in spans(len(self), _AT_ONCE))

    def weighted_sums(self, by_term: np.ndarray) -> np.ndarray:
        """For each model, the sum of its terms' values."""
        return np.concatenate([marks @ by_term for _, marks in self._pieces()])

    def totals_by_term(self, by_model: np.ndarray) -> np.ndarray:
        """For each term, the sum over the models that have it, along the last axis."""
        return np.sum([by_model[..., part] @ marks for part, marks in self._pieces()], axis=0)

    def labels(self, chosen: np.ndarray, terms: CandidateTerms, intercept: bool) -> np.ndarray:
        """Names such as "x1 + x3", put together from the names of eight terms at a time."""
        labels = np.full(len(chosen), "", object)
        for byte, codes in enumerate(self.bits[chosen].T):
            names = terms.names[8 * byte : 8 * byte + 8]
            # The first half of the table is for a label that is still empty.
            table = np.full((2, 256), "", object)
            for code in np.flatnonzero(np.bincount(codes)[1:]) + 1:
                text = " + ".join(name for at, name in enumerate(names) if code & 128 >> at)
                table[:, code] = text, f" + {text}"
            labels += table[self.bits[chosen, :byte].any(axis=1).astype(int), codes]
        labels[~self.bits[chosen].any(axis=1)] = empty_label(intercept)
        return labels


def all_subsets(log_odds: np.ndarray) -> ModelSpace:
    """In binary order, so that neighbours share their leading terms."""
    bits = np.packbits(log_odds == np.inf)[None]
    for term in np.flatnonzero(np.isfinite(log_odds))[::-1]:
        bits = np.concatenate([bits, bits | np.packbits(np.arange(len(log_odds)) == term)])
    return ModelSpace(bits, len(log_odds))


def listed_subsets(
    models: Sequence[str | Sequence[str]], terms: CandidateTerms, log_odds: np.ndarray
) -> ModelSpace:
    if isinstance(models, str) or not (listed := listed_names(models)):
        raise MixarrayError(f"models must be a list such as ['x1', 'x1 + x3'], not {models!r}.")
    marks = np.tile(log_odds == np.inf, (len(listed), 1))
    for row, model in zip(marks, listed, strict=True):
        for name in _term_names(model, terms):
            if name not in (INTERCEPT, "1"):
                row[terms.position(name, "models")] = True
        if (row & (log_odds == -np.inf)).any():
            raise MixarrayError(
                f"The model {model!r} has a term with a prior_inclusion of 0. Change one of them."
            )
    return ModelSpace(np.unique(np.packbits(marks, axis=1), axis=0), len(log_odds))


def _term_names(model: str | Sequence[str], terms: CandidateTerms) -> list[str]:
    """From a list of terms, a label of a result, or a formula with or without its left side."""
    if isinstance(model, list | tuple):
        return list(model)
    if set(parts := str(model).split(" + ")) <= set(terms.names):
        return parts
    return [":".join(term) for term in parse_formula(f"_ ~ {sides(str(model))[1]}").terms if term]
