"""Replacing one run's files in a folder with another's, so that a reader never sees a mixture."""

import ctypes
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from rattus_dist.errors import ParameterError
from rattus_dist.files.markers import MARKER, Marker, not_ours
from rattus_dist.files.storage import Location

SUCCESS = "_SUCCESS"
_DISPOSABLE = (MARKER, SUCCESS, ".DS_Store", "Thumbs.db", "desktop.ini")
_SWITCH = ".rattus_dist_switch"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def exchange(first: str, second: str) -> bool:
    """Swap two local paths in one step. Gives whether the file system can."""
    paths = os.fsencode(first), os.fsencode(second)
    with suppress(AttributeError):
        if sys.platform == "darwin":
            return not ctypes.CDLL(None).renamex_np(*paths, _RENAME_EXCHANGE)
        if sys.platform == "linux":
            both = _AT_FDCWD, paths[0], _AT_FDCWD, paths[1]
            return not ctypes.CDLL(None).renameat2(*both, _RENAME_EXCHANGE)
    return False


def _move_in_turn(moves: Sequence[tuple[Location, Location]]) -> None:
    """After a failure, those that were made are taken back."""
    for number, (source, target) in enumerate(moves):
        try:
            source.move(target)
        except BaseException:
            for origin, moved in reversed(moves[:number]):
                moved.move(origin)
            raise


@dataclass(frozen=True)
class PartsFolder:
    """A folder that is one table, and holds nothing but its parts."""

    location: Location
    overwrite: bool = False

    def _sizes(self) -> dict[str, int]:
        # A draft is what a killed run left of a marker.
        return {
            name: size
            for name, size in self.location.sizes().items()
            if name not in _DISPOSABLE and not name.startswith((f".{MARKER}.", f".{SUCCESS}."))
        }

    def require_ours(self) -> None:
        if not self.overwrite and (names := Marker.in_folder(self.location).foreign(self._sizes())):
            raise not_ours(self.location, names)

    def replace_with(self, parts: Mapping[str, Location], scratch: Location) -> None:
        """`parts` are files in the `scratch` folder, by their new names."""
        self.require_ours()
        sizes = scratch.sizes()
        marker = Marker({name: sizes[file.name] for name, file in parts.items()})
        if not self.location.is_local:
            self._replace_by_marker(parts, marker)
            return
        marker.write(draft := scratch / "new")
        for name, file in parts.items():
            file.move(draft / name)
        (draft / SUCCESS).write(b"")
        if not self.location.exists():
            draft.move(self.location)
        elif not exchange(draft.path, self.location.path):
            _move_in_turn([(self.location, scratch / "old"), (draft, self.location)])

    def _replace_by_marker(self, parts: Mapping[str, Location], marker: Marker) -> None:
        """An object store cannot rename a folder. There the marker says which parts count."""
        folder, stale = self.location, self._sizes()
        leftovers = Marker.in_folder(folder).leftovers
        current = {name: size for name, size in stale.items() if name not in leftovers}
        Marker(current, (*leftovers, *parts)).write(folder)
        (folder / SUCCESS).remove()
        for name, file in parts.items():
            file.move(folder / name)
        Marker(marker.files, tuple(stale)).write(folder)
        for name in stale:
            (folder / name).remove()
        marker.write(folder)
        (folder / SUCCESS).write(b"")


@dataclass(frozen=True)
class SharedFolder:
    """A folder in which a run has some names, beside whatever else is there."""

    location: Location
    names: tuple[str, ...]
    """Of files or folders. The last appears last, and goes first."""
    overwrite: bool = False

    def _is_named(self, path: str) -> bool:
        return path.partition("/")[0] in self.names

    def _sizes(self, folder: Location) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for name in self.names:
            if (place := folder / name).is_folder():
                sizes |= {f"{name}/{path}": size for path, size in place.sizes().items()}
            elif place.exists():
                sizes[name] = place.filesystem.size(place.resolved().path)
        return {path: n for path, n in sizes.items() if path.rpartition("/")[2] not in _DISPOSABLE}

    def require_ours(self) -> None:
        if self.location.exists() and not self.location.is_folder():
            raise ParameterError(f"The output {self.location} is a file, not a folder.")
        (self.location / MARKER).require_writable()
        names = Marker.in_folder(self.location).foreign(self._sizes(self.location))
        if names and not self.overwrite:
            raise not_ours(self.location, names)

    @contextmanager
    def replacing(self) -> Iterator[Location]:
        """A folder to write the run to. If the context ends well, it replaces the earlier one."""
        scratch = (self.location / "run").hidden_sibling()
        (draft := scratch / "new").make_folder()
        try:
            yield draft
            with _locked(self.location):
                _finish_switch(self.location)
                self.require_ours()
                earlier = Marker.in_folder(self.location).files.items()
                others = {path: size for path, size in earlier if not self._is_named(path)}
                Marker(others | self._sizes(draft)).write(draft)
                if self.location.is_local and _prepare_switch(scratch):
                    _switch(self.location, scratch, [MARKER, *self.names])
                else:
                    self._move_in(draft, scratch / "old")
        finally:
            scratch.discard()

    def _move_in(self, draft: Location, aside: Location) -> None:
        """With no way to change several names at once, all the old files go before any comes."""
        folder, names = self.location, [MARKER, *self.names]
        aside.make_folder()
        moves = [(folder / name, aside / name) for name in reversed(names)]
        moves += [(draft / name, folder / name) for name in names]
        _move_in_turn([move for move in moves if move[0].exists()])


@contextmanager
def _locked(folder: Location) -> Iterator[None]:
    if not folder.is_local or sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder.path, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some mounts have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _prepare_switch(scratch: Location) -> bool:
    """Gives whether the file system has what `_switch` needs."""
    links = (scratch / "current").path, (scratch / "next").path
    (scratch / "old").make_folder()
    try:
        os.symlink("new", links[0])
        os.symlink("old", links[1])
    except OSError:
        return False
    return exchange(*links)


def _link_to(name: str) -> str:
    return f"{_SWITCH}/current/{name}"


def _switch(folder: Location, scratch: Location, names: Sequence[str]) -> None:
    """For a moment each name is a link through `current`, so one rename changes them all."""
    scratch.move(switch := folder / _SWITCH)
    try:
        for name in names:
            path, aside = (folder / name).path, (switch / "old" / name).path
            if os.path.lexists(path):
                os.symlink(_link_to(name), aside)
                if not exchange(aside, path):
                    raise OSError(f"Cannot replace {path}.")
            else:
                os.symlink(_link_to(name), path)
        os.replace((switch / "next").path, (switch / "current").path)
    finally:
        _finish_switch(folder)


def _finish_switch(folder: Location) -> None:
    """Turn each link, also those that a killed run left, into what it points to."""
    if not (folder.is_local and (folder / _SWITCH).exists()):
        return
    for name in folder.names():
        path, target = (folder / name).path, (folder / _link_to(name)).path
        if not (os.path.islink(path) and os.readlink(path) == _link_to(name)):
            continue
        if not os.path.lexists(target):
            os.unlink(path)
        elif not exchange(path, target):
            raise OSError(f"Cannot replace {path}.")
    (folder / _SWITCH).remove()
