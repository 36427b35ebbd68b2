"""`mixarray plot`: a picture of a saved result."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mixarray.cli.app import command
from mixarray.cli.options import option, output_option
from mixarray.cli.printing import say
from mixarray.cli.selecting import Selection, selected
from mixarray.core.arguments import check_choice
from mixarray.core.errors import MixarrayError, listing, unknown

if TYPE_CHECKING:
    import xarray as xr

_FORMATS = (".png", ".svg", ".pdf")
# Each kind of plot, and the options that it takes.
_KINDS = {
    "estimates": ("x", "hue"),
    "predictions": ("x", "hue"),
    "heatmap": ("x", "y", "variable"),
    "variance-shares": (),
    "lorenz": ("hue",),
    "comparison": ("x", "standardized"),
    "distributions": ("variable",),
    "risk": (),
    "traces": ("variable",),
    "imputations": ("variable", "original"),
    "inclusion": (),
}


@command
def plot_command(
    file: Annotated[Path, typer.Argument(help="A saved result: netCDF or Zarr.")],
    output: Annotated[Path, output_option("The picture: .png, .svg or .pdf.")],
    kind: Annotated[
        str | None,
        option("What is drawn", "KIND", f"{', '.join(_KINDS)}. By default it follows the file."),
    ] = None,
    node: Annotated[
        str | None, option("What is drawn", "PATH", "A part of the file, such as correlations.")
    ] = None,
    select: Selection = None,
    x: Annotated[
        str | None, option("Axes and colours", "LABEL", "What runs along the plot.", "--x")
    ] = None,
    y: Annotated[
        str | None, option("Axes and colours", "LABEL", "The rows of a heat map.", "--y")
    ] = None,
    hue: Annotated[
        str | None, option("Axes and colours", "LABEL", "A colour for each of its levels.")
    ] = None,
    variable: Annotated[
        list[str] | None,
        option("What is drawn", "NAME", "What a heat map shows; which variables to draw."),
    ] = None,
    original: Annotated[
        Path | None,
        option("What is drawn", "FILE", "The data with gaps, to draw beside the imputed values."),
    ] = None,
    standardized: Annotated[
        bool,
        option(
            "What is drawn",
            None,
            "Scale a comparison by the original's intervals.",
            "--standardized",
        ),
    ] = False,
    title: Annotated[str | None, option("Output", None, "A title above the picture.")] = None,
    dpi: Annotated[
        int,
        typer.Option(min=30, max=1200, help="The resolution of a PNG.", rich_help_panel="Output"),
    ] = 150,
) -> None:
    """Draw estimates, a heat map, variance shares, a release's utility or risk, or imputations."""
    import numpy as np

    from mixarray import plot
    from mixarray.io.atomic import atomic_path, check_writable
    from mixarray.io.export.labels import visible
    from mixarray.io.export.report import reopened
    from mixarray.io.read.reader import read
    from mixarray.plot.canvas import LITERAL, detached

    check_choice("The suffix of --output", output.suffix.lower(), _FORMATS)
    check_choice("--kind", kind or "estimates", _KINDS)
    check_writable(output)
    result = selected(_part(reopened(file), node, kind), select)
    kind = kind or ("imputations" if original else _natural_kind(result, file))
    if kind == "imputations" and not original:
        raise MixarrayError("Give the data as they were before imputation, with --original FILE.")
    given = {"x": x, "y": y, "hue": hue, "variable": variable, "standardized": standardized}
    options: dict[str, Any] = {name: value for name, value in given.items() if value}
    if original:
        options["original"] = read(original)
    if idle := [f"--{name}" for name in options if name not in _KINDS[kind]]:
        raise MixarrayError(f"--kind {kind} has no use for {listing(idle)}. Leave that out.")
    if variable and kind == "heatmap":
        if len(variable) > 1:
            raise MixarrayError("A heat map shows one variable. Give --variable once.")
        options["variable"] = variable[0]
    elif variable:
        options["variables"] = options.pop("variable")
    with detached():
        figure = np.ravel(getattr(plot, kind.replace("-", "_"))(result, **options))[0].figure
    if title:
        figure.suptitle(visible(title), fontweight="bold", **LITERAL)
    with atomic_path(output) as draft:
        figure.savefig(draft, dpi=dpi)
    say(f"Wrote {output}")


def _part(
    result: "xr.Dataset | xr.DataTree", node: str | None, kind: str | None
) -> "xr.Dataset | xr.DataTree":
    """The node asked for. In a file from `mixarray evaluate`, the start of its path is optional."""
    import xarray as xr

    parts = result.subtree if isinstance(result, xr.DataTree) else ()
    nodes = {each.path.strip("/"): each for each in parts}
    if node is None:
        return nodes.get("risk" if kind == "risk" else "utility", result)
    for path in (node.strip("/"), f"utility/{node}", f"risk/{node}"):
        if path in nodes:
            return nodes[path]
    raise unknown("node", node, filter(None, nodes), "the file")


def _natural_kind(result: "xr.Dataset | xr.DataTree", file: Path) -> str:
    if "kind" in result.coords and (result["kind"] == "prediction").all():
        return "predictions"
    signs = {
        "marginals": "distributions",
        "reference": "risk",
        "summary": "inclusion",
        "inclusion": "inclusion",
        "synthetic_lower": "comparison",
        "estimate": "estimates",
        "draw": "traces",
        "iteration": "traces",
        "variable2": "heatmap",
        "true_value": "heatmap",
    }
    for name, kind in signs.items():
        if name in result:
            return kind
    if "traces" in result.attrs:
        return "traces"
    raise MixarrayError(
        f"{file} has no plot of its own. Save a result with "
        "`mixarray tabulate -o result.nc`, or choose with --kind and --node."
    )
