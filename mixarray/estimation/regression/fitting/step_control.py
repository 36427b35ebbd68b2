"""Many likelihoods climbed at once: when a step is taken or halved, and when a fit has ended."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixarray.core.flags import FLAG_DTYPE, Flag, flag_where
from mixarray.estimation.regression.fitting.normal_equations import Arrays
from mixarray.estimation.regression.fitting.solutions import Fit, judged, solve, usable_changes
from mixarray.estimation.regression.formula.model_matrix import ModelTerms
from mixarray.execution.graphs import Outputs
from mixarray.execution.progress import progress
from mixarray.kernels.linalg.least_squares import DROPPED

MOST_PASSES = 60
# A squared step, in standard errors, that is negligible.
_CONVERGED = 1e-14
# The share of the replicates' squared changes that may be left for each replicate, as their errors
# mostly cancel. A variance then has about seven digits.
_SPREAD_CONVERGED = 5e-15
# A refit ends early only if each coefficient's squared step is below this share of the replicates'
# mean, as the gain hardly shows a coefficient that rests on rows with small weights.
_SETTLED = 1e-2
# Under separation the likelihood levels off while the linear predictor keeps moving.
_LEVEL, _MOVING = 1e-10, 1e-6
# A variance that has grown so much since the first step belongs to a separated term.
_EXPLODED = 1e4
# A pass over the data. From some cells, and which of their fits are active with which
# coefficients, it gives those cells' `step_outputs`.
StepFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], Arrays]
# A mean of so many standard deviations costs two digits if it is not taken out of its column.
FAR_FROM_ZERO = 10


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


class StepScale(NamedTuple):
    """What the steps of a cell are measured by, over (version, cell, ...)."""

    root: np.ndarray
    """Of the first information, which separation has not yet made small."""
    weight: np.ndarray
    """The mean weight."""
    information: np.ndarray
    """The mean working weight, as of the last step that was taken."""


class Maximum(NamedTuple):
    """Arrays over (version, cell, ...)."""

    fit: Fit
    likelihood: np.ndarray
    root: np.ndarray
    scale: StepScale
    start: np.ndarray
    """Where a refit should begin: at the maximum or, if there is none, at the first step."""


class Ascent:
    """The state of many fits between passes, over (version, cell, set of weights, ...).

    A fit ends when its last step was negligible or, if the `order` of convergence is given, when
    its next one will be. The order 2 is for refits by Newton's method.
    """

    def __init__(self, start: np.ndarray, first: Arrays, scale: StepScale, order: int = 0) -> None:
        self.first, self.scale, self.order = first, scale, order
        kept = first.keys() & {"variance", "status", "gain", "root"}
        self.latest = {name: first[name].copy() for name in kept}
        self.active = np.asarray(first["defined"].any(-1))
        self.accepted, self.trial = start.copy(), start + first["change"]
        self.likelihood = np.where(self.active, -np.inf, first["likelihood"])
        self.movement = np.full(self.active.shape, np.inf)
        self.separated = np.zeros(self.active.shape, bool)

    def run(self, step: StepFunction) -> np.ndarray:
        """Take steps until no fit is active, and give the flags of those that failed."""
        with progress("Fitting") as report, np.errstate(all="ignore"):
            for _ in range(MOST_PASSES - 1):
                # A few separated cells may take many more passes than all the others.
                if len(cells := np.flatnonzero(self.active.any((0, 2)))):
                    self._take(cells, step(cells, self.active[:, cells], self.trial[:, cells]))
                    report()
        first, latest = self.first, self.latest
        # Weights that vanish can also take a column's rank away before the search ends.
        lost = (latest["status"] != first["status"]) & (first["status"] != DROPPED)
        exploded = lost | (latest["variance"] > _EXPLODED * first["variance"])
        separated = (self.separated | lost.any(-1))[..., None] & exploded
        unfinished = self.active[..., None]
        return flag_where(separated, Flag.SEPARATION) | flag_where(unfinished, Flag.NOT_CONVERGED)

    def _take(self, cells: np.ndarray, found: Arrays) -> None:
        """Step on from each trial that was no worse, and halve the others."""
        unit, last = self.scale.weight[:, cells, None], self.likelihood[:, cells]
        is_better = found["likelihood"] >= last - 1e-9 * (abs(last) + unit)
        is_better &= ~np.isnan(found["gain"])
        version, cell, sets = np.nonzero(self.active[:, cells] & ~is_better)
        worse = (version, cells[cell], sets)
        self.trial[worse] = (self.trial[worse] + self.accepted[worse]) / 2

        version, cell, sets = np.nonzero(self.active[:, cells] & is_better)
        own = (version, cell, sets)
        better, gain = (version, cells[cell], sets), found["gain"][own]
        scaled = found["change"] @ self.scale.root[:, cells].swapaxes(-1, -2)
        movement = (scaled[own] ** 2).sum(-1)
        unit = self.scale.weight[better[:2]]
        moving = movement > _MOVING * unit
        negligible = _CONVERGED * (unit + self.scale.information[better[:2]])
        converged = ~moving & (gain < negligible)
        if self.order:
            settled = self._settled(cells, found["change"])[own]
            rate = gain / self.latest["gain"][better]
            converged |= settled & (rate < 1e-2) & (gain * rate**self.order < negligible)
        if self.order == 2:
            # Refits serve only for their spread, so what they have left is judged together.
            left: np.ndarray = np.zeros(found["gain"].shape)
            left[own] = np.where(rate < 1e-2, gain * rate**2, np.inf)
            spread = np.nansum(self.first["gain"][:, cells], -1)
            is_enough = left.sum(-1) < _SPREAD_CONVERGED * left.shape[-1] * spread
            converged |= settled & is_enough[version, cell]
        separated = moving & (gain < _LEVEL * unit) & (movement > self.movement[better] / 4)

        for name, kept in self.latest.items():
            kept[better] = found[name][own]
        self.accepted[better] = self.trial[better]
        self.likelihood[better] = found["likelihood"][own]
        self.trial[better] += found["change"][own]
        self.movement[better], self.separated[better] = movement, separated
        self.active[better] = ~(converged | separated)

    def _settled(self, cells: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Whether each refit's step is small beside the first steps, in every coefficient."""
        squares = np.nan_to_num(self.first["change"][:, cells]) ** 2
        return np.asarray((change**2 <= _SETTLED * squares.mean(2, keepdims=True)).all(-1))

    def maximum(
        self, failed: np.ndarray, model: ModelTerms, n: np.ndarray, safe: np.ndarray
    ) -> Maximum:
        """Of fits under one set of weights. The refits of one that `failed` start at `safe`."""
        root, first = self.latest["root"][:, :, 0], self.first
        solution = solve(root, model)._replace(coefficients=self.trial[:, :, 0])
        flag, defined = first["flag"] | failed, first["defined"] & (failed == 0)
        fit = Fit(solution, n, flag[:, :, 0], defined[:, :, 0])
        start = np.where(failed.any(-1, keepdims=True), safe, self.trial)
        return Maximum(fit, self.likelihood[..., 0], root, self.scale, start)


def replicate_changes(full: Maximum, step: StepFunction, sets: int, order: int) -> np.ndarray:
    """The change in the coefficients under each set of weights, over (version, cell, set, ...).

    The first `step` is given one set of coefficients, which is the start of all the refits.
    """
    wanted = np.repeat(full.fit.defined.any(-1, keepdims=True), sets, -1)
    first = step(np.arange(wanted.shape[1]), wanted, full.start)
    first["defined"] &= wanted[..., None]
    ascent = Ascent(np.broadcast_to(full.start, first["change"].shape), first, full.scale, order)
    failed = ascent.run(step)
    return usable_changes(full.fit, ascent.trial, first["flag"], first["defined"] & (failed == 0))
