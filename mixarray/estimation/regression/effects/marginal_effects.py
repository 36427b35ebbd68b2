"""`effects` and `predict`: a regression's slopes and predictions, averaged over the rows."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mixarray.core.arguments import as_list, as_names
from mixarray.core.call_text import NamedTexts
from mixarray.core.dims import ESTIMAND, ESTIMAND2
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.ntiles import with_ntiles
from mixarray.estimation.regression.effects.averages_estimator import AveragesEstimator
from mixarray.estimation.regression.effects.scenarios import ModelVariables, Scenario
from mixarray.estimation.regression.families import FamilyName, LinkName, resolve_family
from mixarray.estimation.regression.fitting.regression_model import RegressionModel
from mixarray.estimation.regression.formula.model_binding import bind_model
from mixarray.estimation.regression.regress import model_estimates, term_attrs
from mixarray.estimation.sample.binding import bind
from mixarray.estimation.sample.cells import CellLayout, coordinates
from mixarray.execution.blocks import internal_name
from mixarray.io.read.intake import Data, as_dataset

PREDICTION = "prediction"
_MOST_ESTIMATES = 5000
# The values of variables by their names: one or several, or None for all the levels.
ChosenValues = Mapping[str, ArrayLike | None]


@keeps_origin
def effects(
    data: Data,
    formula: str,
    variables: str | Sequence[str] | ChosenValues | None = None,
    *,
    at: ChosenValues | None = None,
    over: NamedTexts | None = None,
    family: FamilyName = "gaussian",
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    link: LinkName | None = None,
    offset: str | None = None,
    cells: CellLayout = "dense",
    margins: bool = False,
) -> xr.Dataset:
    """Average marginal effects in each implicate and cell, on the scale of the response.

    The slope of a number is Σw·∂μ/∂x / Σw, through every term that holds x. A category, or a number
    that is only 0 or 1, has the change in Σw·μ / Σw when all rows go from its reference to another
    level. The covariance is the delta method's with the rows' values fixed, or the spread of refits
    that are averaged again under each replicate's weights.

    Args:
        variables: By default, all the predictors' variables. A dict may give a variable values
            to compare with the first of them, as {"age": [40, 60]} does.
        at, over: As for `predict`.
        formula, family, link, offset, by, where, design, cells, margins: As for `regress`.

    Returns:
        Estimates labelled as coefficients are: "age", "region[T.west]". In an ordinal or a
        multinomial model, "2:age" is the effect on the probability of the level 2.

    >>> import mixarray as mx, xarray as xr
    >>> data = xr.Dataset({"x": ("unit", [0, 1, 2, 3]), "y": ("unit", [0, 1, 4, 9])})
    >>> mx.effects(data, "y ~ x + I(x**2)", "x").estimate.values.round(6)
    array([3.])
    """
    if not isinstance(variables, Mapping | None):
        variables = dict.fromkeys(as_names("variables", variables))
    options = _FitArguments(family, by, where, design, link, offset, cells, margins)
    return _averages("effects", as_dataset(data), formula, variables, at, over, options)


@keeps_origin
def predict(
    data: Data,
    formula: str,
    *,
    at: ChosenValues | None = None,
    over: NamedTexts | None = None,
    family: FamilyName = "gaussian",
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    link: LinkName | None = None,
    offset: str | None = None,
    cells: CellLayout = "dense",
    margins: bool = False,
) -> xr.Dataset:
    """Adjusted predictions in each implicate and cell: Σw·μ / Σw with some variables set.

    These are predictive margins (Graubard and Korn 1999), with a covariance as in `effects`.

    Args:
        at: The values to give all rows, such as {"age": [30, 60], "sex": None}, where None
            stands for every level. Each variable becomes a dim. The others keep their own values.
        over: Subgroups that share one fit and are averaged apart, written as `by` is. With `by`,
            each subgroup has a fit of its own.
        formula, family, link, offset, by, where, design, cells, margins: As for `regress`.

    Returns:
        Estimates of "prediction", or of each level's probability, such as "P(y = 2)". Their
        `covariance_across` relates the levels of `at` and `over`, for `compare` and `contrast`.

    >>> import mixarray as mx, xarray as xr
    >>> data = xr.Dataset({"x": ("unit", [0, 1, 2, 3]), "y": ("unit", [1, 3, 4, 8])})
    >>> mx.predict(data, "y ~ x", at={"x": [0, 10]}).estimate.values.round(6).ravel()
    array([ 0.7, 22.7])
    """
    options = _FitArguments(family, by, where, design, link, offset, cells, margins)
    return _averages("predict", as_dataset(data), formula, None, at, over, options)


class _AverageLabel(NamedTuple):
    """One estimand: a slope, a change between two values of a variable, or a prediction."""

    label: str
    variable: str | None = None
    values: tuple[object, object] | None = None


class _FitArguments(NamedTuple):
    family: FamilyName
    by: NamedTexts | None
    where: str | None
    design: Design | None
    link: LinkName | None
    offset: str | None
    cells: CellLayout
    margins: bool


def _averages(
    function: Literal["effects", "predict"],
    data: xr.Dataset,
    formula: str,
    variables: ChosenValues | None,
    at: ChosenValues | None,
    over: NamedTexts | None,
    options: _FitArguments,
) -> xr.Dataset:
    family_name, by, where, design, link, offset, cells, margins = options
    family = resolve_family(family_name, link)
    sample, matrix = bind_model(
        data,
        [formula],
        family,
        by=by,
        where=where,
        design=design,
        cells=cells,
        offset=offset,
        learning_matters=False,
    )
    regression, known = RegressionModel(matrix, family, False), ModelVariables(matrix, data)
    if not regression.count:
        raise MixarrayError(f"The formula {formula!r} has no coefficients. Add a term.")
    points = _chosen(known, at)
    wanted = [_AverageLabel(PREDICTION)] if function == "predict" else _effects(known, variables)
    parts = bind(with_ntiles(data, over, None, design), over)[0].cells
    uses = Counter([*points, *parts.names, *sample.cells.names])
    if twice := [name for name, count in uses.items() if count > 1]:
        raise MixarrayError(f"{listing(twice[:1])} is in two of at, over and by. Name it once.")
    dims, labels = coordinates([parts]), _labels(regression, wanted)
    for name, values in points.items():
        dims[name] = xr.Variable(
            name, np.array(values, object if isinstance(values[0], str) else None)
        )
    if (count := len(labels[ESTIMAND]) * math.prod(map(len, dims.values()))) > _MOST_ESTIMATES:
        raise MixarrayError(
            f"That is {count:,} estimates from each fit, and a covariance can hold "
            f"{_MOST_ESTIMATES:,}. Choose fewer values, or use by in place of over."
        )
    # The groups' variables are named apart from those of the cells.
    own = {internal_name(f"over {name}"): v for name, v in parts.crossing.variables.items()}
    names = tuple(internal_name(f"over {name}") for name in parts.crossing.coding.names)
    groups = replace(parts.crossing.coding, names=names)
    sample = replace(sample, variables={**sample.variables, **own})
    estimator = AveragesEstimator(regression, *_scenarios(known, points, wanted), groups)
    if family.is_least_squares and not dims:
        rows = [
            known.column_changes(each.variable, each.values) for each in wanted if each.variable
        ]
        if rows and all(row is not None for row in rows):
            estimator = replace(estimator, linear=np.array(rows))
    given = {"variables": variables and list(variables), "at": points or None, "over": over}
    given |= options._asdict() | {"cells": None if cells == "dense" else cells}
    call = describe_call(function, formula, **given)
    flat = model_estimates(estimator, sample, margins, {ESTIMAND: range(count)}, call)
    result = _spread_out(flat, dims, labels)
    references = [
        f"{name}[T.{known.level_label(name, pair[0])}]"
        for label, name, pair in wanted
        if name and pair and label != name
    ]
    attrs = term_attrs(matrix, data) | {"reference_levels": list(dict.fromkeys(references))}
    result["term"].attrs = {name: texts for name, texts in attrs.items() if texts}
    return result


def _chosen(known: ModelVariables, given: ChosenValues | None) -> dict[str, list[object]]:
    if not isinstance(given, Mapping | None):
        raise MixarrayError(f"at must be a dict, such as {{'age': [30, 60]}}, not {given!r}.")
    chosen = {}
    for written, values in (given or {}).items():
        name = known.resolve(written)
        listed = (
            known.levels(name) if values is None else as_list(np.array(values, object).tolist())
        )
        chosen[name] = [known.value(name, value) for value in listed or ()]
        if not listed or len(set(chosen[name])) < len(listed):
            raise MixarrayError(
                f"{name!r} needs values, each of them once, as in {{{name!r}: [30, 60]}}."
            )
    return chosen


def _effects(known: ModelVariables, variables: ChosenValues | None) -> list[_AverageLabel]:
    wanted = []
    for written, given in (dict.fromkeys(known.names) if variables is None else variables).items():
        name = known.resolve(written)
        values = known.levels(name) if given is None else _chosen(known, {name: given})[name]
        if values is None:
            known.check_slope(name)
            wanted.append(_AverageLabel(name, name))
            continue
        if len(values) < 2:
            raise MixarrayError(f"A change in {name!r} needs two values. Give another.")
        plain = given is None and not known.is_category(name)
        for value in values[1:]:
            label = name if plain else f"{name}[T.{known.level_label(name, value)}]"
            wanted.append(_AverageLabel(label, name, (values[0], value)))
    if not wanted:
        raise MixarrayError("There is no variable to take the effect of. Name one of the formula.")
    return wanted


def _scenarios(
    known: ModelVariables, at: Mapping[str, Sequence[object]], wanted: Sequence[_AverageLabel]
) -> tuple[tuple[Scenario, ...], np.ndarray]:
    """The distinct averages to take, and the sums of them that are wanted at each point."""
    needed: dict[frozenset[tuple[str, object]], dict[str | None, None]] = {}
    rows: list[dict[tuple[frozenset[tuple[str, object]], str | None], int]] = []
    for point, each in itertools.product(itertools.product(*at.values()), wanted):
        values = dict(zip(at, point, strict=True))
        if each.values is None or each.variable is None:
            rows.append({(frozenset(values.items()), each.variable): 1})
        else:
            first, second = (frozenset((values | {each.variable: v}).items()) for v in each.values)
            rows.append({(first, None): -1, (second, None): 1})
        for key, slope in rows[-1]:
            needed.setdefault(key, {})[slope] = None
    columns = [(key, slope) for key, slopes in needed.items() for slope in slopes]
    contrasts = np.array([[row.get(column, 0) for column in columns] for row in rows], float)
    return tuple(Scenario(known.settings(dict(k)), tuple(v)) for k, v in needed.items()), contrasts


def _labels(regression: RegressionModel, wanted: Sequence[_AverageLabel]) -> dict[str, list[str]]:
    levels, is_effect = regression.levels, wanted[0].variable is not None
    labels = [each.label for each in wanted]
    terms = [each.variable or each.label for each in wanted]
    if levels:
        response = regression.matrix.factors[regression.matrix.response].code
        name = response.names[0] if response.is_variable else response.text
        terms = [term for term in terms for _ in levels.levels]
        labels = [
            f"{level}:{each}" if is_effect else f"P({name} = {level})"
            for each in labels
            for level in levels.levels
        ]
    return {
        ESTIMAND: labels,
        "kind": ["effect" if is_effect else PREDICTION] * len(labels),
        "term": terms,
    }


def _spread_out(
    flat: xr.Dataset, dims: Mapping[str, xr.Variable], labels: Mapping[str, Sequence[str]]
) -> xr.Dataset:
    """From one run of estimands to the `dims` and `estimand`."""
    sizes = {name: len(each) for name, each in dims.items()} | {ESTIMAND: len(labels[ESTIMAND])}
    twins = {f"{name}2": size for name, size in sizes.items()}
    result = flat.drop_dims([ESTIMAND, ESTIMAND2], errors="ignore")
    result = result.drop_vars(list(dims), errors="ignore")
    taken = [name for name in (*sizes, *twins) if name in result.dims or name in flat.data_vars]
    if taken := taken + [name for name in dims if name in twins or name in labels]:
        raise MixarrayError(f"The result needs the name {taken[0]!r}. Rename that variable.")
    coords = {**dims, **{k: xr.Variable(ESTIMAND, np.array(v, object)) for k, v in labels.items()}}
    for name, variable in flat.data_vars.variables.items():
        if name != "covariance":
            values = variable.data.reshape(*variable.shape[:-1], *sizes.values())
            result[name] = ((*variable.dims[:-1], *sizes), values, variable.attrs)
            continue
        lead, shape, count = variable.dims[:-2], variable.shape[:-2], sizes[ESTIMAND]
        points = variable.shape[-1] // count
        within = np.diagonal(variable.data.reshape(*shape, points, count, points, count), 0, -4, -2)
        within = np.moveaxis(within, -1, -3).reshape(*shape, *sizes.values(), count)
        result[name] = ((*lead, *sizes, ESTIMAND2), within.copy(), variable.attrs)
        if dims:
            values = variable.data.reshape(*shape, *sizes.values(), *twins.values())
            attrs = {"across": list(dims) if len(dims) > 1 else next(iter(dims))}
            across = xr.Variable((*lead, *sizes, *twins), values, attrs)
            result["covariance_across"] = across.transpose(
                ..., *list(twins)[:-1], ESTIMAND, ESTIMAND2
            )
        coords |= {f"{dim}2": xr.Variable(f"{dim}2", coords[dim].values) for dim in sizes}
    if dims:
        result.attrs["by"] = [*as_list(flat.attrs.get("by")), *dims]
    return result.assign_coords(coords)
