"""Generalized linear models by Fisher scoring: a pass over the data takes a step in every cell."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from mixarray.estimation.regression.families import Family
from mixarray.estimation.regression.fitting.matrix_rows import MatrixRows
from mixarray.estimation.regression.fitting.normal_equations import (
    Arrays,
    CrossProducts,
    ProductSums,
)
from mixarray.estimation.regression.fitting.replicate_equations import (
    ReplicateProducts,
    SortedRows,
    without_indefinite,
)
from mixarray.estimation.regression.fitting.solutions import centres_of
from mixarray.estimation.regression.fitting.step_control import (
    FAR_FROM_ZERO,
    Ascent,
    Maximum,
    StepScale,
    replicate_changes,
    step_outputs,
    steps,
)
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix, ModelTerms
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan
from mixarray.execution.blocks import BLOCK_VALUES
from mixarray.execution.graphs import Outputs
from mixarray.execution.threads import spans
from mixarray.kernels.estimation import replicate_products
from mixarray.kernels.estimation.cross_products import (
    COUNT,
    LEAST_INFORMATION,
    LIKELIHOOD,
    WEIGHT,
    to_working,
)

# Observations times sets of weights in a tile. With fewer, threads wait for Python between calls.
_TILE_VALUES = 2**17


class Guess(NamedTuple):
    """Where a step starts in some `cells`. The other arrays are over (version, cell, set, ...)."""

    cells: np.ndarray
    active: np.ndarray
    coefficients: np.ndarray
    centres: np.ndarray | None
    """Shifts for the matrix's columns. None starts from the responses, not the coefficients."""


class ScoringPass(CrossProducts):
    """Least squares on the working weights and residuals, which gives the step from a Guess."""

    # A row takes long enough that smaller pieces are worth a thread.
    block_values = BLOCK_VALUES // 16

    def __init__(
        self, plan: SamplePlan, matrix: ModelMatrix, model: ModelTerms, family: Family, guess: Guess
    ) -> None:
        super().__init__(plan, matrix, guess.cells)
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
                # Fit the starting η, plus a step from there unless that could overshoot.
                start = values[1].reshape(block.shape) - (0 if rows.offset is None else rows.offset)
                response = start if self.family.is_bounded else start + response
        rows.use_response(response)
        used = block.rows(cells.reshape(block.shape), np.int32)
        weights = block.rows(terms[0].reshape(block.shape), np.float64)
        self.add_rows(sums, rows, used, weights, choose_shifts=centres is None)

    def from_roots(self, roots: np.ndarray, sums: ProductSums) -> Arrays:
        found = steps(
            roots, self.model, sums.tallies[..., COUNT], sums.tallies[..., LIKELIHOOD, None]
        )
        return super().from_roots(roots, sums) | found | {"weight": sums.tallies[..., WEIGHT]}


