"""The Bayesian bootstrap."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixarray.imputation.models.base import (
    Model,
    as_sample,
    bootstrap_weights,
    check_switches,
)


@dataclass(frozen=True, kw_only=True)
class Bootstrap(Model):
    """The Bayesian bootstrap, which copies the value of a random donor (Abowd 2005, 5.2).

    The chances of the n donors are the gaps between n − 1 sorted uniform numbers.

    It uses no predictors, only groups. Variables that are missing together share a donor.

    >>> rng = np.random.default_rng(1)
    >>> sampler = Bootstrap().fit(np.array([2.0, 7.0]), np.empty((2, 0)), rng)
    >>> np.unique(sampler.draw(np.empty((100, 0)), rng))
    array([2., 7.])
    """

    parameter_draws: bool = True
    """Draw the chances. Otherwise they are equal, which is a simple hot deck."""

    takes_codes: ClassVar = True

    def __post_init__(self) -> None:
        check_switches(self)

    def least_units(self, p: int) -> int:
        return 1

    def fit(self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> "_BootstrapSampler":
        y, _ = as_sample(y, x)
        return _BootstrapSampler(y, bootstrap_weights(len(y), rng, self.parameter_draws))


@dataclass
class _BootstrapSampler:
    donors: np.ndarray
    cumulative: np.ndarray

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        goals = rng.random(len(x)) * self.cumulative[-1]
        return self.donors[np.searchsorted(self.cumulative[1:-1], goals, "right")]
