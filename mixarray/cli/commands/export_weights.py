"""`mixarray weights`: a design's calibrated and replicate weights in a file."""

from pathlib import Path
from typing import Annotated

import typer

from mixarray.cli.app import command
from mixarray.cli.designs import DesignOptions, columns_for
from mixarray.cli.options import output_option
from mixarray.cli.printing import say
from mixarray.cli.reading import ReadOptions, Sources
from mixarray.core.errors import MixarrayError


@command
def weights_command(
    sources: Sources,
    output: Annotated[Path, output_option("The .nc, .zarr, .csv, .parquet or .dta file.")],
    reading: ReadOptions,
    survey: DesignOptions,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A variable to write too, such as an id. Repeat."),
    ] = None,
) -> None:
    """Write a design's calibrated weights, and the replicate weights that it makes."""
    import pandas as pd

    import mixarray as mx
    from mixarray.core.names import resolve_name
    from mixarray.io.export.exports import STORE_SUFFIXES

    if (design := survey.design()) is None:
        raise MixarrayError("Describe the design, as with --weight w --calibrate totals.csv.")
    data = reading.read(sources, *columns_for(keep or (), design))
    found = mx.weights(data, design)
    for name in (resolve_name(each, data.variables) for each in keep or ()):
        if name not in found.coords:
            found[f"{name}_original" if name in found else name] = data[name]
    mx.export(found, output)
    say(f"Wrote {output}")
    if "scale" in found.coords and output.suffix.lower() not in STORE_SUFFIXES:
        scales = pd.unique(found["scale"].values)
        shown = ",".join(
            f"{each:.12g}" for each in (found["scale"].values if len(scales) > 1 else scales)
        )
        say(
            f"The replicates have --scales {shown} --center {found.center} --design-df {found.df:g}"
        )
