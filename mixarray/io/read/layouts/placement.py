"""Put the rows of a long table in their places along the dims."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from mixarray.core.categories import categories_of, exact_variable
from mixarray.core.codes import number_combinations
from mixarray.core.dims import IMPLICATE, IMPLICATE_DIMS, NEST, UNIT, YEAR
from mixarray.core.errors import MixarrayError, listing
from mixarray.io.read.formats.file_columns import EXACT_IN_FLOAT, FileColumn

GRID_DIMS = (NEST, IMPLICATE, UNIT, YEAR)
# A large grid that is nearly all padding comes from a wrong key.
_MOST_PADDING, _SMALL_GRID = 200, 50_000_000


@dataclass(frozen=True)
class Axis:
    """Each row's position along a dim, and the dim's labels."""

    codes: np.ndarray
    labels: np.ndarray
    attrs: Mapping[str, Any] | None = None

    def order(self) -> np.ndarray | None:
        """Where each label has one row: the rows in the labels' order, or None if they are so."""
        return _inverse(self.codes) if (self.codes[1:] < self.codes[:-1]).any() else None


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


class RepeatedRows(Exception):
    """The `rows` claim a place that an earlier row has."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and values.size and np.abs(values).max() <= EXACT_IN_FLOAT:
        whole = values.astype(np.int64)
        return whole if np.array_equal(whole, values) else values
    return values.astype(np.int64) if values.dtype.kind in "ib" else values


def axis_of(key: FileColumn) -> Axis:
    """The distinct values of a key without gaps, sorted."""
    if key.levels is not None:
        used = _integer_axis(key.values)
        words = key.levels[used.labels]
        categories = categories_of(key.attrs)
        if categories:
            order = np.argsort(pd.Index(categories).get_indexer(words))
        else:
            order = pc.sort_indices(pa.array(words, pa.large_string())).to_numpy()
        return Axis(_inverse(order)[used.codes], words[order])
    values = key.values if key.values.dtype.kind == "i" else whole_if_possible(key.values)
    if values.dtype.kind == "i":
        return _integer_axis(values)
    return Axis(*pd.factorize(values, sort=True))


def _integer_axis(values: np.ndarray) -> Axis:
    if all((part[1:] > part[:-1]).all() for part in (values[:256], values)):
        return Axis(np.arange(len(values)), values.astype(np.int64))
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values) + 1000:
        codes, labels = pd.factorize(values, sort=True)
        return Axis(codes, labels.astype(np.int64))
    offsets = np.subtract(values, low, dtype=np.int64)
    seen = np.zeros(high - low + 1, bool)
    seen[offsets] = True
    codes = offsets if seen.all() else (np.cumsum(seen) - 1)[offsets]
    return Axis(codes, np.flatnonzero(seen) + low)


def crossed(axes: list[Axis]) -> Axis:
    """Several keys as one, whose labels count the combinations that occur."""
    if len(axes) == 1:
        return axes[0]
    codes, count = number_combinations([a.codes for a in axes], [len(a.labels) for a in axes])
    return Axis(codes, np.arange(count))


def order_within(groups: list[Axis], rows: int) -> np.ndarray:
    """For each row, how many rows of its group came before it."""
    if not groups:
        return np.arange(rows)
    group = crossed(groups)
    sizes = np.bincount(group.codes, minlength=len(group.labels))
    counted = np.arange(rows) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    if (group.codes[1:] >= group.codes[:-1]).all():
        return counted
    numbers = np.empty(rows, np.int64)
    numbers[np.argsort(group.codes.astype(np.min_scalar_type(len(sizes))), kind="stable")] = counted
    return numbers


def within_nests(nest: Axis, implicate: Axis) -> Axis:
    """The implicates, numbered again if their numbers run on from nest to nest."""
    occurs = np.zeros((len(nest.labels), len(implicate.labels)), bool)
    occurs[nest.codes, implicate.codes] = True
    if occurs.all():
        return implicate
    sizes = occurs.sum(axis=1)
    if sizes.min() < sizes.max():
        raise MixarrayError(
            f"The nests {listing(nest.labels)} have {listing(sizes)} implicates. "
            "The combining rules need the same number in each."
        )
    codes = (np.cumsum(occurs, axis=1) - 1)[nest.codes, implicate.codes]
    return Axis(codes, np.arange(1, sizes[0] + 1))


class Placement:
    """The place of each row. It refuses rows that share one."""

    def __init__(self, axes: Mapping[str, Axis]) -> None:
        self.axes = {dim: axes[dim] for dim in GRID_DIMS if dim in axes}
        self.dims = tuple(self.axes)
        self.shape = tuple(len(axis.labels) for axis in self.axes.values())
        rows, self.size = len(axes[UNIT].codes), math.prod(self.shape)
        if self.size > max(_SMALL_GRID, _MOST_PADDING * rows):
            sizes = " × ".join(f"{n:,} {d}s" for d, n in zip(self.dims, self.shape, strict=True))
            raise MixarrayError(
                f"{rows:,} rows would be spread over {sizes}. Check implicate=, unit= and year=."
            )
        first, *others = self.axes.values()
        self.places = first.codes.astype(np.int64)
        for axis in others:
            self.places *= len(axis.labels)
            self.places += axis.codes
        self.present: np.ndarray | None = None
        self.in_order = rows == self.size and bool((self.places[1:] > self.places[:-1]).all())
        if not self.in_order:
            present = np.zeros(self.size, bool)
            present[self.places] = True
            if np.count_nonzero(present) < rows:
                raise RepeatedRows(np.flatnonzero(pd.Index(self.places).duplicated()))
            self.present = present.reshape(self.shape) if rows < self.size else None

    def variable(self, column: FileColumn) -> xr.Variable:
        """The column on the dims that it varies along."""
        if self.in_order:
            values = column.values.reshape(self.shape)
        elif self.present is None:
            values = np.empty(self.size, column.values.dtype)
            values[self.places] = column.values
            values = values.reshape(self.shape)
        else:
            return self._padded(column)
        return reduced(replace(column, values=values), self.dims, (*IMPLICATE_DIMS, YEAR))

    def _padded(self, column: FileColumn) -> xr.Variable:
        if YEAR in self.dims and (steady := self._without_year(column)) is not None:
            return steady
        column, gap = column.with_room_for_gaps()
        values = np.full(self.size, gap, column.values.dtype)
        values[self.places] = column.values
        return reduced(replace(column, values=values.reshape(self.shape)), self.dims)

    def _without_year(self, column: FileColumn) -> xr.Variable | None:
        """The variable without `year`, if no unit's value changes over the years that it has."""
        assert self.present is not None
        places = self.places // self.shape[-1]
        gap: Any = 0
        if not self.present.any(axis=-1).all():
            column, gap = column.with_room_for_gaps()
        values = np.full(self.size // self.shape[-1], gap, column.values.dtype)
        values[places] = column.values
        if not same(values[places], column.values):
            return None
        return reduced(replace(column, values=values.reshape(self.shape[:-1])), self.dims[:-1])

    def presence(self) -> xr.Variable | None:
        if self.present is None:
            return None
        return reduced(FileColumn(self.present), self.dims, (*IMPLICATE_DIMS, YEAR))


def stacked_grid(implicate: FileColumn, ids: FileColumn) -> Placement | None:
    """The grid without a place worked out for each row, if all implicates list the same units."""
    numbers = implicate.values
    size = int((numbers != numbers[0]).argmax())
    if not size or len(numbers) % size:
        return None
    runs, listed = numbers.reshape(-1, size), ids.values.reshape(-1, size)
    if not ((listed == listed[0]).all() and (runs == runs[:, :1]).all()):
        return None
    axes = {
        IMPLICATE: axis_of(implicate.take(np.s_[::size])),
        UNIT: axis_of(ids.take(np.s_[:size])),
    }
    if any(len(axis.labels) < len(axis.codes) for axis in axes.values()):
        return None
    return _StackedPlacement(axes)


class _StackedPlacement(Placement):
    """Its axes have a code for each implicate and for each row of the first, not for all rows."""

    def __init__(self, axes: dict[str, Axis]) -> None:
        self.axes, self.dims, self.present = axes, tuple(axes), None
        self.shape = tuple(len(axis.labels) for axis in axes.values())
        self.size = math.prod(self.shape)
        self.orders = {dim: axis.order() for dim, axis in axes.items()}

    def variable(self, column: FileColumn) -> xr.Variable:
        variable = reduced(replace(column, values=column.values.reshape(self.shape)), self.dims)
        values = variable.values
        for axis, dim in enumerate(variable.dims):
            if (order := self.orders[str(dim)]) is not None:
                values = values.take(order, axis)
        return exact_variable(variable.dims, values, column.attrs)


def same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays agree, gaps included. A difference near the start is found at once."""
    for part in (np.s_[..., :256], np.s_[...]):
        ours, theirs = first[part], second[part]
        differ = ours != theirs
        if differ.any() and not (pd.isna(ours[differ]).all() and pd.isna(theirs[differ]).all()):
            return False
    return True


def stored_once(variable: xr.Variable) -> xr.Variable:
    """The variable without the implicate and year dims that it does not vary along."""
    column = FileColumn(variable.values, variable.attrs)
    return reduced(column, tuple(map(str, variable.dims)), (*IMPLICATE_DIMS, YEAR))


def reduced(
    column: FileColumn, dims: tuple[str, ...], candidates: tuple[str, ...] = IMPLICATE_DIMS
) -> xr.Variable:
    values, kept = column.values, list(dims)
    for dim in candidates:
        if dim in kept:
            first, *others = np.moveaxis(values, kept.index(dim), 0)
            if (others or dim != YEAR) and all(same(first, other) for other in others):
                values = first
                kept.remove(dim)
    if values.size < column.values.size or not values.flags.writeable:
        values = values.copy()
    return exact_variable(kept, replace(column, values=values).plain(), column.attrs)
