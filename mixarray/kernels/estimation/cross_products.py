"""Weighted cross-products of a regression's columns in each cell.

A cell's state is a matrix whose first row holds a shift for each column, and whose other rows hold
the upper triangle of Σw·d·d' with d = x − shift. Shifting keeps the digits that raw sums of a
column such as the calendar year would lose.

The first `dense` columns are the constant, the predictors that are stored whole, and the response.
The others are indicators, in groups of which an observation has at most one that is not 0. These
are never shifted. `addresses[version]` says where float64 arrays over the observations lie: the
dense columns but the constant, then each group's value, then the place of that value's column.
"""

import numpy as np

from mixarray.kernels.compile import cell_kernel, inline, kernel
from mixarray.kernels.unsafe import (
    add,
    load,
    multiply,
    multiply_add,
    pack,
    prefetch,
    splat,
    store,
    subtract,
    value_at,
)

# One flat array, and where each version's observations start in it.
Rows = tuple[np.ndarray, np.ndarray]

COUNT, WEIGHT, LIKELIHOOD = range(3)
LANES = 8
TILE = 128
_AHEAD = 6

LEAST_INFORMATION = 1e-30


@kernel
def fill_tile(tile: np.ndarray, cells: np.ndarray, addresses: np.ndarray, first: int) -> None:
    """Lay observations out as rows, and take those with a missing value out of their cells."""
    rows, missing = len(cells), False
    for column in range(len(addresses)):
        address = addresses[column] + 8 * first
        for row in range(rows):
            value = tile[row, column + 1] = value_at(address + 8 * row)
            missing |= value != value
    for row in range(rows if missing else 0):
        for column in range(len(addresses)):
            if tile[row, column + 1] != tile[row, column + 1]:
                cells[row] = -1


@inline
def tile_cells(room: np.ndarray, codes: Rows, version: int, first: int, size: int) -> np.ndarray:
    """A copy of the cells of the observations from `first` on."""
    cells, start = room[: min(TILE, size - first)], codes[1][version] + first
    for row in range(len(cells)):
        cells[row] = codes[0][np.uint64(start + row)]
    return cells


@inline
def add_four_lines(
    sums: np.ndarray,
    places: tuple[int, int, int, int],
    factors: np.ndarray,
    column: int,
    values: np.ndarray,
    starts: np.ndarray,
    lane: int,
    rows: tuple[int, int],
) -> None:
    """Add Σ factors[row, column + k]·values[starts[row] + lane :][:8] at each of `places`[k]."""
    a = b = c = d = pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for row in range(np.uint64(rows[0]), np.uint64(rows[1])):
        vector = load(values, starts[row] + lane, a)
        a = multiply_add(splat(factors[row, np.uint64(column)], a), vector, a)
        b = multiply_add(splat(factors[row, np.uint64(column + 1)], a), vector, b)
        c = multiply_add(splat(factors[row, np.uint64(column + 2)], a), vector, c)
        d = multiply_add(splat(factors[row, np.uint64(column + 3)], a), vector, d)
    store(sums, places[0] + lane, add(a, load(sums, places[0] + lane, a)))
    store(sums, places[1] + lane, add(b, load(sums, places[1] + lane, a)))
    store(sums, places[2] + lane, add(c, load(sums, places[2] + lane, a)))
    store(sums, places[3] + lane, add(d, load(sums, places[3] + lane, a)))


@inline
def end_of_run(cells: np.ndarray, first: int, stop: int) -> int:
    last = first + 1
    while last < stop and cells[last] == cells[first]:
        last += 1
    return last


