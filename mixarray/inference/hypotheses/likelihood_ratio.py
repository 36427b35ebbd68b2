"""The likelihood-ratio test of two nested regressions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from mixarray.core.arguments import check_choice
from mixarray.core.dims import ESTIMAND, ESTIMAND2, implicate_counts, implicate_dims
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.core.provenance import describe_call, keeps_origin, passed_on
from mixarray.core.rules import RuleName, resolve_rule, resolve_size_ratio
from mixarray.estimation.regression.families import Family, resolve_family
from mixarray.estimation.regression.fitting.fisher_scoring import Scoring
from mixarray.estimation.regression.fitting.level_likelihoods import level_likelihood
from mixarray.estimation.regression.fitting.level_scoring import LevelScoring
from mixarray.estimation.regression.fitting.normal_equations import CrossProducts
from mixarray.estimation.regression.fitting.solutions import Fit, judged, solve, times
from mixarray.estimation.regression.formula.model_binding import bind_model
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix, ModelTerms
from mixarray.estimation.sample.assembly import assemble
from mixarray.estimation.sample.cells import FLAT, CellTable, as_table
from mixarray.estimation.sample.sample import Sample
from mixarray.inference.hypotheses.f_reference import DfMethod, check_df_method
from mixarray.inference.hypotheses.pooled_statistics import (
    LikelihoodMethod,
    check_likelihood_rule,
    likelihood_places,
    pool_likelihoods,
)
from mixarray.inference.pool.cell_blocks import over_cells
from mixarray.inference.pool.estimate_datasets import stage_dims
from mixarray.io.read.intake import as_dataset
from mixarray.kernels.linalg.least_squares import DROPPED

# Arrays here have the nests and the implicates in them on these axes, as `over_cells` gives them.
_STAGES = (1, 2)
_TESTED = "df1"
_AVERAGED = {"": (), "_nest": (2,), "_pooled": _STAGES}
# One model's log-likelihoods, at one of the places that `pool_likelihoods` names.
_Likelihood = Callable[[str], np.ndarray]


@keeps_origin
def lr_test(
    data: xr.Dataset,
    full: str,
    null: str,
    *,
    family: str = "gaussian",
    by: str | Sequence[str] | None = None,
    rule: RuleName | None = None,
    method: LikelihoodMethod = "pooled",
    where: str | None = None,
    link: str | None = None,
    offset: str | None = None,
    df_method: DfMethod | None = None,
    size_ratio: float | None = None,
    cells: Literal["dense", "observed"] = "dense",
    margins: bool = False,
    design: None = None,
) -> xr.Dataset:
    """Test the regression `null` against `full`, which contains it, in every cell at once.

    Both are fitted to the rows that have all their variables. 2(ℓ_full − ℓ_null) is evaluated at
    each implicate's own estimates and at their means, and combined by `pool_likelihoods` (Meng and
    Rubin 1992; Reiter 2005; Kinney 2007). A gaussian model's estimates include its residual
    variance, by maximum likelihood. Gamma and quasi-Poisson likelihoods are divided by the full
    model's dispersion, averaged over the implicates.

    Args:
        data: The implicates.
        full, null: Formulas with the same response. The order of terms does not matter.
        family, link, offset, by, where, cells, margins: As for `regress`.
        rule: The combining rule, if `data.attrs` does not name it.
        method: "pooled", or "stacked" for the rule `missing` (Chan and Meng 2022), which does not
            depend on how the models are parametrized.
        df_method, size_ratio: As for `pool_likelihoods`.
        design: Refused, as a survey's weighted likelihood is not a likelihood. Use `wald_test`.

    Returns:
        A Dataset over the cells, with `statistic`, `df1`, `df2`, `p_value`, `riv`, `n` and `flag`.

    >>> import mixarray as mx, xarray as xr
    >>> y = [[1.0, 3, 2, 6, 5, 9], [1, 2, 4, 6, 5, 9], [1, 4, 3, 6, 5, 9]]
    >>> data = xr.Dataset({"x": ("unit", range(6)), "y": (("implicate", "unit"), y)})
    >>> round(float(mx.lr_test(data, "y ~ x", "y ~ 1", rule="missing").statistic), 2)
    6.74
    """
    if design is not None:
        raise MixarrayError(
            "There is no likelihood-ratio test under a survey design. Test the same terms with "
            "mx.wald_test(mx.regress(data, full, design=design), terms)."
        )
    check_choice("method", method, LikelihoodMethod)
    data, chosen = as_dataset(data), resolve_family(family, link)
    found = resolve_rule(data, rule)
    check_likelihood_rule(found, method)
    check_df_method(df_method or "moment", found, True)
    resolve_size_ratio(data, found, size_ratio)
    sample, matrix = bind_model(
        data, [full, null], chosen, by=by, where=where, cells=cells, offset=offset
    )
    sample = sample.without_variance()
    _check_nested(sample, matrix, full, null)
    places = likelihood_places(found, method)
    comparison = _NestedModels(matrix, chosen, places, implicate_counts(data))
    for name in {*comparison.names, _TESTED} & {*sample.cells.names, *data.dims}:
        raise MixarrayError(f"The test needs the name {name!r}. Rename that variable or dim.")
    call = describe_call(
        "lr_test",
        full,
        null,
        family=family,
        link=link,
        offset=offset,
        by=by,
        where=where,
        rule=found.name,
        method=method,
        df_method=df_method,
        size_ratio=size_ratio,
    )
    samples = sample.with_margins(margins)
    values = assemble(samples, [comparison.table(each) for each in samples], {}, call)
    first = dict.fromkeys(implicate_dims(data), 0)
    for name in {_TESTED, "full_stacked", "null_stacked"} & set(values.data_vars):
        values[name] = values[name].variable.isel(first)
    result = pool_likelihoods(
        values,
        values[_TESTED],
        rule=found.name,
        method=method,
        df_method=df_method,
        size_ratio=size_ratio,
    )
    return result.assign_attrs(history=passed_on(data.attrs, call)["history"])


def _check_nested(sample: Sample, matrix: ModelMatrix, full: str, null: str) -> None:
    """By the columns' names if that settles it, and otherwise by their values."""
    large, small = matrix.models
    if len(small.labels) >= len(large.labels):
        raise MixarrayError(
            f"The null model {null!r} is not nested in {full!r}: it needs fewer coefficients, and "
            f"has {len(small.labels)} against {len(large.labels)}. Put the larger model first."
        )
    outside = np.flatnonzero(~np.isin(small.positions, large.positions))
    if not outside.size:
        return
    positions = np.append(large.positions, small.positions[outside])
    union = ModelTerms((), (), positions, np.zeros(len(positions), bool))
    roots = CrossProducts(sample.plan, matrix).computed(sample)["root"]
    added = (solve(roots, union).status[..., len(large.labels) :] != DROPPED).any((0, 1))
    if added.any():
        terms = dict.fromkeys(small.terms[at] for at in outside[added])
        raise MixarrayError(
            f"The null model {null!r} is not nested in {full!r}, which does not span "
            f"{listing(terms)}. Add that to the full model, or take it out of the null."
        )


