"""Work that is the same for every implicate of a data set, and so is done only once."""

import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from mixarray.core.seeds import random_stream

Result = TypeVar("Result")


class SharedWork:
    """Results for one part of one data set, which its implicates read but never change.

    No result depends on which implicate asks first. So a copy that is sent to another process
    starts empty, and the draws are the same there.
    """

    def __init__(self, seed: tuple[int, int], data_set: int, part: int) -> None:
        self._origin = seed, data_set, part
        self._results: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["SharedWork"], tuple[object, ...]]:
        return SharedWork, self._origin

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        if key not in self._results:
            with self._lock:
                if key not in self._results:
                    self._results[key] = compute()
        result: Result = self._results[key]
        return result

    def fitted(
        self, name: str, arrays: list[np.ndarray], fit: Callable[[np.random.Generator], Result]
    ) -> Result:
        """The fit that the name and the arrays identify, made with a random stream of its own."""
        digest = hashlib.sha256(name.encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        key = int.from_bytes(digest.digest()[:16])
        return self.once(key, lambda: fit(random_stream(*self._origin, key)))
