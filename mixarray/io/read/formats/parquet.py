"""Parquet files, which can be read a few row groups at a time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mixarray.execution.threads import thread_map
from mixarray.io.file_stamps import FileStamp, stamp_of
from mixarray.io.read.formats.file_columns import (
    FileColumn,
    FileTable,
    extremes,
    from_arrow,
    from_coded_arrow,
    in_type_of,
    is_arrow_text,
)
from mixarray.io.read.formats.table_source import (
    BATCH_VALUES,
    RowSpan,
    TableSource,
    clean_names,
    damaged,
)
from mixarray.io.urls import Location, Url

_UNNAMED_INDEXES = ("__index_level_", "__null_dask_index__")
# Small row groups are read together, and a lazy array reads huge ones in parts.
_LEAST_SPAN_ROWS, _MOST_LAZY_SPAN_ROWS = 1 << 18, 1 << 22
_ROWS_DECODED_AT_ONCE = 1 << 18
_BYTES_COMPARED_AT_ONCE = 1 << 18
# Writers use a dictionary for the first megabyte, which only Arrow can compare.
_MOSTLY_DICTIONARY_BYTES = 3 << 20


@contextmanager
def _opened(
    path: Location,
    name: str,
    footer: pq.FileMetaData | None,
    streaming: bool = False,
    coded: Sequence[str] = (),
) -> Iterator[pq.ParquetFile]:
    """The columns in `coded` are read as codes into their distinct values."""
    is_remote = isinstance(path, Url)
    buffer = (1 << 22 if is_remote else 1 << 17) if streaming else 0
    with ExitStack() as stack:
        file = stack.enter_context(path.open()) if isinstance(path, Url) else path
        try:
            # Spark's timestamps may lie outside the range of nanoseconds.
            yield stack.enter_context(
                pq.ParquetFile(
                    file,
                    metadata=footer,
                    coerce_int96_timestamp_unit="us",
                    read_dictionary=list(coded),
                    buffer_size=buffer,
                    pre_buffer=False,
                )
            )
        except (pa.ArrowException, OSError) as error:
            reason = path.redacted(error) if isinstance(path, Url) else error
            raise damaged(name, "Parquet", reason) from None


@lru_cache(maxsize=64)
def _footer(stamp: FileStamp) -> pq.FileMetaData:
    """Parsed once by each Dask worker, since that of a wide file takes long."""
    with _opened(stamp.file, stamp.name, None) as file:
        return file.metadata


class ParquetSource(TableSource):
    def __init__(self, path: Location, name: str, is_copy: bool = False) -> None:
        """A copy, unpacked or downloaded, lasts only until the call that reads it ends."""
        self.path, self.name, self.is_copy = path, name, is_copy
        self.stamp: FileStamp | None = None
        with _opened(path, name, None) as file:
            self.footer, self.schema = file.metadata, file.schema_arrow
        stored = [each for each in self.schema.names if not each.startswith(_UNNAMED_INDEXES)]
        self.names = clean_names(stored, name)
        self.stored = dict(zip(self.names, stored, strict=True))
        self.rows = self.footer.num_rows
        self.coded = {name for name in self.names if self._is_coded_text(name)}

    def _is_coded_text(self, name: str) -> bool:
        """Whether the file has codes for the text, which written out takes over 4 bytes a row."""
        if not (self.rows and is_arrow_text(self.type_of(name))):
            return False
        chunks = self.chunks(name, range(1))
        return any(chunk.total_uncompressed_size < 4 * chunk.num_values for chunk in chunks)

    def type_of(self, name: str) -> pa.DataType:
        return self.schema.field(self.stored[name]).type

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"footer": None, "schema": None}

    @contextmanager
    def opened(self, names: Sequence[str], streaming: bool = False) -> Iterator[pq.ParquetFile]:
        footer, coded = self.footer, [self.stored[name] for name in names if name in self.coded]
        if self.stamp is not None:
            self.stamp.check()
            footer = footer or _footer(self.stamp)
        with _opened(self.path, self.name, footer, streaming, coded) as file:
            yield file

    def read(self, names: Sequence[str]) -> FileTable:
        spans = self._spans(lazy=False)
        numbers = {name: self._empty_numbers(name) for name in names if len(spans) > 1}
        filled = {name: values for name, values in numbers.items() if values is not None}
        starts = np.cumsum([0, *(span.count for span in spans)])

        # Each row group goes to its place while it is in the cache, and Arrow's memory is reused.
        def fill(task: tuple[str, int]) -> None:
            name, number = task
            at, model = starts[number], FileColumn(filled[name])
            for part in spans[number].parts(name):
                filled[name][at : at + len(part.values)] = in_type_of(part, model).values
                at += len(part.values)

        thread_map(fill, [(name, number) for name in filled for number in range(len(spans))])
        table = {name: FileColumn(values) for name, values in filled.items()}
        if others := [name for name in names if name not in filled]:
            with self.opened(others) as file:
                table |= self.converted(file.read([self.stored[name] for name in others]), others)
        return {name: table[name] for name in names}

    def batches(self, names: Sequence[str]) -> Iterator[tuple[FileTable, float]]:
        stored = [self.stored[name] for name in names]
        with self.opened(names, streaming=True) as file:
            for batch in file.iter_batches(max(1, BATCH_VALUES // len(names)), columns=stored):
                yield self.converted(pa.table(batch), names), len(batch) / self.rows

    def converted(self, table: pa.Table, names: Sequence[str]) -> FileTable:
        def column(name: str) -> FileColumn:
            array = table[self.stored[name]]
            return from_coded_arrow(array) if name in self.coded else from_arrow(name, array)

        return dict(zip(names, thread_map(column, names), strict=True))

    def spans(self, lazy: bool = False) -> list[RowSpan] | None:
        return None if self.is_copy else self._spans(lazy)

    def _spans(self, lazy: bool) -> list[RowSpan]:
        if lazy and self.stamp is None:
            # A table may have thousands of files, so only small ones are compared in full.
            self.stamp = stamp_of(self.path, self.name, 4 << 20)
            self.path = self.stamp.file
        spans: list[RowSpan] = []
        first, rows = 0, 0
        for group in range(count := self.footer.num_row_groups):
            rows += self.footer.row_group(group).num_rows
            if rows >= _LEAST_SPAN_ROWS or (rows and group == count - 1):
                step = _MOST_LAZY_SPAN_ROWS if lazy else rows
                spans += [
                    _RowGroups(self, range(first, group + 1), rows, skip, min(step, rows - skip))
                    for skip in range(0, rows, step)
                ]
                first, rows = group + 1, 0
        return spans

    def specimens(self, name: str) -> list[FileColumn]:
        kind = self.type_of(name)
        told: Sequence[object] | None
        if pa.types.is_floating(kind):
            told = [0.0] if kind != pa.float16() else None
        elif is_arrow_text(kind):
            told = ["text"]
        elif pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_null(kind):
            told = [None]
        else:
            told = self.ends(name)
        if told is None:
            return thread_map(lambda span: extremes(span.column(name)), self._spans(lazy=True))
        return [from_arrow(name, pa.chunked_array([told], kind))]

    def chunks(self, name: str, groups: range) -> list[pq.ColumnChunkMetaData]:
        """What the footer says of a column in these row groups."""
        # A column of records counts as several there, which hides the places of the others.
        if self.footer.num_columns != len(self.schema):
            return []
        place = self.schema.get_field_index(self.stored[name])
        return [self.footer.row_group(group).column(place) for group in groups]

    def ends(self, name: str, groups: range | None = None) -> list[int | None] | None:
        """The least and greatest of whole numbers, and None for gaps, if the footer has them."""
        kind = self.type_of(name)
        if not (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
            return None
        chunks = self.chunks(name, groups or range(self.footer.num_row_groups))
        ends, gaps = [], 0
        for chunk in chunks:
            told = chunk.statistics
            if told is None or not told.has_null_count:
                return None
            if not told.has_min_max and told.null_count < chunk.num_values:
                return None
            ends += [told.min, told.max] if told.has_min_max else []
            gaps += told.null_count
        return [*([min(ends), max(ends)] if ends else []), *([None] if gaps else [])] or None

    def _empty_numbers(self, name: str) -> np.ndarray | None:
        """Room for a column of numbers whose type the footer settles."""
        kind = self.type_of(name)
        if kind not in (pa.float32(), pa.float64()) and self.ends(name) is None:
            return None
        (specimen,) = self.specimens(name)
        return np.empty(self.rows, specimen.values.dtype) if specimen.levels is None else None


@dataclass(frozen=True, eq=False)
class _RowGroups(RowSpan):
    """Of the `total` rows of some row groups, the `count` that follow the first `skip`."""

    source: ParquetSource
    groups: range
    total: int
    skip: int
    count: int

    def table(self, names: Sequence[str], rows: range | None = None) -> FileTable:
        return self.source.converted(self._arrow(names, rows), names)

    def text(self, name: str) -> pa.ChunkedArray | None:
        is_text = is_arrow_text(self.source.type_of(name))
        return self._arrow([name], None)[0].cast(pa.large_string()) if is_text else None

    def _arrow(self, names: Sequence[str], rows: range | None) -> pa.Table:
        rows = range(self.count) if rows is None else rows
        start, stop = self.skip + rows.start, self.skip + rows.stop
        if stop - start == self.total:
            stored = [self.source.stored[name] for name in names]
            with self.source.opened(names) as file:
                return file.read_row_groups(self.groups, stored, use_threads=False).select(stored)
        parts, at = [], 0
        for part in self._decoded(names, self.groups, min(_ROWS_DECODED_AT_ONCE, stop)):
            if at + len(part) > start:
                parts.append(part[max(start - at, 0) : stop - at])
            if (at := at + len(part)) >= stop:
                break
        return pa.concat_tables(parts)

    def _decoded(
        self, names: Sequence[str], groups: Sequence[int], size: int
    ) -> Iterator[pa.Table]:
        stored = [self.source.stored[name] for name in names]
        with self.source.opened(names, streaming=True) as file:
            for batch in file.iter_batches(size, groups, stored, use_threads=False):
                yield pa.Table.from_batches([batch]).select(stored)

    def parts(self, name: str) -> Iterator[FileColumn]:
        if self.count < self.total:
            yield self.column(name)
            return
        for part in self._decoded([name], self.groups, _ROWS_DECODED_AT_ONCE):
            yield self.source.converted(part, [name])[name]

    def is_constant(self, name: str) -> bool:
        ends = self.source.ends(name, self.groups)
        return ends is not None and len(set(ends)) == 1

    def has_same_bytes(self, name: str, other: RowSpan) -> bool:
        """Implicates that were written one by one hold the very same bytes where they agree."""
        if not isinstance(other, _RowGroups):
            return False
        ours, theirs = self._local_chunks(name), other._local_chunks(name)
        if not ours or not theirs or self._form(name, ours) != other._form(name, theirs):
            return False
        return all(
            self._bytes(chunk, at) == other._bytes(twin, at)
            for chunk, twin in zip(ours, theirs, strict=True)
            for at in range(0, chunk.total_compressed_size, _BYTES_COMPARED_AT_ONCE)
        )

    def holds(self, name: str, values: np.ndarray) -> bool:
        from mixarray.io.read.formats.parquet_pages import rows_left_to_check

        chunks, kind = self._local_chunks(name), self.source.type_of(name)
        if kind not in (pa.int32(), pa.int64()) or values.dtype != kind.to_pandas_dtype():
            return False
        if not chunks or any(chunk.compression != "SNAPPY" for chunk in chunks):
            return False
        size = sum(chunk.total_uncompressed_size for chunk in chunks) / len(chunks)
        if chunks[0].has_dictionary_page and size < _MOSTLY_DICTIONARY_BYTES:
            return False
        nullable = self.source.schema.field(self.source.stored[name]).nullable
        parts = np.split(values, np.cumsum([chunk.num_values for chunk in chunks])[:-1])
        for group, chunk, own in zip(self.groups, chunks, parts, strict=True):
            if left := rows_left_to_check(self._bytes(chunk), own, nullable):
                first = next(self._decoded([name], [group], left))[0]
                if not first.equals(pa.chunked_array([own[:left]])):
                    return False
        return True

    def _local_chunks(self, name: str) -> list[pq.ColumnChunkMetaData]:
        """The column in these row groups, if its bytes are at hand and all belong to this span."""
        is_at_hand = name in self.source.stored and not isinstance(self.source.path, Url)
        is_whole = self.count == self.total
        return self.source.chunks(name, self.groups) if is_at_hand and is_whole else []

    def _form(self, name: str, chunks: list[pq.ColumnChunkMetaData]) -> list[object]:
        """All that gives the column's bytes their meaning."""
        source = self.source
        place = source.schema.get_field_index(source.stored[name])
        sizes = [(c.compression, c.num_values, c.total_compressed_size) for c in chunks]
        return [source.schema.field(place), source.footer.schema.column(place), *sizes]

    def _bytes(self, chunk: pq.ColumnChunkMetaData, at: int | None = None) -> bytes:
        """The chunk as it is stored, or a part of it that starts `at` a byte."""
        size = chunk.total_compressed_size
        with open(self.source.path, "rb") as file:
            file.seek((chunk.dictionary_page_offset or chunk.data_page_offset) + (at or 0))
            return file.read(size if at is None else min(_BYTES_COMPARED_AT_ONCE, size - at))
