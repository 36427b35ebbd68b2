"""From a Dataset or DataTree to groups of arrays that netCDF and Zarr can hold."""

import uuid
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.dims import implicate_counts, implicate_dims, is_lazy
from mixarray.core.errors import MixarrayError
from mixarray.core.flags import is_flag
from mixarray.io.store import object_text
from mixarray.io.store.attributes import LegalNames, encode_attrs, with_record
from mixarray.io.store.disk_chunks import disk_chunks
from mixarray.io.store.self_description import group_attrs, variable_attrs
from mixarray.io.store.stored_arrays import (
    FORMAT_VERSION,
    VERSION_ATTRIBUTE,
    EncodedVariable,
    StoredArray,
    StoredGroup,
)
from mixarray.io.store.typed_json import dtype_name

# netCDF strings are the easiest to read elsewhere, but are slow and cannot be compressed.
_MOST_STRINGS = 10_000
_LAZY_TEXT_WIDTH = 32
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def time_attrs(dtype: np.dtype) -> dict[str, Any]:
    """The CF attributes under which dates or durations are their own int64 counts."""
    units = _TIME_UNITS[np.datetime_data(dtype)[0]]
    if dtype.kind == "m":
        return {"units": units, "dtype": dtype.name}
    return {"units": f"{units} since 1970-01-01", "calendar": "proleptic_gregorian"}


def encode_groups(obj: xr.Dataset | xr.DataTree, zarr: bool) -> list[StoredGroup]:
    groups = _encode_node(obj, "/", zarr)
    groups[0].attrs = {VERSION_ATTRIBUTE: FORMAT_VERSION} | groups[0].attrs
    return groups


def _encode_node(node: xr.Dataset | xr.DataTree, path: str, zarr: bool) -> list[StoredGroup]:
    is_tree = isinstance(node, xr.DataTree)
    data = node.to_dataset(inherit=False) if isinstance(node, xr.DataTree) else node
    children = dict(node.children) if is_tree else {}
    names = LegalNames([*data.dims, *data.variables], folders=zarr)
    folders = {name: names.fresh(name) for name in children}
    stacked = {
        dim: list(index.names)
        for dim, index in data.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in data.dims
    }
    described = variable_attrs(data, node)
    sources = {
        name: _encode_variable(name, variable, described.get(name, {}), names, zarr)
        for name, variable in data.variables.items()
        if name not in stacked
    }
    coordinates = [sources[name].arrays[0] for name in data.coords if name in sources]
    coordinates += [array for source in sources.values() for array in source.arrays[1:]]
    attrs, record = encode_attrs(data.attrs, "the Dataset", zarr)
    counts = dict(zip("mn", implicate_counts(data), strict=True)) if implicate_dims(data) else {}
    offered = counts | group_attrs(data, node, path == "/")
    added = {name: value for name, value in offered.items() if name not in attrs}
    record |= {
        "names": names.changed() | {new: old for old, new in folders.items() if new != old},
        "order": [names.stored[name] for name in sources] if zarr else [],
        "children": list(folders.values()) if zarr else [],
        "coordinates": [names.stored[name] for name in data.coords if name in sources],
        "stacked": [[dim, levels] for dim, levels in stacked.items()],
        "unindexed": [name for name in data.dims if name in data.coords.keys() - data.xindexes],
        "indexed": [
            name
            for name, index in data.xindexes.items()
            if name not in data.dims and type(index) is xr.indexes.PandasIndex
        ],
        "added": list(added),
    }
    if zarr and path == "/":
        # What tells this store from another of the same shape, and not from a copy of itself.
        record["stamp"] = uuid.uuid4().hex
    if is_tree and not children and path == "/":
        record["tree"] = True
    if is_tree and path == "/" and node.name is not None:
        record["name"] = node.name
    # CF separates these by spaces, so a name with a space is a coordinate only to `load`.
    listed = [a.name for a in coordinates if a.name not in a.dims and len(a.name.split()) == 1]
    attrs |= added | ({"coordinates": " ".join(listed)} if listed else {})
    arrays = [array for source in sources.values() for array in source.arrays]
    groups = [StoredGroup(path, with_record(attrs, record), arrays, list(sources.values()))]
    for name, child in children.items():
        groups += _encode_node(child, f"{path.rstrip('/')}/{folders[name]}", zarr)
    return groups


def _encode_variable(
    name: Hashable,
    variable: xr.Variable,
    description: dict[str, str],
    names: LegalNames,
    zarr: bool,
) -> EncodedVariable:
    dims = tuple(names.stored[dim] for dim in variable.dims)
    array = StoredArray(names.stored[name], dims, variable.shape, np.dtype(object), {})
    record: dict[str, Any] = {}
    if isinstance(variable.dtype, np.dtype):
        values = variable.data if is_lazy(variable) else np.asarray(variable.values)
    else:
        record["pandas"] = variable.dtype
        column = pd.Series(getattr(variable.data, "array", variable.data)).array
        values, array.attrs = _from_pandas(column)
    try:
        if values.dtype.kind in "biufmM" and values.dtype.char != "g":
            source = _numbers(values, array, record)
        else:
            source = _texts(values, array, record, names, zarr)
        source.is_flag = is_flag(name, variable)
        attrs, changes = encode_attrs(variable.attrs, "it", zarr, array.attrs)
        attrs |= array.attrs
        added = {k: v for k, v in description.items() if k not in attrs}
        array.attrs = with_record(attrs | added, record | changes | {"added": list(added)})
    except MixarrayError as error:
        raise MixarrayError(f"Cannot save the variable {name!r}: {error}") from None
    return source


