"""Signs that a folder holds files whose rows are out of date, uncommitted or copies."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from urllib.parse import unquote

from rattus_dist.errors import DataError, listing
from rattus_dist.files.markers import Marker
from rattus_dist.files.storage import Location

_VERSIONED = {
    "Hudi": re.compile(r"/\.hoodie/"),
    "Iceberg": re.compile(r"/metadata/[^/]*\.metadata\.json(\.gz)?$"),
    "Hive ACID": re.compile(r"/(base_\d{7}|(delete_)?delta_\d{7}_\d{7})\w*/"),
}
# Those of Spark's streams, of Databricks and of Redshift.
_LOG = re.compile(r".*/(_spark_metadata/\d+(\.compact)?|_committed_\w+|[^/]*manifest)")
_HOW_TO_READ = {"Iceberg": 'as catalog.namespace.table with format="iceberg"'}
_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|lz4)$", re.I)


def current_parts(
    root: Location, paths: Collection[str], parts: Sequence[Location]
) -> list[Location]:
    """`paths` are all files under the root, and `parts` those that look like the table's."""
    for kind, pattern in _VERSIONED.items():
        if any(pattern.search(path.removeprefix(root.path)) for path in paths):
            raise versioned(root, kind)
    copies = Counter(_COMPRESSED.sub("", part.path) for part in parts)
    if twice := [path.rpartition("/")[2] for path, count in copies.items() if count > 1]:
        raise DataError(
            f"In {root}, {listing(twice)} has a compressed twin, so its rows would be read twice. "
            "Remove one, or choose with a pattern."
        )
    unfinished = set()
    for folder in {
        part.path.rpartition("/")[0] for part in parts if part.name.startswith("scores-")
    }:
        leftovers = Marker.in_folder(Location(root.filesystem, folder)).leftovers
        unfinished |= {f"{folder}/{name}" for name in leftovers}
    parts = [part for part in parts if part.path not in unfinished]
    logs = [path for path in paths if _LOG.fullmatch(path)]
    stale = _unlisted(
        list(root.filesystem.cat(logs).values()) if logs else [], [part.name for part in parts]
    )
    if stale and not all("/_spark_metadata/" in path for path in logs):
        raise DataError(
            f"In {root}, {logs[-1].rpartition('/')[2]!r} and its like do not list "
            f"{listing(sorted(stale))} as current. Remove what an earlier write left, or read all "
            "with a pattern."
        )
    return [
        part for part in parts if part.name not in stale
    ]  # As Spark reads its streams' folders.


def versioned(path: object, kind: str) -> DataError:
    return DataError(
        f"{path} reaches files of a table in the format {kind}, which include old versions of its "
        f"rows. Read the table itself, {_HOW_TO_READ.get(kind, 'on Spark from its catalog')}."
    )


def _unlisted(logs: Sequence[bytes], names: Sequence[str]) -> set[str]:
    text = "".join(log.decode(errors="replace") for log in logs)
    removed = "".join(re.findall(r'"removed"\s*:\s*\[([^\]]*)', text))
    named, gone = (set(re.findall(r'[^"/\r\n]+', unquote(listed))) for listed in (text, removed))
    if named.isdisjoint(names):  # It is no list of these files.
        return set()
    return {name for name in names if name not in named or name in gone}
