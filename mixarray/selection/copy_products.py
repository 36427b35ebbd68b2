"""Cross-products of the rows that synthesis kept, and of the rows that it replaced."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import xarray as xr

from mixarray.core.dims import PRESENT
from mixarray.estimation.regression.fitting.normal_equations import CrossProducts
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix
from mixarray.selection.selection_data import SelectionData

# Whole numbers no larger than this are often drawn again by chance.
_LARGEST_CODE = 100


def find_replaced(
    release: SelectionData, names: Iterable[str], some_units: bool | None
) -> tuple[list[str], xr.Variable | None]:
    """Which of the variables differ among copies, and in which rows; None stands for all rows.

    Unless `some_units` says otherwise, a row that is the same in all copies was kept, provided
    that a continuous variable was synthesized.
    """
    first, changes, checks = dict.fromkeys(release.copy_dims, 0), {}, {}
    for name, variable in release.sample.inputs(names).items():
        if dims := [dim for dim in first if dim in variable.dims]:
            own = variable.isel(first, missing_dims="ignore")
            changes[name] = ((variable != own) & (variable.notnull() | own.notnull())).any(dims)
            checks[name] = (changes[name].any().data, _is_continuous(own))
    (checks,) = dask.compute(checks)
    synthesized = [name for name in names if name in checks and checks[name][0]]
    if some_units is None:
        some_units = any(checks[name][1] for name in synthesized)
    if not some_units or not synthesized:
        return synthesized, None
    return synthesized, functools.reduce(operator.or_, changes.values())


def _is_continuous(variable: xr.Variable) -> bool | np.ndarray | da.Array:
    if variable.dtype.kind not in "iuf":
        return False
    values = variable.astype(float).fillna(0)
    return ((values != values.round()) | (abs(values) > _LARGEST_CODE)).any().data


def cross_products(
    release: SelectionData, matrix: ModelMatrix, replaced: xr.Variable | None, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Over (cell, completion, copy, kept or replaced, column, column), and each cell's shifts.

    The columns marked in `centre` are shifted by their means in the cell, to keep the precision.
    """
    samples = [release.sample]
    if replaced is not None:
        variables = release.sample.variables
        present = variables.get(PRESENT, xr.Variable((), True))
        samples = [
            replace(release.sample, variables={**variables, PRESENT: present & rows})
            for rows in (~replaced, replaced)
        ]
    found = [CrossProducts(sample.plan, matrix).computed(sample) for sample in samples]
    if replaced is None:
        found.insert(0, {name: 0 * values for name, values in found[0].items()})
    counts, roots = (
        release.by_cell(np.stack([each[name] for each in found], axis=2)) for name in ("n", "root")
    )
    roots[counts == 0] = 0
    with np.errstate(all="ignore"):
        sums = (roots[..., 0, :1] * roots[..., 0, :]).sum(axis=(1, 2, 3))
        shifts = np.nan_to_num(sums / sums[:, :1]) * centre
        shifts[:, 0] = 0
        roots[..., 0, :] -= roots[..., 0, :1] * shifts[:, None, None, None]
        cross = roots.swapaxes(-1, -2) @ roots
    cross[..., 0, 0] = counts
    return cross, shifts
