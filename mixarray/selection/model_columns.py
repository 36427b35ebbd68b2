"""What a selection needs to know of the columns of a model matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mixarray.core.dims import UNIT
from mixarray.core.errors import MixarrayError
from mixarray.estimation.regression.formula.formulas import INTERCEPT, ParsedFormula, parse_formula
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix, ModelTerms
from mixarray.selection.candidate_terms import CandidateTerms


@dataclass(frozen=True)
class ModelColumn:
    name: str
    term: str
    variables: frozenset[str]
    is_main_effect: bool
    """Whether it is a variable as it stands, or a level of one."""


def parsed(formula: str, data: xr.Dataset) -> ParsedFormula:
    others = [str(name) for name, values in data.data_vars.items() if UNIT in values.dims]
    found = parse_formula(formula, map(str, (*data.variables, *data.dims)), others)
    if found.offsets:
        raise MixarrayError(
            f"Model selection takes no offset, and {formula!r} has one. In a linear model, "
            "subtract it from the response, as in 'I(y - w) ~ x'."
        )
    return found


def sides(formula: str) -> tuple[str, str]:
    """The text before the ~, which may be empty, and the text after it."""
    left, _, right = formula.rpartition("~")
    return left.strip(), right.strip()


def terms_of(model: ModelTerms) -> CandidateTerms:
    names = tuple(dict.fromkeys(model.terms))
    starts = np.array([*map(model.terms.index, names), len(model.terms)], np.int64)
    return CandidateTerms(names, model.labels, starts)


def columns_of(matrix: ModelMatrix, formulas: Sequence[ParsedFormula]) -> list[ModelColumn]:
    """The constant, the predictors and the response."""
    named = {matrix.width - 1: (matrix.response, matrix.response)}
    for model in reversed(matrix.models):
        named |= zip(
            model.positions.tolist(), zip(model.labels, model.terms, strict=True), strict=True
        )
    codes = {text: code for each in formulas for text, code in each.factors.items()} | {
        matrix.response: formulas[0].response
    }
    columns = [ModelColumn(INTERCEPT, INTERCEPT, frozenset(), True)]
    for position, product in enumerate(matrix.products, 1):
        own = [codes[text] for text, _ in product]
        main = len(own) == 1 and (own[0].is_variable or own[0].calls("C"))
        columns.append(
            ModelColumn(*named[position], frozenset(n for c in own for n in c.names), main)
        )
    return columns
