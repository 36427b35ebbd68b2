"""Implicates from Datasets, netCDF files and Zarr stores. Large sources stay on disk."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import as_list
from mixarray.core.categories import plain_variable
from mixarray.core.dims import IMPLICATE, IMPLICATE_DIMS, NEST, PRESENT, UNIT, YEAR, is_lazy
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.io.read.dataset_sources import dataset_of, is_small
from mixarray.io.read.formats.table_source import FileOptions
from mixarray.io.read.layouts.array_evidence import original_in, summary_of
from mixarray.io.read.layouts.column_roles import (
    ColumnRoles,
    LayoutArguments,
    choose_columns,
    find,
)
from mixarray.io.read.layouts.evidence import Conclusion, SourceFacts
from mixarray.io.read.layouts.joining import (
    concatenated,
    in_common_types,
    on_units,
    stacked,
    united,
)
from mixarray.io.read.layouts.placement import stored_once
from mixarray.io.read.layouts.summaries import DataSummary
from mixarray.io.read.layouts.wide import families_of, shared_labels, stack_wide
from mixarray.io.read.missing_codes import variable_without_codes
from mixarray.io.read.sources import Member
from mixarray.io.read.table_reader import check_option_names, describe, year_alias
from mixarray.io.store.dask_chunks import Chunks, ChunkSizes, chunk_sizes, chunked, in_memory


def read_datasets(
    members: Sequence[Member], asked: LayoutArguments, options: FileOptions, chunks: Chunks
) -> xr.Dataset:
    datasets = DatasetReader(members, asked, options)
    on_disk, data, notes = datasets.on_disk, datasets.joined(None), datasets.conclusion.told()
    original = None
    if len(members) == 1 or not any(
        IMPLICATE in each for each in datasets.conclusion.labels.values()
    ):
        is_partial = asked.columns is not None and 0 in data.indexes.get(IMPLICATE, ())
        whole = datasets.whole(0) if is_partial and len(members) == 1 else data
        found = original_in(whole, asked, members[0].name, on_disk)
        original = found.original
        notes = notes if original is None else notes + found.told()
    if chunks is None and on_disk:
        size = sum(each.nbytes for each in data.variables.values() if each.chunks)
        chunks = False if is_small(size) else "auto"
    if chunks is False:
        data = in_memory(data, "threads" if on_disk else None)
    elif chunks is not None:
        data = (
            datasets.reopened(data, chunks) if on_disk else chunked(data, chunk_sizes(data, chunks))
        )
    if original is not None:
        data = data.drop_sel({IMPLICATE: original})
    if len(members) > 1 and not is_lazy(data):
        data = data.assign({name: stored_once(data.variables[name]) for name in data.data_vars})
    if len(members) > 1 or asked.wide or notes:
        layout = " and ".join(datasets.along)
        layout = f"one data set per {layout}" if layout else "wide" if asked.wide else "arrays"
        data = data.assign_attrs(layout=describe(data, layout, notes))
    return data


class DatasetReader:
    """The Datasets of one call of `read`, with our names for their dims, and how they join."""

    def __init__(
        self, members: Sequence[Member], asked: LayoutArguments, options: FileOptions
    ) -> None:
        self.members, self.asked, self.options = members, asked, options
        # For each file, our name for each of its dims.
        self.dim_names: dict[int, dict[Hashable, Hashable]] = {}
        self.units: pd.Index | None = None
        self.along: list[str] = []
        self.disk_chunks: dict[Hashable, int] = {}
        self.on_disk = not any(isinstance(member.content, xr.Dataset) for member in members)
        self.conclusion = Conclusion(asked)
        # The sources that make each data set: several, if they hold different units.
        self.sets: list[list[int]] = [[0]]
        if len(members) > 1:
            self._conclude()
        if len(self.sets) > 1:
            # The ids of one data set at a time are in memory.
            self.units = united(self._ids(numbers) for numbers in self.sets)

    def whole(self, number: int) -> xr.Dataset:
        """One source with all its variables, since what it is must not depend on `columns`."""
        asked = replace(self.asked, columns=None)
        return DatasetReader([self.members[number]], asked, self.options)._one(0, None)

    def _conclude(self) -> None:
        members, found, numbers = self.members, self.conclusion, range(len(self.members))
        keys, shapes = [], []
        for number in numbers:
            data = self.whole(number)
            if UNIT not in data.dims:
                raise MixarrayError(
                    f"{members[number].name} has no dim 'unit'. Name the dim of its units "
                    "with unit=."
                )
            dims = [
                dim for dim in (*IMPLICATE_DIMS, YEAR) if dim in data.dims or dim in data.coords
            ]
            own = {
                d: frozenset(np.ravel(data[d]).tolist()) for d in dims if UNIT not in data[d].dims
            }
            keys.append(own)
            shapes.append({n: {**data.variables[n].sizes, UNIT: 0} for n in data.data_vars})
        # A label that all have in common, as one left over from a selection, says nothing.
        common = [
            d for d, own in keys[0].items() if len(own) == 1 and all(k.get(d) == own for k in keys)
        ]
        keys = [{dim: own for dim, own in each.items() if dim not in common} for each in keys]
        shared = [
            name for name, shape in shapes[0].items() if all(s.get(name) == shape for s in shapes)
        ]

        @cache
        def summary(number: int) -> DataSummary:
            data = self.whole(number)
            counted = np.array_equal(data.get_index(UNIT), np.arange(data.sizes[UNIT]))
            others = [name for name in data.data_vars if name not in shared]
            return summary_of(data.drop_vars(others), not counted, self.on_disk)

        if (
            not members[0].stated
            and NEST not in members[0].labels
            and any(k != keys[0] for k in keys)
        ):
            found.labels = {number: {} for number in numbers}
            self.sets = [[number] for number in numbers]
            return
        labels = [member.labels for member in members]
        found.place(
            SourceFacts(
                [member.name for member in members], labels, members[0].stated, keys, summary
            )
        )
        sets: dict[tuple[int, ...], list[int]] = {}
        for number, each in found.labels.items():
            sets.setdefault(tuple(each.values()), []).append(number)
        self.sets = list(sets.values())

    def _set(self, numbers: list[int], sizes: ChunkSizes | None) -> xr.Dataset:
        places = [self.members[number].name for number in numbers]
        pieces = [self._one(number, sizes) for number in numbers]
        return concatenated(in_common_types(pieces, None, self.on_disk), places)

    def _ids(self, numbers: list[int]) -> pd.Index:
        data, number = self._set(numbers, None), numbers[0]
        ids = data.get_index(UNIT)
        if not ids.is_unique or ids.hasnans:
            repeated = ids[ids.duplicated() | ids.isna()]
            raise MixarrayError(
                f"Duplicate or missing id in {self.members[number].name}: unit "
                f"{listing(repeated, 3)}. Give each unit one id, or name the ids with unit=."
            )
        return ids

    def reopened(self, data: xr.Dataset, chunks: Chunks) -> xr.Dataset:
        """The files opened again, so that each task reads only its own chunk from disk."""
        if UNIT not in data.dims:
            return chunked(data, chunk_sizes(data, chunks)) if chunks != "auto" else data
        sizes = chunk_sizes(data, chunks, self.disk_chunks)
        return chunked(self.joined(sizes), sizes)

    def joined(self, sizes: ChunkSizes | None) -> xr.Dataset:
        if self.units is None:
            return self._set(self.sets[0], sizes)
        step = (sizes or {}).get(UNIT)
        step = step if isinstance(step, int) and step > 0 else None
        pieces = [self._set(each, sizes) for each in self.sets]
        pieces = in_common_types(pieces, len(self.units), self.on_disk)
        pieces = [on_units(piece, self.units, step) for piece in pieces]
        labels = self.conclusion.labels
        members = [replace(self.members[each[0]], labels=labels[each[0]]) for each in self.sets]
        self.along, pieces = _labelled(members, pieces)
        places = [self.members[each[0]].name for each in self.sets]
        return stacked(pieces, self.along, places, self.units)

    def _one(self, number: int, sizes: ChunkSizes | None) -> xr.Dataset:
        member, place = self.members[number], self.members[number].name
        own = self.dim_names.get(number, {})
        chunks: Chunks = (
            {dim: sizes[ours] for dim, ours in own.items() if ours in sizes} if sizes else "auto"
        )
        data = dataset_of(member, chunks)
        renamed = _our_dims(data, self.asked, place)
        self.dim_names[number] = {dim: renamed.get(dim, dim) for dim in data.dims}
        if number == 0 and data.data_vars:
            largest = max((data.variables[n] for n in data.data_vars), key=lambda v: v.nbytes)
            stored = largest.encoding.get("preferred_chunks", {})
            self.disk_chunks = {renamed.get(dim, dim): size for dim, size in stored.items()}
        data = _with_ids(data.rename(renamed), self.asked, renamed, place)
        for name in (name for name, dim in renamed.items() if dim == YEAR):
            data = data.assign_coords(year_alias(data, str(name), data.variables))
        data = data.set_coords(
            [
                name
                for name in (*IMPLICATE_DIMS, YEAR)
                if name in data.data_vars and not data[name].ndim
            ]
        )
        return self._wanted(data, place)

    def _wanted(self, data: xr.Dataset, place: str) -> xr.Dataset:
        asked, roles = self.asked, ColumnRoles()
        names = [str(name) for name in data.variables if name not in data.dims]
        check_option_names(self.options, [*names, *(asked.wide or ())], place)
        roles.families = families_of(asked.wide, names, place) if asked.wide is not None else {}
        labels = shared_labels(roles.families)
        wide = {column for family in roles.families.values() for column in family.columns.values()}
        if asked.columns is None:
            roles.variables = {name: name for name in names if name not in wide}
        else:
            dims = {*map(str, data.dims), *labels, *self.members[0].labels}
            ids = {each for each in as_list(asked.unit) if each not in names}
            choose_columns(roles, asked, names, place, dims | ids)
        data = stack_wide(data, roles.families, labels) if roles.families else data
        chosen = {n: c for n, c in roles.variables.items() if c in data.data_vars or n != c}
        variables = {}
        for name, column in (chosen | {name: name for name in roles.families}).items():
            variable = plain_variable(data.variables[column])
            codes = self.options.missing_codes(name)
            if codes:
                variable = variable_without_codes(name, variable, codes, self.on_disk)
            variables[name] = variable
        spare = [
            name
            for name, coordinate in data.coords.items()
            if UNIT in coordinate.dims and name not in (UNIT, PRESENT, *roles.variables)
        ]
        kept = data.set_coords([PRESENT] if PRESENT in data else [])
        kept = kept.drop_vars([*kept.data_vars, *spare])
        kept = kept.assign({name: each for name, each in variables.items() if name != PRESENT})
        # A dim without labels would vanish with the last variable that lies along it.
        lost = {dim: size for dim, size in data.sizes.items() if dim not in kept.dims}
        return kept.assign_coords({dim: np.arange(size) for dim, size in lost.items()})


def _our_dims(data: xr.Dataset, asked: LayoutArguments, place: str) -> dict[Hashable, str]:
    """The names that the dims, and the scalars that label a file, take."""
    renamed: dict[Hashable, str] = {}
    scalars = [name for name, variable in data.variables.items() if not variable.ndim]
    known = [*map(str, data.dims), *map(str, scalars)]
    for ours, given in {
        NEST: asked.nest,
        IMPLICATE: asked.implicate,
        YEAR: asked.year,
    }.items():
        if given is not None:
            if (theirs := find(given, known)) is None:
                raise unknown("dim", given, known, place)
            renamed[theirs] = ours
    for ours in (*IMPLICATE_DIMS, UNIT, YEAR):
        theirs = find(ours, known)
        is_free = ours not in renamed.values() and ours not in data.variables
        if theirs and theirs not in renamed and is_free and not (ours == UNIT and asked.unit):
            renamed[theirs] = ours
    ids = asked.ids([str(name) for name in data.variables])
    others = [d for d in data.dims if d not in (*renamed, *IMPLICATE_DIMS, YEAR)]
    if ids:
        names = [*map(str, data.dims), *(str(n) for n in data.variables if n not in data.dims)]
        if (column := find(ids[0], names)) is None:
            raise unknown("dim or variable", ids[0], names, place)
        if len(ids) > 1 or data[column].ndim != 1:
            raise MixarrayError(f"In {place}, unit= takes a dim, or one variable along one dim.")
        renamed[data[column].dims[0]] = UNIT
    elif UNIT not in (*data.variables, *data.dims, *renamed.values()) and len(others) == 1:
        renamed |= {} if "estimate" in data else {others[0]: UNIT}
    renamed = {theirs: ours for theirs, ours in renamed.items() if theirs != ours}
    for dim, ours in renamed.items():
        if (ours in data.variables or ours in data.dims) and ours not in renamed:
            raise MixarrayError(
                f"{dim!r} cannot become {ours!r}, since {place} has a {ours!r} already. "
                f"Leave {ours}= out."
            )
    return renamed


def _with_ids(
    data: xr.Dataset, asked: LayoutArguments, renamed: Mapping[Hashable, str], place: str
) -> xr.Dataset:
    names = [str(name) for name in data.variables if name != UNIT]
    column = find(next(iter(as_list(asked.unit)), None), names)
    if column is None or column in renamed:
        return data
    ids = pd.Index(data[column].values)
    if not ids.is_unique:
        raise MixarrayError(
            f"Duplicate id in {place}: {column} {listing(ids[ids.duplicated()], 3)} occurs more "
            "than once. Name what tells such rows apart with implicate=, nest= or year=."
        )
    return data.assign_coords({UNIT: ids.to_numpy()})


def _labelled(
    members: Sequence[Member], pieces: list[xr.Dataset]
) -> tuple[list[str], list[xr.Dataset]]:
    """The dims along which the pieces lie, and the pieces with their labels along those."""

    def is_apart(dim: str) -> bool:
        if not all(dim in piece.coords and UNIT not in piece[dim].dims for piece in pieces):
            return False
        return len({tuple(np.ravel(piece[dim].values).tolist()) for piece in pieces}) > 1

    stated = members[0].stated
    along = [] if stated else [dim for dim in (*IMPLICATE_DIMS, YEAR) if is_apart(dim)]
    if along and NEST not in members[0].labels:
        return along, pieces
    labelled = []
    for member, piece in zip(members, pieces, strict=True):
        for dim, label in member.labels.items():
            if piece.sizes.get(dim, 1) > 1:
                raise MixarrayError(
                    f"{member.name} has several {dim}s of its own, so it cannot be {dim} "
                    f"{label}. "
                    "Say what the files are by a pattern such as 'nest{nest}.nc' or 'emp{year}.nc'."
                )
            piece = piece.squeeze(dim) if dim in piece.dims else piece
            piece = piece.assign_coords({dim: label})
        labelled.append(piece)
    return list(members[0].labels), labelled
