"""A labelled Dataset as one or more tables, tidy or cross-tabulated."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.arguments import as_list
from mixarray.core.categories import LEVEL_LABELS, categories_of, value_labels
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.io.export.labels import column_values, label_text, number_rows, unused
from mixarray.io.export.notes import SUPPRESSED, flag_text, has_flags, is_comparison
from mixarray.io.store.disk_chunks import leading_chunks, slabs

_ROWS_AT_ONCE = 1 << 18
_MOST_CROSSED_COLUMNS = 4_000
_LEADING = ("estimate", "std_error", "lower", "upper")
# Kept in data files, but too much for a page unless asked for.
_DETAILS = {"total_variance", "sampling_variance", "between_variance", "within_nest_variance"}
_DETAILS |= {"riv", "statistic"}
_DESCRIPTIVE = {"term", "kind"}
_UNTESTED_KINDS = {"mean", "total", "count", "share", "ratio", "quantile", "median", "sd"}
_UNTESTED_KINDS |= {"gini", "lorenz", "top_share", "theil", "mean_log_deviation", "atkinson"}
_UNTESTED_KINDS |= {"poverty_rate", "poverty_gap"}


@dataclass
class ResultTable:
    """Variables over the same cells. `keys` label the rows, and `cross` the columns."""

    data: xr.Dataset
    dims: list[Hashable]
    keys: list[Hashable]
    variables: list[Hashable]
    cross: list[Hashable]
    flagged: bool
    title: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.data.sizes[dim] for dim in self.dims)

    @property
    def remarks(self) -> str:
        """The name of the column that spells out flags and suppression."""
        return unused("flag_meanings", self.data.variables)

    def tidy(self, rows_at_once: int = _ROWS_AT_ONCE) -> Iterator[pd.DataFrame]:
        """One row for each cell, a few at a time."""
        shape = [self.data.sizes[dim] for dim in self.dims]
        regions = slabs(shape, leading_chunks(shape, rows_at_once))
        for region in regions if self.size else [(slice(None),) * len(shape)]:
            yield self._frame(dict(zip(self.dims, region, strict=True)))

    def head(self, rows: int | None) -> pd.DataFrame:
        frames, count = [], 0
        for frame in self.tidy(rows or _ROWS_AT_ONCE):
            frames.append(frame)
            count += len(frame)
            if rows is not None and count >= rows:
                break
        return pd.concat(frames, ignore_index=True).iloc[:rows]

    def _frame(self, region: dict[Hashable, slice]) -> pd.DataFrame:
        places = {dim: range(self.data.sizes[dim])[part] for dim, part in region.items()}
        sizes = {dim: len(place) for dim, place in places.items()}

        def column(name: Hashable) -> np.ndarray:
            if name in self.data.variables:
                variable = self.data.variables[name].isel(region, missing_dims="ignore")
                values = column_values(variable, labelled=name in self.keys)
                dims = variable.dims
            else:
                values, dims = np.array(places[name], np.int64), (name,)
            return xr.Variable(dims, values, fastpath=True).set_dims(sizes).values.ravel()

        columns = {name: column(name) for name in [*self.keys, *self.variables]}
        if self.flagged:
            masks = column("flag") if has_flags(self.data) else np.zeros(math.prod(sizes.values()))
            codes, distinct = pd.factorize(masks)
            remarks = np.array([flag_text(mask) for mask in distinct], object)[codes]
            if SUPPRESSED in self.data:
                hidden = column(SUPPRESSED).astype(bool)
                remarks[hidden] = SUPPRESSED
                if "flag" in self.variables:
                    columns["flag"] = np.where(hidden, np.nan, masks)
            columns[self.remarks] = remarks
        return pd.DataFrame(
            {k: pd.Series(v, dtype=v.dtype, copy=False) for k, v in columns.items()}
        )

    def crossed(self) -> tuple[pd.DataFrame, list[tuple[str, pd.DataFrame]]]:
        """The labels of the rows, and each column label with the values beneath it."""
        frame = self.head(None)
        stub = [key for key in self.keys if key not in self.cross]
        rows, first_rows = _combinations(frame, stub)
        columns, first_columns = _combinations(frame, self.cross)
        check_column_count(self.cross, len(first_columns))
        if pd.Index(rows * len(first_columns) + columns).has_duplicates:
            raise MixarrayError(
                f"Two cells have the same labels in {listing(self.keys)}, so they cannot be "
                "crossed. Relabel them, or leave the table tidy."
            )
        values = frame.drop(columns=self.keys).set_axis(rows)
        labels = frame[self.cross].iloc[first_columns]
        order = np.arange(len(labels))
        if not set(self.cross) <= set(self.dims):
            order = self.level_order(labels)
        names = [", ".join(map(label_text, row)) for row in labels.itertuples(index=False)]
        groups = [
            (names[at], values[columns == at].reindex(range(len(first_rows)))) for at in order
        ]
        return frame[stub].iloc[first_rows].reset_index(drop=True), groups

    def level_order(self, labels: pd.DataFrame) -> np.ndarray:
        """Observed cells meet their levels in any order, so sort them, with margins last."""

        def declared(name: Hashable) -> dict[str, int]:
            attrs = self.data[name].attrs
            levels = [*value_labels(attrs).values(), *as_list(attrs.get(LEVEL_LABELS))]
            texts = dict.fromkeys(map(label_text, [*levels, *(categories_of(attrs) or [])]))
            return {text: at for at, text in enumerate(texts)}

        places = {name: declared(name) for name in labels.columns}

        def rank(name: Hashable, value: Any) -> tuple[Any, ...]:
            text = label_text(value)
            number = pd.to_numeric(text, errors="coerce")
            place = places[name].get(text, len(places[name]))
            return text == "All", place, math.inf if pd.isna(number) else number, text

        ranks = [tuple(map(rank, labels.columns, row)) for row in labels.itertuples(index=False)]
        return np.array(sorted(range(len(ranks)), key=ranks.__getitem__), int)


def check_column_count(across: Sequence[Hashable], count: int) -> None:
    if count > _MOST_CROSSED_COLUMNS:
        raise MixarrayError(
            f"Crossing by {listing(across)} gives {count:,} columns, and the most is "
            f"{_MOST_CROSSED_COLUMNS:,}. Cross by a variable with fewer levels."
        )


def _combinations(frame: pd.DataFrame, names: list[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's combination of labels, numbered as they appear, and where each first appears."""
    codes = number_rows([frame[name] for name in names], len(frame))
    return codes, np.unique(codes, return_index=True)[1]


