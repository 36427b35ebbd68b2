"""The pieces of a web page that needs no other file. All text passes through `text`."""

import base64
import html
import io
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import SupportsFloat

import numpy as np

from mixarray.io.export.labels import number_text, visible
from mixarray.io.export.pages import web_table
from mixarray.io.export.text_table import TextColumn, TextTable
from mixarray.plot.canvas import Panels, matplotlib

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1.2rem; }
h1 { font-size: 1.7rem; margin-bottom: .2rem; }
h2 { font-size: 1.3rem; margin-top: 2.6rem; border-bottom: 2px solid #0072b2; }
h3 { font-size: 1.05rem; margin: 2rem 0 .3rem; }
h1, h3, p { overflow-wrap: anywhere; }
p { margin: .4rem 0; max-width: 48rem; }
.note, footer { color: #555; font-size: .9em; }
.warning { background: #fdf3e7; border-left: 4px solid #d55e00; padding: .6rem .9rem;
           margin: 1rem 0; }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(9rem, 1fr));
         gap: .7rem; margin: 1rem 0; }
.card { border: 1px solid #d5d9dd; border-radius: 6px; padding: .6rem .8rem; }
.card b { display: block; font-size: 1.5rem; color: #0072b2; }
.card small { display: block; color: #555; line-height: 1.3; }
img { display: block; max-width: 100%; margin: .8rem 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; margin: .7rem 0; font-size: .9em; border-block: 1px solid; }
th, td { padding: .2rem .7rem; text-align: left; }
thead th { border-bottom: 1px solid #333; vertical-align: bottom; }
tbody th { font-weight: normal; }
tbody tr:nth-child(even) { background: #f4f6f7; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
summary { cursor: pointer; color: #0072b2; margin: .4rem 0; }
footer { margin-top: 3rem; border-top: 1px solid #d5d9dd; padding-top: .6rem; }
@media print { img, .card, tr { break-inside: avoid; } h2, h3 { break-after: avoid; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def text(value: object) -> str:
    return html.escape(visible(str(value)))


def element(tag: str, content: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{text(content)}</{tag}>"


def number(value: SupportsFloat, digits: int = 3, error: float = math.nan) -> str:
    value = float(value)
    if math.isnan(value):
        return "–"
    if abs(value) >= 1e9 and error > abs(value) / 10:
        return f"{value:.1e}".replace("-", "−")
    return number_text(value, digits, error, commas=True).replace("-", "−")


def percent(value: SupportsFloat) -> str:
    value = float(value)
    return "–" if math.isnan(value) else f"{100 * value:.1f}%".replace("-", "−")


def cards(entries: Iterable[tuple[str, str, str]]) -> str:
    """Headline figures, each a name, a value and how to read it."""
    boxes = [
        f'<div class="card">{element("b", value)}{text(name)}{element("small", note)}</div>'
        for name, value, note in entries
    ]
    return f'<div class="cards">{"".join(boxes)}</div>'


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns hold text, and the rest numbers."""

    columns = list(zip(*rows, strict=True)) or [() for _ in headers]
    texts = [
        TextColumn(visible(header), [*map(visible, cells)], numeric=at >= labels)
        for at, (header, cells) in enumerate(zip(headers, columns, strict=True))
    ]
    return "\n".join(web_table(TextTable("", texts[:labels], texts[labels:], len(columns[0]), [])))


def folded(summary: str, content: str) -> str:
    return f"<details>{element('summary', summary)}{content}</details>"


def picture(axes: Panels, description: str) -> str:
    """The figure as an image inside the page. The browser sets its text, so any script shows."""
    buffer = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "mixarray", "svg.image_inline": True}
    # Matplotlib would warn of letters that its own font lacks, though it does not draw them.
    quiet = warnings.catch_warnings(action="ignore", category=UserWarning)
    with matplotlib("style").context(settings), quiet:
        blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        np.ravel(np.array(axes, object))[0].figure.savefig(buffer, format="svg", metadata=blank)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{text(description)}" src="data:image/svg+xml;base64,{encoded}">'


def document(title: str, body: Iterable[str]) -> str:
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        element("title", title),
        f"<style>{_STYLE}</style>",
    ]
    parts = ['<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>", *body]
    return "\n".join([*parts, "</body>\n</html>\n"])
