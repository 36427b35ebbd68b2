"""A regression's cross-products under many sets of weights at once, which lie side by side.

Observations are rows of a matrix, sorted by cell and laid out as in `cross_products`. `totals`
is over (version, cell, line, weight), where the columns a ≤ b have the line b·(b + 1)/2 + a.
The number of weights is a multiple of eight.
"""

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.estimation.cross_products import (
    LANES,
    TILE,
    Rows,
    add_four_lines,
    end_of_run,
    fill_tile,
    tile_cells,
)
from mixarray.kernels.unsafe import (
    lane_sum,
    load,
    multiply_add,
    pack,
    prefetch,
    splat,
    store,
    value_at,
)

# So many rows of weights stay in the nearest cache.
_RUN = 32


@kernel
def copy_weights(out: np.ndarray, addresses: np.ndarray, weighted: np.ndarray) -> bool:
    """Copy the columns at `column_addresses`, and say whether all their values are finite.

    `weighted` marks the rows where one is not 0.
    """
    lanes, flat = out.shape[1], out.reshape(-1)
    zeros = check = pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for first in range(0, len(out), 2 * TILE):
        rows = range(first, min(first + 2 * TILE, len(out)))
        for lane in range(0, lanes, LANES):
            own = addresses[lane : lane + LANES]
            for row in rows:
                low = (_at(own, 0, row), _at(own, 1, row), _at(own, 2, row), _at(own, 3, row))
                high = (_at(own, 4, row), _at(own, 5, row), _at(own, 6, row), _at(own, 7, row))
                store(flat, row * lanes + lane, pack(low + high))
                check = multiply_add(pack(low + high), zeros, check)
        for row in rows:
            k = 0
            while k < lanes and out[row, k] == 0:
                k += 1
            weighted[row] = k < lanes
    return lane_sum(check) == 0


@inline
def _at(addresses: np.ndarray, column: int, row: int) -> float:
    return value_at(addresses[column, 0] + row * addresses[column, 1])


@kernel
def sort_rows(
    addresses: np.ndarray, codes: Rows, version: int, weighted: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The complete, weighted rows by cell, their places in the block, and their cells.

    All complete rows are added to the `counts` of their cells.
    """
    size, width = len(weighted), addresses.shape[1] + 1
    tile, room = np.ones((TILE, width)), np.empty(TILE, np.int64)
    own, starts = np.full(size, -1, np.int32), np.zeros(len(counts) + 1, np.int64)
    for first in range(0, size, TILE):
        cells = tile_cells(room, codes, version, first, size)
        fill_tile(tile, cells, addresses[version], first)
        for row in range(len(cells)):
            if cells[row] >= 0:
                counts[cells[row]] += 1
                if weighted[first + row]:
                    own[first + row] = cells[row]
                    starts[cells[row] + 1] += 1
    for cell in range(len(counts)):
        starts[cell + 1] += starts[cell]
    x = np.empty((starts[-1], width))
    places, sorted_cells = np.empty(len(x), np.int64), np.empty(len(x), np.int64)
    for first in range(0, size, TILE):
        fill_tile(tile, room[: min(TILE, size - first)], addresses[version], first)
        for row in range(min(TILE, size - first)):
            cell = own[first + row]
            if cell >= 0:
                at = np.uint64(starts[cell])
                starts[cell] += 1
                places[at], sorted_cells[at] = first + row, cell
                for column in range(width):
                    x[at, column] = tile[row, column]
    return x, places, sorted_cells


@kernel
def shift_rows(x: np.ndarray, cells: np.ndarray, shifts: np.ndarray, choose_shifts: bool) -> None:
    """Subtract each cell's shifts of the dense columns, which may be chosen as its first row."""
    for version in range(len(x)):
        for row in range(len(cells)):
            cell = np.uint64(cells[row])
            is_first = choose_shifts and (row == 0 or cells[row] != cells[row - 1])
            for a in range(1, shifts.shape[2]):
                if is_first:
                    shifts[version, cell, a] = x[version, row, a]
                x[version, row, a] -= shifts[version, cell, a]


@inline
def _line(a: int, b: int) -> int:
    return b * (b + 1) // 2 + a


@inline
def _add_multiple(
    target: np.ndarray, at: int, factor: float, source: np.ndarray, start: int, lanes: int
) -> None:
    factors = splat(factor, pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)))
    for lane in range(0, lanes, LANES):
        total = load(target, at + lane, factors)
        store(target, at + lane, multiply_add(factors, load(source, start + lane, factors), total))


