"""Totals under replicate weights that are stored as columns, for data sorted by cell.

Each is a dot product down a run of one cell's rows, so the weights are read where they lie.
"""

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.unsafe import (
    Vector,
    lane_sum,
    load,
    multiply_add,
    pack,
    prefetch_at,
    value_at,
    vector_at,
)

# Shorter runs are added up faster with the replicates side by side.
LEAST_RUN = 256
_TILE = 1024
_STRIDE = _TILE + 8


@kernel
def find_runs(code: np.ndarray, starts: np.ndarray) -> int:
    """Write where each run of one code starts, passing over −1. Gives −1 if they do not fit."""
    count, current = 0, -1
    for i in range(len(code)):
        if code[i] != current and code[i] >= 0:
            if count == len(starts):
                return -1
            starts[count], current = i, code[i]
            count += 1
    return count


@inline
def _times_three(x: Vector, u: Vector, v: Vector, w: Vector, sums: Vector) -> Vector:
    return multiply_add(x, u, sums[0]), multiply_add(x, v, sums[1]), multiply_add(x, w, sums[2])


@inline
def _keep(out: np.ndarray, line: int, first: int, sums: Vector) -> None:
    for k in range(3):
        out[line, first + k] += lane_sum(sums[k])


@kernel
def _add_tile(out: np.ndarray, tile: np.ndarray, size: int, places: np.ndarray, start: int) -> None:
    """Four lines by three replicates at a time, whose twelve sums stay in registers."""
    zeros, whole = pack((0.0, 0.0, 0.0, 0.0)), size - size % 4
    for first in range(0, out.shape[1], 3):
        p, q, r = (
            places[first] + 8 * start,
            places[first + 1] + 8 * start,
            places[first + 2] + 8 * start,
        )
        for line in range(0, len(out), 4):
            # Each round of lines asks for one of the next three replicates' weights.
            ahead = places[first + 3 + line // 4 % 3] + 8 * start
            a = b = c = d = (zeros, zeros, zeros)
            for i in range(0, whole, 4):
                prefetch_at(ahead + 8 * i)
                u, v = vector_at(p + 8 * i, zeros), vector_at(q + 8 * i, zeros)
                w, at = vector_at(r + 8 * i, zeros), line * _STRIDE + i
                a = _times_three(load(tile, at, zeros), u, v, w, a)
                b = _times_three(load(tile, at + _STRIDE, zeros), u, v, w, b)
                c = _times_three(load(tile, at + 2 * _STRIDE, zeros), u, v, w, c)
                d = _times_three(load(tile, at + 3 * _STRIDE, zeros), u, v, w, d)
            _keep(out, line, first, a)
            _keep(out, line + 1, first, b)
            _keep(out, line + 2, first, c)
            _keep(out, line + 3, first, d)
    for i in range(whole, size):
        for replicate in range(out.shape[1]):
            weight = value_at(places[replicate] + 8 * (start + i))
            for line in range(len(out)):
                out[line, replicate] += weight * tile[line * _STRIDE + i]


@kernel
def add_runs(
    out: np.ndarray,
    flat: np.ndarray,
    starts: np.ndarray,
    shifts: np.ndarray,
    is_count: np.ndarray,
    code: np.ndarray,
    edges: np.ndarray,
    places: np.ndarray,
) -> None:
    """Σw_r·(x − shift), or Σw_r where x has a value, over (run, line, replicate).

    A line's x lies in `flat` from its `starts` on, and `shifts` is over (run, line). The lines
    come in fours and the replicates in threes. `places` has the address of each replicate's
    contiguous float64 weights, and three more of any value.
    """
    tile = np.empty(len(starts) * _STRIDE)
    for run in range(len(edges) - 1):
        for start in range(edges[run], edges[run + 1], _TILE):
            size = min(_TILE, edges[run + 1] - start)
            own = code[start : start + size]
            for line in range(len(starts)):
                x, to = flat[starts[line] + start :], tile[line * _STRIDE :]
                shift, counts = shifts[run, line], is_count[line]
                for i in range(np.uint64(size)):
                    term = 1.0 if counts else x[i] - shift
                    to[i] = term if (x[i] == x[i]) & (own[i] >= 0) else 0.0
            _add_tile(out[run], tile, size, places, start)
