"""The Zarr back end, laid out as xarray lays it out."""

import base64
import os
import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np

from mixarray.core.errors import MixarrayError, listing, require, warn
from mixarray.io.file_stamps import FileStamp, stamp_of
from mixarray.io.store.attributes import split_record
from mixarray.io.store.stored_arrays import (
    VERSION_ATTRIBUTE,
    Region,
    StoredArray,
    StoredGroup,
    region_of,
)
from mixarray.io.urls import ZARR_MARKERS, Location, Url, is_zarr_store


def _reaching(path: Location, action: str = "read") -> AbstractContextManager[object]:
    """Inside, the failures of a URL's service are told without its credentials."""
    return path.reached(action) if isinstance(path, Url) else nullcontext()


def _store(path: Location, read_only: bool) -> Any:
    import zarr.storage

    if not isinstance(path, Url):
        return str(path)
    if path.is_web and path.query:
        raise MixarrayError(
            f"A query cannot be passed on to the files of the store {path}. Give what it holds in "
            "storage_options."
        )
    url, options = path.for_fsspec()
    return zarr.storage.FsspecStore.from_url(url, options, read_only=read_only)


class ZarrWriter:
    """Writes the draft at `path`, which is to become `target`. Blocks are whole chunks."""

    def __init__(self, path: Location, target: Location) -> None:
        require("zarr", "Writing a Zarr store")
        self._path, self._target = path, target
        self._arrays: dict[tuple[str, str], Any] = {}
        self._writing, self._changed = 0, threading.Condition()

    def for_variable(self, group: str, names: list[str]) -> "ZarrWriter":
        """A writer of some arrays only, which is light enough to go with each task."""
        writer = ZarrWriter(self._path, self._target)
        writer._arrays = {(group, name): self._arrays[group, name] for name in names}
        return writer

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_writing": 0, "_changed": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_changed": threading.Condition()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """After a failure, tasks that were already running must not write the draft again."""
        with self._changed:
            self._arrays.clear()
            self._changed.wait_for(lambda: not self._writing)

    def is_within_reach(self) -> bool:
        with suppress(MixarrayError, OSError):
            may_write = isinstance(self._path, Url) or os.access(self._path, os.W_OK)
            return may_write and is_zarr_store(self._path)
        return False

    def define(self, groups: list[StoredGroup], compress: bool | None) -> None:
        with _reaching(self._target, "write"):
            self._define(groups, compress)

    def _define(self, groups: list[StoredGroup], compress: bool | None) -> None:
        import zarr

        store = _store(self._path, read_only=False)
        root = zarr.create_group(store, zarr_format=3, attributes=groups[0].attrs)
        for group in groups:
            node = root
            if group.path != "/":
                node = root.create_group(group.path.lstrip("/"), attributes=group.attrs)
            for array in group.arrays:
                attrs = dict(array.attrs)
                fill = attrs.pop("_FillValue", None)
                if fill is not None and array.dtype.kind != "f":
                    attrs["_FillValue"] = int(fill)
                self._arrays[group.path, array.name] = node.create_array(
                    array.name,
                    shape=array.shape,
                    dtype=str if array.dtype.kind == "O" else array.dtype,
                    chunks=array.chunks,
                    fill_value=fill,
                    attributes=attrs,
                    dimension_names=array.dims,
                    compressors=None if compress is False else "auto",
                    config={"write_empty_chunks": True},
                )
        with warnings.catch_warnings():
            # xarray looks for this summary, though version 3 of Zarr has yet to specify it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store)

    def write(self, group: str, name: str, start: tuple[int, ...], block: np.ndarray) -> None:
        with _reaching(self._target, "write"), self._array(group, name) as array:
            if array is not None:
                array[region_of(start, block.shape)] = block if block.ndim else block[()]

    @contextmanager
    def _array(self, group: str, name: str) -> Iterator[Any]:
        with self._changed:
            array = self._arrays.get((group, name))
            self._writing += 1
        try:
            yield array
        finally:
            with self._changed:
                self._writing -= 1
                self._changed.notify_all()


