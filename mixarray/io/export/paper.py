"""How a table is fitted to a sheet of paper. Widths are in characters of 9-point type."""

import math

from mixarray.io.export.text_table import TextColumn, TextPage, TextTable

# What both A4 and US Letter have room for.
_PORTRAIT, _LANDSCAPE = 94, 128
_LONGEST_LINE_OF_A_LABEL = 36
_SHORTEST_WRAPPED_HEADER = 14


def column_widths(grid: TextTable) -> list[int]:
    """Numbers keep to one line. Long labels and headers wrap."""
    widths = [_width(column) for column in grid.columns]
    for text, start, count in grid.spans():
        share = math.ceil(_header_width(text) / count)
        widths[start : start + count] = [max(w, share) for w in widths[start : start + count]]
    return widths


def _width(column: TextColumn) -> int:
    longest = max(map(len, column.cells), default=0)
    if not column.numeric:
        longest = min(max(longest, len(column.header)), _LONGEST_LINE_OF_A_LABEL)
    return max(longest, _header_width(column.header), 1)


def _header_width(text: str) -> int:
    """Enough for the longest word in bold type, and for the whole on about three lines."""
    words = [len(word) + 2 for word in text.split()]
    needed = max([*words, min(len(text), _SHORTEST_WRAPPED_HEADER), len(text) * 2 // 5])
    return min(needed, _LONGEST_LINE_OF_A_LABEL)


def is_landscape(page: TextPage) -> bool:
    return any(len(grid.split(column_widths(grid), _PORTRAIT)) > 1 for grid in page.grids)


def printed_parts(page: TextPage) -> list[tuple[TextTable, list[int]]]:
    """The page's tables with their widths. One too wide for landscape continues in another."""
    return [part for grid in page.grids for part in grid.split(column_widths(grid), _LANDSCAPE)]
