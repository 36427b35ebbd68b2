"""`mixarray resynthesize`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.options import Seed, output_option
from mixarray.cli.printing import say


@command
def resynthesize(
    release: Annotated[
        Path, typer.Argument(metavar="RELEASE", help="A synthetic census, as .nc or .zarr.")
    ],
    output: Annotated[Path, output_option("The result: .nc or .zarr.")],
    cluster: ClusterOptions,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=METHOD", help="A model in place of the recorded one."),
    ] = None,
    seed: Seed = None,
) -> None:
    """Repeat a census's synthesis on each implicate, for intervals that hold the real value."""
    import mixarray as mx

    pairs = [entry.rpartition("=") for entry in method or ()]
    methods: dict[str, Any] = {name.strip(): each.strip() for name, _, each in pairs}
    with cluster.running():
        data = mx.read(release, chunks="auto")
        again = mx.resynthesize(data, seed=seed, methods=methods, output=output)
    m = again.sizes["nest"]
    say(f"Wrote {output}: {m} re-syntheses of each of {m} implicates. Pass it as --resynthesized.")
