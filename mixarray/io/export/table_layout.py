"""From results and a style to the text of their table. Every table that is shown passes here."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, implicate_dims
from mixarray.core.errors import MixarrayError, listing, unknown
from mixarray.core.names import resolve_name
from mixarray.io.export.arrangement import Arrangement, place
from mixarray.io.export.cell_template import P_VALUES, STARS, CellTemplate
from mixarray.io.export.estimand_rows import as_rows, check_rows, estimand_places, names_estimands
from mixarray.io.export.labels import as_text, column_values, number_text, visible
from mixarray.io.export.notes import design_note, footnotes, heading, method_notes
from mixarray.io.export.report import Result, datasets_of
from mixarray.io.export.result_table import ResultTable, tables_of
from mixarray.io.export.table_cells import CellWriter, is_scaled_by
from mixarray.io.export.table_labels import (
    IS_REFERENCE,
    TableLabels,
    with_references,
    without_coding,
)
from mixarray.io.export.table_style import RESULT, STATISTIC, TableStyle, scale_words
from mixarray.io.export.text_table import TextPage, TextTable

_MOST_CELLS = 1_000_000
_PAIR = "{estimate} ({std_error})"
_UNPOOLED = "These are the estimates of each implicate. mx.pool combines them."
_WORDS = {"std_error": "standard error", "lower": "lower limit", "upper": "upper limit"}
_WORDS |= {"p_value": "p-value", "p_adjusted": "adjusted p-value", STARS: ""}


def check_layout(results: Mapping[str, Result], style: TableStyle) -> TableStyle:
    """The style with labels as the results spell them. A name that they lack is refused."""
    datasets = [data for result in results.values() for data in datasets_of(result).values()]
    labels = [name for data in datasets for name in [*data.dims, *data.coords]]
    variables = [name for data in datasets for name in data.data_vars]
    style = _spelled(style, dict.fromkeys([*labels, RESULT, STATISTIC]))
    estimands = [name for data in datasets for name in estimand_places(data)]
    fields = [name for template in style.templates.values() for name in template.names]
    for name in fields:
        if name in (*variables, STARS, *estimands):
            continue
        if name in _WORDS and any(map(_is_unpooled, datasets)):
            raise MixarrayError(
                f"These estimates have no {name!r} yet. Pass them to mx.pool first."
            )
        known = estimands if "(" in name else [*variables, *estimands]
        raise unknown("variable or estimand", name, dict.fromkeys(known), "the result")
    if names_estimands(style, variables):
        check_rows(style, variables, estimands)
    for name in style.omit:
        if without_coding(name) not in map(without_coding, estimands):
            raise unknown("estimand or term to omit", name, dict.fromkeys(estimands), "the result")
    if style.sort and "estimate" not in variables:
        raise MixarrayError(
            "sort orders rows by their `estimate`, and there is none. Leave it out."
        )
    if style.stars and not {*P_VALUES} & {*variables}:
        raise MixarrayError("Stars need a `p_value`. Pool the estimates, or leave the stars out.")
    if len(results) > 1 and RESULT in labels:
        raise MixarrayError(f"A result has a label {RESULT!r}, as the dict's names do. Rename it.")
    if style.scales and "estimate" not in variables:
        raise MixarrayError("scale applies to an `estimate`, and there is none. Leave it out.")
    if named := [label for label in style.scales if label is not None]:
        coords = [c.variable for data in datasets for c in data.coords.values() if c.ndim < 2]
        levels = [t for c in coords for t in as_text(column_values(c, True).ravel()) if t]
        for label in named:
            if not any(is_scaled_by(label, level) for level in (*results, *levels)):
                raise unknown("label to scale", label, dict.fromkeys(levels), "the result")
    return style


def _spelled(style: TableStyle, labels: Collection[Hashable]) -> TableStyle:
    def spelled(names: list[str]) -> list[str]:
        return [resolve_name(name, labels, "label", "the result") for name in names]

    rows, columns = (names and spelled(names) for names in (style.rows, style.columns))
    return replace(style, rows=rows, columns=columns, panels=spelled(style.panels))


def _is_unpooled(data: xr.Dataset) -> bool:
    return "estimate" in data and bool(implicate_dims(data["estimate"]))


def _without(data: xr.Dataset, omit: Sequence[str]) -> xr.Dataset:
    unwanted = {*map(without_coding, omit)}
    places = estimand_places(data).items()
    gone = [at for name, own in places if without_coding(name) in unwanted for at in own]
    return data.drop_isel({ESTIMAND: gone}) if gone else data


def lay_out(
    results: Mapping[str, Result], style: TableStyle, most_rows: int | None = None
) -> TextPage:
    """The table of results that are computed and suppressed."""
    parts = {
        path or name: data
        for name, result in results.items()
        for path, data in datasets_of(result).items()
    }
    if style.omit:
        parts = {name: _without(data, style.omit) for name, data in parts.items()}
    if names_estimands(style, [name for data in parts.values() for name in data.data_vars]):
        parts, style = as_rows(parts, style)
    labels = TableLabels(list(parts.values()), style)
    found = {name: _tables(data, style, len(results) > 1) for name, data in parts.items()}
    if len(results) > 1:
        if empty := [name for name, tables in found.items() if not tables]:
            raise MixarrayError(
                f"{listing(empty)} has none of the variables to show. Leave it out."
            )
        groups = [("", {name: tables[0] for name, tables in found.items()})]
    else:
        groups = [
            (name if len(parts) > 1 else "", {name: t}) for name in found for t in found[name]
        ]
    if not groups and not style.plain:
        raise MixarrayError("The result has no variables to show.")
    cells = sum(table.size for _, tables in groups for table in tables.values())
    if cells > _MOST_CELLS and most_rows is None:
        raise MixarrayError(
            f"{cells:,} cells are too many for a page, which takes {_MOST_CELLS:,}. Export the "
            "result itself to .parquet, .csv or .nc, or select fewer cells."
        )
    fitting = [_fits(tables, style) for _, tables in groups]
    if style.placed and not any(fitting):
        raise MixarrayError(
            f"No table lies along {listing(style.placed)}. Cross by a label of its rows."
        )
    listed = replace(style, rows=None, columns=None, panels=[])
    grids = [
        _grid(title, tables, style if fits else listed, labels, most_rows)
        for (title, tables), fits in zip(groups, fitting, strict=True)
    ]
    notes = [*style.notes, *_style_notes(style, labels), *(n for g in grids for n in g.notes)]
    if style.plain:
        title = heading(next(iter(parts.values()), xr.Dataset()))
        notes += [note for data in parts.values() for note in [design_note(data), *footnotes(data)]]
    else:
        title = style.title
        shown = {name for tables in found.values() for each in tables for name in each.variables}
        notes += _result_notes(parts, labels, len(results) > 1, bool(shown & {"lower", "upper"}))
    return TextPage(visible(title), grids, [visible(n) for n in dict.fromkeys(notes) if n])


def _fits(tables: Mapping[str, ResultTable], style: TableStyle) -> bool:
    keys = {key for table in tables.values() for key in table.keys}
    return {*style.placed} <= {*keys, RESULT, STATISTIC}


def _tables(data: xr.Dataset, style: TableStyle, is_one_of_many: bool) -> list[ResultTable]:
    """The result's tables, each with the variables that its cells show."""
    asked = [name for each in style.templates.values() for name in each.names] or style.show
    show = [name for name in dict.fromkeys(asked) if name in data.data_vars]
    if asked and not show:
        return []
    if style.references:
        data = with_references(data)
    tables = tables_of(data, (), show, brief=True)
    own_columns = [name for name in style.columns or () if name != STATISTIC]
    for table in tables:
        if ESTIMAND in table.keys and not style.plain:
            table.keys = [key for key in table.keys if key not in ("term", "kind")]
        along = [n for n in style.placed if n in data.coords and {*data[n].dims} <= {*table.dims}]
        table.keys += [name for name in along if name not in table.keys]
        table.variables = [name for name in table.variables if name != IS_REFERENCE]
        crossed = is_one_of_many or own_columns or place({"": table}, style).columns
        if crossed and not show and "estimate" in table.variables and STATISTIC not in style.placed:
            kept = ("estimate", "std_error", "variance")
            table.variables = [name for name in kept if name in table.variables]
    return [table for table in tables if table.variables]


