"""`mixarray export`: a saved result as a table, or implicates in a long layout."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, cast

from mixarray.cli.app import command
from mixarray.cli.options import option
from mixarray.cli.output import OutputOptions, split_names
from mixarray.cli.printing import say
from mixarray.cli.reading import ReadOptions, Sources
from mixarray.cli.selecting import Result, Selection, selected, selected_cells
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    from mixarray.io.export.long_layouts import LongLayout


@command
def export(
    sources: Sources,
    output: OutputOptions,
    reading: ReadOptions,
    layout: Annotated[
        str | None,
        option(
            "Output",
            None,
            "The long layout of implicates: mice, stata or spss. By default .dta is stata, "
            ".sav is spss, and .csv, .parquet and .rds are mice.",
        ),
    ] = None,
    select: Selection = None,
) -> None:
    """Write a saved result as a table, or implicates for R, Stata or SPSS."""
    from mixarray.io.export import exports
    from mixarray.io.export.stored_books import is_book

    if output.output is None:
        raise MixarrayError("Name the file to write with -o, such as -o table.xlsx or -o long.dta.")
    suffixes = dict.fromkeys([*exports.TABLE_SUFFIXES, *exports.LONG_SUFFIXES])
    exports.check_path(output.output, list(suffixes), "anything")
    result = _stored_result(sources)
    data = reading.read(sources, None) if result is None else result
    cross, show = split_names(output.cross, data), split_names(output.show, data)
    min_count = output.min_count
    if result is None:
        data = selected(data, select)
    else:
        data, min_count = selected_cells(data, select, min_count)
    # A stored book has its own layout, and --title is that of the whole.
    if (replace(output, title=None) if is_book(data) else output).is_laid_out:
        if layout not in (None, "table") or (layout is None and exports.is_microdata(data)):
            raise MixarrayError("The options of a table's layout do not apply to implicates.")
        replace(output, min_count=min_count).emit(data, quiet=True)
        return
    exports.export(
        data,
        output.output,
        cross=cross,
        show=show,
        min_count=min_count,
        digits=output.digits,
        title=output.title or "",
        layout=cast("LongLayout | None", layout),
    )
    say(f"Wrote {output.output}")


def _stored_result(sources: list[str]) -> "Result | None":
    """The result in a netCDF file or Zarr store; None if the sources are data to read."""
    from mixarray.io.export.exports import STORE_SUFFIXES, is_microdata
    from mixarray.io.store.saving import load_lazily
    from mixarray.io.urls import located

    path = located(sources[0])
    if len(sources) > 1 or path.suffix.lower() not in STORE_SUFFIXES or not path.exists():
        return None
    stored = load_lazily(path)
    return None if is_microdata(stored) else stored
