"""The model matrix with some variables set to chosen values, and its slopes in a variable."""

import ast
import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import categories_of, is_text, plain_variable, value_labels
from mixarray.core.dims import UNIT
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.names import resolve_name
from mixarray.estimation.regression.formula.factor_code import FactorCode
from mixarray.estimation.regression.formula.model_matrix import (
    CategoricalFactor,
    ModelMatrix,
    NumericFactor,
    level_text,
)
from mixarray.estimation.sample.sample import Observations

# The place of the offset among the columns.
OFFSET = -1
_STEP, _FIRST_UNITS = 1e-6, 2000
# Columns of the matrix over a block, by their place.
Columns = dict[int, np.ndarray]


class Scenario(NamedTuple):
    settings: Mapping[str, np.ndarray]
    """The values that stand in for variables of the block."""
    slopes: tuple[str | None, ...]
    """The variables by which the prediction is differentiated. None is the prediction itself."""


@dataclass(frozen=True)
class ModelVariables:
    """The variables of the data behind a model's predictors."""

    matrix: ModelMatrix
    data: xr.Dataset

    @property
    def _factors(self) -> list[NumericFactor | CategoricalFactor]:
        return [each for text, each in self.matrix.factors.items() if text != self.matrix.response]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for each in self._factors for name in each.code.names))

    def resolve(self, name: str) -> str:
        offsets = [name for each in self.matrix.offsets for name in each.names]
        return resolve_name(name, [*self.names, *offsets], "variable", "the model's predictors")

    def _categorical(self, name: str) -> list[CategoricalFactor]:
        reading = (each for each in self._factors if name in each.code.names)
        return [each for each in reading if isinstance(each, CategoricalFactor)]

    def is_category(self, name: str) -> bool:
        return bool(self._categorical(name)) or is_text(self.data[name].dtype)

    def levels(self, name: str) -> list[object] | None:
        """The values that a discrete variable takes, with the reference first. Otherwise None."""
        variable = plain_variable(self.data[name].variable)
        for factor in self._categorical(name):
            if factor.code.is_variable:
                return [factor.levels[code] for code in factor.in_order(reference_first=True)]
        if is_text(variable.dtype):
            values = pd.Series(variable.values.ravel())
            return categories_of(variable.attrs) or sorted(values.dropna().unique())
        first = variable.isel({UNIT: slice(_FIRST_UNITS)}, missing_dims="ignore")
        is_binary = (((v == 0) | (v == 1) | v.isnull()).all().values for v in (first, variable))
        return [0, 1] if all(is_binary) else None

    def level_label(self, name: str, value: object) -> str:
        """As the model's coefficients write it: a category that is stored as a float has "2.0"."""
        for text, factor in self.matrix.factors.items():
            if isinstance(factor, CategoricalFactor) and factor.code.is_variable:
                for code, label in zip(factor.in_order(False), factor.labels, strict=False):
                    if factor.code.names[0] == name and factor.levels[code] == value:
                        return label[len(text) + 1 : -1]
        return str(value)

    def check_slope(self, name: str) -> None:
        remedy = f"Give two values to compare, as in {{{name!r}: [40, 60]}}."
        if self._categorical(name):
            raise MixarrayError(
                f"{name!r} is grouped into categories, so it has no slope. {remedy}"
            )
        for code in (each.code for each in self._factors if name in each.code.names):
            if any(isinstance(node, ast.Compare) for node in ast.walk(code.tree)):
                warn(f"The slope of {name!r} leaves out any jump in {code.text!r}. {remedy}")

    @cached_property
    def _columns(self) -> dict[str, np.ndarray | None]:
        """Each factor's places in the matrix and its own columns there; None if it interacts."""
        products = self.matrix.products[:-1]
        interacting = {text for each in products if len(each) > 1 for text, _ in each}
        found = defaultdict(list)
        for place, product in enumerate(products, 1):
            for text, column in product:
                found[text].append((place, column))
        return {text: None if text in interacting else np.array(a).T for text, a in found.items()}

    def column_changes(self, name: str, values: tuple[object, object] | None) -> np.ndarray | None:
        """The columns' slopes, or their changes between two values, if all rows have the same."""
        matrix, changes = self.matrix, np.zeros(self.matrix.width)
        if any(name in each.names for each in matrix.offsets):
            return None
        for text, own in self._columns.items():
            if name not in (factor := matrix.factors[text]).code.names:
                continue
            if own is None or not factor.code.is_variable:
                return None
            ends = np.array([values or (0, 1)], object)
            if isinstance(factor, CategoricalFactor):
                ends = factor.table[:, [factor.levels.index(each) for each in values or ()]]
            changes[own[0]] = (ends[:, 1] - ends[:, 0])[own[1]]
        return changes[matrix.models[0].positions]

    def value(self, name: str, value: object) -> object:
        """As the variable holds it. Text may stand for a number, or be a value label."""
        variable = plain_variable(self.data[name].variable)
        if is_text(variable.dtype):
            known = self.levels(name) or []
            if str(value) not in known:
                raise MixarrayError(f"{name!r} has no level {value!r}. Use {listing(known)}.")
            return str(value)
        if variable.dtype.kind == "M":
            date = pd.to_datetime(value, errors="coerce")
            if not isinstance(date, pd.Timestamp):
                raise MixarrayError(f"{name!r} must be set to a date, not {value!r}.")
            return date.to_datetime64().astype(variable.dtype)
        codes = {"True": 1, "False": 0} | {v: k for k, v in value_labels(variable.attrs).items()}
        given = codes.get(value, value) if isinstance(value, str) else value
        number = pd.to_numeric(given, "coerce")
        if np.ndim(number) or not np.isfinite(number):
            raise MixarrayError(f"{name!r} must be set to a finite number, not {value!r}.")
        return int(number) if float(number).is_integer() else float(number)

    def _as_array(self, name: str, value: object) -> np.ndarray:
        """A condition stays one, so that a term such as I(a & ~b) can be computed."""
        if self.data[name].dtype == bool and value in (0, 1):
            return np.array(value, bool)
        return np.array(value, object if isinstance(value, str) else None)

    def settings(self, values: Mapping[str, object]) -> dict[str, np.ndarray]:
        """The arrays of a block that these values replace, the codes of categories among them."""
        found = {name: self._as_array(name, value) for name, value in values.items()}
        for factor in (each for name in values for each in self._categorical(name)):
            code = factor.code
            if others := [name for name in code.names if name not in values]:
                raise MixarrayError(
                    f"The categories of {code.text!r} also depend on {listing(others)}. Set all "
                    "its variables with at=, or make it a variable of the data."
                )
            row = [found[name][None] for name in code.names]
            level = row[0][0] if code.is_variable else np.asarray(code.run(row, np.int64))[0]
            known = {factor.levels[at]: at for at in factor.in_order(reference_first=False)}
            if level not in known:
                raise MixarrayError(
                    f"{code.text!r} has no level {level_text(level)} in the model. Use "
                    f"{listing(map(level_text, known))}."
                )
            found[factor.codes] = np.array(known[level])
        return found


