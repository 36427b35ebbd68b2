"""Laid-out tables in a workbook or a CSV file, as they look on a page."""

import functools
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from mixarray.io.export.paper import column_widths, is_landscape, printed_parts
from mixarray.io.export.sheets import check_fits, csv_line, excel_workbook, write_text
from mixarray.io.export.text_table import TextBook, TextPage, TextTable

_CONTENTS = "Contents"
_SHOWN_NUMBER = re.compile(r"([-+]?)(\d+(?:,\d{3})*)(?:\.(\d+))?(e[-+]\d+)?(%?)")
_LONGEST_FORMAT = 250
# In characters of the default 11-point type.
_PADDING, _DEFAULT_WIDTH, _SHORTEST_LINE = 3, 9, 80
_LINE_HEIGHT = 1.35


def write_workbook(book: TextBook, path: Path) -> None:
    with excel_workbook(path) as workbook:
        style = functools.cache(lambda **properties: workbook.add_format(properties))
        names = _sheet_names(list(book.pages)) if book.has_contents else ["Table"]
        if book.has_contents:
            sheet = _add_sheet(workbook, _CONTENTS)
            sheet.fit_to_pages(1, 0)
            sheet.set_column(0, 0, 100)
            write_text(sheet, 0, 0, book.title or _CONTENTS, style(bold=True, font_size=14))
            link = style(font_color="blue", underline=1, text_wrap=True)
            for row, (name, (title, _)) in enumerate(
                zip(names, book.headed_pages(), strict=True), 2
            ):
                sheet.write_url(row, 0, f"internal:'{name}'!A1", link)
                write_text(sheet, row, 0, title, link)
        for name, (title, page) in zip(names, book.headed_pages(), strict=True):
            _fill_page(_add_sheet(workbook, name), title, page, style)


def _add_sheet(workbook: Any, name: str) -> Any:
    sheet = workbook.add_worksheet(name)
    sheet.hide_gridlines(2)
    sheet.set_footer("&C&P")
    return sheet


def _sheet_names(names: list[str]) -> list[str]:
    """Excel takes 31 characters, forbids some, and ignores case."""
    taken, sheets = {_CONTENTS.lower(), "history"}, []
    for name in names:
        stem = re.sub(r"[^\w .,()-]", "_", name).strip() or "Table"
        sheet, number = stem[:31], 1
        while sheet.lower() in taken:
            number += 1
            sheet = f"{stem[:25]} {number}"
        taken.add(sheet.lower())
        sheets.append(sheet)
    return sheets


def _fill_page(sheet: Any, title: str, page: TextPage, style: Callable[..., Any]) -> None:
    each_grid = zip_longest(*map(column_widths, page.grids), fillvalue=0)
    widths = [max(column) + _PADDING for column in each_grid]
    for at, width in enumerate(widths):
        sheet.set_column(at, at, width)
    parts = printed_parts(page)
    sheet.fit_to_pages(len(parts) - len(page.grids) + 1, 0)
    if is_landscape(page):
        sheet.set_landscape()
    # Titles and notes wrap at the width of the first printed page.
    beneath = widths[: len(parts[0][1])]
    while sum(beneath) < _SHORTEST_LINE:
        beneath.append(widths[len(beneath)] if len(beneath) < len(widths) else _DEFAULT_WIDTH)

    def write_line(row: int, text: str, size: int, bold: bool = False) -> None:
        lines = math.ceil(len(text) * size / 11 / sum(beneath))
        look = style(font_size=size, bold=bold, text_wrap=lines > 1, valign="top")
        if lines > 1:
            sheet.merge_range(row, 0, row, len(beneath) - 1, "", look)
            sheet.set_row(row, lines * size * _LINE_HEIGHT)
        write_text(sheet, row, 0, text, look)

    row = 0
    if title:
        write_line(0, title, 12, bold=True)
        row = 2
    for grid in page.grids:
        height = grid.total_rows + len(grid.panels) + len(page.notes) + 4
        check_fits(row + height, len(grid.columns))
        if grid.title:
            write_line(row, grid.title, 11)
            row += 1
        top, row = row, _fill_header(sheet, row, grid, widths, style)
        if len(page.grids) == 1:
            sheet.freeze_panes(row, len(grid.stub))
            sheet.repeat_rows(top, row - 1)
            if grid.stub and len(parts) > 1:
                sheet.repeat_columns(0, len(grid.stub) - 1)
        row = _fill_body(sheet, row, grid, widths, style) + 1
    for at, note in enumerate(page.notes, row):
        write_line(at, note, 9)


