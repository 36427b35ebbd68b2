"""All the code that can touch memory outside an array: LLVM intrinsics and raw addresses.

The intrinsics treat several float64 lanes as one value, for loops that the compiler will not
vectorize by itself. LLVM splits a vector into whatever registers there are, so it runs anywhere.
Their code is in `intrinsics.py`, and kernels import them from here, which needs no Numba.

Preconditions, which the caller must meet:

- `load` and `store` take a contiguous float64 array, and `transposed` a float32 or float64 one.
  An index counts elements from the array's start, and all the lanes from there lie inside it.
  With `NUMBA_BOUNDSCHECK=1` a breach of that raises IndexError. Otherwise nothing is checked.
- `value_at` and `vector_at` take an address inside a float64 array, as `column_addresses` gives.
  The caller holds that array until the kernel returns. This is never checked.
- `prefetch` and `prefetch_at` take any index or address, as they read nothing.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mixarray.kernels.compile import Intrinsic, inline

# A value that exists only inside compiled code.
Vector: TypeAlias = Any
# One flat array, and where each version's observations start in it.
FlatRows = tuple[np.ndarray, np.ndarray]

add: Any = Intrinsic("add")
lane_sum: Any = Intrinsic("lane_sum")
load: Any = Intrinsic("load")
multiply: Any = Intrinsic("multiply")
multiply_add: Any = Intrinsic("multiply_add")
pack: Any = Intrinsic("pack")
prefetch: Any = Intrinsic("prefetch")
prefetch_at: Any = Intrinsic("prefetch_at")
rotated: Any = Intrinsic("rotated")
splat: Any = Intrinsic("splat")
store: Any = Intrinsic("store")
subtract: Any = Intrinsic("subtract")
transposed: Any = Intrinsic("transposed")
value_at: Any = Intrinsic("value_at")
vector_at: Any = Intrinsic("vector_at")


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that a row of eight never straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size].reshape(shape)


def column_addresses(matrices: Sequence[np.ndarray], width: int) -> tuple[np.ndarray, int]:
    """Where the columns of some float64 matrices lie, which the caller keeps alive.

    It gives each column's address and the step in bytes down it, with the last repeated up to a
    multiple of `width`; and how many columns, in whole multiples, are adjacent from the first.
    """
    rows = []
    for matrix in matrices:
        first, (step, across) = matrix.ctypes.data, matrix.strides
        rows += [(first + column * across, step) for column in range(matrix.shape[1])]
    places = np.array(rows + rows[-1:] * (-len(rows) % width), np.int64)
    adjacent = (np.diff(places[: len(rows), 0]) == 8).all()
    return places, len(rows) - len(rows) % width if adjacent else 0


def start_addresses(flat: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Where `flat[starts]` lie. The caller keeps the array alive, and reads only within it."""
    return flat.ctypes.data + flat.itemsize * starts


@inline
def address_of(array: np.ndarray) -> np.int64:
    return np.int64(array.ctypes.data)


def object_addresses(objects: np.ndarray) -> np.ndarray:
    """The identities of a contiguous array's objects, which are compared and never followed."""
    return np.frombuffer(memoryview(objects.data), np.uintp)