def with_settings(observations: Observations, settings: Mapping[str, np.ndarray]) -> Observations:
    """The same observations, in the same cells and with the same weights, at other values."""
    changed, block = copy.copy(observations), copy.copy(observations.block)
    block.arrays = {**block.arrays, **{k: block.full_rank(v) for k, v in settings.items()}}
    changed.block = block
    return changed


def columns_reading(
    matrix: ModelMatrix, observations: Observations, names: Sequence[str]
) -> Columns:
    """The columns that read any of these variables, and the offset if it does."""
    return _evaluate(matrix, observations, _places_reading(matrix, names))


def _places_reading(matrix: ModelMatrix, names: Sequence[str]) -> list[int]:
    texts = {text for text, factor in matrix.factors.items() if {*factor.names} & {*names}}
    places = [k for k, each in enumerate(matrix.products[:-1], 1) if texts & {t for t, _ in each}]
    in_offset = any({*each.names} & {*names} for each in matrix.offsets)
    return [*places, OFFSET] if in_offset else places


def _evaluate(matrix: ModelMatrix, observations: Observations, places: Sequence[int]) -> Columns:
    inside = [place for place in places if place != OFFSET]
    found = matrix.evaluate(observations, [matrix.products[place - 1] for place in inside])
    offset = matrix.offset(observations) if OFFSET in places else None
    return dict(zip(inside, found, strict=True)) | ({} if offset is None else {OFFSET: offset})


