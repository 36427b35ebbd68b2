"""Arrange tables that are larger than memory.

The rows are written to scratch files batch by batch, split into buckets by ranges of ids, and
each bucket is arranged as a table in memory would be.
"""

import atexit
import pickle
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from mixarray.core.dims import IMPLICATE, IMPLICATE_DIMS, UNIT, YEAR
from mixarray.execution.progress import progress
from mixarray.io.read.formats.file_columns import FileColumn, FileTable, joined
from mixarray.io.read.layouts import long
from mixarray.io.read.layouts.long import KeyedRows, end_to_end
from mixarray.io.read.layouts.placement import (
    Axis,
    Placement,
    RepeatedRows,
    axis_of,
    crossed,
    order_within,
)
from mixarray.io.read.layouts.scratch_arrays import ScratchArrays
from mixarray.io.read.table_reader import TableReader

BUCKET_VALUES = 4_000_000
_SAMPLED_PER_BUCKET = 100
_ORDER = "order"


def arranged_in_scratch(tables: TableReader) -> xr.Dataset:
    """`arranged_on_disk` in Dask's temporary folder, until this process ends."""
    folder = tempfile.mkdtemp(prefix="mixarray-", dir=dask.config.get("temporary-directory", None))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    data = arranged_on_disk(tables, Path(folder))
    for path in Path(folder).glob("source*"):
        path.unlink()
    return data


def arranged_on_disk(tables: TableReader, folder: Path) -> xr.Dataset:
    """What `tables.read()` gives, as Dask arrays that read from files in `folder`."""
    on_disk = _RowsOnDisk(tables, folder)
    roles, found = tables.roles, None
    if roles.ids and not on_disk.ids_have_gaps:
        found = on_disk.arranged(by_ids=True)
    if found is None:
        if YEAR in on_disk.keys.keys:
            raise long.needs_ids(tables.place)
        found = on_disk.arranged(by_ids=False)
    assert found is not None
    return tables.finish(*found)


def _append(path: Path, rows: KeyedRows) -> None:
    with open(path, "ab") as file:
        pickle.dump(rows, file, pickle.HIGHEST_PROTOCOL)


def _contents(path: Path) -> Iterator[KeyedRows]:
    with open(path, "rb") as file:
        while file.peek(1):
            yield pickle.load(file)


def _ranks(table: FileTable) -> np.ndarray:
    return crossed([axis_of(replace(key, attrs={})) for key in table.values()]).codes


def _distinct(rows: KeyedRows) -> KeyedRows:
    """Each combination of the keys once."""
    keys = KeyedRows({}, rows.keys, {})
    return keys.take(np.unique(_ranks(rows.keys), return_index=True)[1]) if rows.keys else keys


def _specimen(rows: KeyedRows) -> KeyedRows:
    """One row with the type and attributes of each column, filled where any row is."""
    return rows.each(lambda column: column.take([column.gaps().argmin()]))


