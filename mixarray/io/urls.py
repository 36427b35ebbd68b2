"""Files at URLs, reached through fsspec. As text, a Url never shows its credentials."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any
from urllib.parse import parse_qsl, unquote

from mixarray.core.errors import MixarrayError, require

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

# A password may hold a slash, so only digits tell a port from it.
_URL = re.compile(
    r"(?P<scheme>[a-z][a-z0-9+]+)://(?:(?P<login>[^/:?]*(?::(?!\d+/)[^@]*(?:@[^/@?]*)*)?)@)?"
    r"(?P<rest>.*)",
    re.IGNORECASE | re.DOTALL,
)
_WEB = ("http", "https")
_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}
_PACKAGES |= dict.fromkeys(_WEB, "aiohttp")
_SHORTEST_SECRET = 4


@dataclass(frozen=True)
class Url:
    """It offers as much of `pathlib.Path` as readers and writers need."""

    scheme: str
    place: str
    login: str = field(default="", repr=False)
    query: str = field(default="", repr=False)
    options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    listed: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)
    """Its type and size, if a listing has told them."""

    def __str__(self) -> str:
        return f"{self.scheme}://{self.place}"

    def __fspath__(self) -> str:
        return str(self)

    def __truediv__(self, name: str) -> "Url":
        return replace(self, place=f"{self.place}/{name}", listed=None)

    @property
    def name(self) -> str:
        return PurePosixPath(self.place).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.place).suffix

    @property
    def is_web(self) -> bool:
        return self.scheme in _WEB

    def with_name(self, name: str) -> "Url":
        return replace(self, place=self.place.removesuffix(self.name) + name, listed=None)

    def for_fsspec(self) -> tuple[str, dict[str, Any]]:
        """The URL in full and the storage options. Neither may be shown."""
        login = f"{self.login}@" if self.login else ""
        if self.is_web:
            query = f"?{self.query}" if self.query else ""
            return f"{self.scheme}://{login}{self.place}{query}", dict(self.options)
        truths = {"true": True, "false": False}
        options = {name: truths.get(text.lower(), text) for name, text in parse_qsl(self.query)}
        if login and self.scheme in ("s3", "s3a"):
            key, _, secret = self.login.partition(":")
            options, login = options | {"key": unquote(key), "secret": unquote(secret)}, ""
        # A remembered listing would hide what another process has written since.
        options |= {"use_listings_cache": False, **self.options}
        return f"{self.scheme}://{login}{self.place}", options

    @contextmanager
    def reached(self, action: str = "read") -> Iterator[tuple[Any, str]]:
        """The file system and the path in it. A failure inside becomes a MixarrayError."""
        fsspec = require("fsspec", f"The URL {self}")
        if self.scheme in _PACKAGES:
            require(_PACKAGES[self.scheme], f"The URL {self}")
        try:
            url, options = self.for_fsspec()
            yield fsspec.core.url_to_fs(url, **options)
        except MixarrayError:
            raise
        except Exception as error:  # Each service's client has errors of its own.
            raise MixarrayError(
                f"Cannot {action} {self} ({type(error).__name__}: {self.redacted(error)}). Check "
                "the address, the connection and the credentials."
            ) from None

    def redacted(self, message: object) -> str:
        """Another library's message, without what may be secret."""
        text = re.sub(r"(?<=://)[^\s/'\"]*@|(?<=[^\s?])\?[^\s'\"]+", "", str(message))
        given = [*self.login.split(":", 1), *(value for _, value in parse_qsl(self.query))]
        secrets = {*given, *map(unquote, given), self.query, *_texts_in(self.options)}
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "…") if len(secret) >= _SHORTEST_SECRET else text
        return text

    def info(self) -> dict[str, Any]:
        """What the service says of it; empty if nothing is there."""
        if self.listed:
            return dict(self.listed)
        with self.reached() as (files, path):
            try:
                return dict(files.info(path))
            except FileNotFoundError as error:
                # A web server that refuses or does not answer is reported in the same way.
                if self.is_web and error.__cause__ and getattr(error.__cause__, "status", 0) != 404:
                    raise error.__cause__ from None
                return {}

    def exists(self) -> bool:
        return bool(self.info())

    def is_file(self) -> bool:
        return self.info().get("type") == "file"

    def is_dir(self) -> bool:
        if self.is_web:  # A web server has no folders, but can serve a Zarr store.
            return self.suffix == ".zarr"
        return self.info().get("type") == "directory"

    def iterdir(self) -> list["Url"]:
        with self.reached() as (files, path):
            return self._listed(files.ls(path, detail=True), path)

    def matches(self) -> list["Url"]:
        """What this URL matches as a glob."""
        with self.reached() as (files, path):
            return self._listed(list(files.glob(path, detail=True).values()), path)

    def _listed(self, entries: list[dict[str, Any]], path: str) -> list["Url"]:
        # Some file systems keep the host in their paths, and some do not.
        host, path = self.place.removesuffix(path.lstrip("/")), path.strip("/")
        names = {
            entry["name"].strip("/"): {"type": entry["type"], "size": entry["size"]}
            for entry in entries
        }
        return [
            replace(self, place=host + name, listed=facts)
            for name, facts in names.items()
            if name != path
        ]

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Only the bytes that are asked for are fetched."""
        with self.reached() as (files, path), files.open(path, "rb", cache_type="none") as file:
            yield file

    def read_text(self, encoding: str) -> str:
        with self.reached() as (files, path):
            contents = bytes(files.cat_file(path))
        return contents.decode(encoding)

    def first_bytes(self, count: int) -> bytes:
        streaming = {"block_size": 0} if self.is_web else {"cache_type": "none"}
        with self.reached() as (files, path), files.open(path, "rb", **streaming) as file:
            return bytes(file.read(count))

    def can_seek(self) -> bool:
        """Some web servers send a file only whole."""
        if not self.is_web:
            return True
        with suppress(MixarrayError), self.open() as file:
            file.seek(1)
            return len(file.read(1)) == 1
        return False

    def download(self, copy: Path) -> Path:
        with self.reached() as (files, path):
            files.get_file(path, str(copy))
        return copy


Location = Path | Url
# The file that marks a Zarr store, in version 3 and in version 2.
ZARR_MARKERS = ("zarr.json", ".zgroup")


def is_zarr_store(path: Location) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def located(path: object, options: StorageOptions = None) -> Location:
    """A Url for "s3://bucket/data.zarr" and the like, and else a Path."""
    if not isinstance(options, Mapping | None):
        raise MixarrayError(f"storage_options must be a dict, not {type(options).__name__}.")
    if isinstance(path, Url):
        return replace(path, options=dict(options)) if options else path
    if not isinstance(path, str | os.PathLike):
        raise MixarrayError(f"The path must be text or a Path, not {type(path).__name__}.")
    text = os.fspath(path)
    if isinstance(path, PurePath) and not os.path.isdir("".join(path.parts[:1])):
        # A Path makes one slash of two.
        text = re.sub(r"^([a-z][a-z0-9+]+):/", r"\1://", path.as_posix())
    if not (parts := _URL.fullmatch(text)):
        return Path(path).expanduser()
    if (scheme := parts["scheme"].lower()) == "file":
        return Path("/", unquote(parts["rest"]))
    # Except on the web, a question mark may also be part of a glob.
    place, *query = re.split(
        r"\?" if scheme in _WEB else r"\?(?=[\w-]+=)", parts["rest"], maxsplit=1
    )
    return Url(scheme, place.rstrip("/"), parts["login"] or "", "".join(query), dict(options or {}))


def _texts_in(options: Mapping[str, Any]) -> Iterator[str]:
    for value in options.values():
        if isinstance(value, Mapping):
            yield from _texts_in(value)
        elif isinstance(value, str):
            yield value