def _from_pandas(column: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """NumPy values from which the column's dtype rebuilds it, and attributes for other readers."""
    dtype, missing = column.dtype, np.asarray(column.isna())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories
        if isinstance(levels.dtype, np.dtype) and not missing.any():
            return levels.to_numpy()[column.codes], {}
        return np.append(levels.to_numpy(object), np.array([None]))[column.codes], {}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column.tz_convert(None).to_numpy(), {}
    if dtype.kind == "f":
        return column.to_numpy(dtype.numpy_dtype, na_value=np.nan), {}
    if dtype.kind in "biu" and not missing.any():
        return column.to_numpy(dtype.numpy_dtype), {}
    if dtype.kind in "biu":
        plain = np.dtype(np.int8 if dtype.kind == "b" else dtype.numpy_dtype)
        fill = plain.type(np.iinfo(plain).max)
        values = np.full(len(column), fill)
        values[~missing] = column[~missing].to_numpy(plain)
        if np.count_nonzero(values == fill) == missing.sum():
            return values, {"_FillValue": fill}
    return np.where(missing, np.array(None), np.asarray(column.astype(object))), {}


def _numbers(values: Any, array: StoredArray, record: dict[str, Any]) -> EncodedVariable:
    dtype = array.dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "b":
        array.dtype, array.attrs = np.dtype(np.int8), {"dtype": "bool"}
    elif dtype.kind in "mM":
        array.dtype, array.attrs = np.dtype(np.int64), time_attrs(dtype)
        array.attrs["_FillValue"] = np.int64(np.iinfo(np.int64).min)
    elif dtype.kind == "f":
        array.dtype = np.promote_types(dtype, np.float32)
        array.attrs["_FillValue"] = array.dtype.type(np.nan)
    if array.dtype != dtype:
        record["dtype"] = dtype.name
    array.chunks = disk_chunks(values, array.dims, array.dtype.itemsize)
    return EncodedVariable(values, partial(_number_block, dtype, array.dtype), [array])


def _number_block(declared: np.dtype, stored: np.dtype, block: np.ndarray) -> list[np.ndarray]:
    if not np.can_cast(block.dtype, declared, "same_kind"):
        raise MixarrayError(
            f"A Dask array declared as {declared} gave {block.dtype} values, which would be "
            "altered in the file. Declare its real dtype."
        )
    return [block.astype(declared, copy=False).astype(stored, copy=False)]


def _texts(
    values: Any, array: StoredArray, record: dict[str, Any], names: LegalNames, zarr: bool
) -> EncodedVariable:
    if values.dtype.kind == "V" or values.dtype.char in "gG":
        raise MixarrayError(f"its dtype {values.dtype} cannot be stored. Convert it with .astype.")
    record["dtype"] = dtype_name(values.dtype)
    characters = not zarr and values.size > _MOST_STRINGS
    width, mixed = None, True
    if isinstance(values, np.ndarray):
        texts, kinds = object_text.spell(values)
        lengths = object_text.byte_lengths(texts)
        width, mixed = int(lengths.max(initial=1)), bool(kinds.any())
        # A few very long texts would pad all the others.
        characters = characters and width <= 64 + 16 * lengths.mean()
    item_bytes = (width or 2 * _LAZY_TEXT_WIDTH) if characters else 16
    array.chunks = disk_chunks(values, array.dims, item_bytes)
    arrays = [array]
    if mixed:
        codes = np.arange(len(object_text.ItemKind), dtype=np.int8)
        attrs = {
            "long_name": f"what each text in {array.name} stands for",
            "flag_values": codes.tolist() if zarr else codes,
            "flag_meanings": " ".join(kind.name.lower() for kind in object_text.ItemKind),
        }
        record["kinds"] = names.fresh(f"{'_'.join(array.name.split())}_kind")
        arrays.append(
            StoredArray(record["kinds"], array.dims, array.shape, codes.dtype, attrs, array.chunks)
        )
    if characters:
        array.dims += (names.fresh(f"{array.name}_bytes"),)
        array.shape += (width,)
        array.chunks += (width or _LAZY_TEXT_WIDTH,)
        array.dtype, array.attrs = np.dtype("S1"), {"_Encoding": "utf-8"}
    return EncodedVariable(values, partial(_text_block, characters, mixed), arrays)


def _text_block(characters: bool, mixed: bool, block: np.ndarray) -> list[np.ndarray]:
    texts, kinds = object_text.spell(block)
    if characters:
        stored = object_text.to_characters(texts).reshape(*block.shape, -1)
    else:
        stored = texts.to_numpy(zero_copy_only=False).reshape(block.shape)
    return [stored, kinds.reshape(block.shape)] if mixed else [stored]
