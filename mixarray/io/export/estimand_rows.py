"""Tables whose templates name estimands, as in "{mean(age):.1f} ({sd(age):.1f})": a row each."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.io.export.cell_template import STARS, CellTemplate, TemplateField
from mixarray.io.export.labels import label_text
from mixarray.io.export.notes import SUPPRESSED, has_flags
from mixarray.io.export.table_style import TableStyle

_TEMPLATE = "_template"
_SHARE_OF_LEVEL = re.compile(r"share\(`?(.+?)`? == '?(.*?)'?(?:, where=.*)?\)")


@dataclass(frozen=True)
class RowTemplates(CellTemplate):
    """Several templates in one column. The variable `_TEMPLATE` says which a cell takes."""

    templates: tuple[CellTemplate, ...] = ()

    def texts(
        self, values: Mapping[str, np.ndarray], digits: int, commas: bool, dashes: bool
    ) -> np.ndarray:
        texts = np.full(len(values[_TEMPLATE]), "", object)
        for template, rows, own in self._parts(values):
            texts[rows] = template.texts(own, digits, commas, dashes)
        return texts

    def lone_number(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        numbers = np.full(len(values[_TEMPLATE]), np.nan)
        for template, rows, own in self._parts(values):
            numbers[rows] = template.lone_number(own)
        return numbers

    def starred(self) -> "RowTemplates":
        templates = tuple(each.starred() for each in self.templates)
        return replace(self, fields=(*self.fields, TemplateField("", STARS)), templates=templates)

    def _parts(
        self, values: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[CellTemplate, np.ndarray, dict[str, np.ndarray]]]:
        for at, template in enumerate(self.templates):
            if (rows := values[_TEMPLATE] == at).any():
                yield template, rows, {name: each[rows] for name, each in values.items()}


def estimand_places(data: xr.Dataset) -> dict[str, list[int]]:
    """Where each estimand lies, and the estimands of each term, such as the levels of a share."""
    if ESTIMAND not in data.dims or "estimate" not in data:
        return {}
    places: dict[str, list[int]] = {}
    if "term" in data.coords and data["term"].dims == (ESTIMAND,):
        for at, term in enumerate(data["term"].values):
            places.setdefault(label_text(term), []).append(at)
    return places | {label_text(label): [at] for at, label in enumerate(data[ESTIMAND].values)}


def names_estimands(style: TableStyle, variables: Collection[object]) -> bool:
    fields = {name for template in style.templates.values() for name in template.names}
    return bool(fields - {STARS, *variables})


def check_rows(
    style: TableStyle, variables: Collection[object], estimands: Collection[str]
) -> None:
    """Refuse what has no meaning where templates name estimands."""
    if style.stacked:
        raise MixarrayError(
            "A template that names an estimand makes a row, so give it a heading, as in "
            'cell={"Age": "{mean(age):.1f} ({sd(age):.1f})"} (--cell HEADING=TEMPLATE).'
        )
    if style.scales:
        raise MixarrayError(
            "scale does not apply to templates that name estimands. Use a format such as .1%, or "
            "an estimand such as mean(income / 1000)."
        )
    for heading, template in style.templates.items():
        if both := [name for name in template.names if name in variables and name in estimands]:
            raise MixarrayError(
                f"{both[0]!r} is the name of an estimand and of a variable of the result, so the "
                f"template of {heading!r} could mean either. Give the estimand another name."
            )
        if {*template.names} <= {STARS, *variables}:
            raise MixarrayError(
                f"The template of {heading!r} names no estimand, and others do. Each makes a row, "
                "so name one in it. The estimand count() gives the size of a group."
            )


def as_rows(
    parts: Mapping[str, xr.Dataset], style: TableStyle
) -> tuple[dict[str, xr.Dataset], TableStyle]:
    """The results with an estimand for each row, and a style with one template for them all.

    A row is its template's first estimand, with the estimates of the others as further variables.
    """
    variables = {STARS, *(name for data in parts.values() for name in data.data_vars)}
    named, templates = {}, []
    for heading, template in style.templates.items():
        named[heading] = [name for name in dict.fromkeys(template.names) if name not in variables]
        renamed = {name: _estimate_name(at) for at, name in enumerate(named[heading])}
        fields = (replace(each, name=renamed.get(each.name, each.name)) for each in template.fields)
        templates.append(replace(template, fields=tuple(fields)))
    names = dict.fromkeys([_TEMPLATE, *(name for each in templates for name in each.names)])
    one = RowTemplates(tuple(TemplateField("", name) for name in names), "", tuple(templates))
    rows = {name: _rows_of(data, named, style) for name, data in parts.items()}
    placed = style.rows is not None or style.columns is not None
    own = style.rows if placed else [ESTIMAND]
    return rows, replace(style, templates={"": one}, rows=own, references=False)


def _estimate_name(at: int) -> str:
    return f"_estimate{at}" if at else "estimate"


def _rows_of(data: xr.Dataset, named: Mapping[str, Sequence[str]], style: TableStyle) -> xr.Dataset:
    known, width = estimand_places(data), max(map(len, named.values()))
    labels, templates, places = [], [], []
    for number, (heading, names) in enumerate(named.items()):
        if absent := [name for name in names if name not in known]:
            raise unknown("estimand", absent[0], known, "one of the results")
        split = {name: _levels(data, name, known[name], style) for name in names}
        levels = [each for each in split.values() if each]
        if any([*each] != [*levels[0]] for each in levels):
            raise MixarrayError(
                f"The levels of {listing(names)} do not pair up, so they cannot share a template."
            )
        own = [f"{heading}: {level}" for level in levels[0].values()] if levels else [heading]
        # Rows with fewer estimands than others repeat their first.
        padded = [*names, *[names[0]] * (width - len(names))]
        places.append([np.broadcast_to(known[name], len(own)) for name in padded])
        labels += own
        templates += [number] * len(own)
    bare = data.drop_vars([name for name in data.coords if ESTIMAND in data[name].dims])
    first, *others = (bare.isel({ESTIMAND: each}) for each in np.hstack(places))
    for at, other in enumerate(others, 1):
        first[_estimate_name(at)] = other["estimate"]
        if has_flags(first):
            first["flag"] = first["flag"] | other["flag"]
        if SUPPRESSED in first:
            first[SUPPRESSED] = first[SUPPRESSED].astype(bool) | other[SUPPRESSED].astype(bool)
    return first.assign({_TEMPLATE: (ESTIMAND, templates)}).assign_coords({ESTIMAND: labels})


def _levels(data: xr.Dataset, name: str, places: list[int], style: TableStyle) -> dict[str, str]:
    """The words for each level of a term. A single estimand has none."""
    levels = {}
    for label in map(label_text, data[ESTIMAND].values[places]):
        if label == name:
            return {}
        variable, level = name, label.removeprefix(f"{name}: ")
        if level == label and (share := _SHARE_OF_LEVEL.search(label)):
            variable, level = share.groups()
        levels[level] = style.levels.get(variable, {}).get(level, level)
    return levels
