"""`convert`: any source to chunked netCDF or Zarr, in bounded memory."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Unpack

import dask

from mixarray.core.rules import RuleName, stated_rule
from mixarray.io.atomic import PathLike, check_writable, local_twin
from mixarray.io.overwriting import writing_to
from mixarray.io.read.dataset_sources import as_tables, opened
from mixarray.io.read.formats.table_source import FileOptions
from mixarray.io.read.layouts.column_roles import LayoutArguments
from mixarray.io.read.out_of_core import arranged_on_disk
from mixarray.io.read.reader import FileArguments, read_members
from mixarray.io.read.sources import Sources, members_of
from mixarray.io.read.table_reader import TableReader, describe
from mixarray.io.store.dask_chunks import Chunks, chunk_sizes, chunked
from mixarray.io.store.saving import check_destination, save
from mixarray.io.urls import located


def convert(
    source: Sources,
    path: PathLike,
    *,
    implicate: str | None = None,
    nest: str | None = None,
    unit: str | Sequence[str] | None = None,
    year: str | None = None,
    wide: Mapping[str, str] | None = None,
    columns: Iterable[str] | None = None,
    pieces: bool | None = None,
    leave_out: int | str | None = None,
    rule: RuleName | None = None,
    chunks: Chunks = None,
    compress: bool | None = None,
    **file_options: Unpack[FileArguments],
) -> str:
    """Write what `read` would give to a netCDF file or Zarr store.

    Text, Parquet, Stata, SAS and SPSS files are
    streamed through scratch files beside `path`, so their rows may come in any order and memory
    holds only the ids and a few batches. R files and workbooks are read whole.

    Args:
        source: What to read. This and the arguments not listed here are those of `read`.
        path: The netCDF file to write, or a Zarr store if it ends in `.zarr`. It may be a URL.
        chunks: How much is written at a time; "auto" by default.
        compress: As in `save`.

    Returns:
        The line that says how the source was understood, as in `attrs["layout"]`.

    >>> import mixarray as mx, pandas as pd
    >>> frame = pd.DataFrame({".imp": [1, 1, 2, 2], ".id": [1, 2, 1, 2], "x": [5.0, 6.1, 5.0, 6.4]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mx.convert(frame, f"{folder}/data.nc", rule="missing")
    'mice long: 2 implicates × 2 units, joined on .id'
    """
    asked = LayoutArguments(
        implicate, nest, unit, year, wide, columns, (), pieces, leave_out, stated_rule({}, rule)
    )
    options = FileOptions.named(file_options)
    chunks = chunks or "auto"
    path = located(path, options.storage_options)
    target = check_writable(path, folder=check_destination(path))
    with writing_to([path]), ExitStack() as cleanup:
        members = members_of(source, options, cleanup, pieces is not None)
        members = list(as_tables(opened(members, asked, chunks), asked))
        if all(member.is_table for member in members):
            # Beside the output there is room for the data, and the system's folder may be memory.
            beside = local_twin(target).parent
            scratch = tempfile.TemporaryDirectory(prefix=".converting-", dir=beside)
            data = arranged_on_disk(
                TableReader(members, asked, options), Path(cleanup.enter_context(scratch))
            )
            data = chunked(data, chunk_sizes(data, chunks))
            cleanup.enter_context(dask.config.set(scheduler="threads"))
        else:
            data = read_members(members, asked, options, chunks)
        save(data if rule is None else data.assign_attrs(rule=rule), path, compress=compress)
    return str(data.attrs.get("layout") or describe(data, "arrays"))
