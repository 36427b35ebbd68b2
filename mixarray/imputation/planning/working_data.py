"""One data set as a table of floats, in which each year of a panel variable is a column."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mixarray.core.dims import YEAR
from mixarray.core.errors import MixarrayError
from mixarray.core.expressions import Expression
from mixarray.core.operations import is_true
from mixarray.imputation.models.base import numbered
from mixarray.imputation.planning.variable_coding import Knots, VariableCoding
from mixarray.kernels.imputation.predictor_terms import GAP, LEVEL, VALUE, gather_terms, interpolate


@dataclass(frozen=True)
class PredictorTerms:
    """How to make a model's `x` from a table."""

    columns: np.ndarray
    forms: np.ndarray
    constants: np.ndarray
    scored: Mapping[int, Knots]
    """The terms that are a curve in their column, such as its normal scores."""

    def without(self, columns: Collection[int], keep_places: bool) -> "PredictorTerms":
        """The terms of these columns are dropped, or with `keep_places` are 0 for every unit."""
        out = np.isin(self.columns, list(columns))
        if keep_places:
            return replace(
                self,
                forms=np.where(out, LEVEL, self.forms),
                constants=np.where(out, np.nan, self.constants),
            )
        places = np.cumsum(~out) - 1
        scored = {int(places[k]): knots for k, knots in self.scored.items() if not out[k]}
        return PredictorTerms(self.columns[~out], self.forms[~out], self.constants[~out], scored)


class PredictorShapes(NamedTuple):
    """How numbers enter a regression, besides as they are."""

    scores: bool = False
    """A skewed one as its normal scores too."""
    codes: bool = False
    """One with a few values as their indicators."""
    curved: frozenset[int] = frozenset()
    """These columns as a parabola too."""
    spline: bool = False
    """Or else as a linear spline."""


PLAIN = PredictorShapes()


class ColumnPositions:
    """Where each variable lies in a table."""

    def __init__(
        self, codings: Mapping[str, VariableCoding], yearly: Sequence[str], years: np.ndarray
    ) -> None:
        self.codings, self.yearly, self.years = codings, frozenset(yearly), years
        self.labels: list[tuple[str, int | None]] = [
            (name, year) for name in codings for year in self.years_of(name)
        ]
        self._places = {label: place for place, label in enumerate(self.labels)}

    def years_of(self, name: str) -> Sequence[int | None]:
        return range(len(self.years)) if name in self.yearly else [None]

    def of(self, name: str) -> list[int]:
        return [self._places[name, year] for year in self.years_of(name)]

    def coding(self, column: int) -> VariableCoding:
        return self.codings[self.labels[column][0]]

    def title(self, column: int) -> str:
        name, year = self.labels[column]
        return repr(name) if year is None else f"{name!r} in {self.years[year]}"

    def in_same_year(self, column: int, name: str) -> int:
        """The column of `name` in the same year as `column`."""
        year = self.labels[column][1]
        if year is None and name in self.yearly:
            raise MixarrayError(
                f"{self.title(column)} has one value for each unit, so its groups and conditions "
                f"cannot use {name!r}, which varies by year. Use a summary of it over the years."
            )
        return self._places[name, year if name in self.yearly else None]

    def predictors(
        self, column: int, names: Sequence[str], both_ways: bool, window: tuple[int, int]
    ) -> list[int]:
        """The columns that predict one: its own within `window[0]` years, others' within `[1]`.

        Its own later years count only if `both_ways` is true.
        """
        own, year = self.labels[column]
        found = []
        for name in names:
            if year is None or name not in self.yearly:
                found += self.of(name)
                continue
            far = window[0] if name == own else window[1]
            last = year + far if both_ways or name != own else year
            found += [c for c in self.of(name)[max(year - far, 0) : last + 1] if c != column]
        return found

    def terms(
        self,
        columns: Sequence[int],
        as_codes: bool,
        incomplete: frozenset[str],
        shapes: PredictorShapes = PLAIN,
    ) -> PredictorTerms:
        """The terms of these columns.

        Unless they are taken `as_codes`, a category has an indicator for each level but the first,
        and an `incomplete` variable has one for its gaps.
        """
        terms: list[tuple[int, int, float]] = []
        scored = {}
        for column in columns:
            coding = self.coding(column)
            summary, curves = coding.summary, []
            if as_codes or coding.levels is None:
                terms.append((column, VALUE, np.nan if as_codes else summary.mean))
            else:
                terms += [(column, LEVEL, level) for level in range(1, len(coding.levels))]
            if shapes.codes and summary.codes:
                terms += [(column, LEVEL, value) for value in summary.codes[1:-1]]
            else:
                curves += [summary.knots] if shapes.scores else []
                if column in shapes.curved:
                    curves += summary.spline if shapes.spline else [summary.parabola]
            for knots in filter(None, curves):
                scored[len(terms)] = knots
                terms.append(terms[-1])
            if not as_codes and coding.name in incomplete:
                terms.append((column, GAP, 0.0))
        table = np.array(terms, np.float64).reshape(-1, 3).T
        return PredictorTerms(
            table[0].astype(np.int64), table[1].astype(np.int64), table[2].copy(), scored
        )

    def encode(
        self, arrays: Mapping[str, np.ndarray], size: int, clusters: Mapping[str, np.ndarray]
    ) -> "WorkingData":
        """A table from arrays over (unit[, year]). Variables that are not given are all NaN."""
        values = np.empty((len(self.labels), size))
        for name, coding in self.codings.items():
            values[self.of(name)] = coding.encode(arrays[name]).T if name in arrays else np.nan
        return WorkingData(self, values, {k: numbered(v)[1] for k, v in clusters.items()})

    def mask(self, array: np.ndarray | None, column: int, size: int) -> np.ndarray:
        """The part of a mask over (unit[, year]) that applies to a column; None is all true."""
        if array is None:
            return np.ones(size, bool)
        if array.ndim == 1:
            return array
        year = self.labels[column][1]
        return np.asarray(array.any(1)) if year is None else array[:, year]


