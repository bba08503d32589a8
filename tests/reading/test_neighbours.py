"""Polars, Arrow streams, sparse matrices and scikit-learn's tools."""

import gc
import os

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from polars.io.plugins import register_io_source
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.inspection import partial_dependence
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from rattus_dist import Policy, batches, metrics
from rattus_dist.engines import streams
from tests.helpers import FEATURES, bits, fit, mixed_table, small_forest


@pytest.fixture(scope="module")
def model():
    return fit(small_forest(), mixed_table())


@pytest.mark.parametrize("kind", [pl.DataFrame, pl.LazyFrame])
@pytest.mark.parametrize("text", [pl.String, pl.Categorical])
def test_polars_in_gives_polars_out(model, kind, text):
    rows = mixed_table()
    eager = pl.from_pandas(rows).with_columns(pl.col("colour").cast(text))
    frame, policy = kind(eager), Policy(1, 0.5, 100)
    assert bits(fit(small_forest(), frame)) == bits(model)
    assert_array_equal(
        small_forest().fit(frame.select(FEATURES), eager["y"], eager["arm"]).predict(frame),
        model.predict(rows),
    )
    for method in (model.predict_frame, model.explain, lambda one: policy.assign(model, one)):
        found, expected = method(frame), method(rows)
        assert (type(found), found.collect_schema().names()) == (kind, expected.columns.tolist())
        assert_array_equal(found.lazy().collect()[:, -1], expected.iloc[:, -1])
    assert_array_equal(model.predict_oob(frame, "y", "arm"), model.predict_oob(rows, "y", "arm"))


def test_a_lazy_frame_is_read_only_when_needed_and_only_for_its_used_columns(model):
    eager, asked = pl.from_pandas(mixed_table()), []

    def read(columns, *_):
        asked.append(columns)
        yield from eager.select(columns or eager.columns).iter_slices(500)

    lazy = register_io_source(read, schema=eager.schema)
    scored = model.predict_frame(lazy)
    assert not asked
    assert bits(fit(small_forest(estimate_propensity=False), lazy)) == bits(model)
    assert [set(one) for one in asked] == [{*FEATURES, "y", "arm"}]
    assert scored.filter(pl.col("uplift") > 1).collect().height == (model.predict(eager) > 1).sum()


def test_a_stream_is_never_held_whole_and_can_be_used_again(model, monkeypatch):
    monkeypatch.setattr(batches, "batch_rows", lambda _: 400)
    rows, held = mixed_table(), []

    def parts():
        for first in range(0, 3000, 100):
            held.append(pa.total_allocated_bytes())
            yield pa.RecordBatch.from_pandas(rows[first : first + 100].copy(), schema)

    schema = pa.Schema.from_pandas(rows)
    stream = pa.RecordBatchReader.from_batches(schema, parts())
    assert bits(fit(small_forest(), stream)) == bits(model)
    assert max(held) - held[0] < max(held[:6]) - held[0] + 5000
    assert_array_equal(model.predict_frame(stream)["uplift"], model.predict(rows))
    assert metrics.evaluate(model, stream, rows.y, rows.arm).training_share == 1
    folder = streams._SPOOLS[id(stream)]._folder
    del stream
    gc.collect()
    assert not os.path.exists(folder)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
def test_a_sparse_matrix_is_its_dense_one(kind):
    rows = mixed_table(20_000)
    X = rows[["x", "count", "gappy"]].to_numpy() * rows[["flag"]].to_numpy()
    dense, found = (small_forest().fit(one, rows.y, rows.arm) for one in (X, kind(X)))
    assert bits(found) == bits(dense)
    assert found.predict_frame(kind(X)).equals(dense.predict_frame(X))


def test_one_hot_pipelines_and_partial_dependence():
    rows = mixed_table()
    encoder = make_column_transformer(
        (OneHotEncoder(), ["colour", "count"]), remainder="passthrough"
    )
    pipeline, X = (
        make_pipeline(encoder, small_forest(max_features=None)),
        rows[["colour", "count", "x"]],
    )
    pipeline.fit(X, rows.y, honestsignificanceforest__treatment=rows.arm)
    assert sparse.issparse(encoder.transform(X))
    assert metrics.evaluate(pipeline, rows, "y", "arm").heterogeneity_p.iloc[0] < 0.01
    found = partial_dependence(pipeline, X, ["x"], grid_resolution=3)
    expected = [np.mean(pipeline.predict(X.assign(x=one))) for one in found["grid_values"][0]]
    assert_allclose(found["average"][0], expected)
