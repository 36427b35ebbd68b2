"""The pooled Wald test."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mixarray.core.dims import ESTIMAND, implicate_counts, implicate_dims
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import Flag, flag_where
from mixarray.core.provenance import describe_call, keeps_origin
from mixarray.core.rules import RuleName, resolve_rule, resolve_size_ratio
from mixarray.inference.hypotheses import sphericity
from mixarray.inference.hypotheses.f_reference import (
    LONG_NAMES,
    OUTPUTS,
    DfMethod,
    Forms,
    FReference,
    check_df_method,
    with_counts,
)
from mixarray.inference.hypotheses.quadratic_forms import Hypothesis, hypothesis
from mixarray.inference.hypotheses.wishart_integral import wishart_p_values
from mixarray.inference.pool.cell_blocks import over_cells
from mixarray.inference.pool.estimate_datasets import (
    EstimatesLike,
    aligned,
    as_estimates,
    result_dataset,
)
from mixarray.inference.pool.estimate_labels import (
    DimLabels,
    Terms,
    Weights,
    term_positions,
    weight_matrix,
    with_dim,
)

NullValues: TypeAlias = ArrayLike | Mapping | pd.Series | xr.DataArray


@keeps_origin
def wald_test(
    estimates: EstimatesLike,
    terms: Terms = None,
    *,
    null: NullValues = 0.0,
    rule: RuleName | None = None,
    df_method: DfMethod | None = None,
    contrast: Weights | None = None,
    equal_across: Hashable | None = None,
    size_ratio: float | None = None,
) -> xr.Dataset:
    """Test that k estimands equal their null values, in every cell at once.

    The symbols are those of `pool`, and Q₀ holds the null values. With rb = cb·tr(BŪ⁻¹)/k and rw =
    cw·tr(W̄Ū⁻¹)/k, the statistic

        S = (Q̄ − Q₀)'Ū⁻¹(Q̄ − Q₀) / [k(cu + rb + rw)]

    is referred to F(k, df2) (Li, Raghunathan and Rubin 1991; Reiter 2005; Kinney 2007). Population
    rules put the identity in place of Ū, and flag `unequal_scales` where B contradicts that.
    Where the estimates carry `df_complete`, d, the test allows for the error in Ū. For identical
    implicates it is then the adjusted F of Korn and Graubard (1990), S·(d − k + 1)/d on k and
    d − k + 1 degrees of freedom, or the ordinary F test of a regression without a design.
    Correlations and R² are tested on Fisher's z scale, as they are pooled, except in a `contrast`.

    Args:
        estimates: `estimate` and `covariance`. Variances are enough for k = 1.
        terms: Estimand labels or formula terms; a categorical term stands for all its
            coefficients. The default is every estimand, an intercept included, but not a fit's R².
        null: Q₀: one number, one for each component, a dict by label (0 for those left out), or
            a DataArray that may also vary over the cells.
        rule: The combining rule, if `estimates.attrs` does not name it.
        df_method: By default "adjusted" for a sample with `df_complete`, and otherwise "moment",
            the papers' large-sample form. Also "satterthwaite", "li" (as mice and mitml),
            "small_sample" (Reiter 2007; for `missing`) or "effective" (for population rules, when
            the components differ in scale or are correlated). "posterior" gives the p-value by
            the numerical integral that F approximates, with no `df2`. "wishart" is that integral
            without the assumption that B is proportional to Ū; it needs m well above k.
        contrast: Test C·Q in place of Q. Weights as `mx.contrast` takes them; the columns of a
            plain matrix follow `terms`.
        equal_across: A `by` variable. Test that the estimands are the same in all its levels.
        size_ratio: s, the synthetic size over the original size, for `simple` and `frameless`.

    Returns:
        A Dataset over the cells, with `statistic`, `df1`, `df2`, `p_value`, `riv` and `flag`, and
        with `n` if the estimates have it.

    >>> import mixarray as mx, numpy as np, xarray as xr
    >>> estimates = xr.Dataset(
    ...     {
    ...         "estimate": (("implicate", "estimand"), [[2.0, 1.0], [3.0, 1.5], [2.5, 2.0]]),
    ...         "covariance": (("estimand", "estimand2"), np.eye(2)),
    ...     }
    ... )
    >>> test = mx.wald_test(estimates, rule="missing")
    >>> [round(float(test[name]), 4) for name in ("statistic", "df1", "df2")]
    [3.1875, 2.0, 64.0]
    """
    estimates = as_estimates(estimates)
    found = resolve_rule(estimates, rule)
    has_df = "df_complete" in estimates.variables
    usual: DfMethod = "adjusted" if has_df and not found.population else "moment"
    method = usual if df_method is None else df_method
    check_df_method(method, found, has_df, has_matrices=True)
    if equal_across is not None:
        estimates, equal_across = with_dim(estimates, equal_across, "equal_across")
    labels, positions = DimLabels(estimates, ESTIMAND), _tested(estimates, terms)
    names, matrix = [labels.values[at] for at in positions], None
    if contrast is not None:
        names, used, matrix = weight_matrix(contrast, labels, None if terms is None else positions)
        outside = [] if terms is None else [labels.values[at] for at in used if at not in positions]
        _check_contrast(matrix, outside)
        positions = used

    tested, inputs = hypothesis(estimates, found, positions, matrix, equal_across)
    nulls = _null_values(null, names, estimates)
    if equal_across is not None and (nulls.ndim or nulls.values != 0):
        raise MixarrayError(
            "equal_across tests that the levels do not differ, so it takes no null. "
            f"For other differences, test mx.contrast(estimates, ..., across={equal_across!r})."
        )
    inputs["null"] = (nulls, (ESTIMAND,))
    if method not in ("adjusted", "small_sample"):
        inputs.pop("df_complete", None)
    ratio = resolve_size_ratio(estimates, found, size_ratio)
    reference = FReference(found, implicate_counts(estimates), ratio, method, tested.model_based)
    if method == "wishart" and (tested.separate_levels or "estimate_part" in inputs):
        raise MixarrayError("df_method='wishart' is for one sample. Use 'posterior'.")
    step = _WaldStep(tested, reference)
    call = describe_call(
        "wald_test",
        *([] if terms is None and contrast is None else [names[:50]]),
        null=nulls.values.tolist() if nulls.size <= 50 and nulls.chunks is None else "by cell",
        rule=found.name,
        df_method=method,
        equal_across=equal_across,
        size_ratio=size_ratio,
    )
    variables = with_counts(over_cells(step, inputs, OUTPUTS), estimates, tested.positions)
    return result_dataset(estimates, variables, LONG_NAMES, found, call, df_method=method)


def _tested(estimates: xr.Dataset, terms: Terms) -> list[int]:
    if isinstance(terms, Mapping | pd.DataFrame) or getattr(terms, "ndim", 1) > 1:
        raise MixarrayError("terms takes labels. Pass weights as contrast=, and values as null=.")
    return term_positions(estimates, terms)


def _check_contrast(matrix: np.ndarray, outside: list[Hashable]) -> None:
    if outside:
        raise MixarrayError(
            f"The contrast weights {listing(outside)}, which `terms` leaves out. Omit `terms`."
        )
    scaled = matrix / abs(matrix).max(0)
    rank = np.linalg.matrix_rank(scaled / abs(scaled).max(1, keepdims=True))
    if rank < len(matrix):
        raise MixarrayError(
            f"The contrast has {len(matrix)} rows but rank {rank}. "
            "Drop the rows that are combinations of the others."
        )


def _null_values(null: NullValues, names: list[Hashable], estimates: xr.Dataset) -> xr.Variable:
    """Q₀ over the tested components, and over any cell dims."""
    if isinstance(null, xr.DataArray):
        if implicate_dims(null) or null.dtype.kind not in "biuf":
            raise MixarrayError("null must hold numbers that are the same in all implicates.")
        return aligned(null, _components(estimates, names), "null")
    if isinstance(null, Mapping | pd.Series):
        labels = DimLabels(_components(estimates, names), ESTIMAND)
        given = {labels.position(name): value for name, value in null.items()}
        null = [given.get(at, 0.0) for at in range(len(names))]
    try:
        values = np.asarray(null, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(names),)) or not np.isfinite(values).all():
        raise MixarrayError(
            f"null must be one finite number, or one for each of {listing(names)}, not {null!r}."
        )
    return xr.Variable((ESTIMAND,) * values.ndim, values)


def _components(estimates: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """A Dataset with no values, whose dims are the cells and the tested components."""
    sizes = {dim: size for dim, size in estimates.sizes.items() if dim != ESTIMAND}
    indexes = {dim: index for dim, index in estimates.indexes.items() if dim in sizes}
    shape = xr.Variable(list(sizes), np.broadcast_to(False, list(sizes.values())))
    return xr.Dataset({"estimate": shape}, indexes | {ESTIMAND: pd.Index(names)})


@dataclass(frozen=True)
class _WaldStep:
    tested: Hypothesis
    reference: FReference

    def __call__(self, **blocks: np.ndarray) -> dict[str, np.ndarray]:
        forms, components = self.tested.forms(**blocks)
        k, effective = components.shape[-1], None
        if self.reference.df_method == "wishart":
            return self._with_wishart_integral(forms, components)
        if self.reference.df_method == "effective":
            effective = sphericity.effective_components(components)
        elif self.reference.rule.population and k > 1:
            forms = forms._replace(flag=forms.flag | sphericity.unequal_scales(components))
        return self.reference.test(forms, k, effective)

    def _with_wishart_integral(self, forms: Forms, components: np.ndarray) -> dict[str, np.ndarray]:
        reference, (cells, m, n, k) = self.reference, components.shape
        if m <= k:
            raise MixarrayError(
                f"df_method='wishart' needs more implicates (or nests) than the {k} components "
                f"tested, and there are {m}. Use 'posterior'."
            )
        assert forms.covariance is not None and forms.null is not None
        test, sound = reference.test(forms, k), np.isfinite(forms.form + forms.b + forms.w)
        p_value = np.full(cells, np.nan)
        p_value[sound] = wishart_p_values(
            (components - forms.null[:, None, None])[sound],
            forms.covariance[sound].mean((1, 2), float),
            reference.rule.coefficients(m, n, reference.size_ratio),
        )
        flag = test["flag"] | flag_where(sound & np.isnan(p_value), Flag.NEGATIVE_VARIANCE)
        return test | {"p_value": p_value, "df2": np.full(cells, np.nan), "flag": flag}
