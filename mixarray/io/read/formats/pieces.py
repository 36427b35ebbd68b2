"""One table in many files, as Dask, DuckDB, Spark and Arrow write it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from mixarray.core.errors import MixarrayError
from mixarray.core.names import find_name
from mixarray.io.read.formats.file_columns import (
    FileColumn,
    FileTable,
    coded_text,
    joined,
    row_count,
)
from mixarray.io.read.formats.file_names import are_partitioned, named_as_pieces, partitions
from mixarray.io.read.formats.table_source import FileOptions, RowSpan, TableSource


class PartitionSource(TableSource):
    """A file in hive folders. `constants` has one row, with the values that their names hold."""

    def __init__(self, file: TableSource, constants: Mapping[str, FileColumn]) -> None:
        self.file, self.name = file, file.name
        self.constants = {n: c for n, c in constants.items() if not find_name(n, file.names)}
        self.names = [*file.names, *self.constants]

    def read(self, names: Sequence[str]) -> FileTable:
        return self._completed(self.file.read(self._stored(names)), names)

    def batches(self, names: Sequence[str]) -> Iterator[tuple[FileTable, float]]:
        for table, share in self.file.batches(self._stored(names)):
            yield (self._completed(table, names) if table else table), share

    def spans(self, lazy: bool = False) -> list[RowSpan] | None:
        spans = self.file.spans(lazy)
        return spans and [_PartitionSpan(span, self.constants, span.count) for span in spans]

    def specimens(self, name: str) -> list[FileColumn]:
        return [self.constants[name]] if name in self.constants else self.file.specimens(name)

    def _stored(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.constants] or self.file.names[:1]

    def _completed(self, table: FileTable, names: Sequence[str]) -> FileTable:
        rows = np.zeros(row_count(table), np.intp)
        return {n: self.constants[n].take(rows) if n in self.constants else table[n] for n in names}


@dataclass(frozen=True, eq=False)
class _PartitionSpan(RowSpan):
    span: RowSpan
    constants: Mapping[str, FileColumn]
    count: int

    def table(self, names: Sequence[str], rows: range | None = None) -> FileTable:
        stored = [name for name in names if name not in self.constants]
        table = self.span.table(stored, rows) if stored else {}
        first = np.zeros(self.count if rows is None else len(rows), int)
        return {n: table[n] if n in table else self.constants[n].take(first) for n in names}

    def parts(self, name: str) -> Iterator[FileColumn]:
        return super().parts(name) if name in self.constants else self.span.parts(name)

    def text(self, name: str) -> pa.ChunkedArray | None:
        return None if name in self.constants else self.span.text(name)

    def has_same_bytes(self, name: str, other: RowSpan) -> bool:
        if not isinstance(other, _PartitionSpan) or name in self.constants:
            return False
        return self.span.has_same_bytes(name, other.span)

    def holds(self, name: str, values: np.ndarray) -> bool:
        return name not in self.constants and self.span.holds(name, values)

    def is_constant(self, name: str) -> bool:
        return name in self.constants or self.span.is_constant(name)


class JoinedSource(TableSource):
    """The files of one folder, end to end."""

    def __init__(self, files: Sequence[TableSource], name: str) -> None:
        self.files, self.name, self.names = files, name, files[0].names
        for file in files:
            if set(file.names) != set(self.names):
                raise MixarrayError(
                    f"{files[0].name} and {file.name} have different columns, so they are not "
                    "pieces of one table. Write the table again, to an empty folder."
                )

    def read(self, names: Sequence[str]) -> FileTable:
        tables, places = [f.read(names) for f in self.files], [f.name for f in self.files]
        return {name: joined(name, [table[name] for table in tables], places) for name in names}

    def batches(self, names: Sequence[str]) -> Iterator[tuple[FileTable, float]]:
        for file in self.files:
            for table, share in file.batches(names):
                yield table, share / len(self.files)

    def spans(self, lazy: bool = False) -> list[RowSpan] | None:
        each = [file.spans(lazy) for file in self.files]
        return None if None in each else [span for spans in each for span in spans or ()]

    def specimens(self, name: str) -> list[FileColumn]:
        return [column for file in self.files for column in file.specimens(name)]


def assembled(files: Sequence[TableSource], options: FileOptions) -> list[TableSource] | None:
    """The files with their hive columns, or a table for each folder if they lie in several.

    It returns None if they are not named as pieces.
    """
    names = [file.name for file in files]
    if are_partitioned(names):
        values = pd.DataFrame([partitions(name)[1] for name in names], dtype=object)
        columns = {name: _typed(values[name], options.is_text(name)) for name in values}
        files = [
            PartitionSource(file, {name: column.take([row]) for name, column in columns.items()})
            for row, file in enumerate(files)
        ]
    elif not named_as_pieces(names):
        return None
    folders: dict[str, list[TableSource]] = {}
    for file in files:
        folders.setdefault(partitions(file.name)[0], []).append(file)
    if len(folders) == 1:
        return list(files)
    return [JoinedSource(each, folder) for folder, each in folders.items()]


def _typed(words: pd.Series, is_text: bool) -> FileColumn:
    """Numbers if all are, unless a leading zero or their length marks them as codes."""
    numbers = pd.to_numeric(words, errors="coerce")
    are_codes = any(pd.Series(words.dropna(), dtype=str).str.match(r"0\d|\d{16}"))
    if is_text or are_codes or numbers.count() < words.count():
        return coded_text(np.arange(len(words), dtype=np.int32), words.where(words.notna(), None))
    return FileColumn(numbers.to_numpy())
