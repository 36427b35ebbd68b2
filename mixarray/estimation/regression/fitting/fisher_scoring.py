"""Generalized linear models by Fisher scoring: a pass over the data takes a step in every cell."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.estimation.regression.families import Family
from mixarray.estimation.regression.fitting.matrix_rows import MatrixRows
from mixarray.estimation.regression.fitting.normal_equations import (
    Arrays,
    CrossProducts,
    ProductSums,
)
from mixarray.estimation.regression.fitting.solutions import Fit, centres_of, judged, solve
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix, ModelTerms
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.execution.blocks import BLOCK_VALUES
from mixarray.execution.graphs import Outputs
from mixarray.execution.progress import progress
from mixarray.kernels.estimation.cross_products import COUNT, LIKELIHOOD, WEIGHT, to_working
from mixarray.kernels.linalg.least_squares import DROPPED

MOST_PASSES = 60
# A squared step, in standard errors, that is negligible.
_CONVERGED = 1e-14
# Under separation the likelihood levels off while the linear predictor keeps moving.
_LEVEL, _MOVING = 1e-10, 1e-6
# A variance that has grown so much since the first step belongs to a separated term.
_EXPLODED = 1e4


class Guess(NamedTuple):
    """Where a step starts, over (version, cell, set of weights, ...)."""

    active: np.ndarray
    coefficients: np.ndarray
    centres: np.ndarray | None
    """Shifts for the matrix's columns. None starts from the responses, not the coefficients."""


def step_outputs(sets: int, model: ModelTerms) -> Outputs:
    by_coefficient = {
        "change": float,
        "variance": float,
        "status": np.int8,
        "flag": FLAG_DTYPE,
        "defined": bool,
    }
    outputs = {name: ((sets, len(model.labels)), kind) for name, kind in by_coefficient.items()}
    return {**outputs, "gain": ((sets,), float), "likelihood": ((sets,), float)}


def steps(roots: np.ndarray, model: ModelTerms, n: np.ndarray, likelihood: np.ndarray) -> Arrays:
    """The `step_outputs`. The gain is the step's squared length in the information."""
    solution, _, flag, defined = judged(solve(roots, model), n[..., None])
    return {
        "change": solution.coefficients,
        "variance": solution.inverse_diagonal,
        "status": solution.status,
        "flag": flag,
        "defined": defined,
        "gain": np.where(np.isnan(solution.residual), np.nan, solution.fitted),
        "likelihood": likelihood,
    }


class ScoringPass(CrossProducts):
    """Least squares on the working weights and residuals, which gives the step from a Guess."""

    # A row takes long enough that smaller pieces are worth a thread.
    block_values = BLOCK_VALUES // 16

    def __init__(
        self, plan: SamplePlan, matrix: ModelMatrix, model: ModelTerms, family: Family, guess: Guess
    ) -> None:
        super().__init__(plan, matrix)
        self.model, self.family, self.guess = model, family, guess

    @property
    def outputs(self) -> Outputs:
        return {**super().outputs, **step_outputs(1, self.model), "weight": ((), float)}

    def add(self, sums: ProductSums, observations: Observations, codes: np.ndarray) -> None:
        block, layout, centres = observations.block, self.layout, self.guess.centres
        own = (block.versions[:, None], sums.cells, 0)
        if not (active := self.guess.active[own]).any():
            return
        rows = MatrixRows(layout, observations, codes, less_offset=False)
        coefficients = layout.spread(self.guess.coefficients[own], self.model.positions)
        cells, values = rows.predict(coefficients, active, observations.weight_rows)
        with np.errstate(all="ignore"):
            if centres is None:
                self.family.check_response(values[0][cells >= 0], self.matrix.response)
                values[1] = self.family.start(values[0])
            else:
                predictors = layout.order[1 : layout.dense - 1]
                sums.state[:, :, 0, 0, 1 : layout.dense - 1] = centres[own][..., predictors]
            terms = self.family.evaluate(values)
            to_working(terms, cells, values[2], sums.tallies)
            response = terms[1].reshape(block.shape)
            if centres is None:
                response *= not self.family.is_bounded
                response += values[1].reshape(block.shape) - (
                    0 if rows.offset is None else rows.offset
                )
        rows.use_response(response)
        used = block.rows(cells.reshape(block.shape), np.int32)
        weights = block.rows(terms[0].reshape(block.shape), np.float64)
        self.add_rows(sums, rows, used, weights, choose_shifts=centres is None)

    def from_roots(self, roots: np.ndarray, sums: ProductSums) -> Arrays:
        found = steps(
            roots, self.model, sums.tallies[..., COUNT], sums.tallies[..., LIKELIHOOD, None]
        )
        return super().from_roots(roots, sums) | found | {"weight": sums.tallies[..., WEIGHT]}


class StepScale(NamedTuple):
    """What the steps of a cell are measured by, over (version, cell, ...)."""

    root: np.ndarray
    """Of the first information, which separation has not yet made small."""
    weight: np.ndarray
    """The mean weight."""
    information: np.ndarray
    """The mean working weight."""


