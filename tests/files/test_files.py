"""Parquet, Delta, filters and whole outputs."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from numpy.testing import assert_array_equal

from rattus_dist import DataError, ParameterError, read_table
from rattus_dist.tables import output
from tests.helpers import FEATURES, bits, cli, fit, mixed_table, small_forest


@pytest.fixture(scope="module")
def frame():
    rows = mixed_table()
    days = [dt.date(2026, 1, 1 + i % 3) for i in range(len(rows))]
    return rows.assign(day=days, zip=np.where(rows.x > 0, "007", "a b/c"))


def ids(source):
    return sorted(source.to_arrow()["id"].to_pylist())


def test_hive_partitions_a_pattern_a_dataset_and_a_url_give_the_frames_model(frame, tmp_path):
    frame.sample(frac=1).to_parquet(tmp_path / "hive", partition_cols=["day", "zip"])
    (tmp_path / "hive" / "_SUCCESS").touch()
    frame.to_parquet(tmp_path / "one.parquet", row_group_size=100)
    frame.to_parquet("memory://lake/one")
    names = [*FEATURES, "day", "zip"]
    expected = bits(fit(small_forest(), frame, features=names))
    for data in (
        tmp_path / "hive",
        f"{tmp_path}/*.parquet",
        ds.dataset(tmp_path / "one.parquet"),
        "memory://lake/one",
    ):
        assert bits(fit(small_forest(), data, features=names)) == expected
    assert set(read_table(tmp_path / "hive").schema.names) == set(frame.columns)


def test_a_filtered_arrow_dataset_keeps_its_filter(frame, tmp_path):
    frame.to_parquet(tmp_path / "one.parquet")
    dataset = ds.dataset(tmp_path / "one.parquet").filter(ds.field("x") > 0)
    assert fit(small_forest(), dataset).n_samples_ == (frame.x > 0).sum()


def test_files_whose_types_differ_are_one_table(frame, tmp_path):
    frame[:1000].assign(colour=None).astype({"count": "int16"}).to_parquet(tmp_path / "a.parquet")
    frame[1000:].to_parquet(tmp_path / "b.parquet")
    expected = frame.assign(colour=frame.colour.mask(frame.index < 1000))
    assert bits(fit(small_forest(), tmp_path)) == bits(fit(small_forest(), expected))


@pytest.mark.parametrize("format", ["parquet", "csv", "delta"])
def test_filters_select_the_same_rows_in_every_format(frame, tmp_path, format):
    path = tmp_path / "table"
    if format == "delta":
        write_deltalake(path, frame, partition_by=["day", "zip"])
    else:
        frame.to_parquet(path, partition_cols=["day"]) if format == "parquet" else frame.to_csv(
            path, index=False
        )
    cases = {
        ("day >= 2026-01-02", "count < 2.5"): (frame.day > dt.date(2026, 1, 1))
        & (frame["count"] < 3),
        ("colour not in ('red', 'green')",): frame.colour.isin(["blue", "grey", "rare"]),
        ("zip = '007'", "flag == true"): (frame.zip == "007") & frame.flag,
        ("day > 2030-01-01",): frame.flag & False,
    }
    for filters, wanted in cases.items():
        assert ids(read_table(path, filters=filters)) == frame.id[wanted].tolist()
    with pytest.raises(DataError, match="'soon', which is no date"):
        read_table(path, filters="day > 'soon'")
    with pytest.raises(DataError, match="filter names 'night'"):
        read_table(path, filters="night > 1")
    with pytest.raises(ParameterError, match="Cannot read the filter"):
        read_table(path, filters="x < 1 or x > 2")


def test_a_delta_table_is_read_at_one_version_without_overwritten_rows(frame, tmp_path):
    write_deltalake(tmp_path, frame[:100])
    write_deltalake(tmp_path, frame[100:300], mode="overwrite")
    latest = read_table(tmp_path)
    write_deltalake(tmp_path, frame[300:], mode="append")
    assert (latest.version, ids(latest)) == (1, frame.id[100:300].tolist())
    assert ids(read_table(tmp_path, version=0)) == frame.id[:100].tolist()
    with pytest.raises(DataError, match="version 9"):
        read_table(tmp_path, version=9)
    with pytest.raises(DataError, match="overwritten rows"):
        read_table(tmp_path, format="parquet")


def test_a_delta_table_with_deletion_vectors_on_is_read(frame, tmp_path):
    write_deltalake(tmp_path, frame, configuration={"delta.enableDeletionVectors": "true"})
    DeltaTable(tmp_path).delete("x > 0")
    assert (
        ids(read_table(tmp_path, filters="count > 1"))
        == frame.id[(frame.x <= 0) & (frame["count"] > 1)].tolist()
    )


def test_missing_and_broken_files_are_named(frame, tmp_path):
    with pytest.raises(FileNotFoundError, match="no data at"):
        read_table(tmp_path)
    (tmp_path / "cut.parquet").write_bytes(frame.to_parquet()[:-100])
    with pytest.raises(DataError, match=r"cut\.parquet"):
        read_table(tmp_path)


@pytest.fixture
def scoring(frame, tmp_path, capsys):
    model = fit(small_forest(), frame, id_col="id")
    model.save(tmp_path / "model")
    pq.write_table(pa.Table.from_pandas(frame), tmp_path / "data.parquet", row_group_size=500)

    def score(name, *flags):
        return cli(
            capsys,
            "score",
            tmp_path / "data.parquet",
            "--model",
            tmp_path / "model",
            "--output",
            tmp_path / name,
            *flags,
        )

    return model, score


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("a.csv", ()),
        ("a.csv.gz", ()),
        ("a.parquet", ()),
        ("folder", ()),
        ("lake", ("--output-format", "delta")),
    ],
)
def test_each_output_has_the_ids_and_replaces_the_last(frame, scoring, tmp_path, name, flags):
    model, score = scoring
    assert score(name, *flags)[0] == score(name, "--keep", "x", "--filter", "x > 0")[0] == 0
    found = read_table(tmp_path / name).to_arrow().to_pandas()
    assert found.columns.tolist() == ["id", "x", "uplift"]
    assert_array_equal(found.id, frame.id[frame.x > 0])
    assert_array_equal(found.uplift, model.predict(frame)[frame.x > 0])
    assert sorted(one.name for one in tmp_path.iterdir()) == sorted([name, "data.parquet", "model"])


@pytest.mark.parametrize("name", ["a.parquet", "folder"])
def test_a_failure_while_writing_leaves_the_last_output(
    frame, scoring, tmp_path, monkeypatch, name
):
    _, score = scoring
    score(name)
    write_parts = output._write_parts

    def disk_full(*arguments):
        yield from write_parts(*arguments)
        raise OSError("No space left on device")

    monkeypatch.setattr(output, "_write_parts", disk_full)
    code, _, err = score(name, "--filter", "x > 0")
    assert (code, err) == (1, "Error: No space left on device\n")
    assert len(pd.read_parquet(tmp_path / name)) == len(frame)
    assert len(list(tmp_path.iterdir())) == 3


def test_an_output_never_replaces_an_input_or_other_files(scoring, tmp_path):
    _, score = scoring
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.txt").touch()
    assert "holds other files" in score("mine")[2]
    assert "would change the input" in score("data.parquet")[2]
    assert "would change the input" in score(".")[2]
