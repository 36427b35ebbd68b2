"""From long tables to a Dataset: keys, the original data, ids and the variables."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import exact_variable
from mixarray.core.dims import IMPLICATE, IMPLICATE_DIMS, NEST, PRESENT, UNIT, YEAR
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.expressions import Expression
from mixarray.execution.threads import thread_map
from mixarray.io.read.formats.file_columns import (
    FileColumn,
    FileTable,
    from_array,
    joined,
    row_count,
)
from mixarray.io.read.layouts.column_roles import ColumnRoles
from mixarray.io.read.layouts.placement import (
    Axis,
    Placement,
    RepeatedRows,
    axis_of,
    crossed,
    order_within,
    stacked_grid,
    within_nests,
)


@dataclass(frozen=True)
class KeyedRows:
    """Rows of data, with the key of each dim but `unit`, and the ids."""

    columns: FileTable
    keys: FileTable
    ids: FileTable

    @property
    def tables(self) -> tuple[FileTable, FileTable, FileTable]:
        return self.columns, self.keys, self.ids

    @property
    def count(self) -> int:
        return row_count(self.keys | self.ids | self.columns)

    def each(self, change: Callable[[FileColumn], FileColumn]) -> "KeyedRows":
        return KeyedRows(*({name: change(c) for name, c in table.items()} for table in self.tables))

    def take(self, rows: np.ndarray | list[int] | slice) -> "KeyedRows":
        return self.each(lambda column: column.take(rows))


def keyed(
    table: FileTable, roles: ColumnRoles, labels: Mapping[str, int], place: str, start: int = 0
) -> KeyedRows:
    """A table with its keys worked out. `start` counts the rows of the file before these."""

    def value(
        expression: Expression, role: str | None, original: np.ndarray | bool = False
    ) -> FileColumn:
        key = evaluated(expression, table)
        if role and (key.levels is not None or key.values.dtype.kind not in "iub"):
            if np.any(excused := key.gaps() & original):
                key = _filled(key, excused)
            gaps = np.flatnonzero(key.gaps())
            if len(gaps):
                raise MixarrayError(
                    f"The {role} {expression.text!r} is missing in {len(gaps):,} row(s) of "
                    f"{place}, first in data row {start + gaps[0] + 1}. Fill or remove those rows."
                )
        return key

    count = row_count(table)
    keys = constant_keys(labels, count)
    keys |= {dim: value(expression, dim) for dim, expression in roles.keys.items() if dim != NEST}
    if NEST in roles.keys:
        original = IMPLICATE in keys and rows_of(
            keys[IMPLICATE], zero_in(distinct_labels(keys[IMPLICATE]))
        )
        keys[NEST] = value(roles.keys[NEST], NEST, original)
    ids = {each.text: value(each, None if roles.ids_are_a_guess else "id") for each in roles.ids}
    return KeyedRows({name: table[name] for name in roles.stored}, keys, ids)


def evaluated(expression: Expression, table: FileTable) -> FileColumn:
    if expression.bare_name:
        return table[expression.bare_name]
    arrays = {name: table[name].plain() for name in expression.names}
    return from_array(expression.evaluate(arrays, {name: table[name].attrs for name in arrays}))


def constant_keys(labels: Mapping[str, int], count: int) -> FileTable:
    return {dim: FileColumn(np.broadcast_to(label, count)) for dim, label in labels.items()}


def _filled(nest: FileColumn, rows: np.ndarray) -> FileColumn:
    """The original data is in no nest. Any will do for its rows, which are left out."""
    levels = nest.levels if nest.levels is None or len(nest.levels) else np.array(["0"], object)
    return replace(nest, values=np.where(rows, 0, nest.values), levels=levels)


def end_to_end(pieces: Sequence[KeyedRows], places: Sequence[str]) -> KeyedRows:
    def join(tables: Sequence[FileTable]) -> FileTable:
        return {name: joined(name, [table[name] for table in tables], places) for name in tables[0]}

    return KeyedRows(*map(join, zip(*(piece.tables for piece in pieces), strict=True)))


def distinct_labels(key: FileColumn) -> frozenset[object]:
    # Keys come in long runs, and finding their starts is much faster than hashing every row.
    starts = np.append(0, np.flatnonzero(key.values[1:] != key.values[:-1]) + 1)
    return frozenset(replace(key, values=pd.unique(key.values[starts])).plain().tolist())


def zero_in(labels: Iterable[object]) -> object:
    """The label by which programs mark the data before imputation, or None."""
    words = ("0", "00", "original data", "original", "orig", "observed")
    for label in labels:
        if label == 0 or str(label).strip().casefold() in words:
            return 0 if label == 0 else label
    return None


def rows_of(key: FileColumn, label: object) -> np.ndarray:
    if label is None:
        return np.zeros(len(key.values), bool)
    return key.values == label if key.levels is None else (key.levels == label)[key.values]


def without_original(
    rows: KeyedRows, roles: ColumnRoles, label: object, implicates: np.ndarray | None = None
) -> KeyedRows:
    """The rows of the implicates. In Stata's mlong, complete units stand in the original only."""
    original = rows_of(rows.keys[IMPLICATE], label)
    kept = np.flatnonzero(~original)
    if not roles.sparse or len(kept) == len(original):
        is_run = len(kept) and kept[-1] - kept[0] + 1 == len(kept)
        return rows.take(slice(kept[0], kept[-1] + 1) if is_run else kept)
    ids = [*rows.ids.values(), *(key for dim, key in rows.keys.items() if dim == YEAR)]
    unit = crossed([axis_of(key) for key in ids])
    imputed = np.zeros(len(unit.labels), bool)
    imputed[unit.codes[kept]] = True
    complete = np.flatnonzero(~imputed[unit.codes])
    numbers = rows.keys[IMPLICATE].values[kept]
    implicates = np.unique(numbers) if implicates is None else implicates
    full = rows.take(np.concatenate([kept, np.tile(complete, len(implicates))]))
    numbers = np.concatenate([numbers, np.repeat(implicates, len(complete))])
    return replace(
        full, keys=full.keys | {IMPLICATE: replace(full.keys[IMPLICATE], values=numbers)}
    )


