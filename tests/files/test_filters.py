"""A filter keeps the rows that were meant, or is refused."""

import re
import unicodedata
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from rattus_dist import ParameterError, RattusError, RattusWarning, read_table
from tests.helpers import iceberg_table

PLACES = ["DE", "FR", "Trinidad and Tobago", "O'Brien", unicodedata.normalize("NFD", "Köln"), None]
ROWS = pa.table(
    {
        "id": range(6),
        "place": PLACES,
        "tier": ["free", None, "paid", "free", "a, b", "paid"],
        "age": [12.0, 30.0, np.nan, None, 30.0, 45.5],
    }
)
MEANT = {
    "place != 'DE' and tier is not null": [2, 3, 4],
    "place in ('DE', 'FR') and tier in ('free')": [0],
    "place NOT IN ('DE', 'FR') AND tier not in ('free')": [2, 4],
    "place in ('DE', \"FR\", 'O''Brien')": [0, 1, 3],
    "place = 'Trinidad and Tobago' and id < 9": [2],
    "place = 'Köln'": [4],
    "tier <> \u2018free\u2019": [2, 4, 5],
    "tier in ('a, b', 'paid')": [2, 4, 5],
    "tier is null": [1],
    "age >= 18": [1, 4, 5],
    "age != 30": [0, 5],
    "age is null": [2, 3],
    "age not in (12, 45.5)": [1, 4],
    "id > 0.5 and id <= 2": [1, 2],
    f"id in ({', '.join(map(str, range(4, 12_000)))})": [4, 5],
    f"age not in ({', '.join(map(str, range(20, 90)))})": [0, 5],
    f"place not in {('DE', *(f'p{k}' for k in range(50)))}": [1, 2, 3, 4],
}


def kept(path, text, **options):
    return sorted(read_table(path, filters=text, **options).to_arrow()["id"].to_pylist())


@pytest.mark.parametrize("format", ["parquet", "views", "csv", "delta", "iceberg"])
def test_filters_keep_the_rows_that_were_meant(tmp_path, format):
    path = tmp_path / "rows"
    if format == "parquet":
        pq.write_table(ROWS, path, row_group_size=2)
    elif format == "views":
        rows = ROWS.set_column(1, "place", ROWS["place"].cast(pa.string_view()))
        pq.write_table(rows.set_column(2, "tier", ROWS["tier"].dictionary_encode()), path)
    elif format == "csv":
        ROWS.to_pandas().to_csv(path, index=False)
    elif format == "delta":
        write_deltalake(path, ROWS, partition_by=["tier"])
    else:
        path = iceberg_table(tmp_path, ROWS.to_pandas())[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", RattusWarning)
        assert {text[:60]: kept(path, text) for text in MEANT} == {
            text[:60]: ids for text, ids in MEANT.items()
        }


@pytest.mark.parametrize(
    "text",
    [
        "place != 'DE' or tier is null",
        "place in ('DE') or tier in ('free')",
        "place != 'DE' && tier in ('free')",
        "place != 'DE' and tier like free",
        "place in ('DE, FR)",
        "place not in (select place from others)",
        "age between 1 and 2",
        "age > 1 and",
        f"id in {tuple(range(100_001))}",
    ],
    ids=lambda text: text[:40],
)
def test_what_is_not_understood_is_refused(tmp_path, text):
    pq.write_table(ROWS, tmp_path / "rows.parquet")
    with pytest.raises(ParameterError, match=r"Cannot read the filter|100,000"):
        kept(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("place = Trinidad and Tobago", [2]),
        ("place = Trinidad and Tobago and id < 9", [2]),
        ("place = DE", [0]),
        ("tier = a, b", [4]),
        ("place != (DE)", [0, 1, 2, 3, 4]),
        ("place = tier", []),
    ],
)
def test_text_needs_quotes(tmp_path, text, ids):
    pq.write_table(ROWS, tmp_path / "rows.parquet")
    with pytest.raises(RattusError, match="between single quotes"):
        kept(tmp_path, text)
    assert kept(tmp_path, re.sub(r"= (.*?)( and id.*)?$", r"= '\1'\2", text)) == ids


@pytest.mark.parametrize(
    ("values", "text", "message"),
    [
        (["2026-01-01 15:00:00"], "c >= 2026-01-01T12:00:00", "not spelt like"),
        (pa.array([0], pa.timestamp("us", "Asia/Tokyo")), "c >= 1970-01-01", "names no zone"),
        ([1000], "c in (1,000)", "without commas"),
        (["DE"], "c != :country", "single quotes"),
    ],
)
def test_a_filter_that_may_mean_something_else_is_refused(tmp_path, values, text, message):
    pq.write_table(pa.table({"id": [0], "c": values}), tmp_path / "t.parquet")
    with pytest.raises(RattusError, match=message):
        kept(tmp_path, text)


@pytest.mark.parametrize(
    ("values", "text", "ids"),
    [
        (["01", "1", "10"], "c = 1", [0, 1]),
        (["01", "1", "10"], "c = '1'", [1]),
        (["01", "002", "10"], "c not in (1, 2)", [2]),
        (["2026-01-01T15:00:00", "2026-01-01T09:00:00", None], "c >= 2026-01-01T12:00:00", [0]),
    ],
)
def test_text_is_compared_by_what_it_spells(tmp_path, values, text, ids):
    pq.write_table(pa.table({"id": range(3), "c": values}), tmp_path / "t.parquet")
    assert kept(tmp_path, text) == ids
