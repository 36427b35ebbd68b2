"""A spike at zero or at other values, and a model for the other values."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from mixarray.core.errors import MixarrayError
from mixarray.imputation.models.base import (
    BINARY,
    NUMERIC,
    Bound,
    Constant,
    Model,
    Prior,
    Sampler,
    Variable,
    as_sample,
)
from mixarray.imputation.models.logistic import Logistic
from mixarray.imputation.models.normal import Normal

_FEW = 10


@dataclass(frozen=True, kw_only=True)
class TwoPart(Model):
    """Draw whether y is 0, then its size from the units where it is not (Kinney 2007, 3.2.4).

    If no observed value is negative, a `Normal` size without a lower bound stays positive.

    >>> rng = np.random.default_rng(1)
    >>> y = rng.lognormal(size=2000) * (rng.random(2000) < 0.7)
    >>> drawn = TwoPart().fit(y, np.empty((2000, 0)), rng).draw(np.empty((2000, 0)), rng)
    >>> round(float(np.mean(drawn == 0)), 1), float(drawn.min())
    (0.3, 0.0)
    """

    zero: Model = field(default_factory=Logistic)
    """The model of whether the value is zero."""
    size: Model = field(default_factory=lambda: Normal(kde=True))
    """The model of the other values."""
    at: tuple[float, ...] = (0.0,)
    """Where the spikes are, such as 0 and a top code. `zero` draws each in turn."""

    kinds: ClassVar = frozenset({NUMERIC})
    takes_prior: ClassVar = True

    def __post_init__(self) -> None:
        at = tuple(self.at) if isinstance(self.at, tuple | list) else (self.at,)
        if not at or not all(isinstance(each, Real) and np.isfinite(float(each)) for each in at):
            raise MixarrayError(f"at takes the values of the spikes, such as [0], not {self.at!r}.")
        object.__setattr__(self, "at", at)
        for part, kind in ((self.zero, BINARY), (self.size, NUMERIC)):
            if not isinstance(part, Model) or part.takes_codes or kind not in part.kinds:
                raise MixarrayError(
                    f"{part!r} cannot be the {kind} part of a two-part model. "
                    "Use logistic for `zero`, and normal or pmm for `size`."
                )

    @property
    def name(self) -> str:
        return "two_part"

    def adapted(self, response: Variable, predictors: tuple[Variable, ...]) -> "TwoPart":
        zero = self.zero.adapted(Variable(response.name, BINARY, 2, True), predictors)
        return replace(self, zero=zero, size=self.size.adapted(response, predictors))

    def fit(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, *, prior: Prior | None = None
    ) -> Sampler:
        own = as_sample(y, x, prior)
        prior = None if prior is None else as_sample(*prior)
        spikes = []
        for value in self.at:
            events = None if prior is None else (1.0 * (prior[0] == value), prior[1])
            spikes.append((value, _fit(self.zero, (1.0 * (own[0] == value), own[1]), events, rng)))
            own, prior = _without(value, own), None if prior is None else _without(value, prior)
            seen = own[0] if prior is None else np.concatenate([own[0], prior[0]])
            if not len(seen):
                return _TwoPartSampler(spikes[:-1], Constant(value))
        return _TwoPartSampler(spikes, _fit(self._bounded(seen), own, prior, rng))

    def _bounded(self, seen: np.ndarray) -> Model:
        """The model of the other values, kept on their own side of 0 and of each spike."""
        model = self.size
        if not isinstance(model, Normal):
            return model
        below = [value for value in (0.0, *self.at) if value < seen.min()]
        above = [value for value in self.at if value > seen.max()]
        if below and model.lower is None:
            step = max(abs(np.spacing(max(below))), np.finfo(float).tiny)
            model = replace(model, lower=max(below) + (1 if model.integer else step))
        if above and model.upper is None:
            step = max(abs(np.spacing(min(above))), np.finfo(float).tiny)
            model = replace(model, upper=min(above) - (1 if model.integer else step))
        return model


def size_model(model: Model) -> Model:
    """The model of a variable's values away from its spikes."""
    return model.size if isinstance(model, TwoPart) else model


def _without(value: float, sample: Prior) -> Prior:
    others = sample[0] != value
    return sample[0][others], sample[1][others]


def _fit(model: Any, sample: Prior, prior: Prior | None, rng: np.random.Generator) -> Sampler:
    if prior is not None and model.takes_prior:
        return model.fit(*sample, rng, prior=prior)
    use_prior = prior is not None and len(sample[0]) < min(_FEW, len(prior[0]))
    return model.fit(*(prior if prior is not None and use_prior else sample), rng)


@dataclass
class _TwoPartSampler:
    spikes: list[tuple[float, Sampler]]
    size: Sampler

    def draw(self, x: np.ndarray, rng: np.random.Generator, **bounds: Bound) -> np.ndarray:
        """New values. Bounds for each unit apply to those that are not at a spike."""
        values, rows = np.empty(len(x)), np.arange(len(x))
        for value, sampler in self.spikes:
            values[rows] = value
            rows = rows[sampler.draw(x[rows], rng) == 0]
        own = {k: np.broadcast_to(v, len(x))[rows] for k, v in bounds.items() if v is not None}
        values[rows] = self.size.draw(x[rows], rng, **own)
        return values