def _grid(
    title: str,
    tables: Mapping[str, ResultTable],
    style: TableStyle,
    labels: TableLabels,
    most_rows: int | None,
) -> TextTable:
    placement = place(tables, style)
    crossed = bool(placement.columns) and placement.columns != [STATISTIC]
    names = list(dict.fromkeys(str(name) for table in tables.values() for name in table.variables))
    templates = {name: CellTemplate.of(name) for name in names}
    paired = all(table.variables == ["estimate", "std_error"] for table in tables.values())
    if style.templates:
        templates = style.templates
    elif crossed and paired and STATISTIC not in style.placed:
        templates = {_PAIR: CellTemplate.parse(_PAIR)}
    if style.stars and not any(STARS in each.names for each in templates.values()):
        templates = {name: each.starred() for name, each in templates.items()}
    if style.templates and len(tables) == 1:
        _check_together(next(iter(tables.values())), templates)
    needed = [IS_REFERENCE, *(() if style.plain else ("std_error", *P_VALUES))]
    needed += ["estimate"] if style.sort else []
    tables = {name: _with_variables(table, needed) for name, table in tables.items()}
    is_list = not crossed and not style.templates and STATISTIC not in style.placed
    writer = CellWriter(style, templates, marks_flags=not is_list)
    return Arrangement(tables, writer, placement, labels, most_rows).grid(title).head(most_rows)


