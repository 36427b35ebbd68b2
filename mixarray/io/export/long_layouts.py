"""Implicates stacked in the long layouts of mice, Stata and SPSS."""

from collections.abc import Hashable, Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import ORDERED, categories_of, exact_variable, is_text, plain_variable
from mixarray.core.dims import (
    IMPLICATE,
    NEST,
    OBSERVATION_DIMS,
    PRESENT,
    REPLICATE,
    UNIT,
    YEAR,
    implicate_dims,
)
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.execution.progress import progress
from mixarray.io.atomic import PathLike, atomic_path
from mixarray.io.export.labels import as_text, label_text, unused
from mixarray.io.export.report import computed
from mixarray.io.export.sheets import write_csv, write_parquet
from mixarray.io.export.stata_spss_r import write_rds, write_spss, write_stata

LongLayout = Literal["mice", "stata", "spss"]
# The columns that number the implicates and the rows.
LAYOUTS = {"mice": (".imp", ".id"), "stata": ("_mi_m", "_mi_id"), "spss": ("Imputation_", None)}
_WHOLE_FILE_WRITERS = {".rds": write_rds, ".dta": write_stata, ".sav": write_spss}
LONG_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".parquet", *_WHOLE_FILE_WRITERS)
_VALUES_AT_ONCE = 1 << 22


def write_long(data: xr.Dataset, path: PathLike, suffix: str, layout: str | None) -> None:
    layout = layout or {".dta": "stata", ".sav": "spss"}.get(suffix, "mice")
    if {".dta": "stata", ".sav": "spss"}.get(suffix, layout) != layout:
        raise MixarrayError(
            f"A {suffix} file cannot hold the column names of the {layout} layout. Leave layout "
            "out, or write .csv."
        )
    if extra := {*data.dims} - {NEST, IMPLICATE, *OBSERVATION_DIMS, REPLICATE}:
        raise MixarrayError(
            f"A long file has no place for the dims {listing(sorted(map(str, extra)))}. "
            "Select one label of each with .sel, or write .nc."
        )
    with computed(data) as ready, atomic_path(path) as draft:
        stack = _LongTable(ready, layout)
        if suffix in _WHOLE_FILE_WRITERS:
            frame = pd.concat(stack.frames(), ignore_index=True)
            _WHOLE_FILE_WRITERS[suffix](frame, stack.attrs, draft)
        elif suffix == ".parquet":
            write_parquet(stack.frames(), draft, {})
        else:
            # R takes an empty cell for empty text. Text is not guarded, as it must read back.
            write_csv(stack.frames(), draft, suffix, "NA" if layout == "mice" else "", guard=False)
    stack.warn_of_limits()


