"""The choices that shape a table, checked before any data is looked at."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Literal

from mixarray.core.arguments import as_list, check_choice, check_count
from mixarray.core.errors import MixarrayError, unknown
from mixarray.io.export.cell_template import STARS, CellTemplate
from mixarray.io.export.labels import label_text

Names = str | Sequence[str] | None
Templates = str | Sequence[str] | Mapping[str, str] | None
Scale = float | Literal["percent", "thousands", "millions", "billions"]
Scales = Scale | Mapping[str, Scale] | None
SortOrder = Literal["ascending", "descending"]
Labels = Mapping[str, str | Mapping[object, str] | Mapping[str, str] | Mapping[int, str]] | None

# Two labels that every table has beside the result's own.
RESULT, STATISTIC = "result", "statistic"
_SCALES = {"percent": 100.0, "thousands": 1e-3, "millions": 1e-6, "billions": 1e-9}
_USUAL_STARS = (0.05, 0.01, 0.001)


@dataclass(frozen=True)
class TableStyle:
    rows: list[str] | None = None
    columns: list[str] | None = None
    panels: list[str] = field(default_factory=list)
    templates: dict[str, CellTemplate] = field(default_factory=dict)
    stacked: bool = False
    """The templates have no headings, and stand one beneath another."""
    show: Sequence[str] = ()
    """Without templates, the variables that get a column each."""
    scales: dict[str | None, float] = field(default_factory=dict)
    """The factor for the cells with each label, and under None for all cells."""
    stars: tuple[float, ...] = ()
    references: bool = False
    omit: Sequence[str] = ()
    sort: SortOrder | None = None
    headings: dict[str, str] = field(default_factory=dict)
    levels: dict[str, dict[str, str]] = field(default_factory=dict)
    title: str = ""
    notes: Sequence[str] = ()
    digits: int = 4
    commas: bool = True
    plain: bool = False
    """Names stay as a user would type them, and the rule stands where the title would."""

    @property
    def placed(self) -> list[str]:
        return [*self.panels, *(self.rows or ()), *(self.columns or ())]


def plain_style(cross: Sequence[str], show: Sequence[str], digits: int) -> TableStyle:
    return TableStyle(columns=list(cross) or None, show=show, digits=digits, plain=True)


def check_style(
    *,
    rows: Names = None,
    columns: Names = None,
    panels: Names = None,
    cell: Templates = None,
    scale: Scales = None,
    stars: bool | Sequence[float] = False,
    references: bool = True,
    omit: Names = None,
    sort: SortOrder | None = None,
    labels: Labels = None,
    title: str = "",
    notes: Names = None,
    min_count: int | None = None,
    digits: int = 4,
) -> TableStyle:
    """The arguments of `mx.table` in one form, or an error that names the one at fault."""
    if not isinstance(digits, int) or not 1 <= digits <= 17:
        raise MixarrayError(f"digits must be a whole number from 1 to 17, not {digits!r}.")
    if min_count is not None:
        check_count("min_count", min_count)
    if not isinstance(title, str):
        raise MixarrayError(f"title must be text, not {title!r}.")
    if not isinstance(references, bool):
        raise MixarrayError(f"references must be True or False, not {references!r}.")
    if sort is not None:
        check_choice("sort", sort, SortOrder)
    headings, levels = _labels(labels)
    scales: Mapping[str, Scale] = scale if isinstance(scale, Mapping) else {}
    factors: dict[str | None, float] = {label_text(k): _factor(v) for k, v in scales.items()}
    style = TableStyle(
        rows=None if rows is None else _texts("rows", rows),
        columns=None if columns is None else _texts("columns", columns),
        panels=_texts("panels", panels),
        templates=_templates(cell),
        stacked=bool(cell) and not isinstance(cell, Mapping),
        scales=factors if scale is None or isinstance(scale, Mapping) else {None: _factor(scale)},
        stars=_thresholds(stars),
        references=references,
        omit=_texts("omit", omit),
        sort=sort,
        headings=headings,
        levels=levels,
        title=title,
        notes=_texts("notes", notes),
        digits=digits,
    )
    for name in style.placed:
        if style.placed.count(name) > 1:
            raise MixarrayError(f"{name!r} is twice among rows, columns and panels. Name it once.")
    fields = {name for template in style.templates.values() for name in template.names}
    if style.stars and fields and not {STARS, "estimate"} & fields:
        raise MixarrayError("The cell shows no estimate to star. Put {stars} where they should go.")
    if STARS in fields and not style.stars:
        return replace(style, stars=_USUAL_STARS)
    return style


def scale_words(factor: float) -> str:
    named = {value: f"in {name}" for name, value in _SCALES.items()} | {100.0: "in per cent"}
    return named.get(factor, f"multiplied by {factor:,.10g}")


def _texts(argument: str, value: Names) -> list[str]:
    texts = as_list(value)
    if isinstance(value, Mapping) or not all(isinstance(text, str) for text in texts):
        raise MixarrayError(f"{argument} must be text or a list of texts, not {value!r}.")
    return texts


def _templates(cell: Templates) -> dict[str, CellTemplate]:
    if isinstance(cell, Mapping):
        return {str(heading): CellTemplate.parse(text) for heading, text in cell.items()}
    return {str(at): CellTemplate.parse(text) for at, text in enumerate(as_list(cell))}


def _factor(scale: object) -> float:
    if isinstance(scale, str):
        if scale not in _SCALES:
            raise unknown("scale", scale, _SCALES)
        return _SCALES[scale]
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise MixarrayError(
            f"scale must be a positive number or one of {', '.join(_SCALES)}, not {scale!r}."
        )
    return float(scale)


def _thresholds(stars: bool | Sequence[float]) -> tuple[float, ...]:
    if isinstance(stars, bool):
        return _USUAL_STARS if stars else ()
    if not all(isinstance(p, float) and 0 < p < 1 for p in as_list(stars)):
        raise MixarrayError(
            f"stars must be True, or p-values between 0 and 1 like [0.1, 0.05], not {stars!r}."
        )
    return tuple(sorted(set(as_list(stars)), reverse=True))


def _labels(labels: Labels) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
    wrong = MixarrayError(
        'labels must be a dict like {"age": "Age", "sex": {1: "Men", 2: "Women"}}, '
        f"not {labels!r}."
    )
    if not isinstance(labels, Mapping | None):
        raise wrong
    headings, levels = {}, {}
    for name, label in (labels or {}).items():
        if isinstance(label, str):
            headings[name] = label
        elif isinstance(label, Mapping) and all(isinstance(t, str) for t in label.values()):
            levels[name] = {label_text(level): text for level, text in label.items()}
            if name in levels[name]:
                headings[name] = levels[name][name]
        else:
            raise wrong
    return headings, levels
