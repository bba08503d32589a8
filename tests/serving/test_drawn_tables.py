"""Whatever the types, nulls and labels, `predict`, the list, SQL, ONNX and MLflow agree."""

import json

import numpy as np
import onnxruntime
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rattus_dist.mlflow
from rattus_dist import DataError, HonestSignificanceTree, Policy, read_table
from tests import databases
from tests.helpers import cli, ensemble, expects, fit, mixed_table, small_forest
from tests.serving.test_same_scores import served_rows

LABELS = ["-10% off", "=1+1", "'=quoted", "@home", "it's", 'a, "b"', "two\nlines", "Köln", "東京"]
LABELS += ["${x}", "a\\b", "50%", "x_lower", "1e3x", "true story", "+call", "a;b"]
DAYS = pd.date_range("2026-03-25", periods=6)
# Six values of each type.
TYPES = {
    "float": lambda random: pa.array(
        np.sort(random.normal(size=6)) * 10.0 ** random.integers(-9, 9)
    ),
    "single": lambda random: pa.array(np.arange(6) / 7, pa.float32()),
    "huge": lambda random: pa.array([-1e300, -1, 0, 1, 2, 1e300]),
    "integer": lambda random: pa.array(np.arange(6) + 10 ** random.integers(0, 15)),
    "code": lambda random: pa.array(random.permutation(1000)[:6] - 100),
    "single code": lambda random: pa.array(np.arange(6) / 10, pa.float32()),
    "long code": lambda random: pa.array(9 * 10**17 + np.arange(6)),
    "boolean": lambda random: pa.array([True, False] * 3),
    "text": lambda random: pa.array(random.permutation(LABELS)[:6].tolist()),
    "digits": lambda random: pa.array([f"{k:03}" for k in range(6)]),
    "date": lambda random: pa.array(DAYS.date),
    "date text": lambda random: pa.array(DAYS.strftime("%Y-%m-%d").tolist()),
    "time": lambda random: pa.array(DAYS + pd.Timedelta("7h")).cast(pa.timestamp("us")),
    "instant": lambda random: pa.array(DAYS.tz_localize("Europe/Berlin")),
}
NAMES = ["plain", "with space", "dot.ted", 'quo"te', "größe", "=sum", "select", "a,b"]


def drawn(seed, n=900):
    """A table to fit, one to score, its features' types by name, and its arms."""
    random = np.random.default_rng(seed)
    kinds = [list(TYPES)[seed % len(TYPES)], *random.choice(list(TYPES), 3).tolist()]
    kinds = dict(zip(random.permutation(NAMES).tolist(), kinds))
    arms = ["control", *random.permutation(LABELS)[: random.integers(1, 3)].tolist()]
    values = {name: TYPES[kind](random) for name, kind in kinds.items()}
    tables = []
    for is_new in (False, True):
        places, arm = random.integers(0, 6, (len(kinds), n)), random.integers(0, len(arms), n)
        columns = {"id": pa.array(np.arange(n) + 2**53)}
        for (name, own), place in zip(values.items(), places):
            if is_new and kinds[name] == "text":  # Another letter case, and a new level.
                own = pa.array([own[0].as_py().upper(), "brand new", *own[2:].to_pylist()])
            if is_new and kinds[name] == "single code":
                own = pa.array(np.arange(6) / 10)
            is_null = random.random(n) < random.choice([0, 0.003, 0.2])
            columns[name] = own.take(pa.array(place, mask=is_null))
        y = arm * (places.sum(axis=0) - 10) + random.normal(size=n)
        outcomes = {} if is_new else {"arm": pa.array(np.array(arms)[arm]), "y": pa.array(y)}
        tables.append(pa.table(columns | outcomes))
    return *tables, kinds, arms


def onnx_input(column, kind):
    if kind in ("text", "digits"):
        return column.fill_null("").to_numpy()
    if kind in ("date", "date text", "time", "instant"):
        times = pd.to_datetime(column.to_pandas(), utc=True)
        return ((times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1us")).to_numpy(float)
    return column.cast(pa.float64()).to_numpy()


@pytest.mark.parametrize("seed", range(len(TYPES)))
@expects("has leading zeros", "well outside those")
def test_every_way_of_scoring_agrees(seed, tmp_path, capsys):
    training, rows, kinds, arms = drawn(seed)
    codes = [name for name, kind in kinds.items() if "code" in kind]
    build = [ensemble, small_forest, HonestSignificanceTree][seed % 3]
    model = build(control="control", categorical_features=codes, random_state=0)
    model.fit(training, "y", "arm", id_col="id").save(tmp_path / "model")
    expected = Policy(1, 0.5).assign(model, rows)
    names = [name for name in expected.column_names if name.startswith("uplift")]
    scores = model.predict(rows).reshape(len(rows), -1)
    assert len(names) == len(arms) - 1 and np.nanstd(scores) > 1

    pq.write_table(rows, tmp_path / "rows.parquet")
    flags = ["--model", tmp_path / "model", "--value", 1, "--cost", 0.5, "--no-interval"]
    for name in ("list.csv", "list.tsv.gz", "list"):
        output = tmp_path / name
        assert cli(capsys, "score", tmp_path / "rows.parquet", *flags, "--output", output)[0] == 0
        listed = read_table(output).to_arrow()
        for column in ("id", "action", *names):
            assert listed[column].to_pylist() == expected[column].to_pylist(), (name, column)
        assert_array_equal(model.predict(output).reshape(scores.shape), scores)

    databases.assert_same_scores(databases.on_duckdb, "duckdb", model, rows)

    rattus_dist.mlflow.save_model(model, tmp_path / "mlflow")
    records = rows.select(list(kinds)).to_pylist()
    split = {"columns": list(kinds), "data": [list(record.values()) for record in records]}
    for request in ({"dataframe_records": records}, {"dataframe_split": split}):
        body = json.dumps(request, default=lambda time: time.isoformat())
        answer = pd.DataFrame(served_rows(tmp_path / "mlflow", body, "application/json"))
        assert_array_equal(answer[names].astype(float), scores)

    if "long code" not in kinds.values():  # ONNX refuses those.
        session = onnxruntime.InferenceSession(model.to_onnx().SerializeToString())
        inputs = {name: onnx_input(rows[name], kind) for name, kind in kinds.items()}
        assert_allclose(session.run(None, inputs)[0].reshape(scores.shape), scores, 1e-9, 1e-9)


def test_rounded_codes_are_refused():
    rows = mixed_table(600).assign(store=lambda one: 9 * 10**17 + 1 + one.flag)
    model = fit(small_forest(categorical_features=["store"]), rows, features=["store"])
    with pytest.raises(DataError, match="rounded its long codes"):
        model.predict(rows.assign(store=rows.store.where(rows.x > 0)))


def test_two_arms_never_share_a_column(tmp_path):
    arms = np.array(["control", "price", "price_lower"])
    rows = mixed_table(600, arms=3).assign(arm=lambda one: arms[one.arm])
    model = fit(HonestSignificanceTree(1, control="control"), rows)
    assert model.predict_frame(rows).shape[1] == rows.shape[1] + 2
    with pytest.raises(DataError, match="share the column 'uplift_price_lower'"):
        model.predict_frame(rows, 0.9)
    with pytest.raises(DataError, match="share the column"):
        rattus_dist.mlflow.save_model(model, tmp_path / "model", interval=0.9)
