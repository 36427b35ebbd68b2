"""Runs a reduction over observations block by block, in memory or on Dask chunks.

A *version* of the data is one implicate of one batch member. Versions never mix, and partial
results merge in a fixed order, so a sum does not depend on which task finished first.
"""

import itertools
import math
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import ArrayLike, DTypeLike

from mixarray.execution import graphs
from mixarray.execution.graphs import Array, Outputs
from mixarray.execution.progress import progress
from mixarray.execution.row_groups import WholeGroups, between_runs
from mixarray.execution.shuffle import Shuffle
from mixarray.execution.threads import one_thread, spans, thread_map

BLOCK_VALUES = 2**22
_CACHED_BYTES = 2**21
_TASKS = 16
_VERSIONS_AT_ONCE = 10

# One flat array, and where each version's observations start in it.
Rows = tuple[np.ndarray, np.ndarray]
State = TypeVar("State")
Result = TypeVar("Result")


def internal_name(role: str) -> str:
    """The name of a variable or dim of our own that travels with a user's."""
    return f"mixarray: {role}"


_VERSIONS = internal_name("versions")


def over_dims(variable: xr.Variable, dims: Sequence[Hashable]) -> Array:
    """The variable's array over `dims`, of length 1 along those it lacks, and then its others."""
    order = [dim for dim in dims if dim in variable.dims]
    order += [dim for dim in variable.dims if dim not in order]
    data = variable.data if tuple(order) == variable.dims else variable.transpose(*order).data
    return data[(*(slice(None) if dim in variable.dims else None for dim in dims), ...)]


