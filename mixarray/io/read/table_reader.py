"""Implicates from one or more flat tables."""

import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import CATEGORIES, ORDERED, exact_variable
from mixarray.core.dims import IMPLICATE, IMPLICATE_DIMS, NEST, PRESENT, UNIT, YEAR
from mixarray.core.errors import MixarrayError, MixarrayWarning, unknown, warn
from mixarray.io.read.formats import file_names
from mixarray.io.read.formats.file_columns import FileTable, row_count
from mixarray.io.read.formats.table_source import FileOptions, TableSource
from mixarray.io.read.layouts.array_evidence import original_in
from mixarray.io.read.layouts.column_roles import ColumnRoles, LayoutArguments, column_roles, find
from mixarray.io.read.layouts.evidence import Conclusion, SourceFacts, named_label
from mixarray.io.read.layouts.long import (
    KeyedRows,
    arrange,
    column_key,
    constant_keys,
    distinct_labels,
    end_to_end,
    keyed,
    rows_of,
    without_original,
    zero_in,
)
from mixarray.io.read.layouts.summaries import OTHERS_COMPARED, DataSummary
from mixarray.io.read.layouts.wide import WideColumns, stack_wide
from mixarray.io.read.missing_codes import without_codes
from mixarray.io.read.sources import Member

# For each source, the labels that it holds along each dim.
HeldKeys = Mapping[int, Mapping[str, frozenset[object]]]
# Gives the rows in which to look for the original data, or None for all.
Examined = Callable[["TableReader"], list[KeyedRows] | None] | None


class _UnreadableColumns(Exception):
    """A column that the call does not need has a fault."""


