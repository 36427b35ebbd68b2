"""A regression's results as arrays over versions and cells, from its fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.estimation.regression.families import Family
from mixarray.estimation.regression.fitting.level_likelihoods import (
    LevelLikelihood,
    level_likelihood,
)
from mixarray.estimation.regression.fitting.matrix_rows import MatrixLayout, MatrixRows
from mixarray.estimation.regression.fitting.normal_equations import (
    Arrays,
    CrossProducts,
    ProductSums,
)
from mixarray.estimation.regression.fitting.replicate_equations import (
    ReplicateProducts,
    without_indefinite,
)
from mixarray.estimation.regression.fitting.solutions import (
    Fit,
    centres_of,
    judged,
    solve,
    times,
)
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix, ModelTerms
from mixarray.estimation.sample.sample import Observations, SamplePlan
from mixarray.estimation.variance.estimator import InfluenceValues, SparseValues
from mixarray.execution.graphs import Outputs
from mixarray.kernels.estimation.cross_products import COUNT

# Where the covariance comes from: nowhere, the model, or a design, which needs the influences.
CovarianceSource = Literal["none", "model", "design"]


@dataclass(frozen=True)
class RegressionModel:
    """What is to be fitted. R², if it is wanted, is the last estimand."""

    matrix: ModelMatrix
    family: Family
    r_squared: bool

    @property
    def model(self) -> ModelTerms:
        return self.levels.model if self.levels else self.matrix.models[0]

    @cached_property
    def levels(self) -> LevelLikelihood | None:
        if not self.family.has_levels:
            return None
        return level_likelihood(self.matrix, self.matrix.models[0], self.family)

    @cached_property
    def layout(self) -> MatrixLayout:
        return MatrixLayout(self.matrix)

    @property
    def count(self) -> int:
        return len(self.model.labels) + self.r_squared

    @property
    def has_intercept(self) -> bool:
        return 0 in self.model.positions

    def outputs(self, source: CovarianceSource) -> Outputs:
        one, width = (self.count,), self.matrix.width
        always = {"estimate": (one, float), "n": (one, np.int64), "flag": (one, FLAG_DTYPE)}
        model = {
            "variance": (one, float),
            "df_complete": (one, float),
            "covariance": (one * 2, float),
        }
        design = {
            "has_variance": (one, bool),
            "parameters": ((2 * width + 2,), float),
            "bread": ((self.count, width - 1 + self.r_squared), float),
        }
        return {**always, **{"none": {}, "model": model, "design": design}[source]}

    @np.errstate(all="ignore")
    def _r_squared(self, fit: Fit, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The total sum of squares, and the share of it that is explained."""
        total = (root[..., int(self.has_intercept) :, -1] ** 2).sum(-1)
        return total, np.maximum(1 - fit.solution.residual / total, 0)

    def estimates(self, fit: Fit, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each estimand's value, its flags and whether it is defined. A dropped column has 0."""
        if not self.r_squared:
            return fit.solution.coefficients, fit.flag, fit.defined
        total, share = self._r_squared(fit, root)
        flag = np.bitwise_and.reduce(fit.flag, -1)
        flag |= flag_where((fit.n > 0) & ~(total > 0), Flag.NOT_FINITE)
        return (
            _appended(fit.solution.coefficients, share),
            _appended(fit.flag, flag),
            _appended(fit.defined, (fit.n > 0) & (flag == 0)),
        )

    @np.errstate(all="ignore")
    def arrays(
        self, fit: Fit, root: np.ndarray, source: CovarianceSource, absorbed: np.ndarray | int = 0
    ) -> Arrays:
        """The `outputs` of a fit, whose last pass gave the `root`, beside `absorbed` effects."""
        solution, (estimate, flag, defined) = fit.solution, self.estimates(fit, root)
        spare = fit.n - solution.rank - absorbed
        out = {"estimate": np.where(defined, estimate, np.nan), "flag": flag}
        out["n"] = np.broadcast_to(fit.n[..., None], flag.shape)
        if source == "none":
            return out
        few = defined & (spare <= 0)[..., None]
        if self.r_squared:
            few[..., -1] |= defined[..., -1] & (fit.n <= 3)
        out["flag"], defined = flag | flag_where(few, Flag.TOO_FEW), defined & ~few
        if source == "design":
            # A model of levels has scores of its own, from `LevelScoring`.
            more = {} if self.levels else self._for_influences(fit, root)
            return out | {"has_variance": defined} | more
        covariance = solution.inverse
        if self.family.has_dispersion:
            covariance *= (solution.residual / spare)[..., None, None]
        if self.r_squared:
            covariance = self._with_r_squared(covariance, fit, root)
        if not defined.all():
            covariance = np.where(defined[..., :, None] & defined[..., None, :], covariance, np.nan)
        out["df_complete"] = np.broadcast_to(np.maximum(spare, 0.0)[..., None], flag.shape)
        return out | {"covariance": covariance, "variance": np.diagonal(covariance, 0, -2, -1)}

    def _with_r_squared(self, inner: np.ndarray, fit: Fit, root: np.ndarray) -> np.ndarray:
        """Fisher's z of R has the variance 1/(n − 3). R² moves with the fitted sum of squares."""
        total, share = self._r_squared(fit, root)
        rows = root[..., int(self.has_intercept) :, self.model.positions]
        slope = times(rows.swapaxes(-1, -2), times(rows, fit.solution.coefficients))
        across = times(inner, slope) * (2 * (1 - share) / total)[..., None]
        own = 4 * share * (1 - share) ** 2 / (fit.n - 3)
        return np.concatenate([_appended(inner, across), _appended(across, own)[..., None, :]], -2)

    def _for_influences(self, fit: Fit, root: np.ndarray) -> Arrays:
        """What `scores` reads, and the matrix that turns scores into influences (Binder 1983).

        That is H⁻¹, with the centres added back. Scores of centred columns keep their digits.
        """
        layout, at, inverse_root = self.layout, self.model.positions, fit.solution.inverse_root
        total, share = self._r_squared(fit, root)
        centres = centres_of(root) * (layout.places < layout.dense)
        bread = np.zeros((*fit.n.shape, self.count, self.matrix.width - 1 + self.r_squared))
        bread[..., : len(at), at] = fit.solution.inverse
        whitened = times(inverse_root.swapaxes(-1, -2), centres[..., at])
        bread[..., : len(at), 0] = times(inverse_root, whitened)
        if self.r_squared:
            bread[..., -1, -1] = 1
        coefficients = layout.spread(fit.solution.coefficients, at)
        of_r_squared = np.stack([np.where(total > 0, 1 / total, 0), share], -1)
        parameters = [coefficients, centres, of_r_squared]
        return {"parameters": np.nan_to_num(np.concatenate(parameters, -1)), "bread": bread}

    def scores(self, observations: Observations, parameters: np.ndarray) -> InfluenceValues:
        """Each centred column times the score, then the influence on R²; NaN if not in a fit."""
        layout, block, width = self.layout, observations.block, self.matrix.width
        rows = MatrixRows(layout, observations, observations.codes, self.family.is_least_squares)
        coefficients, centres, scale, share = np.split(
            parameters, [width, 2 * width, 2 * width + 1], -1
        )
        everywhere = np.ones(parameters.shape[:2], bool)
        cells, values = rows.predict(coefficients, everywhere, observations.weight_rows)
        places = (cells + parameters.shape[1] * np.arange(len(cells))[:, None]).reshape(block.shape)
        with np.errstate(all="ignore"):
            values[2] = 1
            score = np.where(cells < 0, np.nan, self.family.evaluate(values)[1])
            score = score.reshape(block.shape)
            columns = layout.order[1 : layout.dense - 1]
            centred = [
                x - centres[..., k].take(places) for x, k in zip(rows.dense, columns, strict=False)
            ]
            found = [score, *(x * score for x in (*centred, *rows.values))]
            if self.r_squared:
                spread = (rows.dense[-1] - self.has_intercept * centres[..., -1].take(places)) ** 2
                found.append(((1 - share.take(places)) * spread - score**2) * scale.take(places))
        if not layout.groups:
            return found
        indicated = (layout.order[each.astype(np.intp)] for each in rows.places)
        own = [0, *columns, *indicated, width - 1]
        own = [np.broadcast_to(each, block.shape) for each in own[: len(found)]]
        return SparseValues(np.stack(found), np.stack(own, dtype=np.int32))


class LeastSquares(CrossProducts):
    """A linear regression as one reduction, which therefore stays lazy."""

    def __init__(
        self, plan: SamplePlan, regression: RegressionModel, source: CovarianceSource
    ) -> None:
        super().__init__(plan, regression.matrix)
        self.regression, self.source = regression, source

    @property
    def outputs(self) -> Outputs:
        return self.regression.outputs(self.source)

    def from_roots(self, roots: np.ndarray, sums: ProductSums) -> Arrays:
        found = super().from_roots(roots, sums)
        fit = judged(solve(found["root"], self.regression.model), found["n"])
        return self.regression.arrays(fit, found["root"], self.source)


class ReplicateLeastSquares(ReplicateProducts):
    """Its `RegressionModel.estimates` under each set of weights, over (estimand, set)."""

    def __init__(self, plan: SamplePlan, regression: RegressionModel) -> None:
        super().__init__(plan, regression.matrix)
        self.regression = regression

    @property
    def outputs(self) -> Outputs:
        shape = (self.regression.count, self.weight_sets)
        return {"estimate": (shape, float), "flag": (shape, FLAG_DTYPE), "defined": (shape, bool)}

    def from_roots(self, roots: np.ndarray, sums: ProductSums) -> Arrays:
        regression = self.regression
        if regression.r_squared or not regression.has_intercept:
            roots = without_indefinite(roots)
        n = np.broadcast_to(sums.tallies[..., COUNT, None], roots.shape[:3])
        found = regression.estimates(judged(solve(roots, regression.model, invert=False), n), roots)
        return {name: a.swapaxes(-1, -2) for name, a in zip(self.outputs, found, strict=True)}


def _appended(array: np.ndarray, last: np.ndarray) -> np.ndarray:
    return np.concatenate([array, last[..., None]], -1)
