"""Brackets around weighted quantiles by group.

Whether a value is missing or inside a bracket cannot be predicted. So it is first noted for a tile
of values, which keeps the compiler from making a branch of it.
"""

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.unsafe import prefetch

# The fields of a histogram bin.
WEIGHT, COUNT, LEAST, GREATEST = range(4)
_TILE = 256


@inline
def _rank(value: float) -> np.int64:
    """An integer that orders as the float does, and spreads heavy tails evenly."""
    bits = np.float64(value + 0.0).view(np.int64)
    return bits ^ (bits >> 63 & (1 << 63) - 1)


@kernel
def bin_scales(scales: np.ndarray, brackets: np.ndarray, inner: int) -> None:
    """For each bracket: the ranks of its ends, and a shift and a factor that lead to a bin."""
    for at in range(len(brackets)):
        low, high, shift = _rank(brackets[at, 0]), _rank(brackets[at, 1]), np.uint64(0)
        while np.uint64(high - low) >> shift >= 1 << 20:
            shift += np.uint64(1)
        factor = (inner << 32) // (np.int64(np.uint64(high - low) >> shift) + 1)
        scales[at, 0], scales[at, 1], scales[at, 2], scales[at, 3] = low, high, shift, factor


@kernel
def add_to_bins(
    bins: np.ndarray,
    scales: np.ndarray,
    targets: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    code: np.ndarray,
) -> None:
    """Spread the values over bins[group, target], of which the ends take all outside the bracket.

    `scales` is over (group, target, 4). `w` may be one weight for all.
    """
    count, width = np.uint64(bins.shape[1]), np.uint64(bins.shape[2])
    flat, scale, last = bins.reshape(-1, 4), scales.reshape(-1, 4), np.uint64(len(w) - 1)
    counted, places = np.empty(_TILE, np.uint64), np.empty(_TILE, np.uint64)
    is_counted = np.empty(_TILE, np.uint8)
    for start in range(0, len(code), _TILE):
        values, groups, size = x[start:], code[start : start + _TILE], np.uint64(0)
        for i in range(np.uint64(len(groups))):
            is_counted[i] = (groups[i] >= 0) & (values[i] == values[i])
        for i in range(np.uint64(len(groups))):
            counted[size] = i + np.uint64(start)
            size += is_counted[i] * np.uint8(w[min(i + np.uint64(start), last)] != 0)
        for target in targets:
            # The bins are found and fetched first, so that their reads of memory overlap.
            for k in range(size):
                rank = _rank(x[counted[k]])
                own = np.uint64(code[counted[k]]) * count + np.uint64(target)
                low, high = scale[own, 0], scale[own, 1]
                steps = np.uint64(min(max(rank, low), high) - low) >> np.uint64(scale[own, 2])
                inside = (np.int64(steps) * scale[own, 3] >> 32) + (rank >= low)
                at = inside + (np.int64(width) - 1 - inside) * (rank > high)
                places[k] = own * width + np.uint64(at)
                prefetch(flat, 4 * np.int64(places[k]))
            for k in range(size):
                i, place = counted[k], places[k]
                value = np.float64(x[i])
                least, greatest = flat[place, LEAST], flat[place, GREATEST]
                flat[place, WEIGHT] += w[min(i, last)]
                flat[place, COUNT] += 1
                flat[place, LEAST] = value if value < least else least
                flat[place, GREATEST] = value if value > greatest else greatest


@kernel
def merge_bins(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """All are over (bin, field). `out` may be `first`."""
    for at in range(np.uint64(len(out))):
        out[at, WEIGHT] = first[at, WEIGHT] + second[at, WEIGHT]
        out[at, COUNT] = first[at, COUNT] + second[at, COUNT]
        out[at, LEAST] = min(first[at, LEAST], second[at, LEAST])
        out[at, GREATEST] = max(first[at, GREATEST], second[at, GREATEST])


@kernel
def find_inside(out: np.ndarray, brackets: np.ndarray, x: np.ndarray, code: np.ndarray) -> int:
    """List the observations within their group's bracket, and count them.

    `brackets` starts with one of NaN, for the code −1.
    """
    size, is_inside = 0, np.empty(_TILE, np.bool_)
    for start in range(0, len(code), _TILE):
        values, groups = x[start:], code[start : start + _TILE]
        for i in range(np.uint64(len(groups))):
            group = np.uint32(groups[i] + 1)
            is_inside[i] = (brackets[group, 0] <= values[i]) & (values[i] <= brackets[group, 1])
        for i in range(len(groups)):
            if is_inside[i]:
                out[size] = start + i
                size += 1
    return size
