"""Compressed files and zip archives, unpacked to a scratch folder within limits."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, BinaryIO

import pyarrow as pa

from mixarray.core.errors import MixarrayError
from mixarray.io.read.formats.table_source import damaged

MOST_UNPACKED_BYTES = 500 * 2**30
# Beyond the first bytes, the ratio is limited too. Survey files shrink 5 to 50 times.
MOST_RATIO, FREE_BYTES = 300, 256 * 2**20

_OPENERS: dict[bytes, tuple[str, Callable[[BinaryIO], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
    b"\x28\xb5\x2f\xfd": ("zstd", lambda file: pa.CompressedInputStream(file, "zstd")),
    **{b"BZh%d1AY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
}
_FAULTS = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def is_compressed(start: bytes) -> bool:
    return start.startswith(tuple(_OPENERS))


def check_size(unpacked: int, packed: int, name: str) -> None:
    if unpacked > MOST_UNPACKED_BYTES or unpacked > max(FREE_BYTES, MOST_RATIO * packed):
        raise MixarrayError(
            f"{name} unpacks beyond the limit, which is {MOST_RATIO} times its packed size (or "
            f"{FREE_BYTES >> 20} MB if that is more) and {MOST_UNPACKED_BYTES >> 30} GB in all. "
            "If you trust it, unpack it yourself and read the result."
        )


def decompress(path: Path, name: str, start: bytes, copy: Path) -> Path:
    kind, opener = next(found for mark, found in _OPENERS.items() if start.startswith(mark))
    with open(path, "rb") as packed, opener(packed) as stream:
        return _copied(stream, copy, name, kind, packed.tell)


def open_zip(path: Path, name: str) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except (*_FAULTS, ValueError) as error:
        raise damaged(name, "a zip archive", error) from None


def check_members(archive: zipfile.ZipFile, members: list[str], name: str) -> None:
    """zipfile stops at the sizes that an archive declares, so they can be trusted."""
    entries = [archive.getinfo(member) for member in members]
    packed = min(sum(e.compress_size for e in entries), Path(str(archive.filename)).stat().st_size)
    check_size(sum(entry.file_size for entry in entries), packed, name)


def extract(archive: zipfile.ZipFile, member: str, name: str, copy: Path) -> Path:
    entry = archive.getinfo(member)
    try:
        stream = archive.open(entry)
    except RuntimeError:
        raise MixarrayError(
            f"{name} is encrypted, or packed by a method that Python lacks. Unpack it yourself."
        ) from None
    except (*_FAULTS, ValueError) as error:
        raise damaged(name, "a zip archive", error) from None
    with stream:
        return _copied(stream, copy, name, "a zip archive", lambda: entry.file_size)


def _copied(stream: IO[bytes], copy: Path, name: str, kind: str, packed: Callable[[], int]) -> Path:
    with open(copy, "wb") as file:
        while True:
            try:
                block = stream.read(1 << 20)
            except _FAULTS as error:
                raise damaged(name, kind, error) from None
            if not block:
                return copy
            file.write(block)
            check_size(file.tell(), packed(), name)
