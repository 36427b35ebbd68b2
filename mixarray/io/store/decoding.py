"""From the arrays of an open file back to a Dataset or DataTree."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mixarray.core.categories import exact_variable
from mixarray.core.dims import UNIT
from mixarray.core.errors import MixarrayError
from mixarray.io.store.attributes import decode_attrs, split_record
from mixarray.io.store.dask_chunks import Chunks
from mixarray.io.store.disk_chunks import dask_chunks
from mixarray.io.store.self_description import restore_description
from mixarray.io.store.stored_arrays import (
    FORMAT_VERSION,
    VERSION_ATTRIBUTE,
    StoredGroup,
)
from mixarray.io.store.stored_values import (
    StoredValues,
    character_dims,
    number_values,
    sample_size,
    text_values,
)

# Labels up to this many are read at once, so that looking at them never starts a computation.
_MOST_EAGER_LABELS = 100_000


def decode_groups(
    groups: list[StoredGroup], label: str, chunks: Chunks
) -> xr.Dataset | xr.DataTree:
    ours = _check_version(groups[0].attrs, label)
    try:
        return _decode_groups(groups, ours, None if chunks is False else chunks)
    except MixarrayError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise MixarrayError(
            f"The contents of {label} are damaged or inconsistent ({type(error).__name__}: "
            f"{error}). Write the file again from its source."
        ) from error


def _check_version(attrs: Mapping[str, Any], label: str) -> bool:
    if VERSION_ATTRIBUTE not in attrs:
        return False
    version = str(attrs[VERSION_ATTRIBUTE])
    if version not in map(str, range(1, FORMAT_VERSION + 1)):
        raise MixarrayError(
            f"{label} has format version {version}, from a newer mixarray: this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade with `pip install --upgrade mixarray`."
        )
    return True


def _decode_groups(
    groups: list[StoredGroup], ours: bool, chunks: Chunks
) -> xr.Dataset | xr.DataTree:
    records = {group.path: split_record(group.attrs)[1] for group in groups}
    if len(groups) == 1 and not records["/"].get("tree"):
        return _decode_group(groups[0], ours, chunks)
    paths, nodes = {"/": ""}, {}
    for group in groups:
        if group.path != "/":
            parent, _, name = group.path.rpartition("/")
            name = records[parent or "/"].get("names", {}).get(name, name)
            paths[group.path] = f"{paths[parent or '/']}/{name}"
        nodes[paths[group.path] or "/"] = _decode_group(group, ours, chunks, in_tree=True)
    return xr.DataTree.from_dict(nodes, name=records["/"].get("name"))


def _decode_group(
    group: StoredGroup, ours: bool, chunks: Chunks, in_tree: bool = False
) -> xr.Dataset:
    attrs, record = split_record(group.attrs)
    listed = {*record.get("coordinates", ()), *str(attrs.pop("coordinates", "")).split()}
    attrs.pop(VERSION_ATTRIBUTE, None)
    added = {name: attrs.pop(name) for name in record.get("added", ()) if name in attrs}
    names = record.get("names", {})
    arrays = {array.name: array for array in group.arrays}
    arrays = {name: arrays[name] for name in record.get("order", ()) if name in arrays} | arrays
    parts = {name: split_record(array.attrs) for name, array in arrays.items()}
    for stored, notes in parts.values():
        for name in notes.get("added", ()):
            stored.pop(name, None)
        listed.update(str(stored.pop("coordinates", "")).split())
    companions = {notes.get("kinds") for _, notes in parts.values()}
    sample = None if chunks is None else sample_size(arrays.values())
    spelled_along = character_dims(arrays.values())
    values = {}
    for name, array in arrays.items():
        stored, notes = parts[name]
        if array.dtype.kind in "OSUT":
            kinds = arrays[notes["kinds"]] if "kinds" in notes else None
            values[name] = text_values(array, stored, notes, kinds, spelled_along)
        elif name not in companions:
            values[name] = number_values(array, stored, notes, ours, sample)
    dims = {
        name: tuple(names.get(dim, dim) for dim in arrays[name].dims[: each.ndim])
        for name, each in values.items()
    }
    sizes = None if chunks is None else _chunk_sizes(chunks, values, dims, in_tree)
    indexed = {level for _, levels in record.get("stacked", ()) for level in levels}
    indexed.update(record.get("indexed", ()))
    variables: dict[Hashable, xr.Variable] = {}
    for stored_name, each in values.items():
        name, own_dims = names.get(stored_name, stored_name), dims[stored_name]
        small = math.prod(each.shape) <= _MOST_EAGER_LABELS and UNIT not in own_dims
        eager = sizes is None or not own_dims or "pandas" in parts[stored_name][1]
        eager |= name in indexed or (stored_name in listed and small)
        eager |= own_dims == (name,) and name not in record.get("unindexed", ())
        if eager or sizes is None:
            held: ArrayLike = each.array[()]
        else:
            held = each.array.lazy([sizes[dim] for dim in own_dims], "load", inline=True)
        variables[name] = _variable(name, own_dims, held, *parts[stored_name], ours)
        variables[name].encoding = _encoding(own_dims, each)
    coordinates = [names.get(name, name) for name in values if name in listed]
    data = _assemble(variables, coordinates, record)
    data.attrs = decode_attrs(attrs, record)
    restore_description(data, added)
    return data


def _chunk_sizes(
    chunks: Chunks,
    values: dict[str, StoredValues],
    dims: dict[str, tuple[Hashable, ...]],
    in_tree: bool,
) -> dict[Hashable, Any]:
    if in_tree and isinstance(chunks, Mapping):
        chunks = {dim: n for dim, n in chunks.items() if any(dim in own for own in dims.values())}
    outline = {
        f"variable {name}": xr.Variable(
            dims[name],
            np.broadcast_to(np.zeros((), f"V{each.dtype.itemsize}"), each.shape),
            encoding=_encoding(dims[name], each),
        )
        for name, each in values.items()
    }
    return dask_chunks(chunks, xr.Dataset(outline))


def _encoding(dims: tuple[Hashable, ...], values: StoredValues) -> dict[str, Any]:
    """Only the chunks. An inherited dtype or scale would round new values that xarray saves."""
    return {"preferred_chunks": dict(zip(dims, values.chunks, strict=False))}


def _variable(
    name: Hashable,
    dims: tuple[Hashable, ...],
    data: Any,
    attrs: dict[str, Any],
    record: dict[str, Any],
    ours: bool,
) -> xr.Variable:
    if "pandas" in record:
        data = _to_pandas(data, record["pandas"], attrs.pop("_FillValue", None))
        data = pd.Index(data) if dims == (name,) or data.dtype.kind == "M" else data
        return xr.Variable(dims, data, decode_attrs(attrs, record) if ours else attrs)
    return exact_variable(dims, data, decode_attrs(attrs, record) if ours else attrs)


def _to_pandas(values: np.ndarray, dtype: Any, fill: Any) -> Any:
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(values).tz_localize("UTC").astype(dtype).array
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = pd.factorize(values)
        places = dtype.categories.get_indexer(pd.Index(levels, tupleize_cols=False))
        return pd.Categorical.from_codes(np.append(places, -1)[codes], dtype=dtype)
    if fill is None:
        return pd.array(values, dtype=dtype)
    column = pd.array(values.astype(dtype.numpy_dtype), dtype=dtype)
    column[values == fill] = pd.NA
    return column


def _assemble(
    variables: dict[Hashable, xr.Variable], coordinates: list[Hashable], record: dict[str, Any]
) -> xr.Dataset:
    unindexed = {name: variables[name] for name in record.get("unindexed", ()) if name in variables}
    data = xr.Dataset({name: each for name, each in variables.items() if name not in unindexed})
    if unindexed:
        data = data.assign_coords(xr.Coordinates(unindexed, indexes={}))
    if any(name in data.data_vars for name in coordinates):
        data = data.set_coords(coordinates)
    for dim, levels in record.get("stacked", ()):
        if all(level in data.coords and data[level].dims == (dim,) for level in levels):
            data = data.set_xindex(levels, xr.indexes.PandasMultiIndex)
    for name in record.get("indexed", ()):
        if name in data.coords and data[name].ndim == 1:
            data = data.set_xindex([name])
    return data
