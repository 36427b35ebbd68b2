"""The three quadratic forms behind every multivariate test.

A test has few components, so starting a loop over them costs as much as running it. The inputs are
read cell by cell, but the matrix algebra is done for a tile of cells at once. They lie along the
last axis of each scratch array, and x is a cell's place in the tile.
"""

import math

import numpy as np

from mixarray.core.flags import Flag
from mixarray.kernels.compile import inline, kernel
from mixarray.kernels.linalg.cholesky import cholesky, invert_upper

_ABSENT_IN_SOME = Flag.ABSENT_IN_SOME.value
_EMPTY = Flag.EMPTY.value
_NOT_FINITE = Flag.NOT_FINITE.value
_INVALID_VARIANCE = Flag.INVALID_VARIANCE.value
_SINGULAR = Flag.SINGULAR.value
_TILE = 48
# Fewer cells than this, or larger matrices, are quicker one at a time.
_LEAST_TILE, _MOST_TILED_K = 8, 100


@kernel
def _gaps(q: np.ndarray) -> int:
    """Why the estimates of one cell are not all finite."""
    m, n, k = q.shape
    flag = 0
    for a in range(k):
        absent = 0
        for i in range(m):
            for j in range(n):
                absent += math.isnan(q[i, j, a])
                flag |= _NOT_FINITE if math.isinf(q[i, j, a]) else 0
        if absent:
            flag |= _EMPTY if absent == m * n else _ABSENT_IN_SOME
    return flag if flag else _NOT_FINITE


@inline
def _deviations(q: np.ndarray, null: np.ndarray, cell: int, x: int, vectors: np.ndarray) -> bool:
    """The m nest means less Q̄, then Q̄ − Q₀, then the estimates less their nest means.

    False if they are not finite. Sums are taken around a first value, so identical implicates give
    exactly 0.
    """
    _, m, n, k = q.shape
    finite = True
    for a in range(k):
        origin, centre = q[cell, 0, 0, a], 0.0
        for i in range(m):
            nest = q[cell, i, 0, a] - origin
            if n > 1:
                for j in range(1, n):
                    nest += q[cell, i, j, a] - origin
                nest /= n
                for j in range(n):
                    vectors[m + 1 + i * n + j, a, x] = q[cell, i, j, a] - origin - nest
            vectors[i, a, x] = nest
            centre += nest
        centre /= m
        for i in range(m):
            vectors[i, a, x] -= centre
        vectors[m, a, x] = distance = origin - null[cell, a] + centre
        finite &= abs(distance) < np.inf
    return finite


@inline
def _average(u: np.ndarray, cell: int, x: int, mean: np.ndarray) -> bool:
    """Ū into the lower triangle of `mean`; False if the matrices cannot be covariances."""
    _, m, n, k, _ = u.shape
    valid, share = True, 1 / (m * n)
    for a in range(k):
        total = lowest = 0.0
        for j in range(n):
            for i in range(m):
                total += u[cell, i, j, a, a]
                lowest = min(lowest, u[cell, i, j, a, a])
        mean[a, a, x] = total * share
        valid &= (lowest == 0) & (total < np.inf)
        for b in range(a):
            below = above = 0.0
            for j in range(n):
                for i in range(m):
                    below += u[cell, i, j, a, b]
                    above += u[cell, i, j, b, a]
            mean[a, b, x] = (below + above) * (share / 2)
            valid &= ((below - above) * share) ** 2 <= 1e-6 * mean[a, a, x] * mean[b, b, x]
    return valid


@kernel
def _invert_factor(mean: np.ndarray, root: np.ndarray) -> None:
    """L⁻¹ into the lower triangle of `root`, where LL' = Ū. L replaces Ū below the diagonal."""
    k, _, tile = mean.shape
    value = np.empty(tile)
    for a in range(k):
        for b in range(a + 1):
            for x in range(tile):
                value[x] = mean[a, b, x]
            for c in range(b):
                for x in range(tile):
                    value[x] -= mean[a, c, x] * mean[b, c, x]
            if b < a:
                for x in range(tile):
                    mean[a, b, x] = value[x] * root[b, b, x]
        for x in range(tile):
            root[a, a, x] = 1 / np.sqrt(value[x])
        for b in range(a):
            value.fill(0.0)
            for c in range(b, a):
                for x in range(tile):
                    value[x] -= mean[a, c, x] * root[c, b, x]
            for x in range(tile):
                root[a, b, x] = value[x] * root[a, a, x]


@kernel
def _invert_one_factor(mean: np.ndarray, root: np.ndarray) -> None:
    """The same for a tile of one cell, whose long loops run along the rows."""
    k = len(mean)
    upper, inverse = np.zeros((k, k)), np.empty((k, k))
    for a in range(k):
        for b in range(a + 1):
            upper[b, a] = mean[a, b, 0]
    regular = cholesky(upper, k, 0.0) == k
    invert_upper(upper, k, inverse)
    for a in range(k):
        for b in range(a + 1):
            root[a, b, 0] = inverse[b, a] if regular else np.nan


