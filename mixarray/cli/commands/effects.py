"""`mixarray effects` and `mixarray predict`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.commands.regress import ModelOptions
from mixarray.cli.designs import DesignOptions
from mixarray.cli.options import SaveEstimates, option
from mixarray.cli.output import OutputOptions
from mixarray.cli.pool_options import PoolOptions, Resynthesized, estimated
from mixarray.cli.reading import ReadOptions, Sources
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    import xarray as xr

_MOST_STEPS = 1000


@dataclass
class AverageOptions:
    at: Annotated[
        list[str] | None,
        option(
            "Model",
            "NAME[=VALUES]",
            "Values to give all rows: age=30,60 or age=20:70:5, or every level; repeat.",
        ),
    ] = None
    over: Annotated[
        list[str] | None,
        option("Model", "NAME", "Subgroups that share one fit; repeat."),
    ] = None


@command
def effects_command(
    sources: Sources,
    model: ModelOptions,
    averages: AverageOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    variable: Annotated[
        list[str] | None,
        option(
            "Model",
            "NAME[=VALUES]",
            "Whose effect: age, or age=40,60 for a change; repeat. By default, all.",
        ),
    ] = None,
    save_estimates: SaveEstimates = None,
    resynthesized: Resynthesized = None,
) -> None:
    """Pooled average slopes and discrete changes, on the scale of the response."""
    import mixarray as mx

    more = {"variables": _chosen(variable)}
    options = (model, averages, reading, survey, pooling, cluster, output)
    _run(mx.effects, more, sources, *options, save_estimates, resynthesized)


@command
def predict_command(
    sources: Sources,
    model: ModelOptions,
    averages: AverageOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    save_estimates: SaveEstimates = None,
    resynthesized: Resynthesized = None,
) -> None:
    """Pooled adjusted predictions of a regression, at chosen values."""
    import mixarray as mx

    options = (model, averages, reading, survey, pooling, cluster, output)
    _run(mx.predict, {}, sources, *options, save_estimates, resynthesized)


def _run(
    function: Callable[..., "xr.Dataset"],
    more: dict[str, Any],
    sources: list[str],
    model: ModelOptions,
    averages: AverageOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    save_estimates: Path | None,
    resynthesized: Resynthesized,
) -> None:
    output.check()
    design = survey.design()
    options = {"design": design, "at": _chosen(averages.at), "over": averages.over}
    options |= more | model.keywords()
    with cluster.running(reading):
        data = model.read(sources, reading, design, expressions=averages.over or ())
        estimates = estimated(
            lambda each: function(each, model.formula, **options), data, resynthesized
        )
        output.emit(pooling.pooled(estimates, save_estimates))


def _chosen(texts: Sequence[str] | None) -> dict[str, list[str] | None] | None:
    chosen: dict[str, list[str] | None] = {}
    for name, _, values in (text.partition("=") for text in texts or ()):
        if name.strip() in chosen:
            raise MixarrayError(f"{name!r} is given twice. Write its values together: {name}=1,2.")
        listed = [each for value in values.split(",") for each in _steps(value.strip())]
        chosen[name.strip()] = listed if values else None
    return chosen or None


def _steps(text: str) -> list[str]:
    """first:last:step as its values, and any other text as itself."""
    try:
        first, last, step = map(float, text.split(":"))
    except ValueError:
        return [text]
    if not (step and 0 <= (count := (last - first) / step + 1e-9) < _MOST_STEPS):
        raise MixarrayError(
            f"{text!r} must reach its end in under {_MOST_STEPS:,} steps. Write first:last:step."
        )
    return [f"{first + k * step:.12g}" for k in range(int(count) + 1)]