def tables_of(
    data: xr.Dataset, cross: Sequence[Hashable], show: Sequence[Hashable], brief: bool
) -> list[ResultTable]:
    """The tables that hold the variables in `show`, or all, or with `brief` the main ones."""
    marks = [name for name in ("flag",) if has_flags(data)]
    marks += [name for name in (SUPPRESSED,) if name in data.data_vars]
    names = list(show) or _default_variables(data, marks, brief, bool(cross))
    groups: dict[tuple[Hashable, ...], list[Hashable]] = {}
    for name in sorted(names, key=lambda name: -data[name].ndim):
        own = data[name].dims
        # A lone number is repeated down a table of estimates, and stands apart from any other.
        wider = (dims for dims in groups if {*own} <= {*dims} and (own or marks or not dims))
        # In a selection, one beside the models would pass for each model's own.
        groups.setdefault(own if "inclusion" in data else next(wider, own), []).append(name)
    tables = []
    for dims, members in sorted(groups.items(), key=lambda group: names.index(group[1][0])):
        keys = _keys(data, dims, brief or bool(cross))
        flagged = bool(marks) and all({*data[mark].dims} <= {*dims} for mark in marks)
        crossing = list(cross) if {*cross} <= {*keys} else []
        members.sort(key=names.index)
        tables.append(ResultTable(data, list(dims), keys, members, crossing, flagged))
    return tables


def check_names(datasets: Sequence[xr.Dataset], cross: Sequence[str], show: Sequence[str]) -> None:
    labels = [name for data in datasets for name in dict.fromkeys([*data.dims, *data.coords])]
    variables = [name for data in datasets for name in data.data_vars]
    for kind, asked, known in [("label to cross by", cross, labels), ("variable", show, variables)]:
        for name in asked:
            if name not in known:
                raise unknown(kind, name, known, "the result")


def _default_variables(
    data: xr.Dataset, marks: list[str], brief: bool, crossed: bool
) -> list[Hashable]:
    names: list[Hashable] = [name for name in _LEADING if name in data.data_vars]
    if crossed and "estimate" in names:
        return [name for name in ("estimate", "std_error", "variance") if name in data.data_vars]
    left_out: set[Hashable] = {SUPPRESSED, *names, *(marks if brief or crossed else ())}
    if brief and "std_error" in names:
        left_out |= _DETAILS | ({"p_value"} if _is_descriptive(data) else set())
    names += [name for name in data.data_vars if name not in left_out]
    if "estimate" in names:  # Covariances have rows of another kind.
        names = [name for name in names if not str(name).startswith("covariance")]
    return names


def _is_descriptive(data: xr.Dataset) -> bool:
    """Whether these are means, totals and the like, which nobody would test against 0."""
    if "kind" not in data.coords or "p_adjusted" in data:
        return False
    return not is_comparison(data) and {*np.ravel(data["kind"].values)} <= _UNTESTED_KINDS


def _keys(data: xr.Dataset, dims: tuple[Hashable, ...], brief: bool) -> list[Hashable]:
    keys = [name for name, labels in data.coords.items() if not labels.dims]
    for dim in dims:
        along = [name for name in data.coords if name != dim and data[name].dims == (dim,)]
        index = data.indexes.get(dim)
        if along and (index is None or isinstance(index, pd.MultiIndex)):
            keys += along
        elif along and dim == "cell":
            keys += along if data[dim].dtype.kind in "iu" else [dim, *along]
        else:
            keys += [dim, *(name for name in along if not (brief and name in _DESCRIPTIVE))]
    return keys
