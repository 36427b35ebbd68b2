"""The Cholesky factor of a small matrix, and what is solved with it.

A factor is the upper triangular R with R'R = A, in the leading `size` rows and columns of a matrix
whose lower triangle is never read. A dropped column has a row of zeros, and its solutions are 0.
"""

import math

import numpy as np

from mixarray.kernels.compile import inline


@inline
def cholesky(matrix: np.ndarray, size: int, tolerance: float, indefinite: bool = False) -> int:
    """Factor the upper triangle in place, and give the rank.

    A column is dropped if the earlier ones leave no more than `tolerance` times its diagonal
    entry. Further columns of the matrix are carried along: b becomes the solution of R'z = b.
    With `indefinite` a negative pivot is kept, and A = R'SR with S the signs of R's diagonal.
    """
    rank, width = 0, np.uint64(matrix.shape[1])
    for a in range(size):
        floor = tolerance * abs(matrix[a, a])
        for k in range(a):
            factor = matrix[k, a] if matrix[k, k] > 0 else -matrix[k, a]
            if factor != 0:
                for b in range(np.uint64(a), width):
                    matrix[a, b] -= factor * matrix[k, b]
        pivot = abs(matrix[a, a]) if indefinite else matrix[a, a]
        kept = pivot > floor
        scale = 1 / math.sqrt(pivot) if kept else 0.0
        for b in range(np.uint64(a), width):
            matrix[a, b] *= scale
        rank += kept
    return rank


@inline
def solve_upper(root: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Replace z by the x of Rx = z. Standard normal z gives a draw from N(0, A⁻¹)."""
    for a in range(size - 1, -1, -1):
        value = vector[a]
        for b in range(a + 1, size):
            value -= root[a, b] * vector[b]
        vector[a] = value / root[a, a] if root[a, a] != 0 else 0.0


@inline
def invert_upper(root: np.ndarray, size: int, out: np.ndarray) -> None:
    """Write T = R⁻¹, for which TT' = A⁻¹, into the upper triangle of `out`."""
    for a in range(size - 1, -1, -1):
        scale = 1 / root[a, a] if root[a, a] != 0 else 0.0
        out[a, a] = scale
        for b in range(a + 1, size):
            out[a, b] = 0.0
        for k in range(a + 1, size):
            factor = root[a, k] * scale
            for b in range(np.uint64(k), np.uint64(size)):
                out[a, b] -= factor * out[k, b]
