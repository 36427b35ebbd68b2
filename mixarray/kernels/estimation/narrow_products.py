"""`add_dense_products` for at most eight columns, which fit one vector.

A vector times its own rotations by 0 to 4 lanes gives every pair of lanes. That is five updates a
row where a matrix takes eight, and sums that stay in the cache for more cells.
"""

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.estimation.cross_products import COUNT, LANES, Rows
from mixarray.kernels.unsafe import (
    load,
    multiply,
    multiply_add,
    pack,
    prefetch,
    rotated,
    splat,
    store,
    subtract,
    value_at,
)

_ROTATIONS = 5
# The shifts, and then the sums of each rotation.
WORK_WIDTH = (1 + _ROTATIONS) * LANES
_AHEAD = 8


@inline
def _place(a: int, b: int) -> int:
    """Where the sum for the columns a ≤ b is, among a cell's work."""
    return (1 + b - a) * LANES + a if b - a < _ROTATIONS else (1 + LANES + a - b) * LANES + b


@kernel
def _copy(state: np.ndarray, dense: int, work: np.ndarray, back: bool) -> None:
    for cell in range(len(state)):
        for a in range(dense):
            if back:
                state[cell, 0, a] = work[cell * WORK_WIDTH + a]
            else:
                work[cell * WORK_WIDTH + a] = state[cell, 0, a]
            for b in range(a, dense):
                at = np.uint64(cell * WORK_WIDTH + _place(a, b))
                if back:
                    state[cell, a + 1, b] = work[at]
                else:
                    work[at] = state[cell, a + 1, b]


@kernel
def add_narrow_products(
    state: np.ndarray,
    tallies: np.ndarray,
    size: int,
    addresses: np.ndarray,
    dense: int,
    codes: Rows,
    weights: Rows,
    choose_shifts: bool,
    work: np.ndarray,
) -> None:
    """`work` has WORK_WIDTH aligned numbers for each cell."""
    last = dense - 2
    for version in range(len(state)):
        code, weight = codes[0][codes[1][version] :], weights[0][weights[1][version] :]
        # Spare lanes repeat the response, and their sums are never read.
        own, counts = addresses[version], np.zeros(state.shape[1], np.int64)
        a, b, c, d = own[0], own[min(1, last)], own[min(2, last)], own[min(3, last)]
        e, f, g = own[min(4, last)], own[min(5, last)], own[min(6, last)]
        _copy(state[version], dense, work, False)
        for row in range(size):
            coming = code[np.uint64(min(row + _AHEAD, size - 1))] * WORK_WIDTH
            for line in range(1 + _ROTATIONS):
                prefetch(work, coming + line * LANES)
            cell, w, byte = code[np.uint64(row)], weight[np.uint64(row)], 8 * row
            x = (1.0, value_at(a + byte), value_at(b + byte), value_at(c + byte))
            z = (value_at(d + byte), value_at(e + byte), value_at(f + byte), value_at(g + byte))
            missing = (x[1] != x[1]) | (x[2] != x[2]) | (x[3] != x[3]) | (z[0] != z[0])
            if missing | (z[1] != z[1]) | (z[2] != z[2]) | (z[3] != z[3]) | (cell < 0):
                continue
            if w == 0:
                continue
            counts[np.uint64(cell)] += 1
            at, values = cell * WORK_WIDTH, pack(x + z)
            if choose_shifts and work[np.uint64(at + LANES)] == 0:
                store(work, at, values)
                work[at] = 0
            values = subtract(values, load(work, at, values))
            weighted = multiply(values, splat(w, values))
            for _ in range(_ROTATIONS):
                at += LANES
                store(work, at, multiply_add(weighted, values, load(work, at, values)))
                values = rotated(values)
        _copy(state[version], dense, work, True)
        for cell in range(len(counts)):
            tallies[version, cell, COUNT] += counts[cell]
