"""The argument and options of the commands that start from each implicate's estimates."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer
from typer.models import OptionInfo

from mixarray.cli.options import named_expression, option
from mixarray.cli.selecting import Selection, selected
from mixarray.core.errors import MixarrayError
from mixarray.core.names import resolve_name
from mixarray.io.urls import Location, located

if TYPE_CHECKING:
    import xarray as xr

_STORES = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".zarr")
_LARGEST_IN_MEMORY = 2**28

EstimateFiles = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="A netCDF file or a table with a row for each implicate's estimate; or one for each "
        "implicate.",
        show_default=False,
    ),
]


def _column(text: str) -> OptionInfo:
    return option("Columns, where they have unusual names", "NAME", text)


@dataclass
class EstimatesOptions:
    rule: Annotated[
        str | None, option("Estimates", "RULE", "The combining rule, such as missing or partial.")
    ] = None
    select: Selection = None
    derive: Annotated[
        list[str] | None,
        option("Estimates", "[NAME=]EXPR", "A function of estimates: 'gap=mean(x) - mean(y)'."),
    ] = None
    across: Annotated[
        str | None, option("Estimates", "NAME", "Work over the levels of this variable.")
    ] = None
    independent: Annotated[
        list[str] | None,
        option("Estimates", "NAME", "The levels of this variable are independent samples."),
    ] = None
    implicate: Annotated[str | None, _column("The number of the implicate.")] = None
    nest: Annotated[str | None, _column("The number of the nest, in two-stage data.")] = None
    estimand: Annotated[str | None, _column("What is estimated.")] = None
    by: Annotated[list[str] | None, _column("A grouping variable. Repeat for more.")] = None
    estimate: Annotated[str | None, _column("The estimate.")] = None
    variance: Annotated[str | None, _column("Its sampling variance.")] = None
    std_error: Annotated[str | None, _column("Its standard error, if there is no variance.")] = None
    df_complete: Annotated[str | None, _column("The complete-data df: a name or a number.")] = None
    encoding: Annotated[str | None, option("File", "NAME", "The text encoding.")] = None
    delimiter: Annotated[str | None, option("File", "CHAR", "The field separator.")] = None
    decimal: Annotated[str | None, option("File", "MARK", "The decimal mark: . or ,")] = None
    member: Annotated[str | None, option("File", "NAME", "The sheet or R object.")] = None

    def read(self, files: list[str], across_is_used: bool = False) -> "xr.Dataset":
        """The estimates that are selected or derived, with the rule in their attributes.

        Where the command itself uses `--across`, `--derive` is over the estimands.
        """
        from mixarray.core.rules import stated_rule
        from mixarray.inference.derive.contrasts import derive
        from mixarray.inference.pool.covariances import sample_dims

        if files[0].lower().endswith(".toml"):
            raise MixarrayError(
                "This command takes each implicate's estimates. To make the tables of a plan, "
                f"use `mixarray run {files[0]}`."
            )
        stated_rule({}, self.rule)
        paths = distinct_paths(files)
        stored = {path.suffix.lower() in _STORES for path in paths}
        if len(stored) > 1:
            raise MixarrayError("The files must be all tables or all netCDF files.")
        estimates = self._from_stores(paths) if stored.pop() else self._from_tables(paths)
        if (df := _number(self.df_complete)) is not None:
            estimates = estimates.assign(df_complete=df)
        estimates.attrs |= {"rule": self.rule} if self.rule else {}
        if self.independent:
            known = [*estimates.dims, *estimates.coords]
            names = [
                resolve_name(n, known, "`by` variable", "the estimates") for n in self.independent
            ]
            estimates.attrs["independent_samples"] = [*sample_dims(estimates), *names]
        estimates = cast("xr.Dataset", selected(estimates, self.select))
        across = None if across_is_used else self.across
        if across and not self.derive:
            raise MixarrayError("--across says what --derive works over. Give --derive too.")
        if self.derive:
            estimates = derive(estimates, dict(map(named_expression, self.derive)), across=across)
        return estimates

    def _columns(self) -> dict[str, str]:
        parts = ("implicate", "nest", "estimand", "estimate", "variance", "std_error")
        columns = {part: getattr(self, part) for part in parts}
        columns["df_complete"] = self.df_complete if _number(self.df_complete) is None else None
        return {part: name for part, name in columns.items() if name is not None}

    def _from_tables(self, paths: list[Location]) -> "xr.Dataset":
        from mixarray.inference.pool.estimate_tables import estimates_from_table, stacked_tables
        from mixarray.io.read.reader import read_frame

        names = ("encoding", "delimiter", "decimal", "member")
        options = {name: getattr(self, name) for name in names}
        frames = {str(path): read_frame(path, **options) for path in paths}
        table = stacked_tables(frames, self.implicate)
        return estimates_from_table(table, self._columns(), self.by)

    def _from_stores(self, paths: list[Location]) -> "xr.Dataset":
        from mixarray.inference.pool.combining import combine

        parts = [self._renamed(opened(path), path) for path in paths]
        if len(parts) == 1:
            return parts[0]
        parts = [p if "implicate" in p.dims else p.expand_dims("implicate") for p in parts]
        return combine(parts)

    def _renamed(self, data: "xr.Dataset", path: Location) -> "xr.Dataset":
        if self.by:
            raise MixarrayError(f"--by is for tables. Every dim of {path} is kept as it is.")
        for part, typed in self._columns().items():
            name = resolve_name(typed, [*data.variables, *data.dims], "variable or dim", str(path))
            if name != part:
                data = data.drop_vars(part, errors="ignore").rename({name: part})
        unpooled = "std_error" in data and "total_variance" not in data
        if unpooled and (self.std_error or "variance" not in data):
            data = data.assign(variance=data["std_error"] * abs(data["std_error"]))
        return data


def distinct_paths(files: list[str]) -> list[Location]:
    """The files, with patterns expanded for shells that do not, and none of them twice."""
    from mixarray.io.read.sources import files_named

    paths = [
        p for name in map(located, files) for p in sorted(files_named(name), key=str) or [name]
    ]
    seen = set()
    for path in paths:
        if (place := path.resolve() if isinstance(path, Path) else str(path)) in seen:
            raise MixarrayError(f"{path} is named twice. Name each file once.")
        seen.add(place)
    return paths


def opened(path: Location) -> "xr.Dataset":
    """A stored Dataset: in memory if it is small, so that its flags are reported at once."""
    import xarray as xr

    from mixarray.io.store.saving import load_lazily

    data = load_lazily(path)
    if not isinstance(data, xr.Dataset):
        raise MixarrayError(f"{path} holds groups, not one set of estimates or results.")
    return data.compute() if data.nbytes <= _LARGEST_IN_MEMORY else data


def _number(text: str | None) -> float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return None
