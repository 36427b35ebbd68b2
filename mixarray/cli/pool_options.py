"""The options of every command that pools."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer.models import OptionInfo

from mixarray.cli.options import option
from mixarray.core.arguments import check_choice

if TYPE_CHECKING:
    import xarray as xr


def _option(name: str, text: str, metavar: str | None = None) -> OptionInfo:
    return option("Pooling", metavar, text, name)


Resynthesized = Annotated[
    Path | None,
    _option("--resynthesized", "For a synthetic census: what resynthesize wrote.", "FILE.nc"),
]


def estimated(
    estimator: Callable[["xr.Dataset"], "xr.Dataset"], data: "xr.Dataset", again: Path | None
) -> "xr.Dataset":
    """The estimates from `data`, with those from the file of its re-syntheses if there is one."""
    if again is None:
        return estimator(data)
    from mixarray.inference.pool.resynthesized_estimates import (
        checked_resyntheses,
        with_resynthesized,
    )
    from mixarray.io.store.saving import load

    resyntheses = checked_resyntheses(data, load(again, chunks="auto"))
    return with_resynthesized(estimator(data), estimator(resyntheses))


def slope_labels(estimates: "xr.Dataset") -> list[str]:
    """What a test of a whole model is about: not its intercepts, its cut points or R²."""
    labels = estimates["estimand"].values
    is_slope = (estimates["term"] != "Intercept") & (estimates["kind"] == "coefficient")
    return labels[is_slope].tolist() or labels.tolist()


@dataclass(frozen=True)
class PoolOptions:
    level: Annotated[float, _option("--level", "Coverage of the intervals.")] = 0.95
    negative: Annotated[
        str, _option("--negative", "What a variance of 0 or less becomes.", "conservative|nan")
    ] = "conservative"
    df_floor: Annotated[
        bool, _option("--df-floor", "Raise low df to m - 1; covers too seldom.")
    ] = False
    incomplete: Annotated[
        str, _option("--incomplete", "For an estimate that some implicates lack.", "nan|available")
    ] = "nan"
    size_ratio: Annotated[
        float | None, _option("--size-ratio", "Synthetic over original size (full synthesis).")
    ] = None
    transform: Annotated[
        str | None, _option("--transform", "Apply after pooling: exp, expit or tanh.", "NAME")
    ] = None
    fisher_z: Annotated[
        bool, _option("--fisher-z/--no-fisher-z", "Pool correlations and R² as Fisher's z.")
    ] = True
    logit_shares: Annotated[bool, _option("--logit-shares", "Logit intervals for shares.")] = False
    interval: Annotated[
        str,
        _option(
            "--interval",
            "posterior for full synthesis; korn_graubard for shares.",
            "t|posterior|korn_graubard",
        ),
    ] = "t"
    adjust: Annotated[
        str | None, _option("--adjust", "Add adjusted p-values.", "holm|bonferroni|fdr")
    ] = None
    cv: Annotated[bool, _option("--cv", "Add coefficients of variation.")] = False

    def __post_init__(self) -> None:
        """Refuse a bad value before any data are read."""
        from mixarray.inference.pool.multiple_testing import Adjustment
        from mixarray.inference.pool.pool_step import PoolSettings

        options = self.keywords()
        check_choice("adjust", options.pop("adjust"), Adjustment | None)
        PoolSettings(**options)

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of `mx.pool`."""
        return asdict(self)

    def pooled(self, estimates: "xr.Dataset", keep: Path | None) -> "xr.Dataset":
        """The results. Estimates that go to the file `keep` are read back, not computed twice."""
        import mixarray as mx

        if keep:
            mx.save(estimates, keep)
            estimates = mx.load(keep, chunks="auto" if estimates.chunks else None)
        return mx.pool(estimates, **self.keywords())

    def changed_besides(self, *names: str) -> list[str]:
        """The options that are not at their defaults, as they are typed."""
        usual = PoolOptions().keywords()
        changed = [k for k, v in self.keywords().items() if v != usual[k] and k not in names]
        return [
            ("--no-" if usual[name] is True else "--") + name.replace("_", "-") for name in changed
        ]
