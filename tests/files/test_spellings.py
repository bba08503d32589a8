"""Values and files as people save them come out as the values that were meant."""

import bz2
import csv
import datetime as dt
import gzip
import io
import lzma
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rattus_dist import DataError, RattusWarning, load, read_table
from tests.helpers import FEATURES, bits, cli, fit, mixed_table, small_forest

NOON = dt.datetime(2025, 7, 21, 13, 5)


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "data.csv", **options).to_arrow().to_pydict()


def column(tmp_path, cells, **options):
    content = pd.DataFrame({"id": range(len(cells)), "v": cells}).to_csv(index=False)
    return read(tmp_path, content, **options)["v"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,200.50", "$   3", "($2.25)", "-$4", "NA"], [1200.5, 3, -2.25, -4, None]),
        (["USD 145.00", "USD -1.00"], [145, -1]),
        (["1.234,50 €", "7,00 €"], [1234.5, 7]),
        (["R$ 5,5", "R$ 10"], [5.5, 10]),
        (["12.3%", "-5 %"], [0.123, -0.05]),
        (["\u22125", "7-", "3"], [-5, -7, 3]),
        (["21/07/2025", "01/02/2025"], [dt.date(2025, 7, 21), dt.date(2025, 2, 1)]),
        (["7/21/2025", "1/2/2025"], [dt.date(2025, 7, 21), dt.date(2025, 1, 2)]),
        (
            ["21 Jul 2025", "July 3rd, 2025", "2025/1/2"],
            [NOON.date(), dt.date(2025, 7, 3), dt.date(2025, 1, 2)],
        ),
        (["7/21/2025 1:05 PM", "2025-07-21 13:05:00", "21JUL2025:13:05:00"], [NOON] * 3),
        (["2025-07-21 9:00:00", ""], [NOON.replace(hour=9, minute=0), None]),
        (
            ["2025-07-21 13:05:00 UTC", "2025-07-21 15:05:00.000 +0200", "2025-07-21 8:05:00-05"],
            [NOON.replace(tzinfo=dt.UTC)] * 3,
        ),
        (["SKU 12", "SKU 13"], ["SKU 12", "SKU 13"]),
        (["1) Low", "2) $100 - $200"], ["1) Low", "2) $100 - $200"]),
    ],
)
def test_what_is_unambiguous_is_parsed(tmp_path, cells, values):
    assert column(tmp_path, cells) == values


@pytest.mark.parametrize(
    "content",
    [
        "id,x,arm\n,-,---\n7,5,a\n8,6,b\n9,4,a\n",
        "id,x,arm\n7,5,a,\n8,6,b,\n9,4,a,\n",
        "id,x,arm,\n7,5,a\n8,6,b\n9,4,a\n",
        "Caf\xe9 export\nid,x,arm\n7,5,a\n8,6,b\n9,4,a\n",
    ],
)
def test_the_header_is_found(tmp_path, content):
    assert read(tmp_path, content) == {"id": [7, 8, 9], "x": [5, 6, 4], "arm": ["a", "b", "a"]}


def test_quotes_as_spark_and_people_write_them(tmp_path):
    spark = 'id,v\n1,"said \\"no\\", twice"\n2,C:\\new\n3,"a\\\\,\\""\n'
    assert read(tmp_path, spark)["v"] == ['said "no", twice', "C:\\new", 'a\\,"']
    assert read(tmp_path, 'id,v\n1,5" disk\n2,"C:\\"\n3,ok\n')["v"] == ['5" disk', "C:\\", "ok"]
    for swallowing in (
        'id,x,v\n1,1,"great\n2,2,ok\n3,3,5"\n4,4,ok\n',
        'id,v,x\r\n1,"great,1\r\n\r\n3,5",3\r\n4,ok,4\r\n',
        'id,v,x\n40,"big,3\n41,TV 55",4\n',
        'id;v\n1;"great\n2;ok\n3;5"\n4;ok\n',
    ):
        with pytest.raises(DataError, match="swallow the rows after it, in line 2"):
            read(tmp_path, swallowing)
    assert read(tmp_path, 'id,v\n1,"TV 55\\""\n2,ok\n')["v"] == ['TV 55"', "ok"]
    with pytest.raises(DataError, match="in line 4"):
        read(tmp_path, "id,v,x\n11,a1,3\n12,a2,3\n1,a1\n")
    assert read(tmp_path, "rating,x\nGood,1\nPoor,2\nAverage,3\n")["x"] == [1, 2, 3]
    address = "1 High St, Flat 2,\nLeeds"
    assert read(tmp_path, f'id,x,v\n1,1,"{address}"\n2,2,ok\n')["v"] == [address, "ok"]
    assert column(tmp_path, ["x" * 200_000, 'a, "b"']) == ["x" * 200_000, 'a, "b"']


@pytest.mark.parametrize("last", ["Total,78", "Grand Total,"])
def test_a_row_of_totals_is_left_out(tmp_path, last):
    rows = "".join(f"{i},{i}\n" for i in range(1, 13))
    with pytest.warns(RattusWarning, match="ends in totals"):
        assert read(tmp_path, f"id,x\n{rows}{last}\n")["id"] == list(range(1, 13))
    assert len(read(tmp_path, "plan,x\nTotal,1\nBasic,2\nTotal,4\n")["x"]) == 3


def test_a_column_that_lends_its_decimal_mark_must_agree_with_the_delimiter(tmp_path):
    assert read(tmp_path, "x\ty\n1,969\t1,3\n5\t2\n")["x"] == [1.969, 5]
    with pytest.raises(DataError, match="Name the decimal mark"):
        read(tmp_path, 'x,answers\n"1,969","1,3"\n5,2\n')


