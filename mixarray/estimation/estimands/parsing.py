"""From text such as "quantile(income, 0.9) / median(income)" to estimands."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.call_text import (
    CallText,
    NamedTexts,
    called_names,
    find_calls,
    list_items,
    named_texts,
    replace_calls,
)
from mixarray.core.categories import is_missing
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.core.expressions import Expression, parse, quote
from mixarray.core.operations import FUNCTIONS
from mixarray.estimation.estimands.arithmetic import (
    SMOOTH_FUNCTIONS,
    Arithmetic,
    EstimandFormula,
    is_smooth,
)
from mixarray.estimation.estimands.catalogue import ESTIMANDS, InDomain, NumberArgument, of_sums
from mixarray.estimation.estimands.ntiles import within_expressions
from mixarray.estimation.sample.design_inputs import numeric_expression
from mixarray.estimation.sample.levels import Levels
from mixarray.estimation.sample.sample import Column, Observations, Value
from mixarray.estimation.sums.statistics import MEAN, TOTAL, AtLevel
from mixarray.estimation.variance.estimator import Estimator
from mixarray.execution.blocks import internal_name

_MOST_SHARES = 5000
# What stands for an estimand in the arithmetic around it, with a number after it.
_STAND_IN = "estimand #"


class Estimand(NamedTuple):
    label: str
    kind: str
    estimator: Estimator
    term: str | None = None

    def as_arithmetic(self) -> Arithmetic:
        if isinstance(self.estimator, Arithmetic):
            return self.estimator
        # Its label may be a name of the user's, and must not be taken for another's text.
        key = internal_name(self.label)
        return Arithmetic([EstimandFormula(parse("itself"), (key,))], {key: self.estimator})


@dataclass(frozen=True)
class EstimandCall:
    """One call, such as mean(x, where=y > 0), taken apart but not yet checked against any data."""

    text: str
    kind: str
    arguments: tuple[str, ...]
    where: str | None = None
    within: str | None = None

    @property
    def expressions(self) -> list[str]:
        others = [self.where, *list_items(self.within or "")]
        return [*self.arguments[: ESTIMANDS[self.kind].columns], *filter(None, others)]

    def category(self, data: xr.Dataset) -> str | None:
        """The variable whose levels each get a share, if this is such an estimand."""
        is_category = self.kind == "share" and not _is_condition(self.arguments[0], data)
        return self.arguments[0] if is_category else None

    def estimator(self, data: xr.Dataset) -> Estimator:
        if self.kind == "count" and not any(_is_condition(a, data) for a in self.arguments):
            counted = parse(self.arguments[0], data.variables) if self.arguments else None
            return of_sums(TOTAL, self._in_domain(_Counted(counted), data))
        syntax = ESTIMANDS[self.kind]
        columns = [
            self._in_domain(Value(numeric_expression(each, data, self.text)), data)
            for each in self.arguments[: syntax.columns]
        ]
        numbers = map(self._number, self.arguments[syntax.columns :], syntax.numbers)
        within = [within_expressions(self.within, data, self.text)] if syntax.takes_within else []
        return syntax.build(*columns, *numbers, *within)

    def share_at(
        self, data: xr.Dataset, levels: Levels, level: int, label: object
    ) -> tuple[str, Estimator]:
        """The text and the estimator of one level's share."""
        category = self.arguments[0]
        name = parse(category, data.variables).bare_name
        domain = f", where={self.where}" if self.where else ""
        left = quote(name) if name and not name.startswith("ntile(") else category
        column = self._in_domain(AtLevel(codes_name(category), level, len(levels)), data)
        return f"share({left} == {_literal(label)}{domain})", of_sums(MEAN, column)

    def _in_domain(self, column: Column, data: xr.Dataset) -> Column:
        if self.where is None:
            return column
        return InDomain(column, numeric_expression(self.where, data, "where"))

    def _number(self, text: str, wanted: NumberArgument) -> float:
        if text.startswith("["):
            raise MixarrayError(
                f"The list in {self.text!r} cannot stand inside arithmetic. Write an estimand for "
                "each number."
            )
        try:
            number = float(text)
        except ValueError:
            number = np.nan
        if not wanted.least <= number <= wanted.greatest:
            raise MixarrayError(
                f"In {self.text!r}, {text!r} must be a number from {wanted.least:g} to "
                f"{wanted.greatest:g}, such as {wanted.example:g} for {wanted.meaning}."
            )
        return number

    def one_by_one(self) -> list["EstimandCall"]:
        """A call for each number, where the last argument lists several."""
        if not (ESTIMANDS[self.kind].numbers and self.arguments[-1].startswith("[")):
            return [self]
        *first, listed = self.arguments
        # The same list may also stand inside the column before it.
        start = self.text.index(listed, self.text.index(first[-1], len(self.kind)) + len(first[-1]))
        before, after = self.text[:start], self.text[start + len(listed) :]
        return [
            replace(self, text=before + number + after, arguments=(*first, number))
            for number in list_items(listed)
        ]


