"""The netCDF back end. HDF5 is not thread-safe, so every call into it holds one lock."""

import errno
import math
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from mixarray.core.categories import LABEL_CODES, LABELS
from mixarray.core.errors import MixarrayError
from mixarray.io.file_stamps import FileStamp, local_status, stamp_of
from mixarray.io.store.classic_header import check_length
from mixarray.io.store.file_locks import lock_trouble
from mixarray.io.store.stored_arrays import Region, StoredArray, StoredGroup, region_of

_LARGEST_COMPRESSED = 64_000_000
_LARGEST_CACHE = 256 << 20
_FAULTS = (OSError, RuntimeError, AttributeError, UnicodeError)

# xarray's own lock, as the data being saved may come from a file that xarray opened. It has no
# public name, so it is imported only here, and a test checks that xarray still uses it.
_LOCK: Any = NETCDF4_PYTHON_LOCK
_unused: list[netCDF4.Dataset] = []
_open_files: "weakref.WeakValueDictionary[tuple[Any, ...], _OpenFile]" = (
    weakref.WeakValueDictionary()
)


@contextmanager
def _library() -> Iterator[None]:
    with _LOCK:
        _close_unused()
        try:
            yield
        finally:
            _close_unused()


def _close_unused() -> None:
    while _unused:
        with suppress(RuntimeError, OSError):
            _unused.pop().close()


def _release(handle: netCDF4.Dataset) -> None:
    # The garbage collector may call this while its own thread holds the lock, so never wait.
    _unused.append(handle)
    if not _LOCK.locked():
        with _library():
            pass


class NetcdfWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._variables: dict[tuple[str, str], netCDF4.Variable] = {}

    def __enter__(self) -> Self:
        self._path.touch()
        with self._writing():
            self._file = netCDF4.Dataset(self._path, "w", format="NETCDF4")
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            with self._writing():
                self._variables.clear()
                self._file.close()
        except (OSError, MixarrayError):
            # HDF5 keeps a file open that it could not flush, which would keep the disk full.
            with suppress(OSError):
                os.truncate(self._path, 0)
            if failure is None:
                raise

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with _library():
            try:
                yield
            except (RuntimeError, OSError) as error:
                if trouble := lock_trouble(self._path, is_ours=True):
                    raise OSError(errno.ENOLCK, trouble) from error
                if not isinstance(error, RuntimeError | PermissionError):
                    raise
                # netCDF hides the system's reason, so meet it again.
                with open(self._path, "ab") as file:
                    file.write(bytes(4 << 20))
                raise OSError(errno.EIO, f"{error}. Check that the disk has room") from error

    def define(self, groups: list[StoredGroup], compress: bool | None) -> None:
        with self._writing():
            for group in groups:
                node = self._file if group.path == "/" else self._file.createGroup(group.path)
                _set_attributes(node, group.attrs)
                for array in group.arrays:
                    for dim, size in zip(array.dims, array.shape, strict=True):
                        if dim not in node.dimensions:
                            node.createDimension(dim, size)
                for array in group.arrays:
                    self._variables[group.path, array.name] = _create(node, array, compress)
            self._file.sync()
            for variable in self._variables.values():
                _bypass_cache(variable)

    def write(self, group: str, name: str, start: tuple[int, ...], block: np.ndarray) -> None:
        with self._writing():
            # After a failure, tasks that were already running still deliver their blocks.
            if (variable := self._variables.get((group, name))) is None:
                return
            if block.ndim:
                variable[region_of(start, block.shape)] = block
            else:
                variable[...] = block


def _create(node: netCDF4.Dataset, array: StoredArray, compress: bool | None) -> netCDF4.Variable:
    attrs = dict(array.attrs)
    characters, strings = array.dtype.kind == "S", array.dtype.kind == "O"
    # Every number is written, so filling first would only double the work.
    fill = attrs.pop("_FillValue", None if characters or strings else False)
    options: dict[str, Any] = {}
    if array.shape and not strings:
        if compress is None:
            compress = characters or (
                np.prod(array.shape, dtype=float) * array.dtype.itemsize <= _LARGEST_COMPRESSED
            )
        options = {"chunksizes": array.chunks}
        if compress:
            options |= {"compression": "zlib", "complevel": 1, "shuffle": not characters}
    datatype: Any = str if strings else array.dtype
    variable = node.createVariable(array.name, datatype, array.dims, fill_value=fill, **options)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    _set_attributes(variable, attrs)
    return variable


def _set_attributes(owner: netCDF4.Dataset | netCDF4.Variable, attrs: dict[str, Any]) -> None:
    for name, value in attrs.items():
        if isinstance(value, list) and isinstance(value[0], str):
            owner.setncattr_string(name, value if len(value) > 1 else value[0])
        else:
            owner.setncattr(name, value)


def _bypass_cache(variable: netCDF4.Variable) -> None:
    """Blocks span whole chunks, so a cache for each variable would only cost memory and a copy."""
    if isinstance(variable.chunking(), list):
        variable.set_var_chunk_cache(size=1)


