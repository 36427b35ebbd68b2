"""`mixarray convert`: stream any source into chunked netCDF or Zarr."""

from pathlib import Path
from typing import Annotated

import typer

from mixarray.cli.app import command
from mixarray.cli.options import output_option
from mixarray.cli.printing import say
from mixarray.cli.reading import Columns, ReadOptions, Sources, listed, source_of
from mixarray.core.errors import MixarrayError
from mixarray.io.urls import located


@command
def convert(
    sources: Sources,
    reading: ReadOptions,
    output: Annotated[
        Path | None,
        output_option("The .nc file or .zarr store. It may come last instead."),
    ] = None,
    columns: Columns = None,
    compress: Annotated[
        bool | None,
        typer.Option(help="By default, all but the variables over 64 MB.", show_default=False),
    ] = None,
) -> None:
    """Stream a file of any size into chunked netCDF or Zarr."""
    from mixarray.io.read import conversion

    if output is None:
        # An existing last file among several of its kind is more likely a source than a target.
        last = located(sources[-1])
        is_source = len(sources) > 1 and located(sources[0]).suffix == last.suffix and last.exists()
        if len(sources) < 2 or last.suffix.lower() not in (".nc", ".zarr") or is_source:
            raise MixarrayError("Name the file to write with -o, as in -o data.nc.")
        sources, target = sources[:-1], last
    else:
        target = output
    layout = conversion.convert(
        source_of(sources),
        target,
        columns=listed(columns),
        compress=compress,
        **reading.arguments(),
    )
    say(f"Read {layout}.")
    say(f"Wrote {target}")
