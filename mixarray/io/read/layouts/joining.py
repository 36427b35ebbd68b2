"""Join Datasets that each hold some implicates or years, without computing lazy ones."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import exact_variable, is_text
from mixarray.core.dims import PRESENT, UNIT, is_lazy
from mixarray.core.errors import MixarrayError, listing
from mixarray.io.read.formats.file_columns import merged_attrs
from mixarray.io.read.layouts.common_types import without_rounding

_UNITS_AT_ONCE = 1 << 20


def united(each: Iterable[pd.Index]) -> pd.Index:
    """The ids that all share, in their order; or else all the ids, sorted."""
    units = None
    for ids in each:
        if units is not None and is_text(units.dtype) != is_text(ids.dtype):
            raise MixarrayError(
                "The ids are numbers in one source and text in another. Give them one type."
            )
        if units is None:
            units = ids
        elif not units.equals(ids):
            units = units.union(ids, sort=True)
    assert units is not None
    return units


def gap_of(dtype: np.dtype) -> np.ndarray:
    """A missing value, in a type that also holds values of `dtype`."""
    if dtype.kind in "mM":
        return np.array("NaT", dtype)
    return np.array(None) if is_text(dtype) else np.array(np.nan, np.result_type(dtype, "f4"))


def in_common_types(
    pieces: list[xr.Dataset], units: int | None, computing: bool
) -> list[xr.Dataset]:
    """The pieces, fit to be joined. One that has fewer than `units` is about to get gaps."""
    if len(pieces) == 1:
        return pieces
    with_gaps = any(piece.sizes.get(UNIT, 0) < (units or 0) for piece in pieces)
    changes: list[dict[Hashable, xr.Variable]] = [{} for _ in pieces]
    for name, first in pieces[0].variables.items():
        if name not in pieces[0].dims and all(name in piece.variables for piece in pieces):
            parts = [piece.variables[name] for piece in pieces]
            fitted = without_rounding(name, parts, with_gaps and UNIT in first.dims, computing)
            for change, part, new in zip(changes, parts, fitted, strict=True):
                change |= {} if new is part else {name: new}
    return [p.assign(change) if change else p for p, change in zip(pieces, changes, strict=True)]


def on_units(data: xr.Dataset, units: pd.Index, step: int | None) -> xr.Dataset:
    """The data along `units`, without their labels. Lazy data is cut every `step` units."""
    ids, data = data.get_index(UNIT), data.drop_vars(UNIT, errors="ignore")
    if ids.equals(units):
        return data
    if not ids.is_monotonic_increasing:
        order = ids.argsort()
        ids, data = ids[order], data.isel({UNIT: order})
    if len(ids) == len(units):
        return data
    has = np.zeros(len(units), bool)
    has[units.searchsorted(ids)] = True
    everywhere = np.ones(len(ids), bool)
    if is_lazy(data):
        import dask.array as da

        everywhere = da.ones(len(ids), dtype=bool)
    own = data.variables.get(PRESENT, xr.Variable(UNIT, everywhere))
    along = {name: v for name, v in data.variables.items() if UNIT in v.dims} | {PRESENT: own}
    spread = {
        name: _spread(v, has, np.array(False) if name == PRESENT else gap_of(v.dtype), step)
        for name, v in along.items()
    }
    coordinates = [name for name in spread if name in data.coords or name == PRESENT]
    return data.drop_dims(UNIT).assign(spread).set_coords(coordinates)


def _spread(
    variable: xr.Variable, has: np.ndarray, gap: np.ndarray, step: int | None
) -> xr.Variable:
    dims, variable = variable.dims, variable.transpose(..., UNIT)
    if variable.chunks is None:
        values: Any = _fill(variable.values, np.packbits(has), len(has), gap)
    else:
        import dask.array as da

        step, blocks, start = step or _UNITS_AT_ONCE, [], 0
        for at in range(0, len(has), step):
            mask = has[at : at + step]
            stop = start + int(np.count_nonzero(mask))
            piece = variable.data[..., start:stop].rechunk({variable.ndim - 1: -1})
            blocks.append(
                piece.map_blocks(
                    _fill,
                    # A bit for each unit keeps the graph small.
                    bits=np.packbits(mask),
                    size=len(mask),
                    gap=gap,
                    chunks=(*piece.chunks[:-1], (len(mask),)),
                    meta=np.empty((0,) * piece.ndim, gap.dtype),
                )
            )
            start = stop
        values = da.concatenate(blocks, -1)
    return exact_variable(variable.dims, values, variable.attrs).transpose(*dims)


def _fill(values: np.ndarray, bits: np.ndarray, size: int, gap: np.ndarray) -> np.ndarray:
    filled = np.full((*values.shape[:-1], size), gap, gap.dtype)
    filled[..., np.unpackbits(bits, count=size).view(bool)] = values
    return filled


def stacked(
    pieces: Sequence[xr.Dataset], dims: Sequence[str], places: Sequence[str], units: pd.Index
) -> xr.Dataset:
    """One Dataset from pieces on the same units, each labelled along `dims`."""
    attrs = _shared_attrs(pieces, places)
    pieces = _with_presence(pieces)
    for dim in dims:
        pieces = [p if dim in p.dims else _with_dim(p, dim) for p in pieces]
    _check_alike(pieces, dims, places)
    keys = [tuple(tuple(piece.get_index(dim)) for dim in dims) for piece in pieces]
    runs = [sorted({key[axis] for key in keys}) for axis in range(len(dims))]
    labels = {dim: [x for run in each for x in run] for dim, each in zip(dims, runs, strict=True)}
    placed = dict(zip(keys, pieces, strict=True))
    if len(placed) < len(keys) or any(len(set(each)) < len(each) for each in labels.values()):
        raise MixarrayError(
            f"The sources {listing(places, 3)} overlap in their {' or '.join(dims)}. "
            "Give each only once."
        )
    for key in itertools.product(*runs):
        if key not in placed:
            lacking = ", ".join(f"{dim} {run[0]}" for dim, run in zip(dims, key, strict=True))
            raise MixarrayError(f"There is no source for {lacking}, though others suggest one.")

    def joined(name: Hashable) -> xr.Variable:
        each = [piece.variables[name] for piece in pieces]
        sizes = {d: n for variable in each for d, n in variable.sizes.items() if d not in dims}
        lazy = next((v for v in each if v.chunks and UNIT in v.dims), None)

        def along(key: tuple[Any, ...]) -> Any:
            if len(key) < len(dims):
                return np.concatenate([along((*key, run)) for run in runs[len(key)]], len(key))
            variable = placed[key].variables[name]
            if lazy is not None and not variable.chunks:
                import dask.array as da

                variable = variable.copy(data=da.from_array(variable.values, -1, name=False))
            return variable.set_dims(dict(zip(dims, map(len, key), strict=True)) | sizes).data

        merged = merged_attrs(str(name), [variable.attrs for variable in each])
        return exact_variable((*dims, *sizes), along(()), merged)

    first = pieces[0]
    moving = [n for n, c in first.coords.items() if UNIT in c.dims or n == PRESENT]
    coords = {n: c.variable for n, c in first.coords.items() if not {*dims, UNIT} & {*c.dims}}
    coords |= {name: joined(name) for name in moving} | labels | {UNIT: units.to_numpy()}
    return xr.Dataset({name: joined(name) for name in first.data_vars}, coords, attrs)


def concatenated(pieces: Sequence[xr.Dataset], places: Sequence[str]) -> xr.Dataset:
    """One Dataset from pieces that hold different units."""
    if len(pieces) == 1:
        return pieces[0]
    attrs = _shared_attrs(pieces, places)
    pieces = _with_presence(pieces)
    _check_alike(pieces, (), places)

    def joined(name: Hashable) -> xr.Variable:
        each = [piece.variables[name] for piece in pieces]
        sizes = {dim: size for variable in each for dim, size in variable.sizes.items()}
        spread = [
            variable.to_base_variable().set_dims(sizes | {UNIT: piece.sizes[UNIT]})
            for variable, piece in zip(each, pieces, strict=True)
        ]
        values = np.concatenate([v.data for v in spread], spread[0].dims.index(UNIT))
        return exact_variable(
            spread[0].dims, values, merged_attrs(str(name), [v.attrs for v in each])
        )

    first = pieces[0]
    names = [n for n, v in first.variables.items() if UNIT in v.dims or n == PRESENT]
    variables = {name: joined(name) for name in names if all(name in piece for piece in pieces)}
    if UNIT in variables and not pd.Index(variables[UNIT].values).is_unique:
        if any(not np.array_equal(p[UNIT], np.arange(p.sizes[UNIT])) for p in pieces):
            raise MixarrayError(
                f"Duplicate ids in {listing(places, 3)}, so they are not pieces of one data set. "
                "Give each unit an id of its own."
            )
        del variables[UNIT]
    coords = {name: variables.pop(name) for name in first.coords if name in variables}
    whole = first.drop_dims(UNIT).drop_vars(PRESENT, errors="ignore")
    return whole.assign(variables).assign_coords(coords).assign_attrs(attrs)


def _with_presence(pieces: Sequence[xr.Dataset]) -> Sequence[xr.Dataset]:
    """If one piece marks which units are present, all must."""
    if not any(PRESENT in piece.coords for piece in pieces):
        return pieces
    return [p if PRESENT in p.coords else p.assign_coords({PRESENT: True}) for p in pieces]


def _with_dim(piece: xr.Dataset, dim: str) -> xr.Dataset:
    return piece.drop_vars(dim).assign_coords({dim: piece[dim].values.reshape(1)})


def _shared_attrs(pieces: Sequence[xr.Dataset], places: Sequence[str]) -> dict[Any, Any]:
    attrs: dict[Any, Any] = {}
    for piece, place in zip(pieces, places, strict=True):
        for key in {"rule", "size_ratio"} & attrs.keys() & piece.attrs.keys():
            if attrs[key] != piece.attrs[key]:
                raise MixarrayError(
                    f"{place} has the {key} {piece.attrs[key]!r}, but an earlier source has "
                    f"{attrs[key]!r}. They do not belong to one release."
                )
        attrs = piece.attrs | attrs
    return attrs


def _check_alike(pieces: Sequence[xr.Dataset], dims: Sequence[str], places: Sequence[str]) -> None:
    def names(piece: xr.Dataset) -> set[Hashable]:
        along_units = (name for name, each in piece.coords.items() if UNIT in each.dims)
        return {*piece.data_vars, *along_units} - {PRESENT}

    first = pieces[0]
    for piece, place in zip(pieces[1:], places[1:], strict=True):
        if odd := sorted(map(str, names(piece) ^ names(first))):
            raise MixarrayError(
                f"Only one of {places[0]} and {place} has {listing(odd)}. "
                "Add it, or name the variables to read with columns=."
            )
        for name in first.data_vars:
            if is_text(piece[name].dtype) != is_text(first[name].dtype):
                raise MixarrayError(
                    f"{name!r} is text in only one of {places[0]} and {place}. Give it one type."
                )
        for dim in (set(first.dims) & set(piece.dims)) - {*dims, UNIT}:
            if not piece.get_index(dim).equals(first.get_index(dim)):
                raise MixarrayError(
                    f"{places[0]} and {place} differ in their {dim}s: "
                    f"{listing(first.get_index(dim))} and {listing(piece.get_index(dim))}."
                )
