"""The cells of a table: their labels, their margins, and how a flat axis of cells is laid out."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from mixarray.core.categories import LEVEL_CODES, LEVEL_LABELS, exact_variable, value_labels
from mixarray.core.codes import cross_codes
from mixarray.core.dims import CELL, ESTIMAND, ESTIMAND2, is_lazy
from mixarray.core.errors import MixarrayError, listing
from mixarray.estimation.sample.levels import Crossing, Levels
from mixarray.estimation.sample.value_codes import number_keys
from mixarray.execution.blocks import internal_name, over_dims
from mixarray.execution.graphs import Array
from mixarray.execution.job_limits import memory_limit
from mixarray.execution.threads import spans

ALL = "All"
CellLayout = Literal["dense", "observed"]
# The one dim along which estimators give their cells.
FLAT = internal_name("cell")

# Variables over version dims, the flat dim of cells, and `estimand`.
CellTable = dict[str, xr.Variable]

_CHUNK_BYTES = 2**25
_KEPT_ATTRS = ("long_name", "units")


@dataclass(frozen=True)
class Cells:
    crossing: Crossing
    summed: frozenset[int] = frozenset()
    """The positions of the variables that a margin sums over. Each is left with one level."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(levels.name for levels in self.crossing.levels)

    @property
    def count(self) -> int:
        return self.crossing.coding.count

    @property
    def observed(self) -> bool:
        return self.crossing.keys is not None

    def margin(self, summed: frozenset[int]) -> "Cells":
        """The same observations, in cells that ignore some of the variables."""
        if not summed:
            return self
        crossing = self.crossing
        levels = tuple(
            Levels(each.name, np.array([ALL], object), {}) if k in summed else each
            for k, each in enumerate(crossing.levels)
        )
        regroup, keys = self.places_in_margin(summed)
        count = math.prod(map(len, levels)) if keys is None else len(keys)
        coding = replace(crossing.coding, count=count, regroup=regroup)
        return Cells(replace(crossing, levels=levels, coding=coding, keys=keys), summed)

    def places_in_margin(self, summed: frozenset[int]) -> tuple[np.ndarray, np.ndarray | None]:
        """The cell of a margin that holds each of these cells, and that margin's `keys`."""
        sizes = [1 if k in summed else size for k, size in enumerate(self.crossing.sizes)]
        if self.observed:
            places = [at * (k not in summed) for k, at in enumerate(self.crossing.positions())]
            return number_keys(cross_codes(places, sizes))
        found, step = np.zeros(1, np.int32), 1
        for own, size in zip(self.crossing.sizes[::-1], sizes[::-1], strict=True):
            found = (np.arange(own, dtype=np.int32)[:, None] % size * step + found).ravel()
            step *= size
        return found, None

    def with_margins(self) -> list["Cells"]:
        """These cells and every margin of them, in the order that `join` takes."""
        choices = itertools.product((False, True), repeat=len(self.names))
        return [self.margin(frozenset(np.flatnonzero(choice).tolist())) for choice in choices]

    def parts(self, cell_bytes: int) -> list[slice]:
        """The chunks of a lazy result: whole rows of a dense crossing, so that they reshape."""
        row = 1 if self.observed else math.prod(self.crossing.sizes[1:])
        rows = chunks_of_cells(self.count // row, cell_bytes * row)
        return [slice(part.start * row, part.stop * row) for part in rows]

    def check_size(self, cell_bytes: int) -> None:
        """Refuse a table that is empty, or that could not be held in memory."""
        for levels in self.crossing.levels:
            if not len(levels):
                raise MixarrayError(
                    f"{levels.name!r} is missing everywhere, so it makes no cells. "
                    "Take it out of `by`."
                )
        if not self.count:
            raise MixarrayError("No observation is in any cell. Check `where` and `by`.")
        if self.observed or self.count * cell_bytes < _CHUNK_BYTES:
            return
        memory = memory_limit()
        if self.count >= 2**31 or self.count * cell_bytes > memory.size / 2:
            raise MixarrayError(
                f"Crossing {listing(self.names)} gives "
                f"{' × '.join(f'{size:,}' for size in self.crossing.sizes)} = {self.count:,} "
                f'cells, too many for memory: {memory}. Pass cells="observed" (--cells observed) '
                "to keep only the combinations that occur."
            )


def chunks_of_cells(count: int, cell_bytes: int) -> list[slice]:
    return spans(count, _CHUNK_BYTES // max(cell_bytes, 1))


def as_table(arrays: Mapping[str, Array], version_dims: Sequence[str]) -> CellTable:
    """From arrays over (version dims, cell), and then perhaps `estimand` and `estimand2`."""
    dims = (*version_dims, FLAT, ESTIMAND, ESTIMAND2)
    return {name: exact_variable(dims[: array.ndim], array) for name, array in arrays.items()}


def side_by_side(variables: Sequence[xr.Variable]) -> xr.Variable:
    """Joined along `estimand`, over all the version dims that any of them has."""
    if len(variables) == 1:
        return variables[0]
    widest = sorted(variables, key=lambda variable: -variable.ndim)
    sizes = {dim: size for variable in widest for dim, size in variable.sizes.items()}
    filled = [v.set_dims({**sizes, ESTIMAND: v.sizes[ESTIMAND]}) for v in variables]
    own_dims = variables[0].dims[variables[0].dims.index(FLAT) :]
    joined = xr.Variable.concat(filled, ESTIMAND).transpose(..., *own_dims)
    return joined.chunk({ESTIMAND: -1}) if is_lazy(joined) else joined


def in_order(parts: Sequence[CellTable], positions: Sequence[Sequence[int]]) -> CellTable:
    """One table from tables of some estimands each, whose `positions` in it are given."""
    table = {name: side_by_side([part[name] for part in parts]) for name in parts[0]}
    every = list(itertools.chain(*positions))
    if every == sorted(every):
        return table
    places = dict.fromkeys((ESTIMAND, ESTIMAND2), np.argsort(every))
    return {name: each.isel(places, missing_dims="ignore") for name, each in table.items()}


def join(tables: Sequence[Cells], results: Sequence[CellTable]) -> CellTable:
    """One result over the `by` dims, from those of a table and of its margins, if it has any."""
    first, order, joined = tables[0], None, {}
    cell_dims = (CELL,) if first.observed else first.names
    shapes = [(cells.count,) if cells.observed else cells.crossing.sizes for cells in tables]
    axes = sorted(tables[-1].summed - first.summed)
    for name, variable in results[0].items():
        dims, at = variable.dims, variable.dims.index(FLAT)
        lead, rest = variable.shape[:at], variable.shape[at + 1 :]
        arrays = [over_dims(result[name], dims) for result in results]
        if len(arrays) == 1:
            array = arrays[0].reshape(lead + shapes[0] + rest)
        elif first.observed:
            array = np.concatenate(arrays, at)
        elif any(is_lazy(result[name]) for result in results):
            pieces = [
                a.reshape(*lead, *shape, *rest) for a, shape in zip(arrays, shapes, strict=True)
            ]
            array = _with_margins(pieces, [at + axis for axis in axes])
        else:
            # Only the cells' numbers are joined piece by piece, as that copies many short runs.
            if order is None:
                counts = np.cumsum([cells.count for cells in tables])
                numbers = np.split(np.arange(counts[-1], dtype=np.int32), counts[:-1])
                order = _with_margins(list(map(np.reshape, numbers, shapes)), axes)
            array = np.concatenate(arrays, at).take(order, at, mode="clip")
        joined[name] = exact_variable((*dims[:at], *cell_dims, *dims[at + 1 :]), array)
    return joined


def _with_margins(pieces: Sequence[Array], axes: Sequence[int]) -> Array:
    """From the pieces in the order of `Cells.with_margins`, with each margin last on its axis."""
    for axis in axes:
        half = len(pieces) // 2
        pieces = [np.concatenate(pieces[k::half], axis) for k in range(half)]
    return pieces[0]


def coordinates(tables: Sequence[Cells]) -> dict[str, xr.Variable]:
    """The labels of what `join` makes."""
    coords = {}
    places = [cells.crossing.positions() for cells in tables] if tables[0].observed else None
    for k, levels in enumerate(tables[0].crossing.levels):
        labels = levels.labels
        if len(tables) > 1:
            labels = np.append(_as_objects(labels), ALL)
            if ALL in labels[:-1].tolist():
                raise MixarrayError(
                    f"{levels.name!r} has a level {ALL!r}, which is the label of its margin. "
                    "Rename that level."
                )
        if places:
            at = [p[k] - (k in cells.summed) for cells, p in zip(tables, places, strict=True)]
            labels = labels[np.concatenate(at)]
        attrs = {name: levels.attrs[name] for name in _KEPT_ATTRS if name in levels.attrs}
        if value_labels(levels.attrs) and levels.values.dtype.kind in "iuf":
            attrs |= {LEVEL_CODES: levels.values.tolist(), LEVEL_LABELS: list(levels.labels)}
        coords[levels.name] = xr.Variable(CELL if places else levels.name, labels, attrs)
    return coords


def _as_objects(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "M":
        return np.datetime_as_string(labels, "auto").astype(object)
    return labels.astype(str).astype(object) if labels.dtype.kind == "m" else labels.astype(object)
