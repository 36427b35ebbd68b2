"""The Typer app, and the decorator that lets commands share groups of options."""

import dataclasses
import functools
import gc
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperGroup
from typer.models import OptionInfo

from mixarray import __version__
from mixarray.core.arguments import as_list
from mixarray.io.overwriting import check_input, writing_to
from mixarray.io.urls import Url, located

# The parameters, in any command, that name a file to write.
_OUTPUTS = ("output", "save_estimates")
_METAVARS: dict[object, str] = {bool: "", int: "N", float: "NUMBER", str: "TEXT", Path: "FILE"}

# The commands in the order of `mixarray --help`, under the task that they serve.
_TASKS = {
    "Look at data and results": ("demo", "inspect", "convert", "weights", "show"),
    "Estimate and test": (
        *("tabulate", "regress", "effects", "predict", "test", "independence", "select"),
    ),
    "Work with saved estimates": ("pool", "combine", "compare", "contrast", "information"),
    "Publish": ("run", "export", "plot"),
    "Make and judge implicates": (
        *("plan", "impute", "impute-links", "synthesize", "resynthesize", "evaluate"),
    ),
    "Business panels": (
        *("simulate-panel", "clean-panel", "job-flows", "volatility", "synthesize-panel"),
        "prepare-release",
    ),
}
_TASK_OF = {name: task for task, names in _TASKS.items() for name in names}


class _CommandsByTask(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return [name for name in {**_TASK_OF, **self.commands} if name in self.commands]


app = typer.Typer(
    cls=_CommandsByTask,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[
        bool, typer.Option("--version", metavar="", help="Show the version.")
    ] = False,
) -> None:
    """Estimates, standard errors and tests for multiply imputed and synthetic data."""
    if version:
        print(f"mixarray {__version__}")
        raise typer.Exit


def _with_urls(value: Any) -> Any:
    """A Url in the place of a Path that is one, so that no message can show its credentials."""
    if isinstance(value, list):
        return [_with_urls(each) for each in value]
    return located(value) if isinstance(value, Path) else value


def _import_arrays() -> None:
    """These imports make many objects that last, so a search for garbage is time lost."""
    if "xarray" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module("xarray")
        import_module("dask.array")  # xarray imports it for its first array of any kind.
        gc.freeze()
    finally:
        gc.enable()


def _name_value(annotation: object) -> None:
    """Give an option without a metavar a plain one, where Typer would show its Python type."""
    kind, *infos = get_args(annotation) or [annotation]
    while get_args(kind):  # The first of a union, and the items of a list.
        kind = get_args(kind)[0]
    for info in infos:
        if isinstance(info, OptionInfo) and info.metavar is None:
            info.metavar = _METAVARS.get(kind)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command. A parameter whose type is a dataclass becomes one option per field."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(function)
    def run(**values: Any) -> None:
        _import_arrays()
        values = {name: _with_urls(value) for name, value in values.items()}
        # Readers report the data files. Those of settings and the like are known here.
        outputs = [path for name in _OUTPUTS for path in as_list(values.get(name))]
        inputs = [
            v for name, v in values.items() if isinstance(v, Path | Url) and name not in _OUTPUTS
        ]
        grouped = {
            name: group(
                **{field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            )
            for name, group in groups.items()
        }
        with writing_to(outputs):
            for path in inputs:
                check_input(path)
            try:
                function(**values, **grouped)
            except (KeyboardInterrupt, SystemExit) as interrupt:
                notes = getattr(interrupt, "__notes__", ["No file was left half written."])
                print("Interrupted.", *notes, file=sys.stderr)
                raise

    for parameter in parameters:
        _name_value(parameter.annotation)
    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    name = function.__name__.removesuffix("_command").replace("_", "-")
    app.command(name, rich_help_panel=_TASK_OF.get(name))(run)
    return function
