"""The agency's synthesis model M*, as one normal regression for each synthesized column."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from mixarray.core.errors import MixarrayError, listing
from mixarray.core.expressions import quote
from mixarray.estimation.regression.formula.formulas import ParsedFormula
from mixarray.estimation.regression.formula.model_matrix import ModelTerms
from mixarray.selection.model_columns import ModelColumn, parsed, sides
from mixarray.selection.synthetic_copies import SynthesisRegression

SynthesisModel = str | Sequence[str] | None

# These see only main effects of their predictors. Trees and tables can keep any dependence.
_ADDITIVE_METHODS = (
    "normal",
    "logistic",
    "multinomial",
    "ordinal",
    "poisson",
    "discrete",
    "two_part",
    "pmm",
)


@dataclass(frozen=True)
class StatedSynthesis:
    """What is known of M*: for each variable that it covers, the columns that it was made from."""

    source: str
    predictors: Mapping[str, frozenset[int]]
    texts: Mapping[str, str]
    some_units: bool | None = None
    """Whether only some units were replaced, if that is known."""


def given_formulas(
    given: SynthesisModel, analysis: ParsedFormula, data: xr.Dataset
) -> list[ParsedFormula]:
    """The user's formulas. Predictors with no left side are those of the response."""
    texts = [given] if isinstance(given, str) else given
    if texts is None or (isinstance(texts, list) and texts == ["saturated"]):
        return []
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise MixarrayError(
            "synthesis_model must be a formula such as 'y ~ x1 + x2', or a list with one for each "
            f"synthesized variable, not {given!r}."
        )
    if not any(sides(text)[0] for text in texts):
        right = " + ".join(sides(text)[1] for text in texts) or "1"
        texts = [f"{sides(analysis.text)[0]} ~ {right}"]
    formulas = [parsed(text, data) for text in texts]
    made = [name for formula in formulas for name in formula.response.names]
    if not len(made) == len(set(made)) == len(formulas):
        raise MixarrayError(
            "Each formula of synthesis_model needs one variable of its own on the left, and "
            f"there are {listing(made)}."
        )
    return formulas


def given_model(
    formulas: Sequence[ParsedFormula], models: Sequence[ModelTerms], columns: Sequence[ModelColumn]
) -> StatedSynthesis:
    """`models` have the columns of each formula's predictors, other than the analyst's response."""
    predictors, texts = {}, {}
    for formula, model in zip(formulas, models, strict=True):
        name = formula.response.names[0]
        response = [len(columns) - 1] if columns[-1].name in formula.factors else []
        predictors[name] = frozenset([*model.positions.tolist(), *response])
        texts[name] = formula.text
    return StatedSynthesis("given", predictors, texts)


def recorded_model(data: xr.Dataset, columns: Sequence[ModelColumn]) -> StatedSynthesis:
    """What `synthesize` recorded, as far as it concerns the variables of these columns."""
    used = frozenset().union(*(column.variables for column in columns))
    predictors, texts, some_units = {}, {}, []
    try:
        for name, model in json.loads(data.attrs.get("models", "{}")).items():
            if model["step"] != "synthesized" or name not in used:
                continue
            within = frozenset(model.get("by") or ())
            listed = [*model["predictors"], *sorted(within - set(model["predictors"]))]
            # What is additive for a variable need not be for its log.
            as_it_stands = any(each.is_main_effect and name in each.variables for each in columns)
            additive = as_it_stands and model["method"] in _ADDITIVE_METHODS
            # A transformed predictor keeps its link if it is the response, or if curves were fit.
            curved = [column for column in columns if model.get("curved") or column is columns[-1]]
            alone = [column for column in curved if len(column.variables) == 1]
            predictors[name] = frozenset(
                at
                for at, column in enumerate(columns)
                if column.variables <= set(listed)
                if not additive
                or column.is_main_effect
                or column in alone
                or column.variables & within
            )
            texts[name] = f"{quote(name)} ~ {' + '.join(map(quote, listed)) or 1}"
            some_units.append(bool(model.get("where")))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise MixarrayError(
            "attrs['models'] is not the record that mx.synthesize writes. Delete it, or pass "
            "synthesis_model=."
        ) from None
    return StatedSynthesis("recorded", predictors, texts, any(some_units) if some_units else None)


def describe(stated: StatedSynthesis, synthesized: Sequence[str]) -> dict[str, str]:
    """The attributes that say which synthesis model was used, and where it came from."""
    texts = [stated.texts.get(name, f"{quote(name)} ~ all other terms") for name in synthesized]
    sources = [stated.source if name in stated.texts else "saturated" for name in synthesized]
    return {
        "synthesis_model": "; ".join(texts),
        "synthesis_source": " and ".join(sorted(set(sources))),
    }


def synthesis_order(
    stated: StatedSynthesis, synthesized: Sequence[str], columns: Sequence[ModelColumn]
) -> list[str]:
    """Each variable after those that it was made from. By default the response is last."""
    response = columns[-1].variables
    unstated = [name for name in synthesized if name not in stated.predictors]
    order = [name for name in unstated if name not in response]
    waiting = {
        name: {each for at in own for each in columns[at].variables} - {name}
        for name, own in stated.predictors.items()
        if name in synthesized
    }
    last = [name for name in unstated if name in response]
    if any(needs & set(last) for needs in waiting.values()):
        order, last = order + last, []
    while waiting:
        ready = [name for name, needs in waiting.items() if not needs & set(waiting)]
        order.append((ready or list(waiting))[0])
        del waiting[order[-1]]
    return order + last


def regressions_of(
    stated: StatedSynthesis, order: Sequence[str], columns: Sequence[ModelColumn], intercept: bool
) -> list[SynthesisRegression]:
    """A column belongs to the last synthesized variable in it, and is made from earlier columns."""
    owners = [
        max((order.index(name) for name in column.variables if name in order), default=-1)
        for column in columns
    ]
    made_from = [stated.predictors.get(order[owner]) if owner >= 0 else None for owner in owners]
    places = sorted(range(len(columns)), key=lambda at: (owners[at], len(columns[at].variables)))
    regressions = []
    for done, at in enumerate(places):
        if owners[at] < 0:
            continue
        own, earlier = made_from[at], places[:done]
        if own is None or len(columns[at].variables) > 1:
            predictors = earlier if intercept or 0 in (own or ()) else earlier[1:]
        else:
            # An earlier variable may have been made from this one's original values.
            predictors = [
                other
                for other in earlier
                if other in own or owners[other] == owners[at] or at in (made_from[other] or ())
            ]
        regressions.append(SynthesisRegression(at, tuple(sorted(predictors))))
    return regressions