def column_slopes(matrix: ModelMatrix, observations: Observations, name: str) -> Columns:
    """The derivatives of the columns that read a variable: exact where one factor is arithmetic."""
    exact = {
        text: _exact_slope(factor.code, name, observations.block.arrays)
        for text, factor in matrix.factors.items()
        if name in factor.names and text != matrix.response
    }
    slopes, others = {}, []
    for place in _places_reading(matrix, [name]):
        product = () if place == OFFSET else matrix.products[place - 1]
        own = [part for part in product if part[0] in exact]
        if len(own) == 1 and (slope := exact[own[0][0]]) is not None:
            rest = tuple(part for part in product if part != own[0])
            slopes[place] = slope * matrix.evaluate(observations, [rest])[0] if rest else slope
        else:
            others.append(place)
    return slopes | (_differences(matrix, observations, name, others) if others else {})


def _exact_slope(
    code: FactorCode, name: str, arrays: Mapping[str, np.ndarray]
) -> np.ndarray | None:
    """Of a variable, under steps such as + 1, / 100, ** 2 and log. Otherwise None."""

    def slope(node: ast.expr) -> np.ndarray | None:
        match node:
            case ast.Name():
                return np.ones(())
            case ast.Call(ast.Name("I"), [inner], []) | ast.BinOp(
                inner, ast.Add() | ast.Sub(), ast.Constant()
            ):
                return slope(inner)
            case ast.Call(function, [inner], []) if ast.unparse(function) in ("log", "np.log"):
                factor, power = 1.0, -1.0
            case ast.BinOp(inner, ast.Pow(), ast.Constant(int(k) | float(k))) if k:
                factor, power = k, k - 1
            case ast.BinOp(
                inner, ast.Mult() | ast.Div() as sign, ast.Constant(int(k) | float(k))
            ) if k:
                factor, power = k if isinstance(sign, ast.Mult) else 1 / k, 0
            case _:
                return None
        if (found := slope(inner)) is None:
            return None
        return (
            factor
            * found
            * (replace(code, tree=inner).numbers(arrays, 1)[0] ** power if power else 1)
        )

    return slope(code.tree) if code.names == (name,) else None


def _differences(
    matrix: ModelMatrix, observations: Observations, name: str, places: Sequence[int]
) -> Columns:
    """Central differences, or one-sided ones at a jump and at the end of a spline."""
    x = np.asarray(observations.block.arrays[name], float)
    finite = x[np.isfinite(x)]
    typical = float(np.median(abs(finite[:_FIRST_UNITS]))) if finite.size else 0
    step = _STEP * np.maximum(abs(x), 1e-3 * typical or (x == 0) * 1.0)
    here, sides = _evaluate(matrix, observations, places), []
    for moved in (x + step, x - step):
        try:
            there = _evaluate(matrix, with_settings(observations, {name: moved}), places)
        except MixarrayError:
            moved = np.clip(moved, finite.min(), finite.max())
            there = _evaluate(matrix, with_settings(observations, {name: moved}), places)
        sides.append((moved - x, there))
    (up, above), (down, below) = sides
    slopes = {}
    for place in places:
        rise, fall = above[place] - here[place], here[place] - below[place]
        slopes[place] = (rise + fall) / (up - down)
        if (uneven := (abs(rise - fall) > abs(rise + fall) / 2) & (up != 0) & (down != 0)).any():
            least = np.where(abs(rise) < abs(fall), rise, fall)
            slopes[place] = np.where(uneven, least / step, slopes[place])
    return slopes
