"""Where the rows of each implicate lie in tables that can be read in parts, as Parquet can.

A *version* is one combination of the keys: an implicate, or that of a nest or year. If all versions
list the same units in the same order, their rows need no sorting and can be read where they lie.
A *span* is a few row groups that are read together, and a *stretch* is the rows of one version in
one span. A stretch is a run of rows in a file sorted by implicate, and every m-th row in one sorted
by unit.
"""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, chain
from typing import TypeVar

import numpy as np
import pyarrow as pa

from mixarray.execution.threads import thread_map
from mixarray.io.read.formats.file_columns import FileColumn, FileTable, joined
from mixarray.io.read.formats.table_source import BATCH_VALUES, RowSpan
from mixarray.io.read.layouts.long import KeyedRows, end_to_end, keyed
from mixarray.io.read.layouts.placement import same
from mixarray.io.read.table_reader import TableReader

_Values = TypeVar("_Values", np.ndarray, pa.ChunkedArray)
_FEW_RUNS, _MOST_RUNS = 10, 1000
_LEAST_EXAMINED, _MOST_EXAMINED = 2000, 50_000


class NotInOrder(Exception):
    """The rows must be sorted before they form arrays."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """Evenly spaced rows of a span that have the same keys."""

    member: int
    span: RowSpan
    rows: range
    keys: FileTable
    first: int = 0
    """How many rows of its version come before it."""

    @property
    def units(self) -> slice:
        return slice(self.first, self.first + len(self.rows))

    def within(self, start: int, stop: int) -> "Stretch":
        """The part that holds the units from `start` to `stop`."""
        low, high = max(start - self.first, 0), max(stop - self.first, 0)
        return replace(self, rows=self.rows[low:high], first=self.first + low)

    def among(self, start: int, stop: int) -> "Stretch":
        """The part that lies in the rows of its span from `start` to `stop`."""
        low, high = (self.first + bisect_left(self.rows, row) for row in (start, stop))
        return self.within(low, high)

    def of(self, values: _Values, skipped: int = 0) -> _Values:
        """Its own values among those of its span, of which the first `skipped` are left out."""
        return values[self.rows.start - skipped : self.rows[-1] + 1 - skipped : self.rows.step]


Version = list[Stretch]


def stretches_of(tables: TableReader, spans: Sequence[Sequence[RowSpan]]) -> list[Stretch]:
    """One pass over the columns of the keys. `spans` has those of each member."""
    roles = replace(tables.roles, ids=[], variables={}, families={})

    def scan(task: tuple[int, RowSpan, int]) -> list[Stretch]:
        member, span, start = task
        own, keys = tables.spelled(tables.sources[member], roles.key_columns), {}
        rows = range(1) if all(map(span.is_constant, own.values())) else None
        if roles.keys:
            table = {name: span.column(own[name], rows) for name in roles.key_columns}
            keys = keyed(table, roles, {}, tables.sources[member].name, start).keys
        parts = _parts([] if rows else [key.values for key in keys.values()], range(span.count))
        return [
            Stretch(member, span, part, {d: k.take([part[0]]).compacted() for d, k in keys.items()})
            for part in parts
        ]

    tasks = [
        (member, span, start)
        for member, each in enumerate(spans)
        for span, start in zip(each, accumulate((s.count for s in each), initial=0), strict=False)
    ]
    return [stretch for found in thread_map(scan, tasks) for stretch in found]


def _parts(keys: list[np.ndarray], rows: range) -> list[range]:
    """The rows cut until all keys are constant: into runs, or into every m-th row."""
    changes = [each for key in keys if (each := key[1:] != key[:-1]).any()]
    if not changes:
        return [rows]
    slowest = min(changes, key=np.count_nonzero)
    runs = np.count_nonzero(slowest) + 1
    period = max(map(_period, keys)) if runs > _FEW_RUNS else 0
    if period:
        cuts = [slice(start, None, period) for start in range(period)]
    elif runs <= _MOST_RUNS:
        edges = [0, *(np.flatnonzero(slowest) + 1).tolist(), len(rows)]
        cuts = list(map(slice, edges, edges[1:]))
    else:
        raise NotInOrder
    return [part for cut in cuts for part in _parts([key[cut] for key in keys], rows[cut])]


def _period(key: np.ndarray) -> int:
    """The m of a key that runs through m different values again and again, or else 0."""
    period = len(np.unique(key[:_MOST_RUNS]))
    return period if 1 < period < len(key) and same(key[period:], key[:-period]) else 0


def versions_of(stretches: Sequence[Stretch]) -> list[Version]:
    """The stretches by their keys, in the order of the files."""
    versions: dict[Hashable, Version] = {}
    for stretch in stretches:
        version = versions.setdefault(tuple(k.plain()[0] for k in stretch.keys.values()), [])
        version.append(replace(stretch, first=version[-1].units.stop if version else 0))
    return list(versions.values())


def unit_count(versions: Sequence[Version]) -> int:
    counts = {version[-1].units.stop for version in versions}
    if len(counts) != 1:
        raise NotInOrder
    return counts.pop()


def keys_of(stretches: Sequence[Stretch], place: str) -> KeyedRows:
    """A row for each stretch."""
    return end_to_end([KeyedRows({}, s.keys, {}) for s in stretches], [place] * len(stretches))


def by_span(versions: Sequence[Version]) -> dict[RowSpan, list[tuple[int, Stretch]]]:
    """The stretches in each span, with the numbers of their versions."""
    found: dict[RowSpan, list[tuple[int, Stretch]]] = {}
    for number, version in enumerate(versions):
        for stretch in version:
            found.setdefault(stretch.span, []).append((number, stretch))
    return found


def gathered(
    versions: Sequence[Version],
    read: Callable[[Stretch], Iterable[np.ndarray]],
    has_same_bytes: Callable[[Stretch, Stretch], bool] = lambda *_: False,
    must_agree: bool = False,
    holds: Callable[[Stretch, np.ndarray], bool] | None = None,
) -> np.ndarray:
    """Values over (version, unit), or over `unit` alone if all versions agree.

    `read` gives the values of a stretch's whole span, in parts. Each part is compared with the
    first version while it is in the processor's cache, and is stored only if versions differ.
    `has_same_bytes` and `holds` are ways to see that a span agrees without reading it.

    Raises:
        NotInOrder: If the spans differ in type, or versions differ that `must_agree`.
    """
    count, spans = unit_count(versions), by_span(versions)
    by_type: dict[np.dtype, np.ndarray] = {}
    agreeing: list[tuple[int, slice]] = []
    waiting: list[tuple[int, slice, np.ndarray]] = []
    differ = False

    def room(dtype: np.dtype) -> np.ndarray:
        # The rows that are never written take no memory.
        if dtype not in by_type:
            by_type.setdefault(dtype, np.empty((1 if must_agree else len(versions), count), dtype))
        if len(by_type) > 1:
            raise NotInOrder
        return by_type[dtype]

    def compare(number: int, units: slice, values: np.ndarray) -> None:
        nonlocal differ
        if not differ and same(room(values.dtype)[0, units], values):
            agreeing.append((number, units))
        elif must_agree:
            raise NotInOrder
        else:
            differ, room(values.dtype)[number, units] = True, values

    def is_known_to_agree(stretches: list[Stretch]) -> bool:
        if repeats(stretches[0], versions[0], has_same_bytes):
            return True
        (known,) = by_type.values()
        values = span_values(stretches, lambda s: known[0, s.units]) if holds else None
        return holds is not None and values is not None and holds(stretches[0], values)

    def visit(span: RowSpan) -> None:
        number, first = spans[span][0]
        if number and is_known_to_agree([stretch for _, stretch in spans[span]]):
            agreeing.extend((number, stretch.units) for number, stretch in spans[span])
            return
        # The units whose values in the first version are known to be in place.
        low, high = (0, count) if number else (first.first, first.first)
        at = 0
        for part in read(first):
            for number, whole in spans[span]:
                if not (stretch := whole.among(at, at + len(part))).rows:
                    continue
                units, values = stretch.units, stretch.of(part, at)
                if not number:
                    room(values.dtype)[0, units], high = values, units.stop
                elif low <= units.start and units.stop <= high:
                    compare(number, units, values)
                else:
                    waiting.append((number, units, values))
            at += len(part)

    leading = dict.fromkeys(stretch.span for stretch in versions[0])
    thread_map(visit, leading)
    thread_map(lambda each: compare(*each), waiting)
    # Spans with the same units come together, while the first version's are in the cache.
    thread_map(visit, sorted(spans.keys() - leading, key=lambda span: spans[span][0][1].first))
    (result,) = by_type.values()
    if differ:
        for number, units in agreeing:
            result[number, units] = result[0, units]
    else:
        result.resize(count, refcheck=False)  # Keeps the first row, without copying it.
    return result


def shared_text(
    versions: Sequence[Version],
    read: Callable[[Stretch], pa.ChunkedArray | None],
    has_same_bytes: Callable[[Stretch, Stretch], bool],
) -> pa.ChunkedArray | None:
    """Text ids, which are compared without making a Python string of each. None if not all is text.

    Raises:
        NotInOrder: If the versions differ.
    """
    spans = by_span(versions)
    leading = {stretch.span: stretch for stretch in versions[0]}
    texts = dict(zip(leading, thread_map(read, leading.values()), strict=True))
    if any(text is None for text in texts.values()):
        return None
    ids = pa.chunked_array([chunk for s in versions[0] for chunk in s.of(texts[s.span]).chunks])

    def check(span: RowSpan) -> None:
        number, first = spans[span][0]
        if number and repeats(first, versions[0], has_same_bytes):
            return
        text = read(first) if number else texts[span]
        if text is None or not all(s.of(text).equals(ids[s.units]) for n, s in spans[span] if n):
            raise NotInOrder

    unit_count(versions)
    thread_map(check, spans)
    return ids


def span_values(
    stretches: Sequence[Stretch], values_of: Callable[[Stretch], np.ndarray]
) -> np.ndarray | None:
    """The values of a span from those of its stretches, if these fill it one after another."""
    if sum(len(each.rows) for each in stretches if each.rows.step == 1) < stretches[0].span.count:
        return None
    parts = [values_of(each) for each in sorted(stretches, key=lambda each: each.rows.start)]
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def have_same_bytes(
    spellings: Sequence[Mapping[str, str]], names: Iterable[str], stretch: Stretch, other: Stretch
) -> bool:
    """Whether the spans of two stretches store these columns byte for byte alike."""
    ours, theirs = spellings[stretch.member], spellings[other.member]
    return all(
        ours[n] == theirs[n] and stretch.span.has_same_bytes(ours[n], other.span) for n in names
    )


def repeats(
    stretch: Stretch, version: Version, has_same_bytes: Callable[[Stretch, Stretch], bool]
) -> bool:
    """Whether the stretch is a whole span that is stored just as `version` stores those units."""
    other = version[bisect_left(version, stretch.first + 1, key=lambda each: each.first) - 1]
    are_whole = all(len(each.rows) == each.span.count for each in (stretch, other))
    return are_whole and stretch.units == other.units and has_same_bytes(stretch, other)


def block_of(
    versions: Sequence[Version], start: int, stop: int, read: Callable[[Stretch, range], FileColumn]
) -> Iterator[tuple[int, slice, FileColumn]]:
    """For the units from `start` to `stop`: a version's number, a place among them, and values."""
    reached = [
        [s.within(start, stop) for s in version if s.first < stop and s.units.stop > start]
        for version in versions
    ]
    for found in by_span(reached).values():
        rows = range(min(s.rows[0] for _, s in found), max(s.rows[-1] for _, s in found) + 1)
        column = read(found[0][1], rows)
        for number, stretch in found:
            place = slice(stretch.first - start, stretch.units.stop - start)
            yield number, place, replace(column, values=stretch.of(column.values, rows.start))


