"""Tables as users bring them."""

import datetime as dt
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rattus_dist import DataError, HonestSignificanceTree, ParameterError, RattusWarning, read_table
from rattus_dist.files.source import Source
from tests import reference
from tests.helpers import FEATURES, bits, drawn_arms, expects, fit, mixed_table, small_forest


def tree(**params):
    return HonestSignificanceTree(**({"max_depth": 3, "random_state": 0} | params))


@pytest.fixture(scope="module")
def frame():
    return mixed_table()


@pytest.fixture(scope="module")
def model(frame):
    return fit(tree(), frame)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(y=f.y.mask(f.index < 3)), "'y' is null in 3 of 3,000 rows"),
        (lambda f: f.assign(y=f.y.mask(f.index < 2, np.inf)), "'y' is infinite.* 2 of"),
        (lambda f: f.assign(y=f.y.astype(str)), "'y' holds text"),
        (lambda f: f.assign(arm=f.arm.mask(f.index < 5)), "'arm' is null in 5 of"),
        (lambda f: f.assign(arm=1), "only one arm, 1"),
        (lambda f: f.assign(arm=f.arm.map({0: "a", 1: "b"})), "'a', 'b'. Set control"),
        (lambda f: f.assign(arm=f.x), "more than 32 values.*continuous"),
        (lambda f: f[:0], "no rows"),
        (lambda f: f.drop(columns="x"), "no column 'x'"),
        (lambda f: f.assign(x=f.x.astype(object).mask(f.index == 9, "oops")), "'x' mixes types"),
        (lambda f: f.assign(x=[[1]] * len(f)), "'x' has the type list"),
        (lambda f: pd.concat([f, f.x], axis=1), "several columns named 'x'"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(frame, change, message):
    with pytest.raises(DataError, match=message):
        fit(tree(), change(frame))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id_col": "gappy"}, "id 'gappy' is null"),
        ({"cluster": "colour"}, "cluster 'colour' is null"),
        ({"sample_weight": "x"}, "'x' is negative"),
        ({"sample_weight": np.ones(5)}, "5 rows, but the table has 3,000"),
        ({"baseline": "gappy"}, "baseline 'gappy' is null"),
        ({"propensity": "weight"}, r"outside \[0, 1\]"),
        ({"propensity": {0: 0.2, 1: 0.3}}, "does not sum to 1"),
        ({"propensity": {0: 0.5, 7: 0.5}}, "no arm '7'"),
        ({"propensity": 1.0}, "No row had a chance of every arm"),
        ({"strata": "colour"}, "stratum 'colour' is null"),
    ],
)
def test_a_bad_role_is_refused_with_its_cause(frame, columns, message):
    with pytest.raises(DataError, match=message):
        fit(tree(), frame, **columns)


@pytest.mark.parametrize(
    ("params", "features", "message"),
    [
        ({}, ["x", "y"], "outcome 'y' is also among the features"),
        ({}, ["x", "arm"], "treatment 'arm' is also among"),
        ({}, "x", "list of names"),
        ({}, ["x", "x"], "more than once"),
        ({}, [f"f{j}" for j in range(10_001)], "limit is 10,000"),
        ({"max_depth": 31}, FEATURES, "max_depth.*limit of 30"),
        ({"max_depth": 2.5}, FEATURES, "max_depth"),
        ({"train_frac": 1}, FEATURES, "train_frac"),
        ({"max_features": "most"}, FEATURES, "max_features"),
        ({"adjust": "yes"}, FEATURES, "adjust"),
        ({"n_estimators": 10, "trees_per_bag": 4}, FEATURES, "whole bags"),
        ({"n_estimators": 5000}, FEATURES, "compute_gram=False"),
        ({"categorical_features": ["nope"]}, FEATURES, "'nope'"),
    ],
)
def test_a_bad_argument_is_refused_before_any_pass(frame, params, features, message):
    unreadable = Source(pa.Schema.from_pandas(frame), [lambda _: pytest.fail("a pass began")])
    with pytest.raises(ParameterError, match=message):
        fit(small_forest(**params), unreadable, features=features)


