"""`mixarray pool`, `information` and `plan`: results from the estimates of any program."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from mixarray.cli.app import command
from mixarray.cli.estimates_options import EstimateFiles, EstimatesOptions
from mixarray.cli.options import DfMethodName, option
from mixarray.cli.output import OutputOptions
from mixarray.cli.pool_options import PoolOptions
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    from mixarray.inference.hypotheses.f_reference import DfMethod


@command
def pool(
    files: EstimateFiles,
    source: EstimatesOptions,
    pooling: PoolOptions,
    output: OutputOptions,
    term: Annotated[
        list[str] | None,
        option("Test", "TERM", "Test this term or estimand. Repeat for a joint test."),
    ] = None,
    equal_across: Annotated[
        str | None, option("Test", "NAME", "Test that the levels of this variable do not differ.")
    ] = None,
    null: Annotated[
        list[float] | None,
        option("Test", "VALUE", "The value under the null: once, or for each estimand."),
    ] = None,
    df_method: DfMethodName = None,
    chi_square: Annotated[
        int | None,
        option("Test", "DF", "The estimates are chi-square statistics with this many df."),
    ] = None,
    resynthesized: Annotated[
        Path | None,
        option(
            "Pooling", "FILE", "For a synthetic census: the same estimates from its re-syntheses."
        ),
    ] = None,
) -> None:
    """Pool or test each implicate's estimates, saved by mixarray or by any other program."""
    import mixarray as mx

    output.check()
    is_wald = bool(term or equal_across)
    if not is_wald and (null or (df_method and chi_square is None)):
        raise MixarrayError("--null and --df-method belong to --term or --equal-across.")
    if is_wald and chi_square is not None:
        raise MixarrayError("--chi-square is a test of its own. Drop --term and --equal-across.")
    if (is_wald or chi_square is not None) and (unused := pooling.changed_besides("size_ratio")):
        raise MixarrayError(f"{unused[0]} has no effect on a test. Leave it out.")
    if resynthesized and (is_wald or chi_square is not None):
        raise MixarrayError("--resynthesized has no effect on a test. Leave it out.")
    estimates, method = source.read(files), cast("DfMethod | None", df_method)
    if is_wald:
        result = mx.wald_test(
            estimates,
            term or None,
            null=0.0 if not null else null[0] if len(null) == 1 else null,
            df_method=method,
            equal_across=equal_across,
            size_ratio=pooling.size_ratio,
        )
    elif chi_square is not None:
        named = {"estimate": "statistic"} if "estimate" in estimates else {}
        statistics = estimates.rename(named)
        if "statistic_pooled" in estimates.indexes.get("estimand", ()):
            statistics = (
                statistics["statistic"].to_dataset("estimand").assign_attrs(estimates.attrs)
            )
        result = mx.pool_chi_square(
            statistics, chi_square, df_method=method, size_ratio=pooling.size_ratio
        )
    else:
        again = source.read([str(resynthesized)]) if resynthesized else None
        result = mx.pool(estimates, resynthesized=again, **pooling.keywords())
    output.emit(result)


@command
def information(
    files: EstimateFiles,
    source: EstimatesOptions,
    output: OutputOptions,
    joint: Annotated[
        list[str] | None,
        typer.Option(metavar="TERM", help="Take these terms together. Repeat for more."),
    ] = None,
) -> None:
    """Rates of missing information, in all and by stage, from each implicate's estimates."""
    import mixarray as mx

    output.check()
    output.emit(mx.information(source.read(files), joint=joint or False))


@command
def plan(
    files: EstimateFiles,
    source: EstimatesOptions,
    pooling: PoolOptions,
    output: OutputOptions,
    std_error_cv: Annotated[
        float | None,
        option(
            "Precision",
            None,
            "Wanted coefficient of variation of the standard error; 0.05 if unset.",
        ),
    ] = None,
    estimate_mce: Annotated[
        float | None, option("Precision", None, "Wanted Monte Carlo error of the estimate.")
    ] = None,
) -> None:
    """Monte Carlo errors of pooled results, and the implicates that a precision needs.

    To make the tables of a plan file, use `mixarray run`.
    """
    import mixarray as mx

    output.check()
    options = pooling.keywords()
    if options.pop("adjust"):
        raise MixarrayError("--adjust has no effect on Monte Carlo errors. Leave it out.")
    estimates = source.read(files)
    errors = mx.monte_carlo_error(estimates, **options)
    needed = mx.implicates_needed(
        estimates, std_error_cv=std_error_cv, estimate_mce=estimate_mce, **options
    )
    flag = needed["flag"].copy(data=needed["flag"].data | errors["flag"].data)
    output.emit(needed.assign(errors.data_vars).assign(flag=flag))
