"""Markdown and HTML. Every label passes through the format's escape."""

import html
import re
from collections.abc import Iterator

from rich.cells import cell_len

from mixarray.io.export.terminal import pad
from mixarray.io.export.text_table import TextBook, TextPage, TextTable

_MARKDOWN_MARKUP = re.compile(
    r"[\\`*\[\]|~$@^{}#]|(?<![^\W_])_|_(?![^\W_])|:(?=//|\w+:)|(?<=www)\.", re.IGNORECASE
)
_TABLE_STYLE = """
.mixarray table { border-collapse: collapse; border-block: 2px solid; margin: .8rem 0; }
.mixarray caption { caption-side: top; text-align: left; padding-bottom: .4rem; }
.mixarray th, .mixarray td { padding: .25rem .7rem; text-align: left; vertical-align: bottom; }
.mixarray thead { border-bottom: 1px solid; }
.mixarray tbody th { font-weight: normal; max-width: 22rem; }
.mixarray tbody tr:hover { background: #8882; }
.mixarray tbody tr:has(> th:last-of-type:empty) > * { padding-top: 0; line-height: 1; }
.mixarray .spanner { text-align: center;
  background: linear-gradient(currentColor 0 0) bottom / calc(100% - 1rem) 1px no-repeat; }
.mixarray tbody .panel { font-weight: bold; padding-top: .6rem; }
.mixarray .number { text-align: right; font-variant-numeric: tabular-nums; }
.mixarray td.number { white-space: nowrap; }
.mixarray p { margin: .2rem 0; font-size: .9em; max-width: 60rem; }
.mixarray h2 { font-size: 1.1rem; }
"""
_PAGE_STYLE = """
:root { color-scheme: light dark; }
body { font: 15px/1.45 system-ui, sans-serif; margin: 2rem; }
section { margin-top: 2.5rem; }
.scroll { overflow-x: auto; }
@media print { body { font-size: 9pt; margin: 0; } section, tr { break-inside: avoid; } }
"""


def _markdown_text(text: str) -> str:
    return html.escape(_MARKDOWN_MARKUP.sub(r"\\\g<0>", text), quote=False)


def _markdown_line(text: str) -> str:
    """Text that cannot start a list, a rule or a block of code either."""
    return re.sub(r"^(\d*)([-+=]|(?<=\d)[.)])", r"\1\\\2", _markdown_text(text).strip())


def markdown(book: TextBook) -> Iterator[str]:
    if book.title:
        yield from (f"# {_markdown_text(book.title)}", "")
    for title, page in book.headed_pages():
        if title:
            yield from (("## " if book.has_contents else "") + _markdown_line(title), "")
        for grid in page.grids:
            yield from _markdown_table(grid)
        for note in page.notes:
            yield from (_markdown_line(note), "")


def _markdown_table(grid: TextTable) -> Iterator[str]:
    if grid.title:
        yield from (f"**{_markdown_text(grid.title).strip()}**", "")
    rows = [[_markdown_text(column.full_header) for column in grid.columns]]
    for panel, row in grid.headed_rows():
        if panel:
            rows.append([f"**{_markdown_text(panel).strip()}**", *[""] * (len(row) - 1)])
        rows.append([_markdown_text(text) for text in row])
    widths = [max(3, *map(cell_len, texts)) for texts in zip(*rows, strict=True)]
    rights = [column.numeric for column in grid.columns]
    rows.insert(
        1, ["-" * (w - 1) + (":" if r else "-") for w, r in zip(widths, rights, strict=True)]
    )
    yield from (f"| {' | '.join(map(pad, row, widths, rights))} |" for row in rows)
    yield ""


def web_page(book: TextBook) -> Iterator[str]:
    pages = book.headed_pages()
    name = book.title or ("Tables" if book.has_contents else pages[0][0]) or "Table"
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{html.escape(name)}</title>\n<style>{_PAGE_STYLE}{_TABLE_STYLE}</style>"
    yield '</head>\n<body class="mixarray">'
    if book.title:
        yield f"<h1>{html.escape(book.title)}</h1>"
    if book.has_contents:
        yield "<nav>"
        for number, (title, _) in enumerate(pages, 1):
            yield f'<p><a href="#table-{number}">{html.escape(title)}</a></p>'
        yield "</nav>"
    for number, (title, page) in enumerate(pages, 1):
        yield from (f'<section id="table-{number}">', *_web_section(title, page), "</section>")
    yield "</body>\n</html>"


def web_fragment(page: TextPage) -> Iterator[str]:
    """For a notebook. The last two classes keep MathJax from reading labels between dollars."""
    yield '<div class="mixarray tex2jax_ignore mathjax_ignore">'
    yield from (f"<style>{_TABLE_STYLE}</style>", *_web_section(page.title, page), "</div>")


def _web_section(title: str, page: TextPage) -> Iterator[str]:
    if title:
        yield f"<h2>{html.escape(title)}</h2>"
    for grid in page.grids:
        yield from web_table(grid)
    yield from (f"<p>{html.escape(note)}</p>" for note in page.notes)


def web_table(grid: TextTable) -> Iterator[str]:
    classes = [' class="number"' if column.numeric else "" for column in grid.columns]
    yield '<div class="scroll"><table>'
    if grid.title:
        yield f"<caption>{html.escape(grid.title)}</caption>"
    yield "<thead>"
    if spans := grid.spans():
        spanner = '<th scope="colgroup" class="spanner" colspan="{}">{}</th>'
        above = (
            spanner.format(count, html.escape(text)) if text else f'<td colspan="{count}"></td>'
            for text, _, count in spans
        )
        yield f"<tr>{''.join(above)}</tr>"
    headers = "".join(
        f'<th scope="col"{style}>{html.escape(column.header)}</th>'
        for style, column in zip(classes, grid.columns, strict=True)
    )
    yield f"<tr>{headers}</tr></thead>\n<tbody>"
    forms = ['<th scope="row">{}</th>'] * len(grid.stub)
    forms += [f"<td{style}>{{}}</td>" for style in classes[len(forms) :]]
    form = f"<tr>{''.join(forms)}</tr>"
    for panel, row in grid.headed_rows():
        if panel is not None:
            yield f'<tr><th class="panel" colspan="{len(row)}">{html.escape(panel)}</th></tr>'
        yield form.format(*map(html.escape, row))
    yield "</tbody>\n</table></div>"
