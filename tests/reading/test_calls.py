"""Arguments as people pass them: labels win over positions, and roles stay out of features."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rattus_dist import (
    DataError,
    HonestSignificanceTree,
    ParameterError,
    Policy,
    RattusWarning,
    metrics,
    write_report,
)
from tests.helpers import (
    FEATURES,
    bits,
    drawn_arms,
    ensemble,
    expects,
    fit,
    mixed_table,
    small_forest,
)

pytestmark = expects("propensity disagrees")

NAMES = np.array(["none", "email", "coupon"])


def tree(**params):
    return HonestSignificanceTree(**({"max_depth": 2, "random_state": 0} | params))


@pytest.fixture(scope="module")
def frame():
    return mixed_table()


@pytest.fixture(scope="module")
def three():
    rows = mixed_table(arms=3)
    chances = np.random.default_rng(0).dirichlet([30, 20, 10], len(rows))
    return rows.assign(arm=NAMES[drawn_arms(chances)], **dict(zip(NAMES, chances.T)))


def test_propensities_are_matched_by_their_names(three):
    def found(propensity, rows=three):
        return fit(tree(control="none"), rows, propensity=propensity).average_effect().effect

    expected, prefixed = found({name: name for name in NAMES}), three[NAMES].add_prefix("p_")
    for given in (list(NAMES), three[NAMES[::-1]], prefixed, [three[name] for name in NAMES]):
        assert_allclose(found(given), expected)
    assert_allclose(
        found([three[name].to_numpy() for name in ("none", "coupon", "email")]), expected
    )
    shares = pd.Series([0.2, 0.3, 0.5], ["email", "coupon", "none"])
    assert_allclose(found([0.5, 0.3, 0.2]), found(shares))
    with pytest.raises(DataError, match="'email' is named for an arm"):
        found(three[NAMES].rename(columns={"none": "other"}))


def test_scores_are_matched_by_their_names(three):
    model = fit(tree(control="none"), three)
    expected = metrics.qini_auc_score(three.y, model.predict(three), three.arm, control="none")
    scored, names = model.predict_frame(three), ["uplift_email", "uplift_coupon"]
    assert_array_equal(
        metrics.qini_auc_score("y", names, "arm", data=scored, control="none"), expected
    )
    assert_array_equal(
        metrics.qini_auc_score(three.y, scored[names], three.arm, control="none"), expected
    )


def test_effect_takes_labels_before_positions():
    rows = mixed_table(arms=3)
    model = fit(tree(control=1), rows.assign(arm=rows.arm + 1))
    effects = model.predict(rows)
    for arguments, expected in (({}, 0), ({"T1": 2}, 0), ({"T1": 3}, 1), ({"T0": 0, "T1": 1}, 0)):
        assert_array_equal(model.effect(rows, **arguments), effects[:, expected])
    for arguments in ((0, 2), (1, rows.arm)):
        with pytest.raises(ParameterError):
            model.effect(rows, *arguments)


def test_an_ordered_arm_keeps_its_order(three):
    order = ["none", "email", "unused", "coupon"]
    rows = three.assign(arm=pd.Categorical(three.arm, order, ordered=True))
    assert fit(tree(control="none"), rows).arms_ == ["none", "email", "coupon"]


def test_a_model_of_an_array_reads_a_frame_by_position(frame):
    X = frame[["x", "count"]].set_axis(["x1", "x0"], axis=1)
    model = tree().fit(X.to_numpy(), frame.y, frame.arm)
    assert_array_equal(model.predict(X), model.predict(X.to_numpy()))


@pytest.mark.parametrize(
    "passed",
    [
        lambda rows: (rows, rows.y.to_numpy(), rows.arm.to_numpy()),
        lambda rows: (rows, rows.y.astype("float32"), rows.arm.astype(bool)),
        lambda rows: (table := pa.table(rows), table["y"], table["arm"]),
        lambda rows: (
            rows.assign(arm=NAMES[rows.arm * (1 + (rows.x > 0))]),
            "y",
            rows.arm.to_numpy(),
        ),
    ],
)
@expects("gives away the")
def test_a_role_is_no_feature_however_it_is_passed(frame, passed):
    with pytest.warns(RattusWarning, match="gives away the treatment"):
        model = tree().fit(*passed(frame[["x", "y", "arm"]]))
    assert model.feature_names_in_.tolist() == ["x"]


def test_a_role_among_chosen_features_is_refused(frame):
    with pytest.raises(DataError, match="'x1' gives away the outcome"):
        ensemble().fit(frame[["x", "y"]].to_numpy(), frame.y, frame.arm)
    with pytest.raises(DataError, match="'group' gives away the treatment"):
        fit(tree(), frame.assign(group=NAMES[frame.arm]), features=["x", "group"])
    weights = frame.weight.to_numpy()
    assert fit(tree(), frame, features=["weight"], sample_weight=weights).n_features_in_ == 1


def test_a_feature_stays_when_it_is_the_baseline_and_goes_aloud_when_it_is_the_id(frame):
    X = frame[["x", "id"]]
    for ids in (X.id, X.id.to_numpy()):
        with pytest.warns(RattusWarning, match="'id'"):
            model = tree().fit(X, frame.y, frame.arm, baseline=X.x, id_col=ids)
        assert model.feature_names_in_.tolist() == ["x"]


@pytest.mark.parametrize("adjust", ["auto", Ridge(), make_pipeline(Ridge())])
def test_the_baseline_is_fitted_with_the_weights(adjust):
    random = np.random.default_rng(0)
    X, arm = random.normal(size=(100_000, 3)), random.integers(0, 2, 100_000)
    y = random.random(100_000) < 0.005 * (1 + arm)
    kept = y | (random.random(100_000) < 0.02)
    errors = [
        small_forest(adjust=one)
        .fit(X[kept], y[kept], arm[kept], sample_weight=np.where(y, 1, 50)[kept])
        .average_effect()
        .se.iloc[0]
        for one in (adjust, None)
    ]
    assert errors[0] < 1.1 * errors[1]


@expects("have no score")
def test_masks_are_missing_and_any_index_pairs_by_position(frame):
    with pytest.raises(DataError, match="null in 3 of"):
        tree().fit(frame[FEATURES], np.ma.array(frame.y, mask=frame.index < 3), frame.arm)
    masked, gaps = np.ma.array(frame.x, mask=frame.flag), frame.x.mask(frame.flag)
    assert metrics.autoc(frame.y, masked, frame.arm) == metrics.autoc(frame.y, gaps, frame.arm)
    y = frame.y.set_axis(pd.MultiIndex.from_product([range(1500), range(2)]))
    assert metrics.autoc(y, frame.x, frame.arm) == metrics.autoc(frame.y, frame.x, frame.arm)


def test_answers_are_outcomes_and_ids_are_values():
    rows = mixed_table(binary=True)
    spelt = rows.assign(y=np.where(rows.y, "Yes", "no "), id=rows.id.astype(str) + ".0")
    assert bits(fit(tree(), spelt, id_col="id")) == bits(fit(tree(), rows, id_col="id"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(colour=np.where(f.x > 0, "007", "7")), "'007', '7'"),
        (lambda f: f.rename(columns={"id": "Unnamed: 0"}), "seems to be a row index"),
    ],
)
def test_a_column_that_is_not_what_it_seems_is_pointed_out(frame, change, message):
    with pytest.warns(RattusWarning, match=message):
        tree().fit(change(frame), "y", "arm")


def test_arms_that_are_spelt_almost_alike_are_refused(frame):
    arms = np.where(frame.arm, np.where(frame.flag, "mail", "Mail "), "0")
    with pytest.raises(DataError, match="'Mail ', 'mail'"):
        fit(tree(), frame.assign(arm=arms))


@expects("a row index")
def test_a_saved_row_index_is_no_default_feature(frame):
    model = tree().fit(frame.rename(columns={"id": "Unnamed: 0"}), "y", "arm")
    assert "Unnamed: 0" not in model.feature_names_in_


def test_a_new_level_is_scored_and_a_recoded_column_is_refused(frame):
    model = fit(tree(), frame)
    with pytest.warns(RattusWarning, match="Over 20% of the values of 'colour'"):
        model.predict(frame.replace({"colour": {"red": "rot"}}))
    with pytest.raises(DataError, match="No value of 'colour'"):
        model.predict(frame.assign(colour="c_" + frame.colour))


def test_the_fits_own_stray_spellings_stop_no_scoring(frame):
    frame = frame.assign(colour=frame.colour.mask(frame.index < 3, " red"))
    model = fit(tree(), frame)
    assert np.isfinite(model.predict(frame)).all()
    with pytest.raises(DataError, match="has ' red', where the fit had 'red'"):
        model.predict(frame.replace({"colour": {"red": " red"}}))


@pytest.mark.parametrize("estimator", [small_forest(), small_forest(pruning="refit"), ensemble()])
@pytest.mark.parametrize("columns", [{}, {"id_col": "id", "sample_weight": "weight"}])
def test_out_of_bag_scores_are_for_the_training_rows_alone(frame, estimator, columns):
    model = fit(estimator, frame, **columns)
    assert len(model.predict_oob(frame[::-1], "y", "arm")) == len(frame)
    for other in (frame[1:], frame.astype({"x": "float32"}).assign(id=frame.id + 10**6)):
        with pytest.raises(DataError, match="not the 3,000 that the model was fitted on"):
            model.predict_oob(other, "y", "arm")


def test_the_scorer_takes_the_models_control_contrast_and_trim(three):
    model = tree(control="none", contrast="sequential", propensity_trim=0)
    X, chances = three[FEATURES], [0.98, 0.01, 0.01]
    model.fit(X, three.y, three.arm, propensity=chances)
    X = X.assign(x=X.x + 1e-6)  # Other rows.
    found = metrics.qini_scorer()(model, X, three.y, treatment=three.arm, propensity=chances)
    assert found == pytest.approx(
        metrics.evaluate(model, X, three.y, three.arm).overall.value.iloc[0]
    )


@pytest.mark.parametrize("propensity", [0.5, 0.85, np.full(3000, 0.3)])
def test_a_constant_propensity_leaves_the_qini_curve(frame, propensity):
    found = metrics.qini_curve(frame.y, frame.x, frame.arm, propensity=propensity)
    assert_allclose(found, metrics.qini_curve(frame.y, frame.x, frame.arm), atol=1e-6)


def test_pipelines_and_searches_stand_for_their_models(frame, tmp_path):
    X, steps = frame[["x", "count"]], make_pipeline(StandardScaler(), tree())
    search = GridSearchCV(steps, {}, scoring=metrics.qini_scorer(), cv=2, error_score="raise")
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(X, frame.y, treatment=frame.arm)
    frame = frame.assign(x=frame.x + 1e-6)  # Other rows.
    X = frame[X.columns]
    inner, inputs = search.best_estimator_[-1], search.best_estimator_[0].transform(X)
    expected = metrics.evaluate(inner, inputs, frame.y, frame.arm).to_dict()
    assert metrics.evaluate(search, frame, "y", "arm").to_dict() == expected
    assert (
        write_report(search, frame, tmp_path / "r.html", "y", "arm", policy=Policy()).to_dict()
        == expected
    )
    assigned = Policy(1, 0.5, budget=100).assign(search, frame, id_col="id")
    assert_array_equal(assigned.uplift, search.predict(X))
    assert (assigned.action.sum(), list(assigned)[:-3]) == (200, list(frame))
    with pytest.raises(ParameterError, match="got Ridge"):
        metrics.evaluate(Ridge(), frame)
