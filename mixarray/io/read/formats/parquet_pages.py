"""Confirming that the pages of a Parquet column hold known ids, which is faster than decoding them.

Snappy, the usual compression, is at its slowest on sorted whole numbers: unpacking the ids of a
stacked file takes longer than all its other columns together. Nothing here yields a value. Where a
page differs or has another form, the answer is no, and Arrow decodes it.
"""

from typing import Any

import numpy as np

from mixarray.kernels.snappy import unpacks_to

# The numbers of the fields of a page's header, and of their values, in parquet.thrift.
_PACKED_SIZE, _DATA_V1, _DICTIONARY, _DATA_V2 = 3, 5, 7, 8
_VALUE_COUNT, _V1_ENCODING = 1, 2
_V2_NULL_COUNT, _V2_ENCODING, _V2_LEVEL_BYTES, _V2_IS_PACKED = 2, 4, 5, 7
_PLAIN = 0
# The types of Thrift's compact protocol.
_TRUE, _FALSE, _INTEGERS, _BINARY, _STRUCT = 1, 2, (4, 5, 6), 8, 12


def rows_left_to_check(pages: bytes, expected: np.ndarray, nullable: bool) -> int:
    """How many of the first rows of a column chunk must be decoded to see if it holds `expected`.

    Writers often start a chunk with codes into a dictionary, which are not looked at here.
    """
    at = row = unconfirmed = 0
    try:
        while at < len(pages):
            header, start = _struct(pages, at)
            at = start + max(header[_PACKED_SIZE], 0)
            if _DICTIONARY in header:
                continue
            first, row = row, row + (header.get(_DATA_V1) or header[_DATA_V2])[_VALUE_COUNT]
            packed = np.frombuffer(pages, np.uint8)[start:at]
            if not _page_holds(header, packed, expected[first:row].view(np.uint8), nullable):
                unconfirmed = row
    except (LookupError, TypeError, ValueError, RecursionError):
        return len(expected)
    return unconfirmed if row == len(expected) else len(expected)


def _page_holds(
    header: dict[int, Any], packed: np.ndarray, values: np.ndarray, nullable: bool
) -> bool:
    if page := header.get(_DATA_V2):
        is_plain = page[_V2_ENCODING] == _PLAIN and page[_V2_NULL_COUNT] == 0
        compare = unpacks_to if page.get(_V2_IS_PACKED, True) else np.array_equal
        return is_plain and compare(packed[page[_V2_LEVEL_BYTES] :], values)
    page = header[_DATA_V1]
    if page[_V1_ENCODING] != _PLAIN:
        return False
    levels = _none_missing(page[_VALUE_COUNT]) if nullable else b""
    return unpacks_to(packed, np.concatenate([np.frombuffer(levels, np.uint8), values]))


def _none_missing(count: int) -> bytes:
    """The definition levels of a page without gaps: one run of ones, after its length in bytes."""
    number, run = count << 1, bytearray()
    while number >= 128:
        run.append(number & 127 | 128)
        number >>= 7
    run += bytes([number, 1])
    return len(run).to_bytes(4, "little") + run


def _struct(data: bytes, at: int) -> tuple[dict[int, Any], int]:
    """The fields of a Thrift struct by their numbers, except for bytes, and where it ends."""
    fields: dict[int, Any] = {}
    field = 0
    while mark := data[at]:
        field, kind, at = field + (mark >> 4), mark & 15, at + 1
        if mark < 16:
            raise ValueError("No page header numbers its fields in the long form.")
        if kind in _INTEGERS or kind == _BINARY:
            number, at = (data[at], at + 1) if data[at] < 128 else _varint(data, at)
            if kind == _BINARY:
                at += number
            else:
                fields[field] = number >> 1 ^ -(number & 1)
        elif kind == _STRUCT:
            fields[field], at = _struct(data, at)
        elif kind in (_TRUE, _FALSE):
            fields[field] = kind == _TRUE
        else:
            raise ValueError("No page header has a field of this type.")
    return fields, at + 1


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while data[at] >= 128:
        number, shift, at = number | (data[at] & 127) << shift, shift + 7, at + 1
    return number | data[at] << shift, at + 1
