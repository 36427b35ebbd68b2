"""A model's least-squares solution in each cell, and the flags that it raises."""

import math
from typing import NamedTuple

import numpy as np

from mixarray.core.flags import Flag, flag_where
from mixarray.estimation.regression.formula.model_matrix import ModelTerms
from mixarray.kernels.compile import read_only
from mixarray.kernels.linalg.least_squares import DROPPED, RECODED, solve_roots, write_roots


class Solution(NamedTuple):
    """Arrays over any leading axes. A column that is dropped has zeros."""

    coefficients: np.ndarray
    inverse_root: np.ndarray
    fitted: np.ndarray
    residual: np.ndarray
    """The sums of squares."""
    status: np.ndarray

    @property
    def rank(self) -> np.ndarray:
        return np.count_nonzero(self.status != DROPPED, axis=-1)

    @property
    def inverse(self) -> np.ndarray:
        """(X'WX)⁻¹."""
        return self.inverse_root @ self.inverse_root.swapaxes(-1, -2)

    @property
    def inverse_diagonal(self) -> np.ndarray:
        return np.einsum("...ab,...ab->...a", self.inverse_root, self.inverse_root)


class Fit(NamedTuple):
    solution: Solution
    n: np.ndarray
    flag: np.ndarray
    """Over coefficients, as is `defined`."""
    defined: np.ndarray

    def reshaped(self, shape: tuple[int, ...]) -> "Fit":
        """With other leading axes."""
        lead, rank = self.n.reshape(shape).shape, self.n.ndim
        solution, rest = (
            [a.reshape(lead + a.shape[rank:]) for a in arrays]
            for arrays in (self.solution, self[1:])
        )
        return Fit(Solution(*solution), *rest)


def roots_of(products: np.ndarray, indefinite: bool) -> np.ndarray:
    """Upper triangular R with R'R = A, from the upper triangles of matrices A."""
    width = products.shape[-1]
    # The kernel reads a first row of shifts, and here there are none.
    state = np.zeros((products.size // width**2, width + 1, width))
    state[:, 1:], roots = products.reshape(-1, width, width), np.empty(products.shape)
    write_roots(roots.reshape(-1, width, width), state, np.arange(width), indefinite)
    return roots


def solve(roots: np.ndarray, model: ModelTerms, invert: bool = True) -> Solution:
    """Without `invert`, the inverse root is left empty."""
    lead, p = roots.shape[:-2], len(model.positions)
    count = math.prod(lead)
    out = [np.zeros((count, *shape)) for shape in ((p,), (p, p if invert else 0), (2,))]
    out.append(np.zeros((count, p), np.int8))
    flat = read_only(roots).reshape(count, *roots.shape[-2:])
    solve_roots(flat, read_only(model.positions), read_only(model.categorical), *out)
    coefficients, inverse_root, squares, status = (a.reshape(lead + a.shape[1:]) for a in out)
    return Solution(coefficients, inverse_root, squares[..., 0], squares[..., 1], status)


def judged(solution: Solution, n: np.ndarray) -> Fit:
    """Which coefficients the data determine. An empty cell is left for pooling to flag."""
    status, rank = solution.status, solution.rank
    infinite = np.isnan(solution.residual)
    few = (n > 0) & (n <= rank) & (rank < status.shape[-1])
    usable = ((n > 0) & ~infinite & ~few)[..., None]
    flag = flag_where(infinite, Flag.NOT_FINITE) | flag_where(few, Flag.TOO_FEW)
    flag = flag[..., None] | flag_where(usable & (status != 0), Flag.COLLINEAR)
    return Fit(solution, n, flag, usable & (status & (DROPPED | RECODED) == 0))


def usable_changes(
    full: Fit, coefficients: np.ndarray, flag: np.ndarray, defined: np.ndarray
) -> np.ndarray:
    """Of refits from the `full` fit, over (version, cell, replicate, coefficient).

    A change is NaN where only the refit is undefined or flagged, as it estimates something else.
    """
    usable = (defined | ~full.defined[:, :, None]) & (flag & ~full.flag[:, :, None] == 0)
    return np.where(usable, coefficients - full.solution.coefficients[:, :, None], np.nan)


def centres_of(root: np.ndarray) -> np.ndarray:
    """The weighted means of the matrix's columns, the constant's included."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(root[..., 0, :] / root[..., :1, 0], posinf=0, neginf=0)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...b->...a", matrices, vectors)
