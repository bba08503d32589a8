"""Iceberg tables in a sqlite catalog."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.table import DataScan
from pyiceberg.typedef import Record

from rattus_dist import DataError, ParameterError, load, read_table
from tests.helpers import FEATURES, bits, cli, fit, iceberg_table, mixed_table, small_forest

NAME = "lake.shop.mail"


@pytest.fixture
def lake(tmp_path):
    table, properties = iceberg_table(tmp_path, mixed_table())
    return table, {"format": "iceberg", "storage_options": properties}


def ids_in(source):
    return sorted(source.to_arrow()["id"].to_pylist())


def test_a_snapshot_is_read_without_its_deleted_rows(lake):
    (table, how), frame = lake, mixed_table()
    first, opened = table.current_snapshot().snapshot_id, read_table(NAME, **how)
    table.delete("x > 1")
    for source, rows in (
        (opened, frame),
        (read_table(NAME, version=first, **how), frame),
        (read_table(NAME, **how), frame[frame.x <= 1]),
        (table, frame[frame.x <= 1]),
    ):
        assert bits(fit(small_forest(), source)) == bits(fit(small_forest(), rows))


def test_a_file_of_deleted_positions_is_applied(lake, tmp_path, monkeypatch):
    """pyiceberg writes none, so the plan is given one, as Spark's deletes would give it."""
    tasks = list(lake[0].scan().plan_files())
    path = tasks[0].file.file_path
    pq.write_table(pa.table({"file_path": [path] * 2, "pos": [0, 5]}), tmp_path / "deletes")
    kinds = {"content": DataFileContent.POSITION_DELETES, "file_format": FileFormat.PARQUET}
    tasks[0].delete_files.add(
        DataFile.from_args(file_path=str(tmp_path / "deletes"), partition=Record(), **kinds)
    )
    monkeypatch.setattr(DataScan, "plan_files", lambda _: tasks)
    gone = pq.read_table(path.removeprefix("file://"))["id"].take([0, 5]).to_pylist()
    assert ids_in(read_table(NAME, **lake[1])) == sorted(set(mixed_table().id) - set(gone))


@pytest.mark.parametrize(
    ("condition", "query", "n_pieces"),
    [
        ("household >= 500", "household >= 500", 1),
        ("count < 1.5", "count < 1.5", 3),
        ("colour in ('red', 'blue')", "colour in ('red', 'blue')", 3),
        ("colour != 'red'", "colour.notna() and colour != 'red'", 3),
        ("household > 9999", "household > 9999", 1),
    ],
)
def test_filters_skip_files_and_mean_what_they_do_elsewhere(lake, condition, query, n_pieces):
    source = read_table(NAME, filters=condition, **lake[1])
    assert (ids_in(source), len(source.readers)) == (
        mixed_table().query(query).id.tolist(),
        n_pieces,
    )


def test_a_renamed_column_keeps_its_values_and_mistakes_are_named(lake):
    table, how = lake
    table.update_schema().rename_column("x", "z").commit()
    assert sorted(read_table(NAME, **how).to_arrow()["z"].to_pylist()) == sorted(mixed_table().x)
    with pytest.raises(DataError, match=r"Cannot open the Iceberg table lake\.shop\.post"):
        read_table("lake.shop.post", **how)
    with pytest.raises(DataError, match="12345"):
        read_table(NAME, version=12345, **how)
    with pytest.raises(ParameterError, match=r"catalog\.namespace\.table"):
        read_table("mail", **how)


def test_the_job_records_the_snapshot(lake, tmp_path, capsys):
    options = "".join(
        f'storage_options.{k} = "{v}"\n' for k, v in lake[1]["storage_options"].items()
    )
    place = f'path = "{NAME}"\nformat = "iceberg"\n{options}'
    (tmp_path / "job.toml").write_text(
        f'[data]\n{place}outcome = "y"\ntreatment = "arm"\nid_col = "id"\nfeatures = {FEATURES}\n'
        f'[model]\nestimator = "tree"\n[store]\npath = "store"\n'
        f'[score]\n{place}output = "out.parquet"'
    )
    assert cli(capsys, "retrain", tmp_path / "job.toml")[0] == 0
    run = cli(capsys, "versions", tmp_path / "store", "--json")[1]["log"][0]["run"]
    assert run["data"]["version"] == lake[0].current_snapshot().snapshot_id
    scores = pq.read_table(tmp_path / "out.parquet").sort_by("id")["uplift"]
    assert_array_equal(scores, load(tmp_path / "store").predict(mixed_table()))
