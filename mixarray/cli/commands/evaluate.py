"""`mixarray evaluate`: the utility and the risk of a release."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import typer

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.designs import DesignOptions
from mixarray.cli.options import By, option, output_option
from mixarray.cli.printing import print_page, say
from mixarray.cli.reading import ReadOptions, listed
from mixarray.core.errors import MixarrayError, require
from mixarray.core.names import find_name

if TYPE_CHECKING:
    import xarray as xr

    from mixarray.estimation.regression.families import FamilyName


@dataclass
class UtilityOptions:
    variables: Annotated[
        list[str] | None,
        option("Utility", "A,B,…", "What to compare; by default all that both have."),
    ] = None
    years: Annotated[
        list[str] | None,
        option("Utility", "A,B,…", "The years of a panel to compare record by record."),
    ] = None
    estimand: Annotated[
        list[str] | None,
        option("Utility", "TEXT", "A further estimand to compare.", "--estimand", "-e"),
    ] = None
    formula: Annotated[str | None, option("Utility", "TEXT", "A regression to compare.")] = None
    family: Annotated[str, option("Utility", "NAME", "That regression's family.")] = "gaussian"
    job_flows: Annotated[
        str | None, option("Utility", "NAME", "Compare the job flows of this employment variable.")
    ] = None
    level: Annotated[float, option("Utility", "X", "Coverage of the intervals.")] = 0.95
    df_floor: Annotated[
        bool, option("Utility", "", "Raise low df to m - 1; covers too seldom.", "--df-floor")
    ] = False
    interval: Annotated[str, option("Utility", "t|posterior", "posterior, for full synthesis.")] = (
        "t"
    )


@dataclass
class RiskOptions:
    keys: Annotated[list[str] | None, option("Risk", "A,B,…", "What an intruder knows.")] = None
    target: Annotated[str | None, option("Risk", "NAME", "What the intruder wants to learn.")] = (
        None
    )
    linkage: Annotated[
        str | None,
        option("Risk", "NAME|none", "The release's variable that holds the original's ids."),
    ] = None
    tolerance: Annotated[float, option("Risk", "X", "The relative error of a close guess.")] = 0.05


@command
def evaluate_command(
    original: Annotated[str, typer.Argument(metavar="ORIGINAL", help="The confidential data.")],
    release: Annotated[
        list[str],
        typer.Argument(metavar="RELEASE...", help="The release, or a file for each implicate."),
    ],
    utility: UtilityOptions,
    risk: RiskOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    cluster: ClusterOptions,
    output: Annotated[
        list[Path] | None,
        output_option("The report (.html) or the results (.nc). Repeatable."),
    ] = None,
    by: By = None,
    bins: Annotated[
        int, option("Utility", None, "The groups that a numeric variable is cut into.")
    ] = 10,
    title: Annotated[
        str, option("Output", None, "The report's title.")
    ] = "Utility and risk of a release",
) -> None:
    """Compare a release with the original, and with --keys and --target measure its risk.

    --implicate, --nest and --rule describe the release, and the other layout options both files.
    """
    import xarray as xr

    import mixarray as mx
    from mixarray.plot.interval_plots import JOB_FLOWS

    _check(output or [], risk)
    design, interval = survey.design(), cast(Literal["t", "posterior"], utility.interval)
    with cluster.running():
        sides = _for_original(reading).read([original], None), reading.read(release, None)
        results: dict[str, Any] = {}
        if risk.target is not None:
            linkage = False if risk.linkage == "none" else risk.linkage or True
            results["risk"] = mx.risk(
                *sides,
                keys=_names(risk.keys, sides[0]),
                target=risk.target,
                linkage=linkage,
                bins=bins,
                tolerance=risk.tolerance,
            )
        if utility.job_flows is not None:
            flows = [
                mx.business.job_flows(side, employment=utility.job_flows, design=design)
                for side in sides
            ]
            if "rule" in flows[1].attrs and (utility.df_floor or interval != "t"):
                flows[1] = mx.pool(
                    flows[1], level=utility.level, df_floor=utility.df_floor, interval=interval
                )
            results["job_flows"] = mx.interval_overlap(*flows, level=utility.level)
        results["utility"] = mx.utility(
            *sides,
            variables=_names(utility.variables, sides[0]) or None,
            by=by,
            bins=bins,
            years=listed(utility.years),
            estimands=utility.estimand or None,
            level=utility.level,
            formula=utility.formula,
            family=cast("FamilyName", utility.family),
            design=design,
            df_floor=utility.df_floor,
            interval=interval,
        )
    _print(results)
    for path in output or ():
        if path.suffix.lower() == ".html":
            series = results.get("job_flows")
            extra = {} if series is None else {"Job flows": series.sel(estimand=list(JOB_FLOWS))}
            mx.plot.report(
                path, results["utility"], results.get("risk"), comparisons=extra, title=title
            )
        else:
            mx.save(xr.DataTree.from_dict(results), path)
        say(f"Wrote {path}")


def _check(outputs: list[Path], risk: RiskOptions) -> None:
    from mixarray.io.export.exports import check_path

    if bool(risk.keys) != (risk.target is not None) or (risk.linkage and not risk.keys):
        raise MixarrayError("Measuring risk takes both --keys and --target.")
    for path in outputs:
        if check_path(path, (".html", ".nc", ".zarr"), "an evaluation") == ".html":
            require("matplotlib", f"Writing {path}")


def _for_original(reading: ReadOptions) -> ReadOptions:
    wide = [
        each for each in reading.wide or () if "{implicate}" not in each and "{nest}" not in each
    ]
    return dataclasses.replace(
        reading, implicate=None, nest=None, pieces=None, leave_out=None, rule=None, wide=wide
    )


def _names(values: list[str] | None, data: "xr.Dataset") -> list[str]:
    """Commas separate names, except within a name that exists or an expression with brackets."""
    parts = ([v] if find_name(v, data.variables) or "(" in v else listed([v]) for v in values or ())
    return [name for part in parts for name in part or ()]


def _print(results: dict[str, Any]) -> None:
    import xarray as xr

    from mixarray.io.export.notes import heading
    from mixarray.io.export.table_layout import lay_out
    from mixarray.io.export.table_style import plain_style

    def show(title: str, data: xr.Dataset, headers: list[str]) -> None:
        values = data.to_dataarray().transpose("variable", ...).values
        means = values.reshape(len(values), -1, len(headers)).mean(1).T
        columns = {header: (title, each) for header, each in zip(headers, means, strict=True)}
        measures = xr.Dataset(columns, {title: list(data.data_vars)})
        say()
        print_page(lay_out({"": measures}, plain_style((), (), digits=3)))

    summary = results["utility"].to_dataset()
    say(heading(summary))
    measured = [name for name in summary if summary[name].notnull().any()]
    show("utility", summary[measured], ["release"])
    if "risk" in results:
        show("risk", results["risk"]["reference"].to_dataset(), ["shuffled", "release", "copy"])
        say()
        say("These are diagnostics, and no guarantee of privacy.")
