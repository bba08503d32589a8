"""Every pair of types, in fitting and in scoring: the same scores, a warning or an error."""

import datetime as dt
import json
import pickle
import unicodedata
import warnings
from decimal import Decimal
from functools import cache
from io import BytesIO

import numpy as np
import onnxruntime
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from rattus_dist import DataError, HonestSignificanceTree, RattusWarning, load, metrics
from rattus_dist.models.model_file import checksum
from tests.helpers import expects

RANDOM = np.random.default_rng(0)
K, ARM = RANDOM.integers(0, 8, 1600), RANDOM.integers(0, 2, 1600)
Y = 10 * ARM * K + RANDOM.normal(size=1600)
DAYS = pd.date_range("2026-03-25", periods=8)
SPANS = pd.to_timedelta(range(8), "D")
CITIES = ["Zürich", "São Paulo", "Köln", "Århus", "서울", "Oslo", "Nîmes", "Bern"]
VALUES = {
    "int": pa.array(range(8)),
    "float32": pa.array(range(8), pa.float32()),
    "decimal": pa.array([Decimal(f"{k}.00") for k in range(8)]),
    "code": pa.array(range(8)).dictionary_encode(),
    "digits": pa.array([f"{k:02}" for k in range(8)]),
    "duration": pa.array(SPANS).cast(pa.duration("s")),
    "duration text": pa.array(SPANS.astype(str).tolist()),
    "date": pa.array(DAYS.date),
    "date text": pa.array(DAYS.strftime("%Y-%m-%d").tolist()),
    "naive": pa.array(DAYS),
    "utc": pa.array(DAYS.tz_localize("UTC")),
    "utc in Tokyo": pa.array(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "words": pa.array(CITIES),
}
# A line for each type in fitting, and a letter for each in scoring, in the same order: s for the
# same scores, and - for an error. A w or a u would be the same or other scores with a warning.
PAIRS = {
    "int": "          ssss---------",
    "float32": "      ssss---------",
    "decimal": "      ssss---------",
    "code": "         sssss--------",
    "digits": "       sssss--------",
    "duration": "     -----ss------",
    "duration text": "------s------",
    "date": "         -------ssss--",
    "date text": "    -------ssss--",
    "naive": "        -------sss---",
    "utc": "          ----------ss-",
    "utc in Tokyo": " ----------ss-",
    "words": "        ------------s",
}


def table(values):
    return pa.table({"x": (values if isinstance(values, pa.Array) else pa.array(values)).take(K)})


def fitted(values):
    model = HonestSignificanceTree(7, use_honest_cv=False, random_state=0, n_jobs=1)
    model.fit(table(values), Y, ARM)
    assert len(set(model.predict(table(values)))) == len(set(pa.array(values).to_pylist()))
    model.save(file := BytesIO())
    return load(BytesIO(file.getvalue()))


@cache
def fitted_on(name):
    return fitted(VALUES[name])


def letter(model, before, after):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", RattusWarning)
        try:
            is_same = (model.predict(table(after)) == model.predict(table(before))).all()
        except DataError as error:
            assert "'x'" in str(error)
            return "-"
    return {(True, False): "s", (True, True): "w", (False, True): "u"}.get(
        (is_same, bool(said)), "!"
    )


@pytest.mark.parametrize("name", PAIRS)
def test_each_pair_of_types(name):
    found = "".join(letter(fitted_on(name), VALUES[name], one) for one in VALUES.values())
    assert found == PAIRS[name].strip()


def spelt(yes, no):
    return [yes, no] * 4


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (DAYS.date, DAYS + pd.Timedelta("18h"), "s"),
        (DAYS.date, DAYS.tz_localize("Pacific/Auckland"), "s"),
        (DAYS.date, DAYS.tz_localize("Pacific/Auckland").tz_convert("UTC"), "-"),
        (DAYS.date, DAYS.strftime("%Y-%m-%dT23:00:00-08:00").tolist(), "s"),
        (DAYS.date, DAYS.strftime("%d/%m/%Y").tolist(), "-"),
        (DAYS, DAYS.strftime("%Y-%m-%dT00:00:00+02:00").tolist(), "-"),
        (DAYS.tz_localize("UTC"), DAYS.strftime("%Y-%m-%d 02:00+02:00").tolist(), "s"),
        (SPANS - pd.Timedelta("50h"), [(x - pd.Timedelta("50h")).isoformat() for x in SPANS], "s"),
        (SPANS - pd.Timedelta("50h"), [str(dt.timedelta(k, hours=-50)) for k in range(8)], "s"),
        (CITIES, [unicodedata.normalize("NFD", one) for one in CITIES], "s"),
        ([unicodedata.normalize("NFD", one) for one in CITIES], CITIES, "s"),
        (CITIES, ["Zurich", *CITIES[1:]], "-"),
        (CITIES, ["ZÃ¼rich", *CITIES[1:]], "-"),
        (CITIES, ["Z?rich", *CITIES[1:]], "-"),
        (CITIES, [*CITIES[:7], "\uff22ern\u200b"], "-"),
        (CITIES, [one.upper() for one in CITIES], "s"),
        (CITIES, [one.lower() for one in CITIES], "s"),
        (CITIES, [*CITIES[:7], "bERn"], "-"),
        ([None, *CITIES[1:]], ["", *CITIES[1:]], "s"),
        ([None, *CITIES[1:]], ["nan", *CITIES[1:]], "s"),
        (["", *CITIES[1:]], [None, *CITIES[1:]], "s"),
        (["None", *CITIES[1:]], [None, *CITIES[1:]], "s"),
        (["", "NA", *CITIES[2:]], [None, None, *CITIES[2:]], "-"),
        (spelt(True, False), spelt("t", "f"), "s"),
        (spelt("Yes", "No"), spelt(True, False), "s"),
        (spelt("t", "f"), spelt("TRUE", "FALSE"), "s"),
        (spelt("M", "F"), spelt(True, False), "-"),
        (spelt("01", "1"), spelt(1, 1), "-"),
        (list(range(8)), spelt(True, False), "-"),
        (pa.array(np.arange(8) / 10).dictionary_encode(), np.float32(np.arange(8) / 10), "s"),
    ],
)
@expects("count as different")
def test_other_spellings(before, after, expected):
    assert letter(fitted(before), before, after) == expected