def _cache_cut_chunks(variable: netCDF4.Variable, region: Region) -> None:
    """Keep compressed chunks that a read takes only part of, or each part would inflate them."""
    chunks = variable.chunking()
    if not isinstance(chunks, list):
        return
    axes = list(zip(region, chunks, variable.shape, strict=True))
    is_cut = any(at.start % step or (at.stop % step and at.stop < end) for at, step, end in axes)
    if is_cut and any(variable.filters().values()):
        items = math.prod(step * -(-(part.stop - part.start) // step) for part, step, _ in axes)
        # Threads work on a few neighbouring regions at once.
        size = min(4 * items * np.dtype(variable.dtype).itemsize, _LARGEST_CACHE)
        if size > variable.get_var_chunk_cache()[0]:
            variable.set_var_chunk_cache(size=size)


class _OpenFile:
    """An open file. It stays readable after another takes its name, and closes when unused."""

    def __init__(self, path: str) -> None:
        check_length(path)
        self.handle = netCDF4.Dataset(path)
        self.variables: dict[tuple[str, str], netCDF4.Variable] = {}
        weakref.finalize(self, _release, self.handle).atexit = False
        for node in _walk(self.handle):
            for name, variable in node.variables.items():
                variable.set_auto_maskandscale(False)
                variable.set_auto_chartostring(False)
                _bypass_cache(variable)
                self.variables[node.path, name] = variable


class _NetcdfReader:
    """Reads from the file as it was when opened, in this process or in a Dask worker."""

    def __init__(self, file: _OpenFile, name: str, stamp: FileStamp | None) -> None:
        self._name, self._stamp = name, stamp
        self._file: _OpenFile | None = file

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_file": None}

    def read(self, group: str, name: str, region: Region) -> np.ndarray:
        with _library():
            file = self._file or _reopened(os.getpid(), self._stamp)
            variable = file.variables[group, name]
            try:
                _cache_cut_chunks(variable, region)
                values = variable[region or ...]
            except (RuntimeError, OSError) as error:
                raise MixarrayError(
                    f"Cannot read {name!r} from {self._name} ({error}). The file is damaged, or "
                    "uses a compression that this netCDF library lacks."
                ) from error
            return np.asarray(values, object if variable.dtype is str else None)


@lru_cache(maxsize=16)
def _reopened(process: int, stamp: FileStamp) -> _OpenFile:
    """Keeps a worker's file open between tasks."""
    stamp.check()
    file = _opened(Path(stamp.file), stamp.name)
    stamp.check()
    return file


def _opened(path: Path, name: str) -> _OpenFile:
    """One handle for each file: netCDF can crash when one of two handles to a file is closed."""
    try:
        while True:
            key = (os.getpid(), path, status := local_status(path))
            file = _open_files.get(key) or _OpenFile(str(path))
            if local_status(path) == status:
                _open_files[key] = file
                return file
    except _FAULTS as error:
        raise MixarrayError(f"Cannot open {name}: {_diagnosis(path, error)}.") from error


def _walk(node: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    yield node
    for child in node.groups.values():
        yield from _walk(child)


def open_netcdf(path: Path, name: str, lazy: bool) -> list[StoredGroup]:
    """With `lazy`, the arrays can be read in other processes too."""
    stamp = stamp_of(path, name) if lazy and os.access(path, os.R_OK) else None
    with _library():
        file = _opened(path, name)
        try:
            reader = _NetcdfReader(file, name, stamp)
            return [_describe(node, reader) for node in _walk(file.handle)]
        except _FAULTS as error:
            raise MixarrayError(f"Cannot open {name}: {_diagnosis(path, error)}.") from error


def _describe(node: netCDF4.Dataset, reader: _NetcdfReader) -> StoredGroup:
    arrays = []
    for name, variable in node.variables.items():
        kind = object if isinstance(variable.datatype, netCDF4.VLType) else variable.dtype
        dtype, attrs = np.dtype(kind).newbyteorder("="), _attributes(variable)
        if isinstance(variable.datatype, netCDF4.EnumType):
            pairs = sorted((int(code), text) for text, code in variable.datatype.enum_dict.items())
            attrs |= {LABEL_CODES: [code for code, _ in pairs], LABELS: [text for _, text in pairs]}
        chunks = tuple(sizes) if isinstance(sizes := variable.chunking(), list) else ()
        # Bytes have no default fill, since data may well use all their 256 values.
        fill: Any = netCDF4.default_fillvals.get(dtype.str[1:]) if dtype.itemsize > 1 else None
        read = partial(reader.read, node.path, name)
        arrays.append(
            StoredArray(name, variable.dimensions, variable.shape, dtype, attrs, chunks, read, fill)
        )
    return StoredGroup(node.path, _attributes(node), arrays)


def _attributes(owner: netCDF4.Dataset | netCDF4.Variable) -> dict[str, Any]:
    return {key: owner.getncattr(key) for key in owner.ncattrs()}


def _diagnosis(path: Path, error: Exception) -> str:
    if not os.access(path, os.R_OK):
        return "you may not read it. Check its permissions"
    with open(path, "rb") as file:
        start = file.read(4)
    if not start:
        return "the file is empty. Copy or write it again"
    if not start.startswith((b"CDF", b"\x89HDF")):
        return "it is not a netCDF file. Tables such as CSV or Stata files are opened by mx.read"
    if start == b"\x89HDF" and (trouble := lock_trouble(path)):
        return trouble
    reason = getattr(error, "strerror", None) or error
    return f"it is truncated, damaged or being written ({reason}). Copy or write it again"
