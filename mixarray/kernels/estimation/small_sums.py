"""The sums of a small sample in NumPy, which agree with the kernels' to rounding.

Each version is added up on its own and in the same way, so identical versions give identical sums.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from mixarray.kernels.estimation.cross_products import COUNT
from mixarray.kernels.estimation.moment_sums import RowLayout
from mixarray.kernels.unsafe import FlatRows


def by_version(rows: FlatRows, size: int) -> np.ndarray:
    """Over (..., version, observation)."""
    flat, starts = rows
    return np.array([flat[at : at + size] for at in starts.flat]).reshape(*starts.shape, size)


def _measures(layout: RowLayout) -> Iterator[tuple[slice, range]]:
    """The columns and the features of each measure."""
    starts = layout.measure_starts.tolist()
    for (column, feature), (column_end, feature_end) in pairwise(starts):
        yield slice(column, column_end), range(feature, feature_end)


def _first_of_each(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups that occur, and where each first does."""
    first = np.full(count, len(groups))
    np.minimum.at(first, groups, np.arange(len(groups)))
    found = np.flatnonzero(first < len(groups))
    return found, first[found]


def _feature(factor: np.ndarray, d: dict[int, np.ndarray], columns: np.ndarray) -> np.ndarray:
    """The factor times the d's of these columns, of which one that has no d stands for 1."""
    for column in columns.tolist():
        factor = factor * d[column] if column in d else factor
    return factor


@np.errstate(all="ignore")
def add_moments(
    state: np.ndarray,
    layout: RowLayout,
    size: int,
    columns: FlatRows,
    weights: FlatRows,
    codes: FlatRows,
) -> None:
    """`moment_sums.add_moments`, into a state of zeros."""
    rows, code = state.reshape(-1, state.shape[2]), by_version(codes, size)
    w = by_version(weights, size).ravel()
    x = by_version(columns, size).reshape(layout.counts, len(w))
    groups = (code + state.shape[1] * np.arange(len(state))[:, None]).ravel()
    if not (used := (code.ravel() >= 0) & (w != 0)).all():
        groups, w, x = groups[used], w[used], x.compress(used, 1)
    z = np.zeros((len(layout.factors), len(w)))
    for measure, (own, features) in enumerate(_measures(layout)):
        gaps = np.isnan(x[own]).any(0)
        at = np.flatnonzero(~gaps) if gaps.any() else slice(None)
        group, values, d = groups[at], x[own][:, at], {}
        found, first = _first_of_each(group, len(rows))
        for column, each in enumerate(values, own.start):
            rows[found, column] = each[first]
            d[column] = each - rows[:, column].take(group)
        rows[:, layout.counts + measure] = np.bincount(group, minlength=len(rows))
        for feature in features:
            z[feature, at] = _feature(w[at], d, layout.factors[feature])
            rows[:, layout.totals + feature] = np.bincount(groups, z[feature], len(rows))
    for a in range(len(z) if layout.squared else 0):
        for b in range(a + 1):
            places = layout.extra + a * len(z) + b, layout.extra + b * len(z) + a
            rows[:, places] = np.bincount(groups, z[a] * z[b], len(rows))[:, None]


@np.errstate(all="ignore")
def add_replicates(
    state: np.ndarray,
    layout: RowLayout,
    columns: FlatRows,
    code: np.ndarray,
    weights: Sequence[np.ndarray],
) -> None:
    """`replicate_sums.add_replicates`, from arrays over (observation, replicate)."""
    from scipy.sparse import csr_array

    used = np.flatnonzero(code >= 0)
    used = used[np.argsort(code[used], kind="stable")]
    matrix, cells = np.concatenate(weights, axis=1), np.arange(state.shape[1] + 1)
    matrix = np.ascontiguousarray(matrix)
    for rows, x in zip(state, by_version(columns, len(code)).swapaxes(0, 1), strict=True):
        for own, features in _measures(layout):
            at = used[~np.isnan(x[own, used]).any(0)]
            d = {k: x[k, at] - rows[code[at], k] for k in range(own.start, own.stop)}
            starts = np.searchsorted(code[at], cells)
            for feature in features:
                terms = _feature(np.ones(len(at)), d, layout.factors[feature])
                first = layout.extra + feature * layout.extra_width
                by_cell = csr_array((terms, at, starts), (len(rows), len(code)))
                rows[:, first : first + matrix.shape[1]] += by_cell @ matrix


@np.errstate(all="ignore")
def add_products(
    state: np.ndarray,
    tallies: np.ndarray,
    x: np.ndarray,
    dense: int,
    codes: FlatRows,
    weights: FlatRows,
    choose_shifts: bool,
) -> None:
    """The kernels of `cross_products`, from whole columns over (version, observation, column)."""
    _, size, width = x.shape
    versions = zip(x, by_version(codes, size), by_version(weights, size), strict=True)
    for version, (rows, code, w) in enumerate(versions):
        used = np.flatnonzero((code >= 0) & ~np.isnan(rows).any(1) & (w != 0))
        tallies[version, :, COUNT] += np.bincount(code[used], minlength=tallies.shape[1])
        used = used[np.argsort(code[used], kind="stable")]
        cells, starts = np.unique(code[used], return_index=True)
        for cell, at in zip(cells, np.split(used, starts[1:]), strict=False):
            sums = state[version, cell, :, :width]
            if choose_shifts and sums[1, 0] == 0:
                sums[0, 1:dense] = rows[at[0], 1:dense]
            d = rows[at] - sums[0]
            sums[1:] += np.triu(d.T @ (d * w[at, None]))


@np.errstate(all="ignore")
def write_predictors(
    out: np.ndarray,
    used: np.ndarray,
    x: np.ndarray,
    dense: int,
    codes: FlatRows,
    weights: FlatRows,
    coefficients: np.ndarray,
    active: np.ndarray,
) -> None:
    """`cross_products.write_predictors`, from whole columns as for `add_products`."""
    code = by_version(codes, x.shape[1])
    at = np.nonzero((code >= 0) & ~np.isnan(x).any(2))
    kept = active[at[0], code[at]]
    at = at[0][kept], at[1][kept]
    rows = x[at]
    terms = rows * coefficients[at[0], code[at]]
    terms[:, dense - 1] = 0
    out[:], used[:] = 0, -1
    used[at] = code[at]
    out[:, at[0], at[1]] = rows[:, dense - 1], terms.sum(1), by_version(weights, x.shape[1])[at]
