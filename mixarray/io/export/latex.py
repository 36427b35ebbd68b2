"""Tables in LaTeX. Every label is escaped, so that none can be a command."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator

from mixarray.io.export.paper import is_landscape, printed_parts
from mixarray.io.export.text_table import GAP, TextBook, TextPage, TextTable

# A table with more rows may run over the page, and becomes a longtable.
_MOST_ROWS, _MOST_ROWS_IN_A_BOOK = 40, 24
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return rf"$\{name if letter.islower() else name.capitalize()}$"


_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {letter: _greek_command(letter) for letter in _GREEK}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # After the \\ that ends a row, these would be read as its options.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "≠": r"$\neq$",
        "≈": r"$\approx$",
        "∞": r"$\infty$",
        "−": "$-$",
    }
)
_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx,longtable,pdflscape}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\setlength{\LTleft}{0pt}
\setlength{\LTpre}{0pt}
\setlength{\LTpost}{3pt}
\setlength{\tabcolsep}{5pt}
% A line of the contents. Its page number appears on the second run.
\newcommand{\entry}[2]{\noindent #2\ifcsname r@#1\endcsname\dotfill\pageref{#1}\fi\par}
\newsavebox{\tablebox}
\newcommand{\fitted}[1]{\sbox{\tablebox}{#1}%
  \ifdim\wd\tablebox>\linewidth\resizebox{\linewidth}{!}{\usebox{\tablebox}}%
  \else\usebox{\tablebox}\fi}
\begin{document}"""


def latex(book: TextBook) -> Iterator[str]:
    """A book is a whole document, and a single table is a piece to input into one."""
    if book.has_contents:
        yield from _document(book)
        return
    (page,) = book.pages.values()
    is_long = any(_row_count(grid) > _MOST_ROWS for grid in page.grids)
    yield (
        r"% Needs \usepackage{booktabs,longtable}" if is_long else r"% Needs \usepackage{booktabs}"
    )
    if page.title:
        yield rf"\noindent {_escaped(page.title)}\par\medskip"
    for grid in page.grids:
        yield from _table(grid)
    yield from _notes(page)


def _document(book: TextBook) -> Iterator[str]:
    pages = dict(enumerate(book.headed_pages(), 1))
    yield _PREAMBLE
    if book.title:
        yield rf"\section*{{{_escaped(book.title)}}}"
    for number, (title, _) in pages.items():
        yield rf"\entry{{table-{number}}}{{{_escaped(title)}}}"
    for number, (title, page) in pages.items():
        environment = "landscape" if is_landscape(page) else "flushleft"
        yield rf"\begin{{{environment}}}"
        yield rf"\subsection*{{{_escaped(title)}}}\label{{table-{number}}}\small"
        for grid, widths in printed_parts(page):
            yield from _table(grid, widths)
        yield from _notes(page)
        yield rf"\end{{{environment}}}"
    yield r"\end{document}"


def _notes(page: TextPage) -> Iterator[str]:
    for note in page.notes:
        yield rf"\nopagebreak\noindent{{\footnotesize {_escaped(note)}\par}}"


def _row_count(grid: TextTable) -> int:
    return grid.total_rows + len(grid.panels)


def _table(grid: TextTable, widths: list[int] | None = None) -> Iterator[str]:
    """Only in a book are the page and so the `widths` known. There, long text wraps."""
    is_long = _row_count(grid) > (_MOST_ROWS_IN_A_BOOK if widths else _MOST_ROWS)
    environment = "longtable" if is_long else "tabular"
    before, after = (r"\fitted{", "}") if widths and not is_long else ("", "")
    sides = "".join("r" if column.numeric else "l" for column in grid.columns)
    if grid.title:
        yield rf"\noindent {_escaped(grid.title)}\par\nopagebreak\smallskip"
    yield rf"\noindent{before}\begin{{{environment}}}{{{sides}}}"
    yield r"\toprule"

    def wrapped(text: str, side: str, start: int, count: int = 1) -> str:
        room = sum(widths[start : start + count]) + GAP * (count - 1) if widths else len(text)
        if len(text) <= room:
            return _escaped(text)
        lines = r" \\ ".join(map(_escaped, textwrap.wrap(text, room)))
        return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}"

    if spans := grid.spans():
        above = (
            rf"\multicolumn{{{n}}}{{c}}{{{wrapped(text, 'c', at, n)}}}" for text, at, n in spans
        )
        yield " & ".join(above) + r" \\"
        yield "".join(rf"\cmidrule(lr){{{at + 1}-{at + n}}}" for text, at, n in spans if text)
    headers = (wrapped(column.header, sides[at], at) for at, column in enumerate(grid.columns))
    yield " & ".join(headers) + r" \\"
    yield r"\midrule\endhead\bottomrule\endfoot" if is_long else r"\midrule"
    joined = grid.rows_kept_with_next() if is_long else set()
    for number, (panel, row) in enumerate(grid.headed_rows()):
        if panel is not None:
            if number:
                yield r"\addlinespace"
            heading = wrapped(panel, "l", 0, len(row))
            yield rf"\multicolumn{{{len(row)}}}{{l}}{{\textbf{{{heading}}}}} \\*"
        cells = (
            _with_minus_signs(_escaped(text)) if sides[at] == "r" else wrapped(text, "l", at)
            for at, text in enumerate(row)
        )
        yield " & ".join(cells) + (r" \\*" if number in joined else r" \\")
    if not is_long:
        yield r"\bottomrule"
    yield rf"\end{{{environment}}}{after}\par\nopagebreak\smallskip"


def _escaped(text: str) -> str:
    # Braces keep -- and ,, from joining into one sign.
    return re.sub(r"([-,'])(?=\1)", r"\1{}", text.translate(_ESCAPES))


def _with_minus_signs(text: str) -> str:
    return re.sub(r"(?<![\w)])-(?=\d|inf)", "$-$", text)
