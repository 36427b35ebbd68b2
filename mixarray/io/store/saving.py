"""Save and load Datasets and DataTrees as netCDF-4 files or Zarr stores."""

import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from mixarray.core.arguments import check_choice
from mixarray.core.errors import MixarrayError, warn
from mixarray.core.flags import warn_of_flags
from mixarray.core.provenance import Origin, set_origin
from mixarray.io.atomic import atomic_path, check_writable
from mixarray.io.overwriting import check_input, note_replaced
from mixarray.io.source_files import source_files
from mixarray.io.store.dask_chunks import Chunks, asks_for_dask
from mixarray.io.store.decoding import decode_groups
from mixarray.io.store.encoding import encode_groups
from mixarray.io.store.self_description import is_result
from mixarray.io.store.stored_arrays import StoredGroup
from mixarray.io.store.streaming import write_arrays
from mixarray.io.store.zarr_store import ZarrWriter, open_zarr
from mixarray.io.uploads import uploaded_store
from mixarray.io.urls import Location, PathLike, StorageOptions, Url, is_zarr_store, located

_TABLE_SUFFIXES = {".csv", ".tsv", ".parquet", ".xlsx", ".md", ".tex", ".html", ".dta", ".sav"}


def save(
    obj: xr.Dataset | xr.DataTree | xr.DataArray,
    path: PathLike,
    *,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
) -> None:
    """Write implicates, estimates, results or a DataTree, so that `load` gives them back exactly.

    The file is netCDF-4, or a Zarr store if `path` ends in `.zarr`. Dask-backed data is computed
    once and written chunk by chunk. If the write fails, an earlier file at `path` stays whole.
    A lazy result with flagged cells gives its warning here.

    Args:
        obj: What to write.
        path: The file or store, which is replaced if it exists. It may be a URL.
        compress: True or False decides for all variables. By default a numeric variable over
            64 MB is left uncompressed in netCDF, because inflating it would take far longer than
            tabulating it.
        storage_options: For a URL, what fsspec needs to reach it, such as credentials.

    >>> import mixarray as mx
    >>> data = xr.Dataset({"age/band": ("unit", ["65+", "<18"])}, attrs={"rule": "missing"})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mx.save(data, f"{folder}/data.nc")
    ...     mx.load(f"{folder}/data.nc").identical(data)
    True
    """
    check_choice("compress", compress, (None, True, False))
    if isinstance(obj, xr.DataArray) and obj.name is not None:
        obj = obj.to_dataset()
    if not isinstance(obj, xr.Dataset | xr.DataTree):
        raise MixarrayError(
            f"save takes an xarray.Dataset or DataTree, not {type(obj).__name__}. "
            "Make one with mx.read, or with a DataArray's .to_dataset(name=...)."
        )
    # The netCDF library is loaded only when needed, since reading a table imports this module too.
    from mixarray.io.store.netcdf import NetcdfWriter

    place = located(path, storage_options)
    zarr = check_destination(place)
    groups, description = encode_groups(obj, zarr=zarr), f"Writing {place.name}"
    if zarr:
        drafting = (
            uploaded_store(place) if isinstance(place, Url) else atomic_path(place, folder=True)
        )
        with drafting as draft, ZarrWriter(draft, place) as store:
            store.define(groups, compress)
            flags = write_arrays(groups, store, description)
    else:
        with atomic_path(place) as file, NetcdfWriter(file) as writer:
            writer.define(groups, compress)
            flags = write_arrays(groups, writer, description)
    if isinstance(place, Url):
        note_replaced(place)
    warn_of_flags(flags)


def check_destination(path: PathLike) -> bool:
    """Refuse a path that `save` cannot write; True if it stands for a Zarr store."""
    path = located(path)
    suffix = path.suffix.lower()
    if suffix in _TABLE_SUFFIXES:
        raise MixarrayError(
            f"save writes netCDF (.nc) or Zarr (.zarr), not {suffix}. Use mx.export for {path}."
        )
    target = check_writable(path, folder=suffix == ".zarr")
    if target.is_dir() and any(target.iterdir()) and not is_zarr_store(target):
        raise MixarrayError(f"{path} is a folder that is not a Zarr store. Choose another name.")
    return suffix == ".zarr"


def load(path: PathLike, *, chunks: Chunks = None, storage_options: StorageOptions = None) -> Any:
    """Open a netCDF file or Zarr store as a Dataset, or as a DataTree if it has groups.

    Files from other programs are decoded by the CF conventions. A file or store that has lost a
    part is refused.

    Args:
        path: The file or store, or its URL.
        chunks: Leave the data on disk, as Dask arrays. "auto" gives chunks of units with all their
            implicates, a number is the units in a chunk, and a dict gives the sizes along the
            dims that it names.
        storage_options: For a URL, what fsspec needs to reach it, such as credentials.

    Returns:
        The Dataset or DataTree, exactly as `save` was given it.

    >>> import mixarray as mx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mx.save(xr.Dataset({"x": ("unit", [1.0, 2.0, 3.0])}), f"{folder}/data.nc")
    ...     mx.load(f"{folder}/data.nc", chunks={"unit": 2}).x.chunks
    ((2, 1),)
    """
    place = located(path, storage_options)
    if is_downloaded(place) and asks_for_dask(chunks):
        warn_of_download(place)
        chunks = None
    stored = decode_groups(open_groups(place, asks_for_dask(chunks)), str(place), chunks)
    if isinstance(stored, xr.Dataset) and not is_result(stored):
        set_origin(stored, Origin(source_files([place])))
    return stored


def load_lazily(path: PathLike) -> Any:
    """With automatic chunks where the file allows it, for a caller that did not ask for them."""
    return load(path, chunks=None if is_downloaded(located(path)) else "auto")


def is_downloaded(place: Location) -> bool:
    """The netCDF library reads only local files."""
    return isinstance(place, Url) and place.is_file() and not place.is_dir()


def warn_of_download(place: Location) -> None:
    warn(
        f"{place} was read whole into memory: at a URL, only Zarr and Parquet can be read lazily. "
        "Download it, or store it as Zarr."
    )


def open_groups(place: Location, lazy: bool) -> list[StoredGroup]:
    """The arrays of a file or store, not yet read. With `lazy`, Dask workers may read them."""
    if isinstance(place, Url) and place.is_web and place.suffix == ".zarr":
        return open_zarr(place)
    if not place.exists():
        raise MixarrayError(f"There is no file {place}. Check the name and the folder.")
    check_input(place)
    if place.is_dir():
        if not is_zarr_store(place):
            raise MixarrayError(f"{place} is a folder, and not a Zarr store. Name a file in it.")
        return open_zarr(place if isinstance(place, Url) else place.resolve())
    from mixarray.io.store.netcdf import open_netcdf

    if isinstance(place, Path):
        return open_netcdf(place.resolve(), str(place.resolve()), lazy)
    # An open file stays readable after its name is gone.
    with tempfile.TemporaryDirectory(prefix="mixarray-", ignore_cleanup_errors=True) as folder:
        return open_netcdf(place.download(Path(folder, "copy.nc")), str(place), lazy=False)
