"""`mixarray show`: print a stored file."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from mixarray.cli.app import command
from mixarray.cli.output import OutputOptions, split_names
from mixarray.cli.printing import print_book, print_page, print_texts, say
from mixarray.cli.selecting import Selection, selected, selected_cells

if TYPE_CHECKING:
    import xarray as xr


@command
def show(
    file: Annotated[Path, typer.Argument(help="A netCDF file or Zarr store.")],
    output: OutputOptions,
    select: Selection = None,
) -> None:
    """Print saved results, estimates, implicates or draws."""
    import xarray as xr

    from mixarray.core.provenance import Origin, origin_of
    from mixarray.io.export.exports import is_microdata
    from mixarray.io.export.report import reopened
    from mixarray.io.export.stored_books import book_tables, is_book
    from mixarray.io.store.saving import load_lazily

    stored = load_lazily(file)
    origin = Origin() if is_microdata(stored) else origin_of(stored)
    if is_microdata(stored):
        _show_implicates(cast("xr.Dataset", selected(stored, select)), output)
    elif is_book(stored) and not (
        output.output or select or output.cross or output.show or output.is_laid_out
    ):
        print_book(book_tables(stored, output.min_count, output.digits))
    else:
        output.check()
        stored = reopened(file)
        if isinstance(stored, xr.DataTree):
            for node in stored.subtree:
                if node.data_vars:
                    say(f"{node.path}: {', '.join(map(str, node.data_vars))} ({_sizes(node)})")
            say()
        stored, output.min_count = selected_cells(stored, select, output.min_count)
        output.emit(stored)
    for number, call in enumerate(str(stored.attrs.get("history", "")).splitlines()):
        say(f"{'' if number else 'Made by:':<9}{call}")
    for line in origin.sources:
        say(f"{'Source:':<9}{line}")


def _sizes(data: "xr.Dataset | xr.DataTree") -> str:
    return ", ".join(f"{dim} {size:,}" for dim, size in data.sizes.items())


def _show_implicates(data: "xr.Dataset", output: OutputOptions) -> None:
    from mixarray.core.dims import PRESENT, UNIT
    from mixarray.io.export.exports import export
    from mixarray.io.export.notes import heading
    from mixarray.io.export.result_table import check_names
    from mixarray.io.export.table_layout import lay_out
    from mixarray.io.export.table_style import plain_style
    from mixarray.io.export.text_table import TextPage

    if output.is_laid_out:
        raise typer.BadParameter("The options of a table's layout do not apply to implicates.")
    shown = split_names(output.show, data)
    check_names([data], (), shown)
    if output.output:
        export(data, output.output, cross=output.cross, show=shown, min_count=output.min_count)
    elif output.cross or output.min_count:
        raise typer.BadParameter("--cross and --min-count apply to tables, not to implicates.")
    names: list[Any] = [*(shown or data.data_vars)]
    variables = [data.variables[name] for name in names]
    facts = {
        "variable": [str(name) for name in names],
        "type": ["text" if each.dtype.kind in "OUT" else str(each.dtype) for each in variables],
        "varies along": [", ".join(map(str, each.dims)) for each in variables],
        "label": [str(each.attrs.get("long_name", "")) for each in variables],
    }
    for line in (heading(data) or "One data set", f"Dims: {_sizes(data)}", ""):
        say(line)
    print_texts(facts)
    say()
    if shown:
        first = data.isel({UNIT: slice(output.rows or None)}).transpose(UNIT, ...)
        first = first.reset_coords(PRESENT) if PRESENT in first.coords else first
        marks = [PRESENT] if PRESENT in first else []
        style = replace(plain_style((), [*shown, *marks], output.digits), commas=False)
        page = lay_out({"": first}, style, output.rows or sys.maxsize)
        print_page(TextPage("", page.grids, []))
    else:
        say("--show VARIABLE prints the first values.")
    if output.output:
        say(f"Wrote {output.output}")
