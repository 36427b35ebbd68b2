"""`mixarray tabulate`."""

from functools import partial
from typing import Annotated, cast

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.designs import DesignOptions, columns_for
from mixarray.cli.options import By, Cells, Margins, SaveEstimates, Where, option
from mixarray.cli.output import OutputOptions
from mixarray.cli.pool_options import PoolOptions, Resynthesized, estimated
from mixarray.cli.reading import ReadOptions, Sources
from mixarray.core.errors import MixarrayError


@command
def tabulate_command(
    sources: Sources,
    estimand: Annotated[
        list[str],
        option(
            "Estimates",
            "[NAME=]EXPR",
            "mean(x), total(x), count(), share(g), ratio(x, y), median(x), "
            "quantile(x, 0.9), sd(x), correlation(x, y), gini(x), lorenz(x, 0.5), "
            "top_share(x, 0.01), theil(x), mean_log_deviation(x), atkinson(x, 0.5), "
            "poverty_rate(x, 0.6), poverty_gap(x, 0.6), or arithmetic between them. "
            "Each takes where=, as in median(x, where=x > 0). Repeat for more.",
            "--estimand",
            "-e",
        ),
    ],
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    by: By = None,
    where: Where = None,
    cells: Cells = "dense",
    margins: Margins = False,
    stacked: Annotated[
        bool, option("Estimates", None, "Take estimates from the stacked implicates.", "--stacked")
    ] = False,
    design_effect: Annotated[
        bool, option("Estimates", None, "Add design effects.", "--design-effect")
    ] = False,
    covariance: Annotated[
        list[str] | None,
        option(
            "Output",
            "NAME",
            "Save covariances too: between estimands ('estimand'), or across the levels of "
            "a --by variable. Repeat for more.",
        ),
    ] = None,
    save_estimates: SaveEstimates = None,
    resynthesized: Resynthesized = None,
) -> None:
    """Pooled estimates, standard errors and intervals for every subgroup."""
    import mixarray as mx
    from mixarray.core.rules import resolve_rule
    from mixarray.estimation.estimands.parsing import parse_calls
    from mixarray.estimation.sample.cells import CellLayout

    output.check()
    if covariance and not save_estimates:
        raise MixarrayError(
            "--covariance is kept with the estimates. Add --save-estimates FILE.nc."
        )
    across = [name for name in covariance or () if name != "estimand"]
    design = survey.design()
    used = [text for call in parse_calls(estimand) for text in call.expressions]
    with cluster.running(reading):
        data = reading.read(sources, *columns_for([*used, *(by or ()), where], design))
        resolve_rule(data)
        estimator = partial(
            mx.estimate,
            estimands=estimand,
            by=by,
            where=where,
            design=design,
            covariance=across or bool(covariance),
            cells=cast(CellLayout, cells),
            margins=margins,
            stacked=stacked,
            design_effect=design_effect,
        )
        output.emit(pooling.pooled(estimated(estimator, data, resynthesized), save_estimates))
