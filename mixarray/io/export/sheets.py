"""CSV, Parquet and Excel: every digit, with the rule and the flags in columns of their own."""

import gzip
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from mixarray.core.errors import MixarrayError, listing, require
from mixarray.execution.progress import progress
from mixarray.io.export.labels import as_text, label_text, unused
from mixarray.io.export.notes import facts, footnotes, heading
from mixarray.io.export.report import Result, datasets_of
from mixarray.io.export.result_table import ResultTable, tables_of

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS = 1_048_575, 16_384, 32_767
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


@dataclass
class DataFile:
    """What the data file of a result holds."""

    heading: str
    tables: list[ResultTable]
    footnotes: list[str]
    history: str


def data_file(result: Result, cross: Sequence[str], show: Sequence[str]) -> DataFile:
    parts = datasets_of(result)
    tables, notes = [], []
    for path, data in parts.items():
        wanted = [name for name in show if name in data.data_vars]
        own = tables_of(data, cross, wanted, brief=False) if wanted or not show else []
        for table in own:
            table.title = path if len(parts) > 1 else ""
        tables += own
        notes += footnotes(data)
    if cross and not any(table.cross for table in tables):
        raise MixarrayError(f"No table lies along {listing(cross)}. Cross by a label of its rows.")
    first = next(iter(parts.values()), xr.Dataset())
    return DataFile(heading(first), tables, notes, str(first.attrs.get("history", "")))


def frames(table: ResultTable) -> Iterator[pd.DataFrame]:
    for frame in [_wide(table)] if table.cross else table.tidy():
        frame = frame.rename(columns=str)
        yield frame.assign(**{unused(name, frame): v for name, v in facts(table.data).items()})


def _wide(table: ResultTable) -> pd.DataFrame:
    labels, groups = table.crossed()
    columns = dict(labels.items())
    for label, values in groups:
        for name, column in values.items():
            plain = table.variables == [name]
            columns[unused(label if plain else f"{label} {name}", columns)] = column
    return pd.DataFrame(columns)


def joined_frames(contents: DataFile) -> Iterator[pd.DataFrame]:
    """The rows for a file that holds one table. Several are stacked, with all their columns."""
    if len(contents.tables) == 1:
        yield from frames(contents.tables[0])
        return
    parts = [
        frame.assign(**({unused("group", frame): table.title} if table.title else {}))
        for table in contents.tables
        for frame in frames(table)
    ]
    joined = pd.concat(parts, ignore_index=True)
    keys = [str(key) for table in contents.tables for key in table.keys if str(key) in joined]
    last = [name for name in facts(contents.tables[0].data) if name in joined and name not in keys]
    joined = joined[list(dict.fromkeys([*keys, *joined.columns.drop(last), *last]))]
    for name in joined.columns[joined.dtypes == np.dtype(object)]:
        joined[name] = as_text(joined[name].to_numpy())
    yield joined


def _arrow(column: pd.Series) -> pa.Array:
    is_text = column.dtype == np.dtype(object) or isinstance(column.dtype, pd.StringDtype)
    return pa.array(column, pa.large_string() if is_text else None, from_pandas=True)


def write_csv(
    parts: Iterable[pd.DataFrame], path: Path, suffix: str, missing: str = "", guard: bool = True
) -> None:
    """With `guard`, text that a spreadsheet would run as a formula gets a leading apostrophe.

    Where a gap is a word, all text is quoted as R does, so that a reader can tell NA from "NA".
    """
    separator = "\t" if suffix == ".tsv" else ","
    with open(path, "wb") as plain, _packed(plain, suffix) as file:
        for number, frame in enumerate(parts):
            if number == 0:
                header = csv_line(pd.Series(frame.columns, dtype=object), suffix, missing, guard)
                file.write(f"{header}\n".encode())
            if len(frame):
                cells = [_csv_cells(column, missing, guard) for _, column in frame.items()]
                lines = _join(_join(*cells, separator), "", "\n")
                size = pc.sum(pc.binary_length(lines)).as_py()
                file.write(lines.buffers()[2][:size])


def csv_line(cells: pd.Series, suffix: str, missing: str = "", guard: bool = True) -> str:
    return ("\t" if suffix == ".tsv" else ",").join(_csv_cells(cells, missing, guard).to_pylist())


def _packed(file: BinaryIO, suffix: str) -> BinaryIO | gzip.GzipFile:
    """The header holds no name, which would be the draft's, and no time, so equal tables match."""
    return gzip.GzipFile("", "wb", 4, file, mtime=0) if suffix.endswith(".gz") else file


def _join(*parts: pa.Array | str) -> pa.Array:
    """Join texts row by row, with the last argument between them."""
    texts = [pa.scalar(p, pa.large_string()) if isinstance(p, str) else p for p in parts]
    return pc.binary_join_element_wise(*texts)


