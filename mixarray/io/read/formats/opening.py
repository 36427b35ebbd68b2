"""Open a file by what it holds. Its suffix serves only to explain a file that is damaged.

A format's reader is imported when a file needs it.
"""

import itertools
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import TypeAlias, cast

from mixarray.core.errors import MixarrayError
from mixarray.io.overwriting import check_input
from mixarray.io.read.formats import archives
from mixarray.io.read.formats.file_names import choose_members, is_bookkeeping, named_as_pieces
from mixarray.io.read.formats.r_objects import is_r_file
from mixarray.io.read.formats.stata_sas_spss import PackageSource, package_format
from mixarray.io.read.formats.table_source import FileOptions, TableSource, damaged
from mixarray.io.urls import Location, Url, is_zarr_store

# A table, the path of a netCDF file or Zarr store, or lists of them.
Opened: TypeAlias = "TableSource | Location | list[Opened]"
MOST_NESTED_ARCHIVES = 3
_BINARY_SUFFIXES = {
    ".dta": "a Stata file",
    ".sas7bdat": "a SAS file",
    ".xpt": "a SAS transport file",
    ".parquet": "Parquet",
    ".nc": "netCDF",
    ".zip": "a zip archive",
    **dict.fromkeys((".sav", ".zsav"), "an SPSS file"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "an R file"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".ods"), "a workbook"),
}
_DATA_SUFFIXES = {*_BINARY_SUFFIXES, ".csv", ".tsv", ".dat", ".xls", ".gz", ".bz2", ".xz", ".zst"}
_NETCDF_STARTS = (b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5")
_PARQUET_START = b"PAR1\x15"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


class Opener:
    """Opens files, and owns the scratch files that this takes until `cleanup` closes."""

    def __init__(self, options: FileOptions, cleanup: ExitStack, whole: bool = False) -> None:
        """With `whole`, all the data files of a folder or archive are meant, however named."""
        self.options, self.cleanup, self.whole = options, cleanup, whole
        self._folder: Path | None = None
        self._numbers = itertools.count()

    def scratch(self) -> Path:
        if self._folder is None:
            folder = tempfile.TemporaryDirectory(prefix="mixarray-", ignore_cleanup_errors=True)
            self._folder = Path(self.cleanup.enter_context(folder))
        return self._folder / str(next(self._numbers))

    def _is_scratch(self, path: Path) -> bool:
        return path.parent == self._folder

    def open(self, path: Location) -> Opened:
        check_input(path)
        if not path.is_dir():
            return self._file(path, str(path), self.options, 0)
        if (isinstance(path, Url) and path.is_web) or is_zarr_store(path):
            return path
        if (path / "_delta_log").exists() or (path / "_temporary").exists():
            raise MixarrayError(
                f"{path} is a Delta table or an unfinished job, so its files may repeat or lack "
                "rows. Write the table to an empty folder as plain Parquet."
            )
        options = replace(self.options, member=None)
        contents = _contents(path)
        chosen = self._chosen(self._data_files(list(contents)), self.options.member, str(path))
        return _one_or_list(
            self.open(each) if each.is_dir() else self._file(each, str(each), options, 0)
            for each in (contents[name] for name in chosen)
        )

    def _remote(self, url: Url, options: FileOptions) -> Opened:
        """Parquet is read in place, netCDF is fetched when it is loaded, and the rest now."""
        start = url.first_bytes(len(_PARQUET_START))
        if start.startswith(_NETCDF_STARTS):
            return url
        if start == _PARQUET_START and url.can_seek():
            return _parquet(url, str(url), is_copy=False)
        return self._file(url.download(self.scratch()), str(url), options, 1)

    def _file(self, path: Location, name: str, options: FileOptions, depth: int) -> Opened:
        check_input(path)
        if isinstance(path, Url):
            return self._remote(path, options)
        if depth > MOST_NESTED_ARCHIVES:
            raise MixarrayError(f"{name} is packed more than {depth - 1} times over. Unpack it.")
        try:
            if not path.is_file():  # A pipe can be read only once.
                with open(path, "rb") as pipe, open(path := self.scratch(), "wb") as copy:
                    shutil.copyfileobj(pipe, copy)
            with open(path, "rb") as file:
                start = file.read(4096)
        except PermissionError:
            raise MixarrayError(f"You may not read {name}. Check its permissions.") from None
        if not start:
            raise MixarrayError(f"{name} is empty. Copy or export it again.")
        if archives.is_compressed(start):
            unpacked = archives.decompress(path, name, start, self.scratch())
            return self._file(unpacked, name, options, depth + 1)
        if start.startswith((b"PK\3\4", b"PK\5\6")):
            return self._zip(path, name, options, depth)
        if start.startswith(_NETCDF_STARTS):
            if depth:
                raise MixarrayError(f"{name} is a packed netCDF file. Unpack it first.")
            return path
        if start.startswith(_PARQUET_START):
            return _parquet(path, name, is_copy=self._is_scratch(path))
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            return self._workbook(path, name, options)
        if is_r_file(start):
            from mixarray.io.read.formats.r_files import open_r_file

            return cast("Opened", open_r_file(path, name, options))
        if kind := package_format(start):
            return PackageSource(path, name, kind, options)
        if options.fixed_width is not None:
            from mixarray.io.read.formats.field_layouts import fields_of
            from mixarray.io.read.formats.fixed_width import FixedWidthSource

            fields = fields_of(options.fixed_width, options.storage_options)
            return FixedWidthSource(path, name, fields, options, self.scratch)
        if not depth and (listed := _listed_files(path, start)):
            return [self._file(each, str(each), options, 1) for each in listed]
        kind = _BINARY_SUFFIXES.get(Path(name).suffix.lower())
        # Mplus users often call their text files .sav.
        if kind and options.names is None:
            raise damaged(name, kind, f"it starts with {start[:12]!r}")
        from mixarray.io.read.formats.delimited import TextSource

        return TextSource(path, name, options, self.scratch)

    def _workbook(self, path: Path, name: str, options: FileOptions) -> Opened:
        from mixarray.io.read.formats.excel import open_workbook

        return _one_or_list(open_workbook(path, name, options, self.scratch))

    def _zip(self, path: Path, name: str, options: FileOptions, depth: int) -> Opened:
        with archives.open_zip(path, name) as archive:
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            if _WORKBOOK_PARTS.intersection(names):
                archives.check_members(archive, names, name)
                return self._workbook(path, name, options)
            offered = self._data_files(names)
            inner = replace(options, member=None)
            if len(offered) == 1 and options.member not in names:
                chosen, inner = offered, options
            else:
                chosen = self._chosen(offered, options.member, name)
            archives.check_members(archive, chosen, name)
            copies = [archives.extract(archive, each, name, self.scratch()) for each in chosen]
        return _one_or_list(
            self._file(copy, f"{name}/{member}", inner, depth + 1)
            for copy, member in zip(copies, chosen, strict=True)
        )

    def _chosen(self, names: list[str], member: str | None, place: str) -> list[str]:
        return choose_members(names, member or ("*" if self.whole else None), "file", place)

    def _data_files(self, names: list[str]) -> list[str]:
        """The files that may be meant: not hidden ones, and not the notes beside the data."""
        shown = [
            name
            for name in names
            if not PurePosixPath(name).name.startswith((".", "~$")) and not is_bookkeeping(name)
        ]
        data = [name for name in shown if Path(name).suffix.lower() in {*_DATA_SUFFIXES, ".zarr"}]
        return shown if self.options.member or not data else data


def _parquet(path: Location, name: str, is_copy: bool) -> TableSource:
    from mixarray.io.read.formats.parquet import ParquetSource

    return ParquetSource(path, name, is_copy)


def _contents(folder: Location) -> dict[str, Location]:
    """Its files, those in hive folders, and the folders that each hold one table."""
    entries: list[Location] = [each for each in folder.iterdir() if not each.name.startswith(".")]
    found: dict[str, Location] = {}
    for each in entries:
        if each.is_dir() and "=" in each.name[1:]:
            found |= {f"{each.name}/{name}": inner for name, inner in _contents(each).items()}
        elif each.is_dir():
            if each.suffix in (".zarr", ".parquet") or not any(e.is_file() for e in entries):
                found[each.name] = each
        # Spark writes an empty file for a partition without rows.
        elif each.is_file() and (_size(each) or not named_as_pieces([each.name])):
            found[each.name] = each
    return found


def _size(file: Location) -> int:
    return int(file.info()["size"]) if isinstance(file, Url) else file.stat().st_size


def _one_or_list(opened: Iterable[Opened]) -> Opened:
    each = list(opened)
    return each if len(each) > 1 else each[0]


def _listed_files(path: Path, start: bytes) -> list[Path]:
    """The files named in an Mplus list of implicates, such as implist.dat."""
    lines = start.decode(errors="replace").split()
    if not lines or not lines[0].lower().endswith((".dat", ".txt", ".csv")) or "," in lines[0]:
        return []
    names = [line.strip() for line in path.read_text(errors="replace").splitlines() if line.strip()]
    files = [path.with_name(PurePosixPath(name.replace("\\", "/")).name) for name in names]
    for file in files:
        if not file.is_file():
            raise MixarrayError(f"{path} lists {file.name}, which is not beside it. Put it there.")
    return files
