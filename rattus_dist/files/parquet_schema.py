"""One schema for Parquet files that may differ, and what the user must hear of the differences."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from rattus_dist.batches import STRING_VIEW
from rattus_dist.errors import DataError, listing, warn
from rattus_dist.files.source import Needs
from rattus_dist.files.spellings import folded
from rattus_dist.list_columns import may_be_of_a_list


def _pandas_indexes(schema: pa.Schema) -> list[Any]:
    with suppress(KeyError, TypeError, ValueError):
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    return []


def counted_index(fragment: Any) -> tuple[str, range] | None:
    """pandas saves a named index of consecutive numbers as a note, and not as a column."""
    for index in _pandas_indexes(fragment.physical_schema):
        if isinstance(index, dict) and isinstance(index.get("name"), str):
            numbers = range(index["start"], index["stop"], index["step"])
            is_new = index["name"] not in fragment.physical_schema.names
            if is_new and len(numbers) == fragment.metadata.num_rows:
                return index["name"], numbers
    return None


def spark_timestamps(fragment: Any) -> list[str]:
    return [column.path for column in fragment.metadata.schema if column.physical_type == "INT96"]


def _fields_of(fragment: Any) -> list[pa.Field]:
    """Spark saves times with a zone in an old type, which Arrow reads as having none."""
    schema = fragment.physical_schema
    is_sparks = b"org.apache.spark.version" in (fragment.metadata.metadata or {})
    instants = spark_timestamps(fragment) if is_sparks else []
    return [
        column.with_type(pa.timestamp("us", "UTC")) if column.name in instants else column
        for column in schema
    ]


def _is_all_null(fragment: Any, name: str) -> bool:
    groups = map(fragment.metadata.row_group, range(fragment.metadata.num_row_groups))
    columns = (group.column(j) for group in groups for j in range(group.num_columns))
    return all(
        column.statistics is not None and column.statistics.null_count == column.num_values
        for column in columns
        if column.path_in_schema == name
    )


def _unified(kinds: set[pa.DataType]) -> pa.DataType | None:
    if len(kinds) > 1:
        kinds = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds}
    kinds = {pa.large_string() if kind == STRING_VIEW else kind for kind in kinds}
    with suppress(pa.ArrowException):
        schemas = [pa.schema({"column": kind}) for kind in sorted(kinds, key=str)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return None


def common_schema(fragments: Sequence[Any], partitions: pa.Schema, needs: Needs) -> pa.Schema:
    holders: dict[str, dict[pa.DataType, list[Any]]] = {}
    by_schema: dict[tuple[pa.Field, ...], list[Any]] = {}
    for fragment in fragments:
        index = [pa.field(counted[0], pa.int64())] if (counted := counted_index(fragment)) else []
        by_schema.setdefault((*_fields_of(fragment), *index), []).append(fragment)
    for fields, files in by_schema.items():
        if len({field.name for field in fields}) < len(fields):
            raise DataError(f"{files[0].path} has several columns of one name; rename them.")
        # pandas stores a shuffled index without a name in such a column. It is not data.
        for field in (field for field in fields if not field.name.startswith("__index_level_")):
            holders.setdefault(field.name, {}).setdefault(field.type, []).extend(files)

    kinds = {}
    for name, by_type in holders.items():
        if name not in partitions.names:
            kinds[name] = _common_type(name, by_type, needs)
            is_needed = name in needs.columns or (
                needs.may_use(name) and not may_be_of_a_list(name)
            )
            if is_needed and sum(map(len, by_type.values())) < len(fragments):
                _check_absence(name, by_type, fragments, list(holders))
    for name in _pandas_indexes(fragments[0].physical_schema) if needs.takes_all else ():
        if isinstance(name, str) and name in kinds and name not in needs.columns:
            warn(f"The feature {name!r} was pandas' index. If it is an id, pass it as one.")
    return pa.schema([*kinds.items(), *partitions])


def _common_type(name: str, by_type: dict[pa.DataType, list[Any]], needs: Needs) -> pa.DataType:
    if (kind := _unified(set(by_type))) is not None:
        return kind
    # A writer that saw no value had to guess the type.
    filled = {
        kind
        for kind, files in by_type.items()
        if not all(_is_all_null(file, name) for file in files)
    }
    if (kind := _unified(filled or {pa.string()})) is not None:
        return kind
    conflict = " and ".join(
        f"{kind} in {by_type[kind][0].path}" for kind in sorted(filled, key=str)
    )
    if name in needs.columns or needs.takes_all:
        raise DataError(f"Column {name!r} is {conflict}. Give it one type, or leave it out.")
    if needs.may_use(name):
        warn(f"Column {name!r} is {conflict}, so it is read as text.")
    return pa.string()


def _check_absence(
    name: str, by_type: dict[pa.DataType, list[Any]], fragments: Sequence[Any], names: list[str]
) -> None:
    paths = {file.path for files in by_type.values() for file in files}
    lacking = [fragment.path for fragment in fragments if fragment.path not in paths]
    absence = f"Column {name!r} is absent from {len(lacking):,} of {len(fragments):,} files"
    plain = dict(zip(names, folded(pa.array(names, pa.string())).to_pylist()))
    if twins := [other for other in names if other != name and plain[other] == plain[name]]:
        raise DataError(f"{absence}, and some have {listing(twins)}. Spell it alike in all.")
    warn(f"{absence}, such as {lacking[0]}, so it is null there.")
