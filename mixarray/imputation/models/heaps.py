"""Gives the draws of a smooth model the heaps and the round numbers of the real values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixarray.imputation.models.kde_transform import NormalScores

# A value that so many units share says nothing about any one of them.
_LEAST_IN_HEAP = 5
_LEAST_HEAPED = 0.02
_NEIGHBOURS = 10
# 0.001, 0.005, 0.01, 0.05, and so on, in thousandths. Each divides the next.
_THOUSANDTHS = np.outer(10 ** np.arange(13), [1, 5]).ravel()


def has_heaps(y: np.ndarray) -> bool:
    """Whether a fiftieth of the units lie in heaps, or far more values are round than by chance."""
    counts = np.unique(y, return_counts=True)[1]
    if len(counts) < 2:
        return False
    if counts[counts >= _LEAST_IN_HEAP].sum() >= _LEAST_HEAPED * len(y):
        return True
    return _is_rounded(y)


def _roundness(values: np.ndarray) -> np.ndarray:
    """The place in `_THOUSANDTHS` of the largest step that divides each value, or −1."""
    scaled = np.clip(np.abs(values), 0, 1e12) * 1000
    whole = np.rint(scaled).astype(np.int64)
    places = np.full(len(values), -1)
    rows = np.flatnonzero((np.abs(scaled - whole) < 1e-6) & (whole > 0) & (scaled < 1e15))
    for place, step in enumerate(_THOUSANDTHS):
        rows = rows[whole[rows] % step == 0]
        places[rows] = place
    return places


def _is_rounded(y: np.ndarray) -> bool:
    """Whether the finest step between values is round, or too many are multiples of larger ones."""
    places = _roundness(y[:: max(len(y) // 2_000, 1)])
    finest = max(int(places.min()), 0) // 2 * 2
    chance = 0.2 if places.min() >= 0 else 0.0
    excess = np.mean(places > finest) - chance
    return bool(_THOUSANDTHS[finest] > 1000 or excess > 0.05 + 1.6 / len(places) ** 0.5)


@dataclass
class HeapMap:
    """A rising map from a model's draws onto the heaps, and a kernel estimate of the other values.

    A draw at the u-th quantile of the model's draws becomes the u-th quantile of that mixture, so
    each heap gets its share, and the order of the draws is kept.
    """

    pilot: np.ndarray
    """The model's draws for the fitted units, in order."""
    values: np.ndarray
    shares: np.ndarray
    """The mixture's distribution function, in which each heap comes twice."""
    heaps: np.ndarray
    rare: np.ndarray
    """The other values in order, if they are round more often than by chance. Only their
    roundness is used."""

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        weights: np.ndarray,
        pilot: np.ndarray,
        lower: float | None,
        upper: float | None,
    ) -> "HeapMap":
        distinct, places, counts = np.unique(y, return_inverse=True, return_counts=True)
        heaped = counts >= _LEAST_IN_HEAP
        others = ~heaped[places]
        heaps, masses = distinct[heaped], np.bincount(places, weights)[heaped]
        grid, below = heaps[:1], np.zeros(1)
        # One rare value cannot be smoothed without giving it back, so it is left out.
        if np.count_nonzero(~heaped) > 1:
            grid, below = NormalScores(y[others], weights[others], lower, upper).distribution()
            below = (below - below[0]) / np.ptp(below) * weights[others].sum()
        reached = np.append(0, np.cumsum(masses))
        at_heaps = np.interp(heaps, grid, below)
        values = np.concatenate([grid, heaps, heaps])
        shares = np.concatenate(
            [
                below + reached[np.searchsorted(heaps, grid)],
                at_heaps + reached[:-1],
                at_heaps + reached[1:],
            ]
        )
        rare = np.sort(y[others])
        if len(rare) and not _is_rounded(y):
            rare = rare[:0]
        return cls(np.sort(pilot), np.sort(values), np.sort(shares) / shares.max(), heaps, rare)

    @cached_property
    def _pilot_shares(self) -> np.ndarray:
        return (np.arange(len(self.pilot)) + 0.5) / len(self.pilot)

    def forward(self, drawn: np.ndarray) -> np.ndarray:
        shares = np.interp(drawn, self.pilot, self._pilot_shares)
        return np.interp(shares, self.shares, self.values)

    def bound(self, bounds: np.ndarray, is_upper: bool) -> np.ndarray:
        """The bounds on the model's draws that keep the mapped ones within these; NaN for none."""
        # At a heap, `interp` gives the top of its step.
        inside = bounds if is_upper else np.nextafter(bounds, -np.inf)
        shares = np.interp(inside, self.values, self.shares, left=0, right=1)
        found = np.interp(shares, self._pilot_shares, self.pilot)
        return np.where(shares == is_upper, np.nan, found)

    def rounded(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each value outside the heaps, made just as round as a real value of about its size."""
        rows = np.flatnonzero(~np.isin(values, self.heaps))
        if not len(self.rare) or not len(rows):
            return values
        near = np.searchsorted(self.rare, values[rows])
        first, last = np.clip([near - _NEIGHBOURS, near + _NEIGHBOURS], 0, len(self.rare))
        places = _roundness(self.rare[rng.integers(first, last)])
        # A step of over half the value would move it too far.
        largest = np.searchsorted(_THOUSANDTHS[:-1], 500 * np.abs(values[rows]), "right") - 1
        places = np.minimum(places, largest)
        rows, places = rows[places >= 0], places[places >= 0]
        steps = _THOUSANDTHS[places]
        exact = values[rows] * 1000 / steps
        multiples = np.rint(exact)
        too_round = multiples % (_THOUSANDTHS[places + 1] // steps) == 0
        multiples += too_round * np.where(exact < multiples, -1, 1)
        values = values.copy()
        values[rows] = multiples * steps / 1000
        return values
