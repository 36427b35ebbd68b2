"""Tables as lines of plain text. No number is ever cut to fit."""

import shutil
import sys

from rich.cells import cell_len

from mixarray.io.export.text_table import GAP, TextPage, TextTable

_GAP = " " * GAP


def pad(text: str, width: int, right: bool) -> str:
    space = " " * (width - cell_len(text))
    return space + text if right else text + space


def page_lines(page: TextPage, more: str = "") -> list[str]:
    """The title, the grids and the notes. `more` says how to see the rows that were cut."""
    blocks = [[page.title]] if page.title else []
    for grid in page.grids:
        blocks.append(table_lines(grid))
        if more and (shown := len(grid.rows)) < grid.total_rows:
            blocks[-1].append(f"... {shown:,} of {grid.total_rows:,} rows; {more}")
    blocks.append(page.notes)
    return [line for block in blocks if block for line in ["", *block]][1:]


def table_lines(grid: TextTable) -> list[str]:
    """The table as lines. Columns that a terminal has no room for continue below it."""
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    widths = [max(map(cell_len, [column.header, *column.cells])) for column in grid.columns]
    blocks = [_lines(part, own) for part, own in grid.split(widths, room)]
    lines = [line for block in blocks for line in ["", *block]][1:]
    return [grid.title, *lines] if grid.title else lines


def _lines(grid: TextTable, widths: list[int]) -> list[str]:
    spanners = []
    for text, start, count in grid.spans():
        width = sum(widths[start : start + count]) + GAP * (count - 1)
        widths[start] += max(cell_len(text) - width, 0)
        spare = max(width - cell_len(text), 0)
        spanners.append(" " * (spare // 2) + text + " " * (spare - spare // 2))
    rights = [column.numeric for column in grid.columns]

    def line(cells: tuple[str, ...] | list[str]) -> str:
        return _GAP.join(map(pad, cells, widths, rights)).rstrip()

    lines = [_GAP.join(spanners).rstrip()] if spanners else []
    if any(column.header for column in grid.columns):
        lines.append(line([column.header for column in grid.columns]))
    lines.append(line(["-" * width for width in widths]))
    for number, (panel, row) in enumerate(grid.headed_rows()):
        if panel is not None:
            lines += ["", panel] if number else [panel]
        lines.append(line(row))
    return lines
