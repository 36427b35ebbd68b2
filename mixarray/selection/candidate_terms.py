"""The terms that a selection chooses among, their prior, and the names of models."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logit

from mixarray.core.arguments import as_list
from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.names import find_name
from mixarray.estimation.regression.formula.formulas import INTERCEPT
from mixarray.kernels.selection.subset_scores import dependent_columns

PriorInclusion = float | Mapping[str, float]
Names = str | Iterable[str] | None


@dataclass(frozen=True)
class CandidateTerms:
    """Term t has the columns `starts[t]:starts[t + 1]`. An intercept comes first."""

    names: tuple[str, ...]
    columns: tuple[str, ...]
    starts: np.ndarray
    implied_intercept: bool = False

    @property
    def intercept(self) -> bool:
        return self.names[:1] == (INTERCEPT,)

    @property
    def term_of_column(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.names)), np.diff(self.starts))

    def without_intercept(self) -> "CandidateTerms":
        if not self.intercept:
            return self
        return CandidateTerms(self.names[1:], self.columns[1:], self.starts[1:] - 1, True)

    def position(self, name: str, argument: str) -> int:
        """Where a term is, whatever its spacing, its letter case or the order of its factors."""

        def factors(text: str) -> frozenset[str]:
            return frozenset("".join(str(text).replace("`", "").split()).split(":"))

        wanted = factors(INTERCEPT if name == "1" else name)
        found = [at for at, known in enumerate(self.names) if factors(known) == wanted]
        if not found and (spelled := find_name(name, self.names)):
            return self.names.index(spelled)
        if not found:
            raise unknown("term", name, self.names, f"the formula, as {argument} needs")
        return self.names.index(name) if name in self.names else found[0]

    def prior_log_odds(self, prior: PriorInclusion, force: Names, prefix: str = "") -> np.ndarray:
        """Each term's prior log odds of inclusion: ∞ if it is forced in."""
        argument = f"{prefix}prior_inclusion"
        given = prior if isinstance(prior, Mapping) else dict.fromkeys(self.names, prior)
        chances = np.full(len(self.names), 0.5)
        for name, chance in given.items():
            if not isinstance(chance, Real) or not 0 <= float(chance) <= 1:
                raise MixarrayError(
                    f"{argument} must be a probability from 0 to 1, or a dict of them by term, "
                    f"not {chance!r}."
                )
            chances[self.position(name, argument)] = chance
        for name in listed_names(force):
            # A linear model's intercept is no candidate, but asking for it does no harm.
            if not (self.implied_intercept and name in (INTERCEPT, "1")):
                chances[self.position(name, f"{prefix}force")] = 1
        return logit(chances)

    def sum_of(self, included: Iterable[bool]) -> str:
        """The included terms, other than the intercept, joined as in a formula."""
        chosen = zip(self.names, included, strict=True)
        return " + ".join(name for name, is_in in chosen if is_in and name != INTERCEPT)


def listed_names(names: object) -> list[Any]:
    """`as_list`, which here also takes a coordinate of an earlier result."""
    return as_list(names.values.tolist() if isinstance(names, xr.DataArray) else names)


def empty_label(intercept: bool) -> str:
    """The name of the model that has none of the terms."""
    return "1" if intercept else "0"


def first_dependent(gram: np.ndarray) -> int | None:
    """The first column that is a combination of those before it, given their cross-products."""
    dependent = np.flatnonzero(dependent_columns(np.array(gram, float, order="C")))
    return int(dependent[0]) if len(dependent) else None
