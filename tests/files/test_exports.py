"""Files and folders as exporters leave them: with totals, notes, side files and odd types."""

import base64
import datetime as dt
import gzip
import re
import uuid
import warnings
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rattus_dist import DataError, ModelFileError, RattusWarning, load, read_table, write_report
from rattus_dist.files import csv_types
from rattus_dist.files.opening import open_source
from rattus_dist.files.source import Needs
from tests.helpers import cli, ensemble, fit, mixed_table, small_forest

NEEDS = Needs({"id": "id", "x": "number", "city": "text"}, "id")
LINES = [f"{k + 1},{k % 7 + 1},{'abc'[k % 3]}town" for k in range(70)]


def read(path, needs=NEEDS):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return open_source(path, needs=needs).to_arrow(), " ".join(str(x.message) for x in said)


def with_lines(tmp_path, lines, header="id,x,city"):
    (tmp_path / "a.csv").write_text("\n".join([header, *lines]))
    return read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "footer",
    [
        ["Total,280,"],
        ["Total (70),280,", "Average,4,"],
        ["Gesamt,280,all"],
        ["", "Confidential,,"],
        ["Exported on 2026-01-05,,"],
    ],
    ids=lambda footer: footer[-1],
)
def test_a_footer_is_left_out(tmp_path, footer):
    found, said = with_lines(tmp_path, [*LINES, *footer])
    assert found["id"].to_pylist() == list(range(1, 71)) and said.count("no customer") == 1


@pytest.mark.parametrize("place", [0, 30])
@pytest.mark.parametrize(
    ("stray", "message"),
    [
        ("Total,280,", "'Total' in the column 'id'"),
        ("atown Total,9,", "'atown Total' in the column 'id'"),
        ("id,x,city", "header that is repeated"),
        (",years,name", "'x' should hold numbers, but has 'years'"),
    ],
)
def test_a_row_among_the_others_that_is_no_customer_is_named(tmp_path, stray, message, place):
    with pytest.raises(DataError, match=message):
        with_lines(tmp_path, [*LINES[:place], stray, *LINES[place:]])


@pytest.mark.parametrize("line", ["71,,", "A17,,", "71,3,Total Wine", "71,,Max"])
def test_a_customer_with_gaps_or_such_a_name_draws_no_word(tmp_path, line):
    found, said = with_lines(tmp_path, [*LINES, line])
    assert (len(found), said) == (71, "")


def test_a_cell_too_many_shifts_no_column_in_silence(tmp_path):
    with pytest.raises(DataError, match="quote the cells that hold the delimiter"):
        with_lines(tmp_path, [f"{k},1,50,town" for k in range(70)])
    lines = [f"{k},{k},town,far" for k in range(70)]
    with pytest.raises(DataError, match="header of 3 cells over rows of 4"):
        with_lines(tmp_path, lines, "w,id,city")
    padded = [f"{one}," for one in LINES] + ["71,2,5,atown"]
    with pytest.raises(DataError, match="'atown' after the last named column"):
        with_lines(tmp_path, padded, "id,x,city,")


def test_many_durations_are_parsed_and_a_few_stay_names(tmp_path):
    spans = pd.to_timedelta(np.arange(-20, 20) * 7, "h")
    pd.DataFrame({"a": spans, "b": ["7 days", "14 days"] * 20}).to_csv(tmp_path / "a", index=False)
    found = read_table(tmp_path / "a").to_arrow()
    assert (found["a"].to_pylist(), found["b"][0].as_py()) == (list(spans), "7 days")


def test_only_used_columns_are_matched_against_the_spellings(tmp_path, monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).random((60, 300)).round(2)).add_prefix("c")
    frame.to_csv(tmp_path / "a.csv", index=False)
    calls, matches = [], csv_types.matches
    monkeypatch.setattr(csv_types, "matches", lambda *both: calls.append(1) or matches(*both))
    for needs, most in ((Needs({"c7": "any"}, "id"), 1), (Needs({}), 10)):
        calls.clear()
        assert read(tmp_path / "a.csv", needs)[0]["c7"].to_pylist() == frame.c7.tolist()
        assert 0 < len(calls) <= most * len(csv_types._FORMS)


@pytest.mark.parametrize("format", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("name", "is_named"),
    [
        *((one, False) for one in ("a_manifest", "~$a.xlsx", "part-0:Zone.Identifier", "a.lock")),
        *((one, False) for one in ("manifest.json", "a.csv.metadata", "._part-0.csv", "README")),
        *((one, True) for one in ("license holders.txt", "more.json", "a.xlsx")),
    ],
)
def test_side_files_stop_nothing_and_possible_data_is_named(tmp_path, format, name, is_named):
    rows = pd.DataFrame({"id": [1, 2], "x": [2, 3]})
    getattr(rows, f"to_{format}")(tmp_path / "part-1", index=False)
    (tmp_path / name).write_text('{"entries": []}')
    if format == "csv":
        (tmp_path / "part-0.gz").write_bytes(gzip.compress(b""))
    else:
        pq.write_table(pa.table({"id": pa.array([], pa.string())}), tmp_path / "part-0")
    found, said = read(tmp_path)
    assert found.to_pydict() == rows.to_dict("list")
    assert (name in said) if is_named else not said