def _csv_cells(column: pd.Series, missing: str, guard: bool) -> pa.Array:
    if column.dtype.kind in "biuf":
        values = _arrow(column)
        if column.dtype == np.float32:  # Its shortest digits would read back as another double.
            values = values.cast(pa.float64())
        cells = values.cast(pa.large_string())
        return (pc.utf8_upper(cells) if column.dtype.kind == "b" else cells).fill_null(missing)
    codes, distinct = pd.factorize(column)
    texts = pa.array([label_text(value) for value in distinct], pa.large_string())
    if guard:
        formula = pc.match_substring_regex(texts, _FORMULA)
        formula = pc.and_not(formula, pc.match_substring_regex(texts, _NUMBER))
        texts = pc.if_else(formula, _join("'", texts, ""), texts)
    quoted = _join('"', pc.replace_substring(texts, '"', '""'), '"', "")
    needs_quotes = "" if missing else r'[",;\t\r\n]|^\s|\s$|^NA$'
    texts = pc.if_else(pc.match_substring_regex(texts, needs_quotes), quoted, texts)
    return texts.take(pa.array(codes, mask=codes < 0)).fill_null(missing)


def write_parquet(parts: Iterable[pd.DataFrame], path: Path, metadata: dict[str, str]) -> None:
    import pyarrow.parquet as pq

    tables = (
        pa.table({name: _arrow(column) for name, column in frame.items()}, metadata=metadata)
        for frame in parts
    )
    first = next(tables)
    with open(path, "wb") as file, pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table.cast(first.schema))


@contextmanager
def excel_workbook(path: Path) -> Iterator[Any]:
    xlsxwriter = require("xlsxwriter", "Writing an Excel file")
    try:
        with xlsxwriter.Workbook(str(path)) as book:
            yield book
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None


def write_excel(contents: DataFile, path: Path) -> None:
    for table in contents.tables:
        if not table.cross:
            check_fits(table.size, 0)
    with (
        excel_workbook(path) as book,
        progress("Writing cells", sum(table.size for table in contents.tables)) as advance,
    ):
        for number, table in enumerate(contents.tables, 1):
            name = "Table" if len(contents.tables) == 1 else f"Table {number}"
            _fill_sheet(book, book.add_worksheet(name), table, advance)
        sheet = book.add_worksheet("Notes")
        sheet.set_column(0, 0, 110)
        titles = [f"Table {at}: {t.title}" for at, t in enumerate(contents.tables, 1) if t.title]
        lines = [contents.heading, *titles, *contents.footnotes, *contents.history.splitlines()]
        for row, line in enumerate(filter(None, lines)):
            write_text(sheet, row, 0, line[:_EXCEL_CHARACTERS])


def check_fits(rows: int, columns: int) -> None:
    if rows > _EXCEL_ROWS or columns > _EXCEL_COLUMNS:
        raise MixarrayError(
            f"An Excel sheet holds {_EXCEL_ROWS:,} rows and {_EXCEL_COLUMNS:,} columns, and this "
            "table has more. Write .parquet or .csv, or select fewer cells."
        )


def _fill_sheet(
    book: Any, sheet: Any, table: ResultTable, advance: Callable[[float], object]
) -> None:
    bold = book.add_format({"bold": True, "bottom": 1})
    # As text, a label stays text when someone edits its cell.
    text = book.add_format({"num_format": "@"})
    start = 1
    for frame in frames(table):
        check_fits(start - 1 + len(frame), frame.shape[1])
        for place, (name, column) in enumerate(frame.items()):
            if start == 1:
                write_text(sheet, 0, place, str(name), bold)
                sample = [] if column.dtype.kind == "f" else column.head(1000).map(label_text)
                longest = max(10, len(str(name)), *map(len, sample))
                sheet.set_column(place, place, min(longest + 2, 50))
            numeric = column.dtype.kind in "iuf"
            for row, value in enumerate(column.tolist(), start):
                # Excel keeps 15 digits, too few for a long id.
                if numeric and abs(value) < (1e15 if isinstance(value, int) else math.inf):
                    sheet.write_number(row, place, value)
                elif label := label_text(value):
                    write_text(sheet, row, place, label, text)
        start += len(frame)
        advance(len(frame))
    sheet.freeze_panes(1, len(table.keys) - len(table.cross))


def write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    if len(text) > _EXCEL_CHARACTERS:
        raise MixarrayError(f"The text {text[:30]!r}... is too long for Excel. Write .csv.")
    if re.fullmatch("<r>.*</r>", text, re.DOTALL):  # XlsxWriter would pass this on as XML.
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)
