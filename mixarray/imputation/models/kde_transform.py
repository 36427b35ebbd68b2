"""The KDE transform to normal scores, z = Φ⁻¹(K(y)), and its inverse (Kinney 2007, 3.1.1)."""

import numpy as np
from scipy.special import ndtr, ndtri

from mixarray.imputation.models.base import not_finite
from mixarray.kernels.compile import read_only
from mixarray.kernels.imputation.density import on_even_grid, shape_of, smooth_cdf

_SKEWED, _LONG_TAILED = 1.0, 6.0
_BINS, _REACH = 512, 7.0
_TAIL_FITTED, _TAIL_ADDED = 1.5, 1.5


class NormalScores:
    """The transform of values that are not all equal, optionally weighted.

    One bandwidth cannot suit both the body and the tail of a skewed variable: the tail's values
    would come back almost exactly. So K is estimated for log y, or for asinh of the centred y if
    that is not positive, and the scores end at twice the largest value at most.
    """

    def __init__(
        self,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        mean, sd, skewness, kurtosis = shape_of(read_only(y))
        if not np.isfinite(mean + sd):
            raise not_finite()
        self._logged = skewness > _SKEWED and y.min() > 0
        self._asinh = not self._logged and (abs(skewness) > _SKEWED or kurtosis > _LONG_TAILED)
        self._centre, self._scale = mean, sd
        if self._asinh:
            self._centre = float(np.median(y))
            self._scale = float(np.median(np.abs(y - self._centre))) or sd / 10
        margin = np.log(2) if self._logged or self._asinh else np.inf
        weights = np.ones(len(y)) if weights is None else weights
        rescaled = self._rescaled(y)
        grid, cdf = smooth_cdf(read_only(rescaled), read_only(weights), margin)
        self._grid, cdf = _with_tails(grid, cdf, rescaled.min(), rescaled.max(), margin)
        if lower is not None or upper is not None:
            self._grid, cdf = self._reflected(cdf, lower, upper)
        self._cdf, self._scores = cdf, ndtri(cdf)

    def _reflected(
        self, cdf: np.ndarray, lower: float | None, upper: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fold back the mass that smoothing put past a bound, where it came from."""
        grid = self._grid
        start = grid[0] if lower is None else max(float(self._rescaled(np.array(lower))), grid[0])
        stop = grid[-1] if upper is None else min(float(self._rescaled(np.array(upper))), grid[-1])
        if start >= stop or (start == grid[0] and stop == grid[-1]):
            return grid, cdf
        inside = np.linspace(start, stop, len(grid))
        folded = np.interp(inside, grid, cdf)
        if start > grid[0]:
            folded -= np.interp(2 * start - inside, grid, cdf, left=0)
        if stop < grid[-1]:
            folded += 1 - np.interp(2 * stop - inside, grid, cdf, right=1)
        # The ends stop short of 0 and 1, so that a value on a bound has an ordinary score.
        folded[0], folded[-1] = max(folded[0], folded[1] / 4), min(folded[-1], (3 + folded[-2]) / 4)
        return inside, np.clip(folded, 1e-12, 1 - 1e-12)

    def _rescaled(self, y: np.ndarray) -> np.ndarray:
        if self._logged:
            return np.log(np.maximum(y, 1e-300))
        standard = (y - self._centre) / self._scale
        return np.arcsinh(standard) if self._asinh else standard

    def forward(self, y: np.ndarray | float) -> np.ndarray:
        return on_even_grid(read_only(self._rescaled(np.atleast_1d(y))), self._grid, self._scores)

    def match(self, predicted: np.ndarray, sigma: float) -> None:
        """Take scores from the mixture of N(predicted, σ²), so that its draws come back as K.

        That mixture is normal only if the predictions are. Otherwise the tails of y come out wrong.
        """
        step = (np.ptp(predicted) + 2 * _REACH * sigma) / _BINS
        if not step > 0:
            return
        sigma, low = max(sigma, step), predicted.min()
        reach = int(_REACH * sigma / step)
        counts = np.bincount(np.rint((predicted - low) / step).astype(np.intp))
        rises = np.diff(ndtr(np.arange(-reach, reach + 1) * step / sigma), prepend=0)
        mixture = np.cumsum(np.convolve(counts / len(predicted), rises))
        self._scores = np.interp(self._cdf, mixture, low + step * (np.arange(len(mixture)) - reach))

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        """log dz/dy, which makes a likelihood of the scores comparable with one of y."""
        rescaled = self._rescaled(y)
        slopes = np.gradient(self._scores, self._grid[1] - self._grid[0])
        logs = on_even_grid(read_only(rescaled), self._grid, np.log(np.maximum(slopes, 1e-300)))
        if self._logged:
            return logs - rescaled
        return logs - np.log(self._scale * (np.cosh(rescaled) if self._asinh else 1))

    def distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """A grid of y, and K on it."""
        return self._original(self._grid), self._cdf

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        return self._original(np.interp(scores, self._scores, self._grid))

    def _original(self, rescaled: np.ndarray) -> np.ndarray:
        if self._logged:
            return np.exp(rescaled)
        return self._centre + self._scale * (np.sinh(rescaled) if self._asinh else rescaled)


def _with_tails(
    grid: np.ndarray, cdf: np.ndarray, low: float, high: float, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """Past the data, the scores go on along the line of their last stretch.

    The kernel's own tail is so short that it would flatten a slope where values are missing.
    """
    step, scores = grid[1] - grid[0], ndtri(cdf)
    inside = (grid > low - step / 2) & (grid < high + step / 2)
    grid, scores = grid[inside], scores[inside]
    tails = []
    for end, sign in ((0, -1), (-1, 1)):
        stretch = abs(grid[end] - np.interp(scores[end] - sign * _TAIL_FITTED, scores, grid))
        slope = max(stretch, step) / _TAIL_FITTED
        count = max(int(min(_TAIL_ADDED * slope, margin) / step), 1)
        steps = sign * step * np.arange(1, count + 1)[::sign]
        tails.append((grid[end] + steps, scores[end] + steps / slope))
    (left, left_scores), (right, right_scores) = tails
    scores = np.concatenate([left_scores, scores, right_scores])
    return np.concatenate([left, grid, right]), ndtr(scores)
