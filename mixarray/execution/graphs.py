"""The Dask graph of a reduction: a step per chunk, a fixed tree of merges, and a finish."""

import itertools
import math
import socket
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from mixarray import __version__
from mixarray.core.errors import MixarrayError
from mixarray.execution.shuffle import Shuffle
from mixarray.execution.threads import one_thread

# A NumPy or a Dask array. The two share most of their methods, but no type says so.
Array: TypeAlias = Any
# The trailing shape and the dtype of each array that a reduction finishes.
Outputs = Mapping[str, tuple[tuple[int, ...], DTypeLike]]
State = TypeVar("State")
Value = TypeVar("Value")
_Key = tuple[str | int, ...]
_Tasks = dict[_Key, tuple[object, ...]]


_remembered: ContextVar[dict[str, np.ndarray] | None] = ContextVar("remembered", default=None)


@contextmanager
def sharing_passes() -> Iterator[None]:
    """Inside, `compute_once` remembers, so that calls on the same data find its levels once."""
    token = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(token)


def compute_once(*arrays: da.Array) -> list[np.ndarray]:
    """Compute small arrays together. The caller must not change them."""
    found = _remembered.get()
    found = {} if found is None else found
    if new := {array.name: array for array in arrays if array.name not in found}:
        found.update(zip(new, dask.compute(*new.values()), strict=True))
    return [found[array.name] for array in arrays]


class Opaque(Generic[Value]):
    """Keeps Dask from looking inside a value."""

    def __init__(self, value: Value) -> None:
        self._value, self._version = value, __version__

    @property
    def value(self) -> Value:
        """Code of another version might read the value otherwise, and give other numbers."""
        if self._version != __version__:
            raise MixarrayError(
                f"{socket.gethostname()} has mixarray {__version__}, and was sent work by "
                f"mixarray {self._version}. Install the same version for every worker."
            )
        return self._value


def shared(value: object) -> Delayed:
    """A value that enters a graph once, as an `Opaque`, however many tasks use it."""
    return dask.delayed(Opaque(value), name=f"shared-{uuid.uuid4().hex}", traverse=False)


def line_up(
    arrays: Sequence[Array], rank: int, given: Mapping[int, tuple[int, ...] | int] | None = None
) -> list[da.Array]:
    """Dask arrays with the same chunks along the first `rank` axes, and one chunk after them.

    `given` has the chunks of some axes. The others are cut wherever any of the arrays is.
    """
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    chunks: list[tuple[int, ...] | int] = []
    for axis in range(rank):
        edges = {edge for a in lazy if a.shape[axis] > 1 for edge in np.cumsum(a.chunks[axis])}
        cut = tuple(np.diff([0, *sorted(edges - {0})]).tolist())
        chunks.append((given or {}).get(axis, cut or -1))
    lined_up = []
    for array in arrays:
        own = [cut if size > 1 else -1 for cut, size in zip(chunks, array.shape, strict=False)]
        own += [-1] * (array.ndim - rank)
        if isinstance(array, da.Array):
            lined_up.append(array.rechunk(tuple(own)))
        else:
            lined_up.append(da.from_array(array, tuple(own), name=False))
    return lined_up


def for_each_chunk(function: Callable[..., Value], arrays: Sequence[da.Array]) -> list[Value]:
    """Compute a function of each chunk of some arrays of one axis, which are lined up."""
    pairs = [item for array in arrays for item in (array, "i")]
    meta, name = np.empty(0, object), f"each-{uuid.uuid4().hex}"
    boxes = da.blockwise(
        _call, "i", shared(function), None, *pairs, name=name, adjust_chunks={"i": 1}, meta=meta
    )
    return [box.value for box in boxes.compute()]


class ChunkFold(Protocol[State]):
    @property
    def fan_in(self) -> int: ...

    def step(self, *arrays: np.ndarray) -> State: ...

    def merged(self, *partials: State) -> State: ...


