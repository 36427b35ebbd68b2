"""What every format offers: the names of its columns, and those columns on request."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from mixarray.core.arguments import as_list, check_choice, check_count
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.io.read.formats.file_columns import FileColumn, FileTable, from_series
from mixarray.io.urls import PathLike, StorageOptions

# About this many values are in memory at once when a file is streamed.
BATCH_VALUES = 2_000_000
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}

DecimalMark = Literal[".", ","]
DateOrder = Literal["dmy", "mdy"]
# The positions of each field, or a file that lists them.
FixedWidth = Mapping[str, Sequence[int] | str | int] | PathLike


@dataclass
class FileOptions:
    """What the user says about a file, where the file itself cannot. See `read`."""

    missing: object = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    dates: DateOrder | None = None
    names: Sequence[str] | None = None
    skip: int | None = None
    text: Sequence[str] = ()
    member: str | None = None
    fixed_width: FixedWidth | None = None
    storage_options: StorageOptions = field(default=None, repr=False)

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> "FileOptions":
        known = [each.name for each in fields(cls)]
        for name in options.keys() - set(known):
            raise unknown("option", name, known)
        return cls(**options)

    def __post_init__(self) -> None:
        if isinstance(self.names, str):
            self.names = self.names.replace(",", " ").split()
        self.text = as_list(self.text)
        check_choice("decimal", self.decimal, DecimalMark | None)
        check_choice("dates", self.dates, DateOrder | None)
        if self.skip is not None:
            check_count("skip", self.skip, least=0)
        if self.delimiter is not None:
            self.delimiter = _delimiter(self.delimiter)
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.fixed_width is not None and (self.names or self.delimiter):
            raise MixarrayError(
                "fixed_width names and places the fields. Leave out names and delimiter."
            )
        if not isinstance(self.member, str | None):
            raise MixarrayError(f"member must be a name or a pattern, not {self.member!r}.")

    def missing_codes(self, name: str) -> list[object]:
        """The codes that mean a missing value in a column."""
        if not isinstance(self.missing, Mapping):
            return as_list(self.missing)
        keys = [key for key in self.missing if key == "*" or same_name(key, name)]
        return [code for key in keys for code in as_list(self.missing[key])]

    def is_text(self, name: str) -> bool:
        return any(same_name(each, name) for each in self.text)


def _delimiter(given: str) -> str:
    delimiter = _DELIMITERS.get(str(given), str(given))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise MixarrayError(f"delimiter cannot be {given!r}. Give one character, 'tab' or 'space'.")
    return delimiter


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError):
        raise MixarrayError(
            f"There is no encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1250'."
        ) from None


class RowSpan(ABC):
    """`count` adjacent rows that can be read by themselves, in this process or by a Dask worker."""

    count: int

    @abstractmethod
    def table(self, names: Sequence[str], rows: range | None = None) -> FileTable:
        """The columns in all these rows, or in adjacent `rows` of them."""

    def column(self, name: str, rows: range | None = None) -> FileColumn:
        return self.table([name], rows)[name]

    def parts(self, name: str) -> Iterator[FileColumn]:
        """The column in pieces that fit in the processor's cache, where that is faster."""
        yield self.column(name)

    def text(self, name: str) -> pa.ChunkedArray | None:
        """The column as Arrow holds it, if it is plain text."""
        return None

    def has_same_bytes(self, name: str, other: "RowSpan") -> bool:
        """Whether the other is known, without decoding either, to hold the same values."""
        return False

    def holds(self, name: str, values: np.ndarray) -> bool:
        """Whether the column is known, faster than by reading it, to hold just these values."""
        return False

    def is_constant(self, name: str) -> bool:
        """Whether the column is known, without reading it, to hold one value."""
        return False


class TableSource(ABC):
    """One table. `name` is what messages call it."""

    name: str
    names: list[str]
    is_given = False
    """Whether the user handed it over in memory, and not as a file."""

    @abstractmethod
    def read(self, names: Sequence[str]) -> FileTable:
        """These columns, whole."""

    def batches(self, names: Sequence[str]) -> Iterator[tuple[FileTable, float]]:
        """The rows in pieces, each with the share of the whole job that it stands for.

        A piece without columns only reports progress.
        """
        yield self.read(names), 1.0

    def spans(self, lazy: bool = False) -> list[RowSpan] | None:
        """All the rows, if the format can read any of them directly. `lazy` ones are read later."""
        return None

    def specimens(self, name: str) -> list[FileColumn]:
        """A few values that, joined, have the type and attributes of the whole column."""
        return [self.read([name])[name]]


class FrameSource(TableSource):
    """A DataFrame. Named index levels count as columns."""

    is_given = True

    def __init__(self, frame: pd.DataFrame, name: str) -> None:
        named = [level for level in frame.index.names if level and level not in frame.columns]
        self.frame, self.name = frame.reset_index(named) if named else frame, name
        self.names = clean_names(self.frame.columns, name)

    def read(self, names: Sequence[str]) -> FileTable:
        places = {name: place for place, name in enumerate(self.names)}
        table = {name: from_series(self.frame.iloc[:, places[name]]) for name in names}
        # Read-only, so that whoever keeps the values copies them and the DataFrame stays as it is.
        return {name: replace(c, values=_read_only(c.values)) for name, c in table.items()}


def _read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


def same_name(first: object, second: object) -> bool:
    return str(first).strip().casefold() == str(second).strip().casefold()


def clean_names(names: Iterable[object], place: str) -> list[str]:
    """Names without stray spaces. A column without one is called by its number."""
    cleaned = [
        str(name).strip().strip("\0\ufeff\u200b") or f"column{number}"
        for number, name in enumerate(names, 1)
    ]
    repeated = pd.Index(cleaned)[pd.Index(cleaned).duplicated()].unique()
    if len(repeated):
        raise MixarrayError(
            f"{place} has more than one column called {listing(repeated)}. Rename or remove one."
        )
    return cleaned


def natural_order(name: object) -> list[Any]:
    """A sort key that puts imp10 after imp9."""
    pieces = re.split(r"([0-9]+)", str(name))
    return [int(piece) if odd % 2 else piece.casefold() for odd, piece in enumerate(pieces)]


def damaged(place: str, kind: str, error: Exception | str) -> MixarrayError:
    reason = str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return MixarrayError(
        f"Cannot read {place} as {kind}: it is cut short, damaged or of another format "
        f"({reason}). Copy or export it again."
    )