@kernel
def add_dense_products(
    state: np.ndarray,
    tallies: np.ndarray,
    size: int,
    addresses: np.ndarray,
    dense: int,
    codes: Rows,
    weights: Rows,
    choose_shifts: bool,
) -> None:
    """Add to `state` and `tallies`, over (version, cell, ...). The shifts may be a first row."""
    width, padded = state.shape[3], dense + -dense % LANES
    stride, last = state.shape[2] * width, dense - 1
    tile, weighted = np.zeros((TILE, padded)), np.zeros(TILE * padded)
    flat_tile, starts, room = tile.reshape(-1), np.arange(TILE) * padded, np.empty(TILE, np.int64)
    like = pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    tile[:, 0] = 1
    for version in range(len(state)):
        sums, weight = state[version].reshape(-1), weights[0][weights[1][version] :]
        unshifted = choose_shifts & (state[version, :, 1, 0] == 0)
        for first in range(0, size, TILE):
            cells, count = tile_cells(room, codes, version, first, size), 0
            fill_tile(tile, cells, addresses[version, :last], first)
            for row in range(len(cells)):
                prefetch(sums, cells[min(row + _AHEAD, len(cells) - 1)] * stride)
                cell, w = cells[row], weight[first + row]
                if cell < 0 or w == 0:
                    continue
                tallies[version, cell, COUNT] += 1
                if unshifted[cell]:
                    unshifted[cell] = False
                    for column in range(1, dense):
                        sums[cell * stride + column] = tile[row, column]
                for lane in range(0, padded, LANES):
                    shift = load(sums, cell * stride + lane, like)
                    d = subtract(load(flat_tile, row * padded + lane, like), shift)
                    store(flat_tile, count * padded + lane, d)
                    store(weighted, count * padded + lane, multiply(d, splat(w, like)))
                cells[count] = cell
                count += 1
            start = 0
            while start < count:
                stop, at = end_of_run(cells, start, count), cells[start] * stride + width
                if stop == start + 1:
                    coming = cells[min(start + _AHEAD, count - 1)] * stride + width
                    for lane in range(0, padded, LANES):
                        vector = load(weighted, start * padded + lane, like)
                        for a in range(min(dense, lane + LANES)):
                            line, factor = a * width + lane, tile[np.uint64(start), np.uint64(a)]
                            prefetch(sums, coming + line)
                            total = load(sums, at + line, like)
                            store(sums, at + line, multiply_add(splat(factor, like), vector, total))
                    start = stop
                    continue
                for a in range(0, dense, 4):
                    # Beyond the last column the factors are 0, so any line can take their sums.
                    places = (
                        at + a * width,
                        at + min(a + 1, last) * width,
                        at + min(a + 2, last) * width,
                        at + min(a + 3, last) * width,
                    )
                    for lane in range(a - a % LANES, padded, LANES):
                        add_four_lines(sums, places, tile, a, weighted, starts, lane, (start, stop))
                start = stop


@kernel
def add_indicator_products(
    state: np.ndarray, size: int, addresses: np.ndarray, dense: int, codes: Rows, weights: Rows
) -> None:
    """Add the products that involve an indicator, once the dense columns have their shifts."""
    groups, padded = (addresses.shape[1] + 1 - dense) // 2, dense + -dense % LANES
    (_, cell_count, lines, width), room = state.shape, np.empty(TILE, np.int64)
    tile = np.ones((TILE, max(addresses.shape[1] + 1, padded)))
    flat_tile, like = tile.reshape(-1), pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for version in range(len(state)):
        sums, weight = state[version].reshape(-1), weights[0][weights[1][version] :]
        # An indicator's products with the dense columns lie side by side until the end.
        with_dense = np.zeros((cell_count, lines, padded))
        for first in range(0, size, TILE):
            cells = tile_cells(room, codes, version, first, size)
            fill_tile(tile, cells, addresses[version], first)
            for row in range(len(cells)):
                cell, w = cells[row], weight[np.uint64(first + row)]
                if cell < 0 or w == 0:
                    continue
                own, start = row * tile.shape[1], cell * lines * width
                for group in range(own + dense, own + dense + groups):
                    value = w * flat_tile[np.uint64(group)]
                    b = int(flat_tile[np.uint64(group + groups)])
                    for lane in range(0, padded, LANES):
                        shift, at = (
                            load(sums, start + lane, like),
                            (cell * lines + b) * padded + lane,
                        )
                        d = subtract(load(flat_tile, own + lane, like), shift)
                        store(
                            with_dense,
                            at,
                            multiply_add(splat(value, d), d, load(with_dense, at, d)),
                        )
                    for other in range(np.uint64(own + dense), np.uint64(group + 1)):
                        line = int(flat_tile[other + np.uint64(groups)]) + 1
                        sums[np.uint64(start + line * width + b)] += value * flat_tile[other]
        for cell in range(cell_count):
            for a in range(dense):
                for b in range(dense, lines - 1):
                    state[version, cell, a + 1, b] += with_dense[cell, b, a]


