"""Streams and lazy frames are read once and whole, whatever else they hold."""

import datetime as dt
import warnings
from decimal import Decimal
from unittest import mock

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from rattus_dist import DataError
from tests.helpers import bits, fit, iceberg_table, mixed_table, small_forest

FRAME = mixed_table(600)
ROWS = pa.Table.from_pandas(FRAME)


def odd_columns(n):
    return {
        "list": pa.array([[1, 2]] * n),
        "fixed list": pa.array([[1.0, 2.0]] * n, pa.list_(pa.float32(), 2)),
        "struct": pa.array([{"a": 1}] * n),
        "map": pa.array([[("a", 1)]] * n, pa.map_(pa.string(), pa.int64())),
        "time": pa.array([dt.time(12)] * n),
        "half": pa.array(np.ones(n, np.float16)),
        "uuid": pa.array([bytes(16)] * n, pa.uuid()),
        "bytes": pa.array([b"\xff"] * n, pa.large_binary()),
        "wide": pa.array([Decimal(10**50)] * n, pa.decimal256(60)),
        "wait": pa.array([1] * n, pa.duration("s")),
        "nothing": pa.nulls(n),
    }


@pytest.fixture(scope="module")
def model():
    return fit(small_forest(), FRAME, id_col="id")


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_stream_that_broke_off_is_not_taken_for_whole(error):
    def next_batch(batch):
        if batch is None:
            raise error
        return batch

    steps = [*ROWS[:300].to_batches(), None, *ROWS[300:].to_batches()]
    stream = pa.RecordBatchReader.from_batches(ROWS.schema, map(next_batch, steps))
    with pytest.raises(error):
        fit(small_forest(), stream)
    with pytest.raises(DataError, match="Open the stream anew"):
        fit(small_forest(), stream)


def test_a_lazy_frame_runs_once_for_a_fit(model):
    seen = []
    lazy = pl.from_pandas(FRAME).lazy().map_batches(lambda part: seen.append(len(part)) or part)
    assert bits(fit(small_forest(), lazy, id_col="id")) == bits(model)
    assert sum(seen) == len(FRAME)


@pytest.mark.parametrize(
    "step",
    [
        lambda rows: rows.unique("id"),
        lambda rows: rows.group_by("id").first(),
        lambda rows: rows.join(rows.select("id"), on="id"),
    ],
)
def test_rows_in_no_fixed_order_are_not_paired_by_position(model, step):
    lazy = step(pl.from_pandas(FRAME).lazy())
    with pytest.raises(DataError, match="predict_frame"):
        model.predict(lazy)
    with pytest.raises(DataError, match="go by position"):
        small_forest().fit(lazy, FRAME.y, FRAME.arm, features=["x"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_array_equal(model.predict(lazy.sort("id")), model.predict(FRAME))
        scored = model.predict_frame(lazy).collect().sort("id")
        assert_array_equal(scored["uplift"], model.predict(FRAME))


def test_an_unused_column_of_any_type_stops_nothing(model, tmp_path):
    rows = pa.table({**dict(zip(ROWS.column_names, ROWS.columns)), **odd_columns(600)})
    pq.write_table(rows, tmp_path / "rows.parquet")
    polars = pl.from_pandas(FRAME).with_columns(
        big=pl.lit(2**127 - 1, pl.Int128), thing=pl.Series([object()] * 600, dtype=pl.Object)
    )
    for data in (rows, rows.to_reader(100), tmp_path, polars, polars.lazy()):
        assert bits(fit(small_forest(), data, id_col="id")) == bits(model)
        scored = model.predict_frame(data)
        scored = scored.collect() if isinstance(scored, pl.LazyFrame) else scored
        assert_array_equal(scored["uplift"], model.predict(FRAME))
    wide = polars.with_columns(pl.col("id", "count").cast(pl.Int128))
    assert bits(fit(small_forest(), wide, id_col="id")) == bits(model)


def test_the_files_of_an_iceberg_piece_share_one_reading_of_their_deletes(model, tmp_path):
    from pyiceberg.io import pyarrow as reading

    from rattus_dist import read_table
    from rattus_dist.files import iceberg

    table = iceberg_table(tmp_path, FRAME)[0]
    with (
        mock.patch.object(iceberg, "_FEWEST_PIECES", 1),
        mock.patch.object(reading, "_read_all_delete_files", return_value={}) as reads,
    ):
        assert len(read_table(table).to_arrow()) == 600
    assert reads.call_count == 1


def test_a_stream_that_is_used_up_says_so(model):
    class Cursor:
        reader = pa.Table.from_pandas(FRAME).to_reader(500)

        def __arrow_c_stream__(self, requested_schema=None):
            return self.reader.__arrow_c_stream__(requested_schema)

    assert_array_equal(model.predict(Cursor()), model.predict(FRAME))
    with pytest.raises(DataError, match="If it was read before, open it anew"):
        model.predict(Cursor())
