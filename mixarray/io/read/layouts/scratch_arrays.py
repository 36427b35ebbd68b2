"""A Dataset put together from runs of units, which wait in a scratch file."""

import pickle
import uuid
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import exact_variable
from mixarray.core.dims import PRESENT, UNIT, YEAR
from mixarray.io.read.layouts.joining import gap_of
from mixarray.io.read.layouts.placement import GRID_DIMS


@dataclass(frozen=True)
class _Stored:
    start: int
    dims: tuple[Hashable, ...]
    dtype: np.dtype


class ScratchArrays:
    """Each run has its variables on the dims that they vary along there; the whole has them all."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.runs: list[dict[Hashable, _Stored]] = []
        self.units: list[np.ndarray] = []
        self.outline = xr.Dataset()

    def add(self, data: xr.Dataset) -> None:
        run = {}
        with open(self.path, "ab") as file:
            for name, variable in data.variables.items():
                if name not in data.dims:
                    run[name] = _Stored(file.tell(), variable.dims, variable.dtype)
                    pickle.dump(variable.values, file, pickle.HIGHEST_PROTOCOL)
        self.runs.append(run)
        self.units.append(data[UNIT].values)
        self.outline = data.isel({UNIT: slice(0)}).copy(deep=True)

    def dataset(self, renumber: bool) -> xr.Dataset:
        """With `renumber`, the labels of the units only count them."""
        units = np.concatenate(self.units)
        coords: dict[Hashable, xr.Variable | np.ndarray] = {
            d: self.outline.variables[d] for d in self.outline.dims
        }
        coords[UNIT] = np.arange(len(units)) if renumber else units
        variables: dict[Hashable, xr.Variable] = {}
        for name in dict.fromkeys(name for run in self.runs for name in run):
            is_coordinate = name == PRESENT or name in self.outline.coords
            (coords if is_coordinate else variables)[name] = self._variable(name)
        return xr.Dataset(variables, coords)

    def _variable(self, name: Hashable) -> xr.Variable:
        import dask.array as da

        stored = [run[name] for run in self.runs if name in run]
        dims = tuple(dim for dim in GRID_DIMS if any(dim in each.dims for each in stored))
        dtype = np.result_type(*{each.dtype for each in stored})
        # A value that was stored once for all years is missing in those that its unit lacks.
        masks = [
            run.get(PRESENT) if name != PRESENT and YEAR in set(dims) - {*run[name].dims} else None
            for run in self.runs
        ]
        if any(masks) and dtype.kind in "biu":
            dtype = np.dtype(float)
        lengths = tuple(map(len, self.units))
        chunks = tuple(lengths if dim == UNIT else (self.outline.sizes[dim],) for dim in dims)
        key = f"block-{uuid.uuid4().hex}"
        graph = {}
        for number, (run, mask) in enumerate(zip(self.runs, masks, strict=True)):
            sizes = {
                dim: lengths[number] if dim == UNIT else self.outline.sizes[dim] for dim in dims
            }
            place = (number if dim == UNIT else 0 for dim in dims)
            graph[key, *place] = (_Loader(self.path, run.get(name), mask, sizes, dtype),)
        values = da.Array(graph, key, chunks, meta=np.empty((0,) * len(dims), dtype))
        return xr.Variable(dims, values, self.outline[name].attrs if name != PRESENT else {})


@dataclass(frozen=True, eq=False)
class _Loader:
    path: Path
    # None for the presence of a run that has no gaps.
    stored: _Stored | None
    present: _Stored | None
    sizes: dict[str, int]
    dtype: np.dtype

    def _load(self, stored: _Stored) -> xr.Variable:
        with open(self.path, "rb") as file:
            file.seek(stored.start)
            return exact_variable(stored.dims, pickle.load(file))

    def _spread(self, variable: xr.Variable) -> np.ndarray:
        places = tuple(slice(None) if dim in variable.dims else None for dim in self.sizes)
        return np.broadcast_to(variable.values[places], tuple(self.sizes.values()))

    def __call__(self) -> np.ndarray:
        if self.stored is None:
            return np.ones(tuple(self.sizes.values()), bool)
        values = self._spread(self._load(self.stored))
        if self.dtype.kind == "O" and values.dtype.kind != "O":
            # Integers too long for a float became text in the runs that have gaps.
            words = np.nan_to_num(values).astype(np.int64).astype(str).astype(object)
            values = np.where(pd.isna(values), np.array(None), words)
        values = values.astype(self.dtype, copy=False)
        if self.present is None:
            return values
        present = self._load(self.present)
        present = present.any([dim for dim in present.dims if dim not in self.sizes])
        return np.where(self._spread(present), values, gap_of(self.dtype))
