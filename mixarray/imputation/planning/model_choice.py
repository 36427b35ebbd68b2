"""From what a user calls a method to its model, and the default for each type of variable."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.imputation.models import (
    METHODS,
    Cart,
    Discrete,
    Logistic,
    Model,
    Multinomial,
    Normal,
    Ordinal,
    Pmm,
    TwoPart,
)
from mixarray.imputation.models.base import BINARY, ORDERED, UNORDERED
from mixarray.imputation.models.two_part import size_model
from mixarray.imputation.planning.variable_coding import ValueSummary, VariableCoding

WITHHELD = "withheld"
_MOST_ORDINAL_LEVELS = 20
_MOST_MULTINOMIAL_LEVELS, _MOST_SYNTHETIC_LEVELS = 12, 30
_MOST_SYNTHETIC_COEFFICIENTS = 2_500
MOST_MULTINOMIAL_COEFFICIENTS = 250
_MOST_DRAWN_LEVELS = 300
_UNITS_PER_COEFFICIENT = 10
_BANDS, _CLASSES = 5, 8
_SPIKE = 0.05
_SHORT_SCALE = 100
_ID_NAME = re.compile(r"(?i:(.*[_. ]|hh|pat|subj|row|case)?id|seqn)|.*[a-z]I[dD]")
_HEAP, _LEAST_TIED = 0.1, 5


def as_model(method: object) -> Model:
    """A model from a name, a mapping of "method" and options, a model's class, or itself."""
    if isinstance(method, Model):
        return method
    if isinstance(method, type) and issubclass(method, Model):
        return method()
    options = dict(method) if isinstance(method, Mapping) else {"method": method}
    name = options.pop("method", None)
    if not isinstance(name, str):
        raise MixarrayError(
            f"{method!r} is not a method. Give one of {listing(METHODS, 20)}, a mapping such as "
            "{'method': 'normal', 'kde': True}, or an instance of mx.imputation.Model."
        )
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    model: Any = METHODS[name]
    known = [field.name for field in dataclasses.fields(model)]
    for option in options:
        if option not in known:
            raise unknown("option", option, known, f"the method {name!r}")
    if model is TwoPart:
        options = {k: value if k == "at" else as_model(value) for k, value in options.items()}
    return model(**options)


def is_free_text(coding: VariableCoding) -> bool:
    """Whether the values are names or ids, and not categories that a default could model."""
    count = coding.variable.levels
    return count > _MOST_DRAWN_LEVELS or count > max(coding.summary.observed / 2, 20)


def is_numbered_id(coding: VariableCoding) -> bool:
    """A trend in an id is chance, and is extrapolated where the last records have the gaps."""
    summary = coding.summary
    return bool(_ID_NAME.fullmatch(coding.name)) and summary.integer and summary.distinct > 20


def most_coefficients(units: float, synthetic: bool) -> float:
    """Of a default multinomial logit. Synthesis fits it just once, and can afford a larger one."""
    larger = min(units / 2, _MOST_SYNTHETIC_COEFFICIENTS) if synthetic else 0
    return max(MOST_MULTINOMIAL_COEFFICIENTS, larger)


def default_model(
    coding: VariableCoding, terms: int, units: float, synthetic: bool, parameter_draws: bool = True
) -> Model:
    """The model for a variable whose predictors make `terms` columns, in fits of so many units."""
    model = _suited_model(coding, terms, units, synthetic)
    return model if parameter_draws else _at_estimates(model)


def _suited_model(coding: VariableCoding, terms: int, units: float, synthetic: bool) -> Model:
    variable, summary = coding.variable, coding.summary
    classes = _CLASSES if synthetic else 1
    if variable.kind == BINARY:
        return Logistic()
    if variable.kind == ORDERED:
        return Ordinal(classes=classes) if variable.levels <= _MOST_ORDINAL_LEVELS else Cart()
    if variable.kind == UNORDERED:
        small = (variable.levels - 1) * terms <= most_coefficients(units, synthetic)
        most_levels = _MOST_SYNTHETIC_LEVELS if synthetic else _MOST_MULTINOMIAL_LEVELS
        return Multinomial() if small and variable.levels <= most_levels else Cart()
    if synthetic and _is_coarse(summary):
        coefficients = (len(summary.codes) - 1) * terms
        most = min(MOST_MULTINOMIAL_COEFFICIENTS, units / _UNITS_PER_COEFFICIENT)
        nominal = bool(summary.codes) and coefficients <= most
        return Discrete(nominal=nominal, classes=1 if nominal else classes)
    lower, upper = _bounds(coding)
    spikes = summary.spikes
    if summary.zeros >= _SPIKE:
        spikes = tuple(dict.fromkeys([0.0, *spikes]))
    if not (summary.integer or spikes) and _is_bell_shaped(summary, lower, upper, synthetic):
        return Normal(
            lower=lower, upper=upper, shared_slopes=True, heaps=synthetic, classes=classes
        )
    if not synthetic:
        # One line cannot say both who has none and how much the others have.
        is_apart = summary.zeros >= _SPIKE and not _is_short_scale(summary)
        pmm = Pmm(scores=summary.knots is not None, residuals=True)
        return TwoPart(size=pmm) if is_apart else pmm
    # Donors would put real values in the release, so numbers come from a smooth distribution.
    if _is_short_scale(summary):
        lower, upper, spikes = summary.low, summary.high, summary.spikes
    smooth = Normal(
        kde="auto",
        # A spike at an end bounds the other values by itself.
        lower=None if summary.low in spikes else lower,
        upper=None if summary.high in spikes else upper,
        shared_slopes=True,
        bands=1 if summary.knots is None else _BANDS,
        heaps=True,
        classes=classes,
    )
    return TwoPart(size=smooth, at=spikes) if spikes else smooth


