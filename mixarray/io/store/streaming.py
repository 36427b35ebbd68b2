"""Filling a file block by block. All Dask arrays are computed together, once.

Workers on a cluster write Zarr themselves. For netCDF, or a store that they cannot reach, they send
their blocks to this process, and wait while it is behind.
"""

import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from mixarray.core.flags import count_flags
from mixarray.execution.progress import progress
from mixarray.io.store.disk_chunks import leading_chunks, slabs
from mixarray.io.store.stored_arrays import EncodedVariable, SharedWriter, StoredGroup, Writer

if TYPE_CHECKING:
    from distributed import Client

_PIECE_ITEMS = 1 << 21
_PIECES_IN_FLIGHT = 4
_POLL_SECONDS = 0.01
_SECONDS_TO_CANCEL = 2

# The number of the variable, where the piece starts, and the piece of each of its arrays.
Deliver = Callable[[int, tuple[int, ...], list[np.ndarray]], None]


def write_arrays(groups: list[StoredGroup], writer: Writer, description: str) -> Counter[int]:
    """Write all values, and return the counts of lazy flags, which are known only now."""
    sources = [(group.path, source) for group in groups for source in group.sources]
    with progress(description, sum(source.values.size for _, source in sources)) as advance:

        def deliver(number: int, start: tuple[int, ...], pieces: list[np.ndarray]) -> None:
            path, source = sources[number]
            for array, piece in zip(source.arrays, pieces, strict=True):
                writer.write(path, array.name, start, piece)
            advance(np.prod(pieces[0].shape[: len(start)]))

        lazy = {}
        for number, (_, source) in enumerate(sources):
            if not source.values.size:
                continue
            if isinstance(source.values, np.ndarray):
                whole = replace(source, is_flag=False)
                _BlockWriter(deliver, number, whole)(source.values, (0,) * source.values.ndim)
            else:
                lazy[number] = (
                    _in_whole_chunks(source) if isinstance(writer, SharedWriter) else source
                )
        if not lazy:
            return Counter()
        import dask

        from mixarray.execution.dask_clients import active_client

        if client := active_client():
            queue = _PieceQueue(client)
            tasks = [
                _task(number, source, _from_worker(writer, *sources[number], queue.sender()))
                for number, source in lazy.items()
            ]
            counts = _write_from_cluster(client, tasks, queue, deliver)
        else:
            # Child processes could not reach the open file.
            forked = getattr(dask.base.get_scheduler(), "__module__", "") == "dask.multiprocessing"
            tasks = [_task(number, source, deliver) for number, source in lazy.items()]
            counts = list(dask.compute(*tasks, scheduler="threads" if forked else None))
    return sum((each for blocks in counts for each in np.ravel(blocks) if each), Counter())


def _in_whole_chunks(source: EncodedVariable) -> EncodedVariable:
    """Two tasks that shared a disk chunk would each write it, and one's part would be lost."""
    values, chunks = source.values, []
    for sizes, step in zip(values.chunks, source.arrays[0].chunks, strict=False):
        *inner, end = accumulate(sizes)
        edges = sorted({0, end, *(edge - edge % step for edge in inner)})
        chunks.append(tuple(np.diff(edges).tolist()))
    return replace(source, values=values.rechunk(tuple(chunks), method="tasks"))


def _from_worker(writer: Writer, group: str, source: EncodedVariable, send: Deliver) -> Deliver:
    if not isinstance(writer, SharedWriter):
        return send
    names = [array.name for array in source.arrays]
    return partial(_write_or_send, writer.for_variable(group, names), group, names, send)


def _write_or_send(
    writer: SharedWriter,
    group: str,
    names: list[str],
    send: Deliver,
    number: int,
    start: tuple[int, ...],
    pieces: list[np.ndarray],
) -> None:
    if not writer.is_within_reach():
        send(number, start, pieces)
        return
    for name, piece in zip(names, pieces, strict=True):
        writer.write(group, name, start, piece)


class _BlockWriter:
    """Encodes the blocks of one variable, in pieces made of whole disk chunks."""

    def __init__(self, deliver: Deliver, number: int, source: EncodedVariable) -> None:
        self._deliver, self._number, self._encode = deliver, number, source.encode
        values = source.values
        self._chunk = source.arrays[0].chunks[: values.ndim]
        chunks = getattr(values, "chunks", [[size] for size in values.shape])
        self._starts = [list(accumulate(sizes, initial=0)) for sizes in chunks]
        # One long text pads all the others in its piece.
        self._items = 1 if source.arrays[0].dtype.kind == "S" else _PIECE_ITEMS
        self._is_flag = source.is_flag
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, block: Any, block_id: Any = None) -> np.ndarray:
        block = np.asarray(block)
        origin = [starts[at] for starts, at in zip(self._starts, block_id, strict=True)]
        counts = [-(-size // step) for size, step in zip(block.shape, self._chunk, strict=True)]
        many = leading_chunks(counts, max(self._items // int(np.prod(self._chunk)), 1))
        for slab in slabs(block.shape, [a * b for a, b in zip(many, self._chunk, strict=True)]):
            start = tuple(at + part.start for at, part in zip(origin, slab, strict=True))
            self._deliver(self._number, start, self._encode(block[(*slab, ...)]))
        return np.full((1,) * block.ndim, count_flags(block) if self._is_flag else None, object)


def _task(number: int, source: EncodedVariable, deliver: Deliver) -> Any:
    return source.values.map_blocks(
        _BlockWriter(deliver, number, source),
        name=f"save-{uuid.uuid4().hex}",
        chunks=(1,) * source.values.ndim,
        meta=np.empty((0,) * source.values.ndim, object),
    )


class _PieceQueue:
    """Carries pieces from the workers to the client, through a short queue on the scheduler."""

    def __init__(self, client: "Client") -> None:
        from distributed import Event, Queue

        self.pieces = Queue(client=client, maxsize=_PIECES_IN_FLIGHT)
        self.closed = Event(client=client)

    def sender(self) -> Deliver:
        """It holds only names: a scheduler that unpickled the queue could wait on itself."""
        return partial(_send, self.pieces.name, self.closed.name)

    def collect(self) -> Any:
        """The next piece, or None. A `get` that timed out would log an error on the scheduler."""
        return pickle.loads(self.pieces.get()) if self.pieces.qsize() else None


def _send(queue: str, closed: str, *piece: Any) -> None:
    from distributed import Event, Queue, get_client

    client = get_client()
    if not Event(closed, client).is_set():
        Queue(queue, client, _PIECES_IN_FLIGHT).put(pickle.dumps(piece, pickle.HIGHEST_PROTOCOL))


def _write_from_cluster(
    client: "Client", tasks: list[Any], queue: _PieceQueue, deliver: Deliver
) -> list[Any]:
    futures = client.compute(tasks)

    def cancel() -> None:
        with suppress(Exception):
            queue.closed.set()
            client.cancel(futures)
            while queue.collect() is not None:  # Frees the workers that wait to send.
                time.sleep(_POLL_SECONDS)

    try:
        while True:
            finished = [future for future in futures if future.done()]
            for future in finished:
                if future.status != "finished":
                    future.result()
            if (piece := queue.collect()) is not None:
                deliver(*piece)
            elif len(finished) == len(futures):
                break
            else:
                time.sleep(_POLL_SECONDS)
    except BaseException:
        # A scheduler that hangs must not keep an interrupted job from ending.
        cancelling = threading.Thread(target=cancel, daemon=True)
        cancelling.start()
        cancelling.join(_SECONDS_TO_CANCEL)
        raise
    queue.pieces.close()
    return list(client.gather(futures))
