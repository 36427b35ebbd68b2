"""A variable in an open file, and how a region of it is read and decoded."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mixarray.core.dims import IMPLICATE_DIMS, OBSERVATION_DIMS
from mixarray.io.store import object_text
from mixarray.io.store.cf_conventions import CF_ATTRIBUTES, CFDecoder
from mixarray.io.store.dask_chunks import ArrayOnDisk
from mixarray.io.store.disk_chunks import leading_chunks, slabs
from mixarray.io.store.encoding import time_attrs
from mixarray.io.store.stored_arrays import Region, StoredArray

_CHARACTERS_AT_ONCE = 64 << 20
# At most about this many integers of a lazily opened file are read, to see which have gaps.
_INTEGERS_SAMPLED = 1 << 26
_VALUES_AT_ONCE = 1 << 22


@dataclass
class StoredValues:
    read: Callable[[Region], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    decode: Callable[[np.ndarray], np.ndarray] | None = None
    # For text: the length of its dim of characters, their encoding, and what each item stands for.
    width: int | None = None
    encoding: str = "utf-8"
    read_kinds: Callable[[Region], np.ndarray] | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def array(self) -> ArrayOnDisk:
        return ArrayOnDisk(self._decoded, self.shape, self.dtype)

    def _decoded(self, region: Region) -> np.ndarray:
        values = self.read(region) if self.width is None else self._characters(region)
        if self.read_kinds is not None:
            values = object_text.restore(values.astype(object, copy=False), self.read_kinds(region))
        if self.decode is not None:
            return np.asarray(self.decode(values))
        if self.dtype.kind in "mM":
            return values.astype(np.int64, copy=False).view(self.dtype)
        return values.astype(self.dtype, copy=False)

    def _characters(self, region: Region) -> np.ndarray:
        shape = tuple(part.stop - part.start for part in region)
        values = np.empty(shape, object)
        rows = max(_CHARACTERS_AT_ONCE // max(self.width or 1, 1), 1)
        for slab in slabs(shape, leading_chunks(shape, rows)):
            shifted = [
                slice(part.start + whole.start, part.stop + whole.start)
                for part, whole in zip(slab, region, strict=True)
            ]
            characters = self.read((*shifted, slice(0, self.width)))
            values[slab or ...] = object_text.from_characters(characters, self.encoding)
        return values


def character_dims(arrays: Iterable[StoredArray]) -> set[str]:
    """The dims along the characters of texts: only char variables have them, as their last.

    Any other char variable holds a letter for each unit, such as M or F.
    """
    spells: dict[str, bool] = defaultdict(lambda: True)
    for array in arrays:
        for dim in array.dims:
            spells[dim] &= array.dtype == "S1" and dim == array.dims[-1] and dim != array.name
    return {dim for dim in spells if spells[dim]} - {*IMPLICATE_DIMS, *OBSERVATION_DIMS}


def text_values(
    array: StoredArray,
    attrs: dict[str, Any],
    record: Mapping[str, Any],
    kinds: StoredArray | None,
    spelled_along: set[str],
) -> StoredValues:
    """Set up the reading of text, and take the attributes that this uses out of `attrs`."""
    values = StoredValues(
        array.read, array.shape, np.dtype(record.get("dtype", object)), array.chunks
    )
    values.encoding = str(attrs.pop("_Encoding", "utf-8"))
    if array.dtype == "S1" and array.shape and array.dims[-1] in spelled_along:
        values.shape, values.width = array.shape[:-1], array.shape[-1]
    if kinds is not None:
        if kinds.dims != array.dims[: values.ndim]:
            raise ValueError(f"{kinds.name} no longer has the dims of {array.name}")
        values.read_kinds = kinds.read
    fills = [attrs.pop(name) for name in ("_FillValue", "missing_value") if name in attrs]
    if "dtype" not in record:
        is_label = array.dims[: values.ndim] == (array.name,)
        padded = array.dtype == "S1"
        values.decode = partial(object_text.foreign_text, values.encoding, fills, padded, is_label)
    return values


def number_values(
    array: StoredArray,
    attrs: dict[str, Any],
    record: Mapping[str, Any],
    ours: bool,
    sample: int | None,
) -> StoredValues:
    """Set up the reading of numbers, and take the attributes that this uses out of `attrs`.

    The type of integers is chosen from about `sample` of them, or from all.
    """
    values = StoredValues(array.read, array.shape, array.dtype, array.chunks)
    if "dtype" in record:
        dtype = np.dtype(record["dtype"])
        used = time_attrs(dtype) if dtype.kind in "mM" else {}
        # Another program may have rewritten the dates in other units.
        if not used or (attrs.get("units"), array.dtype) == (used["units"], np.int64):
            values.dtype = dtype
            for name in (*used, "dtype", "_FillValue"):
                attrs.pop(name, None)
            return values
    # `save` writes every value, and keeps a user's own valid_range as it keeps any attribute.
    default_fill = None if ours or "_FillValue" in attrs else array.default_fill
    described = CF_ATTRIBUTES & attrs.keys()
    if ours:
        described -= {"valid_min", "valid_max", "valid_range"}
    if array.dtype.kind == "f" and np.isnan(attrs.get("_FillValue", 0)):
        del attrs["_FillValue"]
        described.remove("_FillValue")
    is_plain = not described and default_fill is None and "since" not in str(attrs.get("units"))
    if is_plain or array.dtype.kind not in "iuf" or ("pandas" in record and "dtype" not in record):
        return values
    values.decode = decoder = CFDecoder(array.name, array.dtype, attrs, default_fill)
    if decoder.may_stay_whole:
        decoder.choose_type(_blocks(array, sample))
    values.dtype = decoder.dtype
    return values


def sample_size(arrays: Iterable[StoredArray]) -> int:
    """How many values of each integer variable to look at, when the file stays on disk."""
    count = sum(array.dtype.kind in "iu" for array in arrays)
    return max(_INTEGERS_SAMPLED // max(count, 4), 1 << 16)


def _blocks(array: StoredArray, sample: int | None) -> Iterator[np.ndarray]:
    """All the values, or about `sample` from the start and the end."""
    size = math.prod(array.shape)
    most = min(_VALUES_AT_ONCE, (sample or 4 * _VALUES_AT_ONCE) // 4)
    regions = list(slabs(array.shape, leading_chunks(array.shape, most))) if size else []
    if sample is not None and size > sample:
        regions = [*regions[:2], *regions[-2:]]
    return (np.asarray(array.read(region), array.dtype) for region in regions)
