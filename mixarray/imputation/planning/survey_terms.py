"""What the weight, the clusters, joint blocks, shifts and interactions add to a variable's step."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Literal

import numpy as np

from mixarray.core.errors import MixarrayError, warn
from mixarray.imputation.models import Bootstrap, Model
from mixarray.imputation.models.base import BINARY, NUMERIC, UNORDERED, Variable
from mixarray.imputation.models.joint_scores import JointScores
from mixarray.imputation.models.population_weights import PopulationWeights
from mixarray.imputation.models.two_part import size_model
from mixarray.imputation.planning.model_sequence import (
    LARGEST_LOG_ODDS,
    ClusterTerms,
    DrawStep,
    InteractionTerms,
    ValueShift,
)
from mixarray.imputation.planning.specification import Specification
from mixarray.imputation.planning.variable_coding import VariableCoding
from mixarray.imputation.planning.working_data import (
    ColumnPositions,
    PredictorShapes,
    PredictorTerms,
)

# The units that a class of the weight needs for each term.
_SKEWED_UNITS, _OTHER_UNITS, _BOOTSTRAP_UNITS = 10, 40, 2
# More classes flatten the slopes. Synthesis needs fewer, as it keeps the totals by a tilt.
_IMPUTED_CLASSES, _SYNTHETIC_CLASSES, _BOOTSTRAP_CLASSES = 5, 3, 50
_LEAST_TERMS = 10
_CLUSTERS_PER_MEAN, _MOST_MEANS = 5, 40
_MOST_INTERCEPTS = 8


class SurveyTerms:
    """Extends each variable's step. If the call has none of these, the step stays as it is."""

    def __init__(
        self,
        spec: Specification,
        columns: ColumnPositions,
        incomplete: frozenset[str],
        is_usable: Callable[[str, str], bool],
        with_sizes: bool,
        total: Literal["real", "drawn"] | None,
    ) -> None:
        """`with_sizes` says that the sizes of the clusters drawn for are like the real ones.

        `total` is the weighted total that a long-tailed variable is to keep.
        """
        self.total = total
        self.spec, self.columns, self.codings = spec, columns, columns.codings
        self.incomplete, self.is_usable, self.with_sizes = incomplete, is_usable, with_sizes

    def owner(self, name: str) -> str | None:
        return next(iter(self.codings[name].owners), None)

    def is_at_level(self, other: str, name: str) -> bool:
        """Whether `other` has one value wherever `name` has one, so that it can group `name`."""
        return self.owner(name) in (None, *self.codings[other].owners, other)

    def weight(self, name: str) -> str | None:
        weight = self.spec.weight
        return weight if weight not in (None, name) and self.is_usable(weight, name) else None

    def block(self, name: str) -> list[str]:
        return next((block for block in self.spec.joint if name in block), [])

    def partners(self, name: str) -> list[str]:
        return [each for each in self.block(name) if each != name and self.is_usable(each, name)]

    def required(self, name: str) -> list[str]:
        """The predictors that it has whatever `predictors` says."""
        return [*filter(None, [self.weight(name)]), *self.partners(name)]

    def joint_model(self, name: str) -> Model | None:
        if not (block := self.block(name)):
            return None
        if self.codings[name].levels is not None:
            raise MixarrayError(f"joint takes numbers, and {name!r} is text. Leave it out.")
        if len({(self.owner(each), each in self.columns.yearly) for each in block}) > 1:
            raise MixarrayError(
                f"The variables of the joint block {block} must all belong to the records, or all "
                "to one cluster, and all vary by year or none. Split the block."
            )
        return JointScores(len(self.partners(name)))

    def weight_classes(
        self, name: str, predictors: Sequence[str], named: Model | None, units: float
    ) -> int:
        """Into how many classes of the weight, each with its own fit, the units are divided."""
        weight, yearly = self.weight(name), self.columns.yearly
        if (
            not weight
            or not self.is_at_level(weight, name)
            or (name not in yearly and weight in yearly)
        ):
            return 1
        terms = sum(max(self.codings[each].variable.levels - 1, 1) for each in predictors)
        needed = _OTHER_UNITS if self.codings[name].summary.knots is None else _SKEWED_UNITS
        most = _IMPUTED_CLASSES if self.total is None else _SYNTHETIC_CLASSES
        if isinstance(named, Bootstrap):
            terms, needed, most = 0, _BOOTSTRAP_UNITS, _BOOTSTRAP_CLASSES
        return int(np.clip(units // (needed * max(terms, _LEAST_TERMS)), 1, most))

    def extended(
        self, step: DrawStep, given: Sequence[int], classes: int, predictors: Sequence[str]
    ) -> DrawStep:
        """The step with all that these arguments add, and its model adapted to its predictors.

        `given` has the columns of the predictors.
        """
        columns, column = self.columns, step.column
        coding, name = columns.coding(column), columns.labels[column][0]
        weight, owner = self.weight(name), self.owner(name)
        if weight and (name in columns.yearly or weight not in columns.yearly):
            step = replace(step, weight=columns.in_same_year(column, weight), classes=classes)
        step = replace(step, owner=owner, shift=self._shift(coding))
        if isinstance(step.model, Bootstrap):
            if self.spec.clusters and owner is None:
                warn(
                    f"The method bootstrap takes no predictors, so {name!r} loses what the records "
                    "of a cluster have in common. Use pmm or cart."
                )
            return step
        if step.weight is not None and owner is None and coding.summary.knots is not None:
            step = replace(step, total=self.total)
        if self.spec.clusters and not isinstance(step.model, PopulationWeights):
            step = replace(step, clusters=self._cluster_terms(step, given))
        if owner is None:
            step = replace(step, interaction=self._interaction(column, given, predictors))
        if block := self.block(name):
            partners = tuple(columns.in_same_year(column, each) for each in self.partners(name))
            first = columns.in_same_year(column, block[0])
            step = replace(step, terms=step.terms.without(partners, False))
            step = replace(step, partners=partners, block=first)
        if owner is not None:
            # Its predictors are the clusters' means of these terms.
            given, step = [], replace(step, terms=columns.terms([], False, frozenset()))
        known = [columns.coding(each).variable for each in given]
        added = [Variable(label, NUMERIC) for label in step.added_predictors(columns)]
        return replace(step, model=step.model.adapted(coding.variable, (*known, *added)))

    def _cluster_terms(self, step: DrawStep, given: Sequence[int]) -> tuple[ClusterTerms, ...]:
        columns, coding = self.columns, self.columns.coding(step.column)
        owner, variable = self.owner(coding.name), coding.variable
        intercepts = min(variable.levels - 1, _MOST_INTERCEPTS) if variable.kind == UNORDERED else 1
        found = []
        for name, codes in self.spec.clusters.items():
            if name == owner:
                found.append(ClusterTerms(name, step.linear_terms, 0, self.with_sizes))
            elif owner is None or name in self.spec.containing(owner):
                varying = [c for c in given if name not in columns.coding(c).owners]
                room = min((int(codes.max()) + 1) // _CLUSTERS_PER_MEAN, _MOST_MEANS)
                # With few clusters, numbers come before the many indicators of a category.
                varying.sort(key=lambda each: columns.coding(each).variable.levels)
                while len((means := columns.terms(varying, False, frozenset())).columns) > room:
                    varying.pop()
                found.append(ClusterTerms(name, means, intercepts, self.with_sizes and room > 4))
        return tuple(found)

    def _shift(self, coding: VariableCoding) -> ValueShift | None:
        if (amount := self.spec.shift.get(coding.name)) is None:
            return None
        if coding.levels is None:
            model = self.spec.named_model(coding.name)
            bounds = {
                end: getattr(model and size_model(model), end, None) for end in ("lower", "upper")
            }
            numbers = {k: float(v) for k, v in bounds.items() if isinstance(v, Real)}
            return ValueShift(amount, **numbers)
        if coding.variable.kind != BINARY:
            raise MixarrayError(
                f"shift takes numbers and binary variables, and {coding.name!r} has "
                f"{coding.variable.levels} categories. Shift a numeric or binary version of it."
            )
        if isinstance(amount, float) and abs(amount) > LARGEST_LOG_ODDS:
            raise MixarrayError(
                f"The shift of the binary {coding.name!r} is in log odds, from "
                f"−{LARGEST_LOG_ODDS} to {LARGEST_LOG_ODDS}, and not {amount:g}."
            )
        return ValueShift(amount)

    def _interaction(
        self, column: int, given: Sequence[int], predictors: Sequence[str]
    ) -> InteractionTerms | None:
        """If a product is derived from the variable, the predictors that may depend on that."""
        spec, columns = self.spec, self.columns
        name = columns.labels[column][0]
        derived = [
            each
            for each in spec.derived
            if name in spec.sources(each) and self.codings[each].levels is None
            if (each in columns.yearly) == (name in columns.yearly)
            if all(
                source == name or source in spec.derived or self.is_usable(source, name)
                for source in spec.sources(each)
            )
        ]
        products = [each for each in derived if _is_product(spec.derived[each].tree)]
        inputs = {source for each in products for source in spec.sources(each)}
        outcomes = [
            columns.in_same_year(column, each)
            for each in predictors
            if each not in inputs and each not in spec.derived and not self.codings[each].owners
            if self.codings[each].variable.kind in (NUMERIC, BINARY) and each != spec.weight
            if (each in columns.yearly) == (name in columns.yearly)
        ]
        if not products or not outcomes:
            return None

        def terms(scores: bool) -> PredictorTerms:
            own = [columns.in_same_year(column, each) for each in (name, *derived)]
            return columns.terms([*given, *own], False, self.incomplete, PredictorShapes(scores))

        return InteractionTerms(
            terms(False),
            terms(True),
            tuple(columns.in_same_year(column, each) for each in products),
            tuple(outcomes),
        )

    def described(self, step: DrawStep) -> Mapping[str, object]:
        """The step's further keys in `attrs["models"]`."""
        described = {
            "weight_classes": step.classes if step.classes > 1 else None,
            "belongs_to": step.owner,
            "intercepts": [each.name for each in step.clusters if each.intercepts],
            "compatible_with": step.interaction
            and [self.columns.labels[each][0] for each in step.interaction.products],
        }
        return {key: value for key, value in described.items() if value}


def _is_product(tree: ast.expr) -> bool:
    """Whether the expression multiplies or divides variables, takes a power, or switches."""

    def varies(node: ast.expr) -> bool:
        return any(isinstance(each, ast.Name) for each in ast.walk(node))

    for node in ast.walk(tree):
        match node:
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div(), right=right):
                if varies(left) and varies(right):
                    return True
            case ast.BinOp(left=left, op=ast.Pow()) if varies(left):
                return True
            case ast.Call(func=ast.Name(id="where"), args=[_, *choices]) if any(
                map(varies, choices)
            ):
                return True
    return False
