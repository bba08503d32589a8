"""Exported models under onnxruntime."""

import datetime as dt
import gzip
import io

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from rattus_dist import HonestSignificanceTree, ParameterError, load
from rattus_dist.models.holder import file_of
from rattus_dist.reading.columns import numbers
from tests.helpers import (
    FEATURES,
    FIXTURES,
    STORE_FEATURES,
    cli,
    ensemble,
    expects,
    fit,
    mixed_table,
    small_forest,
    stores_table,
)

AWKWARD = {"red": " rød \"'\\ 🙂\n", "blue": "NaN", "grey": "0"}


def run(exported, frame, missing_text=""):
    onnx.checker.check_model(exported, full_check=True)
    session = onnxruntime.InferenceSession(exported.SerializeToString())
    inputs = {
        one.name: frame[one.name].astype(object).fillna(missing_text).to_numpy(object)
        if one.type == "tensor(string)"
        else numbers(pa.array(frame[one.name]), "").astype(float)
        for one in session.get_inputs()
    }
    (found,) = session.run(None, inputs)
    return found


def probing(model, frame):
    """With values at and beside every threshold, and missing, infinite and unseen ones."""
    frame, random = frame.copy(), np.random.default_rng(0)
    for one in model._model.binning.features:
        if one.kind == "number":
            beside = [np.nextafter(one.edges, end) for end in (-np.inf, np.inf)]
            values = np.concatenate([one.edges, *beside, [np.nan, np.inf, -np.inf, -0.0]])
            frame[one.name] = random.choice(values, len(frame))
        elif one.kind in ("text", "code"):
            frame.loc[::7, one.name] = "unseen" if one.kind == "text" else 99
    return frame


def assert_equal_to_native(model, frame):
    expected = model.predict(frame)
    found = run(model.to_onnx(), frame)
    assert found.shape == expected.shape
    assert_allclose(found, expected, rtol=0, atol=1e-9 * (np.nanstd(expected) or 1))


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize(
    "estimator",
    [
        HonestSignificanceTree(0),
        HonestSignificanceTree(9, 2, 8, use_honest_cv=False, random_state=0),
        small_forest(max_depth=8, min_samples_leaf=3, categorical_features=["count"]),
        ensemble(),
    ],
)
@expects("have no estimate", "well outside those")
def test_it_equals_the_native_prediction(estimator, arms):
    frame = mixed_table(arms=arms, binary=arms == 2).replace({"colour": AWKWARD})
    model = fit(estimator, frame)
    assert_equal_to_native(model, probing(model, frame))
    assert np.isnan(model.predict(frame)).any() == (getattr(model, "max_depth", 0) == 9)


def test_an_ensemble_with_forests():
    model = load(io.BytesIO(gzip.decompress((FIXTURES / "ensemble-v2.rattus.gz").read_bytes())))
    assert model._model.forests
    assert_equal_to_native(model, probing(model, mixed_table(arms=3)))


@pytest.mark.parametrize("as_numbers", [False, True])
def test_an_ensemble_with_a_long_category_and_a_projection(as_numbers):
    frame = stores_table(arms=3)
    if as_numbers:
        frame["store"] = frame.store.str[1:].astype(float) / 2 + 100
    model = fit(ensemble(categorical_features=["store"]), frame, features=STORE_FEATURES)
    assert model._model.terms.effects.encodings and model._model.terms.effects.projections
    assert_equal_to_native(model, probing(model, frame))


@pytest.mark.parametrize("estimator", [ensemble(), small_forest(estimate_propensity=True)])
def test_a_baseline_that_crosses_two_features(estimator):
    random, n = np.random.default_rng(0), 12_000
    (brand, week), arm = random.integers(0, [[8], [60]], (2, n)), random.integers(0, 2, n)
    frame = pd.DataFrame({"brand": brand.astype(str), "week": week})
    usual = random.normal(size=(8, 60))[brand, week] + (brand % 2) * week / 15
    model = load(
        io.BytesIO(
            file_of(estimator.fit(frame, usual + 0.1 * arm * usual + random.normal(0, 0.2, n), arm))
        )
    )
    assert model._model.baseline.predictor.encodings
    assert model.average_effect().se.item() < 1.5 * 0.2 * 2 / n**0.5
    assert_equal_to_native(model, frame)


def test_times_null_flags_empty_columns_and_names_that_clash():
    rows = mixed_table()
    frame = rows[["y", "arm"]].assign(
        uplift=[dt.date(2026, 1, 1) + dt.timedelta(int(9 * x)) for x in rows.x],
        t0=pd.Series(rows.flag, dtype="boolean").where(rows.x < 1),
        **{"a b/é": rows.gappy, "nothing": np.nan},
    )
    model = small_forest(max_features=None).fit(frame, "y", "arm")
    assert_equal_to_native(model, frame.assign(nothing=1.0))
    assert run(model.to_onnx(), frame[:0]).shape == (0,)


def test_what_cannot_be_expressed_is_refused(tmp_path, capsys):
    frame = mixed_table().replace({"colour": {"red": ""}})
    fit(model := small_forest(), frame).save(tmp_path / "model")
    command = ["export", tmp_path / "model", "--onnx", tmp_path / "model.onnx"]
    assert "it is a level of 'colour'" in cli(capsys, *command)[2]
    assert cli(capsys, *command, "--missing-text", "?")[0] == 0
    assert_allclose(run(onnx.load(tmp_path / "model.onnx"), frame, "?"), model.predict(frame))
    huge = small_forest(categorical_features=["count"])
    with pytest.raises(ParameterError, match="too large for a double"):
        fit(huge, frame.assign(count=frame["count"] + 2**60), features=FEATURES[:2]).to_onnx()
