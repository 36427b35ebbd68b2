"""`mixarray job-flows` and `mixarray volatility`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.designs import DesignOptions, columns_for
from mixarray.cli.options import By, Cells, Margins, Where, option
from mixarray.cli.output import OutputOptions
from mixarray.cli.pool_options import PoolOptions, Resynthesized, estimated
from mixarray.cli.reading import ReadOptions, Sources, listed
from mixarray.core.errors import MixarrayError, listing, unknown


@dataclass
class TableOptions:
    employment: Annotated[str, option("Measures", "NAME", "The variable.")] = "employment"
    estimand: Annotated[
        list[str] | None,
        option("Measures", "A,B,…", "Report only these measures.", "--estimand", "-e"),
    ] = None
    by: By = None
    where: Where = None
    cells: Cells = "dense"
    margins: Margins = False
    resynthesized: Resynthesized = None


@command
def job_flows_command(
    sources: Sources,
    table: TableOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    deaths: Annotated[
        str, option("Measures", "year_after|last_year", "When a death destroys its jobs.")
    ] = "year_after",
) -> None:
    """Job creation and destruction, entry and exit, by year and subgroup."""
    from mixarray.business import job_flows

    _report(job_flows, sources, table, reading, survey, pooling, cluster, output, deaths=deaths)


@command
def volatility_command(
    sources: Sources,
    table: TableOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    window: Annotated[int, option("Measures", None, "The years of the moving average.")] = 10,
) -> None:
    """The volatility of employment around a moving average, by year and subgroup."""
    from mixarray.business import volatility

    _report(volatility, sources, table, reading, survey, pooling, cluster, output, window=window)


def _report(
    analysis: Callable[..., Any],
    sources: list[str],
    table: TableOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    **options: Any,
) -> None:
    """Implicates are pooled. One data set, such as the original, is reported as it is."""
    import mixarray as mx
    from mixarray.core.dims import implicate_counts
    from mixarray.core.rules import resolve_rule

    output.check()
    design = survey.design()
    with cluster.running(reading):
        used = [name for name in table.by or () if name != "year"]
        data = reading.read(sources, *columns_for([table.employment, *used, table.where], design))
        if is_pooled := implicate_counts(data) != (1, 1):
            resolve_rule(data)
        elif given := pooling.changed_besides():
            raise MixarrayError(f"One data set is not pooled. Leave out {listing(given)}.")
        estimator = partial(
            analysis,
            employment=table.employment,
            by=table.by,
            where=table.where,
            design=design,
            cells=table.cells,
            margins=table.margins,
            **options,
        )
        result = estimated(estimator, data, table.resynthesized)
        known = result["estimand"].values.tolist()
        wanted = list(dict.fromkeys(listed(table.estimand) or known))
        for name in wanted:
            if name not in known:
                raise unknown("estimand", name, known)
        result = result.sel(estimand=wanted)
        output.emit(mx.pool(result, **pooling.keywords()) if is_pooled else result)