class _RowsOnDisk:
    """The rows of all sources on disk, and what must be known of all of them to arrange some."""

    def __init__(self, tables: TableReader, folder: Path) -> None:
        self.tables, self.folder, self.roles = tables, folder, tables.roles
        self.ids_have_gaps, self.count = False, 0
        keys: dict[int, KeyedRows] = {}
        specimens: dict[int, KeyedRows] = {}
        with progress(f"Reading {tables.place}", len(tables.members)) as advance:
            for number, source in enumerate(tables.sources):
                for rows in tables.batches(number, advance):
                    _append(folder / f"source{number}", rows)
                    self.count += rows.count
                    self.ids_have_gaps |= any(key.has_gaps for key in rows.ids.values())
                    seen, specimen = _distinct(rows), _specimen(rows)
                    if number in keys:
                        places = [source.name] * 2
                        seen = _distinct(end_to_end([keys[number], seen], places))
                        specimen = _specimen(end_to_end([specimens[number], specimen], places))
                    keys[number], specimens[number] = seen, specimen.each(FileColumn.compacted)
        self.conclusion = tables.conclude(keys, lambda n: _contents(folder / f"source{n}"))
        labels, original = self.conclusion.labels, self.conclusion.original
        places = [tables.sources[number].name for number in labels]
        self.keys, specimen = (
            end_to_end([tables.labelled(each[n], labels[n]) for n in labels], places)
            for each in (keys, specimens)
        )
        self.specimen, self.keys = _specimen(specimen), _distinct(self.keys)
        if original is not None:
            self.keys = self.keys.take(~long.rows_of(self.keys.keys[IMPLICATE], original))

    def _batches(self, by_ids: bool) -> Iterator[KeyedRows]:
        """All rows. Without ids, each is numbered within its implicate."""
        counted: dict[tuple[object, ...], int] = {}
        for number, labels in self.conclusion.labels.items():
            for rows in _contents(self.folder / f"source{number}"):
                rows = self.tables.labelled(rows, labels)
                if not by_ids:
                    rows = replace(rows, ids={_ORDER: FileColumn(_numbered(rows, counted))})
                yield rows

    def _edges(self, by_ids: bool) -> KeyedRows:
        """The first id of each bucket but the first."""
        most = BUCKET_VALUES // (len(self.specimen.columns) + len(self.specimen.keys) + 1)
        # In Stata's mlong, a row of the original stands for one in each implicate.
        most //= self.keys.count if self.roles.sparse else 1
        step, random = max(1, most // _SAMPLED_PER_BUCKET), np.random.default_rng(0)
        drawn = [
            KeyedRows({}, {}, rows.ids)
            .take(random.integers(rows.count, size=1 + rows.count // step))
            .each(FileColumn.compacted)
            for rows in self._batches(by_ids)
        ]
        sample = end_to_end(drawn, [self.tables.place] * len(drawn))
        every = max(1, most // step)
        return sample.take(np.argsort(_ranks(sample.ids))[every::every])

    def _into_buckets(self, by_ids: bool, advance: Callable[[float], object]) -> list[Path]:
        edges = self._edges(by_ids)
        paths = [self.folder / f"bucket{by_ids:d}-{number}" for number in range(edges.count + 1)]
        for rows in self._batches(by_ids):
            ids = {
                name: joined(name, [edges.ids[name], key], "..") for name, key in rows.ids.items()
            }
            ranks = _ranks(ids)
            buckets = np.searchsorted(ranks[: edges.count], ranks[edges.count :], side="right")
            order = np.argsort(buckets.astype(np.min_scalar_type(len(paths))), kind="stable")
            pieces = np.split(order, np.cumsum(np.bincount(buckets))[:-1])
            for path, chosen in zip(paths, pieces, strict=False):
                if len(chosen):
                    _append(path, rows.take(chosen).each(FileColumn.compacted))
            advance(rows.count)
        return [path for path in paths if path.exists()]

    def arranged(self, by_ids: bool) -> tuple[xr.Dataset, list[str]] | None:
        """None if the ids were a guess that has proved wrong."""
        roles, place = self.roles, self.tables.place
        blocks = ScratchArrays(self.folder / f"blocks{by_ids:d}")
        original, placed, size = self.conclusion.original, 0, 0
        with progress("Arranging the rows", 2 * self.count) as advance:
            for path in self._into_buckets(by_ids, advance):
                rows = self._bucket(path, by_ids)
                advance(rows.count)
                if original is not None:
                    implicates = np.unique(self.keys.keys[IMPLICATE].values)
                    rows = long.without_original(
                        rows, roles, original, implicates if roles.sparse else None
                    )
                if not rows.count:
                    continue
                unit = crossed([axis_of(replace(key, attrs={})) for key in rows.ids.values()])
                try:
                    grid = Placement(self._axes(rows) | {UNIT: unit})
                except RepeatedRows as repeated:
                    if roles.ids_are_a_guess:
                        return None
                    raise long.repeated_ids(rows, repeated.rows, place) from None
                data = long.on_grid(rows.columns, grid)
                blocks.add(long.with_ids(data, rows.ids if by_ids else {}, unit, roles))
                placed, size = placed + rows.count, size + grid.size
        if by_ids and not long.ids_fit(roles, self.keys.keys, size, placed):
            return None
        data = blocks.dataset(renumber=by_ids and len(roles.ids) > 1)
        ids = [each.text for each in roles.ids] if by_ids else []
        return data, long.notes_on(data, roles, place, ids) + self.conclusion.told()

    def _bucket(self, path: Path, by_ids: bool) -> KeyedRows:
        """The specimen goes first, so that every bucket has the same types and attributes."""
        pieces = list(_contents(path))
        path.unlink()
        first = self.specimen if by_ids else replace(self.specimen, ids=pieces[0].take([0]).ids)
        rows = end_to_end([first, *pieces], [self.tables.place] * (len(pieces) + 1))

        def restored(table: FileTable, models: FileTable) -> FileTable:
            return {n: replace(c.take(np.s_[1:]), attrs=models[n].attrs) for n, c in table.items()}

        pairs = zip(rows.tables, first.tables, strict=True)
        return KeyedRows(*(restored(table, models) for table, models in pairs))

    def _axes(self, rows: KeyedRows) -> dict[str, Axis]:
        """The rows' places among the keys of all rows."""
        if not rows.keys:
            return {}
        both = end_to_end([self.keys, KeyedRows({}, rows.keys, {})], [self.tables.place] * 2)
        axes = long.key_axes(both.keys)
        return {
            dim: replace(axis, codes=axis.codes[self.keys.count :]) for dim, axis in axes.items()
        }


def _numbered(rows: KeyedRows, counted: dict[tuple[object, ...], int]) -> np.ndarray:
    """Each row's number in its implicate. `counted` tallies the rows that came before."""
    keys: Sequence[FileColumn] = [rows.keys[dim] for dim in IMPLICATE_DIMS if dim in rows.keys]
    group = crossed(
        [axis_of(key) for key in keys] or [axis_of(FileColumn(np.zeros(rows.count, int)))]
    )
    _, firsts, sizes = np.unique(group.codes, return_index=True, return_counts=True)
    before = []
    for first, size in zip(firsts, sizes, strict=True):
        label = tuple(key.take([first]).plain()[0] for key in keys)
        before.append(counted.get(label, 0))
        counted[label] = before[-1] + int(size)
    return order_within([group], rows.count) + np.array(before)[group.codes]
