"""The tuned path: moments of one variable by group.

The kernels fill rows of eight, one cache line, with d = x − shift and the group's first value
as its shift: [shift, n, Σw, Σwd, Σw², Σw²d, Σw²d, Σw²d²]. That is the general row of
`moment_sums` for one column. A negative code, a NaN value or a zero weight is left out.
"""

import numpy as np

from mixarray.kernels.compile import cell_kernel, inline, kernel, kernel_with_twin
from mixarray.kernels.estimation import exact_twins
from mixarray.kernels.estimation.moment_sums import ROUNDING
from mixarray.kernels.unsafe import (
    FlatRows,
    Vector,
    add,
    load,
    multiply,
    multiply_add,
    pack,
    prefetch,
    splat,
    store,
    subtract,
    transposed,
)

VERSIONS_AT_ONCE = 10
# The numbers that a group takes in `add_side_by_side`, and in `add_six_side_by_side`.
LANES_WIDTH, SIX_LANES_WIDTH = 48, 32
_NUMBERS_IN_CACHE = 2**14
_TILE = 2048
_GROUPS_IN_CACHE = 8192
# How many observations ahead a row is asked for.
_NEAR, _AHEAD = 32, np.uint64(64)


@kernel
def add_by_version(
    state: np.ndarray, size: int, values: FlatRows, weights: FlatRows, codes: FlatRows
) -> None:
    """Any data: one version after another."""
    every, listed = np.arange(_TILE + _NEAR).astype(np.uint64), np.zeros(_TILE + _NEAR, np.uint64)
    for version in range(len(state)):
        rows = state[version].reshape(-1)
        x = values[0][values[1][version] :]
        w = weights[0][weights[1][version] :]
        code = codes[0][codes[1][version] :]
        gaps = False
        for start in range(0, size, _TILE):
            own, length = (x[start:], w[start:], code[start:size]), min(_TILE, size - start)
            count = _list_usable(listed, length, *own) if gaps else length
            gaps = _add_chosen(rows, listed if gaps else every, count, *own) < length - length // 16


@kernel
def _list_usable(
    listed: np.ndarray, size: int, x: np.ndarray, w: np.ndarray, code: np.ndarray
) -> int:
    """Listing the observations that count takes no branch, which many gaps would mispredict."""
    count = 0
    for i in range(np.uint64(size)):
        listed[np.uint64(count)] = i
        count += (x[i] == x[i]) & (code[i] >= 0) & (w[i] != 0)
    return count


