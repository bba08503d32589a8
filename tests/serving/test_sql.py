"""Exported SQL gives the model's own scores, on DuckDB, PostgreSQL and Spark."""

import gzip
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rattus_dist import (
    ParameterError,
    load,
)
from rattus_dist.exporting import sql_query
from tests.databases import (
    KINDS,
    assert_same_scores,
    at_the_edges,
    case,
    on_duckdb,
    postgres,
)
from tests.helpers import (
    FIXTURES,
    cli,
    ensemble,
    expects,
    fit,
    mixed_table,
    small_forest,
)

pytestmark = expects("well outside those", "were not seen")


@pytest.fixture(scope="module")
def on_postgres():
    with postgres() as run:
        yield run


@pytest.mark.parametrize("kind", KINDS)
@expects("have no estimate")
def test_duckdb_gives_the_models_scores(kind):
    assert_same_scores(on_duckdb, "duckdb", *case(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_postgres_gives_the_models_scores(on_postgres, kind):
    assert_same_scores(on_postgres, "postgres", *case(kind))


def test_a_stored_ensemble_with_forests_gives_its_scores():
    model = load(io.BytesIO(gzip.decompress((FIXTURES / "ensemble-v2.rattus.gz").read_bytes())))
    assert model._model.forests
    table = at_the_edges(model, pa.Table.from_pandas(mixed_table(arms=3)[:500]))
    assert_same_scores(on_duckdb, "duckdb", model, table)


def test_an_ensemble_with_a_crossing_gives_its_scores():
    random, n = np.random.default_rng(0), 30_000
    rows = pd.DataFrame(random.integers(0, 24, (n, 2)), columns=["a", "b"]).assign(id=range(n))
    rows[["c", "d", "e"]], rows["arm"] = random.random((n, 3)), random.integers(0, 2, n)
    cells = random.normal(size=(24, 24))[rows.a, rows.b]
    boxes = random.normal(size=(6, 6, 6))[tuple((6 * rows[[*"cde"]].to_numpy()).astype(int).T)]
    rows["y"] = 3 * cells + rows.arm * boxes + random.normal(size=n) / 4
    model = fit(ensemble(), rows, features=list("abcde"))
    assert model._model.baseline.predictor.encodings
    table = at_the_edges(model, pa.Table.from_pandas(rows[:500]))
    assert_same_scores(on_duckdb, "duckdb", model, table)


def test_a_released_ensemble_gives_its_scores():
    model = load(io.BytesIO(gzip.decompress((FIXTURES / "ensemble-v2.rattus.gz").read_bytes())))
    assert_same_scores(on_duckdb, "duckdb", model, pa.Table.from_pandas(mixed_table(300)))


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("shop.Mail", "shop.Mail"),
        ('shop."my.rows"', 'shop."my.rows"'),
        ("Order", '"order"'),
        ("t; DROP TABLE t", '"t; DROP TABLE t"'),
    ],
)
def test_a_tables_name_stays_a_name(name, source):
    assert case("tree")[0].to_sql(name, "postgres").endswith(f"FROM {source}")


def test_what_cannot_be_exported_is_refused(monkeypatch):
    model = case("ensemble")[0]
    with pytest.raises(ParameterError, match="dialect must be one of"):
        model.to_sql("t", "bigquery")
    for arguments, message in (
        (("t", "psql"), "dialect"),
        ([3], "table"),
    ):
        with pytest.raises(ParameterError, match=message):
            model.to_sql(*arguments)
    twins = fit(small_forest(), mixed_table().eval("X = weight"), features=["x", "X"])
    with pytest.raises(ParameterError, match="are one name"):
        twins.to_sql("t", "duckdb")
    monkeypatch.setattr(sql_query, "MOST_PARTS", 1000)
    with pytest.raises(ParameterError, match=r"too large for SQL.*smaller trees"):
        case("forest")[0].to_sql("t")
    with pytest.raises(ParameterError, match=r"too large for SQL.*fewer features"):
        case("ensemble")[0].to_sql("t")


@pytest.mark.parametrize("kind", ["tree", "rule"])
def test_the_command_writes_the_query(capsys, tmp_path, kind):
    case(kind)[0].save(path := tmp_path / "model.rattus")
    export = ("export", path, "--sql", tmp_path / "q.sql")
    assert cli(capsys, *export, "--dialect", "duckdb", "--table", "mail")[0] == 0
    assert (tmp_path / "q.sql").read_text() == case(kind)[0].to_sql("mail", "duckdb") + "\n"
    assert cli(capsys, "export", path)[0] == 1
    assert cli(capsys, "show", path, "--json")[1]["leaves"]