def _check_together(table: ResultTable, templates: Mapping[str, CellTemplate]) -> None:
    for template in templates.values():
        names = {*template.names} - {STARS}
        if names & {*table.variables} and not names <= {*table.variables}:
            raise MixarrayError(
                f"{listing(sorted(names))} do not lie along the same dims, so one cell cannot "
                "show them. Give each a template of its own."
            )


def _with_variables(table: ResultTable, names: Sequence[str]) -> ResultTable:
    data = table.data
    more = [
        name for name in names if name in data.data_vars and {*data[name].dims} <= {*table.dims}
    ]
    return replace(table, variables=list(dict.fromkeys([*table.variables, *more])))


def _style_notes(style: TableStyle, labels: TableLabels) -> list[str]:
    notes = []
    if style.stacked:
        shown = [
            "".join(f"{f.before}{_WORDS.get(f.name, f.name)}" for f in each.fields) + each.after
            for each in style.templates.values()
        ]
        if shown != ["estimate"]:
            notes.append(f"Each cell shows: {', and beneath it '.join(shown)}.")
    for factor in dict.fromkeys(style.scales.values()):
        own = [label for label, each in style.scales.items() if each == factor and label]
        whose = f" of {', '.join(labels.level(ESTIMAND, label) for label in own)}" if own else ""
        if factor != 1:
            notes.append(f"Values{whose} are {scale_words(factor)}.")
    return notes


def _result_notes(
    parts: Mapping[str, xr.Dataset], labels: TableLabels, named: bool, has_limits: bool
) -> list[str]:
    """The notes of every result. One that does not hold for them all says whose it is."""
    owners: dict[str, list[str]] = {}
    kinds = [
        {
            name: [f"{rule}."]
            for name, data in parts.items()
            if (rule := heading(data, has_limits, explained=True))
        },
        {name: method_notes(data) for name, data in parts.items()},
        {name: [_UNPOOLED] for name, data in parts.items() if _is_unpooled(data)},
        {name: [design_note(data)] for name, data in parts.items()},
        {name: [_observations(data)] for name, data in parts.items()},
        {name: footnotes(data) for name, data in parts.items()},
    ]
    for kind in kinds:
        for name, notes in kind.items():
            for note in notes:
                owners.setdefault(note, []).append(labels.level(RESULT, name))
    return [
        f"{', '.join(names)}: {note}" if named and len(names) < len(parts) else note
        for note, names in owners.items()
        if note
    ]


def _observations(data: xr.Dataset) -> str:
    """The size of the sample that one model was fitted to."""
    if "term" not in data.coords or "n" not in data.data_vars or implicate_dims(data):
        return ""
    counts = np.unique(data["n"].values)
    if len(counts) != 1 or not np.isfinite(counts[0]):
        return ""
    return f"n = {number_text(float(counts[0]), 1, commas=True)} observations."
