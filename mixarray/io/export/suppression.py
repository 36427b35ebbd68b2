"""Blank the cells that rest on few observations, and those that would give them away."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import check_count
from mixarray.core.dims import implicate_dims
from mixarray.core.errors import MixarrayError, warn
from mixarray.io.export.labels import number_rows
from mixarray.io.export.notes import SUPPRESSED, has_flags, is_comparison

_MARGIN = "All"
# For each cell: the number of the line that adds up to a margin, and whether it is that margin.
_Lines = tuple[np.ndarray, np.ndarray]


def check_counts(data: xr.Dataset) -> None:
    if "n" not in data.data_vars:
        raise MixarrayError(
            "min_count needs the variable `n`, each cell's number of observations, and this "
            "result has none. Add it, or leave min_count out."
        )


def suppress(data: xr.Dataset, min_count: int) -> xr.Dataset:
    """The result with every value of a suppressed cell missing, its `n` and `flag` included."""
    check_count("min_count", min_count)
    check_counts(data)
    # A plan marks such cells itself, from the cells that were compared.
    marked = SUPPRESSED in data and min_count <= data.attrs.get("min_count", min_count)
    if is_comparison(data) and not marked:
        warn(
            "The `n` of a difference or a test counts all the cells that it draws on, so min_count "
            "cannot see a small one among them. Make the table in a plan, where it can."
        )
    n = data["n"].compute().fillna(0)
    counts = n.min(implicate_dims(n))
    flat = counts.values.ravel()
    hidden = flat < min_count
    margins = _margin_lines(counts)
    if margins:
        occupied = n.max(implicate_dims(n)).values.ravel() > 0
        _hide_complements(hidden, flat, occupied, margins, min_count)
    mask = xr.Variable(counts.dims, hidden.reshape(counts.shape))
    if SUPPRESSED in data:
        mask = mask | data[SUPPRESSED].variable.compute()
    blanked = {
        name: _blank(data.variables[name], mask, 0 if name == "flag" and has_flags(data) else None)
        for name in data.data_vars
    }
    blanked[SUPPRESSED] = xr.Variable(mask.dims, mask.data, {"long_name": "the cell is withheld"})
    return data.assign(blanked).assign_attrs(
        min_count=max(int(min_count), data.attrs.get("min_count", 0)),
        complemented=int(bool(margins)),
    )


def _blank(variable: xr.Variable, mask: xr.Variable, fill: Any) -> xr.Variable:
    # A covariance also lies along `estimand2` or `g2`, and tells of the cells at both ends.
    twins = {dim: f"{dim}2" for dim in mask.dims if f"{dim}2" in set(variable.dims) - {*mask.dims}}
    ends = [mask]
    if twins:
        ends.append(xr.Variable([twins.get(dim, dim) for dim in mask.dims], mask.data))
    attrs = variable.attrs
    for end in ends:
        end = end.any([dim for dim in end.dims if dim not in variable.dims])
        variable = variable.where(~end) if fill is None else variable.where(~end, fill)
    variable.attrs = attrs
    return variable


def _margin_lines(counts: xr.DataArray) -> list[_Lines]:
    found = []
    for name, labels in counts.coords.items():
        if labels.ndim != 1 or labels.dtype.kind not in "OUT":
            continue
        is_margin = pd.Series(np.asarray(labels.values, object)).isin([_MARGIN]).to_numpy()
        if not is_margin.any():
            continue
        axis = counts.dims.index(labels.dims[0])
        places = list(np.indices(counts.shape, sparse=True))
        margin = np.broadcast_to(is_margin[places[axis]], counts.shape).ravel()
        places[axis] = _other_labels(counts, name)[places[axis]]
        found.append((np.ravel_multi_index(tuple(places), counts.shape).ravel(), margin))
    return found


def _other_labels(counts: xr.DataArray, name: Hashable) -> np.ndarray:
    """A code for the other labels of each observed cell; all 0 along a dim of a dense table."""
    (dim,) = counts[name].dims
    others = [
        np.asarray(labels.values)
        for other, labels in counts.coords.items()
        if name != dim and other not in (name, dim) and labels.dims == (dim,)
    ]
    return number_rows(others, counts.sizes[dim])


def _hide_complements(
    hidden: np.ndarray, counts: np.ndarray, occupied: np.ndarray, margins: list[_Lines], least: int
) -> None:
    """Hide the smallest cell of each line whose hidden cells could be had by subtraction.

    An empty cell gives no cover, since a reader may know that it is empty.
    """

    def hide_smallest(lines: _Lines, unsafe: np.ndarray) -> bool:
        line, margin = lines
        open_cells = np.flatnonzero(unsafe[line] & ~hidden)
        ranked = open_cells[np.lexsort((counts[open_cells], margin[open_cells]))]
        hidden[ranked[np.unique(line[ranked], return_index=True)[1]]] = True
        return bool(ranked.size)

    def per_line(lines: _Lines, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(lines[0], amounts, hidden.size)

    while True:
        changed = False
        for lines in margins:
            cells = per_line(lines, hidden & occupied)
            few = (cells == 1) | (per_line(lines, hidden * counts) < least)
            has_margin = per_line(lines, lines[1]) > 0
            changed |= hide_smallest(lines, has_margin & (cells > 0) & few)
        if not changed and len(margins) > 1:
            exposed = _solvable(hidden & occupied, margins) & (counts < least)
            changed = any(hide_smallest(lines, per_line(lines, exposed) > 0) for lines in margins)
        if not changed:
            return


def _solvable(unknown: np.ndarray, margins: list[_Lines]) -> np.ndarray:
    """The unknown cells that the margins' equations fix when taken together.

    Such a cell is 0 in every vector of the equations' null space, so one random vector tells.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    cells = np.flatnonzero(unknown)
    solvable = np.zeros(unknown.size, bool)
    if not cells.size:
        return solvable
    blocks = []
    for line, margin in margins:
        signs = np.where(margin[cells], -1.0, 1.0) * np.isin(line[cells], line[margin])
        rows = np.unique(line[cells], return_inverse=True)[1]
        blocks.append(sparse.csr_array((signs, (rows, np.arange(cells.size)))))
    equations = sparse.vstack(blocks)
    trial = np.random.default_rng(0).standard_normal(cells.size)
    fixed = lsqr(equations, equations @ trial, atol=1e-14, btol=1e-14, iter_lim=20_000)[0]
    solvable[cells] = np.abs(trial - fixed) < 1e-9 * math.log2(cells.size + 2)
    return solvable