@kernel
def _add_chosen(
    rows: np.ndarray, chosen: np.ndarray, count: int, x: np.ndarray, w: np.ndarray, code: np.ndarray
) -> int:
    """Gives how many of the chosen observations counted."""
    added, last = count, np.uint64(len(code) - 1)
    # The current row stays in a register, as sorted data would otherwise wait on each store.
    current, shift = np.int64(-1), 0.0
    sums = pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for k in range(np.uint64(count)):
        if len(rows) > 8 * _GROUPS_IN_CACHE:
            prefetch(rows, 8 * np.int64(code[min(chosen[k + np.uint64(_NEAR)], last)]))
        i = chosen[k]
        value, weight, at = np.float64(x[i]), w[i], 8 * np.int64(code[i])
        if value != value or at < 0 or weight == 0:
            added -= 1
            continue
        if at != current:
            current = at
            if rows[np.uint64(at + 1)] == 0:
                shift = value
                sums = pack((shift, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
            else:
                shift = rows[np.uint64(at)]
                sums = load(rows, at, sums)
        z = weight * (value - shift)
        left = pack((0.0, 1.0, weight, z, weight, z, weight, z))
        sums = multiply_add(left, pack((0.0, 1.0, 1.0, 1.0, weight, weight, z, z)), sums)
        store(rows, at, sums)
    return added


@inline
def _add_lanes(
    work: np.ndarray, at: int, lanes: int, x: Vector, factor: Vector, weight: float
) -> None:
    z = multiply(subtract(x, load(work, at, x)), factor)
    store(work, at + lanes, add(z, load(work, at + lanes, x)))
    store(work, at + 2 * lanes, multiply_add(z, splat(weight, x), load(work, at + 2 * lanes, x)))
    store(work, at + 3 * lanes, multiply_add(z, z, load(work, at + 3 * lanes, x)))


@inline
def _add_observation(
    work: np.ndarray, group: int, weight: float, head: Vector, x8: float, x9: float
) -> None:
    if group >= 0 and weight != 0:
        at, tail = LANES_WIDTH * np.int64(group), pack((x8, x9, 1.0, 1.0))
        if work[np.uint64(at + 35)] == 0:
            store(work, at, head)
            store(work, at + 32, pack((x8, x9, 0.0, 2.0)))
        _add_lanes(work, at, 8, head, splat(weight, head), weight)
        _add_lanes(work, at + 32, 4, tail, pack((weight, weight, weight, -1.0)), weight)


@kernel
def add_side_by_side(work: np.ndarray, values: FlatRows, w: np.ndarray, code: np.ndarray) -> None:
    """Up to ten versions that share codes and weights, side by side. A NaN spoils its group.

    `work` holds twelve lanes a group, as vectors of eight and of four. The two spare lanes have
    d = 1 and wd = 1, and so collect the sums of weights and the count.
    """
    flat, starts = values
    # The last version fills any lanes that are left.
    s = starts[np.minimum(np.arange(VERSIONS_AT_ONCE), len(starts) - 1)]
    a, b, c, d, e, f, g, h = s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]
    x8, x9, whole = flat[s[8] :], flat[s[9] :], len(code) - len(code) % 8
    for i in range(0, whole, 8):
        for version in range(VERSIONS_AT_ONCE):
            prefetch(flat, s[version] + i + 48)
        prefetch(w, i + 48)
        heads = transposed(flat, (a + i, b + i, c + i, d + i, e + i, f + i, g + i, h + i))
        for k in range(8):
            at = np.uint64(i + k)
            _add_observation(work, code[at], w[at], heads[k], x8[at], x9[at])
    for i in range(whole, len(code)):
        head = pack(
            (
                flat[a + i],
                flat[b + i],
                flat[c + i],
                flat[d + i],
                flat[e + i],
                flat[f + i],
                flat[g + i],
                flat[h + i],
            )
        )
        _add_observation(work, code[i], w[i], head, x8[i], x9[i])


@kernel
def add_six_side_by_side(
    work: np.ndarray, values: FlatRows, w: np.ndarray, code: np.ndarray
) -> None:
    """The same in one vector of eight, whose first two lanes collect the count and the weights."""
    flat, starts = values
    s = starts[np.minimum(np.arange(6), len(starts) - 1)]
    a, b, c = flat[s[0] :], flat[s[1] :], flat[s[2] :]
    d, e, f = flat[s[3] :], flat[s[4] :], flat[s[5] :]
    last, ones = np.uint64(len(code) - 1), pack((1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for i in range(np.uint64(len(code))):
        if len(work) > _NUMBERS_IN_CACHE:
            ahead = SIX_LANES_WIDTH * np.int64(code[min(i + np.uint64(16), last)])
            for line in range(0, SIX_LANES_WIDTH, 8):
                prefetch(work, ahead + line)
        weight, at = w[i], SIX_LANES_WIDTH * np.int64(code[i])
        if at >= 0 and weight != 0:
            x = pack((0.0, 0.0, a[i], b[i], c[i], d[i], e[i], f[i]))
            if work[np.uint64(at)] == 0:
                store(work, at, subtract(x, ones))
            factor = pack((1.0, weight, weight, weight, weight, weight, weight, weight))
            _add_lanes(work, at, 8, x, factor, weight)


@kernel
def add_weights(quads: np.ndarray, w: np.ndarray, code: np.ndarray) -> None:
    """Rows of four, [0, n, Σw, Σw²], for the versions of `add_values` to share."""
    size = np.uint64(len(code))
    for i in range(size):
        if i + _AHEAD < size:
            prefetch(quads, 4 * np.int64(code[i + _AHEAD]))
        at, weight = 4 * np.int64(code[i]), w[i]
        if at >= 0 and weight != 0:
            terms = pack((0.0, 1.0, weight, weight * weight))
            store(quads, at, add(terms, load(quads, at, terms)))


@kernel
def add_values(quads: np.ndarray, x: np.ndarray, w: np.ndarray, code: np.ndarray) -> bool:
    """Rows of four, [shift, Σwd, Σw²d, Σw²d²], of one version. It gives up, as False, at a NaN.

    With very many groups, one version's short rows still stay in the cache.
    """
    quads[::4] = np.nan
    size = np.uint64(len(code))
    for i in range(size):
        if i + _AHEAD < size:
            prefetch(quads, 4 * np.int64(code[i + _AHEAD]))
        value, weight, at = np.float64(x[i]), w[i], 4 * np.int64(code[i])
        if at < 0 or weight == 0:
            continue
        if value != value:
            return False
        # No branch may wait on the row, which is still on its way from the cache.
        shift = quads[np.uint64(at)]
        shift = shift if shift == shift else value
        z = weight * (value - shift)
        left = pack((0.0, z, z, z))
        store(quads, at, multiply_add(left, pack((0.0, 1.0, weight, z)), load(quads, at, left)))
        quads[np.uint64(at)] = shift
    return True


@kernel
def rows_from_quads(rows: np.ndarray, of_weights: np.ndarray, of_values: np.ndarray) -> None:
    """Join one version's two rows of four into rows of eight."""
    for group in range(len(rows)):
        a, b = of_weights[group], of_values[group]
        store(
            rows, 8 * group, pack((b[0] if a[1] else 0.0, a[1], a[2], b[1], a[3], b[2], b[2], b[3]))
        )


@kernel
def rows_from_lanes(state: np.ndarray, work: np.ndarray) -> bool:
    """Turn the lanes of `work` into rows of eight. False if a NaN got in."""
    complete, is_six = True, len(work) == SIX_LANES_WIDTH * state.shape[1]
    for group in range(state.shape[1]):
        if is_six:
            at = SIX_LANES_WIDTH * group + 2
            count, total, squared = work[at + 6], work[at + 7], work[at + 15]
        else:
            at = LANES_WIDTH * group
            count, total, squared = work[at + 39], work[at + 38], work[at + 42]
        for version in range(len(state)):
            lane, step = (at + version, 8) if version < 8 else (at + 24 + version, 4)
            linear, cross, square = work[lane + step], work[lane + 2 * step], work[lane + 3 * step]
            row = pack((work[lane], count, total, linear, squared, cross, cross, square))
            store(state, 8 * (version * state.shape[1] + group), row)
            complete &= linear == linear
    return complete


@cell_kernel
def linearize_means(
    out: np.ndarray, gradient: np.ndarray, rows: np.ndarray, scale: np.ndarray, centring: np.ndarray
) -> None:
    """`moment_sums.add_linearized` for rows of eight in one stratum, and variances only."""
    for version in range(len(rows)):
        share = centring[version, 0]
        for cell in range(rows.shape[1]):
            count, total, linear = (
                rows[version, cell, 1],
                rows[version, cell, 2],
                rows[version, cell, 3],
            )
            of_weights = rows[version, cell, 4] - share * total * total
            cross = rows[version, cell, 5] - share * total * linear
            square = rows[version, cell, 7] - share * linear * linear
            if of_weights <= ROUNDING * (count + 2) * rows[version, cell, 4]:
                of_weights = cross = 0.0
            for k in range(out.shape[2]):
                a, b = gradient[2 * k, version, cell], gradient[2 * k + 1, version, cell]
                value = a * a * of_weights + 2 * a * b * cross + b * b * square
                out[version, cell, k] = scale[version, 0] * value if count else 0.0


@cell_kernel
def merge_means(into: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """Add each of `rows` to row `places` of `into`, restated around that row's shift."""
    for version in range(len(rows)):
        for source in range(rows.shape[1]):
            row, kept = rows[version, source], into[version, np.uint64(places[source])]
            if row[1] == 0:
                continue
            if kept[1] == 0:
                kept[0] = row[0]
            drop = row[0] - kept[0]
            cross = row[5] + drop * row[4]
            kept[1] += row[1]
            kept[2] += row[2]
            kept[3] += row[3] + drop * row[2]
            kept[4] += row[4]
            kept[5] += cross
            kept[6] += cross
            kept[7] += row[7] + drop * (row[5] + cross)


@kernel_with_twin(exact_twins.all_usable)
def all_usable(weights: np.ndarray) -> bool:
    """Whether every weight is finite and not negative."""
    bad = 0
    for i in range(len(weights)):
        bad += not ((weights[i] >= 0) & (weights[i] < np.inf))
    return bad == 0
