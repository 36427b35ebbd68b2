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
# An observation is followed by its own cluster, by another of its stratum, or by neither.
GOES_ON, ENDS_CLUSTER, ENDS_STRATUM = range(3)
_TILE = 500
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
    lines: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    leads: np.ndarray,
    ends: np.ndarray,
    factors: np.ndarray,
    versions: np.ndarray,
    has_strata: bool,
) -> None:
    """Σ_h a_h·Σz² + b_h·(Σz)² for each row, where z is a cluster's total of w × influence.

    Along a row, the observations of each stratum and of each cluster are adjacent. `w`, `leads` and
    `ends` may have one row, which then serves all.

    Args:
        spread: Over (row, group, lane), with `LANES` estimands in each group. It starts as 0.
        lines: Over (row, group, 6, lane).
        ends: For each observation, 3 × its stratum + what it ends.
        factors: Over (version, such an end, 4): a if the cluster ends, b if the stratum does, and
            whether each goes on. `versions` has each row's.
        has_strata: False leaves out the terms with b, as z adds up to 0 in a whole row.
    """
    zero, groups = pack((0.0, 0.0, 0.0, 0.0)), lines.shape[1]
    bits, masks, open_totals = (
        _BITS.copy(),
        np.empty(_TILE, np.uint32),
        np.empty((groups, 2, LANES)),
    )
    own_x, own_w, own_leads = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for row in range(len(x)):
        table, open_totals[:] = factors[versions[row]], 0.0
        for start in range(0, x.shape[1], _TILE):
            values, weights = x[row, start : start + _TILE], w[row % len(w), start:]
            lead, end = leads[row % len(leads), start:], ends[row % len(ends), start:]
            size = np.uint64(len(values))
            for i in range(size):
                value, weight = values[i], weights[i]
                own_x[i] = value if abs(value) < np.inf else 0.0
                own_w[i] = weight if value == value else 0.0
            for i in range(size):
                own_leads[i] = lead[i] if abs(lead[i]) < np.inf else 0.0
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
                cluster_goes_on = stratum_goes_on = splat(1.0, zero)
                # A group of quantiles alone needs only the level and the jump.
                has_slopes = line[SLOPE].any() or line[FACTOR].any() or line[BEND].any()
                for i in range(size):
                    is_below, at = load(bits, masks[i], zero), end[i]
                    z = multiply_add(is_below, jump, level)
                    if has_slopes:
                        z = multiply_add(factor, splat(own_leads[i], zero), z)
                        z = multiply_add(
                            multiply_add(is_below, bend, slope), splat(own_x[i], zero), z
                        )
                    z = multiply(z, splat(own_w[i], zero))
                    of_cluster = multiply_add(of_cluster, cluster_goes_on, z)
                    closed = multiply(of_cluster, splat(table[at, 0], zero))
                    squares = multiply_add(closed, of_cluster, squares)
                    cluster_goes_on = splat(table[at, 2], zero)
                    if has_strata:
                        of_stratum = multiply_add(of_stratum, stratum_goes_on, z)
                        closed = multiply(of_stratum, splat(table[at, 1], zero))
                        centring = multiply_add(closed, of_stratum, centring)
                        stratum_goes_on = splat(table[at, 3], zero)
                store(totals, 0, multiply(of_cluster, cluster_goes_on))
                store(totals, LANES, multiply(of_stratum, stratum_goes_on))
                store(spread[row, group], 0, add(squares, centring))


@kernel
def count_to_two(clusters: np.ndarray, x: np.ndarray, w: np.ndarray, ends: np.ndarray) -> None:
    """Whether 0, 1 or more of each row's clusters have a value with a weight."""
    for row in range(len(x)):
        count, is_counted = 0, False
        for i in range(x.shape[1]):
            is_counted |= x[row, i] == x[row, i] and w[row % len(w), i] != 0
            if is_counted and ends[row % len(ends), i] % 3 != GOES_ON:
                count, is_counted = count + 1, False
                if count == 2:
                    break
        clusters[row, 0] = count