def test_too_many_nodes_are_refused_before_growing():
    forest = small_forest(n_estimators=4000, max_depth=None, min_samples_leaf=1)
    with pytest.raises(ParameterError, match="nodes over all trees; the limit is"):
        fit(forest, mixed_table(20_000))


def test_the_control_and_the_number_of_arms_are_checked(frame):
    with pytest.raises(DataError, match=r"no arm 'placebo'.* has 0, 1"):
        fit(tree(control="placebo"), frame)
    with pytest.raises(DataError, match="K is 3"):
        fit(tree(K=3), frame)


@pytest.mark.parametrize(
    ("labels", "control"),
    [((False, True), None), (("z", "a"), "z"), ((2.5, -1.0), 2.5), ((9, 3), "9")],
)
def test_arms_may_have_any_labels(frame, labels, control):
    found = fit(
        tree(control=control), frame.assign(arm=frame.arm.map(dict(enumerate(labels)))), id_col="id"
    )
    assert found.arms_ == list(labels)
    assert_array_equal(found.predict(frame), fit(tree(), frame, id_col="id").predict(frame))


def test_columns_are_matched_by_name_at_scoring(frame, model):
    assert_array_equal(model.predict(frame[FEATURES[::-1]].assign(new=1)), model.predict(frame))
    assert_array_equal(model.predict(frame.astype({"flag": int})), model.predict(frame))
    assert model.predict(frame[:0]).shape == (0,)
    assert model.predict_interval(frame[:0]).shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns="gappy"), "no column 'gappy'"),
        (lambda f: f.astype({"count": str}), "'count' holds text"),
        (lambda f: f.assign(x=pd.Timestamp("2026-01-01")), "'x' is of kind timestamp"),
        (lambda f: f.assign(uplift=0), "already has the output column 'uplift'"),
        (lambda f: np.zeros((3, 2)), "2 columns, but the model has 5"),
    ],
)
def test_a_bad_table_to_score_is_refused(frame, model, change, message):
    with pytest.raises(DataError, match=message):
        model.predict_frame(change(frame))


