"""Runs a job for each data set, part and implicate: now, or as a Dask graph for lazy data."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any, Literal, Protocol

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from mixarray.core.dims import IMPLICATE, NEST, UNIT, YEAR
from mixarray.core.errors import warn
from mixarray.core.seeds import Seed, random_stream, resolve_seed
from mixarray.execution.progress import progress
from mixarray.execution.threads import serial_blas, thread_count, thread_map
from mixarray.imputation.engine.donor_groups import PartRows
from mixarray.imputation.engine.job_results import InputRole, JobInputs, JobOutput, JobResult
from mixarray.imputation.engine.partitioning import GroupPartition
from mixarray.imputation.engine.shared_work import SharedWork
from mixarray.imputation.planning.source_data import SourceData

# On smaller tables the threads mostly wait for each other's turn in Python.
_VALUES_FOR_THREADS = 50_000


class ImplicateJob(Protocol):
    @property
    def progress_steps(self) -> int:
        """How often a call advances the progress bar."""

    def __call__(
        self,
        inputs: JobInputs,
        part: PartRows,
        shared: SharedWork,
        rng: np.random.Generator,
        advance: Callable[[], None],
    ) -> JobResult: ...


def job_seed(seed: Seed, call: Literal["impute", "synthesize"]) -> tuple[int, int]:
    """The seed of a call's streams, which differ between the two calls for the same `seed`."""
    if isinstance(seed, np.random.Generator):
        # A release must not be found by trying seeds, so it gets 128 bits.
        seed = int.from_bytes(seed.bytes(16), "little")
    return resolve_seed(seed), int(call == "synthesize")