def first_rows(tables: TableReader, versions: Sequence[Version]) -> list[KeyedRows] | None:
    """The first units of each version, or None if they show no difference between versions."""
    names = tables.roles.needed
    most = 4 * BATCH_VALUES // (len(names) * len(versions))
    most = min(max(most, _LEAST_EXAMINED), _MOST_EXAMINED)
    spellings = tables.spellings()

    def heads(some: Sequence[str]) -> list[list[FileColumn]]:
        """For each of these columns, its first values in each version."""

        @cache
        def table(span: RowSpan, member: int, rows: range) -> FileTable:
            return span.table([spellings[member][name] for name in some], rows)

        def column(name: str) -> list[FileColumn]:
            def read(stretch: Stretch, rows: range) -> FileColumn:
                return table(stretch.span, stretch.member, rows)[spellings[stretch.member][name]]

            parts: list[list[FileColumn]] = [[] for _ in versions]
            found = sorted(block_of(versions, 0, most, read), key=lambda each: each[1].start)
            for number, _, part in found:
                parts[number].append(replace(part, values=part.values.copy()).compacted())
            return [joined(name, each, [tables.place] * len(each)) for each in parts]

        return [column(name) for name in some]

    # Opening a wide file takes long, so its columns are read several at a time.
    at_once = max(1, BATCH_VALUES // max(stretch.span.count for stretch in versions[0]))
    found = thread_map(heads, [names[at : at + at_once] for at in range(0, len(names), at_once)])
    columns = dict(zip(names, chain.from_iterable(found), strict=True))
    rows = [
        tables.rows(
            tables.members[0], {n: columns[n][number] for n in names}, {n: n for n in names}
        )
        for number in range(len(versions))
    ]
    keys = {name for key in tables.roles.keys.values() for name in key.names}
    first, *others = rows
    differ = (
        other.count != first.count or not same(column.plain(), other.columns[name].plain())
        for name, column in first.columns.items()
        for other in others
        if name not in keys
    )
    return rows if any(differ) else None


def held_keys(stretches: Sequence[Stretch], place: str) -> Mapping[int, KeyedRows]:
    """The keys that occur in each member that has rows."""
    members: dict[int, list[Stretch]] = {}
    for stretch in stretches:
        members.setdefault(stretch.member, []).append(stretch)
    return {member: keys_of(each, place) for member, each in members.items()}