def _at_estimates(model: Model) -> Model:
    if isinstance(model, TwoPart):
        zero, size = _at_estimates(model.zero), _at_estimates(model.size)
        return dataclasses.replace(model, zero=zero, size=size)
    built_in: Any = model
    return dataclasses.replace(built_in, parameter_draws=False)


def _bounds(coding: VariableCoding) -> tuple[float | None, float | None]:
    """Amounts stay from 0 up, shares up to 1 or 100, and a replaced tail on its side of the cut."""
    summary, lower, upper = coding.summary, None, None
    if summary.low >= 0 and coding.dtype.kind != "M":
        lower = 0.0
        # Values that merely happen to stop short of the limit leave a wider gap.
        upper = next((top for top in (1.0, 100.0) if 0 <= top - summary.high <= summary.sd), None)
    below, above = summary.cut_off
    return summary.low if below else lower, summary.high if above else upper


def _is_short_scale(summary: ValueSummary) -> bool:
    return summary.integer and summary.high - summary.low <= _SHORT_SCALE


def _is_coarse(summary: ValueSummary) -> bool:
    """Codes, scales and small counts: smoothing would move their heaps onto the values beside."""
    if summary.distinct <= _MOST_ORDINAL_LEVELS and summary.rarest >= _LEAST_TIED:
        return True
    heaped = summary.commonest >= max(_HEAP, _LEAST_TIED / summary.observed)
    return heaped and _is_short_scale(summary)


def _is_bell_shaped(
    summary: ValueSummary, lower: float | None, upper: float | None, synthetic: bool
) -> bool:
    """Neither skewed nor long-tailed beyond chance, and clear of its bounds."""
    chance = 3 * (6 / summary.observed) ** 0.5
    room = min(np.inf if end is None else abs(end - summary.mean) for end in (lower, upper))
    return (
        abs(summary.skewness) < max(0.5, chance)
        and summary.kurtosis < 3 + max(1.5, 2 * chance)
        # Short tails are left to the transform. Donors could not reach past them when imputing.
        and (summary.kurtosis > 3 - max(0.5, 2 * chance) or not synthetic)
        and room > 2.5 * summary.sd
    )


def check_suits(model: Model, coding: VariableCoding) -> None:
    variable = coding.variable
    if variable.kind not in model.kinds:
        suited = [name for name, each in METHODS.items() if variable.kind in each.kinds]
        levels = f", with {variable.levels:,} values" if variable.levels else ""
        raise MixarrayError(
            f"The method {model.name!r} cannot draw {coding.name!r}, which is {variable.kind}"
            f"{levels}. Use one of {listing(suited)}."
        )


def has_kde(model: Model) -> bool:
    model = size_model(model)
    return isinstance(model, Normal) and bool(model.kde)


def switches(model: Model) -> dict[str, bool | str]:
    """The options that a release may state. Bounds are left out, as they can be real values."""
    if type(model) not in METHODS.values():
        return {}
    names = ("parameter_draws", "kde", "select")
    values = {name: getattr(model, name) for name in names if hasattr(model, name)}
    return {name: each if isinstance(each, str) else bool(each) for name, each in values.items()}


def repeatable(named: Model | None) -> dict[str, object]:
    """What `resynthesize` needs besides the method: that it was a default, or its options."""
    if named is None:
        return {"default": True}
    options = _changed_options(named)
    return {"options": options} if options else {}


def _changed_options(model: Any) -> dict[str, object]:
    if type(model) not in METHODS.values():
        return {}
    usual, options = type(model)(), dict[str, object]()
    for name in (field.name for field in dataclasses.fields(model)):
        value = getattr(model, name)
        if np.array_equal(value, getattr(usual, name)):
            continue
        if isinstance(value, Model):
            options[name] = {"method": value.name} | _changed_options(value)
        elif name in ("lower", "upper") and not isinstance(value, str):
            options[name] = WITHHELD
        else:
            options[name] = np.asarray(value).tolist()
    return options
