"""From formulas and data to a model matrix: the factors' levels, and the coefficients."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import and_

import numpy as np
import xarray as xr

from mixarray.core.call_text import NamedTexts
from mixarray.core.categories import CATEGORIES, ORDERED, categories_of, is_text, plain_variable
from mixarray.core.dims import UNIT, is_lazy
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.expressions import Expression
from mixarray.core.operations import is_true
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.ntiles import with_ntiles
from mixarray.estimation.regression.families import GAUSSIAN, Family
from mixarray.estimation.regression.formula.factor_code import FactorCode
from mixarray.estimation.regression.formula.formulaic_adapter import (
    describe_columns,
    full_rank_products,
)
from mixarray.estimation.regression.formula.formulas import (
    INTERCEPT,
    MOST_COLUMNS,
    ParsedFormula,
    parse_formula,
)
from mixarray.estimation.regression.formula.model_matrix import (
    CategoricalFactor,
    ModelFactor,
    ModelMatrix,
    ModelTerms,
    NumericFactor,
    Product,
    level_text,
)
from mixarray.estimation.sample.binding import bind
from mixarray.estimation.sample.cells import CellLayout
from mixarray.estimation.sample.design_inputs import numeric_expression
from mixarray.estimation.sample.sample import Sample
from mixarray.execution.blocks import internal_name

_FIRST_UNITS = 2000
_MOST_LEVELS = 100
_STANDARDIZING = ("center", "scale", "standardize")


def bind_model(
    data: xr.Dataset,
    formulas: Sequence[str],
    family: Family = GAUSSIAN,
    *,
    by: NamedTexts | None = None,
    where: str | None = None,
    design: Design | None = None,
    cells: CellLayout = "dense",
    offset: str | None = None,
    learning_matters: bool = True,
) -> tuple[Sample, ModelMatrix]:
    """The Sample and the matrix for formulas that share their response and offsets.

    Without `learning_matters`, as for predictions, no warning is given of a predictor's centre.
    """
    known = [str(name) for name in (*data.variables, *data.dims)]
    others = [str(name) for name, values in data.data_vars.items() if UNIT in values.dims]
    data = with_ntiles(data, by, where, design)
    parsed = [parse_formula(text, known, others) for text in formulas]
    _check_comparable(parsed)
    response = parsed[0].response
    codes = {text: code for each in parsed for text, code in each.factors.items()}
    condition = None if where is None else numeric_expression(where, data, "where")
    factors: dict[str, ModelFactor] = {}
    sources: dict[str, _UncodedFactor] = {}
    for text, code in (codes | {response.text: response}).items():
        numeric = code is response and not family.takes_levels
        has_levels = code is response and family.has_levels
        found = _numeric(code, data) if numeric else _classified(code, data, has_levels)
        if isinstance(found, NumericFactor):
            factors[text] = found
        elif code is response and not has_levels:
            sources[text] = found
        else:
            sources[text] = found.within(condition, data)
    also_number = {text: source.variable for text, source in sources.items()}
    # A covariance matrix takes about as much room as this many estimands.
    size = (len(codes) + 1) * (len(codes) + 7) // 6
    sample, crossings = bind(
        data, by, where, design, cells, estimands=size, also_number=also_number
    )
    inputs = [data[name].variable for each in parsed for name in each.names]
    for text, source in sources.items():
        name, crossing = internal_name(f"levels of {text}"), crossings[text]
        numbers = next(iter(crossing.variables.values()))
        sample = sample.with_variables({name: numbers})
        counts = None if text == response.text else partial(_counts, numbers, inputs)
        factors[text] = source.coded(name, crossing.levels[0].values, counts)
    if family.has_levels:
        factors[response.text] = _numbered(response, factors[response.text], family, data)

    places: dict[Product, int] = {(): 0}
    models = tuple(_model(each, factors, places) for each in parsed)
    products = [*list(places)[1:], _response(response.text, factors[response.text], family)]
    offsets: list[NumericFactor | Expression] = [_numeric(code, data) for code in parsed[0].offsets]
    offsets += [] if offset is None else [numeric_expression(offset, data, "offset")]
    matrix = ModelMatrix(models, factors, tuple(products), tuple(offsets))
    _warn_of_learning([response, *(codes.values() if learning_matters else ())], sample)
    return sample.for_variables(matrix.names), matrix


def _warn_of_learning(codes: Sequence[FactorCode], sample: Sample) -> None:
    """Transforms learn from all rows alike, which a user of by, where or weights may not expect."""
    plan, used = sample.plan, {name: code.text for code in codes for name in code.learning}
    ignored = [name for name, given in (("by", sample.cells.names), ("where", plan.where)) if given]
    if not ignored:
        used = {name: text for name, text in used.items() if name in _STANDARDIZING}
    if plan.weight is not None and plan.weight.names:
        ignored.append("the weights")
    if used and ignored:
        warn(
            f"The centre, scale or knots of {listing(dict.fromkeys(used.values()))} come from all "
            f"rows alike, ignoring {' and '.join(ignored)}. To choose them yourself, write "
            "scale(x, center=50, scale=10), I(x - 50), poly(x, 2, raw=True) or bs(x, knots=[40])."
        )


def _check_comparable(formulas: Sequence[ParsedFormula]) -> None:
    first = formulas[0]
    for other in formulas[1:]:
        if other.response.text != first.response.text:
            raise MixarrayError(
                f"The models are not nested: their responses are {first.response.text!r} and "
                f"{other.response.text!r}. Give both the same."
            )
        if {code.text for code in other.offsets} != {code.text for code in first.offsets}:
            raise MixarrayError("The models have different offsets. Give both the same.")


def _counts(codes: xr.Variable, inputs: Sequence[xr.Variable], code: int) -> bool:
    """Whether some row of a level has all the `inputs`. On chunks that would cost a pass."""
    if any(map(is_lazy, (codes, *inputs))):
        return True
    for units in (slice(_FIRST_UNITS), slice(None)):
        own, *others = (v.isel({UNIT: units}, missing_dims="ignore") for v in (codes, *inputs))
        if reduce(and_, (plain_variable(v).notnull() for v in others), own == code).any():
            return True
    return False


@dataclass(frozen=True)
class _UncodedFactor:
    """A categorical factor before its levels are known."""

    code: FactorCode
    variable: xr.Variable
    dtype: np.dtype
    order: list[object] | None
    inner: FactorCode

    def within(self, condition: Expression | None, data: xr.Dataset) -> "_UncodedFactor":
        """Missing outside the domain, so that a level which `where` rules out gets no column."""
        if condition is None or (self.order and not set(condition.names) & set(self.code.names)):
            return self
        inside = xr.apply_ufunc(
            is_true, condition.on(data), dask="parallelized", output_dtypes=[bool]
        )
        variable = self.variable.astype(object) if is_text(self.dtype) else self.variable
        variable = variable.where(inside)
        variable.attrs = {k: v for k, v in self.variable.attrs.items() if k != CATEGORIES}
        return replace(self, variable=variable)

    def coded(
        self, codes: str, values: np.ndarray, counts: Callable[[int], bool] | None
    ) -> CategoricalFactor:
        text = self.code.text
        if not len(values):
            raise MixarrayError(f"{text!r} has no value in any row. Check it, and `where`.")
        if len(values) > MOST_COLUMNS:
            raise MixarrayError(
                f"{text!r} has {len(values):,} levels, and a categorical term may have "
                f"{MOST_COLUMNS:,}. If it holds numbers as text, convert it; or use it in `by`."
            )
        found = list(values if self.dtype.kind not in "biu" else values.astype(self.dtype).tolist())
        code_of = {level: code for code, level in enumerate(found)}
        levels = [level for level in self.order or found if level in code_of]
        if counts and not self.code.has_options:
            # A reference that no fit can see would leave the whole term undefined.
            usable = (k for k, level in enumerate(levels[:-1]) if counts(code_of[level]))
            levels = levels[next(usable, 0) :]
        labels, full = self.code.contrasts(levels, reduced=False)
        contrasts, reduced = self.code.contrasts(levels, reduced=True)
        # formulaic codes a level outside C(x, levels=...) as zeros. Here it is missing.
        table = np.where(full.any(1), np.hstack([full, reduced]).T, np.nan)
        table = np.hstack([table, np.full((len(table), 1), np.nan)])
        place_of = {level: place for place, level in enumerate(levels)}
        table = table[:, [*(place_of.get(level, -1) for level in found), -1]]
        return CategoricalFactor(
            codes, (*labels, *contrasts), table, len(labels), self.inner, tuple(found)
        )


def _classified(
    code: FactorCode, data: xr.Dataset, has_levels: bool = False
) -> NumericFactor | _UncodedFactor:
    """Text, declared categories and C() are categorical."""
    stated = code.calls("C")
    inner, order, value = code.argument() if stated else code, None, np.empty(0)
    if inner.is_variable:
        variable = inner.inputs(data)[0]
        dtype, order = variable.dtype, categories_of(variable.attrs)
    else:
        inner, value = inner.prepared(data, np.int64 if stated else np.float64)
        dtype = np.dtype(float) if isinstance(value, dict) else np.asarray(value).dtype
    if stated or has_levels or is_text(dtype) or order is not None:
        if order is not None and dtype.kind == "f" and all(isinstance(v, int) for v in order):
            dtype = np.dtype(np.int64)
        return _UncodedFactor(code, inner.levels_variable(data, dtype), dtype, order, inner)
    if dtype.kind not in "biuf":
        raise MixarrayError(f"{code.text!r} does not hold numbers. Put it in C(), or convert it.")
    return NumericFactor(inner, *describe_columns(code.text, value))


def _numeric(code: FactorCode, data: xr.Dataset) -> NumericFactor:
    """A response or an offset: one column of numbers, even if they are declared categories."""
    if code.is_variable and code.inputs(data)[0].dtype.kind in "biuf":
        return NumericFactor(code, (code.text,), False)
    found = None if code.is_variable else _classified(code, data)
    if not isinstance(found, NumericFactor):
        raise MixarrayError(
            f"{code.text!r} does not hold numbers. Compare it with a value, as in I(y == 'a'), "
            "or convert it."
        )
    if len(found.labels) > 1:
        raise MixarrayError(f"{code.text!r} has several columns, and one is needed here.")
    return found


def _numbered(
    code: FactorCode, factor: ModelFactor, family: Family, data: xr.Dataset
) -> CategoricalFactor:
    """A response as one column, which numbers its levels from 0. Its labels are theirs."""
    assert isinstance(factor, CategoricalFactor)
    codes = factor.in_order(reference_first=family.name == "multinomial")
    labels = tuple(level_text(factor.levels[each]) for each in codes)
    if not 2 <= len(labels) <= _MOST_LEVELS:
        raise MixarrayError(
            f"The response {code.text!r} has {len(labels):,} levels, and the {family.name} family "
            f"needs from 2 to {_MOST_LEVELS}. Group its values, or use another family."
        )
    if family.name == "ordinal" and code.is_variable and len(labels) > 2:
        variable = code.inputs(data)[0]
        if is_text(variable.dtype) and not variable.attrs.get(ORDERED):
            warn(
                f"{code.text!r} has no stated order, and is taken as {' < '.join(labels)}. To "
                f"state one, write the response as C({code.text}, levels=[...])."
            )
    table = np.full((1, factor.table.shape[1]), np.nan)
    table[0, codes] = range(len(codes))
    return replace(factor, labels=labels, table=table, full=len(labels))


def _response(text: str, factor: ModelFactor, family: Family) -> Product:
    """A binomial response with two levels is 1 at the second."""
    if family.has_levels:
        return ((text, 0),)
    if isinstance(factor, CategoricalFactor) and factor.full != 2:
        raise MixarrayError(
            f"A binomial response needs two levels, and {text!r} has "
            f"{listing(factor.labels[: factor.full])}. Name the event, as in I(y == 'yes'), "
            "or use the family ordinal or multinomial."
        )
    return ((text, int(isinstance(factor, CategoricalFactor))),)


def _model(
    formula: ParsedFormula, factors: Mapping[str, ModelFactor], places: dict[Product, int]
) -> ModelTerms:
    """The formula's coefficients. Columns that are new get the next `places`."""
    rows = []
    for label, term, product in _coefficients(formula, factors):
        categorical = any(isinstance(factors[text], CategoricalFactor) for text, _ in product)
        rows.append((label, term, places.setdefault(product, len(places)), categorical))
    labels, terms, positions, kinds = zip(*rows, strict=True) if rows else ((),) * 4
    return ModelTerms(labels, terms, np.array(positions, np.int64), np.array(kinds, bool))


def _coefficients(
    formula: ParsedFormula, factors: Mapping[str, ModelFactor]
) -> Iterator[tuple[str, str, Product]]:
    spanning, count = {text: factors[text].spans_constant for text in formula.factors}, 0
    for texts, product in full_rank_products(formula.terms, spanning):
        term = ":".join(texts) or INTERCEPT
        choices = [factors[text].parts(reduced) for text, reduced in product]
        if not all(choices):
            lone = [text for (text, _), parts in zip(product, choices, strict=True) if not parts]
            raise MixarrayError(f"{listing(lone)} has only one level. Take it out of the formula.")
        if (count := count + math.prod(map(len, choices))) > MOST_COLUMNS:
            raise MixarrayError(
                f"With {term!r} the model has over {MOST_COLUMNS:,} coefficients. Merge levels, "
                "or use one of the variables in `by`."
            )
        # In formulaic's order, the first factor varies fastest.
        for backwards in itertools.product(*reversed(choices)):
            parts = backwards[::-1]
            columns = ((text, k) for (text, _), (_, k) in zip(product, parts, strict=True))
            yield ":".join(label for label, _ in parts) or INTERCEPT, term, tuple(sorted(columns))
