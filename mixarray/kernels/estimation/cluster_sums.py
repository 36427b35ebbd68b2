"""Sums of clusters' totals and of their products, where each cluster's observations are adjacent.

A *row* belongs to a cell and a stratum. Each observation is added to its row's running totals t.
When a cluster ends, t and its products are added to the row's sums, and t starts again.

A stratum that lies wholly in the block is *closed* when it ends: its products are centred and
scaled, which gives its part of the variance. So all closed strata can share one row in each cell.
"""

from typing import NamedTuple

import numpy as np

from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.estimation.moment_sums import ROUNDING
from mixarray.kernels.unsafe import (
    Vector,
    add,
    load,
    multiply,
    multiply_add,
    pack,
    splat,
    store,
    subtract,
)

# What the lanes of t hold after n and Σw, with a and b the columns less their shifts.
VERSIONS = 0
"""Σwa in each of six versions."""
SQUARES = 1
"""Σwa and Σwa²."""
TWO_COLUMNS = 2
"""Σwa and Σwb and, in eight lanes, Σwa², Σwab and Σwb²."""

VERSIONS_IN_LANES = 6
# The places in a row of `add_level_clusters`.
COUNT, CLUSTERS, TOTAL, TIMES_ALL, SQUARE, _IN_CLUSTER, _IN_STRATUM = range(7)


class StratumRuns(NamedTuple):
    """Runs of clusters that lie in one stratum. An observation's row is code × step + offset."""

    cluster_edges: np.ndarray
    """The first observation of each cluster, and then the end."""
    edges: np.ndarray
    """The first cluster of each run, and then the end."""
    codes: int
    """How many codes a stratum can have."""
    step: int
    offset: np.ndarray
    scale: np.ndarray
    """n/(n − 1) × (1 − f) for a run that is a closed stratum of n clusters, and otherwise 0."""
    centring: np.ndarray
    """1/n."""


@inline
def _reached(code: np.ndarray, start: int, size: int, codes: int, place: int) -> int:
    """A code that `size` observations may have: each one's own, or each code if those are fewer.

    Visiting a row twice changes nothing, and is faster than listing the rows that were reached.
    """
    return place if codes < size else code[np.uint64(start + place)]


@inline
def _add_product(sums: np.ndarray, at: int, first: Vector, second: Vector) -> None:
    store(sums, at, multiply_add(first, second, load(sums, at, first)))


@kernel
def add_clusters(
    running: np.ndarray,
    sums: np.ndarray,
    closed: np.ndarray,
    clusters: np.ndarray,
    columns: tuple[np.ndarray, ...],
    kind: int,
    w: np.ndarray,
    code: np.ndarray,
    runs: StratumRuns,
    lanes: tuple[float, ...],
) -> None:
    """Fill `sums` for open strata and `closed` for the others, and count each row's `clusters`.

    The first three arrays come as zeros over (row, vector, lane). `running` takes the shifts, and
    holds t. The others take Σt and then Σt·t[k] for k from 1, except that for `VERSIONS` the last
    is Σt·t. A NaN spoils its lane for `VERSIONS`, and is otherwise left out.

    `columns` are six, of which other kinds read the first two. `lanes` is four or eight zeros,
    which makes their number known to the compiler.
    """
    zeros, width, vectors = pack(lanes), len(lanes), sums.shape[1]
    stride, edges, codes, step = vectors * width, runs.cluster_edges, runs.codes, runs.step
    own, sums, closed = running.reshape(-1), sums.reshape(-1), closed.reshape(-1)
    x0, x1, x2, x3, x4, x5 = columns
    terms = np.empty(8)
    for run in range(len(runs.offset)):
        offset, scale = runs.offset[run], runs.scale[run]
        for cluster in range(np.uint64(runs.edges[run]), np.uint64(runs.edges[run + 1])):
            start, end = edges[cluster], edges[cluster + np.uint64(1)]
            for i in range(np.uint64(start), np.uint64(end)):
                a, b, weight = np.float64(x0[i]), np.float64(x1[i]), w[i]
                if code[i] < 0 or weight == 0 or (kind != VERSIONS and (a != a or b != b)):
                    continue
                at = 2 * width * (code[i] * step + offset)
                is_first = own[np.uint64(at)] == 0
                if kind == VERSIONS:
                    x = pack((0.0, 0.0, a, b, x2[i], x3[i], x4[i], x5[i]))
                    if is_first:
                        store(own, at, subtract(x, pack((1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))))
                    factors = pack((1.0, weight, weight, weight, weight, weight, weight, weight))
                    store(terms, 0, multiply(subtract(x, load(own, at, x)), factors))
                else:
                    if is_first:
                        store(own, at, pack((-1.0, -1.0, a, b)))
                    a -= own[np.uint64(at + 2)]
                    b = a * a if kind == SQUARES else b - own[np.uint64(at + 3)]
                    wa, wb = weight * a, weight * b
                    store(terms, 0, pack((1.0, weight, wa, wb, wa * a, wa * b, wb * b, 0.0)))
                store(own, at + width, add(load(terms, 0, zeros), load(own, at + width, zeros)))

            for place in range(min(end - start, codes)):
                row = _reached(code, start, end - start, codes, place) * step + offset
                if row < 0:
                    continue
                at, to = (2 * row + 1) * width, row * stride
                t = load(own, at, zeros)
                clusters[np.uint64(row)] += own[np.uint64(at)] > 0
                store(sums, to, add(t, load(sums, to, t)))
                _add_product(sums, to + width, t, splat(own[np.uint64(at + 1)], t))
                if kind == VERSIONS:
                    _add_product(sums, to + 2 * width, t, t)
                else:
                    for k in range(2, vectors):
                        _add_product(sums, to + k * width, t, splat(own[np.uint64(at + k)], t))
                store(own, at, zeros)

        start, end = edges[runs.edges[run]], edges[runs.edges[run + 1]]
        for place in range(min(end - start, codes) if scale else 0):
            row = _reached(code, start, end - start, codes, place) * step + offset
            if row < 0:
                continue
            at, centring = row * stride, runs.centring[run]
            t, n, weight = load(sums, at, zeros), sums[np.uint64(at)], sums[np.uint64(at + 1)]
            # Equal weights leave only rounding error here, which a large shift would magnify.
            square = sums[np.uint64(at + width + 1)]
            varies = not square - centring * weight * weight <= ROUNDING * (n + 2) * square
            less_means = multiply(t, splat(-centring, t))
            for k in range(1, vectors):
                to = at + k * width
                by = t if kind == VERSIONS and k == 2 else splat(sums[np.uint64(at + k)], t)
                centred = multiply_add(less_means, by, load(sums, to, t))
                _add_product(closed, to, centred, splat(scale if varies or k > 1 else 0.0, t))
                store(sums, to, zeros)
            store(closed, at, add(t, load(closed, at, t)))
            store(sums, at, zeros)


