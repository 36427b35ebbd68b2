"""Run a NumPy step over blocks of cells: on threads in memory, or lazily on Dask."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.categories import exact_variable
from mixarray.core.flags import FLAG_DTYPE
from mixarray.execution.progress import progress
from mixarray.execution.threads import spans, thread_map

# A variable, and the dims that the step sees whole. One that the variable lacks has length 1.
Input = tuple[xr.Variable, Sequence[Hashable]]
Step = Callable[..., Mapping[str, np.ndarray]]
Outputs = Mapping[str, Mapping[Hashable, int]]

_BLOCK_VALUES = 400_000
_BLOCK_CELLS = 30_000
# Wide cells get larger blocks, up to this size, so that Python's share of the time stays small.
_WIDE_BLOCK_VALUES, _WIDE_BLOCK_CELLS = 2_500_000, 8_000
_CHUNK_VALUES = 32_000_000


def over_cells(step: Step, inputs: Mapping[str, Input], outputs: Outputs) -> dict[str, xr.Variable]:
    """Call `step(**blocks)`, each block shaped (cell, *its whole dims), for all cells.

    The cells are the crossing of all other dims. `outputs` gives the trailing dims of each array
    to keep from what the step returns; all are float64, except `flag`.
    """
    sizes = {
        dim: size
        for variable, whole in inputs.values()
        for dim, size in zip(variable.dims, variable.shape, strict=True)
        if dim not in whole
    }
    arrays = [_arranged(variable, [*sizes, *whole]) for variable, whole in inputs.values()]
    tails = {name: tuple(dims.values()) for name, dims in outputs.items()}
    run = partial(_in_memory, step, list(inputs), len(sizes), tails)
    lazy = not all(isinstance(array, np.ndarray) for array in arrays)
    results = _lazily(run, arrays, len(sizes), tails) if lazy else run(*arrays, shown=True)
    results = results if isinstance(results, tuple | list) else (results,)
    return {
        name: exact_variable((*sizes, *outputs[name]), result)
        for name, result in zip(outputs, results, strict=True)
    }


def _dtype(name: str) -> type[np.number]:
    return FLAG_DTYPE if name == "flag" else np.float64


def _arranged(variable: xr.Variable, dims: Sequence[Hashable]) -> Any:
    """Its NumPy or Dask array with an axis for each of `dims`, in that order."""
    data = variable.data
    if type(data) is not np.ndarray and variable.chunks is None:
        data = np.asarray(variable.values)
    own = variable.dims
    data = data.transpose([own.index(dim) for dim in dims if dim in own])
    return data[(*[slice(None) if dim in own else None for dim in dims], ...)]


def _blocks(shape: tuple[int, ...], most: int) -> Iterator[tuple[int | slice, ...]]:
    """Indices that cover `shape` in C order, with at most `most` cells each."""
    for axis in range(len(shape)):
        inner = math.prod(shape[axis + 1 :])
        if inner <= most:
            return product(*map(range, shape[:axis]), spans(shape[axis], most // inner))
    return iter([()])


def _in_memory(
    step: Step,
    names: list[str],
    depth: int,
    tails: dict[str, tuple[int, ...]],
    *arrays: np.ndarray,
    shown: bool = False,
) -> np.ndarray | tuple[np.ndarray, ...]:
    shape = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
    whole = [
        a if a.shape[:depth] == shape else np.broadcast_to(a, shape + a.shape[depth:])
        for a in arrays
    ]
    results = {name: np.empty(shape + tail, _dtype(name)) for name, tail in tails.items()}
    per_cell = sum(map(math.prod, [*(array.shape[depth:] for array in arrays), *tails.values()]))

    def run(index: tuple[int | slice, ...]) -> int:
        blocks = {}
        for name, array in zip(names, whole, strict=True):
            block, tail = array[(*index, ...)], array.shape[depth:]
            block.flags.writeable = False
            blocks[name] = block.reshape(math.prod(block.shape[: block.ndim - len(tail)]), *tail)
        with np.errstate(all="ignore"):
            values = step(**blocks)
        for name, result in results.items():
            target = result[(*index, ...)]
            target[...] = values[name].reshape(target.shape)
        return len(blocks[names[0]])

    cells, wide = math.prod(shape), min(_WIDE_BLOCK_CELLS, _WIDE_BLOCK_VALUES // max(per_cell, 1))
    most = min(_BLOCK_CELLS, max(1, wide, _BLOCK_VALUES // max(per_cell, 1)))
    if cells > most and shown:
        with progress("Combining implicates", cells) as advance:
            thread_map(lambda index: advance(run(index)), _blocks(shape, most))
    elif cells > most:
        for index in _blocks(shape, most):  # Dask already runs a task on each core.
            run(index)
    elif cells:
        run(())
    found = tuple(results.values())
    return found if len(found) > 1 else found[0]


def _lazily(
    run: Callable[..., Any], arrays: list[Any], depth: int, tails: dict[str, tuple[int, ...]]
) -> Any:
    import dask.array as da

    def gathered(array: Any) -> Any:
        array = da.asarray(array)
        chunks: dict[int, int | str] = dict.fromkeys(range(depth, array.ndim), -1)
        if math.prod(array.chunksize[:depth] + array.shape[depth:]) > _CHUNK_VALUES:
            chunks |= dict.fromkeys(range(depth), "auto")
        return array.rechunk(chunks)

    taken = [[f"in{i}_{axis}" for axis in range(depth, a.ndim)] for i, a in enumerate(arrays)]
    given = [{f"{name}_{axis}": size for axis, size in enumerate(tails[name])} for name in tails]
    signature = "->".join(
        ",".join(f"({','.join(dims)})" for dims in side) for side in (taken, given)
    )
    meta = tuple(np.empty((0,) * (depth + len(tails[name])), _dtype(name)) for name in tails)
    return da.apply_gufunc(
        run,
        signature,
        *map(gathered, arrays),
        output_sizes={dim: size for dims in given for dim, size in dims.items()},
        allow_rechunk=True,
        meta=meta if len(meta) > 1 else meta[0],
    )
