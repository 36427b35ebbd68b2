"""Implicates from Parquet files, whose rows are read where they lie if their order allows it."""

from contextlib import suppress

import xarray as xr

from mixarray.core.dims import YEAR
from mixarray.core.errors import warn
from mixarray.io.read.ordered_rows import OrderedRows, is_stacked
from mixarray.io.read.out_of_core import arranged_in_scratch
from mixarray.io.read.row_index import NotInOrder
from mixarray.io.read.table_reader import TableReader
from mixarray.io.store.dask_chunks import Chunks, asks_for_dask, chunk_sizes, chunked

# Without chunks=, the files stay on disk if the columns that are wanted would take more than this.
MOST_EAGER_BYTES = 2**30
# Opening a file takes time for each of its columns, so short and wide ones are read in one go.
_LEAST_ROWS_PER_COLUMN = 500


def read_parquet(tables: TableReader, chunks: Chunks) -> xr.Dataset:
    counts = [span.count for source in tables.sources for span in source.spans() or ()]
    is_large = 8 * sum(counts) * len(tables.roles.needed) > MOST_EAGER_BYTES
    with suppress(NotInOrder):
        if asks_for_dask(chunks) or (is_large and chunks is None):
            return OrderedRows(tables, lazy=True).lazy("auto" if chunks is None else chunks)
        is_one = len(tables.members) == 1 and not tables.members[0].labels
        is_long = max(counts, default=0) >= _LEAST_ROWS_PER_COLUMN * len(tables.names)
        if is_long and (is_one or is_stacked(tables)) and YEAR not in tables.roles.keys:
            return OrderedRows(tables, lazy=False).in_memory()
    if not asks_for_dask(chunks):
        return tables.read()
    data = arranged_in_scratch(tables) if is_large else tables.read()
    sizes = chunk_sizes(data, chunks)
    place = "scratch files, which only this machine can see" if is_large else "memory"
    warn(
        f"{tables.place} cannot be read lazily, since it does not list the same units in the same "
        f"order in each implicate and year. Its rows were sorted into {place}. mx.convert "
        "(mixarray convert) sorts them once, into a file that is read lazily."
    )
    return chunked(data, sizes)