@dataclass
class JobRunner:
    """The inputs lie over (their outer dims, unit[, year]). `size` is the units in the result."""

    job: ImplicateJob
    source: SourceData
    inputs: Mapping[InputRole, Mapping[str, xr.Variable]]
    outputs: Mapping[str, JobOutput]
    size: int
    m: int
    n: int | None
    seed: tuple[int, int]
    partition: GroupPartition | None

    def __post_init__(self) -> None:
        self.outer, self.years = self.source.outer, len(self.source.years)
        self.labels = [(role, name) for role, own in self.inputs.items() for name in own]
        self.variables = [self.inputs[role][name] for role, name in self.labels]
        self.data_sets = list(np.ndindex(*self.outer.values()))
        self.rows: list[slice | np.ndarray] = [slice(None)]
        self.borrowing = [(np.empty(0, int), PartRows(self.size))]
        self.reference: Sequence[np.ndarray] = ()
        if partition := self.partition:
            self.rows = [_as_slice(rows) for rows in partition.rows]
            self.borrowing = [partition.borrowed(number) for number in range(len(self.rows))]
            sample = [each.isel({UNIT: partition.reference}).data for each in self.variables]
            self.reference = dask.compute(*sample)
        self.keys = list(np.ndindex(len(self.data_sets), len(self.rows), self.m))

    def result(self, description: str) -> tuple[dict[str, xr.Variable], np.ndarray | None]:
        """The new variables and, unless they are lazy, the traces over (outer dims, chain, …)."""
        if any(variable.chunks is not None for variable in self.variables):
            return self._labelled(self._lazily()), None
        finished = self._now(description)
        for text in dict.fromkeys(text for done in finished for text in done.warnings):
            warn(text)
        arrays = {}
        for name, output in self.outputs.items():
            shape = (len(self.data_sets), self.m, *self._shape(output, self.size))
            arrays[name] = np.empty(shape, output.dtype)
            for (data_set, part, chain), done in zip(self.keys, finished, strict=True):
                arrays[name][data_set, chain][:, self.rows[part]] = done.arrays.pop(name)
        if finished[0].trace is None:
            return self._labelled(arrays), None
        shape = (*self.outer.values(), len(self.rows), self.m, *finished[0].trace.shape)
        traces = np.array([done.trace for done in finished]).reshape(shape)
        return self._labelled(arrays), traces.sum(len(self.outer))

    def _shape(self, output: JobOutput, size: int) -> tuple[int, ...]:
        per_nest = self.n if output.second_stage and self.n else 1
        return (per_nest, size, self.years) if output.yearly else (per_nest, size)

    def _index(self, variable: xr.Variable, data_set: int) -> tuple[int, ...]:
        places = zip(self.outer, self.data_sets[data_set], strict=True)
        return tuple(place for dim, place in places if dim in variable.dims)

    def _own(self, variables: Sequence[xr.Variable], data_set: int, part: int) -> list[Any]:
        """The NumPy or Dask arrays of a part's own units."""
        return [each.data[self._index(each, data_set)][self.rows[part]] for each in variables]

    def _borrowed(self, data_set: int, part: int) -> list[np.ndarray]:
        places, pairs = self.borrowing[part][0], zip(self.variables, self.reference, strict=False)
        return [array[self._index(variable, data_set)][places] for variable, array in pairs]

    def _task(self, key: tuple[int, ...]) -> Callable[..., JobResult]:
        """A job that waits only for its arrays. It holds no data, so it is cheap to send."""
        part = self.borrowing[key[1]][1]
        return functools.partial(_perform, self.job, self.labels, part, self.seed, key)

    def _now(self, description: str) -> list[JobResult]:
        def call(key: tuple[int, ...]) -> Callable[..., JobResult]:
            arrays = _joined(self._own(self.variables, *key[:2]), self._borrowed(*key[:2]))
            return functools.partial(self._task(key), arrays)

        new_work = functools.partial(SharedWork, self.seed)
        if dask.base.get_scheduler() is not None:
            tasks = {key[:2]: _delayed(new_work)(*key[:2]) for key in self.keys}
            return list(dask.compute(*(_delayed(call(key))(tasks[key[:2]]) for key in self.keys)))
        # Only the parts that are under way keep their shared work.
        shared = functools.lru_cache(thread_count())(new_work)
        steps = len(self.keys) * self.job.progress_steps
        with progress(description, steps) as advance, serial_blas():
            if self.size * len(self.variables) * max(self.years, 1) < _VALUES_FOR_THREADS:
                return [call(key)(shared(*key[:2]), advance) for key in self.keys]
            return thread_map(lambda key: call(key)(shared(*key[:2]), advance), self.keys)

    def _lazily(self) -> dict[str, da.Array]:
        variables = [
            each if each.chunks else each.copy(data=da.from_array(each.data, -1, name=False))
            for each in self.variables
        ]
        finished: dict[tuple[int, ...], Delayed] = {}
        for data_set, part in np.ndindex(len(self.data_sets), len(self.rows)):
            arrays = self._own(variables, data_set, part)
            own = [each.rechunk(-1).to_delayed(optimize_graph=False).item() for each in arrays]
            join = functools.partial(_joined, borrowed=self._borrowed(data_set, part))
            joined = _delayed(join)(own)
            shared = _delayed(functools.partial(SharedWork, self.seed, data_set, part))()
            for chain in range(self.m):
                call = functools.partial(_with_warnings, self._task((data_set, part, chain)))
                finished[data_set, part, chain] = _delayed(call)(joined, shared)
        return {name: self._assembled(name, finished) for name in self.outputs}

    def _assembled(self, name: str, finished: Mapping[tuple[int, ...], Delayed]) -> da.Array:
        output = self.outputs[name]

        def implicate(data_set: int, chain: int) -> da.Array:
            pieces = []
            for part, (_, roles) in enumerate(self.borrowing):
                shape = self._shape(output, roles.own)
                meta = np.empty((0,) * len(shape), output.dtype)
                array = dask.delayed(getitem)(finished[data_set, part, chain], name)
                pieces.append(da.from_delayed(array, shape, meta=meta))
            return da.concatenate(pieces, axis=1)

        data_sets = range(len(self.data_sets))
        array = da.stack([da.stack([implicate(i, j) for j in range(self.m)]) for i in data_sets])
        order = np.concatenate(self.partition.rows) if self.partition else np.empty(0)
        return array[:, :, :, np.argsort(order)] if np.any(np.diff(order) < 0) else array

    def _labelled(self, arrays: Mapping[str, np.ndarray | da.Array]) -> dict[str, xr.Variable]:
        """From (data set, chain, implicate in the nest, …) to the dims that each varies along."""
        variables = {}
        for name, array in arrays.items():
            output = self.outputs[name]
            dims = [*self.outer, IMPLICATE if self.n is None else NEST]
            dims += [IMPLICATE, UNIT] if output.second_stage else [UNIT]
            dims += [YEAR] if output.yearly else []
            array = array if output.second_stage else array[:, :, 0]
            variables[name] = xr.Variable(
                dims, array.reshape(*self.outer.values(), *array.shape[1:])
            )
        return variables


class _OpaqueCall:
    """A function that Dask neither looks into nor hashes."""

    __name__ = "implicate"

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)


def _delayed(function: Callable[..., object]) -> Delayed:
    return dask.delayed(_OpaqueCall(function), pure=False)


def _as_slice(rows: np.ndarray) -> slice | np.ndarray:
    return slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] < len(rows) else rows


def _joined(own: Sequence[np.ndarray], borrowed: Sequence[np.ndarray]) -> list[np.ndarray]:
    if not borrowed:
        return [np.asarray(each) for each in own]
    return [np.concatenate(pair) for pair in zip(own, borrowed, strict=True)]


def _with_warnings(
    task: Callable[..., JobResult], arrays: Sequence[np.ndarray], shared: SharedWork
) -> dict[str, np.ndarray]:
    done = task(arrays, shared)
    for text in done.warnings:
        warn(text)
    return done.arrays


def _perform(
    job: ImplicateJob,
    labels: Sequence[tuple[InputRole, str]],
    part: PartRows,
    seed: tuple[int, int],
    key: tuple[int, ...],
    arrays: Sequence[np.ndarray],
    shared: SharedWork,
    advance: Callable[[], None] = lambda: None,
) -> JobResult:
    inputs: dict[InputRole, dict[str, np.ndarray]] = defaultdict(dict)
    for (role, name), array in zip(labels, arrays, strict=True):
        inputs[role][name] = array
    with serial_blas():
        return job(inputs, part, shared, random_stream(seed, *key), advance)