@dataclass(frozen=True)
class _NestedModels:
    matrix: ModelMatrix
    family: Family
    places: tuple[str, ...]
    counts: tuple[int, int]

    @property
    def names(self) -> list[str]:
        return [model + place for model in ("full", "null") for place in self.places]

    def table(self, sample: Sample) -> CellTable:
        """What `pool_likelihoods` takes, and k."""
        if not self.family.is_least_squares:
            return self._by_scoring(sample)
        versions, stages = sample.versions(self.matrix.names), stage_dims(sample.data)
        products = as_table(CrossProducts(sample.plan, self.matrix).over(sample), tuple(versions))
        inputs = {
            "root": (products["root"], (*stages, ESTIMAND, ESTIMAND2)),
            "n": (products["n"], stages),
        }
        sizes: dict[Hashable, int] = {
            dim: sample.data.sizes[dim] for dim in implicate_dims(sample.data)
        }
        names = [*self.names, _TESTED, "flag", "df_complete", "n"]
        step = partial(self._from_products, tuple(sizes.values()))
        return over_cells(step, inputs, dict.fromkeys(names, sizes))

    def _from_products(
        self, shape: tuple[int, ...], root: np.ndarray, n: np.ndarray
    ) -> dict[str, np.ndarray]:
        n = np.broadcast_to(n, (len(n), *self.counts))
        root = np.broadcast_to(root, n.shape + root.shape[3:])
        fits = [judged(solve(root, model), n) for model in self.matrix.models]
        likelihoods = [
            partial(_gaussian_likelihood, root, model, fit)
            for model, fit in zip(self.matrix.models, fits, strict=True)
        ]
        values = self._values(fits, likelihoods)
        return {name: each.reshape(len(n), *shape) for name, each in values.items()}

    def _by_scoring(self, sample: Sample) -> CellTable:
        versions = sample.versions(self.matrix.names)
        shape = (-1, *(versions.get(dim, 1) for dim in stage_dims(sample.data)), sample.cells.count)
        fits, likelihoods = [], []
        for model in self.matrix.models:
            scoring: Scoring | LevelScoring = Scoring(sample, self.matrix, model, self.family)
            if self.family.has_levels:
                levels = level_likelihood(self.matrix, model, self.family)
                scoring = LevelScoring(sample, self.matrix, levels)
            fits.append(scoring.fit().fit.reshaped(shape))
            likelihoods.append(partial(_scored_likelihood, scoring, fits[-1]))
        table = {
            name: xr.Variable((*versions, FLAT), values.reshape(*versions.values(), -1))
            for name, values in self._values(fits, likelihoods).items()
        }
        lazy = sample.is_lazy(self.matrix.names)
        return {name: variable.chunk() for name, variable in table.items()} if lazy else table

    def _values(
        self, fits: Sequence[Fit], likelihoods: Sequence[_Likelihood]
    ) -> Mapping[str, np.ndarray]:
        full, null = fits
        flag = np.bitwise_or.reduce(np.concatenate([full.flag, null.flag], -1), -1)
        spare = full.n - full.solution.rank
        if self.family.has_dispersion:
            flag |= flag_where((full.n > 0) & (spare <= 0), Flag.TOO_FEW)
        usable = (full.n > 0) & (flag & ~FLAG_DTYPE(Flag.COLLINEAR) == 0)
        for fit in fits:
            # Coefficients can be averaged only if every implicate drops the same columns.
            dropped = fit.solution.status == DROPPED
            always = (dropped | (fit.n == 0)[..., None]).all(_STAGES, keepdims=True)
            usable &= (dropped == always).all(-1)
        k = (full.solution.rank - null.solution.rank).max(_STAGES, keepdims=True)
        values = {_TESTED: np.broadcast_to(k, flag.shape), "flag": flag, "df_complete": spare}
        values["n"] = full.n
        with np.errstate(all="ignore"):
            dispersion = np.ones(())
            if self.family.has_dispersion and not self.family.is_least_squares:
                dispersion = _averaged(full.solution.residual / spare, "_pooled")
            for name, likelihood in zip(("full", "null"), likelihoods, strict=True):
                values |= {
                    name + at: np.where(usable, likelihood(at) / dispersion, np.nan)
                    for at in self.places
                }
        return values