class ReplicatePass(ReplicateProducts):
    """A step of Fisher scoring under each set of weights.

    A Guess with one set of coefficients serves them all, and then the family is evaluated once.
    """

    def __init__(
        self, plan: SamplePlan, matrix: ModelMatrix, model: ModelTerms, family: Family, guess: Guess
    ) -> None:
        super().__init__(plan, matrix, guess.cells)
        self.model, self.family, self.guess = model, family, guess
        # The response is set to 1, so its pairs take the scores, and its square the likelihood.
        responses = (self.pairs == self.layout.dense - 1).sum(1)
        self.products = [np.insert(self.pairs[responses == k], 0, 0, axis=1) for k in range(3)]

    @property
    def outputs(self) -> Outputs:
        return step_outputs(self.weight_sets, self.model)

    def add(self, sums: ProductSums, observations: Observations, codes: np.ndarray) -> None:
        block, layout, response = observations.block, self.layout, self.layout.dense - 1
        active, start, centres = (
            np.asarray(a)[np.ix_(block.versions, sums.cells)] for a in self.guess[1:]
        )
        if not active.any():
            return
        rows = MatrixRows(layout, observations, codes, less_offset=False)
        shifts = centres[:, :, 0, layout.order[: layout.dense]]
        shifts[..., [0, response]] = 0
        start, is_shared = layout.spread(start, self.model.positions), start.shape[2] == 1
        if is_shared:
            values = rows.predict(start[:, :, 0], active.any(2), observations.weight_rows)[1]
            values[2] = 1
            information, score, _ = self.family.evaluate(values, in_refit=True)
            # The step is least squares on rows that are scaled by the root of their information.
            roots = np.sqrt(np.maximum(information, LEAST_INFORMATION))
        offsets = np.broadcast_to(0.0 if rows.offset is None else rows.offset, block.shape)
        for own in self.sorted_rows(sums, rows, active.any(1)):
            own_shifts = shifts[own.versions]
            replicate_products.shift_rows(own.x, own.cells, own_shifts, False)
            if is_shared:
                root = own.take(roots)
                for column in range(layout.dense + len(layout.groups)):
                    own.x[..., column] *= root
                own.x[..., response] = own.take(score) / root
                self.add_products(sums, own, own_shifts, np.zeros(len(self.pairs), bool))
                continue
            known = np.stack([own.x[..., response], own.take(offsets.reshape(len(start), -1))], -1)
            own.x[..., response] = 1
            totals = self._totals(own, start[own.versions][:, :, own.chosen], own_shifts, known)
            self.write_totals(sums, own, totals, own_shifts)

    def _totals(
        self, own: SortedRows, start: np.ndarray, shifts: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Under coefficients that differ by set. `known` has each row's response and offset."""
        versions, cells, sets, width = start.shape
        dense, lanes = self.layout.dense, own.weights.shape[1]
        coefficients = np.zeros((versions, cells, width, lanes))
        coefficients[..., :sets] = start.swapaxes(2, 3)
        coefficients[:, :, 0] += np.einsum("vca,vcas->vcs", shifts, coefficients[:, :, :dense])
        totals, most = (
            self.zero_totals(versions, cells, own),
            max(min(_TILE_VALUES // lanes, len(own.cells)), 1),
        )
        room, in_order = np.empty(6 * most * lanes), np.arange(most)
        for tile, at in product(spans(len(own.cells), most), range(versions)):
            x, rows = own.x[at, tile], (own.cells[tile], dense)
            values, terms = room[: 6 * len(x) * lanes].reshape(2, 3, -1, lanes)
            replicate_products.spread_predictors(
                values, x, *rows, coefficients[at], known[at, tile], own.weights, own.places[tile]
            )
            self.family.evaluate(values, terms, in_refit=True)
            for products, term in zip(self.products, terms, strict=True):
                replicate_products.add_pair_totals(
                    totals[at : at + 1], x[None], *rows, products, term, in_order
                )
        return totals

    def from_roots(self, roots: np.ndarray, sums: ProductSums) -> Arrays:
        response = self.layout.dense - 1
        roots = roots if 0 in self.model.positions else without_indefinite(roots)
        return steps(
            roots, self.model, sums.tallies[..., COUNT], sums.state[..., response + 1, response]
        )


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

    def _everywhere(self, coefficients: np.ndarray, centres: np.ndarray | None) -> Arrays:
        cells = np.arange(self.sample.cells.count)
        return self._pass(Guess(cells, self._zeros() == 0, coefficients, centres))

    def _pass(self, guess: Guess) -> Arrays:
        reduction = ScoringPass(self.sample.plan, self.matrix, self.model, self.family, guess)
        return reduction.computed(self.sample)

    def likelihood(self, coefficients: np.ndarray) -> np.ndarray:
        """The log-likelihood, less a constant that depends only on the responses."""
        found = self._everywhere(coefficients[:, :, None], self._zeros(self.matrix.width))
        return found["likelihood"][..., 0]

    def fit(self) -> Maximum:
        start = self._zeros(len(self.model.labels))
        centres = None if self.model.labels else self._zeros(self.matrix.width)
        first = self._everywhere(start, centres)
        root, n = first["root"], np.maximum(first["n"], 1)
        scale = StepScale(
            root[..., self.model.positions], first["weight"] / n, root[..., 0, 0] ** 2 / n
        )
        ascent = Ascent(start, first | {"root": root[:, :, None]}, scale)

        def step(cells: np.ndarray, active: np.ndarray, trial: np.ndarray) -> Arrays:
            latest = ascent.latest["root"][:, cells]
            found = self._pass(Guess(cells, active, trial, centres_of(latest)))
            scale.information[:, cells] = latest[:, :, 0, 0, 0] ** 2 / n[:, cells]
            return found | {"root": found["root"][:, :, None]}

        return ascent.maximum(ascent.run(step), self.model, first["n"], first["change"])

    def refit(self, sample: Sample, full: Maximum) -> np.ndarray:
        """The `replicate_changes` under the replicate weights of `sample`."""
        # Only a column far from 0 needs a shift. Under separation an indicator's rows lose their
        # weight, and a shift would swamp what is left of it.
        spreads = np.sqrt((full.root[..., 1:, :] ** 2).sum(-2))
        is_far = abs(full.root[..., 0, :]) >= FAR_FROM_ZERO * spreads
        centres = np.where(is_far, centres_of(full.root), 0)[:, :, None]

        def step(cells: np.ndarray, active: np.ndarray, trial: np.ndarray) -> Arrays:
            guess = Guess(cells, active, trial, centres[:, cells])
            reduction = ReplicatePass(sample.plan, self.matrix, self.model, self.family, guess)
            return reduction.computed(sample)

        order = 2 if self.family.canonical or self.family.observed_terms else 1
        return replicate_changes(full, step, len(sample.plan.replicates or ()), order)