def key_axes(keys: FileTable) -> dict[str, Axis]:
    axes = {dim: axis_of(key) for dim, key in keys.items()}
    if NEST in axes and IMPLICATE in axes:
        axes[IMPLICATE] = within_nests(axes[NEST], axes[IMPLICATE])
    if YEAR in axes:
        # Tables are made by year, so its value labels matter.
        axes[YEAR] = replace(axes[YEAR], attrs=keys[YEAR].attrs)
    return axes


def arrange(rows: KeyedRows, roles: ColumnRoles, place: str) -> tuple[xr.Dataset, list[str]]:
    """The stored columns on their dims, and notes on what was done."""
    grid, ids = _grid(rows, roles, place)
    data = with_ids(on_grid(rows.columns, grid), ids, grid.axes[UNIT], roles)
    return data, notes_on(data, roles, place, list(ids))


def notes_on(data: xr.Dataset, roles: ColumnRoles, place: str, ids: list[str]) -> list[str]:
    """What to add to the layout's line."""
    notes = []
    if len(data.dims) > 1:
        notes.append(f"joined on {' and '.join(ids)}" if ids else "rows matched by their order")
    if PRESENT in data.coords and set(IMPLICATE_DIMS) & set(data[PRESENT].dims):
        notes.append("not every unit in every implicate")
        if roles.layout not in ("", "stacked"):
            warn(
                f"The implicates of {place} do not all have the same units, as they would when "
                "first written. Unless rows were dropped on purpose, the file may be cut short."
            )
    return notes


def ids_fit(roles: ColumnRoles, dims: Collection[str], places: int, rows: int) -> bool:
    """False for a guessed id that implicates do not share, which would only pad the arrays."""
    return not roles.ids_are_a_guess or YEAR in dims or places < 1.5 * rows


def on_grid(columns: FileTable, grid: Placement) -> xr.Dataset:
    """The columns on their dims, each under its `column_key`."""
    variables = thread_map(grid.variable, columns.values())
    coords: dict[str, Any] = {
        dim: (dim, axis.labels, axis.attrs) for dim, axis in grid.axes.items()
    }
    if (present := grid.presence()) is not None:
        coords[PRESENT] = present
    return xr.Dataset(dict(zip(map(column_key, columns), variables, strict=True)), coords)


def column_key(column: str) -> str:
    """A name that no dim has, since a file may call a column after one."""
    return f"column of the file: {column}"


def with_ids(data: xr.Dataset, ids: FileTable, unit: Axis, roles: ColumnRoles) -> xr.Dataset:
    """Id columns stay at hand under their own names, as coordinates along `unit`."""
    named = {e.bare_name: ids[e.text] for e in roles.ids if e.bare_name and ids}
    for name, key in named.items():
        if column_key(name) in data:
            values = np.empty(len(unit.labels), key.values.dtype)
            values[unit.codes] = key.values[: len(unit.codes)]
            variable = exact_variable(UNIT, replace(key, values=values).plain(), key.attrs)
            data = data.drop_vars(column_key(name)).assign_coords({column_key(name): variable})
    return data


def _grid(rows: KeyedRows, roles: ColumnRoles, place: str) -> tuple[Placement, FileTable]:
    """The grid, and the ids that it was built on."""
    usable = rows.ids and not any(key.has_gaps for key in rows.ids.values())
    is_stacked = usable and len(rows.ids) == 1 and list(rows.keys) == [IMPLICATE]
    if is_stacked and (grid := stacked_grid(rows.keys[IMPLICATE], *rows.ids.values())):
        return grid, rows.ids
    axes = key_axes(rows.keys)
    if usable:
        unit = crossed([axis_of(key) for key in rows.ids.values()])
        try:
            grid = Placement(axes | {UNIT: unit})
            if ids_fit(roles, axes, grid.size, rows.count):
                return grid, rows.ids
        except RepeatedRows as repeated:
            if not roles.ids_are_a_guess:
                raise repeated_ids(rows, repeated.rows, place) from None
    if YEAR in axes:
        raise needs_ids(place)
    numbers = order_within([axes[dim] for dim in IMPLICATE_DIMS if dim in axes], rows.count)
    return Placement(axes | {UNIT: Axis(numbers, np.arange(numbers.max() + 1))}), {}


def needs_ids(place: str) -> MixarrayError:
    return MixarrayError(
        f"Following units over the years of {place} needs their ids. Name the column with unit=, "
        "or leave year= out to keep the year as an ordinary variable."
    )


def repeated_ids(rows: KeyedRows, repeats: np.ndarray, place: str) -> MixarrayError:
    def shown(table: FileTable) -> str:
        return ", ".join(f"{n} {listing(c.take(repeats[:1]).plain())}" for n, c in table.items())

    within = f" within {shown(rows.keys)}" if rows.keys else ""
    more = f", and {len(repeats) - 1:,} more rows repeat an id" if len(repeats) > 1 else ""
    return MixarrayError(
        f"Duplicate id in {place}: {shown(rows.ids)} occurs more than once{within}{more}. "
        "Name what tells such rows apart with implicate=, nest= or year=, or give unit= "
        "several columns."
    )
