"""Folders, patterns and addresses, and Parquet files that differ."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from rattus_dist import DataError, ModelFileError, ParameterError, RattusWarning, load, read_table
from rattus_dist.files.storage import Location
from rattus_dist.tables.output import Output
from tests.helpers import bits, fit, iceberg_table, mixed_table, small_forest


def test_patterns_pass_over_what_folders_do(tmp_path):
    for name in ("t/k=a/part-0.parquet", "t/_temporary/0/k=a/part-1.parquet"):
        (tmp_path / name).parent.mkdir(parents=True)
        pq.write_table(pa.table({"id": [1, 2]}), tmp_path / name)
    for name in ("_SUCCESS", "k=a/.part-0.parquet.crc", "README.md"):
        (tmp_path / "t" / name).write_text("x")
    for pattern in ("t", "t/*", "t/k=*", "t/**/*.parquet"):
        found = read_table(tmp_path / pattern).to_arrow().to_pydict()
        assert found == {"id": [1, 2], "k": ["a", "a"]}


@pytest.mark.parametrize(
    "path", ["lake/t/k=a", "lake/t/*/*.parquet", "lake/*/k=a/*", "lake", "lake/t/k=a/part*"]
)
def test_no_path_into_a_delta_table_brings_its_old_rows_back(tmp_path, path):
    for value in (1, 2):
        rows = pa.table({"k": ["a"], "y": [value]})
        write_deltalake(tmp_path / "lake/t", rows, mode="overwrite", partition_by=["k"])
    with pytest.raises(DataError, match=r"Delta table.*overwritten"):
        read_table(tmp_path / path)


@pytest.mark.parametrize("kind", ["parquet", "delta", "delta with deletion vectors"])
def test_sparks_far_timestamps_keep_their_year(tmp_path, kind):
    times = [dt.datetime(9999, 12, 31, tzinfo=dt.UTC), dt.datetime(1, 1, 2, tzinfo=dt.UTC)]
    table, path = pa.table({"t": times}), tmp_path / "a.parquet"
    if kind != "parquet":
        features = {"delta.enableDeletionVectors": "true"} if "vectors" in kind else None
        write_deltalake(tmp_path, table, configuration=features)
        (path,) = tmp_path.glob("*.parquet")
    size = path.stat().st_size if path.exists() else 0
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    for log in tmp_path.glob("_delta_log/*.json"):
        log.write_text(log.read_text().replace(f'"size":{size}', f'"size":{path.stat().st_size}'))
    assert [one.year for one in read_table(tmp_path).to_arrow()["t"].to_pylist()] == [9999, 1]


def halves(folder, first, second):
    first[:300].to_parquet(folder / "0.parquet", index=False)
    second[300:].to_parquet(folder / "1.parquet", index=False)
    return folder


def test_columns_may_drift_unless_they_are_used(tmp_path):
    frame = mixed_table(600)
    expected = bits(fit(small_forest(), frame))
    second = frame.assign(note="hi", code="A").astype({"colour": "category"})
    halves(tmp_path, frame.assign(note=np.nan, code=1), second)
    assert bits(fit(small_forest(), tmp_path)) == expected
    assert fit(small_forest(), tmp_path, features=["note"]).categorical_features_ == [0]
    with pytest.raises(DataError, match=r"'code' is int64 in .*0.parquet and"):
        fit(small_forest(), tmp_path, features=["code"])


def test_a_feature_that_some_files_lack_is_pointed_out(tmp_path):
    frame = mixed_table(600)
    halves(tmp_path, frame, frame.rename(columns={"x": "X"}))
    with pytest.raises(DataError, match=r"'x' is absent from 1 of 2 files.*'X'"):
        fit(small_forest(), frame).predict(tmp_path)
    halves(tmp_path, frame, frame.drop(columns="x"))
    with pytest.warns(RattusWarning, match="'x' is absent from 1 of 2 files"):
        fit(small_forest(), frame).predict(tmp_path)


def test_an_index_of_consecutive_ids_is_a_column(tmp_path):
    frame = pd.DataFrame({"x": np.arange(10) % 3}, pd.RangeIndex(5, 25, 2, name="id"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=4)
    found = read_table(tmp_path, filters="x = 0").to_arrow()
    assert found["id"].to_pylist() == [5, 11, 17, 23]


def test_addresses_and_names_are_not_taken_for_something_else(tmp_path):
    assert Location.from_url(f"file:{tmp_path}").path == str(tmp_path)
    with pytest.raises(ParameterError, match="one slash"):
        Location.from_url("hdfs:/models")
    for name in ("s.xlsx", "s.json", "s.csv.zip"):
        with pytest.raises(ParameterError, match="Cannot write a file like"):
            Output.at(str(tmp_path / name), None, {})


def test_a_large_file_is_no_model_by_its_first_bytes(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(2**40)
    with pytest.raises(ModelFileError, match="not a rattus_dist model"):
        load(tmp_path / "big.csv")
    with pytest.raises(DataError, match="binary file"):
        read_table(tmp_path / "big.csv")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("_spark_metadata/0", 'v1\n{"path":"file:///t/a.parquet","action":"add"}'),
        ("_committed_2", '{"added":["a.parquet"],"removed":["b.parquet"]}'),
        ("manifest", '{"entries": [{"url": "s3://bucket/t/a.parquet"}]}'),
    ],
)
def test_a_part_that_the_folders_log_lacks_is_not_read(tmp_path, name, text):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    pq.write_table(pa.table({"id": [1]}), tmp_path / "a.parquet")
    with warnings.catch_warnings(action="error"):
        read_table(tmp_path).to_arrow()
    pq.write_table(pa.table({"id": [2]}), tmp_path / "b.parquet")
    if "_spark_metadata" in name:
        assert read_table(tmp_path).to_arrow()["id"].to_pylist() == [1]
    else:
        with pytest.raises(DataError, match=r"do not list 'b\.parquet'"):
            read_table(tmp_path)
    assert len(read_table(tmp_path / "*.parquet").to_arrow()) == 2


@pytest.mark.parametrize("name", ["_2025.csv", "a.csv.gz", "b.csv.part"])
def test_a_file_that_may_or_may_not_be_a_part_is_refused(tmp_path, name):
    for path in (tmp_path / "a.csv", tmp_path / name):
        path.write_text("id,x\n1,2\n")
    with pytest.raises(DataError, match="with a pattern"):
        read_table(tmp_path)


@pytest.mark.parametrize("tail", ["", "/data", "/**/*.parquet", "/data/*", "/.."])
def test_no_path_into_an_iceberg_table_brings_its_old_rows_back(tmp_path, tail):
    table, _ = iceberg_table(tmp_path, pd.DataFrame({"id": range(9)}))
    table.delete("id < 5")
    with pytest.raises(DataError, match=r"Iceberg.*old versions"):
        read_table(table.location().removeprefix("file://") + tail)


@pytest.mark.parametrize("name", [".hoodie/hoodie.properties", "base_0000001/000000_0"])
def test_a_folder_of_versions_is_refused(tmp_path, name):
    (tmp_path / name).parent.mkdir()
    for path in (tmp_path / name, tmp_path / "a.parquet"):
        pq.write_table(pa.table({"id": [1]}), path)
    with pytest.raises(DataError, match="old versions"):
        read_table(tmp_path).to_arrow()


def test_partitions_that_spell_one_number_stay_apart(tmp_path):
    for version in ("1.1", "1.10"):
        (tmp_path / f"v={version}").mkdir()
        pq.write_table(pa.table({"id": [1]}), tmp_path / f"v={version}" / "a.parquet")
    assert sorted(read_table(tmp_path).to_arrow()["v"].to_pylist()) == ["1.1", "1.10"]
