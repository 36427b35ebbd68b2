"""A flat table, as every file format hands it over."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mixarray.core.categories import (
    CATEGORIES,
    EXACT_IN_FLOAT,
    LABEL_CODES,
    LABELS,
    ORDERED,
    beyond_float,
    is_text,
    plain_values,
    value_labels,
)
from mixarray.core.errors import MixarrayError

_MOST_SHARED = 50_000


@dataclass(frozen=True)
class FileColumn:
    """Values and their attributes. Text is kept as codes into `levels`, with -1 for a gap."""

    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)
    levels: np.ndarray | None = None

    @property
    def kind(self) -> str:
        if self.levels is not None:
            return "text"
        return "dates" if self.values.dtype.kind in "mM" else "numbers"

    def take(self, rows: np.ndarray | list[Any] | slice | int) -> "FileColumn":
        return replace(self, values=self.values[rows])

    def compacted(self) -> "FileColumn":
        """The column without the levels that it does not use."""
        if self.levels is None:
            return self
        used = pd.unique(self.values[self.values >= 0])
        codes = pd.Index(used).get_indexer(self.values).astype(np.int32)
        return FileColumn(codes, self.attrs, self.levels[used])

    def gaps(self) -> np.ndarray:
        return pd.isna(self.values) if self.levels is None else self.values < 0

    @cached_property
    def has_gaps(self) -> bool:
        kind = self.values.dtype.kind
        if kind == "f" and self.values.size:
            return bool(np.isnan(self.values.min()))
        return (self.levels is not None or kind not in "biu") and bool(self.gaps().any())

    def plain(self) -> np.ndarray:
        """The values as a Dataset holds them. Equal strings are one object."""
        return self.values if self.levels is None else _with_none(self.levels)[self.values]

    def with_room_for_gaps(self) -> tuple["FileColumn", Any]:
        """The column in a type that can hold a missing value, and that value."""
        kind = self.values.dtype.kind
        if self.levels is not None:
            return self, -1
        if kind in "mM":
            return self, np.array("NaT", self.values.dtype)
        if kind in "iu" and beyond_float(self.values):
            return replace(text_column(self.values.astype(str)), attrs=self.attrs), -1
        return self if kind in "fc" else replace(self, values=self.values.astype(float)), np.nan


FileTable = dict[str, FileColumn]


def _with_none(levels: np.ndarray) -> np.ndarray:
    return np.append(levels, np.array([None]))


def text_levels(words: np.ndarray) -> np.ndarray:
    """Categories are one object in all columns and batches. For ids that would gain nothing."""
    return np.array([*map(sys.intern, words)], object) if len(words) <= _MOST_SHARED else words


def text_column(values: np.ndarray) -> FileColumn:
    if values.dtype.kind == "S":
        values = np.char.decode(values)
    codes, found = pd.factorize(values.astype(object, copy=False).ravel())
    words = [word.decode(errors="replace") if isinstance(word, bytes) else word for word in found]
    return coded_text(codes.astype(np.int32).reshape(values.shape), words)


def coded_text(codes: np.ndarray, words: Sequence[Any]) -> FileColumn:
    """Text from codes into `words`, which may repeat or be None."""
    merged, levels = pd.factorize(np.array([w if w is None else str(w) for w in words], object))
    if len(levels) < len(words):
        codes = np.append(merged, -1).astype(np.int32)[codes]
    return FileColumn(codes, {}, text_levels(levels))


def from_array(values: np.ndarray, attrs: Mapping[str, Any] | None = None) -> FileColumn:
    column = text_column(values) if is_text(values.dtype) else FileColumn(values)
    return replace(column, attrs=dict(attrs or {}))


def from_series(series: pd.Series) -> FileColumn:
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels, _ = plain_values(series.dtype.categories)
        if is_text(levels.dtype):
            column = coded_text(series.cat.codes.to_numpy(np.int32), list(levels))
            words = list(dict.fromkeys(map(str, levels)))
            return replace(column, attrs={CATEGORIES: words, ORDERED: int(series.cat.ordered)})
    elif isinstance(series.dtype, pd.StringDtype):
        codes, found = pd.factorize(series)
        return coded_text(codes.astype(np.int32), found.tolist())
    try:
        return from_array(*plain_values(series))
    except TypeError:
        raise _not_flat(series.name) from None


def is_arrow_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def from_coded_arrow(array: pa.ChunkedArray) -> FileColumn:
    """Text that Arrow holds as codes only to save room, and not because it is a category."""
    coded = array.combine_chunks()
    levels = text_levels(coded.dictionary.to_numpy(zero_copy_only=False))
    return FileColumn(coded.indices.fill_null(-1).to_numpy(), {}, levels)


def from_arrow(name: str, array: pa.ChunkedArray) -> FileColumn:
    kind = array.type
    if is_arrow_text(kind):
        return from_coded_arrow(array.dictionary_encode())
    if pa.types.is_nested(kind):
        raise _not_flat(name)
    if pa.types.is_null(kind) or pa.types.is_decimal(kind):
        numbers = array.cast(pa.float64(), safe=False)
        if beyond_float(numbers.drop_null().to_numpy()):
            return from_series(array.to_pandas())
        array = numbers
    elif pa.types.is_date(kind):
        array = array.cast(pa.timestamp("s"))
    elif pa.types.is_integer(kind) and array.null_count:
        if beyond_float(array.drop_null().to_numpy()):
            return from_arrow(name, array.cast(pa.string()))
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return from_series(array.to_pandas().rename(name))
    return FileColumn(array.to_numpy())


def _not_flat(name: object) -> MixarrayError:
    return MixarrayError(
        f"The column {name!r} holds lists or records, not single values. "
        "Leave it out with columns=."
    )


def label_attrs(labels: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes of value labels, in the order of their codes."""
    codes = sorted(labels)
    if not codes:
        return {}
    whole = all(float(code).is_integer() and abs(code) < EXACT_IN_FLOAT for code in codes)
    return {
        LABEL_CODES: [int(code) if whole else float(code) for code in codes],
        LABELS: [str(labels[code]) for code in codes],
    }


