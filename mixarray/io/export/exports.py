"""Results as tables to publish, and implicates in the layouts of other programs."""

from collections.abc import Mapping, Sequence
from typing import Literal

import xarray as xr

from mixarray.core.arguments import as_list, check_choice
from mixarray.core.dims import UNIT
from mixarray.core.errors import MixarrayError, require
from mixarray.io.atomic import PathLike, atomic_path, check_writable
from mixarray.io.export import pages, sheets
from mixarray.io.export.labels import visible
from mixarray.io.export.latex import latex
from mixarray.io.export.long_layouts import LAYOUTS, LONG_SUFFIXES, LongLayout, write_long
from mixarray.io.export.report import Result, check_request, computed
from mixarray.io.export.stored_books import book_tables, is_book
from mixarray.io.export.table_layout import lay_out
from mixarray.io.export.table_style import check_style, plain_style
from mixarray.io.export.tables import Table, table
from mixarray.io.export.text_table import TextBook, TextPage
from mixarray.io.export.workbook import write_laid_out_csv, write_workbook
from mixarray.io.store.saving import check_destination, save
from mixarray.io.urls import StorageOptions, located

STORE_SUFFIXES = (".nc", ".nc4", ".zarr")
_PAGES = {".md": pages.markdown, ".tex": latex, ".html": pages.web_page, ".htm": pages.web_page}
# The module and the package that a format needs beyond mixarray's own dependencies.
_LIBRARIES = {
    ".xlsx": ("xlsxwriter", "xlsxwriter"),
    ".docx": ("docx", "python-docx"),
    ".zarr": ("zarr", "zarr"),
}
_DOCUMENTS = (*_PAGES, ".docx")
BOOK_SUFFIXES = (".xlsx", *_DOCUMENTS, ".csv", ".tsv")
TABLE_SUFFIXES = (*STORE_SUFFIXES, ".csv", ".csv.gz", ".tsv", ".parquet", ".xlsx", *_DOCUMENTS)


def export(
    obj: xr.Dataset | xr.DataTree | Table | Mapping[str, Table | xr.Dataset | xr.DataTree],
    path: PathLike,
    *,
    cross: str | Sequence[str] | None = None,
    show: str | Sequence[str] | None = None,
    min_count: int | None = None,
    digits: int = 4,
    layout: LongLayout | Literal["table"] | None = None,
    storage_options: StorageOptions = None,
    title: str = "",
) -> None:
    """Write a table, a book of tables or implicates, in the format of the suffix.

    A result goes to .csv, .tsv, .parquet and .xlsx with every digit, and to .md, .tex, .html and
    .docx rounded to `digits` significant digits. Each states the rule and spells out the flags.

    A table from `mx.table` goes to .xlsx, .docx, .tex, .html, .md, .csv or .tsv as it is laid out.
    A dict of tables makes a book: one file, with a sheet or a section for each.

    Data with a `unit` dim is taken for implicates, and goes to .csv, .tsv, .parquet, .rds, .dta
    or .sav with the original data rebuilt as implicate 0.

    Args:
        obj: A result, a DataTree of results, a table, a dict of tables by name, or implicates.
        path: The file to write, which is replaced if it exists.
        cross: The labels to spread across the columns. Without it there is a row per cell.
        show: The variables to write.
        min_count: Blank each cell whose `n` is lower, and others where margins would reveal it.
            This also applies to .nc and .zarr.
        digits: The significant digits in .md, .tex, .html and .docx.
        layout: For implicates: by default "stata" for .dta, "spss" for .sav and else "mice".
            "table" treats them as a result.
        storage_options: If `path` is a URL, what fsspec needs to reach it, such as credentials.
        title: The title of a book.

    >>> import pathlib, tempfile, mixarray as mx
    >>> result = xr.Dataset(
    ...     {"estimate": ("region", [12.3456, 7.0]), "n": ("region", [40, 2])},
    ...     {"region": ["North", "South"]},
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mx.export(result, f"{folder}/table.csv", min_count=3)
    ...     print(pathlib.Path(folder, "table.csv").read_text())
    region,estimate,n,flag_meanings
    North,12.3456,40,
    South,,,suppressed
    """
    if isinstance(obj, xr.DataArray):
        obj = obj.to_dataset(name=obj.name or "value")
    if not isinstance(obj, xr.Dataset | xr.DataTree | Table | Mapping):
        raise MixarrayError(
            "export takes an xarray.Dataset or DataTree, a Table or a dict of tables, not "
            f"{type(obj).__name__}. Make one with mx.tabulate, mx.table or mx.read."
        )
    path = located(path, storage_options)
    if is_book(obj) and path.suffix.lower() in BOOK_SUFFIXES and not (cross or show or layout):
        title = title or obj.attrs.get("title", "")
        obj, min_count = book_tables(obj, min_count, digits), None
    if not isinstance(obj, xr.Dataset | xr.DataTree):
        if cross or show or layout:
            raise MixarrayError(
                "cross, show and layout do not apply to a Table or a book. Pass columns and cell "
                "to mx.table."
            )
        _export_laid_out(obj, path, title, min_count, digits)
        return
    if title:
        raise MixarrayError("title is for a book. For one result, use mx.table(result, title=...).")
    check_choice("layout", layout, (None, *LAYOUTS, "table"))
    across, shown = (list(dict.fromkeys(as_list(names))) for names in (cross, show))
    if layout in LAYOUTS or (layout is None and is_microdata(obj)):
        if across or min_count is not None:
            raise MixarrayError("cross and min_count apply to tables, not to implicates.")
        check_request(obj, (), shown, None)
        _export_implicates(obj, path, shown, layout)
        return
    suffix = check_table_options(path, min_count, digits)
    if across and suffix in STORE_SUFFIXES:
        raise MixarrayError(
            f"A {suffix} file keeps all its dims. Leave cross out, or write a table."
        )
    check_request(obj, across, shown, min_count)
    if suffix in STORE_SUFFIXES and min_count is None:
        write_table(obj, path, across, shown, digits)
        return
    with computed(obj, min_count) as result:
        write_table(result, path, across, shown, digits)


