"""One random table, through every source, container and serving path, gets the same scores."""

import json
import unicodedata

import dask.dataframe as dd
import mlflow
import numpy as np
import onnxruntime
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from deltalake import write_deltalake
from mlflow.pyfunc.scoring_server import invocations
from numpy.testing import assert_allclose, assert_array_equal

import rattus_dist.mlflow
from rattus_dist import read_table
from tests.helpers import cli, ensemble, iceberg_table, small_forest

FEATURES = ["amount", "visits", "city", "zip", "member", "day", "seen", "local", "wait"]
ZONES = ["UTC", "Asia/Kolkata", "America/Los_Angeles", "Pacific/Auckland"]


def table_of_every_kind(seed, n=1500):
    """Each feature has a say in the effect."""
    random = np.random.default_rng(seed)
    k = random.integers(0, 8, (len(FEATURES), n))
    start, form = pd.Timestamp("2026-01-10"), random.choice(["NFC", "NFD"])
    cities = ["Zürich", "São Paulo", 'a, "b"', "NA", "東京", "None", "Oslo", None]
    cities = [one and unicodedata.normalize(form, one) for one in cities]
    frame = pd.DataFrame(
        {
            "id": np.arange(n) + 2**53,
            "amount": np.where(k[0] == 0, np.nan, k[0] + random.random(n)),
            "visits": pd.Series(k[1], dtype="Int64").where(k[1] > 0),
            "city": np.array(cities, object)[k[2]],
            "zip": [f"{one:03}" for one in k[3]],
            "member": k[4] > 3,
            "day": (start + pd.to_timedelta(k[5], "D")).date,
            "seen": (start + pd.to_timedelta(k[6], "h")).tz_localize(random.choice(ZONES)),
            "local": start + pd.to_timedelta(k[7], "h"),
            "wait": pd.to_timedelta(7 * k[8], "h"),
            "arm": random.integers(0, 2, n),
        }
    )
    return frame.assign(y=frame.arm * k.sum(axis=0) + random.normal(size=n))


def served_rows(folder, body, content_type):
    model = mlflow.pyfunc.load_model(str(folder))
    answer = invocations(body, content_type, model, model.metadata.get_input_schema()).response
    return json.loads(answer, parse_constant=pytest.fail)["predictions"]


def served(*request):
    return [row["uplift"] for row in served_rows(*request)]


def as_json(rows):
    records = json.loads(rows.to_json(orient="records", date_format="iso", double_precision=15))
    return json.dumps({"dataframe_records": records})


def onnx_inputs(rows):
    def one(column):
        if column.name in ("city", "zip"):
            return column.astype(object).fillna("").to_numpy(object)
        if column.name in ("day", "seen", "local", "wait"):
            own = column if column.name == "wait" else pd.to_datetime(column, utc=True)
            return own.dt.as_unit("us").astype("int64").to_numpy(float)
        return column.to_numpy(float, na_value=np.nan)

    return {name: one(rows[name]) for name in FEATURES}


@pytest.mark.filterwarnings("error::rattus_dist.RattusWarning")
@pytest.mark.parametrize("seed", range(4))
def test_every_path_gives_the_same_scores(seed, tmp_path, capsys):
    frame = table_of_every_kind(seed)
    model = (
        ensemble() if seed % 2 else small_forest(max_depth=7, n_estimators=20, min_samples_leaf=5)
    )
    model.fit(frame, "y", "arm", features=FEATURES, id_col="id").save(tmp_path / "model")
    expected = model.predict(frame)
    for name in FEATURES:
        assert (model.predict(frame.assign(**{name: frame[name][::-1].array})) != expected).any()
    rows = frame[["id", *FEATURES]].assign(
        city=frame.city.str.normalize(["NFC", "NFD"][seed // 2]),
        seen=frame.seen.dt.tz_convert(ZONES[seed]),
    )
    arrow, polars = pa.Table.from_pandas(rows), pl.from_pandas(rows)
    rows.to_parquet(tmp_path / "a.parquet")
    rows.to_csv(tmp_path / "a.csv", index=False, sep=",;"[seed % 2], decimal=".,"[seed % 2])
    polars.write_parquet(tmp_path / "hive", partition_by=["zip", "member"])
    for_lakes = rows.assign(wait=rows.wait.astype(str), seen=rows.seen.dt.tz_convert("UTC"))
    write_deltalake(tmp_path / "delta", for_lakes, partition_by=["day"])
    rattus_dist.mlflow.save_model(model, folder := tmp_path / "mlflow")

    def by_id(data):
        return model.predict_frame(data).sort_by("id")["uplift"]

    flags = ["--model", tmp_path / "model", "--output", tmp_path / "out.parquet"]
    assert cli(capsys, "score", tmp_path / "a.csv", *flags)[0] == 0
    found = {
        "pandas": model.predict(rows),
        "categoricals": model.predict(rows.astype(dict.fromkeys(FEATURES[1:], "category"))),
        "Arrow types": model.predict(arrow.to_pandas(types_mapper=pd.ArrowDtype)),
        "Arrow": model.predict(arrow),
        "stream": model.predict(arrow.to_reader(100)),
        "dataset": model.predict(ds.dataset(arrow)),
        "Polars": model.predict(polars),
        "lazy": model.predict(polars.lazy()),
        "Parquet": model.predict(tmp_path / "a.parquet"),
        "CSV": model.predict(tmp_path / "a.csv"),
        "partitions": by_id(tmp_path / "hive"),
        "Delta": by_id(tmp_path / "delta"),
        "Iceberg": by_id(iceberg_table(tmp_path, for_lakes)[0]),
        "command": pd.read_parquet(tmp_path / "out.parquet").uplift,
        "Dask": model.predict(dd.from_pandas(rows, 3)).compute(scheduler="sync"),
        "Dask files": model.predict(read_table(tmp_path / "a.parquet", "dask")).compute(
            scheduler="sync"
        ),
        "pyfunc": mlflow.pyfunc.load_model(str(folder)).predict(rows).uplift,
        "JSON": served(folder, as_json(rows), "application/json"),
        "served CSV": served(folder, rows.to_csv(index=False), "text/csv"),
        "served Parquet": served(folder, rows.to_parquet(), "application/vnd.apache.parquet"),
    }
    for name, scores in found.items():
        assert_array_equal(scores, expected, name)
    session = onnxruntime.InferenceSession(model.to_onnx().SerializeToString())
    assert_allclose(session.run(None, onnx_inputs(rows))[0], expected, 1e-9, 1e-9)
