"""Fixed-width text. Leading zeros are padding, so a field of digits holds numbers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixarray.core.errors import MixarrayError, warn
from mixarray.execution.threads import thread_map
from mixarray.io.read.formats.cell_forms import BLANKS, GAPS
from mixarray.io.read.formats.encodings import as_utf8
from mixarray.io.read.formats.field_layouts import Field
from mixarray.io.read.formats.file_columns import FileColumn, FileTable, from_arrow, joined
from mixarray.io.read.formats.table_source import FileOptions, TableSource

_BATCH_BYTES = 8 << 20
_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_WHOLE = r"^[-+]?[0-9]+$"
# More may not fit in 64 bits.
_MOST_DIGITS = 18


class FixedWidthSource(TableSource):
    def __init__(
        self,
        path: Path,
        name: str,
        fields: Mapping[str, Field],
        options: FileOptions,
        scratch: Callable[[], Path],
    ) -> None:
        self.name, self.fields, self.options, self.names = name, fields, options, list(fields)
        self.path = as_utf8(path, name, options.encoding, scratch)[0]
        # Whether columns count bytes, as in a UTF-8 file from SAS, and not characters.
        self.counts_bytes = self.path == path and _is_aligned_in_bytes(path, options.skip or 0)
        self.text = {n for n, field in fields.items() if field.is_text or options.is_text(n)}

    def read(self, names: Sequence[str]) -> FileTable:
        """One pass, unless a field proves to be text after its first rows were read as numbers."""
        tables: list[FileTable] = []
        for lines, numbers, _ in self._lines():
            known = len(self.text)
            table = self._table(lines, numbers, names)
            if tables and len(self.text) > known:
                return self.read(names)
            tables.append(table)
        if not tables:
            return {name: FileColumn(np.empty(0)) for name in names}
        return {n: joined(n, [t.pop(n) for t in tables], [self.name] * len(tables)) for n in names}

    def batches(self, names: Sequence[str]) -> Iterator[tuple[FileTable, float]]:
        """Two passes, since the last row may make a field text."""
        for lines, numbers, share in self._lines():
            self._table(lines, numbers, [name for name in names if name not in self.text])
            yield {}, share / 2
        for lines, numbers, share in self._lines():
            yield self._table(lines, numbers, names), share / 2

    def _lines(self) -> Iterator[tuple[pa.Array, np.ndarray, float]]:
        """The lines that are not blank, their numbers in the file, and their share of it."""
        size, lengths, last = self.path.stat().st_size, np.zeros(1, int), 0
        for lines, numbers in _filled_lines(self.path, self.options.skip or 0):
            own = (pc.binary_length if self.counts_bytes else pc.utf8_length)(lines).to_numpy()
            counts = np.bincount(own, minlength=len(lengths))
            counts[: len(lengths)] += lengths
            lengths, last = counts, int(own[-1])
            yield lines, numbers, lines.nbytes / size
        self._check_lengths(lengths, last)

    def _check_lengths(self, lengths: np.ndarray, last: int) -> None:
        """`lengths` counts the lines of each length. Trailing blanks may have been trimmed."""
        longest = len(lengths) - 1
        for name, field in self.fields.items():
            if 0 < longest < field.start:
                warn(
                    f"The field {name!r} starts in column {field.start}, but no line of "
                    f"{self.name} is longer than {longest}. Check that the layout is this file's."
                )
                break
        is_cut = any(field.start <= last < field.end for field in self.fields.values())
        if last < longest and lengths[longest] == lengths.sum() - 1 > 1 and is_cut:
            raise MixarrayError(
                f"The last line of {self.name} ends inside a field, after {last} characters where "
                f"all the others have {longest}. The file may be cut short: copy it again."
            )

    def _table(self, lines: pa.Array, numbers: np.ndarray, names: Sequence[str]) -> FileTable:
        in_bytes = self.counts_bytes or pc.all(pc.string_is_ascii(lines)).as_py()

        def column(name: str) -> FileColumn:
            field = self.fields[name]
            if in_bytes:  # Bytes are found at once, and characters only by counting.
                cells = pc.binary_slice(lines.view(pa.binary()), field.start - 1, field.end)
            else:
                cells = pc.utf8_slice_codeunits(lines, field.start - 1, field.end)
            cells = pc.ascii_trim_whitespace(self._as_text(name, cells))
            values = None if name in self.text else self._numbers(name, cells, numbers)
            if values is None:
                self.text.add(name)
                values = _without(cells, BLANKS)
            attrs = {"long_name": field.label} if field.label else {}
            return replace(from_arrow(name, pa.chunked_array([values])), attrs=attrs)

        return dict(zip(names, thread_map(column, names), strict=True))

    def _as_text(self, name: str, cells: pa.Array) -> pa.Array:
        try:
            return cells.cast(pa.string()) if self.counts_bytes else cells.view(pa.string())
        except pa.ArrowInvalid:
            raise MixarrayError(
                f"The field {name!r} cuts a character of {self.name} in two. Check the layout."
            ) from None

    def _numbers(self, name: str, cells: pa.Array, lines: np.ndarray) -> pa.Array | None:
        """None if the field is text."""
        decimals = self.fields[name].decimals
        if self.options.decimal == ",":
            cells = pc.replace_substring(cells, ",", ".")
        is_whole = pc.ascii_is_decimal(cells)
        if not pc.all(is_whole).as_py():
            words = pa.array(map(str, self.options.missing_codes(name)), pa.string())
            words = words.filter(pc.invert(pc.match_substring_regex(words, _NUMBER)))
            cells = _without(cells, [*GAPS, *words.to_pylist()])
            is_number = pc.match_substring_regex(cells, _NUMBER)
            if (row := pc.index(is_number, False).as_py()) >= 0:
                if decimals or pc.mean(is_number).as_py() > 0.9:
                    raise MixarrayError(
                        f"In line {lines[row]} of {self.name}, the field {name!r} holds "
                        f"{cells[row].as_py()!r} among numbers. Check the layout, skip a header "
                        f"with skip=, name the code with missing=, or say text={name!r}."
                    )
                return None
            cells = pc.ascii_ltrim(cells, "+")
            is_whole = pc.match_substring_regex(cells, _WHOLE)
        if decimals or not pc.all(is_whole, min_count=0).as_py():
            # A decimal point that is written overrides the implied one.
            values = cells.cast(pa.float64())
            return pc.if_else(is_whole, pc.divide(values, 10.0**decimals), values)
        longest = pc.max(pc.binary_length(pc.ascii_ltrim(cells, "-0"))).as_py() or 0
        return cells.cast(pa.int64()) if longest <= _MOST_DIGITS else None


def _filled_lines(path: Path, skip: int) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Batches of the lines that are not blank, and their numbers in the file."""
    with open(path, encoding="utf-8-sig") as file:
        count = sum(1 for _ in islice(file, skip))
        while batch := file.readlines(_BATCH_BYTES):
            lines = pc.ascii_rtrim(pa.array(batch, pa.string()), "\n\x1a")
            filled = pc.not_equal(pc.ascii_rtrim_whitespace(lines), "")
            if len(places := np.flatnonzero(filled.to_numpy(zero_copy_only=False))):
                yield lines.filter(filled), count + 1 + places
            count += len(batch)


def _is_aligned_in_bytes(path: Path, skip: int) -> bool:
    """Whether the lines all have the same number of bytes, but not of characters."""
    with open(path, "rb") as file:
        if all(block.isascii() for block in iter(lambda: file.read(_BATCH_BYTES), b"")):
            return False
    sizes: set[int] = set()
    lengths: set[int] = set()
    for lines, _ in _filled_lines(path, skip):
        sizes.update(pc.unique(pc.binary_length(lines)).to_pylist())
        lengths.update(pc.unique(pc.utf8_length(lines)).to_pylist())
        if len(sizes) > 1:
            return False
    return len(lengths) > 1


def _without(cells: pa.Array, gaps: Sequence[str]) -> pa.Array:
    return pc.if_else(pc.is_in(cells, pa.array(gaps, pa.string())), None, cells)