class TableReader:
    """The tables of one call of `read`, and what each of their columns is for."""

    def __init__(
        self, members: Sequence[Member], asked: LayoutArguments, options: FileOptions
    ) -> None:
        self.members, self.asked, self.options = members, asked, options
        self.sources: list[TableSource] = [member.content for member in members]
        first = self.sources[0]
        self.place = first.name + (f" and {len(members) - 1} more" if len(members) > 1 else "")
        names = list(first.names)
        for source in self.sources[1:]:
            names += [name for name in source.names if find(name, names) is None]
        if not names:
            raise MixarrayError(f"{first.name} has no columns.")
        check_option_names(options, [*names, *(asked.wide or ())], self.place)
        if asked.implicate is None and file_names.are_partitioned([s.name for s in self.sources]):
            folders = file_names.partitions(first.name)[1]
            marker = next(filter(file_names.IMPLICATE_COLUMN.fullmatch, folders), None)
            asked = replace(asked, implicate=marker)
        self.names = names
        self.roles = column_roles(asked, names, self.place, members[0].labels)
        dims = {*self.roles.keys, *self.roles.wide_labels, *members[0].labels}
        if IMPLICATE not in dims and asked.leave_out is not None:
            named_label(asked.leave_out, [], self.place)

    def spellings(self) -> list[dict[str, str]]:
        return [self.spelled(source) for source in self.sources]

    def spelled(self, source: TableSource, names: Sequence[str] = ()) -> dict[str, str]:
        """The source's own spelling of `names`, or else of each column that is needed."""
        spellings = {}
        for name in names or self.roles.needed or self.sources[0].names[:1]:
            if (found := find(name, source.names)) is None:
                raise MixarrayError(
                    f"{source.name} has no column {name!r}, which another of the sources has. "
                    "Add it, or choose the columns with columns= or the files with member=."
                )
            spellings[name] = found
        return spellings

    def missing_codes(self, name: str) -> list[object]:
        if self.options.missing is None:
            return []
        codes = [] if name in self.roles.key_columns else self.options.missing_codes(name)
        families = [n for n, f in self.roles.families.items() if name in f.columns.values()]
        return codes + [code for family in families for code in self.options.missing_codes(family)]

    def rows(
        self, member: Member, table: FileTable, spellings: Mapping[str, str], start: int = 0
    ) -> KeyedRows:
        """Rows as read from a member, with missing codes applied and keys worked out."""
        roles = self.roles
        cleaned = {
            name: without_codes(table[own], self.missing_codes(name))
            for name, own in spellings.items()
        }
        rows = keyed(cleaned, roles, member.labels, member.content.name, start)
        return rows if roles.needed else replace(rows, columns=cleaned)

    def batches(self, number: int, advance: Callable[[float], object]) -> Iterator[KeyedRows]:
        """The rows of one source, a batch at a time."""
        member, start = self.members[number], 0
        spellings = self.spelled(member.content)
        for table, share in member.content.batches(list(dict.fromkeys(spellings.values()))):
            advance(share)
            if table and row_count(table):
                yield self.rows(member, table, spellings, start)
                start += row_count(table)

    def read(self) -> xr.Dataset:
        pieces = {}
        for number, (member, source) in enumerate(zip(self.members, self.sources, strict=True)):
            spellings = self.spelled(source)
            table = source.read(list(dict.fromkeys(spellings.values())))
            if row_count(table):
                pieces[number] = self.rows(member, table, spellings)
        conclusion = self.conclude(pieces, lambda number: [pieces[number]])
        rows = end_to_end(
            [self.labelled(pieces.pop(n), labels) for n, labels in conclusion.labels.items()],
            [self.sources[number].name for number in conclusion.labels],
        )
        del table
        pieces.clear()
        if conclusion.original is not None:
            rows = without_original(rows, self.roles, conclusion.original)
        data, notes = arrange(rows, self.roles, self.place)
        return self.finish(data, notes + conclusion.told())

    def labelled(self, rows: KeyedRows, labels: Mapping[str, int]) -> KeyedRows:
        """The rows of a source, with the labels that were concluded for it."""
        given = constant_keys(labels, rows.count) if labels else {}
        return replace(rows, keys=given | {dim: rows.keys[dim] for dim in self.roles.keys})

    def conclude(
        self,
        keys: Mapping[int, KeyedRows],
        batches: Callable[[int], Iterable[KeyedRows]],
        examined: Examined = None,
    ) -> Conclusion:
        """What the sources are. `keys` has the keys that occur in each source that has rows.

        The answer must not depend on `columns`, so where those leave a doubt, all are consulted.
        """
        empty = [source for number, source in enumerate(self.sources) if number not in keys]
        if empty and not (
            keys and (self.asked.pieces or file_names.named_as_pieces([empty[0].name]))
        ):
            raise MixarrayError(f"{empty[0].name} has column names but no rows of data.")
        wide = {dim: frozenset(labels) for dim, labels in self.roles.wide_labels.items()}
        held = {
            number: wide | {dim: distinct_labels(rows.keys[dim]) for dim in self.roles.keys}
            for number, rows in keys.items()
        }
        needed = set(self.roles.needed)
        unread = [name for name in self.names if name not in needed]
        if self.asked.columns is None or not unread:
            return self._weigh(held, batches, examined)
        try:
            found = self._weigh(held, batches, examined)
        except MixarrayError:
            if wider := self._weigh_more(held, unread, examined):
                return wider
            raise
        if not found.is_weak and not found.doubts:
            several = IMPLICATE in next(iter(found.labels.values()))
            unread = [name for name in unread if several and file_names.is_period(name, [0])]
        return (self._weigh_more(held, unread, examined) if unread else None) or found

    def _weigh_more(
        self, held: HeldKeys, unread: list[str], examined: Examined
    ) -> Conclusion | None:
        """The conclusion from further columns, or None if they cannot be read."""
        asked = replace(self.asked, columns=[*self.roles.stored, *unread], optional=())
        wider = TableReader(self.members, asked, self.options)

        def batches(number: int) -> Iterator[KeyedRows]:
            try:
                yield from wider.batches(number, lambda _: None)
            except MixarrayError as error:
                raise _UnreadableColumns from error

        def readable(reader: TableReader) -> list[KeyedRows] | None:
            try:
                return examined(reader) if examined else None
            except MixarrayError as error:
                raise _UnreadableColumns from error

        with warnings.catch_warnings(), suppress(_UnreadableColumns):
            warnings.simplefilter("ignore", MixarrayWarning)
            return wider._weigh(held, batches, readable)
        return None

    def _weigh(
        self, held: HeldKeys, batches: Callable[[int], Iterable[KeyedRows]], examined: Examined
    ) -> Conclusion:
        numbers = list(held)

        @cache
        def summary(place: int) -> DataSummary:
            return DataSummary(map(self._compared, batches(numbers[place])))

        found = Conclusion(self.asked)
        found.place(
            SourceFacts(
                [self.sources[number].name for number in numbers],
                [self.members[number].labels for number in numbers],
                self.members[0].stated,
                list(held.values()),
                summary,
            )
        )
        found.labels = {numbers[place]: labels for place, labels in found.labels.items()}
        if IMPLICATE in self.roles.keys:
            labels = frozenset().union(*(keys[IMPLICATE] for keys in held.values()))
            some = cache(lambda: examined(self) if examined else None)
            self._find_original(
                found, labels, lambda: some() or (r for n in numbers for r in batches(n))
            )
        return found

    def _compared(self, rows: KeyedRows) -> tuple[FileTable, FileTable]:
        """The columns to compare, and those that tell the observations apart."""
        ids = {each.bare_name for each in self.roles.ids}
        years = {dim: key for dim, key in rows.keys.items() if dim == YEAR and rows.ids}
        return {n: c for n, c in rows.columns.items() if n not in ids}, rows.ids | years

    def _find_original(
        self, found: Conclusion, held: frozenset[object], batches: Callable[[], Iterable[KeyedRows]]
    ) -> None:
        """Compare implicate 0, or else the one with the most gaps, with a few others."""
        labels, zero = sorted(held, key=str), zero_in(held)
        if self.asked.leave_out is not None:
            if (label := named_label(self.asked.leave_out, labels, self.place)) is not None:
                found.leave_out(label)
            return
        if len(labels) == 1 and zero is not None:
            raise MixarrayError(
                f"{self.place} holds only implicate 0, the original data. Give the imputed data "
                "too, or keep it with leave_out='none' (--leave-out none)."
            )
        if zero is not None and (self.roles.sparse or _is_in_one_nest(zero, batches())):
            found.leave_out(zero)
            return
        gaps = Counter(dict.fromkeys(labels, 0))
        for rows in batches():
            key = rows.keys[IMPLICATE]
            masks = (column.gaps() for column in rows.columns.values() if column.has_gaps)
            if np.ndim(counts := sum(masks, np.int32(0))):
                totals = pd.Series(counts).groupby(key.values).sum()
                found_labels = replace(key, values=totals.index.to_numpy()).plain().tolist()
                gaps.update(dict(zip(found_labels, totals, strict=True)))
        (emptiest, most), *others = gaps.most_common()
        if not others or (zero is None and most == others[0][1]):
            return
        if self.roles.zero_is_original and emptiest == zero and most > 2 * others[0][1] + 5:
            found.leave_out(zero)
            return
        chosen = [emptiest, *(label for label, _ in others[:OTHERS_COMPARED]), zero]
        summaries = {label: DataSummary() for label in chosen if label is not None}
        for rows in batches():
            for label, summary in summaries.items():
                if (mask := rows_of(rows.keys[IMPLICATE], label)).any():
                    summary.add(*self._compared(rows if mask.all() else rows.take(mask)))
        found.find_original(summaries, zero, self.place, self.roles.zero_is_original)

    def finish(self, data: xr.Dataset, notes: Sequence[str]) -> xr.Dataset:
        """The arranged columns under their final names, with wide ones stacked."""
        roles = self.roles
        data = _under_final_names(data, roles)
        if IMPLICATE in roles.wide_labels:
            found = original_in(data, self.asked, self.place)
            data = data if found.original is None else data.drop_sel({IMPLICATE: found.original})
            notes = [*notes, *found.told()]
        layout = roles.layout
        if not layout and IMPLICATE in data.dims:
            several = len(self.members) > 1 and IMPLICATE not in roles.keys
            wide = IMPLICATE in roles.wide_labels
            layout = "wide" if wide else "one data set per implicate" if several else "stacked"
        return data.assign_attrs(layout=describe(data, layout or "one data set", notes))


