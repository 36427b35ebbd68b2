"""What the commands that make implicates share: their options, the TOML file and the output."""

import inspect
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.models import OptionInfo

from mixarray.cli.options import Seed, option, output_option, read_toml
from mixarray.cli.printing import say
from mixarray.cli.reading import listed
from mixarray.core.errors import MixarrayError, unknown

if TYPE_CHECKING:
    import xarray as xr


def _names(panel: str, help: str) -> OptionInfo:
    return typer.Option(help=help, metavar="A,B,…", callback=listed, rich_help_panel=panel)


@dataclass
class MakingOptions:
    """A field that has the name of one of the call's arguments is passed on as that argument."""

    output: Annotated[
        Path | None,
        output_option("The implicates: .nc, .zarr, .csv, .parquet, .dta, .sav or .rds."),
    ] = None
    config: Annotated[
        Path | None,
        option("Models", "TOML", "Settings from a file. Flags override them.", "--config"),
    ] = None
    m: Annotated[
        int | None, option("Implicates", None, "The number of implicates, or nests; 5.", "-m")
    ] = None
    method: Annotated[
        list[str] | None,
        option("Models", "[NAME=]METHOD", "A model: pmm, or income=normal.", "--method"),
    ] = None
    by: Annotated[list[str] | None, _names("Models", "Groups, from coarse to fine.")] = None
    predictors: Annotated[
        list[str] | None, _names("Models", "The only variables to condition on.")
    ] = None
    ignore: Annotated[list[str] | None, _names("Models", "Variables to pass through unused.")] = (
        None
    )
    weight: Annotated[
        str | None, option("Survey structure", "NAME", "The survey weight.", "--weight")
    ] = None
    cluster: Annotated[
        list[str] | None, _names("Survey structure", "The ids of clusters, nested or crossed.")
    ] = None
    constraints: Annotated[
        list[str] | None,
        option(
            "Survey structure",
            "EXPR",
            "A rule that every drawn record must meet.",
            "--constraint",
            "--constraints",
        ),
    ] = None
    joint: Annotated[
        list[str] | None, option("Models", "A,B,…", "A block to draw jointly.", "--joint")
    ] = None
    second_stage: Annotated[
        list[str] | None, _names("Implicates", "Variables to draw again within nests.")
    ] = None
    n: Annotated[
        int | None, option("Implicates", None, "The implicates in each nest; 2.", "-n")
    ] = None
    population: Annotated[
        bool, option("Implicates", None, "The data are a census.", "--population")
    ] = False
    seed: Seed = None

    def settings(self, call: Callable[..., object], own: Mapping[str, object]) -> dict[str, Any]:
        """The arguments of `call` from the file and the flags, once the output is known to be good.

        `own` holds the flags that only one command has.
        """
        self.check_output()
        keys = list(inspect.signature(call).parameters)[1:]
        settings = _read_settings(self.config, keys) if self.config else {}
        flags = {k: v for k, v in {**vars(self), **own}.items() if k in keys and v is not False}
        flags["joint"] = [listed([block]) for block in self.joint or ()] or None
        methods = settings.pop("methods", {})
        if not isinstance(methods, Mapping) or isinstance(methods.get("method"), str):
            methods = {"*": methods}
        for entry in self.method or ():
            name, _, method = entry.rpartition("=")
            methods = {**methods, name.strip() or "*": method.strip()}
        return settings | {k: v for k, v in flags.items() if v is not None} | {"methods": methods}

    def check_output(self) -> None:
        from mixarray.io.export import exports

        if self.output is None:
            raise MixarrayError("Name the file to write with -o, such as -o implicates.nc.")
        suffixes = [*exports.STORE_SUFFIXES, *exports.LONG_SUFFIXES]
        exports.check_path(self.output, suffixes, "implicates")

    def emit(self, result: "xr.Dataset", notes: Mapping[str, str]) -> None:
        """Write the implicates, and list their models with a note for each variable."""
        from mixarray.core.dims import NEST, implicate_counts
        from mixarray.io.export.exports import STORE_SUFFIXES, export

        path = self.output or Path()
        export(result, path)
        models = json.loads(result.attrs["models"])
        width = max(map(len, models), default=0)
        for name, model in models.items():
            line = f"{name:<{width}}  {model['step']:<11}  {model['method']:<11}"
            say(f"{line}  {notes.get(name, '')}".rstrip())
        (m, n), rule = implicate_counts(result), result.attrs["rule"]
        count = f"{m} nests of {n}" if NEST in result.dims else m
        say(f"Wrote {path}: {count} implicates under the rule {rule}.")
        if path.suffix.lower() not in STORE_SUFFIXES:
            nests = " --nest nest" if NEST in result.dims else ""
            say(f"This format does not keep the rule. Read it with --rule {rule}{nests}.")
            if "relations" in result.attrs:
                say("Nor does it keep derived, only_if and constraints, for a later synthesis.")


def _read_settings(path: Path, keys: Collection[str]) -> dict[str, Any]:
    settings = read_toml(path)
    for key in settings:
        if key not in keys:
            raise unknown("setting", key, keys, str(path))
    if "frame" in settings:
        settings["frame"] = str(path.parent / str(settings["frame"]))
    return settings