@dataclass(frozen=True)
class EstimandText:
    """What a user asked for: one call, or a formula whose names stand for several in turn."""

    name: str | None
    text: str
    calls: tuple[EstimandCall, ...]
    formula: Expression | None

    @property
    def label(self) -> str:
        return self.name or self.text

    @property
    def expressions(self) -> list[str]:
        return [text for call in self.calls for text in call.expressions]

    def category(self, data: xr.Dataset) -> str | None:
        found = {call.category(data) for call in self.calls} - {None}
        if len(found) > 1:
            raise MixarrayError(
                f"{self.text!r} has the shares of {listing(sorted(map(str, found)))}, whose levels "
                "do not pair up. Name a level, as in share(x == 1)."
            )
        return found.pop() if found else None

    def estimands(self, data: xr.Dataset, found: Mapping[str, Levels]) -> list[Estimand]:
        """One estimand, or one for each of its category's levels, or of a list of numbers."""
        if category := self.category(data):
            return self._shares(data, found[category])
        if self.formula is None and (calls := self.calls[0].one_by_one()) != list(self.calls):
            labels = [f"{self.name}: {c.arguments[-1]}" if self.name else c.text for c in calls]
            pairs = zip(labels, calls, strict=True)
            return [Estimand(label, c.kind, c.estimator(data), self.label) for label, c in pairs]
        return [self._estimand(self.label, [(c.text, c.estimator(data)) for c in self.calls])]

    def _estimand(self, label: str, parts: list[tuple[str, Estimator]]) -> Estimand:
        if self.formula is None:
            return Estimand(label, self.calls[0].kind, parts[0][1])
        formula = EstimandFormula(self.formula, tuple(text for text, _ in parts))
        return Estimand(label, "function", Arithmetic([formula], dict(parts)))

    def _shares(self, data: xr.Dataset, levels: Levels) -> list[Estimand]:
        if not 0 < len(levels) <= _MOST_SHARES:
            raise MixarrayError(
                f"{self.text} is one estimand for each level, and there are {len(levels):,}. "
                f"It takes 1 to {_MOST_SHARES:,}. Use a condition, such as share(x > 0), or `by`."
            )
        fixed = {c: (c.text, c.estimator(data)) for c in self.calls if not c.category(data)}
        estimands = []
        for level, label in enumerate(levels.labels):
            parts = [fixed.get(c) or c.share_at(data, levels, level, label) for c in self.calls]
            texts = {call.text: text for call, (text, _) in zip(self.calls, parts, strict=True)}
            written = texts.get(self.text) or _with_calls(self.text, texts)
            shown = label if isinstance(label, str) else _literal(label).strip("'")
            estimand = self._estimand(f"{self.name}: {shown}" if self.name else written, parts)
            estimands.append(estimand._replace(term=self.label))
        return estimands


def _with_calls(text: str, calls: Mapping[str, str]) -> str:
    return replace_calls(text, ESTIMANDS, lambda call: calls[call.text])