def _under_final_names(data: xr.Dataset, roles: ColumnRoles) -> xr.Dataset:
    families = {
        name: WideColumns(family.dims, {key: column_key(c) for key, c in family.columns.items()})
        for name, family in roles.families.items()
    }
    result = stack_wide(data, families, roles.wide_labels)
    variables: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    reserved = {UNIT, PRESENT, *IMPLICATE_DIMS, *map(str, result.dims)}
    for name, column in roles.variables.items():
        is_id = column_key(column) in data.coords
        if name in reserved:
            if is_id and name == UNIT and len(roles.ids) == 1:
                continue
            advice = "" if name == PRESENT else f" If it marks the {name}s, say {name}={name!r}."
            warn(f"The column {name!r} is read as '{name}_', since {name!r} names a dim.{advice}")
            name += "_"
        (coords if is_id else variables)[name] = data.variables[column_key(column)]
    for name, family in roles.families.items():
        variables[name] = variable = result.variables[name]
        if family.original:
            attrs = data.variables[column_key(family.original)].attrs
            labels = {key: attrs[key] for key in attrs if key not in (CATEGORIES, ORDERED)}
            variable.attrs = labels | variable.attrs
    if YEAR in roles.keys and (period := roles.keys[YEAR].bare_name):
        coords |= year_alias(data, period, {*reserved, *variables, *coords})
    kept = {
        n: v.variable for n, v in result.coords.items() if not str(n).startswith(column_key(""))
    }
    return xr.Dataset(variables, kept | coords)


