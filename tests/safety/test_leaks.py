"""No secret, and no fact about one person, is in what the package writes."""

import base64
import gzip
import io
import json
import logging
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from rattus_dist import (
    DataError,
    DoseResponseEnsemble,
    Policy,
    PolicyTree,
    load,
    read_table,
    write_report,
)
from rattus_dist.errors import without_secrets
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.models.holder import file_of
from rattus_dist.reading.rows import read_rows
from rattus_dist.regression.target_encoding import Crossing, TargetEncoding
from tests.helpers import (
    FIXTURES,
    cli,
    ensemble,
    expects,
    fit,
    free_port,
    service,
    small_forest,
    stores_table,
)
from tests.retraining.test_retraining import night, write_config

RICHEST, LARGEST = 987654.3210987, 54321.0123456


def people(n=6000):
    """Some levels are large, and the others each belong to one to nine rows."""
    rows, k = stores_table(n, n_stores=280), np.arange(n)
    rows["email"] = [f"secret{one}@example.org" for one in k]
    rows["firm"] = np.where(k < 900, [f"secret firm {one // 9}" for one in k], rows.store)
    rows["plan"] = np.where(k < 9, "secret plan", np.where(k < 19, "ten rows", "usual"))
    rows["y"] += 5 * rows.arm * (k < 9) + np.random.default_rng(0).normal(size=n)[k // 9] * (
        k < 900
    )
    rows.loc[0, ["income", "bonus", "y"]] = RICHEST, RICHEST, LARGEST
    return rows


