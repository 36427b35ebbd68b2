"""From what the user names to a list of members: paths, globs, frames and lists of them."""

import difflib
import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from mixarray.core.dims import IMPLICATE, NEST
from mixarray.core.errors import MixarrayError, listing
from mixarray.io.read.formats.file_names import is_bookkeeping
from mixarray.io.read.formats.opening import Opener
from mixarray.io.read.formats.pieces import JoinedSource, assembled
from mixarray.io.read.formats.table_source import (
    FileOptions,
    FrameSource,
    TableSource,
    natural_order,
)
from mixarray.io.read.layouts.wide import PLACEHOLDER, matches
from mixarray.io.urls import Location, StorageOptions, Url, located

Sources: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | xr.Dataset | Sequence[Sources]"


@dataclass(frozen=True)
class Member:
    """A table, a Dataset or the path of one, and its place among the others.

    `labels` come from the place in a list, or, if `stated`, from a file name.
    """

    content: Any
    labels: dict[str, int] = field(default_factory=dict)
    stated: bool = False
    dataset: xr.Dataset | None = None
    """What the netCDF file or Zarr store holds, once it has been opened."""

    @property
    def name(self) -> str:
        if not isinstance(self.content, xr.Dataset):
            return str(self.content.name if self.is_table else self.content)
        numbers = ".".join(map(str, self.labels.values()))
        return f"Dataset {numbers}" if numbers else "the Dataset"

    @property
    def is_table(self) -> bool:
        return isinstance(self.content, TableSource)


def members_of(
    source: Any, options: FileOptions, cleanup: ExitStack, whole: bool = False
) -> list[Member]:
    """Open what `read` was given. With `whole`, all the files of a folder or archive are meant."""
    source = _located(source, options.storage_options)
    opener = Opener(options, cleanup, whole)
    if isinstance(source, list | tuple) and len(source) == 1 and _is_path(source[0]):
        source = source[0]
    if _is_path(source) and PLACEHOLDER.search(str(source)) and not os.path.exists(source):
        return _named_members(source, opener)
    opened = _opened(source, opener, "")
    if not isinstance(opened, list):
        return [Member(opened)]
    if not any(isinstance(each, list) for each in opened):
        return [Member(each, {IMPLICATE: number}) for number, each in enumerate(opened, 1)]
    flat = all(isinstance(n, list) and not any(isinstance(e, list) for e in n) for n in opened)
    if not flat:
        raise MixarrayError(
            "The source must be a list of data sets (implicates) or a list of such lists (nests), "
            "not a mix of the two."
        )
    return [
        Member(each, {NEST: nest, IMPLICATE: number})
        for nest, members in enumerate(opened, 1)
        for number, each in enumerate(members, 1)
    ]


def _located(source: Any, options: StorageOptions) -> Any:
    if isinstance(source, list | tuple):
        return [_located(each, options) for each in source]
    return located(source, options) if _is_path(source) else source


def files_named(path: Location) -> list[Location]:
    """The file or folder of this name, or else those that it matches as a glob."""
    if isinstance(path, Path):
        found = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)
        return [Path(each) for each in found]
    if path.is_web or not glob.has_magic(path.place):
        return [path] if path.is_dir() or path.exists() else []
    return list(path.matches())


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _opened(source: Any, opener: Opener, place: str) -> Any:
    if isinstance(source, pd.DataFrame):
        return FrameSource(source, f"DataFrame {place}" if place else "the DataFrame")
    if isinstance(source, xr.Dataset):
        return source
    if isinstance(source, list | tuple):
        if not source:
            raise MixarrayError("The list of sources is empty. Give a file or a DataFrame.")
        wanted = [each for each in source if not (_is_path(each) and is_bookkeeping(str(each)))]
        opened = [
            _opened(each, opener, f"{place}.{number}".lstrip("."))
            for number, each in enumerate(wanted or source, 1)
        ]
        return _assembled(opened, opener) if all(map(_is_path, source)) else opened
    if not _is_path(source):
        raise MixarrayError(
            f"Cannot read a {type(source).__name__}. Give a path, a glob, a pandas DataFrame, "
            "an xarray Dataset, or a list of them."
        )
    found = sorted(files_named(source), key=natural_order)
    found = [each for each in found if not is_bookkeeping(each.name)]
    if not found:
        raise _no_file(source)
    if "**" in str(source):
        found = [each for each in found if each.is_file()] or found
    each = [opener.open(path) for path in found]
    result = each if len(each) > 1 else each[0]
    # In a list, the files of a folder are put together along with those of the others.
    return _assembled(result, opener) if not place and isinstance(result, list) else result


def _assembled(opened: list[Any], opener: Opener) -> list[Any]:
    """Folders of pieces are tables, and not nests."""
    files = list(_flattened(opened))
    are_tables = all(isinstance(each, TableSource) for each in files)
    return (are_tables and assembled(files, opener.options)) or opened


def _flattened(opened: list[Any]) -> Iterator[Any]:
    for each in opened:
        yield from _flattened(each) if isinstance(each, list) else [each]


def _named_members(source: Location, opener: Opener) -> list[Member]:
    """The files of a pattern such as "emp_{year}.nc"."""
    pattern = str(source)
    if isinstance(source, Url):
        wild: Location = replace(source, place=PLACEHOLDER.sub("*", source.place))
    else:
        wild = Path(PLACEHOLDER.sub("*", glob.escape(pattern)))
    found = {str(each): each for each in files_named(wild)}
    dims, paths = matches(pattern, found)
    if not paths:
        raise MixarrayError(f"No file matches {pattern!r}.")
    members = []
    for labels, path in paths.items():
        content = opener.open(found[path])
        if isinstance(content, list):
            files = _assembled(content, opener)
            if files is content:
                raise MixarrayError(f"{path} holds several data sets. Read it alone.")
            content = JoinedSource(files, path)
        members.append(Member(content, dict(zip(dims, labels, strict=True)), stated=True))
    return members


def _no_file(path: Location) -> MixarrayError:
    if glob.has_magic(str(path)):
        return MixarrayError(f"No file matches {str(path)!r}.")
    is_listed = isinstance(path, Path) and path.parent.is_dir()
    beside = sorted(os.listdir(Path(path).parent)) if is_listed else []
    near = difflib.get_close_matches(path.name, beside)
    advice = f" Did you mean {listing(near)}?" if near else ""
    return MixarrayError(f"There is no file {str(path)!r}.{advice}")
