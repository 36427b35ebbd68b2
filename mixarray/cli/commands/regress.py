"""`mixarray regress` and `mixarray test`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.designs import DesignOptions, absorbed_names, columns_for
from mixarray.cli.options import By, Cells, DfMethodName, Margins, SaveEstimates, Where, option
from mixarray.cli.output import OutputOptions
from mixarray.cli.pool_options import PoolOptions, Resynthesized, estimated, slope_labels
from mixarray.cli.reading import ReadOptions, Sources
from mixarray.core.arguments import check_choice
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    import xarray as xr

    from mixarray.estimation.designs.design import Design


Absorb = Annotated[
    list[str] | None, option("Model", "NAME", "Fixed effects that are not reported; repeat.")
]


@dataclass
class ModelOptions:
    formula: Annotated[
        str, option("Model", "FORMULA", 'The model: "y ~ x + C(region)".', "--formula", "-f")
    ]
    family: Annotated[
        str,
        option(
            "Model",
            "NAME",
            "gaussian, binomial, poisson, quasipoisson, gamma, ordinal, multinomial.",
        ),
    ] = "gaussian"
    link: Annotated[str | None, option("Model", "logit|probit|log", "For binomial.")] = None
    offset: Annotated[str | None, option("Model", "EXPR", 'Such as "log(exposure)".')] = None
    by: By = None
    where: Where = None
    cells: Cells = "dense"
    margins: Margins = False

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments that `mx.regress` and `mx.lr_test` share."""
        return {name: value for name, value in vars(self).items() if name != "formula"}

    def read(
        self,
        sources: list[str],
        reading: ReadOptions,
        design: "Design | None",
        *other_formulas: str,
        expressions: Sequence[str] = (),
        absorbed: Sequence[str] = (),
    ) -> "xr.Dataset":
        """The columns that the model needs, once it is known that they can be pooled."""
        from mixarray.core.rules import resolve_rule
        from mixarray.estimation.regression.families import resolve_family
        from mixarray.estimation.regression.formula.formulas import columns_named
        from mixarray.estimation.sample.cells import CellLayout

        check_choice("--cells", self.cells, CellLayout)
        resolve_family(self.family, self.link)
        named = columns_named([self.formula, *other_formulas])
        texts = [*(self.by or ()), *expressions, self.where, self.offset]
        required, optional = columns_for(texts, design)
        optional += absorbed_names(absorbed)
        if named is None:
            data = reading.read(sources, None)
        else:
            data = reading.read(sources, [*named[0], *required], [*named[1], *optional])
        resolve_rule(data)
        return data


@command
def regress_command(
    sources: Sources,
    model: ModelOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    pooling: PoolOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    r_squared: Annotated[bool, option("Model", None, "Add R².", "--r-squared")] = False,
    absorb: Absorb = None,
    save_estimates: SaveEstimates = None,
    resynthesized: Resynthesized = None,
) -> None:
    """Pooled linear, generalized linear, ordinal or multinomial regressions for every subgroup."""
    import mixarray as mx

    output.check()
    design = survey.design()
    with cluster.running(reading):
        data = model.read(sources, reading, design, absorbed=absorb or ())
        options = model.keywords()
        options |= {"design": design, "r_squared": r_squared, "absorb": absorb}
        estimates = estimated(
            lambda each: mx.regress(each, model.formula, **options), data, resynthesized
        )
        output.emit(pooling.pooled(estimates, save_estimates))


@command
def test_command(
    sources: Sources,
    model: ModelOptions,
    reading: ReadOptions,
    survey: DesignOptions,
    cluster: ClusterOptions,
    output: OutputOptions,
    term: Annotated[
        list[str] | None,
        option(
            "Test",
            "TERM",
            "A term or coefficient; repeat. By default, all but the intercept.",
            "--term",
            "-t",
        ),
    ] = None,
    null: Annotated[
        list[float] | None,
        option("Test", "VALUE", "Their value under the null: one, or one each."),
    ] = None,
    equal_across: Annotated[
        str | None, option("Test", "NAME", "Test that they agree across this --by variable.")
    ] = None,
    against: Annotated[
        str | None, option("Test", "FORMULA", "A smaller model, for a likelihood-ratio test.")
    ] = None,
    method: Annotated[
        str | None, option("Test", "pooled|stacked", "The form of the likelihood-ratio test.")
    ] = None,
    df_method: DfMethodName = None,
    size_ratio: Annotated[
        float | None, option("Test", "X", "Synthetic over original size (rules full, simple).")
    ] = None,
    absorb: Absorb = None,
) -> None:
    """Wald or likelihood-ratio tests of a regression's terms, for every subgroup."""
    import mixarray as mx
    from mixarray.inference.hypotheses.f_reference import DfMethod
    from mixarray.inference.hypotheses.pooled_statistics import LikelihoodMethod

    output.check()
    design = survey.design()
    check_choice("--method", method, LikelihoodMethod | None)
    check_choice("--df-method", df_method, DfMethod | None)
    if against is None and method:
        raise MixarrayError("--method is for a likelihood-ratio test. Give --against too.")
    if against is not None and (term or null or equal_across or absorb):
        raise MixarrayError(
            "--against is a test of its own. Drop --term, --null, --equal-across and --absorb."
        )
    if against is not None and design is not None:
        raise MixarrayError(
            "There is no likelihood-ratio test under a survey design. "
            "Name the terms with --term, for a Wald test."
        )
    common: dict[str, Any] = {"df_method": df_method, "size_ratio": size_ratio}
    with cluster.running(reading):
        if against is not None:
            data = model.read(sources, reading, None, against)
            options: dict[str, Any] = model.keywords() | common | {"method": method or "pooled"}
            output.emit(mx.lr_test(data, model.formula, against, **options))
            return
        data = model.read(sources, reading, design, absorbed=absorb or ())
        estimates = mx.regress(
            data, model.formula, design=design, absorb=absorb, **model.keywords()
        )
        terms = term or slope_labels(estimates)
        value = 0.0 if not null else null[0] if len(null) == 1 else null
        output.emit(mx.wald_test(estimates, terms, null=value, equal_across=equal_across, **common))