class Ascent:
    """The state of many fits between passes, over (version, cell, set of weights, ...).

    A fit ends when its last step was negligible or, if the `order` of convergence is given, when
    its next one will be.
    """

    def __init__(self, start: np.ndarray, first: Arrays, scale: StepScale, order: int = 0) -> None:
        self.first, self.scale, self.order = first, scale, order
        self.latest = {name: first[name].copy() for name in ("variance", "status", "gain")}
        self.active = np.asarray(first["defined"].any(-1))
        self.accepted, self.trial = start.copy(), start + first["change"]
        self.likelihood = np.where(self.active, -np.inf, first["likelihood"])
        self.movement = np.full(self.active.shape, np.inf)
        self.separated = np.zeros(self.active.shape, bool)

    def run(self, advance: Callable[[], object]) -> np.ndarray:
        """Call `advance` until no fit is active, and give the flags of those that failed."""
        with progress("Fitting") as report, np.errstate(all="ignore"):
            for _ in range(MOST_PASSES - 1):
                if self.active.any():
                    advance()
                    report()
        first, latest = self.first, self.latest
        # Weights that vanish can also take a column's rank away before the search ends.
        lost = (latest["status"] != first["status"]) & (first["status"] != DROPPED)
        exploded = lost | (latest["variance"] > _EXPLODED * first["variance"])
        separated = (self.separated | lost.any(-1))[..., None] & exploded
        unfinished = self.active[..., None]
        return flag_where(separated, Flag.SEPARATION) | flag_where(unfinished, Flag.NOT_CONVERGED)

    def take(self, found: Arrays) -> np.ndarray:
        """Step on from each trial that was no worse, and halve the others. Gives the former."""
        unit, gain = self.scale.weight[..., None], found["gain"]
        slack = 1e-9 * (abs(self.likelihood) + unit)
        better = self.active & (found["likelihood"] >= self.likelihood - slack) & ~np.isnan(gain)
        worse = self.active & ~better
        self.trial[worse] = (self.trial[worse] + self.accepted[worse]) / 2

        movement = ((found["change"] @ self.scale.root.swapaxes(-1, -2)) ** 2).sum(-1)
        moving = movement > _MOVING * unit
        negligible = _CONVERGED * (unit + self.scale.information[..., None])
        converged = ~moving & (gain < negligible)
        if self.order:
            rate = gain / self.latest["gain"]
            converged |= (rate < 1e-2) & (gain * rate**self.order < negligible)
        separated = moving & (gain < _LEVEL * unit) & (movement > self.movement / 4)

        for name, kept in self.latest.items():
            kept[better] = found[name][better]
        self.accepted[better], self.likelihood[better] = (
            self.trial[better],
            found["likelihood"][better],
        )
        self.trial[better] += found["change"][better]
        self.movement[better], self.separated[better] = movement[better], separated[better]
        self.active &= ~(better & (converged | separated))
        return better

    def changes(self, failed: np.ndarray, full: Fit) -> np.ndarray:
        """From the `full` fit; NaN where a coefficient is undefined or flagged only here."""
        first = self.first
        usable = (first["defined"] | ~full.defined[:, :, None]) & (failed == 0)
        usable &= first["flag"] & ~full.flag[:, :, None] == 0
        return np.where(usable, self.trial - full.solution.coefficients[:, :, None], np.nan)


class Maximum(NamedTuple):
    """Arrays over (version, cell, ...)."""

    fit: Fit
    likelihood: np.ndarray
    root: np.ndarray
    scale: StepScale
    start: np.ndarray
    """Where a refit should begin: at the maximum or, if there is none, at the first step."""


@dataclass(frozen=True)
class Scoring:
    """One model under the sample's weights. Arrays are over (version, cell, ...)."""

    sample: Sample
    matrix: ModelMatrix
    model: ModelTerms
    family: Family

    def _zeros(self, *shape: int) -> np.ndarray:
        versions = math.prod(self.sample.versions(self.matrix.names).values())
        return np.zeros((versions, self.sample.cells.count, 1, *shape))

    def _pass(self, guess: Guess) -> Arrays:
        reduction = ScoringPass(self.sample.plan, self.matrix, self.model, self.family, guess)
        return reduction.computed(self.sample)

    def likelihood(self, coefficients: np.ndarray) -> np.ndarray:
        """The log-likelihood, less a constant that depends only on the responses."""
        guess = Guess(self._zeros() == 0, coefficients[:, :, None], self._zeros(self.matrix.width))
        return self._pass(guess)["likelihood"][..., 0]

    def fit(self) -> Maximum:
        start = self._zeros(len(self.model.labels))
        centres = None if self.model.labels else self._zeros(self.matrix.width)
        first = self._pass(Guess(self._zeros() == 0, start, centres))
        root, n = first["root"], np.maximum(first["n"], 1)
        scale = StepScale(
            root[..., self.model.positions], first["weight"] / n, root[..., 0, 0] ** 2 / n
        )
        ascent = Ascent(start, first, scale)

        def advance() -> None:
            found = self._pass(Guess(ascent.active, ascent.trial, centres_of(root)[:, :, None]))
            better = ascent.take(found)[..., 0]
            root[better] = found["root"][better]
            scale.information[better] = (root[..., 0, 0] ** 2 / n)[better]

        failed = ascent.run(advance)[:, :, 0]
        solution = solve(root, self.model)._replace(coefficients=ascent.trial[:, :, 0])
        flag, defined = first["flag"][:, :, 0] | failed, first["defined"][:, :, 0] & (failed == 0)
        fit = Fit(solution, first["n"], flag, defined)
        start = np.where(failed[:, :, None].any(-1, keepdims=True), first["change"], ascent.trial)
        return Maximum(fit, ascent.likelihood[..., 0], root, scale, start)
