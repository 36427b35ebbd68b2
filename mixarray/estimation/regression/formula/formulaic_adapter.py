"""All that is asked of formulaic. Its tests name each thing that a new version could break."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula, model_matrix
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from mixarray.core.errors import MixarrayError

FUNCTIONS = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed")},
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.round,
    "int": int,
    "float": float,
    "str": str,
    # formulaic 1.2.2 raises x to the tenth power.
    "exp10": lambda x: 10.0**x,
}


class WrittenFactor(NamedTuple):
    text: str
    kind: str
    """"lookup" for a name, "python" for code, or "literal"."""


WrittenTerm = list[WrittenFactor]
# Factors that are multiplied, and whether each leaves out a level.
CodedProduct = list[tuple[str, bool]]
# What each call of a transform such as center or bs has learned from the data, by its text.
TransformStates = dict[str, dict[str, object]]


def read_side(formula: str, right: bool, others: Iterable[str] = ()) -> list[WrittenTerm] | None:
    """The terms before or after the ~, or None unless they are one sum. "." stands for `others`.

    A parser that adds the intercept also runs the response's code, to find its variables. So the
    intercept is written in here, and nothing in the formula runs.
    """
    try:
        signs = (each for each in tokenize(formula) if each.kind is Token.Kind.OPERATOR)
        if (tilde := next((each for each in signs if "~" in each.token), None)) is None:
            return None
        at = formula.index("~", tilde.source_start)
        terms = Formula.from_spec(
            f"1 + {formula[at + 1 :].strip() or 1}" if right else formula[:at],
            parser=DefaultFormulaParser(include_intercept=False),
            context={
                "__formulaic_variables_available__": list(others),
                "__formulaic_variables_used_lhs__": [],
            },
        )
    except (FormulaicError, SyntaxError, ValueError, AttributeError) as error:
        reason = str(error).partition("\n")[0]
        raise MixarrayError(f"Cannot read the formula {formula!r}: {reason}") from None
    if not isinstance(terms, SimpleFormula):
        return None
    return [[WrittenFactor(f.expr, f.eval_method.value) for f in term.factors] for term in terms]


def run_python(source: str, variables: Mapping[str, pd.Series], states: TransformStates) -> Any:
    """Run a factor's code. A transform learns into empty `states`, and obeys filled ones."""
    return stateful_eval(source, FUNCTIONS | dict(variables), None, states, None)


def keeps_state(function: str) -> bool:
    return getattr(FUNCTIONS.get(function), "__is_stateful_transform__", False)


def describe_columns(text: str, value: Any) -> tuple[tuple[str, ...], bool]:
    """The names of a numeric factor's columns, and whether these add up to the constant."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    spans_constant = bool(metadata and metadata.spans_intercept)
    if isinstance(value, dict):
        keys = list(value)
    elif np.ndim(value) == 1:
        return (text,), spans_constant
    else:
        keys = list(getattr(metadata, "column_names", None) or range(np.shape(value)[1]))
    return tuple(f"{text}[{key}]" for key in keys), spans_constant


def code_levels(marked: object, count: int, reduced: bool) -> tuple[list[str], np.ndarray]:
    """From C() of `count` levels: how its columns' names end, and their values at each level."""
    frame = pd.DataFrame(index=range(count))
    with warnings.catch_warnings(action="ignore"):
        matrix = model_matrix(f"{int(reduced)} + f", frame, context={"f": marked})
    endings = [column.removeprefix("f") for column in matrix.columns[reduced:]]
    return endings, matrix.to_numpy(float)[:, reduced:]


def full_rank_products(
    terms: Sequence[tuple[str, ...]], spanning: Mapping[str, bool]
) -> list[tuple[tuple[str, ...], CodedProduct]]:
    """Each term, once for each of the products that code it.

    `spanning` says of each factor whether its columns add up to the constant. That is all that
    formulaic's choice depends on, so two rows stand in for the data.
    """
    if not any(spanning.values()):
        return [(term, [(text, False) for text in term]) for term in terms]
    keys = {text: f"f{place}" for place, text in enumerate(spanning)}
    texts = {key: text for text, key in keys.items()}
    two_rows = {True: pd.Categorical([0, 1]), False: np.arange(2.0)}
    frame = pd.DataFrame({keys[text]: two_rows[spans] for text, spans in spanning.items()})
    constant = [Factor("1", eval_method="literal")]
    stand_ins = [
        Term([Factor(keys[text], eval_method="lookup") for text in term] or constant)
        for term in terms
    ]
    spec = model_matrix(Formula.from_spec(stand_ins, ordering="none"), frame, context={}).model_spec
    return [
        (term, [(texts[each.factor.expr], each.reduced) for each in product.factors])
        for term, row in zip(terms, spec.structure, strict=True)
        for product in row.scoped_terms
    ]
