import gzip
import hashlib
import io
import json
import os
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

from rattus_dist import (
    HonestSignificanceForest,
    HonestSignificanceTree,
    ModelFileError,
    load,
    metrics,
)
from rattus_dist.models.holder import file_of
from rattus_dist.models.model_file import serialise
from tests.helpers import (
    FIXTURES,
    STORE_FEATURES,
    bits,
    bounds_of,
    ensemble,
    expects,
    fit,
    mixed_table,
    small_forest,
    stores_table,
)

ENSEMBLE_V2 = gzip.decompress((FIXTURES / "ensemble-v2.rattus.gz").read_bytes())


@pytest.fixture(scope="module")
def forest():
    return fit(
        small_forest(trees_per_bag=2, categorical_features=[np.int64(1)]), mixed_table(arms=3)
    )


def resealed(content):
    first, _, body = content.partition(b"\n")
    return io.BytesIO(
        b"%s %s\n%s" % (first.rpartition(b" ")[0], hashlib.sha256(body).hexdigest().encode(), body)
    )


def test_a_model_comes_back_whole(forest, tmp_path):
    frame = mixed_table(arms=3)
    for place in (tmp_path / "new" / "folder" / "model", "memory://models/model"):
        forest.save(place)
        loaded = HonestSignificanceForest.load(place)
        assert (bits(loaded), loaded.get_params()) == (bits(forest), forest.get_params())
        assert_array_equal(loaded.gram_, forest.gram_)
        assert_array_equal(bounds_of(loaded, frame), bounds_of(forest, frame))
        assert_array_equal(
            loaded.predict_oob(frame, "y", "arm"), forest.predict_oob(frame, "y", "arm")
        )
    with pytest.raises(ModelFileError, match="holds a HonestSignificanceForest"):
        HonestSignificanceTree.load(place)


def test_a_regressor_and_a_generator_are_not_saved():
    tree = fit(
        HonestSignificanceTree(adjust=Ridge(), random_state=np.random.default_rng(0)), mixed_table()
    )
    loaded = load(io.BytesIO(file_of(tree)))
    assert (loaded.adjust, loaded.random_state, bits(loaded)) == (None, tree.seed_, bits(tree))


@pytest.mark.parametrize("kind", ["tree", "forest"])
def test_files_of_format_1_open(kind):
    """The fixtures are never rewritten: they stand for the files that users hold."""
    model, rows = (
        load(FIXTURES / f"{kind}-v1.rattus"),
        pd.read_json(FIXTURES / "scored-v1.json", precise_float=True),
    )
    assert_allclose(
        bounds_of(model, rows).reshape(len(rows), -1), rows[f"{kind}_bounds"].tolist(), 1e-12
    )
    if kind == "forest":
        assert_array_equal(model.bootstrap_counts(rows, "y", "arm").T, rows["counts"].tolist())
        assert model.gram_.shape == (4, 4)


def test_files_of_format_2_open():
    model = load(io.BytesIO(ENSEMBLE_V2))
    rows = pd.read_json(FIXTURES / "scored-v2.json", precise_float=True)
    assert_allclose(model.predict_interval(rows).reshape(-1, 4), rows["bounds"].tolist(), 1e-12)
    assert_allclose(model.predict_oob(rows, "y", "arm"), rows["out_of_bag"].tolist(), 1e-12)
    assert model.stages_.step["forest 1"] > 0


@pytest.mark.parametrize("name", ["forest-v3", "ensemble-v2-with-propensity"])
@expects("whose propensity is")
def test_files_with_every_optional_part_open_and_know_their_rows(name):
    content = gzip.decompress((FIXTURES / f"{name}.rattus.gz").read_bytes())
    model = load(io.BytesIO(content))
    rows = pd.read_json(FIXTURES / "scored-v3.json", precise_float=True)
    found = [model.predict(rows), model.predict_propensity(rows), model.explain(rows)]
    assert_allclose(np.column_stack(found), rows[name].tolist(), atol=1e-12)
    # Rows that had equals in training, a fifth here, cannot be told.
    assert metrics.evaluate(model, rows).training_share > 0.5


@pytest.mark.parametrize("name", ["ensemble-v4", "forest-v5"])
@expects("well outside those")
def test_files_with_long_categories_open(name):
    content = gzip.decompress((FIXTURES / f"{name}.rattus.gz").read_bytes())
    model, rows = (
        load(io.BytesIO(content)),
        pd.read_json(FIXTURES / "scored-v4.json", precise_float=True),
    )
    found = [bounds_of(model, rows), model.predict_propensity(rows), model.explain(rows)]
    assert_allclose(np.column_stack(found), rows[name].tolist(), atol=1e-12)


@pytest.mark.parametrize("name", ["forest-v7", "ensemble-v8", "dose-v9", "rule-v2"])
def test_files_with_sums_of_their_rows_open(name):
    model = load(io.BytesIO(gzip.decompress((FIXTURES / f"{name}.rattus.gz").read_bytes())))
    rows = pd.read_json(FIXTURES / "scored-v7.json", precise_float=True)
    found = model.assign(rows).action if name == "rule-v2" else bounds_of(model, rows)
    assert_allclose(found, rows[name].tolist(), atol=1e-12)


