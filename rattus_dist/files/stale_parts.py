"""Signs that a folder holds files whose rows are out of date, uncommitted or copies."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from urllib.parse import unquote

from rattus_dist.errors import DataError, listing, warn
from rattus_dist.files.storage import Location

_VERSIONED = {
    "Hudi": re.compile(r"/\.hoodie/"),
    "Hive ACID": re.compile(r"/(base_\d{7}|(delete_)?delta_\d{7}_\d{7})\w*/"),
}
# Those of Spark's streams, of Databricks and of Redshift.
_LOG = re.compile(r".*/(_spark_metadata/\d+(\.compact)?|_committed_\w+|[^/]*manifest)")
_MOST_LOGS, _MOST_LOG_BYTES = 200, 2**24
_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|lz4)$", re.I)


def check_parts(root: Location, paths: Collection[str], parts: Sequence[Location]) -> None:
    """`paths` are all files under the root, and `parts` those that would be read."""
    for kind, pattern in _VERSIONED.items():
        if any(pattern.search(path.removeprefix(root.path)) for path in paths):
            raise DataError(
                f"{root} is a {kind} table, whose files include old versions of its rows. Read it "
                "on Spark, as a catalog's table."
            )
    copies = Counter(_COMPRESSED.sub("", one.path) for one in parts)
    if twice := [path.rpartition("/")[2] for path, count in copies.items() if count > 1]:
        warn(f"In {root}, {listing(twice)} is read twice, as it has a compressed twin.")
    logs = [Location(root.filesystem, path) for path in paths if _LOG.fullmatch(path)]
    if len(logs) > _MOST_LOGS:
        warn(f"{root} has a long log of its files. All are read, even those that it does not list.")
    elif stale := _unlisted(logs, [one.name for one in parts]):
        warn(
            f"In {root}, {listing(stale)} is read, but {logs[-1].name!r} and its like do not list "
            "it as current. If it is left from an earlier or unfinished write, remove it."
        )


def _unlisted(logs: Sequence[Location], names: Sequence[str]) -> list[str]:
    text = "".join(one.read(_MOST_LOG_BYTES).decode(errors="replace") for one in logs)
    removed = "".join(re.findall(r'"removed"\s*:\s*\[([^\]]*)', text))
    named, gone = (set(re.findall(r'[^"/\r\n]+', unquote(one))) for one in (text, removed))
    if named.isdisjoint(names):  # It is no list of these files.
        return []
    return [name for name in names if name not in named or name in gone]
