"""The model matrix: one set of columns for all implicates, cells and chunks."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from mixarray.core.expressions import Expression
from mixarray.estimation.regression.formula.factor_code import FactorCode
from mixarray.estimation.sample.sample import Observations


@dataclass(frozen=True)
class NumericFactor:
    code: FactorCode
    labels: tuple[str, ...]
    spans_constant: bool

    @property
    def names(self) -> tuple[str, ...]:
        return self.code.names

    def parts(self, reduced: bool) -> list[tuple[str, int]]:
        return [(label, k) for k, label in enumerate(self.labels)][reduced:]

    def columns(self, arrays: Mapping[str, np.ndarray], wanted: Sequence[int]) -> list[np.ndarray]:
        columns = self.code.numbers(arrays, len(self.labels))
        return [columns[k] for k in wanted]


@dataclass(frozen=True)
class CategoricalFactor:
    codes: str
    labels: tuple[str, ...]
    table: np.ndarray
    """Over (column, level): a column for each level, and then the contrasts. NaN comes last."""
    full: int
    code: FactorCode
    """What gives the levels: for C(k), the k."""
    levels: tuple[object, ...]
    """In the order of their codes."""
    spans_constant: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return (self.codes,)

    def parts(self, reduced: bool) -> list[tuple[str, int]]:
        parts = [(label, k) for k, label in enumerate(self.labels)]
        return parts[self.full :] if reduced else parts[: self.full]

    def columns(self, arrays: Mapping[str, np.ndarray], wanted: Sequence[int]) -> list[np.ndarray]:
        return [self.table[k][arrays[self.codes]] for k in wanted]

    def in_order(self, reference_first: bool) -> list[int]:
        """The codes of the levels that have a column, perhaps with the reference first."""
        codes = np.nonzero(self.table[: self.full] == 1)[1]
        is_reference = np.asarray(~self.table[self.full :].any(0) & reference_first)
        return sorted(codes.tolist(), key=lambda code: not is_reference[code])

    def indicated_levels(self) -> list[int]:
        """For each column, the level where it is 1 if it is 0 at all others, or else −1."""
        ones = self.table == 1
        alone = ones.any(1) & (np.count_nonzero(abs(self.table) > 0, axis=1) == 1)
        return np.where(alone, ones.argmax(1), -1).tolist()


ModelFactor = NumericFactor | CategoricalFactor
# The factors whose columns are multiplied, and which column of each.
Product = tuple[tuple[str, int], ...]


class ModelTerms(NamedTuple):
    """One formula's coefficients."""

    labels: tuple[str, ...]
    terms: tuple[str, ...]
    positions: np.ndarray
    """Each one's column of the matrix. The intercept's is 0."""
    categorical: np.ndarray


@dataclass(frozen=True)
class ModelMatrix:
    """The columns of some models: the constant, the predictors, and last the response.

    It holds none of the data. A row counts only if it has a value in every column.
    """

    models: tuple[ModelTerms, ...]
    factors: Mapping[str, ModelFactor]
    products: tuple[Product, ...]
    """All columns but the constant."""
    offsets: tuple[NumericFactor | Expression, ...]

    @property
    def width(self) -> int:
        return len(self.products) + 1

    @property
    def response(self) -> str:
        return self.products[-1][0][0]

    @property
    def names(self) -> tuple[str, ...]:
        """The variables of the Sample that it reads."""
        readers: list[ModelFactor | Expression] = [*self.factors.values(), *self.offsets]
        return tuple(dict.fromkeys(name for each in readers for name in each.names))

    def columns(self, observations: Observations) -> list[np.ndarray]:
        """All columns but the constant, and then the offset if there is one, over a block."""
        columns, offset = self.evaluate(observations, self.products), self.offset(observations)
        columns += [] if offset is None else [offset]
        check_weighted(observations, columns)
        return columns

    def evaluate(self, observations: Observations, products: Sequence[Product]) -> list[np.ndarray]:
        """These columns over a block. A product of nothing is 1."""
        values: dict[tuple[str, int], np.ndarray] = {}
        for text, group in itertools.groupby(sorted(set().union(*products)), itemgetter(0)):
            parts = list(group)
            own = self.factors[text].columns(observations.block.arrays, [k for _, k in parts])
            values.update(zip(parts, own, strict=True))
        with np.errstate(all="ignore"):
            return [
                reduce(np.multiply, [values[part] for part in each]) if each else np.ones(())
                for each in products
            ]

    def offset(self, observations: Observations) -> np.ndarray | None:
        parts = [
            observations.evaluate(each)
            if isinstance(each, Expression)
            else each.columns(observations.block.arrays, [0])[0]
            for each in self.offsets
        ]
        with np.errstate(all="ignore"):
            return sum(parts, np.zeros(())) if parts else None


def level_text(level: object) -> str:
    """A whole number is written as one, however it is stored."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def check_weighted(observations: Observations, columns: Sequence[np.ndarray]) -> None:
    """Refuse a missing weight on a row that has all the columns."""
    if observations.sampled is not None and observations.plan.weight is not None:
        with np.errstate(all="ignore"):
            observations.check_weighted(reduce(np.add, columns))
