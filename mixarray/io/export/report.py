"""A result made ready for its tables: checked, computed once and suppressed."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from mixarray.core.dims import is_lazy
from mixarray.core.errors import MixarrayError
from mixarray.core.flags import is_flag, warn_if_flagged
from mixarray.io.export.result_table import check_names
from mixarray.io.export.suppression import check_counts, suppress
from mixarray.io.store.saving import load, load_lazily, save
from mixarray.io.urls import PathLike

Result = xr.Dataset | xr.DataTree
_MOST_BYTES_HELD = 256 << 20


def datasets_of(result: Result) -> dict[str, xr.Dataset]:
    """The parts that make tables. A sampler's draws do only when there is nothing else."""
    if isinstance(result, xr.Dataset):
        return {"": result}
    nodes = {node.path.strip("/"): node for node in result.subtree if node.data_vars}
    nodes = {path: node for path, node in nodes.items() if "draw" not in node.dims} or nodes
    parts = {path: node.to_dataset() for path, node in nodes.items()}
    return {path: part.assign_attrs({**result.attrs, **part.attrs}) for path, part in parts.items()}


def check_request(
    result: Result, cross: Sequence[str], show: Sequence[str], min_count: int | None
) -> None:
    """Refuse what can be refused without computing."""
    datasets = list(datasets_of(result).values())
    check_names(datasets, cross, show)
    if min_count is not None:
        if isinstance(result, xr.DataTree):
            raise MixarrayError("min_count applies to a table of cells, not to a DataTree.")
        check_counts(result)


def holds_lazy_data(result: Result) -> bool:
    nodes = result.subtree if isinstance(result, xr.DataTree) else [result]
    return any(is_lazy(xr.Dataset(node.variables)) for node in nodes)


def reopened(path: PathLike) -> Any:
    """A stored result, in memory unless it is large."""
    result = load_lazily(path)
    return load(path) if holds_lazy_data(result) and result.nbytes <= _MOST_BYTES_HELD else result


@contextmanager
def computed(result: Any, min_count: int | None = None) -> Iterator[Any]:
    """The result, suppressed, in a form that can be read many times without computing it again."""
    import dask

    with tempfile.TemporaryDirectory(prefix="mixarray-", ignore_cleanup_errors=True) as folder:
        if holds_lazy_data(result) and result.nbytes <= _MOST_BYTES_HELD:
            lazy, result = datasets_of(result), result.compute()
            for path, part in datasets_of(result).items():
                if "flag" in part and is_flag("flag", part.flag) and is_lazy(lazy[path].flag):
                    warn_if_flagged(part)
        elif holds_lazy_data(result):
            save(result, Path(folder, "result.nc"), compress=False)
            result = reopened(Path(folder, "result.nc"))
        # The workers of a cluster may not see this folder.
        with dask.config.set({"scheduler": "threads"} if holds_lazy_data(result) else {}):
            yield result if min_count is None else suppress(result, min_count)
