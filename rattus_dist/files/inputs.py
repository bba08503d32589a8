"""No output replaces an input, or lands among its files, under any name for either."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase

from rattus_dist.errors import ParameterError
from rattus_dist.files.storage import Location

_SAME_STORE = {"s3a": "s3", "s3n": "s3", "gcs": "gs"}
_SAME_STORE |= dict.fromkeys(("abfs", "abfss", "wasb", "wasbs"), "az")


def _plain(url: str) -> str:
    """One spelling for each place: a local path, or a URL under its store's usual scheme."""
    # In fsspec's chains, such as simplecache::s3://..., the last link holds the bytes.
    url = url.rpartition("::")[2] if "://" in url else url
    if (match := re.match(r"([A-Za-z][A-Za-z\d+.-]+):/+(.*)", url)) is None:
        return os.path.realpath(os.path.expanduser(url))
    scheme, path = _SAME_STORE.get(match[1].lower(), match[1].lower()), match[2]
    if scheme in ("file", "local"):
        return os.path.realpath(Location.from_url(url).path)
    if scheme == "dbfs":
        return os.path.realpath(f"/dbfs/{path}")
    if scheme == "az":  # container@account
        path = re.sub(r"^([^/@]*)@[^/]*", r"\1", path)
    return f"{scheme}:/{os.path.normpath(path)}"


def _overlap(pattern: Sequence[str], parts: Sequence[str], may_hold: bool) -> bool:
    """Whether the path lies at or under a match or, if it `may_hold` one, above."""
    if not (pattern and parts):
        return not pattern or may_hold
    if pattern[0] == "**":
        return any(_overlap(pattern[1:], parts[skip:], may_hold) for skip in range(len(parts) + 1))
    is_alike = pattern[0] == parts[0] or fnmatchcase(parts[0], pattern[0])
    return is_alike and _overlap(pattern[1:], parts[1:], may_hold)


def _identity(path: str) -> tuple[int, int] | None:
    if not os.path.exists(path):
        return None
    facts = os.stat(path)
    return facts.st_dev, facts.st_ino


def _and_above(path: str) -> Iterator[str]:
    yield path
    while path != (path := os.path.dirname(path)):
        yield path


def _shares_files(output: str, source: str) -> bool:
    """Links, mounts and letter case give a local file other names, so this goes by its inode."""
    matches = [source] if os.path.exists(source) else glob.glob(source, recursive=True)
    read = list(matches)
    for match in matches:
        for folder, folders, files in os.walk(match):
            read += (os.path.join(folder, name) for name in (*folders, *files))
    holders = {above for path in read for above in _and_above(os.path.realpath(path))}
    lies_inside = not set(map(_identity, read)).isdisjoint(
        filter(None, map(_identity, _and_above(output)))
    )
    return lies_inside or _identity(output) in set(filter(None, map(_identity, holders)))


def require_apart(output: str, inputs: Iterable[str]) -> None:
    """Each input is a file, a folder or a pattern."""
    target = _plain(output)
    for given in inputs:
        source, is_local = _plain(given), os.path.isabs(target)
        may_hold = not (is_local and glob.has_magic(source))
        if _overlap(source.rstrip("/").split("/"), target.rstrip("/").split("/"), may_hold) or (
            is_local and _shares_files(target, source)
        ):
            raise ParameterError(
                f"Writing {output} would change the input {given}; choose another path."
            )


def require_writable(url: str, unless: Iterable[str]) -> None:
    """Fail before long work, and not after it. `unless` are the inputs of that work."""
    require_apart(url, unless)
    if (location := Location.from_url(url)).is_folder():
        raise ParameterError(f"{url} is a folder; name a file.")
    if re.search(
        r"/(versions/\d{6,}-[0-9a-f]{8}/[^/]*|log/\d{6,}\.json)$", location.resolved().path
    ):
        raise ParameterError(f"{url} is a file of a model store; choose another path.")
    location.require_writable()
