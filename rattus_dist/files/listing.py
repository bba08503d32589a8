"""Which files under a path hold the table, and the partitions that their folders name."""

import glob
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

import pyarrow as pa

from rattus_dist.errors import DataError, listing, warn
from rattus_dist.files.stale_parts import current_parts, versioned
from rattus_dist.files.storage import Location

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# What exporters and desktops leave beside data, and never holds rows.
_PAPERWORK = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?|.*\.(md|crc|lock|lck|md5|sha\d*|metadata|png)|.*_\$folder\$|"
    r"(.*[-_.])?(manifest|metadata|schema)([-_][^.]*)?\.json|.*manifest|~\$.*|.*Zone\.Identifier|"
    r"thumbs\.db|desktop\.ini|(md5|sha\d*)sums?(\.txt)?",
    re.I,
)
# What is not read as a table either, but might hold rows.
_DOUBTFUL = re.compile(
    r"(readme|licen[cs]e|manifest)\b[^.]*(\.txt)?|.*~|.*\.(json|ya?ml|log|html?|pdf|xml|sql|py|"
    r"sh|ipynb|docx?|xls[xmb]?|ods|jpe?g|bak|tmp|part|crdownload|done|ok|ctl)",
    re.I,
)
_TABLE = re.compile(r".*\.(csv|tsv|txt|parquet)(\.(gz|bz2|xz|zst|lz4))?", re.I)
# Drafts and copies, which programs hide on purpose.
_SCRATCH = re.compile(r"(^|/)(_temporary|__MACOSX|_spark_metadata|\.[^/]+)/|(^|/)\.[_~]|\.tmp\b")
# A table's file that starts with _, or that is still being downloaded.
_UNREAD_PART = re.compile(rf"([^_/][^/]*/)*(_[^/]*|{_TABLE.pattern}\.(part|crdownload))", re.I)
_PARTITION_TYPES = {
    r"0|-?[1-9]\d{0,17}": pa.int64(),
    r"-?(0|[1-9]\d{0,14})(\.\d+)?": pa.float64(),
    r"\d{4}-\d\d-\d\d": pa.date32(),
}


class MissingDataError(DataError, FileNotFoundError):
    pass


@dataclass(frozen=True)
class Listing:
    root: Location
    """The path, or the folder in which its pattern starts."""
    files: Sequence[Location]
    is_plain: bool
    """Whether Spark, given the same path, would read the same files."""

    def partitions_of(self, file: Location) -> dict[str, str | None]:
        pairs = re.findall(r"([^/=]+)=([^/]*)/", file.path.removeprefix(self.root.path))
        return {
            unquote(name): None if text == _HIVE_NULL else unquote(text) for name, text in pairs
        }

    @property
    def partition_schema(self) -> pa.Schema:
        """Types as Spark infers them, except that codes keep their leading zeros."""
        values: dict[str, set[str]] = {}
        for name, text in (
            pair for file in self.files for pair in self.partitions_of(file).items()
        ):
            values.setdefault(name, set()).update([] if text is None else [text])
        return pa.schema((name, _partition_type(texts)) for name, texts in values.items())


def _partition_type(texts: set[str]) -> pa.DataType:
    for form, kind in _PARTITION_TYPES.items():
        if all(re.fullmatch(form, text) for text in texts):
            are_apart = kind != pa.float64() or len(set(map(float, texts))) == len(texts)
            return kind if are_apart else pa.string()
    return pa.string()


def is_delta(location: Location) -> bool:
    with suppress(PermissionError):  # Above the table, as at a bucket's root.
        return location.holds("_delta_log")
    return False


def inside_delta(path: object, table: object) -> DataError:
    return DataError(
        f"{path} reaches files of the Delta table {table}, which include deleted and overwritten "
        "rows. Read the table itself, with a filter for any part of it."
    )


def _is_hidden(relative_path: str) -> bool:
    parts = relative_path.split("/")
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in parts)


def _sizes_under(location: Location) -> tuple[Location, dict[str, int]]:
    """The root, and every file that the path names or that lies under what it names."""
    filesystem, root = location.filesystem, location
    if location.exists():
        entries = filesystem.find(location.path, detail=True)
    elif glob.has_magic(location.path):
        while glob.has_magic(root.path):
            root = root.parent
        entries = {}
        for path, facts in filesystem.glob(location.path, detail=True).items():
            is_folder = facts["type"] == "directory"
            entries |= filesystem.find(path, detail=True) if is_folder else {path: facts}
    else:
        entries = {}
    return root, {path: facts.get("size", 1) for path, facts in entries.items()}


def _require_outside_tables(
    location: Location, paths: Iterable[str], above: Sequence[Location]
) -> None:
    """Iceberg's and Hudi's records of which files count lie above those files."""
    holders = {path[: at.start()] for path in paths for at in re.finditer("/data(?=/)", path)}
    with suppress(PermissionError):
        for holder in (Location(location.filesystem, path) for path in holders):
            if (records := holder / "metadata").is_folder() and any(
                ".metadata.json" in name for name in records.names()
            ):
                raise versioned(location, "Iceberg")
        if any(folder.holds(".hoodie") for folder in above):
            raise versioned(location, "Hudi")


def list_files(location: Location) -> Listing:
    """Without hidden files, markers, empty parts, and the notes that lie beside data."""
    root, sizes = _sizes_under(location)
    folders = {path.partition("/_delta_log/")[0] for path in sizes if "/_delta_log/" in path}
    above = [root]
    while above[-1].parent.path not in ("/", above[-1].path):
        above.append(above[-1].parent)
    if root is not location:  # The pattern may have passed over a table's log.
        between = {Location(root.filesystem, path).parent.path for path in sizes}
        folders |= {
            path
            for path in {re.sub(r"(/[^/]*=[^/]*)+$", "", parent) for parent in between}
            if is_delta(Location(root.filesystem, path))
        }
    if tables := sorted(folders) or [str(folder) for folder in above if is_delta(folder)]:
        raise inside_delta(location, tables[0])
    _require_outside_tables(location, sizes, above)

    if list(sizes) == [location.path]:
        return Listing(root, [location], is_plain=True)
    relative = {path: path.removeprefix(root.path) for path in sorted(sizes) if sizes[path]}
    hidden = {path for path, subpath in relative.items() if _is_hidden(subpath)}
    files = [Location(location.filesystem, path) for path in relative if path not in hidden]
    others = [file for file in files if not _PAPERWORK.fullmatch(file.name)]
    data = [file for file in others if not _DOUBTFUL.fullmatch(file.name)] or others or files
    if not data:
        raise MissingDataError(f"There is no data at {location}.")
    skipped = {file.path for file in others} - {file.path for file in data}
    skipped |= {
        path for path in hidden if _TABLE.fullmatch(path) and not _SCRATCH.search(relative[path])
    }
    names = sorted(relative[path].lstrip("/") for path in skipped)
    if doubtful := [name for name in names if _UNREAD_PART.fullmatch(name)]:
        raise DataError(
            f"In {root}, {listing(doubtful)} may be a part of the table, but its name marks it as "
            "hidden or unfinished. Rename it, move it away, or choose the parts with a pattern."
        )
    if names:
        warn(f"In {root}, {listing(names)} is not read, as it is no part of the table.")
    if not (data := current_parts(root, relative, data)):
        raise MissingDataError(f"There is no data at {location}.")
    return Listing(root, data, is_plain=root is location and len(data) == len(files))
