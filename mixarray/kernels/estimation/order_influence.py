"""The influence values of order statistics, and their variance over strata and clusters.

Each is level + slope·x + factor·lead, with jump + bend·x added where x is at most a limit. Those
six numbers, in that order, are its *line*.
"""

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.unsafe import FlatRows, add, load, multiply, multiply_add, pack, splat, store

LEVEL, SLOPE, FACTOR, JUMP, BEND, LIMIT = range(6)
LANES = 4
LARGEST = np.finfo(np.float64).max
# A sampling unit's key has its stratum above so many bits, and its cluster in them.
CLUSTER_BITS = 32
_TILE = 256
# Row m has the bits of m, which spares a comparison of vectors.
_BITS = np.array([[m >> lane & 1 for lane in range(LANES)] for m in range(2**LANES)], float)


@inline
def _finite(value: float) -> float:
    """So that a slope of 0 gives 0 at an infinite value."""
    return min(max(value, -LARGEST), LARGEST)


@kernel
def influence_values(
    out: np.ndarray, lines: np.ndarray, values: FlatRows, leads: FlatRows, codes: FlatRows
) -> None:
    """Over (version, observation), from `lines` over (version, cell, 6). NaN stays NaN."""
    for version in range(len(out)):
        x, code = values[0][values[1][version] :], codes[0][codes[1][version] :]
        lead, own = leads[0][leads[1][version] :], lines[version]
        for i in range(np.uint64(out.shape[1])):
            at, value = np.uint32(max(code[i], 0)), _finite(x[i])
            found = own[at, LEVEL] + own[at, SLOPE] * value + own[at, FACTOR] * _finite(lead[i])
            found += (own[at, JUMP] + own[at, BEND] * value) * (x[i] <= own[at, LIMIT])
            out[version, i] = found if x[i] == x[i] else np.nan


@kernel
def design_spread(
    spread: np.ndarray,
    clusters: np.ndarray,
    lines: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    leads: np.ndarray,
    units: np.ndarray,
    factors: np.ndarray,
    versions: np.ndarray,
) -> None:
    """Σ_h a_h·Σz² + b_h·(Σz)² for each row, where z is a cluster's total of w × influence.

    Along a row, the observations of each stratum and of each cluster are adjacent. `w`, `leads` and
    `units` may have one row, which then serves all.

    Args:
        spread: Over (row, group, lane), with `LANES` estimands in each group. It starts as 0.
        clusters: Takes the number of each row's clusters that have a value and a weight.
        lines: Over (row, group, 6, lane).
        factors: a and b, over (version, stratum, 2). `versions` has each row's.
    """
    zero, width, groups = pack((0.0, 0.0, 0.0, 0.0)), x.shape[1], lines.shape[1]
    bits, masks, keys = _BITS.copy(), np.empty(_TILE, np.int64), np.empty(_TILE + 2, np.int64)
    terms, open_totals = np.empty((7, _TILE)), np.zeros((groups, 2, LANES))
    for row in range(len(x)):
        own, last, counted = factors[versions[row]], -1, 0
        open_totals[:], keys[_TILE] = 0.0, -1
        for start in range(0, width, _TILE):
            stop = min(start + _TILE, width)
            values, weights = x[row, start:stop], w[row % len(w), start:stop]
            lead, unit = leads[row % len(leads), start:stop], units[row % len(units), start:]
            size = np.uint64(len(values))
            # The keys of the tile, between those before it and after it.
            keys[0] = keys[_TILE]
            before, current, after = keys, keys[1:], keys[2:]
            for i in range(size):
                is_counted = (values[i] == values[i]) & (weights[i] != 0)
                terms[0, i] = _finite(values[i]) if is_counted else 0.0
                terms[1, i] = weights[i] if is_counted else 0.0
                terms[2, i] = _finite(lead[i]) if is_counted else 0.0
                current[i] = unit[i]
            current[size] = unit[size] if stop < width else -1
            for i in range(size):
                terms[3, i] = before[i] == current[i]
                terms[4, i] = before[i] >> CLUSTER_BITS == current[i] >> CLUSTER_BITS
            for i in range(size):
                key, is_counted = current[i], terms[1, i] != 0
                stratum = np.uint64(key >> CLUSTER_BITS)
                terms[5, i] = own[stratum, 0] * (key != after[i])
                terms[6, i] = own[stratum, 1] * (key >> CLUSTER_BITS != after[i] >> CLUSTER_BITS)
                counted += is_counted & (key != last)
                last += (key - last) * is_counted
            for group in range(groups):
                line, limits = lines[row, group], lines[row, group, LIMIT]
                first, second, third, fourth = limits[0], limits[1], limits[2], limits[3]
                for i in range(size):
                    low = (values[i] <= first) + 2 * (values[i] <= second)
                    masks[i] = LANES * (low + 4 * (values[i] <= third) + 8 * (values[i] <= fourth))
                level, slope = load(line, LEVEL * LANES, zero), load(line, SLOPE * LANES, zero)
                jump, bend = load(line, JUMP * LANES, zero), load(line, BEND * LANES, zero)
                factor, totals = load(line, FACTOR * LANES, zero), open_totals[group]
                of_cluster, of_stratum = load(totals, 0, zero), load(totals, LANES, zero)
                squares, centring = load(spread[row, group], 0, zero), zero
                for i in range(size):
                    value = splat(terms[0, i], zero)
                    z = multiply_add(factor, splat(terms[2, i], zero), level)
                    z = multiply_add(slope, value, z)
                    z = multiply_add(load(bits, masks[i], zero), multiply_add(bend, value, jump), z)
                    z = multiply(z, splat(terms[1, i], zero))
                    of_cluster = multiply_add(of_cluster, splat(terms[3, i], zero), z)
                    of_stratum = multiply_add(of_stratum, splat(terms[4, i], zero), z)
                    closed = multiply(of_cluster, splat(terms[5, i], zero))
                    squares = multiply_add(closed, of_cluster, squares)
                    closed = multiply(of_stratum, splat(terms[6, i], zero))
                    centring = multiply_add(closed, of_stratum, centring)
                store(totals, 0, of_cluster)
                store(totals, LANES, of_stratum)
                store(spread[row, group], 0, add(squares, centring))
        clusters[row, 0] = counted
