"""The text of every cell of a result: scaled, rounded, starred, marked or withheld."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mixarray.core.errors import MixarrayError
from mixarray.io.export.cell_template import P_VALUES, STARS, CellTemplate
from mixarray.io.export.labels import as_text
from mixarray.io.export.notes import SUPPRESSED
from mixarray.io.export.result_table import ResultTable
from mixarray.io.export.table_labels import IS_REFERENCE
from mixarray.io.export.table_style import RESULT, TableStyle

_WITHHELD, _REFERENCE = "x", "ref."
FLAGS = "flags"
_SCALED = ("estimate", "std_error", "lower", "upper")


@dataclass
class CellTexts:
    """A row for each cell of a result, and a column for each template."""

    labels: dict[str, np.ndarray]
    texts: np.ndarray
    numbers: np.ndarray
    remarks: np.ndarray
    estimates: np.ndarray
    """What rows are sorted by. It is NaN where a cell shows none."""


@dataclass
class CellWriter:
    """Fills the templates for the results of one table, and keeps the notes that they call for."""

    style: TableStyle
    templates: dict[str, CellTemplate]
    marks_flags: bool
    """A flagged cell gets a mark, since no column spells out its flags."""
    notes: dict[str, None] = field(default_factory=dict)
    _marks: dict[str, str] = field(default_factory=dict)

    def write(self, name: str, table: ResultTable, most_rows: int | None) -> CellTexts:
        style, frame = self.style, table.head(most_rows)
        labels = {str(key): _texts(frame[key].to_numpy()) for key in table.keys}
        labels.setdefault(RESULT, np.full(len(frame), name, object))
        values = self._values(frame, table.variables, labels)
        remarks = np.full(len(frame), "", object)
        if table.flagged:
            remarks = frame[table.remarks].to_numpy(object).copy()
        hidden = remarks == SUPPRESSED
        reference = values.get(IS_REFERENCE, np.zeros(len(frame))).astype(bool)
        remarks[reference] = ""
        texts = np.full((len(frame), len(self.templates)), "", object)
        numbers = np.full(texts.shape, math.nan)
        for at, template in enumerate(self.templates.values()):
            if not {*template.names} <= {*values}:
                continue
            texts[:, at] = template.texts(values, style.digits, style.commas, not style.plain)
            numbers[:, at] = template.lone_number(values)
            if self.marks_flags and (at == 0 or not style.stacked):
                codes, distinct = pd.factorize(remarks)
                texts[:, at] += np.array([*map(self._mark, distinct)], object)[codes]
        texts[hidden], texts[reference], numbers[hidden | reference] = _WITHHELD, "", math.nan
        texts[reference, 0] = _REFERENCE
        if reference.any():
            self.notes[f"{_REFERENCE}: the reference level."] = None
        if hidden.any() and self.marks_flags:
            self.notes[f"{_WITHHELD}: suppressed."] = None
        estimates = values.get("estimate", math.nan) if style.sort else math.nan
        return CellTexts(
            labels, texts, numbers, remarks, np.where(hidden | reference, math.nan, estimates)
        )

    def _mark(self, remark: str) -> str:
        if remark in ("", SUPPRESSED):
            return ""
        mark = self._marks.setdefault(remark, f"[{len(self._marks) + 1}]")
        self.notes[f"{mark} flagged: {remark}."] = None
        return f" {mark}"

    def _values(
        self, frame: pd.DataFrame, names: Sequence[Hashable], labels: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        values = {str(name): frame[name].to_numpy() for name in names}
        if self.style.scales:
            factors = self._factors(labels, len(frame))
            for name in values:
                if name.removesuffix("_mce") in _SCALED:
                    values[name] = values[name] * factors
                elif name.endswith("variance"):
                    values[name] = values[name] * factors**2
        if self.style.stars:
            tested = next((name for name in P_VALUES if name in values), None)
            counts = np.zeros(len(frame), int)
            if tested:
                counts = (values[tested][:, None] < np.array(self.style.stars)).sum(1)
                p = "adjusted p" if tested == "p_adjusted" else "p"
                keys = [f"{'*' * k} {p} < {x:g}" for k, x in enumerate(self.style.stars, 1)]
                self.notes[f"{'; '.join(keys)}."] = None
            values[STARS] = np.array("*", object) * counts.astype(object)
        return values

    def _factors(self, labels: dict[str, np.ndarray], count: int) -> np.ndarray:
        factors, given = np.ones(count), np.zeros(count, bool)
        for label, factor in self.style.scales.items():
            own = np.zeros(count, bool)
            for texts in labels.values():
                codes, levels = pd.factorize(texts)
                own |= np.array([is_scaled_by(label, level) for level in levels], bool)[codes]
            if (own & given).any():
                raise MixarrayError(
                    f"scale gives the cells of {label!r} two factors. Use the labels of one dim."
                )
            factors[own], given = factor, given | own
        return factors


def is_scaled_by(label: str | None, level: str) -> bool:
    """None scales all cells. The name of a share scales each of its parts, such as "name: a"."""
    return label is None or level == label or level.startswith(f"{label}: ")


def _texts(values: np.ndarray) -> np.ndarray:
    texts = as_text(values)
    texts[pd.isna(texts)] = ""
    return texts
