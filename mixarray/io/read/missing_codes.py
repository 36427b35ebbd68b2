"""`missing=`: codes such as -8 or 999 that stand for a missing value."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.categories import (
    CATEGORIES,
    LABEL_CODES,
    LABELS,
    categories_of,
    exact_variable,
    is_text,
    value_labels,
)
from mixarray.io.read.formats.dates import as_date
from mixarray.io.read.formats.file_columns import FileColumn, coded_text, from_array, label_attrs
from mixarray.io.read.layouts.common_types import without_rounding


def _numbers(codes: Sequence[object], attrs: Mapping[Any, Any]) -> list[float]:
    numbers = [code for code, label in value_labels(attrs).items() if label in codes]
    for code in codes:
        with contextlib.suppress(TypeError, ValueError):
            numbers.append(float(str(code).replace("−", "-")))
    return numbers


def _attrs_without(attrs: Mapping[Any, Any], codes: Sequence[object]) -> dict[str, Any]:
    gone = {*map(str, codes), *_numbers(codes, attrs)}
    kept = {key: value for key, value in attrs.items() if key not in (LABEL_CODES, LABELS)}
    if (categories := categories_of(attrs)) is not None:
        kept[CATEGORIES] = [each for each in categories if each not in gone]
    return kept | label_attrs({c: text for c, text in value_labels(attrs).items() if c not in gone})


def _is_code(values: np.ndarray, codes: Sequence[object], attrs: Mapping[Any, Any]) -> np.ndarray:
    if values.dtype.kind == "M":
        dates = [date for date in map(as_date, codes) if date is not None]
        return np.isin(values.astype("datetime64[us]"), np.array(dates, "datetime64[us]"))
    # A float32 column holds 99.9 as the nearest float32.
    dtype = values.dtype if values.dtype.kind == "f" else float
    return np.isin(values, np.array(_numbers(codes, attrs), dtype))


def without_codes(column: FileColumn, codes: Sequence[object]) -> FileColumn:
    if not codes:
        return column
    attrs = _attrs_without(column.attrs, codes)
    if column.levels is not None:
        words = set(map(str, codes))
        kept = [None if word in words else word for word in column.levels]
        return replace(coded_text(column.values, kept), attrs=attrs)
    if column.values.dtype.kind in "iufM":
        found = _is_code(column.values, codes, column.attrs)
        if found.any():
            column, gap = column.with_room_for_gaps()
            return replace(column, values=np.where(found, gap, column.values), attrs=attrs)
    return replace(column, attrs=attrs)


def variable_without_codes(
    name: str, variable: xr.Variable, codes: Sequence[object], computing: bool
) -> xr.Variable:
    """The same for a variable of a Dataset. Lazy integers take a type that can hold a gap."""
    if not variable.chunks:
        column = without_codes(from_array(variable.values, variable.attrs), codes)
        return exact_variable(variable.dims, column.plain(), column.attrs)
    (variable,) = without_rounding(name, [variable], with_gaps=True, computing=computing)
    dtype = variable.dtype
    dtype = np.dtype(object if is_text(dtype) else float if dtype.kind in "iu" else dtype)
    blanked = partial(_blanked, codes=codes, attrs=variable.attrs, dtype=dtype)
    values = variable.data.map_blocks(blanked, meta=np.empty((0,) * variable.ndim, dtype))
    return exact_variable(variable.dims, values, _attrs_without(variable.attrs, codes))


def _blanked(
    block: np.ndarray, codes: Sequence[object], attrs: Mapping[Any, Any], dtype: np.dtype
) -> np.ndarray:
    return without_codes(from_array(block, attrs), codes).plain().astype(dtype, copy=False)
