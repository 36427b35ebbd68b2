"""Cells set into rows, columns and panels."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixarray.core.dims import CELL, ESTIMAND
from mixarray.core.errors import MixarrayError, listing
from mixarray.io.export.cell_template import CellTemplate
from mixarray.io.export.labels import number_rows, visible
from mixarray.io.export.result_table import ResultTable, check_column_count
from mixarray.io.export.table_cells import FLAGS, CellTexts, CellWriter
from mixarray.io.export.table_labels import TableLabels, without_coding
from mixarray.io.export.table_style import RESULT, STATISTIC, TableStyle
from mixarray.io.export.text_table import TextColumn, TextTable

_MOST_PLACES = 20_000_000
_IN_WORDS = {"{estimate} ({std_error})": "estimate (standard error)"}


@dataclass
class LabelPlaces:
    panels: list[str]
    rows: list[str]
    columns: list[str]
    constant: list[str]
    """Labels with one level, which are stated once above the table."""


def place(tables: Mapping[str, ResultTable], style: TableStyle) -> LabelPlaces:
    """Where each label goes. One that the user did not place goes to the side left unnamed."""
    own = [[str(key) for key in table.keys] for table in tables.values()]
    keys = list(dict.fromkeys(key for each in own for key in each))
    panels, rows, columns = [*style.panels], [*(style.rows or ())], [*(style.columns or ())]
    if len(tables) > 1 and RESULT not in style.placed:
        # Results by different variables share no row, so they stand one beneath another.
        if any({*each} == {*keys} for each in own):
            columns.insert(0, RESULT)
        else:
            panels.insert(0, RESULT)
    left = [key for key in keys if key not in style.placed]
    constant = []
    if style.rows is not None:
        left = [key for key in left if not _is_implied(key, tables, style.placed)]
        constant = [key for key in left if _is_constant(key, tables)]
        left = [key for key in left if key not in constant]
    if style.rows is not None and style.columns is None:
        columns += left
    elif RESULT in panels and style.columns is None and ESTIMAND in left and len(left) > 1:
        rows += [key for key in left if key != ESTIMAND]
        columns.append(ESTIMAND)
    else:
        rows += left
    if style.stacked and not columns and ESTIMAND in constant:
        constant.remove(ESTIMAND)
        columns.append(ESTIMAND)
    return LabelPlaces(panels, rows, columns, constant)


def _is_implied(key: str, tables: Mapping[str, ResultTable], placed: Sequence[str]) -> bool:
    """Whether another label along the same dim is placed, and tells its cells apart."""
    return all(
        any(
            name in table.keys
            and table.data[name].dims == table.data[key].dims != (CELL,)
            and table.data[name].ndim == 1
            and pd.Index(table.data[name].values).is_unique
            for name in placed
        )
        for table in tables.values()
        if key in table.keys
    )


def _is_constant(key: str, tables: Mapping[str, ResultTable]) -> bool:
    if not all(key in table.keys and table.data[key].size == 1 for table in tables.values()):
        return False
    return len({table.data[key].values.item() for table in tables.values()}) == 1


class Arrangement:
    """The cells of all the results, once for each template, with a code for each label."""

    def __init__(
        self,
        tables: Mapping[str, ResultTable],
        writer: CellWriter,
        placement: LabelPlaces,
        labels: TableLabels,
        most_rows: int | None,
    ) -> None:
        self._tables, self._labels, self._style = tables, labels, writer.style
        self._writer, self._place = writer, placement
        style, templates = writer.style, writer.templates
        # A list of the cells in their own order may be cut short, and its labels may repeat.
        self._is_list = len(tables) == 1 and not (style.placed or placement.columns or style.sort)
        self._size = sum(table.size for table in tables.values())
        limit = most_rows if self._is_list else None
        parts = [writer.write(name, table, limit) for name, table in tables.items()]
        self._texts = np.concatenate([part.texts for part in parts]).ravel()
        self._numbers = np.concatenate([part.numbers for part in parts]).ravel()
        self._remarks = np.concatenate([part.remarks for part in parts])
        self._codes: dict[str, np.ndarray] = {}
        self._levels: dict[str, list[str]] = {}
        for key in dict.fromkeys(key for part in parts for key in part.labels):
            self._code(key, parts)
        self._statistic = STATISTIC if STATISTIC not in self._codes else f"{STATISTIC} "
        self._codes[self._statistic] = np.tile(np.arange(len(templates)), len(self._remarks))
        self._levels[self._statistic] = [
            "" if style.stacked else labels.level(STATISTIC, name) for name in templates
        ]
        if self._statistic not in style.placed:
            if style.stacked and len(templates) > 1:
                placement.rows.append(self._statistic)
            elif len(templates) > 1 or not placement.columns:
                placement.columns.append(self._statistic)
        if style.sort:
            self._sort(np.repeat(np.concatenate([p.estimates for p in parts]), len(templates)))

    def _sort(self, estimates: np.ndarray) -> None:
        """Order the outermost label of the rows by its first column. A margin stays last."""
        keys = [key for key in self._place.rows if key != self._statistic]
        key = next((key for key in keys if len(self._levels[key]) > 1), None)
        if key is None:
            return
        others = [*self._place.panels, *self._place.rows, *self._place.columns]
        first = self._lines([each for each in others if each != key])[0] == 0
        values = np.full(len(self._levels[key]), math.nan)
        values[self._codes[key][first]] = estimates[first]
        is_margin = np.array(self._levels[key], object) == self._labels.level(key, "All")
        order = np.lexsort((-values if self._style.sort == "descending" else values, is_margin))
        self._codes[key] = np.argsort(order)[self._codes[key]]
        self._levels[key] = [self._levels[key][at] for at in order]

    def _code(self, key: str, parts: Sequence[CellTexts]) -> None:
        texts = [part.labels.get(key, np.full(len(part.texts), "", object)) for part in parts]
        codes, found = pd.factorize(np.concatenate(texts))
        if key in (ESTIMAND, "term") and len(parts) > 1:
            same, _ = pd.factorize(np.array([without_coding(each) for each in found], object))
            codes, found = same[codes], found[np.unique(same, return_index=True)[1]]
        levels = found.tolist()
        table = next((each for each in self._tables.values() if key in each.keys), None)
        order = np.arange(len(levels))
        if table and not self._is_list and table.data[key].dims == (CELL,) and key != CELL:
            order = table.level_order(pd.DataFrame({key: levels}, dtype=object))
        elif key == ESTIMAND and len(parts) > 1:
            # A level that only a later model has goes with the others of its term.
            bare = [re.sub(r"\[T\..*?\]", "", without_coding(level)) for level in levels]
            terms, _ = pd.factorize(np.array(bare, object))
            order = np.lexsort((terms, found == "r_squared"))
        elif key != RESULT and len(parts) > 1:
            order = np.argsort(found == "All", kind="stable")
        self._codes[key] = np.repeat(np.argsort(order)[codes], len(self._writer.templates))
        self._levels[key] = [self._labels.level(key, levels[at]) for at in order]

    def _lines(self, keys: Sequence[str], in_order: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The row or column of each cell, and the first cell of each row or column."""
        lines = number_rows([self._codes[key] for key in keys], len(self._texts))
        first = np.unique(lines, return_index=True)[1]
        if not keys or not in_order:
            return lines, first
        order = np.lexsort([self._codes[key][first] for key in reversed(keys)])
        return np.argsort(order)[lines], first[order]

    def _words(self, key: str, cells: np.ndarray) -> list[str]:
        return np.array(self._levels[key], object)[self._codes[key][cells]].tolist()

    def _joined(self, keys: Sequence[str], cells: np.ndarray) -> list[str]:
        words = [self._words(key, cells) for key in keys]
        joined = [", ".join(filter(None, each)) for each in zip(*words, strict=True)]
        return joined or [""] * len(cells)

    def grid(self, title: str) -> TextTable:
        where, count = self._place, len(self._writer.templates)
        down = [*where.panels, *where.rows]
        rows, first_rows = self._lines(down, len(self._tables) > 1 or not self._style.plain)
        total = len(first_rows)
        if self._is_list:
            step = 1 if self._statistic in down else count
            rows, total = np.arange(len(self._texts)) // step, self._size * count // step
            first_rows = np.arange(0, len(self._texts), step)
        columns, first_columns = self._lines(where.columns)
        check_column_count(where.columns, len(first_columns))
        shape = (len(first_columns), len(first_rows))
        if math.prod(shape) > _MOST_PLACES:
            raise MixarrayError(
                f"{shape[1]:,} rows of {shape[0]:,} columns are too many for a table. "
                "Put fewer labels in the columns, or select fewer cells."
            )
        if pd.Index(rows * shape[0] + columns).has_duplicates:
            raise MixarrayError(
                f"Two cells have the same labels in {listing([*down, *where.columns])}, so they "
                "cannot be crossed. Relabel them, or leave the table tidy."
            )
        texts, numbers = np.full(shape, "", object), np.full(shape, math.nan)
        texts[columns, rows], numbers[columns, rows] = self._texts, self._numbers
        headers = self._joined(where.columns[-1:], first_columns)
        spanners = self._joined(where.columns[:-1], first_columns)
        if self._style.plain and self._statistic not in where.columns:
            headers, spanners = self._joined(where.columns, first_columns), [""] * shape[0]
        elif len(where.columns) == 1 and not self._style.plain:
            spanners = [self._labels.heading(where.columns[0])] * shape[0]
        aligned = self._are_numeric()[self._codes[self._statistic][first_columns]]
        body = [
            TextColumn(headers[at], texts[at].tolist(), aligned[at], above, numbers[at].tolist())
            for at, above in enumerate(spanners)
        ]
        if not self._writer.marks_flags and self._remarks.any():
            body.append(TextColumn(FLAGS, self._remarks[first_rows // count].tolist()))
        panels = self._panels(first_rows)
        stub = self._stub(first_rows, panels)
        return TextTable(self._caption(title), stub, body, total, [*self._writer.notes], panels)

    def _are_numeric(self) -> np.ndarray:
        def is_numeric(template: CellTemplate) -> bool:
            datasets = [table.data for table in self._tables.values()]
            kinds = [d[name].dtype.kind for d in datasets for name in template.names if name in d]
            return any(kind in "iuf" for kind in kinds)

        return np.array([is_numeric(each) for each in self._writer.templates.values()], object)

    def _panels(self, cells: np.ndarray) -> dict[int, str]:
        keys = self._place.panels
        if not keys:
            return {}
        starts = np.flatnonzero(np.diff(self._lines(keys)[0][cells], prepend=-1))
        words = []
        for key in keys:
            name = "" if key in ("term", self._statistic) else self._labels.heading(key)
            levels = self._words(key, cells[starts])
            words.append([f"{name}: {level}" if name and level else level for level in levels])
        headings = ("; ".join(filter(None, each)) for each in zip(*words, strict=True))
        return dict(zip(starts.tolist(), headings, strict=True))

    def _stub(self, cells: np.ndarray, panels: dict[int, str]) -> list[TextColumn]:
        keys = [
            key for key in self._place.rows if key != self._statistic or not self._style.stacked
        ]
        # Where the results are stacked, their own variables share one column.
        apart = [k for k in keys if k not in (RESULT, self._statistic) and not self._is_shared(k)]
        apart = apart if len(apart) > 1 and RESULT not in self._place.columns else []
        groups = [apart if key in apart else [key] for key in keys if key not in apart[1:]]
        repeats = np.full(len(cells), not self._style.plain)
        repeats[[0, *panels][: len(cells)]] = False
        stub = []
        for group in groups:
            column = TextColumn(self._labels.heading(group[0]), self._joined(group, cells))
            for key in group:
                repeats &= np.diff(self._codes[key][cells], prepend=-1) == 0
            if self._is_list and group is groups[-1]:
                repeats &= self._codes[self._statistic][cells] > 0
            column.cells = np.where(repeats, "", np.array(column.cells, object)).tolist()
            stub.append(replace(column, header="") if len(group) > 1 else column)
        return stub

    def _is_shared(self, key: str) -> bool:
        return all(key in table.keys for table in self._tables.values())

    def _caption(self, title: str) -> str:
        """What the cells and columns hold, where the headers do not say."""
        where, templates = self._place, self._writer.templates
        parts = [visible(title)]
        for key in where.constant:
            parts.append(": ".join(filter(None, [self._labels.heading(key), *self._levels[key]])))
        across = [self._labels.heading(key) for key in where.columns if key != self._statistic]
        shown = ""
        if self._style.plain and across:
            shown = ", ".join(_IN_WORDS.get(name, visible(name)) for name in templates)
        elif not self._style.templates and len(templates) == 1 and across:
            (name,) = templates
            shown = _IN_WORDS.get(name, visible(name)).capitalize()
        elif self._style.templates and not self._style.stacked and len(templates) == 1 and across:
            shown = self._levels[self._statistic][0]
        # One label is named above its columns, and a title is there to name several.
        if any(across) and (
            self._style.plain or not (len(where.columns) == 1 or self._style.title)
        ):
            shown = f"{shown} by" if shown else "By"
            shown += f" {', '.join(filter(None, across))}"
        return (": " if self._style.plain else ". ").join(filter(None, [*parts, shown]))