def _averaged(values: np.ndarray, place: str) -> np.ndarray:
    """Taken about the first, so that identical implicates have exactly their own mean."""
    axes = _AVERAGED[place]
    first = values[tuple(slice(1 if axis in axes else None) for axis in range(3))]
    return np.broadcast_to(first + (values - first).mean(axes, keepdims=True), values.shape)


def _gaussian_likelihood(root: np.ndarray, model: ModelTerms, fit: Fit, place: str) -> np.ndarray:
    own, n = fit.solution, fit.n
    if place == "_stacked":
        n = n.sum(_STAGES, keepdims=True)
        squares = solve(root.reshape(len(root), 1, 1, -1, root.shape[-1]), model).residual
        variance = squares / n
    else:
        away = _averaged(own.coefficients, place) - own.coefficients
        squares = own.residual + (times(root[..., model.positions], away) ** 2).sum(-1)
        variance = _averaged(own.residual / n, place)
    return -(n * np.log(2 * np.pi * variance) + squares / variance) / 2


def _scored_likelihood(scoring: Scoring | LevelScoring, fit: Fit, place: str) -> np.ndarray:
    batches, *_, cells = fit.n.shape
    if place == "_stacked":
        stacked = replace(scoring, sample=scoring.sample.stacked())
        return stacked.fit().likelihood.reshape(batches, 1, 1, cells)
    coefficients = _averaged(fit.solution.coefficients, place)
    flat = coefficients.reshape(fit.n.size // cells, *coefficients.shape[3:])
    return scoring.likelihood(flat).reshape(fit.n.shape)