@kernel
def add_level_clusters(
    rows: np.ndarray, parent: np.ndarray, w: np.ndarray, code: np.ndarray, runs: StratumRuns
) -> None:
    """The same for weights alone, where a row also has a level, and shares a `parent` with others.

    With t a row's weight in a cluster and T its parent's, `rows` takes the count, Σt, Σt·T and
    Σt². Each of a parent's clusters is counted in just one of its rows.
    """
    edges, codes, step = runs.cluster_edges, runs.codes, runs.step
    # By parent: T in the cluster and in the stratum, and the cluster and the stratum that it is of.
    of_all = np.full((len(rows), 4), -1.0)
    for run in range(len(runs.offset)):
        offset, is_closed = runs.offset[run], runs.scale[run] > 0
        scale = runs.scale[run] if is_closed else 1.0
        for cluster in range(runs.edges[run], runs.edges[run + 1]):
            start, end = edges[cluster], edges[cluster + 1]
            for i in range(np.uint64(start), np.uint64(end)):
                if code[i] >= 0 and w[i] != 0:
                    row = np.uint64(code[i] * step + offset)
                    at = parent[row]
                    rows[row, COUNT] += 1
                    rows[row, CLUSTERS] += of_all[at, 2] != cluster
                    rows[row, _IN_CLUSTER] += w[i]
                    of_all[at, 0] = of_all[at, 0] * (of_all[at, 2] == cluster) + w[i]
                    of_all[at, 2] = cluster
            for place in range(min(end - start, codes)):
                found = _reached(code, start, end - start, codes, place)
                if found < 0:
                    continue
                row = np.uint64(found * step + offset)
                at, t, rows[row, _IN_CLUSTER] = parent[row], rows[row, _IN_CLUSTER], 0.0
                rows[row, TOTAL] += t
                rows[row, TIMES_ALL] += scale * t * of_all[at, 0]
                rows[row, SQUARE] += scale * t * t
                rows[row, _IN_STRATUM] += t
                of_all[at, 1] = of_all[at, 1] * (of_all[at, 3] == run) + t
                of_all[at, 3] = run
        start, end = edges[runs.edges[run]], edges[runs.edges[run + 1]]
        for place in range(min(end - start, codes) if is_closed else 0):
            found = _reached(code, start, end - start, codes, place)
            if found < 0:
                continue
            row, factor = np.uint64(found * step + offset), scale * runs.centring[run]
            t, rows[row, _IN_STRATUM] = rows[row, _IN_STRATUM], 0.0
            rows[row, TIMES_ALL] -= factor * t * of_all[parent[row], 1]
            rows[row, SQUARE] -= factor * t * t
