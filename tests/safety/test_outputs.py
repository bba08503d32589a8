"""No output replaces an input or a user's files, and a reader sees one whole run."""

import os
import shutil
import uuid

import fsspec
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from fsspec.implementations.memory import MemoryFileSystem

from rattus_dist import ParameterError, read_table, write_report
from rattus_dist.files import publishing, storage
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.publishing import SharedFolder
from rattus_dist.files.storage import Location
from rattus_dist.models.store import Store
from tests.helpers import cli, fit, iceberg_table, mixed_table, small_forest

ROWS = mixed_table(600)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    fit(small_forest(), ROWS, id_col="id").save(path := tmp_path_factory.mktemp("model") / "m")
    return path


@pytest.fixture
def score(model, tmp_path, capsys):
    ROWS.to_parquet(tmp_path / "in.parquet")

    def run(output, *flags, data=tmp_path / "in.parquet"):
        code, _, said = cli(capsys, "score", data, "--model", model, "--output", output, *flags)
        return said if code else None

    return run


def contents(folder):
    """As a reader sees them, through any links."""
    files = (path for top in folder.glob("[!.]*") for path in (top, *top.glob("*")))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files if path.is_file()}


@pytest.mark.parametrize(
    ("data", "output"),
    [
        ("{}/data/*.parquet", "{}/data/a.parquet"),
        ("{}/data/*.parquet", "{}/data/new.parquet"),
        ("{}/**/a.parquet", "{}/data"),
        ("file://{}/data/a.parquet", "{}/data/a.parquet"),
        ("{}/data/a.parquet", "file:{}/data/../data//a.parquet"),
        ("simplecache::file://{}/data/a.parquet", "{}/data/a.parquet"),
        ("{}/linked", "{}/data/scores"),
        ("{}/links", "{}/data/a.parquet"),
        ("{}/links", "{}/data"),
        ("{}/hard.parquet", "{}/data/a.parquet"),
        ("s3a://bucket/t/", "s3://bucket/t/scores"),
        ("s3://bucket/t/*/a.csv", "s3://bucket/t"),
        ("abfss://c@account.dfs.core.windows.net/t", "az://c/t"),
    ],
)
def test_an_input_is_known_under_any_name(tmp_path, data, output):
    for folder in ("data", "links"):
        (tmp_path / folder).mkdir()
    (file := tmp_path / "data/a.parquet").write_text("rows")
    (tmp_path / "linked").symlink_to(tmp_path / "data")
    (tmp_path / "links/b.parquet").symlink_to(file)
    (tmp_path / "hard.parquet").hardlink_to(file)
    with pytest.raises(ParameterError, match="would change the input"):
        require_apart(output.format(tmp_path), [data.format(tmp_path)])
    for other in (f"{tmp_path}/list.csv", f"{tmp_path}/data2", "s3://bucket/t2"):
        require_apart(other, [data.format(tmp_path)])


def test_overwrite_spares_every_input(score, model, tmp_path, monkeypatch):
    table, properties = iceberg_table(tmp_path, ROWS)
    catalogs = {"catalog": {"lake": properties}}
    monkeypatch.setattr("pyiceberg.catalog._ENV_CONFIG.config", catalogs)
    by_name = score(table.location(), "--overwrite", "--format", "iceberg", data="lake.shop.mail")
    for said in (score(tmp_path, "--overwrite"), score(model.parent, "--overwrite"), by_name):
        assert "would change the input" in said
    with pytest.raises(ParameterError, match="would change the input"):
        write_report(small_forest(), tmp_path / "in.parquet", tmp_path / "in.parquet")


@pytest.mark.parametrize("root", ["local", "memory"])
@pytest.mark.parametrize("name", ["scores-00000-0123abcd.parquet", "scores-2025/list.csv"])
@pytest.mark.parametrize("after_a_run", [False, True])
def test_a_folder_is_replaced_by_its_marker_and_not_by_names(
    score, tmp_path, root, name, after_a_run
):
    url = str(tmp_path / "out") if root == "local" else f"memory://{uuid.uuid4()}/out"
    if after_a_run:
        assert score(url) is None
    (own := Location.from_url(url) / name).write(b"mine")
    assert "--overwrite" in score(url) and own.read() == b"mine"
    assert (score(url, "--overwrite"), score(url), own.exists()) == (None, None, False)
    assert len(read_table(url).to_arrow()) == len(ROWS)


def test_a_delta_table_is_replaced_while_its_rows_are_ours(score, tmp_path):
    write_deltalake(orders := tmp_path / "orders", pa.table({"uplift": [1.0]}))
    assert "--overwrite" in score(orders) and DeltaTable(orders).version() == 0
    assert score(orders, "--overwrite") is None
    DeltaTable(orders).alter.set_table_properties({"delta.checkpointInterval": "5"})
    assert score(orders) is None
    write_deltalake(orders, DeltaTable(orders).to_pyarrow_table()[:1], mode="append")
    assert "--overwrite" in score(orders)


