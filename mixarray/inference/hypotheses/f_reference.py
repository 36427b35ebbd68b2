"""The F reference distribution that Wald and likelihood-ratio tests share."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.arguments import check_choice
from mixarray.core.dims import IMPLICATE_DIMS
from mixarray.core.errors import MixarrayError
from mixarray.core.flags import FLAG_DTYPE
from mixarray.core.rules import Rule
from mixarray.inference.pool.cell_blocks import Outputs
from mixarray.inference.pool.covariances import picked
from mixarray.kernels.inference import f_statistics as f_kernel
from mixarray.kernels.inference.f_statistics import FPolicy
from mixarray.kernels.inference.t_and_f import f_tail
from mixarray.kernels.inference.variance_posterior import VarianceTerms, posterior_tails

DfMethod = Literal[
    "adjusted", "moment", "satterthwaite", "li", "small_sample", "effective", "posterior", "wishart"
]
_DF_FORMS = {
    "adjusted": f_kernel.ADJUSTED_FOR_DESIGN,
    "satterthwaite": f_kernel.SATTERTHWAITE,
    "effective": f_kernel.SATTERTHWAITE,
    "li": f_kernel.LI,
    "small_sample": f_kernel.SMALL_SAMPLE,
}
LONG_NAMES = {
    "statistic": "F statistic",
    "df1": "numerator degrees of freedom",
    "df2": "denominator degrees of freedom",
    "p_value": "p-value",
    "riv": "average relative increase in variance",
}
OUTPUTS: Outputs = {name: {} for name in (*LONG_NAMES, "flag")}
LONG_NAMES["n"] = "unweighted number of observations"


def with_counts(
    test: dict[str, xr.Variable],
    source: xr.Dataset,
    tested: Mapping[Hashable, Sequence[int]] | None = None,
) -> dict[str, xr.Variable]:
    """Add `n`, if `source` has it: the mean over implicates, and the least of what is tested."""
    if "n" not in source.variables or "n" in source.dims:
        return test
    n, like = picked(source.variables["n"].to_base_variable(), tested or {}), test["statistic"]
    n = n.astype(float).mean([dim for dim in IMPLICATE_DIMS if dim in n.dims], skipna=False)
    n = n.min([dim for dim in n.dims if dim not in like.dims], skipna=False).set_dims(like.sizes)
    return test | {"n": n.chunk(like.chunksizes) if like.chunks else n.copy()}


def check_df_method(
    method: DfMethod, rule: Rule, has_df_complete: bool, has_matrices: bool = False
) -> None:
    check_choice("df_method", method, DfMethod)
    if method == "wishart" and not has_matrices:
        raise MixarrayError(
            "df_method='wishart' needs estimates. Use mx.wald_test, or 'posterior'."
        )
    fits = {
        "small_sample": (rule.is_rubins, "the rule 'missing' only"),
        "effective": (rule.population, "the population rules"),
        "adjusted": (not rule.population, "a sample"),
    }
    if method in fits and not fits[method][0]:
        raise MixarrayError(
            f"df_method={method!r} is derived for {fits[method][1]}, not {rule.name!r}. "
            "Leave it out, or use 'moment' or 'satterthwaite'."
        )
    if method in ("small_sample", "adjusted") and not has_df_complete:
        raise MixarrayError(
            f"df_method={method!r} needs `df_complete`, the degrees of freedom that complete "
            "data would have. Add it with .assign(df_complete=...)."
        )


class Forms(NamedTuple):
    """What a test needs to know of each cell."""

    form: np.ndarray
    """(Q̄ − Q₀)'Ū⁻¹(Q̄ − Q₀), or the likelihood-ratio statistic that stands for it."""
    b: np.ndarray
    w: np.ndarray
    flag: np.ndarray
    complete: np.ndarray | float = np.inf
    """The complete-data degrees of freedom d."""
    scatter: np.ndarray | float = 0.0
    """The variance of tr(Ū⁻¹U) over the implicates."""
    samples: np.ndarray | float = 1.0
    """The factor by which independent samples multiply the degrees of freedom of b and w."""
    covariance: np.ndarray | None = None
    """U of the components, over (cell, nest, implicate, k, k)."""
    null: np.ndarray | None = None


@dataclass(frozen=True)
class FReference:
    """Refers S = form / [k(cu + rb + rw)] to F(k, df2), for arrays over cells."""

    rule: Rule
    counts: tuple[int, int]
    size_ratio: float
    df_method: DfMethod
    model_based: bool = False
    """Whether Ū is known but for one residual variance, rather than estimated entry by entry."""

    def test(
        self, forms: Forms, k: int | np.ndarray, effective: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The `OUTPUTS`. `effective` takes the place of k in the degrees of freedom."""
        rule, df1 = self.rule, k if effective is None else effective
        cu, cb, cw = rule.coefficients(*self.counts, self.size_ratio)
        df_form = _DF_FORMS.get(self.df_method, f_kernel.MOMENT)
        if self.df_method == "adjusted" and self.model_based:
            df_form = f_kernel.ADJUSTED_FOR_MODEL
        policy = FPolicy(*self.counts, cu, cb, cw, rule.has_rates, rule.fully_synthetic, df_form)
        rows = (forms.form / k, forms.b, forms.w, forms.complete, forms.scatter, forms.samples, df1)
        cells = np.empty((len(rows), len(forms.b)))
        for row, values in zip(cells, rows, strict=True):
            row[:] = values
        out, flag = np.empty((2, len(forms.b))), forms.flag.astype(FLAG_DTYPE)
        f_kernel.f_statistics(cells, policy, out, flag)
        (statistic, df2), df1 = out, cells[-1]
        if self.df_method == "posterior":
            df2, p_value = np.full(len(flag), np.nan), self._integrated(forms, df1)
        else:
            p_value = f_tail(statistic, df1, df2)
        riv = cb * forms.b + cw * forms.w if rule.has_rates else np.full(len(flag), np.nan)
        return dict(zip(OUTPUTS, (statistic, df1, df2, p_value, riv, flag), strict=True))

    def _integrated(self, forms: Forms, k: np.ndarray) -> np.ndarray:
        """P(χ²(k) > form/(cu + cb·b∞ + cw·w∞)), averaged over the possible b∞ and w∞.

        It is the integral that the F tests approximate (Reiter 2005, 22; Kinney 2007, 2.23).
        """
        (m, n), count = self.counts, k * forms.samples
        cu, cb, cw = self.rule.coefficients(m, n, self.size_ratio)
        terms = np.broadcast_arrays(
            cu, cb * forms.b, count * max(m - 1, 1), cw * forms.w, count * m * (n - 1), cb
        )
        p_value = np.full(len(k), np.nan)
        testable = (k > 0) & (abs(cu) + terms[1] + abs(terms[3]) > 0)
        for size in np.unique(k[testable]):
            cells = testable & (k == size)
            own = VarianceTerms._make(term[cells] for term in terms)
            p_value[cells] = posterior_tails(own, forms.form[cells], size)[0]
        return p_value
