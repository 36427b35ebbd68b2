"""`read`: implicates from files, DataFrames and Datasets."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import TypeAlias, TypedDict, Unpack

import pandas as pd
import xarray as xr

from mixarray.core.errors import MixarrayError, warn
from mixarray.core.provenance import Origin, origin_of, set_origin
from mixarray.core.rules import RuleName, stated_rule
from mixarray.io.read.formats.table_source import (
    DateOrder,
    DecimalMark,
    FileOptions,
    FixedWidth,
)
from mixarray.io.read.layouts.column_roles import LayoutArguments
from mixarray.io.read.missing_codes import without_codes
from mixarray.io.read.sources import Member, Sources, members_of
from mixarray.io.read.table_reader import TableReader
from mixarray.io.source_files import noting_sources, source_files
from mixarray.io.store.dask_chunks import Chunks, asks_for_dask, chunk_sizes, chunked
from mixarray.io.urls import StorageOptions

_Codes: TypeAlias = float | str | Sequence[float | str]
MissingCodes: TypeAlias = _Codes | Mapping[str, _Codes] | None


class FileArguments(TypedDict, total=False):
    """The arguments of `read` that describe a file and not its layout."""

    missing: MissingCodes
    text: str | Sequence[str]
    encoding: str | None
    delimiter: str | None
    decimal: DecimalMark | None
    dates: DateOrder | None
    names: str | Sequence[str] | None
    skip: int | None
    member: str | None
    fixed_width: FixedWidth | None
    storage_options: StorageOptions


def read(
    source: Sources,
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
    optional: Iterable[str] = (),
    missing: MissingCodes = None,
    text: str | Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    dates: DateOrder | None = None,
    names: str | Sequence[str] | None = None,
    skip: int | None = None,
    member: str | None = None,
    fixed_width: FixedWidth | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Read implicates into a Dataset over [`nest`,] `implicate`, `unit` [and `year`].

    The layouts of mice, Stata, SAS and SPSS need no arguments, and `attrs["layout"]` says in one
    line what was concluded. Whether several sources are implicates or pieces of one table, and
    whether one implicate is the original data, is decided from their names, ids, values and gaps.

    Args:
        source: A file, a folder, a glob, a URL, a DataFrame or a Dataset; a list of them; or a list
            of such lists, one per nest. A path may hold `{implicate}`, `{nest}` or `{year}`.
        implicate: The column or expression that numbers the implicates, such as "Y1 % 10".
        nest: The same for the nests of two-stage data.
        unit: The id that rows are joined on, or several columns that form it together.
        year: The column that holds the period of a panel.
        wide: Variables with a column for each implicate, nest, replicate or year, such as
            `{"math": "pv{implicate}math"}`.
        columns: Read only these. Globs and the names in `wide` work too.
        pieces: True if the sources are pieces of one table, and False if each is an implicate.
        leave_out: The number or file name of the original data, or "none" to keep everything.
        rule: The combining rule. It is never guessed.
        chunks: "auto", a number of units or sizes by dim, for Dask arrays; False for NumPy
            arrays. By default only large Parquet, netCDF and Zarr sources are lazy.
        optional: Further `columns`, read if the source has them.
        missing: Codes that mean a missing value, in all variables (`[-8, 999]`) or by variable
            (`{"income": -8}`).
        text: Columns of a text file or sheet to keep as written, even if they look like numbers.
        encoding: The encoding of text, such as "cp1250".
        delimiter: What separates the fields of a text file.
        decimal: The decimal mark, "." or ",".
        dates: "dmy" or "mdy", for dates such as 01/02/2024.
        names: The names of the columns of a file without a header.
        skip: The number of lines above the header.
        member: The sheet, the R object or the file in an archive.
        fixed_width: The first and last column of each field of fixed-width text, counted from 1,
            and any implied decimals: `{"id": (1, 6), "weight": (7, 15, 4)}`. Or a layout file.
        storage_options: For a URL, what fsspec needs to reach it, such as credentials.

    Returns:
        A Dataset in which each variable has only the dims that it varies along. One complete
        data set has only `unit`.

    >>> frame = pd.DataFrame({"imp": [1, 1, 2, 2], "id": [7, 8, 8, 7],
    ...                       "age": [30, 41, 41, 30], "income": [5.0, 6.1, 6.4, 5.0]})
    >>> data = read(frame, implicate="imp", unit="id", rule="missing")
    >>> data.age.dims, data.income.sel(unit=8).values.tolist()
    (('unit',), [6.1, 6.4])
    """
    asked = LayoutArguments(
        implicate,
        nest,
        unit,
        year,
        wide,
        columns,
        optional,
        pieces,
        leave_out,
        stated_rule({}, rule),
    )
    options = FileOptions(
        missing,
        encoding,
        delimiter,
        decimal,
        dates,
        names,
        skip,
        text,
        member,
        fixed_width,
        storage_options,
    )
    with noting_sources() as opened, ExitStack() as cleanup:
        members = members_of(source, options, cleanup, pieces is not None)
        data = read_members(members, asked, options, chunks)
    set_origin(data, Origin((*origin_of(source).sources, *source_files(opened))))
    return data if rule is None else data.assign_attrs(rule=rule)


def read_members(
    members: Sequence[Member], asked: LayoutArguments, options: FileOptions, chunks: Chunks
) -> xr.Dataset:
    """Each kind of source imports only its own reader, which a short command would feel."""
    if not all(member.is_table for member in members):
        from mixarray.io.read.dataset_reader import read_datasets
        from mixarray.io.read.dataset_sources import as_tables, opened

        members = as_tables(opened(members, asked, chunks), asked)
        if not any(member.is_table for member in members):
            return read_datasets(members, asked, options, chunks)
    if not all(member.is_table for member in members):
        raise MixarrayError(
            "The sources mix tables with Datasets or netCDF files. Give sources of one kind."
        )
    tables = TableReader(members, asked, options)
    if all(source.spans() is not None for source in tables.sources):
        from mixarray.io.read.parquet_reader import read_parquet

        data = read_parquet(tables, chunks)
    else:
        data = _chunked_whole(tables, chunks) if asks_for_dask(chunks) else tables.read()
    logging.getLogger("mixarray").info("Read %s", data.attrs["layout"])
    return data


def _chunked_whole(tables: TableReader, chunks: Chunks) -> xr.Dataset:
    data = tables.read()
    sizes = chunk_sizes(data, chunks)
    if not all(source.is_given for source in tables.sources):
        warn(
            f"{tables.place} cannot be read lazily, so it was read whole into memory and then cut "
            "into chunks. mx.convert (mixarray convert) streams it into netCDF or Zarr, which can "
            "be, as can Parquet that is not packed."
        )
    return chunked(data, sizes)


def read_frame(path: Sources, **options: Unpack[FileArguments]) -> pd.DataFrame:
    """One file as a plain pandas table, with no layout looked for."""
    settings = FileOptions.named(options)
    with ExitStack() as cleanup:
        members = members_of(path, settings, cleanup)
        if len(members) > 1 or not members[0].is_table:
            raise MixarrayError(
                f"{members[0].name} is not a single table. Give one CSV or Parquet file."
            )
        table = members[0].content.read(members[0].content.names)
    return pd.DataFrame(
        {name: without_codes(c, settings.missing_codes(name)).plain() for name, c in table.items()}
    )
