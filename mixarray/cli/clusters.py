"""The options that say where the work runs, and the progress shown while Dask computes."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from mixarray.cli.options import option
from mixarray.cli.reading import ReadOptions
from mixarray.core.errors import MixarrayError

_POLL_SECONDS = 0.25
_LEAST_WORKER_BYTES = 2**28


@dataclass
class ClusterOptions:
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Start this many workers: here, or through --scheduler's queue.",
            min=1,
            rich_help_panel="Cluster",
        ),
    ] = None
    memory_limit: Annotated[
        str | None, option("Cluster", "SIZE", "The memory of each of those workers, such as 2GB.")
    ] = None
    scheduler: Annotated[
        str | None,
        option(
            "Cluster", "NAME|ADDRESS", "slurm, pbs, lsf or sge, or the address of a Dask scheduler."
        ),
    ] = None

    @property
    def is_distributed(self) -> bool:
        return any(each is not None for each in (self.workers, self.memory_limit, self.scheduler))

    @contextmanager
    def running(self, reading: ReadOptions | None = None) -> Iterator[None]:
        """Inside, Dask computes where the options say, with progress on a terminal.

        On a cluster, `reading` is made to give chunks, which the workers can share out.
        """
        import dask

        from mixarray.execution.threads import serial_blas, thread_count

        with ExitStack() as stack:
            # The cores are already busy with one block each.
            stack.enter_context(serial_blas())
            stack.enter_context(dask.config.set(num_workers=thread_count()))
            client = None
            if self.is_distributed:
                from mixarray.execution.dask_clients import connected

                if reading and reading.chunks is None:
                    reading.chunks = "auto"
                tell = functools.partial(print, file=sys.stderr, flush=True)
                client = stack.enter_context(
                    connected(self.scheduler, self.workers, self._worker_bytes(), tell)
                )
            if sys.stderr.isatty():
                stack.enter_context(_cluster_progress(client) if client else _local_progress())
            yield

    def _worker_bytes(self) -> int | None:
        from dask.utils import parse_bytes

        if self.memory_limit is None:
            return None
        with suppress(ValueError):
            if (size := int(parse_bytes(self.memory_limit))) >= _LEAST_WORKER_BYTES:
                return size
        raise MixarrayError(
            f"--memory-limit cannot be {self.memory_limit!r}. Give a size of 300MB or more, "
            "such as 2GB."
        )


def _local_progress() -> Any:
    from dask.callbacks import Callback

    from mixarray.execution.progress import progress

    stack, bar = ExitStack(), []

    def start(graph: Any, state: Any) -> None:
        tasks = sum(len(state[name]) for name in ("ready", "waiting", "running"))
        bar.append(stack.enter_context(progress("Computing", tasks)))

    def finish(*_: Any) -> None:
        bar.clear()
        stack.close()

    def advance(*_: Any) -> None:
        for each in bar[:1]:
            each()

    return Callback(start_state=start, posttask=advance, finish=finish)


def _task_counts(dask_scheduler: Any) -> tuple[int, int]:
    """The tasks still to run, and all those of the computations under way."""
    groups = [group.states for group in dask_scheduler.task_groups.values()]
    pending = ("waiting", "queued", "processing", "no-worker")
    return sum(g[state] for g in groups for state in pending), sum(sum(g.values()) for g in groups)


@contextmanager
def _cluster_progress(client: Any) -> Iterator[None]:
    from mixarray.execution.progress import progress

    done = threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_SECONDS):
            left, total = client.run_on_scheduler(_task_counts)
            if not left:
                continue
            with progress("Computing", 1.0) as advance:
                shown = 0.0
                while left and not done.wait(_POLL_SECONDS):
                    advance(1 - left / total - shown)
                    shown = 1 - left / total
                    left, total = client.run_on_scheduler(_task_counts)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join(2)
