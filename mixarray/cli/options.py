"""How an option is declared, and the options that many commands have."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.models import OptionInfo

from mixarray.core.errors import MixarrayError


def option(panel: str | None, metavar: str | None, help: str, *names: str) -> OptionInfo:
    """An option under the heading `panel` in --help. By default it is named after its parameter."""
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel=panel)


def output_option(help: str) -> OptionInfo:
    return option("Output", "FILE", help, "--output", "-o")


By = Annotated[
    list[str] | None,
    option("Subgroups", "[NAME=]EXPR", "A grouping variable. Repeat to cross several.", "--by"),
]
Where = Annotated[str | None, option("Subgroups", "EXPR", 'The domain, such as "age >= 65".')]
Cells = Annotated[
    str, option("Subgroups", "dense|observed", "Cross all levels, or those that occur.")
]
Margins = Annotated[bool, option("Subgroups", None, 'Add the level "All".', "--margins")]
SaveEstimates = Annotated[
    Path | None,
    option("Output", "FILE.nc", "Keep each implicate's estimates, to pool or test later."),
]
Seed = Annotated[int | None, option(None, "N", "Repeat a run exactly. It is never written out.")]
DfMethodName = Annotated[
    str | None,
    option(
        "Test",
        "NAME",
        "adjusted, moment, satterthwaite, li, small_sample, effective, posterior, wishart.",
    ),
]


def named_expression(entry: str) -> tuple[str, str]:
    """NAME=EXPR, or an expression that names itself."""
    from mixarray.core.call_text import split_name

    name, text = split_name(entry)
    return name or text, text


def read_toml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise MixarrayError(f"There is no file {path}. Check the name and the folder.")
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise MixarrayError(f"{path} is not a TOML file in UTF-8: {error}.") from None
