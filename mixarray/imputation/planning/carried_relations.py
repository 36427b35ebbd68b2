"""Carries `derived`, `only_if` and `constraints` to the next call, in the attribute `relations`."""

import json
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mixarray.core.arguments import as_names
from mixarray.core.categories import is_missing
from mixarray.core.dims import UNIT
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.expressions import parse
from mixarray.core.provenance import recorded_models
from mixarray.imputation.planning.edit_rules import comparisons_of, count_breaches
from mixarray.imputation.planning.shared_arguments import SharedArguments
from mixarray.imputation.planning.source_data import SourceData
from mixarray.imputation.planning.specification import OTHERS, Specification, as_mapping

_RELATIONS = "relations"
# Each argument's key in the entries of `attrs["models"]`.
_KEYS_IN_MODELS = {"derived": "expression", "only_if": "only_if"}
_UNITS_COMPARED = 1_000


def _recorded(attrs: Mapping[Hashable, Any]) -> dict[str, dict[str, str]]:
    """{argument: {variable: expression}}. Without the attribute, `models` has most of them."""
    with suppress(ValueError, TypeError, KeyError):
        stored = json.loads(attrs[_RELATIONS])
        return {argument: dict(stored[argument]) for argument in _KEYS_IN_MODELS}
    models = recorded_models(attrs)
    return {
        argument: {name: model[key] for name, model in models.items() if key in model}
        for argument, key in _KEYS_IN_MODELS.items()
    }


def relations_attribute(spec: Specification, changed: Collection[str]) -> dict[str, str]:
    """This call's relations, and the earlier ones that the `changed` variables leave intact."""
    data = spec.source.data
    earlier = _recorded(data.attrs)
    relations: dict[str, object] = {}
    for argument, own in (("derived", spec.derived), ("only_if", spec.only_if)):
        relations[argument] = {
            name: text
            for name, text in earlier[argument].items()
            if {name, *parse(text, data.variables).names}.isdisjoint(changed)
        } | {name: expression.text for name, expression in own.items()}
    if spec.constraints:
        relations["constraints"] = [rule.text for rule in spec.constraints]
    if not any([*relations.values(), *earlier.values(), _RELATIONS in data.attrs]):
        return {}
    return {_RELATIONS: json.dumps(relations, ensure_ascii=False)}


def _with_constraints(source: SourceData, arguments: SharedArguments) -> SharedArguments:
    """The earlier constraints before the call's own, unless an empty list sets them aside."""
    own, earlier = as_names("constraints", arguments.constraints), []
    with suppress(ValueError, TypeError, KeyError):
        earlier = list(json.loads(source.data.attrs[_RELATIONS])["constraints"])
    if arguments.constraints is not None and not own:
        return arguments
    carried = []
    for text in earlier:
        if text in own or not set(_inputs(source, text)) <= set(source.data.variables):
            continue
        if _is_mostly_met(source, text):
            carried.append(text)
        else:
            warn(
                f"The earlier constraint {text!r} does not fit these data, and is not applied. "
                "Give it in `constraints`, in the present coding of its variables."
            )
    return replace(arguments, constraints=[*carried, *own])


def _is_mostly_met(source: SourceData, text: str) -> bool:
    few = source.data.isel({UNIT: slice(_UNITS_COMPARED)})
    try:
        counts = count_breaches(comparisons_of(source.expression("constraints", text), few), few)
    except MixarrayError:
        return False
    return 2 * sum(counts.values()) <= few.sizes[UNIT]


def warn_of_dropped_design(spec: Specification) -> None:
    """Warn if an earlier step knew of a weight or of clusters, and this one does not."""
    models = recorded_models(spec.source.data.attrs).values()
    ids = {name for model in models for name in model.get("cluster", ())}
    weights = {model.get("weight", "") for model in models} if spec.weight is None else set()
    for argument, names in (("cluster", ids), ("weight", weights)):
        if dropped := sorted(names & set(spec.source.names) - spec.ignored):
            warn(
                f"These data were drawn with the {argument} {listing(dropped)}, which this "
                f"call does not know of. Name it in `{argument}` again, or in `ignore`."
            )


def for_imputation(source: SourceData, arguments: SharedArguments) -> SharedArguments:
    """The arguments with the relations of an earlier imputation, where they do not overrule it."""
    arguments = _with_constraints(source, arguments)
    derived, skips = _not_overruled(source, arguments, set(source.names))
    ignored = source.checked("ignore", arguments.ignore)
    usable = {
        name
        for name, text in (skips | derived).items()
        if name not in ignored and set(_inputs(source, text)) <= set(source.data.variables)
    }
    return _extended(
        arguments,
        {name: text for name, text in derived.items() if name in usable},
        {name: text for name, text in skips.items() if name in usable},
    )


