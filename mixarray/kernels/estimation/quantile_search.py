"""Brackets around weighted quantiles by group."""

import numpy as np

from mixarray.kernels.compile import inline, kernel

# The fields of a histogram bin.
WEIGHT, COUNT, LEAST, GREATEST = range(4)
_TILE = 1024


@inline
def _rank(value: float) -> np.uint64:
    """An unsigned integer that orders as the float does, and spreads heavy tails evenly."""
    bits = np.float64(value + 0.0).view(np.int64)
    return np.uint64(bits ^ (bits >> 63 | -(1 << 63)))


@kernel
def add_to_bins(
    bins: np.ndarray,
    brackets: np.ndarray,
    targets: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    code: np.ndarray,
) -> None:
    """Spread the values over bins[group, target], of which the ends take all outside the bracket.

    Whether a value is missing or inside a bracket cannot be foreseen, so neither is a branch.
    """
    inner, counted = bins.shape[2] - 2, np.empty(_TILE, np.uint64)
    for start in range(0, len(code), _TILE):
        count = np.uint64(0)
        for i in range(np.uint64(start), np.uint64(min(start + _TILE, len(code)))):
            counted[count] = i
            count += np.uint64((code[i] >= 0) & (x[i] == x[i]) & (w[i] != 0))
        for t in range(len(targets)):
            target = np.uint64(targets[t])
            for k in range(count):
                i = counted[k]
                value, group = x[i], np.uint32(code[i])
                low, high = brackets[group, target, 0], brackets[group, target, 1]
                if low != low:
                    continue
                origin = _rank(low)
                span = max(np.float64(_rank(high) - origin), 1.0)
                place = np.float64(_rank(min(max(value, low), high)) - origin) / span
                inside = min(int(place * inner), inner - 1) + 1
                at = np.uint64(max(inside * (value >= low), (inner + 1) * (value > high)))
                bins[group, target, at, WEIGHT] += w[i]
                bins[group, target, at, COUNT] += 1
                bins[group, target, at, LEAST] = min(bins[group, target, at, LEAST], value)
                bins[group, target, at, GREATEST] = max(bins[group, target, at, GREATEST], value)


@kernel
def merge_bins(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """All are over (bin, field). `out` may be `first`."""
    for at in range(np.uint64(len(out))):
        out[at, WEIGHT] = first[at, WEIGHT] + second[at, WEIGHT]
        out[at, COUNT] = first[at, COUNT] + second[at, COUNT]
        out[at, LEAST] = min(first[at, LEAST], second[at, LEAST])
        out[at, GREATEST] = max(first[at, GREATEST], second[at, GREATEST])


@kernel
def mark_inside(
    inside: np.ndarray, brackets: np.ndarray, x: np.ndarray, w: np.ndarray, code: np.ndarray
) -> None:
    """inside[t, i]: whether observation i lies within its group's bracket t."""
    for t in range(len(inside)):
        for i in range(np.uint64(len(code))):
            group = np.uint32(max(code[i], 0))
            within = (brackets[group, t, 0] <= x[i]) & (x[i] <= brackets[group, t, 1])
            inside[t, i] = within & (code[i] >= 0) & (w[i] != 0)
