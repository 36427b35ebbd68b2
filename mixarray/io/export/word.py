"""Tables in a Word document. Text goes in as text, never as XML or as a field."""

from pathlib import Path

from docx import Document
from docx.document import Document as WordDocument
from docx.enum.section import WD_ORIENT
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.xmlchemy import BaseOxmlElement
from docx.section import Section
from docx.shared import Pt, RGBColor

from mixarray.core.errors import MixarrayError
from mixarray.io.export.paper import is_landscape, printed_parts
from mixarray.io.export.text_table import GAP, TextBook, TextTable

_MOST_CELLS = 100_000
_MOST_ROWS_KEPT_TOGETHER = 24
# In points.
_TYPE_SIZE, _CHARACTER, _MARGIN = 9, 5.3, 54
_SHORT_SIDE, _LONG_SIDE = 612, 792


def write_word(book: TextBook, path: Path) -> None:
    for page in book.pages.values():
        if any(len(grid.columns) * grid.total_rows > _MOST_CELLS for grid in page.grids):
            raise MixarrayError(
                f"A table in Word takes {_MOST_CELLS:,} cells, and this one has more. "
                "Write .xlsx, or select fewer cells."
            )
    document = _styled_document(book.title)
    if book.has_contents:
        _add_contents(document, [title for title, _ in book.headed_pages()])
    for number, (title, page) in enumerate(book.headed_pages(), 1):
        landscape, section = is_landscape(page), document.sections[-1]
        if landscape != (section.orientation == WD_ORIENT.LANDSCAPE):
            _turn(document.add_section() if book.has_contents else section, landscape)
        if title:
            document.add_heading(title, 2)
            heading = document.element.body.p_lst[-1]
            _add_element(heading, "bookmarkStart", id=str(number), name=f"table{number}")
            _add_element(heading, "bookmarkEnd", id=str(number))
        for grid, widths in printed_parts(page):
            if grid.title:
                document.add_paragraph(grid.title).paragraph_format.keep_with_next = True
            _add_table(document, grid, widths)
            document.add_paragraph(style="Note")
        if page.grids and page.notes:
            document.paragraphs[-1].paragraph_format.keep_with_next = True
        for at, note in enumerate(page.notes, 1):
            paragraph = document.add_paragraph(note, "Note")
            paragraph.paragraph_format.keep_with_next = at < len(page.notes)
    with open(path, "wb") as file:
        document.save(file)


def _styled_document(title: str) -> WordDocument:
    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.core_properties.title = title[:255]
    section = document.sections[0]
    section.left_margin = section.right_margin = Pt(_MARGIN)
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = "Arial", Pt(_TYPE_SIZE)
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = Pt(1.5)
    normal.paragraph_format.line_spacing = 1
    note = document.styles.add_style("Note", normal.type)
    note.base_style, note.font.size = normal, Pt(_TYPE_SIZE - 1)
    note.paragraph_format.space_before = note.paragraph_format.space_after = Pt(0)
    for name, size in {"Title": 18, "Heading 1": 13, "Heading 2": 11}.items():
        style = document.styles[name]
        style.font.size, style.font.color.rgb = Pt(size), RGBColor(0, 0, 0)
        style.paragraph_format.space_before, style.paragraph_format.space_after = Pt(18), Pt(6)
    if title:
        document.add_heading(title, 0)
    return document


def _add_contents(document: WordDocument, titles: list[str]) -> None:
    """A link to each table, and the page's number at the foot of every page."""
    document.add_heading("Contents", 1)
    for number, title in enumerate(titles, 1):
        document.add_paragraph(title)
        paragraph = document.element.body.p_lst[-1]
        _add_element(paragraph, "hyperlink", anchor=f"table{number}").extend(paragraph.r_lst)
    footer = document.sections[0].footer
    footer.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER
    _add_element(footer.part.element.p_lst[0], "fldSimple", instr="PAGE")


def _turn(section: Section, landscape: bool) -> None:
    section.orientation = WD_ORIENT.LANDSCAPE if landscape else WD_ORIENT.PORTRAIT
    width, height = (_LONG_SIDE, _SHORT_SIDE) if landscape else (_SHORT_SIDE, _LONG_SIDE)
    section.page_width, section.page_height = Pt(width), Pt(height)


def _add_element(parent: BaseOxmlElement, tag: str, **attributes: str) -> BaseOxmlElement:
    """python-docx has no call for links, borders, or rows that repeat on each page."""
    child = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): text for name, text in attributes.items()})
    parent.append(child)
    return child


def _add_table(document: WordDocument, grid: TextTable, widths: list[int]) -> None:
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt((width + GAP) * _CHARACTER)
    sides = [WD_ALIGN_PARAGRAPH.RIGHT if column.numeric else None for column in grid.columns]

    def add_row(spans: list[tuple[str, int, int]], bold: bool, keep: bool, centred: bool) -> None:
        cells = table.add_row().cells
        for text, start, count in spans:
            cell = cells[start].merge(cells[start + count - 1]) if count > 1 else cells[start]
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            paragraph = cell.paragraphs[0]
            paragraph.add_run(text).bold = bold or None
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if centred else sides[start]
            paragraph.paragraph_format.keep_with_next = keep or None

    if spans := grid.spans():
        add_row(spans, bold=True, keep=True, centred=True)
    headers = [(column.header, at, 1) for at, column in enumerate(grid.columns)]
    add_row(headers, bold=True, keep=True, centred=False)
    is_short, joined = grid.total_rows <= _MOST_ROWS_KEPT_TOGETHER, grid.rows_kept_with_next()
    for number, (panel, row) in enumerate(grid.headed_rows()):
        if panel is not None:
            add_row([(panel, 0, len(row))], bold=True, keep=True, centred=False)
        texts = [(text, at, 1) for at, text in enumerate(row)]
        add_row(texts, bold=False, keep=is_short or number in joined, centred=False)
    drawn = document.element.body.tbl_lst[-1]
    _narrow_margins(drawn.tblPr)
    _draw_rules(drawn.tr_lst, spans)


def _narrow_margins(properties: BaseOxmlElement) -> None:
    """So that a number keeps to one line even where a wider font stands in for Arial."""
    margins = _add_element(properties, "tblCellMar")
    for side in ("left", "right"):
        _add_element(margins, side, w="40", type="dxa")
    properties.extend(properties.findall(qn("w:tblLook")))  # Word wants this last.


def _draw_rules(rows: list[BaseOxmlElement], spans: list[tuple[str, int, int]]) -> None:
    """Lines above and below the table, and beneath the headers, which repeat on each page."""
    headers = rows[: 2 if spans else 1]
    for row in headers:
        _add_element(row.get_or_add_trPr(), "tblHeader")
    for row in dict.fromkeys([*headers, rows[-1]]):
        for at, cell in enumerate(row.tc_lst):
            properties = cell.get_or_add_tcPr()
            borders = _add_element(properties, "tcBorders")
            # Word wants the borders before the vertical alignment.
            properties.extend(properties.findall(qn("w:vAlign")))
            if row is rows[0]:
                _add_element(borders, "top", val="single", sz="8")
            if row is not rows[0] or not spans or spans[at][0]:
                _add_element(borders, "bottom", val="single", sz="8" if row is rows[-1] else "4")