def test_predict_frame_keeps_the_kind_and_the_index(frame, model):
    rows = frame.set_axis(np.arange(len(frame))[::-1] // 2)
    scored = model.predict_frame(rows, interval=0.8)
    pd.testing.assert_frame_equal(scored[rows.columns], rows)
    assert_array_equal(scored[["uplift_lower", "uplift_upper"]], model.predict_interval(frame, 0.2))
    table = model.predict_frame(pa.Table.from_pandas(frame))
    assert_array_equal(table["uplift"], model.predict(frame))


def test_three_arms_name_their_columns():
    frame = mixed_table(arms=3).assign(arm=lambda f: f.arm.map({0: "none", 1: "mail", 2: "call"}))
    model = fit(tree(control="none"), frame)
    assert model.arms_ == ["none", "call", "mail"]
    added = model.predict_frame(frame, interval=True).columns[len(frame.columns) :].tolist()
    assert added == [
        f"uplift_{arm}{end}" for arm in ("call", "mail") for end in ("", "_lower", "_upper")
    ]
    assert_array_equal(model.effect(frame, "mail", "call"), -np.diff(model.predict(frame))[:, 0])


def test_an_unseen_level_goes_right_with_the_rare_ones(frame):
    model = fit(tree(max_depth=1), frame, features=["colour"])
    assert model.apply(pd.DataFrame({"colour": ["never seen"]})).tolist() == [1]


@expects("Trees tell apart")
def test_many_levels_and_an_id_like_column_stay_bounded():
    frame = mixed_table(40_000)
    frame["shop"], frame["name"] = (
        [f"s{i % 500}" for i in range(40_000)],
        "n" + frame.id.astype(str),
    )
    frame["y"] += 3 * frame.arm * (np.arange(40_000) % 2)
    model = fit(tree(max_depth=1), frame, features=["shop", "name"])
    assert [len(one.levels) for one in model._model.binning.features] == [254, 0]
    assert model.feature_usage_.tolist() == [1, 0]


def test_null_is_nan_and_useless_columns_are_passed_over(frame):
    nulls = pa.array(
        frame.gappy, from_pandas=False, mask=(frame.gappy.isna() & frame.flag).to_numpy()
    )
    table = pa.Table.from_pandas(frame.drop(columns="gappy")).append_column("gappy", nulls)
    assert bits(fit(tree(), table)) == bits(fit(tree(), frame))
    padded = frame.assign(nothing=None, constant=7)
    found = fit(tree(), padded, features=[*FEATURES, "nothing", "constant"], id_col="id")
    assert_array_equal(
        found.predict(padded.assign(nothing="now text")),
        fit(tree(), frame, id_col="id").predict(frame),
    )


def test_a_flag_that_is_one_or_null_can_be_split_on(frame):
    rows = frame.assign(member=np.where(frame.x > 0, 1, np.nan))
    leaves = fit(tree(), rows, features=["member"]).leaf_table()
    assert leaves.description.tolist() == ["member is missing", "member is not missing"]


@pytest.mark.parametrize("sign", [1, -1])
def test_infinity_is_an_extreme_value(frame, sign):
    rows, finite = (
        frame.assign(x=np.where(frame.x > 0, sign * far, frame.x)) for far in (np.inf, 99)
    )
    for search in ("greedy", "gi"):
        found, expected = (
            fit(tree(split_search=search), one, features=["x"], id_col="id")
            for one in (rows, finite)
        )
        assert found.get_depth() > 0
        assert_array_equal(found.predict(rows), expected.predict(finite))


@pytest.mark.parametrize(
    "convert",
    [
        lambda n: [Decimal(int(v)) / 10 for v in n],
        lambda n: pd.array(n, "UInt8"),
        lambda n: [dt.date(2026, 1, 1) + dt.timedelta(int(v)) for v in n],
        lambda n: pd.to_datetime(n, unit="h").astype("datetime64[ns]"),
        lambda n: pd.to_datetime(n, unit="s", utc=True),
        lambda n: pd.to_timedelta(n, unit="D"),
    ],
)
def test_decimals_and_times_are_numbers(frame, convert):
    rows = frame.assign(y=frame.y + frame.arm * frame["count"])
    converted = rows.assign(count=convert(rows["count"].to_numpy()))
    found, expected = (fit(tree(), one, id_col="id") for one in (converted, rows))
    assert found.feature_usage_[1] > 0
    assert_array_equal(found.predict(converted), expected.predict(rows))


def test_numbers_listed_as_categorical_stay_apart_above_two_to_the_53(frame):
    rows = frame.assign(code=2**60 + 1 * (frame.x > 0))
    for listed in (["code"], [0], [True]):
        model = fit(tree(categorical_features=listed), rows, features=["code"])
        assert pd.crosstab(model.apply(rows), rows.code).to_numpy().min(axis=1).tolist() == [0, 0]


OUTCOMES = {
    "revenue": lambda y, random: np.where(random.random(len(y)) < 0.95, 0, np.exp(3 + y)),
    "offset": lambda y, random: y + 1e9,
    "tiny": lambda y, random: y * 1e-6,
    "outlier": lambda y, random: np.where(np.arange(len(y)) < 2, 1e6, y),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_hard_outcomes_keep_six_digits(kind):
    frame = mixed_table(30_000)
    frame["y"] = OUTCOMES[kind](frame.y.to_numpy(), np.random.default_rng(0))
    model = fit(tree(use_honest_cv=False), frame, id_col="id")
    rows = frame.assign(leaf=model.apply(frame), y=frame.y - frame.y.median())
    cells = rows[~reference.halves_of(frame.id, 0)[0]].groupby(["leaf", "arm"]).y
    leaves = model.leaf_table().dropna()
    assert len(leaves) > 2
    assert_allclose(leaves.effect, cells.mean().unstack().diff(axis=1)[1][leaves.leaf], 1e-6)
    assert_allclose(leaves.se, (cells.sem().unstack() ** 2).sum(axis=1)[leaves.leaf] ** 0.5, 1e-6)


@pytest.mark.parametrize("use_welch", [False, True])
@pytest.mark.parametrize("size", [1, 0.3])
def test_a_split_without_error_is_perfect_and_a_constant_outcome_has_none(frame, use_welch, size):
    rows = frame.assign(y=size * frame.arm * frame.flag)
    model = fit(tree(use_welch=use_welch), rows)
    assert sorted(model.leaf_table().effect) == pytest.approx([0, size])
    assert model.leaf_table().se.tolist() == [0, 0]
    assert model.feature_t2_mean_[-1] == np.inf
    with pytest.warns(RattusWarning, match="no split"):
        assert fit(tree(use_welch=use_welch), frame.assign(y=size)).get_depth() == 0


def test_ties_go_to_the_first_feature(frame):
    rows = frame.assign(mirror=-frame["count"], y=frame.y + frame.arm * frame["count"])
    for names in (["count", "mirror"], ["mirror", "count"]):
        assert fit(tree(), rows, features=names).feature_usage_[1] == 0


def test_scarce_arms_responders_and_rows_fit_and_say_what_is_lacking(frame):
    random = np.random.default_rng(0)
    scarce = mixed_table(20_000).assign(
        arm=random.random(20_000) < 0.02, y=random.random(20_000) < 0.002
    )
    assert np.isfinite(fit(small_forest(), scarce).predict(scarce)).all()
    with pytest.warns(RattusWarning) as caught:
        assert np.isnan(fit(tree(), frame.groupby("arm").head(4)).predict(frame)).all()
    assert "no split" in str(caught[0].message)
    assert "1 of 1 leaves have no estimate" in str(caught[1].message)


@pytest.mark.parametrize(
    ("params", "columns", "message"),
    [
        ({}, {"propensity": 0.9}, "gives 1 a chance of 90%"),
        ({"alpha": 0.05}, {}, "alpha < 1"),
    ],
)
def test_likely_mistakes_are_reported(frame, params, columns, message):
    with pytest.warns(RattusWarning, match=message) as caught:
        fit(tree(**params), frame, **columns)
    assert caught[0].filename.endswith("helpers.py")


def test_a_sound_fit_warns_of_nothing(frame):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(small_forest(adjust="auto"), frame, id_col="id").n_samples_ == len(frame)


def test_trimmed_and_weightless_rows_are_as_if_absent(frame):
    rows = frame.assign(
        p=np.where(frame.index < 100, 0.01, 0.4), weight=frame.weight * (frame.index < 2900)
    )
    with pytest.warns(RattusWarning, match="Dropped 100 of 2,900 rows"):
        found = fit(tree(propensity_trim=0.05), rows, propensity="p", sample_weight="weight")
    assert (found.n_trimmed_, found.n_samples_) == (100, 2800)
    expected = fit(tree(), rows[100:2900], propensity="p", sample_weight="weight")
    assert_array_equal(found.predict(frame), expected.predict(frame))


def test_a_propensity_per_arm_is_a_weight_of_one_over_the_arms_own():
    frame = mixed_table(arms=3)
    chances = np.random.default_rng(0).dirichlet([30, 20, 10], len(frame))
    frame[["p0", "p1", "p2"]] = chances
    frame["arm"] = drawn_arms(chances)
    model = tree(propensity_trim=0)
    weights = 1 / chances[np.arange(len(frame)), frame.arm]
    expected = fit(model, frame, id_col="id", sample_weight=weights).predict(frame)
    for given in (chances, ["p0", "p1", "p2"], {2: "p2", 0: "p0", 1: "p1"}):
        assert_array_equal(
            fit(model, frame, id_col="id", propensity=given).predict(frame), expected
        )
    with pytest.raises(DataError, match="one column for each"):
        fit(model, frame, propensity="p0")


def test_a_baseline_is_subtracted_and_not_needed_to_score(frame):
    found = fit(tree(), frame.assign(guess=frame.x / 2), baseline="guess", id_col="id")
    expected = fit(tree(), frame.assign(y=frame.y - frame.x / 2), id_col="id")
    assert_array_equal(found.predict(frame), expected.predict(frame))


@pytest.mark.parametrize(
    ("fitted", "scored"),
    [
        ((False, True), ("FALSE", "true")),
        (("false", "true"), (False, True)),
        (("00", "01"), (0.0, 1.0)),
        (("1.50", "2"), (1.5, 2)),
    ],
)
def test_a_category_whose_type_changed_is_matched_by_what_it_spells(frame, fitted, scored):
    before, after = (frame.assign(flag=np.where(frame.flag, *pair)) for pair in (fitted, scored))
    model = fit(tree(), before, features=["flag"])
    assert model.get_depth() == 1
    assert_array_equal(model.predict(after), model.predict(before))


def test_a_category_that_cannot_be_matched_is_refused(frame, model):
    for changed in ({"flag": np.where(frame.flag, "up", "down")}, {"colour": frame["count"]}):
        with pytest.raises(DataError, match="values do not match"):
            model.predict(frame.assign(**changed))
    in_capitals = frame.assign(colour=frame.colour.str.upper())
    assert_array_equal(model.predict(in_capitals), model.predict(frame))


@expects("all but determines")
def test_the_frames_own_series_are_its_columns_and_not_features(frame):
    rows = frame[["x", "y", "arm"]]
    assert tree().fit(rows, rows.y, rows.arm).feature_names_in_.tolist() == ["x"]
    assert tree().fit(rows[["x"]], rows.x * 2, rows.arm, features=["x"]).n_features_in_ == 1
    with pytest.raises(ParameterError, match="also among the features"):
        tree().fit(rows, rows.y, rows.arm, features=["x", "y"])
    with pytest.raises(DataError, match="index in another order"):
        tree().fit(rows[["x"]], rows.y[::-1], rows.arm)


def test_intervals_from_cut_and_string_views_are_categories(frame, tmp_path):
    rows = frame.assign(x=pd.qcut(frame.x, 4))
    assert bits(fit(tree(), rows)) == bits(fit(tree(), rows.astype({"x": str})))
    table = pa.Table.from_pandas(frame.assign(weight=frame.weight * frame.flag))
    views = table.drop("colour").append_column("colour", table["colour"].cast(pa.string_view()))
    pq.write_table(views, tmp_path / "views.parquet")
    expected = bits(fit(tree(), table, sample_weight="weight"))
    for data in (views, read_table(tmp_path, filters="weight > 0")):
        assert bits(fit(tree(), data, sample_weight="weight")) == expected


def test_a_float32_arm_is_found_by_its_short_spelling(frame):
    rows = frame.assign(arm=np.float32([0.2, 0.1])[frame.arm])
    assert fit(tree(control=0.2), rows).arms_ == pytest.approx([0.2, 0.1])


@pytest.mark.parametrize("arms", [("control", "email"), (0, 1)])
def test_a_chance_that_is_named_for_the_control_is_the_controls(frame, arms):
    chance = 0.2 + 0.6 * (frame.x > 0)
    drawn = drawn_arms(np.column_stack([1 - chance, chance]))
    rows = frame.assign(arm=np.array(arms)[drawn], treated=chance, p_control=1 - chance)
    rows["not_control"] = chance

    def average(propensity):
        return fit(tree(control=arms[0]), rows, propensity=propensity).average_effect()

    for propensity in (
        "p_control",
        rows.p_control + 0,
        {arms[0]: "p_control"},
        {arms[1]: "not_control"},
    ):
        assert_allclose(average(propensity), average("treated"))
    with pytest.raises(DataError, match="could be the chance of either arm"):
        average("not_control")
