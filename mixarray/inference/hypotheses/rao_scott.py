"""The pooled test of independence in a two-way table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mixarray.core.categories import CATEGORIES
from mixarray.core.dims import ESTIMAND, ESTIMAND2, implicate_counts
from mixarray.core.errors import MixarrayError
from mixarray.core.flags import Flag, flag_where
from mixarray.core.provenance import describe_call, keeps_origin, passed_on
from mixarray.core.rules import Rule, RuleName, resolve_rule, resolve_size_ratio
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.estimate import estimate
from mixarray.estimation.sample.design_inputs import grouping_variable
from mixarray.estimation.sample.levels import CrossingRequest, find_crossings
from mixarray.inference.hypotheses.f_reference import LONG_NAMES, OUTPUTS, with_counts
from mixarray.inference.pool.cell_blocks import Input, over_cells
from mixarray.inference.pool.estimate_datasets import joined_flags, result_dataset, stage_dims
from mixarray.io.read.intake import as_dataset
from mixarray.kernels.inference.t_and_f import f_tail

_CROSSING = "_place_in_table"
_MOST_CELLS = 2000


@keeps_origin
def independence_test(
    data: xr.Dataset,
    row: str,
    column: str,
    *,
    by: str | Sequence[str] | None = None,
    where: str | None = None,
    design: Design | None = None,
    rule: RuleName | None = None,
    size_ratio: float | None = None,
) -> xr.Dataset:
    """Test that two categorical variables are independent, in every subgroup at once.

    It is Rao and Scott's second-order F test, with the pooled covariance T of the table's shares
    in place of the sampling covariance. With X² Pearson's statistic of the pooled shares, and u, b
    and w the sums of the generalized design effects of Ū, B and W̄,

        F = X²/t        t = cu·u + cb·b + cw·w
        df2 = df1·t² / [(cu·u)²/c + (cb·b)²/(m−1) + (cw·w)²/(m(n−1))]

    where df1 is Rao and Scott's, from Ū, and c is `df_complete`. One complete data set, or
    identical implicates under `missing`, give the default test of `svychisq` in R's survey package.
    A level that a subgroup lacks is left out of its table, as are observations that lack either
    variable.

    Args:
        data: The implicates.
        row, column: Variables or expressions, such as "age >= 65".
        by, where, design: As for `estimate`.
        rule: The combining rule, if `data.attrs` does not name it. A census has no such test.
        size_ratio: s, the synthetic size over the original size, for `simple` and `frameless`.

    Returns:
        A Dataset over the subgroups, with `statistic`, `df1`, `df2`, `p_value`, `riv`, `n` and
        `flag`.

    >>> import mixarray as mx, xarray as xr
    >>> a = [[0] * 20 + [1] * 20] * 2
    >>> b = [[0] * 15 + [1] * 20 + [0] * 5, [0] * 16 + [1] * 19 + [0] * 5]
    >>> data = xr.Dataset({"a": (("implicate", "unit"), a), "b": (("implicate", "unit"), b)})
    >>> bool(mx.independence_test(data, "a", "b", rule="missing").p_value < 0.01)
    True
    """
    data = as_dataset(data)
    found = resolve_rule(data, rule)
    if found.population:
        raise MixarrayError(
            f"Under {found.name!r} the table is the population's own, with no sampling error to "
            "test against. To see whether its shares differ by more than imputation explains, "
            "use mx.wald_test(..., equal_across=)."
        )
    ratio = resolve_size_ratio(data, found, size_ratio)
    crossing, shape = _crossing(data, row, column)
    table = data.assign({_CROSSING: crossing}).assign_attrs(rule=found.name)
    shares = estimate(
        table, f"share({_CROSSING})", by=by, where=where, design=design, covariance=True
    )

    stages = stage_dims(shares)
    inputs: dict[str, Input] = {
        key: (shares.variables[key], (*stages, ESTIMAND))
        for key in ("estimate", "df_complete", "flag")
    }
    inputs["covariance"] = (shares.variables["covariance"], (*stages, ESTIMAND, ESTIMAND2))
    step = _RaoScottStep(found, implicate_counts(shares), ratio, shape)
    call = describe_call(
        "independence_test",
        row,
        column,
        by=by,
        where=where,
        design=design,
        rule=found.name,
        size_ratio=size_ratio,
    )
    variables = with_counts(over_cells(step, inputs, OUTPUTS), shares)
    result = result_dataset(shares, variables, LONG_NAMES, found, call, method="rao_scott")
    return result.assign_attrs(history=passed_on(data.attrs, call)["history"])


def _crossing(data: xr.Dataset, row: str, column: str) -> tuple[xr.Variable, tuple[int, int]]:
    """Each observation's place in the table, row by row, and the table's shape."""
    if not (isinstance(row, str) and isinstance(column, str)) or row == column:
        raise MixarrayError("row and column must name two different variables or expressions.")
    requests = {
        text: CrossingRequest({text: grouping_variable(text, data)}) for text in (row, column)
    }
    codes, sizes = [], []
    for text, crossing in find_crossings(requests).items():
        (code,), (size,) = crossing.variables.values(), crossing.sizes
        if size < 2:
            raise MixarrayError(f"{text!r} has {size} level(s), and a table needs at least 2.")
        codes.append(code.astype(np.float32).where(code >= 0))
        sizes.append(size)
    if sizes[0] * sizes[1] > _MOST_CELLS:
        raise MixarrayError(
            f"The table of {row!r} by {column!r} has {sizes[0]:,} × {sizes[1]:,} cells, and the "
            f"most is {_MOST_CELLS:,}. Group the values, as in 'age // 10'."
        )
    place = codes[0] * sizes[1] + codes[1]
    place.attrs = {CATEGORIES: [float(at) for at in range(sizes[0] * sizes[1])]}
    return place, (sizes[0], sizes[1])


def _centring(occupied: np.ndarray) -> np.ndarray:
    """The matrix that takes away the mean of the occupied levels, and drops the others."""
    count = np.maximum(occupied.sum(1), 1)[:, None, None]
    return occupied[:, :, None] * occupied[:, None] * (np.eye(occupied.shape[1]) - 1 / count)


@dataclass(frozen=True)
class _RaoScottStep:
    """Blocks lie over (cell, nest, implicate, place in the table)."""

    rule: Rule
    counts: tuple[int, int]
    size_ratio: float
    shape: tuple[int, int]

    def __call__(
        self,
        estimate: np.ndarray,
        covariance: np.ndarray,
        df_complete: np.ndarray,
        flag: np.ndarray,
    ) -> dict[str, np.ndarray]:
        m, n = self.counts
        absent = np.isnan(estimate).any(3).reshape(len(estimate), -1)
        flag = joined_flags(flag) | flag_where(absent.all(1), Flag.EMPTY)
        flag |= flag_where(absent.any(1) & ~absent.all(1), Flag.ABSENT_IN_SOME)
        shares = np.nan_to_num(estimate.mean((1, 2)))
        pearson, metric, k = self._pearson(shares)

        changes = estimate - estimate[:, :1, :1]
        nests = changes.mean(2, keepdims=True)
        b, w = (
            ((x @ metric[:, None]) * x).sum((1, 2, 3)) / max(df, 1)
            for x, df in (
                (nests - nests.mean(1, keepdims=True), m - 1),
                (changes - nests, m * (n - 1)),
            )
        )
        effects = metric @ covariance.mean((1, 2))
        u = np.trace(effects, axis1=1, axis2=2)
        df1 = np.where(u > 0, u * u / (effects * effects.mT).sum((1, 2)), k)
        complete = df_complete.mean((1, 2, 3))

        cu, cb, cw = self.rule.coefficients(m, n, self.size_ratio)
        total = cu * u + cb * b + cw * w
        sound = ~absent.any(1) & (k > 0) & (complete > 0)
        flag |= flag_where(~absent.any(1) & ~sound, Flag.TOO_FEW)
        flag |= flag_where(sound & np.isnan(u), Flag.INVALID_VARIANCE)
        flag |= flag_where(sound & (total <= 0), Flag.NEGATIVE_VARIANCE)
        total = np.where(sound & (total > 0), total, np.nan)
        spread = (cu * u) ** 2 / complete + (cb * b) ** 2 / max(m - 1, 1)
        df2 = df1 * total**2 / (spread + (cw * w) ** 2 / max(m * (n - 1), 1))
        riv = (total - u) / u if self.rule.has_rates else np.full(len(u), np.nan)
        values = (pearson / total, df1, df2, f_tail(pearson / total, df1, df2), riv, flag)
        return dict(zip(OUTPUTS, values, strict=True))

    def _pearson(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """X² per observation, the matrix M of its quadratic form, and its usual df.

        M·V has the generalized design effects of a covariance V as its eigenvalues.
        """
        table = shares.reshape(len(shares), *self.shape)
        rows, columns = table.sum(2), table.sum(1)
        expected = rows[:, :, None] * columns[:, None]
        pearson = np.where(expected > 0, (table - expected) ** 2 / expected, 0).sum((1, 2))
        interactions = np.einsum("cij,ckl->cikjl", _centring(rows > 0), _centring(columns > 0))
        interactions = interactions.reshape(*shares.shape, -1)
        weighted = interactions * np.where(shares > 0, 1 / shares, 0)[:, None]
        inverse = np.linalg.pinv(weighted @ interactions, 1e-12, hermitian=True)
        k = np.maximum((rows > 0).sum(1) - 1, 0) * np.maximum((columns > 0).sum(1) - 1, 0)
        return pearson, weighted.mT @ inverse @ weighted, k
