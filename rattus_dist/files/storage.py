"""Paths and fsspec URLs, and writes that appear whole or not at all."""

import os
import re
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from rattus_dist.errors import ParameterError, warn

PathLike = str | os.PathLike[str]
# A claim is held for an instant. One that lasts so long was left by a killed process.
CLAIM_SECONDS = 30.0
# Their `pipe_file` has the store itself refuse a second creation. fsspec's own looks, then writes.
_ATOMIC_CREATORS = ("s3fs.", "gcsfs.", "adlfs.", "fsspec.implementations.memory")
_MOUNTS = "/proc/self/mounts"


@dataclass(frozen=True)
class Location:
    filesystem: Any
    path: str

    @classmethod
    def from_url(
        cls, url: PathLike, storage_options: Mapping[str, Any] | None = None
    ) -> "Location":
        url = os.fspath(url)
        if match := re.match(r"([A-Za-z][A-Za-z\d+.-]+):(/(?!/).*)", url):
            url = _mounted(*match.groups())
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

    def resolved(self) -> "Location":
        """Where any links lead."""
        return Location(self.filesystem, os.path.realpath(self.path)) if self.is_local else self

    def exists(self) -> bool:
        return self.filesystem.exists(self.path)

    def holds(self, name: str) -> bool:
        """After a URL's query, a name would only lengthen that."""
        return not re.match(r"https?://.*\?", self.path) and (self / name).exists()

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

    def sizes(self) -> dict[str, int]:
        """Of all files under the folder, by their paths within it."""
        self.filesystem.invalidate_cache()
        root = self.resolved().path
        entries = self.filesystem.find(root, detail=True) if self.is_folder() else {}
        return {
            name: facts["size"]
            for path, facts in entries.items()
            if (name := path[len(root) + 1 :]) and not name.endswith("/")
        }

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

    def require_writable(self) -> None:
        folder = self.path
        while self.is_local and not os.path.exists(folder := os.path.dirname(folder)):
            pass
        if self.is_local and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise ParameterError(f"Cannot write {self}: {folder} is not a writable folder.")

    def move(self, target: "Location") -> None:
        """A file or a folder, to a name that is free."""
        if self.is_local:
            os.rename(self.path, target.path)
        else:
            self.filesystem.mv(self.path, target.path, recursive=self.is_folder())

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
            put = getattr(self.filesystem, "_pipe_file", self.filesystem.pipe_file)
            if not put.__module__.startswith(_ATOMIC_CREATORS):
                raise _not_atomic(self)
            self.parent.make_folder()
            self.filesystem.pipe_file(self.path, content, mode="create")
            return
        with self.writing(exclusive) as file:
            file.write(content)

    def require_exclusive_write(self) -> None:
        """Write a file here, see that writing it again is refused, and remove it."""
        try:
            self.write(b"", exclusive=True)
            with suppress(FileExistsError):
                self.write(b"", exclusive=True)
                raise _not_atomic(self)
        finally:
            with suppress(Exception):
                self.remove()


def _not_atomic(place: object) -> ParameterError:
    return ParameterError(
        f"The file system of {place} is not known to create a file atomically, so two runs at once "
        "could lose a version. Keep the store on a disk or a network share, or give its own URL in "
        "S3, GCS or Azure, with a recent s3fs, gcsfs or adlfs."
    )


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
    except OSError:  # Windows shares have no hard links, and nor have mounts of buckets.
        if re.fullmatch(r"fuse(\..*)?", _mount_type(path)):
            raise _not_atomic(path) from None
        _rename_once(draft, path)


def _mount_type(path: str) -> str:
    with suppress(OSError), open(_MOUNTS) as lines:
        types = {place.replace("\\040", " "): kind for _, place, kind, *_ in map(str.split, lines)}
        path = os.path.realpath(path)
        above = [place for place in types if path.startswith(place.rstrip("/") + "/")]
        return types[max(above, key=len)] if above else ""
    return ""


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