@dataclass
class WorkingData:
    columns: ColumnPositions
    values: np.ndarray
    clusters: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each id, each unit's cluster, numbered from 0."""
    added: Sequence[np.ndarray] = ()
    """Predictors that follow the terms in every `x`."""

    def __len__(self) -> int:
        return self.values.shape[1]

    def copy(self) -> "WorkingData":
        return replace(self, values=self.values.copy())

    def x(self, terms: PredictorTerms, rows: np.ndarray) -> np.ndarray:
        x = gather_terms(self.values, rows, terms.columns, terms.forms, terms.constants)
        for place, knots in terms.scored.items():
            interpolate(x[place], *knots)
        return (np.vstack([x, *(each[rows] for each in self.added)]) if self.added else x).T

    def evaluate(
        self,
        expression: Expression,
        column: int,
        rows: np.ndarray | slice = slice(None),
        level: int | None = None,
    ) -> np.ndarray:
        """The expression in the year of `column`, supposing that the column has `level`."""
        columns, arrays = self.columns, {}
        own, year = columns.labels[column]
        for name in expression.names:
            if name == YEAR and name not in columns.codings:
                arrays[name] = np.asarray(columns.years[year])
            elif name == own and level is not None:
                arrays[name] = columns.codings[name].decode(np.array([float(level)]))
            else:
                codes = self.values[columns.in_same_year(column, name), rows]
                arrays[name] = columns.codings[name].decode(codes)
        attrs = {name: columns.codings[name].attrs for name in arrays if name in columns.codings}
        count = len(self) if isinstance(rows, slice) else len(rows)
        return np.broadcast_to(expression.evaluate(arrays, attrs), count)

    def skip_code(self, condition: Expression, column: int) -> float:
        """What most units have when the condition is false, such as 0 cigarettes; else NaN."""
        skipped = self.values[column, self.evaluate(condition, column) == 0]
        values, counts = np.unique(skipped, return_counts=True)
        return values[counts.argmax()] if 2 * counts.max(initial=0) > len(skipped) else np.nan

    def holds(self, condition: Expression | None, column: int) -> np.ndarray:
        if condition is None:
            return np.ones(len(self), bool)
        return is_true(self.evaluate(condition, column))

    def array(self, name: str) -> np.ndarray:
        """A variable's codes over (unit[, year])."""
        values = self.values[self.columns.of(name)]
        return values.T if name in self.columns.yearly else values[0]
