"""The delimiter and the header of a text file, found from its first lines."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from mixarray.core.errors import MixarrayError, warn
from mixarray.io.read.formats.cell_forms import GAPS, is_number
from mixarray.io.read.formats.table_source import FileOptions

LONGEST_LINE = 16 << 20
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEWEST_LINES = 1000, 100_000, 40
_GAPS = frozenset(GAPS)
_SPACED_FIELD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_TOTAL = re.compile("(grand )?(totals?|sum):?", re.IGNORECASE)
# It follows the last line, and comes back as a record of its own unless a quote is still open.
_END = "\ue000end"


@dataclass(frozen=True)
class TextRecord:
    line: int
    last_line: int
    fields: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.fields))


@dataclass(frozen=True)
class Dialect:
    """A space as `delimiter` stands for any run of white space."""

    delimiter: str
    header: list[str]
    lines_above_data: int
    sample: list[list[str]]
    quoted_header: bool
    # The fast parser would split the lines wrongly.
    is_irregular: bool


def lines_of(path: Path, name: str) -> Iterator[str]:
    with open(path, encoding="utf-8-sig") as file:
        while line := file.readline(LONGEST_LINE):
            if len(line) == LONGEST_LINE:
                raise MixarrayError(
                    f"{name} has a line of more than {LONGEST_LINE >> 20} MB, so it is no table. "
                    "Check the file's format."
                )
            yield line


def records(
    lines: Iterable[str], delimiter: str, name: str, start: int = 0
) -> Iterator[TextRecord]:
    """The trimmed fields of each record that is not empty. `start` lines came before."""
    if delimiter == " ":
        for number, line in enumerate(lines, start + 1):
            found = _SPACED_FIELD.findall(line.strip("\x1a"))
            if found:
                yield TextRecord(number, number, [a.replace('""', '"') or b for a, b in found])
        return
    marked = (line for some in (lines, [_END]) for line in some)
    reader = csv.reader(marked, delimiter=delimiter, skipinitialspace=True)
    done = start
    try:
        for fields in reader:
            if fields == [_END]:
                return
            if fields and fields[-1].endswith(_END):
                break
            fields = [field.strip(" \t\x1a") for field in fields]
            if any(fields) and not (len(fields) == 1 and fields[0].startswith("```")):
                yield TextRecord(done + 1, start + reader.line_num, fields)
            done = start + reader.line_num
    except csv.Error:
        pass
    raise MixarrayError(
        f"A quotation mark in line {done + 1} of {name} is not closed, or the file is cut short "
        "there. Mend the line, or copy the file again."
    )


def find_dialect(path: Path, name: str, options: FileOptions) -> Dialect:
    start, lines, size = options.skip or 0, [], 0
    for line in islice(lines_of(path, name), start, start + _SAMPLE_LINES):
        lines.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(lines) >= _FEWEST_LINES:
            break
    text = "".join(lines)
    if re.match(r'\s*(<[!?a-zA-Z]+[ >]|\{\s*"|\[\s*[{\[]|%PDF)', text):
        raise MixarrayError(
            f"{name} is a web page, JSON or a document, not a table: it starts with "
            f"{text.strip()[:20]!r}. Download or export the data again, as CSV."
        )
    delimiter = options.delimiter
    if lines and (hint := re.match(r'"?sep=(.)"?[,;\t]*$', lines[0])):
        delimiter, start, lines = delimiter or hint[1], start + 1, lines[1:]
    delimiter = delimiter or _likeliest_delimiter(lines[:100])
    found = _sampled(lines, delimiter, start)
    if not found:
        list(records(lines, delimiter, name, start))
        raise MixarrayError(f"{name} is empty{' below skip=' if start else ''}. Export it again.")
    width = _usual_width(found)
    if options.names is not None:
        header, body, above = _named(options, found, width, name), found, start
        if [field.casefold() for field in found[0].fields] == [each.casefold() for each in header]:
            body, above = found[1:], found[0].last_line
        quoted = False
    else:
        at = 0 if options.skip is not None else _header_place(found, name)
        header, body, above = found[at].fields, found[at + 1 :], found[at].last_line
        quoted = lines[found[at].line - start - 1].rstrip().endswith('"')
        quoted &= lines[found[at].line - start - 1].startswith('"')
        if body and all(len(row.fields) == len(header) + 1 and row.fields[0] for row in body):
            # R's write.table gives the row names no heading.
            last_is_used = any(row.fields[-1] for row in body)
            unique = len({row.fields[0] for row in body}) == len(body)
            header = ["", *header] if last_is_used and unique else header
    sample = [row.fields for row in body if len(row.fields) >= len(header)]
    irregular = delimiter == " " or f'{delimiter} "' in text or (len(header) == 1 and "```" in text)
    return Dialect(delimiter, header, above, sample, quoted, irregular)


def ends_with_total(path: Path, name: str, dialect: Dialect) -> bool:
    """Whether the last row sums the others: it says so, and leaves blank what they all fill."""
    with open(path, "rb") as file:
        file.seek(max(0, file.seek(0, 2) - _SAMPLE_CHARACTERS))
        lines = file.read().decode(errors="replace").rstrip(" \r\n,;|\t").splitlines()
    found = _sampled([line + "\n" for line in lines[-1:]], dialect.delimiter, 0)
    others = dialect.sample[:-1]
    if not found or len(others) < 2:
        return False
    last = found[0].fields + [""] * len(dialect.header)
    at, word = next(((at, field) for at, field in enumerate(last) if field), (0, ""))
    if not _TOTAL.fullmatch(word) or any(word in row for row in others):
        return False
    is_total = any(
        (not last[place] and all(row[place] for row in others))
        or (place == at and all(is_number(row[place]) for row in others))
        for place in range(len(dialect.header))
    )
    warn(
        f"The last row of {name} starts with {word!r}, and was "
        + ("left out as a row of totals." if is_total else "kept. If it sums the rows, remove it.")
    )
    return is_total


def _sampled(lines: list[str], delimiter: str, start: int) -> list[TextRecord]:
    found = []
    try:
        for record in records(lines, delimiter, "", start):
            found.append(record)
    except MixarrayError:  # The sample may end within a quoted field.
        pass
    return found


def _usual_width(found: list[TextRecord]) -> int:
    widths = Counter(len(record.fields) for record in found)
    return max(widths, key=lambda width: (widths[width] * min(width, 3), width))


def _likeliest_delimiter(lines: list[str]) -> str:
    """The one that gives the most lines the same number of fields, a header among them."""

    def score(delimiter: str) -> float:
        is_used = delimiter == " " or any(delimiter in line for line in lines)
        found = _sampled(lines, delimiter, 0) if is_used else []
        if not found or (width := _usual_width(found)) == 1:
            return 0
        share = sum(len(record.fields) == width for record in found) / len(found)
        if delimiter != " ":
            return share
        # Words in one column have spaces too, so ask for numbers or quotes between them.
        is_table = any(map(is_number, found[-1].fields)) or lines[0].startswith('"')
        fits = len(found[0].fields) > 1 and not re.search("[;|]|,[^0-9]", lines[-1])
        return share - 0.45 if is_table and fits else 0

    scores = {delimiter: score(delimiter) for delimiter in "\t;|, "}
    best = max(scores, key=scores.__getitem__)
    if best == "," and not _has_comma_header(lines):
        # Decimal commas, in one column or between other delimiters.
        return max(";\t| ", key=scores.__getitem__)
    return best if scores[best] > 0 else ","


def _has_comma_header(lines: list[str]) -> bool:
    """False if the commas all lie between digits, below a header that has none."""
    commas = [line for line in lines if "," in line]
    return "," in lines[0] or any(re.search("(?<![0-9]),|,(?![0-9])", line) for line in commas)


def _named(options: FileOptions, found: list[TextRecord], width: int, name: str) -> list[str]:
    names = [str(each) for each in options.names or ()]
    fits = all(not any(record.fields[len(names) :]) for record in found)
    if len(names) != width and not (names and len(names) < width and fits):
        raise MixarrayError(
            f"names= gives {len(names)} names, but the lines of {name} have {width} fields. "
            "Name every column, in the file's order."
        )
    return names


def _header_place(found: list[TextRecord], name: str) -> int:
    """The fullest record above the data. Titles and notes fill fewer cells."""
    later = found[max(1, len(found) // 2) :][-30:] or found
    columns: dict[int, list[str]] = defaultdict(list)
    for record in later:
        for at, field in enumerate(record.fields):
            if field not in _GAPS:
                columns[at].append(field)
    used = len(columns)
    numeric = [at for at, cells in columns.items() if sum(map(is_number, cells)) > len(cells) / 2]
    numeric.sort()

    def numeric_cells(record: TextRecord) -> list[str]:
        cells = [record.fields[at] for at in numeric if at < len(record.fields)]
        return [cell for cell in cells if cell not in _GAPS]

    def is_data(record: TextRecord) -> bool:
        cells = numeric_cells(record)
        return bool(cells) and all(map(is_number, cells))

    wide_enough = [at for at, record in enumerate(found) if record.filled > used / 2] or [0]
    if not numeric:
        return wide_enough[0]
    first = next((at for at in wide_enough if is_data(found[at])), len(found))
    above = [at for at in wide_enough if at < first][:_FEWEST_LINES]
    if not above:
        record = found[min(first, len(found) - 1)]
        years = [cell for cell in numeric_cells(record) if re.fullmatch("(19|20)[0-9]{2}", cell)]
        if len(years) > 1 and years == sorted(set(numeric_cells(record))):
            return first
        raise MixarrayError(
            f"{name} has no header: line {record.line} holds data. Give the names of its columns "
            "with names= (--names), or the number of lines above the header with skip= (--skip)."
        )
    # A row with some numbers may be data with a faulty cell, so it cannot displace a header.
    wordy = [at for at in above if not any(map(is_number, numeric_cells(found[at])))]
    at = max(wordy or above[:1], key=lambda at: found[at].filled)
    if at + 1 in wordy and len(numeric_cells(found[at + 1])) > max(1, len(numeric) / 2):
        raise MixarrayError(
            f"Lines {found[at].line} and {found[at + 1].line} of {name} both look like a header. "
            f"If the second has the names, give skip={found[at].last_line} (--skip). If the first "
            f"has, remove the second, or give skip={found[at + 1].last_line} and names= (--names)."
        )
    return at