def year_alias(data: xr.Dataset, name: str, taken: Collection[object]) -> dict[str, xr.Variable]:
    """Like an id, the period stays at hand under its own name, as a coordinate."""
    if name.casefold() == YEAR or name in taken or YEAR not in data.coords:
        return {}
    years = data.variables[YEAR]
    return {name: exact_variable(YEAR, years.values.copy(), dict(years.attrs))}


def describe(data: xr.Dataset, layout: str, notes: Sequence[str] = ()) -> str:
    """The one line that says how a source was understood."""
    dims = [dim for dim in (*IMPLICATE_DIMS, UNIT, YEAR) if dim in data.sizes]
    sizes = " × ".join(f"{data.sizes[d]:,} {d}{'' if data.sizes[d] == 1 else 's'}" for d in dims)
    return ", ".join([f"{layout}: {sizes}", *notes])


def _is_in_one_nest(label: object, batches: Iterable[KeyedRows]) -> bool:
    """Whether this implicate has one nest's rows, while the others run through several nests."""
    own: set[object] = set()
    pairs: set[tuple[object, object]] = set()
    for rows in batches:
        if NEST not in rows.keys:
            return False
        nest, implicate = rows.keys[NEST], rows.keys[IMPLICATE]
        for each in distinct_labels(implicate):
            nests = distinct_labels(nest.take(rows_of(implicate, each)))
            own |= nests if each == label else set()
            pairs |= {(each, n) for n in nests if each != label}
    return len(own) == 1 and (len(pairs) > len(dict(pairs)) or not own & {n for _, n in pairs})


def check_option_names(options: FileOptions, names: Sequence[str], place: str) -> None:
    given = [*options.text, *(options.missing if isinstance(options.missing, Mapping) else ())]
    for name in given:
        if name != "*" and find(str(name), names) is None:
            raise unknown("column", name, names, place)
