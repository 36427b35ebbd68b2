"""The data that `impute` or `synthesize` is given: its dims, its variables and their types."""

import fnmatch
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import as_names
from mixarray.core.categories import is_missing, plain_variable
from mixarray.core.dims import IMPLICATE, NEST, OBSERVATION_DIMS, PRESENT, REPLICATE, UNIT, YEAR
from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.expressions import Expression, parse
from mixarray.core.names import find_name
from mixarray.core.operations import is_true
from mixarray.imputation.planning.cluster_ids import owners_of, slips_of
from mixarray.imputation.planning.shared_arguments import Condition
from mixarray.imputation.planning.variable_coding import NumberReading, VariableCoding, coding_of
from mixarray.io.read.intake import Data, as_dataset

_REFERENCE_UNITS = 2_000


@dataclass
class SourceData:
    """The data, with any implicates that it already has renamed to nests."""

    data: xr.Dataset
    whole_types: dict[str, np.dtype]
    """The integer and boolean types that gaps turned into floats."""

    @classmethod
    def of(cls, data: Data, argument: str = "data") -> "SourceData":
        dataset = as_dataset(data, argument)
        if NEST in dataset.dims:
            raise MixarrayError(
                f"{argument} has two stages already, and no combining rule covers a third. "
                "Start from data with at most one stage."
            )
        for name in (IMPLICATE, NEST):
            if name in dataset.variables and name not in dataset.dims:
                if dataset[name].ndim:
                    raise MixarrayError(
                        f"{argument} has a column {name!r}, which is the name of a dim of the "
                        "result. Rename it, or read stacked implicates with mx.read."
                    )
                dataset = dataset.drop_vars(name)
        if IMPLICATE in dataset.dims:
            dataset = dataset.rename({IMPLICATE: NEST})
        return cls(dataset, _whole_types(data))

    @property
    def names(self) -> list[str]:
        """The variables that have a value for each unit or unit-year."""
        return [str(name) for name in self.data.data_vars if self._is_usable(name)]

    @cached_property
    def outer(self) -> dict[str, int]:
        """The dims along which separate data sets lie: any batch dims, then the nests."""
        dims = {dim for name in self.names for dim in self.data.variables[name].dims}
        batch = sorted(map(str, dims - {*OBSERVATION_DIMS, NEST}))
        return {dim: self.data.sizes[dim] for dim in [*batch, NEST] if dim in self.data.dims}

    @property
    def years(self) -> np.ndarray:
        return self.data[YEAR].values if YEAR in self.data.dims else np.empty(0)

    @property
    def year_dim(self) -> set[str]:
        """The name that stands for a panel's year. In other data, `year` is like any variable."""
        return {YEAR} if YEAR in self.data.dims else set()

    def _is_usable(self, name: Hashable) -> bool:
        dims = self.data.variables[name].dims
        return UNIT in dims and REPLICATE not in dims and name != PRESENT

    def matching(self, patterns: Iterable[str]) -> list[str]:
        """The variables that these names and patterns such as "w_*" stand for, in any case."""
        names, found = [str(name) for name in self.data.data_vars], []
        for pattern in map(str, patterns):
            if name := find_name(pattern, self.data.variables):
                found.append(name)
            elif not set(pattern).isdisjoint("*?["):
                found += fnmatch.filter(names, pattern) or [
                    name for name in names if fnmatch.fnmatch(name.casefold(), pattern.casefold())
                ]
        return found

    def derived_name(self, name: str, text: str | None) -> str:
        """A derived variable as the data spell it. In Y = log(y), it is a new variable."""
        found = find_name(name, self.data.variables)
        is_input = text is not None and found in parse(text, self.data.variables).names
        return name if found is None or is_input else found

    def checked(self, argument: str, names: object) -> list[str]:
        """The variables that an argument names, once each is known to have a value by unit."""
        if isinstance(names, Mapping):
            raise MixarrayError(f"{argument} must be a name or a list of names, not {names!r}.")
        found: list[str] = []
        for given in as_names(argument, names):
            if (name := find_name(given, self.data.variables)) is None:
                if not (matches := self.matching([given])):
                    raise unknown("variable", given, self.data.variables, f"the data ({argument})")
                found += [each for each in matches if self._is_usable(each)]
            elif self._is_usable(name):
                found.append(name)
            elif argument != "ignore" and not (
                name in self.year_dim and argument in ("by", "predictors")
            ):
                raise MixarrayError(
                    f"{argument} cannot use {name!r}, which is not one value for each unit."
                )
        return list(dict.fromkeys(found))

    def expression(self, argument: str, text: str, yearly: bool = True) -> Expression:
        """An expression over units, checked for its names and types."""
        expression = parse(text, self.data.variables)
        expression.dtype(self.data)
        self.checked(argument, set(expression.names) - (self.year_dim if yearly else set()))
        return expression

    def mask(self, argument: str, condition: Condition) -> xr.Variable:
        """Where a condition, or an array of booleans, holds in the data as it is given."""
        if isinstance(condition, str):
            value = parse(condition, self.data.variables).on(self.data)
        else:
            value = self._booleans(argument, condition)
        if value.dtype.kind not in "biuf":
            raise MixarrayError(f"{argument} must be a condition, such as 'age >= 65'.")
        if strange := set(value.dims) - {*OBSERVATION_DIMS, *self.outer}:
            raise MixarrayError(f"{argument} cannot vary along {strange.pop()!r}.")
        return self.over_units(value.copy(data=is_true(value.data)))

    def _booleans(self, argument: str, mask: Any) -> xr.Variable:
        if isinstance(mask, pd.Series):
            labels = {UNIT: mask.index.to_numpy()} if mask.index.is_unique else {}
            values = mask.fillna(False).to_numpy(bool) if mask.dtype.kind == "b" else mask.values
            mask = xr.DataArray(values, labels if mask.index.nlevels == 1 else {}, [UNIT])
        elif not isinstance(mask, xr.DataArray) and np.ndim(mask) <= 1:
            mask = xr.DataArray(np.asarray(mask), dims=[UNIT][: np.ndim(mask)])
        if isinstance(mask, xr.DataArray) and mask.dtype == bool:
            mask = mask.rename({IMPLICATE: NEST}) if IMPLICATE in mask.dims else mask
            with suppress(ValueError):
                return xr.align(mask, self.data, join="exact", copy=False)[0].variable
        raise MixarrayError(
            f"{argument} takes a condition such as 'age >= 65', or one boolean for each unit, "
            "in the order of the data."
        )

    def over_units(self, variable: xr.Variable) -> xr.Variable:
        """The variable over (its outer dims, unit[, year])."""
        sizes = {**variable.sizes, UNIT: self.data.sizes[UNIT]}
        variable = variable if UNIT in variable.dims else variable.set_dims(sizes)
        return variable.transpose(*self.outer, UNIT, YEAR, missing_dims="ignore")

    def variable(self, name: str) -> xr.Variable:
        return self.over_units(plain_variable(self.data.variables[name]))

    @property
    def present(self) -> xr.Variable | None:
        return self.variable(PRESENT).astype(bool) if PRESENT in self.data.variables else None

    def summarize(
        self,
        readings: Mapping[str, NumberReading],
        fitted: xr.Variable | None,
        more_levels: Mapping[str, Sequence[object]],
        clusters: Mapping[str, np.ndarray],
    ) -> tuple[dict[str, VariableCoding], dict[str, np.ndarray]]:
        """Each variable's coding, and a sample of the units where it is observed.

        Lazy variables are read one at a time.
        """
        tasks, shared_ids = [], dask.delayed(clusters, pure=False, traverse=False)
        for name, reading in readings.items():
            variable = self.variable(name)
            mask = None if fitted is None else _mask_for(variable, fitted)
            lazy = variable.chunks is not None or hasattr(mask, "dask")
            summarize = dask.delayed(_summarize, pure=False) if lazy else _summarize
            attrs, more = dict(variable.attrs), tuple(more_levels.get(name, ()))
            axis = variable.get_axis_num(UNIT)
            ids = shared_ids if lazy else clusters
            tasks.append(summarize(name, variable.data, mask, attrs, reading, more, axis, ids))
        lazy_places = [place for place, task in enumerate(tasks) if dask.is_dask_collection(task)]
        computed = dask.compute(*(tasks[place] for place in lazy_places))
        for place, value in zip(lazy_places, computed, strict=True):
            tasks[place] = value
        return (
            {name: coding for name, (coding, _) in zip(readings, tasks, strict=True)},
            {name: units for name, (_, units) in zip(readings, tasks, strict=True)},
        )


