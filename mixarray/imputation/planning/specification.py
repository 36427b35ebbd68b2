"""The arguments that `impute` and `synthesize` share, checked against the data."""

import ast
import graphlib
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_names
from mixarray.core.categories import is_missing, is_text
from mixarray.core.dims import UNIT, YEAR
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.expressions import Expression
from mixarray.core.names import find_name
from mixarray.imputation.models import Model
from mixarray.imputation.models.base import NUMERIC
from mixarray.imputation.models.two_part import size_model
from mixarray.imputation.planning.cluster_ids import cluster_codes, is_constant_within
from mixarray.imputation.planning.edit_rules import check_compatible, comparisons_of
from mixarray.imputation.planning.model_choice import as_model
from mixarray.imputation.planning.shared_arguments import (
    Blocks,
    Expressions,
    SharedArguments,
    Shifts,
)
from mixarray.imputation.planning.source_data import SourceData
from mixarray.imputation.planning.variable_coding import NumberReading

OTHERS = "*"
_LIMITS = ("lower", "upper", "allowed")


class Specification:
    """Each mapping goes from a variable to its setting, with OTHERS for the variables left."""

    def __init__(
        self, source: SourceData, arguments: SharedArguments, shift: Shifts = None
    ) -> None:
        self.source = source
        self.derived: dict[str, Expression] = {}
        # For a derived variable that the data came with, where it had a value.
        self.given: dict[str, xr.Variable] = {}
        for name, text in as_mapping("derived", arguments.derived).items():
            if text is not None:
                self._derive(source.derived_name(name, text), text)
        self.weight = self._weight(arguments.weight)
        ids = source.checked("cluster", arguments.cluster)
        codes = {name: cluster_codes(name, source.variable(name)) for name in ids}
        # The codes of each id, from the coarsest to the finest.
        self.clusters = dict(sorted(codes.items(), key=lambda item: item[1].max()))
        ignored = source.checked("ignore", arguments.ignore)
        self.ignored = frozenset([*ignored, *ids]) - {self.weight}
        self.methods = {
            name: None if method is None or method == "none" else as_model(method)
            for name, method in self._by_variable("methods", arguments.methods).items()
        }
        self.by = self._lists("by", arguments.by)
        self.predictors = self._lists("predictors", arguments.predictors)
        skips = self._by_variable("only_if", as_mapping("only_if", arguments.only_if))
        self.only_if = {
            name: self._expression("only_if", name, text)
            for name, text in skips.items()
            if text is not None
        }
        if OTHERS in self.only_if:
            raise MixarrayError("only_if needs the name of each variable that it applies to.")
        if clash := [n for n in self.methods if n in self.derived or n in self.ignored]:
            raise MixarrayError(
                f"{listing(clash)} cannot both have a method and be derived or ignored. Choose one."
            )
        if clash := [name for name in self.only_if if name in self.derived]:
            raise MixarrayError(
                f"only_if cannot apply to {listing(clash)}, which is derived. "
                "Put the condition in its expression, with where(condition, a, b)."
            )
        self.constraints = [
            source.expression("constraints", text)
            for text in dict.fromkeys(as_names("constraints", arguments.constraints))
        ]
        self.comparisons = [
            c for rule in self.constraints for c in comparisons_of(rule, source.data)
        ]
        check_compatible(self.comparisons)
        self.joint = self._blocks(arguments.joint)
        self.shift = self._shifts(shift)
        self.needs = {name: set(each.names) for name, each in (self.derived | self.only_if).items()}
        try:
            graphlib.TopologicalSorter(self.needs).prepare()
        except graphlib.CycleError as error:
            raise MixarrayError(
                f"derived and only_if go round in a circle: {listing(error.args[1])}. "
                "Let each variable depend only on others."
            ) from None

    def _weight(self, weight: object) -> str | None:
        if weight is None:
            return None
        if not isinstance(weight, str) or len(names := self.source.checked("weight", weight)) != 1:
            raise MixarrayError(f"weight is the name of one variable, not {weight!r}.")
        return names[0]

    def _blocks(self, joint: Blocks) -> list[list[str]]:
        if joint is None:
            return []
        if isinstance(joint, str) or not isinstance(joint, Sequence):
            raise MixarrayError(f"joint takes blocks such as [['assets', 'debt']], not {joint!r}.")
        is_one = bool(joint) and all(isinstance(each, str) for each in joint)
        blocks = [self.source.checked("joint", each) for each in ([joint] if is_one else joint)]
        names = [name for block in blocks for name in block]
        if min(map(len, blocks), default=2) < 2 or len(set(names)) < len(names):
            raise MixarrayError(
                "Each block of joint needs two variables or more, and a variable can be in only "
                f"one, but the blocks are {blocks}."
            )
        if clash := [n for n in names if n in {*self.methods, *self.derived, *self.ignored}]:
            raise MixarrayError(
                f"{listing(clash)} cannot be in a joint block and also have a method, or be "
                "derived or ignored. Give its bounds in `constraints`."
            )
        return blocks

    def _shifts(self, shift: Shifts) -> dict[str, float | Expression]:
        if shift is not None and (not isinstance(shift, Mapping) or OTHERS in shift):
            raise MixarrayError(
                f"shift maps variables to amounts, as in {{'pay': -200}}, not {shift!r}."
            )
        shifts: dict[str, float | Expression] = {}
        for name, amount in self._by_variable("shift", shift).items():
            if isinstance(amount, str):
                shifts[name] = self._expression("shift", name, amount)
            elif isinstance(amount, Real) and np.isfinite(float(amount)):
                shifts[name] = float(amount)
            else:
                raise MixarrayError(
                    f"The shift of {name!r} must be a number or an expression, not {amount!r}."
                )
        return shifts

    def containing(self, name: str) -> list[str]:
        """The other ids whose clusters hold whole clusters of this one, as schools hold classes."""
        own = self.clusters[name]
        return [
            n for n, codes in self.clusters.items() if n != name and is_constant_within(codes, own)
        ]

    def cluster_inputs(self) -> dict[str, xr.Variable]:
        return {name: xr.Variable(UNIT, codes) for name, codes in self.clusters.items()}

    def named_model(self, name: str) -> Model | None:
        """The method that the user has given the variable, alone or with all others."""
        is_joint = any(name in block for block in self.joint)
        return None if is_joint else self.methods.get(name) or self.methods.get(OTHERS)

    def recorded(self) -> dict[str, object]:
        """The arguments that go into each entry of `attrs["models"]`."""
        resolved = {
            "weight": self.weight,
            "cluster": list(self.clusters),
            "constraints": [rule.text for rule in self.constraints],
            "joint": self.joint,
        }
        return {key: value for key, value in resolved.items() if value}

    def _derive(self, name: str, text: str) -> None:
        """Add the variable, or fill its gaps, from the data as it is."""
        source = self.source
        if name in source.data.variables:
            source.checked("derived", [name])
        expression = source.expression("derived", text)
        value = source.over_units(expression.on(source.data))
        # The groups of `cut` keep their labels, and a plain copy takes nothing from its source.
        value = xr.Variable(value.dims, value.data, None if expression.bare_name else value.attrs)
        if name in source.data.variables:
            given = source.variable(name)
            if is_text(given.dtype) != is_text(value.dtype):
                raise MixarrayError(
                    f"{name!r} and its expression {text!r} must both be text or both be numbers."
                )
            gaps = xr.apply_ufunc(is_missing, given, dask="parallelized", output_dtypes=[bool])
            value = xr.where(gaps, value, given)
            value.attrs, self.given[name] = given.attrs, ~gaps
        source.data = source.data.assign({name: value})
        source.whole_types.pop(name, None)
        self.derived[name] = expression

    def _by_variable(self, argument: str, value: object) -> dict[str, Any]:
        if not isinstance(value, Mapping) or (argument == "methods" and self._is_one_method(value)):
            return {} if value is None else {OTHERS: value}
        settings: dict[str, Any] = {}
        # A name outranks a pattern that matches it.
        for key in sorted(value, key=lambda key: bool(find_name(key, self.source.data.variables))):
            names = [OTHERS] if key == OTHERS else self.source.checked(argument, [key])
            settings |= dict.fromkeys(names, value[key])
        return settings

    def _is_one_method(self, value: Mapping[str, object]) -> bool:
        return "method" in value and "method" not in self.source.data.variables

    def _lists(self, argument: str, value: object) -> dict[str, list[str]]:
        settings = self._by_variable(argument, value)
        return {name: self.source.checked(argument, each) for name, each in settings.items()}

    def _expression(self, argument: str, name: str, text: str) -> Expression:
        yearly = name == OTHERS or YEAR in self.source.data.variables[name].dims
        expression = self.source.expression(argument, text, yearly)
        if is_text(expression.dtype(self.source.data)):
            raise MixarrayError(f"{argument} needs a number or a condition, and {text!r} is text.")
        return expression

    def limits(self, name: str, model: Model | None) -> dict[str, Expression]:
        """The model's bounds and structural zeros that differ from unit to unit."""
        texts = {limit: getattr(model and size_model(model), limit, None) for limit in _LIMITS}
        return {k: self._expression(k, name, v) for k, v in texts.items() if isinstance(v, str)}

    def sources(self, name: str) -> set[str]:
        """Every variable that `name` is derived from or skipped by, however indirectly."""
        direct = self.needs.get(name, set())
        return direct.union(*map(self.sources, direct))

    def readings(
        self, drawn: Collection[str], more: Collection[str] = ()
    ) -> dict[str, NumberReading]:
        """The variables that the models may need, and how `coding_of` is to read their numbers."""
        used = {*drawn, *self.derived, *more, *filter(None, [self.weight])}
        used.update(*self.joint, *(rule.names for rule in self.constraints))
        used.update(*(getattr(amount, "names", ()) for amount in self.shift.values()))
        for names in (*self.by.values(), *self.predictors.values(), *self.needs.values()):
            used.update(names)
        for name, model in self.methods.items():
            used.update(*(each.names for each in self.limits(name, model).values()))
        if OTHERS not in self.predictors and not set(drawn) <= set(self.predictors):
            used.update(name for name in self.source.names if name not in self.ignored)
        used -= self.source.year_dim
        names = [str(name) for name in self.source.data.variables if name in used]
        return {name: self._reading(name, name in drawn) for name in names}

    def _reading(self, name: str, drawn: bool) -> NumberReading:
        model = self.methods.get(name)
        is_number = (
            name in self.derived or name == self.weight or any(name in b for b in self.joint)
        )
        if is_number or (model is not None and model.kinds == {NUMERIC}):
            return "numbers"
        if model is not None and NUMERIC not in model.kinds:
            return "categories"
        return "drawn" if drawn else "attributes"

    def texts_derived(self) -> dict[str, list[str]]:
        """The quoted values that each derived variable may take, though no unit has them yet."""
        return {name: _texts(expression.tree) for name, expression in self.derived.items()}


def _texts(node: ast.expr) -> list[str]:
    if isinstance(node, ast.Call):
        return [text for argument in node.args[1:] for text in _texts(argument)]
    return [node.value] if isinstance(node, ast.Constant) and isinstance(node.value, str) else []


def as_mapping(argument: str, value: Expressions) -> Mapping[str, str | None]:
    if value is not None and not isinstance(value, Mapping):
        raise MixarrayError(f"{argument} maps each variable to an expression, and got {value!r}.")
    return value or {}
