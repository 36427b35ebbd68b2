"""Dask arrays and their chunks, which by default hold some tens of MB of whole units."""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from mixarray.core.categories import exact_variable
from mixarray.core.dims import IMPLICATE_DIMS, UNIT
from mixarray.core.errors import MixarrayError, unknown
from mixarray.io.store.stored_arrays import Region

if TYPE_CHECKING:
    import dask.array as da

CHUNK_BYTES = 32 * 2**20
# What `chunks=` takes: "auto", a number of units, or sizes by dim. None and False ask for no Dask.
Chunks = Literal["auto"] | bool | int | Mapping[Any, Any] | None
# For each dim, a length, the lengths of all its chunks, or "auto".
ChunkSizes = Mapping[Hashable, Any]


def asks_for_dask(chunks: Chunks) -> bool:
    return chunks is not None and chunks is not False


def automatic_chunks(
    data: xr.Dataset, on_disk: Mapping[Hashable, int] | None
) -> dict[Hashable, int]:
    """One chunk size for each dim, made of whole chunks of the largest variable on disk."""
    chunks = dict(data.sizes)
    along = [v for name, v in data.variables.items() if UNIT in v.dims and name not in data.coords]
    if not along:
        return chunks
    largest = max(along, key=lambda variable: variable.size * variable.dtype.itemsize)
    on_disk = on_disk or largest.encoding.get("preferred_chunks", {})
    step = min(on_disk.get(UNIT, 1), chunks[UNIT]) or 1
    others = sorted((dim for dim in largest.dims if dim != UNIT), key=IMPLICATE_DIMS.__contains__)

    def bytes_per_unit() -> int:
        return max(1, largest.dtype.itemsize * math.prod(chunks[dim] for dim in others))

    # Where the file's chunks are long runs of units, it is the other dims that must be cut.
    for dim in others:
        excess = step * bytes_per_unit() / (2 * CHUNK_BYTES)
        if excess > 1:
            stored = on_disk.get(dim, 1)
            chunks[dim] = max(1, int(chunks[dim] / excess) // stored) * stored
    chunks[UNIT] = min(chunks[UNIT], max(1, CHUNK_BYTES // bytes_per_unit() // step) * step)
    return chunks


def chunk_sizes(
    data: xr.Dataset, chunks: Chunks, on_disk: Mapping[Hashable, int] | None = None
) -> dict[Hashable, Any]:
    """`chunks=` as sizes for `chunked`: "auto", a number of units, or sizes by dim."""
    if chunks is True or chunks == "auto" or chunks == {}:
        return automatic_chunks(data, on_disk)
    if isinstance(chunks, Mapping):
        for dim in chunks:
            if dim not in data.dims:
                raise unknown("dim", dim, data.dims, "the data to chunk")
        return dict.fromkeys(data.dims, -1) | dict(chunks)
    if isinstance(chunks, int | np.integer) and (chunks > 0 or chunks == -1):
        return dict.fromkeys(data.dims, -1) | {UNIT: int(chunks)}
    raise MixarrayError(
        f"chunks cannot be {chunks!r}. Use 'auto', a number of units, sizes by dim such as "
        "{'unit': 100_000}, or False to read everything into memory."
    )


def chunked(data: xr.Dataset, sizes: ChunkSizes) -> xr.Dataset:
    """`Dataset.chunk`, which would hash arrays in memory and compute a sample of lazy text."""
    import dask.array as da

    def cut(variable: xr.Variable) -> "da.Array":
        chunks = tuple(sizes.get(dim) or -1 for dim in variable.dims)
        if variable.dtype.kind == "O":
            chunks = tuple(-1 if size == "auto" else size for size in chunks)
        if variable.chunks is not None:
            return variable.data.rechunk(chunks)
        return da.from_array(variable.values, chunks, name=False)

    names = [n for n, v in data.variables.items() if v.ndim and n not in data.xindexes]
    return _with_values(data, {name: cut(data.variables[name]) for name in names})


def in_memory(data: xr.Dataset, scheduler: str | None = None) -> xr.Dataset:
    """`Dataset.compute`, which would pass text through pandas and turn None into NaN."""
    import dask

    lazy = {name: each.data for name, each in data.variables.items() if each.chunks is not None}
    if not lazy:
        return data
    # Dask optimizes each variable's graph apart, which for many small ones outlasts the work.
    is_small = sum(each.npartitions for each in lazy.values()) == len(lazy)
    return _with_values(
        data, dask.compute(lazy, scheduler=scheduler, optimize_graph=not is_small)[0]
    )


def _with_values(data: xr.Dataset, values: Mapping[Any, Any]) -> xr.Dataset:
    variables = {
        name: exact_variable(data.variables[name].dims, each, data.variables[name].attrs)
        for name, each in values.items()
    }
    coords = {name: variables.pop(name) for name in data.coords if name in variables}
    return data.assign_coords(coords).assign(variables)


@dataclass(frozen=True, eq=False, repr=False)
class ArrayOnDisk:
    """An array for Dask to slice. `read` gives the values in a region that is not empty."""

    read: Callable[[Region], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice | int, ...] | slice | int) -> np.ndarray:
        # Dask may fold a user's own slicing into the read.
        key = key if isinstance(key, tuple) else (key,)
        region: list[slice] = []
        within: list[slice | int] = []
        for index, size in zip(key + (slice(None),) * self.ndim, self.shape, strict=False):
            wanted = range(size)[index] if isinstance(index, slice) else [index % size]
            low, high = sorted((wanted[0], wanted[-1])) if wanted else (0, -1)
            region.append(slice(low, high + 1))
            within.append(slice(None, None, index.step) if isinstance(index, slice) else 0)
        shape = [part.stop - part.start for part in region]
        values = np.empty(shape, self.dtype) if 0 in shape else self.read(tuple(region))
        return values[(*within, ...)]

    def lazy(self, chunks: Sequence[Any], name: str, inline: bool = False) -> "da.Array":
        """With `inline`, each task carries its own copy of this object, which must be small."""
        import dask.array as da

        return da.from_array(
            self,
            chunks=tuple(size or -1 for size in chunks),
            name=f"{name}-{uuid.uuid4().hex}",
            fancy=False,
            meta=np.empty((0,) * self.ndim, self.dtype),
            inline_array=inline,
        )
