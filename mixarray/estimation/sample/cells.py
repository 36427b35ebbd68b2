"""The cells of a table: their labels, their margins, and how a flat axis of cells is laid out."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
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
from mixarray.execution.blocks import internal_name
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
        sizes = [len(each) for each in levels]
        keys, count = None, math.prod(sizes)
        if self.observed:
            places = [at * (k not in summed) for k, at in enumerate(crossing.positions())]
            regroup, keys = number_keys(cross_codes(places, sizes))
            count = len(keys)
        else:
            own = np.arange(count, dtype=np.int32).reshape(sizes)
            regroup = np.broadcast_to(own, crossing.sizes).reshape(-1)
        coding = replace(crossing.coding, count=count, regroup=regroup.astype(np.int32))
        return Cells(replace(crossing, levels=levels, coding=coding, keys=keys), summed)

    def with_margins(self) -> list["Cells"]:
        """These cells and every margin of them, in the order that `join` takes."""
        choices = itertools.product((False, True), repeat=len(self.names))
        return [self.margin(frozenset(np.flatnonzero(choice).tolist())) for choice in choices]

    def parts(self, cell_bytes: int) -> list[slice]:
        """The chunks of a lazy result: whole rows of a dense crossing, so that they reshape."""
        row = 1 if self.observed else math.prod(self.crossing.sizes[1:])
        rows = chunks_of_cells(self.count // row, cell_bytes * row)
        return [slice(part.start * row, part.stop * row) for part in rows]

    def unflatten(self, variable: xr.Variable) -> tuple[tuple[Hashable, ...], Array]:
        """The variable's dims and array, with these cells' dims in place of the flat one."""
        at, shape = variable.dims.index(FLAT), variable.shape
        dims, sizes = (
            ((CELL,), (self.count,)) if self.observed else (self.names, self.crossing.sizes)
        )
        array = variable.data.reshape(*shape[:at], *sizes, *shape[at + 1 :])
        return (*variable.dims[:at], *dims, *variable.dims[at + 1 :]), array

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
    return {name: xr.Variable(dims[: array.ndim], array) for name, array in arrays.items()}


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


def join(tables: Sequence[Cells], variables: Sequence[xr.Variable]) -> xr.Variable:
    """One variable from those of a table and of its margins, if it has any."""
    first = tables[0]
    dims, array = first.unflatten(variables[0])
    arrays = [array]
    for cells, each in zip(tables[1:], variables[1:], strict=True):
        own = each if each.dims == variables[0].dims else each.transpose(*variables[0].dims)
        arrays.append(cells.unflatten(own)[1])
    if first.observed and len(arrays) > 1:
        return xr.Variable(dims, np.concatenate(arrays, dims.index(CELL)))
    # Joining along the last variable first would copy many short runs again and again.
    for position in sorted(tables[-1].summed - first.summed):
        axis, half = dims.index(first.names[position]), len(arrays) // 2
        arrays = [np.concatenate(arrays[k::half], axis) for k in range(half)]
    return exact_variable(dims, arrays[0])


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
