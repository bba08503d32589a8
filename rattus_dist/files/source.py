"""A table in files, as pieces that any engine can read in parallel."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from rattus_dist.list_columns import ACTION, CHANCE, EXPECTED_GAIN, LIST_ID

Reader = Callable[[Sequence[str]], Iterator[pa.RecordBatch]]


@dataclass(frozen=True, repr=False)
class Source:
    schema: pa.Schema
    readers: Sequence[Reader]
    """At least one. Each is picklable and gives the named columns of its piece, in that order."""
    version: int | None = None
    """The version that is read, of a Delta table, or the snapshot of an Iceberg one."""

    def __repr__(self) -> str:
        return f"<files in {len(self.readers)} pieces, with the columns {self.schema.names}>"

    def to_arrow(self) -> pa.Table:
        """Read all rows into memory."""
        batches = (batch for read in self.readers for batch in read(self.schema.names))
        return pa.Table.from_batches(batches, self.schema)

    def without_writing(self) -> "Source":
        fields = [column for column in self.schema if not is_as_written(column.name)]
        return replace(self, schema=pa.schema(fields))

    def held(self, columns: Sequence[str], most_bytes: int) -> "Source":
        """For this process. The first whole read also keeps these columns, if they fit."""
        share = most_bytes // len(self.readers)
        return replace(self, readers=[_Held(read, columns, share) for read in self.readers])


class _Held:
    def __init__(self, read: Reader, columns: Sequence[str], most_bytes: int) -> None:
        self._read, self._columns, self._most_bytes = read, columns, most_bytes
        self._batches: list[pa.RecordBatch] = []

    def __call__(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if self._batches and set(columns) <= set(self._batches[0].schema.names):
            return (batch.select(columns) for batch in self._batches)
        return self._keeping(columns) if self._most_bytes else self._read(columns)

    def _keeping(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        kept, bytes_left = [], self._most_bytes
        for batch in self._read(list(dict.fromkeys([*columns, *self._columns]))):
            if (bytes_left := bytes_left - batch.nbytes) >= 0:
                kept.append(batch)
            else:
                kept.clear()
            yield batch.select(columns)
        self._batches, self._most_bytes = kept, 0


def as_written(name: str) -> str:
    """The hidden column that holds a CSV column's text before trimming and reading of NA."""
    return f"<{name} as written>"


def is_as_written(name: str) -> bool:
    return name.startswith("<") and name.endswith(" as written>")


@dataclass(frozen=True)
class Needs:
    """Which columns will be used, and as what: a CSV file does not declare its types."""

    columns: Mapping[str, str]
    """For each name: "any", "number", "text", "category" (any, else text) or "id"."""
    others: str = "any"
    """The same for the other columns. "id" leaves them as they are written."""
    keeps_writing: bool = False
    """Whether to offer `as_written` columns, of text and of those that are `only_listed`."""
    only_listed: Collection[str] = field(default=(), kw_only=True)
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Cells that a model knows, which stay as they are even if they look padded or missing."""
    takes_all: bool = False
    """Whether every other column is a feature."""
    reads_logs: bool = False
    """Whether a list's own columns may be used too."""

    def want(self, name: str) -> str:
        is_logged = name.startswith(CHANCE) or name in (ACTION, EXPECTED_GAIN, LIST_ID)
        return self.columns.get(name, "any" if is_logged and self.reads_logs else self.others)

    def may_use(self, name: str) -> bool:
        return name in self.columns or self.others != "id"

    @classmethod
    def to_fit(
        cls,
        features: Sequence[str] | None,
        categorical: Any = None,
        is_dose: bool = False,
        **given: Any,
    ) -> "Needs":
        columns = {str(name): "any" for name in ([] if features is None else features)}
        for name in [] if categorical is None else categorical:
            columns.update({name: "category"} if isinstance(name, str) else {})
        return cls(
            _of_roles({"strata": given.get("strata")}, is_dose)
            | columns
            | _of_roles(given | {"strata": None}, is_dose),
            "any" if features is None else "id",
            takes_all=features is None,
            reads_logs=True,
        )

    @classmethod
    def to_score(cls, features: Sequence[Any], is_dose: bool = False, **given: Any) -> "Needs":
        wants = {"text": "text", "number": "number", "code": "number", "empty": "category"}
        wants["duration"] = "text"  # The model reads it, however few its values.
        columns = {feature.name: wants.get(feature.kind, "any") for feature in features}
        return cls(
            _of_roles(given, is_dose) | columns,
            "id",
            levels={feature.name: feature.levels for feature in features},
            reads_logs="treatment" in given,
        )


def _of_roles(given: Mapping[str, Any], is_dose: bool) -> dict[str, str]:
    wants = {
        "treatment": "number" if is_dose else "category",
        "id_col": "id",
        "cluster": "id",
        "strata": "id",
    }
    columns = dict[str, str]()
    for role, value in given.items():
        if role == "prices" and isinstance(value, Mapping):  # It says what it wants of each.
            columns |= value
            continue
        names = value.values() if isinstance(value, Mapping) else value
        for name in names if isinstance(value, Mapping | list | tuple) else [value]:
            if not isinstance(name, str):
                if isinstance(value, Mapping):
                    continue
                break
            columns[name] = wants.get(role, "number")
    return columns
