"""Putting a finished draft in the place of a file or Zarr store at a URL."""

import secrets
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mixarray.core.errors import MixarrayError
from mixarray.io.urls import ZARR_MARKERS, Url

# These show an object only once all of it has arrived.
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
_COPIES_AT_ONCE = 16


def check_uploadable(target: Url, folder: bool) -> None:
    if target.is_web:
        raise MixarrayError(f"Cannot write {target}: a web address can only be read.")
    if (kind := target.info().get("type")) and (kind == "directory") != folder:
        found = "a folder" if kind == "directory" else "a file"
        raise MixarrayError(f"Cannot write {target}: it is {found}. Choose another name.")
    bucket = replace(target, place=target.place.partition("/")[0], listed=None)
    if target.scheme in _OBJECT_STORES and not kind:
        # Those who may write under one prefix may not be allowed to look at the whole bucket.
        is_absent = False
        with suppress(MixarrayError):
            is_absent = not bucket.exists()
        if is_absent:
            raise MixarrayError(f"Cannot write {target}: there is no {bucket}. Create it first.")


def _draft_beside(target: Url) -> Url:
    return target.with_name(f".mixarray-{secrets.token_hex(8)}.partial{target.suffix}")


def _remove(draft: Url) -> None:
    with suppress(MixarrayError), draft.reached() as (files, path):
        files.rm(path, recursive=True)


@contextmanager
def uploaded_file(target: Url) -> Iterator[Path]:
    """Yield a local path, which is uploaded if the block ends well."""
    with tempfile.TemporaryDirectory(prefix="mixarray-", ignore_cleanup_errors=True) as folder:
        yield (local := Path(folder, f"draft{target.suffix}"))
        draft = target if target.scheme in _OBJECT_STORES else _draft_beside(target)
        with target.reached("write") as (files, path), draft.reached("write") as (_, first):
            try:
                files.put_file(str(local), first)
                if draft != target:
                    files.mv(first, path)
            except BaseException:
                if draft != target:
                    _remove(draft)
                raise


@contextmanager
def uploaded_store(target: Url) -> Iterator[Url]:
    """Yield the URL of a draft, which the service copies to `target` if the block ends well.

    Nothing can be renamed there. So the file that marks a store is removed first and copied last,
    and a store that is half replaced does not open.
    """
    draft = _draft_beside(target)
    try:
        yield draft
    except BaseException:
        _remove(draft)
        raise
    try:
        with draft.reached() as (_, source), target.reached("write") as (files, path):
            earlier, names = files.find(path), [n.removeprefix(source) for n in files.find(source)]
            markers = [f"{path}/{marker}" for marker in (*ZARR_MARKERS, ".zmetadata")]
            for doomed in (set(earlier) & set(markers), set(earlier) - set(markers)):
                if doomed:
                    files.rm(sorted(doomed))
            parts = [name for name in names if path + name not in markers]
            if target.scheme not in _OBJECT_STORES:
                for folder in {(path + name).rpartition("/")[0] for name in names}:
                    files.makedirs(folder, exist_ok=True)
            _copy(files, source, path, parts)
            _copy(files, source, path, sorted(set(names) - set(parts)))
    except MixarrayError as error:
        raise MixarrayError(f"{error} The new store is whole at {draft}.") from None
    except BaseException as interrupt:
        interrupt.add_note(f"{target} may be incomplete. The new store is whole at {draft}.")
        raise
    _remove(draft)


def _copy(files: Any, source: str, target: str, names: list[str]) -> None:
    with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
        list(pool.map(lambda name: files.cp_file(source + name, target + name), names))
