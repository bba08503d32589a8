"""Paths and fsspec URLs, and writes that appear whole or not at all."""

import os
import re
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from rattus_dist.errors import ParameterError, warn

PathLike = str | os.PathLike[str]
# A claim is held for an instant. One that lasts so long was left by a killed process.
CLAIM_SECONDS = 30.0


@dataclass(frozen=True)
class Location:
    filesystem: Any
    path: str

    @classmethod
    def of(cls, url: PathLike, storage_options: Mapping[str, Any] | None = None) -> "Location":
        url = os.fspath(url)
        if found := re.match(r"([A-Za-z][A-Za-z\d+.-]+):(/(?!/).*)", url):
            url = _mounted(*found.groups())
        try:
            if "://" not in url:
                return cls(LocalFileSystem(), LocalFileSystem._strip_protocol(url))
            filesystem, path = fsspec.core.url_to_fs(url, **(storage_options or {}))
        except (ImportError, ValueError) as error:
            raise ParameterError(f"Cannot open {url}: {error}") from None
        filesystem.invalidate_cache()
        return cls(filesystem, path.rstrip("/"))

    def __truediv__(self, name: str) -> "Location":
        return Location(self.filesystem, f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return self.path if self.is_local else self.filesystem.unstrip_protocol(self.path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return Location(self.filesystem, self.path.rpartition("/")[0] or "/")

    def hidden_sibling(self) -> "Location":
        """A new name beside this one, which readers of Parquet folders pass over."""
        return self.parent / f".{self.name}.{uuid.uuid4().hex[:12]}.tmp"

    def exists(self) -> bool:
        return self.filesystem.exists(self.path)

    def is_folder(self) -> bool:
        return self.filesystem.isdir(self.path)

    def names(self) -> list[str]:
        """What the folder holds now, or nothing if there is none."""
        self.filesystem.invalidate_cache()
        try:
            paths = self.filesystem.ls(self.path, detail=False)
        except FileNotFoundError:
            return []
        return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)

    def read(self, most: int | None = None) -> bytes:
        return self.filesystem.cat_file(
            self.path, **({} if most is None else {"start": 0, "end": most})
        )

    def make_folder(self) -> None:
        if self.is_local:
            os.makedirs(self.path, exist_ok=True)
        elif "/" in self.path.strip("/"):  # Never create a bucket.
            with suppress(PermissionError):
                if self.filesystem.exists(self.path.strip("/").partition("/")[0]):
                    self.filesystem.makedirs(self.path, exist_ok=True)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            self.filesystem.rm(self.path, recursive=True)

    def discard(self) -> None:
        """`remove`, for a clean-up, whose failure must not cost the work or hide another error."""
        try:
            self.remove()
        except Exception as error:
            warn(f"Could not remove {self}: {error}")

    @contextmanager
    def writing(self, exclusive: bool = False) -> Iterator[IO[bytes]]:
        """A file that appears when the context ends well. `exclusive` raises FileExistsError."""
        self.parent.make_folder()
        draft = self.hidden_sibling()
        try:
            with self.filesystem.open(draft.path, "wb") as file:
                yield file
                if self.is_local:
                    file.flush()
                    os.fsync(file.fileno())
            if not self.is_local:
                self.filesystem.mv(draft.path, self.path)
            elif exclusive:
                _link(draft.path, self.path)
            else:
                os.replace(draft.path, self.path)
        finally:
            draft.discard()

    def write(self, content: bytes, exclusive: bool = False) -> None:
        if exclusive and not self.is_local:  # An object store's conditional put.
            self.parent.make_folder()
            self.filesystem.pipe_file(self.path, content, mode="create")
            return
        with self.writing(exclusive) as file:
            file.write(content)

    def try_exclusive_write(self) -> bool:
        """Write a file here and remove it. Gives whether writing it again was refused."""
        self.parent.make_folder()
        draft = self.hidden_sibling()
        try:
            if self.is_local:  # What `write` falls back on.
                self.filesystem.touch(draft.path)
                _rename_once(draft.path, self.path)
                return True
            self.write(b"", exclusive=True)
            with suppress(FileExistsError):
                self.write(b"", exclusive=True)
                return False
            return True
        finally:
            with suppress(Exception):
                self.remove()
                draft.remove()


def _mounted(scheme: str, path: str) -> str:
    """Hadoop writes URLs with one slash, which would otherwise pass for a relative path."""
    if scheme == "file":
        return path
    if scheme == "dbfs" and os.path.isdir("/dbfs"):
        return "/dbfs" + path
    raise ParameterError(
        f"Cannot open {scheme}:{path}: only Spark's own reader takes a URL with one slash. "
        f"Give the path of a mount, or a URL that starts with {scheme}://."
    )


def _link(draft: str, path: str) -> None:
    try:
        os.link(draft, path)
    except FileExistsError:
        raise
    except OSError:  # Mounts of buckets and of Windows shares have no hard links.
        _rename_once(draft, path)


def _rename_once(draft: str, path: str) -> None:
    """A rename would replace the file, so only the holder of a claim looks and renames."""
    folder, name = os.path.split(path)
    claim, deadline = os.path.join(folder, f".{name}.claim"), time.monotonic() + CLAIM_SECONDS
    while True:
        with suppress(FileExistsError), open(claim, "x"):
            break
        if time.monotonic() > deadline:
            break
        time.sleep(0.05)
    try:
        if os.path.exists(path):
            raise FileExistsError(path)
        os.replace(draft, path)
    finally:
        with suppress(OSError):
            os.remove(claim)


def require_apart(output: str, inputs: Sequence[str]) -> None:
    """An output must not replace an input, nor land in a folder that is read."""

    def resolved(url: str) -> str:
        return (url if ":/" in url else os.path.realpath(os.path.expanduser(url))).rstrip("/") + "/"

    for source in inputs:
        if resolved(output).startswith(resolved(source)) or resolved(source).startswith(
            resolved(output)
        ):
            raise ParameterError(
                f"Writing {output} would change the input {source}; choose another path."
            )


def require_writable(url: str, unless: Sequence[str]) -> None:
    """Fail before long work, and not after it. `unless` are the inputs of that work."""
    require_apart(url, unless)
    if (location := Location.of(url)).is_folder():
        raise ParameterError(f"{url} is a folder; name a file.")
    folder = location.path
    while location.is_local and not os.path.exists(folder := os.path.dirname(folder)):
        pass
    if location.is_local and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise ParameterError(f"Cannot write {url}: {folder} is not a writable folder.")
