"""The one compile policy of all kernels.

Kernels are serial and release the GIL: Numba's own threading can abort the process when two
threads enter it, so parallelism comes from threads over blocks. `fastmath` stays off because it
deletes NaN checks. What is compiled is kept by `disk_cache.py`.

Importing Numba and compiling take longer than all the work on a small survey. So Numba is imported
only when compiled code first runs, and a kernel may have a *twin* that does small work without it.
"""

import functools
import threading
import time
from collections.abc import Callable
from importlib import import_module
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from mixarray.kernels.disk_cache import cache_on_disk, source_digest

# The most values that a NumPy twin takes. The tests of compiled code set it below 0.
SMALL_VALUES = 200_000
# How many times slower than NumPy a loop in Python is, roughly.
_PYTHON_COST = 10
# About what it takes to load compiled code. After so long in twins, loading is the better choice.
_TWIN_SECONDS = 0.5
_BUILDING = threading.RLock()


def is_small(values: int) -> bool:
    """Whether NumPy is done with so many values before compiled code could be loaded."""
    return values <= SMALL_VALUES


class Intrinsic:
    """Names a function of `intrinsics.py`, which is imported when a caller is compiled."""

    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def compiled(self) -> Any:
        return getattr(import_module("mixarray.kernels.intrinsics"), self.name)


class Kernel:
    """A function that Numba gets when it is first called, or first compiled into another."""

    twin_seconds = 0.0
    """Spent in the twins of all kernels. It is ∞ once Numba is loaded, and there is no gain."""

    def __init__(self, function: Any, **options: object) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self.options = function, options
        self.twin: Callable[..., Any] | None = None
        self.twin_cost = 1
        self._source = source_digest(function.__code__.co_filename)
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self.twin is None or named or Kernel.twin_seconds > _TWIN_SECONDS:
            return self.compiled(*arguments, **named)
        size = max([each.size for each in arguments if isinstance(each, np.ndarray)])
        if not is_small(size * self.twin_cost):
            return self.compiled(*arguments)
        start = time.thread_time()
        with np.errstate(all="ignore"):
            result = (self.interpreted if self.twin is self.py_func else self.twin)(*arguments)
        Kernel.twin_seconds += time.thread_time() - start
        return result

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)

    @property
    def compiled(self) -> Any:
        """Numba's dispatcher, which compiles for the types of its arguments."""
        if self._dispatcher is None:
            with _BUILDING:
                self._dispatcher = self._dispatcher or self._build()
        return self._dispatcher

    def _build(self) -> Any:
        import numba

        Kernel.twin_seconds = np.inf
        function = _with_callees(self.py_func, lambda callee: callee.compiled)
        jit: Any = numba.njit
        dispatcher = jit(nogil=True, error_model="numpy", **self.options)(function)
        # Under NUMBA_DISABLE_JIT the function comes back as it is.
        if self._source and "inline" not in self.options and dispatcher is not function:
            cache_on_disk(dispatcher, self._source)
        return dispatcher

    @functools.cached_property
    def interpreted(self) -> Callable[..., Any]:
        """The same code, and that of its callees, run by Python."""
        return _with_callees(self.py_func, lambda callee: callee.interpreted)


def _with_callees(function: Any, resolve: Callable[[Any], object]) -> Callable[..., Any]:
    """A copy of the function, in which the kernels that it names are replaced."""
    scope, code = dict(function.__globals__), function.__code__
    for name in _names(code):
        if isinstance(scope.get(name), Kernel | Intrinsic):
            scope[name] = resolve(scope[name])
    return FunctionType(code, scope, None, function.__defaults__, function.__closure__)


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def kernel(function: Callable[..., Any], fastmath: set[str] | bool = False) -> Any:
    """Compile on first use, and cache on disk wherever some cache folder can be written."""
    return Kernel(function, fastmath=fastmath)


def fused_kernel(function: Callable[..., Any]) -> Any:
    """A kernel in which a·b + c may be one instruction, rounded once. NaN checks stay."""
    return kernel(function, {"contract"})


def inline(function: Callable[..., Any]) -> Any:
    """A small helper that is compiled into the kernels that call it, which name it directly."""
    return Kernel(function, inline="always")


def kernel_with_twin(twin: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """A kernel whose calls on small arrays at first go to `twin`, which must give the same bits.

    A twin that agrees only to rounding is chosen by the caller with `is_small`, once for all
    implicates, so that no result depends on what ran before.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        made = kernel(function)
        made.twin = twin
        return made

    return decorate


def cell_kernel(function: Callable[..., Any]) -> Any:
    """A kernel over cells that is its own twin: Python runs it while the cells are few.

    For the same bits it has no intrinsics or powers, and never divides by a Python 0.
    """
    made = kernel(function)
    made.twin, made.twin_cost = function, _PYTHON_COST
    return made


def read_only(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """The array as contiguous, read-only input, so that a kernel is compiled for one type only."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
