"""The Dirichlet-multinomial model over the cells of categorical predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from mixarray.core.arguments import check_choice, check_count, check_positive
from mixarray.core.errors import MixarrayError
from mixarray.imputation.models.base import (
    CATEGORICAL,
    NUMERIC,
    Bound,
    Model,
    Variable,
    as_sample,
    check_switches,
    not_finite,
    numbered,
)
from mixarray.kernels.compile import read_only
from mixarray.kernels.imputation.donors import choose_categories

DirichletPrior = Literal["coarsened", "flat"]

_MOST_NUMERIC_CELLS = 30
_QUINTILES = (0.2, 0.4, 0.6, 0.8)


@dataclass(frozen=True, kw_only=True)
class Dirichlet(Model):
    """Draw a category from the counts among units with the same values of the predictors.

    In each such cell, the chances are p ~ Dirichlet(counts + prior) (Kinney 2007, 3.1.3).

    List the predictors from the most important or coarsest to the least: state, then county.
    A unit whose cell has too few donors, or none with an allowed value, loses its last predictor
    until it finds some. The sampler's `draw(x, rng, lower=, upper=, allowed=)` takes structural
    zeros: bounds on the value, or booleans over units × the sampler's `levels`.

    >>> rng = np.random.default_rng(1)
    >>> born, died = np.array([[1980], [1980], [1990]]), np.array([1985, 1999, 1995])
    >>> sampler = Dirichlet(prior="flat", prior_units=0).fit(died, born, rng)
    >>> sampler.draw(np.array([[1990], [1997]]), rng, lower=np.array([1990, 1997]))
    array([1995., 1999.])
    """

    parameter_draws: bool = True
    """Draw p. Otherwise it is the posterior mean."""
    prior: DirichletPrior = "coarsened"
    """Spread the prior as the counts of a coarser cell are ("coarsened"), or evenly ("flat")."""
    prior_units: float = 1.0
    """How many units the prior is worth. With 0, only the cell's own values are drawn."""
    coarsen: int = 1
    """How many of the last predictors the coarser cell leaves out."""
    min_count: int = 1
    """Cells with fewer donors are collapsed."""
    allowed: str | None = None
    """In `impute` and `synthesize`, a condition that each drawn value must meet."""
    levels: Sequence[float] | None = None
    """For arrays: every possible value. By default they are those in `y`."""
    binned: tuple[int, ...] = ()
    """For arrays: the columns to cut at their quintiles, if they have over 30 values."""

    kinds: ClassVar = CATEGORICAL
    takes_codes: ClassVar = True

    def __post_init__(self) -> None:
        check_switches(self)
        check_choice("prior", self.prior, DirichletPrior)
        check_positive("prior_units", self.prior_units, or_zero=True)
        check_count("coarsen", self.coarsen)
        check_count("min_count", self.min_count)

    def adapted(self, response: Variable, predictors: tuple[Variable, ...]) -> "Dirichlet":
        binned = tuple(place for place, each in enumerate(predictors) if each.kind == NUMERIC)
        return replace(self, levels=range(response.levels), binned=binned)

    def least_units(self, p: int) -> int:
        return self.min_count

    def fit(self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> "DirichletSampler":
        return DirichletSampler(self, *as_sample(y, x), rng)


class DirichletSampler:
    """The cells at each depth d, which are the combinations of the first d predictors."""

    def __init__(
        self, model: Dirichlet, y: np.ndarray, x: np.ndarray, rng: np.random.Generator
    ) -> None:
        if not np.isfinite(y.sum()):
            raise not_finite()
        self.model = model
        self.levels = np.unique(y if model.levels is None else np.asarray(model.levels, float))
        self._codes, known = _look_up(self.levels, y)
        if not known.all():
            raise MixarrayError(f"y holds {y[~known][0]}, which is not among the model's levels.")
        self._cuts = {}
        for place in model.binned:
            present = x[~np.isnan(x[:, place]), place]
            if len(np.unique(present)) > _MOST_NUMERIC_CELLS:
                self._cuts[place] = np.quantile(present, _QUINTILES)
        self._cells = [np.zeros(len(y), np.int64)]
        self._values, self._keys = [], []
        for place in range(x.shape[1]):
            values, codes = numbered(self._column(x, place))
            keys, cells = numbered(self._cells[-1] * len(values) + codes)
            self._values.append(values)
            self._keys.append(keys)
            self._cells.append(cells)
        # Tables are made when first needed, from a seed fixed now, so all draws share them.
        self._seed = int(rng.integers(2**63))
        self._tables: dict[int, np.ndarray] = {}

    def _column(self, x: np.ndarray, place: int) -> np.ndarray:
        column = x[:, place]
        classes = np.searchsorted(self._cuts[place], column) if place in self._cuts else column
        return np.where(np.isnan(column), np.inf, classes)

    def _counts(self, depth: int) -> np.ndarray:
        size, width = len(self._keys[depth - 1]) if depth else 1, len(self.levels)
        places = self._cells[depth] * width + self._codes
        return np.bincount(places, minlength=size * width).reshape(size, width).astype(float)

    def _table(self, depth: int) -> np.ndarray:
        """Each cell's weights of the levels; all 0 for a cell that is too small."""
        if depth not in self._tables:
            model, table = self.model, self._counts(depth)
            too_small = (table.sum(1) < model.min_count) & (depth > 0)
            if model.prior == "flat":
                table += model.prior_units / len(self.levels)
            elif depth and model.prior_units:
                coarse_depth = max(depth - model.coarsen, 0)
                coarse = self._counts(coarse_depth)
                parents = np.empty(len(table), np.int64)
                parents[self._cells[depth]] = self._cells[coarse_depth]
                table += (model.prior_units * coarse / coarse.sum(1, keepdims=True))[parents]
            if model.parameter_draws:
                table = np.random.default_rng([self._seed, depth]).standard_gamma(table)
            table[too_small] = 0
            self._tables[depth] = table
        return self._tables[depth]

    def _matches(self, x: np.ndarray) -> list[np.ndarray]:
        """Each unit's cell at each depth, or −1."""
        matches = [np.zeros(len(x), np.int64)]
        for place, (values, keys) in enumerate(zip(self._values, self._keys, strict=True)):
            codes, known = _look_up(values, self._column(x, place))
            cells, found = _look_up(keys, matches[-1] * len(values) + codes)
            matches.append(np.where(known & found, cells, -1))
        return matches

    def draw(
        self,
        x: np.ndarray,
        rng: np.random.Generator,
        *,
        lower: Bound = None,
        upper: Bound = None,
        allowed: np.ndarray | None = None,
    ) -> np.ndarray:
        """New values. Where no donor at all has an allowed value, each is equally likely."""
        n, width = len(x), len(self.levels)
        starts, stops = np.zeros(n, np.int64), np.full(n, width, np.int64)
        if lower is not None:
            starts[:] = np.searchsorted(self.levels, np.fmax(lower, -np.inf))
        if upper is not None:
            stops[:] = np.searchsorted(self.levels, np.fmin(upper, np.inf), "right")
        mask = (
            np.empty((0, width), bool) if allowed is None else np.broadcast_to(allowed, (n, width))
        )
        chosen, uniforms = np.full(n, -1), rng.random(n)

        def choose(table: np.ndarray, cells: np.ndarray) -> None:
            rows = np.flatnonzero((chosen < 0) & (cells >= 0))
            own = read_only(mask[rows] if len(mask) else mask, bool)
            chosen[rows] = choose_categories(
                table, cells[rows], starts[rows], stops[rows], own, uniforms[rows]
            )

        matches = self._matches(np.asarray(x, np.float64))
        for depth in reversed(range(len(matches))):
            choose(self._table(depth), matches[depth])
            if (chosen >= 0).all():
                return self.levels[chosen]
        choose(np.ones((1, width)), matches[0])
        if (chosen < 0).any():
            raise MixarrayError(
                f"The structural zeros rule out every value for {np.sum(chosen < 0):,} units. "
                "Loosen the condition, or add the levels that they need."
            )
        return self.levels[chosen]


def _look_up(ordered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return places, ordered[places] == wanted