def is_microdata(obj: Result) -> bool:
    return isinstance(obj, xr.Dataset) and UNIT in obj.dims and "estimand" not in obj.dims


def check_path(path: PathLike, suffixes: Sequence[str], what: str) -> str:
    """The suffix of a path that can be written."""
    path = located(path)
    suffix = next((each for each in suffixes if path.name.lower().endswith(each)), None)
    if suffix is None:
        raise MixarrayError(
            f"Cannot write {what} to {path}: the suffix must be one of {', '.join(suffixes)}."
        )
    if suffix in _LIBRARIES:
        module, package = _LIBRARIES[suffix]
        require(module, f"Writing {path}", package)
    (check_destination if suffix in STORE_SUFFIXES else check_writable)(path)
    return suffix


def check_table_options(path: PathLike | None, min_count: int | None, digits: int) -> str:
    check_style(min_count=min_count, digits=digits)
    return "" if path is None else check_path(path, TABLE_SUFFIXES, "a table")


def _export_implicates(obj: Result, path: PathLike, show: list[str], layout: str | None) -> None:
    if not isinstance(obj, xr.Dataset) or not is_microdata(obj):
        raise MixarrayError(f"layout={layout!r} is for implicates, which have a `unit` dim.")
    data = obj[show] if show else obj
    suffixes = LONG_SUFFIXES if layout else (*LONG_SUFFIXES, *STORE_SUFFIXES)
    suffix = check_path(path, suffixes, "implicates")
    if suffix in STORE_SUFFIXES:
        save(data, path)
    else:
        write_long(data, path, suffix, layout)


def write_table(
    result: Result, path: PathLike, cross: Sequence[str], show: Sequence[str], digits: int
) -> None:
    suffix = check_path(path, TABLE_SUFFIXES, "a table")
    if suffix in STORE_SUFFIXES:
        if show and isinstance(result, xr.Dataset):
            marks = [name for name in ("flag", "suppressed") if name in result.data_vars]
            result = result[list(dict.fromkeys([*show, *marks]))]
        save(result, path)
        return
    if suffix in _DOCUMENTS:
        page = lay_out({"": result}, plain_style(cross, show, digits))
        if not page.grids:
            raise MixarrayError(f"The result has no variables to write to {path}.")
        write_page(page, path)
        return
    contents = sheets.data_file(result, cross, show)
    if not contents.tables:
        raise MixarrayError(f"The result has no variables to write to {path}.")
    with atomic_path(path) as draft:
        if suffix == ".xlsx":
            sheets.write_excel(contents, draft)
        elif suffix == ".parquet":
            notes = "\n".join([contents.heading, *contents.footnotes])
            metadata = {"notes": notes, "history": contents.history}
            sheets.write_parquet(sheets.joined_frames(contents), draft, metadata)
        else:
            sheets.write_csv(sheets.joined_frames(contents), draft, suffix)


def write_page(page: TextPage, path: PathLike) -> None:
    _write_book(TextBook("", {"": page}, has_contents=False), path)


def _write_book(book: TextBook, path: PathLike) -> None:
    suffix = check_path(path, BOOK_SUFFIXES, "a laid-out table")
    with atomic_path(path) as draft:
        if suffix == ".xlsx":
            write_workbook(book, draft)
        elif suffix == ".docx":
            from mixarray.io.export.word import write_word

            write_word(book, draft)
        elif suffix in _PAGES:
            with open(draft, "w", encoding="utf-8", newline="\n") as file:
                file.writelines(f"{line}\n" for line in _PAGES[suffix](book))
        else:
            write_laid_out_csv(book, draft, suffix)


def _export_laid_out(
    obj: Table | Mapping[str, Table | Result],
    path: PathLike,
    title: str,
    min_count: int | None,
    digits: int,
) -> None:
    check_path(path, BOOK_SUFFIXES, "a laid-out table")
    entries = {"": obj} if isinstance(obj, Table) else obj
    if not entries:
        raise MixarrayError("The book has no tables. Pass a dict of them by name.")
    if min_count is not None and any(isinstance(each, Table) for each in entries.values()):
        raise MixarrayError("A Table is already laid out. Pass min_count to mx.table.")
    found: dict[str, TextPage] = {
        visible(str(name)): (
            each if isinstance(each, Table) else table(each, min_count=min_count, digits=digits)
        )
        for name, each in entries.items()
    }
    if len(found) < len(entries):
        raise MixarrayError("Two tables of the book have names that look alike. Rename one.")
    if isinstance(obj, Table):
        write_page(TextPage(visible(title) or obj.title, obj.grids, obj.notes), path)
    else:
        _write_book(TextBook(visible(title), found), path)
