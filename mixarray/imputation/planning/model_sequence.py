"""What is drawn from which model, given what, and in which order."""

import json
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from mixarray.core.expressions import Expression
from mixarray.core.provenance import recorded_models
from mixarray.imputation.models import METHODS, Bootstrap, Model
from mixarray.imputation.models.joint_scores import JointScores
from mixarray.imputation.planning.edit_rules import EditRule
from mixarray.imputation.planning.working_data import ColumnPositions, PredictorTerms

LARGEST_LOG_ODDS = 5


def synthesized_models(attrs: Mapping[Hashable, Any]) -> dict[str, dict[str, Any]]:
    models = recorded_models(attrs)
    return {name: entry for name, entry in models.items() if entry.get("step") == "synthesized"}


@dataclass(frozen=True)
class ClusterTerms:
    """What the clusters of one id add to a model's predictors."""

    name: str
    means: PredictorTerms
    """The terms whose mean in each cluster is a predictor."""
    intercepts: int
    with_size: bool


@dataclass(frozen=True)
class InteractionTerms:
    """The products that are derived from a variable, and the columns that may depend on them."""

    linear_terms: PredictorTerms
    scored_terms: PredictorTerms
    """The terms of an outcome's model: as they are, and with the scores of the skewed ones."""
    products: tuple[int, ...]
    outcomes: tuple[int, ...]


class ValueShift(NamedTuple):
    """What is added to each draw, or to its log odds, and the bounds that the user has stated."""

    amount: float | Expression
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True)
class DrawStep:
    """Draws one column."""

    column: int
    model: Model
    terms: PredictorTerms
    linear_terms: PredictorTerms
    """The predictors as a regression takes them, even if the model takes codes."""
    by: tuple[int, ...]
    only_if: Expression | None = None
    limits: Mapping[str, Expression] = field(default_factory=dict)
    weight: int | None = None
    classes: int = 1
    """The classes of the weight, which divide the groups further."""
    total: Literal["real", "drawn"] | None = None
    """The weighted total that the draws keep: the real one, or a draw from its posterior."""
    owner: str | None = None
    """The id of the clusters that the variable belongs to."""
    clusters: tuple[ClusterTerms, ...] = ()
    block: int | None = None
    """The first column of its joint block."""
    partners: tuple[int | None, ...] = ()
    shift: ValueShift | None = None
    interaction: InteractionTerms | None = None
    share_model: Model | None = None
    """The model of the variable as a share of what a sum leaves for it."""
    shares_fit: bool = False
    """Whether one fit serves all implicates, as no parameter or intercept is drawn for it."""

    @property
    def is_built_in(self) -> bool:
        return type(self.model) in (*METHODS.values(), JointScores)

    def added_predictors(self, columns: ColumnPositions) -> list[str]:
        """The names of the numbers that follow the terms in the model's `x`."""
        names = [f"intercept of {c.name}" for c in self.clusters for _ in range(c.intercepts)]
        names += [] if self.weight is None else ["log weight"]
        for each in self.clusters:
            names += [f"{each.name}'s mean of {columns.title(c)}" for c in each.means.columns]
            names += [f"log size of {each.name}"] if each.with_size else []
        return names

    def without(self, columns: Collection[int]) -> "DrawStep":
        """The step with these columns left out of its predictors, or held at 0."""
        if not columns:
            return self
        interaction = self.interaction
        if interaction is not None:
            interaction = InteractionTerms(
                interaction.linear_terms.without(columns, False),
                interaction.scored_terms.without(columns, False),
                tuple(each for each in interaction.products if each not in columns),
                tuple(each for each in interaction.outcomes if each not in columns),
            )
        return replace(
            self,
            terms=self.terms.without(columns, self.model.takes_codes or not self.is_built_in),
            linear_terms=self.linear_terms.without(columns, False),
            clusters=tuple(replace(c, means=c.means.without(columns, True)) for c in self.clusters),
            partners=tuple(None if each in columns else each for each in self.partners),
            interaction=interaction
            if interaction and interaction.products and interaction.outcomes
            else None,
        )


@dataclass(frozen=True)
class DerivedColumn:
    """Computes one column of a derived variable from the columns in `inputs`."""

    column: int
    expression: Expression
    inputs: frozenset[int]


@dataclass
class ModelSequence:
    """The steps in their order. It is sent to workers, so it holds no data."""

    columns: ColumnPositions
    steps: list[DrawStep]
    derived_columns: list[DerivedColumn]
    dtypes: dict[str, np.dtype]
    """The variables that change, and their types in the result."""
    second_stage: frozenset[str]
    """Those of them that also vary within a nest."""
    descriptions: dict[str, dict[str, object]]
    rules: list[EditRule]
    amounts: frozenset[int]
    """The columns of numbers that are never negative."""
    whole: frozenset[int]
    """The columns that the rules must leave whole numbers."""

    def bootstrap_key(self, step: DrawStep, *cells: np.ndarray) -> Hashable:
        """Steps with the same key are bootstrapped together, so that they share each donor."""
        if not isinstance(step.model, Bootstrap) or step.shift is not None:
            return step.column
        year = self.columns.labels[step.column][1] if step.only_if else None
        groups = step.by, step.owner, step.classes
        return *(each.tobytes() for each in cells), groups, step.only_if, year, step.model

    def derived_after(self, columns: Sequence[int]) -> list[DerivedColumn]:
        """The derived columns to compute again when `columns` change, in order."""
        changed, due = set(columns), []
        for derived in self.derived_columns:
            if derived.inputs & changed:
                changed.add(derived.column)
                due.append(derived)
        return due

    def with_derived(self, columns: Sequence[int]) -> list[int]:
        return [*columns, *(derived.column for derived in self.derived_after(columns))]

    def rules_around(self, columns: Collection[int]) -> list[EditRule]:
        """The rules on these columns, and those that other drawn columns link to them."""
        if not self.rules:
            return []
        drawn, reached = {step.column for step in self.steps}, set(columns)
        while True:
            rules = [rule for rule in self.rules if rule.inputs & reached]
            if (linked := {c for rule in rules for c in rule.inputs & drawn}) <= reached:
                return rules
            reached |= linked

    def described(self, attrs: Mapping[Hashable, object], where: str | None = None) -> str:
        """The `models` attribute: these models, and those that made the data with these attrs."""
        models = recorded_models(attrs)
        for name, description in self.descriptions.items():
            before = {"earlier": models.pop(name)} if name in models else {}
            models[name] = description | ({"where": where} if where else {}) | before
        return json.dumps(models, ensure_ascii=False)