def test_evaluation_needs_the_zone_too():
    with pytest.raises(DataError, match="give it its zone"):
        metrics.evaluate(fitted_on("utc"), table(VALUES["naive"]), Y, ARM)


@pytest.mark.parametrize(("name", "expected"), [("duration", "s"), ("int", "-")])
def test_a_file_from_before_durations_had_a_kind_still_scores_them(name, expected):
    fitted_on(name).save(file := BytesIO())
    first, header, arrays = file.getvalue().split(b"\n", 2)
    del (header := json.loads(header))["features"][0]["is_duration"]
    body = json.dumps(header).encode() + b"\n" + arrays
    old = load(BytesIO(first[:-64] + checksum(body) + b"\n" + body))
    assert letter(pickle.loads(pickle.dumps(old)), VALUES[name], VALUES["duration"]) == expected


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (DAYS.date, (DAYS + pd.Timedelta("18h")).as_unit("us").asi8.astype(float)),
        (CITIES, np.array([unicodedata.normalize("NFD", one) for one in CITIES], object)),
        ([None, *CITIES[1:]], np.array(["NA", *CITIES[1:]], object)),
        (["None", *CITIES[1:]], np.array(["", *CITIES[1:]], object)),
    ],
)
def test_onnx_takes_the_same_spellings(before, after):
    model = fitted(before)
    session = onnxruntime.InferenceSession(model.to_onnx().SerializeToString())
    assert_allclose(session.run(None, {"x": after[K]})[0], model.predict(table(before)), 1e-12)


def with_form(form):
    return pd.DataFrame({"x": [form.format(k % 60 + 10) for k in range(1600)]})


@pytest.mark.parametrize("form", ["{} km", "{}h 5m", "vor {} Tagen", "{}日", "{}.5", "Jan-{}"])
@expects("There is no split")
def test_text_that_may_be_an_amount_is_a_category_only_if_the_user_says_so(form):
    with pytest.raises(DataError, match="numbers or dates as text"):
        HonestSignificanceTree(1).fit(with_form(form), Y, ARM)
    model = HonestSignificanceTree(1, categorical_features=["x"]).fit(with_form(form), Y, ARM)
    assert model.categorical_features_ == [0]
    typed = with_form(form).astype("category")
    assert HonestSignificanceTree(1).fit(typed, Y, ARM).categorical_features_ == [0]


@pytest.mark.parametrize("form", ["store_{}", "s{}", "{:05}", "store {}", "a{}@b.org", "{}"])
@expects("There is no split", "digits are codes")
def test_names_and_codes_are_categories(form):
    assert HonestSignificanceTree(1).fit(with_form(form), Y, ARM).categorical_features_ == [0]


@pytest.mark.parametrize("form", ["%Y-%m", "%B %Y", "%b-%Y", "%m/%Y", "%YM%m", "%Y-%m-%d"])
def test_months_as_text_are_dates_so_that_the_next_is_like_the_last(form):
    months = pd.date_range("2025-09-01", periods=9, freq="MS")
    texts = months.strftime(form).tolist()
    model = fitted(texts[:8])
    expected = fitted(months[:8].date).predict(pd.DataFrame({"x": months.date}))
    assert_allclose(model.predict(pd.DataFrame({"x": texts})), expected, atol=0.5)
    assert (model.categorical_features_, expected[-1]) == ([], expected[-2])
