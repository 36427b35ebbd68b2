"""When a value counts as near a real one, for the checks of what a release gives away."""

import numpy as np
from scipy.ndimage import median_filter

LEAST_UNITS = 20
# The median gap between neighbouring values is about two thirds of the mean gap.
_MEDIAN_GAPS_PER_VALUE = 0.015
_LIKELY_BY_CHANCE = 0.05


def informative_rows(values: np.ndarray) -> np.ndarray:
    """The rows with a value, but no more of the commonest value than there are of the next.

    A spike at zero is easy to predict, and would otherwise pass for a disclosure.
    """
    usable = np.isfinite(values)
    distinct, counts = np.unique(values[usable], return_counts=True)
    if len(distinct) < 2:
        return np.empty(0, np.intp)
    if counts.max() == 1:
        return np.flatnonzero(usable)
    commonest = np.flatnonzero(values == distinct[counts.argmax()])
    usable[commonest] = False
    usable[commonest[np.linspace(0, len(commonest) - 1, np.sort(counts)[-2]).astype(int)]] = True
    return np.flatnonzero(usable)


def tolerances(values: np.ndarray) -> np.ndarray:
    """For each value, the distance that spans about 1% of the distinct values on one side of it."""
    distinct, places = np.unique(values, return_inverse=True)
    gaps = median_filter(np.diff(distinct), max(len(distinct) // 10, 5) | 1, mode="reflect")
    return _MEDIAN_GAPS_PER_VALUE * len(distinct) * np.append(gaps, gaps[-1])[places]


def is_coarse(values: np.ndarray, tolerance: np.ndarray | float) -> bool:
    """Whether two units often lie within the tolerance of each other by chance."""
    ordered = np.sort(values)
    # Only the total matters, and a search for sorted keys is several times faster.
    above = np.searchsorted(ordered, np.sort(values + tolerance), "right")
    others = above - np.searchsorted(ordered, np.sort(values - tolerance)) - 1
    return bool(others.mean() > _LIKELY_BY_CHANCE * len(values))


class ClosenessCheck:
    """Compares any number of implicates' draws with the same real values."""

    def __init__(self, real: np.ndarray) -> None:
        self.rows = informative_rows(real)
        self.real = real[self.rows]
        self.has_enough = len(self.rows) >= LEAST_UNITS // 2
        if self.has_enough:
            self.tolerance = tolerances(self.real)
            self.is_coarse = is_coarse(self.real, self.tolerance)
            _, places, counts = np.unique(self.real, return_inverse=True, return_counts=True)
            self.is_unique = counts[places] == 1

    def fails(self, drawn: np.ndarray, copies: bool) -> bool:
        """Whether more draws are near their own real value than a good model would explain.

        A model that `copies` donors gives some units their own value by design.
        """
        if not self.has_enough:
            return False
        errors = np.abs(drawn[self.rows] - self.real)
        near = float(np.mean(errors <= self.tolerance))
        if self.is_coarse:
            return near >= 0.95
        # A model's errors spread evenly over the tolerance, and an exact relation's pile up at 0.
        exact = np.mean((errors <= self.tolerance / 50) & self.is_unique)
        least = max(0.4 if copies else 0.05, 10 / len(errors), near / 2)
        return bool(near >= 0.5 or exact >= least)