@pytest.mark.parametrize("name", ["outcomes", "censored", "take-up"])
def test_files_with_other_responses_and_a_decision_open(name):
    model = load(io.BytesIO(gzip.decompress((FIXTURES / f"{name}-v8.rattus.gz").read_bytes())))
    rows = pd.read_json(FIXTURES / "scored-v8.json", precise_float=True)
    found = model.predict_interval(rows).reshape(len(rows), -1)
    assert_allclose(found, rows[name].tolist(), atol=1e-12)
    if name == "outcomes":
        listed = model.assign(rows[["id", "x", "region"]])
        assert listed.action.tolist() == rows.action.tolist()
        assert_allclose(listed.chance_call, rows.chance, atol=1e-12)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("[cdefot]*.rattus*")), ids=lambda path: path.name
)
def test_every_file_is_saved_again_with_all_that_it_had_but_single_rows(path):
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    saved = file_of(load(io.BytesIO(content)))
    (_, old_header, old_arrays), (_, header, arrays) = (
        one.split(b"\n", 2) for one in (content, saved)
    )
    old_header, header = json.loads(old_header), json.loads(header)
    n_hashes = old_header.pop("training_rows", {}).get("n_hashes", 0)
    at = 8 * sum(feature["n_edges"] for feature in header["features"])
    assert arrays == old_arrays[:at] + old_arrays[at + 12 * n_hashes :]
    old_header["parameters"].pop("store_bootstrap_indices", None)
    assert old_header.pop("parameters").items() <= header["parameters"].items()
    assert old_header.pop("roles").items() <= header["roles"].items()
    for old, new in zip(old_header.pop("features"), header["features"], strict=True):
        assert old.items() <= new.items()
    assert old_header.items() <= header.items() and "training_rows" not in header
    assert file_of(load(io.BytesIO(saved))) == saved


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"encoded":[[0,', b'"encoded":[[1,'),
        (b"null]]", b"9]]"),
        (b'"first_derived":', b'"first_derived":9'),
    ],
)
def test_a_wrong_derived_input_under_a_right_checksum_is_refused(old, new):
    content = gzip.decompress((FIXTURES / "ensemble-v4.rattus.gz").read_bytes())
    with pytest.raises(ModelFileError, match="damaged"):
        load(resealed(content.replace(old, new)))


def test_an_ensemble_comes_back_whole():
    frame = mixed_table(binary=True)
    model = fit(ensemble(), frame)
    loaded = load(io.BytesIO(file_of(model)))
    assert_array_equal(loaded.predict_interval(frame), model.predict_interval(frame))
    assert loaded.stages_.equals(model.stages_)


def test_an_ensemble_with_several_long_categories_comes_back_whole():
    frame = stores_table()
    frame = frame.assign(**{f"shop{k}": np.roll(frame.store, k) for k in (1, 2, 3)})
    model = fit(ensemble(), frame, features=[*STORE_FEATURES, "shop1", "shop2", "shop3"])
    assert_array_equal(load(io.BytesIO(file_of(model))).predict(frame), model.predict(frame))


def test_a_failing_write_keeps_the_old_file(forest, tmp_path, monkeypatch):
    (path := tmp_path / "model").write_bytes(b"old")

    def disk_full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        forest.save(path)
    assert [(one.name, one.read_bytes()) for one in tmp_path.iterdir()] == [("model", b"old")]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-1], "truncated"),
        (lambda content: content[:30], "truncated"),
        (lambda content: content.replace(b"gappy", b"happy"), "checksum"),
        (lambda content: content.replace(b"model 7", b"model 99"), "version 99, newer"),
        (lambda content: b"", "not a rattus_dist model"),
        (lambda content: pickle.dumps(print), "Pickles.*never opened"),
    ],
)
def test_a_damaged_file_is_refused(forest, damage, message):
    with pytest.raises(ModelFileError, match=message):
        load(io.BytesIO(damage(file_of(forest))))


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("left", 0),
        ("left", 10**6),
        ("left", 3),
        ("feature", 99),
        ("feature", -7),
        ("sizes", 2**62),
        ("left_codes", 0),
    ],
)
def test_a_wrong_tree_under_a_right_checksum_is_refused(forest, field, value):
    array = getattr(forest._model.trees, field).copy()
    array[0] = value
    model = replace(forest._model, trees=replace(forest._model.trees, **{field: array}))
    with pytest.raises(ModelFileError, match="damaged"):
        load(io.BytesIO(serialise(model, {})))


@pytest.mark.parametrize(
    ("field", "value"),
    [("inputs", 6), ("inputs", -1), ("factors", 999), ("factors", -1), ("tables", np.nan)],
)
def test_a_wrong_term_under_a_right_checksum_is_refused(field, value):
    model = load(io.BytesIO(ENSEMBLE_V2))._model
    getattr(model.terms.effects.columns, field)[0] = value
    with pytest.raises(ModelFileError, match="damaged"):
        load(io.BytesIO(serialise(model, {})))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["forest", "ensemble"])
def test_any_edit_under_a_right_checksum_is_refused_or_scores_safely(forest, kind):
    content = file_of(forest) if kind == "forest" else ENSEMBLE_V2
    random, frame = np.random.default_rng(0), mixed_table(600)
    first, header, data = content.split(b"\n", 2)
    edits = []
    for key in json.loads(header):
        for value in (None, -1, 10**12, "x", [], {"seed": 0}):
            edits.append(
                b"\n".join([first, json.dumps(json.loads(header) | {key: value}).encode(), data])
            )
    for position in random.integers(len(first) + len(header) + 2, len(content), 400):
        edits.append(content[:position] + random.bytes(1) + content[position + 1 :])
    n_refused = 0
    for edit in edits:
        try:
            model = load(resealed(edit))
        except ModelFileError:
            n_refused += 1
        else:
            assert model.predict(frame).shape == (600, 2)
    assert 60 < n_refused < len(edits)


def test_a_missing_file_or_an_empty_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no model at"):
        load(tmp_path / "absent")
    with pytest.raises(ModelFileError, match="not a model store"):
        load(tmp_path)
