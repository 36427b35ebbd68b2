"""`mixarray impute`: fill the missing values of a file several times."""

from typing import Annotated

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.making import MakingOptions
from mixarray.cli.options import option
from mixarray.cli.reading import Columns, ReadOptions, Sources, listed
from mixarray.core.errors import MixarrayError


@command
def impute(
    sources: Sources,
    making: MakingOptions,
    reading: ReadOptions,
    cluster: ClusterOptions,
    iterations: Annotated[
        int | None, option("Models", None, "The length of each chain; 10.")
    ] = None,
    shift: Annotated[
        list[str] | None,
        option("Models", "NAME=AMOUNT", "Add to a variable's imputed values."),
    ] = None,
    columns: Columns = None,
) -> None:
    """Impute missing values by sequential regression, and write the implicates."""
    from mixarray.imputation import imputing
    from mixarray.imputation.chain_traces import TRACES, traces

    settings = making.settings(imputing.impute, {"iterations": iterations})
    if shift:
        settings["shift"] = {**settings.get("shift", {}), **dict(map(_name_and_amount, shift))}
    with cluster.running():
        result = imputing.impute(reading.read(sources, listed(columns)), **settings)
        notes = {}
        if TRACES in result.attrs:
            rhat = traces(result)["rhat_mean"]
            worst = rhat.max([dim for dim in rhat.dims if dim != "variable"], skipna=False)
            notes = {str(k): f"R-hat {v:.2f}" for k, v in worst.to_series().dropna().items()}
        making.emit(result, notes)


def _name_and_amount(entry: str) -> tuple[str, float | str]:
    name, _, amount = (part.strip() for part in entry.partition("="))
    if not name or not amount:
        raise MixarrayError(
            f"--shift takes a name and an amount, as in income=-2000, not {entry!r}."
        )
    try:
        return name, float(amount)
    except ValueError:
        return name, amount
