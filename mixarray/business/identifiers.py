"""Finds the variables that would identify the real units of a release."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import is_text, plain_variable
from mixarray.core.dims import PRESENT, UNIT, implicate_dims
from mixarray.core.errors import listing, warn
from mixarray.imputation.planning.model_sequence import synthesized_models

_UNITS_EXAMINED = 2**17
# Among fewer units, values often differ by chance.
_LEAST_UNITS = 20
# Distinct values per unit, from which a variable is dropped, and from which it is reported.
_ID_SHARE, _REVEALING_SHARE = 0.95, 1 / 3


def without_identifiers(data: xr.Dataset, keep: Collection[str]) -> xr.Dataset:
    """Drop the variables that are ids, and warn of others that single out many units."""
    head = data.isel({UNIT: slice(_UNITS_EXAMINED)})
    along = [str(name) for name in head.variables if UNIT in head[name].dims and name != PRESENT]
    known_ids = [_by_unit(head, name, 0).iloc[:, 0] for name in along if name in head.coords]
    # With one implicate, only the record of the models tells what was replaced.
    exempt = {*keep, *head.coords, *synthesized_models(data.attrs)}
    dropped, revealing = [], []
    for name in (name for name in along if name not in exempt):
        table = _by_unit(head, name, 0)
        values = _first_known(table)
        if not _is_unchanged(values, _first_known(_by_unit(head, name, -1))):
            continue
        share = values.nunique() / max(len(values), 1)
        is_copy = any(values.equals(ids.dropna()) for ids in known_ids)
        is_many = len(values) >= _LEAST_UNITS
        if is_copy or (is_many and share >= _ID_SHARE and _is_label(table, values)):
            dropped.append(name)
        elif is_many and share >= _REVEALING_SHARE:
            revealing.append(name)
    if dropped:
        warn(
            f"The release leaves out {listing(dropped)}, whose values identify the units. "
            "Name any that may be released in keep= (--keep)."
        )
    if revealing:
        warn(
            f"The values of {listing(revealing)} are the same in every implicate and single out "
            "many units, so a user can line the implicates up. Drop or coarsen them, or name them "
            "in keep= (--keep) to accept that."
        )
    return data.drop_vars(dropped)


def _by_unit(data: xr.Dataset, name: str, implicate: int) -> pd.DataFrame:
    """One implicate's values, with a row for each unit and a column for each year."""
    variable = plain_variable(data.variables[name])
    variable = variable.isel(dict.fromkeys(implicate_dims(variable), implicate))
    return pd.DataFrame(variable.transpose(UNIT, ...).values.reshape(data.sizes[UNIT], -1))


def _first_known(table: pd.DataFrame) -> pd.Series:
    columns = table.notna().to_numpy().argmax(1)
    return pd.Series(table.to_numpy()[np.arange(len(table)), columns]).dropna()


def _is_unchanged(first: pd.Series, last: pd.Series) -> bool:
    """Whether two implicates hold the same values, in any order or apart from a constant.

    The constant allows for an id whose last digit is the number of the implicate.
    """
    if first.empty or len(first) != len(last):
        return False
    if first.dtype.kind in "iuf":
        return bool(np.ptp(np.sort(first) - np.sort(last)) == 0)
    return set(first) == set(last)


def _is_label(table: pd.DataFrame, values: pd.Series) -> bool:
    """Whether the values are text or whole numbers, and each unit keeps its own over the years."""
    is_whole = values.dtype.kind in "iuf" and (values % 1 == 0).all()
    rows = table.loc[values.index]
    is_steady = (rows.eq(values, axis=0) | rows.isna()).all(axis=None)
    return bool(is_steady and (is_whole or is_text(values.dtype)))