@dataclass(frozen=True)
class _Counted:
    """1 for each observation, or for each at which an expression has a value."""

    expression: Expression | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.expression.names if self.expression else ()

    def values(self, observations: Observations) -> np.ndarray:
        if self.expression is None:
            return np.ones(())
        return np.where(is_missing(observations.evaluate(self.expression)), np.nan, 1.0)


def codes_name(text: str) -> str:
    """The name under which the codes of a category travel with the data."""
    return internal_name(f"codes of {text}")


def parse_calls(estimands: NamedTexts) -> list[EstimandText]:
    pairs = [(name, text.strip()) for name, text in named_texts("estimands", estimands)]
    if not pairs:
        raise MixarrayError("There is nothing to estimate. Name an estimand, such as 'mean(x)'.")
    found: dict[str, EstimandText] = {}
    for name, text in pairs:
        if found.setdefault(name or text, _parse_estimand(name, text)).text != text:
            raise MixarrayError(f"Two estimands have the name {name or text!r}. Rename one.")
    return list(found.values())


def _parse_estimand(name: str | None, text: str) -> EstimandText:
    found = find_calls(text, ESTIMANDS)
    if found and found[0].text == text:
        return EstimandText(name, text, (_parse_call(found[0]),), None)
    calls: dict[str, EstimandCall] = {}

    def stand_in(call: CallText) -> str:
        calls.setdefault(call.text, _parse_call(call))
        return f"`{_STAND_IN}{list(calls).index(call.text)}`"

    outside = replace_calls(text, ESTIMANDS, stand_in)
    for function in called_names(outside)[:1] if not calls else called_names(outside):
        if function not in FUNCTIONS and function not in ESTIMANDS:
            raise unknown("statistic", function, ESTIMANDS, repr(text))
    try:
        formula = parse(outside) if calls else None
    except MixarrayError:
        formula = None
    if formula is None:
        forms = ", ".join(syntax.usage(kind) for kind, syntax in ESTIMANDS.items())
        raise MixarrayError(f"Cannot read the estimand {text!r}. Write one of {forms}.")
    stand_ins = [f"{_STAND_IN}{k}" for k in range(len(calls))]
    if strays := [each for each in formula.names if each not in stand_ins]:
        raise MixarrayError(
            f"In {text!r}, {strays[0]!r} stands outside any estimand. Put it inside one, as in "
            f"mean({quote(strays[0])})."
        )
    if not is_smooth(formula.tree):
        raise MixarrayError(
            f"Cannot give {text!r} a standard error. Between estimands, use only numbers, "
            f"+ - * / ** and the functions {', '.join(SMOOTH_FUNCTIONS)}."
        )
    return EstimandText(name, text, tuple(calls.values()), None if formula.bare_name else formula)


def _parse_call(call: CallText) -> EstimandCall:
    text, kind, arguments, _ = call
    syntax, keywords = ESTIMANDS[kind], dict(call.keywords)
    allowed = ["where", "within"] if syntax.takes_within else ["where"]
    for keyword, value in call.keywords:
        if keyword not in allowed or keywords[keyword] != value:
            raise MixarrayError(
                f"In {text!r}, {keyword}= cannot be used. {kind} takes "
                f"{' and '.join(f'{each}=' for each in allowed)}, once. Write == to compare."
            )
    if len(arguments) != syntax.columns + len(syntax.numbers) and (arguments or kind != "count"):
        forms = "count() or count(x)" if kind == "count" else syntax.usage(kind)
        raise MixarrayError(f"{text!r} has the wrong number of arguments. Write it as {forms}.")
    return EstimandCall(text, kind, arguments, **keywords)


def _is_condition(text: str, data: xr.Dataset) -> bool:
    expression = parse(text, data.variables)
    return expression.dtype(data).kind == "b" or expression.is_condition


def _literal(label: object) -> str:
    if isinstance(label, np.datetime64):
        return repr(str(np.datetime_as_string(label, "auto")))
    value = label.item() if isinstance(label, np.generic) else label
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