@pytest.mark.parametrize(
    "estimator", [ensemble(), small_forest(), small_forest(estimate_propensity=True)], ids=str
)
def test_nothing_that_is_written_names_a_small_level_or_holds_a_rows_hash(
    estimator, tmp_path, recwarn
):
    rows, features = people(), ["email", "firm", "plan", "income", "bonus"]
    model = fit(estimator, rows, features=features, id_col="id")
    rule = PolicyTree(Policy(1, 0.5)).fit(model, rows)
    rule.save(rule_file := io.BytesIO())
    write_report(model, rows, tmp_path / "report", policy=Policy(1, 0.5))
    written = [file_of(model), rule_file.getvalue(), (tmp_path / "report").read_bytes()]
    written += [model.to_onnx().SerializeToString(), model.to_sql("t", "duckdb").encode()]
    written += [rule.to_sql("t").encode(), str([one.message for one in recwarn]).encode()]
    hashes = read_rows(
        pa.Table.from_pandas(rows).combine_chunks().to_batches()[0], model._model.roles
    ).content
    private = [b"secret", *(np.float64(one).tobytes() for one in (RICHEST, LARGEST))]
    private += [repr(one).encode() for one in (RICHEST, LARGEST)]
    for content in written:
        assert not [one for one in private if one in content]
    for content in written[:2]:
        words = [np.frombuffer(content[k:][: (len(content) - k) // 8 * 8], "<u8") for k in range(8)]
        assert not np.isin(hashes, np.concatenate(words)).any()
        assert not [one for one in np.sort(hashes)[:512] if b"%d" % one in content]
    assert b"ten rows" in written[0]
    assert_array_equal(load(io.BytesIO(written[0])).predict(rows), model.predict(rows))


def test_a_dose_model_names_no_small_level():
    rows = people().assign(y=lambda one: one.y.clip(-9, 9), dose=lambda one: one.weight + one.arm)
    model = DoseResponseEnsemble(estimate_propensity=True, random_state=0)
    content = file_of(model.fit(rows, "y", "dose", features=["firm", "debt"]))
    assert b"secret" not in content
    assert not [end for end in (rows.dose.min(), rows.dose.max()) if end.tobytes() in content]
    levels = rows.assign(dose=np.where(rows.id == 0, 13.3731, rows.id % 4 * 5.0))
    assert np.float64(13.3731).tobytes() not in file_of(
        clone(model).fit(levels, "y", "dose", features=["debt"])
    )
    assert_array_equal(load(io.BytesIO(content)).predict(rows), model.predict(rows))


def test_a_value_that_few_rows_gave_is_not_kept():
    n_rows = np.array([[0] * 5, [0] * 5, [9, 0, 0, 0, 0], [9, 9, 9, 9, 1], [4, 3, 3, 0, 3]])
    fitted = TargetEncoding(Crossing(0, 1), np.full((1 + N_FOLDS, 5), 200), np.ones(5), n_rows)
    codes = fitted.for_showing(fitted.category).codes
    assert codes[:, 2:].T.tolist() == [[128] * 6, [200] + [128] * 5, [200] * 6]


def test_one_row_beside_a_categorys_levels_gets_no_effect_of_its_own():
    rows = stores_table(3000).assign(plan=lambda one: np.where(one.id == 0, "own", one.id % 3))
    rows["y"] = rows.arm * (rows.id % 3 + 30 * (rows.id == 0)) + rows.y / 100
    rows.loc[0, ["arm", "y"]] = 1, 30
    effects = fit(ensemble(), rows, features=["plan"]).predict(rows)
    assert effects[0] in effects[1:]


@pytest.mark.parametrize("name", ["ensemble-v4.rattus.gz", "forest-v5.rattus.gz", "rule-v1.rattus"])
def test_an_old_file_is_saved_with_sums_of_many_rows_in_the_place_of_hashes(name):
    content = (FIXTURES / name).read_bytes()
    load(io.BytesIO(gzip.decompress(content) if name.endswith(".gz") else content)).save(
        saved := io.BytesIO()
    )
    sums = json.loads(saved.getvalue().split(b"\n")[1])["row_sums"]
    assert b"hashes" not in saved.getvalue()
    assert 0 < 32 * len(base64.b64decode(sums["sketch"])) // 6 <= sums["n_sketched"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("No data at https://h/a.csv?sv=1&sig=A%2F/b=.", "No data at https://h/a.csv?***."),
        ("url='http://h/a?X-Amz-Signature=A'", "url='http://h/a?***'"),
        ("At http://h/a?n=UTF-8''a b.csv&sig=A or so", "At http://h/a?*** or so"),
        ("sftp://me:p@ss@host/a", "sftp://me:***@host/a"),
        ("https://TOKEN@host/a", "https://***@host/a"),
        ("sc://h:15002/;token=A;use_ssl=true", "sc://h:15002/;token=***;use_ssl=true"),
        ("abfss://c@account/t/part-?.csv. Why?", "abfss://c@account/t/part-?.csv. Why?"),
    ],
)
def test_errors_and_the_log_hold_no_secret(text, expected, caplog):
    logging.getLogger("rattus_dist").error("%s", text)
    assert without_secrets(text) == str(DataError(text)) == caplog.messages[-1] == expected


@expects("were not seen")
def test_the_job_records_no_token_and_no_small_level(tmp_path, capsys):
    said = ""
    for number in (1, 2):
        rows = night(number, n_rows=4000)
        channels = [f"secret{k}" for k in range(len(rows))]
        rows["channel"] = rows.channel.astype(str).mask(
            rows.index < 1000 * number - 1000, pd.Series(channels)
        )
        rows.to_parquet(url := f"memory://{tmp_path.name}/rows.parquet?sig=secret")
        code, out, err = cli(capsys, "retrain", write_config(tmp_path, url))
        assert code in (0, 3), err
        said += out + err
    assert "unseen levels" in said and "secret" not in said
    stored = [path.read_bytes() for path in (tmp_path / "store").rglob("*.*")]
    assert len(stored) == 8 and not [content for content in stored if b"secret" in content]


@pytest.mark.parametrize("line", ["7,secret@example.org,1,1", '7,"secret@example.org,1'])
def test_a_broken_row_is_named_by_its_line_and_not_shown(tmp_path, line):
    (tmp_path / "a.csv").write_text("\n".join(["id,email,y", *["1,a,0"] * 20, line, "2,b,1\n"]))
    with pytest.raises(DataError, match="in line 22") as raised:
        read_table(tmp_path / "a.csv")
    assert "secret" not in str(raised.value)


def test_a_signed_url_is_read_as_its_file(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n1,2\n")
    server = [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", str(port := free_port())]
    with service(server, port, cwd=tmp_path):
        rows = read_table(f"http://127.0.0.1:{port}/a.csv?sig=secret").to_arrow()
    assert rows.to_pydict() == {"id": [1], "x": [2]}
