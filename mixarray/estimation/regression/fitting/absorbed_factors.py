"""The residuals of columns on the indicators of factors that have very many levels."""

from collections.abc import Sequence

import numpy as np

from mixarray.estimation.sample.levels import number_keys
from mixarray.execution.threads import spans, thread_map
from mixarray.kernels.estimation import fixed_effects as kernels

_MOST_STEPS = 10_000
# Shares of a column's sum of squares: what the steps may leave, and what counts as nothing.
_CONVERGED, _ABSORBED = 1e-21, 1e-13


class AbsorbedFactors:
    """Some rows' levels. Each cell has levels of its own, and so a fit of its own."""

    def __init__(self, factors: Sequence[np.ndarray], cells: np.ndarray, count: int) -> None:
        from scipy import sparse

        self.cells, self.count = cells, count
        self.levels, owners, self.starts = np.empty((len(factors), len(cells)), np.int32), [], [0]
        for levels, codes in zip(self.levels, factors, strict=True):
            size = int(codes.max(initial=0)) + 1
            keys = np.arange(size)
            if count > 1:
                codes, keys = number_keys(cells * np.int64(size) + codes)
            np.add(codes, self.starts[-1], out=levels)
            owners.append(keys // size)
            self.starts.append(self.starts[-1] + len(keys))
        size = self.starts[-1]
        self.owners = np.concatenate(owners)
        """The cell of each level."""
        self._by_cell = sparse.csr_array(
            (np.ones(size), (self.owners, np.arange(size))), (count, size)
        )

    def cell_products(self, a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return np.einsum("n,n,n->", a, b, weights)[None]
        return np.bincount(self.cells, a * b * weights, self.count)

    def _totals(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = np.zeros((self.starts[-1], kernels.WIDTH))
        kernels.add_level_totals(totals, self.levels, weights, z)
        return totals

    def level_weights(self, weights: np.ndarray) -> np.ndarray:
        return self._totals(np.ones((1, len(weights))), weights)[:, 0]

    def rank(self, weights: np.ndarray) -> np.ndarray:
        """Of the indicators in each cell: exact for two factors, and never too small for more.

        A factor loses a level for each set that its rows connect with those of an earlier one
        (Abowd, Creecy and Kramarz 2002).
        """
        used, rank = self.level_weights(weights) != 0, np.zeros(self.count)
        for at, levels in enumerate(self.levels):
            own = np.zeros(len(used), bool)
            own[self.starts[at] : self.starts[at + 1]] = True
            added = self._by_cell @ (used & own)
            for earlier in self.levels[:at]:
                parents = np.arange(len(used))
                kernels.link_levels(parents, earlier, levels, weights)
                # A set's root is its lowest level, which belongs to the earlier factor.
                joined = parents != np.arange(len(used))
                roots = np.zeros(len(used), bool)
                roots[earlier] = True
                sets = self._by_cell @ (roots & used & ~joined)
                added = np.minimum(added, self._by_cell @ (used & own) - sets)
            rank += added
        return rank.astype(np.int64)

    def remove(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Turn z, over (column, row), into its residuals. Gives the cells that fail.

        A column that the factors explain becomes 0, and one with an infinite value infinite.
        """
        totals = self.level_weights(weights)[:, None]
        inverse = np.divide(1, totals, np.zeros_like(totals), where=totals != 0)
        parts = spans(len(z), -(-len(z) // -(-len(z) // kernels.WIDTH)))
        return np.any(thread_map(lambda at: self._remove(z[at], weights, inverse), parts), 0)

    @np.errstate(all="ignore")
    def _remove(self, z: np.ndarray, weights: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        raw = [abs(self.cell_products(each, each, weights)) for each in z]
        # The first factor's means go first, so that the steps do not depend on a column's origin.
        kernels.subtract_effects(z, self.levels[:1], self._totals(z, weights) * inverse)
        squares = np.zeros((self.count, kernels.WIDTH))
        squares[:, : len(z)] = np.transpose([abs(self.cell_products(a, a, weights)) for a in z])
        failed = np.zeros(self.count, bool)
        if len(self.levels) > 1:
            effects, failed = self._solve(self._totals(z, weights), weights, inverse, squares)
            kernels.subtract_effects(z, self.levels, effects)
        for column, whole, within in zip(z, raw, squares.T, strict=False):
            left = abs(self.cell_products(column, column, weights))
            for cells, value in (
                (left <= _ABSORBED * within + 1e-26 * whole, 0),
                (~np.isfinite(whole), np.inf),
            ):
                if cells.any():
                    column[cells[self.cells]] = value
        return failed

    def _solve(
        self, residual: np.ndarray, weights: np.ndarray, inverse: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Conjugate gradients on the normal equations, scaled by their diagonal."""
        owners = self.owners if self.count > 1 else slice(None)
        effects, direction = np.zeros_like(residual), residual * inverse
        size = self._by_cell @ (residual * direction)
        active = abs(size) > _CONVERGED * squares
        for _ in range(_MOST_STEPS):
            if not active.any():
                break
            image = np.zeros_like(residual)
            kernels.add_normal_products(image, self.levels, weights, direction)
            step = np.where(active, size / (self._by_cell @ (direction * image)), 0)[owners]
            effects += step * direction
            residual -= step * image
            scaled = residual * inverse
            last, size = size, self._by_cell @ (residual * scaled)
            active &= abs(size) > _CONVERGED * squares
            direction = scaled + np.where(active, size / last, 0)[owners] * direction
        return effects, (active | (np.isfinite(squares) & ~np.isfinite(size))).any(1)