@pytest.mark.parametrize(
    "values", [["10", "20"], [True, False], [1.0, 2.0], [dt.datetime(2025, 1, d) for d in (1, 2)]]
)
def test_a_partition_keeps_the_type_that_its_files_give_it(tmp_path, values):
    pl.DataFrame({"k": values, "id": [1, 2]}).write_parquet(tmp_path, partition_by="k")
    found = read_table(tmp_path).to_arrow().sort_by("id")["k"].to_pylist()
    assert [(type(one), one) for one in found] == [(type(one), one) for one in values]
    assert read_table(tmp_path, filters=f"k = {values[1]}").to_arrow()["id"].to_pylist() == [2]


@pytest.mark.parametrize("kind", ["double", "uuid"])
def test_ids_and_unused_columns_come_out_as_they_went_in(tmp_path, capsys, kind):
    frame = mixed_table(300).drop(columns="id")
    texts = [str(uuid.UUID(int=k) if kind == "uuid" else 123456789012 + k) for k in range(300)]
    ids = np.array(texts, float) if kind == "double" else [uuid.UUID(one).bytes for one in texts]
    rows = pa.Table.from_pandas(frame.assign(tags=[[1, 2]] * 300, wait=pd.Timedelta("1D")))
    rows = rows.append_column("id", pa.array(ids, pa.uuid() if kind == "uuid" else None))
    pq.write_table(rows, tmp_path / "a.parquet")
    fit(small_forest(), tmp_path / "a.parquet", id_col="id").save(tmp_path / "model")
    score = ["score", tmp_path / "a.parquet", "--model", tmp_path / "model", "--output"]
    assert cli(capsys, *score, tmp_path / "out.csv")[0] == 0
    found = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert (found.id.tolist(), found.tags[0]) == (texts, "[1, 2]")
    code, _, said = cli(capsys, *score, tmp_path / "delta", "--output-format", "delta")
    assert code == 1 and "'wait'" in said


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_is_named_behind_a_byte_order_mark(tmp_path, encoding):
    (tmp_path / "a").write_text('[\n {"a": 1}]', encoding)
    with pytest.raises(DataError, match="is JSON"):
        read_table(tmp_path / "a")


@pytest.mark.parametrize("kept", [300, None])
def test_a_model_file_is_not_read_beyond_its_end(tmp_path, kept):
    fit(small_forest(), mixed_table(300)).save(path := tmp_path / "model")
    with open(path, "r+b") as file:
        file.truncate(kept or path.stat().st_size)
        file.truncate(2**40)
    with pytest.raises(ModelFileError, match="has been changed"):
        load(path)


def test_charts_hold_any_label_as_text(tmp_path):
    arms = np.array(["control", "mail\x0boffer", "割引"])
    frame, other = (mixed_table(seed=k, arms=3).assign(arm=lambda f: arms[f.arm]) for k in (0, 1))
    model = fit(small_forest(control="control"), frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", RattusWarning)
        write_report(model, other, tmp_path / "page.html")
    charts = re.findall(r'base64,([^"]+)', (tmp_path / "page.html").read_text())
    texts = {t for one in charts for t in ElementTree.fromstring(base64.b64decode(one)).itertext()}
    assert {"mail offer", "割引"} <= texts


def test_a_last_row_of_sums_with_no_label_is_not_fitted(tmp_path):
    rows = mixed_table(300)[["x", "count", "arm", "y"]].round(2)
    pd.concat([rows, rows.sum().to_frame().T]).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(DataError, match=f"{rows.arm.sum()}'? has 1"):
        fit(ensemble(), str(tmp_path / "t.csv"), features=["x", "count"])


def test_what_cannot_be_told_at_scoring_is_not_guessed():
    rows = mixed_table(600).assign(flag=lambda rows: 1 + rows.flag)
    model = fit(small_forest(), rows, features=["flag"])
    with pytest.raises(DataError, match="booleans"):
        model.predict(pd.DataFrame({"flag": [False, True]}))
    times = [pd.Timestamp("2026-01-01", tz="Europe/Berlin"), pd.Timestamp("2026-01-01")]
    with pytest.raises(DataError, match="with and without a zone"):
        model.predict(pd.DataFrame({"flag": times}))
    query = pl.from_pandas(rows[["id", "flag"]]).lazy().unique("id")
    with pytest.raises(DataError, match="by a unique key"):
        model.predict(query.sort("flag"))
    with warnings.catch_warnings(action="error"):
        model.predict(query.sort("flag", "id"))


def test_a_number_with_an_exponent_is_no_stray(tmp_path):
    lines = [f"{k / 7 if k != 30 else -5.3e-05},{k}" for k in range(70)]
    (tmp_path / "t.csv").write_text("\n".join(["x,id", *lines]))
    with warnings.catch_warnings(action="error"):
        assert read_table(tmp_path / "t.csv").to_arrow()["x"][30].as_py() == -5.3e-05
