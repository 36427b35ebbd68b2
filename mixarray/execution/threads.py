"""Parallelism for data in memory: threads over blocks, around serial kernels."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

import dask

from mixarray.execution.job_limits import core_count

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_in_parallel_task = ContextVar("in_parallel_task", default=False)


@contextmanager
def one_thread() -> Iterator[None]:
    """Mark a task that runs beside others, such as Dask's, so that it starts no threads itself.

    It also serves as a decorator: `@one_thread()`.
    """
    token = _in_parallel_task.set(True)
    try:
        yield
    finally:
        _in_parallel_task.reset(token)


def thread_count() -> int:
    """Dask's `num_workers` setting, or the cores we may use; 1 inside a parallel task."""
    if _in_parallel_task.get():
        return 1
    return int(dask.config.get("num_workers", None) or core_count())


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` over `items` on all cores, with the results in the items' order."""
    items = list(items)
    if len(items) <= 1 or (threads := thread_count()) == 1:
        return list(map(function, items))
    # Each caller has a pool to itself, as the tasks in another's may be waiting for this call.
    idle = _idle_pools(threads, os.getpid())
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(threads, initializer=_in_parallel_task.set, initargs=(True,))
    tasks = [pool.submit(function, item) for item in items]
    try:
        return [task.result() for task in tasks]
    finally:
        # After an error, nothing may still be writing to the caller's arrays.
        wait([task for task in reversed(tasks) if not task.cancel()])
        idle.append(pool)


@functools.lru_cache(maxsize=1)
def _idle_pools(threads: int, process: int) -> list[ThreadPoolExecutor]:
    """Kept between calls, as short passes feel the start of a thread. A fork needs its own."""
    return []


@functools.lru_cache(maxsize=1)
def _blas_libraries(imported_modules: int) -> "ThreadpoolController":
    """The search takes milliseconds, so it is repeated only after imports, which may add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit is the whole process's, so the first user sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = _blas_libraries(len(sys.modules)).limit(limits=1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


def serial_blas() -> _BlasLimit:
    """Inside `with serial_blas():`, BLAS uses one thread.

    Its own threads would compete with ours, and would make the rounding depend on their number.
    """
    return _BLAS_LIMIT


def spans(size: int, most: int) -> list[slice]:
    """Cut `range(size)` into slices of nearly equal length, none longer than `most`."""
    count = max(1, -(-size // max(most, 1)))
    return [slice(size * part // count, size * (part + 1) // count) for part in range(count)]
