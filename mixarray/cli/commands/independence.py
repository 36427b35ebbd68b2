"""`mixarray independence`."""

from typing import Annotated

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.designs import DesignOptions, columns_for
from mixarray.cli.options import By, Where, option
from mixarray.cli.output import OutputOptions
from mixarray.cli.reading import ReadOptions, Sources


@command
def independence(
    sources: Sources,
    row: Annotated[str, option("Test", "EXPR", "The rows of the table.")],
    column: Annotated[str, option("Test", "EXPR", "The columns of the table.")],
    reading: ReadOptions,
    survey: DesignOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    by: By = None,
    where: Where = None,
    size_ratio: Annotated[
        float | None, option("Test", None, "Synthetic over original size (rule simple).")
    ] = None,
) -> None:
    """Test that two categorical variables are independent, in every subgroup."""
    import mixarray as mx

    output.check()
    design = survey.design()
    with cluster.running(reading):
        data = reading.read(sources, *columns_for([row, column, *(by or ()), where], design))
        output.emit(
            mx.independence_test(
                data, row, column, by=by, where=where, design=design, size_ratio=size_ratio
            )
        )
