"""Plain text for the terminal."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mixarray.io.export.text_table import TextPage


def say(line: str = "") -> None:
    """Print one line, whatever the user's labels hold."""
    from mixarray.io.export.labels import visible

    print(visible(line))


def print_page(page: "TextPage") -> None:
    from mixarray.io.export.terminal import page_lines

    for line in page_lines(page, more="--rows 0 prints all."):
        say(line)


def print_book(pages: Mapping[str, "TextPage"]) -> None:
    from mixarray.io.export.text_table import TextBook

    for title, page in TextBook("", dict(pages)).headed_pages():
        print_page(replace(page, title=title))
        say()


def print_texts(columns: Mapping[str, Sequence[str]], numeric: Collection[str] = ()) -> None:
    """Print facts that are already text, such as a file's variables, under their headers."""
    from mixarray.io.export.text_table import TextPage, TextTable

    grid = TextTable.of_texts(columns, numeric)
    print_page(TextPage("", [grid] if grid.total_rows else [], []))
