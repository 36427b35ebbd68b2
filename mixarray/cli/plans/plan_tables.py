"""One [[table]] of a plan: which calls make it, with which keys, and all that can be checked."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

import mixarray as mx
from mixarray.cli.designs import absorbed_names, columns_for
from mixarray.cli.plans.plan_data import design_of, names_in
from mixarray.cli.plans.plan_keys import (
    KeyTypes,
    Section,
    check_keys,
    keys_of,
    naming,
    picked,
    required_keys,
)
from mixarray.core.arguments import as_list, check_level, check_positive
from mixarray.core.call_text import named_texts
from mixarray.core.errors import MixarrayError
from mixarray.core.expressions import parse
from mixarray.core.names import find_name, resolve_name
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.parsing import parse_calls
from mixarray.estimation.regression.families import resolve_family
from mixarray.estimation.regression.formula.formulas import (
    check_whitelisted,
    columns_named,
    parse_formula,
)
from mixarray.io.export.table_style import check_style

WAVE = "wave"
# Each is a key that holds the arguments of a call on the table's estimates.
STEPS: dict[str, Callable[..., Any]] = {
    "compare": mx.compare,
    "contrast": mx.contrast,
    "derive": mx.derive,
    "test": mx.wald_test,
}
POOL_KEYS = keys_of(mx.pool, "estimates", "resynthesized", "covariance")
LAYOUT_KEYS = keys_of(mx.table, "results", "min_count")
# Arguments that a plan calls by another name, which also says what kind of table it is.
_RENAMED = {"effects": {"variables": "effects"}, "lr_test": {"full": "formula", "null": "against"}}
_CALLS = ("estimate", "regress", "effects", "predict", "lr_test")
_MARGINS = ("effects", "predict")
_FORMULAS = ("formula", "against")


def _call_keys(call: str) -> KeyTypes:
    keys = keys_of(getattr(mx, call), "data", "design")
    return {_RENAMED.get(call, {}).get(key, key): each for key, each in keys.items()}


def _table_keys(call: str | None, is_test: bool = False) -> KeyTypes:
    keys: KeyTypes = {"name": str, "hidden": bool}
    if call is None:
        return keys | {"results": list[str] | dict[str, str]} | LAYOUT_KEYS
    if call != "lr_test":
        keys |= dict.fromkeys(["design", *STEPS], dict) | {"test": bool | dict}
        keys |= {} if is_test else POOL_KEYS
    keys |= _call_keys(call) | LAYOUT_KEYS | {"min_count": int}
    # `effects = true` asks for all of them, and `predict = true` for one prediction a cell.
    return keys | ({call: keys.get(call, bool) | bool} if call in _MARGINS else {})


def default_keys() -> KeyTypes:
    """What [defaults] may hold: any key of any kind of table."""
    keys = {key: each for call in reversed(_CALLS) for key, each in _table_keys(call).items()}
    return {key: each for key, each in keys.items() if key not in ("name", "design", *STEPS)}


def _call_for(place: str, keys: Section) -> str | None:
    if "results" in keys:
        return None
    if "estimands" in keys:
        return "estimate"
    if "formula" not in keys:
        check_keys(place, keys, default_keys() | _table_keys("estimate") | _table_keys(None))
        raise MixarrayError(f"In {place}, give the key 'estimands', 'formula' or 'results'.")
    kinds = {"against": "lr_test", "effects": "effects", "predict": "predict", "at": "predict"}
    return next((call for key, call in kinds.items() if keys.get(key, False)), "regress")


@dataclass(frozen=True)
class PlannedTable:
    """`call` names the function that reads the data; None if other tables' results are shown."""

    name: str
    call: str | None
    keys: Section
    own_design: Design | None

    @classmethod
    def checked(
        cls, name: str, section: Section, defaults: Section, folder: Path
    ) -> "PlannedTable":
        place = f"table {name!r}"
        call = _call_for(place, section if "formula" in section else defaults | section)
        allowed = _table_keys(call, section.get("test", False) is not False)
        # `effects = false` leaves a plain regression.
        keys = picked(defaults, allowed) | section
        keys = {key: v for key, v in keys.items() if not (key in _MARGINS and v is False)}
        needed = required_keys(getattr(mx, call), allowed) if call else []
        check_keys(place, keys, allowed, needed)
        if "labels" in defaults:
            keys["labels"] = defaults["labels"] | keys["labels"]
        if isinstance(keys.get("test"), bool) and keys.pop("test"):
            keys["test"] = {}
        design = design_of(f"the design of {place}", keys.get("design", {}), folder)
        table = cls(name, call, keys, design)
        table._check_values()
        return table

    @property
    def place(self) -> str:
        return f"table {self.name!r}"

    @property
    def parts(self) -> dict[str, str]:
        """The tables that it shows side by side, by their headings."""
        results = self.keys.get("results", [])
        return results if isinstance(results, dict) else {name: name for name in results}

    @property
    def function(self) -> Callable[..., xr.Dataset]:
        return getattr(mx, str(self.call))

    @property
    def by_names(self) -> list[str]:
        groups = picked(self.keys, ("by", "over")).items()
        return [name or text for key, texts in groups for name, text in named_texts(key, texts)]

    def arguments(self) -> Section:
        """Those of `function`, with the covariances that the later steps need."""
        own = {new: old for old, new in _RENAMED.get(str(self.call), {}).items()}
        given = picked(self.keys, _call_keys(str(self.call)))
        arguments = {own.get(key, key): value for key, value in given.items()}
        if self.keys.get("effects") is True:
            del arguments[own["effects"]]
        steps = picked(self.keys, STEPS).values()
        if self.call == "estimate" and steps and not arguments.get("covariance"):
            dependent = [step for step in steps if not step.get("independent")]
            names = [step.get("across", step.get("equal_across")) for step in dependent]
            across = [name for name in dict.fromkeys(names) if name not in (None, WAVE)]
            arguments["covariance"] = across or None in names or "test" in self.keys
        return arguments

    def columns(self) -> list[str] | None:
        """The variables that it may use. None stands for all."""
        named = columns_named(picked(self.keys, _FORMULAS).values())
        texts = [text for _, text in self._expressions()]
        others = [
            *names_in(texts, self.own_design),
            *absorbed_names(as_list(self.keys.get("absorb"))),
        ]
        return None if named is None else [*named[0], *named[1], *others]

    def check_against(self, data: xr.Dataset) -> None:
        """Refuse a variable that the data lack, without reading any values."""
        known = [*map(str, data.variables), *map(str, data.dims)]
        for key, text in self._expressions():
            with naming(self.place, key):
                if find_name(text, known) is None:
                    expression = named_texts(key, text)[0][1]
                    for name in parse(expression, known).names:
                        resolve_name(name, known, "variable", "the data")
        absorbed = [each for each in as_list(self.keys.get("absorb")) if not find_name(each, known)]
        plain_names = {
            "absorb": [name.strip() for each in absorbed for name in each.split(":")],
            "design": columns_for([], self.own_design)[0],
        }
        for key, names in plain_names.items():
            for name in names:
                with naming(self.place, key):
                    resolve_name(name, known, "variable", "the data")
        for key, formula in picked(self.keys, _FORMULAS).items():
            with naming(self.place, key):
                parse_formula(formula, known, map(str, data.data_vars))

    def _expressions(self) -> Iterator[tuple[str, str]]:
        """Each expression, after the key that holds it."""
        if "estimands" in self.keys:
            for call in parse_calls(self.keys["estimands"]):
                yield from (("estimands", text) for text in call.expressions)
        for key in ("by", "over", "where", "offset"):
            value = self.keys.get(key)
            texts = value.values() if isinstance(value, Mapping) else as_list(value)
            yield from ((key, text) for text in texts)

    def _check_values(self) -> None:
        keys = self.keys
        checks: dict[str, Callable[..., object]] = {
            "estimands": parse_calls,
            "where": parse,
            "by": lambda by: [parse(text) for name, text in named_texts("by", by) if "(" in text],
            "level": check_level,
            "size_ratio": lambda ratio: check_positive("size_ratio", ratio),
            "family": resolve_family,
            "link": lambda link: resolve_family(keys.get("family", "gaussian"), link),
            **dict.fromkeys(_FORMULAS, check_whitelisted),
        }
        for key, value in keys.items():
            with naming(self.place, key):
                if key in checks:
                    checks[key](value)
                elif key in (*LAYOUT_KEYS, "min_count"):
                    check_style(**{key: value})
        if "compare" in keys and "contrast" in keys:
            raise MixarrayError(f"In {self.place}, give the key 'compare' or 'contrast', not both.")
        for key, step in picked(keys, STEPS).items():
            allowed = keys_of(STEPS[key], "estimates")
            place = f"the key {key!r} of {self.place}"
            check_keys(place, step, allowed, required_keys(STEPS[key], allowed))