class MergeGraph(Generic[State]):
    """The merged partial result of each chunk of versions, as tasks. `arrays` are lined up."""

    def __init__(
        self,
        fold: ChunkFold[State],
        arrays: Sequence[da.Array],
        version_rank: int,
        rank: int,
        shuffle: Shuffle | None = None,
    ) -> None:
        self.token = uuid.uuid4().hex
        self.fold = shared(fold)
        self.fan_in = fold.fan_in
        pairs: list[object] = []
        trailing = itertools.count(rank)
        for array in arrays:
            pairs += [array, (*range(rank), *itertools.islice(trailing, array.ndim - rank))]
        self.steps = steps = da.blockwise(
            _step if shuffle is None else _as_list,
            tuple(range(rank)),
            *(self.fold, None, *pairs),
            name=f"step-{self.token}",
            concatenate=True,
            meta=np.empty((0,) * rank, object),
        )
        self.version_chunks = steps.chunks[:version_rank]
        self.chunk_observations = max(math.prod(steps.chunksize[version_rank:]), 1)
        observations = list(np.ndindex(steps.numblocks[version_rank:]))
        self.leaves: dict[tuple[int, ...], list[_Key]] = {
            version: [(steps.name, *version, *rest) for rest in observations]
            for version in np.ndindex(steps.numblocks[:version_rank])
        }
        self.shuffling: _Tasks = {}
        if shuffle is not None:
            for version, chunks in self.leaves.items():
                step = partial(
                    self._add, _step_if_any, self.fold.key, shuffle.axis, shuffle.keys[0]
                )
                self.leaves[version] = list(map(step, shuffle.tasks(chunks, self._add)))

    def _add(self, *task: object) -> _Key:
        key = (f"shuffle-{self.token}", len(self.shuffling))
        self.shuffling[key] = task
        return key

    def _tree(self, keys: list[_Key], tasks: _Tasks) -> _Key:
        """Add the tasks that merge `keys`, and give the key of the last."""
        while len(keys) > 1:
            groups = [keys[at : at + self.fan_in] for at in range(0, len(keys), self.fan_in)]
            keys = [(f"merge-{self.token}", len(tasks) + place) for place in range(len(groups))]
            for key, group in zip(keys, groups, strict=True):
                tasks[key] = (_merge, self.fold.key, *group)
        return keys[0]

    def _chain(self, keys: list[_Key], stride: int, tasks: _Tasks) -> _Key:
        """The same with one running total, where a tree would hold a large one at each level."""
        total = keys[0]
        for at in range(1, len(keys), stride):
            key = (f"merge-{self.token}", len(tasks))
            tasks[key] = (_merge, self.fold.key, total, *keys[at : at + stride])
            total = key
        return total

    def _graph(self, name: str, tasks: Mapping[Any, object], *others: Delayed) -> HighLevelGraph:
        needed: list[Any] = [self.steps, self.fold, *others]
        layer: dict[Any, object] = {**self.shuffling, **tasks}
        return HighLevelGraph.from_collections(name, layer, needed)

    def gather(self, versions: np.ndarray) -> list[tuple[np.ndarray, State]]:
        name = f"gather-{self.token}"
        tasks: _Tasks = {}
        for place, keys in enumerate(self.leaves.values()):
            root = self._tree(keys, tasks)
            tasks[name, place] = (_boxed, root)
        chunks, meta = ((1,) * len(self.leaves),), np.empty(0, object)
        boxes = da.Array(self._graph(name, tasks), name, chunks, meta=meta).compute()
        places = da.core.slices_from_chunks(self.version_chunks)
        return [(np.ravel(versions[at]), box.value) for at, box in zip(places, boxes, strict=True)]

    def finish(
        self,
        split: Callable[[State, slice], State],
        finish: Callable[[State, slice], Mapping[str, np.ndarray]],
        outputs: Outputs,
        cell_parts: Sequence[slice],
        complete: Callable[[State], State] | None = None,
    ) -> dict[str, da.Array]:
        """Each part of the cells is merged on its own, so no task holds the whole table.

        With `complete`, which takes the merged result of all cells, one task does.
        """
        name = f"finish-{self.token}"
        finished: list[_Key] = []
        splitter, finisher, completer = shared(split), shared((finish, outputs)), shared(complete)
        tasks: _Tasks = {}
        # Partial results wait until together they are about half as large as the table.
        stride = max(cell_parts[-1].stop // (2 * self.chunk_observations), 1)
        for version, leaves in self.leaves.items():
            shape = [chunks[at] for chunks, at in zip(self.version_chunks, version, strict=True)]
            if is_whole := len(cell_parts) == 1 or complete is not None:
                root = self._tree(leaves, tasks)
            if complete is not None:
                tasks[f"complete-{self.token}", *version] = (_complete, completer.key, root)
                root = (f"complete-{self.token}", *version)
            for place, part in enumerate(cell_parts):
                if not is_whole:
                    keys = [(f"split-{self.token}", *leaf[1:], place) for leaf in leaves]
                    for key, leaf in zip(keys, leaves, strict=True):
                        tasks[key] = (_split, splitter.key, leaf, part.start, part.stop)
                    root = self._chain(keys, stride, tasks)
                finished.append((name, *version, place))
                tasks[finished[-1]] = (_finish, finisher.key, root, part.start, part.stop, shape)
        graph = self._graph(name, tasks, splitter, finisher, completer)
        cell_chunks = tuple(part.stop - part.start for part in cell_parts)
        results = {}
        for output, (trailing, dtype) in outputs.items():
            own, zeros = f"{output}-{self.token}", (0,) * len(trailing)
            picks: dict[Any, object] = {
                (own, *key[1:], *zeros): (_pick, key, output) for key in finished
            }
            chunks = (*self.version_chunks, cell_chunks, *((size,) for size in trailing))
            picked = HighLevelGraph(
                {**graph.layers, own: picks}, {**graph.dependencies, own: {name}}
            )
            results[output] = da.Array(
                picked, own, chunks, meta=np.empty((0,) * len(chunks), dtype)
            )
        return results


def _step(fold: Opaque[ChunkFold[State]], *arrays: np.ndarray) -> State:
    with one_thread():
        return fold.value.step(*arrays)


def _call(function: Opaque[Callable[..., object]], *arrays: np.ndarray) -> np.ndarray:
    with one_thread():
        return _boxed(function.value(*map(np.asarray, arrays)))


def _as_list(fold: Opaque[ChunkFold[State]], *arrays: np.ndarray) -> list[np.ndarray]:
    return list(map(np.asarray, arrays))


def _step_if_any(
    fold: Opaque[ChunkFold[State]], axis: int, key: int, arrays: Sequence[np.ndarray]
) -> State | None:
    """A shuffle can leave a chunk with no rows."""
    return _step(fold, *arrays) if arrays[key].shape[axis] else None


def _merge(fold: Opaque[ChunkFold[State]], *partials: State | None) -> State | None:
    found = [each for each in partials if each is not None]
    return fold.value.merged(*found) if found else None


def _split(
    split: Opaque[Callable[[State, slice], State]], state: State | None, start: int, stop: int
) -> State | None:
    return None if state is None else split.value(state, slice(start, stop))


def _complete(complete: Opaque[Callable[[State], State]], state: State) -> State:
    with one_thread():
        return complete.value(state)


def _boxed(state: object) -> np.ndarray:
    return np.array([Opaque(state)], object)


def _finish(
    finisher: Opaque[tuple[Callable[[State, slice], Mapping[str, np.ndarray]], Outputs]],
    state: State,
    start: int,
    stop: int,
    versions: list[int],
) -> dict[str, np.ndarray]:
    finish, outputs = finisher.value
    with one_thread():
        finished = finish(state, slice(start, stop))
    return {
        name: np.array(finished[name], dtype).reshape(*versions, stop - start, *trailing)
        for name, (trailing, dtype) in outputs.items()
    }


def _pick(finished: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    return finished[name]
