"""Flat arrays by name, in memory or on disk, so that one code path serves any size."""

import os
import tempfile
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import IO

import dask.array as da
import numpy as np
from dask.typing import Key
from numpy.typing import DTypeLike

from mixarray.core.errors import MixarrayError
from mixarray.execution.graphs import Opaque

Chunks = tuple[tuple[int, ...], ...]


class MemoryStore:
    """Arrays in memory. What `read` gives must not be changed."""

    def __init__(self) -> None:
        self._pieces: dict[str, list[np.ndarray]] = defaultdict(list)

    def __contains__(self, name: str) -> bool:
        return name in self._pieces

    def put(self, name: str, values: np.ndarray) -> None:
        self._pieces[name] = [values]

    def append(self, name: str, values: np.ndarray) -> None:
        self._pieces[name].append(values.copy())

    def read(
        self, name: str, dtype: DTypeLike, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        pieces = self._pieces.get(name, [np.empty(0, dtype)])
        if len(pieces) > 1:
            pieces = self._pieces[name] = [np.concatenate(pieces)]
        return pieces[0][start:stop]

    def scratch(self) -> AbstractContextManager["MemoryStore"]:
        return nullcontext(MemoryStore())


class FolderStore:
    """A file for each array, in a folder that only its owner may read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(mode=0o700, exist_ok=True)

    def __contains__(self, name: str) -> bool:
        return (self.folder / name).exists()

    def put(self, name: str, values: np.ndarray) -> None:
        """Keep the array whole, or not at all."""
        draft = self.folder / f"{name}.draft"
        with open(draft, "wb") as file:
            file.write(np.ascontiguousarray(values).view(np.uint8).data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, self.folder / name)

    def read(
        self, name: str, dtype: DTypeLike, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        count, offset = -1 if stop is None else stop - start, start * np.dtype(dtype).itemsize
        return np.fromfile(self.folder / name, dtype, count, offset=offset)

    def scratch(self) -> AbstractContextManager["ScratchStore"]:
        """A store for confidential values, in the same place, which outlasts no process."""
        return scratch_store(self.folder)


class ScratchStore:
    """All the arrays in one open file, with their places in memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock = file, threading.Lock()
        self._places: dict[str, list[tuple[int, int]]] = defaultdict(list)

    def append(self, name: str, values: np.ndarray) -> None:
        with self._lock:
            self._places[name].append((self._file.seek(0, os.SEEK_END), values.nbytes))
            self._file.write(np.ascontiguousarray(values).view(np.uint8).data)

    def read(self, name: str, dtype: DTypeLike) -> np.ndarray:
        places = self._places.get(name, [])
        result, done = np.empty(sum(size for _, size in places), np.uint8), 0
        with self._lock:
            for start, size in places:
                self._file.seek(start)
                result[done : done + size] = np.frombuffer(self._file.read(size), np.uint8)
                done += size
        return result.view(dtype)


# The first kind keeps finished arrays. The second is appended to, and reads unknown names as empty.
ArrayStore = MemoryStore | FolderStore
GrowingStore = MemoryStore | ScratchStore


@contextmanager
def scratch_store(folder: Path) -> Iterator[ScratchStore]:
    """Its file has no name, so the system removes it even if the process is killed."""
    with tempfile.TemporaryFile(dir=folder) as file:
        yield ScratchStore(file)


def lazy_array(
    read: Callable[[tuple[int, ...]], np.ndarray], chunks: Chunks, dtype: DTypeLike
) -> da.Array:
    """An array whose block at each index is `read(index)`."""
    name = f"stored-{uuid.uuid4().hex}"
    indices = list(np.ndindex(*map(len, chunks)))
    tasks: dict[Key, object] = {f"{name}-reader": Opaque(read)}
    tasks |= {(name, *index): (_block, f"{name}-reader", list(index)) for index in indices}
    return da.Array(tasks, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _block(read: Opaque, index: Sequence[int]) -> np.ndarray:
    return read.value(tuple(index))


@contextmanager
def explaining_disk_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        elsewhere = error.filename and str(folder) not in str(error.filename)
        if elsewhere or error.errno is None or isinstance(error, ConnectionError):
            raise
        raise MixarrayError(
            f"Could not write the working files in {folder}: {error.strerror or error}. "
            "Make room there, or choose another output, and repeat the call."
        ) from error