def _mask_for(variable: xr.Variable, mask: xr.Variable) -> Any:
    extra = [dim for dim in mask.dims if dim not in variable.dims]
    return (mask.any(extra) if extra else mask).set_dims(variable.sizes).data


def _summarize(
    name: str,
    values: np.ndarray,
    fitted: np.ndarray | None,
    attrs: Mapping[Hashable, Any],
    reading: NumberReading,
    more_levels: Sequence[object],
    unit_axis: int,
    clusters: Mapping[str, np.ndarray],
) -> tuple[VariableCoding, np.ndarray]:
    coding = coding_of(name, values, fitted, attrs, reading, more_levels)
    useful = ~is_missing(values) if fitted is None else ~is_missing(values) & fitted
    owners, once = owners_of(values, useful, unit_axis, clusters) if clusters else ((), None)
    if owners:
        # A cluster's value counts once, or it would pass for a heap.
        summary = coding_of(name, values, once, attrs, reading, more_levels).summary
        summary = replace(summary, missing=coding.summary.missing, cut_off=coding.summary.cut_off)
        coding = replace(coding, summary=summary, owners=owners)
    elif clusters:
        coding = replace(coding, slips=tuple(slips_of(values, unit_axis, clusters).items()))
    units = np.flatnonzero(useful.any(tuple(set(range(values.ndim)) - {unit_axis})))
    if len(units) > _REFERENCE_UNITS:
        # A scrambled order that all variables share, so that their samples mostly overlap.
        scrambled = units.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        units = units[np.argpartition(scrambled, _REFERENCE_UNITS)[:_REFERENCE_UNITS]]
    return coding, units


def _whole_types(data: Data) -> dict[str, np.dtype]:
    if isinstance(data, list | tuple):
        return _whole_types(data[0]) if isinstance(data[0], pd.DataFrame | xr.Dataset) else {}
    types = {}
    for name in data.columns if isinstance(data, pd.DataFrame) else data.data_vars:
        dtype = data[name].dtype
        dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
        dtype = getattr(dtype, "numpy_dtype", dtype)
        if isinstance(dtype, np.dtype) and dtype.kind in "iub":
            types[str(name)] = dtype
    return types