@cell_kernel
def merge_products(into: np.ndarray, places: np.ndarray, state: np.ndarray) -> None:
    """Add `state`, over (version, cell, weight, ...), to the cells `places` of `into`."""
    columns = state.shape[3] - 1
    for version, cell, weight in np.ndindex(state.shape[:3]):
        target, source = into[version, places[cell], weight], state[version, cell, weight]
        # Weights that are negative can cancel, so a total of 0 does not prove a cell empty.
        if target[1, 0] == 0 and _is_empty(target):
            for a in range(columns + 1):
                for b in range(columns):
                    target[a, b] = source[a, b]
            continue
        for a in range(columns):
            move = source[0, a] - target[0, a]
            total = source[1, a] + source[1, 0] * move
            for b in range(np.uint64(a), np.uint64(columns)):
                other = source[0, b] - target[0, b]
                target[a + 1, b] += source[a + 1, b] + move * source[1, b] + other * total


@inline
def _is_empty(state: np.ndarray) -> bool:
    empty = True
    for a in range(len(state) - 1):
        empty &= (state[1, a] == 0) & (state[a + 1, a] == 0)
    return empty


@kernel
def write_predictors(
    out: np.ndarray,
    used: np.ndarray,
    addresses: np.ndarray,
    dense: int,
    codes: Rows,
    weights: Rows,
    coefficients: np.ndarray,
    active: np.ndarray,
) -> None:
    """Write the response, x'β and the weight into `out`, over (3, version, observation).

    `used` gets each observation's cell, or −1 if it lacks a value or its cell is not `active`.
    """
    size, groups = used.shape[1], (addresses.shape[1] + 1 - dense) // 2
    cells = np.empty(TILE, np.uint64)
    for version in range(len(used)):
        code, weight = codes[0][codes[1][version] :], weights[0][weights[1][version] :]
        beta, own = coefficients[version], addresses[version]
        for first in range(0, size, TILE):
            eta, changes = out[1, version, first : first + TILE], 0
            for row in range(len(eta)):
                cells[row] = max(code[np.uint64(first + row)], 0)
                changes += cells[row] != cells[0]
                eta[row] = beta[cells[row], 0]
            for a in range(1, dense - 1):
                start, slope = own[a - 1] + 8 * first, beta[cells[0], a]
                if changes:
                    for row in range(len(eta)):
                        eta[row] += value_at(start + 8 * row) * beta[cells[row], a]
                else:
                    for row in range(len(eta)):
                        eta[row] += value_at(start + 8 * row) * slope
            for group in range(dense - 1, dense - 1 + groups):
                start, places = own[group] + 8 * first, own[group + groups] + 8 * first
                for row in range(len(eta)):
                    place = np.uint64(value_at(places + 8 * row))
                    eta[row] += value_at(start + 8 * row) * beta[cells[row], place]
            for row in range(len(eta)):
                at, y = np.uint64(first + row), value_at(own[dense - 2] + 8 * (first + row))
                used[version, at] = cells[row]
                out[0, version, at], out[2, version, at] = y, weight[at]
                unused = (code[at] < 0) | (y != y) | (not active[version, cells[row]])
                # A predictor is also NaN where a value is infinite, and that row stays in.
                for column in range(len(own) if eta[row] != eta[row] else 0):
                    unused |= np.isnan(value_at(own[column] + 8 * (first + row)))
                if unused:
                    used[version, at] = -1
                    out[0, version, at] = out[2, version, at] = eta[row] = 0.0


@kernel
def to_working(
    terms: np.ndarray, used: np.ndarray, weights: np.ndarray, tallies: np.ndarray
) -> None:
    """Turn the information and score in `terms` into the working weight and residual.

    The weights and the log-likelihood, which is the third of the terms, are added to `tallies`.
    """
    for version in range(len(used)):
        for at in range(used.shape[1]):
            cell, w = used[version, at], weights[version, at]
            information = residual = 0.0
            if cell >= 0 and w > 0:
                tallies[version, np.uint64(cell), WEIGHT] += w
                tallies[version, np.uint64(cell), LIKELIHOOD] += terms[2, version, at]
                information = max(terms[0, version, at], LEAST_INFORMATION * w)
                residual = terms[1, version, at] / information
            terms[0, version, at], terms[1, version, at] = information, residual