class _LongTable:
    """The rows of implicate 0, 1, 2 and so on, each in the same order of units."""

    def __init__(self, data: xr.Dataset, layout: str) -> None:
        self._data = data
        self._stages = implicate_dims(data)
        self._rows = [dim for dim in OBSERVATION_DIMS if dim in data.dims]
        self._present = data.variables.get(PRESENT)
        self._balanced = True
        if self._present is not None and (stages := implicate_dims(self._present)):
            differs = self._present.all(stages) != self._present.any(stages)
            self._balanced = not differs.any().values
        number, row_id = LAYOUTS[layout] if self._stages else (None, None)
        self._number, self._row_id = number, row_id
        units = plain_variable(data[UNIT].variable)
        if UNIT not in data.coords:
            units = units + 1
        whole = units.dtype.kind in "iu" and bool((abs(units.values) < 2**31 - 30).all())
        # A row's id must be unique within an implicate, and for Stata a number.
        self._unit_is_id = bool(row_id) and YEAR not in data.dims and (whole or layout == "mice")
        self._columns: dict[str, xr.Variable] = {}
        if self._unit_is_id:
            self._columns[str(row_id)] = units
        else:
            self._add(UNIT, units)
        for name in dict.fromkeys([YEAR, NEST, *data.data_vars, *data.coords]):
            if name in (UNIT, IMPLICATE, PRESENT) or name not in {*data.variables, *data.dims}:
                continue
            variable = plain_variable(data[name].variable)
            if REPLICATE not in variable.dims:
                self._add(name, variable)
            elif variable.dims != (REPLICATE,):
                for at, label in enumerate(data[REPLICATE].values):
                    self._add(f"{name}_{label_text(label)}", variable.isel({REPLICATE: at}))
        self.attrs = {name: variable.attrs for name, variable in self._columns.items()}

    def _add(self, name: Hashable, variable: xr.Variable) -> None:
        self._columns[unused(str(name), {*self._columns, self._number, self._row_id})] = variable

    def frames(self) -> Iterator[pd.DataFrame]:
        sizes = self._data.sizes
        places: list[Any] = list(np.ndindex(*(sizes[dim] for dim in self._stages)))
        numbered = list(enumerate(places, 1))
        if self._stages and self._balanced:
            numbered.insert(0, (0, None))
        step = max(_VALUES_AT_ONCE // (len(self._columns) * max(sizes.get(YEAR, 1), 1)), 1)
        with progress("Writing implicates", len(numbered) * sizes[UNIT]) as advance:
            for number, place in numbered:
                done = 0
                for start in range(0, max(sizes[UNIT], 1), step):
                    units = slice(start, min(start + step, sizes[UNIT]))
                    frame = self._frame(place, units)
                    if self._row_id and not self._unit_is_id:
                        rows = np.arange(done, done + len(frame))
                        if not self._balanced:  # An id must mean the same row in each implicate.
                            rows = frame.index.to_numpy() + start * sizes.get(YEAR, 1)
                        frame.insert(0, self._row_id, rows + 1)
                    if self._number:
                        frame.insert(0, self._number, number)
                    done += len(frame)
                    advance(units.stop - start)
                    yield frame

    def _frame(self, place: tuple[int, ...] | None, units: slice) -> pd.DataFrame:
        """The rows of one implicate, or with no `place` of the original data."""
        sizes = {dim: self._data.sizes[dim] for dim in self._rows}
        sizes[UNIT] = units.stop - units.start
        stages = dict(zip(self._stages, place or (0,) * len(self._stages), strict=True))

        def flat(variable: xr.Variable, at: dict[str, int]) -> np.ndarray:
            part = variable.isel({UNIT: units, **at}, missing_dims="ignore")
            values = np.asarray(part.data)
            return exact_variable(part.dims, values).set_dims(sizes).values.ravel()

        columns = {}
        for name, variable in self._columns.items():
            values, own = flat(variable, stages), implicate_dims(variable)
            imputed = np.zeros(len(values), bool)
            if own and place is None:
                for other in np.ndindex(*(variable.sizes[dim] for dim in own)):
                    imputed |= flat(variable, dict(zip(own, other, strict=True))) != values
                imputed |= name == NEST
            columns[name] = _column(values, imputed, variable.attrs, bool(own))
        frame = pd.DataFrame(columns)
        if self._present is None:
            return frame
        return frame.take(np.flatnonzero(flat(self._present, stages)))

    def warn_of_limits(self) -> None:
        if not self._balanced:
            warn(
                "The implicates hold different units, so the original data cannot be rebuilt and "
                "the file has no implicate 0. mice's as.mids and Stata's mi import need one."
            )
        rule = self._data.attrs.get("rule")
        if self._stages and (NEST in self._stages or rule not in ("missing", None)):
            need = f"the rule {rule!r}" if rule else "a two-stage rule"
            warn(
                f"These implicates need {need}, which the file does not record. mice, Stata and "
                "SPSS pool by Rubin's rule for missing data unless told otherwise, and would give "
                "wrong standard errors."
            )


def _column(values: np.ndarray, gaps: np.ndarray, attrs: dict[Any, Any], varies: bool) -> Any:
    """A column with the same pandas type in every implicate, missing at `gaps`."""
    if is_text(values.dtype):
        values = np.where(gaps, np.array(None), as_text(values))
        levels = [label_text(level) for level in categories_of(attrs) or ()]
        if not levels:
            return pd.Series(values, dtype=object)
        levels += sorted(set(pd.unique(values)) - {None, *levels})
        return pd.Categorical(values, list(dict.fromkeys(levels)), bool(attrs.get(ORDERED)))
    if not varies:
        return values
    if values.dtype.kind == "b":
        return pd.arrays.BooleanArray(values, gaps)
    if values.dtype.kind in "iu":
        return pd.arrays.IntegerArray(values, gaps)
    return pd.Series(values).mask(gaps)
