"""Arrays from Parquet rows that need no sorting: in memory, or as Dask arrays on the files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import exact_variable
from mixarray.core.dims import IMPLICATE, NEST, UNIT, YEAR
from mixarray.execution.threads import thread_map
from mixarray.io.read.formats.file_columns import (
    FileColumn,
    FileTable,
    in_type_of,
    joined,
)
from mixarray.io.read.layouts import long
from mixarray.io.read.layouts.evidence import Conclusion
from mixarray.io.read.layouts.long import KeyedRows, column_key
from mixarray.io.read.layouts.placement import GRID_DIMS, Axis, reduced
from mixarray.io.read.missing_codes import without_codes
from mixarray.io.read.ordered_ids import OrderedIds, UnitLabels
from mixarray.io.read.row_index import (
    NotInOrder,
    Stretch,
    Version,
    block_of,
    first_rows,
    gathered,
    have_same_bytes,
    held_keys,
    keys_of,
    stretches_of,
    unit_count,
    versions_of,
)
from mixarray.io.read.table_reader import TableReader
from mixarray.io.store.dask_chunks import CHUNK_BYTES, ArrayOnDisk, Chunks, chunk_sizes, chunked
from mixarray.io.store.stored_arrays import Region


class OrderedRows:
    """Every method raises NotInOrder if the rows turn out to need sorting."""

    def __init__(self, tables: TableReader, lazy: bool) -> None:
        self.tables, self.roles, self.spellings = tables, tables.roles, tables.spellings()
        spans = [source.spans(lazy) or [] for source in tables.sources]
        if not any(spans):
            raise NotInOrder
        self.stretches = stretches_of(tables, spans)
        self.versions = versions_of(self.stretches)

    def in_memory(self) -> xr.Dataset:
        """For one table, or for pieces that hold their implicates in a column."""
        count = unit_count(self.versions)
        ids, units, by_id = OrderedIds(self.roles, self.spellings, self.versions).in_id_order()
        own_ids = {each.bare_name: ids[each.text] for each in self.roles.ids if each.bare_name}
        names = [name for name in self.roles.stored if name not in own_ids]
        # The threads share out the columns or the spans, whichever are more.
        apply = thread_map if len(names) > len(self.stretches) else map
        found = own_ids | dict(zip(names, apply(self._column, names), strict=True))
        columns = {name: found[name] for name in self.roles.stored}

        def rows(number: int, version: Version) -> KeyedRows:
            keys = version[0].keys.items()
            return KeyedRows(
                {n: c.take(number) if c.values.ndim > 1 else c for n, c in columns.items()},
                {dim: replace(k, values=np.broadcast_to(k.values, count)) for dim, k in keys},
                ids,
            )

        conclusion = self._conclusion([rows(*each) for each in enumerate(self.versions)])
        kept = [n for n, v in enumerate(self.versions) if not _is_original(v[0], conclusion)]
        axes, grid = self._grid([self.versions[number] for number in kept])
        order = np.array(kept)[grid].ravel()
        is_run = bool((np.diff(order) == 1).all())
        chosen = slice(order[0], order[-1] + 1) if is_run else order

        def variable(column: FileColumn) -> xr.Variable:
            dims: tuple[str, ...] = (UNIT,)
            values = column.values if by_id is None else column.values.take(by_id, -1)
            if values.ndim > 1:
                values, dims = values[chosen].reshape(*grid.shape, count), (*axes, UNIT)
            return reduced(replace(column, values=values), dims)

        variables = dict(zip(columns, thread_map(variable, columns.values()), strict=True))
        return self._dataset(variables, axes, units, count, conclusion)

    def lazy(self, chunks: Chunks) -> xr.Dataset:
        """Every variable has the dims of all keys, since finding out otherwise would read it."""
        conclusion = self._conclusion(None)
        versions = versions_of(
            [
                replace(s, keys=self._labelled(s, conclusion))
                for s in self.stretches
                if s.member in conclusion.labels and not _is_original(s, conclusion)
            ]
        )
        count = unit_count(versions)
        if self.roles.sparse:
            unit_count(self.versions)
        axes, grid = self._grid(versions)
        units = OrderedIds(self.roles, self.spellings, versions).in_file_order()
        if units is None and YEAR in axes:
            raise NotInOrder
        sizes = {dim: len(axis.labels) for dim, axis in axes.items()} | {UNIT: count}
        step = self._step(chunks, sizes, versions)
        own_ids = {each.bare_name for each in self.roles.ids if units is not None}
        variables = {
            name: self._lazy_column(name, versions, (), np.array(0), step)
            if name in own_ids
            else self._lazy_column(name, versions, tuple(axes), grid, step)
            for name in self.roles.stored
        }
        data = self._dataset(variables, axes, units, count, conclusion)
        asked = chunk_sizes(data, chunks) if isinstance(chunks, Mapping) and chunks else {}
        return chunked(data, dict.fromkeys(data.dims, -1) | asked | {UNIT: step})

    def _conclusion(self, all_rows: list[KeyedRows] | None) -> Conclusion:
        tables = self.tables

        def examined(reader: TableReader) -> list[KeyedRows] | None:
            if reader is tables and all_rows is not None:
                return all_rows
            return first_rows(reader, self.versions)

        return tables.conclude(
            held_keys(self.stretches, tables.place),
            lambda number: tables.batches(number, lambda _: None),
            examined if is_stacked(tables) else None,
        )

    def _labelled(self, stretch: Stretch, conclusion: Conclusion) -> FileTable:
        labels = conclusion.labels[stretch.member]
        return {dim: FileColumn(np.array([label])) for dim, label in labels.items()} | stretch.keys

    def _grid(self, versions: Sequence[Version]) -> tuple[dict[str, Axis], np.ndarray]:
        """The axes of the keys, and the number of the version at each of their places."""
        found = long.key_axes(keys_of([v[0] for v in versions], self.tables.place).keys)
        axes = {dim: found[dim] for dim in GRID_DIMS if dim in found}
        grid = np.full([len(axis.labels) for axis in axes.values()], -1)
        grid[tuple(axis.codes for axis in axes.values())] = range(len(versions)) if axes else 0
        if grid.size != len(versions) or grid.min() < 0:
            raise NotInOrder
        return axes, grid

    def _column(self, name: str) -> FileColumn:
        """Over (version, unit), or over `unit` alone."""
        codes = self.tables.missing_codes(name)

        def read(stretch: Stretch) -> FileColumn:
            return without_codes(stretch.span.column(self.spellings[stretch.member][name]), codes)

        def numbers(stretch: Stretch) -> Iterator[np.ndarray]:
            for part in stretch.span.parts(self.spellings[stretch.member][name]):
                if (column := without_codes(part, codes)).levels is not None or column.attrs:
                    raise NotInOrder
                yield column.values

        same_bytes = partial(have_same_bytes, self.spellings, [name])
        with suppress(NotInOrder):
            return FileColumn(gathered(self.versions, numbers, same_bytes))
        # Text, and numbers whose type differs between the spans, are given one type first.
        firsts = {stretch.span: stretch for stretch in self.stretches}
        places = [self.tables.sources[stretch.member].name for stretch in firsts.values()]
        whole = joined(name, thread_map(read, firsts.values()), places)
        edges = np.cumsum([span.count for span in firsts])[:-1]
        parts = dict(zip(firsts, np.split(whole.values, edges), strict=True))
        return replace(whole, values=gathered(self.versions, lambda s: [parts[s.span]]))

    def _step(self, chunks: Chunks, sizes: dict[str, int], versions: Sequence[Version]) -> int:
        """The units in a chunk. Where it can, "auto" takes whole row groups."""
        wide = {dim: len(labels) for dim, labels in self.roles.wide_labels.items()}
        outline = xr.Dataset(coords={d: pd.RangeIndex(n) for d, n in (sizes | wide).items()})
        is_automatic = chunks is True or chunks in ("auto", {})
        if not is_automatic and (step := chunk_sizes(outline, chunks)[UNIT]) != "auto":
            return step or -1
        columns = max((len(family.columns) for family in self.roles.families.values()), default=1)
        fitting = max(1, CHUNK_BYTES // (8 * len(versions) * columns))
        stored = max(len(stretch.rows) for stretch in versions[0])
        return max(1, fitting // stored) * stored if stored <= 2 * fitting else 2 * fitting

    def _lazy_column(
        self, name: str, versions: list[Version], dims: tuple[str, ...], grid: np.ndarray, step: int
    ) -> xr.Variable:
        members = sorted({stretch.member for version in versions for stretch in version})
        spellings = {member: self.spellings[member][name] for member in members}
        sources = self.tables.sources
        found = [(c, sources[m].name) for m in members for c in sources[m].specimens(spellings[m])]
        model = joined(name, [column for column, _ in found], [place for _, place in found])
        if (codes := self.tables.missing_codes(name)) and model.values.dtype.kind in "iu":
            model = model.with_room_for_gaps()[0]
        model = without_codes(model, codes).take(slice(0)).compacted()
        read = _ColumnReader(spellings, codes, model, versions, grid)
        on_disk = ArrayOnDisk(read, (*grid.shape, unit_count(versions)), model.plain().dtype)
        array = on_disk.lazy((*grid.shape, step), "parquet")
        variable = exact_variable((*dims, UNIT), array, model.attrs)
        return variable.transpose(..., UNIT, YEAR) if YEAR in dims else variable

    def _dataset(
        self,
        variables: dict[str, xr.Variable],
        axes: dict[str, Axis],
        units: UnitLabels | None,
        count: int,
        conclusion: Conclusion,
    ) -> xr.Dataset:
        """Without `units`, the rows were matched by their order."""
        ids = [] if units is None else self.roles.ids
        coords: dict[str, Any] = {d: (d, axis.labels, axis.attrs) for d, axis in axes.items()}
        coords[UNIT] = pd.RangeIndex(count) if units is None else units
        data = xr.Dataset({column_key(name): each for name, each in variables.items()}, coords)
        data = data.set_coords(
            [column_key(n) for n in variables if n in [i.bare_name for i in ids]]
        )
        notes = long.notes_on(data, self.roles, self.tables.place, [each.text for each in ids])
        return self.tables.finish(data, notes + conclusion.told())


def is_stacked(tables: TableReader) -> bool:
    """Whether the keys are all in columns, so that several files can only be pieces."""
    first = tables.members[0]
    return IMPLICATE in tables.roles.keys and not first.stated and NEST not in first.labels


def _is_original(stretch: Stretch, conclusion: Conclusion) -> bool:
    label = conclusion.original
    return label is not None and bool(long.rows_of(stretch.keys[IMPLICATE], label)[0])


@dataclass(frozen=True, eq=False, repr=False)
class _ColumnReader:
    """Reads a region over the keys and `unit`, in the type of `model`."""

    spellings: dict[int, str]
    missing_codes: list[object]
    model: FileColumn
    versions: list[Version]
    grid: np.ndarray

    def _read(self, stretch: Stretch, rows: range) -> FileColumn:
        column = stretch.span.column(self.spellings[stretch.member], rows)
        return without_codes(in_type_of(column, self.model), self.missing_codes)

    def __call__(self, region: Region) -> np.ndarray:
        numbers, units = np.asarray(self.grid[region[:-1]]), region[-1]
        block = np.empty((numbers.size, units.stop - units.start), self.model.plain().dtype)
        versions = [self.versions[number] for number in numbers.flat]
        for number, place, column in block_of(versions, units.start, units.stop, self._read):
            block[number, place] = column.plain()
        return block.reshape(*numbers.shape, -1)
