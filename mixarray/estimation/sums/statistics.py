"""Statistics that are smooth functions of weighted sums, each with its gradient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mixarray.core.flags import Flag
from mixarray.estimation.sample.sample import Column, Observations
from mixarray.estimation.variance.estimator import Traits

Gradient = Sequence[np.ndarray | float]


class Moments(NamedTuple):
    """Weighted sums over the observations at which all of a statistic's columns have a value.

    With d = x − shift for each column, `sums` holds Σw, then Σw·d of each column and, for a
    second-order statistic, Σw·d_i·d_j for i ≤ j. All are arrays that broadcast.
    """

    n: np.ndarray
    shifts: Sequence[np.ndarray]
    sums: Sequence[np.ndarray]

    def total(self, column: int) -> np.ndarray:
        return self.shifts[column] * self.sums[0] + self.sums[1 + column]


@dataclass(frozen=True)
class Statistic:
    """A smooth function of weighted sums. Every design's variance follows from these two."""

    value: Callable[[Moments], np.ndarray]
    gradient: Callable[[Moments], Gradient]
    """The derivative of `value` by each of the sums."""
    columns: int = 1
    second_order: bool = False
    traits: Traits = field(default_factory=Traits)
    undefined: Flag = Flag.NOT_FINITE
    """The flag of a cell that has enough observations and still no finite value."""


class StatisticOf(NamedTuple):
    """A statistic of some columns."""

    statistic: Statistic
    columns: tuple[Column, ...]


def _total(moments: Moments) -> np.ndarray:
    return moments.total(0)


def _total_gradient(moments: Moments) -> Gradient:
    return [moments.shifts[0], 1.0]


def _mean(moments: Moments) -> np.ndarray:
    return moments.shifts[0] + moments.sums[1] / moments.sums[0]


def _mean_gradient(moments: Moments) -> Gradient:
    inverse = 1 / moments.sums[0]
    return [-moments.sums[1] * inverse * inverse, inverse]


def _ratio(moments: Moments) -> np.ndarray:
    return moments.total(0) / moments.total(1)


def _ratio_gradient(moments: Moments) -> Gradient:
    inverse, ratio = 1 / moments.total(1), _ratio(moments)
    return [(moments.shifts[0] - ratio * moments.shifts[1]) * inverse, inverse, -ratio * inverse]


def _sd(moments: Moments) -> np.ndarray:
    weight, linear, square = moments.sums
    spread = np.maximum(square / weight - (linear / weight) ** 2, 0)
    return np.sqrt(spread * moments.n / (moments.n - 1))


def _sd_gradient(moments: Moments) -> Gradient:
    weight, linear, square = moments.sums
    mean, sd = linear / weight, _sd(moments)
    factor = np.where(sd == 0, 0.0, moments.n / (moments.n - 1) / (2 * sd * weight))
    return [factor * (2 * mean**2 - square / weight), -2 * factor * mean, factor]


def _centred(moments: Moments) -> tuple[np.ndarray, ...]:
    """The two means of d, and the sums of squares and products around them."""
    weight, x, y, xx, xy, yy = moments.sums
    return x / weight, y / weight, xx - x * x / weight, xy - x * y / weight, yy - y * y / weight


def _correlation(moments: Moments) -> np.ndarray:
    _, _, xx, xy, yy = _centred(moments)
    # Under a replicate that leaves one value, centring leaves rounding error in place of 0.
    varies = (xx > 1e-13 * abs(moments.sums[3])) & (yy > 1e-13 * abs(moments.sums[5]))
    return np.where(varies, np.clip(xy / np.sqrt(xx * yy), -1, 1), np.nan)


def _correlation_gradient(moments: Moments) -> Gradient:
    x, y, xx, _, yy = _centred(moments)
    half = _correlation(moments) / 2
    by_xx, by_xy, by_yy = -half / xx, 1 / np.sqrt(xx * yy), -half / yy
    by_weight = by_xx * x * x + by_xy * x * y + by_yy * y * y
    return [by_weight, -2 * by_xx * x - by_xy * y, -2 * by_yy * y - by_xy * x, by_xx, by_xy, by_yy]


TOTAL = Statistic(_total, _total_gradient, traits=Traits(additive=True))
MEAN = Statistic(_mean, _mean_gradient, traits=Traits(is_mean=True))
RATIO = Statistic(_ratio, _ratio_gradient, columns=2)
SD = Statistic(_sd, _sd_gradient, second_order=True, traits=Traits(least_n=2))
CORRELATION = Statistic(
    _correlation, _correlation_gradient, columns=2, second_order=True, traits=Traits(least_n=2)
)


@dataclass(frozen=True)
class AtLevel:
    """Whether a variable of codes is at one of its `count` levels."""

    codes: str
    level: int
    count: int

    @property
    def names(self) -> tuple[str, ...]:
        return (self.codes,)

    def values(self, observations: Observations) -> np.ndarray:
        codes = observations.block.arrays[self.codes]
        values = (codes == self.level).astype(np.float32)
        values[codes < 0] = np.nan
        return values


@dataclass(frozen=True)
class LevelCount:
    """1 for each observation, in cells that are crossed last with so many levels."""

    levels: int
    names: tuple[str, ...] = ()

    def values(self, observations: Observations) -> np.ndarray:
        return np.ones(())


def category_of(estimand: StatisticOf) -> str | None:
    """The variable of codes, if the estimand is the share of one of its levels."""
    column = estimand.columns[0]
    return column.codes if estimand.statistic == MEAN and isinstance(column, AtLevel) else None
