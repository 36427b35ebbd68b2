"""Chooses each variable's model, groups and predictors."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mixarray.core.categories import is_text
from mixarray.core.dims import YEAR
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.imputation.models import Bootstrap, Discrete, Model
from mixarray.imputation.models.base import UNORDERED
from mixarray.imputation.planning.model_choice import (
    MOST_MULTINOMIAL_COEFFICIENTS,
    check_suits,
    default_model,
    has_kde,
    is_free_text,
    is_numbered_id,
    most_coefficients,
    repeatable,
    switches,
)
from mixarray.imputation.planning.model_sequence import DerivedColumn, DrawStep, ModelSequence
from mixarray.imputation.planning.rule_planning import (
    fractional,
    in_sums,
    planned_rules,
    share_model,
)
from mixarray.imputation.planning.specification import OTHERS, Specification
from mixarray.imputation.planning.survey_terms import SurveyTerms
from mixarray.imputation.planning.variable_coding import VariableCoding, with_gaps
from mixarray.imputation.planning.working_data import (
    PLAIN,
    ColumnPositions,
    PredictorShapes,
    PredictorTerms,
)

_MOST_PREDICTOR_LEVELS = 100
# Other years and curves are added only while a fit stays within these.
_UNITS_PER_TERM, _MOST_TERMS, _MOST_SYNTHETIC_TERMS = 15, 80, 200
# How many years off a panel variable's own values predict it, and those of the others.
_YEAR_WINDOWS = [(12, 12), (12, 3), (12, 1), (6, 1), (3, 1), (2, 1), (1, 1), (1, 0)]


class SequencePlanner:
    """Makes the sequence of models that draws `targets` in their order."""

    def __init__(
        self,
        spec: Specification,
        codings: Mapping[str, VariableCoding],
        targets: Sequence[str],
        *,
        synthetic: bool,
        is_known: Callable[[str, str], bool],
        within_range: bool = False,
        parameter_draws: bool = True,
    ) -> None:
        """`is_known(name, target)` says whether `name` has its values when `target` is drawn.

        `within_range` says that the draws are for units like the fitted ones. For other units a
        spline would extrapolate badly. `parameter_draws` applies to the default models.
        """
        self.within_range, self.parameter_draws = within_range, parameter_draws
        self.spec, self.codings, self.targets = spec, codings, targets
        self.synthetic, self.is_known = synthetic, is_known
        source = spec.source
        yearly = [name for name in codings if YEAR in source.data.variables[name].dims]
        self.columns = ColumnPositions(codings, yearly, source.years)
        self.derived = [name for name in spec.derived if spec.sources(name) & set(targets)]
        self.derived.sort(key=lambda name: len(spec.sources(name)))
        padded = source.present is not None
        self.incomplete = frozenset(
            name
            for name, coding in codings.items()
            if (coding.summary.missing and (synthetic or name not in targets))
            or (padded or coding.summary.infinite or name in spec.needs)
        )
        self.descriptions: dict[str, dict[str, object]] = {}
        self.too_wide: dict[str, None] = {}
        self.fractional = fractional(spec, codings)
        self.survey = SurveyTerms(
            spec,
            self.columns,
            self.incomplete,
            self._is_usable,
            with_sizes=within_range or not synthetic,
            total=("drawn" if parameter_draws else "real") if synthetic else None,
        )

    def plan(self, second_stage: Collection[str]) -> ModelSequence:
        spec, word = self.spec, "synthesized" if self.synthetic else "imputed"
        steps = [step for name in self.targets for step in self._steps(name, word)]
        if self.too_wide:
            warn(
                f"{listing(self.too_wide)} has over {_MOST_PREDICTOR_LEVELS} categories, and is "
                "not a predictor. Name it in `by` or `predictors` to use it, or in `ignore`."
            )
        derived_columns = []
        for name in self.derived:
            expression = spec.derived[name]
            inputs = [each for each in expression.names if each in self.codings]
            for column in self.columns.of(name):
                used = frozenset(self.columns.in_same_year(column, each) for each in inputs)
                derived_columns.append(DerivedColumn(column, expression, used))
            self.descriptions[name] = {
                "step": word,
                "method": "derived",
                "predictors": inputs,
                "by": [],
                "expression": expression.text,
            }
        dtypes = {name: self._dtype(name) for name in self.descriptions}
        second = frozenset(n for n in dtypes if {n, *spec.sources(n)} & set(second_stage))
        if second:
            for name, description in self.descriptions.items():
                description["stage"] = 2 if name in second else 1
        descriptions = {name: spec.recorded() | each for name, each in self.descriptions.items()}
        columns = self.columns
        numbers = {
            column: coding
            for coding in self.codings.values()
            if coding.levels is None and coding.dtype.kind in "iuf"
            for column in columns.of(coding.name)
        }
        return ModelSequence(
            columns,
            steps,
            derived_columns,
            dtypes,
            second,
            descriptions,
            planned_rules(spec, columns, self.targets),
            frozenset(c for c, coding in numbers.items() if coding.summary.low >= 0),
            frozenset(
                column
                for column, coding in numbers.items()
                if coding.summary.integer and coding.name not in {*self.fractional, *spec.derived}
            ),
        )

    def _dtype(self, name: str) -> np.dtype:
        coding, source = self.codings[name], self.spec.source
        gaps = name in self.spec.needs or (self.synthetic and coding.summary.missing > 0)
        if (
            gaps
            or name in self.fractional
            or (source.present is not None and coding.dtype.kind == "f")
        ):
            return with_gaps(coding.dtype)
        if is_text(coding.dtype):
            return np.dtype(object)
        whole = source.whole_types.get(name, coding.dtype)
        # Units outside `where` may still have gaps.
        return coding.dtype if self.synthetic or not coding.variable.integer else whole

    def _steps(self, name: str, word: str) -> list[DrawStep]:
        spec, columns, coding = self.spec, self.columns, self.codings[name]
        by = self._named("by", name, spec.by) or []
        survey = self.survey
        by = [each for each in by if each != name and survey.is_at_level(each, name)]
        listed = dict.fromkeys([*self._predictors(name), *survey.required(name)])
        predictors = [each for each in listed if each not in by]
        named, units = survey.joint_model(name) or self._named_model(name), self._units(name, by)
        classes = survey.weight_classes(name, predictors, named, units)
        units /= classes
        is_fitted_once = self.synthetic and not columns.yearly
        most = min(
            units / _UNITS_PER_TERM, _MOST_SYNTHETIC_TERMS if is_fitted_once else _MOST_TERMS
        )
        if coding.variable.kind == UNORDERED:
            most = min(
                most, most_coefficients(units, self.synthetic) / (coding.variable.levels - 1)
            )
        # A line in a skewed x alone is set by its few largest values, and misses the rest.
        basic = PredictorShapes(scores=named is None or has_kde(named) or bool(survey.block(name)))
        windows = _YEAR_WINDOWS[-1:] if named is not None and named.takes_codes else _YEAR_WINDOWS
        for window in windows:
            given = {
                c: columns.predictors(c, predictors, not self.synthetic, window)
                for c in columns.of(name)
            }
            if _width(self._terms(given, basic)) <= most:
                break
        model = named or default_model(
            coding, _width(self._terms(given, PLAIN)), units, self.synthetic, self.parameter_draws
        )
        if isinstance(model, Discrete) and model.nominal:
            most = min(most, MOST_MULTINOMIAL_COEFFICIENTS / max(coding.summary.distinct - 1, 1))
        richer = self._richer_shapes(given) if named is None else []
        shapes = next((each for each in richer if _width(self._terms(given, each)) <= most), basic)
        plain = self._terms(given, shapes)
        if isinstance(model, Bootstrap):
            predictors, given = [], {column: [] for column in given}
        only_if, limits = spec.only_if.get(name), spec.limits(name, model)
        shift = spec.shift.get(name)
        for argument, expression in {"only_if": only_if, "shift": shift, **limits}.items():
            used = [n for n in getattr(expression, "names", ()) if n in self.codings]
            self._check_known(argument, name, [each for each in used if each != name])
            for each in used:
                columns.in_same_year(columns.of(name)[0], each)
        steps = []
        for column, used in given.items():
            terms = (
                columns.terms(used, True, self.incomplete) if model.takes_codes else plain[column]
            )
            groups = tuple(columns.in_same_year(column, each) for each in by)
            step = DrawStep(column, model, terms, plain[column], groups, only_if, limits)
            if named is None and name in in_sums(spec) and not coding.summary.codes:
                step = replace(step, share_model=share_model(self.parameter_draws))
            if named is None and not self.parameter_draws and not spec.clusters:
                step = replace(step, shares_fit=True)
            steps.append(survey.extended(step, used, classes, predictors))
        self.descriptions[name] = {
            "step": word,
            "method": model.name,
            "predictors": predictors,
            "by": by,
            **switches(model),
            **(repeatable(named) if self.synthetic else {}),
            **({"curved": True} if shapes.scores else {}),
            **({"only_if": only_if.text} if only_if else {}),
            **({} if shift is None else {"shift": getattr(shift, "text", shift)}),
            **survey.described(steps[0]),
        }
        return steps

    def _units(self, name: str, by: Sequence[str]) -> float:
        """About how many units each fit has."""
        groups = [
            max(self.codings[n].variable.levels, self.codings[n].summary.distinct) for n in by
        ]
        fits = (
            len(self.columns.of(name))
            * math.prod(groups)
            * math.prod(self.spec.source.outer.values())
        )
        return self.codings[name].summary.observed / max(fits, 1)

    def _terms(
        self, given: Mapping[int, list[int]], shapes: PredictorShapes
    ) -> dict[int, PredictorTerms]:
        return {
            c: self.columns.terms(each, False, self.incomplete, shapes) for c, each in given.items()
        }

    def _richer_shapes(self, given: Mapping[int, list[int]]) -> list[PredictorShapes]:
        """Richest first. An imputed variable gets no curve, as its chain could then diverge."""
        curved = frozenset(
            column
            for column in set().union(*given.values())
            if self.synthetic
            or self.columns.labels[column][0] not in {*self.targets, *self.derived}
        )
        return [
            PredictorShapes(True, True, curved, spline=self.within_range),
            PredictorShapes(True, True, curved),
            PredictorShapes(True, True),
        ]

    def _named_model(self, name: str) -> Model | None:
        coding, methods = self.codings[name], self.spec.methods
        if coding.summary.infinite:
            raise MixarrayError(f"{name!r} has infinite values. Make them missing or finite.")
        if (own := methods.get(name)) is not None:
            check_suits(own, coding)
            return own
        general = methods.get(OTHERS)
        return general if general is not None and coding.variable.kind in general.kinds else None

    def _named(self, argument: str, name: str, lists: Mapping[str, list[str]]) -> list[str] | None:
        """A variable's own list, or those of the general list that it can use."""
        if name in lists:
            self._check_known(argument, name, [each for each in lists[name] if each != name])
            return lists[name]
        if OTHERS not in lists:
            return None
        return [each for each in lists[OTHERS] if each == name or self._is_usable(each, name)]

    def _is_usable(self, other: str, name: str) -> bool:
        # A variable that follows from `name` would only hand its last draw back to it.
        return self.is_known(other, name) and name not in self.spec.sources(other)

    def _check_known(self, argument: str, name: str, used: Sequence[str]) -> None:
        if late := [each for each in used if not self._is_usable(each, name)]:
            raise MixarrayError(
                f"{argument} of {name!r} cannot use {listing(late)}, which gets its values after "
                f"{name!r} does. Change the order of the variables, or leave it out."
            )

    def _predictors(self, name: str) -> list[str]:
        spec = self.spec
        names = self._named("predictors", name, spec.predictors)
        if names is None:
            names = [
                each
                for each in spec.source.names
                if each in self.codings and each not in spec.ignored
                if each == name or (self._is_usable(each, name) and self._is_informative(each))
            ]
        return [each for each in names if each != name or name in self.columns.yearly]

    def _is_informative(self, name: str) -> bool:
        coding = self.codings[name]
        levels, observed = coding.variable.levels, coding.summary.observed
        grouped = any(name in names for names in self.spec.by.values())
        if _MOST_PREDICTOR_LEVELS < levels <= observed / 2 and not grouped:
            self.too_wide[name] = None
        is_label = is_free_text(coding) or (not levels and is_numbered_id(coding))
        return observed > 0 and levels <= _MOST_PREDICTOR_LEVELS and not is_label


def _width(terms: Mapping[int, PredictorTerms]) -> int:
    return max(len(each.columns) for each in terms.values())