@kernel
def _inverse(root: np.ndarray, only_diagonal: bool, inverse: np.ndarray) -> None:
    """The lower triangle of Ū⁻¹."""
    k, _, tile = root.shape
    inverse.fill(0.0)
    for c in range(k):
        for a in range(c + 1):
            for b in range(a if only_diagonal else 0, a + 1):
                for x in range(tile):
                    inverse[a, b, x] += root[c, a, x] * root[c, b, x]


@kernel
def _squares(root: np.ndarray, vectors: np.ndarray, m: int, sums: np.ndarray) -> None:
    """The sums of d'Ū⁻¹d over the deviations d: from Q₀, between nests, and within nests."""
    count, k, tile = vectors.shape
    value = np.empty(tile)
    sums.fill(0.0)
    for i in range(count):
        row = 0 if i == m else 1 if i < m else 2
        for a in range(k):
            value.fill(0.0)
            for b in range(a + 1):
                for x in range(tile):
                    value[x] += root[a, b, x] * vectors[i, b, x]
            for x in range(tile):
                sums[row, x] += value[x] * value[x]


@inline
def _scatter(u: np.ndarray, cell: int, x: int, inverse: np.ndarray, traces: np.ndarray) -> float:
    """The variance over the implicates of tr(Ū⁻¹U), whose mean is k."""
    _, m, n, k, _ = u.shape
    squares = 0.0
    for j in range(n):
        for i in range(m):
            traces[i] = -k
        for a in range(k):
            for b in range(a + 1):
                weight = inverse[a, b, x] * (1.0 if a == b else 2.0)
                for i in range(m):
                    traces[i] += weight * u[cell, i, j, a, b]
        for i in range(m):
            squares += traces[i] * traces[i]
    return squares / (m * n)


@kernel
def _forms(
    estimates: np.ndarray,
    covariances: np.ndarray,
    nulls: np.ndarray,
    most_inflation: float,
    with_scatter: bool,
    out: np.ndarray,
    flags: np.ndarray,
) -> None:
    q, u, null = estimates[0], covariances[0], nulls[0]
    cells, m, n, k = q.shape
    tile = min(cells, _TILE) if cells >= _LEAST_TILE and k <= _MOST_TILED_K else 1
    mean, root, inverse = np.empty((k, k, tile)), np.empty((k, k, tile)), np.empty((k, k, tile))
    vectors = np.empty((m + 1 + (m * n if n > 1 else 0), k, tile))
    sums, traces = np.empty((3, tile)), np.empty(m)
    for start in range(0, cells, tile):
        for x in range(min(tile, cells - start)):
            cell = start + x
            flags[cell] = 0 if _average(u, cell, x, mean) else _INVALID_VARIANCE
            if not _deviations(q, null, cell, x, vectors):
                flags[cell] = _gaps(q[cell])
        if tile > 1:
            _invert_factor(mean, root)
        else:
            _invert_one_factor(mean, root)
        _inverse(root, not with_scatter, inverse)
        _squares(root, vectors, m, sums)
        for x in range(min(tile, cells - start)):
            cell, regular = start + x, True
            # No change of scale or order affects the variance inflation factors.
            for a in range(k):
                regular &= mean[a, a, x] * inverse[a, a, x] < most_inflation
            if flags[cell] or not regular:
                flags[cell] = flags[cell] or _SINGULAR
                out[0, cell] = out[1, cell] = out[2, cell] = out[3, cell] = np.nan
                continue
            out[0, cell] = sums[0, x]
            out[1, cell] = sums[1, x] / (k * max(m - 1, 1))
            out[2, cell] = sums[2, x] / (k * m * max(n - 1, 1))
            out[3, cell] = _scatter(u, cell, x, inverse, traces) if with_scatter else 0.0


def _strided(array: np.ndarray) -> np.ndarray:
    """Two views of the array, which are never contiguous: one compiled type, and no copy."""
    return np.broadcast_to(np.asarray(array, float), (2, *array.shape))


def quadratic_forms(
    estimate: np.ndarray,
    covariance: np.ndarray,
    null: np.ndarray,
    most_inflation: float,
    with_scatter: bool = False,
) -> dict[str, np.ndarray]:
    """`form` = (Q̄−Q₀)'Ū⁻¹(Q̄−Q₀), `b` = tr(BŪ⁻¹)/k, `w` = tr(W̄Ū⁻¹)/k and `flag`.

    The arrays lie over (cell, nest, implicate, k), (cell, nest, implicate, k, k) and (cell, k).
    The covariance may have length 1 along the nests and implicates. `scatter` is the variance of
    tr(Ū⁻¹U) over the implicates if it is asked for, and otherwise 0. Ū counts as singular
    if a variance inflation factor, Ūₐₐ·(Ū⁻¹)ₐₐ, reaches `most_inflation`.
    """
    out, flags = np.empty((4, len(estimate))), np.empty(len(estimate), np.int32)
    _forms(*map(_strided, (estimate, covariance, null)), most_inflation, with_scatter, out, flags)
    return {"form": out[0], "b": out[1], "w": out[2], "scatter": out[3], "flag": flags}
