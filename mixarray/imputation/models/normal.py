"""Normal linear regression."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar, Literal

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from mixarray.core.arguments import check_count, check_positive
from mixarray.core.errors import MixarrayError
from mixarray.imputation.models.base import (
    NUMERIC,
    Bound,
    Model,
    Prior,
    Variable,
    as_sample,
    check_switches,
)
from mixarray.imputation.models.class_chances import BoundedSampler, with_classes
from mixarray.imputation.models.heaps import HeapMap, has_heaps
from mixarray.imputation.models.kde_transform import NormalScores
from mixarray.imputation.models.linear_posterior import (
    LinearFit,
    Selection,
    check_selection,
    fit_line,
)

_ROUNDS = 2
# Half of the variance that `smooth_cdf` adds. Taking all of it back would flatten the slopes.
_KERNEL = 1.3**2 / 2
_LEAST_IN_BAND = 250
_LEAST_SIGNAL = 0.5
_PILOT_DRAWS = 8
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, kw_only=True)
class Normal(Model):
    """Linear regression with normal errors, for numbers and dates (Kinney 2007, 3.1.1).

    It draws σ² = RSS/χ²(n − k), then β ~ N(β̂, σ²(X'X)⁻¹), and then y ~ N(Xβ, σ²).

    Constant and collinear predictors are left out. `fit(y, x, rng, prior=(y0, x0))` takes the
    unit-information prior β ~ N(β₀, σ²n₀(X₀'X₀)⁻¹), σ² ~ χ⁻²(n₀ − k, s₀²) from a coarser group
    (3.2.4), which then also decides the predictors and the transform; `y` may be one unit or none.
    The sampler's `draw(x, rng, lower=, upper=)` takes bounds for each unit.

    >>> rng = np.random.default_rng(1)
    >>> staff = np.ceil(rng.lognormal(1, 1, 500))
    >>> model = Normal(kde=True, integer=True, lower=1)
    >>> drawn = model.fit(staff, np.empty((500, 0)), rng).draw(np.empty((1000, 0)), rng)
    >>> float(drawn.min()), float(np.median(drawn))
    (1.0, 3.0)
    """

    parameter_draws: bool = True
    """Draw β and σ², and estimate the transform on a Bayesian bootstrap."""
    kde: bool | Literal["auto"] = False
    """Model the normal scores Φ⁻¹(K(y)), where K is a kernel estimate of y's distribution.
    "auto" leaves y as it is if that fits better, and else adjusts Φ to the predictors."""
    select: Selection = False
    """Keep the predictors that a stepwise search by BIC chooses. "draw" draws them by their
    posterior probability instead (Abowd 2005, 5.3.3)."""
    lower: float | str | None = None
    """Truncate the draws below: a number or, in `impute` and `synthesize`, an expression."""
    upper: float | str | None = None
    """Truncate the draws above."""
    integer: bool | None = None
    """Round the draws. `impute` and `synthesize` do so if every observed value is whole."""
    prior_units: float = 1.0
    """How many units the prior of β is worth."""
    shared_slopes: bool = False
    """In a small group, take the slopes mostly from the coarser one, and σ mostly from its own."""
    bands: int = 1
    """With a transform, cut the predictions into up to so many bands of 250 units or more, and
    model y anew in each, so that its spread and its shape can change with its level."""
    heaps: bool = False
    """Give each value that five units or more share its share of the draws, and round the other
    draws as often as real values of their size are round."""
    classes: int = 1
    """Cut y at its quantiles into up to so many classes, and correct each unit's chances of them
    by a multinomial logit, so that any predictor can change the spread and the shape of y."""

    kinds: ClassVar = frozenset({NUMERIC})
    takes_prior: ClassVar = True

    def __post_init__(self) -> None:
        check_switches(self)
        check_selection(self.select)
        check_positive("prior_units", self.prior_units)
        check_count("bands", self.bands)
        check_count("classes", self.classes)
        if self.kde not in (True, False, "auto"):
            raise MixarrayError(f"The option kde is true or false, or 'auto', not {self.kde!r}.")
        for bound in (self.lower, self.upper):
            if not isinstance(bound, Real | str | None):
                raise MixarrayError(f"A bound is a number or an expression, not {bound!r}.")
        lower, upper = _number(self.lower), _number(self.upper)
        if lower is not None and upper is not None and lower > upper:
            raise MixarrayError(f"lower={lower} is above upper={upper}. Swap them.")

    def adapted(self, response: Variable, predictors: tuple[Variable, ...]) -> "Normal":
        return replace(self, integer=response.integer) if self.integer is None else self

    def fit(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, *, prior: Prior | None = None
    ) -> BoundedSampler:
        y, x = as_sample(y, x, prior)
        prior = prior if prior is not None and len(prior[0]) else None
        sampler = self._fit_heaps(y, x, rng, prior)
        if prior is not None:
            return sampler
        return with_classes(sampler, y, x, rng, self.classes, self.parameter_draws)

    def _fit_heaps(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, prior: Prior | None
    ) -> "NormalSampler | _BandedSampler | _HeapedSampler":
        # A small group's own heaps would be a few units' values.
        broad_y, broad_x = (y, x) if prior is None else as_sample(*prior)
        if not (self.heaps and has_heaps(broad_y)):
            return self._fit_bands(y, x, rng, prior)
        smooth = self._fit_bands(y, x, rng, prior).unrounded()
        broad = smooth
        if prior is not None:
            broad = self._fit_bands(broad_y, broad_x, rng, None).unrounded()
        pilot, n = broad.pilot(broad_x, rng), len(broad_y)
        weights = rng.standard_exponential(n) if self.parameter_draws else np.ones(n)
        return _HeapedSampler(self, smooth, HeapMap.of(broad_y, weights, pilot, *self._ends()))

    def _ends(self) -> tuple[float | None, float | None]:
        """The numeric bounds on the draws before they are rounded."""
        lower, upper = _number(self.lower), _number(self.upper)
        if self.integer:
            lower = None if lower is None else np.ceil(lower) - 0.5
            upper = None if upper is None else np.floor(upper) + 0.5
        return lower, upper

    def _fit_bands(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, prior: Prior | None
    ) -> "NormalSampler | _BandedSampler":
        whole, count = self._fit(y, x, rng, prior), min(self.bands, len(y) // _LEAST_IN_BAND)
        if count < 2 or prior is not None or whole.scores is None:
            return whole
        predicted = whole.mean.predict(x)
        if predicted.std() < _LEAST_SIGNAL * whole.mean.sigma:
            return whole
        ranked, cuts, start = np.sort(predicted), [], 0
        for place in np.arange(1, count) * len(y) // count:
            # Equal predictions stay together, whatever their rounding.
            stop = int(np.searchsorted(ranked, ranked[place] + 1e-9))
            if min(stop - start, len(y) - stop) >= _LEAST_IN_BAND // 2:
                cuts.append((ranked[stop - 1] + ranked[stop]) / 2)
                start = stop
        bands = np.searchsorted(cuts, predicted)
        members = (bands == band for band in range(len(cuts) + 1))
        parts = [self._fit(y[rows], predicted[rows, None], rng, None) for rows in members]
        # The draw of the whole line adds to the spread within each band.
        narrowing = 1 - self.parameter_draws * np.count_nonzero(whole.mean.slopes) / len(y)
        for part in parts:
            part.line.sigma *= narrowing**0.5
        return _BandedSampler(whole.line, np.array(cuts), parts)

    def _fit(
        self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator, prior: Prior | None
    ) -> "NormalSampler":
        scores, matched = None, self.kde == "auto" and prior is None
        values = y if prior is None else np.concatenate([y, prior[0]])
        if self.kde and values.min() < values.max():
            if self.integer:
                # Spread over their rounding intervals, tied values get the scores' full range.
                values = values + rng.uniform(-0.5, 0.5, len(values))
            weights = rng.standard_exponential(len(values)) if self.parameter_draws else None
            scores = NormalScores(values, weights, *self._ends())
            rows = x if prior is None else np.concatenate([x, prior[1]])
            if self.kde == "auto" and _is_linear(values, rows, scores, rng):
                scores = None
            else:
                for _ in range(_ROUNDS if matched else 0):
                    line = fit_line(scores.forward(values), x, rng, select=bool(self.select))[0]
                    scores.match(line.predict(x), line.sigma)
                values = scores.forward(values)
                y, prior = values[: len(y)], None if prior is None else (values[len(y) :], prior[1])
        mean, drawn = fit_line(
            y,
            x,
            rng,
            select=self.select,
            prior=prior,
            prior_units=self.prior_units,
            shared_slopes=self.shared_slopes,
        )
        if matched and scores is not None:
            # The draws of the slopes and the kernel each widen y a little, which raises its mean.
            widening = 1.0 + self.parameter_draws * np.count_nonzero(mean.slopes) / len(y)
            predicted = mean.predict(x)
            variance = widening * mean.sigma**2
            variance += _KERNEL * len(y) ** (-2 / 3) * (variance + predicted.var())
            scores.match(predicted, variance**0.5)
        return NormalSampler(self, drawn if self.parameter_draws else mean, scores, mean)


@dataclass
class NormalSampler:
    model: Normal
    line: LinearFit
    scores: NormalScores | None
    mean: LinearFit

    def unrounded(self) -> "NormalSampler":
        lower, upper = self.model._ends()
        return replace(self, model=replace(self.model, integer=False, lower=lower, upper=upper))

    def chances_up_to(self, x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        cuts = np.floor(cuts) + 0.5 if self.model.integer else cuts
        cuts = cuts if self.scores is None else self.scores.forward(cuts)
        return ndtr((cuts[:, None] - self.line.predict(x)) / max(self.line.sigma, 1e-150))

    def draw(
        self, x: np.ndarray, rng: np.random.Generator, *, lower: Bound = None, upper: Bound = None
    ) -> np.ndarray:
        """New values. A bound is a number or one for each unit, with NaN for none."""
        return self._values(self.line.predict(x), rng.standard_normal(len(x)), rng, lower, upper)

    def pilot(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Values that show the distribution of the draws for these units, in no useful order.

        One fit can serve all implicates, whose spread then cannot show the error of random draws.
        Multiples of the golden ratio spread so evenly that they leave almost none.
        """
        mean = np.repeat(np.sort(self.line.predict(x)), _PILOT_DRAWS)
        normals = ndtri((rng.random() + _GOLDEN * np.arange(len(mean))) % 1)
        return self._values(mean, normals, rng, None, None)

    def _values(
        self,
        mean: np.ndarray,
        normals: np.ndarray,
        rng: np.random.Generator,
        lower: Bound,
        upper: Bound,
    ) -> np.ndarray:
        sigma = self.line.sigma
        values = mean + sigma * normals
        lower, upper = _limits(self.model, lower, upper)
        integer, scores = self.model.integer, self.scores
        if scores is None and np.all(lower == -np.inf) and np.all(upper == np.inf):
            return np.rint(values) + 0.0 if integer else values
        low, high = (lower - 0.5, upper + 0.5) if integer else (lower, upper)
        if scores is not None:
            low, high = scores.forward(low), scores.forward(high)
        outside = np.flatnonzero((values < low) | (values > high))
        if len(outside) and sigma > 0:
            ends = (np.broadcast_to(end, mean.shape)[outside] for end in (low, high))
            start, stop = ((end - mean[outside]) / sigma for end in ends)
            values[outside] = mean[outside] + sigma * _truncated(start, stop, rng)
        if scores is not None:
            values = scores.inverse(values)
        return np.minimum(np.maximum(np.rint(values) + 0.0 if integer else values, lower), upper)


@dataclass
class _BandedSampler:
    line: LinearFit
    cuts: np.ndarray
    parts: list[NormalSampler]

    def unrounded(self) -> "_BandedSampler":
        return replace(self, parts=[part.unrounded() for part in self.parts])

    def _bands(self, x: np.ndarray) -> Iterator[tuple[NormalSampler, np.ndarray, np.ndarray]]:
        """Each band's sampler, the units in it, and their one predictor."""
        predicted = self.line.predict(x)
        bands = np.searchsorted(self.cuts, predicted)
        for band, part in enumerate(self.parts):
            yield part, bands == band, predicted[bands == band, None]

    def chances_up_to(self, x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        chances = np.empty((len(cuts), len(x)))
        for part, rows, predicted in self._bands(x):
            chances[:, rows] = part.chances_up_to(predicted, cuts)
        return chances

    def pilot(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([part.pilot(predicted, rng) for part, _, predicted in self._bands(x)])

    def draw(
        self, x: np.ndarray, rng: np.random.Generator, *, lower: Bound = None, upper: Bound = None
    ) -> np.ndarray:
        bounds, values = {"lower": lower, "upper": upper}, np.empty(len(x))
        for part, rows, predicted in self._bands(x):
            own = {k: np.broadcast_to(v, len(x))[rows] for k, v in bounds.items() if v is not None}
            values[rows] = part.draw(predicted, rng, **own)
        return values


@dataclass
class _HeapedSampler:
    model: Normal
    smooth: NormalSampler | _BandedSampler
    heaps: HeapMap

    def chances_up_to(self, x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        cuts = np.floor(cuts) + 0.5 if self.model.integer else cuts
        return self.smooth.chances_up_to(x, np.nan_to_num(self.heaps.bound(cuts, True), nan=1e150))

    def draw(
        self, x: np.ndarray, rng: np.random.Generator, *, lower: Bound = None, upper: Bound = None
    ) -> np.ndarray:
        low, high = _limits(self.model, lower, upper)
        bounds = {
            name: self.heaps.bound(np.broadcast_to(limit, len(x)), name == "upper")
            for name, given, limit in (("lower", lower, low), ("upper", upper, high))
            if given is not None
        }
        values = self.heaps.forward(self.smooth.draw(x, rng, **bounds))
        rounded = self.heaps.rounded(values, rng)
        values = np.where((low <= rounded) & (rounded <= high), rounded, values)
        return np.clip(np.rint(values) + 0.0 if self.model.integer else values, low, high)


def _is_linear(
    y: np.ndarray, x: np.ndarray, scores: NormalScores, rng: np.random.Generator
) -> bool:
    """Whether y fits better than its scores, as when it is skewed only because x is."""
    plain, scored = (fit_line(each, x, rng)[0].sigma for each in (y, scores.forward(y)))
    return bool(plain * np.exp(scores.log_slopes(y).mean()) < scored)


def _number(bound: float | str | None) -> float | None:
    return None if isinstance(bound, str) else bound


def _limits(model: Normal, lower: Bound, upper: Bound) -> tuple[np.ndarray, np.ndarray]:
    """The tighter of the model's bounds and the given ones, and infinite where there is none."""
    low, high = np.array(-np.inf), np.array(np.inf)
    for each in (_number(model.lower), lower):
        low = low if each is None else np.fmax(low, each)
    for each in (_number(model.upper), upper):
        high = high if each is None else np.fmin(high, each)
    if model.integer:
        low, high = np.ceil(low), np.floor(high)
    if np.any(low > high):
        raise MixarrayError("Some units have no value between their lower and upper bounds.")
    return low, high


def _truncated(start: np.ndarray, stop: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws between the ends, by inversion in the lower tail, which is exact."""
    mirrored = start > -stop
    start, stop = np.where(mirrored, -stop, start), np.where(mirrored, -start, stop)
    top = log_ndtr(stop)
    share = rng.random(len(start)) * -np.expm1(log_ndtr(start) - top)
    values = ndtri_exp(top + np.log1p(-share))
    return np.where(mirrored, -values, values)