@pytest.mark.parametrize(
    ("cells", "condition", "kept"),
    [
        (["None", "5", "9", "20"], "v >= 10", [20]),
        (["$50.00", "$900.00"], "v < 100", [50]),
        (["12/21/2024", "07/01/2025"], "v >= 2025-06-01", [dt.date(2025, 7, 1)]),
    ],
)
def test_filters_compare_values(tmp_path, cells, condition, kept):
    assert column(tmp_path, cells, filters=condition) == kept


def test_filters_on_text_compare_numbers_as_numbers_or_refuse(tmp_path):
    frame = pd.DataFrame(
        {"n": ["9", "20", None], "day": ["12/01/2024"] * 3, "iso": ["2025-01-02"] * 3}
    )
    frame.to_parquet(path := tmp_path / "text.parquet")
    assert read_table(path, filters=["n > 10", "iso > 2025-01-01"]).to_arrow()["n"].to_pylist() == [
        "20"
    ]
    for condition in ("day > '06/01/2025'", "day > 2025-06-01", "day > 5"):
        with pytest.raises(DataError):
            read_table(path, filters=condition).to_arrow()


def train_and_score(capsys, folder, content, *flags):
    frame = mixed_table(600).round(3)
    fit(small_forest(), frame, id_col="id").save(folder / "model")
    (folder / "new.csv").write_bytes(content(frame))
    arguments = ["--model", folder / "model", "--output", folder / "out.csv", *flags]
    code, _, err = cli(capsys, "score", folder / "new.csv", *arguments)
    expected = load(folder / "model").predict(frame)
    return code == 0 and np.allclose(pd.read_csv(folder / "out.csv").uplift, expected), err


def test_unused_columns_have_no_say(capsys, tmp_path):
    def content(frame):
        return frame.assign(answers="1,3", city="Zürich").to_csv(index=False).encode("cp1252")

    assert "--encoding" in train_and_score(capsys, tmp_path, content)[1]
    assert train_and_score(capsys, tmp_path, content, "--encoding", "cp1252")[0]
    assert set(pd.read_csv(tmp_path / "out.csv").city) == {"Zürich"}


def test_a_missing_feature_is_named_among_the_files_own_columns(capsys, tmp_path):
    _, err = train_and_score(capsys, tmp_path, lambda f: f.drop(columns="x").to_csv().encode())
    assert "no column 'x'" in err
    assert "as written" not in err


def test_headers_and_cells_are_not_run_by_a_spreadsheet(capsys, tmp_path):
    cells = np.resize(["+A1", "-2+3", "-5", "+44 20", "@me"], 600)
    train_and_score(capsys, tmp_path, lambda f: f.assign(**{"=1+1": cells}).to_csv().encode())
    found = pd.read_csv(tmp_path / "out.csv", dtype=str)["'=1+1"][:5].tolist()
    assert found == ["'+A1", "'-2+3", "-5", "+44 20", "'@me"]


def saved(frame, random, folder):
    """One table in a random dialect and container."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    delimiter = pick(",", ";", "\t", "|")
    mark = pick(".", ",") if delimiter != "," else "."
    answers, money, days = (
        pick("01", ("No", "Yes"), "ft"),
        pick("{}", "${}", "{} EUR"),
        pick("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"),
    )
    spelt = frame.assign(
        id=frame.id.astype(str) + pick("", ".0"),
        y=np.array(list(answers))[frame.y],
        x=[money.format(one).replace(".", mark) for one in frame.x],
        day=[day.strftime(days) for day in frame.day],
    )
    options = {
        "sep": delimiter,
        "decimal": mark,
        "index": pick(False, True),
        "na_rep": pick("", "NA", "NULL"),
        "lineterminator": pick("\n", "\r\n"),
        "quoting": pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    }
    zstd = lambda data: pa.compress(data, "zstd", asbytes=True)  # noqa: E731
    compressions = {"": bytes, ".gz": gzip.compress, ".xz": lzma.compress, ".zst": zstd}
    suffix, compress = pick(*compressions.items(), (".bz2", lambda data: bz2.compress(data, 1)))
    encoding, title = pick("utf-8", "utf-8-sig", "utf-16"), pick("", "Export\n\n")
    parts = pick(
        [("", spelt)], [(f"arm={k}", own.drop(columns="arm")) for k, own in spelt.groupby("arm")]
    )
    for name, part in parts:
        (folder / name).mkdir(exist_ok=True)
        (folder / name / f"part-0{suffix}").write_bytes(
            compress((title + part.to_csv(**options)).encode(encoding))
        )
        for beside in ("part-1", "_SUCCESS"):
            (folder / name / beside).touch()
    (folder / "README.md").write_text("# Export")


@pytest.mark.parametrize("seed", range(25))
def test_one_table_in_any_dialect_gives_one_model(seed, tmp_path):
    random, frame = np.random.default_rng(seed), mixed_table(400, binary=True).round(2)
    frame["id"] -= 2**53
    frame["day"] = [dt.date(2025, 1, 1) + dt.timedelta(int(k)) for k in random.integers(0, 90, 400)]
    frame["colour"] = frame.colour.replace({"red": 'rosé, "dark"', "grey": "two\nlines"})
    saved(frame, random, tmp_path)
    options = {"features": [*FEATURES, "day"], "id_col": "id"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit(small_forest(), tmp_path, **options)
    assert bits(found) == bits(fit(small_forest(), frame, **options))


@pytest.mark.parametrize("write", ["to_feather", "to_pickle"])
def test_another_format_is_refused_for_what_it_is(tmp_path, write):
    getattr(mixed_table(50), write)(file := io.BytesIO())
    with pytest.raises(DataError, match=r"binary file.*CSV or Parquet"):
        read(tmp_path, file.getvalue())
