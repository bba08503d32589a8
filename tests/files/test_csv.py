"""CSV files as people save them give the clean file's model, or a message with the cause."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.designs.public import HILLSTROM_FEATURES
from rattus_dist import DataError, RattusWarning, load, read_table
from tests.helpers import bits, cli, expects, fit, mixed_table, small_forest


def text(frame, **options):
    return frame.to_csv(**({"index": False} | options))


def with_header(frame, spell):
    return text(frame.rename(columns=spell)).encode()


def with_blank_rows(frame):
    lines = text(frame).splitlines()
    return "\n".join(
        ["", lines[0], "", *lines[1:50], "," * (frame.shape[1] - 1), "  ", *lines[50:], "", ""]
    ).encode()


FORMS = {
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda f: text(f).encode("utf-16-be"),
    "old mac line ends": lambda f: text(f, lineterminator="\r").encode(),
    "semicolons and decimal commas": lambda f: text(f, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda f: text(f, decimal=",").encode(),
    "declared delimiter": lambda f: b"sep=|\n" + text(f, sep="|").encode(),
    "tabs": lambda f: text(f, sep="\t").encode(),
    "spaces": lambda f: text(f, sep=" ", na_rep="NA").encode(),
    "runs of spaces": lambda f: (
        text(f, sep="\t", na_rep="NA", quoting=csv.QUOTE_NONNUMERIC).replace("\t", "   ").encode()
    ),
    "spaces after commas": lambda f: (
        text(f, sep="\t", quoting=csv.QUOTE_NONNUMERIC).replace("\t", ", ").encode()
    ),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL).encode(),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "blank rows": with_blank_rows,
    "title": lambda f: b"Campaign export, March\n\n" + text(f).encode(),
    "padded title": lambda f: (
        b"Export;2026" + b";" * (f.shape[1] - 2) + b"\n" + text(f, sep=";").encode()
    ),
    "upper-case header": lambda f: with_header(f, str.upper),
    "spaces in the header": lambda f: with_header(f, " {} ".format),
    "NA": lambda f: text(f, na_rep="NA").encode(),
    "row index": lambda f: text(f, index=True).encode(),
}


@pytest.fixture(scope="module", params=["simulated", "hillstrom"])
def experiment(request):
    if request.param == "hillstrom":
        frame = pd.read_csv(request.getfixturevalue("hillstrom_path"))
        flags = ["--outcome", "visit", "--treatment", "segment", "--control", "No E-Mail"]
        return frame, [*flags, "--features", ",".join(HILLSTROM_FEATURES)]
    frame = mixed_table(600).round(3).replace({"colour": {"red": "rosé, dark"}})
    return frame, [
        "--outcome",
        "y",
        "--treatment",
        "arm",
        "--features",
        "x,count,gappy,colour,flag",
    ]


def train(capsys, folder, content, flags):
    (data := folder / ("data.csv" + ".gz" * content.startswith(b"\x1f\x8b"))).write_bytes(content)
    quick = ["--preset", "paper", "--n-estimators", 3, "--model", folder / "model"]
    code, _, err = cli(capsys, "train", data, *flags, *quick)
    return bits(load(folder / "model")) if code == 0 else err


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_model(experiment, form, tmp_path, capsys):
    frame, flags = experiment
    clean = train(capsys, tmp_path, text(frame).encode(), flags)
    assert isinstance(clean, bytes)
    assert train(capsys, tmp_path, FORMS[form](frame), flags) == clean


def test_a_code_page_is_read_if_it_is_plain_or_named(experiment, tmp_path, capsys):
    frame, flags = experiment
    clean, content = (
        train(capsys, tmp_path, text(frame).encode(), flags),
        text(frame).encode("cp1252"),
    )
    assert train(capsys, tmp_path, content, [*flags, "--encoding", "cp1252"]) == clean
    found = train(capsys, tmp_path, content, flags)
    assert (
        found == clean
        if content.isascii()
        else re.search(r"line \d+ has the byte 0xe9.*--encoding", found)
    )


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_text(content)
    return read_table(tmp_path / "data.csv", **options).to_arrow().to_pydict()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,x\n2,y\noops,z\n", "'a' should hold numbers.*'oops' in data row 3"),
        ("a,b\n$1.50,x\n2.00 EUR,y\n", r"'a' has amounts in '\$', 'EUR'"),
        ("a,b\n15%,x\n0.2,y\n", "'%' and plain numbers"),
        ("a,b\n1.5 kg,x\n2.0 lb,y\n", "'a' should hold numbers.*'1.5 kg'"),
        ("a\tb\n1.234\tx\n5\ty\n", "'1.234' in data row 1.*--decimal"),
        ('a,b\n1,x\n2,"open\n3,y\n4,z\n', "quote that does not close.*line 3"),
        ('a,b\n1,x\n2,"open\n3,y\n4,"again\n5,z\n', "quote that does not close.*line 3"),
        ("17,ok,3\n18,ok,4\n", "no header row"),
        ("a,b\n1,2,3,4\n5,6,7,8\n", "header of 2 cells over rows of 4"),
        ('{"a": 1, "b": 2}\n', "is JSON"),
        ("a,b\n01/02/2024,x\n03/02/2024,y\n", "ISO dates.*'01/02/2024'"),
        ("a,b\n21 Jul 2025,x\n3-MAR-25,y\n", "ISO dates.*'3-MAR-25'"),
        ("a;b\n1.234;x\n5;y\n", "'1.234' in data row 1.*--decimal"),
        ('a,b\n"1,234",x\n5,y\n', "'1,234' in data row 1.*--decimal"),
        ("a,b,c\n1,2,3\n1,2,3\n4,5\n", "row of 2 cells under a header of 3"),
        ("a,b,a\n1,2,3\n", "'a' more than once"),
        ("a,b\n2026-02-30,1\n", "'a'.*2026-02-30"),
        ("1.5,2.5\n3.5,4.5\n", "no header row"),
        ("", "no header row, or is empty"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


def test_other_columns_or_an_option_settle_the_decimal_mark(tmp_path):
    assert read(tmp_path, "a;b\n1.234;0,5\n5;1\n")["a"] == [1234, 5]
    assert read(tmp_path, 'a,b\n"1,234",0.5\n5,1\n')["a"] == [1234, 5]
    assert read(tmp_path, "a;b\n1.234;x\n", decimal=".")["a"] == [1.234]


def test_a_late_fraction_and_cells_with_line_breaks_survive_chunking(tmp_path):
    content = "a,b\n" + f'1,"two\nlines {"x" * 90}"\n' * 100_000 + "1.5,z\n"
    found = read(tmp_path, content)
    assert (len(found["a"]), found["a"][-1], len(set(found["b"]))) == (100_001, 1.5, 2)


def test_leading_zeros_are_codes_and_are_reported(tmp_path):
    with pytest.warns(RattusWarning, match="has leading zeros"):
        assert read(tmp_path, "zip,n\n007,9007199254740993\n100,1\n") == {
            "zip": ["007", "100"],
            "n": [2**53 + 1, 1],
        }


@expects("has leading zeros")
def test_codes_and_ids_come_out_of_score_as_they_went_in(tmp_path, capsys):
    frame = mixed_table(600).assign(
        id=[f"{i:05d}" for i in range(599)] + ["=1e5"],
        colour=np.resize(["007", "NA", "10"], 600),
        version=np.resize(["1.10", "1e3", "NA"], 600),
        note=np.resize(["=HYPERLINK(1)", "-5", "@SUM(A1)"], 600),
    )
    flags = ["--outcome", "y", "--treatment", "arm", "--features", "x,colour", "--id-col", "id"]
    assert isinstance(train(capsys, tmp_path, text(frame).encode(), flags), bytes)
    assert (
        cli(
            capsys,
            "score",
            tmp_path / "data.csv",
            "--model",
            tmp_path / "model",
            "--output",
            tmp_path / "out.csv",
        )[0]
        == 0
    )
    found = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    for name in ("id", "colour", "version"):
        assert found[name].tolist() == frame[name].tolist()
    assert found.note[:3].tolist() == ["'=HYPERLINK(1)", "-5", "'@SUM(A1)"]


def test_a_level_that_the_model_knows_is_not_trimmed_or_missing(tmp_path):
    frame = mixed_table().replace({"colour": {"red": "NA", "blue": "EU "}})
    frame.to_csv(tmp_path / "data.csv", index=False)
    model = fit(small_forest(max_features=None), frame)
    assert (model.predict(tmp_path / "data.csv") == model.predict(frame)).all()


@pytest.mark.parametrize("arms", [("none", "10"), ("FALSE", "TRUE")])
def test_the_control_is_named_as_the_file_spells_it(arms, tmp_path, capsys):
    frame = mixed_table(600).assign(arm=lambda rows: np.array(arms)[rows.arm])
    flags = ["--outcome", "y", "--treatment", "arm", "--features", "x", "--control", arms[0]]
    assert isinstance(train(capsys, tmp_path, text(frame).encode(), flags), bytes)
    assert str(load(tmp_path / "model").arms_[0]).lower() == arms[0].lower()


def test_nanoseconds_are_cut_to_microseconds(tmp_path):
    assert read(tmp_path, "t,b\n2020-01-01 15:05:15.455512948,1\n")["t"][0].microsecond == 455512