def for_synthesis(
    source: SourceData, arguments: SharedArguments, targets: Sequence[str], full: bool
) -> tuple[SharedArguments, list[str]]:
    """The arguments with the earlier relations that concern the targets, and the targets to draw.

    A target that is derived from other targets is computed from them, and not drawn.
    """
    arguments = _with_constraints(source, arguments)
    if not any(_recorded(source.data.attrs).values()):
        return arguments, list(targets)
    derived, skips = _not_overruled(source, arguments, set(targets))
    given = {k: v for k, v in as_mapping("derived", arguments.derived).items() if v is not None}
    inputs = {name: set(_inputs(source, text)) for name, text in (derived | given).items()}
    changing = set(targets)
    for _ in inputs:
        changing |= {name for name, names in inputs.items() if names & changing}
    # New units have only what is drawn for them, and no real value that could be given away.
    available = set(targets) | source.year_dim if full else set(source.data.variables)
    carried, carried_skips = {}, {}
    for name, text in derived.items():
        circular = any(name in inputs.get(other, ()) for other in inputs[name])
        if circular or not inputs[name] & changing or name not in available:
            continue
        if inputs[name] <= available and _still_holds(source, name, text):
            carried[name] = text
        elif name not in targets:
            warn(
                f"{name!r} was derived as {text}, which the data do not bear out or lack a part "
                f"of. It is kept, and may give away {listing(sorted(inputs[name] & changing))}. "
                "Drop it, or give its expression in `derived`."
            )
    drawn = [name for name in targets if name not in carried]
    for name, text in skips.items():
        needs = set(_inputs(source, text))
        if name in drawn:
            late = set(drawn[drawn.index(name) :])
            for _ in inputs:
                late |= {other for other in (*carried, *given) if inputs[other] & late}
            if needs <= available - late:
                carried_skips[name] = text
            else:
                warn(
                    f"{name!r} applies only if {text}, but is drawn without that condition, as "
                    f"{listing(sorted(needs - (available - late)))} is absent or drawn later. "
                    f"Synthesize {name!r} after it."
                )
        elif needs & changing and not full:
            warn(
                f"{name!r} is kept, and applies only if {text}. So it gives away the real "
                f"{listing(sorted(needs & changing))}, and can contradict the synthetic one. "
                f"Synthesize {name!r} too."
            )
    return _extended(arguments, carried, carried_skips), drawn


def _inputs(source: SourceData, text: str) -> tuple[str, ...]:
    return parse(text, source.data.variables).names


def _not_overruled(
    source: SourceData, arguments: SharedArguments, drawn: set[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """The recorded `derived` and `only_if` of the variables that this call says nothing about."""
    recorded = _recorded(source.data.attrs)
    if not any(recorded.values()):
        return {}, {}
    names = set(source.names) - {
        source.derived_name(name, text)
        for name, text in as_mapping("derived", arguments.derived).items()
    }
    names -= set(source.matching(as_mapping("only_if", arguments.only_if)))
    methods = arguments.methods if isinstance(arguments.methods, Mapping) else {}
    modelled = drawn & set(source.matching(key for key in methods if key != OTHERS))
    return (
        {name: text for name, text in recorded["derived"].items() if name in names - modelled},
        {name: text for name, text in recorded["only_if"].items() if name in names},
    )


def _extended(
    arguments: SharedArguments, derived: Mapping[str, str], only_if: Mapping[str, str]
) -> SharedArguments:
    return replace(
        arguments,
        derived={**derived, **as_mapping("derived", arguments.derived)},
        only_if={**only_if, **as_mapping("only_if", arguments.only_if)},
    )


def _still_holds(source: SourceData, name: str, text: str) -> bool:
    """Whether most units agree with the expression, as they do not once an input is recoded."""
    expression = parse(text, source.data.variables)
    few = source.data[[name, *expression.names]].isel({UNIT: slice(_UNITS_COMPARED)}).compute()
    try:
        computed, given = expression.on(few), few[name].variable
    except MixarrayError:
        return False
    if computed.dtype.kind in "biuf" and given.dtype.kind in "biuf":
        errors = abs(computed.astype(float) - given.astype(float)).values
        errors, values = errors[np.isfinite(errors)], given.values[np.isfinite(given.values)]
        # The data's own values may be rounded.
        room = np.mean(abs(values - np.median(values).item())) / 4 if len(errors) else 0.0
        return not len(errors) or bool(np.median(errors) <= room + 1e-9)
    return bool(((computed == given) | given.copy(data=is_missing(given.values))).mean() >= 0.5)