def test_a_first_delta_commit_that_fails_does_not_block_the_next(score, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("deltalake.transaction.create_table_with_add_actions", None)
        assert score(tmp_path / "new", "--output-format", "delta")
    assert score(tmp_path / "new", "--output-format", "delta") is None
    assert len(read_table(tmp_path / "new").to_arrow()) == len(ROWS)


def after_each(monkeypatch, steps, look):
    """Calls `look` wherever a kill could fall between the steps that change names."""
    is_looking = []

    def watched(step):
        def run(*arguments, **options):
            result = step(*arguments, **options)
            if not is_looking:
                is_looking.append(True)
                look()
                is_looking.clear()
            return result

        return run

    for holder, name in steps:
        monkeypatch.setattr(holder, name, watched(getattr(holder, name)))


LOCAL_STEPS = [
    *((os, name) for name in ("rename", "replace", "symlink", "unlink")),
    (publishing, "exchange"),
]


@pytest.mark.parametrize("root", ["local", "memory"])
def test_a_folder_of_scores_is_always_one_whole_run(score, tmp_path, monkeypatch, root):
    url, counts = str(tmp_path / "out") if root == "local" else f"memory://{uuid.uuid4()}/out", []
    score(url)
    steps = LOCAL_STEPS if root == "local" else [(MemoryFileSystem, "mv"), (MemoryFileSystem, "rm")]
    after_each(monkeypatch, steps, lambda: counts.append(len(read_table(url).to_arrow())))
    assert score(url, "--filter", "x > 0") is None
    assert list(dict.fromkeys(counts)) == [len(ROWS), (ROWS.x > 0).sum()]


NAMES = ("model", "rule", "list.csv", "list", "report")
FIRST = {"model": b"1", "rule": b"1", "list/a": b"1", "report": b"1"}
SECOND = {"model": b"22", "list.csv": b"22", "report": b"22"}
MINE = {"notes": b"mine"}


def publish(folder, files, overwrite=False):
    with SharedFolder(Location.from_url(folder), NAMES, overwrite).replacing() as draft:
        for name, content in files.items():
            (draft / name).write(content)


@pytest.mark.parametrize(("old", "new"), [(FIRST, SECOND), (SECOND, FIRST), ({}, FIRST)])
def test_a_kill_at_any_step_leaves_one_run_beside_the_users_files(tmp_path, monkeypatch, old, new):
    publish(folder := tmp_path / "out", old)
    (folder / "notes").write_bytes(b"mine")
    copies = []

    def look():
        copies.append(shutil.copytree(folder, tmp_path / str(len(copies)), symlinks=True))

    with monkeypatch.context() as patch:
        after_each(patch, LOCAL_STEPS, look)
        publish(folder, new)
    seen = [contents(copy) for copy in copies]
    assert seen == sorted(seen, key=[old | MINE, new | MINE].index) and seen[0] != seen[-1]
    for copy in copies:
        SharedFolder(Location.from_url(copy), NAMES).require_ours()
        publish(copy, SECOND)
        assert contents(copy) == SECOND | MINE
        assert not any(path.is_symlink() for path in copy.iterdir())


def test_without_atomic_steps_runs_never_mix_and_a_failure_is_taken_back(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "exchange", lambda *_: False)
    publish(tmp_path, FIRST)
    move, seen = Location.move, []

    def failing(source, target):
        seen.append(contents(tmp_path))
        if target.path == str(tmp_path / "report") and "new" in source.path:
            raise OSError("connection lost")
        move(source, target)

    monkeypatch.setattr(Location, "move", failing)
    with pytest.raises(OSError, match="connection lost"):
        publish(tmp_path, SECOND)
    assert contents(tmp_path) == FIRST
    assert all(len(set(files.values())) < 2 for files in seen)
    assert all(files in (FIRST, SECOND) for files in seen if "report" in files)


def test_decide_keeps_a_users_list_and_its_own_last_run(tmp_path, capsys, monkeypatch):
    ROWS.to_csv(data := tmp_path / "rows.csv", index=False)
    flags = ["decide", data, "--outcome", "y", "--treatment", "arm", "--features", "x"]
    flags += ["--holdout", 0.3, "--output", tmp_path]
    (tmp_path / "scores.csv").write_text("mine")
    assert "--overwrite" in cli(capsys, *flags)[2]
    assert cli(capsys, *flags, "--overwrite")[0] == 0
    before, write = contents(tmp_path), Location.write

    def disk_full(location, content):
        if location.name == "report.html":
            raise OSError("No space left on device")
        write(location, content)

    monkeypatch.setattr(Location, "write", disk_full)
    assert (cli(capsys, *flags, "--seed", 1)[0], contents(tmp_path)) == (1, before)
    assert len(pd.read_csv(tmp_path / "scores.csv")) == len(ROWS)


def test_a_store_needs_a_file_system_that_creates_atomically(tmp_path, monkeypatch):
    class LooksThenWrites(MemoryFileSystem):
        pipe_file = fsspec.AbstractFileSystem.pipe_file

    def link(*_):
        raise OSError("Function not implemented")

    (tmp_path / "mounts").write_text(f"sda / ext4 rw\nbucket {tmp_path}/bucket fuse.gcsfuse rw\n")
    monkeypatch.setattr(storage, "_MOUNTS", str(tmp_path / "mounts"))
    monkeypatch.setattr(os, "link", link)
    Store(Location.from_url(tmp_path / "share")).require_commits()
    for place in (
        Location(LooksThenWrites(), "/store"),
        Location.from_url(tmp_path / "bucket/store"),
    ):
        with pytest.raises(ParameterError, match="not known to create a file atomically"):
            Store(place).require_commits()