@kernel
def add_pair_totals(
    totals: np.ndarray,
    x: np.ndarray,
    cells: np.ndarray,
    dense: int,
    products: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
) -> None:
    """Add Σ x[a]·x[b]·weights[places] for the `products` (version, a, b), with a ≤ b, sorted by b.

    x is over (version, row, column). A further version of the `totals` reads x's last.
    """
    (_, cell_count, lines, lanes), (versions, size, width) = totals.shape, x.shape
    sums, flat_x, flat_weights = totals.reshape(-1), x.reshape(-1), weights.reshape(-1)
    groups, whole = (width - dense) // 2, 0
    while whole < len(products) and products[whole, 2] < dense:
        whole += 1
    left, right = np.empty(whole, np.uint64), np.empty(whole, np.uint64)
    values, targets = np.zeros((_RUN, whole + 3)), np.zeros(whole + 3, np.int64)
    for k in range(whole):
        version, a, b = products[k, 0], products[k, 1], products[k, 2]
        left[k] = min(version, versions - 1) * size * width + a
        right[k] = min(version, versions - 1) * size * width + b
        targets[k] = (version * cell_count * lines + _line(a, b)) * lanes
    starts, first = np.empty(_RUN, np.int64), 0
    while first < size:
        count = end_of_run(cells, first, min(first + _RUN, size)) - first
        at = cells[first] * lines * lanes
        for row in range(count):
            starts[row], own = places[first + row] * lanes, np.uint64((first + row) * width)
            for lane in range(0, lanes, LANES):
                prefetch(flat_weights, starts[row] + lane)
            for k in range(whole):
                values[row, k] = flat_x[own + left[k]] * flat_x[own + right[k]]
            for k in range(whole, len(products)):
                version, a, b = products[k, 0], products[k, 1], products[k, 2]
                start = (min(version, versions - 1) * size + first + row) * width
                value = flat_x[start + a] * flat_x[start + b]
                if value != 0:
                    a = a if a < dense else int(flat_x[start + a + groups])
                    line = version * cell_count * lines + _line(a, int(flat_x[start + b + groups]))
                    _add_multiple(sums, at + line * lanes, value, flat_weights, starts[row], lanes)
        for k in range(0, whole, 4):
            four = (at + targets[k], at + targets[k + 1], at + targets[k + 2], at + targets[k + 3])
            for lane in range(0, lanes, LANES):
                add_four_lines(sums, four, values, k, flat_weights, starts, lane, (0, count))
        first += count


@kernel
def write_states(
    state: np.ndarray, totals: np.ndarray, shifts: np.ndarray, chosen: np.ndarray
) -> None:
    """From one version's `totals` to the states of `cross_products`, over (cell, weight, ...)."""
    columns = state.shape[2] - 1
    for cell in range(len(state)):
        for k in range(len(chosen)):
            own = state[cell, chosen[k]]
            for a in range(shifts.shape[1]):
                own[0, a] = shifts[cell, a]
            for a in range(columns):
                for b in range(a, columns):
                    own[a + 1, b] = totals[cell, np.uint64(_line(a, b)), k]


@kernel
def spread_predictors(
    out: np.ndarray,
    x: np.ndarray,
    cells: np.ndarray,
    dense: int,
    coefficients: np.ndarray,
    known: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
) -> None:
    """Write the response, offset + x'β and the weight into `out`, over (3, row, weight).

    `coefficients` are over (cell, column, weight). `known` has each row's response and offset.
    """
    lanes, groups = out.shape[2], (x.shape[1] - dense) // 2
    flat, flat_weights, beta = out.reshape(-1), weights.reshape(-1), coefficients.reshape(-1)
    plane, like = len(x) * lanes, pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for row in range(len(x)):
        first = cells[row] * coefficients.shape[1] * lanes
        for lane in range(0, lanes, LANES):
            eta, at = splat(known[row, 1], like), row * lanes + lane
            for a in range(dense - 1):
                own = load(beta, first + a * lanes + lane, like)
                eta = multiply_add(splat(x[row, a], like), own, eta)
            for a in range(dense, dense + groups):
                own = load(beta, first + int(x[row, a + groups]) * lanes + lane, like)
                eta = multiply_add(splat(x[row, a], like), own, eta)
            store(flat, at, splat(known[row, 0], like))
            store(flat, plane + at, eta)
            store(flat, 2 * plane + at, load(flat_weights, places[row] * lanes + lane, like))