def open_zarr(path: Location) -> list[StoredGroup]:
    zarr = require("zarr", "Reading a Zarr store")
    try:
        with _reaching(path):
            root = zarr.open_group(_store(path, read_only=True), mode="r")
            marker = path / ZARR_MARKERS[root.metadata.zarr_format != 3]
            ours = _has_every_chunk(root)
            tells_all = ours and "stamp" in split_record(root.attrs)[1]
            return _describe(
                root, "/", path, stamp_of(marker, str(path), tells_all=tells_all), ours
            )
    except MixarrayError:
        raise
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise MixarrayError(
            f"Cannot open {path} ({type(error).__name__}: {error}). It must be a whole Zarr group "
            "whose arrays name their dims, as xarray writes it."
        ) from error


def _has_every_chunk(root: Any) -> bool:
    """Whether `save` wrote the store. Other programs leave out chunks that are all fill.

    xarray copies our attributes into a store of its own, but gives its floats a `_FillValue`.
    """
    if VERSION_ATTRIBUTE not in root.attrs or root.metadata.zarr_format != 3:
        return False
    arrays = [each for _, each in root.members(max_depth=None) if hasattr(each, "dtype")]
    return not any(each.dtype.kind == "f" and "_FillValue" in each.attrs for each in arrays)


def _check_chunks(array: Any, path: Location, region: Region) -> None:
    """Zarr itself reads a chunk that is not there as the fill value."""
    steps = zip(region, array.shards or array.chunks, strict=True)
    for place in product(*(range(part.start // n, -(-part.stop // n)) for part, n in steps)):
        if not (
            path / (chunk := f"{array.path}/{array.metadata.encode_chunk_key(place)}")
        ).is_file():
            raise MixarrayError(
                f"{path} is incomplete: it has lost the chunk {chunk}. Copy the "
                "whole folder again, or write it again."
            )


def _describe(
    node: Any, place: str, path: Location, stamp: FileStamp, complete: bool
) -> list[StoredGroup]:
    arrays, doubtful = [], []
    for name, array in sorted(node.arrays(), key=lambda pair: pair[0]):
        attrs = dict(array.attrs)
        dims = attrs.pop("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
        if array.metadata.zarr_format == 2 and array.fill_value is not None:
            attrs["_FillValue"] = array.fill_value
        elif array.dtype.kind == "f" and isinstance(attrs.get("_FillValue"), str):
            attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))[0]
        if len(dims or ()) != array.ndim:
            raise ValueError(f"{name} has no dim names")
        # At a URL each look is a request, so a chunk is looked for only when it is read.
        if complete and not isinstance(path, Url):
            _check_chunks(array, path, region_of((0,) * array.ndim, array.shape))
        elif (
            not complete and array.dtype.kind == "f" and not (isinstance(path, Url) and path.is_web)
        ):
            doubtful += [name] if array.nchunks_initialized < array.nchunks else []
        read = partial(_read, array, path, stamp, complete)
        arrays.append(
            StoredArray(
                name, tuple(dims or ()), array.shape, array.dtype, attrs, array.chunks, read
            )
        )
    if doubtful:
        warn(
            f"{path} lacks chunks of {listing(doubtful)}, which were read as the fill value. Zarr "
            "leaves out chunks that hold nothing else, so if you expect data there, copy it again."
        )
    groups = [StoredGroup(place, dict(node.attrs), arrays)]
    children = dict(node.groups())
    order = split_record(node.attrs)[1].get("children", [])
    for name in dict.fromkeys([*order, *sorted(children)]):
        groups += _describe(children[name], f"{place.rstrip('/')}/{name}", path, stamp, complete)
    return groups


def _read(
    array: Any, path: Location, stamp: FileStamp, complete: bool, region: Region
) -> np.ndarray:
    try:
        with _reaching(path):
            values = np.asarray(array[region])
    except (ValueError, RuntimeError, FileNotFoundError) as error:
        stamp.check()
        if isinstance(error, MixarrayError):
            raise
        raise MixarrayError(f"{path} is damaged ({error}). Copy or write it again.") from error
    # Chunks are found by name, so a store that took this one's place would be read unnoticed.
    stamp.check()
    if complete:
        _check_chunks(array, path, region)
    return values