def _fill_header(
    sheet: Any, row: int, grid: TextTable, widths: list[int], style: Callable[..., Any]
) -> int:
    if spans := grid.spans():
        for text, start, count in spans:
            look = style(bold=True, top=1, bottom=int(bool(text)), align="center", text_wrap=True)
            if count > 1:
                sheet.merge_range(row, start, row, start + count - 1, "", look)
            write_text(sheet, row, start, text, look)
        _fit_height(sheet, row, [(text, sum(widths[at : at + n])) for text, at, n in spans])
        row += 1
    for at, column in enumerate(grid.columns):
        align = "right" if column.numeric else "left"
        look = style(
            bold=True, top=int(not spans), bottom=1, align=align, num_format="@", text_wrap=True
        )
        write_text(sheet, row, at, column.header, look)
    _fit_height(sheet, row, zip((column.header for column in grid.columns), widths, strict=False))
    return row + 1


def _fit_height(sheet: Any, row: int, cells: Iterable[tuple[str, int]]) -> None:
    """Make room for texts that wrap at these widths, which not every spreadsheet does itself."""
    lines = [
        len(textwrap.wrap(text, w - _PADDING)) for text, w in cells if len(text) > w - _PADDING
    ]
    if lines:
        sheet.set_row(row, max(lines) * 11 * _LINE_HEIGHT)


def _fill_body(
    sheet: Any, row: int, grid: TextTable, widths: list[int], style: Callable[..., Any]
) -> int:
    columns = grid.columns
    for number, (panel, texts) in enumerate(grid.headed_rows()):
        if panel is not None:
            write_text(sheet, row, 0, panel, style(bold=True, num_format="@"))
            row += 1
        _fit_height(sheet, row, zip(texts, widths, strict=False))
        bottom = int(number == grid.total_rows - 1)
        for at, (column, text) in enumerate(zip(columns, texts, strict=True)):
            value = column.numbers[number] if column.numbers else math.nan
            shown = number_format(text) if math.isfinite(value) else None
            align = "right" if column.numeric else "left"
            look = style(
                num_format=shown or "@", align=align, bottom=bottom, text_wrap=not column.numeric
            )
            if shown:
                sheet.write_number(row, at, value, look)
            elif text:
                write_text(sheet, row, at, text, look)
            else:
                sheet.write_blank(row, at, None, look)
        row += 1
    return row


def number_format(text: str) -> str | None:
    """The Excel format under which a cell's number looks like its text, stars and all."""

    def literal(part: str) -> str:
        return "".join(f"\\{character}" for character in part)

    found = _SHOWN_NUMBER.search(text)
    if not found:
        return None
    before, after = literal(text[: found.start()]), literal(text[found.end() :])
    sign, whole, decimals, exponent, percent = found.groups("")
    digits = "#,##0" if "," in whole else "0"
    digits += f".{'0' * len(decimals)}" if decimals else ""
    digits += "E+00" if exponent else ""
    if text[: found.start()].endswith("<"):
        digits = literal(found[0].removesuffix("%"))
    digits += literal(percent)
    form = f"{before}{sign.strip('-')}{digits}{after}"
    if before:
        form += f";{before}-{digits}{after}"
    return form if len(form) <= _LONGEST_FORMAT else None


def write_laid_out_csv(book: TextBook, path: Path, suffix: str) -> None:
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        for cells in _csv_rows(book):
            file.write(csv_line(pd.Series(cells, dtype=object), suffix) + "\n")


def _csv_rows(book: TextBook) -> Iterator[list[str]]:
    if book.title:
        yield from ([book.title], [])
    for number, (title, page) in enumerate(book.headed_pages()):
        if number:
            yield []
        if title:
            yield [title]
        for grid in page.grids:
            if grid.title:
                yield [grid.title]
            yield [column.full_header for column in grid.columns]
            for panel, row in grid.headed_rows():
                yield from [list(row)] if panel is None else [[panel], list(row)]
            yield []
        yield from ([note] for note in page.notes)
