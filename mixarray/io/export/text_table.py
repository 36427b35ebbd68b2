"""Tables as columns of rounded text, which every format for people to read is written from."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Self

from mixarray.io.export.labels import visible

# The characters between two columns.
GAP = 2


@dataclass
class TextColumn:
    header: str
    cells: list[str]
    numeric: bool = False
    spanner: str = ""
    """A heading above this column and the neighbours that share it."""
    numbers: list[float] = field(default_factory=list)
    """The unrounded number of each cell that shows just one, and NaN for the others."""

    @property
    def full_header(self) -> str:
        return f"{self.spanner} {self.header}".strip() if self.spanner else self.header


@dataclass
class TextTable:
    title: str
    stub: list[TextColumn]
    body: list[TextColumn]
    total_rows: int
    notes: list[str]
    panels: dict[int, str] = field(default_factory=dict)
    """The heading of each panel, by the number of its first row."""

    @classmethod
    def of_texts(cls, columns: Mapping[str, Sequence[str]], numeric: Collection[str] = ()) -> Self:
        """A table of text that is ready, by header. A column with nothing in it is left out."""
        found = [
            TextColumn(visible(header), [*map(visible, cells)], header in numeric)
            for header, cells in columns.items()
            if any(cells)
        ]
        return cls("", found[:1], found[1:], len(found[0].cells) if found else 0, [])

    @property
    def columns(self) -> list[TextColumn]:
        return [*self.stub, *self.body]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def spans(self) -> list[tuple[str, int, int]]:
        """Each spanner with its first column and its number of columns; none if all are blank."""
        spans, start = [], 0
        for text, group in groupby(column.spanner for column in self.columns):
            spans.append((text, start, len(list(group))))
            start += spans[-1][2]
        return spans if any(text for text, _, _ in spans) else []

    def headed_rows(self) -> Iterator[tuple[str | None, tuple[str, ...]]]:
        """Each row, after the heading of the panel that it starts."""
        return ((self.panels.get(at), row) for at, row in enumerate(self.rows))

    def rows_kept_with_next(self) -> set[int]:
        """No page should end on these, since the next row has no label of its own."""
        labels = zip(*(column.cells for column in self.stub), strict=True)
        return {at - 1 for at, texts in enumerate(labels) if not any(texts)}

    def split(self, widths: list[int], room: int) -> list[tuple["TextTable", list[int]]]:
        """Parts that each repeat the stub and fit in `room` characters, with their widths."""
        stub, body = widths[: len(self.stub)], widths[len(self.stub) :]
        room += GAP - sum(stub) - GAP * len(stub)

        def needed(columns: list[int]) -> int:
            return sum(body[at] + GAP for at in columns)

        parts: list[list[int]] = [[]]
        for spanner, group in groupby(range(len(body)), lambda at: self.body[at].spanner):
            columns = list(group)
            # The columns under one spanner stay together if they can.
            together = spanner and needed(columns) <= room
            for block in [columns] if together else [[at] for at in columns]:
                if parts[-1] and needed(parts[-1] + block) > room:
                    parts.append([])
                parts[-1] += block
        titles = [self.title, *["(continued)"] * (len(parts) - 1)]
        return [
            (
                replace(self, title=title, body=[self.body[at] for at in part]),
                stub + [body[at] for at in part],
            )
            for title, part in zip(titles, parts, strict=True)
        ]

    def head(self, rows: int | None) -> "TextTable":
        def cut(columns: list[TextColumn]) -> list[TextColumn]:
            return [replace(c, cells=c.cells[:rows], numbers=c.numbers[:rows]) for c in columns]

        return replace(self, stub=cut(self.stub), body=cut(self.body))


@dataclass
class TextPage:
    """All that is shown of one result: most have one grid, and a tree of them has several."""

    title: str
    grids: list[TextTable]
    notes: list[str]


@dataclass
class TextBook:
    title: str
    pages: dict[str, TextPage]
    has_contents: bool = True

    def headed_pages(self) -> list[tuple[str, TextPage]]:
        if not self.has_contents:
            return [(page.title, page) for page in self.pages.values()]
        return [
            (_numbered(number, page.title or name), page)
            for number, (name, page) in enumerate(self.pages.items(), 1)
        ]


def _numbered(number: int, title: str) -> str:
    """A title that starts with a number of its own, such as "Table S1", keeps it."""
    if re.match(r"Table [A-Z]?\d", title, re.IGNORECASE):
        return f"T{title[1:]}"
    return f"Table {number}. {title}"