def merged_attrs(name: str, each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes of a variable that comes in several pieces."""
    merged: dict[str, Any] = {}
    labels: dict[Any, str] = {}
    for attrs in each:
        merged = {**attrs, **merged}
        for code, label in value_labels(attrs).items():
            if labels.setdefault(code, label) != label:
                raise MixarrayError(
                    f"The code {code} of {name!r} means {labels[code]!r} in one place and "
                    f"{label!r} in another. Code the variable in the same way everywhere."
                )
    if CATEGORIES in merged:
        lists = sorted((np.atleast_1d(a.get(CATEGORIES, [])).tolist() for a in each), key=len)
        merged[CATEGORIES] = list(dict.fromkeys(word for some in lists[::-1] for word in some))
        if any(CATEGORIES not in attrs for attrs in each):
            del merged[CATEGORIES]
            merged.pop(ORDERED, None)
    return merged | label_attrs(labels)


def joined(name: str, pieces: Sequence[FileColumn], places: Sequence[str]) -> FileColumn:
    """One column from its pieces, end to end. `places` says where each came from."""
    if len(pieces) == 1:
        return pieces[0]
    if len({piece.values.dtype for piece in pieces}) > 1:
        pieces = _without_rounding(pieces)
    if len({piece.kind for piece in pieces}) > 1:
        pieces = _of_one_kind(name, pieces, places)
    attrs = merged_attrs(name, [piece.attrs for piece in pieces])
    if pieces[0].levels is None:
        return FileColumn(np.concatenate([piece.values for piece in pieces]), attrs)
    each = [piece.levels for piece in pieces if piece.levels is not None]
    merged, levels = pd.factorize(np.concatenate(each))
    recodings = np.split(merged, np.cumsum([len(some) for some in each])[:-1])
    codes = [
        np.append(recoding, -1).astype(np.int32)[piece.values]
        for recoding, piece in zip(recodings, pieces, strict=True)
    ]
    return FileColumn(np.concatenate(codes), attrs, levels)


def _without_rounding(pieces: Sequence[FileColumn]) -> Sequence[FileColumn]:
    """The pieces in types whose common one neither rounds long ids nor overflows far dates."""
    kinds = {piece.values.dtype.kind for piece in pieces}
    if kinds == {"M"}:
        return [replace(p, values=p.values.astype("datetime64[us]")) for p in pieces]
    if len(kinds) > 1 and any(
        p.values.dtype.kind in "iu" and beyond_float(p.values) for p in pieces
    ):
        return [_as_digits(piece) for piece in pieces]
    return pieces


def _are_codes(levels: np.ndarray) -> bool:
    """Whether text is digits, some with leading zeros or too many, which another file may lack."""
    if not all(word.removeprefix("-").isdecimal() for word in levels):
        return False
    return any((word[0] == "0" and len(word) > 1) or len(word) > 15 for word in levels)


def _as_digits(column: FileColumn) -> FileColumn:
    if column.kind != "numbers":
        return column
    codes, numbers = pd.factorize(column.values)
    if not (numbers % 1 == 0).all():
        return column
    return coded_text(codes.astype(np.int32), [int(number) for number in numbers])


def _of_one_kind(
    name: str, pieces: Sequence[FileColumn], places: Sequence[str]
) -> list[FileColumn]:
    """The pieces, where one that is all missing takes the type of the others."""
    if any(piece.levels is not None and _are_codes(piece.levels) for piece in pieces):
        pieces = [_as_digits(piece) for piece in pieces]
    empty = [bool(piece.gaps().all()) for piece in pieces]
    filled = {p.kind: (p, at) for p, at, no in zip(pieces, places, empty, strict=True) if not no}
    if len(filled) > 1:
        (first, (_, here)), (second, (_, there)) = list(filled.items())[:2]
        raise MixarrayError(
            f"{name!r} holds {first} in {here} but {second} in {there}. "
            f"Give it one type, or read it as text with text=[{name!r}]."
        )
    model, gap = next(iter(filled.values()), (pieces[0], ""))[0].with_room_for_gaps()
    return [
        replace(model, values=np.full(piece.values.shape, gap, model.values.dtype)) if no else piece
        for piece, no in zip(pieces, empty, strict=True)
    ]


def extremes(column: FileColumn) -> FileColumn:
    """The few rows that decide which type the column takes when it is joined with others."""
    if column.levels is not None and len(column.levels):
        longest = np.array([max(column.levels, key=len)], object)
        return FileColumn(np.zeros(1, np.int32), column.attrs, longest)
    if column.values.dtype.kind in "iu":
        return column.take([column.values.argmin(), column.values.argmax()])
    return column.take([column.gaps().argmin()])


def in_type_of(column: FileColumn, model: FileColumn) -> FileColumn:
    """A piece of a column, in the type that the whole has when it is joined."""
    if column.kind != model.kind and column.gaps().all():
        model, gap = model.with_room_for_gaps()
        return replace(model, values=np.full(len(column.values), gap, model.values.dtype))
    if model.levels is not None:
        return _as_digits(column)
    if model.values.dtype.kind in "biu" and column.has_gaps:
        raise MixarrayError(
            "A column has gaps, though the statistics in its file say that it has none. Write the "
            "file again with another program."
        )
    return replace(column, values=column.values.astype(model.values.dtype, copy=False))


def row_count(table: FileTable) -> int:
    return len(next(iter(table.values())).values)
