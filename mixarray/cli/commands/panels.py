"""The commands that make panels of establishments: simulated, cleaned, synthetic and released."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import typer
from typer.models import OptionInfo

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.options import Seed, option, output_option
from mixarray.cli.printing import say
from mixarray.cli.reading import ReadOptions, Sources, listed
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    import xarray as xr

Output = Annotated[Path, output_option("The .nc file or .zarr store.")]
_YEARS = typer.Option(metavar="FIRST LAST", help="The first and last year.")
Years = Annotated[tuple[int, int] | None, _YEARS]


def _role(help: str) -> OptionInfo:
    return option("Variables ('' for none)", "NAME", help)


@dataclass
class CommonRoles:
    employment: Annotated[str, _role("Employment in each year.")] = "employment"
    payroll: Annotated[str, _role("Payroll in each year.")] = "payroll"
    industry: Annotated[str, _role("The nested industry code.")] = "industry"
    county: Annotated[str, _role("The finest geography.")] = "county"

    def keywords(self) -> dict[str, Any]:
        return {role: name or None for role, name in asdict(self).items()}


@dataclass
class Roles(CommonRoles):
    state: Annotated[str, _role("The coarser geography.")] = "state"
    firstyear: Annotated[str, _role("A unit's first year.")] = "firstyear"
    lastyear: Annotated[str, _role("A unit's last year.")] = "lastyear"
    multiunit: Annotated[str, _role("Multi-unit status.")] = "multiunit"


@command
def simulate_panel_command(
    units: Annotated[int, typer.Argument(help="How many establishments.")],
    output: Output,
    years: Annotated[tuple[int, int], _YEARS] = (1976, 2001),
    missing: Annotated[float, typer.Option(help="The share of values that are missing.")] = 0.0,
    seed: Seed = None,
) -> None:
    """Simulate a panel of establishments."""
    import mixarray as mx

    mx.save(mx.business.simulate(units, years=years, missing=missing, seed=seed), output)
    say(f"Wrote {output}")


@command
def clean_panel_command(
    sources: Sources,
    output: Output,
    roles: CommonRoles,
    reading: ReadOptions,
    growth_above: Annotated[float, option("Limits", None, "Smooth growth rates over this.")] = 1.67,
    employment_above: Annotated[
        float, option("Limits", None, "Smooth only larger employment.")
    ] = 500,
    payroll_above: Annotated[float, option("Limits", None, "Smooth only larger payroll.")] = 2_500,
    payroll_limit: Annotated[
        float, option("Limits", None, "Delete payroll over this.")
    ] = 5_000_000,
    ratio_limit: Annotated[
        list[str] | None,
        option(
            "Limits",
            "PAYROLL:RATIO",
            "Delete payroll over PAYROLL that is over RATIO per employee. Repeat for more. "
            "By default 500000:4500 and 10000:80000.",
        ),
    ] = None,
) -> None:
    """Smooth or delete the implausible values of a panel, and count them."""
    import mixarray as mx

    try:
        pairs = [tuple(map(float, each.split(":"))) for each in ratio_limit or ()]
    except ValueError:
        raise MixarrayError("--ratio-limit takes two numbers, as in 500000:4500.") from None
    limits: dict[str, Any] = {"ratio_limits": pairs} if pairs else {}
    cleaned, changes = mx.business.clean(
        _read(sources, reading, output),
        **roles.keywords(),
        growth_above=growth_above,
        employment_above=employment_above,
        payroll_above=payroll_above,
        payroll_limit=payroll_limit,
        **limits,
    )
    counts = changes.to_series()
    mx.save(cleaned, output)
    for change, count in counts.items():
        say(f"{change.replace('_', ' ').capitalize()}: {count:,}")
    say(f"Wrote {output}")


@command
def synthesize_panel_command(
    sources: Sources,
    output: Output,
    roles: Roles,
    reading: ReadOptions,
    cluster: ClusterOptions,
    m: Annotated[int, typer.Option("-m", help="The number of implicates.")] = 5,
    recipe: Annotated[
        str, option("Models", "changes|thesis", "Model changes, or each year's level.")
    ] = "changes",
    keep: Annotated[
        list[str] | None, typer.Option(metavar="A,B,…", help="Variables to pass on unchanged.")
    ] = None,
    years: Years = None,
    gaps: Annotated[
        str,
        option("Models", "auto|keep|fill", "Years inside a life with no employment."),
    ] = "auto",
    group_digits: Annotated[int, option("Models", None, "The digits of an industry group.")] = 3,
    prior_units: Annotated[
        float, option("Models", None, "The weight of the first year's prior.")
    ] = 4,
    population: Annotated[
        bool, typer.Option("--population/--sample", help="A census, or a sample.")
    ] = True,
    seed: Seed = None,
) -> None:
    """Synthesize a panel of establishments. Repeat an interrupted command to resume it."""
    import mixarray as mx

    with cluster.running():
        result = mx.business.synthesize(
            _read(sources, reading, output),
            m,
            **roles.keywords(),
            recipe=cast(Literal["changes", "thesis"], recipe),
            keep=listed(keep),
            years=years,
            gaps=cast(Literal["auto", "keep", "fill"], gaps),
            group_digits=group_digits,
            prior_units=prior_units,
            population=population,
            output=output,
            seed=seed,
        )
    say(f"Wrote {output}: m = {m}, {result.sizes['unit']:,} units, rule {result.attrs['rule']}.")


@command
def prepare_release_command(
    sources: Sources,
    output: Output,
    reading: ReadOptions,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,…", help="Variables to release although they look like ids."),
    ] = None,
    seed: Seed = None,
) -> None:
    """Give each implicate its own random ids and order of units."""
    import mixarray as mx

    mx.business.prepare_release(
        _read(sources, reading, output), keep=listed(keep), output=output, seed=seed
    )
    say(f"Wrote {output}")


def _read(sources: list[str], reading: ReadOptions, output: Path) -> "xr.Dataset":
    from mixarray.io.store.saving import check_destination

    check_destination(output)
    return reading.read(sources, None)
