"""The tuned path for a statistic of up to two columns, such as a ratio or a correlation.

A row is made of vectors of four or eight lanes: the two shifts; then the sums of t, which is
[1, w, w·a, w·b, w·a², w·ab, w·b², 0] for the shifted columns a and b, as far as the lanes go; then
the sums of t × each of its lanes from the second on, as far as the row goes.
"""

import numpy as np

from mixarray.kernels.compile import kernel
from mixarray.kernels.unsafe import add, load, multiply_add, pack, splat, store


@kernel
def add_two_columns(
    rows: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    is_square: bool,
    w: np.ndarray,
    code: np.ndarray,
    lanes: tuple[float, ...],
) -> None:
    """Add one version to rows over (group, vector, lane).

    With `is_square`, b is a² and `y` is `x`. `lanes` is four or eight zeros, which makes their
    number known to the compiler.
    """
    zeros, width, vectors, terms = pack(lanes), len(lanes), rows.shape[1], np.empty(8)
    flat = rows.reshape(-1)
    for i in range(np.uint64(len(code))):
        a, b, weight = np.float64(x[i]), np.float64(y[i]), w[i]
        if code[i] < 0 or weight == 0 or a != a or b != b:
            continue
        at = vectors * width * np.int64(code[i])
        if flat[np.uint64(at + width)] == 0:
            flat[np.uint64(at)], flat[np.uint64(at + 1)] = a, b
        a -= flat[np.uint64(at)]
        b = a * a if is_square else b - flat[np.uint64(at + 1)]
        wa, wb = weight * a, weight * b
        store(terms, 0, pack((1.0, weight, wa, wb, wa * a, wa * b, wb * b, 0.0)))
        t, at = load(terms, 0, zeros), at + width
        store(flat, at, add(t, load(flat, at, t)))
        if vectors > 2:
            for lane in range(1, min(width, 7)):
                by, to = splat(terms[lane], t), at + width * lane
                store(flat, to, multiply_add(t, by, load(flat, to, t)))