class Block:
    """NumPy arrays over (version dims, observation dims), of length 1 where they do not vary."""

    def __init__(
        self, arrays: Mapping[str, np.ndarray], version_rank: int, dims: tuple[str, ...]
    ) -> None:
        self.arrays = arrays
        self.dims = dims
        self.shape = np.broadcast_shapes(*{each.shape[: len(dims)] for each in arrays.values()})
        self.version_shape = self.shape[:version_rank]
        self.observations = self.shape[version_rank:]
        self.size = math.prod(self.observations)
        self.versions = arrays[_VERSIONS].ravel()

    def part(self, index: tuple[slice | np.ndarray, ...]) -> "Block":
        cuts = {
            shape: tuple(s if n != 1 else slice(None) for s, n in zip(index, shape, strict=False))
            for shape in {array.shape for array in self.arrays.values()}
        }
        arrays = {name: array[cuts[array.shape]] for name, array in self.arrays.items()}
        return Block(arrays, len(self.version_shape), self.dims)

    def full_rank(self, array: ArrayLike) -> np.ndarray:
        array = np.asarray(array)
        return array.reshape((1,) * (len(self.dims) - array.ndim) + array.shape)

    def varies_by_version(self, array: ArrayLike) -> bool:
        return math.prod(self.full_rank(array).shape[: len(self.version_shape)]) > 1

    def by_version(self, name: str) -> np.ndarray:
        """A variable that lacks the observation dims, over (version, its own dims)."""
        array = self.arrays[name]
        own = array.shape[len(self.dims) :]
        array = array.reshape(array.shape[: len(self.version_shape)] + own)
        return np.broadcast_to(array, self.version_shape + own).reshape(len(self.versions), *own)

    def by_observation(self, array: ArrayLike) -> np.ndarray:
        """Over (version dims, observation), of length 1 along version dims that it lacks."""
        array = self.full_rank(array)
        lead = array.shape[: len(self.version_shape)]
        return np.broadcast_to(array, lead + self.observations).reshape(*lead, self.size)

    def rows(self, values: ArrayLike, dtype: DTypeLike) -> Rows:
        """The array as kernels take it. Versions that share values share memory, and few copy."""
        array, rank = self.full_rank(values), len(self.version_shape)
        array = np.broadcast_to(array, array.shape[:rank] + self.observations)
        in_place = (
            array.size > 0
            and array.dtype == dtype
            and array.flags.aligned
            and array[(0,) * rank + (...,)].flags.c_contiguous
            and all(step >= 0 and step % array.itemsize == 0 for step in array.strides[:rank])
        )
        if not in_place:
            array = np.array(array, dtype, order="C")
        starts = np.zeros(self.version_shape, np.int64)
        for axis, (count, step) in enumerate(zip(array.shape[:rank], array.strides, strict=False)):
            offsets = np.arange(count) * (step // array.itemsize)
            starts += offsets.reshape((-1,) + (1,) * (rank - axis - 1))
        # The view runs from the array's first element to its last, so it stays inside its buffer.
        length = int(starts.max()) + self.size if array.size else 0
        flat = np.lib.stride_tricks.as_strided(array, (length,), (array.itemsize,), writeable=False)
        return flat, starts.ravel()


def parts_of(block: Block, most_rows: int) -> Iterator[Block]:
    rank, length = len(block.version_shape), block.observations[0]
    for cut in spans(length, most_rows * length // max(block.size, 1)):
        yield block.part((slice(None),) * rank + (cut,))


class Fold(Protocol[State]):
    """A per-block step and a merge. It travels to workers, so it must not hold the data."""

    @property
    def state_bytes(self) -> int:
        """The size of one version's partial result."""

    @property
    def block_values(self) -> int:
        """About how many versions × observations a step should be given."""

    def step(self, block: Block, /) -> State: ...

    def merge(self, partials: Sequence[State], /) -> State:
        """Join the partial results of the same versions, without changing them."""


class Reduction(Fold[State], Protocol):
    """A fold whose merged result is finished into arrays over (version, cell, ...)."""

    @property
    def outputs(self) -> Outputs: ...

    def split(self, state: State, cells: slice, /) -> State:
        """A copy of what `finish` needs for these cells, which merges like any partial result."""

    def finish(self, state: State, cells: slice, /) -> Mapping[str, np.ndarray]: ...


# Sums one whole version in memory, and gives the partial result of any range of cells.
VersionStep = Callable[[int], Callable[[slice], State]]


@dataclass(frozen=True)
class _BlockRunner(Generic[State]):
    """Turns arrays into a Block, and folds it in pieces small enough to stay in the cache."""

    fold: Fold[State]
    names: tuple[str, ...]
    version_rank: int
    dims: tuple[str, ...]
    cut_dim: str
    group_names: tuple[str, ...] = ()

    def block(self, arrays: Sequence[Array]) -> Block:
        return _named_block(self.names, self.version_rank, self.dims, arrays)

    def cuts(self, block: Block) -> list[slice]:
        # A piece must outweigh its partial result, or merging would be most of the work.
        # The cuts ignore the number of versions, so identical versions have identical sums.
        most = max(self.fold.block_values // _VERSIONS_AT_ONCE, self.fold.state_bytes // 2)
        length = block.shape[self.dims.index(self.cut_dim)]
        count = -(-length // max(most * length // max(block.size, 1), 1))
        # A few pieces keep all cores busy to the end only if their number is a power of two.
        count = 1 << (count - 1).bit_length() if 2 < count < _TASKS else count
        cuts = spans(length, -(-length // max(count, 1)))
        if not self.group_names:
            return cuts
        keys = [block.arrays[name].reshape(-1) for name in self.group_names]
        return between_runs(cuts, keys)

    def run(
        self, block: Block, cuts: Sequence[slice], advance: Callable[[int], None] | None = None
    ) -> State:
        pending: list[State] = []
        axis = self.dims.index(self.cut_dim)
        for cut in cuts:
            is_whole = cut.stop - cut.start == block.shape[axis]
            piece = block if is_whole else block.part((slice(None),) * axis + (cut,))
            pending.append(self.fold.step(piece))
            if len(pending) == self.fan_in:
                pending = [self.fold.merge(pending)]
            if advance:
                advance(piece.size * len(piece.versions))
        return self.merged(*pending)

    @property
    def fan_in(self) -> int:
        """How many partial results wait to be merged."""
        return 8 if self.fold.state_bytes < _CACHED_BYTES // 8 else 2

    def merged(self, *partials: State) -> State:
        return partials[0] if len(partials) == 1 else self.fold.merge(partials)

    def step(self, *arrays: np.ndarray) -> State:
        block = self.block(arrays)
        return self.run(block, self.cuts(block))


def _named_block(
    names: Sequence[str], version_rank: int, dims: tuple[str, ...], arrays: Sequence[Array]
) -> Block:
    return Block(dict(zip(names, map(np.asarray, arrays), strict=True)), version_rank, dims)


def _mapped(
    function: Callable[[Block], np.ndarray],
    named: Callable[[Sequence[Array]], Block],
    *arrays: Array,
) -> np.ndarray:
    block = named(arrays)
    return np.broadcast_to(function(block), block.shape)


@one_thread()
def _called(
    function: Callable[[Block], Result], named: Callable[[Sequence[Array]], Block], *arrays: Array
) -> Result:
    return function(named(arrays))


class Blocks:
    """Variables lined up over version dims and observation dims.

    Any other dim of a variable is handed to the step whole, as trailing axes. `whole` names
    observation dims that must not be cut, and `groups` rows that must not be parted.
    """

    def __init__(
        self,
        variables: Mapping[str, xr.Variable],
        versions: Mapping[str, int],
        observations: Mapping[str, int],
        whole: Sequence[str] = (),
        groups: WholeGroups | None = None,
    ) -> None:
        self.version_dims = tuple(versions)
        self.version_shape = tuple(versions.values())
        self.version_count = math.prod(self.version_shape)
        # Observations keep the order of the largest variable, which then needs no transposing.
        largest = max(variables.values(), key=lambda v: v.size, default=xr.Variable((), 0))
        order = [str(dim) for dim in largest.dims if dim in observations]
        if groups is not None:
            order, whole = [groups.dim], [dim for dim in observations if dim != groups.dim]
        self._groups = groups
        self._dims = (*versions, *order, *(dim for dim in observations if dim not in order))
        self._whole = tuple(whole)
        self._cut_dim = max(set(observations) - set(whole), key=lambda d: (observations[d], d))
        self._numbers = np.arange(self.version_count).reshape(self.version_shape)
        variables = {**variables, _VERSIONS: xr.Variable(self.version_dims, self._numbers)}
        for dim, size in observations.items():
            if not any(dim in variable.dims for variable in variables.values()):
                variables[internal_name(dim)] = xr.Variable(dim, np.broadcast_to(False, size))
        self._names = tuple(variables)
        self._arrays = [over_dims(variable, self._dims) for variable in variables.values()]
        self.lazy = any(isinstance(array, da.Array) for array in self._arrays)

    def gather(self, fold: Fold[State], description: str) -> list[tuple[np.ndarray, State]]:
        """Compute now: for each group of versions, their flat positions and their merged result."""
        if self.lazy:
            return self._graph(fold).gather(self._numbers)
        everything = self._runner(fold).block(self._arrays)
        return self._in_memory(everything, fold, description, lambda at, state: (at, state))

    def reduce(
        self,
        reduction: Reduction[State],
        cell_parts: Sequence[slice],
        description: str,
        by_version: Callable[[Block], VersionStep[State] | None] | None = None,
        complete: Callable[[State], State] | None = None,
    ) -> dict[str, Array]:
        """The finished arrays over (version dims, cell, ...): Dask arrays if any variable is.

        Data in memory are first offered whole to `by_version`, which may decline with None.
        Otherwise `complete` is applied to the merged result, before any part of it is finished.
        """
        if self.lazy:
            steps = reduction.split, reduction.finish
            return self._graph(reduction).finish(*steps, reduction.outputs, cell_parts, complete)
        cells = cell_parts[-1].stop
        results = {
            name: np.empty((self.version_count, cells, *shape), dtype)
            for name, (shape, dtype) in reduction.outputs.items()
        }

        def finish_part(versions: np.ndarray, state: State, part: slice) -> None:
            for name, values in reduction.finish(state, part).items():
                results[name][versions[0] : versions[-1] + 1, part] = values

        def parts(versions: int) -> list[slice]:
            row_bytes = versions * reduction.state_bytes // max(cells, 1)
            return spans(cells, max(_CACHED_BYTES // max(row_bytes, 1), 16))

        def finish(versions: np.ndarray, state: State) -> None:
            state = complete(state) if complete else state
            thread_map(partial(finish_part, versions, state), parts(len(versions)))

        def whole_version(step: VersionStep[State], version: int) -> None:
            state_of = step(version)
            for part in parts(1):
                finish_part(np.array([version]), state_of(part), part)

        everything = self._runner(reduction).block(self._arrays)
        if by_version and (step := by_version(everything)):
            thread_map(partial(whole_version, step), range(self.version_count))
        else:
            self._in_memory(everything, reduction, description, finish)
        return {name: a.reshape(self.version_shape + a.shape[1:]) for name, a in results.items()}

    def whole(self) -> Block:
        """All the data as one block, if they are in memory."""
        return _named_block(self._names, len(self.version_dims), self._dims, self._arrays)

    def map(self, function: Callable[[Block], np.ndarray], dtype: DTypeLike) -> xr.Variable:
        """A value for each observation of each version, which is lazy if the data are."""
        named = partial(_named_block, self._names, len(self.version_dims), self._dims)
        step = partial(_mapped, function, named)
        if not self.lazy:
            return xr.Variable(self._dims, step(*self._arrays))
        return xr.Variable(self._dims, self._over_chunks(step, dtype))

    def each_chunk(self, function: Callable[[Block], object]) -> list[Delayed]:
        """A lazy result for each chunk, in the order of the chunks of `map`."""
        named = partial(_named_block, self._names, len(self.version_dims), self._dims)
        return list(self._over_chunks(partial(_called, function, named), object).to_delayed().flat)

    def _over_chunks(self, step: Callable[..., object], dtype: DTypeLike) -> da.Array:
        rank, pairs = len(self._dims), []
        trailing = itertools.count(rank)
        for array in graphs.line_up(self._arrays, rank):
            pairs += [array, (*range(rank), *itertools.islice(trailing, array.ndim - rank))]
        name, meta = f"map-{uuid.uuid4().hex}", np.empty((0,) * rank, dtype)
        return da.blockwise(
            step, tuple(range(rank)), *pairs, name=name, concatenate=True, meta=meta
        )

    def _runner(self, fold: Fold[State]) -> _BlockRunner[State]:
        assert self.lazy or self._groups is None or self._groups.adjacent
        rank, keys = len(self.version_dims), self._groups.names if self._groups else ()
        return _BlockRunner(fold, self._names, rank, self._dims, self._cut_dim, keys)

    def _graph(self, fold: Fold[State]) -> graphs.MergeGraph[State]:
        rank, groups, shuffle = len(self.version_dims), self._groups, None
        chunks: dict[int, tuple[int, ...] | int] = {self._dims.index(d): -1 for d in self._whole}
        if groups is not None:
            keys = tuple(map(self._names.index, groups.names))
            if groups.adjacent:
                ends = [*groups.chunk_starts, self._arrays[keys[0]].shape[rank]]
                chunks[rank] = tuple(np.diff(ends).tolist())
            else:
                moved = tuple(k for k, array in enumerate(self._arrays) if array.shape[rank] > 1)
                shuffle = Shuffle(rank, moved, keys)
        arrays = graphs.line_up(self._arrays, len(self._dims), chunks)
        return graphs.MergeGraph(self._runner(fold), arrays, rank, len(self._dims), shuffle)

    def _version_groups(self, fold: Fold[State], observations: int) -> Iterator[tuple[slice, ...]]:
        """Runs of versions: ten for the widest kernel, fewer if their state is large."""
        values = min(fold.block_values, BLOCK_VALUES // 4)
        room = max(_VERSIONS_AT_ONCE, values // max(observations, 1))
        if fold.block_values > BLOCK_VALUES:
            room = BLOCK_VALUES // 16 // max(observations, 1)
        room = min(room, 8 * _CACHED_BYTES // max(fold.state_bytes, 1))
        cuts = []
        for size in reversed(self.version_shape):
            cuts.append(spans(size, room))
            room //= size
        return itertools.product(*reversed(cuts))

    def _in_memory(
        self,
        everything: Block,
        fold: Fold[State],
        description: str,
        finish: Callable[[np.ndarray, State], Result],
    ) -> list[Result]:
        runner = self._runner(fold)
        indexes, cuts = list(self._version_groups(fold, everything.size)), runner.cuts(everything)
        if len(indexes) == len(cuts) == 1:
            return [finish(everything.versions, fold.step(everything))]
        groups = list(map(everything.part, indexes))
        with progress(description, everything.size * self.version_count) as advance:
            run = partial(runner.run, advance=advance)

            def run_group(group: Block) -> Result:
                tasks = spans(len(cuts), -(-len(cuts) * len(groups) // _TASKS))
                partials = thread_map(partial(run, group), [cuts[task] for task in tasks])
                return finish(group.versions, runner.merged(*partials))

            # Threads go over the groups or over each group's pieces, whichever are more.
            if len(groups) >= len(cuts):
                return thread_map(run_group, groups)
            return list(map(run_group, groups))
